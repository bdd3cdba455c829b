"""What constrains a model's parameters: the roles of the columns, and the covariance."""

from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.roughness import Roughness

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
