"""The splines of which templates are made, and a penalised regression on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.bases import PSpline
from fdaclust.registration.bins import N_BINS, Bins
from fdaclust.registration.model import GRID
from fdaclust.registration.warps import Warping

_MOST = 100  # over the range of the data


@dataclass(frozen=True, eq=False)
class Splines:
    """Their `values` on the grid, (GRID + 1, P)."""

    values: Array
    is_periodic: bool

    @classmethod
    def of(cls, bins: Bins, warping: Warping) -> Self:
        """The points of all curves together set their number."""
        times = bins.on_one_grid(bins.count).any(axis=0).reshape(-1, N_BINS).sum(axis=1).max()
        size = min(0.6 * np.sqrt((bins.count > 0).sum()), 0.8 * times, _MOST)
        low, high = warping.reach
        knots = tuple(np.linspace(low, high, int(max(size, 6) * (high - low))))
        basis = (
            PSpline(knots=knots[:-1], period=1) if warping.is_periodic else PSpline(knots=knots)
        )
        return cls(basis.design_matrix(np.linspace(low, high, GRID + 1)), warping.is_periodic)

    @cached_property
    def _roughness(self) -> Array:
        """Of second differences, and a little of first ones, so that the ends level off."""

        def differences(rows: Array) -> Array:
            return (rows - np.roll(rows, 1, axis=0))[0 if self.is_periodic else 1 :]

        first = differences(plain := np.eye(self.values.shape[1]))
        second = differences(first)
        return second.T @ second + 0.1 * first.T @ first + 1e-6 * plain

    @cached_property
    def _overlaps(self) -> tuple[Array, Array, Any]:
        """The pairs of splines that overlap, and their products, (pairs, GRID + 1)."""
        from scipy.sparse import csr_array

        a, b = np.nonzero(self.values.T @ self.values + np.abs(self._roughness))
        return a, b, csr_array(self.values.T[a] * self.values.T[b])

    def fit(
        self, squares: Array, products: Array, smoothing: Array
    ) -> tuple[Array, Array, float]:
        """The c functions f in y = x'f(t), from Σ x x' and Σ x y in each cell of the grid.

        Also their next weights of roughness, by Fellner and Schall's update, and their df.
        """
        from scipy.sparse import bsr_array
        from scipy.sparse.linalg import spsolve

        (a, b, overlaps), rough = self._overlaps, self._roughness
        c, size = len(smoothing), len(rough)
        blocks = (overlaps @ squares.reshape(GRID + 1, -1)).reshape(-1, c, c)
        blocks += rough[a, b, None, None] * np.diag(smoothing)
        normal = bsr_array((blocks, b, np.searchsorted(a, range(size + 1)))).tocsc()
        found = (
            spsolve(normal, (self.values.T @ products).ravel(), "NATURAL").reshape(size, c).T
        )
        alone = np.zeros((c, size, size))
        alone[:, a, b] = blocks.diagonal(axis1=1, axis2=2).T
        inverses = np.linalg.inv(alone)
        df = size - smoothing * (inverses * rough).sum(axis=(1, 2))
        smoothing = np.clip(df / ((found @ rough * found).sum(axis=1) + 1e-12), 1e-2, 1e8)
        return self.values @ found.T, smoothing, float(df.sum())
