"""The layout of the dataset inside `FunctionalData`, and how one is built from any input."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import columns
from fdaclust.curves.columns import variable, wrap
from fdaclust.errors import DataError, DataWarning, counted, listing, suggestion, warn

# --- The layout of the dataset inside `FunctionalData`, and how one is assembled.
#
# attributes   `id`, `time`, `value`: the names of the three main variables
# `curve`      the id, `row_size`, and covariates that are constant within curves
# `obs`        the value, the time, other covariates, and `input_row` if the rows
#              did not come in order; curves are contiguous and sorted by time
# `grid`       the time, in place of `obs`, when all curves share their times
#
# A lazy (Dask) value is a (`curve`, `grid`) matrix with NaN for "not observed",
# since its row sizes are unknown until it is read. Curves taken from an array of
# several dimensions also have `input_cell`, and coordinates `axis_0`, `axis_1`...


_RESERVED = re.compile(r"(curve|obs|grid|row_size|input_row|input_cell|axis_\d+)(_*)")


class Names(NamedTuple):
    """What the user calls the three main variables."""

    id: str = "id"
    time: str = "t"
    value: str = "y"


def key(name: str) -> str:
    """The dataset's key for a user's name, which must not shadow the schema's."""
    return name + "_" if _RESERVED.fullmatch(name) else name


def user_name(stored: str) -> str | None:
    """Undo `key`; None for the schema's own variables."""
    match = _RESERVED.fullmatch(stored)
    if match is None:
        return stored
    return stored[:-1] if match[2] else None


def starts_of(lengths: Array) -> Array:
    """Where each curve begins along `obs`."""
    return np.cumsum(lengths) - lengths


def assemble(names: Names, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Build the dataset from variables that are already in order."""
    if len(set(names)) < 3:
        raise DataError(f"id, time and value must differ, but are {listing(names)}.")
    dataset = xr.Dataset(variables, attrs=names._asdict())
    if "row_size" in dataset:
        dataset["row_size"].attrs["sample_dimension"] = "obs"
    return dataset.set_coords([key(names.id), key(names.time)])


def from_rows(names: Names, curve: Array, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Build the dataset from rows in any order; `curve` numbers each row's curve."""
    ids = variables[key(names.id)].values
    times = variables[key(names.time)].values
    rows = _usable_rows(names, ids, curve, times, variables[key(names.value)].values)
    step = np.diff(curve[rows])
    if np.any((step < 0) | ((step == 0) & (times[rows][1:] < times[rows][:-1]))):
        rows = rows[np.lexsort((times[rows], curve[rows]))]
    lengths = np.bincount(curve[rows], minlength=len(ids))
    taken = {"obs": rows, "curve": np.flatnonzero(lengths)}
    lengths = lengths[lengths > 0]

    ordered = {"row_size": wrap("curve", lengths, {})}
    if not np.array_equal(rows, np.arange(len(rows))):
        ordered["input_row"] = wrap("obs", rows, {})
    for name, each in variables.items():
        dimension = str(each.dims[0])
        values = each.values[taken[dimension]]
        if name == key(names.time):
            if _on_one_grid(values, lengths):
                dimension, values = "grid", values[: lengths[0]].copy()
        elif dimension == "obs" and name != key(names.value):
            first = values[starts_of(lengths)]
            if pd.Series(np.repeat(first, lengths)).equals(pd.Series(values)):
                dimension, values = "curve", first
        ordered[name] = wrap(dimension, values, each.attrs)
    return assemble(names, ordered)


def _on_one_grid(times: Array, lengths: Array) -> bool:
    if np.any(lengths != lengths[0]):
        return False
    return bool(np.all(times.reshape(len(lengths), -1) == times[: lengths[0]]))


def _usable_rows(names: Names, ids: Array, curve: Array, times: Array, values: Array) -> Array:
    """The rows that have a time and a value, with a warning about the others."""
    for name, column in ((names.time, times), (names.value, values)):
        if column.dtype.kind == "f" and np.isinf(column).any():
            raise DataError(
                f"{name!r} is infinite in curve "
                f"{listing(ids[np.unique(curve[np.isinf(column)])])}. "
                "Correct these values, or mark them as missing (NaN)."
            )
    missing = pd.isna(times) | np.isnan(values)
    if missing.all():
        raise DataError(
            f"No row has both {names.time!r} and {names.value!r}, so there are no "
            "curves. Check that these are the right columns."
        )
    empty = np.bincount(curve[~missing], minlength=len(ids)) == 0
    if empty.any():
        warn(
            f"Left out {counted(int(empty.sum()), 'curve')} with no observation: "
            f"{listing(ids[empty])}.",
            DataWarning,
        )
    partial = missing & ~empty[curve]
    if partial.any():
        pairs = (names.time, times), (names.value, values)
        lacking = [repr(name) for name, column in pairs if pd.isna(column[partial]).any()]
        warn(
            f"Left out {counted(int(partial.sum()), 'row')} with a missing "
            f"{' or '.join(lacking)}, in curve "
            f"{listing(ids[np.unique(curve[partial])])}.",
            DataWarning,
        )
    return np.flatnonzero(~missing)


# --- Build the container's dataset from tables, matrices, lists and arrays.


def from_long(table: Any, names: Names) -> xr.Dataset:
    """One row an observation."""
    frame = columns.as_long_frame(table)
    for name in names:
        columns.require_column(name, frame.columns)
    curve, ids = pd.factorize(frame[names.id])
    if (curve < 0).any():
        raise DataError(
            f"{names.id!r} is missing in row {listing(np.flatnonzero(curve < 0) + 1)}, "
            "so the curve is unknown. Fill it in, or drop these rows."
        )
    others = [name for name in frame.columns if name not in names]
    return from_rows(
        names,
        curve,
        {
            key(names.id): _id_variable(ids, len(ids)),
            key(names.time): wrap("obs", *columns.as_times(frame[names.time], names.time)),
            key(names.value): wrap(
                "obs", columns.as_numbers(frame[names.value], names.value), {}
            ),
            **{key(name): variable("obs", frame[name]) for name in others},
        },
    )


def from_wide(values: Any, time: Any, ids: Any) -> xr.Dataset:
    """One row a curve."""
    id_name, time_name = _name_of(ids, "id"), _name_of(time, "t")
    if columns.is_table(values):
        frame = columns.as_frame(values)
        frame = _with_flat_headers(frame)
        if isinstance(ids, str):
            columns.require_column(ids, frame.columns)
            frame, ids = frame.set_index(ids), None
        if ids is None:
            ids, id_name = frame.index.to_flat_index(), _name_of(frame.index, "id")
        if time is None:
            time, time_name = _header_times(frame.columns), _name_of(frame.columns, "t")
        numbers = [columns.as_numbers(frame[name], str(name)) for name in frame.columns]
        values = np.array(numbers).T
    return from_matrix(Names(id_name, time_name), _as_matrix(values), time, ids, {})


def from_ragged(times: Iterable[Any], values: Iterable[Any], ids: Any) -> xr.Dataset:
    """One array a curve."""
    times, values = list(times), list(values)
    if len(times) != len(values) or not times:
        raise DataError(
            f"There are {len(times)} arrays of times and {len(values)} of values. "
            "Give one of each for every curve."
        )
    names, labels = Names(_name_of(ids, "id")), _id_variable(ids, len(times))
    for label, t, y in zip(labels.values, times, values, strict=True):
        if np.ndim(t) != 1 or np.shape(t) != np.shape(y):
            raise DataError(
                f"Curve {listing([label])} has times of shape {np.shape(t)} and values "
                f"of shape {np.shape(y)}. Give two flat arrays of one length."
            )
    curve = np.repeat(np.arange(len(times)), [len(t) for t in times])
    variables = {
        key(names.id): labels,
        names.time: wrap("obs", *columns.as_times(_joined(times), names.time)),
        names.value: wrap("obs", columns.as_numbers(_joined(values), names.value), {}),
    }
    return from_rows(names, curve, variables)


def from_xarray(array: xr.DataArray, time: str) -> xr.Dataset:
    """Every dimension but `time` indexes curves."""
    if not isinstance(array, xr.DataArray):
        raise DataError("from_xarray needs a DataArray. From a Dataset, pick ds[name].")
    if time not in array.dims:
        raise DataError(f"No dimension is {time!r}. {suggestion(time, array.dims)}")
    if array.ndim == 1:
        array = array.expand_dims("id")
    array = array.transpose(..., time)
    *dims, _ = map(str, array.dims)
    # xarray names an unnamed array after its Dask graph, as in "add-14da...".
    is_named = array.name is not None and not re.fullmatch(r".+-[0-9a-f]{32}", str(array.name))
    value_name = str(array.name) if is_named else "y"
    id_name = dims[0] if len(dims) == 1 else "id"
    while len(dims) > 1 and id_name in (*array.coords, *dims):
        id_name += "_"
    while not is_named and value_name in (*array.coords, *array.dims):
        value_name += "_"  # rasters call a dimension y

    cells = array.isel({time: 0}, drop=True)
    covariates = {
        key(str(name)): variable("curve", each.broadcast_like(cells).values.ravel())
        for name, each in cells.coords.items()
        if each.ndim and name not in (id_name, value_name)
    }
    covariates["input_cell"] = wrap("curve", np.arange(cells.size), {})
    if array.chunks is None:
        matrix = _as_matrix(array.values.reshape(cells.size, -1))
    else:
        whole_rows = dict.fromkeys(range(1, array.ndim), -1)
        splits_rows = any(len(chunks) > 1 for chunks in array.chunks[1:])
        lazy = array.data.rechunk({0: "auto"} | whole_rows) if splits_rows else array.data
        matrix = lazy.reshape(cells.size, -1).astype(float)
    ids = array.get_index(dims[0]).to_flat_index() if len(dims) == 1 else None
    names = Names(id_name, time, value_name)
    dataset = from_matrix(names, matrix, array.get_index(time), ids, covariates)
    for position, dim in enumerate(dims):
        axis = variable(f"axis_{position}", array.get_index(dim).to_flat_index())
        axis.attrs["dimension"] = dim
        dataset.coords[f"axis_{position}"] = axis
    return dataset


def from_matrix(
    names: Names, matrix: Any, time: Any, ids: Any, covariates: Mapping[str, xr.Variable]
) -> xr.Dataset:
    """One row a curve, from a NumPy matrix or a lazy one."""
    n, m = matrix.shape
    if np.ndim(time) != 1 and time is not None:
        raise DataError("time must be a flat array, with one time for each column.")
    times, attrs = columns.as_times(np.arange(m) if time is None else time, names.time)
    if len(times) != m:
        raise DataError(
            f"There are {counted(len(times), 'time')} for {counted(m, 'column')}. "
            "Give one time a column, and one row a curve."
        )
    if pd.isna(times).any() or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise DataError(f"A column has no finite {names.time!r}. Set it, or drop it.")
    variables = {key(names.id): _id_variable(ids, n), **covariates}
    is_lazy = not isinstance(matrix, np.ndarray)
    order = np.argsort(times, kind="stable")
    in_order = np.array_equal(order, np.arange(m))
    if is_lazy or (in_order and np.isfinite(matrix.sum())):
        variables[key(names.time)] = wrap("grid", times[order], attrs)
        if is_lazy:
            matrix = matrix if in_order else matrix[:, order]
            variables[key(names.value)] = xr.Variable(("curve", "grid"), matrix)
        else:
            variables[key(names.value)] = wrap("obs", matrix.flatten(), {})
            variables["row_size"] = wrap("curve", np.full(n, m), {})
        return assemble(names, variables)
    curve, column = np.nonzero(~np.isnan(matrix))
    variables[key(names.time)] = wrap("obs", times[column], attrs)
    variables[key(names.value)] = wrap("obs", matrix[curve, column], {})
    return from_rows(names, curve, variables)


def _with_flat_headers(frame: pd.DataFrame) -> pd.DataFrame:
    """`pivot` puts the name of the value above the times; drop such a level."""
    while isinstance(frame.columns, pd.MultiIndex):
        counts = [
            frame.columns.get_level_values(j).nunique() for j in range(frame.columns.nlevels)
        ]
        if 1 not in counts:
            raise DataError(
                f"The columns have several levels, and {listing(frame.columns.unique(0))} in "
                "the first. Select one variable, as in table['y'], after set_index for any ids."
            )
        frame = frame.droplevel(counts.index(1), axis=1)
    return frame


def _as_matrix(values: Any) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        matrix: Array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The values are not a matrix of real numbers ({error}). For curves of "
            "unequal length use from_ragged."
        ) from None
    if matrix.ndim not in (1, 2) or matrix.size == 0:
        raise DataError(f"Expected one row a curve, but the shape is {matrix.shape}.")
    return np.atleast_2d(matrix)


def _id_variable(ids: Any, n: int) -> xr.Variable:
    if ids is None:
        return wrap("curve", np.arange(n), {})
    values, attrs = columns.plain(ids)
    attrs = {name: each for name, each in attrs.items() if name == "timezone"}
    index = pd.Index(values, tupleize_cols=False)
    if len(index) != n:
        raise DataError(f"There are {len(index)} ids for {n} curves. Give one each.")
    if index.hasnans:
        raise DataError("An id is missing. Give every curve one.")
    if index.has_duplicates:
        raise DataError(
            f"These ids name more than one curve: "
            f"{listing(index[index.duplicated()].unique())}. Make them distinct."
        )
    return wrap("curve", values.copy(), attrs)


def _name_of(labelled: Any, default: str) -> str:
    name = getattr(labelled, "name", None)
    return name if isinstance(name, str) and name else default


def _joined(arrays: list[Any]) -> Any:
    filled = [each for each in arrays if len(each)] or arrays
    if isinstance(getattr(filled[0], "dtype", None), pd.DatetimeTZDtype):
        return pd.concat(map(pd.Series, filled))
    if any(np.ma.isMaskedArray(each) for each in filled):
        return np.ma.concatenate(filled)
    return np.concatenate(filled)


def _header_times(headers: pd.Index) -> Any:
    """Times from headers that are numbers, ISO dates or labels such as week_1."""
    try:
        return columns.restore(*columns.as_times(headers, "t"))
    except DataError:
        parts = headers.astype(str).str.extract(r"^(\D*)(\d+(?:\.\d+)?)(\D*)$")
    if parts[1].isna().any() or len(parts[[0, 2]].drop_duplicates()) > 1:
        raise DataError(
            f"The headers {listing(headers, most=4)} do not all read as times. Pass "
            "time=, and name a column of ids with ids=."
        )
    return parts[1].astype(float)
