"""What the methods are given and hand back, and the race of starts that they share."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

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

# --- What the three methods are given, and what they hand back.


_THINNING, _LARGEST_SAMPLE = 40, 25_000  # of the sample between the search and all curves
RULES = ("auto", "gaps")  # the criteria that are no plain minimum
CRITERIA = (*RULES, "bic", "aic", "icl")

# The kinds of covariance. Independent errors of one variance count among the shared.
SHARED = "shared"
SEPARATE = "separate"
SHRUNK = "shrunk"


class Scope(NamedTuple):
    """What the call leaves open. No `ks` means any K.

    With `has_open_responses`, it left open covariances that were chosen before the search.
    It `may_slice` a population if it names nothing of the model but K.
    """

    ks: tuple[int, ...]
    ranks: range
    sharing: tuple[bool, ...]
    may_have_heavy_tails: bool = False
    may_shrink: bool = False
    has_open_responses: bool = False
    may_slice: bool = False

    @classmethod
    def only(cls, ks: tuple[int, ...], covariance: Covariance) -> "Scope":
        """Of one covariance; a shrunk one is learned anew."""
        rank, shared, shrunk = covariance
        return (
            cls(ks, range(0), (), may_shrink=True)
            if shrunk
            else cls(ks, range(rank, rank + 1), (shared,))
        )

    @property
    def first(self) -> Covariance:
        """The covariance at which a search starts."""
        return Covariance(self.ranks[0], self.sharing[0])

    @property
    def names_one_model(self) -> bool:
        """Whether K is given, and there is one kind of covariance and no rank to choose."""
        covariances = len(self.ranks) * len(self.sharing) + self.may_shrink
        return len(self.ks) == 1 and covariances == 1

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
    tick: Callable[[], object]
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
        tick: Callable[[], object] = lambda: None,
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
        own, others = (b.least_squares.square / b.lengths for b in (self.sample, self.omitted))
        return concatenate([self.sample, masked(self.omitted, others < 3**2 * own.max())])

    def without(self, flags: Array) -> "Problem":
        if not flags.any():
            return self
        data, share = self.data.where(~flags), len(self.sample) / len(self.data)
        omitted = self.data.where(flags).sample(int(np.ceil(share * flags.sum())), self.rng)
        sample = data.sample(len(self.sample), self.rng)
        return replace(self, data=data, sample=sample, omitted=omitted)

    def converge(self, model: Mixture, start: Parameters, plain: int = 1) -> Solution:
        """Run EM on all of `data`."""
        tol, max_iter = self.control.tol * len(self.data), self.control.max_iter
        data = model.prepared(self.data)
        options: dict[str, Any] = {"tol": tol, "max_iter": max_iter, "tick": self.tick}
        if (size := min(len(data) // _THINNING, _LARGEST_SAMPLE)) > len(self.sample):
            larger = Blocks(self.data.sample(size, np.random.default_rng(0)).pieces(BLOCK_SIZE))
            with suppress(Collapse, np.linalg.LinAlgError):  # it may lack a rare cluster
                near = approach(model, data, model.prepared(larger), start, tol)
                return near if near.converged else resume(near, data, **options)
        return run_em(model, data, start, plain=plain, **options)


class _Figures(NamedTuple):
    """The fields of `Candidate`. A named tuple's `_asdict` can be changed only in a subclass."""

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
    def is_plain(self) -> bool:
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
    """The final solution on all curves but those `left_out`, and how it was chosen.

    `verdicts` starts with the chosen model. `outlying` and `left_out` are None if no screen
    ran. `capped` is the largest K allowed, if a larger one was better.
    `is_overdispersed` says that a negative binomial fits Poisson counts better.
    `is_completed` says that the models were compared on curves with their gaps filled in.
    `n_groups` counts the groups that gaps separate, and `groups` gives each cluster's;
    it is None if the test was not made. `starts` is as `count_starts` gives it.
    `replications` pairs each K that was refitted to halves with its adjusted Rand index.
    Slices have the shares of the variance `explained` by them, and with one more.
    The search saw `n_sampled` curves, if not all; and never the `n_screened` isolated ones.
    """

    solution: Solution
    verdicts: list[Verdict]
    choice: Choice | None = None
    outlying: Array | None = None
    left_out: Array | None = None
    capped: int = 0
    is_overdispersed: bool = False
    is_completed: bool = False
    n_groups: int = 1
    groups: Array | None = None
    starts: tuple[int, ...] = ()
    replications: tuple[tuple[int, float], ...] = ()
    explained: tuple[float, ...] = ()
    n_sampled: int = 0
    n_screened: int = 0


# --- The race of starts: run each briefly, and the best on to their ends.


# Codes for why a model was passed over. They are saved, so they never change.
TOO_FEW_POINTS = "too_few_points"
TOO_FEW_CURVES = "too_few_curves"
MERGES_GROUPS = "merges_groups"
BY_SPREAD = "groups_by_spread"
LIGHT_TAILS = "tails_too_light"
TOO_LITTLE = "gains_too_little"
UNSTEADY = "does_not_replicate"


class Start(NamedTuple):
    """A (K, n) posterior, and perhaps components that are already near."""

    posterior: Array
    near: FamilyParameters | None = None


class Effort(NamedTuple):
    """Each start gets `trial` iterations, and `finalists` of them up to `iterations` more.

    The first `plain` are not extrapolated. The defaults suffice to compare models. If
    those were of a quicker model, up to `exact` more are of the model itself.
    """

    trial: int = 3
    iterations: int = 21
    finalists: int = 1
    tolerance: float = 0.5
    plain: int = 1
    exact: int = 0


def objection(solution: Solution) -> str:
    """The code for a cluster with too few points or curves to be believed, if any."""
    if solution.too_few_points.any():
        return TOO_FEW_POINTS
    return TOO_FEW_CURVES if solution.smallest < smallest_cluster(solution.n) - 0.5 else ""


def standing(fit: Solution, doubt: Callable[[Solution], str] = objection) -> tuple[bool, float]:
    """Lower is better: first no objection, then the objective."""
    return bool(doubt(fit)), -fit.expected.objective


def race(
    model: Mixture,
    block: Block,
    starts: Iterable[Start],
    effort: Effort,
    tick: Callable[[], object] = lambda: None,
    doubt: Callable[[Solution], str] = objection,
    log: list[Solution] | None = None,
) -> list[Solution]:
    """The finalists, best first; none if every start collapses. `log` gets where each ended."""
    data, trials, order = Blocks([block]), [], partial(standing, doubt=doubt)
    run = partial(run_em, tol=effort.tolerance, max_iter=effort.trial, plain=effort.plain)
    quicker = model.component.quicker()
    racing = replace(model, component=quicker) if quicker else model
    for start in starts:
        with suppress(Collapse):
            trials.append(run(racing, data, racing.start(block, *start), tick=tick))
    finished: list[Solution] = []
    trials.sort(key=order)
    for place, fit in enumerate(trials):
        if sum(not doubt(each) for each in finished) == effort.finalists:
            break
        if finished and doubt(fit):
            break
        with suppress(Collapse):
            if not fit.converged:
                fit = resume(
                    fit, data, tol=effort.tolerance, max_iter=effort.iterations, tick=tick
                )
            if quicker:
                fit = run(
                    model, data, fit.parameters, max_iter=effort.exact, plain=1, tick=tick
                )
            finished.append(fit)
            trials[place] = fit
    if log is not None:
        log += trials
    return sorted(finished, key=order)
