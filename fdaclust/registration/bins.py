"""Curves of any lengths as arrays of one shape: their averages in short bins of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array

N_BINS = 150


class Series(NamedTuple):
    """The points of one response: each one's curve, from 0, its time and its value."""

    curve: Array
    t: Array
    y: Array


class Bins(NamedTuple):
    """Each curve's filled bins, (n, M), padded by bins with no `count` of points.

    The M columns run through one response after another, as `response` says.
    """

    t: Array
    y: Array
    count: Array  # type: ignore[assignment]
    response: Array

    @classmethod
    def of(cls, responses: Sequence[Series], n: int) -> "Bins":
        parts = [_binned(each, n) for each in responses]
        t, y, count = (np.hstack(each) for each in zip(*parts, strict=True))
        return cls(
            t, y, count, np.repeat(range(len(parts)), [each[0].shape[1] for each in parts])
        )

    @property
    def n(self) -> int:
        return len(self.t)

    def take(self, curves: Array | slice) -> "Bins":
        return Bins(self.t[curves], self.y[curves], self.count[curves], self.response)

    def by_response(self, values: Array) -> Array:
        """The sums of (n, M) values."""
        return np.bincount(self.response, values.sum(axis=0))

    def on_one_grid(self, values: Array) -> Array:
        """Their sums in every bin of every response, filled or not, (n, R × N_BINS)."""
        size = (self.response[-1] + 1) * N_BINS
        place = size * np.arange(self.n)[:, None] + N_BINS * self.response + _bin_of(self.t)
        return np.bincount(place.ravel(), values.ravel(), self.n * size).reshape(self.n, size)


def _bin_of(t: Array) -> Array:
    return np.clip(t * N_BINS, 0, N_BINS - 1).astype(int)


def _binned(points: Series, n: int) -> Array:
    place = N_BINS * points.curve + _bin_of(points.t)
    count, t, y = (np.bincount(place, each, n * N_BINS) for each in (None, points.t, points.y))
    table = np.reshape(
        [t / np.maximum(count, 1), y / np.maximum(count, 1), count], (3, n, N_BINS)
    )
    is_empty = table[2] == 0
    order = np.argsort(is_empty, axis=1, kind="stable")[
        :, : max(N_BINS - is_empty.sum(1).min(), 1)
    ]
    return np.take_along_axis(table, order[None], axis=2)
