"""An elliptical model's parameters, and the coordinates in which they have standard errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.results import FreeParameters, numbered
from fdaclust.core.structure import FamilyParameters, Layout
from fdaclust.families.elliptical.derivatives import Cluster, with_differences
from fdaclust.families.elliptical.noise import Curves
from fdaclust.families.elliptical.tails import Tails, moved_nu
from fdaclust.families.elliptical.transformation import (
    LEAST_WEIGHT,
    Transformation,
    transformed_curves,
)

NO_WEIGHTS = np.zeros(0)
_NEGLIGIBLE_WEIGHT = 1e-3  # of the largest; such a weight is at its boundary


class EllipticalParameters(NamedTuple):
    """Those of the normal part; ν, which may be infinite; and the weights of H, if any."""

    normal: Any  # `GaussianParameters`, or the `TableParameters` of a structured model
    nu: float
    weights: Array

    def take(self, clusters: Array) -> "EllipticalParameters":
        return EllipticalParameters(self.normal.take(clusters), self.nu, self.weights)

    def flatten(self, like: "EllipticalParameters") -> Array:
        log_nu = np.log(self.nu) if self.nu < np.inf else 0
        return np.concatenate([self.weights, [log_nu], self.normal.flatten(like.normal)])

    def unflatten(self, vector: Array) -> "EllipticalParameters":
        normal, nu, weights = self
        size = len(weights)
        if size:
            weights = np.maximum(vector[:size], LEAST_WEIGHT * weights.max())
        # A ν that was given never moves, and may lie beyond the limits of an estimate.
        if nu < np.inf and vector[size] != np.log(nu):
            nu = moved_nu(nu, vector[size] - np.log(nu))
        return EllipticalParameters(normal.unflatten(vector[size + 1 :]), nu, weights)

    def arrays(self) -> dict[str, Array]:
        arrays = dict(self.normal.arrays())
        if self.nu < np.inf:
            arrays["nu"] = np.array(self.nu)
        if self.weights.size:
            arrays["weights"] = self.weights
        return arrays


class Coordinates(ABC):
    """d coordinates for each of K clusters, around an estimate of the normal part."""

    @abstractmethod
    def entries(self) -> tuple[Array, Array, Array]:
        """Which are common to the clusters, (d,); which are free, (K, d); and their units."""

    @abstractmethod
    def moved(self, step: Array) -> FamilyParameters:
        """The normal part after a (K, d) step."""

    @abstractmethod
    def cluster(self, k: int) -> tuple[Cluster, Array]:
        """Cluster k, and a Jacobian in these coordinates.

        Its rows are the parameters of `Derivatives`, and then the `logs` of the noise.
        """

    @abstractmethod
    def derivatives(
        self, curves: Curves, k: int, weights: Array, tails: Tails
    ) -> tuple[Array, Array]:
        """Scores and curvature in these coordinates, and then in any free log ν."""


class FreeElliptical(FreeParameters):
    """Those of the normal part, log ν, and the log weights of H.

    ν is left out if it is given or at a limit; so are the largest weight, and those at 0.
    `log_density` is the model's.
    """

    def __init__(
        self,
        at: EllipticalParameters,
        layout: Layout,
        coordinates: Coordinates,
        tails: Tails,
        transformation: Transformation | None,
        log_density: Callable[[Any, EllipticalParameters], tuple[Array, object]],
    ) -> None:
        self.at = at
        self.coordinates = coordinates
        self.tails = tails
        self._transformation = transformation
        self._log_density = log_density
        smaller = np.argsort(-at.weights)[1:]
        is_positive = at.weights[smaller] > _NEGLIGIBLE_WEIGHT * at.weights.max(initial=0)
        self._free_weights = smaller[is_positive]

        is_common, is_free, units = coordinates.entries()
        self.n_normal = len(is_common)
        self.n_nu = 1 if tails.is_free else 0
        n_more = self.n_nu + len(self._free_weights)
        is_common = np.append(is_common, np.ones(n_more, dtype=bool))
        is_free = np.pad(is_free, [(0, 0), (0, n_more)], constant_values=True)
        units = np.pad(units, [(0, 0), (0, n_more)], constant_values=1)
        super().__init__(layout, numbered(is_common, is_free), units)

    def moved(self, step: Array) -> EllipticalParameters:
        by_cluster = np.append(step, 0)[self.positions]  # a fixed entry is at position -1
        of_nu, of_weights = np.split(by_cluster[0, self.n_normal :], [self.n_nu])
        return EllipticalParameters(
            self.coordinates.moved(by_cluster[:, : self.n_normal]),
            self.at.nu * np.exp(of_nu.sum()),
            self._moved_weights(of_weights),
        )

    def derivatives(self, block: Any, k: int, weights: Array) -> tuple[Array, Array]:
        """By differences in the few weights of H."""

        def others_at(shift: Array) -> tuple[Array, Array]:
            curves = transformed_curves(
                block, self.layout.dimension, self._moved_weights(shift)
            )
            return self.coordinates.derivatives(curves, k, weights, self.tails)

        def density_at(shift: Array) -> Array:
            cluster = self.at.take(np.array([k]))._replace(weights=self._moved_weights(shift))
            density, _ = self._log_density(block, cluster)
            return density[0]

        size = len(self._free_weights)
        others = others_at(np.zeros(size))
        if not size:
            return others
        return with_differences(others, density_at, lambda h: others_at(h)[0], size, weights)

    def _moved_weights(self, shift: Array) -> Array:
        """The scale of H is held."""
        transformation = self._transformation
        weights = self.at.weights.copy()
        if not transformation:
            return weights
        weights[self._free_weights] *= np.exp(shift)
        return weights * transformation.sd(self.at.weights) / transformation.sd(weights)
