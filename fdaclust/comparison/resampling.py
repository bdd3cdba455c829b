"""The stability of clusters when the curves are resampled."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.comparison import quick
from fdaclust.comparison.refit import Refit, replicate, unprepared
from fdaclust.comparison.table import states_of
from fdaclust.core.blocks import Block
from fdaclust.core.em import Solution
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.parameters import Parameters
from fdaclust.core.starts import cross_table
from fdaclust.errors import check_count
from fdaclust.families.shrunk.learn import learn
from fdaclust.results.fit import Fit
from fdaclust.search.methods import one_blas_thread


def stability(
    fit: Fit, *, n_boot: int = 100, seed: int = 0, n_jobs: int = 1, thorough: bool = False
) -> pd.DataFrame:
    """How well each cluster comes back when the model is refitted to resampled curves.

    `jaccard` is the mean overlap with the most similar refitted cluster. `recovered`
    and `dissolved` are the shares of refits above 0.75 and at most 0.5 (Hennig 2007).

    Parameters
    ----------
    fit
        A fit of one response, without weights.
    n_boot
        The number of resamples.
    seed
        The same seed gives the same result.
    n_jobs
        How many processes share the work, or -1 for all cores. The result is the same.
    thorough
        Repeat the whole search for each resample. By default a refit starts from whichever of
        several local maxima suits the resample best, and from fresh starts.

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
    refit, block = Refit.of(state), unprepared(state, state.used)
    maxima = None
    # Groups that gaps separate need not be the likelihood's maximum, which quick refits seek.
    by_gaps = refit.model.family.is_learned and state.record.kept_because == "distinct_groups"
    if not (thorough or by_gaps) and refit.k > 1 and refit.has_quick_way(len(block)):
        with one_blas_thread(), suppress(Collapse):
            rng = np.random.default_rng(check_count("seed", seed, 0))
            maxima = _Maxima.around(refit.model, state.parameters, block, rng)
    task = partial(_overlaps, refit, maxima, block, state.labels[state.used] - 1)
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

    model: Mixture
    parameters: list[Parameters]
    objectives: Array

    @classmethod
    def around(
        cls, model: Mixture, parameters: Parameters, block: Block, rng: np.random.Generator
    ) -> Self:
        block = model.family.prepare(block)
        found = quick.local_maxima(quick.climb(model, block, parameters), block, rng)
        objectives = [
            model.log_density(block, each.parameters) - each.expected.penalty / len(block)
            for each in found
        ]
        return cls(model, [each.parameters for each in found], np.array(objectives))

    def refit(self, resampled: Block, drawn: Array, rng: np.random.Generator) -> Solution:
        """Fit the `drawn` curves, which are not yet prepared."""
        model, block = self.model, self.model.family.prepare(resampled)
        start = self.parameters[self.objectives[:, drawn].sum(axis=1).argmax()]
        if model.family.is_learned:
            posterior = model.posterior(block, start)
            model = replace(model, family=learn(resampled, model.family.layout))
            block = model.family.prepare(resampled)
            start = model.start(block, posterior)
        return quick.challenged(quick.climb(model, block, start), block, rng)


def _overlaps(
    refit: Refit, maxima: _Maxima | None, block: Block, labels: Array, rng: np.random.Generator
) -> Array:
    """Each cluster's largest Jaccard index with a cluster of one refit."""
    if refit.k == 1:
        return np.ones(1)
    drawn = rng.integers(len(block), size=len(block))
    resampled, solution = block.take(drawn), None
    with suppress(Collapse):
        solution = maxima.refit(resampled, drawn, rng) if maxima else None
    solution = solution or refit(resampled, rng)
    again = solution.model.posterior(solution.model.family.prepare(block), solution.parameters)
    both = cross_table(labels, again.argmax(axis=0), refit.k)
    either = both.sum(axis=1, keepdims=True) + both.sum(axis=0) - both
    return (both / np.maximum(either, 1)).max(axis=1)
