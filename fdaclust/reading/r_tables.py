"""R's data frames and matrices as columns, each meaning what its class means in R."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.errors import FileFormatError, listing
from fdaclust.reading.calendars import DAY, Calendar, dates, durations
from fdaclust.reading.headers import times_in
from fdaclust.reading.r_objects import RValue, parse_r
from fdaclust.reading.typed import Stored

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
# Their numbers mean nothing without their other slots.
_IN_PARTS = frozenset({"Period", "Interval", "nanotime"})


def read_r(content: bytes, encoding: str | None, sheet: str | int | None) -> list[Stored]:
    """The columns of the table that `sheet` names; by default, of the only one."""
    try:
        return _columns(_chosen(dict(_tables("", parse_r(content, encoding))), sheet))
    except (UnicodeError, LookupError) as error:
        if isinstance(error, IndexError | KeyError):
            raise
        raise FileFormatError(f"cannot decode it ({error}). Pass encoding=.") from None


def _is_frame(value: RValue) -> bool:
    return "data.frame" in value.attribute("class")


def _is_matrix(value: RValue) -> bool:
    return len(value.attribute("dim")) == 2 and value.vector is not None


def _tables(name: str, value: RValue) -> Iterator[tuple[str, RValue]]:
    """Those within lists too, named as R would name them: growth$hgtm."""
    if _is_frame(value) or _is_matrix(value):
        yield name, value
        return
    for position, (own, member) in enumerate(value.members, 1):
        yield from _tables(f"{name}${own or position}".removeprefix("$"), member)


def _chosen(tables: dict[str, RValue], sheet: str | int | None) -> RValue:
    if not tables:
        raise FileFormatError(
            "it holds no data frame or matrix. In R, save one with "
            "saveRDS(as.data.frame(x), path)."
        )
    if sheet is None:
        frames = [name for name, each in tables.items() if _is_frame(each) and "$" not in name]
        names = frames or list(tables)
    elif isinstance(sheet, int):
        names = list(tables)[sheet : sheet + 1]
    else:
        names = [name for name in tables if name == sheet]
        names = names or [name for name in tables if name.endswith(f"${sheet}")]
    if len(names) != 1:
        raise FileFormatError(f"pass sheet= to choose among the tables {listing(tables)}.")
    return tables[names[0]]


def _columns(table: RValue) -> list[Stored]:
    """Row names are a column without a name."""
    if not _is_frame(table):
        n, span = table.attribute("dim")[0], table.attribute("tsp")[:2]  # of a time series
        numbers = np.linspace(span[0], span[1], n) if span else np.arange(n) + 1
        return [Stored("", _dimnames(table)[0] or numbers), *_of_matrix("", table)]
    found = [
        column
        for name, each in table.members
        for column in (_of_matrix(name, each) if _is_matrix(each) else [_of_vector(name, each)])
    ]
    rows = table.attribute("row.names")
    if rows and isinstance(rows[0], str):
        return [Stored("", rows), *found]
    if rows and not pd.isna(rows[0]):  # those of a subset, which are no times
        return [*found, Stored("", np.array(rows, dtype=int))]
    if any(each.place for each in found):
        return [*found, Stored("", np.arange(abs(int(rows[1]))) + 1)]
    return found


def _dimnames(matrix: RValue) -> list[list[str]]:
    if "dimnames" not in matrix.attributes:
        return [[], []]
    members = matrix.attributes["dimnames"].members
    return [[] if each.vector is None else each.vector.tolist() for _, each in members]


def _of_matrix(name: str, matrix: RValue) -> list[Stored]:
    """Its times are those in its columns' names, or else 1, 2, 3..."""
    whole, (n, m) = _of_vector(name, matrix), matrix.attribute("dim")
    if whole.values is None or (m == 1 and name):  # as scale() gives
        return [whole]
    numbers = [str(j + 1) for j in range(m)]
    headers = [each or "" for each in _dimnames(matrix)[1]] or numbers
    return [
        Stored(
            f"{name}_{time}" if name else header,
            whole.values[j * n : (j + 1) * n],
            whole.labels,
            whole.calendar,
            (name, time),
        )
        for j, (header, time) in enumerate(
            zip(headers, times_in(headers) or numbers, strict=True)
        )
    ]


def _of_vector(name: str, column: RValue) -> Stored:
    values: Any = column.vector
    classes = set(column.attribute("class"))
    if values is None or classes & _IN_PARTS or len(column.attribute("dim")) > 2:
        return Stored(name, None)
    if "factor" in classes:
        return Stored(name, _factor(values, column.attribute("levels"), "ordered" in classes))
    if "integer64" in classes:
        bits = values.view(np.int64)
        values = pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)
    is_missing = pd.Series(values).isin(column.attribute("na_values"))  # as haven keeps SPSS's
    if bounds := column.attribute("na_range"):
        is_missing |= pd.Series(values).between(*bounds)
    if is_missing.any():
        values = pd.Series(values).mask(is_missing).to_numpy()
    labels = {}
    for key in {"labels", "value.labels"} & set(column.attributes):  # haven's and foreign's
        labels = dict(
            zip(column.attribute(key), column.attributes[key].attribute("names"), strict=False)
        )
    labels = {code: label for code, label in labels.items() if not pd.isna(code)}
    return Stored(name, values, labels, _calendar(column, classes))


def _factor(codes: Array, levels: list[str | None], is_ordered: bool) -> pd.Categorical:
    """The level that addNA() makes is named as R prints it."""
    names = np.array(["<NA>" if each is None else each for each in levels] + [None], object)
    values = names[np.nan_to_num(codes).astype(int) - 1]
    return pd.Categorical(values, list(dict.fromkeys(names[:-1])), is_ordered)


def _calendar(column: RValue, classes: set[str]) -> Calendar | None:
    if "Date" in classes:
        return partial(dates, since="1970-01-01", seconds=DAY)
    if "POSIXct" in classes:
        zone = next(iter(column.attribute("tzone")), "")
        return partial(dates, since="1970-01-01", zone="" if zone in ("UTC", "GMT") else zone)
    if "difftime" in classes:
        return partial(durations, seconds=_SECONDS[column.attribute("units")[0]])
    return durations if classes & {"ITime", "Duration"} else None
