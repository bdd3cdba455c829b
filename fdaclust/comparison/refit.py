"""Refit a model many times, in parallel and reproducibly."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fdaclust._typing import Array
from fdaclust.comparison import quick
from fdaclust.control import Control
from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.em import Solution, run_em
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.errors import FitWarning, ModelError, check_count, counted, warn
from fdaclust.fitting.progress import progress_bar
from fdaclust.results.record import Candidate
from fdaclust.results.state import State
from fdaclust.search.methods import one_blas_thread, solve
from fdaclust.search.problem import Problem, Scope

T = TypeVar("T")

_MOST_REPLICATES = 10**6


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
        record, model = state.record, state.training.model.unsliced()
        method = "auto" if record.method == "auto" else "em"
        control = replace(record.control, screen_outliers=False)
        return cls(model, state.parameters.k, method, record.start, control)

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
        model = self.model.with_covariance(self.model.covariance._replace(shrunk=False))
        criterion = "auto" if self.method == "auto" else "bic"
        problem = Problem.of(model, Blocks([block]), scope, criterion, self.control, rng)
        return solve(problem, self.method, self.start).solution


def at_maximum(state: State) -> State:
    """Slices are no maximum of the likelihood, so tests and criteria take their model's."""
    if state.slices is None:
        return state
    model, data = state.training.model.unsliced(), state.used_blocks
    control = state.record.control
    with one_blas_thread(), suppress(Collapse):
        sample = model.component.prepare(state.sample)
        best = quick.climb(model, sample, state.parameters)
        best = quick.challenged(best, sample, np.random.default_rng(0))
        tol = control.tol * len(data)
        best = run_em(model, data, best.parameters, tol=tol, max_iter=control.max_iter)
        record = replace(state.record, final=Candidate.of(best, state.scale))
        return replace(state, path=(best.parameters,), record=record, slices=None)
    return state


def as_read(state: State, keep: Array) -> Block:
    """Some training curves in memory, as `Refit` takes them."""
    return state.training.data.blocks.gather(np.flatnonzero(keep))


def run(tasks: list[Callable[[], T]], label: str, n_jobs: int, control: Control) -> list[T]:
    """The tasks' results, in order."""
    from joblib import Parallel, delayed

    if n_jobs != -1:
        check_count("n_jobs, unless -1,", n_jobs, 1, 1024)
    results = []
    with progress_bar(label, control.progress, len(tasks), "fits") as bar:
        for result in Parallel(n_jobs, return_as="generator")(delayed(t)() for t in tasks):
            results.append(result)
            bar.update()
    return results


def replicate(
    task: Callable[[np.random.Generator], T], count: int, seed: int, n_jobs: int, state: State
) -> list[T]:
    """Run a task with `count` independent generators, and report those that fail."""
    count = check_count("n_boot", count, 1, _MOST_REPLICATES)
    seeds = np.random.SeedSequence(check_count("seed", seed, 0)).spawn(count)
    tasks: list[Callable[[], T | None]] = [partial(attempt, task, each) for each in seeds]
    results = run(tasks, "Bootstrap", n_jobs, state.record.control)
    found = [result for result in results if result is not None]
    if not found:
        raise ModelError("No replicate could be fitted. Use a smaller k or a smaller basis.")
    if len(found) < count:
        warn(
            f"{counted(count - len(found), 'replicate')} of {count:,} could not be "
            "fitted, as a cluster ran out of points. The result rests on the others.",
            FitWarning,
        )
    return found


def attempt(task: Callable[[np.random.Generator], T], seed: Any) -> T | None:
    """The task's result, or None if every start collapsed."""
    try:
        with one_blas_thread():
            return task(np.random.default_rng(seed))
    except Collapse:
        return None
