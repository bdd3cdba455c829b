"""Read a wide table, which has a row for each curve.

One timed set of columns (see columns.py) holds the values. Their times are in its headers, or
in a second set, such as age1, age2... beside bmi1, bmi2... Further sets over the same visits
become covariates that change in time, and the other columns covariates of the curves.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import variable
from fdaclust.errors import DataWarning, FileFormatError, listing, warn
from fdaclust.reading.cells import Cells, Conventions
from fdaclust.reading.columns import (
    Roles,
    cells_at,
    curves_from_columns,
    locate,
    read_covariates,
    spare_columns,
    timed_sets,
    warn_of_times_that_wrap,
    warn_of_visits_left_out,
)
from fdaclust.reading.table import Table, TimedSet
from fdaclust.roles.time import ID_NAMES, conditions_among, fold


class _Parts(NamedTuple):
    """The set of `values`, the `ids` if a column has them, and what may be covariates."""

    values: TimedSet
    ids: pd.Series | None
    other_sets: dict[str, TimedSet]
    spare: list[int]


def read_wide(table: Table, roles: Roles, conventions: Conventions) -> FunctionalData:
    """A curve from each row."""
    values, times = _values_and_times(table, roles, conventions)
    other_sets = {stem: timed for stem, timed in timed_sets(table).items() if timed != values}

    in_a_set = set(values).union(*other_sets.values())
    untimed = [position for position in range(len(table.names)) if position not in in_a_set]
    id_position = table.require(roles.id) if roles.id else _find_id(table, untimed)
    ids = None
    if id_position is not None:
        ids = _read_ids(table, id_position, roles.id, conventions)

    spare = spare_columns(table, {*values, id_position})
    warn_of_visits_left_out(table, values, spare)
    parts = _Parts(values, ids, other_sets, spare)
    if times:
        return _at_times_in_columns(table, parts, times, roles, conventions)
    return _at_times_in_headers(table, parts, roles, conventions)


def _at_times_in_headers(
    table: Table, parts: _Parts, roles: Roles, conventions: Conventions
) -> FunctionalData:
    """Read columns such as week_1, week_2..., all rows on one grid."""
    values, ids, other_sets, spare = parts
    headers = pd.Series(list(values.values()), dtype=object)
    header_lines = np.full(len(values), table.lines[0] - 1)
    times = conventions.times(Cells(headers, "header", header_lines))
    warn_of_times_that_wrap(table.names_at(values), times)
    curves = curves_from_columns(
        table, list(values), conventions, roles, times, ids, by_row=True
    )

    # Rows without any value have given no curve.
    kept_rows = curves.ids if ids is None else pd.Index(ids).get_indexer(curves.ids)
    constant = read_covariates(table, spare, list(curves.names), conventions)
    covariates = {
        name: variable("curve", column.iloc[kept_rows]) for name, column in constant.items()
    }
    taken = [*curves.names, *constant]
    in_time = _covariates_in_time(table, other_sets, values, taken, conventions)
    if in_time:
        visit_of_point = pd.Index(times).get_indexer(access.column(curves, curves.names.time))
        row_of_point = np.repeat(kept_rows, curves.lengths)
        places = visit_of_point * len(table.lines) + row_of_point
        for name, stacked in in_time.items():
            covariates[name] = variable("obs", stacked.iloc[places])
    return access.assigned(curves, covariates)


def _at_times_in_columns(
    table: Table, parts: _Parts, times: TimedSet, roles: Roles, conventions: Conventions
) -> FunctionalData:
    """Read columns such as bmi1, bmi2... against age1, age2..., each row at its own ages."""
    values, ids, other_sets, spare = parts
    timed_visits = _visits(times)
    untimed = [table.names[i] for i, time in values.items() if _visit(time) not in timed_visits]
    if untimed:
        raise FileFormatError(
            f"{listing(untimed)} has no column of {roles.time!r} beside it. Add one."
        )
    if ids is None:
        ids = pd.Series(range(len(table.lines)), name="id")
    id = str(ids.name)
    if not ids.is_unique:
        repeated = str(ids[ids.duplicated()].iloc[0])
        id_cells = cells_at(table, table.require(id))
        raise id_cells.error_at(repeated, "names two rows. Make the ids distinct.")

    # Make a long table, visit after visit.
    time = str(roles.time)
    value = roles.value or _name_of_set(table, values)
    rows = np.tile(np.arange(len(ids)), len(values))
    columns = {
        id: ids.iloc[rows],
        time: conventions.times(_stacked(table, times, values)),
        value: conventions.response(_stacked(table, values, values)),
    }
    for name, column in read_covariates(table, spare, [id, time, value], conventions).items():
        columns[name] = column.iloc[rows]
    other_sets = {stem: timed for stem, timed in other_sets.items() if timed != times}
    columns |= _covariates_in_time(table, other_sets, values, list(columns), conventions)
    long = pd.DataFrame({name: each.reset_index(drop=True) for name, each in columns.items()})
    long = long.iloc[np.argsort(rows, kind="stable")]

    # An empty cell is a visit that did not take place. Only an empty curve merits a warning.
    is_observed = long[value].notna()
    is_in_empty_curve = ~is_observed.groupby(long[id]).transform("any")
    return FunctionalData.from_long(long[is_observed | is_in_empty_curve], id, time, value)


# Which sets hold the values and the times


def _values_and_times(
    table: Table, roles: Roles, conventions: Conventions
) -> tuple[TimedSet, TimedSet | None]:
    """The set of columns that holds the values, and any other that holds each curve's times."""
    if not table.has_header:
        id_position = table.require(roles.id) if roles.id else None
        positions = [i for i in range(len(table.names)) if i != id_position]
        return {position: str(time) for time, position in enumerate(positions)}, None

    sets = timed_sets(table)
    values, times = _named_sets(table, sets, roles, conventions)
    others = [timed for timed in sets.values() if timed is not times]
    if times and others and not roles.value and _rises_along_rows(table, times, conventions):
        values = others[0] if len(others) == 1 else None
    elif times and not values:
        # As time="week" does for week_1, week_2...: the headers are times, the cells values.
        return times, None
    if values:
        return values, (None if times is values else times)

    if len(sets) > 1:
        raise FileFormatError(
            f"it has several sets of timed columns, {listing(sets)}. Pass value= to choose one."
        )
    if not sets:
        raise FileFormatError(
            "a wide table needs times in its headers, such as 0, week_1 or 2024-01-31."
        )
    return next(iter(sets.values())), None


def _named_sets(
    table: Table, sets: dict[str, TimedSet], roles: Roles, conventions: Conventions
) -> tuple[TimedSet | None, TimedSet | None]:
    """The sets that the caller's `value` and `time` name, by a whole stem or a word of one."""
    values = sets.get(fold(roles.value)) if roles.value else None
    times = sets.get(fold(roles.time)) if roles.time else None
    if values and times:
        return values, times

    likely_values = values or _only_set_with_word(sets, roles.value)
    likely_times = times or _only_set_with_word(sets, roles.time)
    # A name that is only part of a stem must not pair values with times that do not rise.
    if (
        likely_values
        and likely_times
        and likely_times is not likely_values
        and _rises_along_rows(table, likely_times, conventions)
    ):
        return likely_values, likely_times
    if times:
        return None, times
    return likely_values, None


def _only_set_with_word(sets: dict[str, TimedSet], word: str | None) -> TimedSet | None:
    """As r1bmi, r2bmi... or bmi_w1, bmi_w2... have 'bmi'."""
    if not word:
        return None
    matches = [timed for stem, timed in sets.items() if f" {fold(word)} " in f" {stem} "]
    return matches[0] if len(matches) == 1 else None


def _rises_along_rows(table: Table, timed: TimedSet, conventions: Conventions) -> bool:
    rows = pd.DataFrame({i: conventions.times(cells_at(table, i)) for i in timed})
    return all(row.dropna().is_monotonic_increasing for _, row in rows[:200].iterrows())


# A set as one column


def _covariates_in_time(
    table: Table,
    sets: dict[str, TimedSet],
    values: TimedSet,
    taken: Collection[str],
    conventions: Conventions,
) -> dict[str, pd.Series]:
    """The sets that share visits with the `values`, each as one column, visit after visit."""
    visits = _visits(values)
    covariates = {}
    for stem, timed in sets.items():
        name = _name_of_set(table, timed)
        if stem and visits & _visits(timed) and name not in taken:
            covariates[name] = conventions.covariate(_stacked(table, timed, values))
    return covariates


def _stacked(table: Table, timed: TimedSet, order: TimedSet) -> Cells:
    """A set's columns end to end, at the visits of `order`; a visit that it lacks is empty."""
    by_visit = {_visit(time): table.columns[position] for position, time in timed.items()}
    first = cells_at(table, next(iter(timed)))
    empty = first.values.where(np.zeros(len(table.lines), dtype=bool))
    columns = [by_visit.get(_visit(time), empty) for time in order.values()]
    return Cells(
        values=pd.concat(columns, ignore_index=True),
        name=_name_of_set(table, timed),
        lines=np.tile(table.lines, len(order)),
        labels=first.labels,
    )


def _visit(time: str) -> str:
    """Without leading zeros, so that bmi01 goes with age1."""
    return re.sub(r"^0+(?=\d)", "", time)


def _visits(timed: TimedSet) -> set[str]:
    return set(map(_visit, timed.values()))


def _name_of_set(table: Table, timed: TimedSet) -> str:
    """Its first header without the time, spelt as in the file."""
    position, time = next(iter(timed.items()))
    without_time = "".join(table.names[position].rsplit(time, 1))
    return without_time.strip("_.- ").replace("__", "_")


# The ids


def _find_id(table: Table, untimed: list[int]) -> int | None:
    """A column with a usual name for ids; or else row names or a first column, if distinct."""
    usual = locate(table, None, ID_NAMES)
    if usual is not None or not untimed:
        return usual
    row_names = [position for position in untimed if table.holds_row_names(position)]
    named = [position for position in untimed if position not in row_names]

    if named and table.columns[named[0]].is_unique:
        if not row_names:
            return named[0]
        # Row names that merely count the rows give way to a column that is no measurement.
        counts_rows = all(str(cell).isdigit() for cell in table.columns[row_names[0]])
        if counts_rows and not _has_fractions(table.columns[named[0]]):
            return named[0]
    if row_names and table.columns[row_names[0]].is_unique:
        return row_names[0]
    raise FileFormatError(
        f"none of {listing(table.names_at(row_names + named))} plainly names the curves. "
        "Pass id=, or if a row is an observation, time= and value= as well."
    )


def _read_ids(
    table: Table, position: int, name: str | None, conventions: Conventions
) -> pd.Series:
    are_row_names = table.holds_row_names(position)
    if not name:
        name = "id" if are_row_names else table.names[position]
    ids = conventions.ids(cells_at(table, position)).rename(name)
    _warn_of_doubtful_rows(ids, are_row_names)
    return ids


def _warn_of_doubtful_rows(ids: pd.Series, are_row_names: bool) -> None:
    if conditions := conditions_among(ids.tolist()):
        warn(
            f"Read {listing(conditions)} as a curve, but it seems to be a condition of the "
            "run. If so, remove its row.",
            DataWarning,
        )
    numbers = pd.to_numeric(ids, errors="coerce")
    if are_row_names and numbers.is_monotonic_increasing and _has_fractions(numbers):
        warn(
            f"Each row was read as a curve, but their names, {listing(ids, most=3)}, look like "
            "times. If they are, pass layout='transposed'.",
            DataWarning,
        )


def _has_fractions(column: pd.Series) -> bool:
    """Such a column is a measurement, however distinct its values are."""
    return column.dtype.kind == "f" and bool((column % 1 > 0).any())
