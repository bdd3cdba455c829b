"""The free parameters of an elliptical model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.free_parameters import FreeParameters, numbered
from fdaclust.families.elliptical.derivatives import with_differences
from fdaclust.families.elliptical.parameters import EllipticalParameters
from fdaclust.families.elliptical.tails import HIGHEST_NU, LOWEST_NU, Tails

if TYPE_CHECKING:
    from fdaclust.families.elliptical.model import Elliptical


class FreeElliptical(FreeParameters):
    """Those of the normal part, log ν, and the log weights of H.

    ν is left out if it is given or at a limit; so are the largest weight, and those at 0.
    """

    def __init__(self, model: "Elliptical", at: EllipticalParameters) -> None:
        self.model, self.at = model, at
        self.tails = Tails(at.nu, model.given_nu is None and LOWEST_NU < at.nu < HIGHEST_NU)
        others = np.argsort(-at.weights)[1:]
        self._moving = others[at.weights[others] > 1e-3 * at.weights.max(initial=0)]
        is_common, is_free, units = model.coordinates(at.normal)
        self.n_normal, more = len(is_common), self.tails.is_free + len(self._moving)
        is_free, units = (
            np.pad(x, [(0, 0), (0, more)], constant_values=1) for x in (is_free, units)
        )
        is_common = np.append(is_common, np.ones(more, dtype=bool))
        super().__init__(model.mean_layout, numbered(is_common, is_free), units)

    def moved(self, step: Array) -> EllipticalParameters:
        table = np.append(step, 0)[self.positions]
        of_nu, of_weights = np.split(table[0, self.n_normal :], [int(self.tails.is_free)])
        normal = self.model.normal_moved(self.at.normal, table[:, : self.n_normal])
        return EllipticalParameters(
            normal, self.at.nu * np.exp(of_nu.sum()), self._weights(of_weights)
        )

    def derivatives(self, block: Any, k: int, weights: Array) -> tuple[Array, Array]:
        """By differences in the few weights of H."""
        model, at, size = self.model, self.at, len(self._moving)

        def others_at(shift: Array) -> tuple[Array, Array]:
            curves = model.transformed(block, self._weights(shift))
            return model.normal_derivatives(curves, at.normal, k, weights, self.tails)

        def density_at(shift: Array) -> Array:
            own = at.take(np.array([k]))._replace(weights=self._weights(shift))
            return model.log_density(block, own)[0][0]

        found = others_at(np.zeros(size))
        if not size:
            return found
        return with_differences(found, density_at, lambda h: others_at(h)[0], size, weights)

    def _weights(self, shift: Array) -> Array:
        """The scale of H is held."""
        weights, transformation = self.at.weights.copy(), self.model.transformation
        if not transformation:
            return weights
        weights[self._moving] *= np.exp(shift)
        return weights * transformation.sd(self.at.weights) / transformation.sd(weights)
