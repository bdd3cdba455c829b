"""Decide which layout a table has, and read it as curves.

A *long* table has a row for each observation, a *wide* one a row for each curve (see wide.py),
and a *transposed* one a column for each curve, as plate readers and loggers write.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import CODES, variable, wrap
from fdaclust.errors import DataWarning, FileFormatError, listing, warn
from fdaclust.reading.cells import Cells, Conventions, looks_like_time
from fdaclust.reading.columns import (
    Roles,
    cells_at,
    curves_from_columns,
    locate,
    read_covariates,
    spare_columns,
    timed_sets,
)
from fdaclust.reading.table import Table
from fdaclust.reading.wide import read_wide
from fdaclust.roles.ids import id_parts, joined_ids
from fdaclust.roles.time import (
    ID_NAMES,
    TIME_NAMES,
    VALUE_NAMES,
    Candidates,
    bare,
    choose_time,
    conditions_among,
    fold,
    likeness_to_time,
)

LAYOUTS = ("long", "wide", "transposed")


def to_curves(
    table: Table,
    roles: Roles,
    layout: str | None,
    conventions: Conventions,
    candidates: Candidates,
) -> FunctionalData:
    """Read the table in the given layout, or in the only one that fits it.

    Without a name for time, it is the likeliest of a model's `candidates`.
    """
    table = _with_joined_id(table, roles.id, conventions)
    if roles.time is None and candidates.names:
        roles = roles._replace(time=_time_among(candidates, table, roles, conventions))
    readers = {"long": _read_long, "wide": read_wide, "transposed": _read_transposed}
    read = readers[layout or _detect_layout(table, roles)]
    return _with_codes(read(table, roles, conventions), table)


def _with_joined_id(table: Table, id: str | None, conventions: Conventions) -> Table:
    """Add the column for an id of several parts, such as 'site:id'."""
    if id is None or table.find(id) is not None:
        return table
    parts = id_parts(id, ())
    if len(parts) == 1:
        return table
    ids = joined_ids([conventions.ids(cells_at(table, table.require(part))) for part in parts])
    return replace(table, names=[*table.names, id], columns=[*table.columns, ids])


def _time_among(
    candidates: Candidates, table: Table, roles: Roles, conventions: Conventions
) -> str:
    """In a long table the values decide. In a wide one, time is what is no plain column."""
    positions = {name: table.find(name) for name in candidates.names}
    absent = [name for name, position in positions.items() if position is None]
    if absent:
        return max(absent, key=likeness_to_time)

    likeliest_name = max(candidates.names, key=likeness_to_time)
    id_position = locate(table, roles.id, ID_NAMES)
    if id_position is None:
        value_position = locate(table, roles.value, VALUE_NAMES)
        spare = spare_columns(table, {*positions.values(), value_position})
        if len(spare) != 1:
            return likeliest_name
        id_position = spare[0]

    columns = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they come when the columns are read
        for name in candidates.names:
            codes = replace(cells_at(table, table.require(name)), labels={})
            columns[name] = conventions.covariate(codes)
    chosen = choose_time(candidates, columns.__getitem__, table.columns[id_position])
    return chosen or likeliest_name


def _detect_layout(table: Table, roles: Roles) -> str:
    """Long or wide. A table that seems transposed is refused, until the user says so."""
    has_time = locate(table, roles.time, TIME_NAMES) is not None
    has_value = locate(table, roles.value, VALUE_NAMES) is not None
    if has_time and has_value and (roles.time or roles.value):
        return "long"
    if table.has_header and not timed_sets(table):
        return "long"
    if fold(roles.value or "") in map(fold, table.matrices):
        return "wide"
    id_position = locate(table, roles.id, ID_NAMES)
    if has_time and id_position is not None and not table.columns[id_position].is_unique:
        return "long"

    first = next(filter(None, table.names), "")
    starts_with_time = (
        bare(first) in TIME_NAMES
        or bare(first).startswith("time")
        or fold(first) == fold(roles.time or "")
    )
    if table.has_header and id_position is None and starts_with_time:
        raise FileFormatError(
            f"it starts with {first!r}, so a row seems to be a time. Pass layout='transposed' "
            "for a curve in each other column; or 'wide' or 'long' if that is not so."
        )
    if not table.has_header or (has_time and has_value):
        raise FileFormatError(
            "its layout is ambiguous. Pass layout='long' (a row an observation), 'wide' "
            "(a row a curve) or 'transposed' (a column a curve)."
        )
    return "wide"


def _with_codes(curves: FunctionalData, table: Table) -> FunctionalData:
    """Factors keep the numbers behind their labels, which count if they are a response."""
    first_header = {
        stem: table.names[next(iter(timed))] for stem, timed in timed_sets(table).items()
    }
    factors = {}
    for name in curves.covariates:
        covariate = access.variable(curves, name)
        # A covariate that was a timed set has the labels of the set's first column.
        header = first_header.get(fold(name), name)
        labels = table.labels.get(name) or table.labels.get(header, {})
        codes = {
            label: float(code) for code, label in labels.items() if not isinstance(code, str)
        }
        if "levels" in covariate.attrs and 0 < len(codes) == len(labels):
            attrs = covariate.attrs | {CODES: codes}
            factors[name] = wrap(str(covariate.dims[0]), covariate.values, attrs)
    return access.assigned(curves, factors) if factors else curves


# Long tables


def _read_long(table: Table, roles: Roles, conventions: Conventions) -> FunctionalData:
    positions = _positions_of_roles(table, roles)
    id_cells, time_cells, value_cells = (cells_at(table, position) for position in positions)
    id = roles.id or id_cells.name
    time = roles.time or time_cells.name
    value = roles.value or value_cells.name

    # R and pandas tell repeated headers apart as bmi, bmi.1, bmi.2.
    second_visit = f"{value_cells.name}.1"
    if second_visit in table.names and id_cells.values.is_unique:
        warn(
            f"Each curve has one point, as {second_visit!r} was read as a covariate. If it is "
            f"a later visit, number the first as well, as in {value_cells.name + '.0'!r}.",
            DataWarning,
        )
    columns = {
        id: conventions.ids(id_cells),
        time: conventions.times(time_cells),
        value: conventions.response(value_cells),
    }
    spare = spare_columns(table, positions)
    columns |= read_covariates(table, spare, [id, time, value], conventions)
    return FunctionalData.from_long(columns, id, time, value)


def _positions_of_roles(table: Table, roles: Roles) -> list[int]:
    """Those of the id, the time and the value. One column left over takes one open role."""
    usual_names = (ID_NAMES, TIME_NAMES, VALUE_NAMES)
    located = [
        table.require(name) if name else locate(table, None, usual)
        for name, usual in zip(roles, usual_names, strict=True)
    ]
    spare = spare_columns(table, located)
    if located.count(None) == 1 and len(spare) == 1:
        id_position, time_position, _ = located
        if id_position is not None or _can_be_id(table, spare[0], time_position):
            located[located.index(None)] = spare[0]

    unknown = [
        f"{role}="
        for role, position in zip(Roles._fields, located, strict=True)
        if position is None
    ]
    if unknown:
        raise FileFormatError(
            f"pass {' and '.join(unknown)} to choose among the columns "
            f"{listing(list(filter(None, table.names)), most=20)}, or layout= if the "
            "table is not long."
        )
    return [position for position in located if position is not None]


def _can_be_id(table: Table, position: int, time_position: int | None) -> bool:
    """A column that names mere groups of curves would repeat most of its times."""
    times = table.columns[time_position or 0]
    pairs = pd.DataFrame({"id": table.columns[position], "time": times})
    return bool(pairs.duplicated().mean() < 0.5)


# Transposed tables


def _read_transposed(table: Table, roles: Roles, conventions: Conventions) -> FunctionalData:
    if roles.time:
        time_position = table.require(roles.time)
    else:
        time_position = locate(table, None, TIME_NAMES) or 0
        roles = roles._replace(time=table.names[time_position])

    # Rows such as 'dose' may stand between the header and the first time.
    n_described = _count_rows_above_times(table.columns[time_position])
    below = [column.iloc[n_described:].reset_index(drop=True) for column in table.columns]
    body = replace(table, columns=below, lines=table.lines[n_described:])

    positions, conditions = _curves_and_conditions(body, time_position)
    headers = pd.Series(table.names_at(positions), dtype=object)
    ids = conventions.ids(Cells(headers, "header", np.ones(len(headers), int))).rename(roles.id)
    times = conventions.times(cells_at(body, time_position))
    if times.isna().any():
        raise FileFormatError(
            f"line {body.lines[np.argmax(times.isna())]} has no time. Give it one; or if it "
            "describes the curves, put its name, such as 'dose', under "
            f"{table.names[time_position]!r}."
        )
    curves = curves_from_columns(body, positions, conventions, roles, times, ids, by_row=False)

    covariates = {}
    kept = pd.Index(ids).get_indexer(curves.ids)
    row_of_name = {table.columns[time_position].iloc[row]: row for row in range(n_described)}
    for name, row in row_of_name.items():
        line = table.lines[row]
        values = pd.Series([table.columns[i].iloc[row] for i in positions], dtype=object)
        by_curve = conventions.covariate(Cells(values, name, np.full(len(ids), line)))
        covariates[name] = variable("curve", by_curve.iloc[kept])
        warn(f"Read line {line} as the covariate {name!r}, not as a time.", DataWarning)
    for name in conditions:
        values = conventions.covariate(cells_at(body, body.require(name)))
        by_time = values.groupby(pd.Index(times)).first()
        covariates[name] = variable("obs", by_time[access.column(curves, curves.names.time)])
        warn(f"Read {name!r} as a covariate in time, not as a curve.", DataWarning)
    return access.assigned(curves, covariates)


def _count_rows_above_times(time_column: pd.Series) -> int:
    """How many cells hold words before the first time; at most half of them do."""
    count = 0
    while count < len(time_column) / 2 and _is_word(time_column.iloc[count]):
        count += 1
    return count


def _is_word(cell: object) -> bool:
    return isinstance(cell, str) and cell[:1].isalpha() and not looks_like_time(cell)


def _curves_and_conditions(table: Table, time_position: int) -> tuple[list[int], list[str]]:
    """The positions of the curves, and the names of conditions such as the temperature."""
    positions = spare_columns(table, {time_position})
    wordy = [position for position in positions if _holds_no_number(table.columns[position])]
    if wordy:
        warn(f"Left out {listing(table.names_at(wordy))}, which holds no number.", DataWarning)
        positions = [position for position in positions if position not in wordy]
    conditions = conditions_among(table.names_at(positions))
    positions = [position for position in positions if table.names[position] not in conditions]
    return positions, conditions


def _holds_no_number(column: pd.Series) -> bool:
    return all(
        isinstance(cell, str) and not looks_like_time(cell.strip().replace("−", "-"))
        for cell in column
    )
