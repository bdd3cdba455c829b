"""Aligned curves in the user's terms: their template, their warps, and new curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.alignment.aligner import Aligned, Measured
from fdaclust.curves import FunctionalData, access
from fdaclust.design.arrange import Data, as_input, tables_of, with_response, with_times_of
from fdaclust.errors import DataError, counted, listing
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Rows
from fdaclust.results.arrays import frozen, over_curves

_POINTS = 200  # of a fine grid
_WIDE_STRETCH = 0.1  # of the range of time, without any point
_MOST_COMPARED = 2000  # curves
_KINDS = {"shift": "shifts", "affine": "shifts and stretches", "elastic": "elastic warps"}


@dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """All of a `Registration` but its plot and its file. A fit's state holds one."""

    _aligned: Aligned
    _responses: tuple[str, ...]  # the expressions by which the curves were aligned

    @cached_property
    def curves(self) -> Any:
        """The curves with their new times, as `FunctionalData`; the values are untouched."""
        by_response = self._aligned.curves()
        return by_response[0] if len(by_response) == 1 else by_response

    @property
    def template(self) -> xr.DataArray:
        """The mean of the aligned curves over `time`; with several responses, by `response`."""
        aligner = self._aligned.aligner
        t = np.linspace(0, 1, _POINTS)
        mean_scores = self._aligned.scores.mean(axis=0, keepdims=True)
        values = self._fitted(aligner.redone(t)[None], mean_scores)[0]
        has_several = len(values) > 1
        by_response = self.curves if has_several else [self.curves]
        for row, curves in zip(values, by_response, strict=True):
            _bridge(row, aligner.shares(access.stored(curves, curves.names.time)))

        values = aligner.centre[:, None] + aligner.scale[:, None] * values
        coords = {
            "response": [curves.names.value for curves in self._aligned.originals],
            "time": aligner.times(t),
        }
        template = xr.DataArray(values, coords, list(coords), "template")
        return frozen(template if has_several else template.isel(response=0, drop=True))

    @cached_property
    def shares(self) -> pd.Series:
        """Of the smooth curves' variance about their mean: in "phase", and in "amplitude".

        Phase is what aligning removes, much as in Kneip and Ramsay (2008).
        """
        aligner, _, _, scores, theta = self._aligned
        t = np.linspace(0, 1, _POINTS)[None]
        step = 1 + len(theta) // _MOST_COMPARED
        unaligned = self._fitted(aligner.templates.warped(theta[::step], t), scores[::step])
        aligned = self._fitted(aligner.redone(t), scores[::step])
        before = unaligned.var(axis=0).sum()
        after = aligned.var(axis=0).sum()
        amplitude = min(after / before, 1.0) if before else 1.0
        return pd.Series({"phase": 1 - amplitude, "amplitude": amplitude}, name="share")

    def warps(self, t: ArrayLike | None = None) -> xr.DataArray:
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
        old = np.linspace(0, 1, _POINTS) if t is None else aligner.shares(t)
        new = self._aligned.warps(old[None])
        values = np.asarray(aligner.times(new.ravel())).reshape(new.shape)
        return over_curves(self._aligned.subjects.ids, values, "warp", time=aligner.times(old))

    def apply(self, new: Data | Sequence[Data | None]) -> Any:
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
        tables = []
        for table, training in zip(tables_of(new, len(originals)), originals, strict=True):
            if isinstance(table, pd.DataFrame):
                table, _ = with_response(table, training.names)
            tables.append(table)
        if all(table is None for table in tables):
            names = listing([training.names.value for training in originals])
            raise DataError(f"The new data have none of {names}. Give one or more of them.")
        return self._applied(list(map(_like, tables, originals)))

    def __repr__(self) -> str:
        size = counted(len(self._aligned.theta), "curve")
        return f"Registration of {size}: {self._describe()}"

    def _describe(self) -> str:
        aligner = self._aligned.aligner
        kind = _KINDS[aligner.templates.warping.kind]
        if not self._aligned.theta.size:
            return f"{kind} fitted no better than none, so no curve was moved"
        t = np.linspace(0, 1, 50)[None]
        moves = self._aligned.warps(t, slice(_MOST_COMPARED)) - t
        typical_move = aligner.span * np.sqrt(np.mean(moves**2))
        unit = "" if aligner.axis.kind == "numbers" else f" {aligner.axis.unit}"
        return (
            f"{kind} of typically {typical_move:.3g}{unit}; "
            f"{self.shares['phase']:.0%} of the variance was in phase"
        )

    def _applied(self, curves: Sequence[FunctionalData | None]) -> list[Any]:
        """Each response's curves with aligned times, or None."""
        given = [
            measured(response, text) if response else None
            for response, text in zip(curves, self._responses, strict=True)
        ]
        return self._aligned.aligner(given).curves()

    def _fitted(self, u: Array, scores: Array) -> Array:
        """The standardised curves at (n or 1, m) times of the model, (n, R, m)."""
        templates = self._aligned.aligner.templates
        multipliers = np.c_[np.ones(len(scores)), scores]
        by_response = []
        for response in range(len(templates.noise)):
            functions, _ = templates.at(u, response)
            by_response.append((functions @ multipliers[..., None])[..., 0])
        return np.stack(by_response, axis=1)


def measured(curves: FunctionalData, response: str) -> Measured:
    """Curves in memory, with the values of an expression in their columns."""
    curves = access.loaded(curves)
    expression = Expression(response)
    columns = {name: access.column(curves, name) for name in expression.variables}
    return Measured(curves, Rows(columns, int(curves.lengths.sum())).numbers(expression))


def _bridge(template: Array, seen: Array) -> None:
    """Straighten a template, in place, over wide stretches between the times `seen`.

    Where no curve has a point, a spline is free to swing.
    """
    positions = np.unique(np.round(seen.clip(0, 1) * (_POINTS - 1)).astype(int))
    for first, last in pairwise(positions):
        if last - first > _WIDE_STRETCH * _POINTS:
            line = np.linspace(template[first], template[last], last - first + 1)
            template[first : last + 1] = line


def _like(new: Any, training: FunctionalData) -> FunctionalData | None:
    """New data as curves with the names of the training ones."""
    if new is None:
        return None
    data = as_input(with_times_of(training, new))
    if isinstance(data, FunctionalData):
        if training.names.value not in data.covariates:
            return access.renamed(data, {data.names.value: training.names.value})
        data = data.to_long()
    return FunctionalData.from_long(data, *training.names)
