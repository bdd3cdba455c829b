"""A pointwise family with a random slope, alone or beside the random intercept."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.points import Columns
from fdaclust.core.reporting import Units
from fdaclust.families.pointwise.model import Pointwise


@dataclass(frozen=True, eq=False)
class WithSlopes(Pointwise):
    """A curve adds D'Z A u to η, with u standard normal. `spread` has the free entries of A."""

    @cached_property
    def axes(self) -> Array:
        """Z, (P, q), scaled so that D'Z has a mean square of 1."""
        layout = self.layout
        own = layout.effects / np.linalg.norm(layout.effects, axis=0)
        return (own if self.structure.uncorrelated else layout.deviation) * self.constant

    @cached_property
    def constant(self) -> float:
        return float(np.sqrt(self.layout.mean_length))

    @cached_property
    def entries(self) -> tuple[Array, ...]:
        q = self.covariance.rank
        return np.diag_indices(q) if self.structure.uncorrelated else np.tril_indices(q)

    def covariances(self, identified: int) -> tuple[int, tuple[bool, ...]]:
        return self.axes.shape[1], (True,)

    def effects(self, columns: Columns) -> Array:
        return np.tensordot(self.axes.T, columns.design, 1)

    def to_terms(self, units: Units) -> tuple[list[str], Array]:
        return units.terms, units.to_terms @ self.axes
