"""A table of cells, and how its header is found among the rows of a file.

People put titles and comments above the header, and totals below the data. Both are left out.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.errors import DataWarning, FileFormatError, listing, suggestion, warn
from fdaclust.roles.time import ID_NAMES, fold

# The label of each code in a column, as Stata and SPSS keep them: {1: "no", 2: "yes"}.
ValueLabels: TypeAlias = Mapping[float | str, str]
# Columns that hold one variable at several times: the position of each, and its time as text.
TimedSet: TypeAlias = dict[int, str]

_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
_PREAMBLE = 100  # rows, within which the header must come
_NUMERIC_CELL = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")


class Row(NamedTuple):
    """The cells on a line of a file, whose lines count from 1."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Columns of text (or typed ones, if the file has types), and each row's line in the file.

    A column without a name, such as R's row names, has the name "". `labels` has the value
    labels of columns that hold codes, and `matrices` the columns that were one matrix.
    """

    names: list[str]
    columns: list[pd.Series]
    lines: Array
    separator: str = ""
    has_header: bool = True
    labels: Mapping[str, ValueLabels] = field(default_factory=dict)
    matrices: Mapping[str, TimedSet] = field(default_factory=dict)

    def find(self, name: str) -> int | None:
        """The position of a column: by its exact name, or else ignoring case and spaces."""
        matches = [i for i, header in enumerate(self.names) if header == name]
        if not matches:
            matches = [
                i
                for i, header in enumerate(self.names)
                if header and fold(header) == fold(name)
            ]
        if len(matches) > 1:
            raise FileFormatError(f"several columns are called {name!r}. Rename them.")
        return matches[0] if matches else None

    def require(self, name: str) -> int:
        """The position of a column that must be there."""
        position = self.find(name)
        if position is None:
            hint = suggestion(name, filter(None, self.names))
            raise FileFormatError(f"there is no column {name!r}. {hint}")
        return position

    def names_at(self, positions: Iterable[int]) -> list[str]:
        return [self.names[position] for position in positions]

    def holds_row_names(self, position: int) -> bool:
        return is_row_names(self.names[position])


def is_row_names(header: str) -> bool:
    """Whether this is what R or pandas put above the names of rows."""
    return header in ("", "rownames", "Unnamed: 0", "...1")


def from_rows(
    rows: list[Row], wanted: Iterable[str | None], header: bool | None, separator: str = ""
) -> Table:
    """Skip what stands above the header, and line the other rows up under it.

    The `wanted` names of columns help to find the header. If `header` is None, the first row
    must plainly be one.
    """
    if not rows:
        raise FileFormatError("the file is empty.")
    has_header = header is not False
    start = _header_position(rows[:_PREAMBLE], {fold(name) for name in wanted if name})
    first = rows[start]
    body = _without_totals(rows[start + 1 :] if has_header else rows[start:])
    if not body:
        raise FileFormatError(f"no data follow the header on line {first.line}.")
    if header is None:
        _check_is_header(first, body)

    names = _column_names(first, body, has_header, separator)
    _check_widths(first, body, len(names), separator)
    columns = zip_longest(names, *(row.cells for row in body), fillvalue="")
    filled = [column for column in columns if any(column)]
    return Table(
        names=[column[0] for column in filled],
        columns=[pd.Series(column[1:], dtype=object) for column in filled],
        lines=np.array([row.line for row in body]),
        separator=separator,
        has_header=has_header,
    )


def _without_totals(rows: list[Row]) -> list[Row]:
    """Drop last rows such as 'Total' or 'Mean:', unless a curve has that name."""
    rows = list(rows)
    while rows:
        last = rows[-1]
        first_word = fold(next(filter(None, last.cells))).rstrip(":")
        if first_word not in _TOTALS:
            break
        if sum(row.cells[0] == last.cells[0] for row in rows) > 1:
            break
        rows.pop()
        warn(f"Left out line {last.line}, a summary: {listing(last.cells, 3)}.", DataWarning)
    return rows


def _column_names(first: Row, body: list[Row], has_header: bool, separator: str) -> list[str]:
    if not has_header:
        width = max(len(row.cells) for row in body)
        return [f"V{j + 1}" for j in range(width)]

    names = [first.cells[0].removeprefix("#").strip(), *first.cells[1:]]
    if separator == " " and first.cells[0] == "#":
        names = names[1:]
    if _has_unnamed_row_names(len(names), body):
        return ["", *names]
    return names


def _has_unnamed_row_names(width: int, body: list[Row]) -> bool:
    """R's write.table gives its row names no header. They are distinct, unlike ids."""
    return (
        all(len(row.cells) == width + 1 for row in body)
        and any(row.cells[-1] for row in body)
        and len({row.cells[0] for row in body}) == len(body)
    )


def _check_widths(first: Row, body: list[Row], width: int, separator: str) -> None:
    for row in body:
        is_too_long = any(row.cells[width:])
        # Blanks cannot mark an empty cell, so a short row's values have no sure place.
        is_too_short = separator == " " and len(row.cells) < width
        if is_too_long or is_too_short:
            raise FileFormatError(
                f"line {row.line} has {len(row.cells)} cells, but the header on line "
                f"{first.line} has {width}. Mend that line, or pass sep=."
            )


# Which row is the header


def _header_position(rows: list[Row], wanted: set[str]) -> int:
    """The first row that has all `wanted` names, or else that is no title or comment."""
    usual_width = Counter(map(_width, rows)).most_common(1)[0][0]
    if len(wanted) > 1:
        for position, row in enumerate(rows):
            if wanted <= set(map(fold, row.cells)) and abs(_width(row) - usual_width) <= 1:
                return position
    for position, (row, below) in enumerate(pairwise(rows)):
        if not _is_preamble(row, below, usual_width, wanted | ID_NAMES):
            return position
    return 0


def _width(row: Row) -> int:
    """The number of cells that are not empty."""
    return sum(map(bool, row.cells))


def _is_preamble(row: Row, below: Row, usual_width: int, known_names: set[str]) -> bool:
    """Whether a row is too short for a header, or the row below would be a better one."""
    if 2 * _width(row) <= max(usual_width, 2):
        return True
    misfit = abs(_width(row) - usual_width)
    is_comment = row.cells[0].startswith("#")
    if is_comment and misfit > 1:
        return True

    has_known_name = not known_names.isdisjoint(map(fold, row.cells))
    below_has_known_name = not known_names.isdisjoint(map(fold, below.cells))
    if below_has_known_name and not has_known_name:
        return True
    below_may_be_header = below_has_known_name or not any(map(_is_numeric, below.cells))
    below_fits_better = abs(_width(below) - usual_width) < misfit
    return below_may_be_header and (is_comment or below_fits_better)


def _check_is_header(first: Row, body: list[Row]) -> None:
    """A first row of numbers is a header only if they are plainly times."""
    filled = [cell for cell in first.cells if cell]
    if not all(map(_is_numeric, filled[1:])):
        return
    top = body[:_PREAMBLE]
    corner = first.cells[0]
    if _is_numeric(corner):
        is_header = _are_plainly_times(first.cells, top)
    else:
        is_header = _heads_ids(corner, top) or _are_plainly_times(first.cells[1:], top)
    if not is_header:
        raise FileFormatError(
            f"line {first.line} ({listing(filled, most=4)}) may be a header of times or a row "
            "of data. Pass header=True or header=False."
        )


def _heads_ids(word: str, body: list[Row]) -> bool:
    """Whether a word names the first column, and is not just the first of its ids."""
    ids = {row.cells[0] for row in body}
    if all(map(_is_numeric, ids)):
        return True
    if _has_digit(word):
        return False
    return not word or fold(word) in ID_NAMES or any(map(_has_digit, ids))


def _are_plainly_times(cells: list[str], body: list[Row]) -> bool:
    """Whether numbers rise in even steps, or rise and are whole where the data are not."""
    times = pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce").dropna()
    steps = np.diff(times)
    if not np.all(steps > 0):
        return False
    if len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3):
        return True
    numbers = (cell for row in body for cell in row.cells if _is_numeric(cell))
    data_are_whole = all(number.isdigit() for number in numbers)
    return bool((times % 1 == 0).all()) and not data_are_whole


def _is_numeric(cell: str) -> bool:
    return _NUMERIC_CELL.fullmatch(cell) is not None


def _has_digit(text: str) -> bool:
    return any(character.isdigit() for character in text)
