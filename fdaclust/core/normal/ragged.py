"""EM for Gaussian curves that each have their own design, with u_i as missing data.

The M-step is parameter-expanded (Liu, Rubin and Wu 1998). It regresses y on (1, u), which
shrinks a needless variance geometrically where plain EM crawls to the boundary. It then
frees the mean and covariance of u, which keeps it quick when deviations dwarf the noise.
"""

from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.linalg import identity, inverse_root, solve_stacked, sweep
from fdaclust.core.normal.parameters import GaussianParameters, by_group
from fdaclust.core.normal.residuals import Residuals
from fdaclust.core.normal.statistics import (
    LENGTH,
    ONE,
    SQUARE,
    RaggedBlock,
    form_weights,
    packed_rows,
    residual_contrast,
)
from fdaclust.core.stand_in import VARIANCE_FLOOR
from fdaclust.core.structure import Covariance, Layout


class RaggedLatent(NamedTuple):
    """log |V_i / σ²|, (g, n); and the mean (K, r, n) and covariance (g, r, r, n) of u_i."""

    log_determinant: Array = np.zeros((1, 1))
    factors: Array = np.zeros(())
    factor_covariance: Array = np.zeros(())


class RaggedMoments(NamedTuple):
    """Sums over curves. All but the first two are also weighted by the precision w."""

    curves: Array  # Σ τ, (K,)
    points: Array  # Σ τ m, (K,)
    sums: Array  # Σ τ (the table's rows), (K, rows)
    by_factor: Array  # the same times E[u], (K, r, rows); 0 if the rank is
    by_factor_pair: Array  # the same times E[uu'], (g, r, r, rows); likewise

    @property
    def gram(self) -> Array:
        """The weighted mean of D'D, (K, P, P)."""
        return RaggedBlock(self.sums.T / self.sums[:, ONE], self.curves).gram

    def rss(self, mean: Array) -> Array:
        """Σ τ |y - D μ|², (K,)."""
        return (RaggedBlock.rss_weights(mean) * self.sums).sum(axis=1)


def log_density(
    block: RaggedBlock, parameters: GaussianParameters
) -> tuple[Array, RaggedLatent]:
    """-(m log 2πσ² + log |A| + |y - Dμ|² / σ² - b'A⁻¹b) / 2, (K, n).

    Here A = I + L'D'DL / σ² and b = L'D'(y - Dμ) / σ², so that u | y ~ N(A⁻¹b, A⁻¹).
    """
    mean, variance, loadings = parameters
    groups, size, rank = loadings.shape
    k, n = len(mean), len(block)
    weights = block.rss_weights(mean)
    weights[:, LENGTH] = variance * np.log(2 * np.pi * variance)
    weights *= -0.5 / variance[:, None]
    if rank == 0:
        return weights @ block.table, RaggedLatent()
    left = np.zeros((groups, rank, size + 1))
    left[..., :size] = loadings.mT
    right = left / variance[:, None, None]
    for_a = form_weights(left[:, :, None], right[:, None])
    for_a[..., ONE] = identity(rank)
    for_b = form_weights(right, residual_contrast(mean)[:, None])
    # One product reads the table once for all three.
    stacked = [each.reshape(-1, len(block.table)) for each in (weights, for_b, for_a)]
    values = np.concatenate(stacked) @ block.table
    density, factors = values[:k], values[k : k + k * rank].reshape(k, rank, n)
    covariance = values[k + k * rank :].reshape(groups, rank, rank, n)
    explained, log_determinant = sweep(covariance, factors)
    density += 0.5 * (explained - log_determinant)
    return density, RaggedLatent(log_determinant, factors, covariance)


def moments(
    block: RaggedBlock,
    posterior: Array,
    latent: RaggedLatent,
    shared: bool,
    precision: Array | None,
) -> RaggedMoments:
    """The sums under a (K, n) posterior."""
    weights = posterior if precision is None else posterior * precision
    _, factors, covariance = latent
    if factors.ndim == 0:
        sums, by_factor, by_pair = weights @ block.table.T, factors, factors
    else:
        k, rank, n = factors.shape
        weighted = weights[:, None] * factors
        # Given w, u has the covariance A⁻¹ / w, so that part carries no precision.
        if shared:
            second = np.einsum("kan,kbn->abn", weighted, factors)[None]
            second += covariance * posterior.sum(axis=0)
        else:
            second = weighted[:, :, None] * factors[:, None]
            second += covariance * posterior[:, None, None]
        stacked = [weights, weighted.reshape(-1, n), second.reshape(-1, n)]
        every = np.concatenate(stacked) @ block.table.T
        sums, by_factor = every[:k], every[k : k + k * rank].reshape(k, rank, -1)
        by_pair = every[k + k * rank :].reshape(len(second), rank, rank, -1)
    counts = sums if precision is None else posterior @ block.table[LENGTH:].T
    return RaggedMoments(counts[:, ONE], counts[:, LENGTH], sums, by_factor, by_pair)


def maximise(
    moments: RaggedMoments, previous: GaussianParameters, layout: Layout, covariance: Covariance
) -> GaussianParameters:
    """Regress y on D and u ⊗ D, then fold the mean and covariance of u into μ and L."""
    rank, shared = covariance.rank, covariance.shared
    k, span = len(moments.sums), layout.deviation
    normal, target = _normal_equations(moments, layout, rank)
    # Unknowns: the specific means, the loadings, then the common means.
    after_loadings = layout.n_specific + rank * span.shape[1]
    penalty, shifted, ridge = None, target, None
    if layout.roughness:
        (matrix, linear), ridge = layout.roughness.quadratic(k), layout.roughness.ridge
        means = np.r_[: layout.n_specific, after_loadings : normal.shape[1]]
        place = np.eye(normal.shape[1])[means]
        penalty = previous.variance[:, None, None] * (
            place.T @ matrix[: len(means), : len(means)] @ place
        )
        shifted = target - previous.variance[:, None] * (linear[: len(means)] @ place)
        if ridge is not None:
            slopes_at = slice(layout.n_specific, after_loadings)
            each = np.kron(np.eye(rank), span.T @ ridge @ span) / (k if shared else 1)
            penalty[:, slopes_at, slopes_at] += previous.variance[:, None, None] * each
    n_own = layout.n_specific if shared else after_loadings
    solution = solve_stacked(normal, shifted, n_own, np.ones(k) / previous.variance, penalty)
    fitted = (normal @ solution[..., None])[..., 0]
    rss = moments.sums[:, SQUARE] + (solution * (fitted - 2 * target)).sum(axis=1)
    variance = by_group(rss, shared) / by_group(moments.points, shared)

    mean = np.zeros((k, layout.dimension))
    mean[:, : layout.n_specific] = solution[:, : layout.n_specific]
    mean[:, layout.n_specific : layout.n_fixed] = solution[:, after_loadings:]
    slopes = solution[: len(variance), layout.n_specific : after_loadings]
    loadings = span @ slopes.reshape(len(variance), rank, span.shape[1]).mT
    if rank:
        total, second = moments.by_factor[..., ONE], moments.by_factor_pair[..., ONE]
        if layout.deviation_is_specific:
            weight = moments.sums[:, ONE, None]
            centre = total / weight
            if layout.roughness:
                # Moving the centre of u moves μ, and so changes the roughness.
                system = weight[..., None] * np.eye(rank) + loadings.mT @ matrix @ loadings
                pull = total[..., None] - loadings.mT @ (mean @ matrix + linear)[..., None]
                centre = np.linalg.solve(system, pull)[..., 0]
            shift = (loadings @ centre[..., None])[..., 0]
            mean[:, : layout.n_specific] += shift[:, : layout.n_specific]
            half = centre[:, :, None] * (total - weight * centre / 2)[:, None]
            second = second - by_group(half + half.mT, shared)
        curves = by_group(moments.curves, shared)
        values, vectors = np.linalg.eigh(second / curves[:, None, None])
        loadings = loadings @ (vectors * np.sqrt(np.maximum(values, 0))[:, None])
        if ridge is not None:
            # Along an axis whose ridge is c, a variance x minimises n (log x + 1 / x) + c x.
            costs, vectors = np.linalg.eigh(
                loadings.mT @ ridge @ loadings / curves[:, None, None]
            )
            loadings = loadings @ (vectors / np.sqrt(0.5 + np.sqrt(0.25 + costs))[:, None])
    return GaussianParameters(mean, np.maximum(variance, VARIANCE_FLOOR), loadings)


def start(
    block: RaggedBlock,
    posterior: Array,
    near: GaussianParameters | None,
    layout: Layout,
    covariance: Covariance,
) -> GaussianParameters:
    """Fit a given posterior: independent errors first, then one step from a guess at G."""
    rank, shared = covariance.rank, covariance.shared
    if near is None or rank == 0:
        sums = moments(block, posterior, RaggedLatent(), shared, None)
        pooled = GaussianParameters.pooled(len(posterior), layout.dimension)
        near = maximise(sums, pooled, layout, Covariance(0, shared))
    if rank == 0:
        return near
    near = _with_covariance(block, posterior, near, layout.deviation, covariance)
    sums = moments(block, posterior, log_density(block, near)[1], shared, None)
    return maximise(sums, near, layout, covariance)


def _normal_equations(moments: RaggedMoments, layout: Layout, rank: int) -> tuple[Array, Array]:
    """Of the regression of y on D and on u ⊗ (D's deviation columns): (K, d, d), (K, d)."""
    size, fixed, span = layout.dimension, layout.n_fixed, layout.deviation
    unpack = packed_rows(size + 1)
    plain = moments.sums.take(unpack, axis=-1)
    if rank == 0:
        return plain[:, :fixed, :fixed], plain[:, :fixed, size]
    k, width = len(plain), rank * span.shape[1]
    mixed = (span.T @ moments.by_factor.take(unpack[:size], axis=-1)).reshape(k, width, -1)
    second = moments.by_factor_pair.take(unpack[:size, :size], axis=-1)
    second = (span.T @ second @ span).swapaxes(2, 3)
    normal = np.empty((k, fixed + width, fixed + width))
    normal[:, :fixed, :fixed] = plain[:, :fixed, :fixed]
    normal[:, fixed:, :fixed] = mixed[..., :fixed]
    normal[:, :fixed, fixed:] = mixed[..., :fixed].mT
    # A shared block matters only through its sum, so spread it evenly.
    normal[:, fixed:, fixed:] = second.reshape(-1, width, width) * (len(second) / k)
    target = np.concatenate([plain[:, :fixed, size], mixed[..., size]], axis=1)
    if layout.n_common == 0:
        return normal, target
    order = np.r_[: layout.n_specific, fixed : fixed + width, layout.n_specific : fixed]
    return normal[:, order][:, :, order], target[:, order]


def _with_covariance(
    block: RaggedBlock,
    posterior: Array,
    near: GaussianParameters,
    span: Array,
    covariance: Covariance,
) -> GaussianParameters:
    """`near` with another rank or sharing: G is averaged, and cut to its main axes."""
    rank, shared, curves = covariance.rank, covariance.shared, posterior.sum(axis=1)
    g = span.T @ near.loadings @ near.loadings.mT @ span * np.ones((len(curves), 1, 1))
    if rank > near.loadings.shape[2]:
        g += _missing_covariance(block, posterior.argmax(axis=0), near, span, shared)
    total = by_group(curves, shared)
    variance = by_group(curves * near.variance, shared) / total
    values, vectors = np.linalg.eigh(
        by_group(curves[:, None, None] * g, shared) / total[:, None, None]
    )
    # EM can never leave a loading of zero, so none may start there.
    spread = np.sqrt(np.maximum(values[:, -rank:], 0.05 * variance[:, None]))
    return GaussianParameters(
        near.mean, variance, span @ vectors[..., -rank:] * spread[:, None]
    )


def _missing_covariance(
    block: RaggedBlock, labels: Array, near: GaussianParameters, span: Array, shared: bool
) -> Array:
    """What G lacks, (g, q, q): the positive part of H⁻¹ (S - H) H⁻¹.

    S is the mean square of the curves' scores in μ, and H what the model expects of it.
    """
    observed = np.zeros((len(near.mean), span.shape[1], span.shape[1]))
    expected, curves = observed.copy(), np.bincount(labels, minlength=len(observed))
    for k in np.flatnonzero(curves).tolist():
        residuals = Residuals(block.take(np.flatnonzero(labels == k)), *near.cluster(k))
        score = residuals.score @ span
        observed[k] = score.T @ score
        expected[k] = span.T @ residuals.total_information @ span
    curves = np.maximum(by_group(curves, shared), 1)[:, None, None]
    expected = by_group(expected, shared) / curves
    # Damp the directions that a cluster's curves hardly cover.
    scale = np.trace(expected, axis1=1, axis2=2)[:, None, None] / span.shape[1]
    root = inverse_root(expected + 0.01 * scale * np.eye(span.shape[1]))
    values, vectors = np.linalg.eigh(root.mT @ by_group(observed, shared) @ root / curves)
    # A trace of the other directions keeps rounding from choosing among them.
    step = root @ vectors * np.sqrt(np.maximum(values - 1, 1e-3 * np.abs(values)))[:, None]
    return step @ step.mT
