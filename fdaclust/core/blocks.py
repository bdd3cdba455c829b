"""Curves in blocks: all that estimation knows of the data.

A family decides what a block holds: sufficient statistics, or the points themselves.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.stand_in import LeastSquares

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
