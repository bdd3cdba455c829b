"""The E-step and the M-step of a pointwise family.

A curve's density in cluster k is f_k(y_i) = ∫ Π_j f(y_ij | η_ij) φ(u) du, or without random
effects the product alone. The M-step is one damped Newton step on Σ_i τ_ik log f_k(y_i), so the
E-step adds up that sum's score and Hessian.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns, Points, StandIn
from fdaclust.core.normal import steps
from fdaclust.core.results import FreeParameters, Units, numbered
from fdaclust.core.structure import Covariance
from fdaclust.families.common import (
    ROUGH_ERROR,
    TableParameters,
    mean_information,
    newton_step,
    penalised,
    promised_gain,
)
from fdaclust.families.pointwise import newton, quadrature
from fdaclust.families.pointwise.newton import PointBlock, Quadrature, Terms
from fdaclust.families.pointwise.predictor import LinearPredictorModel
from fdaclust.families.pointwise.results import PointwisePrediction, PointwiseReporting

# The score and minus the Hessian, summed over curves, as a function of the curves' weights.
Derivatives: TypeAlias = Callable[[Array], tuple[Array, Array]]


class NewtonSums(NamedTuple):
    """Each cluster's score, (K, p); minus its Hessian, (K, p, p); and the points in all."""

    score: Array
    curvature: Array
    n_points: float


@dataclass(frozen=True, eq=False)
class Pointwise(LinearPredictorModel):
    """The model within a cluster, with at most a random intercept."""

    def block_of_points(self, points: Points) -> PointBlock:
        working = self.family.working_response(points.response, points.trials) - points.offset
        return PointBlock(
            points.lengths, points.profile, *points.columns, points.response, working
        )

    # The E-step

    def log_density(
        self, block: PointBlock, parameters: TableParameters
    ) -> tuple[Array, Derivatives]:
        """By the cheapest way that applies: no integral, shared nodes, or each curve's own."""
        parameters = self._bounded(parameters)
        if not parameters.spread.size:
            return self._without_random_effects(block, parameters)
        if not self.layout.has_slopes:
            on_even_nodes = self._on_even_nodes(block, parameters)
            if on_even_nodes is not None:
                return on_even_nodes
        return self._on_adaptive_nodes(block, parameters)

    def _without_random_effects(
        self, block: PointBlock, parameters: TableParameters
    ) -> tuple[Array, Derivatives]:
        """A sum over points, in which each distinct point is evaluated once."""
        points = block.distinct
        predictors, designs = self.predictors(points.columns, points.response, parameters)
        terms = self.terms_of(points.columns, points.response)(*predictors)

        def derivatives(posterior: Array) -> tuple[Array, Array]:
            weights_of_points = (points.counts_by_point @ posterior.T).T
            return newton.weighted_sums(terms, designs, weights_of_points)

        log_density = (points.counts @ terms.value.T).T
        return np.ascontiguousarray(log_density), derivatives

    def _on_even_nodes(
        self, block: PointBlock, parameters: TableParameters
    ) -> tuple[Array, Derivatives] | None:
        """With nodes that all curves share; None if too few points are alike."""
        points = block.distinct
        (eta, *others), designs = self.predictors(points.columns, points.response, parameters)
        terms = self.terms_of(points.columns, points.response)

        def terms_at(k: int, shift: Array) -> Terms:
            return terms(eta[k] + shift, *(predictor[k] for predictor in others))

        shift_to_data = points.working + points.columns.offset - eta
        integrals = quadrature.on_even_nodes(
            terms_at, shift_to_data, parameters.spread[:, 0], block, self.is_rough
        )
        if integrals is None:
            return None
        log_density = np.array([integral.log_density for integral in integrals])
        by_cluster = [
            partial(quadrature.derivatives_on_even_nodes, integral, designs, block)
            for integral in integrals
        ]
        return log_density, partial(_of_all_clusters, by_cluster)

    def _on_adaptive_nodes(
        self, block: PointBlock, parameters: TableParameters
    ) -> tuple[Array, Derivatives]:
        """With nodes around each curve's own mode."""
        log_densities = []
        by_cluster = []
        for k in range(len(parameters.mean)):
            integral, designs = self.integrate(block, parameters, k)
            log_densities.append(integral.log_density)
            by_cluster.append(partial(self._summed_derivatives, integral, designs, block))
        return np.array(log_densities), partial(_of_all_clusters, by_cluster)

    def _summed_derivatives(
        self, integral: Quadrature, designs: list[Array], points: Points, weights: Array
    ) -> tuple[Array, Array]:
        scores, curvature = self.integrated_derivatives(integral, designs, points, weights)
        return weights @ scores, curvature

    def integrated_derivatives(
        self, integral: Quadrature, designs: list[Array], points: Points, weights: Array
    ) -> tuple[Array, Array]:
        """In one cluster: each curve's score, and minus the weighted Hessian."""
        effects = self.effects(points.columns)
        spreads = [(effects[row], column) for row, column in zip(*self.entries, strict=True)]
        return newton.integrated_derivatives(integral, designs, spreads, points, weights)

    def moments(self, block: PointBlock, posterior: Array, latent: Derivatives) -> NewtonSums:
        score, curvature = latent(posterior)
        return NewtonSums(score, curvature, block.lengths.sum())

    # The M-step

    def maximise(self, moments: NewtonSums, previous: TableParameters) -> TableParameters:
        score, curvature = penalised(moments.score, moments.curvature, previous, self.layout)
        step = partial(newton_step, is_common=self.is_common, units=self.units(previous))
        return self._bounded(self.family.stepped(previous, score, curvature, step))

    def _bounded(self, parameters: TableParameters) -> TableParameters:
        return parameters._replace(auxiliary=self.family.bounded(parameters.auxiliary))

    def start(
        self, block: PointBlock, posterior: Array, near: TableParameters | None
    ) -> TableParameters:
        """Least squares on the working response, unless `near` is given; then Newton steps."""
        if near is None:
            independent = Covariance(rank=0, shared=True)
            normals = steps.start(
                block.least_squares, posterior, None, self.layout, independent
            )
            near = self.from_stand_in(normals)
        parameters = near._replace(spread=self._first_spreads(near)).pooled(self.is_common)
        n_steps = 2 if self.covariance.rank else 3
        for _step in range(n_steps):
            _, derivatives = self.log_density(block, parameters)
            parameters = self.maximise(self.moments(block, posterior, derivatives), parameters)
        return parameters

    def _first_spreads(self, near: TableParameters) -> Array:
        """Those of `near`, if it has this covariance, made fit to start from."""
        rows, columns = self.entries
        is_diagonal = rows == columns
        spread = near.spread
        if spread.shape[1] != self.n_spreads:
            spread = np.zeros(self.n_spreads)
        # At a spread of zero the likelihood is level, so none may start there.
        least = self.family.unit(near.auxiliary)[:, None] / 2
        spread = np.where(is_diagonal & (np.abs(spread) < least), least, spread)
        # The signs of A's columns are arbitrary. With positive diagonals, clusters average.
        return spread * np.sign(spread[:, is_diagonal])[:, columns]

    def rounding_error(self, moments: NewtonSums, parameters: TableParameters) -> float:
        """The score of an integral is not quite that of its quadrature."""
        if not parameters.spread.size:
            per_point = 1e-9
        elif self.is_rough:
            per_point = 1e-2
        elif self.layout.has_slopes:
            per_point = 1e-5
        else:
            per_point = 1e-6
        return float(moments.n_points) * per_point

    def promised_gain(
        self, moments: NewtonSums, previous: TableParameters, updated: TableParameters
    ) -> float:
        return promised_gain(moments, previous, updated, self.layout)

    def mean_information(self, moments: NewtonSums, parameters: TableParameters) -> Array:
        return mean_information(moments.curvature, self.layout.n_fixed)

    # Searching

    def n_parameters(self, k: int) -> int:
        return int(np.where(self.is_common, 1, k).sum())

    def covariances(self, identified: int) -> tuple[int, tuple[bool, ...]]:
        """Newton's steps are too slow to try separate ones unasked."""
        return 1, (True,)

    def stand_in(self, parameters: TableParameters) -> StandIn:
        loadings = self.axes @ self.roots(parameters)
        variance = self.family.unit(parameters.auxiliary) ** 2
        return StandIn(parameters.full_mean(self.layout), variance, loadings)

    def from_stand_in(
        self, stand_in: StandIn, like: TableParameters | None = None
    ) -> TableParameters:
        mean = stand_in.mean[:, : self.layout.n_fixed]
        if like is not None:
            return like._replace(mean=mean)
        k = len(mean)
        gamma = self.first_auxiliary(float(np.median(stand_in.variance)))
        return TableParameters(mean, np.tile(gamma, (k, 1)), np.zeros((k, 0)))

    def quicker(self) -> Self | None:
        return replace(self, is_rough=True) if self.covariance.rank else None

    def overdispersed(self) -> Self | None:
        wider = self.family.overdispersed()
        return None if wider is None else replace(self, family=wider)

    # Results

    def describe_covariance(self, k: int, effects: str) -> str:
        if not self.layout.has_slopes:
            effects = "random intercept"
        may_share_auxiliary = self.family.shares_auxiliary is None and self.n_auxiliary > 0
        if self.covariance.rank or may_share_auxiliary:
            return super().describe_covariance(k, effects)
        # With nothing to share, it reads as for one cluster.
        return super().describe_covariance(1, effects)

    def explain_deviations(self) -> str:
        return (
            "Curves differ in level, which a random intercept describes, as with (1 | id); "
            "covariance='independent' would make clusters of the levels."
        )

    def free_parameters(self, parameters: TableParameters) -> FreeParameters:
        return _FreeTable(self, parameters)

    def prediction(self, parameters: TableParameters) -> PointwisePrediction:
        return PointwisePrediction(self, parameters)

    def reporting(self, parameters: TableParameters) -> PointwiseReporting:
        return PointwiseReporting(self, parameters)


def _of_all_clusters(
    by_cluster: Sequence[Derivatives], posterior: Array
) -> tuple[Array, Array]:
    """Each cluster's derivatives under its row of the posterior, stacked."""
    scores = []
    curvatures = []
    for derivatives, weights in zip(by_cluster, posterior, strict=True):
        score, curvature = derivatives(weights)
        scores.append(score)
        curvatures.append(curvature)
    return np.array(scores), np.array(curvatures)


@dataclass(frozen=True, eq=False)
class WithSlopes(Pointwise):
    """The same with a random slope, alone or beside the intercept: η gains D'Z A u."""

    @cached_property
    def axes(self) -> Array:
        """Z, (P, q), scaled so that D'Z has a mean square of 1."""
        if self.structure.uncorrelated:
            # It is the formula's own effects that are uncorrelated, so they are not rotated.
            directions = self.layout.effects / np.linalg.norm(self.layout.effects, axis=0)
        else:
            directions = self.layout.deviation
        return directions * self.constant

    @cached_property
    def constant(self) -> float:
        return float(np.sqrt(self.layout.mean_length))

    @cached_property
    def entries(self) -> tuple[Array, ...]:
        q = self.covariance.rank
        return np.diag_indices(q) if self.structure.uncorrelated else np.tril_indices(q)

    def covariances(self, identified: int) -> tuple[int, tuple[bool, ...]]:
        return self.axes.shape[1], (True,)

    def effects(self, columns: Columns) -> Array:
        return np.tensordot(self.axes.T, columns.design, 1)

    def to_terms(self, units: Units) -> tuple[list[str], Array]:
        return units.terms, units.to_terms @ self.axes


class _FreeTable(FreeParameters):
    """For standard errors: every entry of the table is free, and a common one counts once."""

    def __init__(self, model: Pointwise, at: TableParameters) -> None:
        self.model = model
        self.at = at
        positions = numbered(model.is_common, np.ones(at.table.shape, dtype=bool))
        super().__init__(model.layout, positions, ROUGH_ERROR * model.units(at))

    def moved(self, step: Array) -> TableParameters:
        return self.at.moved(step[self.positions])

    def derivatives(self, block: PointBlock, k: int, weights: Array) -> tuple[Array, Array]:
        if self.at.spread.size:
            integral, designs = self.model.integrate(block, self.at, k)
            return self.model.integrated_derivatives(integral, designs, block, weights)

        terms_at, designs = self.model.shifted_terms(block, self.at, k)
        terms = terms_at(np.zeros(()))
        by_predictor = [first * x for first, x in zip(terms.first, designs, strict=True)]
        scores = block.sum_by_curve(np.sum(by_predictor, axis=0)).T
        weights_of_points = np.repeat(weights, block.lengths)[None]
        _, curvature = newton.weighted_sums(terms, designs, weights_of_points)
        return scores, curvature[0]
