"""`PointwiseFamily`: the distribution of one point."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns
from fdaclust.core.model import Family, Levels, Regression, Support
from fdaclust.core.results import Units
from fdaclust.core.structure import Covariance, Layout, Standardisation, Structure
from fdaclust.errors import DataError, ModelError, listing
from fdaclust.families.common import TableParameters
from fdaclust.families.pointwise.model import Pointwise, WithSlopes
from fdaclust.families.pointwise.newton import Terms

LARGEST_ETA = 40.0  # of a logarithm or a logit; its exponential is held there, against overflow


@dataclass(frozen=True)
class LinearPredictorFamily(Family):
    """A log density in η and any auxiliary parameters γ, which Newton's method fits."""

    ratio_name: ClassVar[str] = ""  # of the exponential of a coefficient
    has_noise: ClassVar[bool] = False  # whether its `unit` is a σ
    # Whether clusters share γ: always, never, or if None as the call's `shared` says.
    shares_auxiliary: ClassVar[bool | None] = None

    def first_auxiliary(self, variance: float) -> Array:
        """A start for γ, given the working response's variance; further entries are 0."""
        return np.zeros(0)

    def auxiliary_designs(self, y: Array, columns: Columns) -> list[Array]:
        """For each further linear predictor, its gradient in γ, (a, N)."""
        return []

    def auxiliary_estimates(self, gamma: Array, units: Units) -> list[tuple[str, float, Array]]:
        """γ as the summary shows it: labels, values, and their gradients."""
        return []

    def unit(self, gamma: Array) -> Any:
        """A change in η that matters, for (..., a) values of γ."""
        return np.ones(gamma.shape[:-1])

    def bounded(self, gamma: Array) -> Array:
        """(K, a) values of γ within the range that can be computed."""
        return gamma

    def stepped(
        self, previous: TableParameters, score: Array, curvature: Array, newton_step: Any
    ) -> TableParameters:
        """After `newton_step(score, curvature)`, which may be taken in other coordinates."""
        return previous.moved(newton_step(score, curvature))

    def overdispersed(self) -> Family | None:
        """A family for the same values whose variance is free, if this one's is not."""
        return None

    def describe(self) -> str:
        """The family in words, for the summary's heading."""
        return self.name

    def standardisation(self, usual: Standardisation, constant: Array) -> Standardisation:
        """The response stays as it is, and unasked, curves deviate in their level alone."""
        return replace(usual, scale=1.0, deviation=constant[:, None])


@dataclass(frozen=True)
class PointwiseFamily(LinearPredictorFamily):
    """A subclass gives the abstract methods, and no more."""

    is_discrete: ClassVar[bool] = False
    takes_trials: ClassVar[bool] = False  # cbind(successes, failures)
    takes_levels: ClassVar[bool] = False  # a factor as the response

    @abstractmethod
    def terms(self, y: Array, trials: Array, eta: Array, *others: Array) -> Terms:
        """log f(y), and its derivatives in η and in the predictors of `auxiliary_designs`."""

    @abstractmethod
    def cdf(self, y: Array, eta: Array, gamma: Array, columns: Columns) -> Array:
        """P(Y ≤ y), for any real y."""

    @abstractmethod
    def mean_and_variance(
        self, eta: Array, gamma: Array, columns: Columns
    ) -> tuple[Array, Array]: ...

    @abstractmethod
    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array: ...

    def nearest_value(self, y: Array, columns: Columns) -> Array:
        """The nearest value that the response can take."""
        return np.maximum(np.round(y), 0)

    def just_below(self, y: Array) -> Array:
        """A value at which `cdf` gives P(Y < y)."""
        return y - 4e-7 * (1 + np.abs(y))

    # The same for all

    def component(
        self, layout: Layout, covariance: Covariance, structure: Structure
    ) -> Regression:
        if layout.has_slopes and (count := layout.deviation.shape[1]) > 2:
            raise ModelError(
                f"family={self.name!r} offers two random effects at most, not {count}, as they "
                "are integrated out numerically. Write (t | id); clusters can still differ in "
                "any way."
            )
        return (WithSlopes if layout.has_slopes else Pointwise)(
            self, layout, covariance, structure
        )

    @property
    def support(self) -> Support:
        return Support(self.limits, self.is_discrete, has_link=True)

    def check_model(self, structure: Structure, has_trials: bool) -> None:
        super().check_model(structure, has_trials and not self.takes_trials)
        if structure.serial or structure.proportional:
            asked = "serial=" if structure.serial else "shared='proportional'"
            raise ModelError(
                f"{asked} is offered for 'gaussian', 't' and 'transformed', not for "
                f"family={self.name!r}. Drop one of the two."
            )

    def levels(self, read: Callable[[], Levels]) -> tuple[Any, ...]:
        if not self.takes_levels:
            return ()
        name, levels, order = read()
        if len(levels) > 2 and (self.takes_trials or not order):
            raise DataError(
                f"{name!r} has the levels {listing(levels)}. family='binomial' takes two; for "
                "more, give their order with pd.Categorical(..., levels, ordered=True), and "
                "use family='ordinal'."
            )
        return levels if self.takes_trials else order or levels
