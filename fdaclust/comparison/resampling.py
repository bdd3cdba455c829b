"""The stability of clusters when the curves are resampled (Hennig 2007).

The model is refitted to each resample, and then labels all curves. A cluster A of the original
fit scores its largest Jaccard index, |A and B| / |A or B|, with any cluster B of the refit.
"""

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
from fdaclust.results.state import State
from fdaclust.roles.by_curve import Weights
from fdaclust.search.methods import one_blas_thread
from fdaclust.search.slices import sliced_anew

_RECOVERED = 0.75  # Jaccard indices above this
_DISSOLVED = 0.5  # and those up to this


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
    is_counted = state.used & (state.counts > 0)
    refit = Refit.of(state)
    block = as_read(state, is_counted)
    maxima = None
    if state.slices:
        refit = replace(refit, model=state.training.model)
    elif not thorough and _suits_quick_refits(state, refit, len(block)):
        with one_blas_thread(), suppress(Collapse):
            rng = np.random.default_rng(check_count("seed", seed, 0))
            maxima = _Maxima.around(refit.model, state.parameters, block, rng)
    labels = state.labels[is_counted] - 1
    task = partial(_jaccard_indices, refit, maxima, block, labels, state.weights)
    jaccard = np.array(replicate(task, n_boot, seed, n_jobs, state))
    columns = {
        "jaccard": jaccard.mean(axis=0),
        "recovered": (jaccard > _RECOVERED).mean(axis=0),
        "dissolved": (jaccard <= _DISSOLVED).mean(axis=0),
    }
    return pd.DataFrame(columns, pd.Index(state.clusters, name="cluster"))


def _suits_quick_refits(state: State, refit: Refit, n_curves: int) -> bool:
    # Groups that gaps separate need not be the likelihood's maximum, which quick refits seek.
    has_working_likelihood = refit.model.component.standard_errors == "robust"
    if has_working_likelihood and state.record.kept_because == "distinct_groups":
        return False
    return refit.k > 1 and refit.has_quick_way(n_curves)


@dataclass(frozen=True, eq=False)
class _Maxima:
    """J local maxima on all curves, and each curve's part of their objectives, (J, n)."""

    parameters: list[Parameters]
    objectives: Array

    @classmethod
    def around(
        cls, model: Mixture, parameters: Parameters, block: Block, rng: np.random.Generator
    ) -> Self:
        prepared = model.component.prepare(block)
        maxima = local_maxima(climb(model, prepared, parameters), prepared, rng)
        objectives = [
            model.log_density(prepared, fit.parameters) - fit.expected.penalty / fit.n
            for fit in maxima
        ]
        return cls([fit.parameters for fit in maxima], np.array(objectives))

    def refit(
        self, model: Mixture, resampled: Block, drawn: Array, rng: np.random.Generator
    ) -> Solution:
        """Fit the `drawn` curves, as they were read, from the maximum that suits them best."""
        prepared = model.component.prepare(resampled)
        objectives = self.objectives[:, drawn] @ model.membership.weights_of(resampled)
        start = self.parameters[objectives.argmax()]
        component = learned_again(model.component, resampled)
        if component is not model.component:
            # The old parameters mean nothing to the new component, but their posterior does.
            posterior = model.posterior(prepared, start)
            model = replace(model, component=component)
            prepared = component.prepare(resampled)
            start = model.start(prepared, posterior)
        return challenged(climb(model, prepared, start), prepared, rng)


def _jaccard_indices(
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
        frequencies = np.zeros(len(weights.values))
        frequencies[block.profile] = rng.multinomial(round(counts.sum()), counts / counts.sum())
        refit = refit.with_weights(frequencies)
        drawn = np.flatnonzero(frequencies[block.profile])
    else:
        drawn = rng.integers(len(block), size=len(block))
    new_labels = _labels_after_refit(refit, maxima, block, drawn, rng)
    in_both = cross_table(labels, new_labels, refit.k, counts)
    in_either = in_both.sum(axis=1, keepdims=True) + in_both.sum(axis=0) - in_both
    return (in_both / np.where(in_either > 0, in_either, 1)).max(axis=1)


def _labels_after_refit(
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
    if solution is None:
        solution = refit(resampled, rng)
    return solution.model.labels(block, solution.parameters)
