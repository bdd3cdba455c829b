"""Serial noise, whitened in time that is linear in the points.

Within a curve the noise has the covariance σ² W, with W = I + λR. The process behind R is
Markov: x_j = a_j x_{j-1} + an innovation of variance d_j. If B takes x to its innovations,
B W B' = BB' + λ diag(d) is tridiagonal, even where times tie, and |B| = 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.normal.statistics import RaggedBlock
from fdaclust.core.points import Ragged


class Process(NamedTuple):
    """λR: λ exp(-rate |t - u|); or without a rate, Brownian motion, λ min(t, u)."""

    ratio: float
    rate: float | None = None

    def covariance(self, t: Array, u: Array) -> Array:
        if self.rate is None:
            return self.ratio * np.maximum(np.minimum(t, u), 0)
        return self.ratio * np.exp(-self.rate * np.abs(t - u))

    def steps(self, gaps: Array, is_first: Array) -> tuple[Array, Array]:
        """a and λd, from the time since the last point, or since 0 for a curve's first."""
        if self.rate is None:
            return 1.0 - is_first, self.ratio * gaps
        decay = np.where(is_first, np.inf, self.rate * gaps)
        return np.exp(-decay), -self.ratio * np.expm1(-2 * decay)


@dataclass(frozen=True, eq=False)
class SerialBlock(Ragged):
    """Points in the order of their `time`, with the (P + 1, N) columns [D y]'."""

    time: Array
    stacked: Array

    @cached_property
    def least_squares(self) -> RaggedBlock:
        return RaggedBlock.of_points(self, self.stacked)

    def combined(self, matrix: Array) -> Self:
        """With other columns, each a row of `matrix` times these."""
        return replace(self, stacked=matrix @ self.stacked)

    def whitened(self, process: Process, columns: Array) -> tuple[Array, Array]:
        """(c, N) columns times W^(-1/2), and each curve's log |W|."""
        from scipy.linalg.lapack import dpttrf

        # A last point that belongs to no curve spares LAPACK a matrix of one entry.
        a, added = (np.append(each, 0) for each in process.steps(*self._gaps))
        diagonal, below, _ = dpttrf(1 + a * a + added, -a[1:])
        innovations = columns.copy()
        innovations[:, 1:] -= a[1:-1] * columns[:, :-1]
        white = _forward(below, innovations) / np.sqrt(diagonal[:-1])
        return white, self.sum_by_curve(np.log(diagonal[:-1]))

    def draw(self, process: Process, rng: np.random.Generator) -> Array:
        """The process at every point, in units of σ."""
        a, added = process.steps(*self._gaps)
        return _forward(-np.append(a[1:], 0), rng.normal(0, np.sqrt(added))[None])[0]

    @cached_property
    def _gaps(self) -> tuple[Array, Array]:
        is_first = np.zeros(len(self.time), dtype=bool)
        is_first[self.starts[self.lengths > 0]] = True
        return np.where(is_first, self.time, np.diff(self.time, prepend=0)), is_first


def _forward(below: Array, rows: Array) -> Array:
    """Solve x_j + below_{j-1} x_{j-1} = each of the (c, N) rows."""
    from scipy.linalg.lapack import dtbtrs

    if not rows.size:
        return rows
    return dtbtrs(np.array([np.ones(len(below)), below]), rows.T, uplo="L", diag="U")[0].T
