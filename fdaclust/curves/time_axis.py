"""Map dates and durations to the numbers that a model sees, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves.columns import as_times, restore
from fdaclust.errors import DataError, check_choice

_SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3_600,
    "days": 86_400,
    "weeks": 604_800,
    "years": 31_557_600,
}
_KINDS = {"M": "dates", "m": "durations"}


@dataclass(frozen=True)
class TimeAxis:
    """How times become numbers: dates count units from `origin`, given in UTC."""

    kind: str = "numbers"
    unit: str = "days"
    origin: str | None = None
    timezone: str | None = None

    @classmethod
    def of(cls, times: Any, unit: str = "days") -> "TimeAxis":
        """The axis that starts at the first of these times."""
        check_choice("time_unit", unit, _SECONDS)
        values, attrs = as_times(times, "time")
        kind = _KINDS.get(values.dtype.kind, "numbers")
        origin = str(values.min()) if kind == "dates" else None
        return cls(kind, unit, origin, attrs.get("timezone"))

    @property
    def days(self) -> float:
        """The length of one unit, in days."""
        return _SECONDS[self.unit] / _SECONDS["days"]

    def encode(self, times: Any) -> Array:
        """Times as numbers. Numbers pass as they are, in the axis's unit."""
        if not pd.api.types.is_list_like(times) or getattr(times, "ndim", 1) == 0:
            times = [np.asarray(times)[()] if hasattr(times, "ndim") else times]
        values, attrs = as_times(times, "time")
        if values.dtype.kind not in _KINDS:
            return values
        if _KINDS[values.dtype.kind] != self.kind:
            raise DataError(
                f"These times are {_KINDS[values.dtype.kind]}, but the model was "
                f"fitted on {self.kind}. Convert them to {self.kind}."
            )
        if self.origin is not None:
            if self.timezone and "timezone" not in attrs:
                local = pd.DatetimeIndex(values).tz_localize(self.timezone)
                values = local.tz_convert(None).to_numpy()
            values = values - np.datetime64(self.origin)
        return values / np.timedelta64(_SECONDS[self.unit], "s")

    def decode(self, numbers: Array) -> Any:
        """Numbers as times of the user's kind, to the microsecond."""
        if self.kind == "numbers":
            return numbers
        elapsed = np.round(numbers * (_SECONDS[self.unit] * 1e6)).astype("m8[us]")
        if self.origin is None:
            return elapsed
        zone = {"timezone": self.timezone} if self.timezone else {}
        return restore(np.datetime64(self.origin) + elapsed, zone)

    def describe(self) -> str:
        """The unit in words; empty for plain numbers."""
        if self.kind == "dates":
            return f"{self.unit} since {format_time(self.decode(np.zeros(1))[0])}"
        return self.unit if self.kind == "durations" else ""


def format_time(time: Any) -> str:
    """A time as people write it: no midnight on a date, no noise on a number."""
    if isinstance(time, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    if isinstance(time, np.timedelta64 | pd.Timedelta):
        return str(pd.Timedelta(time)).removesuffix(" 00:00:00")
    return f"{time:.0f}" if 1e5 <= abs(time) < 1e12 else f"{time:.6g}"
