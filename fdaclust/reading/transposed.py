"""Read a table with a column for each curve, as plate readers and loggers write."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import variable
from fdaclust.errors import DataWarning, FileFormatError, listing, warn
from fdaclust.reading.cells import Cells, Conventions, looks_like_time
from fdaclust.reading.columns import Roles, cells_at, from_columns, is_row_names, locate
from fdaclust.reading.table import Table
from fdaclust.roles.names import TIME_NAMES, conditions_among


def read_transposed(table: Table, roles: Roles, conventions: Conventions) -> FunctionalData:
    position = table.require(roles.time) if roles.time else locate(table, None, TIME_NAMES) or 0
    described, table = _rows_above_times(table, position)
    positions = [i for i, n in enumerate(table.names) if i != position and not is_row_names(n)]
    if wordy := [i for i in positions if _holds_no_number(table.columns[i])]:
        warn(
            f"Left out {listing([table.names[i] for i in wordy])}, which holds no number.",
            DataWarning,
        )
        positions = [i for i in positions if i not in wordy]
    conditions = conditions_among([table.names[i] for i in positions])
    positions = [i for i in positions if table.names[i] not in conditions]
    headers = pd.Series([table.names[i] for i in positions], dtype=object)
    ids = conventions.ids(Cells(headers, "header", np.ones(len(headers), int))).rename(roles.id)
    roles = roles._replace(time=roles.time or table.names[position])
    times = conventions.times(cells_at(table, position))
    if pd.isna(times).any():
        raise FileFormatError(
            f"line {table.lines[np.argmax(pd.isna(times))]} has no time. Give it one; or if it "
            "describes the curves, put its name, such as 'dose', under "
            f"{table.names[position]!r}."
        )
    curves = from_columns(table, positions, conventions, roles, times, ids, by_row=False)
    kept, found = pd.Index(ids).get_indexer(curves.ids), {}
    for name, (line, row) in described.items():
        cells = Cells(
            pd.Series([row[i] for i in positions], dtype=object), name, np.full(len(ids), line)
        )
        found[name] = variable("curve", conventions.covariate(cells).iloc[kept])
        warn(f"Read line {line} as the covariate {name!r}, not as a time.", DataWarning)
    for name in conditions:
        values = conventions.covariate(cells_at(table, table.require(name)))
        by_time = values.groupby(pd.Index(times)).first()
        found[name] = variable("obs", by_time[access.column(curves, curves.names.time)])
        warn(f"Read {name!r} as a covariate in time, not as a curve.", DataWarning)
    return access.assigned(curves, found)


def _rows_above_times(
    table: Table, position: int
) -> tuple[dict[str, tuple[int, list[Any]]], Table]:
    """Rows such as 'dose' between the header and the first time; and the table below them."""
    cells, count = table.columns[position], 0
    while (
        count < len(cells) / 2
        and isinstance(cell := cells.iloc[count], str)
        and cell[:1].isalpha()
        and not looks_like_time(cell)
    ):
        count += 1
    rows = {
        cells.iloc[i]: (table.lines[i], [each.iloc[i] for each in table.columns])
        for i in range(count)
    }
    columns = [each.iloc[count:].reset_index(drop=True) for each in table.columns]
    return rows, replace(table, columns=columns, lines=table.lines[count:])


def _holds_no_number(column: pd.Series) -> bool:
    return all(
        isinstance(cell, str) and not looks_like_time(cell.strip().replace("−", "-"))
        for cell in column
    )
