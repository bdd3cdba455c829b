"""Find and read the columns of a table, and the times in a wide table's headers."""

import re
from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import as_numbers
from fdaclust.errors import DataWarning, FileFormatError, listing, warn
from fdaclust.reading.cells import Cells, Conventions, Table, looks_like_time
from fdaclust.roles.time import fold, usual_position

# --- Find and read the columns of a table, whatever its layout.


class Roles(NamedTuple):
    """The names that the caller gave."""

    id: str | None
    time: str | None
    value: str | None


def locate(table: Table, name: str | None, usual: Collection[str]) -> int | None:
    """The named column, or the only one with a usual name for its role."""
    return usual_position(table.names, usual) if name is None else table.find(name)


def cells_at(table: Table, position: int) -> Cells:
    return Cells(
        table.columns[position],
        table.names[position],
        table.lines,
        table.labels.get(table.names[position], {}),
    )


def is_row_names(name: str) -> bool:
    return name in ("", "rownames", "Unnamed: 0", "...1")


def read_covariates(
    table: Table, positions: list[int], taken: list[str], conventions: Conventions
) -> dict[str, Any]:
    names = [*taken, *(table.names[i] for i in positions)]
    if repeated := [name for name in names[len(taken) :] if names.count(name) > 1]:
        raise FileFormatError(f"several columns are called {repeated[0]!r}. Rename them.")
    return {table.names[i]: conventions.covariate(cells_at(table, i)) for i in positions}


def from_columns(
    table: Table,
    positions: list[int],
    conventions: Conventions,
    roles: Roles,
    times: Any,
    ids: pd.Series | None,
    by_row: bool,
) -> FunctionalData:
    cells = [cells_at(table, position) for position in positions]
    matrix = np.array([as_numbers(conventions.response(each), each.name) for each in cells])
    curves = FunctionalData.from_wide(
        matrix.T if by_row else matrix, pd.Series(times).rename(roles.time or "t"), ids
    )
    return access.renamed(curves, {curves.names.value: roles.value or "y"})


# --- The times in a wide table's headers.


# A minus is a sign after another separator, as in day_-1; in day-1 it may be the separator.
_NUMBERED = re.compile(r"(\D*?)((?:(?<=[_ =])-|[−+])?\d+(?:[.,]\d+)?)(\D*)")
_STEM_WITH_DIGITS = re.compile(
    r"([^\W\d]+\d\d?[^\W\d]*[_ ]\D*?)(-?\d+(?:[.,]\d+)?)(\D*)"
)  # cd4_6
_UNIT = re.compile(
    r"\b(sec|second|min|minute|h|hr|hour|d|day|w|wk|week|m|mo|month|yr|year)s?\b"
)
_START = re.compile(r"\b(baseline|base|bl|pre|screening)\b")


def timed_groups(table: Table) -> dict[str, dict[int, str]]:
    """Headers that carry a time, by their stem: position and the time's text."""
    taken = {position for each in table.matrices.values() for position in each}
    groups = _sets_among(["" if i in taken else name for i, name in enumerate(table.names)])
    return groups | {fold(name): each for name, each in table.matrices.items()}


def times_in(headers: list[str]) -> list[str]:
    """The time in each, if they are all of one set."""
    whole = [each for each in _sets_among(headers).values() if len(each) == len(headers)]
    return list(whole[0].values()) if whole else []


def _sets_among(names: list[str]) -> dict[str, dict[int, str]]:
    return _groups(names, _NUMBERED) or _groups(names, _STEM_WITH_DIGITS)


def _groups(names: list[str], pattern: re.Pattern[str]) -> dict[str, dict[int, str]]:
    groups: dict[str, dict[int, str]] = defaultdict(dict)
    hyphenated = set()
    for position, name in enumerate(names):
        if looks_like_time(name):
            groups[""][position] = name
        elif match := re.fullmatch(r"X(\d{4})\.(\d\d)\.(\d\d)", name):  # R mangles dates
            groups[""][position] = "-".join(match.groups())
        elif (match := pattern.fullmatch(name)) and not is_row_names(name):
            groups[_without_number(match)][position] = match[2]
            hyphenated |= (
                {position} if match[1].endswith("-") and match[2][0].isdigit() else set()
            )
    for group in groups.values():
        # Before day0 and day7, the hyphen of day-7 is a sign; signed times must then rise.
        signed = {i: f"-{text}" if i in hyphenated else text for i, text in group.items()}
        if hyphenated & set(group) and not hyphenated >= set(group):
            times = [
                float(text.replace(",", ".").replace("−", "-")) for text in signed.values()
            ]
            group |= signed if times in (sorted(times), sorted(times)[::-1]) else {}
    return {stem: group for stem, group in groups.items() if len(group) > 1}


def warn_of_visits_left_out(table: Table, timed: dict[int, str], spare: list[int]) -> None:
    """Warn of columns named as the timed ones are, but in another unit or without a number."""
    first = table.names[next(iter(timed))]
    stem = _without_number(_NUMBERED.fullmatch(first) or _STEM_WITH_DIGITS.fullmatch(first))
    measure = _UNIT.sub("", stem).split()

    def is_visit(name: str) -> bool:
        if fold(name) in ("0", "t0"):
            return not measure
        if (match := _NUMBERED.fullmatch(name)) and not _START.search(fold(name)):
            words = _without_number(match)
            has_units = _UNIT.search(stem) and _UNIT.search(words)
            return bool(has_units) and _UNIT.sub("", words).split() == measure
        if _START.search(words := fold(name)):
            return _START.sub("", words).split() == measure
        # R and pandas tell repeated headers apart as bmi, bmi.1, bmi.2.
        return first == f"{name}.1"

    named = [i for i in spare if is_visit(table.names[i])]
    if visits := [
        table.names[i] for i in named if table.columns[i].astype(str).str.contains(r"\d").any()
    ]:
        warn(
            f"Read {listing(visits)} as covariates, not as points of the curves. If they are "
            f"points, name them like {first!r}, with times in one unit.",
            DataWarning,
        )


def warn_of_times_that_wrap(names: list[str], times: Any) -> None:
    """Warn of times that start again, as at midnight, unless the alphabet put them so."""
    times = pd.Series(times).to_numpy()
    falls = np.flatnonzero(times[1:] < times[:-1])
    if len(falls) == 1 and len(times) > 2 and names != sorted(names):
        warn(
            f"{names[falls[0] + 1]!r} was read as earlier than "
            f"{names[falls[0]]!r}. If it is later, as after midnight, give rising times.",
            DataWarning,
        )


def _without_number(match: re.Match[str] | None) -> str:
    return fold(f"{match[1]} {match[3]}".replace("-", " ")) if match else ""
