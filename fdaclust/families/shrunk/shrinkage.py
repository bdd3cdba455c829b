"""Covariances that are shrunk toward each other, with a fixed noise variance as their floor.

Along r axes, cluster k has the covariance Σ_k = σ² I + Ω_k. It is fitted as if the cluster
had w more curves whose scatter is a common Σ_0. With Σ_0 at its best, the harmonic mean
of the Σ_k, that costs

    penalty = (w / 2) Σ_k (log |Σ_k| - log |Σ_0|),

which is 0 if the covariances are equal, and positive otherwise.
"""

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.linalg import identity
from fdaclust.core.normal import grid, ragged
from fdaclust.core.normal.parameters import GaussianParameters
from fdaclust.core.normal.statistics import ONE, packed_rows
from fdaclust.core.normal.steps import GaussianMoments
from fdaclust.core.structure import Covariance, Layout


def penalty(parameters: GaussianParameters, axes: Array, weight: float) -> float:
    """The penalty above, for (a, r) axes and w = `weight`."""
    own, common = parameters.inner_root[1], np.linalg.slogdet(_mean_precision(parameters, axes))
    return float(weight / 2 * (own.sum() + len(own) * common[1]))


def maximise(
    moments: GaussianMoments, previous: GaussianParameters, layout: Layout, weight: float
) -> GaussianParameters:
    """The M-step with Σ_0 held; `layout.deviation` has the axes."""
    axes, variance = layout.deviation, previous.variance
    target = variance[0] * np.linalg.inv(_mean_precision(previous, axes))
    if isinstance(moments, ragged.RaggedMoments):
        if weight:
            moments = _with_prior_curves(moments, previous, axes @ target @ axes.T, weight)
        found = ragged.maximise(moments, previous, layout, Covariance(axes.shape[1], False))
        return found._replace(variance=variance)
    mean = grid.means(moments, previous, layout)
    if axes.size == 0:
        return previous._replace(mean=mean)
    total = axes.T @ grid.scatter(moments, mean, shared=False) @ axes + weight * target
    values, vectors = np.linalg.eigh(total / (moments.curves + weight)[:, None, None])
    spread = np.sqrt(np.maximum(values - variance[:, None], 0))
    return GaussianParameters(mean, variance, axes @ vectors * spread[:, None])


def _mean_precision(parameters: GaussianParameters, axes: Array) -> Array:
    """σ² Σ_0⁻¹, the mean of σ² Σ_k⁻¹, (r, r)."""
    explained = axes.T @ parameters.explained
    return identity(axes.shape[1]) - (explained @ explained.mT).sum(axis=0) / len(explained)


def _with_prior_curves(
    moments: ragged.RaggedMoments, previous: GaussianParameters, scatter: Array, weight: float
) -> ragged.RaggedMoments:
    """Add to each cluster `weight` curves with D = I, its present mean, and this scatter.

    For them E[u | y] = B (y - μ), with B = (σ² I + L'L)⁻¹ L'.
    """
    mean, variance, loadings = previous
    size = loadings.shape[1]
    inverse = previous.inner_root[0] @ previous.inner_root[0].mT
    gain, rows = inverse @ loadings.mT, packed_rows(size + 1)
    diagonal, cross = np.append(rows.diagonal()[:-1], ONE), rows[-1, :-1]
    sums, by_factor = moments.sums.copy(), moments.by_factor.copy()
    sums[:, diagonal] += weight
    sums[:, cross] += weight * mean
    by_factor[..., cross] += weight * gain @ scatter
    pairs = weight * (gain @ scatter @ gain.mT + variance[0] * inverse)
    gram = moments.gram_by_pair + pairs[..., None, None] * identity(loadings.shape[2])
    return ragged.RaggedMoments(
        moments.curves + weight,
        moments.points,
        sums,
        by_factor,
        moments.factor_pairs + pairs,
        gram,
    )
