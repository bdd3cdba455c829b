"""Zero-inflated Poisson counts. γ has the coefficients of the log odds of an extra zero."""

from dataclasses import dataclass

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.points import Columns
from fdaclust.core.reporting import Units
from fdaclust.families.pointwise.binomial import logistic
from fdaclust.families.pointwise.newton import Terms
from fdaclust.families.pointwise.poisson import Poisson, rate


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
