"""What the methods are given and hand back, and the race of starts that they share.

A method turns a `Problem` into an `Outcome`. Most fits on the way come from `race`, which runs
several starts of EM briefly, and the best of them on to their ends.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.control import Control
from fdaclust.core.blocks import BLOCK_SIZE, Block, Blocks, concatenate, masked
from fdaclust.core.em import Solution, approach, resume, run_em
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.structure import (
    Covariance,
    FamilyParameters,
    Parameters,
    criterion,
    smallest_cluster,
)

RULES = ("auto", "gaps")  # the criteria that are no plain minimum
CRITERIA = (*RULES, "bic", "aic", "icl")

# The kinds of covariance. Independent errors of one variance count among the shared.
SHARED = "shared"
SEPARATE = "separate"
SHRUNK = "shrunk"

# Codes for why a model was passed over. They are saved, so they never change.
TOO_FEW_POINTS = "too_few_points"
TOO_FEW_CURVES = "too_few_curves"
MERGES_GROUPS = "merges_groups"
BY_SPREAD = "groups_by_spread"
LIGHT_TAILS = "tails_too_light"
TOO_LITTLE = "gains_too_little"
UNSTEADY = "does_not_replicate"

# With very many curves, the final EM runs on a second sample, whose sums all curves correct.
_THINNING = 40  # curves for each one of that sample
_LARGEST_SAMPLE = 25_000

Tick: TypeAlias = Callable[[], object]  # moves a progress bar on


# What a method is given


class Scope(NamedTuple):
    """What the call leaves open."""

    ks: tuple[int, ...]  # none means any K
    ranks: range  # of the random effects
    sharing: tuple[bool, ...]  # one covariance for all clusters, one for each, or both
    may_have_heavy_tails: bool = False
    may_shrink: bool = False
    has_open_responses: bool = False  # their covariances were chosen before the search
    may_slice: bool = False  # it names nothing of the model but K

    @classmethod
    def only(cls, ks: tuple[int, ...], covariance: Covariance) -> "Scope":
        """Of one covariance; a shrunk one is learned anew."""
        if covariance.shrunk:
            return cls(ks, range(0), (), may_shrink=True)
        return cls(ks, range(covariance.rank, covariance.rank + 1), (covariance.shared,))

    @property
    def first(self) -> Covariance:
        """The covariance at which a search starts."""
        return Covariance(self.ranks[0], self.sharing[0])

    @property
    def names_one_model(self) -> bool:
        """Whether K is given, and there is one kind of covariance and no rank to choose."""
        n_covariances = len(self.ranks) * len(self.sharing)
        if self.may_shrink:
            n_covariances += 1
        return len(self.ks) == 1 and n_covariances == 1

    @property
    def is_open(self) -> bool:
        """Whether there are clusters to be found, and a model to be chosen with them."""
        return (self.may_slice or not self.names_one_model) and self.ks != (1,)

    def allows(self, covariance: Covariance) -> bool:
        return covariance.rank in self.ranks and covariance.shared in self.sharing


@dataclass(frozen=True)
class Problem:
    """Data, a model whose covariance may still change, and the call's options.

    Starts and models are compared on `sample`.
    """

    model: Mixture
    data: Blocks
    scope: Scope
    criterion: str
    control: Control
    rng: np.random.Generator
    tick: Tick
    sample: Block
    omitted: Block | None = None  # a like share of the curves that `data` is without

    @classmethod
    def of(
        cls,
        model: Mixture,
        data: Blocks,
        scope: Scope,
        criterion: str,
        control: Control,
        rng: np.random.Generator,
        tick: Tick = lambda: None,
    ) -> "Problem":
        sample = data.sample(max(control.sample_size, 20 * max(scope.ks, default=0)), rng)
        return cls(model, data, scope, criterion, control, rng, tick, sample)

    @property
    def by_rule(self) -> bool:
        """Whether the default's rule chooses, and not the minimum of a plain criterion."""
        return self.criterion in RULES

    @property
    def may_slice(self) -> bool:
        return self.scope.may_slice and self.criterion == "auto"

    @cached_property
    def sample_and_tails(self) -> Block:
        """With omitted curves that are not far off: a tail cut short would seem a group."""
        if not self.omitted:
            return self.sample
        largest = np.max(self.sample.least_squares.square / self.sample.lengths)
        mean_squares = self.omitted.least_squares.square / self.omitted.lengths
        return concatenate([self.sample, masked(self.omitted, mean_squares < 3**2 * largest)])

    def without(self, flags: Array) -> "Problem":
        """With the flagged curves omitted, and a new sample of the others."""
        if not flags.any():
            return self
        data = self.data.where(~flags)
        share = len(self.sample) / len(self.data)
        omitted = self.data.where(flags).sample(int(np.ceil(share * flags.sum())), self.rng)
        sample = data.sample(len(self.sample), self.rng)
        return replace(self, data=data, sample=sample, omitted=omitted)

    def converge(self, model: Mixture, start: Parameters, plain: int = 1) -> Solution:
        """Run EM on all of `data`. The first `plain` iterations are not extrapolated."""
        tol = self.control.tol * len(self.data)
        max_iter = self.control.max_iter
        data = model.prepared(self.data)
        size = min(len(data) // _THINNING, _LARGEST_SAMPLE)
        if size > len(self.sample):
            larger = Blocks(self.data.sample(size, np.random.default_rng(0)).pieces(BLOCK_SIZE))
            with suppress(Collapse, np.linalg.LinAlgError):  # it may lack a rare cluster
                near = approach(model, data, model.prepared(larger), start, tol)
                if near.converged:
                    return near
                return resume(near, data, tol=tol, max_iter=max_iter, tick=self.tick)
        return run_em(
            model, data, start, plain=plain, tol=tol, max_iter=max_iter, tick=self.tick
        )


# What a method hands back


class _Figures(NamedTuple):
    """The fields of `Candidate`. Only a subclass of a named tuple can change `_asdict`."""

    k: int
    rank: int
    shared: bool
    n: int
    loglik: float
    df: float
    entropy: float
    smallest: float  # the share of the smallest cluster
    objection: str = ""  # a code, for which `results.record` has the words
    shrunk: bool = False

    # Only the default's search fills in the rest, which is not saved.
    value: float = 0.0  # of the criterion by which it compares fits
    cluster_df: float = 0.0  # what a further cluster would add to `df`
    tails: float = 0.0  # the z of a test for heavy tails, where the call leaves them open
    by_spread: bool = False  # whether spread alone tells two of the clusters apart


class Candidate(_Figures):
    """One fitted model in figures: a row of the search's table, and of `fit.selection`."""

    __slots__ = ()

    @classmethod
    def of(cls, solution: Solution, scale: float = 1.0, objection: str = "") -> "Candidate":
        """With the log-likelihood in the response's units; the solution saw y / `scale`."""
        covariance = solution.model.covariance
        return cls(
            k=solution.k,
            rank=int(covariance.rank),
            shared=bool(covariance.shared),
            n=solution.n,
            loglik=float(solution.loglik - solution.expected.points.sum() * np.log(scale)),
            df=solution.df,
            entropy=float(solution.expected.entropy),
            smallest=float(solution.curves.min() / solution.n),
            objection=objection,
            shrunk=covariance.shrunk,
        )

    def _asdict(self) -> dict[str, Any]:
        """The fields that are saved."""
        saved = self._fields[: self._fields.index("value")]
        return {name: getattr(self, name) for name in saved}

    @property
    def kind(self) -> str:
        if self.shrunk:
            return SHRUNK
        return SHARED if self.shared else SEPARATE

    @property
    def is_independent(self) -> bool:
        """Whether its errors are independent, with one variance."""
        return self.rank == 0 and self.kind == SHARED

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.rank, self.shared, self.shrunk)

    def criterion(self, name: str) -> float:
        return criterion(name, self.loglik, self.df, self.n, self.entropy)

    @property
    def aic(self) -> float:
        return self.criterion("aic")

    @property
    def bic(self) -> float:
        return self.criterion("bic")

    @property
    def icl(self) -> float:
        return self.criterion("icl")

    @property
    def relative_entropy(self) -> float:
        return 1 - self.entropy / (self.n * float(np.log(self.k))) if self.k > 1 else 1.0


class Choice(NamedTuple):
    """What the rule of `search.choice` makes of a table of fits."""

    k: int
    rows: list[Candidate]  # all fits with the chosen kind of covariance
    is_by_gains: bool = False  # whether gains in likelihood chose K
    model_fits: bool = False  # if so, its clusters need not replicate
    must_replicate: bool = False  # K stands only if its clusters come back in halves
    is_left_to_slices: bool = False  # no clusters stand beyond the groups

    @property
    def kind(self) -> str:
        return self.rows[0].kind


class Verdict(NamedTuple):
    """A solution that EM can carry on from, and the code of any objection to it."""

    solution: Solution
    objection: str = ""


class Outcome(NamedTuple):
    """The final solution on all curves but those `left_out`, and how it was chosen."""

    solution: Solution
    verdicts: list[Verdict]  # the models compared, the chosen one first
    choice: Choice | None = None
    outlying: Array | None = None  # None if no screen ran
    left_out: Array | None = None  # likewise
    capped: int = 0  # the largest K allowed, if a larger one was better
    is_overdispersed: bool = False  # a negative binomial fits Poisson counts better
    is_completed: bool = False  # models were compared with the missing values drawn at random
    n_groups: int = 1  # that gaps separate
    groups: Array | None = None  # each cluster's; None if the test for gaps was not made
    starts: tuple[int, ...] = ()  # as `count_starts` gives them
    replications: tuple[tuple[int, float], ...] = ()  # K, and its adjusted Rand index
    explained: tuple[float, ...] = ()  # the share of the variance, by the slices and one more
    n_sampled: int = 0  # the curves that the search saw, if not all
    n_screened: int = 0  # the isolated curves, which it never saw


# The race of starts


class Start(NamedTuple):
    """A (K, n) posterior, and perhaps components that are already near."""

    posterior: Array
    near: FamilyParameters | None = None


class Effort(NamedTuple):
    """How long a race runs. The defaults suffice to compare models."""

    trial: int = 3  # iterations for every start
    iterations: int = 21  # the most that a finalist gets after those
    finalists: int = 1
    tolerance: float = 0.5  # in log-likelihood
    plain: int = 1  # first iterations that are not extrapolated
    exact: int = 0  # last iterations of the model itself, if a quicker one stood in for it


def objection(solution: Solution) -> str:
    """The code for a cluster with too few points or curves to be believed, if any."""
    if solution.too_few_points.any():
        return TOO_FEW_POINTS
    if solution.smallest < smallest_cluster(solution.n) - 0.5:
        return TOO_FEW_CURVES
    return ""


def standing(fit: Solution, doubt: Callable[[Solution], str] = objection) -> tuple[bool, float]:
    """Lower is better: first no objection, then the objective."""
    return bool(doubt(fit)), -fit.expected.objective


def race(
    model: Mixture,
    block: Block,
    starts: Iterable[Start],
    effort: Effort,
    tick: Tick = lambda: None,
    doubt: Callable[[Solution], str] = objection,
    log: list[Solution] | None = None,
) -> list[Solution]:
    """The finalists, best first; none if every start collapses. `log` gets where each ended."""
    data = Blocks([block])
    order = partial(standing, doubt=doubt)
    quicker = model.component.quicker()
    racing = replace(model, component=quicker) if quicker else model
    run = partial(run_em, tol=effort.tolerance, tick=tick)

    trials = []
    for start in starts:
        with suppress(Collapse):
            first = racing.start(block, start.posterior, start.near)
            trials.append(run(racing, data, first, max_iter=effort.trial, plain=effort.plain))
    trials.sort(key=order)

    finished: list[Solution] = []
    for place, fit in enumerate(trials):
        n_sound = sum(not doubt(each) for each in finished)
        if n_sound == effort.finalists:
            break
        if finished and doubt(fit):
            break  # doubtful trials come last, and run on only if nothing else did
        with suppress(Collapse):
            if not fit.converged:
                fit = resume(
                    fit, data, tol=effort.tolerance, max_iter=effort.iterations, tick=tick
                )
            if quicker:
                fit = run(model, data, fit.parameters, max_iter=effort.exact, plain=1)
            finished.append(fit)
            trials[place] = fit
    if log is not None:
        log += trials
    return sorted(finished, key=order)
