"""Agreement between two partitions of the same curves.

Rand's indices count pairs of curves. Of all N pairs, let a be those that the first partition
joins, b those that the second joins, and c those that both do. Then

    Rand index            (N + 2c - a - b) / N
    adjusted Rand index   (c - ab/N) / ((a + b)/2 - ab/N)
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.errors import DataError
from fdaclust.roles.by_curve import ids_of, order_like

Labels: TypeAlias = ArrayLike | Sequence[Hashable]


class _Pairs(NamedTuple):
    """The numbers of pairs of curves: c, a, b and N."""

    in_both: float
    in_first: float
    in_second: float
    total: float


def misclassification_rate(truth: Labels, labels: Labels) -> float:
    """The share of curves that are wrong under the best one-to-one matching of labels.

    Parameters
    ----------
    truth
        One label a curve, of any type.
    labels
        Those of another partition: in the same order, unless both are indexed by id.

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> fc.misclassification_rate(["a", "a", "b", "b"], [2, 2, 1, 2])
    0.25
    """
    from scipy.optimize import linear_sum_assignment

    table = _cross_table(truth, labels)
    matched = table[linear_sum_assignment(table, maximize=True)].sum()
    return float((table.sum() - matched) / table.sum())


def rand_index(truth: Labels, labels: Labels) -> float:
    """The share of pairs of curves that both partitions join, or both part.

    Parameters
    ----------
    truth
        One label a curve, of any type.
    labels
        Those of another partition: in the same order, unless both are indexed by id.

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> fc.rand_index([1, 1, 2, 2], [1, 1, 1, 2])
    0.5
    """
    pairs = _count_pairs(truth, labels)
    if pairs.total == 0:
        return 1.0
    return (pairs.total + 2 * pairs.in_both - pairs.in_first - pairs.in_second) / pairs.total


def adjusted_rand_index(truth: Labels, labels: Labels) -> float:
    """Hubert and Arabie's index: 1 for equal partitions, and 0 on average by chance.

    Parameters
    ----------
    truth
        One label a curve, of any type.
    labels
        Those of another partition: in the same order, unless both are indexed by id.

    Returns
    -------
    float
        At most 1.

    Examples
    --------
    >>> fc.adjusted_rand_index([1, 1, 2, 2], ["x", "x", "y", "y"])
    1.0
    """
    return _adjusted_rand(_count_pairs(truth, labels))


def adjusted_rand_of_table(table: Array) -> float:
    """The same index from a cross table of counts, which may be weighted."""

    def pairs_within(sizes: Array) -> float:
        return float(np.sum(sizes * (sizes - 1) / 2))

    pairs = _Pairs(
        in_both=pairs_within(table),
        in_first=pairs_within(table.sum(axis=1)),
        in_second=pairs_within(table.sum(axis=0)),
        total=pairs_within(table.sum()),
    )
    return _adjusted_rand(pairs)


def _adjusted_rand(pairs: _Pairs) -> float:
    """Both parts of the fraction are multiplied by 2N, so that whole counts stay exact."""
    c, a, b, total = pairs
    denominator = (a + b) * total - 2 * a * b
    if denominator == 0:
        return 1.0
    return 2 * (c * total - a * b) / denominator


def _count_pairs(first: Labels, second: Labels) -> _Pairs:
    """Without a cross table, which would be huge for partitions into many small parts."""

    def pairs_within(codes: Array) -> int:
        _, sizes = np.unique(codes, return_counts=True)
        return int((sizes * (sizes - 1) // 2).sum())

    rows, columns = _codes(first, second)
    cells = rows * (columns.max() + 1) + columns
    return _Pairs(
        in_both=pairs_within(cells),
        in_first=pairs_within(rows),
        in_second=pairs_within(columns),
        total=len(rows) * (len(rows) - 1) // 2,
    )


def _cross_table(first: Labels, second: Labels) -> Array:
    """The number of curves with each pair of labels, which are in sorted order."""
    rows, columns = _codes(first, second)
    table = np.zeros((rows.max() + 1, columns.max() + 1), dtype=np.int64)
    np.add.at(table, (rows, columns), 1)
    return table


def _codes(first: Labels, second: Labels) -> tuple[Array, Array]:
    """Each partition's labels as 0, 1, 2..., with the curves in the order of the first."""
    order = order_like(ids_of(first), ids_of(second))
    first = np.asarray(first)
    second = np.asarray(second)
    if first.ndim != 1 or first.shape != second.shape or first.size == 0:
        raise DataError(
            f"The labels have shapes {first.shape} and {second.shape}. Give two flat "
            "arrays with one label for each curve."
        )
    if pd.isna(first).any() or pd.isna(second).any():
        raise DataError("Some labels are missing. Leave those curves out of both.")
    first_codes, _ = pd.factorize(first, sort=True)
    second_codes, _ = pd.factorize(second[order], sort=True)
    return first_codes, second_codes
