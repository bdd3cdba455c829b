"""Run a method by its name: the paper's two algorithms or the default, with smoothing."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks, LeastSquares, masked
from fdaclust.core.em import Solution, kmeans_start, random_start, run_em
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.robust import run_robust
from fdaclust.core.slices import SlicedMixture, Slices
from fdaclust.core.structure import Covariance, Layout
from fdaclust.families.default import in_new_basis
from fdaclust.families.shrunk.learn import robust_population, within_deviations
from fdaclust.search.auto import fit_auto
from fdaclust.search.choice import SEVERAL
from fdaclust.search.moves import Neighbourhood, count_starts
from fdaclust.search.problem import (
    TOO_FEW_POINTS,
    Effort,
    Outcome,
    Problem,
    Start,
    Verdict,
    race,
    standing,
)
from fdaclust.search.replication import Slicer

# --- Run a method by its name.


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
        component = in_new_basis(old.component, problem.model.component, problem.sample)
        problem = replace(problem, model=replace(problem.model, component=component))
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


# --- The paper's two algorithms as methods: the best of several starts, and the robust EM.


STARTS = ("mixed", "kmeans", "random")

_PLAIN_ITERATIONS = 20  # of the paper's EM as it stands, before any extrapolation
_FINALISTS = 3


def fit_robust(problem: Problem) -> Outcome:
    """The paper's Algorithm 2, from a cluster for each of 100 to 1,000 curves."""
    model, data, sample, control = problem.model, problem.data, problem.sample, problem.control
    count = min(len(sample), int(np.clip(3_000_000 // len(data), 100, 1000)))
    seeds = sample.take(np.sort(problem.rng.choice(len(sample), count, False)))
    tol, most = control.tol * len(data), control.max_iter
    solution = run_robust(model, data, sample, seeds, tol=tol, max_iter=most, tick=problem.tick)
    return Outcome(solution, [Verdict(solution)])


def fit_em(problem: Problem, start: str) -> Outcome:
    """The paper's Algorithm 1 for each K, and the best K by the criterion."""
    log: list[Solution] = []
    found = (_best(problem, k, start, log) for k in problem.scope.ks)
    verdicts = [Verdict(each, _doubt(each)) for each in found if each]
    verdicts.sort(key=lambda v: (v.objection, v.solution.criterion(problem.criterion)))
    if not verdicts:
        raise Collapse(np.arange(problem.scope.ks[0]))
    chosen, ks = verdicts[0].solution, problem.scope.ks
    capped = chosen.k if len(ks) > 1 and chosen.k == ks[-1] else 0
    return Outcome(
        chosen, verdicts, capped=capped, starts=count_starts(chosen, log, problem.sample)
    )


def fit_from(problem: Problem, posterior: Array, plain: int = _PLAIN_ITERATIONS) -> Outcome:
    """EM from a partition of all the curves."""
    model, data = problem.model, problem.model.prepared(problem.data)
    # A sample gives the covariance a first value; one M-step then counts every curve.
    step = max(len(data) // problem.control.sample_size, 1)
    positions = np.union1d(np.arange(0, len(data), step), posterior.argmax(axis=1))
    rough = model.rough_start(data.gather(positions), posterior[:, positions])
    start = model.maximise(model.expect_given(data, rough, posterior), rough)
    solution = problem.converge(model, start, plain)
    return Outcome(solution, [Verdict(solution)])


def _best(problem: Problem, k: int, start: str, log: list[Solution]) -> Solution | None:
    """The best of fresh starts, and of splits of the best for k - 1.

    Splits are tried if no fresh start is sound; or if curves deviate from their cluster, as
    their deviations then hide a small cluster from k-means.
    """
    best = _best_of(problem, _starts(problem, k, start), log)
    may_hide = (
        start == "mixed" and problem.model.covariance.rank and problem.control.n_starts > 1
    )
    if k > 1 and (may_hide or best is None or best.too_few_points.any()):
        smaller = _best_of(problem, islice(_starts(problem, k - 1, start), _FINALISTS + 1))
        other = smaller and _best_of(problem, _splits(problem, smaller), log)
        return min(
            filter(None, [best, other]), key=partial(standing, doubt=_doubt), default=None
        )
    return best


def _splits(problem: Problem, solution: Solution) -> Iterator[Array]:
    around = Neighbourhood(solution, problem.sample)
    yield from (each.posterior for each in around.splits(problem.control.n_starts // 2 + 1))
    posterior = around.posterior
    for k in range(solution.k):
        halves = posterior[k] * random_start(problem.sample, 2, problem.rng)
        yield np.vstack([np.delete(posterior, k, axis=0), halves])


def _best_of(
    problem: Problem, posteriors: Iterable[Array], log: list[Solution] | None = None
) -> Solution | None:
    """The winner of a race on the sample, finished on all curves."""
    model, sample, control = problem.model, problem.sample, problem.control
    brief = min(_PLAIN_ITERATIONS, control.max_iter)
    effort = Effort(
        brief,
        control.max_iter - brief,
        _FINALISTS,
        control.tol * len(sample),
        brief,
        control.max_iter,
    )
    for best in race(model, sample, map(Start, posteriors), effort, problem.tick, _doubt, log):
        with suppress(Collapse):
            is_whole = len(sample) == len(problem.data)
            return best if is_whole else problem.converge(model, best.parameters)
    return None


def _starts(problem: Problem, k: int, kind: str) -> Iterator[Array]:
    for number in range(problem.control.n_starts if k > 1 else 1):
        use_kmeans = kind == "kmeans" or (kind == "mixed" and number % 2 == 0)
        yield (kmeans_start if use_kmeans else random_start)(problem.sample, k, problem.rng)


def _doubt(solution: Solution) -> str:
    """A maximum is asked for, so a cluster may be as small as its likelihood allows."""
    return TOO_FEW_POINTS if solution.too_few_points.any() else ""


# --- How fine the means of smooth terms must be, and how smooth the curves' deviations may be.
#
# Both are judged on the Gaussian stand-in of a sample.


_COUNTS = (2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 32, 42, 54, 70)
_RANK = 4  # the leading components, by which the smoothness of all is judged
_SIGNIFICANCE = 1e-3


def too_coarse(sample: Block, layout: Layout, groups: Array) -> list[bool]:
    """For each smooth term, whether the means of (K, n) groups use its roughest quarter.

    It is a score test whose variance is that of the curves' own scores, so that correlated
    noise does not mislead it.
    """
    from scipy.special import chdtrc

    groups = groups[groups.any(axis=1)]
    size, found = layout.n_fixed, []
    for term in layout.roughness.terms if layout.roughness else ():
        count = -(-len(term.root) // 4)
        axes = np.linalg.svd(term.root[:, :size])[2].T
        # Means are measured from the pooled fit, which has its own part in those directions.
        origin = -np.linalg.lstsq(term.root[:count], term.offset[:count])[0]
        z = np.concatenate(
            [
                _scores(masked(sample, own > 0).least_squares, origin, axes, count)
                for own in groups
            ]
        )
        found.append(bool(z @ z > 2 * len(z) and chdtrc(len(z), z @ z) < _SIGNIFICANCE))
    return found


def _scores(curves: LeastSquares, origin: Array, axes: Array, count: int) -> Array:
    """Standardised, for the first `count` axes, at the least-squares fit along the others."""
    n, size = len(curves), len(axes)
    gram = axes.T @ curves.gram[:, :size, :size] @ axes
    cross = (curves.cross.T - curves.gram @ origin)[:, :size] @ axes
    tested, rest, mean = slice(count), slice(count, None), gram.mean(axis=0)
    inverse = np.linalg.pinv(mean[rest, rest], hermitian=True)
    fit = inverse @ cross[:, rest].mean(axis=0)
    score = cross - gram[:, :, rest] @ fit
    score = score[:, tested] - score[:, rest] @ inverse @ mean[rest, tested]
    # A few curves tell little of their spread, so that of white noise counts as two more.
    squares = curves.rss((origin + np.pad(axes[:, rest] @ fit, (0, len(origin) - size)))[None])
    of_noise = max(squares.sum(), 0) / curves.lengths.sum() * mean.diagonal()[tested]
    variance = (n * score.var(axis=0) + 2 * of_noise) / (n + 1)
    return score.sum(axis=0) / np.sqrt(n * variance + 1e-300)


def count_smooth_functions(sample: Block, layout: Layout, least: int) -> int:
    """In how many of the smoothest functions curves differ from each other, by BIC.

    The `layout` has all of them, the smoothest first.
    """
    (curves, _, span), found = within_deviations(sample.least_squares, layout), {}
    layout, most = layout.within(span), layout.deviation.shape[1]
    data, n = Blocks([curves]), len(curves)
    for count in [*(each for each in _COUNTS if least <= each < most), most]:
        rank = min(_RANK, count, int(curves.lengths.max()) - 1, n - 2)
        model = robust_population(replace(layout, deviation=layout.deviation[:, :count]), rank)
        with suppress(Collapse):
            start = model.start(curves, np.ones((1, n)))
            fit = run_em(model, data, start, tol=1, max_iter=12)
            found[count] = fit.criterion("bic")
        if found and list(found).index(min(found, key=found.__getitem__)) < len(found) - 3:
            break
    return min(found, key=found.__getitem__, default=most)
