"""Gaussian components on a common grid, where the M-step has a closed form."""

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.component import Component, Moments
from fdaclust.core.linalg import solve_stacked
from fdaclust.core.parameters import VARIANCE_FLOOR, Components
from fdaclust.core.statistics import GridBlock


class GridComponent(Component):
    """With D'D = I, each cluster is a probabilistic PCA of the curves' coefficients."""

    def log_density(self, block: GridBlock, components: Components) -> tuple[Array, None]:
        mean, variance, loadings = components
        groups, size, rank = loadings.shape
        # Every part but the squared projections is linear in the table's rows.
        weights = block.rss_weights(mean)
        weights[:, -2] = variance * np.log(2 * np.pi * variance)
        factor = -0.5 / variance[:, None]
        if rank == 0:
            return (factor * weights) @ block.table, None
        directions, log_determinant = _explained_directions(components)
        centres = (mean[:, None] @ directions)[:, 0]
        weights[:, :size] += 2 * (directions @ centres[..., None])[..., 0]
        weights[:, -1] += variance * log_determinant - (centres * centres).sum(axis=1)
        scaled = directions * np.sqrt(-factor)[..., None]
        projected = (scaled.mT.reshape(-1, size) @ block.cross).reshape(groups, rank, -1)
        log_density = (factor * weights) @ block.table
        log_density += np.einsum("grn,grn->gn", projected, projected)
        return log_density, None

    def moments(self, block: GridBlock, posterior: Array, latent: None) -> Moments:
        first, cross = posterior @ block.table.T, block.cross
        if self.covariance.rank == 0:
            return (first,)
        weighted = self._by_group(posterior)[:, None] * cross
        second = weighted.reshape(-1, len(block)) @ cross.T
        return first, second.reshape(-1, len(cross), len(cross))

    def maximise(self, moments: Moments, previous: Components) -> Components:
        first = moments[0]
        cross, points, curves = first[:, :-3], first[:, -2], first[:, -1]
        mean = self._means(cross, curves, previous)
        if self.covariance.rank == 0:
            return self.maximise_about(mean, moments, previous)
        rss = self._by_group(self.squared_errors(moments, mean))
        points = self._by_group(points)
        outer = mean[:, :, None] * (cross - curves[:, None] * mean / 2)[:, None]
        scatter = moments[1] - self._by_group(outer + outer.mT)
        curves = self._by_group(curves)
        return Components(
            mean,
            *self._principal_components(
                scatter / curves[:, None, None], rss / curves, points / curves
            ),
        )

    def start(self, block: GridBlock, posterior: Array, near: Components | None) -> Components:
        previous = near or self._neutral(len(posterior))
        return self.maximise(self.moments(block, posterior, None), previous)

    def squared_errors(self, moments: Moments, mean: Array) -> Array:
        return (GridBlock.rss_weights(mean) * moments[0]).sum(axis=1)

    def _means(self, cross: Array, curves: Array, previous: Components) -> Array:
        """Generalised least squares, at the previous covariance where that matters."""
        average = cross / curves[:, None]
        layout = self.layout
        if layout.n_specific == layout.dimension:
            return average
        directions, _ = _explained_directions(previous)
        precision = np.eye(layout.dimension) - directions @ directions.mT
        rows = (curves[:, None, None] * precision)[:, : layout.n_fixed]
        mean = np.zeros(average.shape)
        mean[:, : layout.n_fixed] = solve_stacked(
            rows[:, :, : layout.n_fixed],
            (rows @ average[..., None])[..., 0],
            layout.n_specific,
            np.ones(len(curves)) / previous.variance,
        )
        return mean

    def _principal_components(
        self, scatter: Array, rss: Array, m: Array
    ) -> tuple[Array, Array]:
        """Tipping and Bishop's maximum: σ² is the mean of the eigenvalues left out."""
        rank, span = self.covariance.rank, self.layout.deviation
        values, vectors = np.linalg.eigh(span.T @ scatter @ span)
        values, vectors = values[:, ::-1][:, :rank], vectors[:, :, ::-1][:, :, :rank]
        # Taking out an eigenvalue lowers that mean only while it exceeds it.
        left = (rss[:, None] - values.cumsum(axis=1)) / (m[:, None] - np.arange(1, rank + 1))
        variance = np.maximum(np.minimum(rss / m, left.min(axis=1)), VARIANCE_FLOOR)
        spread = np.sqrt(np.maximum(values - variance[:, None], 0))
        return variance, span @ vectors * spread[:, None]


def _explained_directions(components: Components) -> tuple[Array, Array]:
    """U with σ² (σ² I + LL')⁻¹ = I - UU', and log |I + LL' / σ²|."""
    _, variance, loadings = components
    scaled = loadings / np.sqrt(variance)[:, None, None]
    root = np.linalg.cholesky(scaled.mT @ scaled + np.eye(loadings.shape[2]))
    log_determinant = 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
    return scaled @ np.linalg.inv(root).mT, log_determinant
