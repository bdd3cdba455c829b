"""Gaussian components for curves that each have their own design."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.component import Component, Moments
from fdaclust.core.linalg import inverse_root, solve_stacked, sweep
from fdaclust.core.parameters import VARIANCE_FLOOR, Components, Covariance
from fdaclust.core.residuals import Residuals
from fdaclust.core.statistics import RaggedBlock, form_weights, packed_rows, residual_contrast

# The mean (K, r, n) and covariance (g, r, r, n) of u_i given y_i and the cluster.
Latent: TypeAlias = tuple[Array, Array] | None


class RaggedComponent(Component):
    """Parameter-expanded EM (Liu, Rubin and Wu 1998), with u_i as missing data.

    The M-step regresses y on (1, u), which shrinks a needless variance geometrically
    where plain EM crawls to the boundary. It then frees the mean and covariance of
    u, which keeps it quick when the deviations dwarf the noise.
    """

    def log_density(self, block: RaggedBlock, components: Components) -> tuple[Array, Latent]:
        mean, variance, loadings = components
        groups, size, rank = loadings.shape
        k, n = len(mean), len(block)
        weights = block.rss_weights(mean)
        weights[:, -2] = variance * np.log(2 * np.pi * variance)
        weights *= -0.5 / variance[:, None]
        if rank == 0:
            return weights @ block.table, None
        left = np.zeros((groups, rank, size + 1))
        left[..., :size] = loadings.mT
        right = left / variance[:, None, None]
        inner = form_weights(left[:, :, None], right[:, None])
        inner[..., -1] = np.eye(rank)
        outer = form_weights(right, residual_contrast(mean)[:, None])
        # One product reads the table once for all three.
        stacked = [each.reshape(-1, len(block.table)) for each in (weights, outer, inner)]
        values = np.concatenate(stacked) @ block.table
        log_density, factors = values[:k], values[k : k + k * rank].reshape(k, rank, n)
        covariance = values[k + k * rank :].reshape(groups, rank, rank, n)
        log_density += 0.5 * sweep(covariance, factors)
        return log_density, (factors, covariance)

    def moments(self, block: RaggedBlock, posterior: Array, latent: Latent) -> Moments:
        """The table's rows summed with weights τ, τ E[u] and τ E[uu']."""
        if latent is None:
            return (posterior @ block.table.T,)
        factors, covariance = latent
        k, rank, n = factors.shape
        weighted = posterior[:, None] * factors
        if self.covariance.shared:
            second = np.einsum("kan,kbn->abn", weighted, factors)[None]
            second += covariance * posterior.sum(axis=0)
        else:
            second = weighted[:, :, None] * factors[:, None]
            second += covariance * posterior[:, None, None]
        stacked = [posterior, weighted.reshape(-1, n), second.reshape(-1, n)]
        sums = np.concatenate(stacked) @ block.table.T
        return (
            sums[:k],
            sums[k : k + k * rank].reshape(k, rank, -1),
            sums[k + k * rank :].reshape(len(second), rank, rank, -1),
        )

    def maximise(self, moments: Moments, previous: Components) -> Components:
        layout, (rank, shared) = self.layout, self.covariance
        k, span = len(moments[0]), layout.deviation
        normal, target = self._normal_equations(moments)
        # Unknowns: the specific means, the loadings, then the common means.
        after_loadings = layout.n_specific + rank * span.shape[1]
        solution = solve_stacked(
            normal,
            target,
            layout.n_specific if shared else after_loadings,
            np.ones(k) / previous.variance,
        )
        square, points, curves = moments[0][:, -3:].T
        fitted = (normal @ solution[..., None])[..., 0]
        rss = square + (solution * (fitted - 2 * target)).sum(axis=1)
        variance = self._by_group(rss) / self._by_group(points)

        mean = np.zeros((k, layout.dimension))
        mean[:, : layout.n_specific] = solution[:, : layout.n_specific]
        mean[:, layout.n_specific : layout.n_fixed] = solution[:, after_loadings:]
        slopes = solution[: len(variance), layout.n_specific : after_loadings]
        loadings = span @ slopes.reshape(len(variance), rank, span.shape[1]).mT
        if rank:
            total, second = moments[1][..., -1], moments[2][..., -1]
            if layout.deviation_is_specific:
                centre = total / curves[:, None]
                shift = (loadings @ centre[..., None])[..., 0]
                mean[:, : layout.n_specific] += shift[:, : layout.n_specific]
                second = second - self._by_group(total[:, :, None] * centre[:, None])
            values, vectors = np.linalg.eigh(second / self._by_group(curves)[:, None, None])
            loadings = loadings @ (vectors * np.sqrt(np.maximum(values, 0))[:, None])
        return Components(mean, np.maximum(variance, VARIANCE_FLOOR), loadings)

    def start(
        self, block: RaggedBlock, posterior: Array, near: Components | None
    ) -> Components:
        if near is None or self.covariance.rank == 0:
            independent = replace(self, covariance=Covariance(0, self.covariance.shared))
            moments = independent.moments(block, posterior, None)
            near = independent.maximise(moments, self._neutral(len(posterior)))
        if self.covariance.rank == 0:
            return near
        near = self._restructured(block, posterior, near)
        _, latent = self.log_density(block, near)
        return self.maximise(self.moments(block, posterior, latent), near)

    def squared_errors(self, moments: Moments, mean: Array) -> Array:
        return (RaggedBlock.rss_weights(mean) * moments[0]).sum(axis=1)

    def _normal_equations(self, moments: Moments) -> tuple[Array, Array]:
        """Of the regression of y on D and on u ⊗ (D's deviation columns)."""
        layout, rank = self.layout, self.covariance.rank
        size, fixed, span = layout.dimension, layout.n_fixed, layout.deviation
        plain, *latent = (each.take(packed_rows(size + 1), axis=-1) for each in moments)
        if rank == 0:
            return plain[:, :fixed, :fixed], plain[:, :fixed, size]
        k, width = len(plain), rank * span.shape[1]
        mixed = (span.T @ latent[0][:, :, :size]).reshape(k, width, size + 1)
        second = (span.T @ latent[1][..., :size, :size] @ span).swapaxes(2, 3)
        normal = np.empty((k, fixed + width, fixed + width))
        normal[:, :fixed, :fixed] = plain[:, :fixed, :fixed]
        normal[:, fixed:, :fixed] = mixed[..., :fixed]
        normal[:, :fixed, fixed:] = mixed[..., :fixed].mT
        # A shared block matters only through its sum, so spread it evenly.
        normal[:, fixed:, fixed:] = second.reshape(-1, width, width) * (len(second) / k)
        target = np.concatenate([plain[:, :fixed, size], mixed[..., size]], axis=1)
        if layout.n_common == 0:
            return normal, target
        order = np.r_[: layout.n_specific, fixed : fixed + width, layout.n_specific : fixed]
        return normal[:, order][:, :, order], target[:, order]

    def _restructured(
        self, block: RaggedBlock, posterior: Array, near: Components
    ) -> Components:
        """`near` with this component's rank and sharing."""
        rank, span = self.covariance.rank, self.layout.deviation
        curves = posterior.sum(axis=1)
        g = span.T @ near.loadings @ near.loadings.mT @ span * np.ones((len(curves), 1, 1))
        if rank > near.loadings.shape[2]:
            g += self._unexplained(block, posterior.argmax(axis=0), near)
        total = self._by_group(curves)
        variance = self._by_group(curves * near.variance) / total
        values, vectors = np.linalg.eigh(
            self._by_group(curves[:, None, None] * g) / total[:, None, None]
        )
        # EM can never leave a loading of zero, so none may start there.
        spread = np.sqrt(np.maximum(values[:, -rank:], 0.05 * variance[:, None]))
        loadings = span @ vectors[..., -rank:] * spread[:, None]
        return Components(near.mean, variance, loadings)

    def _unexplained(self, block: RaggedBlock, labels: Array, near: Components) -> Array:
        """A rough scoring step for each cluster's G, upwards only, (K, q, q)."""
        span = self.layout.deviation
        observed = np.zeros((len(near.mean), span.shape[1], span.shape[1]))
        expected, curves = observed.copy(), np.bincount(labels, minlength=len(observed))
        for k in np.flatnonzero(curves).tolist():
            members = block.take(np.flatnonzero(labels == k))
            residuals = Residuals(members, *near.cluster(k))
            score = residuals.score @ span
            observed[k] = score.T @ score
            expected[k] = span.T @ residuals.total_information @ span
        curves = np.maximum(self._by_group(curves), 1)[:, None, None]
        expected = self._by_group(expected) / curves
        # Damp the directions that a cluster's curves hardly cover.
        scale = np.trace(expected, axis1=1, axis2=2)[:, None, None] / span.shape[1]
        root = inverse_root(expected + 0.01 * scale * np.eye(span.shape[1]))
        values, vectors = np.linalg.eigh(root.mT @ self._by_group(observed) @ root / curves)
        step = root @ vectors * np.sqrt(np.maximum(values - 1, 0))[:, None]
        return step @ step.mT
