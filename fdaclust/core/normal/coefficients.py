"""What curves with gaps tell of their coefficients, under a mixture with clusters to spare."""

from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, StandIn
from fdaclust.core.em import kmeans_start
from fdaclust.core.linalg import Roughness, SmoothTerm, normalise_log
from fdaclust.core.normal.statistics import RaggedBlock, Residuals
from fdaclust.core.structure import Covariance, Layout

_CLUSTERS, _CURVES_EACH, _RANK, _ITERATIONS = 30, 20, 12, 4  # of the flexible mixture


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
    gram, cross = block.gram, block.cross.T
    if np.allclose(gram, np.eye(gram.shape[1])):
        return Coefficients(cross, gram[:1], cross, 0.0)
    # A mixture must not take for noise what the basis misses, which all curves may share.
    scores = block.projected
    if isinstance(under, Layout):
        under = flexible_mixture(scores, under, np.random.default_rng(0))
    normals, posterior = under
    labels, values = posterior.argmax(axis=0), np.empty(cross.shape)
    for k in np.unique(labels).tolist():
        members = np.flatnonzero(labels == k)
        values[members] = Residuals(scores.take(members), *normals.cluster(k)).coefficients()
    return Coefficients(values, gram, cross, float(np.median(normals.variance)))


def flexible_mixture(
    block: RaggedBlock, layout: Layout, rng: np.random.Generator
) -> tuple[StandIn, Array]:
    """A rough fit with clusters to spare, and its posterior. Any that empty are dropped."""
    size, own = layout.dimension, np.eye(layout.dimension, layout.n_specific)
    # Where all of a cluster's curves end early, a prior keeps its mean among the others.
    spread = max(float(np.mean(block.own_fits**2)), VARIANCE_FLOOR)
    ridge = SmoothTerm(own.T, np.zeros(layout.n_specific), is_common=False)
    roughness = Roughness((ridge,), np.array([1 / spread]))
    layout = Layout(layout.n_specific, layout.n_common, own, roughness)
    covariance, near = Covariance(min(_RANK, layout.n_specific, size - 1), True), None
    posterior = kmeans_start(block, min(_CLUSTERS, 1 + len(block) // _CURVES_EACH), rng)
    for _ in range(_ITERATIONS):
        kept = np.flatnonzero(posterior.sum(axis=1) > 0.5)
        near = normals = block.start(
            posterior[kept], near and near.take(kept), layout, covariance
        )
        log_sizes = np.log(posterior[kept].sum(axis=1, keepdims=True))
        posterior = normalise_log(block.log_density(normals)[0] + log_sizes)[0]
    return normals, posterior
