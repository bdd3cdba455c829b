"""A pointwise family's predictions, and its model as a summary shows it.

An observation is predicted by the family's distribution, averaged over what is unknown of η:
the random effects of a new curve, or their posterior given the points of a curve that was seen.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns, Points, StandIn
from fdaclust.core.results import (
    Estimate,
    Members,
    Prediction,
    Reporting,
    Units,
    bisect,
    normal_nodes,
)
from fdaclust.families.common import TableParameters
from fdaclust.families.pointwise.newton import Quadrature
from fdaclust.families.pointwise.predictor import LinearPredictorFamily, LinearPredictorModel

_FINEST = 10  # halvings of the grid
_WIDEST = 3.0  # units; beyond it an error only says that a coefficient is not identified


# Prediction


class PointwisePrediction(Prediction):
    """A curve's coefficients of its own are its random effects, on the model's axes.

    What they add to η at a point is called its *level*.
    """

    def __init__(self, model: LinearPredictorModel, at: TableParameters) -> None:
        self.model = model
        self.at = at
        self.roots = model.roots(at)

    def predictive(
        self, k: int, columns: Columns, seen: Points | None = None
    ) -> "PointPredictive":
        loads = np.tensordot(self.roots[k].T, self.model.effects(columns), 1)
        if seen is None or not loads.any():
            return self._at_level(k, columns, np.zeros(()), np.linalg.norm(loads, axis=0))
        return self._given_points(k, columns, seen, loads)

    def _given_points(
        self, k: int, columns: Columns, seen: Points, loads: Array
    ) -> "PointPredictive":
        """Under the posterior of u, whose (q, n, T) `loads` give the level."""
        integral, _ = self.model.integrate(seen, self.at, k)
        mean, covariance = _posterior_moments(integral)
        level = (loads * mean[..., None]).sum(axis=0)
        sd = np.sqrt((loads[:, None] * covariance[..., None] * loads).sum(axis=(0, 1)))

        # The gradient of u's mean in the coefficients is Cov(u, score | y).
        centred = integral.nodes - mean[:, None]
        weighted = np.repeat(integral.weights * centred, seen.lengths, axis=-1)
        by_point = (weighted * integral.terms.first[0]).sum(axis=1)
        gradient = seen.sum_by_curve(by_point[:, None] * seen.design).mT
        sensitivity = columns.rows + (loads[..., None] * gradient[:, :, None]).sum(axis=0)
        predictive = replace(self._at_level(k, columns, level, sd), sensitivity=sensitivity)

        if self.model.layout.has_slopes:
            nodes = (loads[:, None] * centred[..., None]).sum(axis=0) / (sd + 1e-300)
            return replace(predictive, nodes=(nodes, integral.weights[..., None]))

        # One dimension allows a finer grid than that of the fit.
        terms_at, _ = self.model.shifted_terms(seen, self.at, k)
        spread = self.roots[k].item()

        def log_posterior(z: float) -> Array:
            intercept = level[:, 0] + sd[:, 0] * z
            loglik = seen.sum_by_curve(terms_at(np.repeat(intercept, seen.lengths)).value)
            return (loglik - (intercept / spread) ** 2 / 2)[:, None]

        return replace(predictive, log_density=log_posterior)

    def own_coefficients(
        self, block: Points, k: int, rng: np.random.Generator | None = None
    ) -> Array:
        root = self.roots[k]
        if not root.size:
            return np.zeros((len(block), len(root)))
        integral, _ = self.model.integrate(block, self.at, k)
        u, covariance = _posterior_moments(integral)
        if rng is not None:
            noise = rng.normal(size=(len(block), len(root), 1))
            u = u + (np.linalg.cholesky(covariance.T) @ noise)[..., 0].T
        return u.T @ root.T

    def random_effects(self, block: Points, k: int, units: Units) -> Array:
        _, to_terms = self.model.to_terms(units)
        return self.own_coefficients(block, k) @ to_terms.T

    def given_own(self, k: int, columns: Columns, coefficients: Array) -> "PointPredictive":
        level = (coefficients.T * self.model.effects(columns)).sum(axis=0)
        return self._at_level(k, columns, level, np.zeros(1))

    def simulate(self, points: Points, labels: Array, rng: np.random.Generator) -> Array:
        _, q, rank = self.roots.shape
        u = rng.normal(size=(len(labels), q, 1))[:, :rank]
        effects = (self.roots[labels] @ u)[..., 0]
        curve_of_point = np.repeat(np.arange(len(labels)), points.lengths)
        y = np.empty(len(points.response))
        for k, gamma in enumerate(self.at.auxiliary):
            in_cluster = labels[curve_of_point] == k
            columns = points.columns.take(in_cluster)
            predictive = self.given_own(k, columns, effects[curve_of_point[in_cluster]])
            y[in_cluster] = predictive.family.draw(predictive.centre, gamma, columns, rng)
        return y

    def _at_level(self, k: int, columns: Columns, level: Array, sd: Array) -> "PointPredictive":
        """Where the level has this mean and this standard deviation."""
        fixed = np.tensordot(self.at.mean[k], columns.design[: self.model.layout.n_fixed], 1)
        return PointPredictive(
            family=self.model.family.at(columns),
            columns=columns,
            gamma=self.at.auxiliary[k],
            centre=fixed + columns.offset + level,
            sd=sd,
            sensitivity=columns.rows,
        )


def _posterior_moments(integral: Quadrature) -> tuple[Array, Array]:
    """The mean (q, n) and the covariance (q, q, n) of u given each curve's points."""
    mean = (integral.weights * integral.nodes).sum(axis=1)
    centred = integral.nodes - mean[:, None]
    return mean, np.einsum("aqn,bqn->abn", integral.weights * centred, centred)


@dataclass(frozen=True)
class PointPredictive:
    """`family` at η = centre + sd × z, with the auxiliary parameters γ.

    z is standard normal, unless `log_density` gives its log density up to a constant, or
    `nodes` its values and their probabilities.
    """

    family: Any  # a `PointwiseFamily`, whose module imports this one
    columns: Columns
    gamma: Array
    centre: Array
    sd: Array
    sensitivity: Array
    log_density: Callable[[float], Array] | None = None
    nodes: tuple[Array, Array] | None = None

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

        below = self.cdf(self.family.just_below(y))
        up_to = self.cdf(y)
        uniform = below + (up_to - below) * rng.random(y.shape)
        return ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))

    def widened(self, variance: Array) -> Self:
        most = (_WIDEST * self.family.unit(self.gamma)) ** 2
        return replace(self, sd=np.sqrt(self.sd**2 + np.fmin(variance, most)))

    @property
    def _tiny(self) -> Array:
        return 1e-6 * self.family.unit(self.gamma)

    def _moments(self, eta: Array) -> tuple[Array, Array]:
        return self.family.mean_and_variance(eta, self.gamma, self.columns)

    def _average(self, function: Callable[[Array], Array]) -> Array:
        """The expectation of a function of η."""
        if not np.any(self.sd):
            return function(self.centre)
        nodes, weights = self.nodes or self._grid
        pairs = zip(nodes, weights, strict=True)
        return np.asarray(sum(w * function(self.centre + self.sd * z) for z, w in pairs))

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        """Gauss and Hermite's nodes; or even ones, where the integrand can be nearly a step.

        That is so if η moves y far more than noise does; or if z is not normal, as for a
        curve of zeros, whose level is bounded on one side only.
        """
        moments = np.array([self._moments(self.centre + self.sd * z) for z in (-1, 0, 1)])
        means, variances = moments.swapaxes(0, 1)
        noise = np.sqrt(np.max(variances, axis=0) + self._tiny**2)
        steepness = np.max(np.ptp(means, axis=0) / noise)
        if self.log_density is None and not steepness > 2:
            return normal_nodes()

        halvings = min(int(np.log2(np.fmax(steepness, 1))) + 6, _FINEST)
        nodes = np.linspace(-8, 8, 1 + 2**halvings)
        if self.log_density is None:
            log_weights = -nodes * nodes / 2
        else:
            log_weights = np.array([self.log_density(z) for z in nodes])
        weights = np.exp(log_weights - log_weights.max(axis=0))
        return nodes, weights / weights.sum(axis=0)


# The summary


class PointwiseReporting(Reporting):
    why_unidentified = (
        "That is usual where a cluster is always zero or at a limit, or a term separates its "
        "outcomes completely: the coefficient is infinite, and the fitted means still hold.",
    )

    def __init__(self, model: LinearPredictorModel, at: TableParameters) -> None:
        self.model = model
        self.at = at
        self.ratio_name = model.family.ratio_name

    def family(self) -> LinearPredictorFamily:
        return self.model.family

    def describe(self) -> str:
        return self.model.family.describe()

    def in_design(self) -> StandIn:
        normals = self.model.stand_in(self.at)
        if self.model.family.has_noise:
            return normals
        return normals._replace(variance=np.array([np.nan]))

    def random_effects(self, units: Units) -> tuple[list[str], Array]:
        labels, to_terms = self.model.to_terms(units)
        return labels, to_terms @ self.model.roots(self.at)

    def estimates(self, units: Units) -> list[Estimate]:
        positions = self.model.free_parameters(self.at).positions
        return self._of_random_effects(units, positions) + self._of_family(units, positions)

    def _of_random_effects(self, units: Units, positions: Array) -> list[Estimate]:
        """Each one's standard deviation, and its correlations with those before it."""
        if not self.at.spread.size:
            return []
        model = self.model
        k = len(self.at.spread)
        is_shared = model.covariance.shared and k > 1
        labels, to_terms = model.to_terms(units)
        rows, columns = model.entries

        estimates = []
        for j in range(1 if is_shared else k):
            cluster = None if is_shared else j
            of_spreads = positions[j, -model.n_spreads :]
            root = to_terms @ model.roots(self.at)[j]
            sd = np.linalg.norm(root, axis=1)
            directions = root / (sd[:, None] + 1e-300)
            for i, label in enumerate(labels):
                correlations = {}
                if not model.structure.uncorrelated:
                    correlations = {labels[h]: directions[i] @ directions[h] for h in range(i)}
                gradient = to_terms[i, rows] * directions[i, columns]
                estimates.append(
                    Estimate(
                        "variance", cluster, label, sd[i], of_spreads, gradient, correlations
                    )
                )
        return estimates

    def _of_family(self, units: Units, positions: Array) -> list[Estimate]:
        """Whatever the family makes of γ."""
        gamma = self.at.auxiliary
        k, size = gamma.shape
        first = self.model.layout.n_fixed
        is_shared = size > 0 and self.model.is_common[first]

        estimates = []
        for j in range(1 if is_shared else k):
            cluster = None if is_shared else j
            of_gamma = positions[j, first : first + size]
            for label, value, gradient in self.model.family.auxiliary_estimates(
                gamma[j], units
            ):
                estimates.append(Estimate("family", cluster, label, value, of_gamma, gradient))
        return estimates

    def checks(self, clusters: Iterable[Members]) -> dict[int, dict[str, float]]:
        """Of counts: the zeros, seen and expected; and the quantile residuals' variance."""
        is_count = self.ratio_name == "Rate ratio"
        if not is_count:
            return {}
        prediction = self.model.prediction(self.at)
        checks = {}
        for k, columns, y, normal_scores, weights in clusters:
            chance_of_zero = prediction.predictive(k, columns).cdf(np.zeros(1))
            checks[k] = {
                "zeros": np.average(y == 0, weights=weights),
                "expected_zeros": np.average(chance_of_zero, weights=weights),
                "dispersion": float(np.cov(normal_scores, aweights=weights, ddof=0)),
            }
        return checks
