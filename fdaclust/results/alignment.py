"""Aligned curves in the user's terms: their template, their warps, and new curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.alignment.aligner import Aligned, Measured
from fdaclust.curves import FunctionalData, access
from fdaclust.design.arrange import as_input, tables_of, with_response, with_times_of
from fdaclust.errors import DataError, counted, listing
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Rows
from fdaclust.results.arrays import frozen, over_curves

_POINTS = 200
_WIDE_GAP = 0.1  # of the range of time
_MOST_COMPARED = 2000  # curves
_KINDS = {"shift": "shifts", "affine": "shifts and stretches", "elastic": "elastic warps"}


def measured(curves: FunctionalData, response: str) -> Measured:
    """With the values of an expression in their columns."""
    curves, expression = access.loaded(curves), Expression(response)
    columns = {name: access.column(curves, name) for name in expression.variables}
    return Measured(curves, Rows(columns, int(curves.lengths.sum())).numbers(expression))


@dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """All of a `Registration` but its plot and its file. A fit's state holds one."""

    _aligned: Aligned
    _responses: tuple[str, ...]  # the expressions by which the curves were aligned

    @cached_property
    def curves(self) -> Any:
        """The curves with their new times, as `FunctionalData`; the values are untouched."""
        found = self._aligned.curves()
        return found[0] if len(found) == 1 else found

    @property
    def template(self) -> xr.DataArray:
        """The mean of the aligned curves over `time`; with several responses, by `response`."""
        t = np.linspace(0, 1, _POINTS)
        aligner, mean = self._aligned.aligner, self._aligned.scores.mean(axis=0, keepdims=True)
        values = self._fitted(aligner.redone(t)[None], mean)[0]
        for own, curves in zip(
            values, self.curves if len(values) > 1 else [self.curves], strict=True
        ):
            # Where no curve has a point, a spline is free to swing; draw a straight line there.
            seen = aligner.shares(access.stored(curves, curves.names.time)).clip(0, 1)
            at = np.unique(np.round(seen * (_POINTS - 1)).astype(int))
            for first, last in pairwise(at):
                if last - first > _WIDE_GAP * _POINTS:
                    own[first : last + 1] = np.linspace(own[first], own[last], last - first + 1)
        coords = {
            "response": [each.names.value for each in self._aligned.originals],
            "time": self._times(t),
        }
        values = aligner.centre[:, None] + aligner.scale[:, None] * values
        found = xr.DataArray(values, coords, list(coords), "template")
        return frozen(found if len(values) > 1 else found.isel(response=0, drop=True))

    @cached_property
    def shares(self) -> pd.Series:
        """Of the smooth curves' variance about their mean: in "phase", and in "amplitude".

        Phase is what aligning removes, much as in Kneip and Ramsay (2008).
        """
        aligner, _, _, scores, theta = self._aligned
        t, some = (
            np.linspace(0, 1, _POINTS)[None],
            slice(None, None, 1 + len(theta) // _MOST_COMPARED),
        )
        before, after = (
            self._fitted(u, scores[some]).var(axis=0).sum()
            for u in (aligner.templates.warped(theta[some], t), aligner.redone(t))
        )
        amplitude = min(after / before, 1.0) if before else 1.0
        return pd.Series({"phase": 1 - amplitude, "amplitude": amplitude}, name="share")

    def warps(self, t: Any = None) -> xr.DataArray:
        """Each curve's new time for each of its own. They average to the identity.

        Parameters
        ----------
        t
            The times; by default, a fine grid over the data's range.

        Returns
        -------
        xarray.DataArray
            Over `curve` and `time`. Periodic times are not wrapped.
        """
        aligner = self._aligned.aligner
        own = np.linspace(0, 1, _POINTS) if t is None else aligner.shares(t)
        new = self._aligned.warps(own[None])
        values = np.asarray(self._times(new.ravel())).reshape(new.shape)
        return over_curves(self._aligned.subjects.ids, values, "warp", time=self._times(own))

    def apply(self, new: Any) -> Any:
        """Align other curves to the same template.

        Parameters
        ----------
        new
            Curves in the form of those that were registered.

        Returns
        -------
        FunctionalData or list of FunctionalData
            With their new times; None for a response that they lack.
        """
        originals = self._aligned.originals
        if len(originals) == 1:
            return self._applied([_like(new, originals[0])])[0]
        tables = [
            with_response(table, own.names)[0] if isinstance(table, pd.DataFrame) else table
            for table, own in zip(tables_of(new, len(originals)), originals, strict=True)
        ]
        if all(each is None for each in tables):
            names = listing([each.names.value for each in originals])
            raise DataError(f"The new data have none of {names}. Give one or more of them.")
        return self._applied(list(map(_like, tables, originals)))

    def __repr__(self) -> str:
        return (
            f"Registration of {counted(len(self._aligned.theta), 'curve')}: {self._describe()}"
        )

    def _describe(self) -> str:
        aligner, theta = self._aligned.aligner, self._aligned.theta
        kind = _KINDS[aligner.templates.warping.kind]
        if not theta.size:
            return f"{kind} fitted no better than none, so no curve was moved"
        t = np.linspace(0, 1, 50)[None]
        moves = self._aligned._replace(theta=theta[:_MOST_COMPARED]).warps(t) - t
        unit = "" if aligner.axis.kind == "numbers" else f" {aligner.axis.unit}"
        return (
            f"{kind} of typically {aligner.span * np.sqrt(np.mean(moves**2)):.3g}{unit}; "
            f"{self.shares['phase']:.0%} of the variance was in phase"
        )

    def _applied(self, curves: Sequence[FunctionalData | None]) -> list[Any]:
        pairs = zip(curves, self._responses, strict=True)
        return self._aligned.aligner(
            [measured(each, text) if each else None for each, text in pairs]
        ).curves()

    def _times(self, shares: Array) -> Any:
        aligner = self._aligned.aligner
        return aligner.axis.decode(aligner.start + aligner.span * shares)

    def _fitted(self, u: Array, scores: Array) -> Array:
        """The standardised curves at (n or 1, m) times of the model, (n, R, m)."""
        templates, weights = (
            self._aligned.aligner.templates,
            np.c_[np.ones(len(scores)), scores],
        )
        each = (templates.at(u, r)[0] @ weights[..., None] for r in range(len(templates.noise)))
        return np.stack([values[..., 0] for values in each], axis=1)


def _like(new: Any, training: FunctionalData) -> FunctionalData | None:
    """As curves with the names of the training ones."""
    if new is None:
        return None
    data = as_input(with_times_of(training, new))
    if isinstance(data, FunctionalData) and training.names.value not in data.covariates:
        return access.renamed(data, {data.names.value: training.names.value})
    frame = data.to_long() if isinstance(data, FunctionalData) else data
    return FunctionalData.from_long(frame, *training.names)
