"""Find outlying curves: those far from every other, whatever the clusters are.

The screen needs no fitted mixture, so every model is compared on the same curves.
Distances are root mean squares, from a curve's points to another's fitted curve. A curve's
*isolation* is its distance to the last of its few nearest neighbours. It is outlying if that is
several times the usual, unless it forms a group with other far curves.
"""

from functools import partial

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks, masked, own_rss
from fdaclust.core.em import Solution
from fdaclust.core.linalg import by_length
from fdaclust.core.structure import smallest_cluster

_FAR = 3.0  # times the distance within which nine curves in ten have neighbours
_TIGHT = 1.25  # times the usual, for a group to be as tight as ordinary curves
_APART = 2.0  # times a group's own width, for it to stand apart
_FEW = 0.025  # the share beyond which a group with a shape of its own is a cluster
_EXACT = 1e-3  # of the pooled spread; nearer curves are copies, such as all-zero ones
_FEWEST = 12  # curves; with fewer, nothing is typical
_REFERENCE = 1000  # curves that serve as neighbours
_LANDMARKS = 32  # curves that rule most others in without a search for neighbours
_AT_ONCE = 128  # curves whose distances to all neighbours are held in memory


def outlying_in_any(responses: list[Blocks], rng: np.random.Generator) -> Array:
    """Flag the curves that are outlying in some response, among those that have it."""
    outlying = np.zeros(len(responses[0]), dtype=bool)
    for data in responses:
        seen = data.collect(lambda block: block.lengths > 0)
        outlying[seen] |= _find_outlying(data.where(seen), rng)
    return outlying


def _find_outlying(data: Blocks, rng: np.random.Generator) -> Array:
    """Flag the curves that lie far from their nearest neighbours, and form no group."""
    if len(data) < _FEWEST:
        return np.zeros(len(data), dtype=bool)
    reference = data.sample(_REFERENCE, rng)
    fits = reference.least_squares.own_fits
    n_neighbours = smallest_cluster(len(reference))
    isolation = _isolation(reference, fits, n_neighbours)
    usual = _usual_isolation(isolation)

    landmarks = _landmarks(reference, isolation <= usual) if len(data) > _REFERENCE else None
    outlying = data.collect(partial(_is_far, fits, landmarks, n_neighbours, usual))
    if outlying.sum() < n_neighbours:
        return outlying

    far = data.where(outlying)
    far_fits = far.sample(_REFERENCE, rng).least_squares.own_fits
    ordinary_fits = fits[isolation <= _FAR * usual]
    many = int(np.ceil(_FEW * len(data) * len(far_fits) / len(far)))
    has_group = partial(_has_group, far_fits, ordinary_fits, n_neighbours, many, usual)
    outlying[outlying] = ~far.collect(has_group)
    return outlying


def _usual_isolation(isolation: Array) -> float:
    """That of nine curves in ten, not counting copies."""
    distinct = isolation[isolation > _EXACT]
    if len(distinct) < _FEWEST:
        return _EXACT
    # The second holds where more than a tenth of the curves are outlying.
    return float(min(np.quantile(distinct, 0.9), _FAR * np.quantile(distinct, 0.75)))


def _isolation(block: Block, fits: Array, rank: int) -> Array:
    """Each curve's distance to the `rank`-th nearest of `fits`."""
    parts = []
    for part in block.pieces(_AT_ONCE):
        squares = np.ascontiguousarray(part.least_squares.rss(fits).T)
        squares.partition(rank - 1, axis=1)
        parts.append(np.sqrt(np.maximum(squares[:, rank - 1], 0) / part.lengths))
    return np.concatenate([np.empty(0), *parts])


def _landmarks(reference: Block, ordinary: Array) -> Array:
    """The fits of a few ordinary curves that between them are near most others."""
    fits = reference.least_squares.own_fits
    chosen = [int(ordinary.argmax())]
    nearest = np.full(len(reference), np.inf)
    for _ in range(_LANDMARKS - 1):
        to_latest = reference.least_squares.rss(fits[chosen[-1:]])[0] / reference.lengths
        nearest = np.minimum(nearest, to_latest)
        chosen.append(int(np.where(ordinary, nearest, 0).argmax()))
    return fits[chosen]


def _is_far(
    fits: Array, landmarks: Array | None, rank: int, usual: float, block: Block
) -> Array:
    """Whether each curve's isolation among `fits` is far beyond the usual."""
    far = np.ones(len(block), dtype=bool)
    if landmarks is not None:
        # A landmark has its neighbours within `usual`, so they bound the isolation
        # of the curves around it, which spares almost all the full comparison.
        to_landmarks = block.least_squares.rss(landmarks).min(axis=0)
        far = to_landmarks > ((_FAR - 1) * usual) ** 2 * block.lengths
    far[far] = _isolation(masked(block, far), fits, rank) > _FAR * usual
    return far


def _has_group(
    far_fits: Array, ordinary_fits: Array, fewest: int, many: int, usual: float, block: Block
) -> Array:
    """Whether far curves belong with some other far ones.

    A cluster is far if it is too rare to have neighbours in the reference, or is much
    noisier than the majority. Then its members are as close as ordinary curves, or
    compact with a gap around them, or many with one shape.
    """
    many = max(many, fewest)
    flags = []
    for part in block.pieces(_AT_ONCE):
        # Mean squares: to the curve's own fit, to the far fits in rising order, and to the
        # nearest ordinary fit.
        noise = np.maximum(own_rss(part.least_squares), 0) / part.lengths
        to_far = np.sort(np.maximum(part.least_squares.rss(far_fits), 0) / part.lengths, axis=0)
        to_ordinary = np.full(len(part), np.inf)
        if len(ordinary_fits):
            to_ordinary = _isolation(part, ordinary_fits, 1) ** 2

        is_tight = to_far[max(fewest, len(far_fits) // 10) - 1] <= (_TIGHT * usual) ** 2

        # Each row tries a group of the nearest `fewest` or more, and the next curve beyond it.
        widths = to_far[fewest - 1 :]
        beyond = np.vstack([np.minimum(to_far[fewest:], to_ordinary), to_ordinary])
        is_compact = widths <= np.maximum((_FAR * usual) ** 2, _APART**2 * noise)
        stands_apart = np.any(is_compact & (beyond > _APART**2 * widths), axis=0)

        has_group = is_tight | stands_apart
        if many <= len(far_fits):
            shares_a_shape = to_ordinary - noise > _APART**2 * (to_far[many - 1] - noise)
            has_group |= shares_a_shape
        flags.append(has_group)
    return np.concatenate(flags)


class Envelope:
    """The Mahalanobis distances that curves like those of `sample` stay within.

    It is the χ² limit that `misses` of the fitted curves would pass, widened for a cluster
    whose curves lie farther out than its covariance says.
    """

    def __init__(self, solution: Solution, sample: Block, misses: float) -> None:
        self.component = solution.model.component
        self.parameters = solution.parameters.components
        self.tail = misses / solution.n
        distances, lengths = self.component.distances(sample, self.parameters)
        labels = np.where(lengths > 0, solution.model.labels(sample, solution.parameters), -1)
        widths = []
        for k, to_cluster in enumerate(distances):
            ratios = to_cluster[labels == k] / lengths[labels == k]
            widths.append(max(np.median(np.append(ratios, 1)), 1))  # a cluster may be empty
        self.widths = np.array(widths)

    def holds(self, block: Block) -> Array:
        """Whether each curve lies within that of some cluster."""
        from scipy.special import chdtri

        distances, lengths = self.component.distances(block, self.parameters)
        limits = by_length(lambda m: chdtri(np.maximum(m, 1), self.tail), lengths)
        return (distances / self.widths[:, None]).min(axis=0) < limits
