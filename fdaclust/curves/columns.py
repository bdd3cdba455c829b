"""The few kinds of array that columns become, and the numbers that times become.

pandas, Polars and Arrow have many types of column. `plain` turns each into a NumPy array, with
attributes for its levels or its time zone, and `restore` turns it back. `TimeAxis` maps dates
and durations to the numbers that a model sees, and back.
"""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.errors import DataError, check_choice, listing, suggestion


class PolarsFrame(Protocol):
    """A Polars frame, known by its method so that Polars need not be installed."""

    def get_columns(self) -> Sequence[Any]: ...


Vector: TypeAlias = Sequence[Any] | Array | pd.Series | pd.Index | xr.DataArray
Table: TypeAlias = pd.DataFrame | PolarsFrame | Mapping[str, object]
Time: TypeAlias = float | pd.Timestamp | pd.Timedelta
Restored: TypeAlias = Array | pd.Categorical | pd.DatetimeIndex
Matrix: TypeAlias = Any  # of NumPy or of Dask, which need not be installed

CODES = "codes"  # the attribute in which a factor keeps the number that each label stood for

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3_600,
    "days": 86_400,
    "weeks": 604_800,
    "years": 31_557_600,
}
_KINDS = {"M": "dates", "m": "durations"}  # by NumPy's letter for the dtype


# Tables


def is_table(data: object) -> bool:
    """Whether `as_frame` can read this."""
    return isinstance(data, pd.DataFrame | Mapping) or hasattr(data, "get_columns")


def as_frame(table: object) -> pd.DataFrame:
    """Read a pandas or Polars frame, or a mapping of columns, as a pandas frame."""
    if not is_table(table):
        raise DataError(
            f"Expected a table, not {type(table).__name__}. Pass a pandas or Polars "
            "DataFrame, or read a file with fc.read_curves(path)."
        )
    if hasattr(table, "get_columns"):
        table = {column.name: _from_polars(column) for column in table.get_columns()}
    frame = pd.DataFrame(table)
    frame.attrs = getattr(table, "attrs", {})
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"Columns share a name: {listing(repeated)}. Rename them.")
    return frame


def as_long_frame(table: object) -> pd.DataFrame:
    """Like `as_frame`, with text for names and a named index among the columns."""
    frame = as_frame(table)
    index_names = [
        name for name in frame.index.names if name is not None and name not in frame.columns
    ]
    if index_names:
        frame = frame.reset_index(index_names)
    # Checked again, since 1 and "1" become one name.
    return as_frame(frame.rename(columns=str))


def _from_polars(column: Any) -> pd.Series:
    try:
        return column.to_pandas()
    except ImportError:  # Polars needs pyarrow for that, and users may lack it
        return pd.Series(column.to_list())


def require_column(name: object, known: Collection[Hashable]) -> None:
    """Refuse a name that is not among the columns."""
    if name not in known:
        raise DataError(f"The data have no column {name!r}. {suggestion(name, known)}")


# Columns


def plain(column: Vector) -> tuple[Array, dict[str, Any]]:
    """Return a column as a NumPy array, and the attributes that `restore` needs."""
    series = widened(pd.Series(column))
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _plain_factor(series)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    elif series.dtype == object or isinstance(series.dtype, pd.ArrowDtype):
        series = _typed(series)
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        zone = _zone_name(series)
        return series.dt.tz_convert(None).to_numpy(), {"timezone": zone}
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return series.to_numpy(), {}
    # What is left is nullable, or text. Missing numbers become NaN, and all else None.
    if series.dtype.kind in "iufb" and not series.hasnans:
        return series.to_numpy(series.dtype.numpy_dtype), {}
    if series.dtype.kind in "iuf":
        return series.to_numpy(float, na_value=np.nan), {}
    return np.where(series.isna(), np.array(None), series.to_numpy(object)), {}


def restore(values: Array, attrs: Mapping[str, Any]) -> Restored:
    """Undo `plain`."""
    if "timezone" in attrs:
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(attrs["timezone"])
    if "levels" in attrs:
        return pd.Categorical(values, categories=attrs["levels"], ordered="ordered" in attrs)
    return values


def _plain_factor(series: pd.Series) -> tuple[Array, dict[str, Any]]:
    """`plain` of a categorical column."""
    is_ordered = series.cat.ordered
    if is_ordered:
        # A formula may compare with a level that no row has.
        levels = series.cat.categories
    else:
        levels = series.cat.remove_unused_categories().cat.categories
    if isinstance(levels, pd.IntervalIndex):
        return plain(series.cat.rename_categories(str))
    values, attrs = plain(series.astype(object))
    if values.dtype.kind in "mM":
        return values, attrs
    if is_ordered:
        return values, {"levels": list(levels), "ordered": 1}
    return values, {"levels": list(levels)}


def widened(series: pd.Series) -> pd.Series:
    """4-byte floats as the decimals that were typed: 0.3, and not 0.30000001."""
    if series.dtype.kind != "f" or getattr(series.dtype, "itemsize", 8) != 4:
        return series
    narrow = series.to_numpy(np.float32, na_value=np.nan)
    values = narrow.astype(float)
    pending = np.flatnonzero(np.isfinite(values) & (values != np.round(values)))
    for digits in range(6, 10):  # the fewest that give the same float, as in printing
        scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(values[pending]))))
        rounded = np.round(values[pending] * scale) / scale
        is_same = rounded.astype(np.float32) == narrow[pending]
        values[pending[is_same]] = rounded[is_same]
        pending = pending[~is_same]
    return pd.Series(values, series.index, name=series.name)


def _typed(series: pd.Series) -> pd.Series:
    """Give Python objects of one kind the dtype of that kind."""
    series = series.astype(object)
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind in _NUMERIC_OBJECTS:
        return pd.to_numeric(series.where(series.notna(), np.nan))
    if kind in {"date", "datetime", "datetime64"}:
        zones = {str(getattr(value, "tzinfo", None)) for value in series.dropna()}
        return pd.to_datetime(series, utc=len(zones) > 1)
    if kind in {"timedelta", "timedelta64"}:
        return pd.to_timedelta(series)
    if kind == "time":
        return pd.to_timedelta(series.map(str, na_action="ignore"))
    if kind == "boolean" and not series.hasnans:
        return series.astype(bool)
    return series


def _zone_name(series: pd.Series) -> str:
    """A name that pandas reads back, or UTC for a zone that has none."""
    name = str(series.dt.tz)
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        return "UTC"
    return name


def variable(dimension: str, column: Vector) -> xr.Variable:
    """A column as an xarray variable."""
    return wrap(dimension, *plain(column))


def wrap(dimension: str, values: Array, attrs: Mapping[str, Any]) -> xr.Variable:
    """Wrap an array as it is: xarray would otherwise guess a dtype for objects."""
    return xr.Variable((dimension,), values, dict(attrs), fastpath=True)


def as_numbers(column: Vector, name: str) -> Array:
    """Read a column as floats, and name the first entry that is no number."""
    values, _ = plain(column)
    if values.dtype.kind in "iufb":
        return values.astype(float, copy=False)
    if values.dtype != object:
        raise DataError(f"{name!r} must hold real numbers, not {values.dtype}.")
    numbers = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float)
    stray = np.flatnonzero(np.isnan(numbers) & pd.notna(values))
    if stray.size:
        raise DataError(
            f"{name!r} must hold numbers, but entry {stray[0] + 1} is "
            f"{values[stray[0]]!r}. Correct it, or mark it as missing."
        )
    return numbers


def as_times(column: Vector, name: str) -> tuple[Array, dict[str, Any]]:
    """Read a column as numbers, dates or durations."""
    values, attrs = plain(column)
    if values.dtype.kind in "mM":
        return values, attrs
    try:
        return as_numbers(values, name), {}
    except DataError as error:
        try:
            return plain(pd.to_datetime(pd.Series(values), format="ISO8601"))
        except (TypeError, ValueError):
            raise DataError(f"{error} For dates, use pd.to_datetime first.") from None


def are_words(values: Sequence[object]) -> bool:
    """Whether there are some, all text without a digit, and so no misspelt numbers."""
    return bool(values) and all(isinstance(x, str) and not re.search(r"\d", x) for x in values)


# Times


@dataclass(frozen=True)
class TimeAxis:
    """How times become numbers: dates count units from `origin`, given in UTC."""

    kind: str = "numbers"
    unit: str = "days"
    origin: str | None = None
    timezone: str | None = None

    @classmethod
    def of(cls, times: Vector, unit: str = "days") -> "TimeAxis":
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

    def encode(self, times: Vector | Time | str) -> Array:
        """Times as numbers. Numbers pass as they are, in the axis's unit."""
        values, attrs = as_times(_as_vector(times), "time")
        if values.dtype.kind not in _KINDS:
            return values
        kind = _KINDS[values.dtype.kind]
        if kind != self.kind:
            raise DataError(
                f"These times are {kind}, but the model was "
                f"fitted on {self.kind}. Convert them to {self.kind}."
            )
        if self.origin is not None:
            if self.timezone and "timezone" not in attrs:
                # Dates without a zone are taken to be in that of the axis.
                local = pd.DatetimeIndex(values).tz_localize(self.timezone)
                values = local.tz_convert(None).to_numpy()
            values = values - np.datetime64(self.origin)
        return values / np.timedelta64(_SECONDS[self.unit], "s")

    def decode(self, numbers: Array) -> Restored:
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


def _as_vector(given: Any) -> Vector:
    """One value of any kind as a list of it; several as they are."""
    if getattr(given, "ndim", None) == 0:
        return [np.asarray(given)[()]]
    return given if pd.api.types.is_list_like(given) else [given]


def format_time(time: Time) -> str:
    """A time as people write it: no midnight on a date, no noise on a number."""
    if isinstance(time, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(time)).removesuffix(" 00:00:00")
    if isinstance(time, np.timedelta64 | pd.Timedelta):
        return str(pd.Timedelta(time)).removesuffix(" 00:00:00")
    return f"{time:.0f}" if 1e5 <= abs(time) < 1e12 else f"{time:.6g}"
