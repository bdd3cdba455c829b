"""The parameters of Gaussian clusters."""

from functools import cached_property
from typing import Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.linalg import identity
from fdaclust.core.stand_in import VARIANCE_FLOOR, StandIn


class GaussianParameters(StandIn):
    """μ (K, P), σ² (g,) and L (g, P, r). They are their own stand-in."""

    @cached_property
    def inner_root(self) -> tuple[Array, Array]:
        """W, (g, r, r), with WW' = (σ² I + L'L)⁻¹; and log |I + L'L / σ²|, (g,)."""
        _, variance, loadings = self
        inner = loadings.mT @ loadings / variance[:, None, None]
        root = np.linalg.cholesky(inner + identity(loadings.shape[2]))
        log_determinant = 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return np.linalg.inv(root).mT / np.sqrt(variance)[:, None, None], log_determinant

    @cached_property
    def explained(self) -> Array:
        """U = LW, (g, P, r), so that σ² (σ² I + LL')⁻¹ = I - UU'."""
        return self.loadings @ self.inner_root[0]

    @classmethod
    def of(cls, normals: StandIn) -> Self:
        return normals if isinstance(normals, cls) else cls(*normals)

    @classmethod
    def pooled(cls, k: int, size: int) -> Self:
        """The fit to all curves together, which is standard normal, k times."""
        return cls(np.zeros((k, size)), np.ones(1), np.zeros((1, size, 0)))

    def take(self, clusters: Array) -> Self:
        groups = clusters if len(self.variance) > 1 else slice(None)
        return type(self)(self.mean[clusters], self.variance[groups], self.loadings[groups])

    def flatten(self, like: Self) -> Array:
        """μ, log σ² and L. L is defined up to rotation, so it is turned toward `like`'s."""
        mean, variance, loadings = self
        if loadings.size and like is not self:
            left, _, right = np.linalg.svd(loadings.mT @ like.loadings)
            loadings = loadings @ (left @ right)
        return np.concatenate([mean.ravel(), np.log(variance), loadings.ravel()])

    def unflatten(self, vector: Array) -> Self:
        first, second = self.mean.size, self.mean.size + self.variance.size
        return type(self)(
            vector[:first].reshape(self.mean.shape),
            np.maximum(np.exp(np.minimum(vector[first:second], 50)), VARIANCE_FLOOR),
            vector[second:].reshape(self.loadings.shape),
        )

    def arrays(self) -> dict[str, Array]:
        return self._asdict()


def by_group(values: Array, shared: bool) -> Array:
    """Sum (K, ...) values over the clusters that share a covariance, to (g, ...)."""
    return values.sum(axis=0, keepdims=True) if shared else values
