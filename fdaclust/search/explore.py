"""The default's rule: fill the table of fits until no further one could change the choice.

Gaps are never crossed. Where a plain model fits, the likelihood counts the clusters. Elsewhere
its clusters stand as far as they replicate. If none do, the populations are cut into slices.
"""

import numpy as np

from fdaclust.core.mixture import Collapse
from fdaclust.gaps import Grouping
from fdaclust.search import settings
from fdaclust.search.candidates import Candidate
from fdaclust.search.choice import SHRUNK, Choice, Gains, Row, best_at, has_light_tails, lowest
from fdaclust.search.moves import count_starts
from fdaclust.search.problem import Outcome, Problem, Verdict
from fdaclust.search.race import BY_SPREAD, LIGHT_TAILS, TOO_LITTLE, UNSTEADY
from fdaclust.search.table import Table


def explore(problem: Problem, grouping: Grouping, beyond_k: bool = True) -> Outcome:
    """The chosen fit of `problem.sample`, with all that it was compared to; may `Collapse`.

    If `beyond_k`, a given k is searched for as if it were open, so that it gives the
    partition of an open search that ends there.
    """
    ks = problem.scope.ks
    largest = problem.control._largest_k(grouping.count)
    allowed = ks or range(1, largest + 1)
    table = Table(problem, grouping.coarsened(allowed[-1]))
    if problem.scope.is_open and beyond_k:
        # Gains can be seen to run out only beyond the largest K that could be chosen.
        choice = _search_until_stable(table, top=max(largest, 2 * settings.SEVERAL) + 3)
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
        table.grow(table.best_candidates(), ks[-1])
        rows = table.choice().rows
        k = lowest([row for row in rows if row.k in ks] or rows).k
    outcome = _partition(table, k)
    capped = allowed[-1] if found > allowed[-1] and len(ks) != 1 else 0
    return outcome._replace(capped=capped, n_groups=grouping.count)


def _search_at(table: Table, k: int) -> None:
    table.grow(table.candidates, k + (k > 1))
    if table.problem.scope.names_one_model and k > 1:
        # A named model asks for the maximum, which a neighbour's better fit often leads to.
        table.restart(k - 1)
        table.restart(k + 1)
        table.restart(k, 2 * settings.RESTARTS)


def _search_until_stable(table: Table, top: int) -> Choice:
    """Add clusters, try harder at the chosen K, and refit it to halves, until it stands."""
    while True:
        choice = table.choice()
        waiting = sorted(table.candidates, key=lambda c: (not c.is_plain, table.reached[c]))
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


def _is_worth(table: Table, candidate: Candidate, choice: Choice, top: int) -> bool:
    """Whether one more cluster of this model could change the answer."""
    problem = table.problem
    k = table.reached[candidate] + 1
    n = len(problem.sample)
    rows = table.rows[candidate]
    if k > min(top, n) or k - 1 not in rows or problem.criterion == "gaps":
        return False
    # The shrunk model is slow. It grows only to count, and is otherwise tried at the chosen K.
    if candidate.kind == SHRUNK and not (choice.kind == SHRUNK and choice.gains):
        return False
    if k <= table.grouping.count + 2:
        return True
    if not candidate.is_allowed:
        return k <= 1 + max(j for c, j in table.reached.items() if c.is_allowed)
    has_deviations = candidate.kind != SHRUNK and not candidate.is_plain
    if has_deviations and choice.kind == SHRUNK and k > choice.k + 1:
        return False  # its heavy tails may come from a cluster that it lacks, but not from many
    if has_deviations and choice.model_fits and all(row.is_plain for row in choice.rows):
        return k < settings.SEVERAL

    own = [rows[j] for j in sorted(rows) if j < k]
    values = np.minimum.accumulate([row.value for row in own])
    pace = -np.diff(values)[-2:].min()
    # Gains only shrink, so suppose that they fade to nothing by the top.
    if values[-1] - lowest(choice.rows).value > pace * (top + 1 - k) / 2:
        return False
    if not problem.by_rule:
        return bool(pace > 0)
    gains = Gains.of(own, n)
    if problem.may_slice and not (candidate.is_plain or choice.model_fits):
        gains = gains.allowing_for_misfit(n)
    return not gains.have_run_out()


def _partition(table: Table, k: int) -> Outcome:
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


def _best_of_size(table: Table, k: int) -> Row | None:
    """Search at k, which may lie beyond the table."""
    if k > table.choice().k:
        table.grow(table.best_candidates(), k + 2)
        table.merge_down()
    table.restart(k)
    return table.best_at(k)


def _slices(table: Table, k: int) -> Outcome | None:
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


def _verdicts(table: Table, chosen: Row | None) -> list[Verdict]:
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


def _why_passed_over(table: Table, row: Row, choice: Choice, chosen: Row | None) -> str:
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
