"""Read curves on a common grid, a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.statistics import CACHED_VALUES, Block, GridBlock, RaggedBlock, packed_rows
from fdaclust.errors import DataError, listing
from fdaclust.formula.expression import Expression


class GridSummary(NamedTuple):
    """By time: the count, mean and sum of squares. By row: whether it has any value."""

    counts: Array
    means: Array
    squares: Array
    observed: Array

    @classmethod
    def combine(cls, parts: list["GridSummary"]) -> "GridSummary":
        counts, means, squares = (np.array([p[i] for p in parts]) for i in range(3))
        total = counts.sum(axis=0)
        mean = (counts * means).sum(axis=0) / np.maximum(total, 1)
        square = (squares + counts * (means - mean) ** 2).sum(axis=0)
        return cls(total, mean, square, np.concatenate([p.observed for p in parts]))


class NotFinite(ArithmeticError):
    """The response is infinite or undefined in these rows."""

    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        self.rows = rows

    def explain(self, response: str, ids: Array) -> DataError:
        return DataError(
            f"{response} is not finite in curve {listing(ids[self.rows])}. Correct "
            "these values, mark them as missing, or change the transformation."
        )


@dataclass(frozen=True)
class GridReader:
    """Turns raw rows of values into the response."""

    response: str
    value: str

    def summarise(self, raw: Array, first_row: int) -> GridSummary:
        """The first pass, which fixes the frame."""
        parts = []
        for start, y in self._steps(raw):
            mean = np.full(len(y), 1 / len(y)) @ y
            if np.isfinite(mean).all():
                y = y - mean
                counts, observed = (np.full(len(mean), len(y)), np.ones(len(y), dtype=bool))
            else:
                seen = ~np.isnan(raw[start : start + len(y)])
                bad = (seen & ~np.isfinite(y)).any(axis=1)
                if bad.any():
                    raise NotFinite(first_row + start + np.flatnonzero(bad))
                counts, observed = seen.sum(axis=0), np.asarray(seen.any(axis=1))
                mean = np.where(seen, y, 0).sum(axis=0) / np.maximum(counts, 1)
                y = np.where(seen, y - mean, 0)
            parts.append(GridSummary(counts, mean, np.einsum("nm,nm->m", y, y), observed))
        return GridSummary.combine(parts)

    def reduce(
        self,
        raw: Array,
        profile: Array,
        design: Array,
        pooled: Array,
        scale: float,
        orthonormal: bool,
    ) -> Block:
        """The second pass. Unless D'D = I for every curve, each gets its own Gram."""
        size, centre = design.shape[1], design @ pooled
        table = np.ones(
            (size + 3 if orthonormal else (size + 1) * (size + 2) // 2 + 2, len(raw))
        )
        for start, y in self._steps(raw):
            part, y = table[:, start : start + len(y)], y - centre
            if orthonormal:
                part[:size], part[-2] = (y @ (design / scale)).T, len(design)
            else:
                seen = ~np.isnan(y)
                y[~seen] = 0
                weights, rows = seen.T.astype(float), packed_rows(size + 1)
                for j in range(size):
                    part[rows[j, j:size]] = (design.T[j:] * design[:, j]) @ weights
                part[rows[size, :size]] = design.T @ y.T / scale
                part[-2] = seen.sum(axis=1)
            part[-3] = np.einsum("nm,nm->n", y, y) / scale**2
        return (GridBlock if orthonormal else RaggedBlock)(table, profile)

    def _steps(self, raw: Array) -> Iterator[tuple[int, Array]]:
        expression = Expression(self.response)
        height = max(CACHED_VALUES // raw.shape[1], 16)
        for start in range(0, len(raw), height):
            values = expression.values({self.value: raw[start : start + height]})
            yield start, np.asarray(values, dtype=float)
