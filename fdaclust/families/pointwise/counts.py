"""Counts, with a log link: Poisson, negative binomial and zero-inflated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns
from fdaclust.core.model import Family
from fdaclust.core.results import Units
from fdaclust.families.pointwise.base import LARGEST_ETA, PointwiseFamily
from fdaclust.families.pointwise.newton import Terms
from fdaclust.families.pointwise.scores import logistic

# --- Poisson counts, with a log link.


def rate(eta: Array) -> Array:
    return np.exp(np.minimum(eta, LARGEST_ETA))


def beyond_largest(eta: Array) -> Any:
    """Where `rate` stops growing, a log density must go on along its tangent, and not level."""
    return np.maximum(eta - LARGEST_ETA, 0) if eta.max(initial=0) > LARGEST_ETA else 0


def distinct_counts(y: Array) -> tuple[Array, Array]:
    """Values that include all of y, and the place of each y among them."""
    if (top := y.max(initial=0)) < len(y):
        return np.arange(top + 1), y.astype(int)
    return np.unique(y, return_inverse=True)


def whole_part(y: Array) -> Array:
    """The largest whole number up to y, allowing for rounding."""
    return np.floor(y + 1e-9)


@dataclass(frozen=True)
class Poisson(PointwiseFamily):
    """Counts whose variance equals their mean: `family="poisson"`.

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(np.outer([1, 6] * 20, [1, 2, 3, 4]))
    >>> fc.regmix("y ~ log(t + 1)", counts, family="poisson").k
    2
    """

    name = "poisson"
    ratio_name = "Rate ratio"
    is_discrete = True
    limits = (0, np.inf)

    def invalid(self, y: Array, trials: Array) -> tuple[Array, str]:
        remedy = (
            "Counts are whole numbers from 0. For a rate, model the count with "
            "offset(log(exposure))."
        )
        return (y < 0) | (y % 1 != 0), remedy

    def working_response(self, y: Array, trials: Array) -> Array:
        return np.log(y + 0.5)

    def terms(self, y: Array, trials: Array, eta: Array, *others: Array) -> Terms:
        from scipy.special import gammaln

        mean, (counts, place) = rate(eta), distinct_counts(y)
        value = y * eta - mean - gammaln(counts + 1)[place]
        return Terms(value - mean * beyond_largest(eta), [y - mean], [-mean])

    def cdf(self, y: Array, eta: Array, gamma: Array, columns: Columns) -> Array:
        from scipy.special import pdtr

        return np.where(whole_part(y) < 0, 0, pdtr(np.maximum(whole_part(y), 0), rate(eta)))

    def mean_and_variance(
        self, eta: Array, gamma: Array, columns: Columns
    ) -> tuple[Array, Array]:
        return rate(eta), rate(eta)

    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array:
        return rng.poisson(rate(eta))

    def overdispersed(self) -> Family | None:
        pass

        return NegativeBinomial() if type(self) is Poisson else None

    def includes(self, other: Family) -> bool:
        """The subclasses add to the Poisson, which stays their special case."""
        return other.name in (self.name, Poisson.name)

    def describe(self) -> str:
        return "Poisson, log link"


# --- Negative binomial counts, with a log link. γ is log θ.


_LOG_THETA = -10, 12  # above, no data tell it from a Poisson


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with the variance μ + μ² / θ, as in R's `glm.nb`: `family="negbin"`.

    `shared=` says whether clusters have one θ.

    Examples
    --------
    >>> counts = np.random.default_rng(0).negative_binomial(2, 0.2, (200, 5))
    >>> fit = fc.regmix("y ~ t", counts, k=1, family="negbin")
    >>> fit.summary().tables["family"]["estimate"].round().item()
    2.0
    """

    name = "negbin"

    def first_auxiliary(self, variance: float) -> Array:
        return np.ones(1)

    def bounded(self, gamma: Array) -> Array:
        return np.clip(gamma, *_LOG_THETA)

    def auxiliary_designs(self, y: Array, columns: Columns) -> list[Array]:
        return [np.ones((1, len(y)))]

    def terms(self, y: Array, trials: Array, eta: Array, *others: Array) -> Terms:
        from scipy.special import digamma, gammaln, zeta

        mean, theta = rate(eta), np.exp(others[0][..., :1])
        # The gamma functions are the costly part, and counts take few values.
        counts, place = distinct_counts(y)
        of_value = (gammaln(counts + theta) - gammaln(theta) - gammaln(counts + 1))[..., place]
        of_first = (digamma(counts + theta) - digamma(theta))[..., place]
        of_second = (zeta(2, counts + theta) - zeta(2, theta))[..., place]
        log_ratio, share = np.log1p(mean / theta), mean / (mean + theta)
        log_ratio += beyond_largest(eta)
        value = of_value + y * (eta - np.log(theta)) - (y + theta) * log_ratio
        by_eta = y - (y + theta) * share
        by_theta = theta * (of_first - log_ratio) - by_eta
        curvature = -(y + theta) * share * (1 - share)
        twice = by_theta + theta**2 * of_second + theta * share + by_eta * (1 - share)
        return Terms(value, [by_eta, by_theta], [curvature, by_eta * share, twice])

    def cdf(self, y: Array, eta: Array, gamma: Array, columns: Columns) -> Array:
        from scipy.special import betainc

        theta, count = np.exp(gamma[0]), whole_part(y)
        return np.where(
            count < 0, 0, betainc(theta, np.maximum(count, 0) + 1, theta / (theta + rate(eta)))
        )

    def mean_and_variance(
        self, eta: Array, gamma: Array, columns: Columns
    ) -> tuple[Array, Array]:
        return rate(eta), rate(eta) + rate(eta) ** 2 / np.exp(gamma[0])

    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array:
        theta = np.exp(gamma[0])
        return rng.poisson(rng.gamma(theta, rate(eta) / theta))

    def auxiliary_estimates(self, gamma: Array, units: Units) -> list[tuple[str, float, Array]]:
        return [("theta", np.exp(gamma[0]), np.exp(gamma))]

    def describe(self) -> str:
        return "negative binomial, log link; variance mean + mean^2 / theta"


# --- Zero-inflated Poisson counts. γ has the coefficients of the log odds of an extra zero.


@dataclass(frozen=True)
class ZeroInflatedPoisson(Poisson):
    """Counts that are zero with some probability, and else Poisson: `family="zip"`.

    Parameters
    ----------
    zero
        The terms of that probability's log odds. Each cluster has its own coefficients.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> counts = rng.poisson(5, (200, 5)) * (rng.random((200, 5)) < 0.5)
    >>> family = fc.families.ZeroInflatedPoisson(zero="~ t")
    >>> fc.regmix("y ~ t", counts, k=1, family=family, method="em").df
    4
    """

    zero: str = "~ 1"

    name = "zip"
    shares_auxiliary = False

    @property
    def auxiliary_formula(self) -> str:  # type: ignore[override]
        return self.zero

    def first_auxiliary(self, variance: float) -> Array:
        return -np.ones(1)

    def auxiliary_designs(self, y: Array, columns: Columns) -> list[Array]:
        return [columns.auxiliary]

    def terms(self, y: Array, trials: Array, eta: Array, *others: Array) -> Terms:
        """With r, the posterior probability that a point is an extra zero."""
        (value, (first,), (second,)), logit = super().terms(y, trials, eta), others[0]
        r, prior = (y == 0) * logistic(logit - value), logistic(logit)
        total = np.where(y == 0, np.logaddexp(logit, value), value) - np.logaddexp(0, logit)
        doubt = r * (1 - r)
        curvature = [
            (1 - r) * second + doubt * first**2,
            -doubt * first,
            doubt - prior * (1 - prior),
        ]
        return Terms(total, [(1 - r) * first, r - prior], curvature)

    def _extra(self, gamma: Array, columns: Columns) -> Array:
        return logistic(np.tensordot(gamma, columns.auxiliary, 1))

    def cdf(self, y: Array, eta: Array, gamma: Array, columns: Columns) -> Array:
        extra = self._extra(gamma, columns)
        return extra * (y > -1e-9) + (1 - extra) * super().cdf(y, eta, gamma, columns)

    def mean_and_variance(
        self, eta: Array, gamma: Array, columns: Columns
    ) -> tuple[Array, Array]:
        extra = self._extra(gamma, columns)
        mean = (1 - extra) * rate(eta)
        return mean, mean * (1 + extra * rate(eta))

    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array:
        return rng.poisson(rate(eta)) * (rng.random(eta.shape) >= self._extra(gamma, columns))

    def auxiliary_estimates(self, gamma: Array, units: Units) -> list[tuple[str, float, Array]]:
        pairs = zip(units.auxiliary_terms, units.to_auxiliary, strict=True)
        return [(f"zero: {label}", row @ gamma, row) for label, row in pairs]

    def describe(self) -> str:
        return "zero-inflated Poisson, log link; the log odds of an extra zero are under 'zero'"
