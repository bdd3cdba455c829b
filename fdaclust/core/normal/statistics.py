"""Sufficient statistics of Gaussian curves, and their residuals about one cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import isqrt
from typing import Self, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, LeastSquares, Ragged, StandIn, weak_ridge
from fdaclust.core.linalg import identity, square_along

# --- Sufficient statistics of Gaussian curves: a table with a column for each curve.
#
# A residual sum of squares, and most else that EM needs, is linear in the table's rows.
# One matrix product therefore serves all curves and clusters.


# The last rows of every table: y'y, the number of points, and 1, which sums weights.
SQUARE, LENGTH, ONE = -3, -2, -1
_FEW_COLUMNS = 24  # up to which one product with the whole table beats one for each curve
_WORTH_A_CALL = 10_000  # products in a curve, beyond which BLAS repays a call for each curve


@dataclass(frozen=True, eq=False)
class _Table:
    table: Array
    profile: Array

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        return cls(
            np.concatenate([block.table for block in blocks], axis=1),
            np.concatenate([block.profile for block in blocks]),
        )

    def __len__(self) -> int:
        return self.table.shape[1]

    @property
    def least_squares(self) -> Self:
        return self

    @property
    def lengths(self) -> Array:
        return self.table[LENGTH]

    @property
    def square(self) -> Array:
        return self.table[SQUARE]

    def pieces(self, size: int) -> list[Self]:
        if len(self) <= size:
            return [self]
        return [self.run(start, start + size) for start in range(0, len(self), size)]

    def run(self, start: int, stop: int) -> Self:
        return type(self)(self.table[:, start:stop], self.profile[start:stop])

    def take(self, positions: Array) -> Self:
        return type(self)(self.table.take(positions, axis=1), self.profile[positions])


class GridBlock(_Table):
    """Curves with one design, so that D_i'D_i = I. Rows: D'y (P), y'y, m, 1."""

    @classmethod
    def of_grid(cls, design: Array, values: Array, profile: Array) -> Self:
        """From an orthonormal (m, P) design, and (n, m) values without gaps."""
        table = np.ones((design.shape[1] + 3, len(values)))
        table[:SQUARE], table[LENGTH] = (values @ design).T, len(design)
        table[SQUARE] = np.einsum("nm,nm->n", values, values)
        return cls(table, profile)

    @property
    def cross(self) -> Array:
        return self.table[:SQUARE]

    @property
    def gram(self) -> Array:
        return np.eye(len(self.cross))[None]

    @property
    def own_fits(self) -> Array:
        return self.cross.T

    def rss(self, means: Array) -> Array:
        return self.rss_weights(means) @ self.table

    @staticmethod
    def rss_weights(means: Array) -> Array:
        """The (K, rows) weights that give y'y - 2 μ'D'y + μ'μ."""
        weights = np.zeros((len(means), means.shape[1] + 3))
        weights[:, :SQUARE], weights[:, SQUARE] = -2 * means, 1
        weights[:, ONE] = (means * means).sum(axis=1)
        return weights


class RaggedBlock(_Table):
    """Curves with their own designs. Rows: the upper triangle of [D y]'[D y], m, 1."""

    @classmethod
    def of_points(cls, points: Ragged, columns: Array) -> Self:
        """Sum the products of the (P + 1, N) columns [D y]' within each curve."""
        table = _empty_table(len(columns) - 1, len(points))
        if columns.size * len(columns) > _WORTH_A_CALL * len(points):
            upper = np.triu_indices(len(columns))
            for i, own in enumerate(np.split(columns, points.lengths.cumsum()[:-1], axis=1)):
                table[:LENGTH, i] = (own @ own.T)[upper]
        else:
            for j, rows in enumerate(packed_rows(len(columns))):
                table[rows[j:]] = points.sum_by_curve(columns[j:] * columns[j])
        table[LENGTH] = points.lengths
        return cls(table, points.profile)

    @classmethod
    def of_grid(cls, design: Array, values: Array, profile: Array) -> Self:
        """From one (m, P) design, and (n, m) values with NaN for a gap."""
        size, seen = design.shape[1], ~np.isnan(values)
        y, weights = np.where(seen, values, 0), seen.T.astype(float)
        rows = packed_rows(size + 1)
        table = _empty_table(size, len(values))
        for j in range(size):
            table[rows[j, j:size]] = (design.T[j:] * design[:, j]) @ weights
        table[rows[size, :size]] = design.T @ y.T
        table[SQUARE], table[LENGTH] = np.einsum("nm,nm->n", y, y), seen.sum(axis=1)
        return cls(table, profile)

    def combined(self, matrix: Array) -> Self:
        """The statistics of other columns, each a row of `matrix` times [D y]'."""
        first, second = np.triu_indices(len(matrix))
        if len(matrix) <= _FEW_COLUMNS:
            products = form_weights(matrix[first], matrix[second]) @ self.table
        else:
            whole = (each.table.T.take(self._rows, axis=1) for each in self.pieces(256))
            products = np.hstack([(matrix @ s @ matrix.T)[:, first, second].T for s in whole])
        return type(self)(np.vstack([products, self.table[LENGTH:]]), self.profile)

    def gram_within(self, span: Array) -> Array:
        """S'D'DS for a (P, q) span S, (q², n)."""
        within = self.combined(np.pad(span.T, [(0, 0), (0, 1)]))
        return within.table[packed_rows(span.shape[1]).ravel()]

    @property
    def projected(self) -> Self:
        """The curves' projections on their designs, whose lengths are their dimensions."""
        table = self.table.copy()
        table[SQUARE], table[LENGTH] = self._projections
        return type(self)(table, self.profile)

    @cached_property
    def _projections(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.gram)
        return square_along(values, np.einsum("nab,an->nb", vectors, self.cross))

    @property
    def _rows(self) -> Array:
        """`packed_rows` of [D y], whose size follows from the table's height."""
        return packed_rows((isqrt(8 * (len(self.table) - 2) + 1) - 1) // 2)

    @property
    def cross(self) -> Array:
        return self.table[self._rows[-1, :-1]]

    @property
    def gram(self) -> Array:
        return self.table.T.take(self._rows[:-1, :-1], axis=1)

    @cached_property
    def own_fits(self) -> Array:
        """Shrunk to the pooled fit, as a curve may have fewer points than coefficients."""
        normal = self.gram + weak_ridge(self) * np.eye(len(self._rows) - 1)
        return np.linalg.solve(normal, self.cross.T[..., None])[..., 0]

    def rss(self, means: Array) -> Array:
        return self.rss_weights(means) @ self.table

    @staticmethod
    def rss_weights(means: Array) -> Array:
        """The (K, rows) weights that give |y - D μ|²."""
        contrast = residual_contrast(means)
        return form_weights(contrast, contrast)


GaussianBlock: TypeAlias = GridBlock | RaggedBlock


def _empty_table(size: int, n: int) -> Array:
    return np.ones(((size + 1) * (size + 2) // 2 + 2, n))


@cache
def packed_rows(size: int) -> Array:
    """The row of a ragged table that holds each entry of a symmetric matrix."""
    rows = np.zeros((size, size), dtype=int)
    first, second = np.triu_indices(size)
    rows[first, second] = rows[second, first] = np.arange(len(first))
    return rows


@cache
def _pairs(size: int) -> tuple[Array, Array, Array]:
    """Each row's two indices, and a weight that keeps the diagonal from counting twice."""
    first, second = (np.append(each, [0, 0]) for each in np.triu_indices(size))
    weight = np.where(first == second, 0.5, 1.0)
    weight[LENGTH:] = 0
    return first, second, weight


def form_weights(left: Array, right: Array) -> Array:
    """The weights on a ragged table's rows that give a'[D y]'[D y] b, for stacked a, b."""
    first, second, weight = _pairs(left.shape[-1])
    upper = left.take(first, axis=-1) * right.take(second, axis=-1)
    return (upper + left.take(second, axis=-1) * right.take(first, axis=-1)) * weight


def residual_contrast(means: Array) -> Array:
    """The vectors (-μ_k, 1), which [D y] turns into residuals."""
    contrast = np.ones((len(means), means.shape[1] + 1))
    contrast[:, :-1] = -means
    return contrast


def shifted_columns(centre: Array, span: Array) -> Array:
    """For `combined`: the columns D span, and y - D centre as the response."""
    return np.vstack([np.pad(span.T, [(0, 0), (0, 1)]), residual_contrast(centre[None])])


# --- What curves' residuals say about one cluster, through Woodbury's identity.
#
# With V_i = σ² I + D_i LL' D_i', the inverse is (I - D_i C_i D_i') / σ², where
# C_i = L (σ² I + L' D_i'D_i L)⁻¹ L'. Here curves run along the first axis, which has
# length 1 for what a common grid makes equal.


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


# --- The parameters of Gaussian clusters.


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
