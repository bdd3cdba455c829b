"""Poisson counts, with a log link."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.family import Family
from fdaclust.core.points import Columns
from fdaclust.families.pointwise.base import LARGEST_ETA, PointwiseFamily
from fdaclust.families.pointwise.newton import Terms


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
        from fdaclust.families.pointwise.negative_binomial import NegativeBinomial

        return NegativeBinomial() if type(self) is Poisson else None

    def includes(self, other: Family) -> bool:
        """The subclasses add to the Poisson, which stays their special case."""
        return other.name in (self.name, Poisson.name)

    def describe(self) -> str:
        return "Poisson, log link"
