"""What pointwise families keep of the curves."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import CACHED_VALUES
from fdaclust.core.normal.statistics import RaggedBlock
from fdaclust.core.points import Columns, Points


class Distinct(NamedTuple):
    """M distinct points; each point's `place` among them; and each curve's counts, (n, M)."""

    columns: Columns
    response: Array
    working: Array
    place: Array
    counts: Any
    counts_by_point: Any


@dataclass(frozen=True, eq=False)
class PointBlock(Points):
    """With a rough value of each point on the link scale, less its offset."""

    working: Array

    @cached_property
    def least_squares(self) -> RaggedBlock:
        return RaggedBlock.of_points(self, np.vstack([self.design, self.working]))

    def pieces(self, size: int) -> list[Self]:
        """They are kept, as each finds its distinct points only once."""
        # Long curves make shorter runs, so that their points stay in the CPU's cache.
        if len(self) <= size and (len(self) == 1 or len(self.response) <= CACHED_VALUES):
            return [self]
        return [piece for half in self._halves for piece in half.pieces(size)]

    @cached_property
    def _halves(self) -> list[Self]:
        middle = (len(self) + 1) // 2
        return [self.run(0, middle), self.run(middle, len(self))]

    @cached_property
    def distinct(self) -> Distinct:
        """Yearly counts of any number of people take only a few hundred distinct values."""
        from scipy.sparse import csr_array

        table = np.vstack(
            [self.design, self.offset, self.trials, self.auxiliary, self.bounds, self.response]
        )
        # A generic combination of the columns tells rows apart, and sorts far faster.
        key = np.cos(np.arange(1, len(table) + 1) ** 2) @ table
        _, first, place = np.unique(key, return_index=True, return_inverse=True)
        if not np.allclose(table[:, first][:, place], table, rtol=1e-12, atol=1e-12):
            first = place = np.arange(len(key))
        counts = csr_array(
            (np.ones(len(key)), place, np.append(0, self.lengths.cumsum())),
            (len(self), len(first)),
        )
        if len(self) * len(first) < 16 * len(key):
            counts = counts.toarray()
        return Distinct(
            self.columns.take(first),
            self.response[first],
            self.working[first],
            place,
            counts,
            counts.T,
        )
