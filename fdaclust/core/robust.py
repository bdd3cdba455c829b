"""The robust EM (the paper's Algorithm 2): start from every curve, and prune."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, Block, Blocks, LeastSquares, StandIn
from fdaclust.core.em import Ending, Solution, Step, run_em
from fdaclust.core.mixture import Collapse, Mixture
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
    n = round(data.collect(model.membership.weights_of).sum())
    m = float(sample.lengths.mean())
    eta = min(1.0, 0.5 ** np.floor(m / 2 - 1))
    # The penalty acts on constant proportions, and a covariance needs a few curves,
    # so the first iteration always uses the paper's model.
    penalised = replace(model, membership=model.membership.without_covariates())
    current = penalised.with_covariance(Covariance())
    component = model.component
    components = component.from_stand_in(
        starting_clusters(component.layout, candidates.least_squares, sample.least_squares, n)
    )
    proportions = np.full(len(candidates), 1 / len(candidates))
    penalty, stood, is_still = 1.0, 0, False
    steps: list[Step] = []

    while True:
        parameters = Parameters(components, np.log(proportions)[:, None])
        expected = current.expect(data, parameters)
        objective = expected.objective + penalty * n * proportions @ np.log(proportions)
        logits = model.membership.from_proportions(proportions)
        steps.append(Step(Parameters(components, logits), float(objective), penalty))
        if is_still or penalty == 0 or len(steps) > max_iter:
            break
        shares = expected.curves / n
        updated = penalised_proportions(shares, proportions, penalty)
        penalty = next_penalty(shares, proportions, updated, eta * n)
        keep = _survivors(updated, current.fits_exactly(expected.points), n)
        stood = stood + 1 if len(keep) == len(updated) else 0
        components = current.component.maximise(expected.moments, components)
        if stood == 0:
            # Renormalising τ in log space is an E-step among the survivors. The means
            # do not yet follow the curves that they inherit; the variances do.
            parameters = parameters.take(keep)
            expected = current.expect(data, parameters)
            given = expected.moments, parameters.components
            held = current.component.maximise_spread(*given, means_of=components.take(keep))
            components = held or current.component.maximise(*given)
        proportions = updated[keep] / updated[keep].sum()
        if len(keep) == 1 or stood >= _FREEZE_AFTER:
            penalty = 0.0

        previous = parameters.components
        too_small = current.fits_exactly(expected.points)
        components = _hold_spread(component, components, previous, too_small)
        if current.covariance != model.covariance:
            posterior = current.posterior(sample, parameters)
            posterior = model.membership.weighted(sample, posterior) + 1e-12
            current = penalised
            components = current.component.start(sample, posterior, components)
        shift = component.stand_in(components).mean - component.stand_in(previous).mean
        moved = np.linalg.norm(shift, axis=1).max()
        is_still = stood > 0 and moved / np.sqrt(m) < _CURVE_TOLERANCE
        tick()

    # The penalised proportions are biased, so finish with λ = 0.
    final = _finish(model, data, steps[-1].parameters, tol, max_iter, tick)
    return replace(
        final,
        ending=final.ending if is_still or penalty == 0 else Ending.OUT_OF_ITERATIONS,
        steps=(*steps, *final.steps[1:]),
    )


def starting_clusters(
    layout: Layout, candidates: LeastSquares, sample: LeastSquares, n: int
) -> StandIn:
    """Each candidate's own fit, with the ⌈√n⌉-th smallest squared distance as σ²."""
    mean = candidates.own_fits.copy()
    mean[:, layout.n_specific :] = 0
    rank = min(int(np.ceil(len(sample) / np.sqrt(n))), len(sample))
    variance = np.empty(len(mean))
    for rows in np.array_split(np.arange(len(mean)), 1 + len(mean) // 32):
        distances = sample.rss(mean[rows]) * (sample.lengths.mean() / sample.lengths)
        variance[rows] = np.partition(distances, rank - 1)[:, rank - 1]
    variance = np.maximum(variance, VARIANCE_FLOOR)
    return StandIn(mean, variance, np.zeros((*mean.shape, 0)))


def penalised_proportions(shares: Array, previous: Array, penalty: float) -> Array:
    """The paper's update, π_k' = mean τ_k + λ π_k (log π_k - Σ_h π_h log π_h)."""
    logs = np.log(previous)
    return shares + penalty * previous * (logs - previous @ logs)


def next_penalty(shares: Array, previous: Array, updated: Array, rate: float) -> float:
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
    keep[short[np.argsort(proportions[short])[: (len(short) + 1) // 2]]] = False
    keep[proportions.argmax()] = True
    return np.flatnonzero(keep)


def _hold_spread(
    component: Component,
    updated: FamilyParameters,
    previous: FamilyParameters,
    too_small: Array,
) -> FamilyParameters:
    """Clusters that would be fitted exactly keep their spread, which would vanish."""
    new, old = component.stand_in(updated), component.stand_in(previous)
    if not too_small.any() or len(new.variance) < len(too_small):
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
    run = partial(run_em, model, data, tol=tol, max_iter=max_iter, tick=tick)
    while True:
        try:
            solution = run(parameters)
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
