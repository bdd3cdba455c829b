"""Responses with limits.

Binomial   y is the share of successes, and η its log odds
Censored   a normal with the mean η, recorded at a limit (Tobin 1958); γ is log σ
Ordinal    a cumulative probit; γ has the thresholds after the first, which is 0
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns
from fdaclust.core.model import ResponseValues, Support
from fdaclust.core.results import Units
from fdaclust.errors import DataWarning, ModelError, listing, warn
from fdaclust.families.common import TableParameters
from fdaclust.families.pointwise.base import PointwiseFamily, logistic
from fdaclust.families.pointwise.newton import Terms
from fdaclust.families.pointwise.predictor import Labelled, NewtonStep

_ROUNDING = float(np.finfo(np.float32).eps)  # of a censored value, relative to its limit
_MOST_LEVELS = 50  # of an ordinal response
_FAR = 1e3  # stands for an infinite threshold
_NARROWEST = 1e-7  # between the thresholds of a score that no curve of a sample has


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
    is_discrete = True
    takes_trials = True
    takes_levels = True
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

        successes = y * trials
        log_choose = 0
        if trials.max(initial=1) > 1:
            log_choose = -betaln(successes + 1, trials - successes + 1) - np.log1p(trials)
        odds = np.exp(-np.abs(eta))  # of the rarer outcome, so they cannot overflow
        p = np.where(eta > 0, 1, odds) / (1 + odds)
        value = log_choose + successes * eta - trials * (np.maximum(eta, 0) + np.log1p(odds))
        return Terms(value, [successes - trials * p], [-trials * odds / (1 + odds) ** 2])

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
        successes = rng.binomial(np.round(columns.trials).astype(int), logistic(eta))
        return successes / columns.trials

    def nearest_value(self, y: Array, columns: Columns) -> Array:
        return np.clip(np.round(y * columns.trials) / columns.trials, 0, 1)

    def describe(self) -> str:
        return "binomial, logit link"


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
        given = [limit for limit in (self.lower, self.upper) if limit is not None]
        have_valid_types = all(
            isinstance(each, int | float | np.number | str) for each in given
        )
        if not (given and have_valid_types and self.limits[0] < self.limits[1]):
            raise ModelError(
                "Censored needs a number lower=, a number upper=, or both with lower < upper. "
                "Either may be the name of a column."
            )
        for name in ("lower", "upper"):
            limit = getattr(self, name)
            if isinstance(limit, np.number):
                object.__setattr__(self, name, limit.item())  # so that it prints as a number

    @property
    def limits(self) -> tuple[float, float]:  # type: ignore[override]
        """A limit that is a column counts as none, until `at` fills it in."""
        low = -np.inf if isinstance(self.lower, str | None) else self.lower
        high = np.inf if isinstance(self.upper, str | None) else self.upper
        return low, high

    @property
    def bound_formulas(self) -> tuple[str, ...]:
        return tuple(each for each in (self.lower, self.upper) if isinstance(each, str))

    def at(self, columns: Columns) -> "Censored":
        return self._with_bounds(columns.bounds)

    def _with_bounds(self, bounds: Array) -> "Censored":
        """With the rows of `bounds` in place of the limits that name columns."""
        if not len(bounds):
            return self
        lower = bounds[0] if isinstance(self.lower, str) else self.lower
        upper = bounds[-1] if isinstance(self.upper, str) else self.upper
        return _AtPoints(lower, upper)

    @property
    def _inner_limits(self) -> tuple[float, float]:
        """Values from these on are at a limit, even if stored in single precision."""
        low, high = self.limits
        return low * (1 + _ROUNDING * np.sign(low)), high * (1 - _ROUNDING * np.sign(high))

    def learned_from(self, response: ResponseValues) -> Self:
        low, high = self._with_bounds(response.bounds)._inner_limits
        values = response.sample()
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

        sigma = np.exp(others[0][..., :1])
        z = (y - eta) / sigma
        low, high = self._inner_limits
        is_inside = (y > low) & (y < high)
        is_censored = ~is_inside

        # Between the limits, a normal density.
        value = _log_normal_density(z) - np.log(sigma)
        g = -z
        h = np.full(z.shape, -1.0)

        # At a limit, the probability of lying beyond it: Φ(z) below, and Φ(-z) above.
        side = np.where((y <= low)[is_censored], 1, -1)
        tail = side * z[..., is_censored]
        log_mass = log_ndtr(tail)
        inverse_mills = np.exp(_log_normal_density(tail) - log_mass)
        value[..., is_censored] = log_mass
        g[..., is_censored] = side * inverse_mills
        h[..., is_censored] = -inverse_mills * (tail + inverse_mills)

        # The chain rule, to η and log σ.
        mixed = g + h * z
        first = [-g / sigma, -g * z - is_inside]
        second = [h / sigma**2, mixed / sigma, mixed * z]
        return Terms(value, first, second)

    def cdf(self, y: Array, eta: Array, gamma: Array, columns: Columns) -> Array:
        from scipy.special import ndtr

        low, _ = self.limits
        _, high = self._inner_limits
        is_in_range = y >= low - _ROUNDING * abs(low)
        return np.where(y >= high, 1, ndtr((y - eta) / self.unit(gamma)) * is_in_range)

    def mean_and_variance(
        self, eta: Array, gamma: Array, columns: Columns
    ) -> tuple[Array, Array]:
        """From the moments of z clipped to (a, b), about the clipped 0 to keep their digits."""
        from scipy.special import ndtr

        sigma = self.unit(gamma)
        a, b = (np.clip((limit - eta) / sigma, -40, 40) for limit in self.limits)
        centre = np.clip(0, a, b)
        density_a = np.exp(_log_normal_density(a))
        density_b = np.exp(_log_normal_density(b))
        below = ndtr(a)
        above = ndtr(-b)
        inside = ndtr(b) - below

        first = (a - centre) * below + (b - centre) * above + density_a - density_b
        first = first - centre * inside
        second = (
            (a - centre) ** 2 * below + (b - centre) ** 2 * above + (1 + centre**2) * inside
        )
        second += (a - 2 * centre) * density_a - (b - 2 * centre) * density_b
        return np.clip(eta, *self.limits) + sigma * first, sigma**2 * (second - first**2)

    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array:
        return np.clip(rng.normal(eta, self.unit(gamma)), *self.limits)

    def nearest_value(self, y: Array, columns: Columns) -> Array:
        low, high = self.limits
        inner_low, inner_high = self._inner_limits
        return np.where(y <= inner_low, low, np.where(y >= inner_high, high, y))

    def just_below(self, y: Array) -> Array:
        low, high = self._inner_limits
        return np.where(y <= low, -np.inf, np.minimum(y, np.nextafter(high, -np.inf)))

    def auxiliary_estimates(self, gamma: Array, units: Units) -> list[Labelled]:
        return [("sigma", np.exp(gamma[0]), np.exp(gamma))]

    def describe(self) -> str:
        phrases = []
        for side, limit in [("below", self.lower), ("above", self.upper)]:
            if isinstance(limit, str):
                phrases.append(f"{side} at {limit}")
            elif limit not in (None, -np.inf, np.inf):
                phrases.append(f"{side} at {limit:g}")
        return f"normal, censored {' and '.join(phrases)}"


class _AtPoints(Censored):
    """With a limit for each of some points."""

    name = ""

    def __post_init__(self) -> None:
        """Their values are checked against the response."""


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
    is_discrete = True
    takes_levels = True
    shares_auxiliary = True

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

    @property
    def _first_width(self) -> float:
        """Between the thresholds at the start."""
        return 4 / len(self._scores)

    def working_response(self, y: Array, trials: Array) -> Array:
        """The middle of each score's interval at the start."""
        ranks = np.interp(y, self._scores, np.arange(len(self._scores)))
        return (ranks - 0.5) * self._first_width

    def first_auxiliary(self, variance: float) -> Array:
        return np.arange(1, len(self._scores) - 1) * self._first_width

    def bounded(self, gamma: Array) -> Array:
        return np.cumsum(_widths(gamma), axis=1)

    def stepped(
        self, previous: TableParameters, score: Array, curvature: Array, newton_step: NewtonStep
    ) -> TableParameters:
        """The step is in the logarithms of the widths between thresholds, so none can cross.

        With J the Jacobian, the score s becomes J's and the curvature C becomes J'CJ less
        diag(J's). That last term vanishes at the maximum, and counts as positive on the way.
        """
        widths = _widths(previous.auxiliary)[0]
        of_gamma = previous.mean.shape[1] + np.arange(len(widths))
        jacobian = np.eye(score.shape[1])
        jacobian[np.ix_(of_gamma, of_gamma)] = np.tri(len(widths)) * widths

        score = score @ jacobian
        curvature = jacobian.T @ curvature @ jacobian
        curvature[:, of_gamma, of_gamma] += np.abs(score[:, of_gamma].mean(axis=0))
        step = newton_step(score, curvature)
        thresholds = (widths * np.exp(step[:, of_gamma])).cumsum(axis=1)
        return previous.moved(step)._replace(auxiliary=thresholds)

    def auxiliary_designs(self, y: Array, columns: Columns) -> list[Array]:
        """They pick the thresholds above and below each point."""
        ranks = np.searchsorted(self._scores, y)
        free = np.arange(1, len(self._scores) - 1)[:, None]
        return [(ranks == free).astype(float), (ranks - 1 == free).astype(float)]

    def terms(self, y: Array, trials: Array, eta: Array, *others: Array) -> Terms:
        """log(Φ(a) - Φ(b)), where a and b are those thresholds less η."""
        from scipy.special import log_ndtr

        a = others[0] + _FAR * (y == self._scores[-1]) - eta
        b = others[1] - _FAR * (y == self._scores[0]) - eta
        # The difference keeps its digits in the lower tail, so mirror the upper one.
        is_upper = a + b > 0
        high = log_ndtr(np.where(is_upper, -b, a))
        low = log_ndtr(np.where(is_upper, -a, b))
        value = high + np.log(np.maximum(-np.expm1(np.minimum(low - high, 0)), 1e-30))

        d_a = np.exp(_log_normal_density(a) - value)
        d_b = -np.exp(_log_normal_density(b) - value)
        d_aa = -d_a * (a + d_a)
        d_ab = -d_a * d_b
        d_bb = -d_b * (b + d_b)
        # A rise in η is a fall in both a and b.
        first = [-d_a - d_b, d_a, d_b]
        second = [d_aa + 2 * d_ab + d_bb, -d_aa - d_ab, -d_ab - d_bb, d_aa, d_ab, d_bb]
        return Terms(value, first, second)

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

    def auxiliary_estimates(self, gamma: Array, units: Units) -> list[Labelled]:
        names = [f"threshold {a:g}|{b:g}" for a, b in pairwise(self._scores[1:])]
        return list(zip(names, gamma, np.eye(len(gamma)), strict=True))

    def describe(self) -> str:
        first, second = self._scores[:2]
        return f"ordinal, cumulative probit; the threshold {first:g}|{second:g} is 0"


def _widths(gamma: Array) -> Array:
    """Of the intervals between an ordinal response's thresholds."""
    return np.maximum(np.diff(gamma, prepend=0), _NARROWEST)


def _log_normal_density(z: Array) -> Array:
    return -(z**2 + np.log(2 * np.pi)) / 2
