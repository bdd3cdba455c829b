"""After a search on a sample, look among all curves for clusters that it missed."""

from functools import partial

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.em import Solution, run_em
from fdaclust.core.mixture import Collapse
from fdaclust.core.parameters import Parameters
from fdaclust.core.starts import from_labels
from fdaclust.core.statistics import Block, Statistics, concatenate
from fdaclust.search.contrast import contrasts
from fdaclust.search.problem import Problem
from fdaclust.search.rule import is_sound

_WORST = 200  # curves, among which a missed cluster would stand out
_APART = 6.0  # the Mahalanobis distance at which two clusters all but cease to overlap


def add_rare_clusters(problem: Problem, solution: Solution, limit: int) -> Solution:
    """Add clusters grown from the worst-fitted curves, while they are clearly real."""
    while solution.k < limit and solution.k + 1 in (problem.scope.ks or [solution.k + 1]):
        try:
            start = _grown_from_misfits(problem, solution)
            larger = start and problem.converge(solution.model, start)
        except Collapse:
            break
        if not larger or not _is_clear(larger, solution):
            break
        solution = larger
    return solution


def _grown_from_misfits(problem: Problem, solution: Solution) -> Parameters | None:
    """Parameters with one more cluster, if it holds up on the sample and the misfits."""
    model, data, k = solution.model, problem.data, solution.k
    misfit = data.collect(partial(_misfit, solution))
    count = min(_WORST, len(data) // 10)
    worst = data.gather(np.argpartition(-misfit, count)[:count])
    worst = worst.take(np.argsort(-_misfit(solution, worst)))
    # The seed is the misfit whose own curve would most improve the others.
    now = worst.rss(solution.parameters.components.mean).min(axis=0)
    savings = np.maximum(now / 2 - worst.rss(worst.own_fits), 0)
    joins = savings[savings.sum(axis=1).argmax()] > 0
    if joins.sum() < 3:
        return None
    block = concatenate([problem.sample, worst.take(np.flatnonzero(joins))])
    labels = model.posterior(block, solution.parameters).argmax(axis=0)
    parent, labels[len(problem.sample) :] = labels[-1], k
    near = solution.parameters.components.take(np.append(np.arange(k), parent))
    start = model.start(block, from_labels(labels, k + 1), near)
    trial = run_em(model, Statistics([block]), start, tol=0.1, max_iter=20, tick=problem.tick)
    return trial.parameters if _stands_apart(trial) else None


def _misfit(solution: Solution, block: Block) -> Array:
    """How far each curve's log density falls short, in its standard deviations."""
    density = solution.model.log_density(block, solution.parameters)
    variance = solution.parameters.components.variance.mean()
    expected = -block.lengths * (1 + np.log(2 * np.pi * variance)) / 2
    return (expected - density) / np.sqrt(block.lengths)


def _stands_apart(solution: Solution) -> bool:
    return bool(contrasts(solution)[0][-1, :-1].min() > _APART)


def _is_clear(larger: Solution, smaller: Solution) -> bool:
    """The tail of a real distribution also raises the likelihood, but leaves no gap."""
    overlap = larger.expected.entropy - smaller.expected.entropy
    return (
        is_sound(larger)
        and _stands_apart(larger)
        and overlap < 0.05 * larger.curves[-1]
        and larger.criterion("icl") < smaller.criterion("icl")
    )
