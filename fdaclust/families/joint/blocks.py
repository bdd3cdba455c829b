"""The blocks of several responses, curve by curve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import concatenate
from fdaclust.core.normal.statistics import (
    LENGTH,
    ONE,
    SQUARE,
    GaussianBlock,
    GridBlock,
    RaggedBlock,
    packed_rows,
)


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
