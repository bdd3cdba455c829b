"""`Family`: all that the rest of the package may ask about curves within a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.free_parameters import FreeParameters, numerical_derivatives
from fdaclust.core.linalg import solve_stacked
from fdaclust.core.parameters import FamilyParameters
from fdaclust.core.points import Points
from fdaclust.core.predictive import Predictive
from fdaclust.core.stand_in import StandIn
from fdaclust.core.structure import Covariance, Layout


class Units(NamedTuple):
    """The way from the core's standardised numbers to the user's.

    `scale` is one standardised unit of the response. `to_terms`, (terms, P), gives the
    coefficients of the `terms` in which curves deviate; `are_named` says whether the
    formula named them as random effects. `to_auxiliary` gives the
    coefficients of the family's own formula. `time` is one unit of any column of time.
    """

    scale: float
    mean_length: float
    terms: list[str]
    to_terms: Array
    are_named: bool
    auxiliary_terms: list[str]
    to_auxiliary: Array
    time: float


class Estimate(NamedTuple):
    """A row of the summary's table `table`, with what the delta method needs.

    `gradient` is that of `value` in the free parameters at `positions`; there are none
    if the value was given. `cluster` counts from 0, and is None for a shared value.
    """

    table: str
    cluster: int | None
    label: str
    value: float
    positions: Array
    gradient: Array
    correlations: Mapping[str, float] = {}


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a curve within each cluster.

    A subclass is a frozen dataclass whose fields are the user's settings. It owns the
    types of its blocks, parameters and moments, so they are annotated here as `Any`.
    """

    name: ClassVar[str]
    has_heavy_tails: ClassVar[bool] = False  # whether a wild curve gets little weight
    can_smooth: ClassVar[bool] = False  # whether its M-step heeds `layout.roughness`
    is_linear: ClassVar[bool] = True  # whether the mean is Dμ, so that y can be standardised
    is_pointwise: ClassVar[bool] = (
        False  # whether it takes an offset, and only a random intercept
    )
    needs_time: ClassVar[bool] = False  # as a last column of the design
    is_discrete: ClassVar[bool] = False
    has_noise: ClassVar[bool] = True  # whether it has a σ
    takes_trials: ClassVar[bool] = False  # cbind(successes, failures)
    takes_levels: ClassVar[bool] = False  # a factor as the response
    auxiliary_formula: ClassVar[str] = "0"  # the terms of another linear predictor
    limits: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of the mean
    ratio_name: ClassVar[str] = ""  # of the exponential of a coefficient
    is_learned: ClassVar[bool] = False  # whether the default makes it from a user's data
    layout: Layout = field(init=False, repr=False, compare=False)
    covariance: Covariance = field(init=False, repr=False, compare=False)

    def bound(self, layout: Layout, covariance: Covariance) -> Self:
        """This family for one design and one structure, ready to be fitted."""
        other = type(self)(**self.settings)
        other.__dict__.update(layout=layout, covariance=covariance)
        return other

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.init}

    # Data

    def learned_from(self, values: Array) -> Self:
        """This family with any settings that it takes from the training response."""
        return self

    def invalid(self, y: Array, trials: Array) -> tuple[Array, str]:
        """Which values the response cannot have, and what to do about them."""
        return np.zeros(y.shape, dtype=bool), ""

    def working_response(self, y: Array, trials: Array) -> Array:
        """A rough value of the linear predictor from each point alone."""
        return y

    @abstractmethod
    def block_of_points(self, points: Points) -> Block:
        """What estimation needs of these curves."""

    def block_of_grid(
        self, design: Array, values: Array, profile: Array, is_orthonormal: bool
    ) -> Block:
        """The same from one (m, P) design and (n, m) values, with NaN for a gap.

        `is_orthonormal` promises that D_i'D_i = I for every curve of the data.
        """
        return self.block_of_points(Points.of_grid(design, values, profile))

    def prepare(self, block: Any) -> Block:
        """A learned family's block, from one of the family that the call named."""
        return block

    def unprepared(self, block: Any) -> Block:
        """Undo `prepare`."""
        return block

    # Estimation

    @abstractmethod
    def log_density(self, block: Any, parameters: Any) -> tuple[Array, Any]:
        """log f_k(y_i), (K, n), and whatever `moments` can reuse."""

    @abstractmethod
    def moments(self, block: Any, posterior: Array, latent: Any) -> tuple[Any, ...]:
        """The weighted sums over curves that `maximise` needs.

        They are arrays in tuples, perhaps named or nested, which add up over blocks.
        """

    @abstractmethod
    def maximise(self, moments: Any, previous: Any) -> FamilyParameters:
        """The M-step, or any step uphill: EM shortens one that goes too far."""

    def maximise_spread(self, moments: Any, previous: Any, means_of: Any) -> FamilyParameters:
        """The M-step with the means held at those of `means_of`, if the family can."""
        return self.maximise(moments, previous)

    @abstractmethod
    def start(self, block: Any, posterior: Array, near: Any | None) -> FamilyParameters:
        """Fit a given (K, n) posterior; `near` has as many clusters, but any covariance."""

    def penalty(self, parameters: Any) -> float:
        """What EM subtracts from the log-likelihood, beside any roughness of the means."""
        return 0.0

    @property
    def mean_layout(self) -> Layout:
        """The layout of the stand-in's means."""
        return self.layout

    def roughness(self, parameters: Any) -> float:
        """The penalty on the means of smooth terms."""
        roughness = self.mean_layout.roughness
        return roughness.penalty(self.stand_in(parameters).mean) if roughness else 0.0

    def lost_df(self, moments: Any, parameters: Any) -> list[Array]:
        """For each smooth term, the degrees of freedom that it loses in each cluster."""
        layout = self.mean_layout
        if layout.roughness is None:
            return []
        information = self.mean_information(moments, parameters)
        return list(layout.roughness.lost_df(information, layout.n_specific))

    def roughness_information(self, free: Any) -> Array:
        """The Hessian of `roughness` in the free parameters."""
        layout, found = self.mean_layout, np.zeros((free.size, free.size))
        if layout.roughness:
            size = layout.n_fixed
            penalty = layout.roughness.quadratic(len(free.coefficients))[0][:size, :size]
            for positions in free.coefficients[:, :size]:
                found[np.ix_(positions, positions)] += penalty
        return found

    def mean_information(self, moments: Any, parameters: Any) -> Array:
        """Of each cluster's fixed coefficients, (K, d, d); needed if it `can_smooth`."""
        raise NotImplementedError

    def mean_scoring(
        self, block: Any, parameters: Any, k: int, weights: Array
    ) -> tuple[Array, Array] | None:
        """The weighted sums of the score, (d,), and information, (d, d), of cluster k's mean.

        A family offers them if its M-step treats deviations as missing data, which is slow
        to move a coefficient that the deviations could stand in for.
        """
        return None

    @property
    def needs_mean_step(self) -> bool:
        """Whether deviations could stand in for a coefficient."""
        return bool(self.mean_layout.has_covariates and self.covariance.rank)

    def mean_sums(self, block: Any, parameters: Any, posterior: Array) -> tuple[Any, ...]:
        """`mean_scoring` for all clusters, (K, d) and (K, d, d); or nothing."""
        found: list[Any] = [
            self.mean_scoring(block, parameters, k, w) for k, w in enumerate(posterior)
        ]
        return tuple(map(np.array, zip(*found, strict=True))) if found[0] else ()

    def with_scored_means(self, sums: tuple[Any, ...], parameters: Any) -> Any:
        """After a step of Fisher scoring in the means alone, from `mean_sums`."""
        if not sums:
            return parameters
        (score, information), layout, penalty = sums, self.mean_layout, None
        normals, size, k = self.stand_in(parameters), layout.n_fixed, len(score)
        if layout.roughness:
            matrix, linear = layout.roughness.quadratic(k)
            score = score - (normals.mean @ matrix + linear)[:, :size]
            penalty = matrix[:size, :size]
        mean = normals.mean.copy()
        mean[:, :size] += solve_stacked(
            information, score, layout.n_specific, np.ones(k), penalty
        )
        return self.from_stand_in(normals._replace(mean=mean), like=parameters)

    def rounding_error(self, moments: Any, parameters: Any) -> float:
        """A bound on the log-likelihood's error, where cancellation makes it large."""
        return 0.0

    @abstractmethod
    def n_parameters(self, k: int) -> float:
        """The free parameters of k clusters; one that is shrunk counts in part."""

    # What the search may try, and which clusters it may not trust

    def highest_rank(self) -> int:
        """The most directions in which a curve may deviate from its cluster's mean."""
        return self.layout.deviation.shape[1]

    @abstractmethod
    def stand_in(self, parameters: Any) -> StandIn:
        """The clusters as normals, in the coordinates of its blocks' `least_squares`."""

    def unprepared_stand_in(self, parameters: Any) -> StandIn:
        """The same for `unprepared` blocks."""
        return self.stand_in(parameters)

    @abstractmethod
    def from_stand_in(self, stand_in: StandIn, like: Any | None = None) -> FamilyParameters:
        """The nearest parameters; what normals leave open is taken from `like`."""

    def overdispersed(self) -> "Family | None":
        """A family with the same blocks whose variance is free, if this one's is not."""
        return None

    def fits_exactly(self, points: Array) -> Array:
        """Which clusters, of so many points each, have an unbounded likelihood."""
        clusters = len(points) if self.covariance.shared else 1
        return self._pooled(points) < self.layout.n_specific * clusters + 0.5

    def too_few_points(self, points: Array) -> Array:
        """Which clusters have under two points for each parameter of their own.

        Near an exact fit the likelihood has high, meaningless peaks.
        """
        k = len(points) if self.covariance.shared else 1
        return self._pooled(points) < 2 * (self.n_parameters(k) - self.layout.n_common)

    @abstractmethod
    def without_variance(self, parameters: Any) -> Array:
        """Which clusters have their noise held at its floor, (K,)."""

    def _pooled(self, values: Array) -> Array:
        return np.full_like(values, values.sum()) if self.covariance.shared else values

    # Inference

    @abstractmethod
    def free_parameters(self, parameters: Any) -> FreeParameters:
        """Coordinates around an estimate, one for each free parameter."""

    def derivatives(self, block: Any, free: Any, k: int, weights: Array) -> tuple[Array, Array]:
        """Of log f_k in the d coordinates `free.of_cluster(k)`.

        Returns each curve's score, (n, d), and minus the weighted sum of their Hessians,
        (d, d). The default takes differences, which is slow but needs no formula.
        """
        return numerical_derivatives(
            lambda at: self.log_density(block, at)[0], free, k, weights
        )

    # Prediction

    @abstractmethod
    def predictive(
        self, parameters: Any, k: int, rows: Array, seen: Any | None = None
    ) -> Predictive:
        """Of an observation in cluster k at design `rows`.

        Without `seen`, it is of a new curve, and rows are (T, P). With the block `seen`,
        it is of each of those curves given its points, and rows are (n, T, P).
        """

    @abstractmethod
    def own_coefficients(
        self, block: Any, parameters: Any, k: int, rng: np.random.Generator | None = None
    ) -> Array:
        """The best prediction of each curve's coefficients, if it is in cluster k, (n, P).

        With `rng`, a draw from their distribution given the curve.
        """

    def given_own_curve(self, parameters: Any, k: int, rows: Array, own: Array) -> Predictive:
        """Of observations at (N, P) rows, where their curves' own coefficients give `own`."""
        noise: Any = self.predictive(parameters, k, np.zeros((1, rows.shape[1])))
        return replace(noise, mean=own)

    @abstractmethod
    def simulate(
        self,
        parameters: Any,
        labels: Array,
        block: Any,
        evaluate: Callable[[Array], Array],
        rng: np.random.Generator,
    ) -> Array:
        """Draw the N points of a block's curves, were they in clusters `labels`.

        `evaluate` turns each curve's coefficients, (n, P), into values at its points.
        """

    # Reporting

    @abstractmethod
    def estimates(self, free: Any, units: Units) -> list[Estimate]:
        """The rows of the summary that are not coefficients."""

    def in_design(self, parameters: Any) -> StandIn:
        """The coefficients, noise and deviations to report, in the design's columns."""
        return self.stand_in(parameters)

    def transformation(self, parameters: Any) -> tuple[Array, Array] | None:
        """A table of the response and its learned transformation, if there is one."""
        return None

    def footnotes(self) -> list[str]:
        """What a reader of the summary must know about these estimates."""
        return []

    def describe(self) -> str:
        """The family in words, for the summary's heading."""
        return self.name

    def with_estimates(self, parameters: Any) -> Self:
        """This family as a user would write it, with estimated settings filled in."""
        return type(self)(**self.settings)

    @abstractmethod
    def from_arrays(self, arrays: Mapping[str, Array]) -> FamilyParameters:
        """Undo the parameters' `arrays`."""
