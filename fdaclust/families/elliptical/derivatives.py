"""Derivatives of a normal curve's log density, -(log |V| + δ) / 2 with δ = r'V⁻¹r.

Let g = D'V⁻¹r and H = D'V⁻¹D, and write V_a for the derivative of V in a parameter a of
the covariance. Then

    parameters    of -δ / 2                                  of -log |V| / 2
    μ             g                                          0
    a             r'V⁻¹V_a V⁻¹r / 2                          -tr(V⁻¹V_a) / 2
    μ, μ          -H                                         0
    μ, a          -D'V⁻¹V_a V⁻¹r                             0
    a, b          r'V⁻¹(V_ab / 2 - V_a V⁻¹V_b)V⁻¹r           tr(V⁻¹V_a V⁻¹V_b - V⁻¹V_ab) / 2

For σ², V_a = I. For the loading of factor j on the axis z, V_a = D (z l_j' + l_j z') D',
and V_ab = D (z z*' + z* z') D' if b is the same factor's loading on z*, else 0. Every
entry is therefore a product of g and H taken between axes and loadings, or of their
counterparts g₂ and H₂ with V⁻² in place of V⁻¹. In the names below, `gz` is g'Z, `hlz` is L'HZ,
and so on.

The two columns are kept apart, as a scale mixture weights the first by its precision.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import LeastSquares
from fdaclust.core.normal.clusters import Residuals, apply

_STEP = 1e-3  # of a finite difference, in a logarithm


class Cluster(NamedTuple):
    """One cluster's μ, σ² and L; and the (P, q) `axes` Z along which L may move."""

    mean: Array
    variance: float
    loadings: Array
    axes: Array


class Derivatives:
    """Those of some curves, in the first `n_fixed` of μ, each factor's loadings, and σ²."""

    def __init__(self, curves: LeastSquares, cluster: Cluster, n_fixed: int) -> None:
        mean, variance, loadings, axes = cluster
        residuals = Residuals(curves, mean, variance, loadings)
        self.residuals = residuals
        self._axes = axes
        self._n_fixed = n_fixed
        self._gz = residuals.score @ axes
        self._gl = residuals.score @ loadings
        self._hz = residuals.information @ axes
        self._hl = residuals.information @ loadings
        self._hlz = loadings.T @ self._hz
        self._glz = _outer(self._gl, self._gz)
        # D'V⁻¹ = (I - absorbed) D' / σ², which turns each power of V⁻¹ into the next.
        self._absorbed = residuals.gram @ residuals.shrinkage
        self._trace = np.trace(self._absorbed, axis1=1, axis2=2)
        effects = residuals.deviation
        explained = (2 * residuals.projection - apply(residuals.gram, effects)) * effects
        rss = curves.rss(mean[None])[0]
        self._square = (rss - explained.sum(axis=1)) / variance**2  # r'V⁻²r

    @cached_property
    def distance_score(self) -> Array:
        """The gradient of -δ / 2, (n, d)."""
        in_mean = self.residuals.score[:, : self._n_fixed]
        in_loadings = self._glz.reshape(len(in_mean), -1)
        return np.column_stack([in_mean, in_loadings, self._square / 2])

    @cached_property
    def determinant_score(self) -> Array:
        """The gradient of -log |V| / 2, (n, d)."""
        m = self.residuals.block.lengths
        score = np.zeros(self.distance_score.shape)
        score[:, self._n_fixed : -1] = -self._hlz.reshape(len(self._hlz), -1)
        score[:, -1] = -(m - self._trace) / self.residuals.variance / 2
        return score

    def curvature(self, u: Array, v: Array) -> Array:
        """Minus the Hessians of -δ / 2 and -log |V| / 2, summed with the weights u and v."""
        n_fixed = self._n_fixed
        in_mean = _sum_outer(self.residuals.information, u)[:n_fixed, :n_fixed]
        mixed = _sum_outer(self._hz, u[:, None] * self._gl).transpose(0, 2, 1)
        mixed = mixed + _sum_outer(self._hl, u[:, None] * self._gz)
        mixed = mixed[:n_fixed].reshape(n_fixed, -1)
        inner = np.block([[in_mean, mixed], [mixed.T, self._among_loadings(u, v)]])
        last = self._with_variance(u, v)
        return np.block([[inner, last[:-1, None]], [last[None]]])

    def _among_loadings(self, u: Array, v: Array) -> Array:
        """The curvature's block for L, (rq, rq). Factors are j and k, and axes a and b."""
        loadings = self.residuals.loadings
        rank, q = loadings.shape[1], self._axes.shape[1]
        if rank == 0:
            return np.zeros((0, 0))
        hzz = self._axes.T @ self._hz
        hll = loadings.T @ self._hl
        gzz = _outer(self._gz, self._gz)
        gll = _outer(self._gl, self._gl)
        crossed = _sum_outer(self._hlz, _weighted(u, self._glz, v, self._hlz))
        block = (
            np.einsum("jbka->jakb", crossed)
            + np.einsum("kajb->jakb", crossed)
            + np.einsum("jkab->jakb", _sum_outer(hll, _weighted(u, gzz, v, hzz)))
            + np.einsum("abjk->jakb", _sum_outer(hzz, _weighted(u, gll, v, hll)))
            - np.einsum("jk,ab->jakb", np.eye(rank), _weighted(u, gzz, v, 2 * hzz).sum(axis=0))
        )
        return block.reshape(rank * q, rank * q)

    def _with_variance(self, u: Array, v: Array) -> Array:
        """The curvature's last row, which is that of σ², (d,)."""
        residuals, absorbed, axes = self.residuals, self._absorbed, self._axes
        variance, loadings = residuals.variance, residuals.loadings
        g, h = residuals.score, residuals.information
        g2 = (g - apply(absorbed, g)) / variance
        h2 = (h - absorbed @ h) / variance

        of_g = _outer(g2 @ loadings, self._gz) + _outer(self._gl, g2 @ axes)
        with_loadings = _weighted(u, of_g, v, 2 * loadings.T @ h2 @ axes).sum(axis=0)
        explained = (g * apply(residuals.shrinkage, g)).sum(axis=1)
        cube = (self._square - explained) / variance  # r'V⁻³r
        trace = residuals.block.lengths - 2 * self._trace
        trace = (trace + (absorbed * absorbed.mT).sum(axis=(1, 2))) / variance**2  # tr V⁻²
        with_mean = (u @ g2)[: self._n_fixed]
        return np.r_[with_mean, with_loadings.ravel(), u @ cube - v @ trace / 2]


def with_differences(
    derivatives: tuple[Array, Array],
    density_at: Callable[[Array], Array],
    score_at: Callable[[Array], Array],
    size: int,
    weights: Array,
) -> tuple[Array, Array]:
    """Extend scores and a curvature to `size` more parameters, by central differences.

    The functions give the curves' log densities and scores after a shift in those parameters.
    """
    score, curvature = derivatives
    steps = _STEP * np.eye(size)
    middle = density_at(np.zeros(size))
    up = np.array([density_at(step) for step in steps])
    down = np.array([density_at(-step) for step in steps])

    bends = (up + down - 2 * middle) @ weights
    second = np.diag(bends)
    for i, j in combinations(range(size), 2):
        both = density_at(steps[i] + steps[j]) + density_at(-steps[i] - steps[j]) - 2 * middle
        second[i, j] = second[j, i] = (both @ weights - bends[i] - bends[j]) / 2
    mixed = np.array([weights @ (score_at(-h) - score_at(h)) for h in steps]) / (2 * _STEP)
    return (
        np.hstack([score, (up - down).T / (2 * _STEP)]),
        np.block([[curvature, mixed.T], [mixed, -second / _STEP**2]]),
    )


def _weighted(u: Array, of_g: Array, v: Array, of_h: Array) -> Array:
    """u × (a product of g) - v × (its counterpart in H) / 2, for each curve."""
    return u[:, None, None] * of_g - v[:, None, None] * of_h / 2


def _outer(first: Array, second: Array) -> Array:
    """Each curve's outer product of two vectors, (n, a, b)."""
    return first[:, :, None] * second[:, None]


def _sum_outer(first: Array, second: Array) -> Array:
    """Σ_i first_i ⊗ second_i, where a `first` of length 1 is the same for all curves."""
    if len(first) == 1:
        return np.multiply.outer(first[0], second.sum(axis=0))
    return np.tensordot(first, second, (0, 0))
