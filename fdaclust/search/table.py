"""The models that the default compares, and the best fit found for each at each K.

The table only makes the fits that it is asked for. `auto.py` decides which to ask for, and
`choice.py` reads the answer from its rows.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from fdaclust.core.blocks import Block
from fdaclust.core.em import Solution, from_labels
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.structure import Covariance, smallest_cluster
from fdaclust.families.default import noise_is_white, shrunk_model
from fdaclust.search.choice import (
    HEAVY_TAILS,
    LEAST_REPLICATION,
    RESTARTS,
    SEVERAL,
    Evidence,
    best_at,
    choose,
    lowest,
)
from fdaclust.search.gaps import Grouping, crosses_a_gap
from fdaclust.search.moves import Neighbourhood, distinct, fresh_starts
from fdaclust.search.problem import (
    MERGES_GROUPS,
    SEPARATE,
    SHARED,
    SHRUNK,
    Candidate,
    Choice,
    Effort,
    Problem,
    Start,
    objection,
    race,
)
from fdaclust.search.replication import QUICK, replication
from fdaclust.search.slices import Slicer

_USUAL = Effort()
_THOROUGH = Effort(trial=6, iterations=42, finalists=2, tolerance=0.125)
_FEWEST_TO_SHRINK = 6  # curves


# The models


@dataclass(frozen=True, eq=False)
class Contender:
    """A model whose rank may be any of `ranks`, and the sample as that model sees it.

    One that the call rules out is fitted only to lend its partitions. The shrunk model
    `has_noise_alone` if whole curves stray from their groups by just their white noise.
    """

    kind: str
    model: Mixture
    ranks: range
    block: Block
    is_allowed: bool = True
    has_noise_alone: bool = False

    @property
    def is_independent(self) -> bool:
        return self.kind == SHARED and self.ranks == range(1)


def contenders(problem: Problem, grouping: Grouping) -> list[Contender]:
    """The plain models, and then the shrunk one; or that alone, if the noise is not white."""
    sample = problem.sample
    plain_models = _plain_contenders(problem)
    if not problem.scope.may_shrink or len(sample) < _FEWEST_TO_SHRINK:
        return plain_models
    compact_groups = grouping.labels if grouping.are_compact else None
    rough_groups = grouping.tree.cut(min(2 * SEVERAL, 1 + len(sample) // 20))
    try:
        component = shrunk_model(problem.model.component, sample, compact_groups)
        if not (problem.scope.sharing and noise_is_white(sample, component, rough_groups)):
            plain_models = []
    except Collapse:
        return plain_models

    # Whole curves have white noise alone if it explains their spread within a factor of two.
    family = component.family
    excess = np.median(grouping.squares) / (len(family.span) * family.white)
    is_on_grid = len(sample.least_squares.gram) == 1
    rank = component.covariance.rank
    shrunk = Contender(
        SHRUNK,
        replace(problem.model, component=component),
        range(rank, rank + 1),
        component.prepare(sample),
        has_noise_alone=bool(is_on_grid and 1 / 2 < excess < 2),
    )
    return [*plain_models, shrunk]


def _plain_contenders(problem: Problem) -> list[Contender]:
    """Independent errors come first: they fit fast, and show what a covariance would hide."""
    scope = problem.scope
    independent = Covariance(0, shared=True)
    model = problem.model.with_covariance(independent)
    models = [Contender(SHARED, model, range(1), problem.sample, scope.allows(independent))]
    for shared in scope.sharing:
        least_rank = 1 if shared else 0  # a shared rank of 0 is the first model
        ranks = range(max(scope.ranks.start, least_rank), scope.ranks.stop)
        if ranks:
            kind = SHARED if shared else SEPARATE
            model = problem.model.with_covariance(Covariance(ranks[0], shared))
            models.append(Contender(kind, model, ranks, problem.sample))
    return models


# Their fits


class FitTable:
    """The best fit of each contender at each K, from a cluster for each group upward.

    `fits` and `rows` hold each fit and its figures, by contender and K. `reached` is the K that
    a contender has grown to, and `trials` has every run of EM on each block.
    """

    def __init__(self, problem: Problem, grouping: Grouping) -> None:
        self.problem = problem
        self.grouping = grouping
        self.criterion = "bic" if problem.by_rule else problem.criterion
        self.contenders = contenders(problem, grouping)
        self.reached = dict.fromkeys(self.contenders, grouping.count)
        self.fits: dict[Contender, dict[int, Neighbourhood]] = {c: {} for c in self.contenders}
        self.rows: dict[Contender, dict[int, Candidate]] = {c: {} for c in self.contenders}
        self.trials: dict[Block, list[Solution]] = {c.block: [] for c in self.contenders}
        self._taken: set[Hashable] = set()
        self._replications: dict[Candidate, float] = {}
        self._trimmed_tails: dict[Candidate, float] = {}
        self._slicers: dict[Candidate, Slicer] = {}

        for contender in self.contenders:
            by_group = Start(from_labels(grouping.labels, grouping.count))
            self._fit(contender, grouping.count, [by_group])
        if not self.allowed():
            raise Collapse(np.zeros(1, dtype=int))

        self._has_noise_alone = self.contenders[-1].has_noise_alone
        # A cut within a compact group must show in a plot, unless curves differ by noise alone.
        self._most = np.inf
        if problem.may_slice and grouping.are_compact and not self._has_noise_alone:
            self._most = self.slicer().count()

    # Reading the table

    def allowed(self) -> dict[Candidate, Neighbourhood]:
        """The fits that the call allows."""
        return {
            row: self.fits[contender][k]
            for contender in self.contenders
            if contender.is_allowed
            for k, row in self.rows[contender].items()
        }

    def choice(self) -> Choice:
        evidence = Evidence(
            n=len(self.problem.sample),
            groups=self.grouping.count,
            most=self._most,
            may_slice=self.problem.may_slice,
            unsteady=self.unsteady(),
            fits_all_but_a_few=self.fits_all_but_a_few(),
        )
        return choose(list(self.allowed()), evidence, self.problem.criterion)

    def fits_all_but_a_few(self) -> bool:
        """Whether a plain model's heavy tails come from too few curves to make a cluster."""
        if self._has_noise_alone:
            return True
        fits = self.allowed()
        best = lowest([row for row in fits if row.kind != SEPARATE] or fits)
        if best.kind != SHARED:
            return False
        if best not in self._trimmed_tails:
            few = round(smallest_cluster(len(self.problem.sample))) - 1
            self._trimmed_tails[best] = fits[best].diagnostics.tail_score(few)
        return self._trimmed_tails[best] <= HEAVY_TAILS

    def replicates(self, row: Candidate) -> bool:
        """Whether a fit's clusters come back in halves of the curves."""
        if row not in self._replications:
            around = self.allowed()[row]
            self._replications[row] = replication(
                around.solution.model,
                around.solution.parameters,
                around.block,
                self.grouping.labels,
                QUICK,
            )
        return row not in self.unsteady()

    def unsteady(self) -> list[Candidate]:
        """The fits that were found not to replicate."""
        tested = self._replications.items()
        return [row for row, index in tested if index < LEAST_REPLICATION]

    def replications(self) -> tuple[tuple[int, float], ...]:
        """Each K of the chosen kind that was refitted to halves, with its index."""
        rows = self.choice().rows
        tested = self._replications.items()
        return tuple(sorted((row.k, index) for row, index in tested if row in rows))

    def slicer(self) -> Slicer:
        """Of the fit with a cluster for each group."""
        row = self.best_at(self.grouping.count)
        assert row  # the table starts with one
        if row not in self._slicers:
            around = self.allowed()[row]
            self._slicers[row] = Slicer(around.solution, around.block)
        return self._slicers[row]

    def best_at(self, k: int) -> Candidate | None:
        """The best fit with k clusters, of the chosen kind if that has one."""
        for rows in (self.choice().rows, list(self.allowed())):
            if any(row.k == k for row in rows):
                return best_at(rows, k)
        return None

    def best_contenders(self) -> list[Contender]:
        """Those of the chosen kind, the best first."""
        of_kind = self.choice().rows
        best_values = {}
        for contender, rows in self.rows.items():
            chosen = [row for row in rows.values() if row in of_kind]
            if chosen:
                best_values[contender] = lowest(chosen).value
        return sorted(best_values, key=best_values.__getitem__)

    # Filling it

    def grow(self, chosen: list[Contender], top: int) -> None:
        """Add one cluster at a time, by splitting and from other models' partitions."""
        for k in range(2, min(top, len(self.problem.sample)) + 1):
            for contender in chosen:
                if self.reached[contender] < k:
                    self._grow_to(contender, k)

    def _grow_to(self, contender: Contender, k: int) -> None:
        self.reached[contender] = k
        if contender.kind == SHRUNK:
            starts = [*self._moves(contender, k, splits=5), Start(self.grouping.tree.cut(k))]
        else:
            starts = self._moves(contender, k, splits=2)
        if contender.is_independent or not starts:
            starts = fresh_starts(contender.block, k, 1, self.problem.rng) + starts
        self._fit(contender, k, starts)

    def merge_down(self) -> None:
        """Splitting is greedy, so bring the best model back down by merging."""
        best = self.best_contenders()[0]
        rows = self.rows[best]
        top = max(rows) if best.kind == SHRUNK else lowest(rows.values()).k
        for k in range(top - 1, self.grouping.count, -1):
            self._fit(best, k, self._moves(best, k, merges=1))

    def restart(self, k: int, count: int = RESTARTS) -> bool:
        """Try fresh starts and every move at k, and pass the best on to the other models.

        Returns False if there was nothing to try, or it has been tried.
        """
        best = self.best_contenders()[0]
        is_settled_by_gaps = best.kind == SHRUNK and k == self.grouping.count == self._most
        if is_settled_by_gaps or not 1 < k <= len(best.block):
            return False
        if not self._first_time(best, k, count):
            return False
        starts = fresh_starts(best.block, k, count, self.problem.rng)
        starts += self._moves(best, k, splits=8, merges=2)
        self._fit(best, k, starts, _THOROUGH)
        for contender in self.contenders:
            if contender.is_allowed:
                self._fit(contender, k, self._moves(contender, k, merges=3))
        return True

    def _first_time(self, *step: Hashable) -> bool:
        """Note a step as taken, and tell whether it is new."""
        is_new = step not in self._taken
        self._taken.add(step)
        return is_new

    def _moves(
        self, contender: Contender, k: int, splits: int = 0, merges: int = 0
    ) -> list[Start]:
        """Untried starts: other models' partitions, splits from below and merges from above."""
        starts = []
        for other, fits in self.fits.items():
            if other is contender or k not in fits:
                continue
            if self._first_time(contender, fits[k]):
                near = fits[k].components if other.block is contender.block else None
                starts.append(Start(fits[k].posterior, near))
        below = self.fits[contender].get(k - 1)
        if splits and below and self._first_time(below, splits):
            starts += below.splits(splits)
        above = self.fits[contender].get(k + 1)
        if merges and above and self._first_time(above, "merge", merges):
            starts += above.merges(merges)
        return starts

    def _fit(
        self, contender: Contender, k: int, starts: list[Start], effort: Effort = _USUAL
    ) -> None:
        """Race the starts at the rank that served nearest to k, and then tune the rank."""
        rows = self.rows[contender]
        rank = contender.ranks[0]
        if rows:
            nearest = min(rows, key=lambda j: (abs(j - k), j))
            rank = rows[nearest].rank
        self._race(contender, rank, starts, effort)
        if len(contender.ranks) > 1 and k in rows:
            self._tune_rank(contender, k)

    def _tune_rank(self, contender: Contender, k: int) -> None:
        """Move to a promising rank, for as long as one beats the best fit at k."""
        fits = self.fits[contender]
        while self._first_time(fits[k], "rank"):
            fit = fits[k]
            cost = 1 if self.criterion == "aic" else np.log(fit.solution.n) / 2
            for rank in fit.promising_ranks(contender.ranks, cost):
                self._race(contender, rank, [Start(fit.posterior, fit.components)], _USUAL)
                if fits[k] is not fit:
                    break

    def _race(
        self, contender: Contender, rank: int, starts: list[Start], effort: Effort
    ) -> None:
        """Enter any finalist that beats the contender's best fit at its K."""
        block = contender.block
        model = contender.model.with_covariance(contender.model.covariance._replace(rank=rank))
        fits = self.fits[contender]
        seen = {each.solution: each for each in fits.values()}  # so labels are computed once

        def doubt(fit: Solution) -> str:
            around = seen.setdefault(fit, Neighbourhood(fit, block))
            if self.grouping.count > 1 and crosses_a_gap(around.labels, self.grouping.labels):
                return MERGES_GROUPS
            return objection(fit)

        def standing(fit: Solution, margin: float = 0) -> tuple[bool, float]:
            value = fit.criterion(self.criterion) + 2 * fit.expected.penalty
            return bool(doubt(fit)), value + margin

        log = self.trials[block]
        for fit in race(model, block, distinct(starts), effort, self.problem.tick, doubt, log):
            old = fits.get(fit.k)
            # A gain within EM's tolerance is no new optimum, and would repeat every move.
            if old is None or standing(fit, margin=1) < standing(old.solution):
                fits[fit.k] = seen[fit]
                self.rows[contender][fit.k] = self._row(contender, seen[fit], doubt(fit))

    def _row(self, contender: Contender, around: Neighbourhood, doubt: str) -> Candidate:
        fit = around.solution
        scope = self.problem.scope
        n_parameters = fit.model.n_parameters
        lost_to_smoothing = (n_parameters(fit.k) - fit.df) / fit.k
        has_open_tails = scope.may_slice and contender.kind != SHRUNK
        may_share = self.problem.by_rule and len(scope.sharing) > 1
        return Candidate.of(fit, objection=doubt)._replace(
            value=fit.criterion(self.criterion),
            cluster_df=n_parameters(fit.k + 1) - n_parameters(fit.k) - lost_to_smoothing,
            tails=around.diagnostics.tail_score() if has_open_tails else 0.0,
            by_spread=contender.kind == SEPARATE and may_share and around.groups_by_spread(),
        )
