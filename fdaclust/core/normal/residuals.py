"""What curves' residuals say about one cluster, through Woodbury's identity.

With V_i = σ² I + D_i LL' D_i', the inverse is (I - D_i C_i D_i') / σ², where
C_i = L (σ² I + L' D_i'D_i L)⁻¹ L'. Here curves run along the first axis, which has
length 1 for what a common grid makes equal.
"""

from functools import cached_property

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.stand_in import LeastSquares


class Residuals:
    """The residuals r_i = y_i - D_i μ of a block's curves from one cluster."""

    def __init__(self, block: LeastSquares, mean: Array, variance: float, loadings: Array):
        self.variance, self.loadings = variance, loadings
        self.block, self.mean, self.gram = block, mean, block.gram
        self.projection = block.cross.T - self.gram @ mean  # D_i' r_i
        self._gram_loadings = self.gram @ loadings
        self._inner = loadings.T @ self._gram_loadings + variance * np.eye(loadings.shape[1])

    @cached_property
    def _inner_inverse(self) -> Array:
        return np.linalg.inv(self._inner)

    @cached_property
    def factors(self) -> Array:
        """E[u_i | y_i], (n, r)."""
        along_loadings = self.projection @ self.loadings
        if len(self._inner) == 1:
            return np.linalg.solve(self._inner[0], along_loadings.T).T
        return np.linalg.solve(self._inner, along_loadings[..., None])[..., 0]

    @property
    def deviation(self) -> Array:
        """The best linear predictor of L u_i, (n, P)."""
        return self.factors @ self.loadings.T

    @property
    def factor_covariance(self) -> Array:
        """Var[u_i | y_i], (n, r, r)."""
        return self.variance * self._inner_inverse

    def drawn_deviation(self, sd: Array, rng: np.random.Generator) -> Array:
        """A draw of L u_i given y_i, (n, P), for curves whose noise has these (n,) scales."""
        root = np.linalg.cholesky(self._inner_inverse)
        draws = apply(root, sd[:, None] * rng.normal(size=self.factors.shape))
        return (self.factors + draws) @ self.loadings.T

    def coefficients(self) -> Array:
        """The best predictor of each curve's own, (n, P)."""
        return self.mean + self.deviation

    @property
    def distance(self) -> Array:
        """r_i' V_i⁻¹ r_i, which is χ² on m_i degrees of freedom under the model."""
        explained = (self.projection * self.deviation).sum(axis=1)
        return (self.block.rss(self.mean[None])[0] - explained) / self.variance

    @cached_property
    def shrinkage(self) -> Array:
        """C_i, (n, P, P). Given y_i, the deviation has covariance σ² C_i."""
        return self.loadings @ self._inner_inverse @ self.loadings.T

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
        total = self.gram.sum(axis=0) - np.tensordot(
            weighted, self._gram_loadings, ([0, 2], [0, 2])
        )
        return total * (len(self.projection) / max(len(self.gram), 1) / self.variance)


def apply(matrices: Array, vectors: Array) -> Array:
    """A_i x_i for (n or 1, a, b) matrices and (n, b) vectors."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("nab,nb->na", matrices, vectors)
