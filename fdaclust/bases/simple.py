"""What every basis shares, and the bases without knots: polynomials and Fourier.

A basis is a set of functions b₁, ..., bₚ of time, in which a curve is f(t) = Σⱼ βⱼ bⱼ(t).
It is a frozen value: what it learns from the data, such as its domain, goes into a copy.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from math import comb, perm
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.control import MAX_COLUMNS, MAX_DEGREE
from fdaclust.errors import DataWarning, ExtrapolationWarning, ModelError, check_count, warn

STEP = 1e-4  # of the range of time, for a derivative by differences
# Quarters, days, months, hours, weeks, minutes, degrees and radians in their cycles.
_USUAL_PERIODS = np.array(
    [1, 4, 7, 12, 24, 52, 60, 168, 360, 365, 366, 1440, 86_400, 2 * np.pi]
)
_UNEVENNESS = 0.11  # of a step, by which even steps may differ: months do


@dataclass(frozen=True, repr=False)
class Basis(ABC):
    """A set of functions of time. A subclass is a frozen dataclass with `evaluate`.

    Parameters
    ----------
    domain
        The first and the last time; by default, those of the data.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Decay(fc.Basis):
    ...     rate: float
    ...     def evaluate(self, t):
    ...         return np.column_stack([np.ones_like(t), np.exp(-self.rate * t)])
    >>> Decay(0.5).design_matrix([0.0])
    array([[1., 1.]])
    """

    domain: tuple[float, float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.domain is not None:
            ends = finite_numbers("domain", self.domain)
            if len(ends) != 2 or ends[0] >= ends[1]:
                raise ModelError(f"domain must be (a, b) with a < b, not {ends}.")
            object.__setattr__(self, "domain", ends)

    @abstractmethod
    def evaluate(self, t: Array) -> Array:
        """The functions at the float times `t`, one column each, given a domain.

        Parameters
        ----------
        t
            A vector of times.

        Returns
        -------
        numpy.ndarray
            A row for each time.
        """

    def design_matrix(self, t: ArrayLike, derivative: int = 0) -> Array:
        """The textbook matrix at the times `t`, constant included; or its derivative.

        The first and second are exact for the built-in bases, and by differences for others.

        Parameters
        ----------
        t
            The times.
        derivative
            0, 1 or 2.

        Returns
        -------
        numpy.ndarray
            A row for each time, and a column for each function.
        """
        derivative = check_count("derivative", derivative, 0, 2)
        times = _finite_array("t", t)
        basis = self.resolve(times)
        low, high = basis._ends
        slack = 1e-9 * (high - low)
        if np.any((times < low - slack) | (times > high + slack)):
            warn(
                f"Some times lie beyond the domain, {low:g} to {high:g}; the basis is "
                "continued there.",
                ExtrapolationWarning,
            )
        return basis._derivative(times, derivative)

    def _derivative(self, t: Array, order: int) -> Array:
        if order == 0:
            return self.evaluate(t)
        low, high = self._ends
        step = STEP * (high - low)
        values = [self.evaluate(t + side * step) for side in (-1, 0, 1)]
        return differences(values, step)[order]

    def resolve(self, t: ArrayLike) -> Self:
        """This basis with its domain fixed: the range of `t`, if it has none.

        Parameters
        ----------
        t
            The times.

        Returns
        -------
        Basis
            One of the same class.
        """
        if self.domain is not None:
            return self
        low = float(np.min(t))
        high = float(np.max(t))
        if low < high:
            return replace(self, domain=(low, high))
        # A single time has no range, so the domain is put around it.
        half_width = max(1.0, abs(low)) / 2
        return replace(self, domain=(low - half_width, low + half_width))

    def _learn(self, t: Array, mean_length: float) -> Self:
        """`resolve`, knowing also how many points a curve has."""
        return self.resolve(t)

    def _roughness(self) -> Array | None:
        """R such that |R coefficients|² is to be penalised, if anything is."""
        return None

    @property
    def _ends(self) -> tuple[float, float]:
        if self.domain is None:
            raise ModelError("This basis has no domain yet. Call design_matrix(t).")
        return self.domain

    def _without_constant(self, t: Array, order: int = 0) -> Array:
        """Columns that span the basis once an intercept stands beside them."""
        return self._derivative(t, order)[:, 1:]

    def _conditioned(self, t: Array, order: int = 0) -> tuple[Array, Array] | None:
        """Well-conditioned columns W, and U with W = evaluate(t) @ U, if needed."""
        return None

    def _labels(self, variable: str) -> list[str] | None:
        """Telling names for the columns, if there are any."""
        return None

    def __repr__(self) -> str:
        names = [each.name for each in fields(self) if each.name != "domain"]
        values = {name: getattr(self, name) for name in [*names, "domain"]}
        given = [f"{name}={value!r}" for name, value in values.items() if value is not None]
        return f"{type(self).__name__}({', '.join(given)})"


# Polynomials


@dataclass(frozen=True, repr=False)
class Monomial(Basis):
    """The powers 1, t, ..., t^degree.

    Parameters
    ----------
    degree
        The highest power.
    domain
        The first and the last time; by default, those of the data.

    Examples
    --------
    >>> fc.Monomial(2).design_matrix([1, 2, 3])
    array([[1., 1., 1.],
           [1., 2., 4.],
           [1., 3., 9.]])
    """

    degree: int

    def __post_init__(self) -> None:
        super().__post_init__()
        degree = check_count("degree", self.degree, 0, MAX_DEGREE)
        object.__setattr__(self, "degree", degree)

    def evaluate(self, t: Array) -> Array:
        return np.vander(t, self.degree + 1, increasing=True)

    def _derivative(self, t: Array, order: int) -> Array:
        powers = np.arange(self.degree + 1)
        lowered = self.evaluate(t)[:, np.maximum(powers - order, 0)]
        return lowered * [perm(power, order) for power in powers]

    def _conditioned(self, t: Array, order: int = 0) -> tuple[Array, Array]:
        """The powers of (t - centre) / radius, and their binomial expansion in those of t.

        Raw powers of calendar years are collinear to machine precision.
        """
        low, high = self._ends
        centre = np.float64(low + high) / 2
        radius = np.float64(high - low) / 2
        expansion = np.zeros((self.degree + 1, self.degree + 1))
        for j in range(self.degree + 1):
            for i in range(j + 1):
                expansion[i, j] = comb(j, i) * (-centre / radius) ** (j - i) / radius**i
        matrix = self._derivative((t - centre) / radius, order) / radius**order
        return matrix, expansion

    def _labels(self, variable: str) -> list[str]:
        powers = [f"{variable}^{j}" for j in range(2, self.degree + 1)]
        return ["(Intercept)", variable, *powers][: self.degree + 1]


@dataclass(frozen=True, repr=False)
class OrthogonalPolynomial(Basis):
    """R's `poly`: a constant, then polynomials orthonormal over the training times.

    They follow norms[j+1] p[j+1] = (t - centres[j]) p[j] - norms[j] p[j-1], from
    p[0] = 1 / norms[0].
    """

    centres: tuple[float, ...]
    norms: tuple[float, ...]

    @classmethod
    def learn(cls, t: Array, counts: Array, degree: int) -> "OrthogonalPolynomial":
        """Find the recurrence for distinct times `t`, each seen `counts` times."""
        degree = check_count("degree", degree, 1, MAX_DEGREE)
        if degree >= len(t):
            raise ModelError(
                f"A polynomial of degree {degree} needs more than the {len(t)} "
                f"distinct times in the data. Use a degree of at most {len(t) - 1}."
            )
        centres = []
        norms = [float(np.sqrt(counts.sum()))]
        previous = np.zeros(len(t))
        current = np.full(len(t), 1 / norms[0])
        for _ in range(degree):
            centres.append(float(t[0] + counts @ ((t - t[0]) * current**2)))
            following = (t - centres[-1]) * current - norms[-1] * previous
            norms.append(float(np.sqrt(counts @ following**2)))
            previous = current
            current = following / norms[-1]
        return cls(tuple(centres), tuple(norms)).resolve(t)

    def evaluate(self, t: Array) -> Array:
        return self._derivative(t, 0)

    def _derivative(self, t: Array, order: int) -> Array:
        """Differentiate the recurrence: the d-th derivative gains d times the (d - 1)-th."""
        # Row j + 1 holds p[j], beneath a row of zeros for p[-1].
        lower = np.zeros((len(self.centres) + 2, len(t)))
        for d in range(order + 1):
            current = np.zeros(lower.shape)
            if d == 0:
                current[1] = 1 / self.norms[0]
            for j, centre in enumerate(self.centres):
                following = (t - centre) * current[j + 1] - self.norms[j] * current[j]
                current[j + 2] = (following + d * lower[j + 1]) / self.norms[j + 1]
            lower = current
        constant = np.ones(len(t)) if order == 0 else np.zeros(len(t))
        return np.column_stack([constant, *lower[2:]])


# Sines and cosines


@dataclass(frozen=True, repr=False)
class Fourier(Basis):
    """A constant, then sin(2πjt / period) and cos(2πjt / period) for each harmonic j.

    The period defaults to the length of the domain, which makes the curve end
    where it began. For months 1 to 12, give `period=12`.

    Parameters
    ----------
    n_harmonics
        The number of pairs of a sine and a cosine.
    period
        The length of a cycle.
    domain
        The first and the last time; by default, those of the data.

    Examples
    --------
    >>> fc.Fourier(1, period=4).design_matrix([0, 1]).round(2)
    array([[1., 0., 1.],
           [1., 1., 0.]])
    """

    n_harmonics: int
    period: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        count = check_count("n_harmonics", self.n_harmonics, 1, (MAX_COLUMNS - 1) // 2)
        object.__setattr__(self, "n_harmonics", count)
        object.__setattr__(self, "period", checked_period(self.period))

    def _learn(self, t: Array, mean_length: float) -> Self:
        if self.period is not None or self.domain is not None:
            return self.resolve(t)
        cycle = _longer_cycle(t)
        if cycle is not None:
            first = np.min(t)
            last = np.max(t)
            warn(
                f"The Fourier basis takes its period from the times, so {first:g} and {last:g} "
                f"are the same point of the cycle. If it is one step longer, give "
                f"period={cycle:g}, as in fourier(t, {self.n_harmonics}, period={cycle:g}); "
                f"if not, period={last - first:g}.",
                DataWarning,
            )
        return self.resolve(t)

    def evaluate(self, t: Array) -> Array:
        return self._derivative(t, 0)

    def _derivative(self, t: Array, order: int) -> Array:
        period = self.period or self._ends[1] - self._ends[0]
        frequencies = 2 * np.pi / period * np.arange(1, self.n_harmonics + 1)
        # Each derivative advances a wave by a quarter turn, and multiplies it by its frequency.
        angles = np.outer(t % period, frequencies) + order * np.pi / 2
        amplitudes = frequencies**order
        matrix = np.zeros((len(t), 2 * self.n_harmonics + 1))
        if order == 0:
            matrix[:, 0] = 1
        matrix[:, 1::2] = amplitudes * np.sin(angles)
        matrix[:, 2::2] = amplitudes * np.cos(angles)
        return matrix

    def _labels(self, variable: str) -> list[str]:
        harmonics = range(1, self.n_harmonics + 1)
        waves = [f"{wave}{j}({variable})" for j in harmonics for wave in ("sin", "cos")]
        return ["(Intercept)", *waves]


def _longer_cycle(t: Array) -> float | None:
    """The span of even times with one more step, if that is the likelier period.

    Months 1 to 12 span 11, but their period is 12.
    """
    times = np.unique(t)
    steps = np.diff(times)
    if len(steps) < 2:
        return None
    multiples = steps / np.median(steps)
    if np.abs(multiples - np.maximum(multiples.round(), 1)).max() > _UNEVENNESS:
        return None
    span = times[-1] - times[0]
    step = span / multiples.round().sum()
    longer = span + step

    if np.any(np.abs(_USUAL_PERIODS - span) < step / 10):
        return None
    usual = _USUAL_PERIODS[np.abs(_USUAL_PERIODS - longer) < step / 10]
    if len(usual):
        return float(usual[0])

    # Otherwise the rounder number is likelier. Times that count from 1 settle a tie.
    extra_digits = _significant_digits(longer) - _significant_digits(span)
    if extra_digits < 0 or (extra_digits == 0 and np.isclose(times[0], step)):
        return float(longer)
    return None


def _significant_digits(number: float) -> int:
    """2 for 1200 and for 0.12; at most 7."""
    mantissa = f"{number:.6e}".partition("e")[0]
    return len(mantissa.replace(".", "").rstrip("0"))


# Derivatives by differences, and checks of arguments


def differences(values: list[Array], step: float) -> list[Array]:
    """A function and its first two derivatives, from its values a step below, at and above."""
    below, at, above = values
    slope = (above - below) / (2 * step)
    curvature = (above - 2 * at + below) / step**2
    return [at, slope, curvature]


def finite_numbers(name: str, values: ArrayLike) -> tuple[float, ...]:
    """An argument as a tuple of finite floats."""
    return tuple(_finite_array(name, values).tolist())


def checked_period(period: float | None) -> float | None:
    """A period as a positive float, if there is one."""
    if period is None:
        return None
    numbers = finite_numbers("period", period)
    if len(numbers) != 1 or numbers[0] <= 0:
        raise ModelError(f"period must be a positive number, not {period}.")
    return numbers[0]


def _finite_array(name: str, values: ArrayLike) -> Array:
    try:
        # NumPy would turn dates, durations and complex numbers into floats.
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError
        numbers = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise ModelError(f"{name} must hold plain numbers.") from None
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise ModelError(f"{name} must be a flat list of finite numbers.")
    return numbers
