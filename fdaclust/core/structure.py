"""The shape of a model, apart from its family.

`Covariance`, `Structure` and `Layout` constrain the parameters. `Standardisation` sets the
scale on which they live. `Parameters` holds them, and `criterion` charges for their number.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from math import log
from typing import NamedTuple, Protocol, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.linalg import Roughness
from fdaclust.errors import DataError

SERIAL = ("ar1", "brownian")
_DEPENDENT = 1e-9  # a unit column this near the span of the others adds nothing
_CHUNK = 16_384  # rows


# Constraints on the parameters


class Covariance(NamedTuple):
    """What the search may vary: the rank of curves' deviations, and how clusters share them.

    All have the same spread if it is `shared`, and are drawn toward one if it is `shrunk`.
    """

    rank: int = 0
    shared: bool = False
    shrunk: bool = False


class Structure(NamedTuple):
    """What only a call can ask for: serial noise, a diagonal G, and a G up to a factor."""

    serial: str | None = None
    uncorrelated: bool = False
    proportional: bool = False


@dataclass(frozen=True, eq=False)
class Layout:
    """The roles of the P design columns.

    Attributes
    ----------
    n_specific, n_common
        The first columns have coefficients that differ by cluster, and the next have common
        ones. Any others serve the random effects alone, and their coefficients are zero.
    deviation
        Orthonormal columns, (P, q), that span the random effects: a curve's deviation from its
        cluster.
    roughness
        The penalty on the means, if there are smooth terms.
    effects
        The span of `deviation`, as the formula's own columns.
    unpenalised
        Orthonormal columns in whose span the means go unpenalised, if curves deviate.
    ridge
        What sparse curves that deviate add to their `Roughness`.
    has_covariates
        False if all columns are specific functions of time.
    has_specific_covariates
        Whether the curves of one cluster may lie apart for their covariates alone.
    n_auxiliary
        The number of further columns that a family's own formula has.
    has_slopes
        Whether the formula names random effects other than an intercept.
    mean_length
        The number of points in the average curve.
    """

    n_specific: int
    n_common: int
    deviation: Array
    roughness: Roughness | None = None
    _: KW_ONLY
    effects: Array = field(default_factory=lambda: np.eye(0))
    unpenalised: Array | None = None
    ridge: Array | None = None
    has_covariates: bool = False
    has_specific_covariates: bool = False
    n_auxiliary: int = 0
    has_slopes: bool = False
    mean_length: float = 1.0

    @property
    def dimension(self) -> int:
        return len(self.deviation)

    @property
    def n_fixed(self) -> int:
        return self.n_specific + self.n_common

    def within(self, span: Array) -> "Layout":
        """For an orthonormal span that holds the deviations; a whole one changes nothing."""
        size = span.shape[1]
        if size == self.dimension:
            return self
        return Layout(size, 0, span.T @ self.deviation)

    def n_coefficients(self, k: int) -> int:
        """The free coefficients of k clusters' means."""
        return k * self.n_specific + self.n_common

    @cached_property
    def deviation_is_specific(self) -> bool:
        """Whether a cluster's mean can take up any deviation."""
        return bool(np.all(np.abs(self.deviation[self.n_specific :]) < 1e-8))


# The standardised design and response


class Dependent(ArithmeticError):
    """A column of the design is a combination of the others."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


@dataclass(frozen=True, eq=False)
class Standardisation:
    """D = [fixed, random] @ rotation, and the core's response is y / scale.

    D's columns are orthonormal in the average curve. The core's means are measured from the fit
    to all curves, whose coefficients are `pooled`. `deviation` holds the columns in which
    curves deviate from their cluster, in D's coordinates.
    """

    rotation: Array
    pooled: Array
    scale: float
    deviation: Array
    mean_length: float = 1.0

    @classmethod
    def learn(
        cls,
        matrix: Array,
        n_fixed: int,
        deviating: list[int],
        y: Array,
        counts: Array,
        within: float,
        n_curves: int,
        must_vary: bool = True,
    ) -> "Standardisation":
        """Rows occur `counts` times, with mean response `y` and sum of squares `within`."""
        triangle = triangular_factor(matrix, y, counts / n_curves)
        columns = triangle[:, :-1]
        response = triangle[:, -1]
        rotation = _orthonormalising_rotation(columns, n_fixed)
        pooled = np.zeros(rotation.shape[1])
        pooled[:n_fixed] = response[:n_fixed]

        n_points = counts.sum()
        unexplained = response[n_fixed:]
        residual_variance = (n_curves * unexplained @ unexplained + within) / n_points
        total_variance = (counts @ (y - counts @ y / n_points) ** 2 + within) / n_points
        if must_vary and not (1e-13 * np.abs(y).max()) ** 2 < total_variance < np.inf:
            raise DataError(
                "The response is constant (or beyond the range of floats), so there is "
                "nothing to cluster. Check that it is the right column."
            )
        # When one curve fits all data exactly, the residual is rounding error.
        scale = float(np.sqrt(max(residual_variance, 1e-10 * total_variance)))
        deviation = (columns @ rotation).T @ columns[:, deviating]
        return cls(rotation, pooled, scale, deviation, n_points / n_curves)


def _orthonormalising_rotation(triangle: Array, n_fixed: int) -> Array:
    """The map from the columns [fixed, random] to D, given the R of their QR."""
    rotation = np.zeros((triangle.shape[1], n_fixed))
    rotation[:n_fixed] = inverse_of_independent(triangle[:n_fixed, :n_fixed])
    if triangle.shape[1] == n_fixed:
        return rotation

    # Random effects may reach outside the span of the fixed ones, and then add columns.
    norms = np.linalg.norm(triangle[:, n_fixed:], axis=0) + 1e-300
    _, values, right = np.linalg.svd(triangle[n_fixed:, n_fixed:] / norms)
    directions = right.T / norms[:, None] / np.maximum(values, _DEPENDENT)
    outside = directions[:, values > 100 * _DEPENDENT]
    inside = rotation[:n_fixed] @ triangle[:n_fixed, n_fixed:] @ outside
    return np.hstack([rotation, np.vstack([-inside, outside])])


def triangular_factor(matrix: Array, y: Array, weights: Array) -> Array:
    """The square R of a weighted QR of [matrix, y], taken a chunk of rows at a time."""
    size = matrix.shape[1] + 1
    triangle = np.zeros((size, size))
    for start in range(0, len(y), _CHUNK):
        rows = slice(start, start + _CHUNK)
        chunk = np.column_stack([matrix[rows], y[rows]]) * np.sqrt(weights[rows, None])
        triangle = np.asarray(np.linalg.qr(np.vstack([chunk, triangle]), mode="r"))
    return triangle * np.where(np.diag(triangle) < 0, -1, 1)[:, None]


def inverse_of_independent(triangle: Array) -> Array:
    """Invert an upper triangle, or raise `Dependent` for its first redundant column."""
    norms = np.linalg.norm(triangle, axis=0) + 1e-300
    unit = triangle / norms
    if np.linalg.svd(unit, compute_uv=False)[-1] < _DEPENDENT:
        lengths = np.abs(np.diag(unit))
        is_redundant = lengths <= max(lengths.min(), _DEPENDENT)
        raise Dependent(int(is_redundant.argmax()))
    return np.linalg.inv(unit) / norms[:, None]


# The parameters of a mixture


class FamilyParameters(Protocol):
    """All that code outside a family may do with that family's parameters."""

    def take(self, clusters: Array) -> Self:
        """Those of these clusters, in this order; one may be repeated."""

    def flatten(self, like: Self) -> Array:
        """An unconstrained vector. Where the form is not unique, the one nearest `like`."""

    def unflatten(self, vector: Array) -> Self:
        """Valid parameters of this shape, from any vector of `flatten`'s length."""

    def arrays(self) -> Mapping[str, Array]:
        """Named arrays, from which `Component.from_arrays` makes them again."""


class Parameters(NamedTuple):
    """The family's parameters, and the (K, c) coefficients of the log odds of membership."""

    components: FamilyParameters
    logits: Array

    @property
    def k(self) -> int:
        return len(self.logits)

    def take(self, clusters: Array) -> "Parameters":
        """Those of these clusters, in this order."""
        return Parameters(self.components.take(clusters), self.logits[clusters])

    def flatten(self, like: "Parameters") -> Array:
        """An unconstrained vector, along which EM's steps are lengthened or shortened."""
        return np.concatenate([self.components.flatten(like.components), self.logits.ravel()])

    def unflatten(self, vector: Array) -> "Parameters":
        """Parameters of this shape from a vector like `flatten`'s."""
        components = self.components.unflatten(vector[: -self.logits.size])
        logits = vector[-self.logits.size :].reshape(self.logits.shape)
        return Parameters(components, logits)


# Information criteria, and the least size of a cluster


def criterion(name: str, loglik: float, df: float, n: int, entropy: float) -> float:
    """AIC = -2 L + 2 df; BIC = -2 L + df log n, for n curves; ICL = BIC + 2 entropy."""
    if name == "aic":
        return float(-2 * loglik + df * 2)
    bic = -2 * loglik + df * log(n)
    if name == "icl":
        return float(bic + 2 * entropy)
    return float(bic)


def smallest_cluster(n: int) -> int:
    """Fewer curves than this are a clump in a tail, whose chance size grows as log n."""
    clump = min(max(3, int(log(n))), 8)
    a_quarter = max(n // 4, 1)
    return min(clump, a_quarter)
