"""The elliptical model, and its steps in closed form."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, Block, Blocks, Columns, Points, StandIn
from fdaclust.core.linalg import solve_stacked
from fdaclust.core.model import Component, Summation
from fdaclust.core.normal.statistics import (
    ONE,
    SQUARE,
    GaussianParameters,
    GridBlock,
    RaggedBlock,
    Residuals,
    by_group,
)
from fdaclust.core.structure import Layout
from fdaclust.families.common import OneResponse
from fdaclust.families.elliptical.derivatives import Cluster, Derivatives
from fdaclust.families.elliptical.noise import WHITE, Noise, kind_of_noise
from fdaclust.families.elliptical.results import (
    EllipticalParameters,
    EllipticalPrediction,
    EllipticalReporting,
    FreeElliptical,
)
from fdaclust.families.elliptical.tails import FIRST_NU, Tails, derivatives_in_nu, newton_nu
from fdaclust.families.elliptical.transformation import (
    Slopes,
    SplineBlock,
    SplineMoments,
    Step,
    Transformation,
    collapsed,
    quadratic_forms,
)

# --- The elliptical model around its normal part: the transformation and the tails.


_NO_WEIGHTS = np.zeros(0)


class Latent(NamedTuple):
    """What an E-step leaves for `moments`; `curves` are those of H(y)."""

    parameters: EllipticalParameters
    curves: Any
    normal: Any
    distance: Any
    slope: Any


class Moments(NamedTuple):
    """Of each part. `by_nu` has Σ τ times the first two derivatives in ν, and Σ τ itself."""

    normal: Any
    by_nu: Any
    splines: Any


@dataclass(frozen=True, eq=False)
class Elliptical(OneResponse):
    """A subclass gives the methods of the last section, which concern the normal part alone."""

    @cached_property
    def given_nu(self) -> float | None:
        """Infinite for normal tails, and None if it is estimated."""
        return self.family.given_nu

    @cached_property
    def transformation(self) -> Transformation | None:
        return self.family.transformation

    def block_of_points(self, points: Points) -> Block:
        if not self.transformation:
            return self.noise_kind.block(
                points, np.vstack([points.design, points.response - points.offset])
            )
        values, slopes = self.transformation.evaluate(points.response)
        splines = self.noise_kind.block(
            points, np.vstack([points.design, values, points.offset])
        )
        first = collapsed(splines, self.layout.dimension, self.transformation.first_weights)
        return SplineBlock(
            Slopes(points.lengths, points.profile, slopes), splines, first.least_squares
        )

    def transformed(self, block: Any, weights: Array) -> Any:
        """The curves that the normal part describes."""
        return (
            collapsed(block.splines, self.layout.dimension, weights) if weights.size else block
        )

    # Fitting

    def log_density(self, block: Any, parameters: EllipticalParameters) -> tuple[Array, Latent]:
        normal, nu, weights = parameters
        curves, distance, slope = self.transformed(block, weights), None, None
        if nu == np.inf:
            density, latent = self.normal_density(curves, normal)
        else:
            distance, log_determinant, latent = self.normal_distances(curves, normal)
            density = Tails(nu).log_density(distance, log_determinant, curves.lengths)
        if weights.size:
            slope = weights @ block.slopes.values
            density += block.slopes.sum_by_curve(np.log(slope))
        return density, Latent(parameters, curves, latent, distance, slope)

    def moments(self, block: Any, posterior: Array, latent: Latent) -> Moments:
        nu, m, precision = latent.parameters.nu, latent.curves.lengths, None
        by_nu, splines = None, None
        if nu < np.inf:
            precision = Tails(nu).precision(latent.distance, m)
            by_nu = np.array([0, 0, posterior.sum()])
            if self.given_nu is None:
                by_nu[:2] = [
                    np.vdot(posterior, each)
                    for each in derivatives_in_nu(latent.distance, m, nu)
                ]
        if self.transformation:
            weights = posterior if precision is None else posterior * precision
            forms = self.quadratic_forms(block.splines, latent, weights)
            splines = SplineMoments.of(forms, block.slopes, latent.slope, posterior.sum(axis=0))
        return Moments(self.normal_moments(latent, posterior, precision), by_nu, splines)

    def maximise(
        self, moments: Moments, previous: EllipticalParameters
    ) -> EllipticalParameters:
        """Each part takes a step of its own, side by side."""
        normal, weights = self.normal_step(moments.normal, previous), previous.weights
        if self.transformation:
            shared = self.covariance.shared
            step = self.transformation.step(moments.splines, weights, self.mean_layout, shared)
            normal, weights = self.following(normal, step), step.weights
        nu = self.given_nu or newton_nu(previous.nu, *moments.by_nu[:2])
        return EllipticalParameters(normal, nu, weights)

    def start(
        self, block: Any, posterior: Array, near: EllipticalParameters | None
    ) -> EllipticalParameters:
        first = near or self._around(None)
        curves = self.transformed(block, first.weights)
        return self._around(self.normal_start(curves, posterior, first), near)

    def _around(
        self, normal: Any, like: EllipticalParameters | None = None
    ) -> EllipticalParameters:
        """With the tails and the transformation of `like`, or with their first values."""
        if like:
            return EllipticalParameters(normal, like.nu, like.weights)
        weights = self.transformation.first_weights if self.transformation else _NO_WEIGHTS
        return EllipticalParameters(normal, self.given_nu or FIRST_NU, weights)

    def rounding_error(self, moments: Moments, parameters: EllipticalParameters) -> float:
        """Γ(ν / 2) cancels, and a weight that is held at its floor may cost a trace."""
        error, nu = self.normal_rounding(moments.normal, parameters.normal), parameters.nu
        if nu < np.inf:
            error += np.finfo(float).eps * nu * abs(np.log(nu)) * moments.by_nu[2]
        return float(error + (1e-8 * moments.splines.points if moments.splines else 0))

    def mean_information(self, moments: Moments, parameters: EllipticalParameters) -> Array:
        if moments.splines:
            return moments.splines.forms[:, : self.layout.n_fixed, : self.layout.n_fixed]
        return self.normal_information(moments.normal, parameters.normal)

    # Searching

    def n_parameters(self, k: int) -> float:
        of_shape = len(self.transformation.centres) - 1 if self.transformation else 0
        return self.n_normal(k) + of_shape + (self.given_nu is None)

    def from_stand_in(
        self, stand_in: StandIn, like: EllipticalParameters | None = None
    ) -> EllipticalParameters:
        return self._around(self.nearest_normal(stand_in, like and like.normal), like)

    def with_heavy_tails(self) -> Component:
        if self.given_nu != np.inf:
            return self
        return self.family.with_nu(None).component(self.layout, self.covariance, self.structure)

    def screened(self, data: Blocks) -> list[Blocks]:
        """Where H is yet to be learned, a far curve may only be in a long tail."""
        return [] if self.transformation else [data]

    # Results

    def free_parameters(self, parameters: EllipticalParameters) -> Any:
        return FreeElliptical(self, parameters)

    def prediction(self, parameters: EllipticalParameters) -> EllipticalPrediction:
        return EllipticalPrediction(self, parameters)

    def reporting(self, parameters: EllipticalParameters) -> EllipticalReporting:
        return EllipticalReporting(self, parameters)

    def from_arrays(self, arrays: Mapping[str, Array]) -> EllipticalParameters:
        nu = self.given_nu or float(arrays["nu"])
        return EllipticalParameters(
            self.normal_from(arrays), nu, arrays.get("weights", _NO_WEIGHTS)
        )

    # The normal part

    @cached_property
    def noise_kind(self) -> type[Noise]:
        return kind_of_noise(self.structure)

    def noise(self, normal: Any, k: int) -> Noise:
        return WHITE

    @abstractmethod
    def normals(self, normal: Any) -> GaussianParameters:
        """The clusters of whitened curves."""

    @abstractmethod
    def normal_density(self, curves: Any, normal: Any) -> tuple[Array, Any]:
        """(K, n), and the latent moments."""

    @abstractmethod
    def normal_distances(self, curves: Any, normal: Any) -> tuple[Array, Array, Any]:
        """δ = r'V⁻¹r, log |2πV|, and the latent moments."""

    @abstractmethod
    def normal_moments(
        self, latent: Latent, posterior: Array, precision: Array | None
    ) -> Any: ...

    @abstractmethod
    def normal_step(self, moments: Any, previous: EllipticalParameters) -> Any: ...

    @abstractmethod
    def normal_start(self, curves: Any, posterior: Array, near: EllipticalParameters) -> Any:
        """`near.normal` may be None."""

    @abstractmethod
    def normal_rounding(self, moments: Any, normal: Any) -> float: ...

    @abstractmethod
    def normal_information(self, moments: Any, normal: Any) -> Array: ...

    @abstractmethod
    def n_normal(self, k: int) -> int: ...

    @abstractmethod
    def nearest_normal(self, stand_in: StandIn, like: Any) -> Any: ...

    @abstractmethod
    def normal_from(self, arrays: Mapping[str, Array]) -> Any: ...

    @abstractmethod
    def quadratic_forms(self, splines: Any, latent: Latent, weights: Array) -> Array:
        """Σ weights × X'V⁻¹X for the columns X of a block, (K, c, c)."""

    @abstractmethod
    def following(self, normal: Any, step: Step) -> Any:
        """Moved along with a step of H."""

    @abstractmethod
    def coordinates(self, normal: Any) -> tuple[Array, Array, Array]:
        """Which free parameters are common, (d,); which entries are free; and their units."""

    @abstractmethod
    def normal_moved(self, normal: Any, step: Array) -> Any:
        """After a (K, d) step in `coordinates`."""

    @abstractmethod
    def cluster(self, normal: Any, k: int) -> tuple[Cluster, Array]:
        """Cluster k, and a Jacobian in `coordinates`.

        Its rows are the parameters of `Derivatives`, and then the logarithms of any process.
        """

    @abstractmethod
    def normal_derivatives(
        self, curves: Any, normal: Any, k: int, weights: Array, tails: Tails
    ) -> tuple[Array, Array]:
        """Scores and curvature in `coordinates`, and then in any free log ν."""


# --- The normal part with independent noise and a free G, whose steps are in closed form.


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
        return curves.log_density(normal)

    def normal_distances(self, curves: Any, normal: StandIn) -> tuple[Array, Array, Any]:
        return curves.distances(normal)

    def normal_moments(self, latent: Latent, posterior: Array, precision: Array | None) -> Any:
        return latent.curves.moments(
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
        found = moments.maximise(previous.normal, self.mean_layout, self.covariance)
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
        return curves.start(posterior, near.normal, self.mean_layout, self.covariance)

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
