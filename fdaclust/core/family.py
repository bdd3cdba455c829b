"""`Family`: a user's choice of distribution. It reads a response, and makes the model of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.component import Regression
from fdaclust.core.points import Columns
from fdaclust.core.standardisation import Standardisation
from fdaclust.core.structure import Covariance, Layout, Structure
from fdaclust.errors import ModelError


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
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def support(self) -> Support:
        return Support(self.limits)

    @property
    def bound_formulas(self) -> tuple[str, ...]:
        """The columns, or arithmetic on them, that it needs as the `bounds` of `Columns`."""
        return ()

    def at(self, columns: Columns) -> "Family":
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
