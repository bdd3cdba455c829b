"""Blocks of normal curves as tables of sufficient statistics, with their E-steps and starts.

The curves of a `GridBlock` share one design, and those of a `RaggedBlock` each have their own.
Both have the same methods, so that one iteration of EM is

    density, latent = block.log_density(normals)
    sums = block.moments(posterior, latent, layout, covariance)
    normals = sums.maximise(normals, layout, covariance)
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Ragged, StandIn, weak_ridge
from fdaclust.core.linalg import identity, inverse_root, square_along, sweep
from fdaclust.core.normal.clusters import GaussianParameters, Residuals, by_group
from fdaclust.core.normal.clusters import apply as apply
from fdaclust.core.normal.moments import GridMoments, RaggedMoments
from fdaclust.core.normal.tables import (
    LENGTH,
    ONE,
    SQUARE,
    form_weights,
    grid_rss_weights,
    packed_rows,
    packed_rows_for_height,
    ragged_rss_weights,
    residual_contrast,
)
from fdaclust.core.structure import Covariance, Layout

_FEW_COLUMNS = 24  # up to which one product with the whole table beats one for each curve
_LOW_RANK = 16  # likewise, for the rank of G
_WORTH_A_CALL = 10_000  # products in a curve, beyond which BLAS repays a call for each curve


class LatentFactors(NamedTuple):
    """log |V_i / σ²|, (g, n or 1); and the mean (K, r, n) and covariance (g, r, r, n) of u_i.

    Only ragged curves with random effects need the last two.
    """

    log_determinant: Array = np.zeros((1, 1))
    factors: Array = np.zeros(())
    factor_covariance: Array = np.zeros(())


@dataclass(frozen=True, eq=False)
class _Table(ABC):
    """A column for each curve, whose rows `tables.py` lays out."""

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

    @abstractmethod
    def log_density(self, normals: StandIn) -> tuple[Array, LatentFactors]:
        """(K, n), and what `moments` can reuse."""

    def distances(self, normals: StandIn) -> tuple[Array, Array, LatentFactors]:
        """δ = r'V⁻¹r, (K, n); log |2πV|, (g, n); and what `moments` can reuse."""
        density, latent = self.log_density(normals)
        log_determinant = np.log(2 * np.pi * normals.variance)[:, None] * self.lengths
        log_determinant += latent.log_determinant
        return np.maximum(-2 * density - log_determinant, 0), log_determinant, latent

    def _counts(
        self, posterior: Array, precision: Array | None, sums: Array
    ) -> tuple[Array, Array]:
        """Σ τ and Σ τ m, which the table's `sums` hold unless a precision weights them."""
        if precision is not None:
            sums = posterior @ self.table[LENGTH:].T
        return sums[:, ONE], sums[:, LENGTH]


class GridBlock(_Table):
    """Curves with one design, so that D_i'D_i = I and their coefficients are c_i = D'y_i."""

    @classmethod
    def of_grid(cls, design: Array, values: Array, profile: Array) -> Self:
        """From an orthonormal (m, P) design, and (n, m) values of which none is missing."""
        table = np.ones((design.shape[1] + 3, len(values)))
        table[:SQUARE] = (values @ design).T
        table[SQUARE] = np.einsum("nm,nm->n", values, values)
        table[LENGTH] = len(design)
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
        return grid_rss_weights(means) @ self.table

    def log_density(self, normals: StandIn) -> tuple[Array, LatentFactors]:
        """-(m log 2πσ² + log |V / σ²| + (|y - Dμ|² - |U'(c - μ)|²) / σ²) / 2, (K, n)."""
        mean, variance, loadings = normals
        groups, size, rank = loadings.shape
        # Every part but |U'c|² is linear in the table's rows.
        weights = grid_rss_weights(mean)
        weights[:, LENGTH] = variance * np.log(2 * np.pi * variance)
        factor = -0.5 / variance[:, None]
        if rank == 0:
            return (factor * weights) @ self.table, LatentFactors(np.zeros((groups, 1)))

        parameters = GaussianParameters.of(normals)
        directions = parameters.explained
        _, log_determinant = parameters.inner_root
        centres = (mean[:, None] @ directions)[:, 0]
        weights[:, :size] += 2 * (directions @ centres[..., None])[..., 0]
        weights[:, ONE] += variance * log_determinant - (centres * centres).sum(axis=1)
        scaled = directions * np.sqrt(-factor)[..., None]
        projected = (scaled.mT.reshape(-1, size) @ self.cross).reshape(groups, rank, -1)
        density = (factor * weights) @ self.table
        density += np.einsum("grn,grn->gn", projected, projected)
        return density, LatentFactors(log_determinant[:, None])

    def moments(
        self,
        posterior: Array,
        latent: LatentFactors,
        layout: Layout,
        covariance: Covariance,
        precision: Array | None = None,
    ) -> GridMoments:
        """The sums under a (K, n) posterior."""
        weights = posterior if precision is None else posterior * precision
        sums = weights @ self.table.T
        outer = np.zeros(())
        if covariance.rank:
            size = len(self.cross)
            weighted = by_group(weights, covariance.shared)[:, None] * self.cross
            outer = (weighted.reshape(-1, len(self)) @ self.cross.T).reshape(-1, size, size)
        curves, points = self._counts(posterior, precision, sums)
        return GridMoments(curves, points, sums, outer)

    def start(
        self,
        posterior: Array,
        near: GaussianParameters | None,
        layout: Layout,
        covariance: Covariance,
    ) -> GaussianParameters:
        """Fit a given posterior; `near` has as many clusters, but any covariance."""
        if near is None:
            near = GaussianParameters.pooled(len(posterior), layout.dimension)
        sums = self.moments(posterior, LatentFactors(), layout, covariance)
        return sums.maximise(near, layout, covariance)


class RaggedBlock(_Table):
    """Curves that each have their own design."""

    @classmethod
    def of_points(cls, points: Ragged, columns: Array) -> Self:
        """Sum the products of the (P + 1, N) columns [D y]' within each curve."""
        table = _ragged_table(len(columns) - 1, len(points))
        if columns.size * len(columns) > _WORTH_A_CALL * len(points):
            upper = np.triu_indices(len(columns))
            for i, curve in enumerate(np.split(columns, points.lengths.cumsum()[:-1], axis=1)):
                table[:LENGTH, i] = (curve @ curve.T)[upper]
        else:
            for j, rows in enumerate(packed_rows(len(columns))):
                table[rows[j:]] = points.sum_by_curve(columns[j:] * columns[j])
        table[LENGTH] = points.lengths
        return cls(table, points.profile)

    @classmethod
    def of_grid(cls, design: Array, values: Array, profile: Array) -> Self:
        """From one (m, P) design, and (n, m) values with NaN where one is missing."""
        size = design.shape[1]
        seen = ~np.isnan(values)
        y = np.where(seen, values, 0)
        weights = seen.T.astype(float)
        rows = packed_rows(size + 1)
        table = _ragged_table(size, len(values))
        for j in range(size):
            table[rows[j, j:size]] = (design.T[j:] * design[:, j]) @ weights
        table[rows[size, :size]] = design.T @ y.T
        table[SQUARE] = np.einsum("nm,nm->n", y, y)
        table[LENGTH] = seen.sum(axis=1)
        return cls(table, profile)

    @property
    def _rows(self) -> Array:
        return packed_rows_for_height(len(self.table))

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
        return ragged_rss_weights(means) @ self.table

    # The same curves in other columns

    def combined(self, matrix: Array) -> Self:
        """The statistics of other columns, each a row of `matrix` times [D y]'."""
        first, second = np.triu_indices(len(matrix))
        if len(matrix) <= _FEW_COLUMNS:
            products = form_weights(matrix[first], matrix[second]) @ self.table
        else:
            parts = []
            for piece in self.pieces(256):
                unpacked = piece.table.T.take(self._rows, axis=1)
                parts.append((matrix @ unpacked @ matrix.T)[:, first, second].T)
            products = np.hstack(parts)
        return type(self)(np.vstack([products, self.table[LENGTH:]]), self.profile)

    def shifted(self, centre: Array, span: Array) -> Self:
        """With the design D span, and the response y - D centre."""
        design = np.pad(span.T, [(0, 0), (0, 1)])
        return self.combined(np.vstack([design, residual_contrast(centre[None])]))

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

    # The E-step

    def log_density(self, normals: StandIn) -> tuple[Array, LatentFactors]:
        """-(m log 2πσ² + log |A| + |y - Dμ|² / σ² - b'A⁻¹b) / 2, (K, n).

        Here A = I + L'D'DL / σ² and b = L'D'(y - Dμ) / σ², so that u | y ~ N(A⁻¹b, A⁻¹).
        """
        mean, variance, loadings = normals
        weights = ragged_rss_weights(mean)
        weights[:, LENGTH] = variance * np.log(2 * np.pi * variance)
        weights *= -0.5 / variance[:, None]
        if loadings.shape[2] == 0:
            return weights @ self.table, LatentFactors()
        density, a, b = self._factor_equations(weights, normals)
        explained, log_determinant = sweep(a, b)  # which leaves A⁻¹ in a, and A⁻¹b in b
        density += 0.5 * (explained - log_determinant)
        return density, LatentFactors(log_determinant, factors=b, factor_covariance=a)

    def _factor_equations(self, weights: Array, normals: StandIn) -> tuple[Array, Array, Array]:
        """`weights` times the table, (K, n); A, (g, r, r, n); and b, (K, r, n).

        One product reads the table once for all. A is part of it, unless it is found sooner
        within a narrow span, or at a high rank, curve by curve.
        """
        mean, variance, loadings = normals
        groups, size, rank = loadings.shape
        k, n = len(mean), len(self)
        left = np.zeros((groups, rank, size + 1))
        left[..., :size] = loadings.mT
        right = left / variance[:, None, None]
        stacked = [weights, form_weights(right, residual_contrast(mean)[:, None])]
        span = _narrow_span(loadings)
        is_in_product = span is None and rank <= _LOW_RANK
        if is_in_product:
            weights_of_a = form_weights(left[:, :, None], right[:, None])
            weights_of_a[..., ONE] = identity(rank)
            stacked.append(weights_of_a)
        product = np.concatenate([each.reshape(-1, len(self.table)) for each in stacked])
        product = product @ self.table

        b = product[k : k + k * rank].reshape(k, rank, n)
        if is_in_product:
            a = product[k + k * rank :].reshape(groups, rank, rank, n)
        elif span is None:
            by_curve = (right[..., :size] @ self.gram[:, None] @ loadings) + identity(rank)
            a = np.moveaxis(by_curve, 0, -1).copy()
        else:
            within = loadings.mT @ span / np.sqrt(variance)[:, None, None]
            pairs = within[:, :, None, :, None] * within[:, None, :, None]
            a = pairs.reshape(groups, rank**2, -1) @ self.gram_within(span)
            a = a.reshape(groups, rank, rank, n)
            a += identity(rank)[..., None]
        return product[:k], a, b

    def moments(
        self,
        posterior: Array,
        latent: LatentFactors,
        layout: Layout,
        covariance: Covariance,
        precision: Array | None = None,
    ) -> RaggedMoments:
        """The sums under a (K, n) posterior."""
        weights = posterior if precision is None else posterior * precision
        factors = latent.factors
        if factors.ndim == 0:
            sums = weights @ self.table.T
            curves, points = self._counts(posterior, precision, sums)
            zero = np.zeros(())
            return RaggedMoments(curves, points, sums, zero, zero, zero)

        weighted = weights[:, None] * factors
        # Given w, u has the covariance A⁻¹ / w, so that part of E[uu'] carries no precision.
        if covariance.shared:
            pairs = np.einsum("kan,kbn->abn", weighted, factors)[None]
            pairs += latent.factor_covariance * posterior.sum(axis=0)
        else:
            pairs = weighted[:, :, None] * factors[:, None]
            pairs += latent.factor_covariance * posterior[:, None, None]
        sums, by_factor, gram = self._weighted_sums(weights, weighted, pairs, layout.deviation)
        curves, points = self._counts(posterior, precision, sums)
        return RaggedMoments(curves, points, sums, by_factor, pairs.sum(axis=-1), gram)

    def _weighted_sums(
        self, weights: Array, factors: Array, pairs: Array, span: Array
    ) -> tuple[Array, Array, Array]:
        """The table times `weights` and times `factors`; and S'D'DS times `pairs`."""
        k, rank, n = factors.shape
        size, q = span.shape
        pairs = pairs.reshape(-1, n)
        is_narrow = _is_narrow(q, size, len(pairs))
        stacked = [weights, factors.reshape(-1, n)]
        if not is_narrow:
            stacked.append(pairs)
        product = np.concatenate(stacked) @ self.table.T
        by_factor = product[k : k + k * rank].reshape(k, rank, -1)
        if is_narrow:
            gram = pairs @ self.gram_within(span).T
        else:
            whole = product[k + k * rank :].take(packed_rows(size + 1)[:size, :size], axis=-1)
            gram = span.T @ whole @ span
        return product[:k], by_factor, gram.reshape(-1, rank, rank, q, q)

    # Starting

    def start(
        self,
        posterior: Array,
        near: GaussianParameters | None,
        layout: Layout,
        covariance: Covariance,
    ) -> GaussianParameters:
        """Fit a given posterior: independent errors first, then one step from a guess at G.

        `near` has as many clusters, but any covariance.
        """
        if near is None or covariance.rank == 0:
            independent = Covariance(0, covariance.shared)
            pooled = GaussianParameters.pooled(len(posterior), layout.dimension)
            sums = self.moments(posterior, LatentFactors(), layout, independent)
            near = sums.maximise(pooled, layout, independent)
        if covariance.rank == 0:
            return near
        guess = self._with_covariance(posterior, near, layout.deviation, covariance)
        _, latent = self.log_density(guess)
        sums = self.moments(posterior, latent, layout, covariance)
        return sums.maximise(guess, layout, covariance)

    def _with_covariance(
        self, posterior: Array, near: GaussianParameters, span: Array, covariance: Covariance
    ) -> GaussianParameters:
        """`near` with another rank or sharing: G is averaged, and cut to its main axes."""
        rank, shared, _ = covariance
        curves = posterior.sum(axis=1)
        g = span.T @ near.loadings @ near.loadings.mT @ span * np.ones((len(curves), 1, 1))
        if rank > near.loadings.shape[2]:
            g += self._missing_covariance(posterior.argmax(axis=0), near, span, shared)
        total = by_group(curves, shared)
        variance = by_group(curves * near.variance, shared) / total
        average = by_group(curves[:, None, None] * g, shared) / total[:, None, None]
        values, vectors = np.linalg.eigh(average)
        # EM can never leave a loading of zero, so none may start there.
        spread = np.sqrt(np.maximum(values[:, -rank:], 0.05 * variance[:, None]))
        loadings = span @ vectors[..., -rank:] * spread[:, None]
        return GaussianParameters(near.mean, variance, loadings)

    def _missing_covariance(
        self, labels: Array, near: GaussianParameters, span: Array, shared: bool
    ) -> Array:
        """What G lacks, (g, q, q): the positive part of H⁻¹ (S - H) H⁻¹.

        S is the mean square of the curves' scores in μ, and H what the model expects of it.
        """
        q = span.shape[1]
        observed = np.zeros((len(near.mean), q, q))
        expected = np.zeros(observed.shape)
        curves = np.bincount(labels, minlength=len(observed))
        for k in np.flatnonzero(curves).tolist():
            residuals = Residuals(self.take(np.flatnonzero(labels == k)), *near.cluster(k))
            score = residuals.score @ span
            observed[k] = score.T @ score
            expected[k] = span.T @ residuals.total_information @ span
        curves = np.maximum(by_group(curves, shared), 1)[:, None, None]
        expected = by_group(expected, shared) / curves
        # Damp the directions that a cluster's curves hardly cover.
        scale = np.trace(expected, axis1=1, axis2=2)[:, None, None] / q
        root = inverse_root(expected + 0.01 * scale * np.eye(q))
        values, vectors = np.linalg.eigh(root.mT @ by_group(observed, shared) @ root / curves)
        # A trace of the other directions keeps rounding from choosing among them.
        excess = np.maximum(values - 1, 1e-3 * np.abs(values))
        step = root @ vectors * np.sqrt(excess)[:, None]
        return step @ step.mT


GaussianBlock: TypeAlias = GridBlock | RaggedBlock


def _ragged_table(size: int, n: int) -> Array:
    """Of n curves whose design has `size` columns, with only its last row filled in."""
    return np.ones(((size + 1) * (size + 2) // 2 + 2, n))


def _narrow_span(loadings: Array) -> Array | None:
    """A span that holds all clusters' loadings, (P, q), if it is quicker to work in."""
    groups, size, rank = loadings.shape
    n_forms = groups * rank**2
    if not _is_narrow(rank, size, n_forms):
        return None
    left, values, _ = np.linalg.svd(np.hstack(list(loadings)), full_matrices=False)
    q = max(np.sum(values > 1e-13 * values[0]), 1)
    return left[:, :q] if _is_narrow(q, size, n_forms) else None


def _is_narrow(q: int, size: int, n_forms: int) -> bool:
    """Whether so many quadratic forms in D'D cost less if it is first cut to q dimensions."""
    return 2 * q <= size and n_forms > q * q + 32
