"""R's files: their data frames and matrices as columns, each meaning what its class means in R.

The package rdata parses a file, but converts all of it or nothing. So its tree of objects is
read here, and a workspace may hold fitted models or functions beside the table.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from rdata.conversion import convert_char
from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectType, parse_data
from rdata.parser._parser import RObjectInfo, parse_r_object_info
from rdata.parser._xdr import ParserXDR

from fdaclust._typing import Array
from fdaclust.errors import FileFormatError, listing
from fdaclust.reading.columns import times_in
from fdaclust.reading.table import ValueLabels
from fdaclust.reading.typed import DAY, Calendar, Stored, Vector, dates, durations

_NUMERIC_TYPES = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
# Classes whose numbers mean nothing without their other slots.
_IN_PARTS = frozenset({"Period", "Interval", "nanotime"})

# Codes in R's serialize.c.
_WEAK_REFERENCE = 23
_RAW = 24
_PACKAGE = 248
_BASE_NAMESPACE = 250
_UNBOUND = 252
_NULL = 254
_TYPE_BITS = 255
_HAS_ATTRIBUTES = 512
_REFUSED_BY_RDATA = (_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND)


def read_r(content: bytes, encoding: str | None, sheet: str | int | None) -> list[Stored]:
    """The columns of the table that `sheet` names; by default, of the only one."""
    try:
        tables = dict(_tables_within(_parse(content, encoding), name=""))
        table = _choose_table(tables, sheet)
        return _frame_as_table(table) if table.is_frame else _matrix_as_table(table)
    except (IndexError, KeyError):
        raise  # these mean damage; any other LookupError means an unknown encoding
    except (UnicodeError, LookupError) as error:
        raise FileFormatError(f"cannot decode it ({error}). Pass encoding=.") from None


@dataclass(frozen=True)
class RValue:
    """One object, with the encoding of text that does not state its own."""

    node: RObject
    encoding: str

    @property
    def is_frame(self) -> bool:
        return "data.frame" in self.attribute("class")

    @property
    def is_matrix(self) -> bool:
        return len(self.attribute("dim")) == 2 and self.vector is not None

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        return dict(self._pairs(self.node.attributes))

    def attribute(self, name: str) -> list[Any]:
        """The entries of an attribute that is a vector, or none."""
        if name not in self.attributes:
            return []
        return self.attributes[name].entries

    @property
    def members(self) -> list[tuple[str, "RValue"]]:
        """Those of a list or a workspace, with their names."""
        if self.node.info.type is not RObjectType.VEC:
            return list(self._pairs(self.node))
        names = self.attribute("names") or [""] * len(self.node.value)
        return [
            (name or "", replace(self, node=node))
            for name, node in zip(names, self.node.value, strict=True)
        ]

    @cached_property
    def vector(self) -> Array | None:
        """Numbers, truths or text, with NA as NaN or None. Other objects have none."""
        kind = self.node.info.type
        value = self.node.value
        if kind is RObjectType.STR:
            return np.array([self._text(node) for node in value], dtype=object)
        if kind not in _NUMERIC_TYPES:
            return None
        if np.ma.is_masked(value):
            return value.astype(float).filled(np.nan)
        return np.asarray(value, dtype=np.int64 if kind is RObjectType.INT else None)

    @property
    def entries(self) -> list[Any]:
        """Those of a vector, whose type only the file knows. Other objects have none."""
        return [] if self.vector is None else self.vector.tolist()

    def _text(self, node: RObject) -> str | None:
        text = convert_char(node, default_encoding=self.encoding)
        if isinstance(text, bytes):
            raise UnicodeError(f"its text is not {self.encoding}")
        return text

    def _pairs(self, node: RObject | None) -> Iterator[tuple[str, "RValue"]]:
        """The named members of a pairlist, in which each node has a value and the next node."""
        while node is not None and node.info.type is RObjectType.LIST:
            if node.tag is not None:
                symbol = node.tag.referenced_object or node.tag
                name = self._text(symbol.value) or ""
                yield name, replace(self, node=node.value[0])
            node = node.value[1]


# Which table


def _tables_within(value: RValue, name: str) -> Iterator[tuple[str, RValue]]:
    """Those within lists too, named as R would name them: growth$hgtm."""
    if value.is_frame or value.is_matrix:
        yield name, value
        return
    for position, (member_name, member) in enumerate(value.members, 1):
        path = f"{name}${member_name or position}".removeprefix("$")
        yield from _tables_within(member, path)


def _choose_table(tables: dict[str, RValue], sheet: str | int | None) -> RValue:
    """Without a `sheet`, a data frame at the top goes before matrices and members of lists."""
    if not tables:
        raise FileFormatError(
            "it holds no data frame or matrix. In R, save one with "
            "saveRDS(as.data.frame(x), path)."
        )
    if sheet is None:
        frames = [name for name, table in tables.items() if table.is_frame and "$" not in name]
        names = frames or list(tables)
    elif isinstance(sheet, int):
        names = list(tables)[sheet : sheet + 1]
    elif sheet in tables:
        names = [sheet]
    else:
        names = [name for name in tables if name.endswith(f"${sheet}")]
    if len(names) != 1:
        raise FileFormatError(f"pass sheet= to choose among the tables {listing(tables)}.")
    return tables[names[0]]


# Its columns. Row names are a column without a name.


def _frame_as_table(frame: RValue) -> list[Stored]:
    columns = []
    for name, member in frame.members:
        if member.is_matrix:
            columns.extend(_columns_of_matrix(name, member))
        else:
            columns.append(_column_of_vector(name, member))

    row_names = frame.attribute("row.names")
    if row_names and isinstance(row_names[0], str):
        return [Stored("", row_names), *columns]
    if row_names and not pd.isna(row_names[0]):
        # The row numbers of a subset go last, as they are no times.
        return [*columns, Stored("", np.array(row_names, dtype=int))]
    if any(column.place for column in columns):
        n_rows = abs(int(row_names[1]))  # R keeps the row names 1 to n as NA and -n
        return [*columns, Stored("", np.arange(n_rows) + 1)]
    return columns


def _matrix_as_table(matrix: RValue) -> list[Stored]:
    """Rows without names are numbered; those of a time series have their times."""
    n_rows = matrix.attribute("dim")[0]
    span = matrix.attribute("tsp")
    numbers = np.linspace(span[0], span[1], n_rows) if span else np.arange(n_rows) + 1
    row_names = _dimnames(matrix)[0] or numbers
    return [Stored("", row_names), *_columns_of_matrix("", matrix)]


def _dimnames(matrix: RValue) -> list[list[str]]:
    """The names of its rows, and those of its columns."""
    if "dimnames" not in matrix.attributes:
        return [[], []]
    return [names.entries for _, names in matrix.attributes["dimnames"].members]


def _columns_of_matrix(name: str, matrix: RValue) -> list[Stored]:
    """Their times are those in their names, or else 1, 2, 3..."""
    whole = _column_of_vector(name, matrix)
    n_rows, n_columns = matrix.attribute("dim")
    is_plain_column = n_columns == 1 and name != ""  # as scale() puts in a data frame
    if whole.values is None or is_plain_column:
        return [whole]

    numbers = [str(j + 1) for j in range(n_columns)]
    headers = [header or "" for header in _dimnames(matrix)[1]] or numbers
    times = times_in(headers) or numbers
    return [
        replace(
            whole,
            name=f"{name}_{time}" if name else header,
            values=whole.values[j * n_rows : (j + 1) * n_rows],
            place=(name, time),
        )
        for j, (header, time) in enumerate(zip(headers, times, strict=True))
    ]


def _column_of_vector(name: str, column: RValue) -> Stored:
    vector = column.vector
    classes = set(column.attribute("class"))
    if vector is None or classes & _IN_PARTS or len(column.attribute("dim")) > 2:
        return Stored(name, None)
    if "factor" in classes:
        return Stored(name, _factor(vector, column.attribute("levels"), "ordered" in classes))
    values = _integer64(vector) if "integer64" in classes else vector
    values = _without_declared_missing(values, column)
    return Stored(name, values, _value_labels(column), _calendar(column, classes))


def _factor(codes: Array, levels: list[str | None], is_ordered: bool) -> pd.Categorical:
    """The level that addNA() makes is named as R prints it."""
    names = ["<NA>" if level is None else level for level in levels]
    name_of_code = np.array([None, *names], object)  # codes count from 1, so 0 can mean NA
    values = name_of_code[np.nan_to_num(codes).astype(int)]
    return pd.Categorical(values, list(dict.fromkeys(names)), is_ordered)


def _integer64(floats: Array) -> pd.arrays.IntegerArray:
    """The package bit64 keeps integers in the bits of floats, and NA as the smallest."""
    integers = floats.view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _without_declared_missing(values: Vector, column: RValue) -> Vector:
    """The package haven keeps the codes that SPSS declares missing, and lists them."""
    series = pd.Series(values)
    is_missing = series.isin(column.attribute("na_values"))
    if bounds := column.attribute("na_range"):
        is_missing |= series.between(*bounds)
    return series.mask(is_missing).to_numpy() if is_missing.any() else values


def _value_labels(column: RValue) -> ValueLabels:
    """As the packages haven and foreign keep them: codes, with the labels for names."""
    for key in ("labels", "value.labels"):
        if key in column.attributes:
            codes = column.attributes[key]
            pairs = zip(codes.entries, codes.attribute("names"), strict=False)
            return {code: label for code, label in pairs if not pd.isna(code)}
    return {}


def _calendar(column: RValue, classes: set[str]) -> Calendar | None:
    if "Date" in classes:
        return partial(dates, since="1970-01-01", seconds=DAY)
    if "POSIXct" in classes:
        zone = next(iter(column.attribute("tzone")), "")
        return partial(dates, since="1970-01-01", zone="" if zone in ("UTC", "GMT") else zone)
    if "difftime" in classes:
        return partial(durations, seconds=_SECONDS[column.attribute("units")[0]])
    if classes & {"ITime", "Duration"}:
        return durations
    return None


# Parsing, where rdata needs help


def _parse(content: bytes, encoding: str | None) -> RValue:
    """The object of an .rds file, or the workspace of an .RData file."""
    # These expand R's compact forms of vectors. R 4.3 began to wrap lists, as it does others.
    expanders = {
        **DEFAULT_ALTREP_MAP,
        b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
        b"deferred_string": _numbers_as_text,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about the file's name, and functions
        if binary_header := re.match(rb"(RDX[23]\n)?X\n", content):
            body = memoryview(content)[binary_header.end() :]
            parser = _Parser(body, expand_altrep=True, altrep_constructor_dict=expanders)
            parsed = parser.parse_all()
        else:
            parsed = parse_data(content, altrep_constructor_dict=expanders)
    native = parsed.extra.encoding
    if not native or native == "ANSI_X3.4-1968":  # which is ASCII
        native = "utf-8"
    return RValue(parsed.object, encoding or native)


def _numbers_as_text(state: RObject) -> tuple[RObjectInfo, list[RObject]]:
    """What as.character() has put off. rdata would fail at a missing number."""
    vector = state.value[0]
    numbers = np.ma.masked_invalid(vector.value)
    filled = replace(vector, value=numbers.filled(0))
    expand = DEFAULT_ALTREP_MAP[b"deferred_string"]
    info, texts = expand(replace(state, value=(filled, state.value[1])))
    return info, [
        replace(text, value=None) if is_missing else text
        for text, is_missing in zip(texts, np.ma.getmaskarray(numbers), strict=True)
    ]


class _Parser(ParserXDR):
    """Reads as NULL the few kinds of object that rdata refuses. None of them holds curves."""

    def parse_R_object(
        self,
        reference_list: list[RObject] | None = None,
        bytecode_rep_list: list[RObject | None] | None = None,
        info_int: int | None = None,
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        start = self.file.tell()
        flags = self.parse_int()
        kind = flags & _TYPE_BITS
        if kind not in _REFUSED_BY_RDATA or info_int not in (None, kind):
            self.file.seek(start)
            return super().parse_R_object(references, bytecode_rep_list, info_int)

        # Read past the object. It keeps its place among those that later ones refer to.
        null = RObject(parse_r_object_info(_NULL), None, None)
        if kind in (_WEAK_REFERENCE, _PACKAGE):
            references.append(null)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind == _PACKAGE:
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(references)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return null
