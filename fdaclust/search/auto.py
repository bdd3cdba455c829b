"""The default method, which finds K and the covariance by one rule (docs/choosing-k.md).

1. Gaps, where the curves thin out between two groups, are never crossed (`gaps.py`).
2. Where a plain model fits (any but the shrunk one), its likelihood counts them (`choice.py`).
3. Elsewhere the likelihood's clusters stand as far as they replicate (`replication.py`).
4. What is left is one population, which is cut into slices (`slices.py`).

From the outside in: `fit_auto` keeps outlying curves out of the choice. `_search` finds the
groups of a sample, and ends with EM on all curves. In between, `explore` fills a table of fits
(`table.py`) until no further one could change what the rule makes of it.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks, concatenate, masked
from fdaclust.core.em import Solution, contrasts
from fdaclust.core.mixture import Collapse
from fdaclust.core.model import Component
from fdaclust.core.normal.completion import completed
from fdaclust.core.slices import SlicedMixture
from fdaclust.core.structure import smallest_cluster
from fdaclust.search.choice import (
    ADDED,
    LITTLE_DRAWN,
    MUCH_DRAWN,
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
from fdaclust.search.table import Contender, FitTable

_FALSE_ALARM = 0.01  # the chance that a sample true to the model has an outlying curve


def fit_auto(problem: Problem) -> Outcome:
    """Choose a model without the outlying curves, and fit it.

    A call that names its model, or asks for one cluster, keeps them in like any other curve.
    """
    responses = problem.model.component.screened(problem.data)
    if not responses:
        # Distances between raw curves say little here, and these families have their own tails.
        return _search(problem)
    has_a_choice = problem.scope.is_open or problem.scope.has_open_responses
    if not (problem.control.screen_outliers and has_a_choice):
        return _search_for_rare_clusters_too(problem)

    isolated = _isolated(problem, responses)
    screened = problem.without(isolated)
    outcome = _search_for_rare_clusters_too(screened)._replace(n_screened=int(isolated.sum()))
    return _with_isolated(problem, outcome, isolated, screened.sample)


# Step 1: the groups that gaps separate


def _search(problem: Problem) -> Outcome:
    """Find the groups of the sample, choose a model on it, and fit that to all curves."""
    layout = problem.model.component.layout
    sample = problem.sample
    if not (problem.scope.is_open and problem.by_rule) or layout.has_specific_covariates:
        whole = Grouping(np.zeros(len(sample), dtype=int), sample.least_squares.own_fits)
        outcome, _ = _from_groups(problem, whole, whole)
        return outcome

    certain = Grouping.of(problem.sample_and_tails, layout, len(sample))
    grouping = certain
    if problem.scope.may_shrink:
        grouping = certain.refined(sample.least_squares, layout)
    outcome, grouping = _from_groups(problem, grouping, certain)
    if isinstance(outcome.solution.model, SlicedMixture):
        return outcome  # slices know their groups
    return outcome._replace(groups=_group_of_each_cluster(problem, outcome.solution, grouping))


def _from_groups(
    problem: Problem, grouping: Grouping, certain: Grouping
) -> tuple[Outcome, Grouping]:
    """The finished fit and its groups. Those beyond the `certain` ones may be given up."""
    try:
        outcome = _compare_models(problem, grouping)
        if grouping.count > certain.count and outcome.choice and outcome.choice.kind != SHRUNK:
            # Where a model fits, its likelihood is the better judge of doubtful gaps.
            grouping = certain
            outcome = _compare_models(problem, grouping)
        if outcome.is_completed:
            with suppress(Collapse):
                return _finish(problem, outcome), grouping
            # A cluster rested on the draws.
            outcome = explore(problem, grouping)
        return _finish(problem, outcome), grouping
    except Collapse:
        # The model cannot hold one of the groups apart.
        if grouping.count == 1:
            raise
        outcome, _ = _from_groups(problem, grouping.coarsened(grouping.count - 1), certain)
        return outcome, grouping


def _group_of_each_cluster(problem: Problem, fit: Solution, grouping: Grouping) -> Array:
    """Labels of the clusters, which are alike where no gap parts them."""
    clusters = fit.model.labels(problem.sample, fit.parameters)
    groups = groups_of_clusters(clusters, grouping.labels, fit.k)
    if groups.max() + 1 == fit.k:
        return groups
    # The fitted clusters are better pieces than the tree's, and may show further gaps.
    return groups * fit.k + groups_of_fit(fit.model, fit.parameters, problem.sample_and_tails)


# Steps 2 to 4: the likelihood's clusters, or slices


def explore(problem: Problem, grouping: Grouping, beyond_k: bool = True) -> Outcome:
    """The chosen fit of `problem.sample`, with all that it was compared to; may `Collapse`.

    If `beyond_k`, a given k is searched for as if it were open, so that it gives the
    partition of an open search that ends there.
    """
    ks = problem.scope.ks
    largest = problem.control._largest_k(grouping.count)
    allowed = ks or range(1, largest + 1)
    table = FitTable(problem, grouping.coarsened(allowed[-1]))

    # The K that the rule wants, and the nearest that the call allows
    if problem.scope.is_open and beyond_k:
        # Gains can be seen to run out only beyond the largest K that could be chosen.
        choice = _search_until_stable(table, top=max(largest, 2 * SEVERAL) + 3)
        wanted = table.slicer().count() if choice.is_left_to_slices else choice.k
        wanted = max(wanted, grouping.count)
    else:
        wanted = allowed[-1]
        _search_at(table, wanted)
    k = max((each for each in allowed if each <= wanted), default=allowed[0])

    has_too_few_clusters = k < max(wanted, grouping.count)
    if has_too_few_clusters and table.grouping.count > 1 and not grouping.are_compact:
        # With too few clusters to go round, broad groups are better cut than kept whole.
        outcome = explore(problem, grouping.coarsened(1), beyond_k)
        return outcome._replace(n_groups=grouping.count)

    if len(ks) > 1 and not problem.by_rule:
        # A plain criterion takes its minimum over every K that the call lists.
        table.grow(table.best_contenders(), ks[-1])
        rows = table.choice().rows
        k = lowest([row for row in rows if row.k in ks] or rows).k

    outcome = _clusters_or_slices(table, k)
    if wanted > allowed[-1] and len(ks) != 1:
        outcome = outcome._replace(capped=allowed[-1])
    return outcome._replace(n_groups=grouping.count)


def _clusters_or_slices(table: FitTable, k: int) -> Outcome:
    """The likelihood's k clusters where they stand, and else k slices."""
    choice = table.choice()
    n_groups = table.grouping.count
    if choice.is_left_to_slices:
        sliced = _slices(table, k)
        if sliced:
            return sliced

    row = _best_of_size(table, k)
    if table.problem.may_slice and k > n_groups:
        # A k that the rule would not choose must replicate, unless a model fits with clusters.
        is_trusted = k == choice.k or (choice.model_fits and choice.k > n_groups)
        stands = row is not None and (is_trusted or table.replicates(row))
        sliced = None if stands else _slices(table, k)
        if sliced:
            return sliced
    if row is None:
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
    of_model = [each for each in of_kind if each.is_independent == row.is_independent]
    if row.objection:
        return row.objection
    if row.k > 1 and lowest(of_kind).by_spread:
        return BY_SPREAD
    if row is chosen:
        return ""
    if row in table.unsteady():
        return UNSTEADY
    if table.problem.by_rule and row in choice.rows:
        chosen_k = chosen.k if chosen else choice.k
        return TOO_LITTLE if row.k > chosen_k else ""
    if has_light_tails(of_model, rows, len(table.problem.sample)):
        return LIGHT_TAILS
    return ""


# Which fit to make next


def _search_until_stable(table: FitTable, top: int) -> Choice:
    """Add clusters, try harder at the chosen K, and refit it to halves, until it stands."""
    while True:
        choice = table.choice()
        contender = _next_to_grow(table, choice, top)
        if contender:
            table.grow([contender], table.reached[contender] + 1)
            continue

        table.merge_down()
        k = table.choice().k
        has_restarted = table.restart(k)
        if has_restarted or k != choice.k:
            continue

        # A fit that fails to replicate is noted in the table, which then chooses another.
        choice = table.choice()
        if not choice.must_replicate or table.replicates(best_at(choice.rows, k)):
            return choice


def _search_at(table: FitTable, k: int) -> None:
    """Fill the table for a K that is settled."""
    if k == 1:
        return
    table.grow(table.contenders, k + 1)
    if table.problem.scope.names_one_model:
        # A named model asks for the maximum, which a neighbour's better fit often leads to.
        table.restart(k - 1)
        table.restart(k + 1)
        table.restart(k, 2 * RESTARTS)


def _next_to_grow(table: FitTable, choice: Choice, top: int) -> Contender | None:
    """Independent errors go first, and then the model that has come least far."""
    waiting = sorted(table.contenders, key=lambda c: (not c.is_independent, table.reached[c]))
    for contender in waiting:
        if _is_worth_growing(table, contender, choice, top):
            return contender
    return None


def _is_worth_growing(table: FitTable, contender: Contender, choice: Choice, top: int) -> bool:
    """Whether one more cluster of this model could change the answer."""
    problem = table.problem
    k = table.reached[contender] + 1
    rows = table.rows[contender]
    if k > min(top, len(problem.sample)) or k - 1 not in rows or problem.criterion == "gaps":
        return False
    # The shrunk model is slow. It grows only to count, and is otherwise tried at the chosen K.
    if contender.kind == SHRUNK and not (choice.kind == SHRUNK and choice.is_by_gains):
        return False
    if k <= table.grouping.count + 2:
        return True  # it takes two further clusters to see gains run out
    if not contender.is_allowed:
        # It only lends its partitions, so it keeps one cluster ahead of those that borrow them.
        return k <= 1 + max(j for other, j in table.reached.items() if other.is_allowed)

    if contender.kind != SHRUNK and not contender.is_independent:
        if choice.kind == SHRUNK and k > choice.k + 1:
            return False  # its heavy tails may come from one cluster that it lacks, not many
        if choice.model_fits and all(row.is_independent for row in choice.rows):
            return k < SEVERAL

    so_far = [rows[j] for j in sorted(rows) if j < k]
    best_values = np.minimum.accumulate([row.value for row in so_far])
    pace = -np.diff(best_values)[-2:].min()  # the larger of the criterion's last two falls
    deficit = best_values[-1] - lowest(choice.rows).value
    # Gains only shrink, so suppose that they fade to nothing by the top.
    if deficit > pace * (top + 1 - k) / 2:
        return False
    if not problem.by_rule:
        return bool(pace > 0)

    gains = Gains.of(so_far, len(problem.sample))
    model_fits = contender.is_independent or choice.model_fits or table.fits_all_but_a_few()
    if problem.may_slice and not model_fits:
        gains = gains.allowing_for_misfit(len(problem.sample))
    return not gains.have_run_out()


# Two detours: dense curves with missing values, and overdispersed counts


def _compare_models(problem: Problem, grouping: Grouping) -> Outcome:
    """`explore`, by a detour where one applies."""
    wider = problem.model.component.overdispersed() if problem.scope.is_open else None
    if wider:
        return _explore_with_dispersion(problem, grouping, wider)
    return _explore_completed(problem, grouping) or explore(problem, grouping)


def _explore_completed(problem: Problem, grouping: Grouping) -> Outcome | None:
    """Compare models on a grid, where EM is fast, by drawing the few values that are missing.

    Where much was drawn, the draws can fake a slight cluster. The result then stands only
    for the shrunk model, whose clusters must gain far more than chance could give.
    """
    if problem.scope.names_one_model:
        return None
    most = MUCH_DRAWN if problem.scope.may_shrink else LITTLE_DRAWN
    completion = completed(problem.sample, problem.model.component.layout, most, problem.rng)
    if not completion:
        return None
    try:
        outcome = explore(replace(problem, sample=completion.block), grouping)
    except Collapse:
        return None
    chose_shrunk = outcome.choice is not None and outcome.choice.kind == SHRUNK
    if chose_shrunk or completion.drawn <= LITTLE_DRAWN:
        return outcome._replace(is_completed=True)
    return None


def _explore_with_dispersion(problem: Problem, grouping: Grouping, other: Component) -> Outcome:
    """Where counts vary more than their family allows, K comes from a family that allows it."""
    scope = problem.scope
    wider = replace(problem, model=replace(problem.model, component=other))
    # Fits without a random intercept are fast, and clear most data of the suspicion.
    simplest = explore(replace(problem, scope=scope._replace(ranks=scope.ranks[:1])), grouping)
    if problem.by_rule and _fits_better(wider, simplest.solution):
        k = scope.ks[0] if len(scope.ks) == 1 else explore(wider, grouping).solution.k
        at_k = replace(problem, scope=scope._replace(ks=(k,)))
        outcome = explore(at_k, grouping, beyond_k=False)
        if _fits_better(wider, outcome.solution):
            return outcome._replace(is_overdispersed=True)
    outcome = explore(problem, grouping) if len(scope.ranks) > 1 else simplest
    return outcome._replace(is_overdispersed=_fits_better(wider, outcome.solution))


def _fits_better(other: Problem, fit: Solution) -> bool:
    """Whether another problem's family has a lower BIC, from the clusters of `fit`."""
    model = other.model.with_covariance(fit.model.covariance)
    start = Start(fit.model.posterior(other.sample, fit.parameters))
    rivals = race(model, other.sample, [start], Effort())
    return any(rival.criterion("bic") < fit.criterion("bic") for rival in rivals)


# From the sample to all curves


def _finish(problem: Problem, outcome: Outcome) -> Outcome:
    """Run EM to its end on all curves, from the best fit that does not collapse."""
    for place, verdict in enumerate(outcome.verdicts):
        compared = verdict.solution
        try:
            solution = problem.converge(compared.model, compared.parameters)
        except Collapse:
            continue
        if solution.n == compared.n and not outcome.is_completed:
            # The search saw these very curves, so this is one run of EM.
            solution = replace(solution, steps=compared.steps + solution.steps[1:])
            verdict = verdict._replace(solution=solution)
        return outcome._replace(
            solution=solution,
            verdicts=[verdict, *outcome.verdicts[place + 1 :]],
            choice=outcome.choice if place == 0 else None,
        )
    raise Collapse(np.arange(outcome.solution.k))


def _search_for_rare_clusters_too(problem: Problem) -> Outcome:
    """If a sample stood in for the data, search again with the curves it served badly."""
    first = _search(problem)
    size = len(problem.sample)
    if size >= len(problem.data) or problem.scope.ks == (1,):
        return first
    misfits = _misfits(problem, first.solution)
    if not misfits:
        return first
    others = problem.data.sample(size - min(len(misfits), size // 2), problem.rng)
    with suppress(Collapse):
        second = _search(replace(problem, sample=concatenate([others, misfits])))
        if _finds_more(second.solution, first.solution):
            return second
    return first


def _misfits(problem: Problem, solution: Solution) -> Block | None:
    """Curves outside every cluster, or in one that the sample held few curves of.

    There are none unless those outside, and those of wide clusters, where several rare ones may
    hide, are enough to make a cluster.
    """
    shares = solution.curves / solution.n
    spreads = np.trace(solution.stand_in.covariances(), axis1=1, axis2=2)
    is_scarce = shares * len(problem.sample) < ADDED / 3
    is_wide = spreads > 2 * shares @ spreads
    envelope = Envelope(solution, problem.sample, misses=1)

    def misfits_and_doubtful(block: Block) -> tuple[Block, int]:
        labels = solution.model.labels(block, solution.parameters)
        outside = ~envelope.holds(block)
        doubtful = outside | (is_scarce & is_wide)[labels]
        return masked(block, outside | is_scarce[labels]), doubtful.sum()

    blocks, n_doubtful = zip(*problem.data.map(misfits_and_doubtful), strict=True)
    if sum(n_doubtful) < smallest_cluster(len(problem.sample)):
        return None
    return Blocks(blocks).sample(ADDED, problem.rng)


def _finds_more(second: Solution, first: Solution) -> bool:
    """Whether a search that saw the misfits found more than the tail of a distribution.

    A tail also raises the likelihood, but leaves no gap.
    """
    is_better = second.criterion("bic") < first.criterion("bic")
    # As text, the codes sort from none, through too few curves, to too few points.
    if not is_better or objection(second) > objection(first):
        return False
    by_size = np.argsort(second.curves)
    added, others = np.split(by_size, [max(second.k - first.k, 0)])
    large = others[second.curves[others] >= second.curves.mean()]
    distances, _ = contrasts(second)
    return bool(np.all(distances[np.ix_(added, large)] > NO_OVERLAP))


# Outlying curves


def _isolated(problem: Problem, responses: list[Blocks]) -> Array:
    """Flag the curves that lie far from all others."""
    isolated = outlying_in_any(responses, problem.rng)
    if problem.model.membership.weights is not None:
        # A curve that stands for enough others to make a cluster is not alone.
        weights = problem.data.collect(problem.model.membership.weights_of)
        isolated &= weights < max(smallest_cluster(round(weights.sum())), 2)
    return isolated


def _with_isolated(
    problem: Problem, outcome: Outcome, isolated: Array, sample: Block
) -> Outcome:
    """Bring the isolated curves back into a fit that was chosen on a `sample` without them.

    Those within the range of a cluster are cleared. The others are outlying: they get little
    weight if heavy tails are allowed, and are else left out.
    """
    left_out = np.zeros(len(isolated), dtype=bool)
    if not isolated.any():
        return outcome._replace(outlying=isolated, left_out=left_out)

    solution = outcome.solution
    envelope = Envelope(solution, sample, _FALSE_ALARM)
    outlying = isolated.copy()
    outlying[isolated] = ~problem.data.where(isolated).collect(envelope.holds)

    model = solution.model
    start = solution.parameters
    heavy = model.component.with_heavy_tails()
    if outlying.any() and heavy is not model.component:
        if heavy and problem.scope.may_have_heavy_tails:
            model = replace(model, component=heavy)
            start = start._replace(components=heavy.from_stand_in(solution.stand_in))
        else:
            left_out = outlying
    final = replace(problem, data=problem.data.where(~left_out)).converge(model, start)
    return outcome._replace(solution=final, outlying=outlying, left_out=left_out)
