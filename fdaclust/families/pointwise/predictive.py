"""Predictions of a pointwise family's model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.points import Columns, Points
from fdaclust.core.predictive import Prediction, bisect, normal_nodes
from fdaclust.families.newton import TableParameters

if TYPE_CHECKING:
    from fdaclust.families.pointwise.model import Pointwise

_FINEST = 10  # halvings of the grid
_WIDEST = 3.0  # units; beyond it an error only says that a coefficient is not identified


class PointwisePrediction(Prediction):
    """A curve's one coefficient of its own is its random intercept."""

    def __init__(self, model: "Pointwise", at: TableParameters) -> None:
        self.model, self.at = model, at

    def predictive(self, k: int, columns: Columns, seen: Any = None) -> "PointPredictive":
        spread = np.abs(self.at.spread[k]).sum()
        if seen is None or not spread:
            return self._at_level(k, columns, np.zeros(()), spread)
        level, sd, gradient = self._level(seen, k)
        terms_at = self.model.shifted_terms(seen, self.at, k)[0]

        def log_posterior(z: float) -> Array:
            b = level + sd * z
            likelihood = seen.sum_by_curve(terms_at(np.repeat(b, seen.lengths)).value)
            return (likelihood - (b / spread) ** 2 / 2)[:, None]

        found = self._at_level(k, columns, level[:, None], sd[:, None])
        return replace(
            found, sensitivity=columns.rows + gradient[:, None], log_density=log_posterior
        )

    def own_coefficients(
        self, block: Any, k: int, rng: np.random.Generator | None = None
    ) -> Array:
        level, sd, _ = self._level(block, k)
        return (rng.normal(level, sd) if rng else level)[:, None]

    def given_own(self, k: int, columns: Columns, own: Array) -> "PointPredictive":
        return self._at_level(k, columns, own[:, 0], np.zeros(1))

    def simulate(self, points: Points, labels: Array, rng: np.random.Generator) -> Array:
        levels = self.at.spread.sum(axis=1)[labels] * rng.normal(size=len(labels))
        y = np.empty(len(points.response))
        owner = np.repeat(np.arange(len(labels)), points.lengths)
        for k, gamma in enumerate(self.at.auxiliary):
            chosen = labels[owner] == k
            found = self.given_own(k, points.columns.take(chosen), levels[owner[chosen], None])
            y[chosen] = self.model.family.draw(found.centre, gamma, found.columns, rng)
        return y

    def _at_level(self, k: int, columns: Columns, level: Array, sd: Array) -> "PointPredictive":
        fixed = np.tensordot(self.at.mean[k], columns.design[: self.model.layout.n_fixed], 1)
        centre, gamma = fixed + columns.offset + level, self.at.auxiliary[k]
        return PointPredictive(self.model.family, columns, gamma, centre, sd, columns.rows)

    def _level(self, points: Points, k: int) -> tuple[Array, Array, Array]:
        """Of each curve's random intercept b given its points: the mean and the sd, (n,).

        Then the mean's gradient in the coefficients, Cov(b, score | y), (n, P).
        """
        if not self.at.spread.size:
            return np.zeros(len(points)), np.zeros(len(points)), np.zeros(())
        found = self.model.integrate(points, self.at, k)[0]
        levels = self.at.spread[k] * found.nodes
        mean = (found.weights * levels).sum(axis=0)
        spread = np.repeat(found.weights * (levels - mean), points.lengths, axis=1)
        gradient = points.sum_by_curve(
            (spread * found.terms.first[0]).sum(axis=0) * points.design
        )
        return mean, np.sqrt((found.weights * (levels - mean) ** 2).sum(axis=0)), gradient.T


@dataclass(frozen=True)
class PointPredictive:
    """`family` at η = centre + sd × z, with the auxiliary parameters γ.

    z is standard normal, unless `log_density` gives its log density up to a constant.
    """

    family: Any
    columns: Columns
    gamma: Array
    centre: Array
    sd: Array
    sensitivity: Array
    log_density: Callable[[float], Array] | None = None

    @cached_property
    def mean(self) -> Array:
        return self._average(lambda eta: self._moments(eta)[0])

    @property
    def linear(self) -> Array:
        return self.centre

    @property
    def variance(self) -> Array:
        def mean_square(eta: Array) -> Array:
            mean, variance = self._moments(eta)
            return mean**2 + variance

        return self._average(mean_square) - self.mean**2

    def cdf(self, y: Array) -> Array:
        return self._average(lambda eta: self.family.cdf(y, eta, self.gamma, self.columns))

    def quantile(self, share: float) -> Array:
        """By bisection within Chebyshev's bounds."""
        width = np.sqrt(np.maximum(self.variance, 0) / min(share, 1 - share)) + self._tiny
        return bisect(self.cdf, share, self.mean - width, self.mean + width, self.nearest_value)

    def nearest_value(self, y: Array) -> Array:
        return self.family.nearest_value(y, self.columns)

    def normal_scores(self, y: Array, rng: np.random.Generator) -> Array:
        """Dunn and Smyth's (1996): uniform within the jump of the distribution at y."""
        from scipy.special import ndtri

        below, upto = self.cdf(self.family.just_below(y)), self.cdf(y)
        return ndtri(np.clip(below + (upto - below) * rng.random(y.shape), 1e-15, 1 - 1e-15))

    def widened(self, variance: Array) -> Self:
        most = (_WIDEST * self.family.unit(self.gamma)) ** 2
        return replace(self, sd=np.sqrt(self.sd**2 + np.fmin(variance, most)))

    @property
    def _tiny(self) -> Array:
        return 1e-6 * self.family.unit(self.gamma)

    def _moments(self, eta: Array) -> tuple[Array, Array]:
        return self.family.mean_and_variance(eta, self.gamma, self.columns)

    def _average(self, function: Any) -> Array:
        if not np.any(self.sd):
            return function(self.centre)
        pairs = zip(*self._nodes, strict=True)
        return np.asarray(sum(w * function(self.centre + self.sd * z) for z, w in pairs))

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        """Gauss and Hermite's; or an even grid, where the integrand can be nearly a step.

        That is so if η moves y far more than noise does; or if z is not normal, as for a
        curve of zeros, whose level is bounded on one side only.
        """
        mean, variance = np.array(
            [self._moments(self.centre + self.sd * z) for z in (-1, 0, 1)]
        ).swapaxes(0, 1)
        ratio = np.max(np.ptp(mean, axis=0) / np.sqrt(np.max(variance, axis=0) + self._tiny**2))
        if not (ratio > 2 or self.log_density):
            return normal_nodes()
        nodes = np.linspace(-8, 8, 1 + 2 ** min(int(np.log2(np.fmax(ratio, 1))) + 6, _FINEST))
        logs = np.array(
            [self.log_density(z) if self.log_density else -z * z / 2 for z in nodes]
        )
        weights = np.exp(logs - logs.max(axis=0))
        return nodes, weights / weights.sum(axis=0)
