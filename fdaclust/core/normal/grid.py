"""EM for Gaussian curves on a common grid, where the M-step has a closed form.

With D'D = I, each cluster is a probabilistic PCA of the curves' coefficients c_i = D'y_i.
"""

from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR
from fdaclust.core.linalg import identity, solve_stacked
from fdaclust.core.normal.statistics import (
    LENGTH,
    ONE,
    SQUARE,
    GaussianParameters,
    GridBlock,
    by_group,
)
from fdaclust.core.structure import Covariance, Layout


class GridLatent(NamedTuple):
    """log |V / σ²|, (g, 1)."""

    log_determinant: Array


class GridMoments(NamedTuple):
    """Sums over curves. All but the first two are also weighted by the precision w."""

    curves: Array  # Σ τ, (K,)
    points: Array  # Σ τ m, (K,)
    sums: Array  # Σ τ (the table's rows), (K, rows)
    outer: Array  # Σ τ c c', (g, P, P); 0 if the rank is

    @property
    def gram(self) -> Array:
        """The weighted mean of D'D, (1, P, P)."""
        return np.eye(self.sums.shape[1] + SQUARE)[None]

    def rss(self, mean: Array) -> Array:
        """Σ τ |y - D μ|², (K,)."""
        return (GridBlock.rss_weights(mean) * self.sums).sum(axis=1)


def log_density(block: GridBlock, parameters: GaussianParameters) -> tuple[Array, GridLatent]:
    """-(m log 2πσ² + log |V / σ²| + (|y - Dμ|² - |U'(c - μ)|²) / σ²) / 2, (K, n)."""
    mean, variance, loadings = parameters
    groups, size, rank = loadings.shape
    # Every part but |U'c|² is linear in the table's rows.
    weights = block.rss_weights(mean)
    weights[:, LENGTH] = variance * np.log(2 * np.pi * variance)
    factor = -0.5 / variance[:, None]
    if rank == 0:
        return (factor * weights) @ block.table, GridLatent(np.zeros((groups, 1)))
    directions, log_determinant = parameters.explained, parameters.inner_root[1]
    centres = (mean[:, None] @ directions)[:, 0]
    weights[:, :size] += 2 * (directions @ centres[..., None])[..., 0]
    weights[:, ONE] += variance * log_determinant - (centres * centres).sum(axis=1)
    scaled = directions * np.sqrt(-factor)[..., None]
    projected = (scaled.mT.reshape(-1, size) @ block.cross).reshape(groups, rank, -1)
    density = (factor * weights) @ block.table
    density += np.einsum("grn,grn->gn", projected, projected)
    return density, GridLatent(log_determinant[:, None])


def moments(
    block: GridBlock, posterior: Array, covariance: Covariance, precision: Array | None
) -> GridMoments:
    """The sums under a (K, n) posterior."""
    weights = posterior if precision is None else posterior * precision
    sums, cross, outer = weights @ block.table.T, block.cross, np.zeros(())
    if covariance.rank:
        weighted = by_group(weights, covariance.shared)[:, None] * cross
        outer = (weighted.reshape(-1, len(block)) @ cross.T).reshape(-1, len(cross), len(cross))
    counts = sums if precision is None else posterior @ block.table[LENGTH:].T
    return GridMoments(counts[:, ONE], counts[:, LENGTH], sums, outer)


def maximise(
    moments: GridMoments, previous: GaussianParameters, layout: Layout, covariance: Covariance
) -> GaussianParameters:
    """The means, then the probabilistic PCA of the scatter about them."""
    rank, shared = covariance.rank, covariance.shared
    mean = means(moments, previous, layout)
    curves = by_group(moments.curves, shared)
    rss = by_group(moments.rss(mean), shared) / curves
    m = by_group(moments.points, shared) / curves
    if rank == 0:
        no_loadings = np.zeros((len(rss), layout.dimension, 0))
        return GaussianParameters(mean, np.maximum(rss / m, VARIANCE_FLOOR), no_loadings)
    average = scatter(moments, mean, shared) / curves[:, None, None]
    return GaussianParameters(
        mean, *_principal_components(average, rss, m, rank, layout.deviation)
    )


def scatter(moments: GridMoments, mean: Array, shared: bool) -> Array:
    """Σ τ (c - μ)(c - μ)', (g, P, P)."""
    cross, weight = moments.sums[:, :SQUARE], moments.sums[:, ONE]
    half = mean[:, :, None] * (cross - weight[:, None] * mean / 2)[:, None]
    return moments.outer - by_group(half + half.mT, shared)


def means(moments: GridMoments, previous: GaussianParameters, layout: Layout) -> Array:
    """Generalised least squares, (K, P), at the previous covariance where that matters."""
    weight = moments.sums[:, ONE]
    average = moments.sums[:, :SQUARE] / weight[:, None]
    if layout.n_specific == layout.dimension and not layout.roughness:
        return average
    directions = previous.explained
    precision = (identity(layout.dimension) - directions @ directions.mT) / previous.variance[
        :, None, None
    ]
    size, penalty = layout.n_fixed, None
    rows = (weight[:, None, None] * precision)[:, :size]
    target = (rows @ average[..., None])[..., 0]
    if layout.roughness:
        matrix, linear = layout.roughness.quadratic(len(weight))
        penalty, target = matrix[:size, :size], target - linear[:size]
    mean = np.zeros(average.shape)
    mean[:, :size] = solve_stacked(
        rows[..., :size], target, layout.n_specific, np.ones(len(weight)), penalty
    )
    return mean


def _principal_components(
    scatter: Array, rss: Array, m: Array, rank: int, span: Array
) -> tuple[Array, Array]:
    """Tipping and Bishop's (1999) σ², (g,), and L, (g, P, r).

    With the r largest eigenvalues λ_j of the (g, P, P) scatter within `span`,
    σ² = (rss - Σ λ_j) / (m - r), and L's columns are the eigenvectors times √(λ_j - σ²).
    """
    values, vectors = np.linalg.eigh(span.T @ scatter @ span)
    values, vectors = values[:, ::-1][:, :rank], vectors[:, :, ::-1][:, :, :rank]
    # Taking out an eigenvalue lowers σ² only while it exceeds it.
    left = (rss[:, None] - values.cumsum(axis=1)) / (m[:, None] - np.arange(1, rank + 1))
    variance = np.maximum(np.minimum(rss / m, left.min(axis=1)), VARIANCE_FLOOR)
    spread = np.sqrt(np.maximum(values - variance[:, None], 0))
    return variance, span @ vectors * spread[:, None]
