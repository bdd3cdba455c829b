"""The columns that name curves; and finding a model's id, time and value among the columns."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.curves.build import Names
from fdaclust.errors import DataError, DataWarning, FormulaError, listing, warn
from fdaclust.formula.parse import Terms
from fdaclust.roles.time import (
    ID_NAMES,
    TIME_NAMES,
    VALUE_NAMES,
    Candidates,
    find_time,
    usual_position,
)

# --- The columns that name curves.


def id_name(id: Any) -> str | None:
    """One name for a column or a list of them, as in 'site:id'."""
    if isinstance(id, list | tuple):
        return ":".join(map(str, id))
    return None if id is None else str(id)


def id_parts(name: str, known: Collection[str]) -> list[str]:
    """The columns that make up an id."""
    return [name] if name in known else name.split(":")


def joined_ids(parts: list[Any]) -> pd.Series:
    """Ids such as 'north:7', missing where any part is."""
    table = pd.DataFrame(
        {j: pd.Series(part).reset_index(drop=True) for j, part in enumerate(parts)}
    )
    first, *others = (table[j].map(_as_text).astype(object) for j in table)
    ids = first.str.cat(others, sep=":").where(table.notna().all(axis=1))
    if ids.nunique() < len(table.dropna().drop_duplicates()):
        raise DataError(
            "The parts of the id hold ':', and two curves get one name. Replace it."
        )
    return ids


def with_id(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """The table with a column for an id of several parts, if it has them all."""
    parts = id_parts(name, frame.columns)
    if len(parts) == 1 or not set(parts) <= set(frame.columns):
        return frame
    return frame.assign(**{name: joined_ids([frame[part] for part in parts]).to_numpy()})


def as_index(ids: Any) -> pd.Index:
    """An id that is a tuple stays one value."""
    return pd.Index(ids, tupleize_cols=False)


def long_table(source: FunctionalData | pd.DataFrame, id: str) -> pd.DataFrame:
    """A row for each point, with a column for the id."""
    frame = with_id(source.to_long() if isinstance(source, FunctionalData) else source, id)
    columns.require_column(id, frame.columns)
    return frame


def value_by_curve(tables: Sequence[Any], id: str, name: str, remedy: str) -> pd.Series:
    """A variable that must be constant within curves, by id, from any table that has it."""
    having = [
        t for t in tables if name in (t.covariates if isinstance(t, FunctionalData) else t)
    ]
    found = [_in_table(each, id, name, remedy) for each in having or tables[:1]]
    if len(found) == 1:
        return found[0]
    stacked = pd.concat(found)
    return _in_table(pd.DataFrame({id: stacked.index, name: stacked.array}), id, name, remedy)


def _in_table(
    source: FunctionalData | pd.DataFrame, id: str, name: str, remedy: str
) -> pd.Series:
    if (
        isinstance(source, FunctionalData)
        and source.names.id == id
        and name in source.covariates
        and access.is_constant(source, name)
    ):
        ids = pd.Index(source.ids, name=id, tupleize_cols=False)
        return pd.Series(access.stored(source, name), ids)
    frame = long_table(source, id)
    columns.require_column(name, frame.columns)
    groups = frame[name].groupby(frame[id].to_numpy(), sort=False)
    if (changes := groups.nunique() > 1).any():
        raise DataError(
            f"{name!r} changes within curve {listing(changes.index[changes])}. {remedy}"
        )
    return groups.first().rename_axis(id)


def warn_of_split_curves(curves: FunctionalData) -> None:
    """Warn of ids that differ only by spaces around them."""
    if curves.ids.dtype.kind not in "OU":
        return
    known = set(ids := curves.ids.tolist())
    if padded := [
        x for x in ids if isinstance(x, str) and x != x.strip() and x.strip() in known
    ]:
        warn(
            f"The ids {listing(padded)} differ from others only by spaces, and count as "
            "curves of their own. If they are the same, apply .str.strip().",
            DataWarning,
        )


def warn_of_merged_curves(
    curves: FunctionalData, source: FunctionalData | pd.DataFrame
) -> None:
    """Warn if repeated times come from ids that restart, at each site say.

    Replicates repeat times too. But their differences are noise, while those between two
    subjects persist over time; and a table lists them together, not site after site.
    """
    if access.is_lazy(curves):
        return
    names, times = curves.names, access.variable(curves, curves.names.time).values
    has_ties = np.count_nonzero(times[1:] == times[:-1]) >= len(times) / 5
    if not (has_ties or _runs_overlap(curves)):
        return
    frame = source if isinstance(source, pd.DataFrame) else source.to_long()
    frame = with_id(frame, names.id).dropna(subset=list(names))
    found = _group_of_ties(frame, names) if has_ties else _group_of_runs(frame, names)
    if found:
        what = "have several values at each" if has_ties else "start again in"
        warn(
            f"Most curves {what} {names.time!r}, as if {names.id!r} named several subjects. If "
            f"it restarts in each group, write '| {found}:{names.id}' or "
            f"id=[{found!r}, {names.id!r}].",
            DataWarning,
        )


def _group_of_ties(frame: pd.DataFrame, names: Names) -> str | None:
    """The likely group within which ids restart, if repeated times suggest one."""
    keys = [names.id, names.time]
    if frame.duplicated(keys).mean() < 1 / 5:
        return None
    part = next(
        (name for name in frame if name not in names and _parts_curves(frame, keys, name)), None
    )
    in_runs = part is not None and _count_runs(frame[part]) < frame[names.id].nunique() / 2
    ordered = frame.sort_values(part, kind="stable") if part else frame
    return (
        part or "site" if in_runs or _differences_persist(ordered, keys, names.value) else None
    )


def _runs_overlap(curves: FunctionalData) -> bool:
    """Whether the input lists most curves in several runs of rows that overlap in time."""
    if access.is_in_input_order(curves):
        return False
    curve, order = np.repeat(np.arange(len(curves)), curves.lengths), access.input_order(curves)
    run = np.empty_like(curve)
    run[order] = np.cumsum(np.diff(curve[order], prepend=-1) != 0)
    # In order of time, runs that follow each other are entered once each.
    further, entered = run.max() - len(curves), _count_runs(run) - len(curves)
    return bool(len(curves) / 2 <= further <= entered / 2)


def _group_of_runs(frame: pd.DataFrame, names: Names) -> str | None:
    """A column with one long run of rows for each level, and most ids in several of them."""
    n = frame[names.id].nunique()
    for name in [each for each in frame if each not in names]:
        is_in_runs = _count_runs(frame[name]) == frame[name].nunique() < n / 2
        if is_in_runs and len(frame[[names.id, name]].drop_duplicates()) >= 1.5 * n:
            return str(name)
    return None


def _count_runs(column: Any) -> int:
    return int(np.count_nonzero(np.diff(pd.factorize(column)[0])) + 1)


def _parts_curves(frame: pd.DataFrame, keys: list[str], name: str) -> bool:
    """Whether a column has a few levels, within which times no longer repeat."""
    most = frame.groupby(keys, observed=True).size().max()
    return frame[name].nunique() <= 4 * most and frame.duplicated([*keys, name]).mean() < 0.02


def _differences_persist(frame: pd.DataFrame, keys: list[str], value: str) -> bool:
    """Whether the two values at a time differ in one direction all along a curve."""
    values = pd.to_numeric(frame[value], errors="coerce")
    by_time = values.groupby([frame[key] for key in keys], observed=True)
    difference = by_time.diff()[by_time.cumcount() == 1].fillna(0)
    curve: Array = pd.factorize(frame[keys[0]][by_time.cumcount() == 1])[0]
    sums, squares = np.bincount(curve, difference), np.bincount(curve, difference**2)
    # For noise, the two totals are equal on average.
    return bool(sums @ sums > (1.5 + 5 / np.sqrt(len(sums))) * squares.sum())


def _as_text(part: Any) -> str:
    return str(int(part)) if isinstance(part, float) and part.is_integer() else str(part)


# --- Find a model's id, time and value among the data's columns.


def columns_of(data: FunctionalData | pd.DataFrame) -> list[str]:
    return (
        [*data.names, *data.covariates]
        if isinstance(data, FunctionalData)
        else list(data.columns)
    )


def id_and_time(
    data: FunctionalData | pd.DataFrame, id: str, time: str | None, terms: Terms
) -> tuple[str, str]:
    """Check the id; and find the time among the variables of `terms`, unless it is given."""
    known = columns_of(data)
    if id == "id" and id not in known:
        raise FormulaError(
            "Say which column names the curves: end the formula with '| name', or "
            f"pass id=. The columns are {listing(known)}."
        )
    for part in id_parts(id, known):
        columns.require_column(part, known)
    if id not in known:
        data = with_id(data if isinstance(data, pd.DataFrame) else data.to_long(), id)
    time = time or find_time(Candidates.of(terms), data, id)
    columns.require_column(time, known)
    return id, time


def usual_names(known: list[str], id: str | None, time: str | None) -> Names:
    """Where no formula names them: by their usual names, and the value as the one left."""

    def named(default: str, usual: frozenset[str]) -> str | None:
        position = known.index(default) if default in known else usual_position(known, usual)
        return None if position is None else known[position]

    id, time = id or named("id", ID_NAMES) or "id", time or named("t", TIME_NAMES)
    spare = [name for name in known if name not in (*id_parts(id, known), time)]
    value = named("y", VALUE_NAMES) or (spare[0] if len(spare) == 1 else None)
    if value is None or time is None:
        raise DataError(
            f"Say which of the columns {listing(known)} are the value and the time. Write a "
            "formula such as 'value ~ s(time) | id', or build the curves with "
            "FunctionalData.from_long or from_wide."
        )
    return Names(id, time, value)
