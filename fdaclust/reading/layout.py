"""Decide whether a table is long, wide or transposed; and read a long one."""

import warnings
from dataclasses import replace

import pandas as pd

from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import CODES, wrap
from fdaclust.errors import DataWarning, FileFormatError, listing, warn
from fdaclust.reading.cells import Conventions
from fdaclust.reading.columns import Roles, cells_at, is_row_names, locate, read_covariates
from fdaclust.reading.headers import timed_groups
from fdaclust.reading.table import Table
from fdaclust.reading.transposed import read_transposed
from fdaclust.reading.wide import read_wide
from fdaclust.roles.ids import id_parts, joined_ids
from fdaclust.roles.names import ID_NAMES, TIME_NAMES, VALUE_NAMES, bare, fold, likeness_to_time
from fdaclust.roles.time import Candidates, choose_time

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
