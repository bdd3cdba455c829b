"""What results ask of a fitted model, whatever its family.

FreeParameters   coordinates around the estimate, and derivatives, for standard errors
Reporting        the estimates and the words of a summary
Prediction       the distribution of a point in a cluster, which is a `Predictive`
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import AnyBlock, Columns, Points, StandIn
from fdaclust.core.structure import FamilyParameters, Layout

_HALVINGS = 40  # of the interval that holds a quantile
_NODES = 19  # of a normal quadrature


# Standard errors


class FreeParameters(ABC):
    """The free parameters of K clusters, numbered from 0.

    `positions`, (K, d), has those on which each cluster's density depends, with -1 for an entry
    that is fixed. The first are the coefficients of its mean, in a `layout`. `units`, (K, d),
    has the order of each one's standard error from one curve.
    """

    def __init__(self, layout: Layout, positions: Array, units: Array) -> None:
        self.layout = layout
        self.positions = positions
        self.units = units
        self.size = int(positions.max()) + 1

    @abstractmethod
    def moved(self, step: Array) -> FamilyParameters:
        """The estimate after a step in these coordinates."""

    @abstractmethod
    def derivatives(self, block: AnyBlock, k: int, weights: Array) -> tuple[Array, Array]:
        """Of log f_k in `positions[k]`.

        Returns each curve's score, (n, d), and minus their weighted Hessian, (d, d).
        """

    def of_response(self, index: int) -> tuple["FreeParameters", int]:
        """Those of one response, and the position of its first among these."""
        return self, 0

    def of_mean(self, k: int, rows: Array) -> tuple[Array, Array]:
        """The positions of cluster k's coefficients, and its mean's gradient at rows of D."""
        size = self.layout.n_fixed
        return self.positions[k, :size], rows[..., :size]

    def rough_errors(self, sizes: Array) -> Array:
        """The order of each one's standard error, with so many curves in each cluster."""
        errors = np.zeros(self.size + 1)  # fixed entries land in the spare last slot
        np.maximum.at(errors, self.positions, self.units / np.sqrt(sizes)[:, None])
        return errors[:-1]

    def roughness_information(self) -> Array:
        """The Hessian of the penalty on the means of smooth terms."""
        hessian = np.zeros((self.size, self.size))
        if self.layout.roughness is None:
            return hessian
        n_fixed = self.layout.n_fixed
        penalty, _ = self.layout.roughness.quadratic(len(self.positions))
        for positions in self.positions[:, :n_fixed]:
            hessian[np.ix_(positions, positions)] += penalty[:n_fixed, :n_fixed]
        return hessian


def numbered(is_common: Array, is_free: Array) -> Array:
    """Positions for the (K, d) entries that are free; a column that `is_common` has one."""
    is_first_cluster = (np.arange(len(is_free)) == 0)[:, None]
    is_new = is_free & (~is_common | is_first_cluster)
    positions = is_new.cumsum().reshape(is_new.shape) - 1
    positions = np.where(is_common, positions[0], positions)
    return np.where(is_free, positions, -1)


# The summary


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
        """The `Family` as a user would write it, with estimated settings filled in."""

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


# Prediction


class Predictive(Protocol):
    """One distribution for each of an array of observations, in standardised units."""

    @property
    def mean(self) -> Array:
        """The centre of each."""

    @property
    def linear(self) -> Array:
        """The linear predictor."""

    @property
    def sensitivity(self) -> Array:
        """The gradient of the linear predictor in the cluster's coefficients, (..., P)."""

    def cdf(self, y: Array) -> Array: ...

    def quantile(self, share: float) -> Array: ...

    def normal_scores(self, y: Array, rng: np.random.Generator) -> Array:
        """Φ⁻¹(F(y)), which is standard normal if the model holds."""

    def nearest_value(self, y: Array) -> Array:
        """The nearest value that an observation can take."""

    def widened(self, variance: Array) -> Self:
        """The same, allowing for an error of this variance in the linear predictor."""


class Prediction(ABC):
    """A response's model at its estimate. Its blocks are those that were read."""

    @abstractmethod
    def predictive(self, k: int, columns: Columns, seen: AnyBlock | None = None) -> Predictive:
        """Of observations in cluster k.

        Without `seen`, they are of a new curve. With the block `seen`, they are of each of
        those curves given its points, and the columns end in the shape (n or 1, T).
        """

    @abstractmethod
    def own_coefficients(
        self, block: AnyBlock, k: int, rng: np.random.Generator | None = None
    ) -> Array:
        """The best prediction of each curve's own coefficients, if it is in cluster k, (n, c).

        With `rng`, a draw from their distribution given the curve.
        """

    @abstractmethod
    def random_effects(self, block: AnyBlock, k: int, units: Units) -> Array:
        """Expected given each curve, if it is in cluster k, in the user's terms, (n, terms)."""

    @abstractmethod
    def given_own(self, k: int, columns: Columns, coefficients: Array, /) -> Predictive:
        """Of N observations in cluster k, whose curves have (N, c) `coefficients`."""

    @abstractmethod
    def simulate(self, points: Points, labels: Array, rng: np.random.Generator) -> Array:
        """A new response at these points, were their curves in the clusters `labels`."""


@cache
def normal_nodes() -> tuple[Array, Array]:
    """Gauss and Hermite's nodes and weights for the standard normal, (Q,)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return nodes, weights / weights.sum()


def bisect(
    cdf: Callable[[Array], Array],
    share: float,
    low: Array,
    high: Array,
    nearest_value: Callable[[Array], Array],
) -> Array:
    """The quantiles that lie between `low` and `high`; discrete ones need few halvings."""
    for _ in range(_HALVINGS):
        if not np.any(nearest_value(low) < nearest_value(high)):
            break
        middle = (low + high) / 2
        below = cdf(middle) < share
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return nearest_value(high) + 0.0  # never -0.0


class Symmetric(Protocol):
    """A standard distribution that is symmetric about 0, named as in scipy.stats."""

    def cdf(self, x: Array) -> Array: ...

    def ppf(self, share: float) -> Array: ...


@dataclass(frozen=True)
class LocationScale:
    """mean + scale × Z, where Z is `standard`, or else standard normal."""

    mean: Array
    scale: Array
    sensitivity: Array
    standard: Symmetric | None = None

    @property
    def linear(self) -> Array:
        return self.mean

    def cdf(self, y: Array) -> Array:
        from scipy.special import ndtr

        z = (y - self.mean) / self.scale
        return ndtr(z) if self.standard is None else self.standard.cdf(z)

    def quantile(self, share: float) -> Array:
        from scipy.special import ndtri

        z = ndtri(share) if self.standard is None else self.standard.ppf(share)
        return self.mean + self.scale * z

    def normal_scores(self, y: Array, rng: np.random.Generator) -> Array:
        from scipy.special import ndtri

        z = (y - self.mean) / self.scale
        if self.standard is None:
            return z
        # The lower tail keeps its digits where the upper one rounds to 1.
        return -np.sign(z) * ndtri(self.standard.cdf(-np.abs(z)))

    def at_normal_score(self, z: float) -> Array:
        """Undo `normal_scores`."""
        from scipy.special import ndtr

        if self.standard is None:
            return self.mean + self.scale * z
        quantile = -np.sign(z) * self.standard.ppf(ndtr(-abs(z)))
        return self.mean + self.scale * quantile

    def nearest_value(self, y: Array) -> Array:
        return y

    def widened(self, variance: Array) -> Self:
        return replace(self, scale=np.sqrt(self.scale**2 + variance))
