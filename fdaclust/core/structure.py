"""What constrains a model's parameters: the roles of the columns, and the covariance."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.roughness import Roughness


class Covariance(NamedTuple):
    """The rank of curves' deviations, and whether all clusters have the same spread."""

    rank: int = 0
    shared: bool = False


@dataclass(frozen=True, eq=False)
class Layout:
    """The roles of the P design columns.

    The coefficients of the first `n_specific` differ by cluster, those of the next
    `n_common` do not, and the rest are zero. A curve's deviation from its cluster lies
    in the span of the orthonormal columns of `deviation`, (P, q). `roughness` penalises
    the means of a model with smooth terms. `has_covariates` is False if all columns are
    specific functions of time. For a pointwise family the last `n_extra` columns are no part of
    the design, and `mean_length` is the square of the constant's coordinates. `effects`, (P,
    q), has the random effects that the formula names. With `has_specific_covariates`, the
    curves of one cluster may lie apart for their covariates alone.
    """

    n_specific: int
    n_common: int
    deviation: Array
    roughness: Roughness | None = None
    has_covariates: bool = False
    n_extra: int = 0
    mean_length: float = 1.0
    effects: Array | None = None
    has_specific_covariates: bool = False

    @property
    def dimension(self) -> int:
        return len(self.deviation)

    @property
    def n_fixed(self) -> int:
        return self.n_specific + self.n_common

    def n_coefficients(self, k: int) -> int:
        """The free coefficients of k clusters' means."""
        return k * self.n_specific + self.n_common

    @cached_property
    def deviation_is_specific(self) -> bool:
        """Whether a cluster's mean can take up any deviation."""
        return bool(np.all(np.abs(self.deviation[self.n_specific :]) < 1e-8))
