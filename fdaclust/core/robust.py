"""The robust EM, which is the paper's Algorithm 2: start with a cluster a curve, and prune.

It raises the log-likelihood plus λ n Σ_k π_k log π_k. That penalty on the entropy of the
proportions makes large clusters grow at the cost of small ones, and so chooses K.

    start              each curve's own fit, π_k = 1 / K, λ = 1    `starting_clusters`
    in each iteration  the E-step                                  `Mixture.expect`
                       the proportions π                           `penalised_proportions`
                       the weight λ                                `next_entropy_weight`
                       discard the clusters with π_k < 1 / n       `_survivors`
                       the means and variances                     `Component.maximise`

It stops when the means stand still. The standard EM then finishes the fit.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, Block, Blocks, LeastSquares, StandIn
from fdaclust.core.em import Ending, Solution, Step, run_em
from fdaclust.core.mixture import Collapse, Expectation, Mixture
from fdaclust.core.model import Component
from fdaclust.core.structure import Covariance, FamilyParameters, Layout, Parameters

_CURVE_TOLERANCE = 1e-6  # the paper's, here on mean curves relative to the data's scale
_FREEZE_AFTER = 60  # iterations at one K, after which λ is 0


def run_robust(
    model: Mixture,
    data: Blocks,
    sample: Block,
    candidates: Block,
    *,
    tol: float,
    max_iter: int,
    tick: Callable[[], object] = lambda: None,
) -> Solution:
    """Fit `data`, starting with one cluster for each of the `candidates`.

    `sample` is the data, or a random part of them that fits in memory.
    """
    component = model.component
    n = round(data.collect(model.membership.weights_of).sum())
    m = float(sample.lengths.mean())
    eta = min(1.0, 0.5 ** np.floor(m / 2 - 1))

    # The penalty acts on constant proportions. And a covariance needs a few curves, so the
    # first iteration always uses the paper's model, with independent errors.
    without_covariates = replace(model, membership=model.membership.without_covariates())
    working = without_covariates.with_covariance(Covariance())

    start = starting_clusters(
        component.layout, candidates.least_squares, sample.least_squares, n
    )
    components = component.from_stand_in(start)
    proportions = np.full(len(candidates), 1 / len(candidates))
    entropy_weight = 1.0
    iterations_at_k = 0
    is_still = False
    steps: list[Step] = []

    while True:
        # The E-step.
        parameters = Parameters(components, np.log(proportions)[:, None])
        expected = working.expect(data, parameters)
        objective = expected.objective + entropy_weight * n * proportions @ np.log(proportions)
        logits = model.membership.from_proportions(proportions)
        steps.append(Step(Parameters(components, logits), float(objective), entropy_weight))
        has_ended = is_still or entropy_weight == 0
        if has_ended or len(steps) > max_iter:
            break

        # The proportions, λ, and the clusters that remain.
        shares = expected.curves / n
        updated = penalised_proportions(shares, proportions, entropy_weight)
        entropy_weight = next_entropy_weight(shares, proportions, updated, eta * n)
        keep = _survivors(updated, working.fits_exactly(expected.points), n)
        proportions = updated[keep] / updated[keep].sum()

        # The means and variances.
        components = working.component.maximise(expected.moments, components)
        if len(keep) == len(updated):
            iterations_at_k += 1
        else:
            iterations_at_k = 0
            # Renormalising τ in log space is an E-step among the survivors.
            parameters = parameters.take(keep)
            expected = working.expect(data, parameters)
            components = _refit_spread(working, expected, parameters, components.take(keep))
        too_small = working.fits_exactly(expected.points)
        components = _hold_spread(component, components, parameters.components, too_small)

        # After the first iteration, change to the covariance that was asked for.
        if working.covariance != model.covariance:
            posterior = working.posterior(sample, parameters)
            posterior = model.membership.weighted(sample, posterior) + 1e-12
            working = without_covariates
            components = working.component.start(sample, posterior, components)

        # The two ways to end.
        if len(keep) == 1 or iterations_at_k >= _FREEZE_AFTER:
            entropy_weight = 0.0
        shift = _largest_shift(component, parameters.components, components)
        is_still = iterations_at_k > 0 and shift / np.sqrt(m) < _CURVE_TOLERANCE
        tick()

    # The penalised proportions are biased, so finish with λ = 0.
    final = _finish(model, data, steps[-1].parameters, tol, max_iter, tick)
    ending = final.ending if has_ended else Ending.OUT_OF_ITERATIONS
    return replace(final, ending=ending, steps=(*steps, *final.steps[1:]))


def starting_clusters(
    layout: Layout, candidates: LeastSquares, sample: LeastSquares, n: int
) -> StandIn:
    """Each candidate's own fit, with the ⌈√n⌉-th smallest squared distance as σ²."""
    mean = candidates.own_fits.copy()
    mean[:, layout.n_specific :] = 0
    rank = min(int(np.ceil(len(sample) / np.sqrt(n))), len(sample))
    variance = np.empty(len(mean))
    # A few candidates at a time, as each has a distance to every curve.
    for rows in np.array_split(np.arange(len(mean)), 1 + len(mean) // 32):
        distances = sample.rss(mean[rows]) * (sample.lengths.mean() / sample.lengths)
        variance[rows] = np.partition(distances, rank - 1)[:, rank - 1]
    variance = np.maximum(variance, VARIANCE_FLOOR)
    return StandIn(mean, variance, np.zeros((*mean.shape, 0)))


def penalised_proportions(shares: Array, previous: Array, entropy_weight: float) -> Array:
    """The paper's update, π_k' = mean τ_k + λ π_k (log π_k - Σ_h π_h log π_h)."""
    logs = np.log(previous)
    return shares + entropy_weight * previous * (logs - previous @ logs)


def next_entropy_weight(shares: Array, previous: Array, updated: Array, rate: float) -> float:
    """The paper's update of λ: high while π stands still, but never letting π pass 1.

    λ' = min(mean exp(-rate |π' - π|), (1 - max mean τ) / (-max π Σ π log π)).
    """
    if len(shares) == 1:
        return 0.0
    stillness = np.exp(-rate * np.abs(updated - previous)).mean()
    ceiling = (1 - shares.max()) / (-previous.max() * (previous @ np.log(previous)))
    return float(max(min(stillness, ceiling), 0))


def _survivors(proportions: Array, too_small: Array, n: int) -> Array:
    """Discard clusters below 1/n, and the smaller half of those with too few points.

    Sparse curves start with every cluster short of points; dropping half at a time
    lets the others fill up.
    """
    keep = proportions >= (1 - 1e-9) / n
    short = np.flatnonzero(too_small & keep)
    smallest_first = short[np.argsort(proportions[short])]
    keep[smallest_first[: (len(short) + 1) // 2]] = False
    keep[proportions.argmax()] = True
    return np.flatnonzero(keep)


def _refit_spread(
    model: Mixture, expected: Expectation, at: Parameters, means_of: FamilyParameters
) -> FamilyParameters:
    """The M-step once clusters have been discarded.

    The survivors' variances follow the curves that they inherit, but their means do not yet.
    A family that cannot hold its means takes a whole M-step.
    """
    components = model.component.maximise_spread(expected.moments, at.components, means_of)
    if components is None:
        return model.component.maximise(expected.moments, at.components)
    return components


def _largest_shift(
    component: Component, previous: FamilyParameters, updated: FamilyParameters
) -> float:
    """The farthest that any cluster's mean curve has moved."""
    shifts = component.stand_in(updated).mean - component.stand_in(previous).mean
    return np.linalg.norm(shifts, axis=1).max()


def _hold_spread(
    component: Component,
    updated: FamilyParameters,
    previous: FamilyParameters,
    too_small: Array,
) -> FamilyParameters:
    """Clusters that would be fitted exactly keep their spread, which would vanish."""
    new = component.stand_in(updated)
    old = component.stand_in(previous)
    is_shared = len(new.variance) < len(too_small)
    if is_shared or not too_small.any():
        return updated
    variance = np.where(too_small, old.variance, new.variance)
    loadings = np.where(too_small[:, None, None], old.loadings, new.loadings)
    return component.from_stand_in(StandIn(new.mean, variance, loadings), like=updated)


def _finish(
    model: Mixture,
    data: Blocks,
    parameters: Parameters,
    tol: float,
    max_iter: int,
    tick: Callable[[], object],
) -> Solution:
    """Standard EM, discarding any cluster that collapses or ends up too small."""
    # Identical curves start identical clusters, which no penalty can tell apart.
    means = model.component.stand_in(parameters.components).mean
    _, first = np.unique(means.round(9), axis=0, return_index=True)
    parameters = parameters.take(np.sort(first))
    while True:
        try:
            solution = run_em(model, data, parameters, tol=tol, max_iter=max_iter, tick=tick)
        except Collapse as collapse:
            if parameters.k == 1:
                raise
            worst = collapse.clusters[parameters.logits[collapse.clusters, 0].argmin()]
        else:
            small = np.flatnonzero(solution.too_few_points | (solution.curves < 1 - 1e-3))
            if small.size == 0:
                return solution
            parameters = solution.parameters
            worst = small[solution.curves[small].argmin()]
        parameters = parameters.take(np.delete(np.arange(parameters.k), worst))
