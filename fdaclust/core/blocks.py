"""All that estimation knows of the data.

`Points` are curves as they were observed. A family reduces them to a `Block`, which holds what
it needs: sufficient statistics, or the points themselves. `Blocks` is a whole data set, and
every sum over curves is a `map` over it.

Every block can also present its curves as `LeastSquares`, and every model its clusters as
normals, a `StandIn`. Starts and splits are proposed on those two, whatever the family. They
need only be rough, as EM then fits the family itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import Field, dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from fdaclust._typing import Array

BLOCK_SIZE = 8_192  # curves
CACHED_VALUES = 65_536  # the most numbers in a temporary that stays in the CPU's cache
VARIANCE_FLOOR = 1e-10  # of the pooled variance; below it, rounding rules the sums

T = TypeVar("T")
# A block of the type that one family makes and reads, and that the core does not know.
AnyBlock: TypeAlias = Any


# Points


class Columns(NamedTuple):
    """What is known of some points before their response. They run along the last axes.

    `design` is D', (P, ...), and `auxiliary` has the columns of a family's own formula.
    `time` is in units of its range. `offset` is the part of the linear predictor that has no
    parameter: the formula's offsets, and the fit to all curves together. `bounds`, (b, ...),
    are any limits of censoring, or the times of exit and entry of an event.
    """

    design: Array
    time: Array
    offset: Array
    trials: Array
    auxiliary: Array
    bounds: Array

    @property
    def rows(self) -> Array:
        """D, (..., P)."""
        return np.moveaxis(self.design, 0, -1)

    def take(self, points: Array | slice | int | Sequence[int]) -> "Columns":
        """Those at any index of the last axis."""
        return Columns(*(each[..., points] for each in self))

    def reshaped(self, *shape: int) -> "Columns":
        """With the points of the last axis laid out in this shape."""
        return Columns(*(each.reshape(*each.shape[:-1], *shape) for each in self))


@dataclass(frozen=True, eq=False)
class Ragged:
    """Values at the N points of n curves, curve after curve; a curve may have none.

    `lengths` and `profile` are (n,), as in a `Block`. The fields of a subclass are (..., N).
    """

    lengths: Array
    profile: Array

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        """Several sets of curves as one."""
        joined = []
        for field in fields(cls):
            arrays = [getattr(block, field.name) for block in blocks]
            joined.append(np.concatenate(arrays, axis=-1))
        return cls(*joined)

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def starts(self) -> Array:
        """The position of each curve's first point."""
        return np.cumsum(self.lengths) - self.lengths

    def sum_by_curve(self, values: Array) -> Array:
        """Sum (..., N) values within curves, to (..., n)."""
        has_points = self.lengths > 0
        if has_points.all():
            return np.add.reduceat(values, self.starts, axis=-1)
        sums = np.zeros((*values.shape[:-1], len(self)))
        sums[..., has_points] = np.add.reduceat(values, self.starts[has_points], axis=-1)
        return sums

    def take(self, positions: Array) -> Self:
        """The curves at these positions."""
        lengths = self.lengths[positions]
        new_starts = np.cumsum(lengths) - lengths
        shifts = self.starts[positions] - new_starts
        points = np.repeat(shifts, lengths) + np.arange(lengths.sum())
        return self._part(positions, points)

    def pieces(self, size: int) -> list[Self]:
        """Runs of at most `size` curves each."""
        if len(self) <= size:
            return [self]
        return [self.run(start, start + size) for start in range(0, len(self), size)]

    def run(self, start: int, stop: int) -> Self:
        """The curves from `start` up to `stop`, without a copy."""
        points = slice(self.lengths[:start].sum(), self.lengths[:stop].sum())
        return self._part(slice(start, stop), points)

    def _part(self, curves: Array | slice, points: Array | slice) -> Self:
        point_fields = fields(self)[2:]
        values = (getattr(self, field.name)[..., points] for field in point_fields)
        return type(self)(self.lengths[curves], self.profile[curves], *values)


@dataclass(frozen=True, eq=False)
class Points(Ragged):
    """The fields of `Columns`, and the response."""

    design: Array
    time: Array
    offset: Array
    trials: Array
    auxiliary: Array
    bounds: Array
    response: Array

    @staticmethod
    def of(columns: Columns, response: Array, lengths: Array, profile: Array) -> "Points":
        return Points(lengths, profile, *columns, response)

    @property
    def columns(self) -> Columns:
        return Columns(
            self.design, self.time, self.offset, self.trials, self.auxiliary, self.bounds
        )


# The Gaussian stand-in


class StandIn(NamedTuple):
    """Clusters as normals, y_i ~ N(D_i μ_k, D_i L_k L_k' D_i' + σ_k² I).

    μ is (K, P), σ² is (g,) and L is (g, P, r), where g is 1 if they are shared, else K.
    """

    mean: Array
    variance: Array
    loadings: Array

    def cluster(self, k: int) -> tuple[Array, float, Array]:
        """μ_k, σ_k² and L_k."""
        group = k % len(self.variance)
        return self.mean[k], self.variance[group], self.loadings[group]

    def covariances(self) -> Array:
        """Of a typical curve's least-squares coefficients in each cluster, (K, P, P)."""
        k, size = self.mean.shape
        noise = (self.variance * np.ones(k))[:, None, None] * np.eye(size)
        return self.loadings @ self.loadings.mT + noise


class LeastSquares(Protocol):
    """Curves as far as least squares knows them."""

    def __len__(self) -> int: ...

    def take(self, positions: Array) -> Self:
        """The curves at these positions."""

    def pieces(self, size: int) -> Sequence[Self]:
        """Runs of at most `size` curves each."""

    @property
    def lengths(self) -> Array:
        """m_i, (n,)."""

    @property
    def gram(self) -> Array:
        """D_i'D_i, (n, P, P), or (1, P, P) if all curves have one design."""

    @property
    def cross(self) -> Array:
        """D_i'y_i, (P, n)."""

    @property
    def square(self) -> Array:
        """y_i'y_i, (n,)."""

    @property
    def own_fits(self) -> Array:
        """Each curve's own coefficients, (n, P)."""

    def rss(self, means: Array) -> Array:
        """|y_i - D_i μ_k|² for (K, P) coefficients, (K, n)."""


def weak_ridge(curves: LeastSquares) -> float:
    """A ridge for D'D that pulls toward the pooled fit with a tenth of one point's weight.

    That is enough to keep a sparse curve's own fit from swinging between its points.
    """
    return float(0.1 / curves.lengths.mean())


def own_rss(curves: LeastSquares) -> Array:
    """Each curve's sum of squares about its own fit, (n,)."""
    return curves.square - np.einsum("np,pn->n", curves.own_fits, curves.cross)


# Blocks


class Block(Protocol):
    """Some curves, in whatever form their family needs."""

    def __len__(self) -> int: ...

    @property
    def lengths(self) -> Array:
        """m_i, (n,)."""

    @property
    def profile(self) -> Array:
        """Each curve's row among the distinct membership covariates, (n,)."""

    @property
    def least_squares(self) -> LeastSquares:
        """The same curves for the Gaussian stand-in."""

    def take(self, positions: Array) -> Self:
        """The curves at these positions."""

    def pieces(self, size: int) -> Sequence[Self]:
        """Runs of at most `size` curves each."""

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        """Several blocks as one."""


def concatenate(blocks: Sequence[AnyBlock]) -> AnyBlock:
    """Blocks of one kind, or arrays with an entry a curve, as one."""
    if isinstance(blocks[0], np.ndarray):
        return np.concatenate(blocks)
    if len(blocks) == 1:
        return blocks[0]
    return type(blocks[0]).join(blocks)


class Composite:
    """A block that is a dataclass of parts with the same curves, the first with lengths.

    A part is a block, or an array with an entry for each curve.
    """

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        by_field = zip(*(block._parts for block in blocks), strict=True)
        return cls(*(concatenate(parts) for parts in by_field))

    def __len__(self) -> int:
        return len(self._parts[0])

    @property
    def lengths(self) -> Array:
        return self._parts[0].lengths

    @property
    def profile(self) -> Array:
        return self._parts[0].profile

    def take(self, positions: Array) -> Self:
        return type(self)(*(each.take(positions) for each in self._parts))

    def pieces(self, size: int) -> Sequence[Self]:
        if len(self) <= size:
            return [self]
        return [self.run(start, start + size) for start in range(0, len(self), size)]

    def run(self, start: int, stop: int) -> Self:
        """The curves from `start` up to `stop`, without a copy."""
        parts = (
            part[start:stop] if isinstance(part, np.ndarray) else part.run(start, stop)
            for part in self._parts
        )
        return type(self)(*parts)

    @cached_property
    def _parts(self) -> list[AnyBlock]:
        return [getattr(self, field.name) for field in fields(self)]


def masked(block: Block, keep: Array) -> Block:
    """The curves of a block for which `keep` holds."""
    return block.take(np.flatnonzero(keep))


class Blocks:
    """Blocks of curves in memory. A subclass may keep them elsewhere."""

    def __init__(self, blocks: Sequence[AnyBlock], sizes: Sequence[int] = ()) -> None:
        self.blocks = list(blocks)
        self.sizes = list(sizes) or [len(block) for block in blocks]

    def __len__(self) -> int:
        return sum(self.sizes)

    def map(self, function: Callable[..., T], *per_curve: Array) -> list[T]:
        """Call `function(block, *slices)`; `per_curve` arrays have curves last."""
        if len(self.sizes) == 1:
            return self._run(function, [per_curve])
        return self._run(function, self._split(*per_curve))

    def collect(self, function: Callable[[Block], Array]) -> Array:
        """Join a result that has curves last."""
        return np.concatenate(self.map(function), axis=-1)

    def lazily(self, function: Callable[[Block], Array], like: Array) -> Any:
        """`collect`, put off if the blocks are elsewhere; `like` gives type and height."""
        return self.collect(function)

    def gather(self, positions: Array) -> Block:
        """The curves at these distinct positions, in this order, in memory."""
        chosen = np.zeros(len(self), dtype=bool)
        chosen[positions] = True
        joined = concatenate(self.map(masked, chosen))
        ranks = np.argsort(np.argsort(positions))
        return joined.take(ranks)

    def where(self, keep: Array) -> "Blocks":
        """The curves for which `keep` holds."""
        if keep.all():
            return self
        return Blocks([block for block in self.map(masked, keep) if len(block)])

    def lasting(self) -> "Blocks":
        """The same blocks in a form that outlives any cluster of workers."""
        return self

    def transformed(self, function: Callable[[Block], Block]) -> "Blocks":
        """The same curves, with each block made into another."""
        return self.derived([(function, each) for each in self.handles], self.sizes)

    @property
    def handles(self) -> Sequence[Any]:
        """What stands for each block in `derived`: itself, or a task that makes it."""
        return self.blocks

    def derived(self, calls: Sequence[tuple[Any, ...]], sizes: Sequence[int]) -> "Blocks":
        """New blocks, each from a function and the handles that are its arguments."""
        return Blocks([function(*blocks) for function, *blocks in calls], sizes)

    @cached_property
    def order(self) -> Array:
        """An order of the curves that does not depend on how the input was sorted."""
        return np.argsort(self.collect(_signature))

    def sample(self, size: int, rng: np.random.Generator) -> Block:
        """At most `size` curves. Draws follow `order`, so shuffling changes none."""
        if size >= len(self):
            return self.gather(self.order)
        drawn = rng.choice(len(self), size, replace=False)
        return self.gather(self.order[np.sort(drawn)])

    def _split(self, *per_curve: Array) -> list[tuple[Array, ...]]:
        """For each block, its slices of the arrays."""
        ends = np.cumsum(self.sizes)
        return [
            tuple(array[..., end - size : end] for array in per_curve)
            for size, end in zip(self.sizes, ends, strict=True)
        ]

    def _run(
        self, function: Callable[..., T], arguments: Sequence[tuple[Array, ...]]
    ) -> list[T]:
        pairs = zip(self.blocks, arguments, strict=True)
        return [function(block, *slices) for block, slices in pairs]


def _signature(block: Block) -> Array:
    """A number for each curve that neither units nor the choice of basis change."""
    curves = block.least_squares
    return curves.square + np.einsum("pn,pn->n", curves.cross, curves.cross)
