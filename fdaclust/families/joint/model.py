"""The product of several responses' densities, with their blocks and parameters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Blocks, StandIn, concatenate
from fdaclust.core.mixture import Collapse
from fdaclust.core.model import Component, Regression, Summation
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

# --- The blocks of several responses, curve by curve.


@dataclass(frozen=True, eq=False)
class JointBlock:
    """Of n curves, `seen`, (R, n), marks those that have each response.

    Its part holds them alone, and is None if there are none. It has `dimensions` columns,
    and its `scales` bring the responses to one size for starts and splits.
    """

    parts: tuple[Any, ...]
    seen: Array
    profile: Array
    dimensions: tuple[int, ...]
    scales: tuple[float, ...]
    is_complete: bool  # whether all curves of the data have all responses

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        every = ([*filter(None, own)] for own in zip(*(b.parts for b in blocks), strict=True))
        return replace(
            blocks[0],
            parts=tuple(concatenate(own) if own else None for own in every),
            seen=np.hstack([each.seen for each in blocks]),
            profile=np.concatenate([each.profile for each in blocks]),
        )

    def __len__(self) -> int:
        return len(self.profile)

    @cached_property
    def lengths(self) -> Array:
        lengths = np.zeros(len(self))
        for part, seen in zip(self.parts, self.seen, strict=True):
            lengths[seen] += part.lengths if part else 0
        return lengths

    @cached_property
    def least_squares(self) -> GaussianBlock:
        """As of one response, whose design has a diagonal block for each."""
        own: list[Any] = [part and part.least_squares for part in self.parts]
        if self.is_complete and all(isinstance(each, GridBlock) for each in own):
            pairs = list(zip(own, self.scales, strict=True))
            square = sum(each.square / scale**2 for each, scale in pairs)
            cross = [each.cross / scale for each, scale in pairs]
            return GridBlock(
                np.vstack([*cross, square, self.lengths, own[0].table[ONE]]), self.profile
            )
        rows, ends = packed_rows(sum(self.dimensions) + 1), np.cumsum(self.dimensions)
        table = np.zeros((rows.max() + 3, len(self)))
        for curves, end, seen, scale in zip(own, ends, self.seen, self.scales, strict=True):
            if curves:
                at = slice(end - len(curves.cross), end)
                table[rows[at, at, None], seen] = np.moveaxis(curves.gram, 0, -1)
                table[rows[-1, at, None], seen] = curves.cross / scale
                table[SQUARE, seen] += curves.square / scale**2
        table[LENGTH], table[ONE] = self.lengths, 1
        return RaggedBlock(table, self.profile)

    def take(self, positions: Array) -> Self:
        seen, places = self.seen[:, positions], self.seen.cumsum(axis=1)[:, positions] - 1
        each = zip(self.parts, seen, places, strict=True)
        parts = tuple(part.take(at[own]) if own.any() else None for part, own, at in each)
        return replace(self, parts=parts, seen=seen, profile=self.profile[positions])

    def pieces(self, size: int) -> list[Self]:
        if len(self) <= size:
            return [self]
        return [
            self.take(each)
            for each in np.split(np.arange(len(self)), range(size, len(self), size))
        ]


# --- The parameters of several responses, one after another.


@dataclass(frozen=True, eq=False)
class JointParameters:
    parts: tuple[Any, ...]

    @property
    def k(self) -> int:
        return len(self.parts[0].arrays()["mean"])

    def take(self, clusters: Array) -> Self:
        return type(self)(tuple(each.take(clusters) for each in self.parts))

    def flatten(self, like: Self) -> Array:
        return np.concatenate(
            [a.flatten(b) for a, b in zip(self.parts, like.parts, strict=True)]
        )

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


class FreeJoint(FreeParameters):
    """Each response's free parameters, numbered on from those before it."""

    def __init__(self, layout: Layout, parts: list[FreeParameters]) -> None:
        self.parts, self._starts = parts, np.cumsum([0, *(each.size for each in parts)])
        pairs = zip((each.positions for each in parts), self._starts, strict=False)
        positions = np.hstack([np.where(at < 0, at, at + start) for at, start in pairs])
        super().__init__(layout, positions, np.hstack([each.units for each in parts]))

    def of_response(self, index: int) -> tuple[FreeParameters, int]:
        return self.parts[index], int(self._starts[index])

    def moved(self, step: Array) -> JointParameters:
        pairs = zip(self.parts, np.split(step, self._starts[1:-1]), strict=True)
        return JointParameters(tuple(part.moved(piece) for part, piece in pairs))

    def derivatives(self, block: JointBlock, k: int, weights: Array) -> tuple[Array, Array]:
        size, start = self.positions.shape[1], 0
        score, curvature = np.zeros((len(block), size)), np.zeros((size, size))
        for free, part, seen in zip(self.parts, block.parts, block.seen, strict=True):
            own = slice(start, start := start + free.positions.shape[1])
            if part:
                score[seen, own], curvature[own, own] = free.derivatives(part, k, weights[seen])
        return score, curvature

    def roughness_information(self) -> Array:
        from scipy.linalg import block_diag

        return block_diag(*(each.roughness_information() for each in self.parts))


# --- The product of several responses' densities.


_TRACE = 1e-9  # of a curve's weight in every cluster, as one may hold none with a response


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
        size = sum(each.layout.dimension for each in responses)
        has_covariates = any(each.layout.has_covariates for each in responses)
        layout = Layout(size, 0, np.eye(size), has_specific_covariates=has_covariates)
        ranks, shared, _ = zip(*(each.covariance for each in responses), strict=True)
        whole = Covariance(sum(ranks), all(shared))
        return cls(tuple(responses), tuple(scales), tuple(units), layout, whole, whole)

    @cached_property
    def parts(self) -> tuple[Regression, ...]:
        if self.covariance == self.whole:
            return self.responses
        plain = Covariance(0, self.covariance.shared)
        return tuple(each.with_covariance(plain) for each in self.responses)

    def _each(self, *given: Any) -> Iterator[tuple[Any, ...]]:
        """Each response's model, with its share of every argument."""
        return zip(self.parts, *(getattr(each, "parts", each) for each in given), strict=True)

    def by_response(self, parameters: JointParameters) -> list[Any]:
        return list(self._each(parameters))

    def join(
        self, parts: Sequence[Any], seen: Array, profile: Array, is_complete: bool
    ) -> JointBlock:
        dimensions = tuple(each.layout.dimension for each in self.parts)
        return JointBlock(tuple(parts), seen, profile, dimensions, self.scales, is_complete)

    def at_entry(self, block: JointBlock) -> JointBlock | None:
        parts = tuple(part and model.at_entry(part) for model, part in self._each(block))
        seen = block.seen & np.array([[bool(each)] for each in parts])
        return replace(block, parts=parts, seen=seen, is_complete=False) if any(parts) else None

    # Fitting

    def log_density(self, block: JointBlock, parameters: JointParameters) -> tuple[Array, Any]:
        total, latents = np.zeros((parameters.k, len(block))), []
        for model, part, own, seen, unit in self._each(
            block, parameters, block.seen, self.units
        ):
            density, latent = model.log_density(part, own) if part else (0, None)
            total[:, seen] += density - np.log(unit) * (part.lengths if part else 0)
            latents.append(latent)
        return total, latents

    def moments(self, block: JointBlock, posterior: Array, latent: Any) -> tuple[Any, ...]:
        each = self._each(block, _weights(block, posterior), latent)
        return tuple(part and model.moments(part, *given) for model, part, *given in each)

    def maximise(self, moments: Any, previous: JointParameters) -> JointParameters:
        _require(moments)
        each = self._each(moments, previous)
        return JointParameters(tuple(model.maximise(*given) for model, *given in each))

    def start(self, block: JointBlock, posterior: Array, near: Any) -> JointParameters:
        _require(block.parts)
        each = self._each(block, _weights(block, posterior), near or [None] * len(self.parts))
        return JointParameters(tuple(model.start(*given) for model, *given in each))

    def penalty(self, parameters: JointParameters) -> float:
        return sum(model.penalty(own) for model, own in self._each(parameters))

    def rounding_error(self, moments: Any, parameters: JointParameters) -> float:
        return sum(m.rounding_error(*given) for m, *given in self._each(moments, parameters))

    def promised_gain(self, moments: Any, previous: Any, updated: Any) -> float:
        each = self._each(moments, previous, updated)
        return sum(abs(model.promised_gain(*given)) for model, *given in each)

    def mean_step(self, parameters: Any, total: Summation) -> JointParameters | None:
        def of_response(r: int, function: Callable[[Any, Array], Any]) -> Any:
            return total(partial(_in_response, r, function))

        each = enumerate(self._each(parameters))
        moved = [model.mean_step(own, partial(of_response, r)) for r, (model, own) in each]
        pairs = zip(moved, parameters.parts, strict=True)
        return JointParameters(tuple(a or b for a, b in pairs)) if any(moved) else None

    def without_variance(self, parameters: JointParameters) -> Array:
        found = (model.without_variance(own) for model, own in self._each(parameters))
        return np.any(np.broadcast_arrays(*found), axis=0)

    # Searching

    def n_parameters(self, k: int) -> float:
        return sum(each.n_parameters(k) for each in self.parts)

    def lost_df(self, moments: Any, parameters: JointParameters) -> list[Array]:
        each = self._each(moments, parameters)
        return [lost for model, *given in each for lost in model.lost_df(*given)]

    def stand_in(self, parameters: JointParameters) -> StandIn:
        """It has one noise variance, so a response with more has the rest as deviations."""
        from scipy.linalg import block_diag

        normals = [model.stand_in(own) for model, own in self._each(parameters)]
        mean = np.hstack([n.mean / s for n, s in zip(normals, self.scales, strict=True)])
        variances, loadings = [], []
        for k in range(max(len(each.variance) for each in normals)):
            own: list[Any] = [
                (*n.cluster(k)[1:], s) for n, s in zip(normals, self.scales, strict=True)
            ]
            variances.append(least := min(v / s**2 for v, _, s in own))
            blocks = (
                np.hstack([axes / s, np.sqrt(v / s**2 - least) * np.eye(len(axes))])
                for v, axes, s in own
            )
            loadings.append(block_diag(*blocks))
        return StandIn(mean, np.array(variances), np.array(loadings))

    def from_stand_in(self, stand_in: StandIn, like: Any = None) -> JointParameters:
        if like:
            return like
        ends, parts = np.cumsum([each.layout.dimension for each in self.parts]), []
        for model, mean, s in self._each(
            np.split(stand_in.mean, ends[:-1], axis=1), self.scales
        ):
            is_own = np.arange(mean.shape[1]) < model.layout.n_specific
            normals = StandIn(
                s * mean * is_own, s**2 * stand_in.variance, np.zeros((*mean.shape, 0))
            )
            parts.append(model.from_stand_in(normals))
        return JointParameters(tuple(parts))

    def with_covariance(self, covariance: Covariance) -> Self:
        return replace(self, covariance=covariance)

    def with_heavy_tails(self) -> Self | None:
        """The responses' tails are chosen before they are joined."""
        screened = (self.parts[r] for r in self._screened)
        return self if all(each.with_heavy_tails() is each for each in screened) else None

    def quicker(self) -> Self | None:
        if not any(each.quicker() for each in self.parts):
            return None
        responses: Any = tuple(each.quicker() or each for each in self.responses)
        return replace(self, responses=responses)

    def overdispersed(self) -> Self | None:
        wider: list[Any] = [each.overdispersed() or each for each in self.responses]
        return (
            None if wider == list(self.responses) else self.of(wider, self.scales, self.units)
        )

    def screened(self, data: Blocks) -> list[Blocks]:
        return [data.transformed(partial(_spread_over_curves, r)) for r in self._screened]

    def distances(self, block: JointBlock, parameters: Any) -> tuple[Array, Array]:
        total, lengths = np.zeros((parameters.k, len(block))), np.zeros(len(block))
        for r in self._screened:
            if part := block.parts[r]:
                distance, own = self.parts[r].distances(part, parameters.parts[r])
                total[:, block.seen[r]] += distance
                lengths[block.seen[r]] += own
        return total, lengths

    @cached_property
    def _screened(self) -> list[int]:
        return [r for r, each in enumerate(self.parts) if each.screened(Blocks([]))]

    # Results

    def describe_covariance(self, k: int, effects: str) -> str:
        if self.covariance.rank:
            return "by response"
        return "independent" + (", shared" if self.covariance.shared else ", by cluster") * (
            k > 1
        )

    def free_parameters(self, parameters: JointParameters) -> FreeJoint:
        return FreeJoint(
            self.layout, [m.free_parameters(own) for m, own in self._each(parameters)]
        )

    def from_arrays(self, arrays: Mapping[str, Array]) -> JointParameters:
        return JointParameters(
            tuple(
                model.from_arrays({n.removeprefix(f"{r}_"): v for n, v in arrays.items()})
                for r, model in enumerate(self.parts)
            )
        )


def _weights(block: JointBlock, posterior: Array) -> list[Array]:
    """Of the curves that have each response."""
    return [posterior[:, seen] + _TRACE for seen in block.seen]


def _require(parts: Sequence[Any]) -> None:
    """A sample may hold no curve with a rare response."""
    if not all(parts):
        raise Collapse(np.zeros(1, dtype=int))


def _in_response(r: int, function: Any, block: JointBlock, posterior: Array) -> Any:
    return block.parts[r] and function(block.parts[r], _weights(block, posterior)[r])


def _spread_over_curves(r: int, block: JointBlock) -> GaussianBlock:
    """One response of all curves, of which those that lack it have no points."""
    own = slice(r, r + 1)
    return JointBlock(
        block.parts[own],
        block.seen[own],
        block.profile,
        block.dimensions[own],
        (1,),
        block.is_complete,
    ).least_squares
