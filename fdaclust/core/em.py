"""The standard EM (the paper's Algorithm 1), its starts, and how far apart its clusters end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks, StandIn, own_rss, weak_ridge
from fdaclust.core.mixture import Collapse, Expectation, Mixture
from fdaclust.core.structure import Parameters, criterion

# --- Starting partitions. Every start is a (K, n) posterior matrix.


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
    fits, n = curves.own_fits, len(curves)
    size = fits.shape[1]
    own = own_rss(curves)
    centres = [fits[rng.integers(n)]]
    nearest = curves.rss(np.array(centres))[0]
    for _ in range(k - 1):
        weights = np.maximum(nearest - own, 0) + 1e-12
        trials = fits[rng.choice(n, 2 + int(np.log(k)), p=weights / weights.sum())]
        closer = np.minimum(curves.rss(trials), nearest)
        best = closer.sum(axis=1).argmin()
        centres.append(trials[best])
        nearest = closer[best]

    means, gram = np.array(centres), curves.gram.reshape(-1, size**2)
    damping = weak_ridge(curves) * np.eye(size)
    posterior = from_labels(curves.rss(means).argmin(axis=0), k)
    for _ in range(3):
        weights = posterior if len(gram) == n else posterior.sum(axis=1, keepdims=True)
        normal = (weights @ gram).reshape(k, *damping.shape) + damping
        means = np.linalg.solve(normal, (posterior @ curves.cross.T)[..., None])[..., 0]
        posterior = from_labels(curves.rss(means).argmin(axis=0), k)
    return posterior


class Dendrogram:
    """Ward's tree of (n, d) points. Of many points it holds some, and the rest follow."""

    def __init__(self, points: Array, most: int = 1000) -> None:
        from scipy.cluster.hierarchy import linkage

        self._points, self._some = points, points[:: -(-len(points) // most)]
        self._merges = linkage(self._some, "ward")

    def cut(self, k: int) -> Array:
        """The partition into k groups, as a posterior."""
        from scipy.cluster.hierarchy import fcluster

        groups = from_labels(fcluster(self._merges, k, "maxclust") - 1, k)
        if len(self._some) == len(self._points):
            return groups
        centres = groups @ self._some / np.maximum(groups.sum(axis=1, keepdims=True), 1)
        distances = (centres * centres).sum(axis=1) - 2 * self._points @ centres.T
        return from_labels(distances.argmin(axis=1), k)


# --- The standard EM (the paper's Algorithm 1), with steps lengthened or shortened.


_ROUNDING = 1e-12  # relative
_HALVINGS = 10
_LEVEL = 0.01  # of the log-likelihood, which is a step of a tenth of a standard error
_MEAN_STEP_EVERY = 5  # iterations
_ON_A_SAMPLE, _READINGS = 12, 6  # iterations in a run on a sample, and such runs
_FIRST_LEAP = 4.0  # the longest extrapolation, until one has succeeded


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
        return self.model.n_parameters(self.k) - (float(lost.sum()) if lost.size else 0)

    @cached_property
    def curves(self) -> Array:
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
    """Raise the log-likelihood less the component's penalty; may raise `Collapse`.

    It has converged when the gradient is small, and a whole step gains less than `tol` or
    changes the objective by no more than rounding. A step that falls is halved until it
    rises. After `plain` iterations, every second one is extrapolated, if that is better.
    """
    expected = expected or model.expect(data, parameters)
    steps = [Step(parameters, expected.objective)]
    extrapolator, ending = _Squarem(model, data), Ending.OUT_OF_ITERATIONS
    while len(steps) <= max_iter and ending is Ending.OUT_OF_ITERATIONS:
        updated = model.maximise(expected, parameters)
        is_level = partial(_is_level, model, expected, parameters, updated, tol)
        ahead = len(steps) - plain
        leap = None
        if ahead > 0 and ahead % 2 == 0:
            leap = extrapolator.leap(steps[-2], steps[-1], updated)
        updated, reached = leap or (updated, model.expect(data, updated))
        if not np.isfinite(reached.objective):
            raise Collapse(np.array([expected.curves.argmin()]))
        fall = expected.objective - reached.objective
        if fall <= _ROUNDING * abs(expected.objective):
            # A slow plain step gains little however far the maximum is, so judge a pair.
            recent = steps[-2 if ahead > 1 else -1].objective
            if reached.objective - recent < tol * (1 if ahead > 1 else 1e-3) and is_level():
                ending = Ending.CONVERGED
        elif (
            fall <= model.component.rounding_error(expected.moments, parameters.components)
            and is_level()
        ):
            ending = Ending.CONVERGED
            break
        elif shorter := _shorten(model, data, steps[-1], updated):
            updated, reached = shorter
        else:
            ending = Ending.STALLED
            break
        parameters, expected = updated, reached
        is_due = ending is Ending.CONVERGED or len(steps) % _MEAN_STEP_EVERY == 0
        if is_due and (moved := model.mean_step(data, parameters)):
            reached = model.expect(data, moved)
            if reached.objective > expected.objective + tol:
                parameters, expected, ending = moved, reached, Ending.OUT_OF_ITERATIONS
        steps.append(Step(parameters, expected.objective))
        tick()
    return Solution(model, parameters, expected, ending, tuple(steps))


def approach(
    model: Mixture, data: Blocks, sample: Blocks, start: Parameters, tol: float
) -> Solution:
    """EM on very many curves, which are read only a few times.

    It runs on a large sample, whose sums stand in for the *change* in those of all curves
    (Chen et al. 2018). It has converged when a whole run gains less than `tol`.
    """
    parameters = run_em(model, sample, start, tol=1, max_iter=_ON_A_SAMPLE).parameters
    whole, times = model.expect(data, parameters), len(data) / len(sample)
    steps, ending = [Step(parameters, whole.objective)], Ending.OUT_OF_ITERATIONS
    while len(steps) <= _READINGS and ending is Ending.OUT_OF_ITERATIONS:
        rest, moved = whole.plus(model.expect(sample, parameters), -times), parameters
        for _ in range(_ON_A_SAMPLE // 3):
            iterates = [moved]
            for _ in range(2):
                moved = model.maximise(rest.plus(model.expect(sample, moved), times), moved)
                iterates.append(moved)
            moved = _extrapolated(iterates, _FIRST_LEAP)[0]
        moved = model.maximise(rest.plus(model.expect(sample, moved), times), moved)
        if not (gain := (reached := model.expect(data, moved)).objective - whole.objective) > 0:
            break
        parameters, whole, ending = moved, reached, Ending.CONVERGED if gain < tol else ending
        steps.append(Step(parameters, whole.objective))
    return Solution(model, parameters, whole, ending, tuple(steps))


def _extrapolated(iterates: Sequence[Parameters], longest: float) -> tuple[Parameters, float]:
    """Three successive iterates continued, and the length of that step; 1 gives the last."""
    x0, x1, x2 = (each.flatten(like=iterates[2]) for each in iterates)
    change, bend = x1 - x0, x2 - 2 * x1 + x0
    length = min(max(np.sqrt(change @ change / (bend @ bend + 1e-300)), 1), longest)
    return iterates[2].unflatten(x0 + 2 * length * change + length**2 * bend), length


def _is_level(
    model: Mixture, expected: Expectation, at: Parameters, updated: Parameters, tol: float
) -> bool:
    """Whether the gradient promises little more than `tol` along the step to `updated`."""
    gain = model.component.promised_gain(expected.moments, at.components, updated.components)
    return abs(gain) < _LEVEL + 10 * tol


def resume(solution: Solution, data: Blocks, **options: Any) -> Solution:
    """Carry on from a solution on the same data, keeping its history."""
    model, parameters, known = solution.model, solution.parameters, solution.expected
    later = run_em(model, data, parameters, expected=known, **options)
    return replace(later, steps=solution.steps + later.steps[1:])


def _shorten(
    model: Mixture, data: Blocks, origin: Step, target: Parameters
) -> tuple[Parameters, Expectation] | None:
    """The first of the points 1/2, 1/4... of the way to `target` that beats `origin`."""
    start = origin.parameters.flatten(like=target)
    step = target.flatten(like=target) - start
    for halvings in range(1, _HALVINGS + 1):
        parameters = target.unflatten(start + step / 2**halvings)
        expected = model.expect(data, parameters)
        if expected.objective > origin.objective:
            return parameters, expected
    return None


class _Squarem:
    """Varadhan and Roland's (2008) squared extrapolation, with its adaptive bound."""

    def __init__(self, model: Mixture, data: Blocks) -> None:
        self.model, self.data, self.longest = model, data, _FIRST_LEAP

    def leap(
        self, first: Step, second: Step, third: Parameters
    ) -> tuple[Parameters, Expectation] | None:
        """Extrapolate three successive iterates, then take one EM step from there."""
        guess, length = _extrapolated(
            [first.parameters, second.parameters, third], self.longest
        )
        if length < 1.5:
            return None
        try:
            with np.errstate(all="ignore"):
                stepped = self.model.maximise(self.model.expect(self.data, guess), guess)
                expected = self.model.expect(self.data, stepped)
            improved = second.objective <= expected.objective < np.inf
        except (Collapse, np.linalg.LinAlgError):
            improved = False
        if not improved:
            self.longest = max(2.0, length / 4)
            return None
        if length == self.longest:
            self.longest *= 4
        return stepped, expected


# --- How far apart the clusters of a solution are, and in what.


def contrasts(solution: Solution) -> tuple[Array, Array]:
    """How each pair of clusters differs, for a typical curve, (K, K) twice.

    The first is the Mahalanobis distance d between the means. Bhattacharyya's distance
    is d² / 8 plus the second, which comes from the covariances.
    """
    mean, variance, _ = solution.stand_in
    k, size = mean.shape
    variance = variance * np.ones(k)
    covariance = solution.stand_in.covariances()
    pooled = (covariance[:, None] + covariance) / 2
    difference = (mean[:, None] - mean)[..., None]
    squares = (difference.mT @ np.linalg.solve(pooled, difference)).reshape(k, k)
    beyond = solution.expected.points.sum() / solution.n - size
    volume = np.linalg.slogdet(pooled)[1] + beyond * np.log(
        np.add.outer(variance, variance) / 2
    )
    spread = (volume - np.add.outer(np.diag(volume), np.diag(volume)) / 2) / 2
    return np.sqrt(np.maximum(squares, 0)), spread
