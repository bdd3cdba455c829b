"""Find and read the columns of a table, and the times in the headers of a wide one.

Headers such as bmi_0, bmi_6 and bmi_12 make a *timed set*. What they share, "bmi", is its
*stem*. Headers that are nothing but times make the set whose stem is "".
"""

import re
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import as_numbers
from fdaclust.errors import DataWarning, FileFormatError, listing, warn
from fdaclust.reading.cells import Cells, Conventions, looks_like_time
from fdaclust.reading.table import Table, TimedSet, is_row_names
from fdaclust.roles.time import fold, usual_position

# A minus is a sign after another separator, as in day_-1; in day-1 it may be the separator.
_NUMBERED = re.compile(
    r"(?P<before>\D*?)(?P<time>(?:(?<=[_ =])-|[−+])?\d+(?:[.,]\d+)?)(?P<after>\D*)"
)
# As in cd4_6, where the first number belongs to the stem.
_STEM_WITH_DIGITS = re.compile(
    r"(?P<before>[^\W\d]+\d\d?[^\W\d]*[_ ]\D*?)(?P<time>-?\d+(?:[.,]\d+)?)(?P<after>\D*)"
)
_DATE_FROM_R = re.compile(r"X(\d{4})\.(\d\d)\.(\d\d)")  # what read.csv makes of 2024-01-31
_UNIT = re.compile(
    r"\b(sec|second|min|minute|h|hr|hour|d|day|w|wk|week|m|mo|month|yr|year)s?\b"
)
_BASELINE = re.compile(r"\b(baseline|base|bl|pre|screening)\b")


class Roles(NamedTuple):
    """The names that the caller gave."""

    id: str | None
    time: str | None
    value: str | None


def locate(table: Table, name: str | None, usual: Collection[str]) -> int | None:
    """The named column, or the only one with a usual name for its role."""
    if name is None:
        return usual_position(table.names, usual)
    return table.find(name)


def spare_columns(table: Table, taken: Collection[int | None]) -> list[int]:
    """The positions that are not `taken`, and hold no row names."""
    return [
        position
        for position, name in enumerate(table.names)
        if position not in taken and not is_row_names(name)
    ]


def cells_at(table: Table, position: int) -> Cells:
    name = table.names[position]
    return Cells(table.columns[position], name, table.lines, table.labels.get(name, {}))


def read_covariates(
    table: Table, positions: list[int], taken: list[str], conventions: Conventions
) -> dict[str, pd.Series]:
    """Columns by their names, which must differ from each other and from those `taken`."""
    names = table.names_at(positions)
    for name in names:
        if name in taken or names.count(name) > 1:
            raise FileFormatError(f"several columns are called {name!r}. Rename them.")
    return {table.names[i]: conventions.covariate(cells_at(table, i)) for i in positions}


def curves_from_columns(
    table: Table,
    positions: list[int],
    conventions: Conventions,
    roles: Roles,
    times: pd.Series,
    ids: pd.Series | None,
    by_row: bool,
) -> FunctionalData:
    """Curves from a block of values: a curve in each row if `by_row`, or in each column."""
    columns = [cells_at(table, position) for position in positions]
    matrix = np.array([as_numbers(conventions.response(each), each.name) for each in columns])
    if by_row:
        matrix = matrix.T
    curves = FunctionalData.from_wide(matrix, times.rename(roles.time or "t"), ids)
    return access.renamed(curves, {curves.names.value: roles.value or "y"})


# Times in headers


def timed_sets(table: Table) -> dict[str, TimedSet]:
    """The table's timed sets by their stems. Each of R's matrices is one."""
    in_matrix = {position for matrix in table.matrices.values() for position in matrix}
    headers = ["" if i in in_matrix else name for i, name in enumerate(table.names)]
    matrices = {fold(name): matrix for name, matrix in table.matrices.items()}
    return _sets_among(headers) | matrices


def times_in(headers: list[str]) -> list[str]:
    """The time in each header if they are all of one set, and otherwise none."""
    for timed in _sets_among(headers).values():
        if len(timed) == len(headers):
            return list(timed.values())
    return []


def _sets_among(headers: list[str]) -> dict[str, TimedSet]:
    return _sets_matching(headers, _NUMBERED) or _sets_matching(headers, _STEM_WITH_DIGITS)


def _sets_matching(headers: list[str], pattern: re.Pattern[str]) -> dict[str, TimedSet]:
    sets: dict[str, TimedSet] = defaultdict(dict)
    hyphenated = set()
    for position, header in enumerate(headers):
        date = _DATE_FROM_R.fullmatch(header)
        match = pattern.fullmatch(header)
        if looks_like_time(header):
            sets[""][position] = header
        elif date:
            sets[""][position] = "-".join(date.groups())
        elif match and not is_row_names(header):
            sets[_stem(match)][position] = match["time"]
            if match["before"].endswith("-") and match["time"][0].isdigit():
                hyphenated.add(position)
    signed = {stem: _with_signs(timed, hyphenated) for stem, timed in sets.items()}
    return {stem: timed for stem, timed in signed.items() if len(timed) > 1}


def _with_signs(timed: TimedSet, hyphenated: set[int]) -> TimedSet:
    """Beside day0 and day7, the hyphen of day-7 is a sign, if the times are then in order."""
    if hyphenated.isdisjoint(timed) or hyphenated.issuperset(timed):
        return timed
    signed = {i: f"-{time}" if i in hyphenated else time for i, time in timed.items()}
    times = [float(time.replace(",", ".").replace("−", "-")) for time in signed.values()]
    is_in_order = times in (sorted(times), sorted(times, reverse=True))
    return signed if is_in_order else timed


def _stem(match: re.Match[str]) -> str:
    """The words of a header without its time, folded."""
    return fold(f"{match['before']} {match['after']}".replace("-", " "))


# Headers that may have been misread


def warn_of_visits_left_out(table: Table, timed: TimedSet, spare: list[int]) -> None:
    """Warn of columns named as the timed ones are, but in another unit or without a number."""
    example = table.names[next(iter(timed))]
    visits = [
        table.names[position]
        for position in spare
        if _names_a_visit(table.names[position], example)
        and table.columns[position].astype(str).str.contains(r"\d").any()
    ]
    if visits:
        warn(
            f"Read {listing(visits)} as covariates, not as points of the curves. If they are "
            f"points, name them like {example!r}, with times in one unit.",
            DataWarning,
        )


def _names_a_visit(header: str, example: str) -> bool:
    """As bmi_baseline and bmi_month_3 do, beside the timed header bmi_week_1."""
    example_match = _NUMBERED.fullmatch(example) or _STEM_WITH_DIGITS.fullmatch(example)
    stem = _stem(example_match) if example_match else ""
    measure = _UNIT.sub("", stem).split()

    words = fold(header)
    if words in ("0", "t0"):
        return not measure
    if _BASELINE.search(words):
        return _BASELINE.sub("", words).split() == measure
    if match := _NUMBERED.fullmatch(header):
        other_stem = _stem(match)
        both_have_units = bool(_UNIT.search(stem) and _UNIT.search(other_stem))
        return both_have_units and _UNIT.sub("", other_stem).split() == measure
    # R and pandas tell repeated headers apart as bmi, bmi.1, bmi.2.
    return example == f"{header}.1"


def warn_of_times_that_wrap(headers: list[str], times: pd.Series) -> None:
    """Warn of times that start again, as at midnight, unless the alphabet put them so."""
    values = times.to_numpy()
    falls = np.flatnonzero(values[1:] < values[:-1])
    if len(falls) == 1 and len(values) > 2 and headers != sorted(headers):
        warn(
            f"{headers[falls[0] + 1]!r} was read as earlier than "
            f"{headers[falls[0]]!r}. If it is later, as after midnight, give rising times.",
            DataWarning,
        )
