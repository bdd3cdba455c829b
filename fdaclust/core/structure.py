"""What constrains a model's parameters, the scale on which they live, and their criteria."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from math import log
from typing import NamedTuple, Protocol, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.linalg import Roughness
from fdaclust.errors import DataError

# --- What constrains a model's parameters: the roles of the columns, and the covariance.


SERIAL = ("ar1", "brownian")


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

    The coefficients of the first `n_specific` differ by cluster, those of the next
    `n_common` do not, and the rest are zero. A curve's deviation from its cluster lies
    in the span of the orthonormal columns of `deviation`, (P, q), which `effects` has in
    the formula's own columns. `roughness` penalises the means of a model with smooth terms;
    but if curves deviate, not in the span of the orthonormal `unpenalised`.
    Sparse curves then have a `ridge` for their `Roughness` too.
    `has_covariates` is False if all columns are specific functions of time. With
    `has_specific_covariates`, the curves of one cluster may lie apart for their covariates
    alone. A family's own formula has `n_auxiliary` further columns. With `has_slopes`, the
    formula names random effects other than an intercept. Curves have `mean_length` points.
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
        return self if size == self.dimension else Layout(size, 0, span.T @ self.deviation)

    def n_coefficients(self, k: int) -> int:
        """The free coefficients of k clusters' means."""
        return k * self.n_specific + self.n_common

    @cached_property
    def deviation_is_specific(self) -> bool:
        """Whether a cluster's mean can take up any deviation."""
        return bool(np.all(np.abs(self.deviation[self.n_specific :]) < 1e-8))


# --- The standardised design and response on which the core works, and the way back.


_DEPENDENT = 1e-9  # a unit column this near the span of the others adds nothing
_CHUNK = 16_384  # rows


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
        columns, response = triangle[:, :-1], triangle[:, -1]
        rotation = np.zeros((matrix.shape[1], n_fixed))
        rotation[:n_fixed] = inverse_of_independent(columns[:n_fixed, :n_fixed])
        if matrix.shape[1] > n_fixed:
            # Random effects may reach outside the span of the fixed ones.
            norms = np.linalg.norm(columns[:, n_fixed:], axis=0) + 1e-300
            _, values, right = np.linalg.svd(columns[n_fixed:, n_fixed:] / norms)
            beyond = (right.T / norms[:, None] / np.maximum(values, _DEPENDENT))[
                :, values > 100 * _DEPENDENT
            ]
            inside = rotation[:n_fixed] @ columns[:n_fixed, n_fixed:] @ beyond
            rotation = np.hstack([rotation, np.vstack([-inside, beyond])])
        pooled = np.zeros(rotation.shape[1])
        pooled[:n_fixed] = response[:n_fixed]

        total = counts.sum()
        residual = (n_curves * response[n_fixed:] @ response[n_fixed:] + within) / total
        overall = (counts @ (y - counts @ y / total) ** 2 + within) / total
        if must_vary and not (1e-13 * np.abs(y).max()) ** 2 < overall < np.inf:
            raise DataError(
                "The response is constant (or beyond the range of floats), so there is "
                "nothing to cluster. Check that it is the right column."
            )
        # When one curve fits all data exactly, the residual is rounding error.
        scale = float(np.sqrt(max(residual, 1e-10 * overall)))
        deviation = (columns @ rotation).T @ columns[:, deviating]
        return cls(rotation, pooled, scale, deviation, total / n_curves)


def triangular_factor(matrix: Array, y: Array, weights: Array) -> Array:
    """The square R of a weighted QR of [matrix, y], taken a chunk of rows at a time."""
    triangle = np.zeros((matrix.shape[1] + 1,) * 2)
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
        raise Dependent(int(np.argmax(lengths <= max(lengths.min(), _DEPENDENT))))
    return np.linalg.inv(unit) / norms[:, None]


# --- The parameters of a mixture: those of its family, and those of membership.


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
        components, logits = vector[: -self.logits.size], vector[-self.logits.size :]
        return Parameters(
            self.components.unflatten(components), logits.reshape(self.logits.shape)
        )


# --- Information criteria, of which lower is better, and the least size of a cluster.


def criterion(name: str, loglik: float, df: float, n: int, entropy: float) -> float:
    """AIC = -2 L + 2 df; BIC = -2 L + df log n, for n curves; ICL = BIC + 2 entropy."""
    value = -2 * loglik + df * (2 if name == "aic" else log(n))
    return float(value + 2 * entropy if name == "icl" else value)


def smallest_cluster(n: int) -> int:
    """Fewer curves than this are a clump in a tail, whose chance size grows as log n."""
    return min(max(3, int(log(n))), 8, max(n // 4, 1))
