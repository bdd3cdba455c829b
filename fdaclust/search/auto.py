"""The default method: search on a sample without wild curves, then fit all curves."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fdaclust.core.blocks import Block, Blocks, concatenate, masked
from fdaclust.core.component import Component
from fdaclust.core.contrast import contrasts
from fdaclust.core.criteria import smallest_cluster
from fdaclust.core.em import Solution
from fdaclust.core.mixture import Collapse
from fdaclust.core.slices import SlicedMixture
from fdaclust.gaps import Grouping, groups_of_clusters, groups_of_fit
from fdaclust.search import settings
from fdaclust.search.candidates import on_a_grid
from fdaclust.search.choice import SHRUNK
from fdaclust.search.explore import explore
from fdaclust.search.problem import Outcome, Problem, Verdict
from fdaclust.search.race import Effort, Start, objection, race
from fdaclust.search.screen import Envelope, wild_in_any

_FALSE_ALARM = 0.01  # the chance that a sample true to the model has a wild curve


def fit_auto(problem: Problem) -> Outcome:
    """Wild curves never help to choose the model.

    They are then given little weight if heavy tails are allowed, and else left out. A
    call that names its model, or asks for one cluster, counts them like any other.
    """
    scope, responses = problem.scope, problem.model.component.screened(problem.data)
    if not responses:
        # Distances between raw curves say little here, and these families have their own tails.
        return _search(problem)
    if not problem.control.screen_outliers or not (scope.is_open or scope.has_open_responses):
        return _search_and_finish(problem)
    wild = wild_in_any(responses, problem.rng)
    if problem.model.membership.weights is not None:
        # A curve that stands for enough others to make a cluster is not alone.
        weights = problem.data.collect(problem.model.membership.weights_of)
        wild &= weights < max(smallest_cluster(round(weights.sum())), 2)
    screened = problem.without(wild)
    outcome = _search_and_finish(screened)._replace(n_screened=int(wild.sum()))
    solution, left_out = outcome.solution, np.zeros(len(wild), dtype=bool)
    if not wild.any():
        return outcome._replace(wild=wild, left_out=left_out)
    model, start = solution.model, solution.parameters
    envelope = Envelope(solution, screened.sample, _FALSE_ALARM)
    wild[wild] = ~problem.data.where(wild).collect(envelope.holds)
    if wild.any() and (heavy := model.component.with_heavy_tails()) is not model.component:
        if heavy and scope.may_have_heavy_tails:
            model = replace(model, component=heavy)
            start = start._replace(components=heavy.from_stand_in(solution.stand_in))
        else:
            left_out = wild
    final = replace(problem, data=problem.data.where(~left_out)).converge(model, start)
    return outcome._replace(solution=final, wild=wild, left_out=left_out)


def _search(problem: Problem) -> Outcome:
    """Find the groups of the sample, choose a model on it, and fit that to all curves."""
    layout, sample, scope = problem.model.component.layout, problem.sample, problem.scope
    if not (scope.is_open and problem.by_rule) or layout.has_specific_covariates:
        whole = Grouping(np.zeros(len(sample), dtype=int), sample.least_squares.own_fits)
        return _from_groups(problem, whole, whole)[0]
    plain = grouping = Grouping.of(problem.sample_and_tails, layout, len(sample))
    if scope.may_shrink:
        grouping = plain.refined(sample.least_squares, layout)
    outcome, grouping = _from_groups(problem, grouping, plain)
    model, parameters = outcome.solution.model, outcome.solution.parameters
    if isinstance(model, SlicedMixture):
        return outcome  # slices know their groups
    groups = groups_of_clusters(model.labels(sample, parameters), grouping.labels, parameters.k)
    if groups.max() + 1 < parameters.k:
        # The fitted clusters are better pieces than the tree's, and may show further gaps.
        groups = groups * parameters.k + groups_of_fit(
            model, parameters, problem.sample_and_tails
        )
    return outcome._replace(groups=groups)


def _from_groups(
    problem: Problem, grouping: Grouping, certain: Grouping
) -> tuple[Outcome, Grouping]:
    """The finished fit and its groups. Those beyond the `certain` ones may be given up."""
    wider = problem.model.component.overdispersed() if problem.scope.is_open else None
    way = partial(_allowing_for_dispersion, wider) if wider else _explore_quickly
    try:
        outcome = way(problem, grouping)
        if grouping.count > certain.count and outcome.choice and outcome.choice.kind != SHRUNK:
            # Where a model fits, its likelihood is the better judge of doubtful gaps.
            outcome = way(problem, grouping := certain)
        if outcome.is_completed:
            with suppress(Collapse):
                return _finish(problem, outcome), grouping
            # A cluster rested on the draws.
            outcome = explore(problem, grouping)
        return _finish(problem, outcome), grouping
    except Collapse:  # the model cannot hold one of the groups apart
        if grouping.count == 1:
            raise
        return _from_groups(problem, grouping.coarsened(grouping.count - 1), certain)[
            0
        ], grouping


def _allowing_for_dispersion(other: Component, problem: Problem, grouping: Grouping) -> Outcome:
    """Where counts vary more than their family allows, K comes from a family that allows it."""
    scope = problem.scope
    wider = replace(problem, model=replace(problem.model, component=other))
    # Fits without a random intercept are fast, and clear most data of the suspicion.
    simplest = explore(replace(problem, scope=scope._replace(ranks=scope.ranks[:1])), grouping)
    if problem.by_rule and _fits_better(wider, simplest.solution):
        k = scope.ks[0] if len(scope.ks) == 1 else explore(wider, grouping).solution.k
        outcome = explore(replace(problem, scope=scope._replace(ks=(k,))), grouping, False)
        if _fits_better(wider, outcome.solution):
            return outcome._replace(is_overdispersed=True)
    outcome = explore(problem, grouping) if len(scope.ranks) > 1 else simplest
    return outcome._replace(is_overdispersed=_fits_better(wider, outcome.solution))


def _fits_better(other: Problem, fit: Solution) -> bool:
    """Whether another problem's family has a lower BIC, from the clusters of `fit`."""
    model, sample = other.model.with_covariance(fit.model.covariance), other.sample
    trials = race(model, sample, [Start(fit.model.posterior(sample, fit.parameters))], Effort())
    return any(each.criterion("bic") < fit.criterion("bic") for each in trials)


def _search_and_finish(problem: Problem) -> Outcome:
    """If a sample stood in for the data, search again with the curves it served badly."""
    first, size = _search(problem), len(problem.sample)
    is_sampled = size < len(problem.data) and problem.scope.ks != (1,)
    if is_sampled and (misfits := _misfits(problem, first.solution)):
        drawn = problem.data.sample(size - min(len(misfits), size // 2), problem.rng)
        with suppress(Collapse):
            second = _search(replace(problem, sample=concatenate([drawn, misfits])))
            return second if _finds_more(second.solution, first.solution) else first
    return first


def _explore_quickly(problem: Problem, grouping: Grouping) -> Outcome:
    """Compare models on completed curves, if the curves are dense.

    Where much was drawn, the draws can fake a slight cluster. The result then stands only
    for the shrunk model, whose clusters must gain far more than chance could give.
    """
    if found := on_a_grid(problem):
        with suppress(Collapse):
            outcome = explore(replace(problem, sample=found.block), grouping)
            is_coarse = outcome.choice and outcome.choice.kind == SHRUNK
            if is_coarse or found.drawn <= settings.LITTLE_DRAWN:
                return outcome._replace(is_completed=True)
    return explore(problem, grouping)


def _finish(problem: Problem, outcome: Outcome) -> Outcome:
    """Run EM to its end on all curves, from the best fit that does not collapse."""
    for place, (chosen, why) in enumerate(outcome.verdicts):
        try:
            solution = problem.converge(chosen.model, chosen.parameters)
        except Collapse:
            continue
        if solution.n == chosen.n and not outcome.is_completed:
            chosen = solution = replace(solution, steps=chosen.steps + solution.steps[1:])
        verdicts = [Verdict(chosen, why), *outcome.verdicts[place + 1 :]]
        outcome = outcome._replace(choice=None) if place else outcome
        return outcome._replace(solution=solution, verdicts=verdicts)
    raise Collapse(np.arange(outcome.solution.k))


def _misfits(problem: Problem, solution: Solution) -> Block | None:
    """Curves outside every cluster, or in one that the sample held few curves of.

    There are none unless those outside, and those of wide clusters, where several rare ones may
    hide, are enough to make a cluster.
    """
    model, sample, shares = solution.model, problem.sample, solution.curves / solution.n
    spreads = np.trace(solution.stand_in.covariances(), axis1=1, axis2=2)
    is_scarce = shares * len(sample) < settings.ADDED / 3
    envelope = Envelope(solution, sample, 1)

    def misfits(block: Block) -> tuple[Block, int]:
        labels = model.labels(block, solution.parameters)
        outside, scarce = ~envelope.holds(block), is_scarce[labels]
        doubtful = outside | (scarce & (spreads[labels] > 2 * shares @ spreads))
        return masked(block, outside | scarce), doubtful.sum()

    blocks, counts = zip(*problem.data.map(misfits), strict=True)
    is_enough = sum(counts) >= smallest_cluster(len(sample))
    return Blocks(blocks).sample(settings.ADDED, problem.rng) if is_enough else None


def _finds_more(second: Solution, first: Solution) -> bool:
    """Whether a search that saw the misfits found more than the tail of a distribution.

    A tail also raises the likelihood, but leaves no gap.
    """
    is_better = second.criterion("bic") < first.criterion("bic")
    if not is_better or objection(second) > objection(first):
        return False
    by_size = np.argsort(second.curves)
    added, others = np.split(by_size, [max(second.k - first.k, 0)])
    large = others[second.curves[others] >= second.curves.mean()]
    return bool(np.all(contrasts(second)[0][np.ix_(added, large)] > settings.NO_OVERLAP))
