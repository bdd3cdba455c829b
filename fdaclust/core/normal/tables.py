"""The layout of a table of sufficient statistics, which has a column for each curve.

    on a grid:    D'y (P rows),                         y'y,  m,  1
    ragged:       the upper triangle of [D y]'[D y], to y'y,  m,  1

A residual sum of squares, and most else that EM needs, is linear in the rows. One matrix
product therefore serves all curves and clusters.
"""

from functools import cache
from math import isqrt

import numpy as np

from fdaclust._typing import Array

# The last rows of every table: y'y, the number of points, and 1, which sums weights.
SQUARE, LENGTH, ONE = -3, -2, -1


def grid_rss_weights(means: Array) -> Array:
    """The (K, rows) weights on a grid's table that give y'y - 2 μ'D'y + μ'μ."""
    weights = np.zeros((len(means), means.shape[1] + 3))
    weights[:, :SQUARE] = -2 * means
    weights[:, SQUARE] = 1
    weights[:, ONE] = (means * means).sum(axis=1)
    return weights


def ragged_rss_weights(means: Array) -> Array:
    """The (K, rows) weights on a ragged table that give |y - D μ|²."""
    contrast = residual_contrast(means)
    return form_weights(contrast, contrast)


def residual_contrast(means: Array) -> Array:
    """The vectors (-μ_k, 1), which [D y] turns into residuals."""
    contrast = np.ones((len(means), means.shape[1] + 1))
    contrast[:, :-1] = -means
    return contrast


def form_weights(left: Array, right: Array) -> Array:
    """The weights on a ragged table's rows that give a'[D y]'[D y] b, for stacked a and b."""
    first, second, weight = _entries_of_rows(left.shape[-1])
    upper = left.take(first, axis=-1) * right.take(second, axis=-1)
    return (upper + left.take(second, axis=-1) * right.take(first, axis=-1)) * weight


@cache
def packed_rows(size: int) -> Array:
    """The row of a ragged table that holds each entry of a symmetric matrix."""
    rows = np.zeros((size, size), dtype=int)
    first, second = np.triu_indices(size)
    rows[first, second] = rows[second, first] = np.arange(len(first))
    return rows


def packed_rows_for_height(height: int) -> Array:
    """`packed_rows` of [D y], whose size follows from the height of a ragged table."""
    n_products = height - 2
    return packed_rows((isqrt(8 * n_products + 1) - 1) // 2)


@cache
def _entries_of_rows(size: int) -> tuple[Array, Array, Array]:
    """Each row's two indices, and a weight that keeps the diagonal from counting twice."""
    first, second = (np.append(each, [0, 0]) for each in np.triu_indices(size))
    weight = np.where(first == second, 0.5, 1.0)
    weight[LENGTH:] = 0
    return first, second, weight
