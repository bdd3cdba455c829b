"""Arguments that have one value for each curve, such as weights, matched by id."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, columns
from fdaclust.errors import DataError, DataWarning, listing, warn
from fdaclust.roles.ids import as_index, value_by_curve

# --- Match values that carry the ids of their curves, whatever their order.


def ids_of(values: Any) -> pd.Index | None:
    """The index of a table or an array over curves, unless it may be mere row numbers."""
    if isinstance(values, xr.DataArray):
        return values.indexes.get(values.dims[0]) if values.ndim else None
    if isinstance(values, pd.Series | pd.DataFrame):
        is_numbering = values.index.name is None and values.index.dtype.kind in "iu"
        return None if is_numbering else values.index
    return None


def order_like(ids: Any, own: pd.Index | None) -> Array | slice:
    """What puts `own` in the order of `ids`, if both list the same curves; else no change."""
    if ids is None or own is None or len(ids) != len(own) or not own.is_unique:
        return slice(None)
    places = own.get_indexer(pd.Index(ids, tupleize_cols=False))
    return places if np.array_equal(np.sort(places), np.arange(len(own))) else slice(None)


# --- An argument that has one value for each curve.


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


# --- The weight of each curve, and what it means.


WEIGHT_TYPES = ("frequency", "survey")
_RARE_FREQUENCY = 50  # among patterns that were counted, most are rarer than this


class Weights(NamedTuple):
    """Frequencies; or survey weights, which add up to Kish's effective number of curves."""

    values: Array
    are_frequencies: bool


def curve_weights(
    given: Any, kind: str | None, tables: Sequence[Any], id: str, ids: Array, is_empty: Array
) -> Weights | None:
    """From a column of the tables, a Series by id, or one number for each of `ids`."""
    if given is None:
        return None
    given = one_each(
        given, "weights", tables, id, ids, "A curve has one weight; use its first, say."
    )
    values = np.asarray(columns.as_numbers(given, "weights"), dtype=float)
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
