"""From parameters to linear predictors, and from those to the log density of a point.

Fitting (`model.py`) and prediction (`results.py`) both build on this. The parameters are a
table with a row for each cluster: the coefficients μ, the auxiliary γ, and the spreads. The
random effects of a curve are A u, with u standard normal, and the spreads are the entries of A.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns, Points
from fdaclust.core.model import Family
from fdaclust.core.results import Units
from fdaclust.core.structure import Standardisation
from fdaclust.families.common import OneResponse, TableParameters
from fdaclust.families.pointwise import quadrature
from fdaclust.families.pointwise.newton import Quadrature, Terms, TermsOfShift

# The step in the parameters, from the score and minus the Hessian.
NewtonStep: TypeAlias = Callable[[Array, Array], Array]
# A row of the summary: its label, its value, and that value's gradient in the parameters.
Labelled: TypeAlias = tuple[str, float, Array]


@dataclass(frozen=True)
class LinearPredictorFamily(Family):
    """A log density in η and any auxiliary parameters γ, which Newton's method fits."""

    ratio_name: ClassVar[str] = ""  # of the exponential of a coefficient
    has_noise: ClassVar[bool] = False  # whether its `unit` is a σ
    # Whether clusters share γ: always, never, or if None as the call's `shared` says.
    shares_auxiliary: ClassVar[bool | None] = None

    @abstractmethod
    def terms(self, y: Array, given: Array, eta: Array, /, *others: Array) -> Terms:
        """log f(y) and its derivatives. A point's trials are `given`, or an event's time."""

    def first_auxiliary(self, variance: float) -> Array:
        """A start for γ, given the working response's variance; further entries are 0."""
        return np.zeros(0)

    def auxiliary_designs(self, y: Array, columns: Columns) -> list[Array]:
        """For each further linear predictor, its gradient in γ, (a, N)."""
        return []

    def auxiliary_estimates(self, gamma: Array, units: Units) -> list[Labelled]:
        """γ as the summary shows it."""
        return []

    def unit(self, gamma: Array) -> Array:
        """A change in η that matters, for (..., a) values of γ."""
        return np.ones(gamma.shape[:-1])

    def bounded(self, gamma: Array) -> Array:
        """(K, a) values of γ within the range that can be computed."""
        return gamma

    def stepped(
        self, previous: TableParameters, score: Array, curvature: Array, newton_step: NewtonStep
    ) -> TableParameters:
        """After `newton_step(score, curvature)`, which may be taken in other coordinates."""
        return previous.moved(newton_step(score, curvature))

    def overdispersed(self) -> "LinearPredictorFamily | None":
        """A family for the same values whose variance is free, if this one's is not."""
        return None

    def describe(self) -> str:
        """The family in words, for the summary's heading."""
        return self.name

    def standardisation(self, usual: Standardisation, constant: Array) -> Standardisation:
        """The response stays as it is, and unasked, curves deviate in their level alone."""
        return replace(usual, scale=1.0, deviation=constant[:, None])


class Predictors(NamedTuple):
    """η and any further linear predictors at N points, without the random effects.

    Each has its `values`, (K, N), and in `designs` its gradient in (μ, γ), (d + a, N).
    """

    values: list[Array]
    designs: list[Array]


@dataclass(frozen=True, eq=False)
class LinearPredictorModel(OneResponse):
    """A model with at most a random intercept. One that `is_rough` integrates on few nodes."""

    family: LinearPredictorFamily
    is_rough: bool = False

    # The table of parameters

    def first_auxiliary(self, variance: float) -> Array:
        """A start for γ, with a zero for each further column of the family's own formula."""
        gamma = self.family.first_auxiliary(variance)
        n_further = max(self.layout.n_auxiliary - len(gamma), 0)
        return np.append(gamma, np.zeros(n_further))

    @cached_property
    def n_auxiliary(self) -> int:
        """The length of γ."""
        return len(self.first_auxiliary(1))

    @cached_property
    def n_spreads(self) -> int:
        return len(self.entries[0])

    @cached_property
    def is_common(self) -> Array:
        """Whether all clusters have one value, for each column."""
        shares_auxiliary = self.family.shares_auxiliary
        if shares_auxiliary is None:
            shares_auxiliary = self.covariance.shared
        return np.concatenate(
            [
                np.full(self.layout.n_specific, False),
                np.full(self.layout.n_common, True),
                np.full(self.n_auxiliary, shares_auxiliary),
                np.full(self.n_spreads, self.covariance.shared),
            ]
        )

    def units(self, parameters: TableParameters) -> Array:
        """A change that matters, for each entry."""
        unit = self.family.unit(parameters.auxiliary)[:, None]
        mean, auxiliary, spread = (np.ones(part.shape) for part in parameters)
        return np.hstack([unit * self.constant * mean, auxiliary, unit * spread])

    def from_arrays(self, arrays: Mapping[str, Array]) -> TableParameters:
        return TableParameters.from_arrays(arrays)

    # The random effects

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
        """The rows and the columns of the spreads in A."""
        return np.diag_indices(self.covariance.rank)

    def roots(self, parameters: TableParameters) -> Array:
        """Each cluster's A, (K, q, rank); the rank is 0 if the parameters have no spreads."""
        k, n_spreads = parameters.spread.shape
        q = self.axes.shape[1]
        if n_spreads == 0 or n_spreads != self.n_spreads:
            return np.zeros((k, q, 0))
        rows, columns = self.entries
        roots = np.zeros((k, q, q))
        roots[:, rows, columns] = parameters.spread
        return roots

    def to_terms(self, units: Units) -> tuple[list[str], Array]:
        """The names of the random effects, and the map to them from the axes."""
        return ["(Intercept)"], np.eye(1)

    # The density

    def predictors(self, columns: Columns, y: Array, parameters: TableParameters) -> Predictors:
        d = self.layout.n_fixed
        auxiliary_designs = self.family.auxiliary_designs(y, columns)
        eta = parameters.mean @ columns.design[:d] + columns.offset
        values = [eta, *(parameters.auxiliary @ design for design in auxiliary_designs)]

        designs = np.zeros((len(values), d + parameters.auxiliary.shape[1], len(y)))
        designs[0, :d] = columns.design[:d]
        for j, design in enumerate(auxiliary_designs, start=1):
            designs[j, d:] = design
        return Predictors(values, list(designs))

    def terms_of(self, columns: Columns, y: Array) -> Callable[..., Terms]:
        """The log densities of some points, as a function of their linear predictors."""
        return partial(self.family.at(columns).terms, y, columns.trials)

    def shifted_terms(
        self, points: Points, parameters: TableParameters, k: int
    ) -> tuple[TermsOfShift, list[Array]]:
        """The same in cluster k, as a function of a shift of η; and the predictors' designs."""
        of_cluster = parameters.take(np.array([k]))
        values, designs = self.predictors(points.columns, points.response, of_cluster)
        eta, *others = (predictor[0] for predictor in values)
        terms = self.terms_of(points.columns, points.response)

        def terms_at(shift: Array) -> Terms:
            return terms(eta + shift, *others)

        return terms_at, designs

    def integrate(
        self, points: Points, parameters: TableParameters, k: int
    ) -> tuple[Quadrature, list[Array]]:
        """Over u in cluster k, with nodes around each curve's mode; and the designs."""
        terms_at, designs = self.shifted_terms(points, parameters, k)
        if self.is_rough or self.layout.has_slopes:
            loads = self.roots(parameters)[k].T @ self.effects(points.columns)
            return quadrature.over_effects(terms_at, loads, points, self.is_rough), designs
        spread = parameters.spread[k].item()
        return quadrature.over_intercept(terms_at, spread, points), designs
