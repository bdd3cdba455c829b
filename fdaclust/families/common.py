"""What the models of one response share.

`OneResponse` handles smooth means, and compares and describes covariances. A model whose M-step
has no closed form also keeps its parameters as `TableParameters`, with a row for each cluster,
and takes one `newton_step` in them.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import AnyBlock, Block, Columns, Points
from fdaclust.core.linalg import solve_stacked
from fdaclust.core.model import AnyParameters, Moments, Regression
from fdaclust.core.structure import Covariance, Layout, Structure

_RIDGE = 1e-13  # for a direction with neither score nor curvature
_RADIUS = 2.0  # the longest Newton step, in the parameters' units
# In units of a change that matters: so small that a parameter on its way to infinity is flat.
ROUGH_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class OneResponse(Regression):
    """A family's model for one design and one covariance."""

    family: Any  # each subclass has its own kind of `Family`
    layout: Layout
    covariance: Covariance
    structure: Structure

    @cached_property
    def mean_layout(self) -> Layout:
        """That of the stand-in's means, with the penalty that holds under this covariance."""
        layout = self.layout
        if layout.roughness is None or layout.unpenalised is None or not self.covariance.rank:
            return layout
        return replace(layout, roughness=layout.roughness.blind_to(layout.unpenalised))

    @abstractmethod
    def mean_information(self, moments: Moments, parameters: AnyParameters) -> Array:
        """Of each cluster's fixed coefficients, (K, d, d)."""

    def block_of_grid(
        self, columns: Columns, values: Array, profile: Array, is_orthonormal: bool
    ) -> Block:
        seen = ~np.isnan(values)
        columns = columns.take(np.nonzero(seen)[1])
        return self.block_of_points(Points.of(columns, values[seen], seen.sum(axis=1), profile))

    def penalty(self, parameters: AnyParameters) -> float:
        roughness = self.mean_layout.roughness
        if roughness is None:
            return 0.0
        mean, _, loadings = self.stand_in(parameters)
        return roughness.penalty(mean, loadings)

    def lost_df(self, moments: Moments, parameters: AnyParameters) -> list[Array]:
        roughness = self.mean_layout.roughness
        if roughness is None:
            return []
        information = self.mean_information(moments, parameters)
        return list(roughness.lost_df(information, self.mean_layout.n_specific))

    def with_estimated_smoothing(
        self, moments: Moments, parameters: AnyParameters
    ) -> Self | None:
        """The weights are estimated for the penalty that holds, and stored on the whole one."""
        in_force = self.mean_layout.roughness
        whole = self.layout.roughness
        if in_force is None or whole is None:
            return None
        mean = self.stand_in(parameters).mean
        information = self.mean_information(moments, parameters)
        weights = in_force.estimated(mean, information, self.layout.n_specific).weights
        roughness = replace(whole, weights=weights)
        return replace(self, layout=replace(self.layout, roughness=roughness))

    def with_covariance(self, covariance: Covariance) -> Regression:
        return replace(self, covariance=covariance)

    def by_response(self, parameters: AnyParameters) -> list[tuple[Regression, AnyParameters]]:
        return [(self, parameters)]

    def join(
        self, parts: Sequence[AnyBlock], seen: Array, profile: Array, is_complete: bool
    ) -> Block:
        return parts[0]

    def includes_covariance_of(self, other: Regression, k: int) -> bool:
        if self.covariance.shrunk != other.covariance.shrunk:
            return False
        if other.structure.serial not in (None, self.structure.serial):
            return False
        if self.structure.uncorrelated and not other.structure.uncorrelated:
            return False
        # A shrunk model's rank is learned, and so no constraint.
        if other.covariance.rank > self.covariance.rank and not self.covariance.shrunk:
            return False
        if k == 1 or not self.covariance.shared:
            return True
        has_more_factors = other.structure.proportional and not self.structure.proportional
        return other.covariance.shared and not has_more_factors

    def describe_covariance(self, k: int, effects: str) -> str:
        if self.covariance.rank:
            kind = effects
        elif self.structure.serial:
            kind = "serial noise"
        else:
            kind = "independent"

        if k == 1:
            return kind
        if self.covariance.rank and self.structure.proportional:
            return f"{kind}, proportional"
        if self.covariance.shared:
            return f"{kind}, shared"
        return f"{kind}, by cluster"


# M-steps that are one damped Newton step


class TableParameters(NamedTuple):
    """Those of the mean, of the distribution, and of the random effects.

    Each has a row for each cluster, in which a shared value is repeated.
    """

    mean: Array
    auxiliary: Array
    spread: Array

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        return cls(*(arrays[name] for name in cls._fields))

    @property
    def table(self) -> Array:
        """All side by side, (K, d + a + rank)."""
        return np.hstack(self)

    def take(self, clusters: Array) -> "TableParameters":
        return TableParameters(*(each[clusters] for each in self))

    def flatten(self, like: "TableParameters") -> Array:
        return self.table.ravel()

    def unflatten(self, vector: Array) -> "TableParameters":
        k, d = self.mean.shape
        table = vector.reshape(k, -1)
        end = d + self.auxiliary.shape[1]
        return TableParameters(table[:, :d], table[:, d:end], table[:, end:])

    def arrays(self) -> dict[str, Array]:
        return self._asdict()

    def moved(self, step: Array) -> "TableParameters":
        return self.unflatten(self.table + step)

    def pooled(self, is_common: Array) -> "TableParameters":
        """With one value in each column that is common."""
        return self.unflatten(np.where(is_common, self.table.mean(axis=0), self.table))

    def full_mean(self, layout: Layout) -> Array:
        """With a zero for each column that only random effects use, (K, P)."""
        mean = np.zeros((len(self.mean), layout.dimension))
        mean[:, : layout.n_fixed] = self.mean
        return mean


def penalised(
    score: Array, curvature: Array, at: TableParameters, layout: Layout
) -> tuple[Array, Array]:
    """The (K, p) score and minus the Hessian, less those of any roughness of the means."""
    if layout.roughness is None:
        return score, curvature
    d = layout.n_fixed
    score_of_means, penalty = layout.roughness.penalised(at.full_mean(layout), score[:, :d])
    score = score.copy()
    score[:, :d] = score_of_means
    curvature = curvature.copy()
    curvature[:, :d, :d] += penalty
    return score, curvature


def promised_gain(
    moments: Moments, previous: TableParameters, updated: TableParameters, layout: Layout
) -> float:
    """To first order, from moments that start with the score and the curvature."""
    score, _ = penalised(moments[0], moments[1], previous, layout)
    return float(np.vdot(score, updated.table - previous.table))


def mean_information(curvature: Array, size: int) -> Array:
    """The block of the first `size` parameters, with any negative curvature made positive."""
    values, vectors = np.linalg.eigh(curvature[:, :size, :size])
    return (vectors * np.abs(values)[:, None]) @ vectors.mT


def newton_step(score: Array, curvature: Array, is_common: Array, units: Array) -> Array:
    """A damped Newton step, (K, p), in which the columns that are common move as one.

    Curvature that is negative counts as positive. Levenberg's damping by the size of the
    score bounds the step, and fades at the maximum. A parameter whose maximum is at
    infinity, as under separation, keeps a steady pace until its gains die out.
    """
    has_common = is_common.any()
    average = np.full(len(score), 1 / len(score))

    def pooled(table: Array) -> Array:
        return np.where(is_common, average @ table, table) if has_common else table

    # Measure each parameter in its unit, so that one radius suits all.
    units = pooled(units)
    score = score * units
    curvature = curvature * units[:, None] * units[:, :, None]

    pull = pooled(score)
    damping = np.sqrt((pull * pull).sum(axis=1, keepdims=True)) / _RADIUS
    values, vectors = np.linalg.eigh(curvature)
    values = np.abs(values) + damping

    if not has_common:
        values += _RIDGE * values.sum(axis=1, keepdims=True) + 1e-100
        step = ((score[:, None] @ vectors / values[:, None]) @ vectors.mT)[:, 0]
        return step * units

    # The common columns tie the clusters into one system, in which they come last.
    order = np.argsort(is_common, kind="stable")
    damped = ((vectors * values[:, None]) @ vectors.mT)[:, order][:, :, order]
    step = np.empty(score.shape)
    step[:, order] = solve_stacked(damped, score[:, order], int((~is_common).sum()), average)
    return step * units
