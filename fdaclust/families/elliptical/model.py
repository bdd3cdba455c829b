"""The elliptical model around its normal part: the transformation and the tails."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.component import Component
from fdaclust.core.normal.parameters import GaussianParameters
from fdaclust.core.normal.statistics import RaggedBlock
from fdaclust.core.points import Points
from fdaclust.core.stand_in import StandIn
from fdaclust.families.elliptical.derivatives import Cluster
from fdaclust.families.elliptical.inference import FreeElliptical
from fdaclust.families.elliptical.parameters import EllipticalParameters
from fdaclust.families.elliptical.prediction import EllipticalPrediction
from fdaclust.families.elliptical.reporting import EllipticalReporting
from fdaclust.families.elliptical.serial import Process
from fdaclust.families.elliptical.tails import FIRST_NU, Tails, in_nu, newton_nu
from fdaclust.families.elliptical.transformation import (
    Slopes,
    SplineBlock,
    SplineMoments,
    Step,
    Transformation,
    collapsed,
)
from fdaclust.families.regression import OneResponse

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
            return self.block_of(
                points, np.vstack([points.design, points.response - points.offset])
            )
        values, slopes = self.transformation.evaluate(points.response)
        splines = self.block_of(points, np.vstack([points.design, values, points.offset]))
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
                by_nu[:2] = [np.vdot(posterior, each) for each in in_nu(latent.distance, m, nu)]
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

    def block_of(self, points: Points, stacked: Array) -> Any:
        """From the columns [D y]' at these points."""
        return RaggedBlock.of_points(points, stacked)

    def whitened(self, curves: Any, normal: Any, k: int) -> Any:
        """The statistics of curves whose noise in cluster k has been made independent."""
        return curves

    def process(self, normal: Any, k: int) -> Process | None:
        """Cluster k's serial noise."""
        return None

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
