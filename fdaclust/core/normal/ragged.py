"""EM for Gaussian curves that each have their own design, with u_i as missing data.

The M-step is parameter-expanded (Liu, Rubin and Wu 1998). It regresses y on (1, u), which
shrinks a needless variance geometrically where plain EM crawls to the boundary. It then
frees the mean and covariance of u, which keeps it quick when deviations dwarf the noise.
"""

from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR
from fdaclust.core.linalg import identity, inverse_root, solve_bordered, solve_stacked, sweep
from fdaclust.core.normal.statistics import (
    LENGTH,
    ONE,
    SQUARE,
    GaussianParameters,
    RaggedBlock,
    Residuals,
    apply,
    by_group,
    form_weights,
    packed_rows,
    residual_contrast,
)
from fdaclust.core.structure import Covariance, Layout

_LOW_RANK = 16  # beyond it, products for each curve beat one with the whole table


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
    factor_pairs: Array  # Σ τ E[uu'], (g, r, r); likewise
    gram_by_pair: Array  # the same times D'D within the deviations' span, (g, r, r, q, q)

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
    stacked = [weights, form_weights(right, residual_contrast(mean)[:, None])]
    span = _narrow_span(loadings)
    if is_direct := span is None and rank <= _LOW_RANK:
        stacked.append(form_weights(left[:, :, None], right[:, None]))
        stacked[-1][..., ONE] = identity(rank)
    # One product reads the table once for all.
    values = np.concatenate([each.reshape(-1, len(block.table)) for each in stacked])
    values = values @ block.table
    density, factors = values[:k], values[k : k + k * rank].reshape(k, rank, n)
    if is_direct:
        covariance = values[k + k * rank :].reshape(groups, rank, rank, n)
    elif span is None:
        inner = (right[..., :size] @ block.gram[:, None] @ loadings) + identity(rank)
        covariance = np.moveaxis(inner, 0, -1).copy()
    else:
        own = loadings.mT @ span / np.sqrt(variance)[:, None, None]
        pairs = (own[:, :, None, :, None] * own[:, None, :, None]).reshape(groups, rank**2, -1)
        covariance = (pairs @ block.gram_within(span)).reshape(groups, rank, rank, n)
        covariance += identity(rank)[..., None]
    explained, log_determinant = sweep(covariance, factors)
    density += 0.5 * (explained - log_determinant)
    return density, RaggedLatent(log_determinant, factors, covariance)


def _narrow_span(loadings: Array) -> Array | None:
    """One that holds all clusters' loadings, (P, q), if it is quicker to work in."""
    groups, size, rank = loadings.shape
    if not _is_narrow(rank, size, groups * rank**2):
        return None
    left, values, _ = np.linalg.svd(np.hstack(list(loadings)), full_matrices=False)
    span = left[:, : max(np.sum(values > 1e-13 * values[0]), 1)]
    return span if _is_narrow(span.shape[1], size, groups * rank**2) else None


def _is_narrow(q: int, size: int, n_forms: int) -> bool:
    """Whether so many quadratic forms in D'D cost less if it is first cut to q dimensions."""
    return 2 * q <= size and n_forms > q * q + 32


def moments(
    block: RaggedBlock,
    posterior: Array,
    latent: RaggedLatent,
    span: Array,
    shared: bool,
    precision: Array | None,
) -> RaggedMoments:
    """The sums under a (K, n) posterior, for deviations in a (P, q) span."""
    weights = posterior if precision is None else posterior * precision
    _, factors, covariance = latent
    if factors.ndim == 0:
        sums, by_factor, pairs, gram = weights @ block.table.T, factors, factors, factors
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
        (size, q), pairs, second = span.shape, second.sum(axis=-1), second.reshape(-1, n)
        is_narrow = _is_narrow(q, size, len(second))
        stacked = [weights, weighted.reshape(-1, n), second[: 0 if is_narrow else None]]
        every = np.concatenate(stacked) @ block.table.T
        sums, by_factor = every[:k], every[k : k + k * rank].reshape(k, rank, -1)
        if is_narrow:
            gram = second @ block.gram_within(span).T
        else:
            whole = every[k + k * rank :].take(packed_rows(size + 1)[:size, :size], axis=-1)
            gram = span.T @ whole @ span
        gram = gram.reshape(-1, rank, rank, q, q)
    counts = sums if precision is None else posterior @ block.table[LENGTH:].T
    return RaggedMoments(counts[:, ONE], counts[:, LENGTH], sums, by_factor, pairs, gram)


def maximise(
    moments: RaggedMoments, previous: GaussianParameters, layout: Layout, covariance: Covariance
) -> GaussianParameters:
    """Regress y on D and u ⊗ D, then fold the mean and covariance of u into μ and L."""
    rank, shared = covariance.rank, covariance.shared
    k, span = len(moments.sums), layout.deviation
    solution, rss = _regression(moments, previous.variance, layout, covariance)
    after_loadings = layout.n_specific + rank * span.shape[1]
    variance = rss / by_group(moments.points, shared)
    ridge = layout.roughness.ridge if layout.roughness else None

    mean = np.zeros((k, layout.dimension))
    mean[:, : layout.n_specific] = solution[:, : layout.n_specific]
    mean[:, layout.n_specific : layout.n_fixed] = solution[:, after_loadings:]
    slopes = solution[: len(variance), layout.n_specific : after_loadings]
    loadings = span @ slopes.reshape(len(variance), rank, span.shape[1]).mT
    if rank:
        total, second = moments.by_factor[..., ONE], moments.factor_pairs
        if layout.deviation_is_specific:
            weight = moments.sums[:, ONE, None]
            centre = total / weight
            if layout.roughness:
                # Moving the centre of u moves μ, and so changes the roughness.
                matrix, linear = layout.roughness.quadratic(k)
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
        sums = moments(block, posterior, RaggedLatent(), layout.deviation, shared, None)
        pooled = GaussianParameters.pooled(len(posterior), layout.dimension)
        near = maximise(sums, pooled, layout, Covariance(0, shared))
    if rank == 0:
        return near
    near = _with_covariance(block, posterior, near, layout.deviation, covariance)
    sums = moments(
        block, posterior, log_density(block, near)[1], layout.deviation, shared, None
    )
    return maximise(sums, near, layout, covariance)


def _regression(
    moments: RaggedMoments, variance: Array, layout: Layout, covariance: Covariance
) -> tuple[Array, Array]:
    """Of y on D's specific columns, u ⊗ its deviation columns, and its common ones.

    Returns the coefficients in that order, (K, d), and the residual sums of squares, (g,).
    """
    (rank, shared, _), size, span = covariance, layout.dimension, layout.deviation
    k, width, unpack = len(moments.sums), rank * span.shape[1], packed_rows(size + 1)
    own, common = slice(layout.n_specific), slice(layout.n_specific, layout.n_fixed)
    slopes, rest = slice(own.stop, own.stop + width), slice(own.stop + width, None)
    # Each regressor's products with [D y], (K, d, P + 1).
    products = moments.sums.take(unpack[: layout.n_fixed], axis=-1)
    if rank:
        mixed = (span.T @ moments.by_factor.take(unpack[:size], axis=-1)).reshape(k, width, -1)
        products = np.concatenate([products[:, own], mixed, products[:, common]], axis=1)
    target, total = products[..., size], by_group(products, shared)
    normal = np.empty((*total.shape[:2], total.shape[1]))
    normal[..., own], normal[..., rest] = total[..., own], total[..., common]
    if rank:
        normal[:, :, slopes] = normal[:, slopes].mT
        normal[:, slopes, slopes] = moments.gram_by_pair.swapaxes(2, 3).reshape(
            -1, width, width
        )
    penalty, shifted = np.zeros(normal.shape[1:]), target
    if roughness := layout.roughness:
        (matrix, linear), fixed = roughness.quadratic(k), slice(layout.n_fixed)
        means, shifted = np.r_[own, rest.start : len(penalty)], target.copy()
        penalty[means[:, None], means] = matrix[fixed, fixed]
        shifted[:, means] -= variance[:, None] * linear[fixed]
        if roughness.ridge is not None:
            each = np.kron(np.eye(rank), span.T @ roughness.ridge @ span)
            penalty[slopes, slopes] = each / (k if shared else 1)
    if not shared:
        weighted = variance[:, None, None] * penalty if roughness else None
        x = solve_stacked(normal, shifted, rest.start, np.ones(k) / variance, weighted)
        return x, moments.sums[:, SQUARE] + np.vecdot(x, apply(normal, x) - 2 * target)
    rows, corner = products[..., own].mT, normal[0, own.stop :, own.stop :]
    x = solve_bordered(rows, corner, shifted, variance.mean() * penalty)
    a, b = x[:, own], x[0, own.stop :]
    rss = np.vdot(a, apply(rows[..., own], a) + 2 * rows[..., own.stop :] @ b) + b @ corner @ b
    return x, np.array([rss + moments.sums[:, SQUARE].sum() - 2 * np.vdot(x, target)])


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
