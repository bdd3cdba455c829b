"""Long, wide and transposed tables, and which of them a table is."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import CODES, variable, wrap
from fdaclust.errors import DataWarning, FileFormatError, listing, warn
from fdaclust.reading.cells import Cells, Conventions, Table, looks_like_time
from fdaclust.reading.columns import (
    Roles,
    cells_at,
    from_columns,
    is_row_names,
    locate,
    read_covariates,
    timed_groups,
    warn_of_times_that_wrap,
    warn_of_visits_left_out,
)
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

# --- Read a table with a row for each curve.


def _timed_columns(
    table: Table, roles: Roles, conventions: Conventions
) -> tuple[dict[int, str], dict[int, str] | None]:
    """The set of columns that holds the values, and any other that holds each curve's times."""
    if not table.has_header:
        skipped = table.require(roles.id) if roles.id else None
        positions = [i for i in range(len(table.names)) if i != skipped]
        return {position: str(time) for time, position in enumerate(positions)}, None
    groups = timed_groups(table)
    values, times = (
        groups.get(fold(name)) if name else None for name in (roles.value, roles.time)
    )
    if not (values and times):
        # A name that is only part of a stem must not pair values with times that do not rise.
        named = values or _only_set_naming(groups, roles.value)
        own = times or _only_set_naming(groups, roles.time)
        if own and named and own is not named and _rise_along_rows(table, own, conventions):
            values, times = named, own
        values = values if times else named
    others = [each for each in groups.values() if each is not times]
    if times and others and not roles.value and _rise_along_rows(table, times, conventions):
        values = others[0] if len(others) == 1 else None
    elif times and not values:
        return times, None
    if values:
        return values, None if times is values else times
    if len(groups) > 1:
        raise FileFormatError(
            f"it has several sets of timed columns, {listing(groups)}. Pass value= to "
            "choose one."
        )
    if not groups:
        raise FileFormatError(
            "a wide table needs times in its headers, such as 0, week_1 or 2024-01-31."
        )
    return next(iter(groups.values())), None


def _only_set_naming(
    groups: dict[str, dict[int, str]], name: str | None
) -> dict[int, str] | None:
    """As r1bmi, r2bmi... or bmi_w1, bmi_w2... name 'bmi'."""
    found = [each for stem, each in groups.items() if name and f" {fold(name)} " in f" {stem} "]
    return found[0] if len(found) == 1 else None


def _rise_along_rows(table: Table, group: dict[int, str], conventions: Conventions) -> bool:
    rows = pd.DataFrame({i: conventions.times(cells_at(table, i)) for i in group})
    return all(row.dropna().is_monotonic_increasing for _, row in rows[:200].iterrows())


def read_wide(table: Table, roles: Roles, conventions: Conventions) -> FunctionalData:
    timed, paired = _timed_columns(table, roles, conventions)
    others = [i for i in range(len(table.names)) if i not in timed]
    sets = {stem: each for stem, each in timed_groups(table).items() if each != timed}
    unset = [i for i in others if not any(i in each for each in sets.values())]
    position = table.require(roles.id) if roles.id else _find_id(table, unset)
    ids = None
    if position is not None:
        ids = pd.Series(conventions.ids(cells_at(table, position)))
        ids.name = roles.id or (
            "id" if is_row_names(table.names[position]) else table.names[position]
        )
        _warn_of_doubtful_rows(ids, is_row_names(table.names[position]))
    spare = [i for i in others if i != position and not is_row_names(table.names[i])]
    warn_of_visits_left_out(table, timed, spare)
    if paired:
        return _with_own_times(table, roles, conventions, timed, paired, ids, spare, sets)
    headers = pd.Series(list(timed.values()), dtype=object)
    times = conventions.times(Cells(headers, "header", np.full(len(timed), table.lines[0] - 1)))
    warn_of_times_that_wrap([table.names[i] for i in timed], times)
    curves = from_columns(table, list(timed), conventions, roles, times, ids, by_row=True)
    covariates = read_covariates(table, spare, list(curves.names), conventions)
    kept = curves.ids if ids is None else pd.Index(ids).get_indexer(curves.ids)
    found = {name: variable("curve", each.iloc[kept]) for name, each in covariates.items()}
    if in_time := _sets_in_time(table, sets, timed, [*curves.names, *covariates], conventions):
        visit = pd.Index(times).get_indexer(access.column(curves, curves.names.time))
        cells = visit * len(table.lines) + np.repeat(kept, curves.lengths)
        found |= {name: variable("obs", each.iloc[cells]) for name, each in in_time.items()}
    return access.assigned(curves, found)


def _with_own_times(
    table: Table,
    roles: Roles,
    conventions: Conventions,
    timed: dict[int, str],
    paired: dict[int, str],
    ids: pd.Series | None,
    spare: list[int],
    sets: dict[str, dict[int, str]],
) -> FunctionalData:
    """Read columns such as bmi1, bmi2... against age1, age2..., each row at its own ages."""
    if lone := [
        table.names[i]
        for i, visit in timed.items()
        if _visit(visit) not in map(_visit, paired.values())
    ]:
        raise FileFormatError(
            f"{listing(lone)} has no column of {roles.time!r} beside it. Add one."
        )
    ids = pd.Series(range(len(table.lines)), name="id") if ids is None else ids
    if not ids.is_unique:
        raise cells_at(table, table.require(str(ids.name))).complain(
            str(ids[ids.duplicated()].iloc[0]), "names two rows. Make the ids distinct."
        )
    names = [str(ids.name), str(roles.time), roles.value or _stem(table, timed)]
    rows = np.tile(np.arange(len(ids)), len(timed))
    frame = {
        names[0]: ids.iloc[rows],
        names[1]: conventions.times(_stacked(table, paired, timed)),
        names[2]: conventions.response(_stacked(table, timed, timed)),
    }
    frame |= {
        n: each.iloc[rows]
        for n, each in read_covariates(table, spare, names, conventions).items()
    }
    frame |= _sets_in_time(
        table, {s: g for s, g in sets.items() if g != paired}, timed, list(frame), conventions
    )
    long = pd.DataFrame({name: each.reset_index(drop=True) for name, each in frame.items()})
    long = long.iloc[np.argsort(rows, kind="stable")]
    # An empty cell of a wide table is a visit that did not take place.
    is_seen = long[names[2]].notna()
    return FunctionalData.from_long(
        long[is_seen | ~is_seen.groupby(long[names[0]]).transform("any")], *names
    )


def _sets_in_time(
    table: Table,
    sets: dict[str, dict[int, str]],
    timed: dict[int, str],
    taken: list[str],
    conventions: Conventions,
) -> dict[str, Any]:
    """The other sets of columns over the same visits, each as one column, visit after visit."""
    visits = set(map(_visit, timed.values()))
    return {
        _stem(table, group): conventions.covariate(_stacked(table, group, timed))
        for stem, group in sets.items()
        if stem
        and visits & set(map(_visit, group.values()))
        and _stem(table, group) not in taken
    }


def _stacked(table: Table, group: dict[int, str], timed: dict[int, str]) -> Cells:
    """A set's columns end to end, in the order of `timed`'s visits; a lacking one is empty."""
    by_visit = {_visit(visit): table.columns[i] for i, visit in group.items()}
    first = cells_at(table, next(iter(group)))
    empty = first.values.where(np.zeros(len(table.lines), dtype=bool))
    values = pd.concat(
        [by_visit.get(_visit(each), empty) for each in timed.values()], ignore_index=True
    )
    return Cells(values, _stem(table, group), np.tile(table.lines, len(timed)), first.labels)


def _visit(text: str) -> str:
    return re.sub(r"^0+(?=\d)", "", text)


def _stem(table: Table, group: dict[int, str]) -> str:
    position, visit = next(iter(group.items()))
    return "".join(table.names[position].rsplit(visit, 1)).strip("_.- ").replace("__", "_")


def _find_id(table: Table, others: list[int]) -> int | None:
    usual = locate(table, None, ID_NAMES)
    if usual is not None or not others:
        return usual
    others = sorted(others, key=lambda i: not is_row_names(table.names[i]))
    distinct = [i for i in others if table.columns[i].is_unique]
    named = [i for i in distinct if not is_row_names(table.names[i])]
    if is_row_names(table.names[others[0]]):
        named = [i for i in named if not _has_fractions(table.columns[i])]
    first_named = next((i for i in others if not is_row_names(table.names[i])), None)
    counts_rows = all(str(cell).isdigit() for cell in table.columns[others[0]])
    if first_named in named and (others[0] == first_named or counts_rows):
        return first_named
    if others[0] in distinct:
        return others[0]
    raise FileFormatError(
        f"none of {listing([table.names[i] for i in others])} plainly names the curves. "
        "Pass id=, or if a row is an observation, time= and value= as well."
    )


def _has_fractions(column: pd.Series) -> bool:
    """Such a column is a measurement, however distinct its values are."""
    return column.dtype.kind == "f" and bool((column % 1 > 0).any())


def _warn_of_doubtful_rows(ids: pd.Series, are_row_names: bool) -> None:
    if found := conditions_among(ids.tolist()):
        warn(
            f"Read {listing(found)} as a curve, but it seems to be a condition of the run. "
            "If so, remove its row.",
            DataWarning,
        )
    numbers = pd.to_numeric(ids, errors="coerce")
    if are_row_names and numbers.is_monotonic_increasing and _has_fractions(numbers):
        warn(
            f"Each row was read as a curve, but their names, {listing(ids, most=3)}, look like "
            "times. If they are, pass layout='transposed'.",
            DataWarning,
        )


# --- Read a table with a column for each curve, as plate readers and loggers write.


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


# --- Decide whether a table is long, wide or transposed; and read a long one.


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
    layout = layout or _detect(table, roles)
    reader = {"long": _read_long, "wide": read_wide, "transposed": read_transposed}
    return _with_codes(reader[layout](table, roles, conventions), table)


def _with_codes(curves: FunctionalData, table: Table) -> FunctionalData:
    """Factors keep the numbers behind their labels, which count if they are a response."""
    sets = {stem: table.names[next(iter(each))] for stem, each in timed_groups(table).items()}
    found = {}
    for name in curves.covariates:
        kept = access.variable(curves, name)
        labels = table.labels.get(name) or table.labels.get(sets.get(fold(name), name), {})
        codes = {label: float(x) for x, label in labels.items() if not isinstance(x, str)}
        if "levels" in kept.attrs and 0 < len(codes) == len(labels):
            found[name] = wrap(str(kept.dims[0]), kept.values, kept.attrs | {CODES: codes})
    return access.assigned(curves, found) if found else curves


def _with_joined_id(table: Table, id: str | None, conventions: Conventions) -> Table:
    if id is None or table.find(id) is not None or len(parts := id_parts(id, ())) == 1:
        return table
    ids = joined_ids([conventions.ids(cells_at(table, table.require(part))) for part in parts])
    return replace(table, names=[*table.names, id], columns=[*table.columns, ids])


def _time_among(
    candidates: Candidates, table: Table, roles: Roles, conventions: Conventions
) -> str:
    """In a long table the values decide. In a wide one, time is what is no plain column."""
    positions = {name: table.find(name) for name in candidates.names}
    if absent := [name for name, position in positions.items() if position is None]:
        return max(absent, key=likeness_to_time)
    id, found = locate(table, roles.id, ID_NAMES), None
    if id is None:
        taken = {*positions.values(), locate(table, roles.value, VALUE_NAMES)}
        spare = [i for i, n in enumerate(table.names) if i not in taken and not is_row_names(n)]
        id = spare[0] if len(spare) == 1 else None
    if id is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # they come when the columns are read
            cells = {
                n: replace(cells_at(table, table.require(n)), labels={}) for n in positions
            }
            values = {name: conventions.covariate(each) for name, each in cells.items()}
        found = choose_time(candidates, values.__getitem__, table.columns[id])
    return found or max(candidates.names, key=likeness_to_time)


def _detect(table: Table, roles: Roles) -> str:
    has_time = locate(table, roles.time, TIME_NAMES) is not None
    has_value = locate(table, roles.value, VALUE_NAMES) is not None
    if has_time and has_value and (roles.time or roles.value):
        return "long"
    groups = timed_groups(table)
    if table.has_header and not groups:
        return "long"
    if fold(roles.value or "") in map(fold, table.matrices):
        return "wide"
    id = locate(table, roles.id, ID_NAMES)
    if has_time and id is not None and not table.columns[id].is_unique:
        return "long"
    first = next(filter(None, table.names), "")
    is_time = bare(first) in TIME_NAMES or bare(first).startswith("time")
    if table.has_header and id is None and (is_time or fold(first) == fold(roles.time or "")):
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


def _read_long(table: Table, roles: Roles, conventions: Conventions) -> FunctionalData:
    found = [
        table.require(name) if name else locate(table, None, usual)
        for name, usual in zip(roles, (ID_NAMES, TIME_NAMES, VALUE_NAMES), strict=True)
    ]
    spare = [i for i, n in enumerate(table.names) if i not in found and not is_row_names(n)]
    if found.count(None) == 1 == len(spare) and (
        found[0] is not None or _parts_curves(table, spare[0], found[1])
    ):
        found[found.index(None)] = spare.pop()
    positions = [position for position in found if position is not None]
    if len(positions) < 3:
        unknown = [f"{r}=" for r, p in zip(Roles._fields, found, strict=True) if p is None]
        raise FileFormatError(
            f"pass {' and '.join(unknown)} to choose among the columns "
            f"{listing(list(filter(None, table.names)), most=20)}, or layout= if the "
            "table is not long."
        )
    names = [given or table.names[i] for given, i in zip(roles, positions, strict=True)]
    value = table.names[positions[2]]
    if f"{value}.1" in table.names and table.columns[positions[0]].is_unique:
        warn(
            f"Each curve has one point, as {value + '.1'!r} was read as a covariate. If it is "
            f"a later visit, number the first as well, as in {value + '.0'!r}.",
            DataWarning,
        )
    readers = conventions.ids, conventions.times, conventions.response
    frame = {
        name: read(cells_at(table, position))
        for name, read, position in zip(names, readers, positions, strict=True)
    }
    frame |= read_covariates(table, spare, names, conventions)
    return FunctionalData.from_long(frame, *names)


def _parts_curves(table: Table, id: int, time: int | None) -> bool:
    """Whether a column can be the id: a mere group would repeat most of its times."""
    pairs = pd.DataFrame({"id": table.columns[id], "time": table.columns[time or 0]})
    return bool(pairs.duplicated().mean() < 0.5)
