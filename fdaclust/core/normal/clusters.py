"""The parameters of normal clusters, and what curves' residuals say about one of them."""

from functools import cached_property
from typing import Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, LeastSquares, StandIn
from fdaclust.core.linalg import identity

_LARGEST_LOG_VARIANCE = 50


class GaussianParameters(StandIn):
    """μ (K, P), σ² (g,) and L (g, P, r). They are their own stand-in."""

    @classmethod
    def of(cls, normals: StandIn) -> Self:
        return normals if isinstance(normals, cls) else cls(*normals)

    @classmethod
    def pooled(cls, k: int, size: int) -> Self:
        """The fit to all curves together, which is standard normal, k times."""
        return cls(np.zeros((k, size)), np.ones(1), np.zeros((1, size, 0)))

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

    def take(self, clusters: Array) -> Self:
        if len(self.variance) == 1:
            return type(self)(self.mean[clusters], self.variance, self.loadings)
        return type(self)(self.mean[clusters], self.variance[clusters], self.loadings[clusters])

    def flatten(self, like: Self) -> Array:
        """μ, log σ² and L. L is defined up to rotation, so it is turned toward `like`'s."""
        mean, variance, loadings = self
        if loadings.size and like is not self:
            left, _, right = np.linalg.svd(loadings.mT @ like.loadings)
            loadings = loadings @ (left @ right)
        return np.concatenate([mean.ravel(), np.log(variance), loadings.ravel()])

    def unflatten(self, vector: Array) -> Self:
        end_of_mean = self.mean.size
        end_of_variance = end_of_mean + self.variance.size
        log_variance = np.minimum(vector[end_of_mean:end_of_variance], _LARGEST_LOG_VARIANCE)
        return type(self)(
            vector[:end_of_mean].reshape(self.mean.shape),
            np.maximum(np.exp(log_variance), VARIANCE_FLOOR),
            vector[end_of_variance:].reshape(self.loadings.shape),
        )

    def arrays(self) -> dict[str, Array]:
        return self._asdict()


class Residuals:
    """The residuals r_i = y_i - D_i μ of a block's curves from one cluster.

    By Woodbury's identity, V_i = σ² I + D_i LL' D_i' has the inverse (I - D_i C_i D_i') / σ²,
    where C_i = L (σ² I + L' D_i'D_i L)⁻¹ L'. Here curves run along the first axis, which has
    length 1 for what a common grid makes equal.
    """

    def __init__(self, block: LeastSquares, mean: Array, variance: float, loadings: Array):
        self.block = block
        self.mean = mean
        self.variance = variance
        self.loadings = loadings
        self.gram = block.gram
        self.projection = block.cross.T - self.gram @ mean  # D_i' r_i
        self._gram_loadings = self.gram @ loadings
        self._inner = loadings.T @ self._gram_loadings + variance * np.eye(loadings.shape[1])

    @cached_property
    def _inner_inverse(self) -> Array:
        return np.linalg.inv(self._inner)

    # The random effects, given the curve

    @cached_property
    def factors(self) -> Array:
        """E[u_i | y_i], (n, r)."""
        along_loadings = self.projection @ self.loadings
        if len(self._inner) == 1:
            return np.linalg.solve(self._inner[0], along_loadings.T).T
        return np.linalg.solve(self._inner, along_loadings[..., None])[..., 0]

    @property
    def factor_covariance(self) -> Array:
        """Var[u_i | y_i], (n, r, r)."""
        return self.variance * self._inner_inverse

    @property
    def deviation(self) -> Array:
        """The best linear predictor of the random effects L u_i, (n, P)."""
        return self.factors @ self.loadings.T

    @cached_property
    def shrinkage(self) -> Array:
        """C_i, (n, P, P). Given y_i, the random effects have the covariance σ² C_i."""
        return self.loadings @ self._inner_inverse @ self.loadings.T

    def drawn_deviation(self, sd: Array, rng: np.random.Generator) -> Array:
        """A draw of L u_i given y_i, (n, P), for curves whose noise has these (n,) scales."""
        root = np.linalg.cholesky(self._inner_inverse)
        draws = apply(root, sd[:, None] * rng.normal(size=self.factors.shape))
        return (self.factors + draws) @ self.loadings.T

    def coefficients(self) -> Array:
        """The best predictor of each curve's own coefficients, (n, P)."""
        return self.mean + self.deviation

    # The log density and its derivatives in μ

    @property
    def distance(self) -> Array:
        """r_i' V_i⁻¹ r_i, which is χ² on m_i degrees of freedom under the model."""
        explained = (self.projection * self.deviation).sum(axis=1)
        return (self.block.rss(self.mean[None])[0] - explained) / self.variance

    @cached_property
    def score(self) -> Array:
        """D_i' V_i⁻¹ r_i, the gradient of the log density in μ, (n, P)."""
        return (self.projection - apply(self._gram_loadings, self.factors)) / self.variance

    @cached_property
    def information(self) -> Array:
        """D_i' V_i⁻¹ D_i, the covariance of `score` under the model, (n, P, P)."""
        explained = self._gram_loadings @ self._inner_inverse @ self._gram_loadings.mT
        return (self.gram - explained) / self.variance

    @property
    def total_information(self) -> Array:
        """The sum of `information` over the curves, without forming its terms."""
        weighted = self._gram_loadings @ self._inner_inverse
        explained = np.tensordot(weighted, self._gram_loadings, ([0, 2], [0, 2]))
        curves_per_design = len(self.projection) / max(len(self.gram), 1)
        return (self.gram.sum(axis=0) - explained) * (curves_per_design / self.variance)


def apply(matrices: Array, vectors: Array) -> Array:
    """A_i x_i for (n or 1, a, b) matrices and (n, b) vectors."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("nab,nb->na", matrices, vectors)


def by_group(values: Array, shared: bool) -> Array:
    """Sum (K, ...) values over the clusters that share a covariance, to (g, ...)."""
    return values.sum(axis=0, keepdims=True) if shared else values
