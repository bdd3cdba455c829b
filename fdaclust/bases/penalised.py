"""Penalised splines, whose size and smoothness come from the data."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.bases.base import Basis, checked_period, finite_numbers
from fdaclust.bases.splines import de_boor
from fdaclust.errors import ModelError, check_count
from fdaclust.limits import MAX_COLUMNS

_SIZES = 8, 100  # the fewest and the most functions that are chosen unasked


@dataclass(frozen=True, repr=False)
class PSpline(Basis):
    """Splines with a penalty on their roughness, by default ∫ f''(t)² dt: `s(t)` in a formula.

    The weight of the penalty is estimated, so the size need only be ample.

    Parameters
    ----------
    size
        The number of functions. By default it starts at 2√m + 3 for curves of m points, or 8.
        In a fit it grows while the means use all of it, up to 100 or the distinct times.
    period
        For time that comes round, such as 365 for the days of a year.
    knots
        All knots, ends included. By default they are at quantiles of the distinct times.
    degree
        From 2 to 7. The penalty is on the derivative of one order less, so for a smooth
        derivative of order d, take 3 + d.
    domain
        The first and the last time; by default, those of the data.

    Examples
    --------
    >>> fit = fc.regmix(fc.PSpline(), fc.datasets.make_three_classes())
    >>> fit.k, fit.params.sizes["term"], bool(fit.df < 3 * 17)
    (3, 17, True)
    """

    size: int | None = None
    period: float | None = None
    knots: tuple[float, ...] | None = None
    degree: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "period", checked_period(self.period))
        object.__setattr__(self, "degree", check_count("degree", self.degree, 2, 7))
        if self.size is not None:
            object.__setattr__(self, "size", check_count("size", self.size, 2, MAX_COLUMNS))
        if self.knots is None:
            return
        knots = finite_numbers("knots", self.knots)
        check_count("The number of knots", len(knots), self._fewest, MAX_COLUMNS - 2)
        if np.any(np.diff(knots) <= 0) or knots[-1] - knots[0] >= (self.period or np.inf):
            raise ModelError("knots must rise, and lie within one period if there is one.")
        object.__setattr__(self, "knots", knots)
        size = len(knots) + (0 if self.period else self._degree - 1)
        if self.size not in (None, size):
            raise ModelError(f"These knots give {size} functions, not {self.size}. Drop size.")

    def __repr__(self) -> str:
        return re.sub(r", degree=3|degree=3(, )?", "", super().__repr__())

    def resolve(self, t: Any) -> Self:
        return self._learn(np.asarray(t, dtype=float), np.size(t))

    def _learn(self, t: Array, mean_length: float) -> Self:
        basis = super().resolve(t)
        if self.knots is not None:
            return basis
        low, high = basis._ends
        times = np.unique(
            np.round(t % self.period / self.period, 12) % 1 * self.period
            if self.period
            else np.clip(t, low, high)
        )
        size = self.size or min(int(np.clip(2 * np.sqrt(mean_length) + 3, *_SIZES)), len(times))
        fewest = self._fewest
        if not fewest <= size <= len(times):
            raise ModelError(
                f"This spline needs {fewest} or more functions, and as many distinct times; "
                f"it has {size} and {len(times)}. Use a smaller size, or a polynomial."
            )
        if self.period:
            ring = np.append(times, times[0] + self.period)
            knots = np.quantile(ring, np.arange(size) / size)
        else:
            pieces = max(size - self.degree, 1)
            shares = np.arange(1, pieces) / pieces
            if self.size is None and 3 * size > 2 * len(times):
                # Near interpolation, end pieces as short as the others would make a fit ring.
                shares = (np.arange(1, pieces) + (self.degree - 1) / 2) / (size - 1)
            knots = np.r_[low, np.quantile(times, shares), high]
        return replace(basis, size=size, knots=tuple(knots.tolist()))

    @property
    def _degree(self) -> int:
        """Two or three times carry only a line or a parabola."""
        return min(self.size - 1, self.degree) if self.size else self.degree

    @property
    def _fewest(self) -> int:
        return self.degree + 1 if self.period else 2

    def evaluate(self, t: Array) -> Array:
        return self._derivative(t, 0)

    def _roughness(self) -> Array | None:
        """That derivative is linear between knots, so two Gauss points a piece are exact."""
        if self._degree < 2:
            return None
        knots = np.array(self.knots)
        ends = np.append(knots, knots[0] + self.period) if self.period else knots
        half = np.diff(ends)[:, None] / 2
        nodes = ends[:-1, None] + half * (1 + np.array([-1, 1]) / np.sqrt(3))
        return np.sqrt(np.repeat(half, 2))[:, None] * self._derivative(
            nodes.ravel(), self._degree - 1
        )

    def _derivative(self, t: Array, order: int) -> Array:
        if self.knots is None:
            raise ModelError("This basis has no knots yet. Call design_matrix(t).")
        knots = np.array(self.knots)
        if not self.period:
            return de_boor(t, knots, self._degree, order)
        # Continue the knots on both sides, and add up each function's two ends.
        d = self.degree
        around = np.r_[knots[-d:] - self.period, knots, knots[: d + 1] + self.period]
        unrolled = de_boor(knots[0] + (t - knots[0]) % self.period, around, d, order)[:, d:-d]
        unrolled[:, :d] += unrolled[:, -d:]
        return unrolled[:, :-d]
