"""Several responses that are independent given the cluster.

A subject's density is the product over the responses r that it has:

    log f_k(y_i) = Σ_r log f_rk(y_ir).                                `Joint.log_density`

All responses thus inform one posterior. Given that, the M-step falls apart into one for each
response, and most methods here only ask each response's model in turn.

An event is a response like any other. Its factor is h_k(t)^y exp(-H_k(t)), from `EventModel` in
`families/hazards.py`. With delayed entry, `Joint.at_entry` gives the events alone as they stood
at entry, and the mixture divides by their likelihood.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import AnyBlock, Blocks, StandIn, concatenate
from fdaclust.core.mixture import Collapse
from fdaclust.core.model import AnyParameters, Component, Latent, Moments, Regression, Summation
from fdaclust.core.normal.statistics import (
    LENGTH,
    ONE,
    SQUARE,
    GaussianBlock,
    GridBlock,
    RaggedBlock,
    packed_rows,
)
from fdaclust.core.results import FreeParameters
from fdaclust.core.structure import Covariance, Layout

_TRACE = 1e-9  # of a curve's weight in every cluster, as one may hold none with a response


# Blocks and parameters, with a part for each response


@dataclass(frozen=True, eq=False)
class JointBlock:
    """Of n curves, `seen`, (R, n), marks those that have each response.

    Its part holds them alone, and is None if there are none. It has `dimensions` columns,
    and its `scales` bring the responses to one size for starts and splits.
    """

    parts: tuple[AnyBlock, ...]
    seen: Array
    profile: Array
    dimensions: tuple[int, ...]
    scales: tuple[float, ...]
    is_complete: bool  # whether all curves of the data have all responses

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        joined = []
        for of_response in zip(*(block.parts for block in blocks), strict=True):
            present = [part for part in of_response if part]
            joined.append(concatenate(present) if present else None)
        return replace(
            blocks[0],
            parts=tuple(joined),
            seen=np.hstack([block.seen for block in blocks]),
            profile=np.concatenate([block.profile for block in blocks]),
        )

    def __len__(self) -> int:
        return len(self.profile)

    @cached_property
    def lengths(self) -> Array:
        lengths = np.zeros(len(self))
        for part, seen in zip(self.parts, self.seen, strict=True):
            if part:
                lengths[seen] += part.lengths
        return lengths

    @cached_property
    def least_squares(self) -> GaussianBlock:
        """As of one response, whose design has a diagonal block for each."""
        responses = [None if part is None else part.least_squares for part in self.parts]
        grids = [curves for curves in responses if isinstance(curves, GridBlock)]
        if self.is_complete and len(grids) == len(responses):
            return self._stacked_grids(grids)
        return self._stacked_ragged(responses)

    def _stacked_grids(self, grids: Sequence[GridBlock]) -> GridBlock:
        """Orthonormal designs stay so side by side, and need no D'D."""
        pairs = list(zip(grids, self.scales, strict=True))
        cross = [grid.cross / scale for grid, scale in pairs]
        square = sum(grid.square / scale**2 for grid, scale in pairs)
        table = np.vstack([*cross, square, self.lengths, grids[0].table[ONE]])
        return GridBlock(table, self.profile)

    def _stacked_ragged(self, responses: Sequence[GaussianBlock | None]) -> RaggedBlock:
        rows = packed_rows(sum(self.dimensions) + 1)
        table = np.zeros((rows.max() + 3, len(self)))
        ends = np.cumsum(self.dimensions)
        for curves, end, seen, scale in zip(
            responses, ends, self.seen, self.scales, strict=True
        ):
            if curves:
                columns = slice(end - len(curves.cross), end)
                table[rows[columns, columns, None], seen] = np.moveaxis(curves.gram, 0, -1)
                table[rows[-1, columns, None], seen] = curves.cross / scale
                table[SQUARE, seen] += curves.square / scale**2
        table[LENGTH] = self.lengths
        table[ONE] = 1
        return RaggedBlock(table, self.profile)

    def take(self, positions: Array) -> Self:
        seen = self.seen[:, positions]
        places_in_parts = self.seen.cumsum(axis=1)[:, positions] - 1
        parts = []
        for part, has_response, places in zip(self.parts, seen, places_in_parts, strict=True):
            parts.append(part.take(places[has_response]) if has_response.any() else None)
        return replace(self, parts=tuple(parts), seen=seen, profile=self.profile[positions])

    def pieces(self, size: int) -> list[Self]:
        if len(self) <= size:
            return [self]
        runs = np.split(np.arange(len(self)), range(size, len(self), size))
        return [self.take(positions) for positions in runs]


@dataclass(frozen=True, eq=False)
class JointParameters:
    """Those of each response, one after another."""

    parts: tuple[AnyParameters, ...]

    @property
    def k(self) -> int:
        return len(self.parts[0].arrays()["mean"])

    def take(self, clusters: Array) -> Self:
        return type(self)(tuple(each.take(clusters) for each in self.parts))

    def flatten(self, like: Self) -> Array:
        pairs = zip(self.parts, like.parts, strict=True)
        return np.concatenate([part.flatten(other) for part, other in pairs])

    def unflatten(self, vector: Array) -> Self:
        ends = np.cumsum([len(each.flatten(each)) for each in self.parts])
        pairs = zip(self.parts, np.split(vector, ends[:-1]), strict=True)
        return type(self)(tuple(part.unflatten(piece) for part, piece in pairs))

    def arrays(self) -> dict[str, Array]:
        return {
            f"{r}_{name}": values
            for r, part in enumerate(self.parts)
            for name, values in part.arrays().items()
        }


# The model


@dataclass(frozen=True, eq=False)
class Joint(Component):
    """`responses` have covariances of their own, which together are `whole`.

    At any other `covariance` they have independent errors. `scales` are those of the blocks,
    and `units` those of the responses' standardisations, in which the density is.
    """

    responses: tuple[Regression, ...]
    scales: tuple[float, ...]
    units: tuple[float, ...]
    layout: Layout
    covariance: Covariance
    whole: Covariance

    @classmethod
    def of(
        cls, responses: Sequence[Regression], scales: Sequence[float], units: Sequence[float]
    ) -> Self:
        size = sum(model.layout.dimension for model in responses)
        has_covariates = any(model.layout.has_covariates for model in responses)
        layout = Layout(size, 0, np.eye(size), has_specific_covariates=has_covariates)
        whole = Covariance(
            rank=sum(model.covariance.rank for model in responses),
            shared=all(model.covariance.shared for model in responses),
        )
        return cls(tuple(responses), tuple(scales), tuple(units), layout, whole, whole)

    @cached_property
    def parts(self) -> tuple[Regression, ...]:
        """Each response's model at this `covariance`."""
        if self.covariance == self.whole:
            return self.responses
        independent = Covariance(rank=0, shared=self.covariance.shared)
        return tuple(model.with_covariance(independent) for model in self.responses)

    def by_response(
        self, parameters: JointParameters
    ) -> list[tuple[Regression, AnyParameters]]:
        return list(zip(self.parts, parameters.parts, strict=True))

    def join(
        self, parts: Sequence[AnyBlock], seen: Array, profile: Array, is_complete: bool
    ) -> JointBlock:
        dimensions = tuple(model.layout.dimension for model in self.parts)
        return JointBlock(tuple(parts), seen, profile, dimensions, self.scales, is_complete)

    # The E-step

    def log_density(
        self, block: JointBlock, parameters: JointParameters
    ) -> tuple[Array, list[Latent]]:
        total = np.zeros((parameters.k, len(block)))
        latents: list[Latent] = []
        for r, model in enumerate(self.parts):
            part = block.parts[r]
            if not part:
                latents.append(None)
                continue
            log_density, latent = model.log_density(part, parameters.parts[r])
            log_jacobian = np.log(self.units[r]) * part.lengths
            total[:, block.seen[r]] += log_density - log_jacobian
            latents.append(latent)
        return total, latents

    def at_entry(self, block: JointBlock) -> JointBlock | None:
        """The events with delayed entry, as they stood then; every other response is absent."""
        parts = tuple(
            model.at_entry(part) if part else None
            for model, part in zip(self.parts, block.parts, strict=True)
        )
        if not any(parts):
            return None
        is_delayed = np.array([bool(part) for part in parts])
        seen = block.seen & is_delayed[:, None]
        return replace(block, parts=parts, seen=seen, is_complete=False)

    def moments(
        self, block: JointBlock, posterior: Array, latent: list[Latent]
    ) -> tuple[Moments, ...]:
        """Each response's, or None if no curve of the block has it."""
        moments: list[Moments] = []
        for r, model in enumerate(self.parts):
            if block.parts[r]:
                weights = _posterior_of_part(r, block, posterior)
                moments.append(model.moments(block.parts[r], weights, latent[r]))
            else:
                moments.append(None)
        return tuple(moments)

    # The M-step

    def maximise(self, moments: Moments, previous: JointParameters) -> JointParameters:
        _require_every_response(moments)
        updated = (
            model.maximise(moments[r], previous.parts[r]) for r, model in enumerate(self.parts)
        )
        return JointParameters(tuple(updated))

    def start(
        self, block: JointBlock, posterior: Array, near: JointParameters | None
    ) -> JointParameters:
        _require_every_response(block.parts)
        starts = []
        for r, model in enumerate(self.parts):
            weights = _posterior_of_part(r, block, posterior)
            near_part = None if near is None else near.parts[r]
            starts.append(model.start(block.parts[r], weights, near_part))
        return JointParameters(tuple(starts))

    def mean_step(
        self, parameters: JointParameters, total: Summation
    ) -> JointParameters | None:
        def total_of_part(r: int, function: Callable[[AnyBlock, Array], Moments]) -> Moments:
            return total(partial(_applied_to_part, r, function))

        parts = list(parameters.parts)
        has_moved = False
        for r, model in enumerate(self.parts):
            moved = model.mean_step(parts[r], partial(total_of_part, r))
            if moved is not None:
                parts[r] = moved
                has_moved = True
        return JointParameters(tuple(parts)) if has_moved else None

    def penalty(self, parameters: JointParameters) -> float:
        return sum(model.penalty(part) for model, part in self.by_response(parameters))

    def rounding_error(self, moments: Moments, parameters: JointParameters) -> float:
        return sum(
            model.rounding_error(moments[r], parameters.parts[r])
            for r, model in enumerate(self.parts)
        )

    def promised_gain(
        self, moments: Moments, previous: JointParameters, updated: JointParameters
    ) -> float:
        return sum(
            abs(model.promised_gain(moments[r], previous.parts[r], updated.parts[r]))
            for r, model in enumerate(self.parts)
        )

    def without_variance(self, parameters: JointParameters) -> Array:
        floored = [model.without_variance(part) for model, part in self.by_response(parameters)]
        return np.any(np.broadcast_arrays(*floored), axis=0)

    # Searching

    def n_parameters(self, k: int) -> float:
        return sum(model.n_parameters(k) for model in self.parts)

    def lost_df(self, moments: Moments, parameters: JointParameters) -> list[Array]:
        lost = []
        for r, model in enumerate(self.parts):
            lost.extend(model.lost_df(moments[r], parameters.parts[r]))
        return lost

    def stand_in(self, parameters: JointParameters) -> StandIn:
        normals = [model.stand_in(part) for model, part in self.by_response(parameters)]
        means = [each.mean / scale for each, scale in zip(normals, self.scales, strict=True)]
        n_covariances = max(len(each.variance) for each in normals)
        variances = []
        loadings = []
        for k in range(n_covariances):
            variance, root = _stacked_covariance(normals, self.scales, k)
            variances.append(variance)
            loadings.append(root)
        return StandIn(np.hstack(means), np.array(variances), np.array(loadings))

    def from_stand_in(
        self, stand_in: StandIn, like: JointParameters | None = None
    ) -> JointParameters:
        if like is not None:
            return like
        ends = np.cumsum([model.layout.dimension for model in self.parts])
        means = np.split(stand_in.mean, ends[:-1], axis=1)
        parts = []
        for model, mean, scale in zip(self.parts, means, self.scales, strict=True):
            is_specific = np.arange(mean.shape[1]) < model.layout.n_specific
            normals = StandIn(
                mean=scale * mean * is_specific,
                variance=scale**2 * stand_in.variance,
                loadings=np.zeros((*mean.shape, 0)),
            )
            parts.append(model.from_stand_in(normals))
        return JointParameters(tuple(parts))

    def with_covariance(self, covariance: Covariance) -> Self:
        return replace(self, covariance=covariance)

    def with_heavy_tails(self) -> Self | None:
        """The responses' tails are chosen before they are joined."""
        screened = (self.parts[r] for r in self._screened)
        return self if all(model.with_heavy_tails() is model for model in screened) else None

    def quicker(self) -> Self | None:
        if not any(model.quicker() for model in self.parts):
            return None
        responses = tuple(model.quicker() or model for model in self.responses)
        return replace(self, responses=responses)

    def overdispersed(self) -> Self | None:
        if not any(model.overdispersed() for model in self.responses):
            return None
        responses = [model.overdispersed() or model for model in self.responses]
        return self.of(responses, self.scales, self.units)

    # Outlying curves

    @cached_property
    def _screened(self) -> list[int]:
        """The responses in which distance can show a curve to be outlying."""
        return [r for r, model in enumerate(self.parts) if model.screened(Blocks([]))]

    def screened(self, data: Blocks) -> list[Blocks]:
        return [data.transformed(partial(_response_of_all_curves, r)) for r in self._screened]

    def distances(self, block: JointBlock, parameters: JointParameters) -> tuple[Array, Array]:
        total = np.zeros((parameters.k, len(block)))
        total_lengths = np.zeros(len(block))
        for r in self._screened:
            if block.parts[r]:
                distances, lengths = self.parts[r].distances(
                    block.parts[r], parameters.parts[r]
                )
                total[:, block.seen[r]] += distances
                total_lengths[block.seen[r]] += lengths
        return total, total_lengths

    # Results

    def describe_covariance(self, k: int, effects: str) -> str:
        if self.covariance.rank:
            return "by response"
        if k == 1:
            return "independent"
        return "independent, shared" if self.covariance.shared else "independent, by cluster"

    def free_parameters(self, parameters: JointParameters) -> "FreeJoint":
        parts = [model.free_parameters(part) for model, part in self.by_response(parameters)]
        return FreeJoint(self.layout, parts)

    def from_arrays(self, arrays: Mapping[str, Array]) -> JointParameters:
        parts = []
        for r, model in enumerate(self.parts):
            renamed = {name.removeprefix(f"{r}_"): values for name, values in arrays.items()}
            parts.append(model.from_arrays(renamed))
        return JointParameters(tuple(parts))


def _posterior_of_part(r: int, block: JointBlock, posterior: Array) -> Array:
    """That of the curves that have response r."""
    return posterior[:, block.seen[r]] + _TRACE


def _applied_to_part(
    r: int, function: Callable[[AnyBlock, Array], Moments], block: JointBlock, posterior: Array
) -> Moments:
    """A function of response r's block and posterior; None if no curve here has it."""
    if not block.parts[r]:
        return None
    return function(block.parts[r], _posterior_of_part(r, block, posterior))


def _require_every_response(parts: Sequence[object]) -> None:
    """A sample may hold no curve with a rare response, and then cannot be fitted."""
    if not all(parts):
        raise Collapse(np.zeros(1, dtype=int))


def _stacked_covariance(
    normals: Sequence[StandIn], scales: Sequence[float], k: int
) -> tuple[float, Array]:
    """Cluster k's noise variance and loadings, for all responses as one.

    There is one variance, the least. A response with more noise has the rest in its loadings.
    """
    from scipy.linalg import block_diag

    variances = []
    loadings = []
    for response, scale in zip(normals, scales, strict=True):
        _, variance, root = response.cluster(k)
        variances.append(variance / scale**2)
        loadings.append(root / scale)
    least = min(variances)
    blocks = [
        np.hstack([root, np.sqrt(variance - least) * np.eye(len(root))])
        for variance, root in zip(variances, loadings, strict=True)
    ]
    return least, block_diag(*blocks)


def _response_of_all_curves(r: int, block: JointBlock) -> GaussianBlock:
    """Response r for least squares, in which the curves that lack it have no points."""
    alone = JointBlock(
        parts=(block.parts[r],),
        seen=block.seen[r : r + 1],
        profile=block.profile,
        dimensions=(block.dimensions[r],),
        scales=(1,),
        is_complete=block.is_complete,
    )
    return alone.least_squares


# Standard errors


class FreeJoint(FreeParameters):
    """Each response's free parameters, numbered on from those before it."""

    def __init__(self, layout: Layout, parts: list[FreeParameters]) -> None:
        self.parts = parts
        self._starts = np.cumsum([0, *(part.size for part in parts)])
        positions = []
        for part, start in zip(parts, self._starts[:-1], strict=True):
            is_fixed = part.positions < 0
            positions.append(np.where(is_fixed, part.positions, part.positions + start))
        units = np.hstack([part.units for part in parts])
        super().__init__(layout, np.hstack(positions), units)

    def of_response(self, index: int) -> tuple[FreeParameters, int]:
        return self.parts[index], int(self._starts[index])

    def moved(self, step: Array) -> JointParameters:
        pairs = zip(self.parts, np.split(step, self._starts[1:-1]), strict=True)
        return JointParameters(tuple(part.moved(piece) for part, piece in pairs))

    def derivatives(self, block: JointBlock, k: int, weights: Array) -> tuple[Array, Array]:
        """Given the cluster, no response's density depends on another's parameters."""
        size = self.positions.shape[1]
        scores = np.zeros((len(block), size))
        curvature = np.zeros((size, size))
        start = 0
        for free, part, seen in zip(self.parts, block.parts, block.seen, strict=True):
            span = slice(start, start + free.positions.shape[1])
            if part:
                scores[seen, span], curvature[span, span] = free.derivatives(
                    part, k, weights[seen]
                )
            start = span.stop
        return scores, curvature

    def roughness_information(self) -> Array:
        from scipy.linalg import block_diag

        return block_diag(*(each.roughness_information() for each in self.parts))
