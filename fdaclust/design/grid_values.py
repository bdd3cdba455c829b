"""Read curves on a common grid, a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import CACHED_VALUES, Block, concatenate
from fdaclust.core.component import Regression
from fdaclust.core.family import Family
from fdaclust.core.points import Columns
from fdaclust.errors import DataError, listing
from fdaclust.formula.expression import Expression

_NOT_FINITE = "Correct these values, mark them as missing, or change the transformation."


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


class Unusable(ArithmeticError):
    """The response cannot be used. Its arguments are the rows, the fault and the remedy."""

    def explain(self, response: str, ids: Array) -> DataError:
        rows, fault, remedy = self.args
        return DataError(f"{response} {fault} in curve {listing(ids[rows])}. {remedy}")


@dataclass(frozen=True)
class GridReader:
    """Turns raw rows of values into the response."""

    response: str
    value: str

    def summarise(self, family: Family, raw: Array, first_row: int) -> GridSummary:
        """The first pass, which fixes the standardisation."""
        parts = []
        for start, y in self._steps(raw):
            invalid, remedy = family.invalid(y, np.ones(1))
            if invalid.any() and (bad := (invalid & np.isfinite(y)).any(axis=1)).any():
                fault = f"has a value that family={family.name!r} cannot have,"
                raise Unusable(first_row + start + np.flatnonzero(bad), fault, remedy)
            mean = np.full(len(y), 1 / len(y)) @ y
            if np.isfinite(mean).all():
                y = y - mean
                counts, observed = (np.full(len(mean), len(y)), np.ones(len(y), dtype=bool))
            else:
                seen = ~np.isnan(raw[start : start + len(y)])
                bad = (seen & ~np.isfinite(y)).any(axis=1)
                if bad.any():
                    raise Unusable(
                        first_row + start + np.flatnonzero(bad), "is not finite", _NOT_FINITE
                    )
                counts, observed = seen.sum(axis=0), np.asarray(seen.any(axis=1))
                mean = np.where(seen, y, 0).sum(axis=0) / np.maximum(counts, 1)
                y = np.where(seen, y - mean, 0)
            parts.append(GridSummary(counts, mean, np.einsum("nm,nm->m", y, y), observed))
        return GridSummary.combine(parts)

    def reduce(
        self,
        raw: Array,
        profile: Array,
        component: Regression,
        columns: Columns,
        scale: float,
        is_orthonormal: bool,
    ) -> Block:
        """The second pass, which makes the model's block."""
        parts = [
            component.block_of_grid(
                columns, y * (1 / scale), profile[start : start + len(y)], is_orthonormal
            )
            for start, y in self._steps(raw)
        ]
        return concatenate(parts)

    def response_of(self, raw: Array) -> Array:
        """The response, after any transformation in the formula."""
        return np.asarray(self._expression.values({self.value: raw}), dtype=float)

    @cached_property
    def _expression(self) -> Expression:
        return Expression(self.response)

    def _steps(self, raw: Array) -> Iterator[tuple[int, Array]]:
        height = max(CACHED_VALUES // raw.shape[1], 16)
        for start in range(0, len(raw), height):
            yield start, self.response_of(raw[start : start + height])
