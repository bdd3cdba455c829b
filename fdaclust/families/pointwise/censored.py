"""The censored normal (Tobin 1958). γ is log σ."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.family import ResponseValues, Support
from fdaclust.core.points import Columns
from fdaclust.core.reporting import Units
from fdaclust.errors import DataWarning, ModelError, warn
from fdaclust.families.pointwise.base import PointwiseFamily
from fdaclust.families.pointwise.newton import Terms

_ROUNDING = float(np.finfo(np.float32).eps)


def log_normal_density(z: Array) -> Array:
    return -(z**2 + np.log(2 * np.pi)) / 2


@dataclass(frozen=True)
class Censored(PointwiseFamily):
    """A normal response that is recorded at a floor or a ceiling when it lies beyond.

    Coefficients and `sigma` are those of the uncensored response; means are of the recorded.

    Parameters
    ----------
    lower, upper
        The floor and the ceiling; give at least one. Each is a number, or a column if it
        differs by row; for a response such as log(y), write "log(column)".

    Examples
    --------
    >>> scores = np.minimum(np.random.default_rng(0).normal(29, 3, (300, 4)), 30)
    >>> fit = fc.regmix("y ~ t", scores, k=1, family=fc.families.Censored(upper=30))
    >>> fit.params.values.round().tolist(), fit.sigma.round().item()
    ([[29.0, 0.0]], 3.0)
    """

    lower: float | str | None = None
    upper: float | str | None = None

    name = "censored"
    has_noise = True

    def __post_init__(self) -> None:
        given = [each for each in (self.lower, self.upper) if each is not None]
        are_numbers = all(isinstance(each, int | float | np.number | str) for each in given)
        if not (given and are_numbers and self.limits[0] < self.limits[1]):
            raise ModelError(
                "Censored needs a number lower=, a number upper=, or both with lower < upper. "
                "Either may be the name of a column."
            )
        for name in ("lower", "upper"):
            if isinstance(limit := getattr(self, name), np.number):
                object.__setattr__(self, name, limit.item())  # so that it prints as a number

    @property
    def limits(self) -> tuple[float, float]:  # type: ignore[override]
        return (
            -np.inf if isinstance(self.lower, str | None) else self.lower,
            np.inf if isinstance(self.upper, str | None) else self.upper,
        )

    @property
    def bound_formulas(self) -> tuple[str, ...]:
        return tuple(each for each in (self.lower, self.upper) if isinstance(each, str))

    def at(self, columns: Columns) -> "Censored":
        return self._with(columns.bounds)

    def _with(self, bounds: Array) -> "Censored":
        if not len(bounds):
            return self
        rows, ends = iter(bounds), (self.lower, self.upper)
        return _AtPoints(*(next(rows) if isinstance(each, str) else each for each in ends))

    @property
    def _inner_limits(self) -> tuple[float, float]:
        """Values from these on are at a limit, even if stored in single precision."""
        low, high = self.limits
        return low * (1 + _ROUNDING * np.sign(low)), high * (1 - _ROUNDING * np.sign(high))

    def learned_from(self, response: ResponseValues) -> Self:
        (low, high), values = self._with(response.bounds)._inner_limits, response.sample()
        if np.all((values > low) & (values < high)):
            warn(
                f"No value is at a limit, so none is censored: they run from {values.min():g} "
                f"to {values.max():g}. Check the limits; for a response such as log(y), give "
                "their logarithms.",
                DataWarning,
            )
        return self

    def invalid(self, y: Array, trials: Array) -> tuple[Array, str]:
        low, high = self.limits
        is_fixed = np.ndim(low) == np.ndim(high) == 0
        within = f"from {low:g} to {high:g}" if is_fixed else "within their row's limits"
        remedy = (
            f"A censored value is recorded at its limit, so all lie {within}. "
            "Correct them, or the limits."
        )
        return (y < low - _ROUNDING * abs(low)) | (y > high + _ROUNDING * abs(high)), remedy

    @property
    def support(self) -> Support:
        return super().support._replace(masses=(*self.limits, *self.bound_formulas))

    def first_auxiliary(self, variance: float) -> Array:
        return np.log([variance]) / 2

    def bounded(self, gamma: Array) -> Array:
        return np.clip(gamma, -100, 100)

    def unit(self, gamma: Array) -> Array:
        return np.exp(gamma[..., 0])

    def auxiliary_designs(self, y: Array, columns: Columns) -> list[Array]:
        return [np.ones((1, len(y)))]

    def terms(self, y: Array, trials: Array, eta: Array, *others: Array) -> Terms:
        """Through z = (y - η) / σ, in which log f has the slope g and the curvature h."""
        from scipy.special import log_ndtr

        sigma, (low, high) = np.exp(others[0][..., :1]), self._inner_limits
        z, is_inside = (y - eta) / sigma, (y > low) & (y < high)
        value, g, h = log_normal_density(z) - np.log(sigma), -z, np.full(z.shape, -1.0)
        side = np.where((y <= low)[~is_inside], 1, -1)
        tail = side * z[..., ~is_inside]
        value[..., ~is_inside] = mass = log_ndtr(tail)
        hazard = np.exp(log_normal_density(tail) - mass)
        g[..., ~is_inside], h[..., ~is_inside] = side * hazard, -hazard * (tail + hazard)
        both = g + h * z
        return Terms(
            value, [-g / sigma, -g * z - is_inside], [h / sigma**2, both / sigma, both * z]
        )

    def cdf(self, y: Array, eta: Array, gamma: Array, columns: Columns) -> Array:
        from scipy.special import ndtr

        low, high = self.limits[0], self._inner_limits[1]
        is_in_range = y >= low - _ROUNDING * abs(low)
        return np.where(y >= high, 1, ndtr((y - eta) / self.unit(gamma)) * is_in_range)

    def mean_and_variance(
        self, eta: Array, gamma: Array, columns: Columns
    ) -> tuple[Array, Array]:
        from scipy.special import ndtr

        sigma = self.unit(gamma)
        centre = np.clip(eta, *self.limits)
        # Moments of the clipped z, taken about the clipped mean to keep their digits.
        a, b = (np.clip((end - eta) / sigma, -40, 40) for end in self.limits)
        at_a, at_b = np.exp(log_normal_density(a)), np.exp(log_normal_density(b))
        shift = np.clip(0, a, b)
        inside = ndtr(b) - ndtr(a)
        first = (a - shift) * ndtr(a) + (b - shift) * ndtr(-b) + at_a - at_b - shift * inside
        second = (
            (a - shift) ** 2 * ndtr(a) + (b - shift) ** 2 * ndtr(-b) + (1 + shift**2) * inside
        )
        second += (a - 2 * shift) * at_a - (b - 2 * shift) * at_b
        return centre + sigma * first, sigma**2 * (second - first**2)

    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array:
        return np.clip(rng.normal(eta, self.unit(gamma)), *self.limits)

    def nearest_value(self, y: Array, columns: Columns) -> Array:
        (low, high), inner = self.limits, self._inner_limits
        return np.where(y <= inner[0], low, np.where(y >= inner[1], high, y))

    def just_below(self, y: Array) -> Array:
        low, high = self._inner_limits
        return np.where(y <= low, -np.inf, np.minimum(y, np.nextafter(high, -np.inf)))

    def auxiliary_estimates(self, gamma: Array, units: Units) -> list[tuple[str, float, Array]]:
        return [("sigma", np.exp(gamma[0]), np.exp(gamma))]

    def describe(self) -> str:
        ends = [
            f"{side} at {end}" if isinstance(end, str) else f"{side} at {end:g}"
            for side, end in [("below", self.lower), ("above", self.upper)]
            if end not in (None, -np.inf, np.inf)
        ]
        return f"normal, censored {' and '.join(ends)}"


class _AtPoints(Censored):
    """With a limit for each of some points."""

    name = ""

    def __post_init__(self) -> None:
        """Their values are checked against the response."""
