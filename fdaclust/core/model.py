"""What a family must supply: the protocols between the core and `fdaclust.families`.

A `Family` is the user's choice of distribution. It reads a response, and makes the
`Component`, which is the model of curves within a cluster, f_k(y_i).

    Fitting      what EM needs
    Searching    what the search for K and the covariance needs
    Component    both, and what results need of any number of responses
    Regression   a component of one response, which also reads, predicts and reports it

Only the abstract methods must be written.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import AnyBlock, Block, Blocks, Columns, Points, StandIn
from fdaclust.core.normal import steps
from fdaclust.core.results import FreeParameters, Prediction, Reporting
from fdaclust.core.structure import (
    Covariance,
    FamilyParameters,
    Layout,
    Standardisation,
    Structure,
)
from fdaclust.errors import ModelError

# Each component chooses the types of these, as of its blocks. The core only hands them back.
AnyParameters: TypeAlias = Any  # its kind of `FamilyParameters`
Latent: TypeAlias = Any  # what its densities leave over for its moments
Moments: TypeAlias = Any  # weighted sums over curves: arrays in nested tuples

# Adds up a function of a block and its (K, n) posterior over all the data.
Summation: TypeAlias = Callable[[Callable[[AnyBlock, Array], Moments]], Moments]


# The component


class Drawn(NamedTuple):
    """A response's model, and each subject's cluster in it."""

    prediction: Prediction
    labels: Array


class Fitting(ABC):
    """All that EM needs."""

    @abstractmethod
    def log_density(self, block: AnyBlock, parameters: AnyParameters) -> tuple[Array, Latent]:
        """log f_k(y_i), (K, n), and whatever `moments` can reuse."""

    @abstractmethod
    def moments(self, block: AnyBlock, posterior: Array, latent: Latent) -> tuple[Moments, ...]:
        """The weighted sums over curves that `maximise` needs: arrays in nested tuples."""

    @abstractmethod
    def maximise(self, moments: Moments, previous: AnyParameters) -> FamilyParameters:
        """The M-step, or any step uphill: EM shortens one that goes too far."""

    @abstractmethod
    def start(
        self, block: AnyBlock, posterior: Array, near: AnyParameters | None
    ) -> FamilyParameters:
        """Fit a given (K, n) posterior; `near` has as many clusters, but any covariance."""

    @abstractmethod
    def penalty(self, parameters: AnyParameters) -> float:
        """What EM subtracts from the log-likelihood."""

    @abstractmethod
    def rounding_error(self, moments: Moments, parameters: AnyParameters) -> float:
        """A bound on the log-likelihood's error, within which a fall is convergence."""

    def promised_gain(
        self, moments: Moments, previous: AnyParameters, updated: AnyParameters
    ) -> float:
        """The gradient times the M-step, if that is a Newton step.

        An exact M-step needs none, as it gains little only where the gradient is small.
        """
        return 0.0

    def mean_step(self, parameters: AnyParameters, total: Summation) -> FamilyParameters | None:
        """Better means, if the M-step is slow to move them."""
        return None

    def without_variance(self, parameters: AnyParameters) -> Array:
        """Which clusters have their noise held at its floor, (K,) or (1,)."""
        return np.zeros(1, dtype=bool)


class Searching(ABC):
    """What the search needs to count, propose and vary models, and to judge their curves."""

    layout: Layout
    covariance: Covariance

    @abstractmethod
    def n_parameters(self, k: int) -> float:
        """The free parameters of k clusters; one that is shrunk counts in part."""

    @abstractmethod
    def lost_df(self, moments: Moments, parameters: AnyParameters) -> list[Array]:
        """For each smooth term, the degrees of freedom that it loses in each cluster."""

    @abstractmethod
    def stand_in(self, parameters: AnyParameters) -> StandIn:
        """The clusters as normals, in the coordinates of its blocks' `least_squares`."""

    @abstractmethod
    def from_stand_in(
        self, stand_in: StandIn, like: AnyParameters | None = None
    ) -> FamilyParameters:
        """The nearest parameters; what normals leave open is taken from `like`."""

    def maximise_spread(
        self, moments: Moments, previous: AnyParameters, means_of: AnyParameters
    ) -> FamilyParameters | None:
        """The M-step with the means held at those of `means_of`, if it has one."""
        return None

    def least_points(self, k: int) -> tuple[float, float]:
        """What k clusters of one covariance need for a bounded likelihood, and to be trusted.

        Near an exact fit the likelihood has high, meaningless peaks.
        """
        to_be_bounded = k * self.layout.n_specific + 0.5
        to_be_trusted = 2 * (self.n_parameters(k) - self.layout.n_common)
        return to_be_bounded, to_be_trusted

    # Neighbouring models

    @abstractmethod
    def with_covariance(self, covariance: Covariance) -> "Component":
        """The same model with another covariance."""

    def with_estimated_smoothing(
        self, moments: Moments, parameters: AnyParameters
    ) -> "Component | None":
        """With the weights of any roughness estimated around a maximum."""
        return None

    def with_heavy_tails(self) -> "Component | None":
        """The nearest model in which outlying curves get little weight; it may be this one."""
        return None

    def quicker(self) -> Self | None:
        """The same with a cheap approximation of its density, if it has a costly one."""
        return None

    def overdispersed(self) -> Self | None:
        """A model of the same blocks whose variance is free, if this one's is not."""
        return None

    # Curves as they were read

    def prepare(self, block: AnyBlock) -> Block:
        """The form in which this model fits a block that was read for its family."""
        return block

    def prepared(self, data: Blocks) -> Blocks:
        """`prepare`, for all blocks."""
        return data

    def gap_metric(self, normals: StandIn, sizes: Array) -> Array | None:
        """The covariance to whiten by, so that gaps show in directions of little variance."""
        return np.average(normals.covariances(), axis=0, weights=sizes)

    def unprepared_stand_in(self, parameters: AnyParameters) -> StandIn:
        """`stand_in`, for blocks as they were read."""
        return self.stand_in(parameters)

    def screened(self, data: Blocks) -> list[Blocks]:
        """The responses in which distance can show a curve to be outlying.

        Each has all the curves, of which some may have no points.
        """
        return []

    def distances(self, block: AnyBlock, parameters: AnyParameters) -> tuple[Array, Array]:
        """In those responses: curves' squared Mahalanobis distances, (K, n), and lengths."""
        normals = self.unprepared_stand_in(parameters)
        return steps.distances(block.least_squares, normals)[0], block.lengths


class Component(Fitting, Searching):
    """The model of any number of responses."""

    standard_errors: ClassVar[str] = "observed"  # or "robust", for a mere working likelihood
    tolerance_factor: ClassVar[float] = 1.0  # by which EM may stop sooner, if only to predict

    def unlearned(self) -> "Component":
        """Without the settings that it learned from its curves, and so fit for any others."""
        return self

    def at_entry(self, block: AnyBlock) -> Block | None:
        """With delayed entry, what made these curves enter: that they had no event before."""
        return None

    @abstractmethod
    def free_parameters(self, parameters: AnyParameters) -> FreeParameters:
        """All that inference needs."""

    @abstractmethod
    def by_response(
        self, parameters: AnyParameters
    ) -> Sequence[tuple["Regression", AnyParameters]]:
        """Each response's model and parameters."""

    @abstractmethod
    def join(
        self, parts: Sequence[AnyBlock], seen: Array, profile: Array, is_complete: bool
    ) -> Block:
        """One block from each response's, which holds the curves that (R, n) `seen` marks.

        `is_complete` promises that all curves of the data have all responses.
        """

    def drawn(
        self, parameters: AnyParameters, labels: Array, rng: np.random.Generator
    ) -> list[Drawn]:
        """What each response is simulated from, once all that they share has been drawn."""
        responses = self.by_response(parameters)
        return [Drawn(model.prediction(estimate), labels) for model, estimate in responses]

    @abstractmethod
    def from_arrays(self, arrays: Mapping[str, Array]) -> FamilyParameters:
        """Undo the parameters' `arrays`."""

    @abstractmethod
    def describe_covariance(self, k: int, effects: str) -> str:
        """As in 'rank 2, shared'; `effects` is what the formula would call its deviations."""

    def explain_covariance(self, k: int, effects: str) -> str:
        """The same for the reader of a summary; empty if the family says it all."""
        return self.describe_covariance(k, effects)

    def explain_deviations(self) -> str:
        """What a user must be told if the search chose to let curves deviate."""
        return ""


class Regression(Component):
    """The model of one response, which also reads, predicts and reports it."""

    family: "Family"
    structure: Structure

    @abstractmethod
    def block_of_points(self, points: Points) -> Block:
        """What estimation needs of these curves."""

    @abstractmethod
    def block_of_grid(
        self, columns: Columns, values: Array, profile: Array, is_orthonormal: bool
    ) -> Block:
        """The same from the `Columns` of m times, and (n, m) values with NaN if missing.

        `is_orthonormal` promises that D_i'D_i = I for every curve of the data.
        """

    @abstractmethod
    def covariances(self, identified: int) -> tuple[int, tuple[bool, ...]]:
        """The highest rank, where data identify that much; and the sharing worth a search."""

    @abstractmethod
    def with_covariance(self, covariance: Covariance) -> "Regression": ...

    @abstractmethod
    def includes_covariance_of(self, other: "Regression", k: int) -> bool:
        """Whether that of another model with k clusters is a special case of this one's."""

    @abstractmethod
    def prediction(self, parameters: AnyParameters) -> Prediction:
        """What means, forecasts, residuals and simulation need."""

    @abstractmethod
    def reporting(self, parameters: AnyParameters) -> Reporting:
        """What the summary needs."""

    def cumulative_hazard(
        self, parameters: AnyParameters, columns: Columns, times: Array
    ) -> Array:
        """Of n subjects, (K, n, T); a response that is no event puts none at risk."""
        return np.zeros((1, len(columns.offset), len(times)))


# The family


class Support(NamedTuple):
    """The values of a response, as far as bands, plots and comparisons must know them.

    `limits` bound the mean, and `masses` have a probability among values that have a density.
    With `has_link`, the mean is some function of the linear predictor, and not that itself.
    A response that has a few values lists them as its `categories`.
    """

    limits: tuple[float, float]
    is_discrete: bool = False
    masses: tuple[float | str, ...] = ()
    has_link: bool = False
    categories: tuple[float, ...] = ()


class Levels(NamedTuple):
    """Those of the response `name` that occur, and any order that the user gave to all."""

    name: str
    values: tuple[Any, ...]
    order: tuple[Any, ...]


class ResponseValues(Protocol):
    """The training response. Lazy curves are read only if a family asks."""

    @property
    def bounds(self) -> Array:
        """Those of `Columns`, at the values of `sample`."""

    def sample(self) -> Array:
        """All values, or a fair sample of very many."""

    def distinct(self) -> Array:
        """Every value at least once."""


@dataclass(frozen=True)
class Family(ABC):
    """A subclass is a frozen dataclass, whose fields are its settings."""

    name: ClassVar[str]
    auxiliary_formula: ClassVar[str] = "0"  # the terms of another linear predictor
    limits: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of the mean

    @abstractmethod
    def component(
        self, layout: Layout, covariance: Covariance, structure: Structure
    ) -> Regression:
        """The model of curves within a cluster."""

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def support(self) -> Support:
        return Support(self.limits)

    @property
    def bound_formulas(self) -> tuple[str, ...]:
        """The columns, or arithmetic on them, that it needs as the `bounds` of `Columns`."""
        return ()

    def at(self, columns: Columns) -> Self:
        """With the settings that differ from point to point filled in."""
        return self

    def includes(self, other: "Family") -> bool:
        """Whether the other family is this one, or a special case of it."""
        return (self.name, self.support) == (other.name, other.support)

    def check_model(self, structure: Structure, has_trials: bool) -> None:
        """Refuse a structure or cbind(), if it has no use for them."""
        if has_trials:
            raise ModelError("cbind(successes, failures) needs family='binomial'.")

    def levels(self, read: Callable[[], Levels]) -> tuple[Any, ...]:
        """Of a response that is a factor, to be counted from 0; none if it must be numbers."""
        return ()

    def learned_from(self, response: ResponseValues) -> Self:
        """This family with any settings that it takes from the data."""
        return self

    def invalid(self, y: Array, trials: Array) -> tuple[Array, str]:
        """Which values the response cannot have, and what to do about them."""
        return np.zeros(1, dtype=bool), ""

    def working_response(self, y: Array, trials: Array) -> Array:
        """A rough value of the linear predictor from each point alone."""
        return y

    def standardisation(self, usual: Standardisation, constant: Array) -> Standardisation:
        """Its own, from that of the working response; `constant` has the coordinates of 1."""
        return usual
