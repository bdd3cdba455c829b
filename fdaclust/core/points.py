"""Curves as their points: what every model is given to make its blocks from."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array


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
