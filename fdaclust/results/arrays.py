"""Results as labelled arrays that cannot be changed."""

from typing import Any

import numpy as np
import xarray as xr

from fdaclust.curves.columns import wrap


def over_curves(ids: Any, values: Any, name: str, **more: Any) -> xr.DataArray:
    """Label an array whose first axis runs over the curves with these ids."""
    return frozen(
        xr.DataArray(values, {"curve": wrap("curve", ids, {}), **more}, ["curve", *more], name)
    )


def frozen(array: xr.DataArray) -> xr.DataArray:
    """Make an array read-only, so that a cached result cannot be changed."""
    if isinstance(array.data, np.ndarray):
        array.data.flags.writeable = False
    return array
