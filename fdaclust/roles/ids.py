"""The columns that name curves; and finding a model's id, time and value among the columns.

An id is one column, or several joined as in 'site:id'. Ids that seem to split one subject, or
to merge several, draw a warning.
"""

from collections.abc import Collection, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.curves.build import Names
from fdaclust.curves.columns import Vector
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

Data: TypeAlias = FunctionalData | pd.DataFrame

_FEWEST_TIES = 1 / 5  # the share of rows that must repeat a time before ids are doubted


# The id, the time and the value


def columns_of(data: Data) -> list[str]:
    """The names of all variables."""
    if isinstance(data, FunctionalData):
        return [*data.names, *data.covariates]
    return list(data.columns)


def id_and_time(data: Data, id: str, time: str | None, terms: Terms) -> tuple[str, str]:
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
        data = with_id(_as_frame(data), id)
    time = time or find_time(Candidates.of(terms), data, id)
    columns.require_column(time, known)
    return id, time


def usual_names(known: list[str], id: str | None, time: str | None) -> Names:
    """Where no formula names them: by their usual names, and the value as the one left."""

    def find(default: str, usual: frozenset[str]) -> str | None:
        if default in known:
            return default
        position = usual_position(known, usual)
        return None if position is None else known[position]

    id = id or find("id", ID_NAMES) or "id"
    time = time or find("t", TIME_NAMES)
    value = find("y", VALUE_NAMES)
    spare = [name for name in known if name not in (*id_parts(id, known), time)]
    if value is None and len(spare) == 1:
        value = spare[0]
    if value is None or time is None:
        raise DataError(
            f"Say which of the columns {listing(known)} are the value and the time. Write a "
            "formula such as 'value ~ s(time) | id', or build the curves with "
            "FunctionalData.from_long or from_wide."
        )
    return Names(id, time, value)


# Ids of several parts


def id_name(id: str | Sequence[str] | None) -> str | None:
    """One name for a column or a list of them, as in 'site:id'."""
    if isinstance(id, list | tuple):
        return ":".join(map(str, id))
    return None if id is None else str(id)


def id_parts(name: str, known: Collection[str]) -> list[str]:
    """The columns that make up an id."""
    return [name] if name in known else name.split(":")


def joined_ids(parts: Sequence[Vector]) -> pd.Series:
    """Ids such as 'north:7', missing where any part is."""
    table = pd.DataFrame(
        {j: pd.Series(part).reset_index(drop=True) for j, part in enumerate(parts)}
    )
    first, *others = (table[j].map(_as_text).astype(object) for j in table)
    is_complete = table.notna().all(axis=1)
    ids = first.str.cat(others, sep=":").where(is_complete)
    if ids.nunique() < len(table.dropna().drop_duplicates()):
        raise DataError(
            "The parts of the id hold ':', and two curves get one name. Replace it."
        )
    return ids


def _as_text(part: object) -> str:
    """7.0 as '7': whole numbers turn into floats as soon as one is missing."""
    if isinstance(part, float) and part.is_integer():
        return str(int(part))
    return str(part)


def with_id(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """The table with a column for an id of several parts, if it has them all."""
    parts = id_parts(name, frame.columns)
    if len(parts) == 1 or not set(parts) <= set(frame.columns):
        return frame
    ids = joined_ids([frame[part] for part in parts])
    return frame.assign(**{name: ids.to_numpy()})


# Tables and values by id


def as_index(ids: Vector) -> pd.Index:
    """Ids as an index, in which one that is a tuple stays one value."""
    return pd.Index(ids, tupleize_cols=False)


def long_table(source: Data, id: str) -> pd.DataFrame:
    """A row for each point, with a column for the id."""
    frame = with_id(_as_frame(source), id)
    columns.require_column(id, frame.columns)
    return frame


def _as_frame(data: Data) -> pd.DataFrame:
    return data.to_long() if isinstance(data, FunctionalData) else data


def value_by_curve(tables: Sequence[Data], id: str, name: str, remedy: str) -> pd.Series:
    """A variable that must be constant within curves, by id, from any table that has it."""
    # If none has it, the first table is left to raise the error.
    sources = [table for table in tables if _has_covariate(table, name)] or tables[:1]
    by_table = [_value_in_table(source, id, name, remedy) for source in sources]
    if len(by_table) == 1:
        return by_table[0]
    # The tables must also agree with each other.
    stacked = pd.concat(by_table)
    frame = pd.DataFrame({id: stacked.index, name: stacked.array})
    return _value_in_table(frame, id, name, remedy)


def _has_covariate(data: Data, name: str) -> bool:
    if isinstance(data, FunctionalData):
        return name in data.covariates
    return name in data


def _value_in_table(source: Data, id: str, name: str, remedy: str) -> pd.Series:
    if (
        isinstance(source, FunctionalData)
        and source.names.id == id
        and name in source.covariates
        and access.is_constant(source, name)
    ):
        # It is kept by curve already, so lazy curves need not be loaded.
        ids = pd.Index(source.ids, name=id, tupleize_cols=False)
        return pd.Series(access.stored(source, name), ids)
    frame = long_table(source, id)
    columns.require_column(name, frame.columns)
    by_curve = frame[name].groupby(frame[id].to_numpy(), sort=False)
    changes = by_curve.nunique() > 1
    if changes.any():
        raise DataError(
            f"{name!r} changes within curve {listing(changes.index[changes])}. {remedy}"
        )
    return by_curve.first().rename_axis(id)


# Ids that split a subject, or merge several


def warn_of_split_curves(curves: FunctionalData) -> None:
    """Warn of ids that differ only by spaces around them."""
    if curves.ids.dtype.kind not in "OU":
        return
    texts = [id for id in curves.ids.tolist() if isinstance(id, str)]
    known = set(texts)
    padded = [id for id in texts if id != id.strip() and id.strip() in known]
    if padded:
        warn(
            f"The ids {listing(padded)} differ from others only by spaces, and count as "
            "curves of their own. If they are the same, apply .str.strip().",
            DataWarning,
        )


def warn_of_merged_curves(curves: FunctionalData, source: Data) -> None:
    """Warn if repeated times come from ids that restart, at each site say.

    Replicates repeat times too. But their differences are noise, while those between two
    subjects persist over time; and a table lists them together, not site after site.
    """
    if access.is_lazy(curves):
        return
    names = curves.names
    times = access.variable(curves, names.time).values
    has_ties = np.count_nonzero(times[1:] == times[:-1]) / len(times) >= _FEWEST_TIES
    if not (has_ties or _runs_overlap(curves)):
        return
    frame = with_id(_as_frame(source), names.id).dropna(subset=list(names))
    if has_ties:
        group = _group_of_ties(frame, names)
        symptom = "have several values at each"
    else:
        group = _group_of_runs(frame, names)
        symptom = "start again in"
    if group:
        warn(
            f"Most curves {symptom} {names.time!r}, as if {names.id!r} named several subjects. "
            f"If it restarts in each group, write '| {group}:{names.id}' or "
            f"id=[{group!r}, {names.id!r}].",
            DataWarning,
        )


def _group_of_ties(frame: pd.DataFrame, names: Names) -> str | None:
    """The likely group within which ids restart, if repeated times suggest one.

    Where no column is that group, "site" stands for it in the advice.
    """
    if frame.duplicated([names.id, names.time]).mean() < _FEWEST_TIES:
        return None
    others = [name for name in frame if name not in names]
    group = next((name for name in others if _separates_ties(frame, names, name)), None)
    is_listed_by_group = (
        group is not None and _count_runs(frame[group]) < frame[names.id].nunique() / 2
    )
    ordered = frame.sort_values(group, kind="stable") if group else frame
    if is_listed_by_group or _differences_persist(ordered, names):
        return group or "site"
    return None


def _separates_ties(frame: pd.DataFrame, names: Names, name: str) -> bool:
    """Whether a column has a few levels, within which times no longer repeat."""
    point = [names.id, names.time]
    most_ties = frame.groupby(point, observed=True).size().max()
    if frame[name].nunique() > 4 * most_ties:
        return False
    return frame.duplicated([*point, name]).mean() < 0.02


def _differences_persist(frame: pd.DataFrame, names: Names) -> bool:
    """Whether the two values at a time differ in one direction all along a curve."""
    values = pd.to_numeric(frame[names.value], errors="coerce")
    by_point = values.groupby([frame[names.id], frame[names.time]], observed=True)
    is_second = by_point.cumcount() == 1
    differences = by_point.diff()[is_second].fillna(0)
    curve: Array = pd.factorize(frame[names.id][is_second])[0]
    sums = np.bincount(curve, differences)
    squares = np.bincount(curve, differences**2)
    # For noise, a curve's squared sum equals its sum of squares on average.
    margin = 1.5 + 5 / np.sqrt(len(sums))
    return bool(sums @ sums > margin * squares.sum())


def _runs_overlap(curves: FunctionalData) -> bool:
    """Whether the input lists most curves in several runs of rows that overlap in time."""
    if access.is_in_input_order(curves):
        return False
    n = len(curves)
    curve = np.repeat(np.arange(n), curves.lengths)
    order = access.input_order(curves)
    run = np.empty_like(curve)  # of each point, counted from 1
    run[order] = np.cumsum(np.diff(curve[order], prepend=-1) != 0)
    # In order of time, runs that follow each other are entered once each, and others often.
    extra_runs = run.max() - n
    extra_entries = _count_runs(run) - n
    return bool(n / 2 <= extra_runs <= extra_entries / 2)


def _group_of_runs(frame: pd.DataFrame, names: Names) -> str | None:
    """A column with one long run of rows for each level, and most ids in several of them."""
    n_ids = frame[names.id].nunique()
    for name in frame:
        if name in names:
            continue
        n_levels = frame[name].nunique()
        is_in_runs = n_levels < n_ids / 2 and _count_runs(frame[name]) == n_levels
        if is_in_runs and len(frame[[names.id, name]].drop_duplicates()) >= 1.5 * n_ids:
            return str(name)
    return None


def _count_runs(column: Array | pd.Series) -> int:
    """The number of stretches of equal values."""
    codes, _ = pd.factorize(column)
    return int(np.count_nonzero(np.diff(codes))) + 1
