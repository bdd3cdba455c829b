"""Responses with limits: binomial, censored and ordinal."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns
from fdaclust.core.model import ResponseValues, Support
from fdaclust.core.results import Units
from fdaclust.errors import DataWarning, ModelError, listing, warn
from fdaclust.families.common import TableParameters
from fdaclust.families.pointwise.base import LARGEST_ETA, PointwiseFamily
from fdaclust.families.pointwise.newton import Terms

# --- Yes-or-no outcomes and proportions, with a logit link. y is the share of successes.


def logistic(x: Array) -> Array:
    return 1 / (1 + np.exp(np.clip(-x, -LARGEST_ETA, LARGEST_ETA)))


@dataclass(frozen=True)
class Binomial(PointwiseFamily):
    """Successes in trials: `family="binomial"`.

    The response is 0 or 1, Boolean, a factor whose second level is a success, or
    `cbind(successes, failures)`. Means, fitted values and forecasts are proportions.

    Examples
    --------
    >>> outcomes = np.random.default_rng(0).random((100, 12)) < np.c_[[0.1, 0.9] * 50]
    >>> fit = fc.regmix("y ~ t", outcomes, k=2, family="binomial")
    >>> sorted(fit.mean_curves([5]).values.ravel().round(1).tolist())
    [0.1, 0.9]
    """

    name = "binomial"
    ratio_name = "Odds ratio"
    is_discrete = takes_trials = takes_levels = True
    limits = (0, 1)

    def invalid(self, y: Array, trials: Array) -> tuple[Array, str]:
        successes = y * trials
        remedy = (
            "Give 0 or 1, a factor of two levels, or cbind(successes, failures) of whole "
            "numbers from 0. Successes cannot exceed the trials."
        )
        is_whole = (np.abs(successes - np.round(successes)) < 1e-6) & (trials % 1 == 0)
        return (y < 0) | (y > 1) | (trials < 0) | ~is_whole, remedy

    def working_response(self, y: Array, trials: Array) -> Array:
        return np.log((y * trials + 0.5) / ((1 - y) * trials + 0.5))

    def terms(self, y: Array, trials: Array, eta: Array, *others: Array) -> Terms:
        from scipy.special import betaln

        successes, small = y * trials, np.exp(-np.abs(eta))
        p, ways = np.where(eta > 0, 1, small) / (1 + small), 0
        if trials.max(initial=1) > 1:
            ways = -betaln(successes + 1, trials - successes + 1) - np.log1p(trials)
        value = ways + successes * eta - trials * (np.maximum(eta, 0) + np.log1p(small))
        return Terms(value, [successes - trials * p], [-trials * small / (1 + small) ** 2])

    def cdf(self, y: Array, eta: Array, gamma: Array, columns: Columns) -> Array:
        from scipy.special import bdtr

        trials = np.round(columns.trials).astype(int)
        count = np.floor(y * trials + 1e-9)
        return np.where(count < 0, 0, bdtr(np.clip(count, 0, trials), trials, logistic(eta)))

    def mean_and_variance(
        self, eta: Array, gamma: Array, columns: Columns
    ) -> tuple[Array, Array]:
        return logistic(eta), logistic(eta) * logistic(-eta) / columns.trials

    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array:
        return (
            rng.binomial(np.round(columns.trials).astype(int), logistic(eta)) / columns.trials
        )

    def nearest_value(self, y: Array, columns: Columns) -> Array:
        return np.clip(np.round(y * columns.trials) / columns.trials, 0, 1)

    def describe(self) -> str:
        return "binomial, logit link"


# --- The censored normal (Tobin 1958). γ is log σ.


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


# --- Ordered scores, by a cumulative probit. γ has the thresholds after the first, which is 0.


_MOST_LEVELS = 50
_FAR = 1e3  # stands for an infinite threshold
_NARROWEST = 1e-7  # the gap of a score that no curve of a sample has


def _gaps(gamma: Array) -> Array:
    return np.maximum(np.diff(gamma, prepend=0), _NARROWEST)


@dataclass(frozen=True)
class Ordinal(PointwiseFamily):
    """Scores that cut a latent normal response at thresholds: `family="ordinal"`.

    The response is numeric, or an ordered factor whose levels count from 0. All clusters have
    the same thresholds, and the first is 0. Means are expected scores.

    Parameters
    ----------
    scores
        The values that the response can take; by default those that it does. One that never
        occurs has no threshold, and the others keep their values.

    Examples
    --------
    >>> latent = np.random.default_rng(0).normal(np.arange(5) / 2, 1, (300, 5))
    >>> fit = fc.regmix("y ~ t", np.digitize(latent, [0, 1, 2]), k=1, family="ordinal")
    >>> fit.family.scores, fit.params.values.round(1)[0, 1].item()
    ((0.0, 1.0, 2.0, 3.0), 0.5)
    """

    scores: tuple[float, ...] | None = None

    name = "ordinal"
    is_discrete = takes_levels = shares_auxiliary = True

    def learned_from(self, response: ResponseValues) -> Self:
        scores = np.unique(response.distinct()).astype(float)
        if self.scores is not None:
            # The estimated probability of a score that never occurs is 0.
            scores = np.intersect1d(self.scores, scores)
        if not 2 <= len(scores) <= _MOST_LEVELS:
            raise ModelError(
                f"family='ordinal' takes 2 to {_MOST_LEVELS} scores, but there are "
                f"{len(scores):,}. For a finer scale, use family='transformed'."
            )
        return replace(self, scores=tuple(scores.tolist()))

    @cached_property
    def _scores(self) -> Array:
        return np.array(self.scores)

    @property
    def limits(self) -> tuple[float, float]:  # type: ignore[override]
        return self._scores[0], self._scores[-1]

    @property
    def support(self) -> Support:
        return super().support._replace(categories=self.scores or ())

    def invalid(self, y: Array, trials: Array) -> tuple[Array, str]:
        return ~np.isin(y, self._scores), f"The scores are {listing(self.scores or ())}."

    def working_response(self, y: Array, trials: Array) -> Array:
        return (
            np.interp(y, self._scores, np.arange(len(self._scores))) - 0.5
        ) * self._first_gap

    @property
    def _first_gap(self) -> float:
        return 4 / len(self._scores)

    def first_auxiliary(self, variance: float) -> Array:
        return np.arange(1, len(self._scores) - 1) * self._first_gap

    def bounded(self, gamma: Array) -> Array:
        return np.cumsum(_gaps(gamma), axis=1)

    def stepped(
        self, previous: TableParameters, score: Array, curvature: Array, newton_step: Any
    ) -> TableParameters:
        """The step is in the logarithms of the gaps between thresholds, so none can cross.

        With J the Jacobian, the score s becomes J's and the curvature C becomes J'CJ less
        diag(J's). That last term vanishes at the maximum, and counts as positive on the way.
        """
        gaps, first = _gaps(previous.auxiliary)[0], previous.mean.shape[1]
        at, jacobian = first + np.arange(len(gaps)), np.eye(score.shape[1])
        jacobian[np.ix_(at, at)] = np.tri(len(gaps)) * gaps
        score, curvature = score @ jacobian, jacobian.T @ curvature @ jacobian
        curvature[:, at, at] += np.abs(score[:, at].mean(axis=0))
        step = newton_step(score, curvature)
        return previous.moved(step)._replace(auxiliary=(gaps * np.exp(step[:, at])).cumsum(1))

    def auxiliary_designs(self, y: Array, columns: Columns) -> list[Array]:
        """The thresholds above and below each point."""
        place = np.searchsorted(self._scores, y)
        free = np.arange(1, len(self._scores) - 1)[:, None]
        return [1.0 * (place == free), 1.0 * (place - 1 == free)]

    def terms(self, y: Array, trials: Array, eta: Array, *others: Array) -> Terms:
        """log(Φ(a) - Φ(b)), where a and b are those thresholds less η."""
        from scipy.special import log_ndtr

        a = others[0] + _FAR * (y == self._scores[-1]) - eta
        b = others[1] - _FAR * (y == self._scores[0]) - eta
        # The difference keeps its digits in the lower tail, so mirror the upper one.
        is_upper = a + b > 0
        high, low = log_ndtr(np.where(is_upper, -b, a)), log_ndtr(np.where(is_upper, -a, b))
        value = high + np.log(np.maximum(-np.expm1(np.minimum(low - high, 0)), 1e-30))
        ga, gb = np.exp(log_normal_density(a) - value), -np.exp(log_normal_density(b) - value)
        haa, hab, hbb = -ga * (a + ga), -ga * gb, -gb * (b + gb)
        return Terms(
            value,
            [-ga - gb, ga, gb],
            [haa + 2 * hab + hbb, -haa - hab, -hab - hbb, haa, hab, hbb],
        )

    def cdf(self, y: Array, eta: Array, gamma: Array, columns: Columns) -> Array:
        from scipy.special import ndtr

        thresholds = np.r_[-np.inf, 0, gamma, np.inf]
        return ndtr(thresholds[np.searchsorted(self._scores, y + 1e-9, side="right")] - eta)

    def mean_and_variance(
        self, eta: Array, gamma: Array, columns: Columns
    ) -> tuple[Array, Array]:
        from scipy.special import ndtr

        above = ndtr(eta[..., None] - np.r_[0, gamma])
        mean = self._scores[0] + above @ np.diff(self._scores)
        return mean, self._scores[0] ** 2 + above @ np.diff(self._scores**2) - mean**2

    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array:
        return self._scores[np.searchsorted(np.r_[0, gamma], rng.normal(eta))]

    def nearest_value(self, y: Array, columns: Columns) -> Array:
        return self._scores[np.abs(y[..., None] - self._scores).argmin(axis=-1)]

    def auxiliary_estimates(self, gamma: Array, units: Units) -> list[tuple[str, float, Array]]:
        names = (
            f"threshold {a:g}|{b:g}"
            for a, b in zip(self._scores[1:], self._scores[2:], strict=False)
        )
        return list(zip(names, gamma, np.eye(len(gamma)), strict=True))

    def describe(self) -> str:
        first, second = self._scores[:2]
        return f"ordinal, cumulative probit; the threshold {first:g}|{second:g} is 0"
