"""Complete dense curves with missing values, so that a search can use the steps of a grid.

The standardised designs have the mean Gram matrix I. Along an eigenvector of a curve's own
Gram matrix, with the eigenvalue a, let b be its least-squares coefficient. If a ≥ 1, it stays.
If a < 1, the curve has only that share of the average information, and the rest is drawn:

    c = a b + (1 - a) θ + σ √(1 - a) z,

where z is standard normal, and θ is a draw of the curve's true coefficient given its points,
under a flexible mixture. So c is N(θ, σ²), as it would be on the grid.
"""

from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.normal.clusters import Residuals, apply
from fdaclust.core.normal.coefficients import flexible_mixture, lacking
from fdaclust.core.normal.statistics import GridBlock, RaggedBlock
from fdaclust.core.normal.tables import LENGTH, SQUARE
from fdaclust.core.structure import Layout

DENSE = 20  # points in the average curve


class Completion(NamedTuple):
    """The curves on a grid, and the share of their information that was drawn."""

    block: GridBlock
    drawn: float


def completed(
    block: Block, layout: Layout, most: float, rng: np.random.Generator
) -> Completion | None:
    """The curves as if on one grid, or None if over `most` would be drawn."""
    size = layout.dimension
    is_dense = block.lengths.mean() >= max(DENSE, size)
    if not isinstance(block, RaggedBlock) or layout.has_covariates or not is_dense:
        return None
    shares, axes = np.linalg.eigh(block.gram)
    lack = lacking(shares)
    if lack.mean() > most:
        return None

    scores = block.projected
    theta, sd = _drawn_coefficients(scores, layout, rng)
    noise = sd[:, None] * rng.normal(size=theta.shape)
    # Along each curve's eigenvectors, D'y is a b.
    observed = apply(axes.mT, block.cross.T) / np.maximum(shares, 1)
    drawn = lack * apply(axes.mT, theta) + np.sqrt(lack) * apply(axes.mT, noise)
    coefficients = apply(axes, observed + drawn)

    # What the basis leaves of a curve stays as it is.
    table = np.ones((size + 3, len(block)))
    table[:SQUARE] = coefficients.T
    table[SQUARE] = np.maximum(block.square - scores.square, 0) + (coefficients**2).sum(axis=1)
    table[LENGTH] = block.lengths - scores.lengths + size
    return Completion(GridBlock(table, block.profile), float(lack.mean()))


def _drawn_coefficients(
    block: RaggedBlock, layout: Layout, rng: np.random.Generator
) -> tuple[Array, Array]:
    """θ, (n, P), and each curve's own σ, (n,)."""
    n = len(block)
    normals, posterior = flexible_mixture(block, layout, rng)
    labels = (posterior.cumsum(axis=0)[:-1] < rng.random(n)).sum(axis=0)
    # Loadings are defined up to a rotation, which rounding picks; the draws must not follow it.
    axes, sizes, _ = np.linalg.svd(normals.loadings, full_matrices=False)
    normals = normals._replace(loadings=axes * np.copysign(sizes, axes.sum(axis=1))[:, None])

    theta = np.empty((n, layout.dimension))
    sd = np.empty(n)
    for k in np.unique(labels).tolist():
        members = np.flatnonzero(labels == k)
        residuals = Residuals(block.take(members), *normals.cluster(k))
        scale = np.maximum(residuals.distance, 0) / block.lengths[members]
        sd[members] = np.sqrt(residuals.variance * scale)
        theta[members] = residuals.mean + residuals.drawn_deviation(sd[members], rng)
    return theta, sd
