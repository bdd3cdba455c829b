"""How the rest of the package reads and rebuilds `FunctionalData`. It is not public.

schema.py gives the layout that these functions hide.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import build, columns
from fdaclust.curves.build import key

if TYPE_CHECKING:
    from fdaclust.curves.container import FunctionalData


def is_lazy(curves: FunctionalData) -> bool:
    """Whether the values are a Dask array."""
    return "row_size" not in curves._dataset


def on_grid(curves: FunctionalData) -> bool:
    """Whether all curves share their times."""
    return "grid" in curves._dataset.dims


def variable(curves: FunctionalData, name: str) -> xr.Variable:
    """A variable as it is kept, along `curve`, `obs` or `grid`."""
    columns.require_column(name, [*curves.names, *curves.covariates])
    return curves._dataset.variables[key(name)]


def is_constant(curves: FunctionalData, name: str) -> bool:
    """Whether a variable is kept as one value for each curve."""
    return variable(curves, name).dims == ("curve",)


def stored(curves: FunctionalData, name: str) -> Any:
    """A variable along its own dimension, with its time zone or levels."""
    kept = variable(curves, name)
    return columns.restore(kept.values, kept.attrs)


def column(curves: FunctionalData, name: str) -> Any:
    """A variable with one entry an observation, curve after curve."""
    kept = variable(curves, name)
    values = kept.values
    if kept.dims == ("curve",):
        values = np.repeat(values, curves.lengths)
    elif kept.dims == ("grid",):
        values = np.tile(values, len(curves))
    return columns.restore(values, kept.attrs)


def matrix(curves: FunctionalData) -> Any:
    """The values of curves on one grid, one row a curve."""
    values = variable(curves, curves.names.value).data
    return values if is_lazy(curves) else values.reshape(len(curves), -1)


def is_in_input_order(curves: FunctionalData) -> bool:
    """Whether the input listed each curve's points together, in order of time."""
    return "input_row" not in curves._dataset


def input_rows(curves: FunctionalData) -> Array:
    """Each observation's row in the input, which may have had more rows."""
    if is_in_input_order(curves):
        return np.arange(curves._dataset.sizes["obs"])
    return curves._dataset["input_row"].values


def input_order(curves: FunctionalData) -> Array:
    """The permutation that puts observations back in the input's order."""
    return np.argsort(input_rows(curves), kind="stable")


def loaded(curves: FunctionalData) -> FunctionalData:
    """The same curves in memory."""
    if not is_lazy(curves):
        return curves
    per_curve = {
        str(name): each
        for name, each in curves._dataset.variables.items()
        if each.dims == ("curve",)
    }
    time, values = stored(curves, curves.names.time), np.asarray(matrix(curves))
    dataset = build.from_matrix(curves.names, values, time, curves.ids, per_curve)
    axes = {n: c for n, c in curves._dataset.coords.items() if c.dims == (n,)}
    return type(curves)(dataset.assign_coords(axes))


def renamed(curves: FunctionalData, names: dict[str, str]) -> FunctionalData:
    """The same curves with other names for some variables."""
    dataset = curves._dataset.rename_vars({key(a): key(b) for a, b in names.items()})
    roles = {role: names.get(name, name) for role, name in curves.names._asdict().items()}
    return type(curves)(dataset.assign_attrs(roles))


def assigned(curves: FunctionalData, variables: dict[str, xr.Variable]) -> FunctionalData:
    """The same curves with some variables added or replaced."""
    return type(curves)(curves._dataset.assign({key(n): v for n, v in variables.items()}))
