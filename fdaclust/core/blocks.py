"""All that estimation knows of the data: points, blocks, and their Gaussian stand-in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from fdaclust._typing import Array

# --- Curves as their points: what every model is given to make its blocks from.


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

    def take(self, points: Any) -> "Columns":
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
        every = ([getattr(b, each.name) for b in blocks] for each in fields(cls))
        return cls(*(np.concatenate(each, axis=-1) for each in every))

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def starts(self) -> Array:
        """The position of each curve's first point."""
        return np.cumsum(self.lengths) - self.lengths

    def sum_by_curve(self, values: Array) -> Array:
        """Sum (..., N) values within curves, to (..., n)."""
        seen = self.lengths > 0
        if seen.all():
            return np.add.reduceat(values, self.starts, axis=-1)
        sums = np.zeros((*values.shape[:-1], len(self)))
        sums[..., seen] = np.add.reduceat(values, self.starts[seen], axis=-1)
        return sums

    def take(self, positions: Array) -> Self:
        """The curves at these positions."""
        lengths = self.lengths[positions]
        shift = self.starts[positions] - (np.cumsum(lengths) - lengths)
        return self._part(positions, np.repeat(shift, lengths) + np.arange(lengths.sum()))

    def pieces(self, size: int) -> list[Self]:
        """Runs of at most `size` curves each."""
        if len(self) <= size:
            return [self]
        return [self.run(start, start + size) for start in range(0, len(self), size)]

    def run(self, start: int, stop: int) -> Self:
        """The curves from `start` up to `stop`, without a copy."""
        ends = (self.lengths[:end].sum() for end in (start, stop))
        return self._part(slice(start, stop), slice(*ends))

    def _part(self, curves: Array | slice, points: Array | slice) -> Self:
        values = (getattr(self, each.name)[..., points] for each in fields(self)[2:])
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


# --- A Gaussian stand-in for any family, on which starts and splits are proposed.
#
# Proposals need only be rough, as EM then fits the family itself.


VARIANCE_FLOOR = 1e-10  # of the pooled variance; below it, rounding rules the sums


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


# --- Curves in blocks: all that estimation knows of the data.
#
# A family decides what a block holds: sufficient statistics, or the points themselves.


T = TypeVar("T")

BLOCK_SIZE = 8_192  # curves
CACHED_VALUES = 65_536  # the most numbers in a temporary that stays in the CPU's cache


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


def concatenate(blocks: Sequence[Any]) -> Any:
    """Blocks of one kind, or arrays with an entry a curve, as one."""
    if isinstance(blocks[0], np.ndarray):
        return np.concatenate(blocks)
    return blocks[0] if len(blocks) == 1 else type(blocks[0]).join(blocks)


class Composite:
    """A block that is a dataclass of parts with the same curves, the first with lengths."""

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        every = zip(*(block._parts for block in blocks), strict=True)
        return cls(*(concatenate(each) for each in every))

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
            p[start:stop] if isinstance(p, np.ndarray) else p.run(start, stop)
            for p in self._parts
        )
        return type(self)(*parts)

    @cached_property
    def _parts(self) -> list[Any]:
        own: Any = self
        return [getattr(self, each.name) for each in fields(own)]


def masked(block: Block, keep: Array) -> Block:
    """The curves of a block for which `keep` holds."""
    return block.take(np.flatnonzero(keep))


class Blocks:
    """Blocks of curves in memory. A subclass may keep them elsewhere."""

    def __init__(self, blocks: Sequence[Any], sizes: Sequence[int] = ()) -> None:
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
        return joined.take(np.argsort(np.argsort(positions)))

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
        """What stands for each block in `derived`."""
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
        return self.gather(self.order[np.sort(rng.choice(len(self), size, False))])

    def _split(self, *per_curve: Array) -> list[tuple[Array, ...]]:
        ends = np.cumsum(self.sizes)
        return [
            tuple(each[..., end - size : end] for each in per_curve)
            for size, end in zip(self.sizes, ends, strict=True)
        ]

    def _run(
        self, function: Callable[..., T], arguments: Sequence[tuple[Array, ...]]
    ) -> list[T]:
        pairs = zip(self.blocks, arguments, strict=True)
        return [function(block, *each) for block, each in pairs]


def _signature(block: Block) -> Array:
    """A number for each curve that neither units nor the choice of basis change."""
    curves = block.least_squares
    return curves.square + np.einsum("pn,pn->n", curves.cross, curves.cross)
