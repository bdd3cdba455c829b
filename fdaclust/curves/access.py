"""How the rest of the package reads and rebuilds `FunctionalData`. It is not public.

build.py gives the layout that these functions hide.
"""

from typing import Protocol, TypeVar

import numpy as np
import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import build, columns
from fdaclust.curves.build import Names, key
from fdaclust.curves.columns import Matrix, Restored


class Curves(Protocol):
    """What these functions need of `FunctionalData`, which is itself written with them."""

    _dataset: xr.Dataset

    def __init__(self, dataset: xr.Dataset) -> None: ...

    def __len__(self) -> int: ...

    @property
    def names(self) -> Names: ...

    @property
    def covariates(self) -> list[str]: ...

    @property
    def ids(self) -> Array: ...

    @property
    def lengths(self) -> Array: ...


SomeCurves = TypeVar("SomeCurves", bound=Curves)


# Reading


def is_lazy(curves: Curves) -> bool:
    """Whether the values are a Dask array."""
    return "row_size" not in curves._dataset


def on_grid(curves: Curves) -> bool:
    """Whether all curves share their times."""
    return "grid" in curves._dataset.dims


def variable(curves: Curves, name: str) -> xr.Variable:
    """A variable as it is kept, along `curve`, `obs` or `grid`."""
    columns.require_column(name, [*curves.names, *curves.covariates])
    return curves._dataset.variables[key(name)]


def is_constant(curves: Curves, name: str) -> bool:
    """Whether a variable is kept as one value for each curve."""
    return variable(curves, name).dims == ("curve",)


def stored(curves: Curves, name: str) -> Restored:
    """A variable along its own dimension, with its time zone or levels."""
    kept = variable(curves, name)
    return columns.restore(kept.values, kept.attrs)


def column(curves: Curves, name: str) -> Restored:
    """A variable with one entry an observation, curve after curve."""
    kept = variable(curves, name)
    values = kept.values
    if kept.dims == ("curve",):
        values = np.repeat(values, curves.lengths)
    elif kept.dims == ("grid",):
        values = np.tile(values, len(curves))
    return columns.restore(values, kept.attrs)


def matrix(curves: Curves) -> Matrix:
    """The values of curves on one grid, one row a curve."""
    values = variable(curves, curves.names.value).data
    return values if is_lazy(curves) else values.reshape(len(curves), -1)


def is_in_input_order(curves: Curves) -> bool:
    """Whether the input listed each curve's points together, in order of time."""
    return "input_row" not in curves._dataset


def input_rows(curves: Curves) -> Array:
    """Each observation's row in the input, which may have had more rows."""
    if is_in_input_order(curves):
        return np.arange(curves._dataset.sizes["obs"])
    return curves._dataset["input_row"].values


def input_order(curves: Curves) -> Array:
    """The permutation that puts observations back in the input's order."""
    return np.argsort(input_rows(curves), kind="stable")


# Rebuilding


def loaded(curves: SomeCurves) -> SomeCurves:
    """The same curves in memory."""
    if not is_lazy(curves):
        return curves
    lazy = curves._dataset
    per_curve = {
        str(name): kept for name, kept in lazy.variables.items() if kept.dims == ("curve",)
    }
    time = stored(curves, curves.names.time)
    values = np.asarray(matrix(curves))
    dataset = build.from_matrix(curves.names, values, time, curves.ids, per_curve)
    axes = {name: axis for name, axis in lazy.coords.items() if axis.dims == (name,)}
    return type(curves)(dataset.assign_coords(axes))


def renamed(curves: SomeCurves, names: dict[str, str]) -> SomeCurves:
    """The same curves with other names for some variables."""
    dataset = curves._dataset.rename_vars({key(old): key(new) for old, new in names.items()})
    roles = {role: names.get(name, name) for role, name in curves.names._asdict().items()}
    return type(curves)(dataset.assign_attrs(roles))


def assigned(curves: SomeCurves, variables: dict[str, xr.Variable]) -> SomeCurves:
    """The same curves with some variables added or replaced."""
    by_key = {key(name): values for name, values in variables.items()}
    return type(curves)(curves._dataset.assign(by_key))
