"""Per-curve sufficient statistics: all that estimation knows of the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import isqrt
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from fdaclust._typing import Array

T = TypeVar("T")

BLOCK_SIZE = 8_192  # curves
CACHED_VALUES = 65_536  # the most numbers in a temporary that stays in the CPU's cache


@dataclass(frozen=True, eq=False)
class _Block:
    """A column of `table` for each curve; `profile` indexes its membership covariates."""

    table: Array
    profile: Array

    def __len__(self) -> int:
        return self.table.shape[1]

    @property
    def lengths(self) -> Array:
        """m_i. The row of ones below it lets one product sum weights as well."""
        return self.table[-2]

    @property
    def square(self) -> Array:
        """y_i'y_i, (n,)."""
        return self.table[-3]

    def pieces(self, size: int) -> list[Self]:
        """Views of at most `size` curves each."""
        cuts = (slice(start, start + size) for start in range(0, len(self), size))
        return [type(self)(self.table[:, cut], self.profile[cut]) for cut in cuts]

    def take(self, positions: Array) -> Self:
        """The curves at these positions."""
        return type(self)(self.table.take(positions, axis=1), self.profile[positions])


class GridBlock(_Block):
    """Curves with one design, so that D_i'D_i = I. Rows: D'y (P), y'y, m, 1."""

    @property
    def dimension(self) -> int:
        return len(self.table) - 3

    @property
    def cross(self) -> Array:
        """D_i'y_i, (P, n)."""
        return self.table[:-3]

    @property
    def gram(self) -> Array:
        """D_i'D_i, (1, P, P)."""
        return np.eye(self.dimension)[None]

    def rss(self, means: Array) -> Array:
        """|y_i - D_i μ_k|², (K, n)."""
        return self.rss_weights(means) @ self.table

    @staticmethod
    def rss_weights(means: Array) -> Array:
        """The weights on `table`'s rows that give `rss`."""
        weights = np.zeros((len(means), means.shape[1] + 3))
        weights[:, :-3], weights[:, -3] = -2 * means, 1
        weights[:, -1] = (means * means).sum(axis=1)
        return weights

    @cached_property
    def own_fits(self) -> Array:
        """Each curve's least-squares coefficients, (n, P)."""
        return self.cross.T


class RaggedBlock(_Block):
    """Curves with their own designs. Rows: the upper triangle of [D y]'[D y], m, 1."""

    @property
    def dimension(self) -> int:
        return (isqrt(8 * (len(self.table) - 2) + 1) - 1) // 2 - 1

    @property
    def cross(self) -> Array:
        """D_i'y_i, (P, n)."""
        return self.table[packed_rows(self.dimension + 1)[-1, :-1]]

    @property
    def gram(self) -> Array:
        """D_i'D_i, (n, P, P)."""
        return self.table.T.take(packed_rows(self.dimension + 1)[:-1, :-1], axis=1)

    def rss(self, means: Array) -> Array:
        """|y_i - D_i μ_k|², (K, n)."""
        return self.rss_weights(means) @ self.table

    @staticmethod
    def rss_weights(means: Array) -> Array:
        """The weights on `table`'s rows that give `rss`."""
        contrast = residual_contrast(means)
        return form_weights(contrast, contrast)

    @cached_property
    def own_fits(self) -> Array:
        """Each curve's coefficients, (n, P), shrunk to the pooled fit, which is 0.

        A curve may have fewer points than coefficients.
        """
        return np.linalg.solve(self.gram + ridge(self), self.cross.T[..., None])[..., 0]


Block: TypeAlias = GridBlock | RaggedBlock


def ridge(block: Block) -> Array:
    """It weighs as much as a tenth of a point: enough to tame the gaps between points."""
    return 0.1 / block.lengths.mean() * np.eye(block.dimension)


def own_rss(block: Block) -> Array:
    """Each curve's sum of squares about its own fit, (n,)."""
    return block.square - np.einsum("np,pn->n", block.own_fits, block.cross)


@cache
def packed_rows(size: int) -> Array:
    """The row of a ragged table that holds each entry of a symmetric matrix."""
    rows = np.zeros((size, size), dtype=int)
    first, second = np.triu_indices(size)
    rows[first, second] = rows[second, first] = np.arange(len(first))
    return rows


@cache
def _pairs(size: int) -> tuple[Array, Array, Array]:
    """Each row's two indices, and a weight that keeps the diagonal from counting twice."""
    first, second = (np.append(each, [0, 0]) for each in np.triu_indices(size))
    weight = np.where(first == second, 0.5, 1.0)
    weight[-2:] = 0
    return first, second, weight


def form_weights(left: Array, right: Array) -> Array:
    """The weights on a ragged table's rows that give a'[D y]'[D y] b, for stacked a, b."""
    first, second, weight = _pairs(left.shape[-1])
    upper = left.take(first, axis=-1) * right.take(second, axis=-1)
    return (upper + left.take(second, axis=-1) * right.take(first, axis=-1)) * weight


def residual_contrast(means: Array) -> Array:
    """The vectors (-μ_k, 1), which [D y] turns into residuals."""
    contrast = np.ones((len(means), means.shape[1] + 1))
    contrast[:, :-1] = -means
    return contrast


def concatenate(blocks: Sequence[Block]) -> Block:
    """Blocks of one kind as one."""
    return type(blocks[0])(
        np.concatenate([block.table for block in blocks], axis=1),
        np.concatenate([block.profile for block in blocks]),
    )


class Statistics:
    """Blocks of curves in memory. A subclass may keep them elsewhere."""

    def __init__(self, blocks: Sequence[Any], sizes: Sequence[int] = ()) -> None:
        self.blocks = list(blocks)
        self.sizes = list(sizes) or [len(block) for block in blocks]

    def __len__(self) -> int:
        return sum(self.sizes)

    def map(self, function: Callable[..., T], *per_curve: Array) -> list[T]:
        """Call `function(block, *slices)`; `per_curve` arrays have curves last."""
        if len(self.blocks) == 1:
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

    def where(self, keep: Array) -> "Statistics":
        """The curves for which `keep` holds."""
        if keep.all():
            return self
        return Statistics([block for block in self.map(masked, keep) if len(block)])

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


def masked(block: Block, keep: Array) -> Block:
    """The curves of a block for which `keep` holds."""
    return block.take(np.flatnonzero(keep))


def _signature(block: Block) -> Array:
    """A number for each curve that neither units nor the choice of basis change."""
    return block.square + np.einsum("pn,pn->n", block.cross, block.cross)
