"""What curves with missing values tell of their coefficients, under a flexible mixture."""

from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, StandIn
from fdaclust.core.em import kmeans_start
from fdaclust.core.linalg import Roughness, SmoothTerm, normalise_log
from fdaclust.core.normal.clusters import GaussianParameters, Residuals
from fdaclust.core.normal.statistics import RaggedBlock
from fdaclust.core.structure import Covariance, Layout

# The flexible mixture
_MOST_CLUSTERS = 30
_CURVES_PER_CLUSTER = 20
_HIGHEST_RANK = 12
_ITERATIONS = 4


class Coefficients(NamedTuple):
    """Each curve's expected coefficients, (n, P), beside what its points alone say of them.

    That is D'D, (n or 1, P, P), and D'y, (n, P). `noise` is the σ² that `values` are rid of.
    """

    values: Array
    gram: Array
    cross: Array
    noise: float

    def take(self, positions: Array) -> "Coefficients":
        gram = self.gram[positions] if len(self.gram) > 1 else self.gram
        return Coefficients(self.values[positions], gram, self.cross[positions], self.noise)

    def whitened(self, covariance: Array) -> "Coefficients":
        """In coordinates in which this covariance is the identity."""
        variances, axes = np.linalg.eigh(covariance)
        sd = np.sqrt(np.maximum(variances, VARIANCE_FLOOR))
        root = axes * sd
        return Coefficients(
            self.values @ axes / sd, root.T @ self.gram @ root, self.cross @ root, self.noise
        )


def lacking(shares: Array) -> Array:
    """The share of the average information that a curve lacks, by eigenvalue of its D'D."""
    return np.clip(1 - shares, 0, 1)


def expected_coefficients(block: Any, under: Layout | tuple[StandIn, Array]) -> Coefficients:
    """Under given normals and their posterior, or a layout's mixture with clusters to spare."""
    gram = block.gram
    cross = block.cross.T
    if np.allclose(gram, np.eye(gram.shape[1])):
        return Coefficients(cross, gram[:1], cross, 0.0)
    # A mixture must not take for noise what the basis misses, which all curves may share.
    scores = block.projected
    if isinstance(under, Layout):
        under = flexible_mixture(scores, under, np.random.default_rng(0))
    normals, posterior = under
    labels = posterior.argmax(axis=0)
    values = np.empty(cross.shape)
    for k in np.unique(labels).tolist():
        members = np.flatnonzero(labels == k)
        values[members] = Residuals(scores.take(members), *normals.cluster(k)).coefficients()
    return Coefficients(values, gram, cross, float(np.median(normals.variance)))


def flexible_mixture(
    block: RaggedBlock, layout: Layout, rng: np.random.Generator
) -> tuple[StandIn, Array]:
    """A rough fit with clusters to spare, and its posterior. Any that empty are dropped."""
    layout = _with_prior_on_means(layout, block)
    rank = min(_HIGHEST_RANK, layout.n_specific, layout.dimension - 1)
    covariance = Covariance(rank, shared=True)
    k = min(_MOST_CLUSTERS, 1 + len(block) // _CURVES_PER_CLUSTER)
    posterior = kmeans_start(block, k, rng)
    near: GaussianParameters | None = None
    for _ in range(_ITERATIONS):
        kept = np.flatnonzero(posterior.sum(axis=1) > 0.5)
        if near is not None:
            near = near.take(kept)
        normals = block.start(posterior[kept], near, layout, covariance)
        log_sizes = np.log(posterior[kept].sum(axis=1, keepdims=True))
        density, _ = block.log_density(normals)
        posterior = normalise_log(density + log_sizes)[0]
        near = normals
    return normals, posterior


def _with_prior_on_means(layout: Layout, block: RaggedBlock) -> Layout:
    """Where all of a cluster's curves end early, a prior keeps its mean among the others."""
    specific = np.eye(layout.dimension, layout.n_specific)
    variance = max(float(np.mean(block.own_fits**2)), VARIANCE_FLOOR)
    ridge = SmoothTerm(specific.T, np.zeros(layout.n_specific), is_common=False)
    roughness = Roughness((ridge,), np.array([1 / variance]))
    return Layout(layout.n_specific, layout.n_common, specific, roughness)
