"""Complete dense curves with gaps, so that a search can use the fast steps of a common grid.

The standardised designs have the mean Gram matrix I. Along an eigenvector of a curve's own
Gram matrix, with the eigenvalue a, let b be its least-squares coefficient. If a ≥ 1, it stays.
If a < 1, the curve has only that share of the average information, and the rest is drawn:

    c = a b + (1 - a) θ + σ √(1 - a) z,

where z is standard normal, and θ is a draw of the curve's true coefficient given its points,
under a flexible mixture. So c is N(θ, σ²), as it would be on the grid.
"""

from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.linalg import square_along
from fdaclust.core.membership import Membership
from fdaclust.core.mixture import Mixture
from fdaclust.core.roughness import Roughness, SmoothTerm
from fdaclust.core.stand_in import VARIANCE_FLOOR, StandIn
from fdaclust.core.starts import kmeans_start
from fdaclust.core.structure import Covariance, Layout
from fdaclust.families.gaussian.family import Gaussian
from fdaclust.families.gaussian.residuals import Residuals, apply
from fdaclust.families.gaussian.statistics import LENGTH, SQUARE, GridBlock, RaggedBlock

_DENSE = 20  # points in the average curve
_CLUSTERS, _CURVES_EACH, _RANK, _ITERATIONS = 30, 20, 12, 4  # of the flexible mixture


class Completion(NamedTuple):
    """The curves on a grid, and the share of their information that was drawn."""

    block: GridBlock
    drawn: float


def completed(
    block: Block, layout: Layout, most: float, rng: np.random.Generator
) -> Completion | None:
    """The curves as if on one grid, or None if over `most` would be drawn."""
    size = layout.dimension
    is_dense = block.lengths.mean() >= max(_DENSE, size)
    if not isinstance(block, RaggedBlock) or layout.has_covariates or not is_dense:
        return None
    shares, axes = np.linalg.eigh(block.gram)
    lack = np.clip(1 - shares, 0, 1)
    if lack.mean() > most:
        return None
    scores, along = _projections(block, shares, axes)
    own, sd = _drawn_coefficients(scores, layout, rng)
    drawn = lack * apply(axes.mT, own)
    drawn += np.sqrt(lack) * apply(axes.mT, sd[:, None] * rng.normal(size=own.shape))
    coefficients = apply(axes, along / np.maximum(shares, 1) + drawn)

    # What the basis leaves of a curve stays as it is.
    table = np.ones((size + 3, len(block)))
    table[:SQUARE], table[LENGTH] = coefficients.T, block.lengths - scores.lengths + size
    table[SQUARE] = np.maximum(block.square - scores.square, 0) + (coefficients**2).sum(axis=1)
    return Completion(GridBlock(table, block.profile), float(lack.mean()))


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


def lacking(gram: Array) -> float:
    """The share of the average information that curves with these Gram matrices lack."""
    return float(np.clip(1 - np.linalg.eigvalsh(gram), 0, 1).mean())


def expected_coefficients(block: Any, under: Layout | tuple[StandIn, Array]) -> Coefficients:
    """Under given normals and their posterior, or a layout's mixture with clusters to spare."""
    gram, cross = block.gram, block.cross.T
    if np.allclose(gram, np.eye(gram.shape[1])):
        return Coefficients(cross, gram[:1], cross, 0.0)
    scores = _projections(block, *np.linalg.eigh(gram))[0]
    if isinstance(under, Layout):
        under = _flexible_mixture(scores, under, np.random.default_rng(0))
    normals, posterior = under
    labels, values = posterior.argmax(axis=0), np.empty(cross.shape)
    for k in np.unique(labels).tolist():
        members = np.flatnonzero(labels == k)
        values[members] = Residuals(scores.take(members), *normals.cluster(k)).coefficients()
    return Coefficients(values, gram, cross, float(np.median(normals.variance)))


def _projections(block: RaggedBlock, shares: Array, axes: Array) -> tuple[RaggedBlock, Array]:
    """The curves' projections on the basis, and D'y along the eigenvectors of D'D.

    A mixture must not take for noise what the basis misses, which all curves may share.
    """
    along, scores = (
        apply(axes.mT, block.cross.T),
        RaggedBlock(block.table.copy(), block.profile),
    )
    scores.table[SQUARE], scores.table[LENGTH] = square_along(shares, along)
    return scores, along


def _flexible_mixture(
    block: RaggedBlock, layout: Layout, rng: np.random.Generator
) -> tuple[StandIn, Array]:
    """A rough fit with clusters to spare, and its posterior. Any that empty are dropped."""
    size, own = layout.dimension, np.eye(layout.dimension, layout.n_specific)
    # Where all of a cluster's curves end early, a prior keeps its mean among the others.
    spread = max(float(np.mean(block.own_fits**2)), VARIANCE_FLOOR)
    ridge = SmoothTerm(own.T, np.zeros(layout.n_specific), is_common=False)
    roughness = Roughness((ridge,), np.array([1 / spread]))
    family = Gaussian().bound(
        Layout(layout.n_specific, layout.n_common, own, roughness),
        Covariance(min(_RANK, layout.n_specific, size - 1), True),
    )
    model, near = Mixture(family, Membership.constant()), None
    posterior = kmeans_start(block, min(_CLUSTERS, 1 + len(block) // _CURVES_EACH), rng)
    for _ in range(_ITERATIONS):
        kept = np.flatnonzero(posterior.sum(axis=1) > 0.5)
        fit = model.rough_start(block, posterior[kept], near and near.take(kept))
        near, posterior = fit.components, model.posterior(block, fit)
    return model.family.stand_in(near), posterior


def _drawn_coefficients(
    block: RaggedBlock, layout: Layout, rng: np.random.Generator
) -> tuple[Array, Array]:
    """θ, (n, P), and each curve's own σ, (n,)."""
    n, (normals, posterior) = len(block), _flexible_mixture(block, layout, rng)
    labels = (posterior.cumsum(axis=0)[:-1] < rng.random(n)).sum(axis=0)
    own, sd = np.empty((n, layout.dimension)), np.empty(n)
    for k in np.unique(labels).tolist():
        members = np.flatnonzero(labels == k)
        residuals = Residuals(block.take(members), *normals.cluster(k))
        scale = np.maximum(residuals.distance, 0) / block.lengths[members]
        sd[members] = np.sqrt(residuals.variance * scale)
        own[members] = residuals.mean + residuals.drawn_deviation(sd[members], rng)
    return own, sd
