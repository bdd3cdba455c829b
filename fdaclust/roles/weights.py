"""The weight of each curve, and what it means."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.curves import columns
from fdaclust.errors import DataError, DataWarning, listing, warn
from fdaclust.roles.by_curve import one_each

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
