"""What prediction needs of a fitted response: the distribution of a point in a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Protocol, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.points import Columns, Points
from fdaclust.core.reporting import Units

_HALVINGS = 40
_NODES = 19


class Predictive(Protocol):
    """One distribution for each of an array of observations, in standardised units."""

    @property
    def mean(self) -> Array:
        """The centre of each."""

    @property
    def linear(self) -> Array:
        """The linear predictor."""

    @property
    def sensitivity(self) -> Array:
        """The gradient of the linear predictor in the cluster's coefficients, (..., P)."""

    def cdf(self, y: Array) -> Array: ...

    def quantile(self, share: float) -> Array: ...

    def normal_scores(self, y: Array, rng: np.random.Generator) -> Array:
        """Φ⁻¹(F(y)), which is standard normal if the model holds."""

    def nearest_value(self, y: Array) -> Array:
        """The nearest value that an observation can take."""

    def widened(self, variance: Array) -> Self:
        """The same, allowing for an error of this variance in the linear predictor."""


class Prediction(ABC):
    """A response's model at its estimate. Its blocks are those that were read."""

    @abstractmethod
    def predictive(self, k: int, columns: Columns, seen: Any | None = None) -> Predictive:
        """Of observations in cluster k.

        Without `seen`, they are of a new curve. With the block `seen`, they are of each of
        those curves given its points, and the columns end in the shape (n or 1, T).
        """

    @abstractmethod
    def own_coefficients(
        self, block: Any, k: int, rng: np.random.Generator | None = None
    ) -> Array:
        """The best prediction of each curve's own coefficients, if it is in cluster k, (n, c).

        With `rng`, a draw from their distribution given the curve.
        """

    @abstractmethod
    def random_effects(self, block: Any, k: int, units: Units) -> Array:
        """Expected given each curve, if it is in cluster k, in the user's terms, (n, terms)."""

    @abstractmethod
    def given_own(self, k: int, columns: Columns, own: Array) -> Predictive:
        """Of N observations in cluster k, whose curves have the coefficients `own`, (N, c)."""

    @abstractmethod
    def simulate(self, points: Points, labels: Array, rng: np.random.Generator) -> Array:
        """A new response at these points, were their curves in the clusters `labels`."""


@cache
def normal_nodes() -> tuple[Array, Array]:
    """Gauss and Hermite's nodes and weights for the standard normal, (Q,)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return nodes, weights / weights.sum()


def bisect(
    cdf: Callable[[Array], Array],
    share: float,
    low: Array,
    high: Array,
    nearest_value: Callable[[Array], Array],
) -> Array:
    """The quantiles that lie between `low` and `high`; discrete ones need few halvings."""
    for _ in range(_HALVINGS):
        if not np.any(nearest_value(low) < nearest_value(high)):
            break
        middle = (low + high) / 2
        below = cdf(middle) < share
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return nearest_value(high) + 0.0  # never -0.0


class Symmetric(Protocol):
    """A standard distribution that is symmetric about 0, named as in scipy.stats."""

    def cdf(self, x: Array) -> Array: ...

    def ppf(self, share: float) -> Array: ...


@dataclass(frozen=True)
class LocationScale:
    """mean + scale × Z, where Z is `standard`, or else standard normal."""

    mean: Array
    scale: Array
    sensitivity: Array
    standard: Symmetric | None = None

    @property
    def linear(self) -> Array:
        return self.mean

    def cdf(self, y: Array) -> Array:
        from scipy.special import ndtr

        return (self.standard.cdf if self.standard else ndtr)((y - self.mean) / self.scale)

    def quantile(self, share: float) -> Array:
        from scipy.special import ndtri

        return self.mean + self.scale * (self.standard.ppf if self.standard else ndtri)(share)

    def normal_scores(self, y: Array, rng: np.random.Generator) -> Array:
        from scipy.special import ndtri

        z = (y - self.mean) / self.scale
        # The lower tail keeps its digits where the upper one rounds to 1.
        return -np.sign(z) * ndtri(self.standard.cdf(-np.abs(z))) if self.standard else z

    def at_normal_score(self, z: float) -> Array:
        """Undo `normal_scores`."""
        from scipy.special import ndtr

        own = -np.sign(z) * self.standard.ppf(ndtr(-abs(z))) if self.standard else z
        return self.mean + self.scale * own

    def nearest_value(self, y: Array) -> Array:
        return y

    def widened(self, variance: Array) -> Self:
        return replace(self, scale=np.sqrt(self.scale**2 + variance))
