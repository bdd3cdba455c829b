"""Yes-or-no outcomes and proportions, with a logit link. y is the share of successes."""

from dataclasses import dataclass

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.points import Columns
from fdaclust.families.pointwise.base import LARGEST_ETA, PointwiseFamily
from fdaclust.families.pointwise.newton import Terms


def logistic(x: Array) -> Array:
    return 1 / (1 + np.exp(np.clip(-x, -LARGEST_ETA, LARGEST_ETA)))


@dataclass(frozen=True)
class Binomial(PointwiseFamily):
    """Successes in trials: `family="binomial"`.

    The response is 0 or 1, Boolean, a factor whose second level is a success, or
    `cbind(successes, failures)`. Means, fitted values and forecasts are proportions.

    Examples
    --------
    >>> outcomes = np.random.default_rng(0).random((100, 12)) < np.c_[[0.1, 0.9] * 50]
    >>> fit = fc.regmix("y ~ t", outcomes, k=2, family="binomial")
    >>> sorted(fit.mean_curves([5]).values.ravel().round(1).tolist())
    [0.1, 0.9]
    """

    name = "binomial"
    ratio_name = "Odds ratio"
    is_discrete = takes_trials = takes_levels = True
    limits = (0, 1)

    def invalid(self, y: Array, trials: Array) -> tuple[Array, str]:
        successes = y * trials
        remedy = (
            "Give 0 or 1, a factor of two levels, or cbind(successes, failures) of whole "
            "numbers from 0. Successes cannot exceed the trials."
        )
        is_whole = (np.abs(successes - np.round(successes)) < 1e-6) & (trials % 1 == 0)
        return (y < 0) | (y > 1) | (trials < 0) | ~is_whole, remedy

    def working_response(self, y: Array, trials: Array) -> Array:
        return np.log((y * trials + 0.5) / ((1 - y) * trials + 0.5))

    def terms(self, y: Array, trials: Array, eta: Array, *others: Array) -> Terms:
        from scipy.special import betaln

        successes, small = y * trials, np.exp(-np.abs(eta))
        p, ways = np.where(eta > 0, 1, small) / (1 + small), 0
        if trials.max(initial=1) > 1:
            ways = -betaln(successes + 1, trials - successes + 1) - np.log1p(trials)
        value = ways + successes * eta - trials * (np.maximum(eta, 0) + np.log1p(small))
        return Terms(value, [successes - trials * p], [-trials * small / (1 + small) ** 2])

    def cdf(self, y: Array, eta: Array, gamma: Array, columns: Columns) -> Array:
        from scipy.special import bdtr

        trials = np.round(columns.trials).astype(int)
        count = np.floor(y * trials + 1e-9)
        return np.where(count < 0, 0, bdtr(np.clip(count, 0, trials), trials, logistic(eta)))

    def mean_and_variance(
        self, eta: Array, gamma: Array, columns: Columns
    ) -> tuple[Array, Array]:
        return logistic(eta), logistic(eta) * logistic(-eta) / columns.trials

    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array:
        return (
            rng.binomial(np.round(columns.trials).astype(int), logistic(eta)) / columns.trials
        )

    def nearest_value(self, y: Array, columns: Columns) -> Array:
        return np.clip(np.round(y * columns.trials) / columns.trials, 0, 1)

    def describe(self) -> str:
        return "binomial, logit link"
