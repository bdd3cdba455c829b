"""Read cells of text as numbers, dates or labels, and never guess between two readings.

Where the rest of the file does not show what 1,234 or 01/02/2024 means, the error names the
cell, and the argument that settles it.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves.columns import are_words
from fdaclust.errors import DataWarning, FileFormatError, listing, warn
from fdaclust.formula.factors import level_name
from fdaclust.reading.table import Table, ValueLabels

_USUAL_MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat"})
_TRUTHS = {"true": 1, "false": 0, "yes": 1, "no": 0}
_MOST_LEVELS = 20  # a response with more distinct words than this is no score

_TYPESET = str.maketrans("−－．，０１２３４５６７８９", "--.,0123456789")
_DECIMALS_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # as in 1,234
# A number, by its decimal mark. The other mark, a space or an apostrophe may group thousands.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’\xa0\u202f]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)",
        re.ASCII,
    )
    for mark, group in [(".", ","), (",", ".")]
}
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_ZERO_PADDED = re.compile(r"0\d+")

_YEAR_LAST = re.compile(
    r"(?P<first>\d{1,2})(?P<mark>[-/.])(?P<second>\d{1,2})(?P=mark)"
    r"(?P<year>\d{4}|\d{2})(?P<clock>[ T].*)?"
)
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}([ T].*)?|\d{4}-\d{2}")
_MONTH_NAME = re.compile(
    r"(?=.*(\d{4}|\d-[a-z]{3}-\d\d$))"
    r".*(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*",
    re.IGNORECASE,
)
_DURATION = re.compile(r"(-?\d+ days?,? ?\+?)?(\d+:\d\d(:\d\d(\.\d+)?)?)?")


@dataclass(frozen=True)
class Cells:
    """Some cells, with the name and the lines by which errors point at them."""

    values: pd.Series
    name: str
    lines: Array
    labels: ValueLabels = field(default_factory=dict)

    @property
    def is_text(self) -> bool:
        return pd.api.types.infer_dtype(self.values, skipna=True) == "string"

    def spellings(self) -> Iterator["Cells"]:
        """The cells as text: by any labels of their codes, and then as they stand."""
        if self.labels:
            yield self._as_text(self.labels)
        yield self._as_text({})

    def error_at(self, text: str, problem: str) -> FileFormatError:
        """An error that points at the first cell with this text."""
        is_match = (self.values == text).to_numpy(bool, na_value=False)
        line = self.lines[np.argmax(is_match)]
        return FileFormatError(f"line {line}, column {self.name!r}: {text!r} {problem}")

    def _as_text(self, labels: ValueLabels) -> "Cells":
        codes = self.values.dropna().unique()
        texts = {code: labels.get(code, level_name(code)) for code in codes}
        return replace(self, values=self.values.astype(object).map(texts).astype(object))


class MissingMarks(NamedTuple):
    """The user's marks of a missing value: as text, and those that are numbers or dates."""

    texts: frozenset[str]
    codes: list[float]
    dates: list[pd.Timestamp]

    @classmethod
    def of(cls, na_values: Iterable[str | float]) -> Self:
        if isinstance(na_values, str | int | float):
            na_values = [na_values]
        texts = frozenset(_plain(str(mark)) for mark in na_values)
        codes = pd.to_numeric(pd.Series(sorted(texts), dtype=object), errors="coerce")
        dates = [
            pd.to_datetime(text, errors="coerce")
            for text in texts
            if _YEAR_FIRST.fullmatch(text)
        ]
        return cls(texts, codes.dropna().tolist(), [date for date in dates if pd.notna(date)])

    def masked(self, cells: Cells) -> pd.Series:
        """A column that is not text, without the marks. A code is one if its label is."""
        values = cells.values
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = values.cat.categories
            is_missing = [self._is_mark(level) or level in self.codes for level in levels]
            if any(is_missing):
                return values.cat.remove_categories(levels[is_missing])
            return values
        if values.dtype.kind in "iuf":
            labelled = [code for code, label in cells.labels.items() if self._is_mark(label)]
            return values.mask(values.isin([*self.codes, *labelled]))
        if self.dates and pd.api.types.infer_dtype(values) in ("date", "datetime64"):
            return values.mask(pd.to_datetime(values).dt.tz_localize(None).isin(self.dates))
        return values

    def _is_mark(self, value: object) -> bool:
        return _plain(str(value)) in self.texts


@dataclass(frozen=True)
class Conventions:
    """How one file writes numbers, dates and missing values; and so how to read its columns.

    `decimal` and `dayfirst` are the user's word, if any. `decimal_marks_seen` are those that
    the file's cells show, and semicolons between cells hint at a decimal comma. `levels` are
    those of a response that is text.
    """

    decimal: str | None
    decimal_marks_seen: frozenset[str]
    has_semicolons: bool
    dayfirst: bool | None
    missing: MissingMarks
    levels: tuple[str, ...]

    @classmethod
    def of(
        cls,
        table: Table,
        decimal: str | None,
        dayfirst: bool | None,
        missing: MissingMarks,
        levels: Sequence[str],
    ) -> Self:
        top_cells = (cell for column in table.columns for cell in column.iloc[:1000])
        texts = {cell for cell in top_cells if isinstance(cell, str)}
        return cls(
            decimal=decimal,
            decimal_marks_seen=_decimal_marks_shown(texts),
            has_semicolons=table.separator == ";",
            dayfirst=dayfirst,
            missing=missing,
            levels=tuple(levels),
        )

    # A column in each role

    def ids(self, cells: Cells) -> pd.Series:
        """Text as it stands, unless integers would print the same."""
        values = cells.values
        if not cells.is_text:
            # SPSS and SAS have no integers.
            return values.astype("int64") if _are_whole_floats(values) else values
        if (values == "").any():
            raise cells.error_at("", "names no curve. Fill in every id.")
        if all(map(_PLAIN_INTEGER.fullmatch, values.dropna().unique())):
            return pd.to_numeric(values)
        return values

    def times(self, cells: Cells) -> pd.Series:
        """Numbers, dates or durations, whichever most of the cells look like."""
        if not cells.is_text:
            return self.missing.masked(cells)
        texts = self._distinct_texts(cells)
        head = texts[:200]
        if 2 * sum(map(_looks_like_date, head)) > len(head):
            dates = _read_dates(cells, texts, self.dayfirst)
            return self._numbers(replace(cells, values=dates))
        if 2 * sum(bool(_DURATION.fullmatch(text)) for text in head) > len(head):
            return _read_durations(cells, texts)
        return self._numbers(cells)

    def response(self, cells: Cells) -> pd.Series:
        """Numbers; or the place of each text among the `levels`, from 0."""
        if self.levels:
            for spelt in cells.spellings():
                if spelt.values.str.strip().isin(self.levels).any():
                    return self._places_among_levels(spelt)
        self._refuse_words(cells)
        return self._numbers(cells)

    def covariate(self, cells: Cells) -> pd.Series:
        """A factor if its codes have labels; numbers or dates if all are such; or text."""
        if not cells.is_text:
            codes = self.missing.masked(cells)
            return self._factor(codes, cells) if _are_all_labelled(codes, cells) else codes

        texts = self._distinct_texts(cells)
        as_text = cells.values.where(cells.values.isin(texts), None)
        if _are_all_labelled(as_text, cells):
            return self._factor(as_text, cells)
        if any(_ZERO_PADDED.fullmatch(text) or _is_truth(text) for text in texts):
            return as_text
        try:
            return self.times(cells)
        except FileFormatError as error:
            numbers = list(filter(_looks_like_number, texts))
            if 2 * as_text.isin(numbers).sum() > as_text.count():
                warn(f"Read {cells.name!r} as text, not numbers; {error}", DataWarning)
            return as_text

    # Missing values and labels

    @cached_property
    def _missing_texts(self) -> frozenset[str]:
        return _USUAL_MISSING | self.missing.texts

    def _distinct_texts(self, cells: Cells) -> list[str]:
        """Those that are not missing."""
        texts = cells.values.dropna().unique()
        return [text for text in texts if _plain(text) not in self._missing_texts]

    def _places_among_levels(self, cells: Cells) -> pd.Series:
        texts = self._distinct_texts(cells)
        # A level such as "null" is that level, and no missing value.
        texts += [level for level in self.levels if level.casefold() in self._missing_texts]
        for text in texts:
            if text.strip() not in self.levels:
                raise cells.error_at(text, f"is none of the levels {listing(self.levels)}.")
        places = {text: self.levels.index(text.strip()) for text in texts}
        return cells.values.map(places).astype(float)

    def _refuse_words(self, cells: Cells) -> None:
        """A response of a few words needs their order."""
        if cells.values.dtype.kind != "O":
            return
        words = cells.values.astype("category").cat.categories.tolist()
        if len(words) > _MOST_LEVELS or not all(isinstance(word, str) for word in words):
            return
        words = [word for word in words if _plain(word) not in self._missing_texts]
        if are_words(words) and not any(map(_is_truth, words)):
            raise FileFormatError(
                f"{cells.name!r} holds the words {listing(words)}, not numbers. For two "
                "outcomes or ordered scores, give their order to `fdaclust fit` with --levels; "
                "or read the table with pandas, and pass it to regmix."
            )

    def _factor(self, codes: pd.Series, cells: Cells) -> pd.Series:
        """The labels of the codes, with levels in the codes' order."""
        levels = dict.fromkeys(cells.labels[code] for code in sorted(cells.labels))
        factor = codes.map(cells.labels).astype(pd.CategoricalDtype(list(levels)))
        return self.missing.masked(replace(cells, values=factor))

    # Numbers

    def _numbers(self, cells: Cells) -> pd.Series:
        if not cells.is_text:
            return self.missing.masked(cells)
        texts = self._distinct_texts(cells)
        if texts and all(map(_is_truth, texts)):
            truths = {text: _TRUTHS[_plain(text)] for text in texts}
            return cells.values.map(truths).astype(float)

        in_ascii = {text: text.strip().translate(_TYPESET) for text in texts}
        mark = self.decimal or self._decimal_mark(cells, in_ascii)
        numbers = {}
        for text, clean in in_ascii.items():
            if not _NUMBER[mark].fullmatch(clean):
                raise cells.error_at(
                    text, "is not a number. Correct it, or list it in na_values=."
                )
            ungrouped = re.sub(rf"[^-+\w{mark}]", "", clean)
            numbers[text] = float(ungrouped.replace(",", "."))
        # A code such as -99 also marks a missing value when it is written -99.0.
        values = cells.values.map(numbers).astype(float)
        return self.missing.masked(replace(cells, values=values))

    def _decimal_mark(self, cells: Cells, in_ascii: dict[str, str]) -> str:
        """The mark that this column shows, or else the one that the rest of the file does."""

        def count_readable(mark: str) -> int:
            return sum(bool(_NUMBER[mark].fullmatch(clean)) for clean in in_ascii.values())

        shown = _decimal_marks_shown(in_ascii.values())
        if shown:
            # Of two marks the commoner holds, and the other is reported as a stray.
            return max(sorted(shown), key=count_readable)
        doubtful = [
            text for text, clean in in_ascii.items() if _DECIMALS_OR_THOUSANDS.fullmatch(clean)
        ]
        if not doubtful:
            return "."

        mark = "," if "," in doubtful[0] else "."
        seen = self.decimal_marks_seen
        if seen == {mark}:
            return mark
        if mark == "." and not seen and not self.has_semicolons:
            return "."
        if mark == "," and seen == {"."} and not self.has_semicolons:
            return "."
        raise cells.error_at(
            doubtful[0], "may have decimals or thousands. Pass decimal='.' or decimal=','."
        )


def _decimal_marks_shown(texts: Iterable[str]) -> frozenset[str]:
    """The decimal marks that some cell can only be read with."""
    shown = set()
    for text in texts:
        if "." in text or "," in text:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                shown.add(marks[0])
    return frozenset(shown)


def _are_whole_floats(values: pd.Series) -> bool:
    """Whether none is missing, and each is an integer that a float holds exactly."""
    if values.dtype.kind != "f":
        return False
    return bool((values % 1 == 0).all(skipna=False) and values.abs().max() < 2**53)


def _are_all_labelled(codes: pd.Series, cells: Cells) -> bool:
    return bool(cells.labels and codes.dropna().isin(list(cells.labels)).all())


# Dates and durations


def _read_dates(cells: Cells, texts: list[str], dayfirst: bool | None) -> pd.Series:
    """`texts` are the distinct cells. Dates with several offsets from UTC are put in UTC."""
    matches = filter(None, map(_YEAR_LAST.fullmatch, texts))
    year_last = {match.string: match for match in matches}
    if dayfirst is None:
        dayfirst = _is_day_first(cells, list(year_last.values()))

    stamps = []
    for text in texts:
        spelt = _in_iso_order(year_last[text], dayfirst) if text in year_last else text
        stamp = _timestamp(spelt) if _looks_like_date(text) else None
        if stamp is None:
            raise cells.error_at(text, "is not a date. Correct it.")
        stamps.append(stamp)
        if (stamp.tzinfo is None) != (stamps[0].tzinfo is None):
            raise cells.error_at(text, "and the first time differ in having a zone.")
    offsets = {stamp.utcoffset() for stamp in stamps}
    dates = pd.to_datetime(stamps, utc=len(offsets) > 1)
    return cells.values.map(pd.Series(dates, index=texts))


def _is_day_first(cells: Cells, dates: list[re.Match[str]]) -> bool:
    """A number above 12 is a day, and dates with dots have the day first."""
    may_start_with_year = any(len(date["year"]) != 4 and date["mark"] == "-" for date in dates)
    if not may_start_with_year:
        if any(int(date["first"]) > 12 or date["mark"] == "." for date in dates):
            return True
        if any(int(date["second"]) > 12 for date in dates):
            return False
    for date in dates:
        if int(date["first"]) != int(date["second"]):
            raise cells.error_at(
                date.string, "may have its day or its month first. Pass dayfirst=True or False."
            )
    return True


def _in_iso_order(date: re.Match[str], dayfirst: bool) -> str:
    """Year, month and day. Years of two digits run from 1969 to 2068."""
    day = int(date["first" if dayfirst else "second"])
    month = int(date["second" if dayfirst else "first"])
    year = date["year"]
    if len(year) == 2:
        century = "20" if year < "69" else "19"
        year = century + year
    return f"{year}-{month:02}-{day:02}{date['clock'] or ''}"


def _timestamp(text: str) -> pd.Timestamp | None:
    try:
        return pd.Timestamp(text)
    except ValueError:
        return None


def _read_durations(cells: Cells, texts: list[str]) -> pd.Series:
    """`texts` are the distinct cells; 1:30 is an hour and a half."""
    with_seconds = {}
    for text in texts:
        if not _DURATION.fullmatch(text):
            raise cells.error_at(text, "is not a duration. Correct it.")
        with_seconds[text] = f"{text}:00" if text.count(":") == 1 else text
    return pd.to_timedelta(cells.values.map(with_seconds))


# What a cell looks like


def looks_like_time(text: str) -> bool:
    """Whether a header is a number, a date or a duration."""
    if not text:
        return False
    return _looks_like_date(text) or _looks_like_number(text) or bool(_DURATION.fullmatch(text))


def _looks_like_date(text: str) -> bool:
    patterns = (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAME)
    return len(text) < 60 and any(pattern.fullmatch(text) for pattern in patterns)


def _looks_like_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def _is_truth(text: str) -> bool:
    return _plain(text) in _TRUTHS


def _plain(text: str) -> str:
    return text.strip().casefold()
