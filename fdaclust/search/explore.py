"""Fill the table of fits until no further one could change the choice."""

import numpy as np

from fdaclust.core.mixture import Collapse
from fdaclust.gaps import Grouping
from fdaclust.search import settings
from fdaclust.search.candidates import Candidate
from fdaclust.search.choice import SHRUNK, Choice, Gains, has_light_tails, lowest
from fdaclust.search.moves import count_starts
from fdaclust.search.problem import Outcome, Problem, Verdict
from fdaclust.search.race import BY_SPREAD, LIGHT_TAILS, TOO_LITTLE
from fdaclust.search.table import Table


def explore(problem: Problem, grouping: Grouping, beyond_k: bool = True) -> Outcome:
    """The chosen fit of `problem.sample`, with all that it was compared to; may `Collapse`.

    If `beyond_k`, a given k is searched for as if it were open, so that it gives the
    partition of an open search that ends there.
    """
    ks, most = problem.scope.ks, problem.control._largest_k(grouping.count)
    allowed = ks or range(1, most + 1)
    table = Table(problem, grouping.coarsened(allowed[-1]))
    k = found = allowed[-1]
    if not (problem.scope.is_open and beyond_k):
        table.grow(table.candidates, k + (k > 1))
        # A named model asks for the maximum, which a neighbour's better fit often leads to.
        for size in (k - 1, k + 1, k) if problem.scope.names_one_model and k > 1 else ():
            table.restart(size, settings.RESTARTS * (2 if size == k else 1))
    else:
        found = max(
            _search_until_stable(table, max(most, 2 * settings.FIRST_SURPLUS) + 3),
            grouping.count,
        )
        k = max((each for each in allowed if each <= found), default=allowed[0])
    if k < max(found, grouping.count) and table.grouping.count > 1 and not grouping.are_compact:
        # With too few clusters to go round, broad groups are better cut than kept whole.
        return explore(problem, grouping.coarsened(1), beyond_k)._replace(
            n_groups=grouping.count
        )
    if len(ks) > 1 and not problem.by_rule:
        table.grow(table.best_candidates(), ks[-1])
        rows = table.choice().rows
        k = lowest([row for row in rows if row.k in ks] or rows).k
    elif k > found:
        table.grow(table.best_candidates(), k + 2)
        table.merge_down()
    table.restart(k)
    capped = allowed[-1] if found > allowed[-1] and len(ks) != 1 else 0
    return _outcome(table, k)._replace(capped=capped, n_groups=grouping.count)


def _search_until_stable(table: Table, top: int) -> int:
    """Add clusters, and try harder at the chosen K, until that no longer changes."""
    while True:
        choice = table.choice()
        waiting = sorted(table.candidates, key=lambda c: (not c.is_plain, table.reached[c]))
        if due := next((c for c in waiting if _is_worth(table, c, choice, top)), None):
            table.grow([due], table.reached[due] + 1)
            continue
        table.merge_down()
        if not table.restart(k := table.choice().k) and k == choice.k:
            return k


def _is_worth(table: Table, candidate: Candidate, choice: Choice, top: int) -> bool:
    """Whether one more cluster of this model could change the answer."""
    k, n, rows = table.reached[candidate] + 1, len(table.problem.sample), table.rows[candidate]
    if k > min(top, n) or k - 1 not in rows or table.problem.criterion == "gaps":
        return False
    # The shrunk model is slow. It grows only to slice, and is otherwise tried at the chosen K.
    if candidate.kind == SHRUNK and not (choice.kind == SHRUNK and choice.gains):
        return False
    if k <= table.grouping.count + 2:
        return True
    if not candidate.is_allowed:
        return k <= 1 + max(j for c, j in table.reached.items() if c.is_allowed)
    has_deviations = candidate.kind != SHRUNK and not candidate.is_plain
    if has_deviations and choice.kind == SHRUNK and k > choice.k + 1:
        return False  # its heavy tails may come from a cluster that it lacks, but not from many
    if choice.gains and choice.gains.model_fits and not candidate.is_plain:
        return k < settings.FIRST_SURPLUS
    own = [rows[j] for j in sorted(rows) if j < k]
    values = np.minimum.accumulate([row.value for row in own])
    pace = -np.diff(values)[-2:].min()
    # Gains only shrink, so suppose that they fade to nothing by the top.
    if values[-1] - lowest(choice.rows).value > pace * (top + 1 - k) / 2:
        return False
    if not table.problem.by_rule:
        return bool(pace > 0)
    gains = Gains.of(own, n)
    return not (gains.have_run_out() if candidate.is_plain else gains.are_enough())


def _outcome(table: Table, k: int) -> Outcome:
    choice, fits, problem = table.choice(), table.allowed(), table.problem
    if not (at_k := [r for r in choice.rows if r.k == k] or [r for r in fits if r.k == k]):
        raise Collapse(np.arange(k))
    chosen, verdicts = lowest(at_k), []
    for row in sorted(fits, key=lambda row: (row is not chosen, row.value)):
        by_spread = row.k > 1 and lowest([r for r in fits if r.kind == row.kind]).by_spread
        own = [r for r in fits if (r.kind, r.is_plain) == (row.kind, row.is_plain)]
        is_light = row is not chosen and has_light_tails(own, list(fits), len(problem.sample))
        gains_little = problem.by_rule and row in choice.rows and row.k > k
        why = (
            row.objection
            or BY_SPREAD * by_spread
            or LIGHT_TAILS * is_light
            or TOO_LITTLE * gains_little
        )
        if row.k in (problem.scope.ks or [row.k]):
            verdicts.append(Verdict(fits[row].solution, why))
    best = fits[chosen]
    starts = count_starts(best.solution, table.trials[best.block], best.block)
    return Outcome(best.solution, verdicts, choice, table.rival(best), starts=starts)
