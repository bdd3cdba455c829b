"""The candidate models, and the best fit found for each at each K."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fdaclust.core.blocks import Block
from fdaclust.core.em import Solution, from_labels
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.normal.completion import Completion, completed
from fdaclust.core.structure import Covariance
from fdaclust.families.default import noise_is_white, shrunk_model
from fdaclust.search.choice import (
    LEAST_REPLICATION,
    LITTLE_DRAWN,
    MUCH_DRAWN,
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
from fdaclust.search.replication import QUICK, Slicer, replication

# --- The models that the default compares. No other file of the search names a family.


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
    def is_plain(self) -> bool:
        return self.kind == SHARED and self.ranks == range(1)


def contenders(problem: Problem, grouping: Grouping) -> list[Contender]:
    """Independent errors come first: they fit fast, and show what a covariance would hide."""
    scope, sample, model = problem.scope, problem.sample, problem.model
    plain = Covariance(0, True)
    found = [
        Contender(SHARED, model.with_covariance(plain), range(1), sample, scope.allows(plain))
    ]
    for shared in scope.sharing:
        if ranks := range(max(scope.ranks.start, shared), scope.ranks.stop):
            own = model.with_covariance(Covariance(ranks[0], shared))
            found.append(Contender(SHARED if shared else SEPARATE, own, ranks, sample))
    if scope.may_shrink and len(sample) >= 6:
        with suppress(Collapse):
            groups = grouping.labels if grouping.are_compact else None
            component = shrunk_model(model.component, sample, groups)
            family, rank = component.family, component.covariance.rank
            rough = grouping.tree.cut(min(2 * SEVERAL, 1 + len(sample) // 20))
            if not (scope.sharing and noise_is_white(sample, component, rough)):
                found = []
            shrunk, ranks = replace(model, component=component), range(rank, rank + 1)
            excess = np.median(grouping.squares) / (len(family.span) * family.white)
            is_noise = len(sample.least_squares.gram) == 1 and 1 / 2 < excess < 2
            found.append(
                Contender(
                    SHRUNK, shrunk, ranks, component.prepare(sample), True, bool(is_noise)
                )
            )
    return found


def on_a_grid(problem: Problem) -> Completion | None:
    """The sample with its gaps filled in, if that is little and its blocks are faster so."""
    if (scope := problem.scope).names_one_model:
        return None
    most = MUCH_DRAWN if scope.may_shrink else LITTLE_DRAWN
    return completed(problem.sample, problem.model.component.layout, most, problem.rng)


# --- The table of fits: the best one found for each candidate model at each K.


_USUAL, _THOROUGH = Effort(), Effort(trial=6, iterations=42, finalists=2, tolerance=0.125)


class FitTable:
    """It starts with a cluster for each group. `reached` is the K that a model has grown to."""

    def __init__(self, problem: Problem, grouping: Grouping) -> None:
        self.problem, self.grouping = problem, grouping
        self.criterion = "bic" if problem.by_rule else problem.criterion
        self.contenders = contenders(problem, grouping)
        self.reached = dict.fromkeys(self.contenders, grouping.count)
        self.fits: dict[Contender, dict[int, Neighbourhood]] = {c: {} for c in self.contenders}
        self.rows: dict[Contender, dict[int, Candidate]] = {c: {} for c in self.contenders}
        self.trials: dict[Block, list[Solution]] = {c.block: [] for c in self.contenders}
        self._taken: set[Hashable] = set()
        self._replications: dict[Candidate, float] = {}
        self._slicers: dict[Candidate, Slicer] = {}
        for each in self.contenders:
            self._fit(
                each, grouping.count, [Start(from_labels(grouping.labels, grouping.count))]
            )
        if not self.allowed():
            raise Collapse(np.zeros(1, dtype=int))
        self.has_noise_alone = self.contenders[-1].has_noise_alone
        # A cut within a compact group must show in a plot, unless curves differ by noise alone.
        self._most = np.inf
        if problem.may_slice and grouping.are_compact and not self.has_noise_alone:
            self._most = self.slicer().count()

    def allowed(self) -> dict[Candidate, Neighbourhood]:
        """The fits that the call allows."""
        own = (c for c in self.contenders if c.is_allowed)
        return {row: self.fits[c][k] for c in own for k, row in self.rows[c].items()}

    def choice(self) -> Choice:
        evidence = Evidence(
            n=len(self.problem.sample),
            groups=self.grouping.count,
            most=self._most,
            may_slice=self.problem.may_slice,
            unsteady=self.unsteady(),
            has_noise_alone=self.has_noise_alone,
        )
        return choose(list(self.allowed()), evidence, self.problem.criterion)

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
        """The contenders of the chosen kind, the best first."""
        rows = self.choice().rows
        own = {c: [row for row in self.rows[c].values() if row in rows] for c in self.rows}
        return sorted((c for c in own if own[c]), key=lambda c: lowest(own[c]).value)

    def grow(self, chosen: list[Contender], top: int) -> None:
        """Add one cluster at a time, by splitting and from other models' partitions."""
        for k in range(2, min(top, len(self.problem.sample)) + 1):
            for each in (c for c in chosen if self.reached[c] < k):
                self.reached[each] = k
                starts = self._moves(each, k, splits=5 if each.kind == SHRUNK else 2)
                if each.kind == SHRUNK:
                    starts.append(Start(self.grouping.tree.cut(k)))
                if each.is_plain or not starts:
                    starts = fresh_starts(each.block, k, 1, self.problem.rng) + starts
                self._fit(each, k, starts)

    def merge_down(self) -> None:
        """Splitting is greedy, so bring the best model back down by merging."""
        rows = self.rows[best := self.best_contenders()[0]]
        top = max(rows) if best.kind == SHRUNK else lowest(rows.values()).k
        for k in range(top - 1, self.grouping.count, -1):
            self._fit(best, k, self._moves(best, k, merges=1))

    def restart(self, k: int, count: int = RESTARTS) -> bool:
        """Try fresh starts and every move at k, and pass the best on; unless that was done."""
        best, groups = self.best_contenders()[0], self.grouping
        is_final = k == 1 or (best.kind == SHRUNK and k == groups.count == self._most)
        if is_final or not 0 < k <= len(best.block) or not self._is_new(best, k, count):
            return False
        starts = fresh_starts(best.block, k, count, self.problem.rng)
        self._fit(best, k, starts + self._moves(best, k, splits=8, merges=2), _THOROUGH)
        for other in (c for c in self.contenders if c.is_allowed):
            self._fit(other, k, self._moves(other, k, merges=3))
        return True

    def _is_new(self, *step: Hashable) -> bool:
        """Whether a step is yet to be taken. It then counts as taken."""
        is_new = step not in self._taken
        self._taken.add(step)
        return is_new

    def _moves(self, own: Contender, k: int, splits: int = 0, merges: int = 0) -> list[Start]:
        """Untried starts: other models' partitions, splits from below and merges from above."""
        found = [
            Start(fit.posterior, fit.components if other.block is own.block else None)
            for other, fits in self.fits.items()
            if other is not own and (fit := fits.get(k)) and self._is_new(own, fit)
        ]
        if splits and (below := self.fits[own].get(k - 1)) and self._is_new(below, splits):
            found += below.splits(splits)
        if (
            merges
            and (above := self.fits[own].get(k + 1))
            and self._is_new(above, "merge", merges)
        ):
            found += above.merges(merges)
        return found

    def _fit(
        self, own: Contender, k: int, starts: list[Start], effort: Effort = _USUAL
    ) -> None:
        """Race the starts at the rank that served nearest to k, and then tune the rank."""
        rows, fits = self.rows[own], self.fits[own]
        nearest = min(rows, key=lambda j: (abs(j - k), j), default=0)
        self._race(own, rows[nearest].rank if rows else own.ranks[0], starts, effort)
        while len(own.ranks) > 1 and (fit := fits.get(k)) and self._is_new(fit, "rank"):
            cost = 1 if self.criterion == "aic" else np.log(fit.solution.n) / 2
            for rank in fit.promising_ranks(own.ranks, cost):
                if fits[k] is fit:
                    self._race(own, rank, [Start(fit.posterior, fit.components)], _USUAL)

    def _race(self, own: Contender, rank: int, starts: list[Start], effort: Effort) -> None:
        model = own.model.with_covariance(own.model.covariance._replace(rank=rank))
        seen = {each.solution: each for each in self.fits[own].values()}

        def doubt(fit: Solution) -> str:
            around = seen.setdefault(fit, Neighbourhood(fit, own.block))
            if self.grouping.count > 1 and crosses_a_gap(around.labels, self.grouping.labels):
                return MERGES_GROUPS
            return objection(fit)

        def penalised_criterion(fit: Solution, margin: float) -> tuple[bool, float]:
            value = fit.criterion(self.criterion) + 2 * fit.expected.penalty
            return bool(doubt(fit)), value + margin

        for fit in race(
            model,
            own.block,
            distinct(starts),
            effort,
            self.problem.tick,
            doubt,
            self.trials[own.block],
        ):
            new = seen[fit]
            old = self.fits[own].get(fit.k)
            # A gain within EM's tolerance is no new optimum, and would repeat every move.
            if not old or penalised_criterion(fit, 1) < penalised_criterion(old.solution, 0):
                self.fits[own][fit.k] = new
                self.rows[own][fit.k] = self._row(own, new, doubt(fit))

    def _row(self, own: Contender, around: Neighbourhood, why: str) -> Candidate:
        fit, count = around.solution, around.solution.model.n_parameters
        size = count(fit.k + 1) - count(fit.k) - (count(fit.k) - fit.df) / fit.k
        has_open_tails = self.problem.scope.may_slice and own.kind != SHRUNK
        may_share = self.problem.by_rule and len(self.problem.scope.sharing) > 1
        return Candidate.of(fit, objection=why)._replace(
            cluster_df=size,
            value=fit.criterion(self.criterion),
            tails=around.diagnostics.tail_score() if has_open_tails else 0.0,
            by_spread=own.kind == SEPARATE and may_share and around.groups_by_spread(),
        )
