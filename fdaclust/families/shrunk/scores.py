"""Split curves into their projection on a few functions, and the remainder."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Composite
from fdaclust.core.normal.statistics import (
    LENGTH,
    SQUARE,
    GaussianBlock,
    GridBlock,
    shifted_columns,
)
from fdaclust.families.elliptical.tails import log_kernel

NU = 4.0


class Split(NamedTuple):
    """The statistics of the projections; and each remainder's sum of squares and dimension."""

    scores: GaussianBlock
    squares: Array
    dimensions: Array


def split(block: GaussianBlock, centre: Array, span: Array) -> Split:
    """Project y_i - D_i centre on the columns of D_i span, for an orthonormal (P, a) span.

    A curve with fewer than a points has as many scores as points, and no remainder. A span
    of all P columns is the identity.
    """
    size = span.shape[1]
    if isinstance(block, GridBlock):
        table = np.ones((size + 3, len(block)))
        table[:SQUARE] = span.T @ block.cross - (centre @ span)[:, None]
        table[SQUARE], table[LENGTH] = np.einsum("an,an->n", *[table[:SQUARE]] * 2), size
        scores: GaussianBlock = GridBlock(table, block.profile)
    elif size == len(span) and not centre.any():
        scores = block.projected
    else:
        scores = block.combined(shifted_columns(centre, span)).projected
    dimensions = block.lengths - scores.lengths
    squares = np.maximum(block.rss(centre[None])[0] - scores.square, 0)
    return Split(scores, squares * (dimensions > 0), dimensions)


def split_on_basis(block: Any) -> Split:
    """With all the columns of the design as the span."""
    size = len(block.cross)
    return split(block, np.zeros(size), np.eye(size))


def log_remainder(parts: Split, noise: float, unit: float = 1.0) -> Array:
    """The log density of t remainders whose squared scale, in this unit, is `noise`."""
    _, squares, dimensions = parts
    kernel = log_kernel(squares / noise, dimensions, NU)
    return kernel - dimensions / 2 * np.log(2 * np.pi * noise * unit**2)


@dataclass(frozen=True, eq=False)
class ScoreBlock(Composite):
    """Curves' statistics, those of their scores, and the log density of each remainder."""

    whole: GaussianBlock
    least_squares: GaussianBlock
    remainder: Array
