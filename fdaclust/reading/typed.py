"""The one place where the columns of a file that has types get ours."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fdaclust.curves.columns import as_long_frame, widened
from fdaclust.errors import DataWarning, listing, warn
from fdaclust.reading.calendars import Calendar
from fdaclust.reading.table import Table

_COMPOUND = frozenset({"mixed", "mixed-integer", "bytes", "complex", "unknown-array"})


@dataclass(frozen=True)
class Stored:
    """A column as its file keeps it. It has no `values` if no curve could use them.

    `labels` name its codes, and a `calendar` makes dates or durations of its numbers. A column
    of a matrix has the matrix's name and its own time as its `place`.
    """

    name: str
    values: Any
    labels: Mapping[Any, str] = field(default_factory=dict)
    calendar: Calendar | None = None
    place: tuple[str, str] | None = None


def stored_columns(frame: pd.DataFrame) -> list[Stored]:
    return [Stored(str(name), column) for name, column in as_long_frame(frame).items()]


def typed_table(stored: Sequence[Stored], codes: Collection[float]) -> Table:
    """Its rows count as its lines. `codes` mark gaps, which a calendar would hide."""
    found = [(each, _typed(each, codes)) for each in stored]
    if unusable := [each.name for each, values in found if values is None]:
        warn(
            f"Left out {listing(unusable)}, which holds no plain numbers, text or dates.",
            DataWarning,
        )
    kept = [(each, values) for each, values in found if values is not None]
    matrices: dict[str, dict[int, str]] = {}
    for position, (each, _) in enumerate(kept):
        if each.place:
            matrices.setdefault(each.place[0], {})[position] = each.place[1]
    return Table(
        [each.name.strip() for each, _ in kept],
        [values.rename(each.name) for each, values in kept],
        np.arange(1, len(kept[0][1]) + 1 if kept else 0),
        labels={each.name.strip(): each.labels for each, _ in kept if each.labels},
        matrices=matrices,
    )


def _typed(column: Stored, codes: Collection[float]) -> pd.Series | None:
    if column.values is None:
        return None
    values = widened(pd.Series(column.values).reset_index(drop=True))
    if pd.api.types.infer_dtype(values, skipna=True) in _COMPOUND:
        return None
    if column.calendar is None or values.dtype.kind not in "iuf":
        return values
    return column.calendar(values.astype(float).mask(values.isin(codes)))
