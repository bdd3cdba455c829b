"""The weighted sums that an E-step leaves, and the M-steps that make parameters of them.

On a common grid D'D = I, so each cluster is a probabilistic PCA of the curves' coefficients
c_i = D'y_i, and the M-step has a closed form.

Ragged curves have u_i as missing data, and an M-step that is parameter-expanded (Liu, Rubin and
Wu 1998). It regresses y on (1, u), which shrinks a needless variance geometrically where plain
EM crawls to the boundary. It then frees the mean and covariance of u, which keeps it quick when
the random effects dwarf the noise.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR
from fdaclust.core.linalg import identity, solve_bordered, solve_stacked
from fdaclust.core.normal.clusters import GaussianParameters, apply, by_group
from fdaclust.core.normal.tables import (
    ONE,
    SQUARE,
    grid_rss_weights,
    packed_rows,
    packed_rows_for_height,
    ragged_rss_weights,
)
from fdaclust.core.structure import Covariance, Layout

# On a grid


class GridMoments(NamedTuple):
    """Sums over curves. All but the first two are also weighted by the precision w."""

    curves: Array  # Σ τ, (K,)
    points: Array  # Σ τ m, (K,)
    sums: Array  # Σ τ (the table's rows), (K, rows)
    outer: Array  # Σ τ c c', (g, P, P); 0 if the rank is

    @property
    def gram(self) -> Array:
        """The weighted mean of D'D, (1, P, P)."""
        return np.eye(len(self.sums[0, :SQUARE]))[None]

    def rss(self, mean: Array) -> Array:
        """Σ τ |y - D μ|², (K,)."""
        return (grid_rss_weights(mean) * self.sums).sum(axis=1)

    def maximise(
        self, previous: GaussianParameters, layout: Layout, covariance: Covariance
    ) -> GaussianParameters:
        """The means, then the probabilistic PCA of the scatter about them."""
        rank, shared, _ = covariance
        mean = self.means(previous, layout)
        curves = by_group(self.curves, shared)
        rss = by_group(self.rss(mean), shared) / curves
        m = by_group(self.points, shared) / curves
        if rank == 0:
            no_loadings = np.zeros((len(rss), layout.dimension, 0))
            return GaussianParameters(mean, np.maximum(rss / m, VARIANCE_FLOOR), no_loadings)
        scatter = self.scatter(mean, shared) / curves[:, None, None]
        variance, loadings = _probabilistic_pca(scatter, rss, m, rank, layout.deviation)
        return GaussianParameters(mean, variance, loadings)

    def means(self, previous: GaussianParameters, layout: Layout) -> Array:
        """Generalised least squares, (K, P), at the previous covariance where that matters."""
        weight = self.sums[:, ONE]
        average = self.sums[:, :SQUARE] / weight[:, None]
        if layout.n_specific == layout.dimension and not layout.roughness:
            return average

        k, size = len(weight), layout.n_fixed
        unexplained = identity(layout.dimension) - previous.explained @ previous.explained.mT
        precision = unexplained / previous.variance[:, None, None]
        rows = (weight[:, None, None] * precision)[:, :size]
        target = (rows @ average[..., None])[..., 0]
        penalty = None
        if layout.roughness:
            matrix, linear = layout.roughness.quadratic(k)
            penalty = matrix[:size, :size]
            target = target - linear[:size]
        mean = np.zeros(average.shape)
        mean[:, :size] = solve_stacked(
            rows[..., :size], target, layout.n_specific, np.ones(k), penalty
        )
        return mean

    def scatter(self, mean: Array, shared: bool) -> Array:
        """Σ τ (c - μ)(c - μ)', (g, P, P)."""
        cross = self.sums[:, :SQUARE]
        weight = self.sums[:, ONE]
        half = mean[:, :, None] * (cross - weight[:, None] * mean / 2)[:, None]
        return self.outer - by_group(half + half.mT, shared)


def _probabilistic_pca(
    scatter: Array, rss: Array, m: Array, rank: int, span: Array
) -> tuple[Array, Array]:
    """Tipping and Bishop's (1999) σ², (g,), and L, (g, P, r).

    With the r largest eigenvalues λ_j of the (g, P, P) scatter within `span`,
    σ² = (rss - Σ λ_j) / (m - r), and L's columns are the eigenvectors times √(λ_j - σ²).
    """
    values, vectors = np.linalg.eigh(span.T @ scatter @ span)
    values = values[:, ::-1][:, :rank]
    vectors = vectors[:, :, ::-1][:, :, :rank]
    # Taking out an eigenvalue lowers σ² only while it exceeds it.
    by_rank = (rss[:, None] - values.cumsum(axis=1)) / (m[:, None] - np.arange(1, rank + 1))
    variance = np.maximum(np.minimum(rss / m, by_rank.min(axis=1)), VARIANCE_FLOOR)
    spread = np.sqrt(np.maximum(values - variance[:, None], 0))
    return variance, span @ vectors * spread[:, None]


# Ragged curves


class RaggedMoments(NamedTuple):
    """Sums over curves. All but the first two are also weighted by the precision w."""

    curves: Array  # Σ τ, (K,)
    points: Array  # Σ τ m, (K,)
    sums: Array  # Σ τ (the table's rows), (K, rows)
    by_factor: Array  # the same times E[u], (K, r, rows); 0 if the rank is
    factor_pairs: Array  # Σ τ E[uu'], (g, r, r); likewise
    gram_by_pair: Array  # the same times D'D in the random effects' span, (g, r, r, q, q)

    @property
    def gram(self) -> Array:
        """The weighted mean of D'D, (K, P, P)."""
        rows = packed_rows_for_height(self.sums.shape[1])
        return (self.sums / self.sums[:, ONE, None]).take(rows[:-1, :-1], axis=1)

    def rss(self, mean: Array) -> Array:
        """Σ τ |y - D μ|², (K,)."""
        return (ragged_rss_weights(mean) * self.sums).sum(axis=1)

    def maximise(
        self, previous: GaussianParameters, layout: Layout, covariance: Covariance
    ) -> GaussianParameters:
        """Regress y on D and u ⊗ D, then fold the mean and covariance of u into μ and L."""
        rank, shared, _ = covariance
        span, n_specific = layout.deviation, layout.n_specific
        coefficients, rss = _regression(self, previous.variance, layout, covariance)
        variance = rss / by_group(self.points, shared)

        end_of_slopes = n_specific + rank * span.shape[1]
        mean = np.zeros((len(self.sums), layout.dimension))
        mean[:, :n_specific] = coefficients[:, :n_specific]
        mean[:, n_specific : layout.n_fixed] = coefficients[:, end_of_slopes:]
        slopes = coefficients[: len(variance), n_specific:end_of_slopes]
        loadings = span @ slopes.reshape(len(variance), rank, span.shape[1]).mT
        if rank:
            scatter = self.factor_pairs
            if layout.deviation_is_specific:
                shift, scatter = self._centred_factors(mean, loadings, layout, shared)
                mean[:, :n_specific] += shift[:, :n_specific]
            loadings = _rescaled(loadings, scatter, by_group(self.curves, shared), layout)
        return GaussianParameters(mean, np.maximum(variance, VARIANCE_FLOOR), loadings)

    def _centred_factors(
        self, mean: Array, loadings: Array, layout: Layout, shared: bool
    ) -> tuple[Array, Array]:
        """What the mean of u adds to μ, (K, P); and u's scatter about that mean, (g, r, r)."""
        total = self.by_factor[..., ONE]
        weight = self.sums[:, ONE, None]
        centre = total / weight
        if layout.roughness:
            # Moving the centre of u moves μ, and so changes the roughness.
            matrix, linear = layout.roughness.quadratic(len(mean))
            rank = loadings.shape[2]
            system = weight[..., None] * np.eye(rank) + loadings.mT @ matrix @ loadings
            pull = total[..., None] - loadings.mT @ (mean @ matrix + linear)[..., None]
            centre = np.linalg.solve(system, pull)[..., 0]
        shift = (loadings @ centre[..., None])[..., 0]
        half = centre[:, :, None] * (total - weight * centre / 2)[:, None]
        return shift, self.factor_pairs - by_group(half + half.mT, shared)


GaussianMoments: TypeAlias = GridMoments | RaggedMoments


def _rescaled(loadings: Array, scatter: Array, curves: Array, layout: Layout) -> Array:
    """The loadings under which u, with this scatter over so many curves, has covariance I."""
    values, vectors = np.linalg.eigh(scatter / curves[:, None, None])
    loadings = loadings @ (vectors * np.sqrt(np.maximum(values, 0))[:, None])
    if not layout.roughness or layout.roughness.ridge is None:
        return loadings
    # Along an axis whose ridge is c, a variance x minimises n (log x + 1 / x) + c x.
    ridge = layout.roughness.ridge
    costs, vectors = np.linalg.eigh(loadings.mT @ ridge @ loadings / curves[:, None, None])
    return loadings @ (vectors / np.sqrt(0.5 + np.sqrt(0.25 + costs))[:, None])


def _regression(
    moments: RaggedMoments, variance: Array, layout: Layout, covariance: Covariance
) -> tuple[Array, Array]:
    """Of y on D's specific columns, u ⊗ its random effects' columns, and its common ones.

    Returns the coefficients in that order, (K, d), and the residual sums of squares, (g,).
    """
    rank, shared, _ = covariance
    k, span = len(moments.sums), layout.deviation
    specific = slice(layout.n_specific)
    slopes = slice(specific.stop, specific.stop + rank * span.shape[1])
    products, normal = _normal_equations(moments, layout, covariance, slopes)
    target = products[..., layout.dimension]

    penalty = np.zeros(normal.shape[1:])
    penalised_target = target
    roughness = layout.roughness
    if roughness:
        matrix, linear = roughness.quadratic(k)
        fixed = slice(layout.n_fixed)
        of_mean = np.r_[specific, slopes.stop : len(penalty)]
        penalty[of_mean[:, None], of_mean] = matrix[fixed, fixed]
        penalised_target = target.copy()
        penalised_target[:, of_mean] -= variance[:, None] * linear[fixed]
        if roughness.ridge is not None:
            ridge = np.kron(np.eye(rank), span.T @ roughness.ridge @ span)
            penalty[slopes, slopes] = ridge / k if shared else ridge

    if not shared:
        penalties = variance[:, None, None] * penalty if roughness else None
        weights = np.ones(k) / variance
        x = solve_stacked(normal, penalised_target, slopes.stop, weights, penalties)
        return x, moments.sums[:, SQUARE] + np.vecdot(x, apply(normal, x) - 2 * target)

    # The loadings are common too, so all but the specific coefficients are one long tail.
    tail = slice(specific.stop, None)
    rows = products[..., specific].mT
    corner = normal[0, tail, tail]
    x = solve_bordered(rows, corner, penalised_target, variance.mean() * penalty)
    a, b = x[:, specific], x[0, tail]
    fitted_square = np.vdot(a, apply(rows[..., specific], a) + 2 * rows[..., tail] @ b)
    fitted_square += b @ corner @ b
    return x, np.array([fitted_square + moments.sums[:, SQUARE].sum() - 2 * np.vdot(x, target)])


def _normal_equations(
    moments: RaggedMoments, layout: Layout, covariance: Covariance, slopes: slice
) -> tuple[Array, Array]:
    """The regressors' products with [D y], (K, d, P + 1), and with each other, (g, d, d).

    Those at `slopes` are u ⊗ the random effects' columns.
    """
    size, n_slopes = layout.dimension, slopes.stop - slopes.start
    specific = slice(layout.n_specific)
    common = slice(layout.n_specific, layout.n_fixed)
    rows = packed_rows(size + 1)
    products = moments.sums.take(rows[: layout.n_fixed], axis=-1)
    if covariance.rank:
        mixed = layout.deviation.T @ moments.by_factor.take(rows[:size], axis=-1)
        mixed = mixed.reshape(len(products), n_slopes, -1)
        products = np.concatenate([products[:, specific], mixed, products[:, common]], axis=1)

    total = by_group(products, covariance.shared)
    normal = np.empty((*total.shape[:2], total.shape[1]))
    normal[..., specific] = total[..., specific]
    normal[..., slopes.stop :] = total[..., common]
    if covariance.rank:
        normal[:, :, slopes] = normal[:, slopes].mT
        among_slopes = moments.gram_by_pair.swapaxes(2, 3)
        normal[:, slopes, slopes] = among_slopes.reshape(-1, n_slopes, n_slopes)
    return products, normal
