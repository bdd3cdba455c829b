"""Find outlying curves: those far from every other, whatever the clusters are.

The screen needs no fitted mixture, so every model is compared on the same curves.
Distances are root mean squares, from a curve's points to another's fitted curve.
"""

from functools import partial

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks, masked, own_rss
from fdaclust.core.em import Solution
from fdaclust.core.linalg import by_length
from fdaclust.core.structure import smallest_cluster

_WILD = 3.0  # times the distance within which nine curves in ten have neighbours
_TIGHT = 1.25  # times the usual, for a group to be as tight as ordinary curves
_APART = 2.0  # times a group's own width, for it to stand apart
_FEW = 0.025  # the share beyond which a group with a shape of its own is a cluster
_EXACT = 1e-3  # of the pooled spread; nearer curves are copies, such as all-zero ones
_FEWEST = 12  # curves; with fewer, nothing is typical
_REFERENCE = 1000  # curves that serve as neighbours
_LANDMARKS = 32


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
    fits, neighbours = reference.least_squares.own_fits, smallest_cluster(len(reference))
    isolation = _isolation(reference, fits, neighbours)
    distinct = isolation[isolation > _EXACT]
    usual = _EXACT
    if len(distinct) >= _FEWEST:
        # The second holds where more than a tenth of the curves are outlying.
        usual = min(np.quantile(distinct, 0.9), _WILD * np.quantile(distinct, 0.75))
    landmarks = _spread_out(reference, isolation <= usual) if len(data) > _REFERENCE else None
    outlying = data.collect(partial(_is_far, fits, landmarks, neighbours, usual))
    if outlying.sum() >= neighbours:
        far, ordinary_fits = data.where(outlying), fits[isolation <= _WILD * usual]
        far_fits = far.sample(_REFERENCE, rng).least_squares.own_fits
        many = int(np.ceil(_FEW * len(data) * len(far_fits) / len(far)))
        outlying[outlying] = ~far.collect(
            partial(_has_group, far_fits, ordinary_fits, neighbours, many, usual)
        )
    return outlying


class Envelope:
    """The Mahalanobis distances that curves like those of `sample` stay within.

    It is the χ² limit that `misses` of the fitted curves would pass, widened for a cluster
    whose curves lie farther out than its covariance says.
    """

    def __init__(self, solution: Solution, sample: Block, misses: float) -> None:
        model, self.parameters = solution.model, solution.parameters.components
        self.component, self.tail = model.component, misses / solution.n
        distances, lengths = self.component.distances(sample, self.parameters)
        labels = np.where(lengths > 0, model.labels(sample, solution.parameters), -1)
        ratios = (own[labels == k] / lengths[labels == k] for k, own in enumerate(distances))
        self.widths = np.array([max(np.median(np.append(each, 1)), 1) for each in ratios])

    def holds(self, block: Block) -> Array:
        """Whether each curve lies within that of some cluster."""
        from scipy.special import chdtri

        distances, lengths = self.component.distances(block, self.parameters)
        limits = by_length(lambda m: chdtri(np.maximum(m, 1), self.tail), lengths)
        return (distances / self.widths[:, None]).min(axis=0) < limits


def _own_squares(block: Block) -> Array:
    """Each curve's squared distance from its own fit."""
    return np.maximum(own_rss(block.least_squares), 0) / block.lengths


def _isolation(block: Block, fits: Array, rank: int) -> Array:
    """Each curve's distance to the `rank`-th nearest of `fits`."""
    parts = []
    for part in block.pieces(128):
        squares = np.ascontiguousarray(part.least_squares.rss(fits).T)
        squares.partition(rank - 1, axis=1)
        parts.append(np.sqrt(np.maximum(squares[:, rank - 1], 0) / part.lengths))
    return np.concatenate([np.empty(0), *parts])


def _spread_out(reference: Block, ordinary: Array) -> Array:
    """The fits of a few ordinary curves that between them are near most others."""
    fits, chosen, nearest = reference.least_squares.own_fits, [int(ordinary.argmax())], np.inf
    for _ in range(_LANDMARKS - 1):
        nearest = np.minimum(
            nearest, reference.least_squares.rss(fits[chosen[-1:]])[0] / reference.lengths
        )
        chosen.append(int(np.where(ordinary, nearest, 0).argmax()))
    return fits[chosen]


def _is_far(
    fits: Array, landmarks: Array | None, rank: int, usual: float, block: Block
) -> Array:
    far = np.ones(len(block), dtype=bool)
    if landmarks is not None:
        # A landmark has its neighbours within `usual`, so they bound the isolation
        # of the curves around it, which spares almost all the full comparison.
        far = (
            block.least_squares.rss(landmarks).min(axis=0)
            > ((_WILD - 1) * usual) ** 2 * block.lengths
        )
    far[far] = _isolation(masked(block, far), fits, rank) > _WILD * usual
    return far


def _has_group(
    far_fits: Array, ordinary_fits: Array, fewest: int, many: int, usual: float, block: Block
) -> Array:
    """Whether far curves belong with some other far ones.

    A cluster is far if it is too rare to have neighbours in the reference, or is much
    noisier than the majority. Then its members are as close as ordinary curves, or
    compact with a gap around them, or many with one shape.
    """
    found = []
    for part in block.pieces(128):
        outside = (
            _isolation(part, ordinary_fits, 1) ** 2
            if len(ordinary_fits)
            else np.full(len(part), np.inf)
        )
        squares = np.sort(
            np.maximum(part.least_squares.rss(far_fits), 0) / part.lengths, axis=0
        )
        grouped = squares[max(fewest, len(far_fits) // 10) - 1] <= (_TIGHT * usual) ** 2
        own, widths = _own_squares(part), squares[fewest - 1 :]
        beyond = np.vstack([np.minimum(squares[fewest:], outside), outside])
        is_compact = widths <= np.maximum((_WILD * usual) ** 2, _APART**2 * own)
        grouped |= np.any(is_compact & (beyond > _APART**2 * widths), axis=0)
        if max(many, fewest) <= len(far_fits):
            grouped |= outside - own > _APART**2 * (squares[max(many, fewest) - 1] - own)
        found.append(grouped)
    return np.concatenate(found)
