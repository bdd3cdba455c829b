"""Counts, with a log link: Poisson, negative binomial and zero-inflated.

The negative binomial's γ is log θ. The zero-inflated Poisson's has the coefficients of the log
odds of an extra zero.
"""

from dataclasses import dataclass

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns
from fdaclust.core.model import Family
from fdaclust.core.results import Units
from fdaclust.families.pointwise.base import PointwiseFamily, beyond_largest, logistic, rate
from fdaclust.families.pointwise.newton import Terms
from fdaclust.families.pointwise.predictor import Labelled

_LOG_THETA = -10, 12  # its range; above, no data tell the counts from Poisson ones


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

        mean = rate(eta)
        counts, place = _distinct_counts(y)
        value = y * eta - mean - gammaln(counts + 1)[place]
        return Terms(value - mean * beyond_largest(eta), [y - mean], [-mean])

    def cdf(self, y: Array, eta: Array, gamma: Array, columns: Columns) -> Array:
        from scipy.special import pdtr

        count = _whole_part(y)
        return np.where(count < 0, 0, pdtr(np.maximum(count, 0), rate(eta)))

    def mean_and_variance(
        self, eta: Array, gamma: Array, columns: Columns
    ) -> tuple[Array, Array]:
        return rate(eta), rate(eta)

    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array:
        return rng.poisson(rate(eta))

    def overdispersed(self) -> PointwiseFamily | None:

        return NegativeBinomial() if type(self) is Poisson else None

    def includes(self, other: Family) -> bool:
        """The subclasses add to the Poisson, which stays their special case."""
        return other.name in (self.name, Poisson.name)

    def describe(self) -> str:
        return "Poisson, log link"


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

        mean = rate(eta)
        theta = np.exp(others[0][..., :1])
        # The gamma functions are the costly part, and counts take few values.
        counts, place = _distinct_counts(y)
        gammas = (gammaln(counts + theta) - gammaln(theta) - gammaln(counts + 1))[..., place]
        digammas = (digamma(counts + theta) - digamma(theta))[..., place]
        trigammas = (zeta(2, counts + theta) - zeta(2, theta))[..., place]
        log_ratio = np.log1p(mean / theta)
        log_ratio += beyond_largest(eta)
        share = mean / (mean + theta)

        value = gammas + y * (eta - np.log(theta)) - (y + theta) * log_ratio
        d_eta = y - (y + theta) * share
        d_gamma = theta * (digammas - log_ratio) - d_eta
        d_eta_eta = -(y + theta) * share * (1 - share)
        d_eta_gamma = d_eta * share
        d_gamma_gamma = d_gamma + theta**2 * trigammas + theta * share + d_eta * (1 - share)
        return Terms(value, [d_eta, d_gamma], [d_eta_eta, d_eta_gamma, d_gamma_gamma])

    def cdf(self, y: Array, eta: Array, gamma: Array, columns: Columns) -> Array:
        from scipy.special import betainc

        theta = np.exp(gamma[0])
        count = _whole_part(y)
        up_to_count = betainc(theta, np.maximum(count, 0) + 1, theta / (theta + rate(eta)))
        return np.where(count < 0, 0, up_to_count)

    def mean_and_variance(
        self, eta: Array, gamma: Array, columns: Columns
    ) -> tuple[Array, Array]:
        return rate(eta), rate(eta) + rate(eta) ** 2 / np.exp(gamma[0])

    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array:
        theta = np.exp(gamma[0])
        return rng.poisson(rng.gamma(theta, rate(eta) / theta))

    def auxiliary_estimates(self, gamma: Array, units: Units) -> list[Labelled]:
        return [("theta", np.exp(gamma[0]), np.exp(gamma))]

    def describe(self) -> str:
        return "negative binomial, log link; variance mean + mean^2 / theta"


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
        """Through r, the posterior probability that a point is an extra zero."""
        poisson, (first,), (second,) = super().terms(y, trials, eta)
        logit = others[0]
        prior = logistic(logit)
        r = (y == 0) * logistic(logit - poisson)
        r_variance = r * (1 - r)

        value = np.where(y == 0, np.logaddexp(logit, poisson), poisson) - np.logaddexp(0, logit)
        d_eta = (1 - r) * first
        d_logit = r - prior
        d_eta_eta = (1 - r) * second + r_variance * first**2
        d_eta_logit = -r_variance * first
        d_logit_logit = r_variance - prior * (1 - prior)
        return Terms(value, [d_eta, d_logit], [d_eta_eta, d_eta_logit, d_logit_logit])

    def _extra(self, gamma: Array, columns: Columns) -> Array:
        """The probability of an extra zero."""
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
        counts = rng.poisson(rate(eta))
        is_kept = rng.random(eta.shape) >= self._extra(gamma, columns)
        return counts * is_kept

    def auxiliary_estimates(self, gamma: Array, units: Units) -> list[Labelled]:
        pairs = zip(units.auxiliary_terms, units.to_auxiliary, strict=True)
        return [(f"zero: {label}", row @ gamma, row) for label, row in pairs]

    def describe(self) -> str:
        return "zero-inflated Poisson, log link; the log odds of an extra zero are under 'zero'"


def _distinct_counts(y: Array) -> tuple[Array, Array]:
    """Values that include all of y, and the place of each y among them."""
    largest = y.max(initial=0)
    if largest < len(y):
        return np.arange(largest + 1), y.astype(int)
    return np.unique(y, return_inverse=True)


def _whole_part(y: Array) -> Array:
    """The largest whole number up to y, allowing for rounding."""
    return np.floor(y + 1e-9)
