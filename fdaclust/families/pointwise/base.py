"""`PointwiseFamily`, which a new family subclasses to give the distribution of one point."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns
from fdaclust.core.model import Levels, Regression, Support
from fdaclust.core.structure import Covariance, Layout, Structure
from fdaclust.errors import DataError, ModelError, listing
from fdaclust.families.pointwise.model import Pointwise, WithSlopes
from fdaclust.families.pointwise.newton import Terms
from fdaclust.families.pointwise.predictor import LinearPredictorFamily

_LARGEST_ETA = 40.0  # of a logarithm or a logit; beyond it, the exponential is held constant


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
    ) -> tuple[Array, Array]:
        """Of Y, given η and γ."""

    @abstractmethod
    def draw(
        self, eta: Array, gamma: Array, columns: Columns, rng: np.random.Generator
    ) -> Array:
        """A random Y at each point."""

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
        if not layout.has_slopes:
            return Pointwise(self, layout, covariance, structure)
        count = layout.deviation.shape[1]
        if count > 2:
            raise ModelError(
                f"family={self.name!r} offers two random effects at most, not {count}, as they "
                "are integrated out numerically. Write (t | id); clusters can still differ in "
                "any way."
            )
        return WithSlopes(self, layout, covariance, structure)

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
        if order and not self.takes_trials:
            return order
        return levels


# Inverse links that cannot overflow


def rate(eta: Array) -> Array:
    """exp(η), up to a largest η."""
    return np.exp(np.minimum(eta, _LARGEST_ETA))


def beyond_largest(eta: Array) -> Array | float:
    """By how much η exceeds that largest one.

    Where `rate` stops growing, a log density must go on along its tangent, and not level off.
    """
    if eta.max(initial=0) > _LARGEST_ETA:
        return np.maximum(eta - _LARGEST_ETA, 0)
    return 0


def logistic(x: Array) -> Array:
    return 1 / (1 + np.exp(np.clip(-x, -_LARGEST_ETA, _LARGEST_ETA)))
