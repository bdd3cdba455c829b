"""The covariates of the clusters' prior probabilities."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.membership import Known, Membership
from fdaclust.design.covariates import reference_values
from fdaclust.design.estimability import standardiser
from fdaclust.design.rows import Orders, in_order, orders_of
from fdaclust.errors import DataError, ModelError, suggestion
from fdaclust.formula.algebra import Terms
from fdaclust.formula.factors import Rows, learn_factors
from fdaclust.formula.matrix import ModelMatrix
from fdaclust.roles.weights import Weights


class Prior(NamedTuple):
    """The model for the clusters' prior probabilities, and each curve's row in it."""

    membership: Membership
    profile: Array

    @property
    def weights(self) -> Array | None:
        """Each curve's."""
        return (
            None if self.membership.weights is None else self.membership.weights[self.profile]
        )

    def take(self, positions: Array) -> "Prior":
        return Prior(self.membership, self.profile[positions])


@dataclass(frozen=True, eq=False)
class MembershipDesign:
    """The logit's matrix, and the map that standardises it. Its rows are one a curve."""

    matrix: ModelMatrix
    scaling: Array
    orders: Orders

    @classmethod
    def learn(cls, terms: Terms, rows: Rows) -> Self:
        matrix = ModelMatrix.of(
            terms, learn_factors(terms, rows, np.ones(rows.size), rows.size)
        )
        if matrix.penalties:
            raise ModelError("s() cannot stand in membership=. Use ns() there.")
        if len(matrix) == 1:
            return cls(matrix, np.ones((1, 1)), {})
        return cls(
            matrix, standardiser(matrix, rows, "The membership formula"), orders_of(rows)
        )

    @property
    def has_covariates(self) -> bool:
        return len(self.matrix) > 1

    def prior(self, rows: Rows, weights: Weights | None, known: Known | None = None) -> Prior:
        profiles = np.ones((1, 1))
        profile: Array = np.zeros(rows.size, dtype=np.int8)
        if self.has_covariates:
            matrix = self.matrix.evaluate(in_order(rows, self.orders))
            distinct, index = np.unique(matrix, axis=0, return_inverse=True)
            profiles, profile = distinct @ self.scaling, index.ravel()
        if weights is None and known is None:
            return Prior(Membership(profiles), profile)
        values = weights.values if weights else None
        return Prior(Membership(profiles[profile], values, known), np.arange(rows.size))

    def row_at(self, at: Mapping[str, Any], training: Rows, weights: Array) -> Array:
        """Standardised, at some covariates; the others stand at their reference."""
        values = reference_values(
            self.matrix.factors, training.columns, dict.fromkeys(training.columns, weights)
        )
        for name in at.keys() - values.keys():
            hint = suggestion(name, values) if values else "Fit with membership=, or omit at=."
            raise DataError(f"The membership model has no covariate {name!r}. {hint}")
        rows = Rows({name: np.full(1, value) for name, value in {**values, **at}.items()}, 1)
        return self.matrix.evaluate(in_order(rows, self.orders))[0] @ self.scaling
