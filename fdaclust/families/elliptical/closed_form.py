"""The normal part with independent noise and a free G, whose steps are in closed form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.component import Summation
from fdaclust.core.linalg import solve_stacked
from fdaclust.core.normal import steps
from fdaclust.core.normal.parameters import GaussianParameters, by_group
from fdaclust.core.normal.residuals import Residuals
from fdaclust.core.normal.statistics import ONE, SQUARE, GridBlock, RaggedBlock
from fdaclust.core.points import Columns
from fdaclust.core.stand_in import VARIANCE_FLOOR, StandIn
from fdaclust.core.structure import Layout
from fdaclust.families.elliptical.derivatives import Cluster, Derivatives
from fdaclust.families.elliptical.model import Elliptical, Latent
from fdaclust.families.elliptical.parameters import EllipticalParameters
from fdaclust.families.elliptical.tails import Tails
from fdaclust.families.elliptical.transformation import Step, quadratic_forms


@dataclass(frozen=True, eq=False)
class ClosedForm(Elliptical):
    """Its normal parameters are `GaussianParameters`."""

    @cached_property
    def mean_layout(self) -> Layout:
        """With any ridge, unless a transformation moves the scale that it rests on."""
        layout = super().mean_layout
        if layout.roughness is None or not self.covariance.rank or self.transformation:
            return layout
        return replace(layout, roughness=replace(layout.roughness, ridge=layout.ridge))

    def block_of_grid(
        self, columns: Columns, values: Array, profile: Array, is_orthonormal: bool
    ) -> Block:
        if self.transformation:
            return super().block_of_grid(columns, values, profile, is_orthonormal)
        kind = GridBlock if is_orthonormal else RaggedBlock
        return kind.of_grid(columns.rows, values - columns.offset, profile)

    def covariances(self, identified: int) -> tuple[int, tuple[bool, ...]]:
        return min(self.layout.deviation.shape[1], identified), (True, False)

    def normals(self, normal: GaussianParameters) -> GaussianParameters:
        return normal

    def stand_in(self, parameters: EllipticalParameters) -> StandIn:
        return parameters.normal

    def nearest_normal(self, stand_in: StandIn, like: Any) -> GaussianParameters:
        return GaussianParameters(*stand_in)

    def normal_from(self, arrays: Mapping[str, Array]) -> GaussianParameters:
        return GaussianParameters(*(arrays[name] for name in StandIn._fields))

    def n_normal(self, k: int) -> int:
        rank, shared, _ = self.covariance
        n_loadings = self.layout.deviation.shape[1] * rank - rank * (rank - 1) // 2
        return self.layout.n_coefficients(k) + (1 if shared else k) * (n_loadings + 1)

    # Fitting

    def normal_density(self, curves: Any, normal: StandIn) -> tuple[Array, Any]:
        return steps.log_density(curves, normal)

    def normal_distances(self, curves: Any, normal: StandIn) -> tuple[Array, Array, Any]:
        return steps.distances(curves, normal)

    def normal_moments(self, latent: Latent, posterior: Array, precision: Array | None) -> Any:
        return steps.moments(
            latent.curves,
            posterior,
            latent.normal,
            self.mean_layout,
            self.covariance,
            precision,
        )

    def normal_step(self, moments: Any, previous: EllipticalParameters) -> GaussianParameters:
        """With heavy tails, V is divided by the curves' mean precision (Kent et al. 1994).

        That is 1 at the maximum. Without it, long curves' precisions absorb an error in V.
        """
        found = steps.maximise(moments, previous.normal, self.mean_layout, self.covariance)
        if previous.nu == np.inf:
            return found
        (mean, variance, loadings), shared = found, self.covariance.shared
        precision = by_group(moments.sums[:, ONE], shared)
        if roughness := self.mean_layout.roughness:
            # A ridge on L lowers that sum at the maximum.
            precision = (
                precision + roughness.of_loadings(previous.normal.loadings) / previous.nu
            )
        precision = precision / by_group(moments.curves, shared)
        variance = np.maximum(
            variance / precision * (variance > VARIANCE_FLOOR), VARIANCE_FLOOR
        )
        return GaussianParameters(mean, variance, loadings / np.sqrt(precision)[:, None, None])

    def normal_start(self, curves: Any, posterior: Array, near: EllipticalParameters) -> Any:
        return steps.start(curves, posterior, near.normal, self.mean_layout, self.covariance)

    def maximise_spread(self, moments: Any, previous: Any, means_of: Any) -> Any | None:
        """σ² = Σ τ |y - Dμ|² / Σ τ m, in the paper's model. With deviations, μ is tied to L."""
        (rank, shared, _), mean = self.covariance, means_of.normal.mean
        if rank or self.transformation or previous.nu < np.inf:
            return None
        rss, points = (
            by_group(x, shared) for x in (moments.normal.rss(mean), moments.normal.points)
        )
        variance = np.maximum(rss / points, VARIANCE_FLOOR)
        none = np.zeros((len(rss), mean.shape[1], 0))
        return previous._replace(normal=GaussianParameters(mean, variance, none))

    def mean_step(self, parameters: Any, total: Summation) -> EllipticalParameters | None:
        """Generalised least squares, where deviations could stand in for a coefficient.

        The M-step treats them as missing data, and so would crawl.
        """
        layout, mean = self.mean_layout, parameters.normal.mean.copy()
        if not (layout.has_covariates and self.covariance.rank):
            return None
        if (sums := total(partial(self._mean_scoring, parameters))) is None:
            return None
        (score, information), penalty = sums, None
        if layout.roughness:
            score, penalty = layout.roughness.penalised(mean, score)
        step = solve_stacked(information, score, layout.n_specific, np.ones(len(mean)), penalty)
        mean[:, : layout.n_fixed] += step
        return parameters._replace(normal=parameters.normal._replace(mean=mean))

    def _mean_scoring(self, parameters: Any, block: Any, posterior: Array) -> Any:
        """The means' score and information; none on a grid, where the M-step is exact."""
        curves, size = self.transformed(block, parameters.weights), self.mean_layout.n_fixed
        if isinstance(curves, GridBlock):
            return None
        scores, informations = [], []
        for k, weights in enumerate(posterior):
            found = Residuals(curves, *parameters.normal.cluster(k))
            weights = weights * Tails(parameters.nu).precision(found.distance, curves.lengths)
            scores.append(weights @ found.score)
            informations.append(np.tensordot(weights, found.information, 1))
        return np.array(scores)[:, :size], np.array(informations)[:, :size, :size]

    def normal_information(self, moments: Any, normal: StandIn) -> Array:
        """Σ τ D'V⁻¹D at each cluster's mean D'D, which is exact on a grid or if G = 0."""
        _, variance, loadings = normal
        gram, variance, size = moments.gram, variance[:, None, None], self.mean_layout.n_fixed
        spread = gram @ loadings
        inner = loadings.mT @ spread + variance * np.eye(loadings.shape[2])
        one = (gram - spread @ np.linalg.solve(inner, spread.mT)) / variance
        return moments.sums[:, ONE, None, None] * one[:, :size, :size]

    def normal_rounding(self, moments: Any, normal: StandIn) -> float:
        """Residual sums are differences of terms as large as y'y, and are divided by σ²."""
        largest = (moments.sums[:, SQUARE] / normal.variance).sum()
        return self.layout.dimension * np.finfo(float).eps * largest

    def without_variance(self, parameters: EllipticalParameters) -> Array:
        return parameters.normal.variance <= VARIANCE_FLOOR * (1 + 1e-6)

    def quadratic_forms(self, splines: Any, latent: Latent, weights: Array) -> Array:
        return quadratic_forms(splines, latent.parameters.normal, latent.normal, weights)

    def following(self, normal: StandIn, step: Step) -> GaussianParameters:
        mean, growth = normal.mean / step.scale, step.growth
        mean[:, : self.layout.n_fixed] += step.shift
        loadings = normal.loadings * np.sqrt(growth)[:, None, None]
        return GaussianParameters(mean, normal.variance * growth, loadings)

    # Inference

    def _axes(self, loadings: Array) -> tuple[Array, Array]:
        """Orthonormal axes of G, (..., P, q), and L along them, (..., P, r).

        L is defined only up to rotation. In these it is diagonal, and moves only on and below
        that diagonal.
        """
        left, values, _ = np.linalg.svd(self.layout.deviation.T @ loadings)
        axes = self.layout.deviation @ left
        return axes, axes[..., : values.shape[-1]] * values[..., None, :]

    def coordinates(self, normal: StandIn) -> tuple[Array, Array, Array]:
        (k, _), (groups, _, rank) = normal.mean.shape, normal.loadings.shape
        layout = self.layout
        moving = np.triu(np.ones((rank, layout.deviation.shape[1]), dtype=bool)).ravel()
        is_free = np.tile(np.r_[np.ones(layout.n_fixed, bool), moving, True], (k, 1))
        sizes = [layout.n_specific, layout.n_common, len(moving) + 1]
        units = np.sqrt(normal.variance)[:, None] * np.ones(is_free.shape)
        units[:, -1] = normal.variance
        return np.repeat([False, True, groups == 1], sizes), is_free, units

    def normal_moved(self, normal: StandIn, step: Array) -> GaussianParameters:
        (axes, loadings), size = self._axes(normal.loadings), self.layout.n_fixed
        mean, own = normal.mean.copy(), step[: len(axes), size:]
        mean[:, :size] += step[:, :size]
        along = own[:, :-1].reshape(len(axes), loadings.shape[2], axes.shape[2])
        return GaussianParameters(
            mean, normal.variance + own[:, -1], loadings + axes @ along.mT
        )

    def cluster(self, normal: StandIn, k: int) -> tuple[Cluster, Array]:
        mean, variance, loadings = normal.cluster(k)
        axes, loadings = self._axes(loadings)
        size = self.layout.n_fixed + loadings.shape[1] * axes.shape[1] + 1
        return Cluster(mean, variance, loadings, axes), np.eye(size)

    def normal_derivatives(
        self, curves: Any, normal: StandIn, k: int, weights: Array, tails: Tails
    ) -> tuple[Array, Array]:
        parts = Derivatives(curves, self.cluster(normal, k)[0], self.layout.n_fixed)
        return tails.score(parts), tails.curvature(parts, weights)
