"""Refuse a model matrix that the data cannot support, and say what would work."""

import numpy as np

from fdaclust._typing import Array
from fdaclust.bases import Basis, BSpline
from fdaclust.core.standardisation import Dependent, inverse_of_independent, triangular_factor
from fdaclust.errors import ModelError, counted
from fdaclust.formula.factors import Rows, Smooth
from fdaclust.formula.matrix import ModelMatrix


def standardiser(matrix: ModelMatrix, rows: Rows, what: str) -> Array:
    """The map that standardises a matrix's columns, which must be independent."""
    try:
        return _inverse_root(matrix.evaluate(rows))
    except Dependent as error:
        raise unsupported(matrix, error.column, rows, what) from None


def _inverse_root(values: Array) -> Array:
    weights = np.full(len(values), 1 / len(values))
    return inverse_of_independent(triangular_factor(values, weights, weights)[:-1, :-1])


def unsupported(matrix: ModelMatrix, column: int, rows: Rows, what: str) -> ModelError:
    """Say why a column cannot be estimated, and what would work."""
    for factor in matrix.factors:
        if isinstance(factor, Smooth):
            x = np.unique(rows.numbers(factor.expression))
            if not _supports(x, factor.basis):
                size = factor.basis.evaluate(x[:1]).shape[1]
                name = factor.expression.variables[0]
                cause = (
                    f"but {name} takes only {counted(len(x), 'distinct value')}"
                    if size > len(x)
                    else f"and the data cannot tell them apart: some have too few "
                    f"values of {name} under them"
                )
                shown = factor.text if factor.expression.call else repr(factor.basis)
                return ModelError(
                    f"{shown} has {size} basis functions, {cause}. {_workable(x, size, name)}"
                )
    return ModelError(
        f"{what} cannot be estimated: in these data the column {matrix.labels[column]} "
        "is a combination of the others. Drop it, or write powers of a variable with "
        "poly()."
    )


def _supports(x: Array, basis: Basis) -> bool:
    try:
        _inverse_root((basis._conditioned(x) or [basis.evaluate(x)])[0])
    except Dependent:
        return False
    return True


def _workable(x: Array, size: int, name: str) -> str:
    if len(x) == 1:
        return f"Curves need at least two values of {name}."
    for df in range(min(size - 1, len(x) - 1, 12), 3, -1):
        knots = tuple(np.quantile(x, np.arange(1, df - 2) / (df - 2)).tolist())
        if _supports(x, BSpline(knots=knots).resolve(x)):
            return f"bs({name}, df={df}), whose knots follow the data, would work."
    return f"poly({name}, {min(3, len(x) - 1)}) would work."
