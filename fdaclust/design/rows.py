"""The variables of some curves as rows, from which model matrices are made."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.schema import starts_of
from fdaclust.curves.time_axis import TimeAxis
from fdaclust.errors import DataError, listing
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Rows

Orders: TypeAlias = Mapping[str, Sequence[Any]]  # the levels of each ordered factor


def observation_rows(curves: FunctionalData, variables: list[str], axis: TimeAxis) -> Rows:
    """Some variables of every observation, with time as numbers."""
    names = curves.names
    columns = {name: access.column(curves, name) for name in variables}
    columns[names.time] = axis.encode(columns[names.time])
    ends = np.cumsum(curves.lengths)

    def where(rows: Array) -> str:
        owners = np.unique(np.searchsorted(ends, rows, side="right"))
        return f"in curve {listing(curves.ids[owners])}"

    return Rows(columns, int(ends[-1]), where)


def with_levels(rows: Rows, response: Expression, levels: Sequence[Any]) -> Rows:
    """Rows whose response is a factor again, if the formula compares it with a level."""
    if not (levels and response.texts):
        return rows
    name = response.variables[0]
    factor = pd.Categorical.from_codes(rows.columns[name].astype(int), list(levels), True)
    return replace(rows, columns={**rows.columns, name: factor})


def curve_rows(curves: FunctionalData, variables: list[str]) -> Rows:
    """Variables that are constant within each curve, one row a curve."""
    columns = {}
    for name in variables:
        columns[name] = access.stored(curves, name)
        if not access.is_constant(curves, name):
            values, starts = access.column(curves, name), starts_of(curves.lengths)
            columns[name] = values[starts]
            varies = np.asarray(values != columns[name].repeat(curves.lengths))
            if varies.any():
                first = np.searchsorted(starts, varies.argmax(), side="right") - 1
                raise DataError(
                    f"Membership needs one value of {name!r} a curve, but it varies in "
                    f"curve {listing([curves.ids[first]])}. Use its baseline or mean."
                )
    return Rows(columns, len(curves), lambda at: f"in curve {listing(curves.ids[at])}")


def orders_of(rows: Rows) -> Orders:
    factors = {n: each for n, each in rows.columns.items() if isinstance(each, pd.Categorical)}
    return {name: list(each.categories) for name, each in factors.items() if each.ordered}


def in_order(rows: Rows, orders: Orders) -> Rows:
    """Rows whose ordered factors have the order of the training data."""
    changed = {}
    for name in orders.keys() & rows.columns.keys():
        levels = list(orders[name])
        values = np.asarray(rows.columns[name], dtype=object)
        if unknown := set(pd.unique(values)) - set(levels):
            raise DataError(
                f"{name!r} has the level {listing(unknown)}, which the fit never saw. Use "
                f"one of {listing(levels)}."
            )
        changed[name] = pd.Categorical(values, levels, ordered=True)
    return replace(rows, columns={**rows.columns, **changed})
