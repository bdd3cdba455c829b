"""Agreement between two partitions of the same curves."""

from typing import Any

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.errors import DataError
from fdaclust.roles.by_curve import ids_of, order_like


def misclassification_rate(truth: Any, labels: Any) -> float:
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

    table = _contingency(truth, labels)
    matched = table[linear_sum_assignment(table, maximize=True)].sum()
    return float((table.sum() - matched) / table.sum())


def rand_index(truth: Any, labels: Any) -> float:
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
    both, first, second, total = _pair_counts(truth, labels)
    return 1.0 if total == 0 else (total + 2 * both - first - second) / total


def adjusted_rand_index(truth: Any, labels: Any) -> float:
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
    return _adjusted(*_pair_counts(truth, labels))


def adjusted_rand_of_table(table: Array) -> float:
    """The same index from a cross table of counts, which may be weighted."""
    margins = table, table.sum(axis=1), table.sum(axis=0), table.sum()
    return _adjusted(*(float(np.sum(counts * (counts - 1) / 2)) for counts in margins))


def _adjusted(both: float, first: float, second: float, total: float) -> float:
    room = (first + second) * total - 2 * first * second
    return 1.0 if room == 0 else 2 * (both * total - first * second) / room


def _contingency(first: Any, second: Any) -> Array:
    """Cross-tabulate two partitions, with labels in sorted order."""
    rows, columns = _codes(first, second)
    table = np.zeros((rows.max() + 1, columns.max() + 1), dtype=np.int64)
    np.add.at(table, (rows, columns), 1)
    return table


def _codes(first: Any, second: Any) -> tuple[Array, Array]:
    order = order_like(ids_of(first), ids_of(second))
    first, second = np.asarray(first), np.asarray(second)
    if first.ndim != 1 or first.shape != second.shape or first.size == 0:
        raise DataError(
            f"The labels have shapes {first.shape} and {second.shape}. Give two flat "
            "arrays with one label for each curve."
        )
    if pd.isna(first).any() or pd.isna(second).any():
        raise DataError("Some labels are missing. Leave those curves out of both.")
    return pd.factorize(first, sort=True)[0], pd.factorize(second[order], sort=True)[0]


def _pair_counts(first: Any, second: Any) -> tuple[int, int, int, int]:
    """Pairs joined by both, by the first, by the second, and all pairs."""

    def pairs(codes: Array) -> int:
        sizes = np.unique(codes, return_counts=True)[1]
        return int((sizes * (sizes - 1) // 2).sum())

    rows, columns = _codes(first, second)
    cells = rows * (columns.max() + 1) + columns
    return pairs(cells), pairs(rows), pairs(columns), len(rows) * (len(rows) - 1) // 2
