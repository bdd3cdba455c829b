"""The paper's two algorithms as methods: the best of several starts, and the robust EM."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.em import Solution
from fdaclust.core.mixture import Collapse
from fdaclust.core.robust import run_robust
from fdaclust.core.starts import kmeans_start, random_start
from fdaclust.search.moves import Neighbourhood, count_starts
from fdaclust.search.problem import Outcome, Problem, Verdict
from fdaclust.search.race import TOO_FEW_POINTS, Effort, Start, race, standing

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
