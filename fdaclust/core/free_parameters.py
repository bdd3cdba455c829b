"""What inference needs of a model: coordinates around an estimate, and derivatives in them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.parameters import FamilyParameters
from fdaclust.core.structure import Layout


class FreeParameters(ABC):
    """The free parameters of K clusters, numbered from 0.

    `positions`, (K, d), has those on which each cluster's density depends, with -1 for an entry
    that is fixed. The first are the coefficients of its mean, in a `layout`. `units`, (K, d),
    has the order of each one's standard error from one curve.
    """

    def __init__(self, layout: Layout, positions: Array, units: Array) -> None:
        self.layout, self.positions, self.units = layout, positions, units
        self.size = int(positions.max()) + 1

    @abstractmethod
    def moved(self, step: Array) -> FamilyParameters:
        """The estimate after a step in these coordinates."""

    @abstractmethod
    def derivatives(self, block: Any, k: int, weights: Array) -> tuple[Array, Array]:
        """Of log f_k in `positions[k]`.

        Returns each curve's score, (n, d), and minus their weighted Hessian, (d, d).
        """

    def of_response(self, index: int) -> tuple["FreeParameters", int]:
        """Those of one response, and the position of its first among these."""
        return self, 0

    def of_mean(self, k: int, rows: Array) -> tuple[Array, Array]:
        """The positions of cluster k's coefficients, and its mean's gradient at rows of D."""
        size = self.layout.n_fixed
        return self.positions[k, :size], rows[..., :size]

    def rough_errors(self, sizes: Array) -> Array:
        """The order of each one's standard error, with so many curves in each cluster."""
        errors = np.zeros(self.size + 1)
        np.maximum.at(errors, self.positions, self.units / np.sqrt(sizes)[:, None])
        return errors[:-1]

    def roughness_information(self) -> Array:
        """The Hessian of the penalty on the means of smooth terms."""
        found, size = np.zeros((self.size, self.size)), self.layout.n_fixed
        if roughness := self.layout.roughness:
            penalty = roughness.quadratic(len(self.positions))[0][:size, :size]
            for positions in self.positions[:, :size]:
                found[np.ix_(positions, positions)] += penalty
        return found


def numbered(is_common: Array, is_free: Array) -> Array:
    """Positions for the (K, d) entries that are free; a column that `is_common` has one."""
    counts = is_free & (~is_common | (np.arange(len(is_free)) == 0)[:, None])
    positions = counts.cumsum().reshape(counts.shape) - 1
    return np.where(is_free, np.where(is_common, positions[0], positions), -1)
