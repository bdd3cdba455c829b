"""Arguments that have one value for each curve, such as weights, matched by id."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, columns
from fdaclust.curves.columns import Vector
from fdaclust.errors import DataError, DataWarning, listing, warn
from fdaclust.roles.ids import Data, as_index, value_by_curve

WEIGHT_TYPES = ("frequency", "survey")
_RARE_FREQUENCY = 50  # among patterns that were counted, most are rarer than this


# Matching by id


def one_each(
    given: str | Vector, argument: str, tables: Sequence[Data], id: str, ids: Array, remedy: str
) -> pd.Series:
    """In the order of `ids`: from a column of the tables, a Series by id, or a list.

    `remedy` is for a column that changes within a curve.
    """
    if isinstance(given, str):
        if all(isinstance(table, FunctionalData) for table in tables):
            # Lazy curves must not be loaded only to find that the name is wrong.
            known = [name for table in tables for name in table.covariates]
            columns.require_column(given, known)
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
    order = order_like(ids, ids_of(given))
    return pd.Series(given).iloc[order].reset_index(drop=True)


def ids_of(values: object) -> pd.Index | None:
    """The index of a table or an array over curves, unless it may be mere row numbers."""
    if isinstance(values, xr.DataArray):
        return values.indexes.get(values.dims[0]) if values.ndim else None
    if isinstance(values, pd.Series | pd.DataFrame):
        is_numbering = values.index.name is None and values.index.dtype.kind in "iu"
        return None if is_numbering else values.index
    return None


def order_like(ids: Vector | None, given: pd.Index | None) -> Array | slice:
    """What puts `given` in the order of `ids`, if both list the same curves; else no change."""
    unchanged = slice(None)
    if ids is None or given is None or len(ids) != len(given) or not given.is_unique:
        return unchanged
    places = given.get_indexer(as_index(ids))
    is_permutation = np.array_equal(np.sort(places), np.arange(len(given)))
    return places if is_permutation else unchanged


# Weights


class Weights(NamedTuple):
    """Frequencies; or survey weights, which add up to Kish's effective number of curves."""

    values: Array
    are_frequencies: bool


def curve_weights(
    given: str | Vector | None,
    kind: str | None,
    tables: Sequence[Data],
    id: str,
    ids: Array,
    is_empty: Array,
) -> Weights | None:
    """From a column of the tables, a Series by id, or one number for each of `ids`."""
    if given is None:
        return None
    remedy = "A curve has one weight; use its first, say."
    by_curve = one_each(given, "weights", tables, id, ids, remedy)
    values = columns.as_numbers(by_curve, "weights")
    # Empty cells of a lazy array are no curves, so their weights must not set the scale.
    values = np.where(is_empty, 0, values)
    for flaw, is_flawed in [("missing", ~np.isfinite(values)), ("negative", values < 0)]:
        if is_flawed.any():
            raise DataError(
                f"The weight is {flaw} in curve {listing(ids[is_flawed])}. Give every "
                "curve a finite weight; 0 leaves it out of the estimates."
            )
    if not values.any():
        raise DataError("Every weight is 0. Check that this is the right column.")
    are_frequencies = _are_frequencies(values, kind)
    # Unequal weights let chance gain more likelihood, which this scale takes back.
    unit = 1 if are_frequencies else values @ values / values.sum()
    return Weights(values / unit, are_frequencies)


def _are_frequencies(values: Array, kind: str | None) -> bool:
    """Whole weights are frequencies, unless `kind` says that they come from a survey."""
    are_whole = bool(np.all(values % 1 == 0))
    if kind == "frequency" and not are_whole:
        raise DataError("Frequencies are whole numbers. Use weight_type='survey' for these.")
    if kind is None and are_whole and np.median(values[values > 0]) >= _RARE_FREQUENCY:
        warn(
            f"The weights are whole, so they were taken as frequencies: as if there were "
            f"{values.sum():,.0f} curves, not {np.count_nonzero(values):,}. If they are survey "
            "weights, that gives false clusters and far too small errors. Say which, with "
            "weight_type='survey' or weight_type='frequency'.",
            DataWarning,
        )
    return are_whole and kind != "survey"
