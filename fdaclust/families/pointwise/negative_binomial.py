"""Negative binomial counts, with a log link. γ is log θ."""

from dataclasses import dataclass

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.points import Columns
from fdaclust.core.reporting import Units
from fdaclust.families.pointwise.newton import Terms
from fdaclust.families.pointwise.poisson import (
    Poisson,
    beyond_largest,
    distinct_counts,
    rate,
    whole_part,
)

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
