"""An argument that has one value for each curve."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, columns
from fdaclust.errors import DataError
from fdaclust.roles.alignment import ids_of, order_like
from fdaclust.roles.ids import as_index, value_by_curve


def one_each(
    given: Any, argument: str, tables: Sequence[Any], id: str, ids: Array, remedy: str
) -> pd.Series:
    """In the order of `ids`: from a column of the tables, a Series by id, or a list.

    `remedy` is for a column that changes within a curve.
    """
    if isinstance(given, str):
        if all(isinstance(each, FunctionalData) for each in tables):
            # Lazy curves must not be loaded only to find that the name is wrong.
            columns.require_column(given, [name for each in tables for name in each.covariates])
        given = value_by_curve(tables, id, given, remedy)
    if isinstance(given, pd.Series):
        # A column of a long table is a Series too, and its row numbers may look like ids.
        is_by_id = given.index.name == id or len(given) == len(ids)
        if not (is_by_id and given.index.is_unique):
            raise DataError(
                f"A Series of {argument} needs one entry a curve, indexed by {id!r}. "
                "For a column of the table, pass its name."
            )
        given = given.reindex(as_index(ids))
    if np.shape(given) != (len(ids),):
        raise DataError(
            f"{argument} needs a column's name, or a value for each of {len(ids):,} curves."
        )
    return pd.Series(given).iloc[order_like(ids, ids_of(given))].reset_index(drop=True)
