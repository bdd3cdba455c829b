"""What the models of one response have in common, such as smooth means."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.component import Regression
from fdaclust.core.points import Columns, Points
from fdaclust.core.structure import Covariance, Layout, Structure


@dataclass(frozen=True, eq=False)
class OneResponse(Regression):
    """A family's model for one design and one covariance."""

    family: Any
    layout: Layout
    covariance: Covariance
    structure: Structure

    @cached_property
    def mean_layout(self) -> Layout:
        """That of the stand-in's means, with the penalty that holds under this covariance."""
        roughness, free = self.layout.roughness, self.layout.unpenalised
        if roughness is None or free is None or not self.covariance.rank:
            return self.layout
        return replace(self.layout, roughness=roughness.blind_to(free))

    @abstractmethod
    def mean_information(self, moments: Any, parameters: Any) -> Array:
        """Of each cluster's fixed coefficients, (K, d, d)."""

    def block_of_grid(
        self, columns: Columns, values: Array, profile: Array, is_orthonormal: bool
    ) -> Block:
        seen = ~np.isnan(values)
        columns = columns.take(np.nonzero(seen)[1])
        return self.block_of_points(Points.of(columns, values[seen], seen.sum(axis=1), profile))

    def penalty(self, parameters: Any) -> float:
        if (roughness := self.mean_layout.roughness) is None:
            return 0.0
        mean, _, loadings = self.stand_in(parameters)
        return roughness.penalty(mean, loadings)

    def lost_df(self, moments: Any, parameters: Any) -> list[Array]:
        if (roughness := self.mean_layout.roughness) is None:
            return []
        information = self.mean_information(moments, parameters)
        return list(roughness.lost_df(information, self.mean_layout.n_specific))

    def with_estimated_smoothing(self, moments: Any, parameters: Any) -> Self | None:
        own, whole = self.mean_layout.roughness, self.layout.roughness
        if own is None or whole is None:
            return None
        mean = self.stand_in(parameters).mean
        information = self.mean_information(moments, parameters)
        weights = own.estimated(mean, information, self.layout.n_specific).weights
        roughness = replace(whole, weights=weights)
        return replace(self, layout=replace(self.layout, roughness=roughness))

    def with_covariance(self, covariance: Covariance) -> Regression:
        return replace(self, covariance=covariance)

    def by_response(self, parameters: Any) -> list[tuple[Regression, Any]]:
        return [(self, parameters)]

    def join(
        self, parts: Sequence[Any], seen: Array, profile: Array, is_complete: bool
    ) -> Block:
        return parts[0]

    def describe_covariance(self, k: int, effects: str) -> str:
        (rank, shared, _), (serial, _, proportional) = self.covariance, self.structure
        kind = effects if rank else "serial noise" if serial else "independent"
        sharing = (
            "proportional" if rank and proportional else "shared" if shared else "by cluster"
        )
        return kind if k == 1 else f"{kind}, {sharing}"
