"""How a curve varies around its mean: the derivatives of its density, tails, serial noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import LeastSquares, Ragged
from fdaclust.core.linalg import by_length
from fdaclust.core.normal.statistics import RaggedBlock, Residuals, apply

# --- Derivatives of a Gaussian curve's log density, -(log |V| + δ) / 2 with δ = r'V⁻¹r.
#
# Let g = D'V⁻¹r and H = D'V⁻¹D, and write V_a for the derivative of V in a parameter a of
# the covariance. Then
#
#     parameters    of -δ / 2                                  of -log |V| / 2
#     μ             g                                          0
#     a             r'V⁻¹V_a V⁻¹r / 2                          -tr(V⁻¹V_a) / 2
#     μ, μ          -H                                         0
#     μ, a          -D'V⁻¹V_a V⁻¹r                             0
#     a, b          r'V⁻¹(V_ab / 2 - V_a V⁻¹V_b)V⁻¹r           tr(V⁻¹V_a V⁻¹V_b - V⁻¹V_ab) / 2
#
# For σ², V_a = I. For the loading of factor j on the axis z, V_a = D (z l_j' + l_j z') D',
# and V_ab = D (z z*' + z* z') D' if b is the same factor's loading on z*, else 0. Every
# entry is therefore a product of g and H taken between axes and loadings, or of their
# counterparts g₂ and H₂ with V⁻² in place of V⁻¹.
#
# The two columns are kept apart, as a scale mixture weights the first by its precision.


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


# --- Student-t curves: Gaussian ones whose covariance is V_i / w_i, w_i ~ Gamma(ν/2, ν/2).
#
# One latent precision w_i scales a whole curve, its deviation and its noise alike. With
# δ = r'V⁻¹r, the m points of a curve have
#
#     log f = log Γ((ν + m) / 2) - log Γ(ν / 2) - (m / 2) log(ν / 2)
#             - log |2πV| / 2 - (ν + m) log(1 + δ / ν) / 2,
#
# and E[w | y] = (ν + m) / (ν + δ) is the curve's weight in the M-step. All clusters have one ν.


# An estimated ν stays between Cauchy's tails and ones that no data tell from normal.
LOWEST_NU, HIGHEST_NU = 1.0, 1e5
FIRST_NU = 8.0


class Tails(NamedTuple):
    """ν, which is infinite for normal tails; and whether derivatives end with one in log ν."""

    nu: float
    is_free: bool = False

    def precision(self, distance: Array, m: Array) -> Array:
        """E[w | y]."""
        return (self.nu + m) / (self.nu + distance) if self.nu < np.inf else np.ones(len(m))

    def log_density(self, distance: Array, log_determinant: Array, m: Array) -> Array:
        """From δ and log |2πV|."""
        kernel = log_kernel(distance, m, self.nu) if self.nu < np.inf else -distance / 2
        return kernel - log_determinant / 2

    def score(self, parts: Derivatives) -> Array:
        """By the chain rule through δ: in -δ / 2, log f has the slope E[w | y]."""
        if self.nu == np.inf:
            return parts.distance_score + parts.determinant_score
        distance, m = parts.residuals.distance, parts.residuals.block.lengths
        score = self.precision(distance, m)[:, None] * parts.distance_score
        by_nu = [self.nu * in_nu(distance, m, self.nu)[0]] if self.is_free else []
        return np.column_stack([score + parts.determinant_score, *by_nu])

    def curvature(self, parts: Derivatives, weights: Array) -> Array:
        """Minus the weighted Hessian. In -δ / 2, log f bends by 2 E[w | y] / (ν + δ)."""
        if (nu := self.nu) == np.inf:
            return parts.curvature(weights, weights)
        distance, m = parts.residuals.distance, parts.residuals.block.lengths
        along, weighted = parts.distance_score, weights * self.precision(distance, m)
        curvature = parts.curvature(weighted, weights)
        curvature -= (along.T * (2 * weighted / (nu + distance))) @ along
        if not self.is_free:
            return curvature
        first, second = in_nu(distance, m, nu)
        mixed = -nu * (weights * (distance - m) / (nu + distance) ** 2) @ along
        corner = -weights @ (nu * first + nu**2 * second)
        return np.block([[curvature, mixed[:, None]], [mixed, corner]])


def log_kernel(distance: Array, m: Array, nu: float) -> Array:
    """log f + log |2πV| / 2, for (..., n) distances of curves with (n,) lengths."""
    from scipy.special import gammaln

    kernel = np.log(1 + distance / nu)  # twice as fast as log1p, and precise enough
    kernel *= -(nu + m) / 2
    kernel += by_length(
        lambda x: gammaln((nu + x) / 2) - x / 2 * np.log(nu / 2) - gammaln(nu / 2), m
    )
    return kernel


def in_nu(distance: Array, m: Array, nu: float) -> tuple[Array, Array]:
    """The first and the second derivative of log f in ν, shaped like `distance`."""
    from scipy.special import digamma, zeta

    excess = (distance - m) / (nu + distance)
    first = by_length(lambda x: digamma((nu + x) / 2) - digamma(nu / 2), m)
    second = by_length(lambda x: zeta(2, (nu + x) / 2) - zeta(2, nu / 2), m)
    return (
        (first - np.log1p(distance / nu) + excess) / 2,
        second / 4 + (distance / nu - excess) / (nu + distance) / 2,
    )


def newton_nu(nu: float, first: float, second: float) -> float:
    """A Newton step in log ν from the derivatives in ν, by a factor of at most e."""
    slope = nu * first
    return moved_nu(nu, slope / max(-(slope + nu**2 * second), abs(slope), 1e-300))


def moved_nu(nu: float, log_change: float) -> float:
    """An estimate of ν after a step, within its limits."""
    return float(np.clip(nu * np.exp(min(log_change, 50)), LOWEST_NU, HIGHEST_NU))


# --- Serial noise, whitened in time that is linear in the points.
#
# Within a curve the noise has the covariance σ² W, with W = I + λR. The process behind R is
# Markov: x_j = a_j x_{j-1} + an innovation of variance d_j. If B takes x to its innovations,
# B W B' = BB' + λ diag(d) is tridiagonal, even where times tie, and |B| = 1.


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
