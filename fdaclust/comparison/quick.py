"""Quick refits for resampling: a few good starts in place of a whole search.

All take prepared blocks, and may raise `Collapse`.
"""

import numpy as np

from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.em import Solution, run_em
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.parameters import Parameters
from fdaclust.search.moves import Neighbourhood, distinct, fresh_starts
from fdaclust.search.race import Effort, Start, objection, race, standing

_EFFORT = Effort(iterations=200, tolerance=0.02)
_MOVES = 3  # splits or merges that are tried from one fit


def climb(model: Mixture, block: Block, start: Parameters) -> Solution:
    """EM, until the maximum is as good as reached."""
    return run_em(
        model, Blocks([block]), start, tol=_EFFORT.tolerance, max_iter=_EFFORT.iterations
    )


def grown(
    model: Mixture, block: Block, smaller: Solution, k: int, rng: np.random.Generator
) -> Solution:
    """A fit with k clusters, by splitting those of a fit to the same curves."""
    # Separate variances give the likelihood many more peaks.
    finalists = 1 if model.covariance.shared else 2
    while smaller.k < k:
        around = Neighbourhood(smaller, block)
        starts = around.splits(finalists * _MOVES) + around.tails() * (finalists > 1)
        starts += fresh_starts(block, smaller.k + 1, finalists, rng)
        found = race(model, block, distinct(starts), _EFFORT._replace(finalists=finalists))
        if not found:
            raise Collapse(np.zeros(1, dtype=int))
        smaller = found[0]
    return smaller


def challenged(fit: Solution, block: Block, rng: np.random.Generator) -> Solution:
    """The better of a fit and a rival: from k-means, or from a merge and then a split."""
    model, around = fit.model, Neighbourhood(fit, block)
    merges = around.merges(2)
    starts = fresh_starts(block, fit.k, 2, rng)
    for merged in _briefly(model, block, [merges[rng.integers(len(merges))]], 1):
        starts += Neighbourhood(merged, block).splits(_MOVES)
    _, *others = distinct([*starts, Start(around.posterior)])
    return min([fit, *race(model, block, others, _EFFORT)], key=standing)


def local_maxima(fit: Solution, block: Block, rng: np.random.Generator) -> list[Solution]:
    """The fit, and the maxima that k-means or a merge and a split lead to."""
    model, around = fit.model, Neighbourhood(fit, block)
    starts = fresh_starts(block, fit.k, 2 * _MOVES, rng)
    for merged in _briefly(model, block, around.merges(_MOVES), 6):
        starts += Neighbourhood(merged, block).splits(_MOVES)
    for split in _briefly(model, block, around.splits(_MOVES), 6):
        starts += Neighbourhood(split, block).merges(2)
    return [fit, *(each for each in _briefly(model, block, starts, 20) if not objection(each))]


def _briefly(
    model: Mixture, block: Block, starts: list[Start], iterations: int
) -> list[Solution]:
    """Where every start is after a few iterations."""
    effort = Effort(iterations, 0, len(starts), _EFFORT.tolerance)
    return race(model, block, distinct(starts), effort, doubt=lambda _: "")
