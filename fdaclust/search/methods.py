"""Run a method by its name."""

from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import cache
from typing import Any

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.slices import SlicedMixture, Slices
from fdaclust.core.starts import kmeans_start
from fdaclust.core.structure import Covariance
from fdaclust.search.auto import fit_auto
from fdaclust.search.candidates import with_shrinkage
from fdaclust.search.problem import Outcome, Problem, Verdict
from fdaclust.search.settings import SEVERAL
from fdaclust.search.slicing import Slicer
from fdaclust.search.standard import fit_em, fit_from, fit_robust

_ROUGH_RANK = 2
_LOOSE = 1e-4  # of the log-likelihood, for each curve


def solve(problem: Problem, method: str, start: str | Array) -> Outcome:
    """May raise `Collapse`, if no start leads anywhere."""
    with one_blas_thread():
        is_smooth = problem.model.component.layout.roughness is not None
        problem = _with_first_smoothing(problem) if is_smooth else problem
        if method == "auto":
            outcome = fit_auto(_loosely(problem) if is_smooth else problem)
        elif method == "robust":
            outcome = fit_robust(problem)
        else:
            outcome = (
                fit_em(problem, start) if isinstance(start, str) else fit_from(problem, start)
            )
        if method == "auto" and len(problem.sample) < len(problem.data):
            outcome = outcome._replace(n_sampled=len(problem.sample))
        return _with_final_smoothing(problem, outcome) if is_smooth else outcome


def refit(problem: Problem, earlier: Outcome, posterior: Array) -> Outcome:
    """The model that was chosen, in another basis; from its (K, n) posterior on the data."""
    old = earlier.solution.model
    with one_blas_thread():
        if problem.model.component.layout.roughness:
            problem = _with_first_smoothing(problem)
        if old.covariance.shrunk:
            problem = replace(problem, model=with_shrinkage(problem.model, problem.sample, old))
        if isinstance(old, SlicedMixture):
            outcome = _sliced_again(_loosely(problem), old.slices, posterior)
        else:
            outcome = fit_from(_loosely(problem), posterior, plain=1)
        outcome = _with_final_smoothing(problem, outcome)
    return earlier._replace(solution=outcome.solution)


def _sliced_again(problem: Problem, old: Slices, posterior: Array) -> Outcome:
    populations = fit_from(problem, old.by_group(posterior), plain=1).solution
    sample = problem.model.component.prepare(problem.sample)
    fit = Slicer(populations, sample).fitted(len(posterior))
    solution = problem.converge(fit.model, fit.parameters)
    return Outcome(solution, [Verdict(solution)])


def _loosely(problem: Problem) -> Problem:
    """For a fit that a change of its smoothness will move again."""
    return replace(
        problem, control=replace(problem.control, tol=max(problem.control.tol, _LOOSE))
    )


def _with_first_smoothing(problem: Problem) -> Problem:
    """Estimate the smoothness of a few rough groups' means, and keep it while models compete.

    The mean of all curves would not do: it is flat if the clusters mirror each other.
    """
    sample = problem.sample
    groups = kmeans_start(sample, min(SEVERAL, 1 + len(sample) // 10), problem.rng)
    return replace(
        problem, model=smoothed_for(problem.model, sample, groups, problem.scope.ranks)
    )


def smoothed_for(model: Mixture, sample: Block, groups: Array, ranks: range) -> Mixture:
    """With the smoothness of the means of (K, n) groups."""
    layout, groups = model.component.layout, groups[groups.any(axis=1)]
    # Where the penalty gives way to deviations, only a model without them shows all of it.
    most = _ROUGH_RANK if layout.unpenalised is None else 0
    rank = min(most, ranks[-1] if ranks else layout.deviation.shape[1])
    rough = model.with_covariance(Covariance(rank, True))
    parameters = rough.rough_start(sample, groups)
    expected = rough.expect_given(Blocks([sample]), parameters, groups)
    return rough.with_smoothing_for(expected, parameters).with_covariance(model.covariance)


def _with_final_smoothing(problem: Problem, outcome: Outcome) -> Outcome:
    """Estimate the smoothness of the chosen clusters' means, and fit them again with it."""
    solution, first = outcome.solution, outcome.verdicts[0]
    if outcome.left_out is not None:
        problem = replace(problem, data=problem.data.where(~outcome.left_out))
    with suppress(Collapse):
        for stage in (_loosely(problem), problem):
            model = solution.model.with_smoothing_for(solution.expected, solution.parameters)
            later = stage.converge(model, solution.parameters)
            solution = replace(later, steps=solution.steps + later.steps[1:])
    first = first._replace(solution=solution) if first.solution is outcome.solution else first
    return outcome._replace(solution=solution, verdicts=[first, *outcome.verdicts[1:]])


def one_blas_thread() -> AbstractContextManager[Any]:
    """The products are too small for threads to pay, and one thread sums in one order."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
