"""The standard EM, which is the paper's Algorithm 1, and the partitions from which it starts.

    E-step    τ_ik = π_k f_k(y_i) / Σ_h π_h f_h(y_i)                    `Mixture.expect`
    M-step    π_k = mean of τ_ik;  f_k maximises Σ_i τ_ik log f_k(y_i)  `Mixture.maximise`

`run_em` alternates the two. What it raises, the *objective*, is the log-likelihood less any
penalty of the component. It adds three things to the paper's loop: every second step is
lengthened by extrapolation; a step that lowers the objective, as a Newton step may, is
shortened; and now and then the means take a step of their own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks, LeastSquares, StandIn, own_rss, weak_ridge
from fdaclust.core.mixture import Collapse, Expectation, Mixture
from fdaclust.core.structure import Parameters, criterion

_ROUNDING = 1e-12  # a fall by this share of the objective is no fall
_HALVINGS = 10  # of a step that falls
_LEVEL = 0.01  # of the log-likelihood, which is a step of a tenth of a standard error
_MEAN_STEP_EVERY = 5  # iterations
_FIRST_LEAP = 4.0  # the longest extrapolation, until one has succeeded
_SHORTEST_LEAP = 1.5  # a shorter one is not worth its extra E-step
_ITERATIONS_ON_SAMPLE = 12  # between two readings of all curves
_MOST_READINGS = 6  # of all curves, after the first


class Ending(Enum):
    """Why a run of EM stopped."""

    CONVERGED = auto()
    OUT_OF_ITERATIONS = auto()
    STALLED = auto()  # the objective fell along the step, however short


class Step(NamedTuple):
    """One row of a fit's history. `entropy_weight` is the robust EM's λ."""

    parameters: Parameters
    objective: float
    entropy_weight: float = 0.0


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a run of EM ended, and how it got there."""

    model: Mixture
    parameters: Parameters
    expected: Expectation
    ending: Ending
    steps: tuple[Step, ...]

    @property
    def k(self) -> int:
        return self.parameters.k

    @property
    def converged(self) -> bool:
        return self.ending is Ending.CONVERGED

    @property
    def loglik(self) -> float:
        return self.expected.loglik

    @property
    def stand_in(self) -> StandIn:
        return self.model.component.stand_in(self.parameters.components)

    @cached_property
    def df(self) -> float:
        """The effective number of parameters."""
        lost = self.model.lost_df(self.expected, self.parameters)
        if lost.size == 0:
            return self.model.n_parameters(self.k)
        return self.model.n_parameters(self.k) - float(lost.sum())

    @cached_property
    def curves(self) -> Array:
        """The expected number of curves in each cluster, (K,)."""
        return self.expected.curves

    @cached_property
    def smallest(self) -> float:
        """The curves in the smallest cluster."""
        return float(self.curves.min())

    @cached_property
    def n(self) -> int:
        return round(self.curves.sum())

    @cached_property
    def too_few_points(self) -> Array:
        """Which clusters have too few points to be trusted; a lone one has no rival."""
        return self.model.too_few_points(self.expected.points) & (self.k > 1)

    def criterion(self, name: str) -> float:
        """AIC, BIC or ICL; lower is better."""
        return criterion(name, self.loglik, self.df, self.n, self.expected.entropy)


class _Iterate(NamedTuple):
    """Parameters, and the E-step at them."""

    parameters: Parameters
    expected: Expectation

    @property
    def objective(self) -> float:
        return self.expected.objective


# Algorithm 1


def run_em(
    model: Mixture,
    data: Blocks,
    parameters: Parameters,
    *,
    tol: float,
    max_iter: int,
    plain: int = 1,
    expected: Expectation | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Solution:
    """Run EM from `parameters`, whose E-step may be given as `expected`; may raise `Collapse`.

    It has converged when the gradient is small, and a whole step gains less than `tol` or
    changes the objective by no more than rounding. The first `plain` iterations are never
    extrapolated. `tick` is called after each iteration.
    """
    if expected is None:
        expected = model.expect(data, parameters)
    current = _Iterate(parameters, expected)
    steps = [Step(current.parameters, current.objective)]
    squarem = _Squarem(model, data)
    ending = Ending.OUT_OF_ITERATIONS

    while len(steps) <= max_iter and ending is Ending.OUT_OF_ITERATIONS:
        iteration = len(steps)
        is_accelerating = iteration > plain + 1

        # The M-step, and the E-step at its result or at an extrapolation beyond.
        maximised = model.maximise(current.expected, current.parameters)
        new = None
        if is_accelerating and (iteration - plain) % 2 == 0:
            new = squarem.leap(steps[-2], steps[-1], maximised)
        if new is None:
            new = _Iterate(maximised, model.expect(data, maximised))
        if not np.isfinite(new.objective):
            raise Collapse(np.array([current.expected.curves.argmin()]))

        # Take the step, stay where we are, or take a part of it.
        fall = current.objective - new.objective
        if fall <= _ROUNDING * abs(current.objective):
            gains_little = _gains_little(steps, new.objective, tol, is_accelerating)
            if gains_little and _is_level(model, current, maximised, tol):
                ending = Ending.CONVERGED
        elif _is_rounding(model, current, fall) and _is_level(model, current, maximised, tol):
            ending = Ending.CONVERGED
            break
        else:
            new = _shortened(model, data, current, new.parameters)
            if new is None:
                ending = Ending.STALLED
                break
        current = new

        # Means that only crawl can pass for converged.
        if ending is Ending.CONVERGED or iteration % _MEAN_STEP_EVERY == 0:
            better = _with_better_means(model, data, current, tol)
            if better is not None:
                current = better
                ending = Ending.OUT_OF_ITERATIONS

        steps.append(Step(current.parameters, current.objective))
        tick()

    return Solution(model, current.parameters, current.expected, ending, tuple(steps))


def resume(
    solution: Solution,
    data: Blocks,
    *,
    tol: float,
    max_iter: int,
    plain: int = 1,
    tick: Callable[[], object] = lambda: None,
) -> Solution:
    """Carry on from a solution on the same data, keeping its history."""
    later = run_em(
        solution.model,
        data,
        solution.parameters,
        expected=solution.expected,
        tol=tol,
        max_iter=max_iter,
        plain=plain,
        tick=tick,
    )
    return replace(later, steps=solution.steps + later.steps[1:])


def _gains_little(
    steps: Sequence[Step], objective: float, tol: float, is_accelerating: bool
) -> bool:
    """Whether `objective` is hardly better than the last steps.

    A slow plain step gains little however far the maximum is. So it is judged together with
    the extrapolated step beside it, or else far more strictly.
    """
    if is_accelerating:
        return objective - steps[-2].objective < tol
    return objective - steps[-1].objective < tol * 1e-3


def _is_level(model: Mixture, at: _Iterate, maximised: Parameters, tol: float) -> bool:
    """Whether the gradient promises little more than `tol` along the M-step."""
    gain = model.component.promised_gain(
        at.expected.moments, at.parameters.components, maximised.components
    )
    return abs(gain) < _LEVEL + 10 * tol


def _is_rounding(model: Mixture, at: _Iterate, fall: float) -> bool:
    """Whether a fall of the objective is within the error with which it is computed."""
    return fall <= model.component.rounding_error(at.expected.moments, at.parameters.components)


def _shortened(
    model: Mixture, data: Blocks, origin: _Iterate, target: Parameters
) -> _Iterate | None:
    """The first of the points 1/2, 1/4... of the way to `target` that beats `origin`."""
    start = origin.parameters.flatten(like=target)
    step = target.flatten(like=target) - start
    for halvings in range(1, _HALVINGS + 1):
        parameters = target.unflatten(start + step / 2**halvings)
        expected = model.expect(data, parameters)
        if expected.objective > origin.objective:
            return _Iterate(parameters, expected)
    return None


def _with_better_means(
    model: Mixture, data: Blocks, current: _Iterate, tol: float
) -> _Iterate | None:
    """After a step in the means alone, if the model has one and it gains more than `tol`."""
    parameters = model.mean_step(data, current.parameters)
    if parameters is None:
        return None
    expected = model.expect(data, parameters)
    if expected.objective > current.objective + tol:
        return _Iterate(parameters, expected)
    return None


# Acceleration


class _Squarem:
    """Varadhan and Roland's (2008) squared extrapolation, with its adaptive bound."""

    def __init__(self, model: Mixture, data: Blocks) -> None:
        self.model = model
        self.data = data
        self.longest = _FIRST_LEAP

    def leap(self, first: Step, second: Step, third: Parameters) -> _Iterate | None:
        """Extrapolate three successive iterates, and take one EM step from there.

        Returns None if the leap would be short, or ends below the second iterate.
        """
        iterates = [first.parameters, second.parameters, third]
        guess, length = _extrapolated(iterates, self.longest)
        if length < _SHORTEST_LEAP:
            return None
        landed = self._step_from(guess)
        if landed is None or not second.objective <= landed.objective < np.inf:
            self.longest = max(2.0, length / 4)
            return None
        if length == self.longest:
            self.longest *= 4
        return landed

    def _step_from(self, guess: Parameters) -> _Iterate | None:
        """One EM step; None if the guess is so far off that it fails."""
        try:
            with np.errstate(all="ignore"):
                parameters = self.model.maximise(self.model.expect(self.data, guess), guess)
                return _Iterate(parameters, self.model.expect(self.data, parameters))
        except (Collapse, np.linalg.LinAlgError):
            return None


def _extrapolated(iterates: Sequence[Parameters], longest: float) -> tuple[Parameters, float]:
    """x0 + 2 a r + a² v, and the length a = |r| / |v|, held between 1 and `longest`.

    r and v are the first and second differences of three iterates, so a = 1 gives the last.
    """
    last = iterates[2]
    x0, x1, x2 = (each.flatten(like=last) for each in iterates)
    r = x1 - x0
    v = x2 - 2 * x1 + x0
    length = np.sqrt(r @ r / (v @ v + 1e-300))
    length = min(max(length, 1), longest)
    return last.unflatten(x0 + 2 * length * r + length**2 * v), length


# Very many curves


def approach(
    model: Mixture, data: Blocks, sample: Blocks, start: Parameters, tol: float
) -> Solution:
    """EM on very many curves, which are read only a few times.

    It runs on a large sample, whose sums stand in for the *change* in those of all curves
    (Chen et al. 2018). It has converged when a whole run gains less than `tol`.
    """
    parameters = run_em(model, sample, start, tol=1, max_iter=_ITERATIONS_ON_SAMPLE).parameters
    current = _Iterate(parameters, model.expect(data, parameters))
    steps = [Step(current.parameters, current.objective)]
    ending = Ending.OUT_OF_ITERATIONS

    while len(steps) <= _MOST_READINGS and ending is Ending.OUT_OF_ITERATIONS:
        parameters = _run_on_sample(model, sample, current, len(data) / len(sample))
        new = _Iterate(parameters, model.expect(data, parameters))
        gain = new.objective - current.objective
        if not gain > 0:
            break
        if gain < tol:
            ending = Ending.CONVERGED
        current = new
        steps.append(Step(current.parameters, current.objective))

    return Solution(model, current.parameters, current.expected, ending, tuple(steps))


def _run_on_sample(model: Mixture, sample: Blocks, start: _Iterate, times: float) -> Parameters:
    """Accelerated EM from an iterate on all curves, which are `times` as many as the sample."""
    correction = start.expected.plus(model.expect(sample, start.parameters), -times)

    def em_step(parameters: Parameters) -> Parameters:
        expected = correction.plus(model.expect(sample, parameters), times)
        return model.maximise(expected, parameters)

    parameters = start.parameters
    for _cycle in range(_ITERATIONS_ON_SAMPLE // 3):
        once = em_step(parameters)
        twice = em_step(once)
        parameters, _ = _extrapolated([parameters, once, twice], _FIRST_LEAP)
    return em_step(parameters)


# How far apart the clusters are


def contrasts(solution: Solution) -> tuple[Array, Array]:
    """How each pair of clusters differs, for a typical curve, (K, K) twice.

    The first is the Mahalanobis distance d between the means. Bhattacharyya's distance
    is d² / 8 plus the second, which comes from the covariances.
    """
    normals = solution.stand_in
    k, size = normals.mean.shape
    covariances = normals.covariances()
    pooled = (covariances[:, None] + covariances) / 2
    difference = (normals.mean[:, None] - normals.mean)[..., None]
    squared_distance = (difference.mT @ np.linalg.solve(pooled, difference)).reshape(k, k)

    # Beyond the span of the design, a curve has only noise.
    residual_df = solution.expected.points.sum() / solution.n - size
    noise = normals.variance * np.ones(k)
    pooled_noise = np.add.outer(noise, noise) / 2
    log_determinant = np.linalg.slogdet(pooled)[1] + residual_df * np.log(pooled_noise)
    of_each = np.diag(log_determinant)
    from_covariances = (log_determinant - np.add.outer(of_each, of_each) / 2) / 2
    return np.sqrt(np.maximum(squared_distance, 0)), from_covariances


# Starting partitions, each as a (K, n) posterior


def from_labels(labels: Array, k: int) -> Array:
    """A hard partition as a posterior."""
    return (labels == np.arange(k)[:, None]).astype(float)


def cross_table(first: Array, second: Array, k: int, weights: Array | None = None) -> Array:
    """The counts of each pair of labels from 0 to k - 1, (k, k)."""
    return np.bincount(first * k + second, weights, minlength=k * k).reshape(k, k)


def random_start(block: Block, k: int, rng: np.random.Generator) -> Array:
    """Deal the curves into k groups of equal size."""
    return from_labels(rng.permutation(len(block)) % k, k)


def kmeans_start(block: Block, k: int, rng: np.random.Generator) -> Array:
    """Greedy k-means++ seeding, then a few of Lloyd's iterations.

    Distances are taken at each curve's own times, which no library's k-means does.
    """
    curves = block.least_squares
    means = _kmeans_seeds(curves, k, rng)
    size = means.shape[1]
    grams = curves.gram.reshape(-1, size**2)
    ridge = weak_ridge(curves) * np.eye(size)

    posterior = from_labels(curves.rss(means).argmin(axis=0), k)
    for _ in range(3):
        if len(grams) == len(curves):
            gram_sums = posterior @ grams
        else:  # all curves have one design
            gram_sums = posterior.sum(axis=1, keepdims=True) @ grams
        cross_sums = posterior @ curves.cross.T
        normal = gram_sums.reshape(k, size, size) + ridge
        means = np.linalg.solve(normal, cross_sums[..., None])[..., 0]
        posterior = from_labels(curves.rss(means).argmin(axis=0), k)
    return posterior


def _kmeans_seeds(curves: LeastSquares, k: int, rng: np.random.Generator) -> Array:
    """The fits of k curves, (k, P); each is the best of a few drawn far from those before."""
    n = len(curves)
    fits = curves.own_fits
    least_rss = own_rss(curves)
    n_trials = 2 + int(np.log(k))

    seeds = [fits[rng.integers(n)]]
    nearest_rss = curves.rss(np.array(seeds))[0]
    for _ in range(k - 1):
        weights = np.maximum(nearest_rss - least_rss, 0) + 1e-12
        trials = fits[rng.choice(n, n_trials, p=weights / weights.sum())]
        rss_by_trial = np.minimum(curves.rss(trials), nearest_rss)
        best = rss_by_trial.sum(axis=1).argmin()
        seeds.append(trials[best])
        nearest_rss = rss_by_trial[best]
    return np.array(seeds)


class Dendrogram:
    """Ward's tree of up to `most` of (n, d) points; the others join the nearest group."""

    def __init__(self, points: Array, most: int = 1000) -> None:
        from scipy.cluster.hierarchy import linkage

        self._points = points
        self._leaves = points[:: ceil(len(points) / most)]
        self._merges = linkage(self._leaves, "ward")

    def cut(self, k: int) -> Array:
        """The partition into k groups, as a posterior."""
        from scipy.cluster.hierarchy import fcluster

        groups = from_labels(fcluster(self._merges, k, "maxclust") - 1, k)
        if len(self._leaves) == len(self._points):
            return groups
        centres = groups @ self._leaves / np.maximum(groups.sum(axis=1, keepdims=True), 1)
        distances = (centres * centres).sum(axis=1) - 2 * self._points @ centres.T
        return from_labels(distances.argmin(axis=1), k)
