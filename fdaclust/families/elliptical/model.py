"""The elliptical model, and its steps in closed form.

`Elliptical` wraps the transformation H and the tails around a normal part. `ClosedForm` is the
normal part with white noise and a free G; `structured.py` has any other.
"""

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
from fdaclust.core.normal.clusters import GaussianParameters, Residuals, by_group
from fdaclust.core.normal.moments import GaussianMoments
from fdaclust.core.normal.statistics import GaussianBlock, GridBlock, LatentFactors, RaggedBlock
from fdaclust.core.normal.tables import ONE, SQUARE
from fdaclust.core.results import FreeParameters, Prediction, Reporting
from fdaclust.core.structure import FamilyParameters, Layout
from fdaclust.families.common import OneResponse
from fdaclust.families.elliptical.derivatives import Cluster, Derivatives
from fdaclust.families.elliptical.noise import WHITE, Curves, Noise, kind_of_noise
from fdaclust.families.elliptical.parameters import (
    NO_WEIGHTS,
    Coordinates,
    EllipticalParameters,
    FreeElliptical,
)
from fdaclust.families.elliptical.results import (
    EllipticalPrediction,
    EllipticalReporting,
    Fitted,
)
from fdaclust.families.elliptical.tails import (
    FIRST_NU,
    HIGHEST_NU,
    LOWEST_NU,
    Tails,
    derivatives_in_nu,
    newton_nu,
)
from fdaclust.families.elliptical.transformation import (
    FittedTransformation,
    Slopes,
    SplineBlock,
    SplineMoments,
    Step,
    Transformation,
    collapsed,
    quadratic_forms,
    transformed_curves,
)


class Latent(NamedTuple):
    """What an E-step leaves for `moments`."""

    parameters: EllipticalParameters
    curves: Curves  # those of H(y)
    normal: Any  # of whichever type the normal part makes
    distance: Array  # δ, (K, n), if the tails are heavy
    slope: Array  # H'(y), (N,), if there is an H


class Moments(NamedTuple):
    """The weighted sums of each part that the model has."""

    normal: Any  # of whichever type the normal part makes
    by_nu: Array | None  # Σ τ times the first two derivatives in ν, and Σ τ itself
    splines: SplineMoments | None


_UNUSED = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Elliptical(OneResponse):
    """A subclass is a normal part, and gives the abstract methods of the last section."""

    @cached_property
    def given_nu(self) -> float | None:
        """Infinite for normal tails, and None if it is estimated."""
        return self.family.given_nu

    @cached_property
    def transformation(self) -> Transformation | None:
        return self.family.transformation

    @cached_property
    def noise_kind(self) -> type[Noise]:
        return kind_of_noise(self.structure)

    # Reading

    def block_of_points(self, points: Points) -> Block:
        if not self.transformation:
            stacked = np.vstack([points.design, points.response - points.offset])
            return self.noise_kind.block(points, stacked)
        values, slopes = self.transformation.evaluate(points.response)
        stacked = np.vstack([points.design, values, points.offset])
        splines = self.noise_kind.block(points, stacked)
        first = collapsed(splines, self.layout.dimension, self.transformation.first_weights)
        return SplineBlock(
            Slopes(points.lengths, points.profile, slopes), splines, first.least_squares
        )

    def transformed(self, block: Any, weights: Array) -> Curves:
        """The curves that the normal part describes."""
        return transformed_curves(block, self.layout.dimension, weights)

    # Parameters

    def around(
        self, normal: FamilyParameters | None, like: EllipticalParameters | None = None
    ) -> EllipticalParameters:
        """A normal part, with the tails and the H of `like`, or with their first values."""
        if like:
            return EllipticalParameters(normal, like.nu, like.weights)
        weights = self.transformation.first_weights if self.transformation else NO_WEIGHTS
        return EllipticalParameters(normal, self.given_nu or FIRST_NU, weights)

    def around_saved(
        self, normal: FamilyParameters, arrays: Mapping[str, Array]
    ) -> EllipticalParameters:
        """A normal part, with the tails and the H that were saved among these arrays."""
        nu = self.given_nu or float(arrays["nu"])
        return EllipticalParameters(normal, nu, arrays.get("weights", NO_WEIGHTS))

    @property
    def n_shape_parameters(self) -> int:
        """Those of H, whose scale is fixed, and of the tails."""
        count = len(self.transformation.centres) - 1 if self.transformation else 0
        if self.given_nu is None:
            count += 1
        return count

    # Fitting

    def log_density(self, block: Any, parameters: EllipticalParameters) -> tuple[Array, Latent]:
        curves = self.transformed(block, parameters.weights)
        density, distance, latent = self.curve_density(curves, parameters.normal, parameters.nu)
        slope = _UNUSED
        if parameters.weights.size:
            slope = parameters.weights @ block.slopes.values
            density += block.slopes.sum_by_curve(np.log(slope))
        return density, Latent(parameters, curves, latent, distance, slope)

    def moments(self, block: Any, posterior: Array, latent: Latent) -> Moments:
        nu, m = latent.parameters.nu, latent.curves.lengths
        precision = by_nu = splines = None
        if nu < np.inf:
            precision = Tails(nu).precision(latent.distance, m)
            by_nu = np.array([0, 0, posterior.sum()])
            if self.given_nu is None:
                first, second = derivatives_in_nu(latent.distance, m, nu)
                by_nu[:2] = np.vdot(posterior, first), np.vdot(posterior, second)
        if self.transformation:
            weights = posterior if precision is None else posterior * precision
            forms = self.quadratic_forms(block.splines, latent, weights)
            splines = SplineMoments.of(forms, block.slopes, latent.slope, posterior.sum(axis=0))
        return Moments(self.normal_moments(latent, posterior, precision), by_nu, splines)

    def maximise(
        self, moments: Moments, previous: EllipticalParameters
    ) -> EllipticalParameters:
        """Each part takes a step of its own, side by side."""
        normal = self.normal_step(moments.normal, previous)
        weights = previous.weights
        if self.transformation and moments.splines:
            shared = self.covariance.shared
            step = self.transformation.step(moments.splines, weights, self.mean_layout, shared)
            normal = self.following(normal, step)
            weights = step.weights
        nu = self.given_nu
        if nu is None:
            assert moments.by_nu is not None
            nu = newton_nu(previous.nu, *moments.by_nu[:2])
        return EllipticalParameters(normal, nu, weights)

    def with_shape_rounding(self, error: float, moments: Moments, nu: float) -> float:
        """The normal part's rounding error, plus that of the tails and of H."""
        if moments.by_nu is not None:
            # Γ(ν / 2) cancels.
            error += np.finfo(float).eps * nu * abs(np.log(nu)) * moments.by_nu[2]
        if moments.splines:
            # A weight that is held at its floor may cost a trace.
            error += 1e-8 * float(moments.splines.points)
        return float(error)

    # Searching

    def with_heavy_tails(self) -> Component:
        if self.given_nu != np.inf:
            return self
        return self.family.with_nu(None).component(self.layout, self.covariance, self.structure)

    def screened(self, data: Blocks) -> list[Blocks]:
        """Where H is yet to be learned, a far curve may only be in a long tail."""
        return [] if self.transformation else [data]

    # Results

    def free_parameters(self, parameters: EllipticalParameters) -> FreeParameters:
        return self._free(parameters)

    def prediction(self, parameters: EllipticalParameters) -> Prediction:
        return EllipticalPrediction(self.fitted(parameters))

    def reporting(self, parameters: EllipticalParameters) -> Reporting:
        return EllipticalReporting(
            self.fitted(parameters),
            self.family.with_nu(parameters.nu),
            self.structure,
            is_nu_given=self.given_nu is not None,
            n_covariances=len(self.stand_in(parameters).variance),
            free_parameters=partial(self._free, parameters),
        )

    def fitted(self, at: EllipticalParameters) -> Fitted:
        normals, noises = self.clusters(at.normal)
        if not self.transformation:
            return Fitted(normals, noises, at.nu)
        h = FittedTransformation(self.transformation, at.weights, floor=self.family.limits[0])
        return Fitted(normals, noises, at.nu, h)

    def _free(self, at: EllipticalParameters) -> FreeElliptical:
        tails = Tails(at.nu, is_free=self.given_nu is None and LOWEST_NU < at.nu < HIGHEST_NU)
        coordinates = self.coordinates(at.normal)
        return FreeElliptical(
            at, self.mean_layout, coordinates, tails, self.transformation, self.log_density
        )

    # The normal part, which owns the types of its parameters and moments

    @abstractmethod
    def curve_density(self, curves: Curves, normal: Any, nu: float) -> tuple[Array, Array, Any]:
        """The log density of H(y), (K, n); δ = r'V⁻¹r, if ν is finite; and latent moments."""

    @abstractmethod
    def normal_moments(self, latent: Latent, posterior: Array, precision: Array | None) -> Any:
        """The weighted sums that `normal_step` needs."""

    @abstractmethod
    def normal_step(self, moments: Any, previous: EllipticalParameters) -> FamilyParameters:
        """The M-step of the normal part."""

    @abstractmethod
    def quadratic_forms(self, splines: Curves, latent: Latent, weights: Array) -> Array:
        """For the step of H: Σ weights × X'V⁻¹X for the columns X of a block, (K, c, c)."""

    @abstractmethod
    def following(self, normal: Any, step: Step) -> FamilyParameters:
        """The normal part, moved along with a step of H."""

    @abstractmethod
    def clusters(self, normal: Any) -> tuple[GaussianParameters, list[Noise]]:
        """The normals of whitened curves, and each cluster's noise, which whitens them."""

    @abstractmethod
    def coordinates(self, normal: Any) -> Coordinates:
        """Those of its standard errors."""


@dataclass(frozen=True, eq=False)
class ClosedForm(Elliptical):
    """White noise and a free G. Its normal parameters are `GaussianParameters`."""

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

    # Parameters

    def n_parameters(self, k: int) -> float:
        rank, shared, _ = self.covariance
        n_covariances = 1 if shared else k
        n_loadings = self.layout.deviation.shape[1] * rank - rank * (rank - 1) // 2
        n_normal = self.layout.n_coefficients(k) + n_covariances * (n_loadings + 1)
        return n_normal + self.n_shape_parameters

    def stand_in(self, parameters: EllipticalParameters) -> StandIn:
        return parameters.normal

    def from_stand_in(
        self, stand_in: StandIn, like: EllipticalParameters | None = None
    ) -> EllipticalParameters:
        return self.around(GaussianParameters(*stand_in), like)

    def from_arrays(self, arrays: Mapping[str, Array]) -> EllipticalParameters:
        normal = GaussianParameters(*(arrays[name] for name in StandIn._fields))
        return self.around_saved(normal, arrays)

    def clusters(self, normal: GaussianParameters) -> tuple[GaussianParameters, list[Noise]]:
        return normal, [WHITE] * len(normal.mean)

    def coordinates(self, normal: GaussianParameters) -> Coordinates:
        return _AlongAxes(normal, self.layout)

    # The steps of EM

    def start(
        self, block: Any, posterior: Array, near: EllipticalParameters | None
    ) -> EllipticalParameters:
        first = near or self.around(None)
        curves = self.transformed(block, first.weights)
        normal = curves.start(posterior, first.normal, self.mean_layout, self.covariance)
        return first._replace(normal=normal)

    def curve_density(
        self, curves: GaussianBlock, normal: GaussianParameters, nu: float
    ) -> tuple[Array, Array, LatentFactors]:
        if nu == np.inf:
            density, latent = curves.log_density(normal)
            return density, _UNUSED, latent
        distance, log_determinant, latent = curves.distances(normal)
        density = Tails(nu).log_density(distance, log_determinant, curves.lengths)
        return density, distance, latent

    def normal_moments(
        self, latent: Latent, posterior: Array, precision: Array | None
    ) -> GaussianMoments:
        return latent.curves.moments(
            posterior, latent.normal, self.mean_layout, self.covariance, precision
        )

    def normal_step(
        self, moments: GaussianMoments, previous: EllipticalParameters
    ) -> GaussianParameters:
        """With heavy tails, V is divided by the curves' mean precision (Kent et al. 1994).

        That is 1 at the maximum. Without it, long curves' precisions absorb an error in V.
        """
        updated = moments.maximise(previous.normal, self.mean_layout, self.covariance)
        if previous.nu == np.inf:
            return updated
        mean, variance, loadings = updated
        total = by_group(moments.sums[:, ONE], self.covariance.shared)
        if roughness := self.mean_layout.roughness:
            # A ridge on L lowers that sum at the maximum.
            total = total + roughness.of_loadings(previous.normal.loadings) / previous.nu
        precision = total / by_group(moments.curves, self.covariance.shared)
        # A variance that is at its floor stays there.
        variance = variance / precision * (variance > VARIANCE_FLOOR)
        loadings = loadings / np.sqrt(precision)[:, None, None]
        return GaussianParameters(mean, np.maximum(variance, VARIANCE_FLOOR), loadings)

    def quadratic_forms(self, splines: RaggedBlock, latent: Latent, weights: Array) -> Array:
        return quadratic_forms(splines, latent.parameters.normal, latent.normal, weights)

    def following(self, normal: GaussianParameters, step: Step) -> GaussianParameters:
        mean = normal.mean / step.scale
        mean[:, : self.layout.n_fixed] += step.shift
        loadings = normal.loadings * np.sqrt(step.growth)[:, None, None]
        return GaussianParameters(mean, normal.variance * step.growth, loadings)

    def rounding_error(self, moments: Moments, parameters: EllipticalParameters) -> float:
        """Residual sums are differences of terms as large as y'y, and are divided by σ²."""
        largest = (moments.normal.sums[:, SQUARE] / parameters.normal.variance).sum()
        error = self.layout.dimension * np.finfo(float).eps * largest
        return self.with_shape_rounding(error, moments, parameters.nu)

    def without_variance(self, parameters: EllipticalParameters) -> Array:
        return parameters.normal.variance <= VARIANCE_FLOOR * (1 + 1e-6)

    # Steps in the means or in the spread alone

    def maximise_spread(
        self, moments: Moments, previous: EllipticalParameters, means_of: EllipticalParameters
    ) -> EllipticalParameters | None:
        """σ² = Σ τ |y - Dμ|² / Σ τ m, in the paper's model. Random effects tie μ to L."""
        rank, shared, _ = self.covariance
        if rank or self.transformation or previous.nu < np.inf:
            return None
        mean = means_of.normal.mean
        rss = by_group(moments.normal.rss(mean), shared)
        variance = np.maximum(rss / by_group(moments.normal.points, shared), VARIANCE_FLOOR)
        no_loadings = np.zeros((len(rss), mean.shape[1], 0))
        return previous._replace(normal=GaussianParameters(mean, variance, no_loadings))

    def mean_step(
        self, parameters: EllipticalParameters, total: Summation
    ) -> EllipticalParameters | None:
        """Generalised least squares, where random effects could stand in for a coefficient.

        The M-step treats them as missing data, and so would crawl.
        """
        layout = self.mean_layout
        if not (layout.has_covariates and self.covariance.rank):
            return None
        sums = total(partial(self._mean_scoring, parameters))
        if sums is None:
            return None
        score, information = sums
        mean = parameters.normal.mean.copy()
        penalty = None
        if layout.roughness:
            score, penalty = layout.roughness.penalised(mean, score)
        step = solve_stacked(information, score, layout.n_specific, np.ones(len(mean)), penalty)
        mean[:, : layout.n_fixed] += step
        return parameters._replace(normal=parameters.normal._replace(mean=mean))

    def _mean_scoring(
        self, parameters: EllipticalParameters, block: Block, posterior: Array
    ) -> tuple[Array, Array] | None:
        """The means' score and information; none on a grid, where the M-step is exact."""
        curves = self.transformed(block, parameters.weights)
        if isinstance(curves, GridBlock):
            return None
        tails, size = Tails(parameters.nu), self.mean_layout.n_fixed
        scores, informations = [], []
        for k, in_cluster in enumerate(posterior):
            residuals = Residuals(curves, *parameters.normal.cluster(k))
            weights = in_cluster * tails.precision(residuals.distance, curves.lengths)
            scores.append(weights @ residuals.score)
            informations.append(np.tensordot(weights, residuals.information, 1))
        return np.array(scores)[:, :size], np.array(informations)[:, :size, :size]

    def mean_information(self, moments: Moments, parameters: EllipticalParameters) -> Array:
        """Σ τ D'V⁻¹D at each cluster's mean D'D, which is exact on a grid or if G = 0."""
        size = self.mean_layout.n_fixed
        if moments.splines:
            return moments.splines.forms[:, :size, :size]
        _, variance, loadings = parameters.normal
        variance = variance[:, None, None]
        gram = moments.normal.gram
        spread = gram @ loadings
        inner = loadings.mT @ spread + variance * np.eye(loadings.shape[2])
        of_one_curve = (gram - spread @ np.linalg.solve(inner, spread.mT)) / variance
        return moments.normal.sums[:, ONE, None, None] * of_one_curve[:, :size, :size]


@dataclass(frozen=True, eq=False)
class _AlongAxes(Coordinates):
    """The fixed coefficients, each factor's loadings on the principal axes of G, and σ².

    L is defined only up to rotation. In those axes it is diagonal, and moves only on and below
    that diagonal.
    """

    normal: GaussianParameters
    layout: Layout

    def _axes(self, loadings: Array) -> tuple[Array, Array]:
        """Orthonormal axes of G, (..., P, q), and L along them, (..., P, r)."""
        left, values, _ = np.linalg.svd(self.layout.deviation.T @ loadings)
        axes = self.layout.deviation @ left
        return axes, axes[..., : values.shape[-1]] * values[..., None, :]

    def entries(self) -> tuple[Array, Array, Array]:
        mean, variance, loadings = self.normal
        groups, _, rank = loadings.shape
        layout = self.layout
        moves = np.triu(np.ones((rank, layout.deviation.shape[1]), dtype=bool)).ravel()
        counts = [layout.n_specific, layout.n_common, len(moves) + 1]
        is_common = np.repeat([False, True, groups == 1], counts)
        is_free = np.tile(np.r_[np.ones(layout.n_fixed, bool), moves, True], (len(mean), 1))
        units = np.sqrt(variance)[:, None] * np.ones(is_free.shape)
        units[:, -1] = variance
        return is_common, is_free, units

    def moved(self, step: Array) -> GaussianParameters:
        axes, loadings = self._axes(self.normal.loadings)
        groups, _, rank = loadings.shape
        size = self.layout.n_fixed
        mean = self.normal.mean.copy()
        mean[:, :size] += step[:, :size]
        along_axes = step[:groups, size:-1].reshape(groups, rank, axes.shape[2])
        variance = self.normal.variance + step[:groups, -1]
        return GaussianParameters(mean, variance, loadings + axes @ along_axes.mT)

    def cluster(self, k: int) -> tuple[Cluster, Array]:
        mean, variance, loadings = self.normal.cluster(k)
        axes, loadings = self._axes(loadings)
        size = self.layout.n_fixed + loadings.shape[1] * axes.shape[1] + 1
        return Cluster(mean, variance, loadings, axes), np.eye(size)

    def derivatives(
        self, curves: GaussianBlock, k: int, weights: Array, tails: Tails
    ) -> tuple[Array, Array]:
        cluster, _ = self.cluster(k)
        normal = Derivatives(curves, cluster, self.layout.n_fixed)
        return tails.score(normal), tails.curvature(normal, weights)
