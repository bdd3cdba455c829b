"""How Stata, SPSS, SAS and R count time: from a column's format to its dates or durations."""

import re
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

Calendar: TypeAlias = Callable[[pd.Series], pd.Series]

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


def durations(counts: pd.Series, seconds: float = 1) -> pd.Series:
    """From counts of so many seconds each. One that is endless is missing."""
    total = counts * seconds
    # Floats as large as a date's are not exact to the microsecond.
    ticks = (total * 1e6).round().where(total.abs() < 1e9, (total * 1e5).round() * 10)
    return pd.Series(ticks.where(total.abs() < _LONGEST).to_numpy().astype("m8[us]"))


def dates(counts: pd.Series, since: str, seconds: float = 1, zone: str = "") -> pd.Series:
    """From counts since a day in UTC, as the clocks of any `zone` showed them."""
    start = np.datetime64(since, "s").astype(float)
    found = durations(counts * seconds + start) + np.datetime64(0, "us")
    return found.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else found


def _stata_months(counts: pd.Series, months: int) -> pd.Series:
    first = np.datetime64("1960-01") + (np.floor(counts.to_numpy()) * months).astype("m8[M]")
    return pd.Series(first.astype("M8[us]"))


def _stata_weeks(counts: pd.Series) -> pd.Series:
    """Every year has 52, of which the last is longer."""
    return _stata_months(counts // 52, 12) + durations(counts % 52, 7 * DAY)


def _stata_with_leaps(counts: pd.Series) -> pd.Series:
    plain = (_AFTER_LEAPS - np.datetime64("1960-01-01")).astype(float)
    leaps = np.searchsorted(plain + np.arange(1, len(plain) + 1), counts / 1000, side="right")
    return dates(counts / 1000 - leaps, "1960-01-01")


_DAYS_SINCE_1960 = partial(dates, since="1960-01-01", seconds=DAY)
_SAS_WIDTH = r"\d*\.?\d*"

# Patterns of the formats in each program's manual. Stata's years and business days, and
# SPSS's WKDAY and MONTH, are plain numbers.
_FORMATS: dict[str, list[tuple[str, Calendar]]] = {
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
    found = (each for pattern, each in _FORMATS[program] if re.fullmatch(pattern, format or ""))
    return next(found, None)
