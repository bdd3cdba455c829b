"""A table of cells, and how its header is found among a file's rows."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.errors import DataWarning, FileFormatError, listing, suggestion, warn
from fdaclust.roles.names import ID_NAMES, fold

_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
_PREAMBLE = 100  # rows, within which the header must come
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Columns of text (or typed ones, if the file has types), and each row's line in the file.

    A column without a name, such as R's row names, has the name "". `labels` has
    the value labels of columns that hold codes, and `matrices` the positions and times of
    the columns that were one matrix.
    """

    names: list[str]
    columns: list[pd.Series]
    lines: Array
    separator: str = ""
    has_header: bool = True
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    matrices: Mapping[str, dict[int, str]] = field(default_factory=dict)

    def find(self, name: str) -> int | None:
        """The position of a column: by its exact name, or else ignoring case and spaces."""
        for matches in (
            [i for i, each in enumerate(self.names) if each == name],
            [i for i, each in enumerate(self.names) if each and fold(each) == fold(name)],
        ):
            if len(matches) > 1:
                raise FileFormatError(f"several columns are called {name!r}. Rename them.")
            if matches:
                return matches[0]
        return None

    def require(self, name: str) -> int:
        position = self.find(name)
        if position is None:
            hint = suggestion(name, filter(None, self.names))
            raise FileFormatError(f"there is no column {name!r}. {hint}")
        return position


def from_rows(
    rows: list[Row], wanted: Iterable[str | None], header: bool | None, separator: str = ""
) -> Table:
    """Skip what stands above the header, and line the other rows up under it."""
    if not rows:
        raise FileFormatError("the file is empty.")
    start = _header_position(rows[:_PREAMBLE], {fold(name) for name in wanted if name})
    first, body = rows[start], rows[start + (header is not False) :]
    while body and fold(next(filter(None, body[-1].cells))).rstrip(":") in _TOTALS:
        if sum(row.cells[0] == body[-1].cells[0] for row in body) > 1:
            break
        last = body.pop()
        warn(f"Left out line {last.line}, a summary: {listing(last.cells, 3)}.", DataWarning)
    if not body:
        raise FileFormatError(f"no data follow the header on line {first.line}.")
    names = [first.cells[0].removeprefix("#").strip(), *first.cells[1:]]
    if header is False:
        names = [f"V{j + 1}" for j in range(max(len(row.cells) for row in body))]
    elif header is None:
        _check_is_header(first, body)
    if separator == " " and not names[0] and first.cells[0]:
        names = names[1:]
    if all(len(row.cells) == len(names) + 1 for row in body) and any(r.cells[-1] for r in body):
        names = _with_row_names(names, body)
    for row in body:
        # Blanks cannot mark an empty cell, so a short row's values have no sure place.
        if any(row.cells[len(names) :]) or (separator == " " and len(row.cells) < len(names)):
            raise FileFormatError(
                f"line {row.line} has {len(row.cells)} cells, but the header on line "
                f"{first.line} has {len(names)}. Mend that line, or pass sep=."
            )
    cells = list(zip_longest(names, *(row.cells for row in body), fillvalue=""))
    kept = [column for column in cells if any(column)]
    return Table(
        [column[0] for column in kept],
        [pd.Series(column[1:], dtype=object) for column in kept],
        np.array([row.line for row in body]),
        separator,
        header is not False,
    )


def _with_row_names(names: list[str], body: list[Row]) -> list[str]:
    """R's write.table gives its row names no header. They are distinct, unlike ids."""
    distinct = len({row.cells[0] for row in body}) == len(body)
    return ["", *names] if distinct else names


def _header_position(rows: list[Row], wanted: set[str]) -> int:
    filled = [sum(map(bool, row.cells)) for row in rows]
    width = Counter(filled).most_common(1)[0][0]
    if len(wanted) > 1:
        for position, row in enumerate(rows):
            if wanted <= set(map(fold, row.cells)) and abs(filled[position] - width) <= 1:
                return position
    for position, (row, below) in enumerate(pairwise(rows)):
        gap, gap_below = (abs(count - width) for count in filled[position : position + 2])
        named, named_below = (
            (wanted | ID_NAMES) & set(map(fold, r.cells)) for r in (row, below)
        )
        heads_better = not any(map(_NUMBER.fullmatch, below.cells)) or named_below
        is_comment = row.cells[0].startswith("#")
        if not (
            2 * filled[position] <= max(width, 2)
            or (is_comment and gap > 1)
            or (heads_better and (is_comment or gap_below < gap))
            or (named_below and not named)
        ):
            return position
    return 0


def _check_is_header(first: Row, body: list[Row]) -> None:
    """A first row of numbers is a header only if they are plainly times."""
    cells = [cell for cell in first.cells if cell]
    if not all(map(_NUMBER.fullmatch, cells[1:])):
        return
    below = {row.cells[0] for row in body[:_PREAMBLE]}
    starts_with_word = not _NUMBER.fullmatch(first.cells[0])
    if starts_with_word and all(map(_NUMBER.fullmatch, below)):
        return
    times = pd.to_numeric(
        pd.Series(first.cells[starts_with_word:]).str.replace(",", "."), errors="coerce"
    ).dropna()
    steps = np.diff(times)
    is_even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3)
    data_are_whole = all(
        c.isdigit() or not _NUMBER.fullmatch(c) for r in body[:_PREAMBLE] for c in r.cells
    )
    is_named = (
        starts_with_word
        and not any(c.isdigit() for c in first.cells[0])
        and (
            not first.cells[0]
            or fold(first.cells[0]) in ID_NAMES
            or any(c.isdigit() for c in "".join(below))
        )
    )
    rises = np.all(steps > 0)
    if is_named or (rises and (is_even or ((times % 1 == 0).all() and not data_are_whole))):
        return
    raise FileFormatError(
        f"line {first.line} ({listing(cells, most=4)}) may be a header of times or a row "
        "of data. Pass header=True or header=False."
    )
