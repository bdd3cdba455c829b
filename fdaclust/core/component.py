"""The model of curves within a cluster, as EM and the search see it.

A component owns the types of its blocks, parameters and moments, so they are `Any` here.
Only the abstract methods must be written.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.free_parameters import FreeParameters
from fdaclust.core.normal import steps
from fdaclust.core.parameters import FamilyParameters
from fdaclust.core.points import Columns, Points
from fdaclust.core.predictive import Prediction
from fdaclust.core.reporting import Reporting
from fdaclust.core.stand_in import StandIn
from fdaclust.core.structure import Covariance, Layout, Structure

if TYPE_CHECKING:
    from fdaclust.core.family import Family

# Adds up a function of a block and its (K, n) posterior over all the data.
Summation: TypeAlias = Callable[[Callable[[Any, Array], Any]], Any]


class Drawn(NamedTuple):
    """A response's model, and each subject's cluster in it."""

    prediction: Prediction
    labels: Array


class Fitting(ABC):
    """All that EM needs."""

    @abstractmethod
    def log_density(self, block: Any, parameters: Any) -> tuple[Array, Any]:
        """log f_k(y_i), (K, n), and whatever `moments` can reuse."""

    @abstractmethod
    def moments(self, block: Any, posterior: Array, latent: Any) -> tuple[Any, ...]:
        """The weighted sums over curves that `maximise` needs: arrays in nested tuples."""

    @abstractmethod
    def maximise(self, moments: Any, previous: Any) -> FamilyParameters:
        """The M-step, or any step uphill: EM shortens one that goes too far."""

    @abstractmethod
    def start(self, block: Any, posterior: Array, near: Any | None) -> FamilyParameters:
        """Fit a given (K, n) posterior; `near` has as many clusters, but any covariance."""

    @abstractmethod
    def penalty(self, parameters: Any) -> float:
        """What EM subtracts from the log-likelihood."""

    @abstractmethod
    def rounding_error(self, moments: Any, parameters: Any) -> float:
        """A bound on the log-likelihood's error, within which a fall is convergence."""

    def promised_gain(self, moments: Any, previous: Any, updated: Any) -> float:
        """The gradient times the M-step, if that is a Newton step.

        An exact M-step needs none, as it gains little only where the gradient is small.
        """
        return 0.0

    def mean_step(self, parameters: Any, total: Summation) -> FamilyParameters | None:
        """Better means, if the M-step is slow to move them."""
        return None

    def without_variance(self, parameters: Any) -> Array:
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
    def lost_df(self, moments: Any, parameters: Any) -> list[Array]:
        """For each smooth term, the degrees of freedom that it loses in each cluster."""

    @abstractmethod
    def stand_in(self, parameters: Any) -> StandIn:
        """The clusters as normals, in the coordinates of its blocks' `least_squares`."""

    @abstractmethod
    def from_stand_in(self, stand_in: StandIn, like: Any | None = None) -> FamilyParameters:
        """The nearest parameters; what normals leave open is taken from `like`."""

    def maximise_spread(self, moments: Any, previous: Any, means_of: Any) -> Any | None:
        """The M-step with the means held at those of `means_of`, if it has one."""
        return None

    def least_points(self, k: int) -> tuple[float, float]:
        """What k clusters of one covariance need for a bounded likelihood, and to be trusted.

        Near an exact fit the likelihood has high, meaningless peaks.
        """
        return k * self.layout.n_specific + 0.5, 2 * (
            self.n_parameters(k) - self.layout.n_common
        )

    # Neighbouring models

    @abstractmethod
    def with_covariance(self, covariance: Covariance) -> "Component": ...

    def with_estimated_smoothing(self, moments: Any, parameters: Any) -> "Component | None":
        """With the weights of any roughness estimated around a maximum."""
        return None

    def with_heavy_tails(self) -> "Component | None":
        """The nearest model in which wild curves get little weight; it may be this one."""
        return None

    def quicker(self) -> "Component | None":
        """The same with a cheap approximation of its density, if it has a costly one."""
        return None

    def overdispersed(self) -> "Component | None":
        """A model of the same blocks whose variance is free, if this one's is not."""
        return None

    # Curves as they were read

    def prepare(self, block: Any) -> Block:
        """The form in which this model fits a block that was read for its family."""
        return block

    def unprepared_stand_in(self, parameters: Any) -> StandIn:
        """`stand_in`, for blocks as they were read."""
        return self.stand_in(parameters)

    def screened(self, data: Blocks) -> list[Blocks]:
        """The responses in which distance shows a curve to be wild; it may have no points."""
        return []

    def distances(self, block: Any, parameters: Any) -> tuple[Array, Array]:
        """In those responses: curves' squared Mahalanobis distances, (K, n), and lengths."""
        normals = self.unprepared_stand_in(parameters)
        return steps.distances(block.least_squares, normals)[0], block.lengths


class Component(Fitting, Searching):
    """The model of any number of responses."""

    def at_entry(self, block: Any) -> Block | None:
        """With delayed entry, what made these curves enter: that they had no event before."""
        return None

    @abstractmethod
    def free_parameters(self, parameters: Any) -> FreeParameters:
        """All that inference needs."""

    @abstractmethod
    def by_response(self, parameters: Any) -> Sequence[tuple["Regression", Any]]:
        """Each response's model and parameters."""

    @abstractmethod
    def join(
        self, parts: Sequence[Any], seen: Array, profile: Array, is_complete: bool
    ) -> Block:
        """One block from each response's, which holds the curves that (R, n) `seen` marks.

        `is_complete` promises that all curves of the data have all responses.
        """

    def drawn(self, parameters: Any, labels: Array, rng: np.random.Generator) -> list[Drawn]:
        """What each response is simulated from, once all that they share has been drawn."""
        return [Drawn(m.prediction(own), labels) for m, own in self.by_response(parameters)]

    @abstractmethod
    def from_arrays(self, arrays: Mapping[str, Array]) -> FamilyParameters:
        """Undo the parameters' `arrays`."""

    @abstractmethod
    def describe_covariance(self, k: int, effects: str) -> str:
        """As in 'rank 2, shared'; `effects` is what the formula would call its deviations."""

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
        """The same from the `Columns` of m times, and (n, m) values with NaN for a gap.

        `is_orthonormal` promises that D_i'D_i = I for every curve of the data.
        """

    @abstractmethod
    def covariances(self, identified: int) -> tuple[int, tuple[bool, ...]]:
        """The highest rank, where data identify that much; and the sharing worth a search."""

    @abstractmethod
    def with_covariance(self, covariance: Covariance) -> "Regression": ...

    @abstractmethod
    def prediction(self, parameters: Any) -> Prediction: ...

    @abstractmethod
    def reporting(self, parameters: Any) -> Reporting: ...

    def cumulative_hazard(self, parameters: Any, columns: Columns, times: Array) -> Array:
        """Of n subjects, (K, n, T); a response that is no event puts none at risk."""
        return np.zeros((1, len(columns.offset), len(times)))
