"""The parameters of elliptical clusters."""

from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.families.elliptical.tails import moved_nu
from fdaclust.families.elliptical.transformation import LEAST_WEIGHT


class EllipticalParameters(NamedTuple):
    """Those of the normal part; ν, which may be infinite; and the weights of H, if any."""

    normal: Any
    nu: float
    weights: Array

    def take(self, clusters: Array) -> "EllipticalParameters":
        return EllipticalParameters(self.normal.take(clusters), self.nu, self.weights)

    def flatten(self, like: "EllipticalParameters") -> Array:
        of_tails = [np.log(self.nu) if self.nu < np.inf else 0]
        return np.concatenate([self.weights, of_tails, self.normal.flatten(like.normal)])

    def unflatten(self, vector: Array) -> "EllipticalParameters":
        (normal, nu, weights), size = self, len(self.weights)
        # A ν that was given never moves, and may lie beyond the limits of an estimate.
        if nu < np.inf and (change := vector[size] - np.log(nu)):
            nu = moved_nu(nu, change)
        if size:
            weights = np.maximum(vector[:size], LEAST_WEIGHT * weights.max())
        return EllipticalParameters(normal.unflatten(vector[size + 1 :]), nu, weights)

    def arrays(self) -> dict[str, Array]:
        arrays = self.normal.arrays() | ({"nu": np.array(self.nu)} if self.nu < np.inf else {})
        return arrays | ({"weights": self.weights} if self.weights.size else {})
