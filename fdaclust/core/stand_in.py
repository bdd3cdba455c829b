"""A Gaussian stand-in for any family, on which starts and splits are proposed.

Proposals need only be rough, as EM then fits the family itself.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from fdaclust._typing import Array

VARIANCE_FLOOR = 1e-10  # of the pooled variance; below it, rounding rules the sums


class StandIn(NamedTuple):
    """Clusters as normals, y_i ~ N(D_i μ_k, D_i L_k L_k' D_i' + σ_k² I).

    μ is (K, P), σ² is (g,) and L is (g, P, r), where g is 1 if they are shared, else K.
    """

    mean: Array
    variance: Array
    loadings: Array

    def cluster(self, k: int) -> tuple[Array, float, Array]:
        """μ_k, σ_k² and L_k."""
        group = k % len(self.variance)
        return self.mean[k], self.variance[group], self.loadings[group]

    def covariances(self) -> Array:
        """Of a typical curve's least-squares coefficients in each cluster, (K, P, P)."""
        k, size = self.mean.shape
        noise = (self.variance * np.ones(k))[:, None, None] * np.eye(size)
        return self.loadings @ self.loadings.mT + noise


class LeastSquares(Protocol):
    """Curves as far as least squares knows them."""

    def __len__(self) -> int: ...

    def take(self, positions: Array) -> Self:
        """The curves at these positions."""

    def pieces(self, size: int) -> Sequence[Self]:
        """Runs of at most `size` curves each."""

    @property
    def lengths(self) -> Array:
        """m_i, (n,)."""

    @property
    def gram(self) -> Array:
        """D_i'D_i, (n, P, P), or (1, P, P) if all curves have one design."""

    @property
    def cross(self) -> Array:
        """D_i'y_i, (P, n)."""

    @property
    def square(self) -> Array:
        """y_i'y_i, (n,)."""

    @property
    def own_fits(self) -> Array:
        """Each curve's own coefficients, (n, P)."""

    def rss(self, means: Array) -> Array:
        """|y_i - D_i μ_k|² for (K, P) coefficients, (K, n)."""


def weak_ridge(curves: LeastSquares) -> float:
    """A ridge for D'D that pulls toward the pooled fit with a tenth of one point's weight.

    That is enough to keep a sparse curve's own fit from swinging between its points.
    """
    return float(0.1 / curves.lengths.mean())


def own_rss(curves: LeastSquares) -> Array:
    """Each curve's sum of squares about its own fit, (n,)."""
    return curves.square - np.einsum("np,pn->n", curves.own_fits, curves.cross)
