"""The blocks of several responses, curve by curve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import concatenate
from fdaclust.core.normal.statistics import LENGTH, ONE, SQUARE, RaggedBlock, packed_rows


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
    def least_squares(self) -> RaggedBlock:
        """As of one response, whose design has a diagonal block for each."""
        rows, ends = packed_rows(sum(self.dimensions) + 1), np.cumsum(self.dimensions)
        table = np.zeros((rows.max() + 3, len(self)))
        for part, end, seen, scale in zip(
            self.parts, ends, self.seen, self.scales, strict=True
        ):
            if curves := part and part.least_squares:
                own = slice(end - len(curves.cross), end)
                table[rows[own, own, None], seen] = np.moveaxis(curves.gram, 0, -1)
                table[rows[-1, own, None], seen] = curves.cross / scale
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
