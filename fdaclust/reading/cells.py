"""A table of cells, and how they are read as numbers, dates or labels without guessing."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves.columns import are_words
from fdaclust.errors import DataWarning, FileFormatError, listing, suggestion, warn
from fdaclust.formula.factors import level_name
from fdaclust.roles.time import ID_NAMES, fold

# --- A table of cells, and how its header is found among a file's rows.


_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})
_PREAMBLE = 100  # rows, within which the header must come
_NUMERIC_CELL = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")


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
        heads_better = not any(map(_NUMERIC_CELL.fullmatch, below.cells)) or named_below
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
    if not all(map(_NUMERIC_CELL.fullmatch, cells[1:])):
        return
    below = {row.cells[0] for row in body[:_PREAMBLE]}
    starts_with_word = not _NUMERIC_CELL.fullmatch(first.cells[0])
    if starts_with_word and all(map(_NUMERIC_CELL.fullmatch, below)):
        return
    times = pd.to_numeric(
        pd.Series(first.cells[starts_with_word:]).str.replace(",", "."), errors="coerce"
    ).dropna()
    steps = np.diff(times)
    is_even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3)
    data_are_whole = all(
        c.isdigit() or not _NUMERIC_CELL.fullmatch(c) for r in body[:_PREAMBLE] for c in r.cells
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


# --- Read cells of text as numbers, dates or labels, and never guess between readings.


_MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat"})
_MOST_LEVELS = 20
_TRUTHS = {"true": 1, "false": 0, "yes": 1, "no": 0}
_TYPESET = str.maketrans("−－．，０１２３４５６７８９", "--.,0123456789")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: thousands, or decimals
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’\xa0\u202f]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})([ T].*)?")
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}([ T].*)?|\d{4}-\d{2}")
_MONTH_NAME = re.compile(
    r"(?=.*(\d{4}|\d-[a-z]{3}-\d\d$)).*(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*",
    re.IGNORECASE,
)
_DURATION = re.compile(r"(-?\d+ days?,? ?\+?)?(\d+:\d\d(:\d\d(\.\d+)?)?)?")


@dataclass(frozen=True)
class Cells:
    """Some cells, with the name and the lines by which errors point at them."""

    values: pd.Series
    name: str
    lines: Array
    labels: Mapping[Any, str] = field(default_factory=dict)

    @property
    def is_text(self) -> bool:
        return pd.api.types.infer_dtype(self.values, skipna=True) == "string"

    def spellings(self) -> Iterator["Cells"]:
        """The cells as text: by any labels of their codes, and then as they stand."""
        for labels in [self.labels, {}][not self.labels :]:
            distinct = self.values.dropna().unique()
            texts = {x: labels.get(x, level_name(x)) for x in distinct}
            yield replace(self, values=self.values.astype(object).map(texts).astype(object))

    def complain(self, text: str, problem: str) -> FileFormatError:
        line = self.lines[np.argmax((self.values == text).to_numpy(bool, na_value=False))]
        return FileFormatError(f"line {line}, column {self.name!r}: {text!r} {problem}")


class Gaps(NamedTuple):
    """The user's marks of a missing value: as text, and those that are numbers or dates."""

    texts: frozenset[str]
    codes: list[float]
    dates: list[pd.Timestamp]

    @classmethod
    def of(cls, na_values: Iterable[Any]) -> "Gaps":
        texts = frozenset(str(mark).strip().casefold() for mark in na_values)
        codes = pd.to_numeric(pd.Series(sorted(texts), dtype=object), errors="coerce")
        dates = (pd.to_datetime(t, errors="coerce") for t in texts if _YEAR_FIRST.fullmatch(t))
        return cls(texts, codes.dropna().tolist(), [each for each in dates if pd.notna(each)])

    def removed(self, cells: Cells) -> pd.Series:
        """From a column that is not text. A code also marks a gap if its label does."""
        values = cells.values
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = values.cat.categories
            is_gap = [self._is_mark(each) or each in self.codes for each in levels]
            return values.cat.remove_categories(levels[is_gap]) if any(is_gap) else values
        if values.dtype.kind in "iuf":
            labelled = [code for code, label in cells.labels.items() if self._is_mark(label)]
            return values.mask(values.isin([*self.codes, *labelled]))
        if self.dates and pd.api.types.infer_dtype(values) in ("date", "datetime64"):
            return values.mask(pd.to_datetime(values).dt.tz_localize(None).isin(self.dates))
        return values

    def _is_mark(self, value: Any) -> bool:
        return str(value).strip().casefold() in self.texts


@dataclass(frozen=True)
class Conventions:
    """How one file writes numbers, dates and gaps. `marks` are the decimal marks seen."""

    decimal: str | None
    marks: frozenset[str]
    prefers_comma: bool
    dayfirst: bool | None
    gaps: Gaps
    levels: tuple[str, ...] = ()  # of a response that is text

    @classmethod
    def of(
        cls, table: Table, decimal: str | None, dayfirst: bool | None, gaps: Gaps
    ) -> "Conventions":
        texts = (
            c for column in table.columns for c in column.iloc[:1000] if isinstance(c, str)
        )
        return cls(decimal, _marks_shown(set(texts)), table.separator == ";", dayfirst, gaps)

    @cached_property
    def missing(self) -> frozenset[str]:
        return _MISSING | self.gaps.texts

    def response(self, cells: Cells) -> Any:
        """Numbers; or the place of each text among the `levels`, from 0."""
        spelt = cells.spellings() if self.levels else ()
        found = next((c for c in spelt if c.values.str.strip().isin(self.levels).any()), None)
        if found is None:
            self._refuse_words(cells)
            return self.numbers(cells)
        cells = found
        # A level such as "none" comes before the usual marks of a gap.
        texts = self._distinct(cells) + [t for t in self.levels if t.casefold() in self.missing]
        for text in texts:
            if text.strip() not in self.levels:
                raise cells.complain(text, f"is none of the levels {listing(self.levels)}.")
        return cells.values.map({t: self.levels.index(t.strip()) for t in texts}).astype(float)

    def _refuse_words(self, cells: Cells) -> None:
        if cells.values.dtype.kind != "O":
            return
        words = cells.values.astype("category").cat.categories.tolist()
        if len(words) > _MOST_LEVELS or not all(isinstance(word, str) for word in words):
            return
        words = [word for word in words if word.strip().casefold() not in self.missing]
        if are_words(words) and not any(w.strip().casefold() in _TRUTHS for w in words):
            raise FileFormatError(
                f"{cells.name!r} holds the words {listing(words)}, not numbers. For two "
                "outcomes or ordered scores, give their order to `fdaclust fit` with --levels; "
                "or read the table with pandas, and pass it to regmix."
            )

    def numbers(self, cells: Cells) -> Any:
        if not cells.is_text:
            return self.gaps.removed(cells)
        texts = self._distinct(cells)
        if texts and all(text.strip().casefold() in _TRUTHS for text in texts):
            return cells.values.map(
                {text: _TRUTHS[text.strip().casefold()] for text in texts}
            ).astype(float)
        signed = {text: text.strip().translate(_TYPESET) for text in texts}
        mark = self.decimal or self._decimal_mark(cells, signed)
        values = {}
        for text, clean in signed.items():
            if not _NUMBER[mark].fullmatch(clean):
                raise cells.complain(
                    text, "is not a number. Correct it, or list it in na_values=."
                )
            digits = re.sub(rf"[^-+\w{mark}]", "", clean)
            values[text] = float(digits.replace(",", "."))
        # A code such as -99 also marks a gap when it is written -99.0.
        return self.numbers(replace(cells, values=cells.values.map(values).astype(float)))

    def times(self, cells: Cells) -> Any:
        """Numbers, dates or durations, whichever most of the cells look like."""
        if not cells.is_text:
            return self.numbers(cells)
        texts = self._distinct(cells)
        head = texts[:200]
        if 2 * sum(map(looks_like_date, head)) > len(head):
            return self.numbers(replace(cells, values=self._dates(cells, texts)))
        if 2 * sum(bool(_DURATION.fullmatch(text)) for text in head) > len(head):
            for text in texts:
                if not _DURATION.fullmatch(text):
                    raise cells.complain(text, "is not a duration. Correct it.")
            whole = {text: text + ":00" * (text.count(":") == 1) for text in texts}
            return pd.to_timedelta(cells.values.map(whole))
        return self.numbers(cells)

    def ids(self, cells: Cells) -> Any:
        """Text as it stands, unless integers would print the same."""
        if not cells.is_text:
            # SPSS and SAS have no integers.
            is_whole = cells.values.dtype.kind == "f" and (cells.values % 1 == 0).all(
                skipna=False
            )
            return (
                cells.values.astype("int64")
                if is_whole and cells.values.abs().max() < 2**53
                else cells.values
            )
        if (cells.values == "").any():
            raise cells.complain("", "names no curve. Fill in every id.")
        if all(
            re.fullmatch(r"0|-?[1-9][0-9]{0,17}", t) for t in cells.values.dropna().unique()
        ):
            return pd.to_numeric(cells.values)
        return cells.values

    def covariate(self, cells: Cells) -> Any:
        """Numbers or dates if all cells are such, and otherwise labels."""
        if not cells.is_text:
            return self._labelled(self.numbers(cells), cells)
        texts = self._distinct(cells)
        labels = cells.values.where(cells.values.isin(texts), None)
        if (factor := self._labelled(labels, cells)) is not labels:
            return factor
        if any(
            re.fullmatch(r"0\d+", text) or text.strip().casefold() in _TRUTHS for text in texts
        ):
            return labels
        try:
            return self.times(cells)
        except FileFormatError as error:
            numeric = [t for t in texts if any(p.fullmatch(t) for p in _NUMBER.values())]
            if 2 * labels.isin(numeric).sum() > labels.count():
                warn(f"Read {cells.name!r} as text, not numbers; {error}", DataWarning)
            return labels

    def _labelled(self, codes: pd.Series, cells: Cells) -> pd.Series:
        """A factor, if every code has a label."""
        if not cells.labels or not codes.dropna().isin(list(cells.labels)).all():
            return codes
        levels = dict.fromkeys(cells.labels[code] for code in sorted(cells.labels))
        factor = codes.map(cells.labels).astype(pd.CategoricalDtype(list(levels)))
        return self.gaps.removed(replace(cells, values=factor))

    def _distinct(self, cells: Cells) -> list[str]:
        texts = cells.values.dropna().unique()
        return [text for text in texts if text.strip().casefold() not in self.missing]

    def _decimal_mark(self, cells: Cells, texts: dict[str, str]) -> str:
        shown = _marks_shown(texts.values())
        if shown:
            # Of two marks the commoner holds, and the other is reported as a stray.
            return max(
                sorted(shown),
                key=lambda m: sum(bool(_NUMBER[m].fullmatch(t)) for t in texts.values()),
            )
        doubtful = next((text for text, t in texts.items() if _EITHER.fullmatch(t)), None)
        if doubtful is None:
            return "."
        mark = "," if "," in doubtful else "."
        if self.marks == {mark} or (mark == "." and not self.marks and not self.prefers_comma):
            return mark
        if mark == "," and self.marks == {"."} and not self.prefers_comma:
            return "."
        raise cells.complain(
            doubtful, "may have decimals or thousands. Pass decimal='.' or decimal=','."
        )

    def _dates(self, cells: Cells, texts: list[str]) -> pd.Series:
        parts = {text: match for text in texts if (match := _DAY_AND_MONTH.fullmatch(text))}
        dayfirst = self._is_day_first(cells, parts) if parts else False
        stamps = {}
        for text in texts:
            spelt = text
            if match := parts.get(text):
                first, _, second, year, clock = match.groups()
                day, month = (first, second) if dayfirst else (second, first)
                year = year if len(year) == 4 else ("20" if year < "69" else "19") + year
                spelt = f"{year}-{int(month):02}-{int(day):02}{clock or ''}"
            try:
                if not looks_like_date(text):
                    raise ValueError
                stamps[text] = pd.Timestamp(spelt)
            except ValueError:
                raise cells.complain(text, "is not a date. Correct it.") from None
            if (stamps[text].tzinfo is None) != (stamps[texts[0]].tzinfo is None):
                raise cells.complain(text, "and the first time differ in having a zone.")
        offsets = {stamp.utcoffset() for stamp in stamps.values()}
        dates = pd.to_datetime(list(stamps.values()), utc=len(offsets) > 1)
        return cells.values.map(pd.Series(dates, index=texts))

    def _is_day_first(self, cells: Cells, parts: dict[str, re.Match[str]]) -> bool:
        if self.dayfirst is not None:
            return self.dayfirst
        matches = parts.values()
        if all(len(m[4]) == 4 or m[2] != "-" for m in matches):
            if any(int(m[1]) > 12 or m[2] == "." for m in matches):
                return True
            if any(int(m[3]) > 12 for m in matches):
                return False
        doubtful = next((t for t, m in parts.items() if int(m[1]) != int(m[3])), None)
        if doubtful is None:
            return True
        raise cells.complain(
            doubtful, "may have its day or its month first. Pass dayfirst=True or False."
        )


def looks_like_date(text: str) -> bool:
    patterns = _YEAR_FIRST, _DAY_AND_MONTH, _MONTH_NAME
    return len(text) < 60 and any(pattern.fullmatch(text) for pattern in patterns)


def looks_like_time(text: str) -> bool:
    """Whether a header is a number, a date or a duration."""
    patterns = *_NUMBER.values(), _DURATION
    return bool(text) and (looks_like_date(text) or any(p.fullmatch(text) for p in patterns))


def _marks_shown(texts: Iterable[str]) -> frozenset[str]:
    """The decimal marks that some cell can only be read with."""
    shown = set()
    for text in texts:
        if "." in text or "," in text:
            readings = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            shown.update(readings if len(readings) == 1 else [])
    return frozenset(shown)
