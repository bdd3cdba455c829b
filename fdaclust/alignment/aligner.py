"""What was learned of some curves' timing, in their own units, and its use on any curves.

There are three scales of time. A curve's own times become *shares* of the span, from 0 to 1.
Its warp maps these to the times of the model's template. Undoing the training curves' mean warp
then gives the aligned times, so that the warps average to the identity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.alignment.learn import learn
from fdaclust.alignment.model import KINDS, Bins, Series, Templates, Warping
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import TimeAxis
from fdaclust.design.covariates import Subjects
from fdaclust.errors import DataError, ModelError, check_choice

_FEWEST_TIMES = 4
_MOST_LEARNED = 300  # curves; the others are aligned to what these show
_MOST_CANDIDATES = 100  # of their warps, from which those of any curves are sought
_MOVED_AT_ONCE = 500  # curves
_AROUND = np.linspace(-1, 2, 1201)  # the shares at which the mean warp is kept


class Measured(NamedTuple):
    """Some curves, and the values of their points by which they are aligned."""

    curves: FunctionalData
    values: Array


@dataclass(frozen=True, eq=False)
class Aligner:
    """Call it with each response's `Measured` curves, or None, to align them."""

    templates: Templates
    axis: TimeAxis  # this and the next four are its `_Units`
    start: float
    span: float
    centre: Array
    scale: Array
    candidates: Array  # the θ from which warps are sought
    average: Array  # the training curves' mean warp, at `_AROUND`

    @classmethod
    def learn(
        cls, given: Sequence[Measured], kind: str, period: float | None, time_unit: str
    ) -> tuple[Self, "Aligned"]:
        """The aligner of some curves, and those curves aligned."""
        warping = _checked_warping(kind, period)
        units = _Units.learn(given, period, time_unit)
        subjects, bins = units.binned(given, warping)

        sample = np.random.default_rng(0).permutation(bins.n)[:_MOST_LEARNED]
        templates, sample_theta = learn(bins.take(np.sort(sample)), warping)
        identity = np.zeros_like(sample_theta[:1])
        candidates = np.vstack([identity, sample_theta[:_MOST_CANDIDATES]])

        scores, theta = templates.aligned(bins, candidates)
        aligner = cls(templates, *units, candidates, _mean_warp(templates, theta))
        originals = [response.curves for response in given]
        return aligner, Aligned(aligner, originals, subjects, scores, theta)

    def __call__(self, given: Sequence[Measured | None]) -> "Aligned":
        subjects, bins = self._units.binned(given, self.templates.warping)
        scores, theta = self.templates.aligned(bins, self.candidates)
        return Aligned(self, _curves_of(given), subjects, scores, theta)

    def shares(self, times: object) -> Array:
        """A user's times as shares of the span."""
        return self._units.shares(times)

    def times(self, shares: Array) -> Any:
        """Shares of the span as times of the user's kind."""
        return self.axis.decode(self.start + self.span * shares)

    def undone(self, u: Array) -> Array:
        """Times of the model's template as aligned times: the inverse of the mean warp."""
        return u + np.interp(u, self.average, _AROUND - self.average)

    def redone(self, t: Array) -> Array:
        """Aligned times as times of the model's template: the mean warp."""
        return t + np.interp(t, _AROUND, self.average - _AROUND)

    @property
    def _units(self) -> "_Units":
        return _Units(self.axis, self.start, self.span, self.centre, self.scale)


def _checked_warping(kind: str, period: float | None) -> Warping:
    check_choice("The kind of warp", kind, KINDS)
    if period is None:
        return Warping(kind, is_periodic=False)
    if not (isinstance(period, int | float) and 0 < period < np.inf):
        raise ModelError(f"period must be a positive number, not {period!r}.")
    if kind == "affine":
        raise ModelError("A stretch would not close the cycle. Use 'shift' or 'elastic'.")
    return Warping(kind, is_periodic=True)


def _mean_warp(templates: Templates, theta: Array) -> Array:
    """At `_AROUND`. It is summed over runs of curves, to bound the memory."""
    runs = np.array_split(theta, 1 + len(theta) // 1000)
    total = sum(templates.warped(run, _AROUND[None]).sum(axis=0) for run in runs)
    return np.divide(total, len(theta))


# From the user's curves to the model's


class _Units(NamedTuple):
    """Time counts from `start` in units of `span`; a response from `centre`, in `scale`."""

    axis: TimeAxis
    start: float
    span: float
    centre: Array
    scale: Array

    @classmethod
    def learn(cls, given: Sequence[Measured], period: float | None, time_unit: str) -> Self:
        stored = [access.stored(curves, curves.names.time) for curves, _ in given]
        axis = TimeAxis.of(stored[0], time_unit)
        times = np.unique(np.concatenate([axis.encode(each) for each in stored]))
        centre = np.array([np.mean(values) for _, values in given])
        scale = np.array([np.std(values) for _, values in given])
        if len(times) < _FEWEST_TIMES or len(given[0].curves) < 2 or not scale.all():
            raise DataError(
                f"Alignment needs two curves that vary, and {_FEWEST_TIMES} times, or more."
            )
        return cls(axis, times[0], period or np.ptp(times), centre, scale)

    def shares(self, times: object) -> Array:
        return (self.axis.encode(times) - self.start) / self.span

    def binned(
        self, given: Sequence[Measured | None], warping: Warping
    ) -> tuple[Subjects, Bins]:
        """The subjects of all responses, and their standardised points in bins."""
        originals = _curves_of(given)
        subjects = Subjects.of(originals, originals, len(given) > 1)
        series = []
        for r, response in enumerate(given):
            if response is None:
                series.append(Series(np.zeros(0, int), np.zeros(0), np.zeros(0)))
                continue
            curves, values = response
            subject = np.repeat(subjects.places[r], curves.lengths)
            t = self.shares(access.column(curves, curves.names.time))
            if warping.is_periodic:
                t = t % 1
            series.append(Series(subject, t, (values - self.centre[r]) / self.scale[r]))
        return subjects, Bins.of(series, len(subjects.ids))


def _curves_of(given: Sequence[Measured | None]) -> list[FunctionalData | None]:
    return [None if response is None else response.curves for response in given]


# From the model's warps to the user's curves


class Aligned(NamedTuple):
    """Some subjects' scores and θ."""

    aligner: Aligner
    originals: Sequence[Any]  # each response's `FunctionalData` as it was given, or None
    subjects: Subjects
    scores: Array
    theta: Array

    def warps(self, t: Array, subjects: Array | slice = slice(None)) -> Array:
        """The aligned times of some subjects' (n or 1, m) own, all as shares of the span."""
        return self.aligner.undone(self.aligner.templates.warped(self.theta[subjects], t))

    def curves(self) -> list[Any]:
        """The `originals` with aligned times. Their rows keep the order of the input."""
        return [
            None if curves is None else self._moved(curves, places)
            for curves, places in zip(self.originals, self.subjects.places, strict=True)
        ]

    def _moved(self, curves: FunctionalData, places: Array) -> FunctionalData:
        if not self.theta.size:
            return curves
        time = curves.names.time
        t = self.aligner.shares(access.column(curves, time))
        moved = self._warps_of_points(t, curves.lengths, places)
        if self.aligner.templates.warping.is_periodic:
            moved = moved % 1
        times = self.aligner.times(moved[access.input_order(curves)])
        return FunctionalData.from_long(curves.to_long().assign(**{time: times}), *curves.names)

    def _warps_of_points(self, t: Array, lengths: Array, places: Array) -> Array:
        """For times that run curve after curve, which are padded to a matrix on the way."""
        starts = np.r_[0, lengths.cumsum()]
        parts = []
        for first in range(0, len(lengths), _MOVED_AT_ONCE):
            last = min(first + _MOVED_AT_ONCE, len(lengths))
            is_point = np.arange(lengths[first:last].max()) < lengths[first:last, None]
            padded = np.zeros(is_point.shape)
            padded[is_point] = t[starts[first] : starts[last]]
            parts.append(self.warps(padded, places[first:last])[is_point])
        return np.concatenate(parts)
