"""The layout of the dataset inside `FunctionalData`, and how one is built from any input.

    attributes   `id`, `time`, `value`: the names of the three main variables
    `curve`      the id, `row_size`, and covariates that are constant within curves
    `obs`        the value, the time, other covariates, and `input_row` if the rows
                 did not come in order; curves are contiguous and sorted by time
    `grid`       the time, in place of `obs`, when all curves share their times

A lazy (Dask) value is a (`curve`, `grid`) matrix with NaN for "not observed", since its row
sizes are unknown until it is read. Curves taken from an array of several dimensions also have
`input_cell`, and coordinates `axis_0`, `axis_1`...

Every input is brought to rows (`from_rows`) or to a matrix (`from_matrix`).
"""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.curves import columns
from fdaclust.curves.columns import Matrix, Table, Vector, variable, wrap
from fdaclust.errors import DataError, DataWarning, counted, listing, suggestion, warn

# The layout's own keys. A user's name that looks like one is kept with one more underscore.
_RESERVED = re.compile(r"(curve|obs|grid|row_size|input_row|input_cell|axis_\d+)(_*)")


class Names(NamedTuple):
    """What the user calls the three main variables."""

    id: str = "id"
    time: str = "t"
    value: str = "y"


def key(name: str) -> str:
    """The dataset's key for a user's name, which must not shadow the layout's own."""
    return name + "_" if _RESERVED.fullmatch(name) else name


def user_name(stored: str) -> str | None:
    """Undo `key`; None for the layout's own variables."""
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


# Tables and lists


def from_long(table: Table, names: Names) -> xr.Dataset:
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
    variables = {
        key(names.id): _id_variable(ids, len(ids)),
        key(names.time): wrap("obs", *columns.as_times(frame[names.time], names.time)),
        key(names.value): wrap("obs", columns.as_numbers(frame[names.value], names.value), {}),
    }
    for name in frame.columns:
        if name not in names:
            variables[key(name)] = variable("obs", frame[name])
    return from_rows(names, curve, variables)


def from_wide(
    values: ArrayLike | Table, time: Vector | None, ids: Vector | str | None
) -> xr.Dataset:
    """One row a curve."""
    names = Names(id=_name_of(ids, "id"), time=_name_of(time, "t"))
    if not columns.is_table(values):
        return from_matrix(names, _as_matrix(values), time, ids, {})

    frame = _with_flat_headers(columns.as_frame(values))
    if isinstance(ids, str):
        columns.require_column(ids, frame.columns)
        frame = frame.set_index(ids)
        ids = None
    if ids is None:
        ids = frame.index.to_flat_index()
        names = names._replace(id=_name_of(frame.index, "id"))
    if time is None:
        time = _header_times(frame.columns)
        names = names._replace(time=_name_of(frame.columns, "t"))
    by_time = [columns.as_numbers(frame[header], str(header)) for header in frame.columns]
    return from_matrix(names, _as_matrix(np.array(by_time).T), time, ids, {})


def from_ragged(
    times: Iterable[Vector], values: Iterable[Vector], ids: Vector | None
) -> xr.Dataset:
    """One array a curve."""
    times = list(times)
    values = list(values)
    if len(times) != len(values) or not times:
        raise DataError(
            f"There are {len(times)} arrays of times and {len(values)} of values. "
            "Give one of each for every curve."
        )
    names = Names(id=_name_of(ids, "id"))
    id_variable = _id_variable(ids, len(times))
    for id, t, y in zip(id_variable.values, times, values, strict=True):
        if np.ndim(t) != 1 or np.shape(t) != np.shape(y):
            raise DataError(
                f"Curve {listing([id])} has times of shape {np.shape(t)} and values "
                f"of shape {np.shape(y)}. Give two flat arrays of one length."
            )
    curve = np.repeat(np.arange(len(times)), [len(t) for t in times])
    variables = {
        key(names.id): id_variable,
        names.time: wrap("obs", *columns.as_times(_joined(times), names.time)),
        names.value: wrap("obs", columns.as_numbers(_joined(values), names.value), {}),
    }
    return from_rows(names, curve, variables)


def _with_flat_headers(frame: pd.DataFrame) -> pd.DataFrame:
    """`pivot` puts the name of the value above the times; drop such a level."""
    while isinstance(frame.columns, pd.MultiIndex):
        levels = range(frame.columns.nlevels)
        counts = [frame.columns.get_level_values(level).nunique() for level in levels]
        if 1 not in counts:
            raise DataError(
                f"The columns have several levels, and {listing(frame.columns.unique(0))} in "
                "the first. Select one variable, as in table['y'], after set_index for any ids."
            )
        frame = frame.droplevel(counts.index(1), axis=1)
    return frame


def _header_times(headers: pd.Index) -> Vector:
    """Times from headers that are numbers, ISO dates or labels such as week_1."""
    try:
        return columns.restore(*columns.as_times(headers, "t"))
    except DataError:
        parts = headers.astype(str).str.extract(r"^(\D*)(\d+(?:\.\d+)?)(\D*)$")
    numbers = parts[1]
    text_around = parts[[0, 2]]
    if numbers.isna().any() or len(text_around.drop_duplicates()) > 1:
        raise DataError(
            f"The headers {listing(headers, most=4)} do not all read as times. Pass "
            "time=, and name a column of ids with ids=."
        )
    return numbers.astype(float)


def _joined(arrays: list[Vector]) -> Vector:
    """The arrays end to end, with any time zone or mask."""
    # An empty list has no dtype of its own, and would impose floats.
    filled = [array for array in arrays if len(array)] or arrays
    if isinstance(getattr(filled[0], "dtype", None), pd.DatetimeTZDtype):
        return pd.concat(map(pd.Series, filled))
    if any(np.ma.isMaskedArray(array) for array in filled):
        return np.ma.concatenate(filled)
    return np.concatenate(filled)


def _name_of(labelled: object, default: str) -> str:
    """The name of a Series or an index, if it has one."""
    name = getattr(labelled, "name", None)
    return name if isinstance(name, str) and name else default


# Arrays of any number of dimensions


def from_xarray(array: xr.DataArray, time: str) -> xr.Dataset:
    """Every dimension but `time` indexes curves."""
    if not isinstance(array, xr.DataArray):
        raise DataError("from_xarray needs a DataArray. From a Dataset, pick ds[name].")
    if time not in array.dims:
        raise DataError(f"No dimension is {time!r}. {suggestion(time, array.dims)}")
    if array.ndim == 1:
        array = array.expand_dims("id")
    array = array.transpose(..., time)
    dims = [str(dim) for dim in array.dims[:-1]]
    names = _names_in_array(array, dims, time)

    cells = array.isel({time: 0}, drop=True)
    covariates = {
        key(str(name)): variable("curve", coordinate.broadcast_like(cells).values.ravel())
        for name, coordinate in cells.coords.items()
        if coordinate.ndim and name not in (names.id, names.value)
    }
    covariates["input_cell"] = wrap("curve", np.arange(cells.size), {})
    matrix = _row_for_each_cell(array, cells.size)
    ids = array.get_index(dims[0]).to_flat_index() if len(dims) == 1 else None
    dataset = from_matrix(names, matrix, array.get_index(time), ids, covariates)

    # `unstack` needs the dimensions that were flattened.
    for position, dim in enumerate(dims):
        axis = variable(f"axis_{position}", array.get_index(dim).to_flat_index())
        axis.attrs["dimension"] = dim
        dataset.coords[f"axis_{position}"] = axis
    return dataset


def _names_in_array(array: xr.DataArray, dims: list[str], time: str) -> Names:
    """The array's own names where it has them; else defaults that clash with nothing."""
    if len(dims) == 1:
        id = dims[0]
    else:
        id = "id"
        while id in (*array.coords, *dims):
            id += "_"

    # xarray names an unnamed array after its Dask graph, as in "add-14da...".
    if array.name is not None and not re.fullmatch(r".+-[0-9a-f]{32}", str(array.name)):
        value = str(array.name)
    else:
        value = "y"
        while value in (*array.coords, *array.dims):  # rasters call a dimension y
            value += "_"
    return Names(id, time, value)


def _row_for_each_cell(array: xr.DataArray, n_cells: int) -> Matrix:
    """Flatten all dimensions but the last, which is time. A lazy array stays lazy."""
    if array.chunks is None:
        return _as_matrix(array.values.reshape(n_cells, -1))
    lazy = array.data
    # With chunks along the first dimension only, each is a block of whole curves.
    if any(len(chunks) > 1 for chunks in array.chunks[1:]):
        unsplit = dict.fromkeys(range(1, array.ndim), -1)
        lazy = lazy.rechunk({0: "auto"} | unsplit)
    return lazy.reshape(n_cells, -1).astype(float)


# From a matrix


def from_matrix(
    names: Names,
    matrix: Matrix,
    time: Vector | None,
    ids: Vector | None,
    covariates: Mapping[str, xr.Variable],
) -> xr.Dataset:
    """One row a curve, from a NumPy matrix or a lazy one."""
    n, m = matrix.shape
    times, attrs = _times_of_columns(time, names.time, m)
    order = np.argsort(times, kind="stable")
    is_in_order = np.array_equal(order, np.arange(m))
    variables = {key(names.id): _id_variable(ids, n), **covariates}

    if not isinstance(matrix, np.ndarray):  # lazy
        if not is_in_order:
            matrix = matrix[:, order]
        variables[key(names.time)] = wrap("grid", times[order], attrs)
        variables[key(names.value)] = xr.Variable(("curve", "grid"), matrix)
        return assemble(names, variables)

    if is_in_order and np.isfinite(matrix.sum()):  # nothing to sort or to leave out
        variables[key(names.time)] = wrap("grid", times[order], attrs)
        variables[key(names.value)] = wrap("obs", matrix.flatten(), {})
        variables["row_size"] = wrap("curve", np.full(n, m), {})
        return assemble(names, variables)

    curve, column = np.nonzero(~np.isnan(matrix))
    variables[key(names.time)] = wrap("obs", times[column], attrs)
    variables[key(names.value)] = wrap("obs", matrix[curve, column], {})
    return from_rows(names, curve, variables)


def _times_of_columns(time: Vector | None, name: str, m: int) -> tuple[Array, dict[str, str]]:
    """A finite time for each of `m` columns, by default 0, 1, 2...; and any time zone."""
    if time is None:
        time = np.arange(m)
    if np.ndim(time) != 1:
        raise DataError("time must be a flat array, with one time for each column.")
    times, attrs = columns.as_times(time, name)
    if len(times) != m:
        raise DataError(
            f"There are {counted(len(times), 'time')} for {counted(m, 'column')}. "
            "Give one time a column, and one row a curve."
        )
    if pd.isna(times).any() or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise DataError(f"A column has no finite {name!r}. Set it, or drop it.")
    return times, attrs


def _as_matrix(values: Matrix) -> Array:
    """Floats with one row a curve, and NaN for what is masked."""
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


def _id_variable(ids: Vector | None, n: int) -> xr.Variable:
    """The ids of `n` curves, which must be distinct; by default 0, 1, 2..."""
    if ids is None:
        return wrap("curve", np.arange(n), {})
    values, attrs = columns.plain(ids)
    attrs = {name: value for name, value in attrs.items() if name == "timezone"}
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


# From rows


def from_rows(names: Names, curve: Array, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Build the dataset from rows in any order; `curve` numbers each row's curve."""
    ids = variables[key(names.id)].values
    times = variables[key(names.time)].values
    rows = _usable_rows(names, ids, curve, times, variables[key(names.value)].values)
    if not _are_sorted(curve[rows], times[rows]):
        rows = rows[np.lexsort((times[rows], curve[rows]))]
    lengths = np.bincount(curve[rows], minlength=len(ids))
    kept = {"obs": rows, "curve": np.flatnonzero(lengths)}
    lengths = lengths[lengths > 0]

    ordered = {"row_size": wrap("curve", lengths, {})}
    if not np.array_equal(rows, np.arange(len(rows))):
        ordered["input_row"] = wrap("obs", rows, {})
    for name, given in variables.items():
        dimension = str(given.dims[0])
        values = given.values[kept[dimension]]
        # Shared times, and covariates that are constant within curves, are kept only once.
        if name == key(names.time):
            if _on_one_grid(values, lengths):
                dimension = "grid"
                values = values[: lengths[0]].copy()
        elif dimension == "obs" and name != key(names.value):
            firsts = values[starts_of(lengths)]
            if pd.Series(np.repeat(firsts, lengths)).equals(pd.Series(values)):
                dimension = "curve"
                values = firsts
        ordered[name] = wrap(dimension, values, given.attrs)
    return assemble(names, ordered)


def _are_sorted(curve: Array, times: Array) -> bool:
    """Whether rows go by curve, and by time within a curve."""
    step = np.diff(curve)
    goes_back_in_time = (step == 0) & (times[1:] < times[:-1])
    return not np.any((step < 0) | goes_back_in_time)


def _on_one_grid(times: Array, lengths: Array) -> bool:
    if np.any(lengths != lengths[0]):
        return False
    return bool(np.all(times.reshape(len(lengths), -1) == times[: lengths[0]]))


def _usable_rows(names: Names, ids: Array, curve: Array, times: Array, values: Array) -> Array:
    """The rows that have a time and a value, with a warning about the others."""
    needed = [(names.time, times), (names.value, values)]
    for name, column in needed:
        if column.dtype.kind == "f" and np.isinf(column).any():
            affected = ids[np.unique(curve[np.isinf(column)])]
            raise DataError(
                f"{name!r} is infinite in curve {listing(affected)}. "
                "Correct these values, or mark them as missing (NaN)."
            )
    is_missing = pd.isna(times) | np.isnan(values)
    if is_missing.all():
        raise DataError(
            f"No row has both {names.time!r} and {names.value!r}, so there are no "
            "curves. Check that these are the right columns."
        )
    is_empty = np.bincount(curve[~is_missing], minlength=len(ids)) == 0
    if is_empty.any():
        warn(
            f"Left out {counted(int(is_empty.sum()), 'curve')} with no observation: "
            f"{listing(ids[is_empty])}.",
            DataWarning,
        )
    is_dropped = is_missing & ~is_empty[curve]  # from a curve that stays
    if is_dropped.any():
        lacking = [repr(name) for name, column in needed if pd.isna(column[is_dropped]).any()]
        affected = ids[np.unique(curve[is_dropped])]
        warn(
            f"Left out {counted(int(is_dropped.sum()), 'row')} with a missing "
            f"{' or '.join(lacking)}, in curve {listing(affected)}.",
            DataWarning,
        )
    return np.flatnonzero(~is_missing)
