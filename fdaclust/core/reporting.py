"""What a summary may ask of a fitted response."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from fdaclust._typing import Array
from fdaclust.core.points import Columns
from fdaclust.core.stand_in import StandIn


class Units(NamedTuple):
    """The way from the core's standardised numbers to the user's.

    `scale` is one standardised unit of the response, and `time` one of time. `to_terms`,
    (terms, P), gives the coefficients of the `terms` in which curves deviate; `are_named` says
    whether the formula named them as random effects. `to_auxiliary` gives the coefficients of
    the family's own formula.
    """

    scale: float
    time: float
    mean_length: float
    terms: list[str]
    to_terms: Array
    are_named: bool
    auxiliary_terms: list[str]
    to_auxiliary: Array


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


class Members(NamedTuple):
    """Some points of a cluster's curves, with their quantile residuals and their weights."""

    cluster: int
    columns: Columns
    observed: Array
    normal_scores: Array
    weights: Array


class Reporting(ABC):
    """A response's estimates, and the words that go with them."""

    statistic = "mean"  # what a cluster's curve is
    ratio_name = ""  # of the exponential of a coefficient
    footnotes: tuple[str, ...] = ()
    why_unidentified: tuple[str, ...] = ()

    @abstractmethod
    def family(self) -> Any:
        """As a user would write it, with estimated settings filled in."""

    @abstractmethod
    def describe(self) -> str:
        """The distribution in words; none if it is the plain normal."""

    @abstractmethod
    def in_design(self) -> StandIn:
        """The coefficients, deviations and noise in the design's columns; NaN for no noise."""

    @abstractmethod
    def estimates(self, units: Units) -> list[Estimate]:
        """The rows of the summary that are not coefficients."""

    def random_effects(self, units: Units) -> tuple[list[str], Array]:
        """The terms in which curves deviate, and a root of G in them, (g, terms, r)."""
        return units.terms, units.scale * units.to_terms @ self.in_design().loadings

    def checks(self, clusters: Iterable[Members]) -> dict[int, dict[str, float]]:
        """Any figures that show by cluster whether the distribution fits."""
        return {}

    def transformation(self) -> tuple[Array, Array, Array] | None:
        """If one was learned: values of the response, their transformation, and its knots."""
        return None
