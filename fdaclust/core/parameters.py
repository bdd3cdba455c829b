"""The parameters of a mixture, and the structure that constrains them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array

VARIANCE_FLOOR = 1e-10  # of the pooled variance; below it, rounding rules the sums


class Covariance(NamedTuple):
    """The rank of G, and whether one (G, σ²) serves all clusters."""

    rank: int = 0
    shared: bool = False


@dataclass(frozen=True, eq=False)
class Layout:
    """The roles of the P coordinates.

    The first `n_specific` differ by cluster, the next `n_common` do not, and the mean
    is zero in the rest. Deviations lie in the span of the orthonormal columns of
    `deviation`, (P, q).
    """

    n_specific: int
    n_common: int
    deviation: Array

    @property
    def dimension(self) -> int:
        return len(self.deviation)

    @property
    def n_fixed(self) -> int:
        return self.n_specific + self.n_common

    @cached_property
    def deviation_is_specific(self) -> bool:
        """Whether a cluster's mean can take up any deviation."""
        return bool(np.all(np.abs(self.deviation[self.n_specific :]) < 1e-8))


class Components(NamedTuple):
    """μ (K, P), σ² (g,) and L (g, P, r)."""

    mean: Array
    variance: Array
    loadings: Array

    def take(self, clusters: Array) -> "Components":
        """These clusters, in this order; one may be repeated."""
        groups = clusters if len(self.variance) > 1 else slice(None)
        return Components(self.mean[clusters], self.variance[groups], self.loadings[groups])

    def cluster(self, k: int) -> tuple[Array, float, Array]:
        """μ_k, σ_k² and L_k."""
        group = k % len(self.variance)
        return self.mean[k], self.variance[group], self.loadings[group]


class Parameters(NamedTuple):
    """The components, and the (K, c) coefficients of the log odds of membership."""

    components: Components
    logits: Array

    @property
    def k(self) -> int:
        return len(self.logits)

    def take(self, clusters: Array) -> "Parameters":
        """These clusters, in this order."""
        return Parameters(self.components.take(clusters), self.logits[clusters])

    def flatten(self, like: "Parameters") -> Array:
        """An unconstrained vector. L is defined up to rotation, so turn it to `like`."""
        mean, variance, loadings = self.components
        if loadings.size and like is not self:
            left, _, right = np.linalg.svd(loadings.mT @ like.components.loadings)
            loadings = loadings @ (left @ right)
        parts = mean, np.log(variance), loadings, self.logits
        return np.concatenate([part.ravel() for part in parts])

    def unflatten(self, vector: Array) -> "Parameters":
        """Parameters of this shape from a vector that `flatten` made."""
        parts, start = [], 0
        for part in (*self.components, self.logits):
            parts.append(vector[start : start + part.size].reshape(part.shape))
            start += part.size
        mean, log_variance, loadings, logits = parts
        variance = np.maximum(np.exp(np.minimum(log_variance, 50)), VARIANCE_FLOOR)
        return Parameters(Components(mean, variance, loadings), logits)
