"""Derivatives of a Gaussian curve's log density, -(log |V| + δ) / 2 with δ = r'V⁻¹r.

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
counterparts g₂ and H₂ with V⁻² in place of V⁻¹.

The two columns are kept apart, as a scale mixture weights the first by its precision.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.normal.residuals import Residuals, apply
from fdaclust.core.stand_in import LeastSquares

_STEP = 1e-3  # in a logarithm


class Cluster(NamedTuple):
    """One cluster's μ, σ² and L; and the (P, q) `axes` along which L may move."""

    mean: Array
    variance: float
    loadings: Array
    axes: Array


class Derivatives:
    """Those of some curves, in the first `n_fixed` of μ, each factor's loadings, and σ²."""

    def __init__(self, curves: LeastSquares, cluster: Cluster, n_fixed: int) -> None:
        mean, s, loadings, z = cluster
        self.residuals = residuals = Residuals(curves, mean, s, loadings)
        self._z, self._n_fixed = z, n_fixed
        g, h = residuals.score, residuals.information
        self._gz, self._gl, self._hz, self._hl = g @ z, g @ loadings, h @ z, h @ loadings
        self._hlz, self._glz = loadings.T @ self._hz, _outer(self._gl, self._gz)
        # D'V⁻¹ = (I - absorbed) D' / σ², which turns each power of V⁻¹ into the next.
        self._absorbed = residuals.gram @ residuals.shrinkage
        self._trace = np.trace(self._absorbed, axis1=1, axis2=2)
        deviation = residuals.deviation
        explained = (2 * residuals.projection - apply(residuals.gram, deviation)) * deviation
        self._square = (curves.rss(mean[None])[0] - explained.sum(axis=1)) / s**2  # r'V⁻²r

    @cached_property
    def distance_score(self) -> Array:
        """The gradient of -δ / 2, (n, d)."""
        by_mean = self.residuals.score[:, : self._n_fixed]
        return np.column_stack([by_mean, self._glz.reshape(len(by_mean), -1), self._square / 2])

    @cached_property
    def determinant_score(self) -> Array:
        """The gradient of -log |V| / 2, (n, d)."""
        m, score = self.residuals.block.lengths, np.zeros(self.distance_score.shape)
        score[:, self._n_fixed : -1] = -self._hlz.reshape(len(self._hlz), -1)
        score[:, -1] = -(m - self._trace) / self.residuals.variance / 2
        return score

    def curvature(self, of_distance: Array, of_determinant: Array) -> Array:
        """Minus the sum of the Hessians of both parts, each with its (n,) weights; (d, d)."""
        residuals, z, n_fixed, absorbed = self.residuals, self._z, self._n_fixed, self._absorbed
        g, h, s = residuals.score, residuals.information, residuals.variance
        gz, gl, hz, hl, hlz = self._gz, self._gl, self._hz, self._hl, self._hlz
        loadings, u, v = residuals.loadings, of_distance, of_determinant
        rank, q = loadings.shape[1], z.shape[1]
        g2, h2 = (g - apply(absorbed, g)) / s, (h - absorbed @ h) / s

        def weighted(of_g: Array, of_h: Array) -> Array:
            """u × (a product of g) - v × (its counterpart in H) / 2, for each curve."""
            return u[:, None, None] * of_g - v[:, None, None] * of_h / 2

        by_mean = _sum_outer(hz, u[:, None] * gl).transpose(0, 2, 1)
        by_mean = (by_mean + _sum_outer(hl, u[:, None] * gz))[:n_fixed].reshape(n_fixed, -1)
        by_loadings = np.zeros((rank, q, rank, q))
        if rank:
            hzz, hll, gzz = z.T @ hz, loadings.T @ hl, _outer(gz, gz)
            crossed = _sum_outer(hlz, weighted(self._glz, hlz))
            by_loadings = (
                np.einsum("jbka->jakb", crossed)
                + np.einsum("kajb->jakb", crossed)
                + np.einsum("jkab->jakb", _sum_outer(hll, weighted(gzz, hzz)))
                + np.einsum("abjk->jakb", _sum_outer(hzz, weighted(_outer(gl, gl), hll)))
                - np.einsum("jk,ab->jakb", np.eye(rank), weighted(gzz, 2 * hzz).sum(axis=0))
            )
        by_variance = weighted(
            _outer(g2 @ loadings, gz) + _outer(gl, g2 @ z), 2 * loadings.T @ h2 @ z
        ).sum(axis=0)
        cube = (self._square - (g * apply(residuals.shrinkage, g)).sum(axis=1)) / s  # r'V⁻³r
        trace2 = residuals.block.lengths - 2 * self._trace
        trace2 = (trace2 + (absorbed * absorbed.mT).sum(axis=(1, 2))) / s**2  # tr V⁻²
        last = np.r_[(u @ g2)[:n_fixed], by_variance.ravel(), u @ cube - v @ trace2 / 2]
        inner = np.block(
            [
                [_sum_outer(h, u)[:n_fixed, :n_fixed], by_mean],
                [by_mean.T, by_loadings.reshape(rank * q, rank * q)],
            ]
        )
        return np.block([[inner, last[:-1, None]], [last[None]]])


def with_differences(
    derivatives: tuple[Array, Array],
    density_at: Callable[[Array], Array],
    score_at: Callable[[Array], Array],
    size: int,
    weights: Array,
) -> tuple[Array, Array]:
    """Extend derivatives to `size` more parameters, in which the functions take a shift."""
    steps, middle = _STEP * np.eye(size), density_at(np.zeros(size))
    up, down = (np.array([density_at(sign * each) for each in steps]) for sign in (1, -1))
    bends = (up + down - 2 * middle) @ weights
    own = np.diag(bends)
    for i, j in combinations(range(size), 2):
        both = density_at(steps[i] + steps[j]) + density_at(-steps[i] - steps[j]) - 2 * middle
        own[i, j] = own[j, i] = (both @ weights - bends[i] - bends[j]) / 2
    mixed = np.array([weights @ (score_at(-h) - score_at(h)) for h in steps]) / (2 * _STEP)
    score, curvature = derivatives
    whole = np.block([[curvature, mixed.T], [mixed, -own / _STEP**2]])
    return np.hstack([score, (up - down).T / (2 * _STEP)]), whole


def _outer(first: Array, second: Array) -> Array:
    """Each curve's outer product of two vectors, (n, a, b)."""
    return first[:, :, None] * second[:, None]


def _sum_outer(first: Array, second: Array) -> Array:
    """Σ_i first_i ⊗ second_i, where a `first` of length 1 is the same for all curves."""
    if len(first) == 1:
        return np.multiply.outer(first[0], second.sum(axis=0))
    return np.tensordot(first, second, (0, 0))
