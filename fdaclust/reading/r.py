"""R's files: their vectors and lists, and their data frames and matrices as columns."""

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
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

from fdaclust._typing import Array
from fdaclust.errors import FileFormatError, listing
from fdaclust.reading.columns import times_in
from fdaclust.reading.typed import DAY, Calendar, Stored, dates, durations

# --- The vectors and lists in one of R's files. rdata parses it, but converts all or nothing.


_NUMBERS = RObjectType.LGL, RObjectType.INT, RObjectType.REAL
# Codes in R's serialize.c.
_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND, _NULL = 23, 24, 248, 250, 252, 254


@dataclass(frozen=True)
class RValue:
    """One object, with the encoding of text that does not state its own."""

    node: RObject
    encoding: str

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        return dict(self._pairs(self.node.attributes))

    def attribute(self, name: str) -> list[Any]:
        """The entries of one that is a vector, or none."""
        found = self.attributes[name].vector if name in self.attributes else None
        return [] if found is None else found.tolist()

    @property
    def members(self) -> list[tuple[str, "RValue"]]:
        """Those of a list or a workspace, with their names."""
        if self.node.info.type is not RObjectType.VEC:
            return list(self._pairs(self.node))
        names = self.attribute("names") or [""] * len(self.node.value)
        pairs = zip(names, self.node.value, strict=True)
        return [(name or "", replace(self, node=each)) for name, each in pairs]

    @cached_property
    def vector(self) -> Array | None:
        """Numbers, truths or text, with NA as NaN or None. Other objects have none."""
        kind, value = self.node.info.type, self.node.value
        if kind is RObjectType.STR:
            return np.array([self._text(each) for each in value], dtype=object)
        if kind not in _NUMBERS:
            return None
        if np.ma.is_masked(value):
            return value.astype(float).filled(np.nan)
        return np.asarray(value, dtype=np.int64 if kind is RObjectType.INT else None)

    def _text(self, node: RObject) -> str | None:
        text = convert_char(node, default_encoding=self.encoding)
        if isinstance(text, bytes):
            raise UnicodeError(f"its text is not {self.encoding}")
        return text

    def _pairs(self, node: RObject | None) -> Iterator[tuple[str, "RValue"]]:
        while node is not None and node.info.type is RObjectType.LIST:
            if node.tag is not None:
                name = self._text((node.tag.referenced_object or node.tag).value)
                yield name or "", replace(self, node=node.value[0])
            node = node.value[1]


def parse_r(content: bytes, encoding: str | None) -> RValue:
    """The object of an .rds file, or the workspace of an .RData file."""
    # R 4.3 began to wrap lists, as it does other vectors.
    known = {**DEFAULT_ALTREP_MAP, b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"]}
    known[b"deferred_string"] = _numbers_as_text
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about the file's name, and functions
        if start := re.match(rb"(RDX[23]\n)?X\n", content):
            body = memoryview(content)[start.end() :]
            found = _Parser(body, expand_altrep=True, altrep_constructor_dict=known).parse_all()
        else:
            found = parse_data(content, altrep_constructor_dict=known)
    native = found.extra.encoding if found.extra.encoding != "ANSI_X3.4-1968" else None
    return RValue(found.object, encoding or native or "utf-8")


def _numbers_as_text(state: RObject) -> Any:
    """What as.character() has put off. rdata would fail at a missing one."""
    numbers = np.ma.masked_invalid(state.value[0].value)
    filled = replace(
        state, value=(replace(state.value[0], value=numbers.filled(0)), state.value[1])
    )
    info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](filled)
    pairs = zip(texts, np.ma.getmaskarray(numbers), strict=True)
    return info, [replace(each, value=None) if is_gap else each for each, is_gap in pairs]


class _Parser(ParserXDR):
    """Reads as NULL the few kinds of object that rdata refuses. None of them holds curves."""

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> RObject:
        start, references = self.file.tell(), [] if reference_list is None else reference_list
        flags = self.parse_int()
        kind = flags & 255
        if info_int not in (None, kind) or kind not in (
            _WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND
        ):  # fmt: skip
            self.file.seek(start)
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        nothing = RObject(parse_r_object_info(_NULL), None, None)
        if kind in (_WEAK_REFERENCE, _PACKAGE):
            references.append(nothing)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind == _PACKAGE:
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(references)
        if flags & 512:  # it has attributes
            self.parse_R_object(references)
        return nothing


# --- R's data frames and matrices as columns, each meaning what its class means in R.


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
