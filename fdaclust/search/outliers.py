"""Find wild curves: those far from every other curve, whatever the clusters are.

The screen needs no fitted mixture, so every model is compared on the same curves.
"""

from functools import partial

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.em import Solution
from fdaclust.core.residuals import Residuals
from fdaclust.core.statistics import Block, Statistics
from fdaclust.search.rule import smallest_cluster

_WILD = 3.0  # times the distance within which nine curves in ten have neighbours
_TIGHT = 1.25  # times that distance, for a far group to count as a cluster
_DIFFUSE = 2.0  # times the usual spread, for a small cluster to count as strays
_SMALL = 0.05  # the largest share that strays may have
_FALSE_ALARM = 0.01  # the chance that a sample true to the model has a wild curve
_FEWEST = 12  # curves; with fewer, nothing is typical
_REFERENCE = 1000  # curves that serve as neighbours
_LANDMARKS = 32


def find_wild(data: Statistics, rng: np.random.Generator) -> Array:
    """Flag the curves that lie far from their nearest neighbours."""
    wild = np.zeros(len(data), dtype=bool)
    if len(data) < _FEWEST:
        return wild
    reference = data.sample(_REFERENCE, rng)
    neighbours = smallest_cluster(len(reference))
    usual = np.quantile(_isolation(reference, reference.own_fits, neighbours), 0.9)
    usual = max(usual, 1e-3)  # of the pooled spread, for data without noise
    landmarks = _spread_out(reference, neighbours, usual) if len(data) > _REFERENCE else None
    screen = partial(_is_far, reference.own_fits, landmarks, neighbours, usual)
    far = data.order[data.collect(screen)[data.order]]
    wild[far] = True

    # A cluster too rare to have neighbours in the reference has them among the far.
    if len(far) >= neighbours:
        group = data.where(wild)
        fellows = group.sample(_REFERENCE, rng)
        many = max(neighbours, len(fellows) // 10)
        wild[wild] = group.collect(partial(_isolation, fits=fellows.own_fits, rank=many)) > (
            _TIGHT * usual
        )
    return wild


def is_explained(solution: Solution, block: Block) -> Array:
    """Whether each curve could be the most extreme of its cluster's, by chance."""
    from scipy.special import chdtri

    components = solution.parameters.components
    distances = [Residuals(block, *components.cluster(k)).distance for k in range(solution.k)]
    return np.min(distances, axis=0) < chdtri(block.lengths, _FALSE_ALARM / solution.n)


def stray_clusters(solution: Solution, n_wild: int) -> Array:
    """The small clusters that are much more spread out than any large one.

    One that is outnumbered by the curves already found wild is likely a chance clump
    of their kind, and must be as tight as the others to stay.
    """
    expected, curves = solution.expected, solution.curves
    mean = solution.parameters.components.mean
    squares = solution.model.component.squared_errors(expected.moments, mean)
    spread = np.sqrt(np.maximum(squares, 0) / expected.points)
    small = curves <= _SMALL * curves.sum()
    if small.all():
        return np.empty(0, dtype=int)
    allowed = np.where(curves < n_wild, _TIGHT, _DIFFUSE)
    return np.flatnonzero(small & (spread > allowed * spread[~small].max()))


def _isolation(block: Block, fits: Array, rank: int) -> Array:
    """Each curve's root mean square distance to the `rank`-th nearest of `fits`."""
    parts = []
    for part in block.pieces(128):
        squares = np.ascontiguousarray(part.rss(fits).T)
        squares.partition(rank - 1, axis=1)
        parts.append(np.sqrt(np.maximum(squares[:, rank - 1], 0) / part.lengths))
    return np.concatenate([np.empty(0), *parts])


def _spread_out(reference: Block, rank: int, usual: float) -> Array:
    """The fits of a few ordinary curves that between them are near most others."""
    fits = reference.own_fits
    ordinary = _isolation(reference, fits, rank) <= usual
    chosen, nearest = [int(ordinary.argmax())], np.inf
    for _ in range(_LANDMARKS - 1):
        nearest = np.minimum(nearest, reference.rss(fits[chosen[-1:]])[0] / reference.lengths)
        chosen.append(int(np.where(ordinary, nearest, 0).argmax()))
    return fits[chosen]


def _is_far(
    fits: Array, landmarks: Array | None, rank: int, usual: float, block: Block
) -> Array:
    far = np.ones(len(block), dtype=bool)
    if landmarks is not None:
        # A landmark has its neighbours within `usual`, so they bound the isolation
        # of the curves around it, which spares almost all the full comparison.
        far = block.rss(landmarks).min(axis=0) > ((_WILD - 1) * usual) ** 2 * block.lengths
    far[far] = _isolation(block.take(np.flatnonzero(far)), fits, rank) > _WILD * usual
    return far
