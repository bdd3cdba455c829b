"""A pointwise family's predictions, and its model as a summary shows it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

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

if TYPE_CHECKING:
    from fdaclust.families.pointwise.model import Pointwise
if TYPE_CHECKING:
    from fdaclust.families.pointwise.model import Pointwise


# --- Predictions of a pointwise family's model.


_FINEST = 10  # halvings of the grid
_WIDEST = 3.0  # units; beyond it an error only says that a coefficient is not identified


class PointwisePrediction(Prediction):
    """A curve's coefficients of its own are its random effects, on the model's axes."""

    def __init__(self, model: "Pointwise", at: TableParameters) -> None:
        self.model, self.at, self.roots = model, at, model.roots(at)

    def predictive(self, k: int, columns: Columns, seen: Any = None) -> "PointPredictive":
        loads = np.tensordot(self.roots[k].T, self.model.effects(columns), 1)
        if seen is None or not loads.any():
            return self._at_level(k, columns, np.zeros(()), np.linalg.norm(loads, axis=0))
        found = self.model.integrate(seen, self.at, k)[0]
        mean, covariance = _moments(found)
        level = (loads * mean[..., None]).sum(axis=0)
        sd = np.sqrt((loads[:, None] * covariance[..., None] * loads).sum(axis=(0, 1)))
        # The gradient of u's mean in the coefficients is Cov(u, score | y).
        centred = found.nodes - mean[:, None]
        spread = np.repeat(found.weights * centred, seen.lengths, axis=-1)
        by_point = (spread * found.terms.first[0]).sum(axis=1)
        gradient = seen.sum_by_curve(by_point[:, None] * seen.design).mT
        sensitivity = columns.rows + (loads[..., None] * gradient[:, :, None]).sum(axis=0)
        own = replace(self._at_level(k, columns, level, sd), sensitivity=sensitivity)
        if self.model.layout.has_slopes:
            nodes = (loads[:, None] * centred[..., None]).sum(axis=0) / (sd + 1e-300)
            return replace(own, nodes=(nodes, found.weights[..., None]))
        # One dimension allows a finer grid than that of the fit.
        terms_at, spread = self.model.shifted_terms(seen, self.at, k)[0], self.roots[k].item()

        def log_posterior(z: float) -> Array:
            b = level[:, 0] + sd[:, 0] * z
            likelihood = seen.sum_by_curve(terms_at(np.repeat(b, seen.lengths)).value)
            return (likelihood - (b / spread) ** 2 / 2)[:, None]

        return replace(own, log_density=log_posterior)

    def own_coefficients(
        self, block: Any, k: int, rng: np.random.Generator | None = None
    ) -> Array:
        root = self.roots[k]
        if not root.size:
            return np.zeros((len(block), len(root)))
        mean, covariance = _moments(self.model.integrate(block, self.at, k)[0])
        if rng:
            noise = rng.normal(size=(len(block), len(root), 1))
            mean = mean + (np.linalg.cholesky(covariance.T) @ noise)[..., 0].T
        return mean.T @ root.T

    def random_effects(self, block: Any, k: int, units: Units) -> Array:
        return self.own_coefficients(block, k) @ self.model.to_terms(units)[1].T

    def given_own(self, k: int, columns: Columns, own: Array) -> "PointPredictive":
        level = (own.T * self.model.effects(columns)).sum(axis=0)
        return self._at_level(k, columns, level, np.zeros(1))

    def simulate(self, points: Points, labels: Array, rng: np.random.Generator) -> Array:
        _, q, rank = self.roots.shape
        own = (self.roots[labels] @ rng.normal(size=(len(labels), q, 1))[:, :rank])[..., 0]
        y = np.empty(len(points.response))
        owner = np.repeat(np.arange(len(labels)), points.lengths)
        for k, gamma in enumerate(self.at.auxiliary):
            chosen = labels[owner] == k
            found = self.given_own(k, points.columns.take(chosen), own[owner[chosen]])
            y[chosen] = found.family.draw(found.centre, gamma, found.columns, rng)
        return y

    def _at_level(self, k: int, columns: Columns, level: Array, sd: Array) -> "PointPredictive":
        fixed = np.tensordot(self.at.mean[k], columns.design[: self.model.layout.n_fixed], 1)
        centre, gamma = fixed + columns.offset + level, self.at.auxiliary[k]
        family = self.model.family.at(columns)
        return PointPredictive(family, columns, gamma, centre, sd, columns.rows)


def _moments(found: Quadrature) -> tuple[Array, Array]:
    """The mean (q, n) and the covariance (q, q, n) of u given each curve's points."""
    mean = (found.weights * found.nodes).sum(axis=1)
    centred = found.nodes - mean[:, None]
    return mean, np.einsum("aqn,bqn->abn", found.weights * centred, centred)


@dataclass(frozen=True)
class PointPredictive:
    """`family` at η = centre + sd × z, with the auxiliary parameters γ.

    z is standard normal, unless `log_density` gives its log density up to a constant, or
    `nodes` its values and their probabilities.
    """

    family: Any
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
        pairs = zip(*(self.nodes or self._nodes), strict=True)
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


# --- A pointwise family's model as a summary shows it.


class PointwiseReporting(Reporting):
    why_unidentified = (
        "That is usual where a cluster is always zero or at a limit, or a term separates its "
        "outcomes completely: the coefficient is infinite, and the fitted means still hold.",
    )

    def __init__(self, model: "Pointwise", at: TableParameters) -> None:
        self.model, self.at, self.ratio_name = model, at, model.family.ratio_name

    def family(self) -> Any:
        return self.model.family

    def describe(self) -> str:
        return self.model.family.describe()

    def in_design(self) -> StandIn:
        found = self.model.stand_in(self.at)
        return (
            found
            if self.model.family.has_noise
            else found._replace(variance=np.array([np.nan]))
        )

    def random_effects(self, units: Units) -> tuple[list[str], Array]:
        labels, to_terms = self.model.to_terms(units)
        return labels, to_terms @ self.model.roots(self.at)

    def estimates(self, units: Units) -> list[Estimate]:
        (_, gamma, spread), model, rows = self.at, self.model, []
        positions, k = model.free_parameters(self.at).positions, len(gamma)
        first = model.layout.n_fixed
        is_shared = model.covariance.shared and k > 1
        (labels, to_terms), (a, b) = model.to_terms(units), model.entries
        for j in range(1 if is_shared else k) if spread.size else []:
            root, at = to_terms @ model.roots(self.at)[j], positions[j, -len(a) :]
            sd = np.linalg.norm(root, axis=1)
            unit = root / (sd[:, None] + 1e-300)
            for i, label in enumerate(labels):
                others = range(0 if model.structure.uncorrelated else i)
                related = {labels[h]: unit[i] @ unit[h] for h in others}
                cluster, gradient = None if is_shared else j, to_terms[i, a] * unit[i, b]
                rows.append(Estimate("variance", cluster, label, sd[i], at, gradient, related))
        is_common = bool(gamma.size and model.is_common[first])
        for j in range(1 if is_common else k):
            cluster, at = None if is_common else j, positions[j, first : first + gamma.shape[1]]
            for label, value, gradient in model.family.auxiliary_estimates(gamma[j], units):
                rows.append(Estimate("family", cluster, label, value, at, gradient))
        return rows

    def checks(self, clusters: Iterable[Members]) -> dict[int, dict[str, float]]:
        """Of counts: the zeros, seen and expected; and the quantile residuals' variance."""
        found = {}
        for k, columns, y, scores, weights in (
            clusters if self.ratio_name == "Rate ratio" else []
        ):
            prediction = self.model.prediction(self.at)
            found[k] = {
                "zeros": np.average(y == 0, weights=weights),
                "expected_zeros": np.average(
                    prediction.predictive(k, columns).cdf(np.zeros(1)), weights=weights
                ),
                "dispersion": float(np.cov(scores, aweights=weights, ddof=0)),
            }
        return found
