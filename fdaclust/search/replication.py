"""How well a partition comes back when its model is fitted again to half of the curves.

The curves are split at random into halves, a few times. The model is fitted to each half, and
then labels all the curves. *Replication* is the mean adjusted Rand index between those labels
and the fit's own: 1 is the same partition, and 0 is chance.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.em import Solution, cross_table
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.slices import SlicedMixture
from fdaclust.core.structure import Parameters
from fdaclust.metrics import adjusted_rand_of_table
from fdaclust.search.gaps import crosses_a_gap
from fdaclust.search.moves import distinct, fresh_starts
from fdaclust.search.problem import MERGES_GROUPS, Effort, Start, race
from fdaclust.search.slices import sliced_anew

_SPLITS = 3  # each gives two halves


class Refitting(NamedTuple):
    """How hard a refit looks for other clusters than those of the full fit."""

    fresh_starts: int
    effort: Effort


# Where the likelihood is flat, a brief EM stays where it starts, which flatters a fit. The
# search accepts that, as it tests several; the figure that a user reads must not.
QUICK = Refitting(2, Effort())
THOROUGH = Refitting(4, Effort(trial=6, iterations=100, finalists=3, tolerance=0.05))


def replication(
    model: Mixture, parameters: Parameters, block: Block, groups: Array, refitting: Refitting
) -> float:
    """The mean adjusted Rand index between a fit's labels and those of its refits.

    The block is prepared, and `groups` has each curve's group, which a refit must keep apart.
    Every refit labels all the curves. One that fails counts as no agreement.
    """
    rng = np.random.default_rng(0)
    posterior = model.posterior(block, parameters)
    labels = posterior.argmax(axis=0)
    weights = model.membership.weights_of(block)
    indices = []
    for halved, half in _halves(model, block, rng):
        start = Start(posterior[:, half], parameters.components)
        try:
            refit = _refit(halved, block.take(half), start, groups[half], refitting, rng)
        except Collapse:
            indices.append(0.0)
            continue
        refitted_labels = refit(block).argmax(axis=0)
        table = cross_table(labels, refitted_labels, parameters.k, weights)
        indices.append(adjusted_rand_of_table(table))
    return float(np.mean(indices))


def _halves(
    model: Mixture, block: Block, rng: np.random.Generator
) -> Iterator[tuple[Mixture, Array]]:
    """The model for each half, and the positions of its curves."""
    weights = model.membership.weights
    if weights is None or not np.all(weights == weights.round()):
        for _ in range(_SPLITS):
            for half in np.array_split(rng.permutation(len(block)), 2):
                yield model, half
        return
    # Whole weights are frequencies: a curve stands for so many, which are dealt one by one.
    for _ in range(_SPLITS):
        first = rng.binomial(weights.astype(int), 0.5)
        for counts in (first, weights - first):
            membership = replace(model.membership, weights=counts.astype(float))
            yield replace(model, membership=membership), np.flatnonzero(counts[block.profile])


def _refit(
    model: Mixture,
    block: Block,
    start: Start,
    groups: Array,
    refitting: Refitting,
    rng: np.random.Generator,
) -> Callable[[Block], Array]:
    """The refit's rule for the posterior.

    Slices are cut anew. Other clusters must beat fresh starts, which chance ones do not.
    """
    k = len(start.posterior)
    if len(block) < k:
        raise Collapse(np.arange(k))
    if isinstance(model, SlicedMixture):
        slices = sliced_anew(model, block)
        return lambda curves: slices.probabilities(curves.least_squares)

    def doubt(fit: Solution) -> str:
        labels = model.posterior(block, fit.parameters).argmax(axis=0)
        return MERGES_GROUPS if crosses_a_gap(labels, groups) else ""

    starts = distinct([*fresh_starts(block, k, refitting.fresh_starts, rng), start])
    fits = race(model, block, starts, refitting.effort, doubt=doubt)
    if not fits:
        raise Collapse(np.arange(k))
    return partial(model.posterior, parameters=fits[0].parameters)
