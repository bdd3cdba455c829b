"""The columns of files that have types, with each program's way to count time.

Every such format passes through `typed_table`, the one place where its types become ours.
Stata, SPSS, SAS and R keep dates and durations as numbers. A column's format or class says
what they count and since when, and a `Calendar` converts them.
"""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves.columns import as_long_frame, widened
from fdaclust.errors import DataWarning, listing, warn
from fdaclust.reading.table import Table, TimedSet, ValueLabels

Calendar: TypeAlias = Callable[[pd.Series], pd.Series]
Vector: TypeAlias = pd.Series | pd.api.extensions.ExtensionArray | Array | list[str]

DAY = 86_400  # seconds
_LONGEST = 9e12  # seconds, which is about all that a count of microseconds can hold
# The days that followed a leap second, which Stata's %tC counts and other clocks do not.
_AFTER_LEAPS = np.sort(
    np.array(
        [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999)]
        + [f"{year}-01" for year in (2006, 2009, 2017)]
        + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997)]
        + [f"{year}-07" for year in (2012, 2015)],
        dtype="M8[s]",
    )
)
# What pandas infers for cells that are no plain numbers, text or dates.
_COMPOUND = frozenset({"mixed", "mixed-integer", "bytes", "complex", "unknown-array"})


@dataclass(frozen=True)
class Stored:
    """A column as its file keeps it. It has no `values` if no curve could use them.

    `labels` name its codes, and a `calendar` makes dates or durations of its numbers. A column
    of a matrix has the matrix's name and its own time as its `place`.
    """

    name: str
    values: Vector | None
    labels: ValueLabels = field(default_factory=dict)
    calendar: Calendar | None = None
    place: tuple[str, str] | None = None


def stored_columns(frame: pd.DataFrame) -> list[Stored]:
    """The columns of a frame, and of any named index."""
    return [Stored(str(name), column) for name, column in as_long_frame(frame).items()]


def typed_table(stored: Sequence[Stored], missing_codes: Collection[float]) -> Table:
    """Its rows count as its lines. It needs `missing_codes`, which a calendar would hide."""
    names: list[str] = []
    columns = []
    labels = {}
    matrices: dict[str, TimedSet] = {}
    unusable = []
    for column in stored:
        values = _typed_values(column, missing_codes)
        if values is None:
            unusable.append(column.name)
            continue
        name = column.name.strip()
        if column.labels:
            labels[name] = column.labels
        if column.place:
            matrix, time = column.place
            matrices.setdefault(matrix, {})[len(names)] = time
        names.append(name)
        columns.append(values.rename(column.name))

    if unusable:
        warn(
            f"Left out {listing(unusable)}, which holds no plain numbers, text or dates.",
            DataWarning,
        )
    n_rows = len(columns[0]) if columns else 0
    return Table(names, columns, np.arange(1, n_rows + 1), labels=labels, matrices=matrices)


def _typed_values(column: Stored, missing_codes: Collection[float]) -> pd.Series | None:
    if column.values is None:
        return None
    values = widened(pd.Series(column.values).reset_index(drop=True))
    if pd.api.types.infer_dtype(values, skipna=True) in _COMPOUND:
        return None
    if column.calendar is None or values.dtype.kind not in "iuf":
        return values
    return column.calendar(values.astype(float).mask(values.isin(missing_codes)))


# Calendars


def durations(counts: pd.Series, seconds: float = 1) -> pd.Series:
    """From counts of so many seconds each. One that is endless is missing."""
    total = counts * seconds
    exact = (total * 1e6).round()
    # Floats as large as a date's are not exact to the microsecond.
    coarse = (total * 1e5).round() * 10
    microseconds = exact.where(total.abs() < 1e9, coarse).where(total.abs() < _LONGEST)
    return pd.Series(microseconds.to_numpy().astype("m8[us]"))


def dates(counts: pd.Series, since: str, seconds: float = 1, zone: str = "") -> pd.Series:
    """From counts since a day in UTC, as the clocks of any `zone` showed them."""
    start = np.datetime64(since, "s").astype(float)
    in_utc = durations(counts * seconds + start) + np.datetime64(0, "us")
    if zone:
        return in_utc.dt.tz_localize("UTC").dt.tz_convert(zone)
    return in_utc


def _stata_months(counts: pd.Series, months: int) -> pd.Series:
    """The first day of each period of so many months, counted from 1960."""
    elapsed = (np.floor(counts.to_numpy()) * months).astype("m8[M]")
    return pd.Series((np.datetime64("1960-01") + elapsed).astype("M8[us]"))


def _stata_weeks(counts: pd.Series) -> pd.Series:
    """Every year has 52, of which the last is longer."""
    return _stata_months(counts // 52, 12) + durations(counts % 52, 7 * DAY)


def _stata_with_leaps(milliseconds: pd.Series) -> pd.Series:
    """From a count that includes leap seconds."""
    seconds = milliseconds / 1000
    without_leaps = (_AFTER_LEAPS - np.datetime64("1960-01-01")).astype(float)
    with_leaps = without_leaps + np.arange(1, len(without_leaps) + 1)
    n_leaps = np.searchsorted(with_leaps, seconds, side="right")
    return dates(seconds - n_leaps, "1960-01-01")


_DAYS_SINCE_1960 = partial(dates, since="1960-01-01", seconds=DAY)
_SAS_WIDTH = r"\d*\.?\d*"

# Patterns of the formats in each program's manual. Stata's years and business days, and
# SPSS's WKDAY and MONTH, are plain numbers.
_CALENDARS: dict[str, list[tuple[str, Calendar]]] = {
    "Stata": [
        (r"%-?t?d.*", _DAYS_SINCE_1960),
        (r"%-?tc.*", partial(dates, since="1960-01-01", seconds=1e-3)),
        (r"%-?tC.*", _stata_with_leaps),
        (r"%-?tw.*", _stata_weeks),
        (r"%-?tm.*", partial(_stata_months, months=1)),
        (r"%-?tq.*", partial(_stata_months, months=3)),
        (r"%-?th.*", partial(_stata_months, months=6)),
    ],
    "SPSS": [
        (
            r"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS)[\d.]*",
            partial(dates, since="1582-10-14"),
        ),
        (r"[DM]?TIME[\d.]*", durations),
    ],
    "SAS": [
        (
            r"(?i)(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|NLDATM[A-Z]*"
            r"|([BE]|IS|ND)8601(D[NTXZ]|LX)|[A-Z]{3}DFDT)" + _SAS_WIDTH,
            partial(dates, since="1960-01-01"),
        ),
        (
            r"(?i)(DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON"
            r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEKDAY"
            r"|(YY)?WEEK[UVW]|NENGO|MINGUO|H(EB)?DATE|NLDATE[A-Z]*|([BE]|IS|ND)8601DA"
            r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX))" + _SAS_WIDTH,
            _DAYS_SINCE_1960,
        ),
        (
            r"(?i)(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIME|NLTIMAP"
            r"|([BE]|IS|ND)8601(T[MXZ]|LZ))" + _SAS_WIDTH,
            durations,
        ),
    ],
}


def calendar_of(program: str, format: str | None) -> Calendar | None:
    """None for a format of plain numbers or text."""
    for pattern, calendar in _CALENDARS[program]:
        if re.fullmatch(pattern, format or ""):
            return calendar
    return None
