"""The stability of clusters when the curves are resampled."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.comparison.refit import Refit, as_read, challenged, climb, local_maxima, replicate
from fdaclust.comparison.tables import states_of
from fdaclust.core.blocks import Block
from fdaclust.core.em import Solution, cross_table
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.slices import SlicedMixture
from fdaclust.core.structure import Parameters
from fdaclust.errors import check_count
from fdaclust.families.default import learned_again
from fdaclust.fitting.partition import Partition
from fdaclust.roles.by_curve import Weights
from fdaclust.search.methods import one_blas_thread
from fdaclust.search.replication import sliced_anew


def stability(
    fit: Partition, *, n_boot: int = 100, seed: int = 0, n_jobs: int = 1, thorough: bool = False
) -> pd.DataFrame:
    """How well each cluster comes back when the model is refitted to resampled curves.

    `jaccard` is the mean overlap with the most similar refitted cluster. `recovered`
    and `dissolved` are the shares of refits above 0.75 and at most 0.5 (Hennig 2007).

    Parameters
    ----------
    fit
        Any fit. A curve with a frequency stands for so many, each drawn on its own; one with
        a survey weight is drawn as one, and keeps it.
    n_boot
        The number of resamples.
    seed
        The same seed gives the same result.
    n_jobs
        How many processes share the work, or -1 for all cores. The result is the same.
    thorough
        Repeat the whole search for each resample. By default a refit starts from whichever of
        several local maxima suits the resample best, and from fresh starts. Slices are cut
        anew either way.

    Returns
    -------
    pandas.DataFrame
        `jaccard`, `recovered` and `dissolved` for each cluster.

    Examples
    --------
    >>> fit = fc.regmix("y ~ bs(t, df=6)", fc.datasets.make_three_classes())
    >>> fc.stability(fit, n_boot=5)["jaccard"].values
    array([1., 1., 1.])
    """
    (state,) = states_of([fit])
    counted = state.used & (state.counts > 0)
    refit, block, maxima = Refit.of(state), as_read(state, counted), None
    # Groups that gaps separate need not be the likelihood's maximum, which quick refits seek.
    is_rough = refit.model.component.standard_errors == "robust"
    by_gaps = is_rough and state.record.kept_because == "distinct_groups"
    if state.slices:
        refit = replace(refit, model=state.training.model)
    elif not (thorough or by_gaps) and refit.k > 1 and refit.has_quick_way(len(block)):
        with one_blas_thread(), suppress(Collapse):
            rng = np.random.default_rng(check_count("seed", seed, 0))
            maxima = _Maxima.around(refit.model, state.parameters, block, rng)
    task = partial(_overlaps, refit, maxima, block, state.labels[counted] - 1, state.weights)
    overlaps = np.array(replicate(task, n_boot, seed, n_jobs, state))
    columns = {
        "jaccard": overlaps.mean(axis=0),
        "recovered": (overlaps > 0.75).mean(axis=0),
        "dissolved": (overlaps <= 0.5).mean(axis=0),
    }
    return pd.DataFrame(columns, pd.Index(state.clusters, name="cluster"))


@dataclass(frozen=True, eq=False)
class _Maxima:
    """J local maxima on all curves, and each curve's part of their objectives, (J, n)."""

    parameters: list[Parameters]
    objectives: Array

    @classmethod
    def around(
        cls, model: Mixture, parameters: Parameters, block: Block, rng: np.random.Generator
    ) -> Self:
        block = model.component.prepare(block)
        found = local_maxima(climb(model, block, parameters), block, rng)
        objectives = [
            model.log_density(block, each.parameters) - each.expected.penalty / each.n
            for each in found
        ]
        return cls([each.parameters for each in found], np.array(objectives))

    def refit(
        self, model: Mixture, resampled: Block, drawn: Array, rng: np.random.Generator
    ) -> Solution:
        """Fit the `drawn` curves, which are as they were read."""
        block = model.component.prepare(resampled)
        weights = model.membership.weights_of(resampled)
        start = self.parameters[(self.objectives[:, drawn] @ weights).argmax()]
        component = learned_again(model.component, resampled)
        if component is not model.component:
            posterior = model.posterior(block, start)
            model = replace(model, component=component)
            block = model.component.prepare(resampled)
            start = model.start(block, posterior)
        return challenged(climb(model, block, start), block, rng)


def _overlaps(
    refit: Refit,
    maxima: _Maxima | None,
    block: Block,
    labels: Array,
    weights: Weights | None,
    rng: np.random.Generator,
) -> Array:
    """Each cluster's largest Jaccard index with a cluster of one refit."""
    if refit.k == 1:
        return np.ones(1)
    counts = refit.model.membership.weights_of(block)
    if weights and weights.are_frequencies:
        again = np.zeros(len(weights.values))
        again[block.profile] = rng.multinomial(round(counts.sum()), counts / counts.sum())
        refit, drawn = refit.with_weights(again), np.flatnonzero(again[block.profile])
    else:
        drawn = rng.integers(len(block), size=len(block))
    both = cross_table(labels, _labels_again(refit, maxima, block, drawn, rng), refit.k, counts)
    either = both.sum(axis=1, keepdims=True) + both.sum(axis=0) - both
    return (both / np.where(either > 0, either, 1)).max(axis=1)


def _labels_again(
    refit: Refit, maxima: _Maxima | None, block: Block, drawn: Array, rng: np.random.Generator
) -> Array:
    """Of all curves, by a refit to the `drawn` ones."""
    if isinstance(refit.model, SlicedMixture):
        prepared = refit.model.component.prepare(block)
        slices = sliced_anew(refit.model, prepared.take(drawn))
        return slices.probabilities(prepared.least_squares).argmax(axis=0)
    resampled = block.take(drawn)
    solution = None
    if maxima:
        with suppress(Collapse):
            solution = maxima.refit(refit.model, resampled, drawn, rng)
    solution = solution or refit(resampled, rng)
    return solution.model.labels(block, solution.parameters)
