"""Refit a model many times, in parallel and reproducibly.

A `Refit` repeats the fit's whole search on curves as they were read. The quick refits take a
few good starts in its place, on prepared blocks. Both may raise `Collapse`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from fdaclust._typing import Array
from fdaclust.control import Control
from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.em import Solution, run_em
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.structure import Parameters
from fdaclust.errors import FitWarning, ModelError, check_count, counted, warn
from fdaclust.fitting.progress import progress_bar
from fdaclust.results.record import Candidate
from fdaclust.results.state import State
from fdaclust.search.methods import one_blas_thread, solve
from fdaclust.search.moves import Neighbourhood, distinct, fresh_starts
from fdaclust.search.problem import Effort, Problem, Scope, Start, objection, race, standing

T = TypeVar("T")

_EFFORT = Effort(iterations=200, tolerance=0.02)
_MOVES = 3  # splits or merges that are tried from one fit
_MOST_REPLICATES = 10**6


# The whole search


@dataclass(frozen=True)
class Refit:
    """How to fit other curves with a fit's method, at its K and covariance."""

    model: Mixture
    k: int
    method: str
    start: str
    control: Control

    @classmethod
    def of(cls, state: State) -> "Refit":
        if state.known:
            raise ModelError("These clusters are known classes. See the classifier's summary.")
        record = state.record
        return cls(
            model=state.training.model.unsliced(),
            k=state.parameters.k,
            method="auto" if record.method == "auto" else "em",
            start=record.start,
            control=replace(record.control, screen_outliers=False),
        )

    def with_weights(self, weights: Array | None) -> "Refit":
        """With other weights for the curves of a weighted fit."""
        membership = replace(self.model.membership, weights=weights)
        return replace(self, model=replace(self.model, membership=membership))

    def has_quick_way(self, n: int) -> bool:
        """Whether a few starts on all n curves cost less than a search on a sample of them."""
        return n <= 10 * self.control.sample_size

    def __call__(self, block: Block, rng: np.random.Generator) -> Solution:
        """Fit curves as they were read, so that a shrunk model is learned anew."""
        scope = Scope.only((self.k,), self.model.covariance)
        model = replace(self.model, component=self.model.component.unlearned())
        criterion = "auto" if self.method == "auto" else "bic"
        problem = Problem.of(model, Blocks([block]), scope, criterion, self.control, rng)
        return solve(problem, self.method, self.start).solution


def as_read(state: State, keep: Array) -> Block:
    """The training curves that `keep` marks, in memory, as `Refit` takes them."""
    return state.training.data.blocks.gather(np.flatnonzero(keep))


# Quick refits


def climb(model: Mixture, block: Block, start: Parameters) -> Solution:
    """EM, until the maximum is as good as reached."""
    return run_em(
        model, Blocks([block]), start, tol=_EFFORT.tolerance, max_iter=_EFFORT.iterations
    )


def grown(
    model: Mixture, block: Block, smaller: Solution, k: int, rng: np.random.Generator
) -> Solution:
    """A fit with k clusters, by splitting those of a fit to the same curves."""
    # Separate variances give the likelihood many more peaks.
    finalists = 1 if model.covariance.shared else 2
    effort = _EFFORT._replace(finalists=finalists)
    fit = smaller
    while fit.k < k:
        around = Neighbourhood(fit, block)
        starts = around.splits(finalists * _MOVES)
        if not model.covariance.shared:
            starts += around.tails()
        starts += fresh_starts(block, fit.k + 1, finalists, rng)
        ranked = race(model, block, distinct(starts), effort)
        if not ranked:
            raise Collapse(np.zeros(1, dtype=int))
        fit = ranked[0]
    return fit


def challenged(fit: Solution, block: Block, rng: np.random.Generator) -> Solution:
    """The better of a fit and a rival: from k-means, or from a merge and then a split."""
    around = Neighbourhood(fit, block)
    merges = around.merges(2)
    starts = fresh_starts(block, fit.k, 2, rng)
    merge = merges[rng.integers(len(merges))]
    for merged in _briefly(fit.model, block, [merge], iterations=1):
        starts += Neighbourhood(merged, block).splits(_MOVES)
    # `distinct` reverses the order: the fit comes first, and starts like it are dropped.
    _, *others = distinct([*starts, Start(around.posterior)])
    rivals = race(fit.model, block, others, _EFFORT)
    return min([fit, *rivals], key=standing)


def local_maxima(fit: Solution, block: Block, rng: np.random.Generator) -> list[Solution]:
    """The fit, and the maxima that k-means or a merge and a split lead to."""
    around = Neighbourhood(fit, block)
    starts = fresh_starts(block, fit.k, 2 * _MOVES, rng)
    for merged in _briefly(fit.model, block, around.merges(_MOVES), iterations=6):
        starts += Neighbourhood(merged, block).splits(_MOVES)
    for split in _briefly(fit.model, block, around.splits(_MOVES), iterations=6):
        starts += Neighbourhood(split, block).merges(2)
    maxima = _briefly(fit.model, block, starts, iterations=20)
    return [fit, *(maximum for maximum in maxima if not objection(maximum))]


def at_maximum(state: State) -> State:
    """Slices are no maximum of the likelihood, so tests and criteria take their model's."""
    if state.slices is None:
        return state
    model = state.training.model.unsliced()
    data = state.used_blocks
    control = state.record.control
    with one_blas_thread(), suppress(Collapse):
        sample = model.component.prepare(state.sample)
        best = climb(model, sample, state.parameters)
        best = challenged(best, sample, np.random.default_rng(0))
        tol = control.tol * len(data)
        best = run_em(model, data, best.parameters, tol=tol, max_iter=control.max_iter)
        record = replace(state.record, final=Candidate.of(best, state.scale))
        return replace(state, path=(best.parameters,), record=record, slices=None)
    return state


def _briefly(
    model: Mixture, block: Block, starts: list[Start], iterations: int
) -> list[Solution]:
    """Where every start is after a few iterations."""
    effort = Effort(iterations, 0, len(starts), _EFFORT.tolerance)
    return race(model, block, distinct(starts), effort, doubt=lambda _: "")


# Many refits


def replicate(
    task: Callable[[np.random.Generator], T], count: int, seed: int, n_jobs: int, state: State
) -> list[T]:
    """Run a task with `count` independent generators, and report those that fail."""
    count = check_count("n_boot", count, 1, _MOST_REPLICATES)
    seed = check_count("seed", seed, 0)
    tasks: list[Callable[[], T | None]] = [
        partial(attempt, task, child) for child in np.random.SeedSequence(seed).spawn(count)
    ]
    results = run(tasks, "Bootstrap", n_jobs, state.record.control)
    replicates = [result for result in results if result is not None]
    if not replicates:
        raise ModelError("No replicate could be fitted. Use a smaller k or a smaller basis.")
    if len(replicates) < count:
        warn(
            f"{counted(count - len(replicates), 'replicate')} of {count:,} could not be "
            "fitted, as a cluster ran out of points. The result rests on the others.",
            FitWarning,
        )
    return replicates


def run(tasks: Sequence[Callable[[], T]], label: str, n_jobs: int, control: Control) -> list[T]:
    """The tasks' results, in order."""
    from joblib import Parallel, delayed

    if n_jobs != -1:
        check_count("n_jobs, unless -1,", n_jobs, 1, 1024)
    results = []
    with progress_bar(label, control.progress, len(tasks), "fits") as bar:
        parallel = Parallel(n_jobs, return_as="generator")
        for result in parallel(delayed(task)() for task in tasks):
            results.append(result)
            bar.update()
    return results


def attempt(
    task: Callable[[np.random.Generator], T], seed: np.random.SeedSequence | list[int]
) -> T | None:
    """The task's result, or None if every start collapsed."""
    try:
        with one_blas_thread():
            return task(np.random.default_rng(seed))
    except Collapse:
        return None
