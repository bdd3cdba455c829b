"""Spline bases: polynomial pieces that join smoothly at knots.

`BSpline`, `TruncatedPower` and `NaturalSpline` have the knots that the user asks for. `PSpline`
takes many, and a penalty on roughness decides how smooth the curve is.
"""

import re
from dataclasses import dataclass, replace
from math import perm
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.bases.simple import Basis, Monomial, checked_period, finite_numbers
from fdaclust.control import MAX_COLUMNS, MAX_DEGREE
from fdaclust.errors import ModelError, check_count, listing

_DEFAULT_SIZES = 8, 100  # the fewest and the most functions that a `PSpline` takes unasked


def de_boor(t: Array, knots: Array, degree: int, derivative: int = 0) -> Array:
    """B-splines at `t` by de Boor's recursion, or a derivative of them; a row for each time.

    `knots` has the two ends, once each, and the interior knots between them. Only the
    degree + 1 functions that are not zero at each time are computed. Times at or beyond an
    end use the end piece.
    """
    matrix = np.zeros((len(t), len(knots) + degree - 1))
    if derivative > degree:
        return matrix
    padded = np.pad(knots, degree, mode="edge")
    piece = np.searchsorted(knots[1:-1], t, side="right")
    nonzero = np.ones((1, len(t)))
    for order in range(1, degree + 1):
        # Each function of one degree less is shared between two of this degree.
        above = piece + degree + np.arange(1, order + 1)[:, None]
        left = padded[above - order]
        right = padded[above]
        share = nonzero / (right - left)
        nonzero = np.zeros((order + 1, len(t)))
        if order > degree - derivative:  # the last steps differentiate
            nonzero[:-1] += share * -order
            nonzero[1:] += share * order
        else:
            nonzero[:-1] += share * (right - t)
            nonzero[1:] += share * (t - left)
    np.put_along_axis(matrix, piece[:, None] + np.arange(degree + 1), nonzero.T, axis=1)
    return matrix


# Splines without a penalty


class _Knotted(Basis):
    """A basis with interior knots, either evenly spaced or given."""

    degree: int
    n_knots: int | None
    knots: tuple[float, ...] | None

    def __post_init__(self) -> None:
        super().__post_init__()
        degree = check_count("degree", self.degree, 0, MAX_DEGREE)
        object.__setattr__(self, "degree", degree)
        most = MAX_COLUMNS - degree - 1
        if self.knots is None:
            count = 0 if self.n_knots is None else self.n_knots
            object.__setattr__(self, "n_knots", check_count("n_knots", count, 0, most))
            return
        if self.n_knots is not None:
            raise ModelError("Give n_knots or knots, not both.")
        if not hasattr(self.knots, "__len__"):
            raise ModelError("knots must be a list of times. For a count, use n_knots.")
        check_count("The number of knots", len(self.knots), 0, most)
        knots = tuple(sorted(finite_numbers("knots", self.knots)))
        object.__setattr__(self, "knots", knots)
        if self.domain is not None:
            low, high = self.domain
            outside = [knot for knot in knots if not low < knot < high]
            if outside:
                raise ModelError(
                    f"Knots must lie strictly inside the domain, {low:g} to {high:g}. "
                    f"Move or remove {listing(outside)}."
                )

    @property
    def _breaks(self) -> Array:
        """The interior knots between the two ends of the domain."""
        low, high = self._ends
        if self.knots is None:
            return np.linspace(low, high, (self.n_knots or 0) + 2)
        return np.array([low, *self.knots, high])


@dataclass(frozen=True, repr=False)
class BSpline(_Knotted):
    """B-splines with `n_knots` evenly spaced interior knots, or with given `knots`.

    There are degree + 1 + n_knots functions, and they sum to one.

    Parameters
    ----------
    degree
        The degree of the polynomial pieces.
    n_knots
        The number of evenly spaced interior knots.
    knots
        The interior knots, in place of `n_knots`.
    domain
        The first and the last time; by default, those of the data.

    Examples
    --------
    >>> fc.BSpline(degree=1, n_knots=1).design_matrix([0, 1, 4])
    array([[1. , 0. , 0. ],
           [0.5, 0.5, 0. ],
           [0. , 0. , 1. ]])
    """

    degree: int = 3
    n_knots: int | None = None
    knots: tuple[float, ...] | None = None

    def evaluate(self, t: Array) -> Array:
        return self._derivative(t, 0)

    def _derivative(self, t: Array, order: int) -> Array:
        return de_boor(t, self._breaks, self.degree, order)


@dataclass(frozen=True, repr=False)
class TruncatedPower(_Knotted):
    """The powers 1, t, ..., t^degree, then (t - knot)₊^degree for each knot.

    It spans the same curves as `BSpline` with the same knots.

    Parameters
    ----------
    degree
        The degree of the polynomial pieces.
    n_knots
        The number of evenly spaced interior knots.
    knots
        The interior knots, in place of `n_knots`.
    domain
        The first and the last time; by default, those of the data.

    Examples
    --------
    >>> fc.TruncatedPower(degree=1, knots=[2]).design_matrix([0, 3])
    array([[1., 0., 0.],
           [1., 3., 1.]])
    """

    degree: int = 3
    n_knots: int | None = None
    knots: tuple[float, ...] | None = None

    def evaluate(self, t: Array) -> Array:
        return self._derivative(t, 0)

    def _derivative(self, t: Array, order: int) -> Array:
        return np.hstack([self._powers._derivative(t, order), self._hinges(t, order)])

    @property
    def _powers(self) -> Monomial:
        return Monomial(self.degree, domain=self.domain)

    def _hinges(self, t: Array, order: int) -> Array:
        """(t - knot)₊^degree for each knot, or a derivative of it."""
        beyond = t[:, None] - self._breaks[1:-1]
        powers = perm(self.degree, order) * beyond ** max(self.degree - order, 0)
        return np.where(beyond >= 0, powers, 0.0)

    def _conditioned(self, t: Array, order: int = 0) -> tuple[Array, Array]:
        """Only the powers are centred; the hinges stay as they are."""
        powers, of_powers = self._powers._conditioned(t, order)
        matrix = np.hstack([powers, self._hinges(t, order)])
        expansion = np.eye(matrix.shape[1])
        expansion[: len(of_powers), : len(of_powers)] = of_powers
        return matrix, expansion

    def _labels(self, variable: str) -> list[str]:
        knots = self._breaks[1:-1]
        hinges = [f"({variable} - {knot:.6g})+^{self.degree}" for knot in knots]
        if len(set(hinges)) < len(hinges):  # close knots print alike
            hinges = [f"{hinge}[{j + 1}]" for j, hinge in enumerate(hinges)]
        return [*self._powers._labels(variable), *hinges]


@dataclass(frozen=True, repr=False)
class NaturalSpline(_Knotted):
    """Cubic splines that are straight beyond the domain: R's `ns` with its intercept.

    There are n_knots + 2 functions.

    Parameters
    ----------
    n_knots
        The number of evenly spaced interior knots.
    knots
        The interior knots, in place of `n_knots`.
    domain
        The first and the last time; by default, those of the data.

    Examples
    --------
    >>> fc.NaturalSpline(n_knots=2).design_matrix(range(10)).shape
    (10, 4)
    """

    n_knots: int | None = None
    knots: tuple[float, ...] | None = None

    degree = 3

    def evaluate(self, t: Array) -> Array:
        return self._derivative(t, 0)

    def _derivative(self, t: Array, order: int) -> Array:
        return self._constrained(t, order, first=0)

    def _without_constant(self, t: Array, order: int = 0) -> Array:
        return self._constrained(t, order, first=1)

    def _constrained(self, t: Array, order: int, first: int) -> Array:
        """The B-splines from `first` on, combined to have no curvature at the ends."""
        breaks = self._breaks
        inside = np.clip(t, breaks[0], breaks[-1])
        matrix = de_boor(inside, breaks, 3, order)
        if order == 0 and np.any(t != inside):
            # Beyond an end, follow the tangent there.
            matrix += (t - inside)[:, None] * de_boor(inside, breaks, 3, derivative=1)
        curvature = de_boor(breaks[[0, -1]], breaks, 3, derivative=2)[:, first:]
        # All but the first two columns of Q span the null space of the two constraints.
        rotation, _ = np.linalg.qr(curvature.T, mode="complete")
        return matrix[:, first:] @ rotation[:, 2:]


# Penalised splines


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
        if self.knots is not None:
            object.__setattr__(self, "knots", self._checked_knots(self.knots))

    def _checked_knots(self, given: ArrayLike) -> tuple[float, ...]:
        knots = finite_numbers("knots", given)
        check_count("The number of knots", len(knots), self._fewest, MAX_COLUMNS - 2)
        exceed_period = self.period is not None and knots[-1] - knots[0] >= self.period
        if np.any(np.diff(knots) <= 0) or exceed_period:
            raise ModelError("knots must rise, and lie within one period if there is one.")
        size = len(knots) if self.period else len(knots) + self._degree - 1
        if self.size not in (None, size):
            raise ModelError(f"These knots give {size} functions, not {self.size}. Drop size.")
        return knots

    def __repr__(self) -> str:
        """The default degree is left out."""
        return re.sub(r", degree=3|degree=3(, )?", "", super().__repr__())

    @property
    def _degree(self) -> int:
        """The degree in use: two or three functions carry only a line or a parabola."""
        return min(self.size - 1, self.degree) if self.size else self.degree

    @property
    def _fewest(self) -> int:
        """The smallest number of functions, and of knots."""
        return self.degree + 1 if self.period else 2

    def resolve(self, t: ArrayLike) -> Self:
        return self._learn(np.asarray(t, dtype=float), np.size(t))

    def _learn(self, t: Array, mean_length: float) -> Self:
        basis = super().resolve(t)
        if self.knots is not None:
            return basis
        times = basis._distinct_times(t)
        default_size = int(np.clip(2 * np.sqrt(mean_length) + 3, *_DEFAULT_SIZES))
        size = self.size or min(default_size, len(times))
        if not self._fewest <= size <= len(times):
            raise ModelError(
                f"This spline needs {self._fewest} or more functions, and as many distinct "
                f"times; it has {size} and {len(times)}. Use a smaller size, or a polynomial."
            )
        knots = basis._knots_at_quantiles(times, size)
        return replace(basis, size=size, knots=tuple(knots.tolist()))

    def _distinct_times(self, t: Array) -> Array:
        """Those within one period, or else within the domain."""
        if not self.period:
            return np.unique(np.clip(t, *self._ends))
        # Rounding makes equal the times that lie whole periods apart.
        phase = np.round(t % self.period / self.period, 12) % 1
        return np.unique(phase * self.period)

    def _knots_at_quantiles(self, times: Array, size: int) -> Array:
        """The knots of `size` functions, given the distinct times."""
        if self.period:
            ring = np.append(times, times[0] + self.period)
            return np.quantile(ring, np.arange(size) / size)
        n_pieces = max(size - self.degree, 1)
        interior = np.arange(1, n_pieces)
        if self.size is None and 3 * size > 2 * len(times):
            # Near interpolation, end pieces as short as the others would make a fit oscillate.
            shares = (interior + (self.degree - 1) / 2) / (size - 1)
        else:
            shares = interior / n_pieces
        low, high = self._ends
        return np.r_[low, np.quantile(times, shares), high]

    def evaluate(self, t: Array) -> Array:
        return self._derivative(t, 0)

    def _derivative(self, t: Array, order: int) -> Array:
        if self.knots is None:
            raise ModelError("This basis has no knots yet. Call design_matrix(t).")
        knots = np.array(self.knots)
        if not self.period:
            return de_boor(t, knots, self._degree, order)
        # Continue the knots on both sides, and add up each function's two ends.
        d = self.degree
        continued = np.r_[knots[-d:] - self.period, knots, knots[: d + 1] + self.period]
        in_first_period = knots[0] + (t - knots[0]) % self.period
        unrolled = de_boor(in_first_period, continued, d, order)[:, d:-d]
        unrolled[:, :d] += unrolled[:, -d:]
        return unrolled[:, :-d]

    def _roughness(self) -> Array | None:
        """R such that |R β|² is the integral of the squared derivative of order degree - 1.

        That derivative is linear between knots, so two Gauss points a piece are exact.
        """
        if self._degree < 2:
            return None
        ends = np.array(self.knots)
        if self.period:
            ends = np.append(ends, ends[0] + self.period)
        half_widths = np.diff(ends)[:, None] / 2
        nodes = ends[:-1, None] + half_widths * (1 + np.array([-1, 1]) / np.sqrt(3))
        weights = np.repeat(half_widths, 2)
        return np.sqrt(weights)[:, None] * self._derivative(nodes.ravel(), self._degree - 1)
