"""Run a method by its name: the paper's two algorithms, or the default of `auto.py`.

A model with smooth terms gets a first smoothness before the method runs, which stays while
models compete, and a final one from the chosen clusters. The last section judges how large a
penalised basis must be.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from math import ceil
from typing import TYPE_CHECKING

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
from fdaclust.search.slices import Slicer

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

STARTS = ("mixed", "kmeans", "random")
_PLAIN_ITERATIONS = 20  # of the paper's EM as it stands, before any extrapolation
_FINALISTS = 3

_ROUGH_RANK = 2  # of the model from which the first smoothness is estimated
_LOOSE = 1e-4  # a tolerance in log-likelihood, for each curve
_SIGNIFICANCE = 1e-3  # at which a basis is found too coarse
_COUNTS = (2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 32, 42, 54, 70)  # of smooth functions to try
_RANK = 4  # the leading principal components, by which the smoothness of all is judged


def solve(problem: Problem, method: str, start: str | Array) -> Outcome:
    """May raise `Collapse`, if no start leads anywhere."""
    is_smooth = problem.model.component.layout.roughness is not None
    with one_blas_thread():
        if is_smooth:
            problem = _with_first_smoothing(problem)

        if method == "auto":
            outcome = fit_auto(_loosely(problem) if is_smooth else problem)
            if len(problem.sample) < len(problem.data):
                outcome = outcome._replace(n_sampled=len(problem.sample))
        elif method == "robust":
            outcome = fit_robust(problem)
        elif isinstance(start, str):
            outcome = fit_em(problem, start)
        else:
            outcome = fit_from(problem, start)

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
    """As many slices of the same populations, cut anew."""
    populations = fit_from(problem, old.by_group(posterior), plain=1).solution
    sample = problem.model.component.prepare(problem.sample)
    fit = Slicer(populations, sample).fitted(len(posterior))
    solution = problem.converge(fit.model, fit.parameters)
    return Outcome(solution, [Verdict(solution)])


def one_blas_thread() -> AbstractContextManager[object]:
    """The products are too small for threads to pay, and one thread sums in one order."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def _controller() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


# The paper's two algorithms


def fit_em(problem: Problem, start: str) -> Outcome:
    """The paper's Algorithm 1 for each K, and the best K by the criterion."""
    ks = problem.scope.ks
    log: list[Solution] = []
    verdicts = []
    for k in ks:
        best = _best_at(problem, k, start, log)
        if best:
            verdicts.append(Verdict(best, _doubt(best)))
    if not verdicts:
        raise Collapse(np.arange(ks[0]))
    verdicts.sort(key=lambda each: (each.objection, each.solution.criterion(problem.criterion)))
    chosen = verdicts[0].solution
    capped = chosen.k if len(ks) > 1 and chosen.k == ks[-1] else 0
    starts = count_starts(chosen, log, problem.sample)
    return Outcome(chosen, verdicts, capped=capped, starts=starts)


def fit_from(problem: Problem, posterior: Array, plain: int = _PLAIN_ITERATIONS) -> Outcome:
    """EM from a partition of all the curves."""
    model = problem.model
    data = model.prepared(problem.data)
    # A sample gives the covariance a first value; one M-step then counts every curve.
    step = max(len(data) // problem.control.sample_size, 1)
    positions = np.union1d(np.arange(0, len(data), step), posterior.argmax(axis=1))
    rough = model.rough_start(data.gather(positions), posterior[:, positions])
    start = model.maximise(model.expect_given(data, rough, posterior), rough)
    solution = problem.converge(model, start, plain)
    return Outcome(solution, [Verdict(solution)])


def fit_robust(problem: Problem) -> Outcome:
    """The paper's Algorithm 2, from a cluster for each of 100 to 1,000 curves."""
    sample = problem.sample
    n = len(problem.data)
    n_seeds = min(len(sample), int(np.clip(3_000_000 // n, 100, 1000)))
    seeds = sample.take(np.sort(problem.rng.choice(len(sample), n_seeds, replace=False)))
    solution = run_robust(
        problem.model,
        problem.data,
        sample,
        seeds,
        tol=problem.control.tol * n,
        max_iter=problem.control.max_iter,
        tick=problem.tick,
    )
    return Outcome(solution, [Verdict(solution)])


def _best_at(problem: Problem, k: int, start: str, log: list[Solution]) -> Solution | None:
    """The best of fresh starts, and of splits of the best for k - 1.

    Splits are tried if no fresh start is sound; or if there are random effects, as those
    hide a small cluster from k-means.
    """
    best = _best_of(problem, _starts(problem, k, start), log)
    if k == 1:
        return best
    has_random_effects = problem.model.covariance.rank > 0
    may_hide = has_random_effects and start == "mixed" and problem.control.n_starts > 1
    if best and not _doubt(best) and not may_hide:
        return best

    smaller = _best_of(problem, islice(_starts(problem, k - 1, start), _FINALISTS + 1))
    if smaller is None:
        return best
    split = _best_of(problem, _splits(problem, smaller), log)
    fits = [fit for fit in (best, split) if fit]
    return min(fits, key=partial(standing, doubt=_doubt), default=None)


def _best_of(
    problem: Problem, posteriors: Iterable[Array], log: list[Solution] | None = None
) -> Solution | None:
    """The winner of a race on the sample, finished on all curves."""
    control = problem.control
    brief = min(_PLAIN_ITERATIONS, control.max_iter)
    effort = Effort(
        trial=brief,
        iterations=control.max_iter - brief,
        finalists=_FINALISTS,
        tolerance=control.tol * len(problem.sample),
        plain=brief,
        exact=control.max_iter,
    )
    starts = map(Start, posteriors)
    for best in race(problem.model, problem.sample, starts, effort, problem.tick, _doubt, log):
        if len(problem.sample) == len(problem.data):
            return best
        with suppress(Collapse):
            return problem.converge(problem.model, best.parameters)
    return None


def _starts(problem: Problem, k: int, kind: str) -> Iterator[Array]:
    """Fresh (k, n) posteriors; "mixed" takes turns, with k-means first."""
    count = problem.control.n_starts if k > 1 else 1
    for number in range(count):
        if kind == "kmeans" or (kind == "mixed" and number % 2 == 0):
            yield kmeans_start(problem.sample, k, problem.rng)
        else:
            yield random_start(problem.sample, k, problem.rng)


def _splits(problem: Problem, solution: Solution) -> Iterator[Array]:
    """Posteriors with one more cluster: the promising splits, then each cluster at random."""
    around = Neighbourhood(solution, problem.sample)
    yield from (each.posterior for each in around.splits(problem.control.n_starts // 2 + 1))
    posterior = around.posterior
    for k in range(solution.k):
        halves = posterior[k] * random_start(problem.sample, 2, problem.rng)
        yield np.vstack([np.delete(posterior, k, axis=0), halves])


def _doubt(solution: Solution) -> str:
    """A maximum is asked for, so a cluster may be as small as its likelihood allows."""
    return TOO_FEW_POINTS if solution.too_few_points.any() else ""


# The smoothness of the means


def _with_first_smoothing(problem: Problem) -> Problem:
    """Estimate the smoothness of a few rough groups' means, and keep it while models compete.

    The mean of all curves would not do: it is flat if the clusters mirror each other.
    """
    sample = problem.sample
    groups = kmeans_start(sample, min(SEVERAL, 1 + len(sample) // 10), problem.rng)
    model = smoothed_for(problem.model, sample, groups, problem.scope.ranks)
    return replace(problem, model=model)


def smoothed_for(model: Mixture, sample: Block, groups: Array, ranks: range) -> Mixture:
    """With the smoothness of the means of (K, n) groups."""
    layout = model.component.layout
    groups = groups[groups.any(axis=1)]
    # Where the penalty gives way to random effects, only a model without them shows all of it.
    rank = 0
    if layout.unpenalised is None:
        highest = ranks[-1] if ranks else layout.deviation.shape[1]
        rank = min(_ROUGH_RANK, highest)
    rough = model.with_covariance(Covariance(rank, shared=True))
    parameters = rough.rough_start(sample, groups)
    expected = rough.expect_given(Blocks([sample]), parameters, groups)
    return rough.with_smoothing_for(expected, parameters).with_covariance(model.covariance)


def _with_final_smoothing(problem: Problem, outcome: Outcome) -> Outcome:
    """Estimate the smoothness of the chosen clusters' means, and fit them again with it."""
    if outcome.left_out is not None:
        problem = replace(problem, data=problem.data.where(~outcome.left_out))
    solution = outcome.solution
    with suppress(Collapse):
        for stage in (_loosely(problem), problem):
            model = solution.model.with_smoothing_for(solution.expected, solution.parameters)
            later = stage.converge(model, solution.parameters)
            solution = replace(later, steps=solution.steps + later.steps[1:])
    chosen, *others = outcome.verdicts
    if chosen.solution is outcome.solution:
        chosen = chosen._replace(solution=solution)
    return outcome._replace(solution=solution, verdicts=[chosen, *others])


def _loosely(problem: Problem) -> Problem:
    """For a fit that a change of its smoothness will move again."""
    control = replace(problem.control, tol=max(problem.control.tol, _LOOSE))
    return replace(problem, control=control)


# The size of a penalised basis, judged on the Gaussian stand-in of a sample


def too_coarse(sample: Block, layout: Layout, groups: Array) -> list[bool]:
    """For each smooth term, whether the means of (K, n) groups use its roughest quarter.

    It is a score test whose variance is that of the curves' own scores, so that correlated
    noise does not mislead it.
    """
    from scipy.special import chdtrc

    groups = groups[groups.any(axis=1)]
    terms = layout.roughness.terms if layout.roughness else ()
    are_coarse = []
    for term in terms:
        count = ceil(len(term.root) / 4)
        axes = np.linalg.svd(term.root[:, : layout.n_fixed])[2].T  # the roughest first
        # Means are measured from the pooled fit, which has its own part in those directions.
        origin = -np.linalg.lstsq(term.root[:count], term.offset[:count])[0]
        by_group = (masked(sample, members > 0).least_squares for members in groups)
        z = np.concatenate([_score_statistics(each, origin, axes, count) for each in by_group])
        chi_squared = z @ z
        is_large = chi_squared > 2 * len(z)
        are_coarse.append(bool(is_large and chdtrc(len(z), chi_squared) < _SIGNIFICANCE))
    return are_coarse


def _score_statistics(curves: LeastSquares, origin: Array, axes: Array, count: int) -> Array:
    """Standardised, for the first `count` axes, at the least-squares fit along the others."""
    n = len(curves)
    size = len(axes)
    tested = slice(count)
    rest = slice(count, None)
    gram = axes.T @ curves.gram[:, :size, :size] @ axes
    cross = (curves.cross.T - curves.gram @ origin)[:, :size] @ axes
    mean_gram = gram.mean(axis=0)

    # Each curve's score at the null fit, less the part that the other axes explain
    inverse = np.linalg.pinv(mean_gram[rest, rest], hermitian=True)
    null_fit = inverse @ cross[:, rest].mean(axis=0)
    score = cross - gram[:, :, rest] @ null_fit
    score = score[:, tested] - score[:, rest] @ inverse @ mean_gram[rest, tested]

    # A few curves tell little of their spread, so that of white noise counts as two more.
    null_mean = origin + np.pad(axes[:, rest] @ null_fit, (0, len(origin) - size))
    noise = max(curves.rss(null_mean[None]).sum(), 0) / curves.lengths.sum()
    of_noise = noise * mean_gram.diagonal()[tested]
    variance = (n * score.var(axis=0) + 2 * of_noise) / (n + 1)
    return score.sum(axis=0) / np.sqrt(n * variance + 1e-300)


def count_smooth_functions(sample: Block, layout: Layout, least: int) -> int:
    """In how many of the smoothest functions curves differ from each other, by BIC.

    The `layout` has all of them, the smoothest first.
    """
    curves, _, span = within_deviations(sample.least_squares, layout)
    layout_within = layout.within(span)
    most = layout.deviation.shape[1]
    n = len(curves)
    data = Blocks([curves])
    counts = [count for count in _COUNTS if least <= count < most]
    bic: dict[int, float] = {}
    for count in [*counts, most]:
        rank = min(_RANK, count, int(curves.lengths.max()) - 1, n - 2)
        smoothest = replace(layout_within, deviation=layout_within.deviation[:, :count])
        model = robust_population(smoothest, rank)
        with suppress(Collapse):
            start = model.start(curves, np.ones((1, n)))
            bic[count] = run_em(model, data, start, tol=1, max_iter=12).criterion("bic")
        best = min(bic, key=bic.__getitem__, default=most)
        if sum(tried > best for tried in bic) >= 3:
            break  # three larger counts have not beaten it
    return best
