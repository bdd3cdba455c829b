"""Ordered scores, by a cumulative probit. γ has the thresholds after the first, which is 0."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.family import ResponseValues, Support
from fdaclust.core.points import Columns
from fdaclust.core.reporting import Units
from fdaclust.errors import ModelError, listing
from fdaclust.families.newton import TableParameters
from fdaclust.families.pointwise.base import PointwiseFamily
from fdaclust.families.pointwise.censored import log_normal_density
from fdaclust.families.pointwise.newton import Terms

_MOST_LEVELS = 50
_FAR = 1e3  # stands for an infinite threshold
_NARROWEST = 1e-7  # the gap of a score that no curve of a sample has


def _gaps(gamma: Array) -> Array:
    return np.maximum(np.diff(gamma, prepend=0), _NARROWEST)


@dataclass(frozen=True)
class Ordinal(PointwiseFamily):
    """Scores that cut a latent normal response at thresholds: `family="ordinal"`.

    The response is numeric, or an ordered factor whose levels count from 0. All clusters have
    the same thresholds, and the first is 0. Means are expected scores.

    Parameters
    ----------
    scores
        The values that the response can take; by default those that it does. One that never
        occurs has no threshold, and the others keep their values.

    Examples
    --------
    >>> latent = np.random.default_rng(0).normal(np.arange(5) / 2, 1, (300, 5))
    >>> fit = fc.regmix("y ~ t", np.digitize(latent, [0, 1, 2]), k=1, family="ordinal")
    >>> fit.family.scores, fit.params.values.round(1)[0, 1].item()
    ((0.0, 1.0, 2.0, 3.0), 0.5)
    """

    scores: tuple[float, ...] | None = None

    name = "ordinal"
    is_discrete = takes_levels = shares_auxiliary = True

    def learned_from(self, response: ResponseValues) -> Self:
        scores = np.unique(response.distinct()).astype(float)
        if self.scores is not None:
            # The estimated probability of a score that never occurs is 0.
            scores = np.intersect1d(self.scores, scores)
        if not 2 <= len(scores) <= _MOST_LEVELS:
            raise ModelError(
                f"family='ordinal' takes 2 to {_MOST_LEVELS} scores, but there are "
                f"{len(scores):,}. For a finer scale, use family='transformed'."
            )
        return replace(self, scores=tuple(scores.tolist()))

    @cached_property
    def _scores(self) -> Array:
        return np.array(self.scores)

    @property
    def limits(self) -> tuple[float, float]:  # type: ignore[override]
        return self._scores[0], self._scores[-1]

    @property
    def support(self) -> Support:
        return super().support._replace(categories=self.scores or ())

    def invalid(self, y: Array, trials: Array) -> tuple[Array, str]:
        return ~np.isin(y, self._scores), f"The scores are {listing(self.scores or ())}."

    def working_response(self, y: Array, trials: Array) -> Array:
        return (
            np.interp(y, self._scores, np.arange(len(self._scores))) - 0.5
        ) * self._first_gap

    @property
    def _first_gap(self) -> float:
        return 4 / len(self._scores)

    def first_auxiliary(self, variance: float) -> Array:
        return np.arange(1, len(self._scores) - 1) * self._first_gap

    def bounded(self, gamma: Array) -> Array:
        return np.cumsum(_gaps(gamma), axis=1)

    def stepped(
        self, previous: TableParameters, score: Array, curvature: Array, newton_step: Any
    ) -> TableParameters:
        """The step is in the logarithms of the gaps between thresholds, so none can cross.

        With J the Jacobian, the score s becomes J's and the curvature C becomes J'CJ less
        diag(J's). That last term vanishes at the maximum, and counts as positive on the way.
        """
        gaps, first = _gaps(previous.auxiliary)[0], previous.mean.shape[1]
        at, jacobian = first + np.arange(len(gaps)), np.eye(score.shape[1])
        jacobian[np.ix_(at, at)] = np.tri(len(gaps)) * gaps
        score, curvature = score @ jacobian, jacobian.T @ curvature @ jacobian
        curvature[:, at, at] += np.abs(score[:, at].mean(axis=0))
        step = newton_step(score, curvature)
        return previous.moved(step)._replace(auxiliary=(gaps * np.exp(step[:, at])).cumsum(1))

    def auxiliary_designs(self, y: Array, columns: Columns) -> list[Array]:
        """The thresholds above and below each point."""
        place = np.searchsorted(self._scores, y)
        free = np.arange(1, len(self._scores) - 1)[:, None]
        return [1.0 * (place == free), 1.0 * (place - 1 == free)]

    def terms(self, y: Array, trials: Array, eta: Array, *others: Array) -> Terms:
        """log(Φ(a) - Φ(b)), where a and b are those thresholds less η."""
        from scipy.special import log_ndtr

        a = others[0] + _FAR * (y == self._scores[-1]) - eta
        b = others[1] - _FAR * (y == self._scores[0]) - eta
        # The difference keeps its digits in the lower tail, so mirror the upper one.
        is_upper = a + b > 0
        high, low = log_ndtr(np.where(is_upper, -b, a)), log_ndtr(np.where(is_upper, -a, b))
        value = high + np.log(np.maximum(-np.expm1(np.minimum(low - high, 0)), 1e-30))
        ga, gb = np.exp(log_normal_density(a) - value), -np.exp(log_normal_density(b) - value)
        haa, hab, hbb = -ga * (a + ga), -ga * gb, -gb * (b + gb)
        return Terms(
            value,
            [-ga - gb, ga, gb],
            [haa + 2 * hab + hbb, -haa - hab, -hab - hbb, haa, hab, hbb],
        )

    def cdf(self, y: Array, eta: Array, gamma: Array, columns: Columns) -> Array:
        from scipy.special import ndtr

        thresholds = np.r_[-np.inf, 0, gamma, np.inf]
        return ndtr(thresholds[np.searchsorted(self._scores, y + 1e-9, side="right")] - eta)

    def mean_and_variance(
        self, eta: Array, gamma: Array, columns: Columns
    ) -> tuple[Array, Array]:
        from scipy.special import ndtr

        above = ndtr(eta[..., None] - np.r_[0, gamma])
        mean = self._scores[0] + above @ np.diff(self._scores)
        return mean, self._scores[0] ** 2 + above @ np.diff(self._scores**2) - mean**2

    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array:
        return self._scores[np.searchsorted(np.r_[0, gamma], rng.normal(eta))]

    def nearest_value(self, y: Array, columns: Columns) -> Array:
        return self._scores[np.abs(y[..., None] - self._scores).argmin(axis=-1)]

    def auxiliary_estimates(self, gamma: Array, units: Units) -> list[tuple[str, float, Array]]:
        names = (
            f"threshold {a:g}|{b:g}"
            for a, b in zip(self._scores[1:], self._scores[2:], strict=False)
        )
        return list(zip(names, gamma, np.eye(len(gamma)), strict=True))

    def describe(self) -> str:
        first, second = self._scores[:2]
        return f"ordinal, cumulative probit; the threshold {first:g}|{second:g} is 0"
