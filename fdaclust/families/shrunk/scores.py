"""Split curves into their projection on a few functions, and the remainder."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Composite
from fdaclust.core.linalg import projected_square
from fdaclust.core.normal.statistics import (
    LENGTH,
    SQUARE,
    GaussianBlock,
    GridBlock,
    residual_contrast,
)


class Split(NamedTuple):
    """The statistics of the projections; and each remainder's sum of squares and dimension."""

    scores: GaussianBlock
    squares: Array
    dimensions: Array


def split(block: GaussianBlock, centre: Array, span: Array) -> Split:
    """Project y_i - D_i centre on the columns of D_i span, for an orthonormal (P, a) span.

    A curve with fewer than a points has as many scores as points, and no remainder.
    """
    size = span.shape[1]
    if isinstance(block, GridBlock):
        table = np.ones((size + 3, len(block)))
        table[:SQUARE] = span.T @ block.cross - (centre @ span)[:, None]
        table[SQUARE], table[LENGTH] = np.einsum("an,an->n", *[table[:SQUARE]] * 2), size
        scores: GaussianBlock = GridBlock(table, block.profile)
    else:
        columns = np.vstack([np.pad(span.T, [(0, 0), (0, 1)]), residual_contrast(centre[None])])
        scores = block.combined(columns)
        scores.table[SQUARE], scores.table[LENGTH] = projected_square(
            scores.gram, scores.cross.T
        )
    dimensions = block.lengths - scores.lengths
    squares = np.maximum(block.rss(centre[None])[0] - scores.square, 0)
    return Split(scores, squares * (dimensions > 0), dimensions)


@dataclass(frozen=True, eq=False)
class ScoreBlock(Composite):
    """Curves' statistics, those of their scores, and the log density of each remainder."""

    whole: GaussianBlock
    least_squares: GaussianBlock
    remainder: Array
