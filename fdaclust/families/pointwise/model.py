"""The model of a pointwise family: everything but the distribution of one point."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns, Points, StandIn
from fdaclust.core.normal import steps
from fdaclust.core.results import FreeParameters, Units, numbered
from fdaclust.core.structure import Covariance
from fdaclust.families.common import (
    ROUGH_ERROR,
    OneResponse,
    TableParameters,
    mean_information,
    newton_step,
    penalised,
    promised_gain,
)
from fdaclust.families.pointwise import newton
from fdaclust.families.pointwise.newton import PointBlock, Quadrature, Terms
from fdaclust.families.pointwise.quadrature import (
    derivatives,
    integrate,
    over_effects,
    over_intercept,
)
from fdaclust.families.pointwise.results import PointwisePrediction, PointwiseReporting


@dataclass(frozen=True, eq=False)
class Pointwise(OneResponse):
    """Its moments are each cluster's score, minus its Hessian, and the number of points.

    One that `is_rough` integrates with few nodes.
    """

    is_rough: bool = False

    def block_of_points(self, points: Points) -> PointBlock:
        working = self.family.working_response(points.response, points.trials) - points.offset
        return PointBlock(
            points.lengths, points.profile, *points.columns, points.response, working
        )

    # The table of parameters

    def _first_auxiliary(self, variance: float) -> Array:
        gamma = self.family.first_auxiliary(variance)
        return np.append(gamma, np.zeros(max(self.layout.n_auxiliary - len(gamma), 0)))

    @cached_property
    def is_common(self) -> Array:
        """Of each column."""
        shared, layout = self.covariance.shared, self.layout
        always = self.family.shares_auxiliary
        sizes = [
            layout.n_specific,
            layout.n_common,
            len(self._first_auxiliary(1)),
            len(self.entries[0]),
        ]
        return np.repeat([False, True, shared if always is None else always, shared], sizes)

    # The random effects: here at most an intercept, whose standard deviation is the spread

    @cached_property
    def constant(self) -> float:
        """The length of the constant 1 in the design's coordinates."""
        return float(np.linalg.norm(self.layout.effects))

    @cached_property
    def axes(self) -> Array:
        """The `effects` in the design's coordinates, (P, q)."""
        return self.layout.effects

    def effects(self, columns: Columns) -> Array:
        """What each random effect multiplies at some points, (q, ...)."""
        return np.ones((1, *columns.offset.shape))

    @cached_property
    def entries(self) -> tuple[Array, ...]:
        """The places of the spreads in a root of the effects' covariance."""
        return np.diag_indices(self.covariance.rank)

    def roots(self, parameters: TableParameters) -> Array:
        """(K, q, rank); the rank is 0 if the parameters have no spreads."""
        spread, q = parameters.spread, self.axes.shape[1]
        roots = np.zeros((len(spread), q, q))
        if spread.shape[1] == len(self.entries[0]) > 0:
            roots[:, self.entries[0], self.entries[1]] = spread
            return roots
        return roots[..., :0]

    def units(self, parameters: TableParameters) -> Array:
        """A change that matters, for each entry."""
        unit = self.family.unit(parameters.auxiliary)[:, None]
        mean, auxiliary, spread = (np.ones(each.shape) for each in parameters)
        return np.hstack([unit * self.constant * mean, auxiliary, unit * spread])

    def to_terms(self, units: Units) -> tuple[list[str], Array]:
        """The names of the random effects, and the map to them from the axes."""
        return ["(Intercept)"], np.eye(1)

    def from_arrays(self, arrays: Mapping[str, Array]) -> TableParameters:
        return TableParameters.from_arrays(arrays)

    # Fitting

    def linear(
        self, columns: Columns, y: Array, parameters: TableParameters
    ) -> tuple[list[Array], list[Array]]:
        """The (K, N) linear predictors, and their (d + a, N) gradients."""
        others, d = self.family.auxiliary_designs(y, columns), self.layout.n_fixed
        predictors = [parameters.mean @ columns.design[:d] + columns.offset]
        predictors += [parameters.auxiliary @ each for each in others]
        gradients = np.zeros((len(predictors), d + parameters.auxiliary.shape[1], len(y)))
        gradients[0, :d] = columns.design[:d]
        for gradient, each in zip(gradients[1:], others, strict=True):
            gradient[d:] = each
        return predictors, list(gradients)

    def shifted_terms(
        self, points: Points, parameters: TableParameters, k: int
    ) -> tuple[Callable[[Array], Terms], list[Array]]:
        """The points' terms in cluster k as a function of a shift of η; and the gradients."""
        predictors, designs = self.linear(
            points.columns, points.response, parameters.take(np.array([k]))
        )
        eta, *others = (each[0] for each in predictors)

        terms = self.terms_of(points.columns, points.response)
        return lambda shift: terms(eta + shift, *others), designs

    def terms_of(self, columns: Columns, y: Array) -> Callable[..., Terms]:
        """As a function of the linear predictors."""
        return partial(self.family.at(columns).terms, y, columns.trials)

    def integrate(
        self, points: Points, parameters: TableParameters, k: int
    ) -> tuple[Quadrature, list[Array]]:
        terms_at, designs = self.shifted_terms(points, parameters, k)
        if not (self.is_rough or self.layout.has_slopes):
            return over_intercept(terms_at, parameters.spread[k].item(), points), designs
        loads = self.roots(parameters)[k].T @ self.effects(points.columns)
        return over_effects(terms_at, loads, points, self.is_rough), designs

    def integrated_derivatives(
        self, found: tuple[Quadrature, list[Array]], points: Points, weights: Array
    ) -> tuple[Array, Array]:
        effects = self.effects(points.columns)
        spreads = [(effects[a], b) for a, b in zip(*self.entries, strict=True)]
        return newton.integrated_derivatives(*found, spreads, points, weights)

    def log_density(self, block: PointBlock, parameters: TableParameters) -> tuple[Array, Any]:
        parameters = parameters._replace(auxiliary=self.family.bounded(parameters.auxiliary))
        points, k = block.distinct, len(parameters.mean)
        (eta, *others), designs = self.linear(points.columns, points.response, parameters)
        terms = self.terms_of(points.columns, points.response)
        if not parameters.spread.size:
            found = terms(eta, *others)
            density = np.ascontiguousarray((points.counts @ found.value.T).T)
            return density, partial(_sums_of_points, found, designs, block)
        if not self.layout.has_slopes and (
            even := integrate(
                lambda j, shift: terms(eta[j] + shift, *(each[j] for each in others)),
                points.working + points.columns.offset - eta,
                parameters.spread[:, 0],
                block,
                self.is_rough,
            )
        ):
            sums = [partial(derivatives, each, designs, block) for each in even]
            return np.array([each.log_density for each in even]), partial(_by_cluster, sums)
        adaptive = [self.integrate(block, parameters, j) for j in range(k)]
        sums = [partial(self._sums_over_nodes, each, block) for each in adaptive]
        return np.array([each.log_density for each, _ in adaptive]), partial(_by_cluster, sums)

    def moments(self, block: PointBlock, posterior: Array, latent: Any) -> tuple[Array, ...]:
        """`latent` gives the score and the curvature under a posterior."""
        return *latent(posterior), block.lengths.sum()

    def _sums_over_nodes(
        self, found: Any, block: PointBlock, weights: Array
    ) -> tuple[Array, Array]:
        scores, curvature = self.integrated_derivatives(found, block, weights)
        return weights @ scores, curvature

    def maximise(self, moments: Any, previous: TableParameters) -> TableParameters:
        score, curvature = penalised(moments[0], moments[1], previous, self.layout)
        step = partial(newton_step, is_common=self.is_common, units=self.units(previous))
        moved = self.family.stepped(previous, score, curvature, step)
        return moved._replace(auxiliary=self.family.bounded(moved.auxiliary))

    def start(
        self, block: PointBlock, posterior: Array, near: TableParameters | None
    ) -> TableParameters:
        """Least squares on the working response, unless `near` is given; then Newton steps."""
        rank, plain = self.covariance.rank, Covariance(0, True)
        if near is None:
            near = self.from_stand_in(
                steps.start(block.least_squares, posterior, None, self.layout, plain)
            )
        # At a spread of zero the likelihood is level, so none may start there.
        least = self.family.unit(near.auxiliary)[:, None] / 2
        is_diagonal = np.equal(*self.entries)
        spread = near.spread if near.spread.shape[1] == len(is_diagonal) else 0 * is_diagonal
        spread = np.where(is_diagonal & (np.abs(spread) < least), least, spread)
        parameters = near._replace(spread=self._positive(spread)).pooled(self.is_common)
        for _ in range(2 if rank else 3):
            latent = self.log_density(block, parameters)[1]
            parameters = self.maximise(self.moments(block, posterior, latent), parameters)
        return parameters

    def _positive(self, spread: Array) -> Array:
        """The same covariances with positive diagonals in their roots, so that they average."""
        rows, columns = self.entries
        return spread * np.sign(spread[:, rows == columns])[:, columns]

    def rounding_error(self, moments: Any, parameters: TableParameters) -> float:
        """The score of an integral is not quite that of its quadrature."""
        of_nodes = 1e-2 if self.is_rough else 1e-5 if self.layout.has_slopes else 1e-6
        return float(moments[2]) * (of_nodes if parameters.spread.size else 1e-9)

    def promised_gain(
        self, moments: Any, previous: TableParameters, updated: TableParameters
    ) -> float:
        return promised_gain(moments, previous, updated, self.layout)

    def mean_information(self, moments: Any, parameters: TableParameters) -> Array:
        return mean_information(moments[1], self.layout.n_fixed)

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
        k, mean = len(stand_in.mean), stand_in.mean[:, : self.layout.n_fixed]
        if like:
            return like._replace(mean=mean)
        gamma = self._first_auxiliary(float(np.median(stand_in.variance)))
        return TableParameters(mean, np.tile(gamma, (k, 1)), np.zeros((k, 0)))

    def quicker(self) -> Self | None:
        return replace(self, is_rough=True) if self.covariance.rank else None

    def overdispersed(self) -> Self | None:
        wider = self.family.overdispersed()
        return wider and replace(self, family=wider)

    # Results

    def describe_covariance(self, k: int, effects: str) -> str:
        may_share = self.family.shares_auxiliary is None and self._first_auxiliary(1).size
        return super().describe_covariance(
            k if self.covariance.rank or may_share else 1,
            effects if self.layout.has_slopes else "random intercept",
        )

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


def _sums_of_points(
    terms: Terms, designs: list[Array], block: PointBlock, posterior: Array
) -> tuple[Array, Array]:
    return newton.weighted_sums(
        terms, designs, (block.distinct.counts_by_point @ posterior.T).T
    )


def _by_cluster(sums: list[Any], posterior: Array) -> tuple[Array, ...]:
    found = (each(weights) for each, weights in zip(sums, posterior, strict=True))
    return tuple(map(np.array, zip(*found, strict=True)))


class _FreeTable(FreeParameters):
    def __init__(self, model: Pointwise, at: TableParameters) -> None:
        self.model, self.at = model, at
        positions = numbered(model.is_common, np.ones(at.table.shape, dtype=bool))
        super().__init__(model.layout, positions, ROUGH_ERROR * model.units(at))

    def moved(self, step: Array) -> TableParameters:
        return self.at.moved(step[self.positions])

    def derivatives(self, block: PointBlock, k: int, weights: Array) -> tuple[Array, Array]:
        if self.at.spread.size:
            found = self.model.integrate(block, self.at, k)
            return self.model.integrated_derivatives(found, block, weights)
        terms_at, designs = self.model.shifted_terms(block, self.at, k)
        terms, by_point = terms_at(np.zeros(())), np.repeat(weights, block.lengths)[None]
        score = np.sum([g * x for g, x in zip(terms.first, designs, strict=True)], axis=0)
        return block.sum_by_curve(score).T, newton.weighted_sums(terms, designs, by_point)[1][0]


# --- A pointwise family with a random slope, alone or beside the random intercept.


@dataclass(frozen=True, eq=False)
class WithSlopes(Pointwise):
    """A curve adds D'Z A u to η, with u standard normal. `spread` has the free entries of A."""

    @cached_property
    def axes(self) -> Array:
        """Z, (P, q), scaled so that D'Z has a mean square of 1."""
        layout = self.layout
        own = layout.effects / np.linalg.norm(layout.effects, axis=0)
        return (own if self.structure.uncorrelated else layout.deviation) * self.constant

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
