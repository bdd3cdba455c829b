"""Results as labelled arrays that cannot be changed."""

from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.curves.columns import wrap

# The labels along one dimension.
Coordinate: TypeAlias = ArrayLike | pd.Index


def labelled(values: Array, name: str | None, **coords: Coordinate) -> xr.DataArray:
    """Label an array, with a keyword for each of its axes in turn."""
    return frozen(xr.DataArray(values, coords, list(coords), name))


def over_curves(ids: Array, values: ArrayLike, name: str, **more: Coordinate) -> xr.DataArray:
    """Label an array whose first axis runs over the curves with these ids."""
    coords = {"curve": wrap("curve", ids, {}), **more}
    return frozen(xr.DataArray(values, coords, list(coords), name))


def frozen(array: xr.DataArray) -> xr.DataArray:
    """Make an array read-only, so that a cached result cannot be changed."""
    if isinstance(array.data, np.ndarray):
        array.data.flags.writeable = False
    return array
