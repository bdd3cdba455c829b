"""The default method: search on a sample without outlying curves, then fit all curves."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fdaclust.core.blocks import Block, Blocks, concatenate, masked
from fdaclust.core.em import Solution, contrasts
from fdaclust.core.mixture import Collapse
from fdaclust.core.model import Component
from fdaclust.core.slices import SlicedMixture
from fdaclust.core.structure import smallest_cluster
from fdaclust.search.choice import (
    ADDED,
    LITTLE_DRAWN,
    NO_OVERLAP,
    RESTARTS,
    SEVERAL,
    Gains,
    best_at,
    has_light_tails,
    lowest,
)
from fdaclust.search.gaps import Grouping, groups_of_clusters, groups_of_fit
from fdaclust.search.moves import count_starts
from fdaclust.search.outliers import Envelope, outlying_in_any
from fdaclust.search.problem import (
    BY_SPREAD,
    LIGHT_TAILS,
    SHRUNK,
    TOO_LITTLE,
    UNSTEADY,
    Candidate,
    Choice,
    Effort,
    Outcome,
    Problem,
    Start,
    Verdict,
    objection,
    race,
)
from fdaclust.search.table import Contender, FitTable, on_a_grid

# --- The default method: search on a sample without outlying curves, then fit all curves.


_FALSE_ALARM = 0.01  # the chance that a sample true to the model has an outlying curve


def fit_auto(problem: Problem) -> Outcome:
    """Outlying curves never help to choose the model.

    They are then given little weight if heavy tails are allowed, and else left out. A
    call that names its model, or asks for one cluster, counts them like any other.
    """
    scope, responses = problem.scope, problem.model.component.screened(problem.data)
    if not responses:
        # Distances between raw curves say little here, and these families have their own tails.
        return _search(problem)
    if not problem.control.screen_outliers or not (scope.is_open or scope.has_open_responses):
        return _search_and_finish(problem)
    outlying = outlying_in_any(responses, problem.rng)
    if problem.model.membership.weights is not None:
        # A curve that stands for enough others to make a cluster is not alone.
        weights = problem.data.collect(problem.model.membership.weights_of)
        outlying &= weights < max(smallest_cluster(round(weights.sum())), 2)
    screened = problem.without(outlying)
    outcome = _search_and_finish(screened)._replace(n_screened=int(outlying.sum()))
    solution, left_out = outcome.solution, np.zeros(len(outlying), dtype=bool)
    if not outlying.any():
        return outcome._replace(outlying=outlying, left_out=left_out)
    model, start = solution.model, solution.parameters
    envelope = Envelope(solution, screened.sample, _FALSE_ALARM)
    outlying[outlying] = ~problem.data.where(outlying).collect(envelope.holds)
    if outlying.any() and (heavy := model.component.with_heavy_tails()) is not model.component:
        if heavy and scope.may_have_heavy_tails:
            model = replace(model, component=heavy)
            start = start._replace(components=heavy.from_stand_in(solution.stand_in))
        else:
            left_out = outlying
    final = replace(problem, data=problem.data.where(~left_out)).converge(model, start)
    return outcome._replace(solution=final, outlying=outlying, left_out=left_out)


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
            if is_coarse or found.drawn <= LITTLE_DRAWN:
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
    is_scarce = shares * len(sample) < ADDED / 3
    envelope = Envelope(solution, sample, 1)

    def misfits(block: Block) -> tuple[Block, int]:
        labels = model.labels(block, solution.parameters)
        outside, scarce = ~envelope.holds(block), is_scarce[labels]
        doubtful = outside | (scarce & (spreads[labels] > 2 * shares @ spreads))
        return masked(block, outside | scarce), doubtful.sum()

    blocks, counts = zip(*problem.data.map(misfits), strict=True)
    is_enough = sum(counts) >= smallest_cluster(len(sample))
    return Blocks(blocks).sample(ADDED, problem.rng) if is_enough else None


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
    return bool(np.all(contrasts(second)[0][np.ix_(added, large)] > NO_OVERLAP))


# --- The default's rule: fill the table of fits until no further one could change the choice.
#
# Gaps are never crossed. Where a plain model fits, the likelihood counts the clusters. Elsewhere
# its clusters stand as far as they replicate. If none do, the populations are cut into slices.


def explore(problem: Problem, grouping: Grouping, beyond_k: bool = True) -> Outcome:
    """The chosen fit of `problem.sample`, with all that it was compared to; may `Collapse`.

    If `beyond_k`, a given k is searched for as if it were open, so that it gives the
    partition of an open search that ends there.
    """
    ks = problem.scope.ks
    largest = problem.control._largest_k(grouping.count)
    allowed = ks or range(1, largest + 1)
    table = FitTable(problem, grouping.coarsened(allowed[-1]))
    if problem.scope.is_open and beyond_k:
        # Gains can be seen to run out only beyond the largest K that could be chosen.
        choice = _search_until_stable(table, top=max(largest, 2 * SEVERAL) + 3)
        found = table.slicer().count() if choice.is_left_to_slices else choice.k
        found = max(found, grouping.count)
    else:
        found = allowed[-1]
        _search_at(table, found)
    k = max((each for each in allowed if each <= found), default=allowed[0])

    if k < max(found, grouping.count) and table.grouping.count > 1 and not grouping.are_compact:
        # With too few clusters to go round, broad groups are better cut than kept whole.
        outcome = explore(problem, grouping.coarsened(1), beyond_k)
        return outcome._replace(n_groups=grouping.count)

    if len(ks) > 1 and not problem.by_rule:
        table.grow(table.best_contenders(), ks[-1])
        rows = table.choice().rows
        k = lowest([row for row in rows if row.k in ks] or rows).k
    outcome = _partition(table, k)
    capped = allowed[-1] if found > allowed[-1] and len(ks) != 1 else 0
    return outcome._replace(capped=capped, n_groups=grouping.count)


def _search_at(table: FitTable, k: int) -> None:
    table.grow(table.contenders, k + (k > 1))
    if table.problem.scope.names_one_model and k > 1:
        # A named model asks for the maximum, which a neighbour's better fit often leads to.
        table.restart(k - 1)
        table.restart(k + 1)
        table.restart(k, 2 * RESTARTS)


def _search_until_stable(table: FitTable, top: int) -> Choice:
    """Add clusters, try harder at the chosen K, and refit it to halves, until it stands."""
    while True:
        choice = table.choice()
        waiting = sorted(table.contenders, key=lambda c: (not c.is_plain, table.reached[c]))
        due = next((each for each in waiting if _is_worth(table, each, choice, top)), None)
        if due:
            table.grow([due], table.reached[due] + 1)
            continue
        table.merge_down()
        k = table.choice().k
        if table.restart(k) or k != choice.k:
            continue
        choice = table.choice()
        if not choice.must_replicate or table.replicates(best_at(choice.rows, k)):
            return choice


def _is_worth(table: FitTable, contender: Contender, choice: Choice, top: int) -> bool:
    """Whether one more cluster of this model could change the answer."""
    problem = table.problem
    k = table.reached[contender] + 1
    n = len(problem.sample)
    rows = table.rows[contender]
    if k > min(top, n) or k - 1 not in rows or problem.criterion == "gaps":
        return False
    # The shrunk model is slow. It grows only to count, and is otherwise tried at the chosen K.
    if contender.kind == SHRUNK and not (choice.kind == SHRUNK and choice.is_by_gains):
        return False
    if k <= table.grouping.count + 2:
        return True
    if not contender.is_allowed:
        return k <= 1 + max(j for c, j in table.reached.items() if c.is_allowed)
    has_deviations = contender.kind != SHRUNK and not contender.is_plain
    if has_deviations and choice.kind == SHRUNK and k > choice.k + 1:
        return False  # its heavy tails may come from a cluster that it lacks, but not from many
    if has_deviations and choice.model_fits and all(row.is_plain for row in choice.rows):
        return k < SEVERAL

    own = [rows[j] for j in sorted(rows) if j < k]
    values = np.minimum.accumulate([row.value for row in own])
    pace = -np.diff(values)[-2:].min()
    # Gains only shrink, so suppose that they fade to nothing by the top.
    if values[-1] - lowest(choice.rows).value > pace * (top + 1 - k) / 2:
        return False
    if not problem.by_rule:
        return bool(pace > 0)
    gains = Gains.of(own, n)
    model_fits = contender.is_plain or choice.model_fits or table.has_noise_alone
    if problem.may_slice and not model_fits:
        gains = gains.allowing_for_misfit(n)
    return not gains.have_run_out()


def _partition(table: FitTable, k: int) -> Outcome:
    """The likelihood's k clusters where they stand, and else k slices."""
    choice = table.choice()
    if choice.is_left_to_slices and (outcome := _slices(table, k)):
        return outcome
    row = _best_of_size(table, k)
    # A k that the rule would not choose must replicate, unless a fitting model has clusters.
    is_trusted = k == choice.k or (choice.model_fits and choice.k > table.grouping.count)
    if table.problem.may_slice and k > table.grouping.count:
        stands = row and (is_trusted or table.replicates(row))
        if not stands and (outcome := _slices(table, k)):
            return outcome
    if not row:
        raise Collapse(np.arange(k))
    best = table.allowed()[row]
    return Outcome(
        best.solution,
        _verdicts(table, row),
        table.choice(),
        starts=count_starts(best.solution, table.trials[best.block], best.block),
        replications=table.replications(),
    )


def _best_of_size(table: FitTable, k: int) -> Candidate | None:
    """Search at k, which may lie beyond the table."""
    if k > table.choice().k:
        table.grow(table.best_contenders(), k + 2)
        table.merge_down()
    table.restart(k)
    return table.best_at(k)


def _slices(table: FitTable, k: int) -> Outcome | None:
    """None if there is nothing to cut, or the curves cannot fill so many slices."""
    if k <= table.grouping.count or not table.slicer().can_cut(k):
        return None
    slicer = table.slicer()
    try:
        fit = slicer.fitted(k)
    except Collapse:
        return None
    return Outcome(
        fit,
        [Verdict(fit), *_verdicts(table, None)],
        table.choice(),
        replications=table.replications(),
        explained=(slicer.explained(k), slicer.explained(k + 1)),
    )


def _verdicts(table: FitTable, chosen: Candidate | None) -> list[Verdict]:
    """The fits at every K that the call allows, the chosen one first."""
    fits = table.allowed()
    choice = table.choice()
    ks = table.problem.scope.ks
    rows = sorted(fits, key=lambda row: (row is not chosen, row.value))
    return [
        Verdict(fits[row].solution, _why_passed_over(table, row, choice, chosen))
        for row in rows
        if not ks or row.k in ks
    ]


def _why_passed_over(
    table: FitTable, row: Candidate, choice: Choice, chosen: Candidate | None
) -> str:
    """A code; it is empty if the criterion alone speaks against the fit."""
    rows = list(table.allowed())
    of_kind = [each for each in rows if each.kind == row.kind]
    of_model = [each for each in of_kind if each.is_plain == row.is_plain]
    if row.objection:
        return row.objection
    if row.k > 1 and lowest(of_kind).by_spread:
        return BY_SPREAD
    if row is chosen:
        return ""
    if row in table.unsteady():
        return UNSTEADY
    if table.problem.by_rule and row in choice.rows:
        return TOO_LITTLE if row.k > (chosen or choice).k else ""
    return LIGHT_TAILS if has_light_tails(of_model, rows, len(table.problem.sample)) else ""
