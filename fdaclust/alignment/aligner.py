"""What was learned of some curves' timing, in their own units, and its use on any curves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.alignment.learn import learn
from fdaclust.alignment.model import KINDS, Bins, Series, Templates, Warping
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import TimeAxis
from fdaclust.design.covariates import Subjects
from fdaclust.errors import DataError, ModelError, check_choice

_MOST_LEARNED = 300  # curves; the others are aligned to what these show
_FEWEST_TIMES = 4
_AROUND = np.linspace(-1, 2, 1201)


class Measured(NamedTuple):
    """Some curves, and the values of their points by which they are aligned."""

    curves: FunctionalData
    values: Array


@dataclass(frozen=True, eq=False)
class Aligner:
    """Time counts from `start` in units of `span`, and each response from its `centre`.

    Warps are sought from the `candidates`. `average` is the training curves' mean warp, at
    `_AROUND`; it is undone in the end, so that they average to the identity.
    """

    templates: Templates
    axis: TimeAxis
    start: float
    span: float
    centre: Array
    scale: Array
    candidates: Array
    average: Array

    @classmethod
    def learn(
        cls, given: Sequence[Measured], kind: str, period: float | None, time_unit: str
    ) -> tuple[Self, "Aligned"]:
        check_choice("The kind of warp", kind, KINDS)
        if period is not None and not (isinstance(period, int | float) and 0 < period < np.inf):
            raise ModelError(f"period must be a positive number, not {period!r}.")
        if period and kind == "affine":
            raise ModelError("A stretch would not close the cycle. Use 'shift' or 'elastic'.")
        stored = [access.stored(each.curves, each.curves.names.time) for each in given]
        axis = TimeAxis.of(stored[0], time_unit)
        times = np.unique(np.concatenate([axis.encode(each) for each in stored]))
        centre, scale = (
            np.array([f(each.values) for each in given]) for f in (np.mean, np.std)
        )
        if len(times) < _FEWEST_TIMES or len(given[0].curves) < 2 or not scale.all():
            raise DataError(
                f"Alignment needs two curves that vary, and {_FEWEST_TIMES} times, or more."
            )
        blank: Any = None
        found = cls(
            blank, axis, times[0], period or np.ptp(times), centre, scale, blank, _AROUND
        )
        warping = Warping(kind, bool(period))
        bins = found._bins(given, warping)[1]
        sample = np.random.default_rng(0).permutation(bins.n)[:_MOST_LEARNED]
        templates, theta = learn(bins.take(np.sort(sample)), warping)
        found = replace(
            found, templates=templates, candidates=np.r_[0 * theta[:1], theta[:100]]
        )
        aligned = found(given)
        runs = np.array_split(aligned.theta, 1 + len(aligned.theta) // 1000)
        total = sum(templates.warped(each, _AROUND[None]).sum(axis=0) for each in runs)
        found = replace(found, average=np.divide(total, len(aligned.theta)))
        return found, aligned._replace(aligner=found)

    def __call__(self, given: Sequence[Measured | None]) -> "Aligned":
        subjects, bins = self._bins(given, self.templates.warping)
        originals = [each and each.curves for each in given]
        return Aligned(
            self, originals, subjects, *self.templates.aligned(bins, self.candidates)
        )

    def shares(self, times: Any) -> Array:
        """Times as shares of the span."""
        return (self.axis.encode(times) - self.start) / self.span

    def undone(self, u: Array) -> Array:
        """Times of the model's template, as those of one to which the mean warp leads."""
        return u + np.interp(u, self.average, _AROUND - self.average)

    def redone(self, t: Array) -> Array:
        return t + np.interp(t, _AROUND, self.average - _AROUND)

    def _bins(
        self, given: Sequence[Measured | None], warping: Warping
    ) -> tuple[Subjects, Bins]:
        curves = [each and each.curves for each in given]
        subjects, series = Subjects.of(curves, curves, len(given) > 1), []
        for each, places, centre, scale in zip(
            given, subjects.places, self.centre, self.scale, strict=True
        ):
            if each is None:
                series.append(Series(np.zeros(0, int), np.zeros(0), np.zeros(0)))
                continue
            t = self.shares(access.column(each.curves, each.curves.names.time))
            owner = np.repeat(places, each.curves.lengths)
            series.append(
                Series(
                    owner, t % 1 if warping.is_periodic else t, (each.values - centre) / scale
                )
            )
        return subjects, Bins.of(series, len(subjects.ids))


class Aligned(NamedTuple):
    """Each response's curves as they were given, or None; and the subjects' scores and θ."""

    aligner: Aligner
    originals: Sequence[Any]
    subjects: Subjects
    scores: Array
    theta: Array

    def warps(self, t: Array) -> Array:
        """Of (n or 1, m) times, all as shares of the span."""
        return self.aligner.undone(self.aligner.templates.warped(self.theta, t))

    def curves(self) -> list[Any]:
        """With new times. Their rows keep the order of the input."""
        pairs = zip(self.originals, self.subjects.places, strict=True)
        return [each and self._moved(each, places) for each, places in pairs]

    def _moved(self, curves: FunctionalData, places: Array) -> FunctionalData:
        aligner, name, parts = self.aligner, curves.names.time, []
        if not self.theta.size:
            return curves
        t, lengths = aligner.shares(access.column(curves, name)), curves.lengths
        ends = np.r_[0, lengths.cumsum()]
        for start in range(0, len(curves), 500):
            own = lengths[start : start + 500]
            is_point = np.arange(own.max()) < own[:, None]
            padded = np.zeros(is_point.shape)
            padded[is_point] = t[ends[start] : ends[start + len(own)]]
            some = self._replace(theta=self.theta[places[start : start + 500]])
            parts.append(some.warps(padded)[is_point])
        moved = np.concatenate(parts)
        moved = moved % 1 if aligner.templates.warping.is_periodic else moved
        times = aligner.axis.decode(
            aligner.start + aligner.span * moved[access.input_order(curves)]
        )
        return FunctionalData.from_long(curves.to_long().assign(**{name: times}), *curves.names)
