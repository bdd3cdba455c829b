"""Write curves and results as netCDF. docs/saved-format.md gives the layout."""

import json
import os
from typing import Any

import xarray as xr

from fdaclust._version import __version__
from fdaclust.curves import FunctionalData
from fdaclust.results.alignment import Alignment
from fdaclust.results.state import State
from fdaclust.storage import curves, fits
from fdaclust.storage.curves import encode_registration, replacing

FORMAT_VERSION = 4


def save(
    item: FunctionalData | State | Alignment, path: str | os.PathLike[str], **more: Any
) -> None:
    """Write atomically: the path holds the old file or the new one, never a part.

    `more` describes a result that rests on this fit.
    """
    if isinstance(item, State):
        variables, description = fits.encode_fit(item)
    elif isinstance(item, Alignment):
        variables, own = encode_registration(item)
        description = {"registration": own}
    else:
        variables, layout = curves.encode_curves(item)
        description = {"curves": layout}
    attrs = {
        "fdaclust_format": FORMAT_VERSION,
        "fdaclust_version": __version__,
        "fdaclust": json.dumps(description | more, default=lambda array: array.tolist()),
    }
    checked = {
        name: {"fletcher32": bool(each.size) and each.dtype != object, "_FillValue": None}
        for name, each in variables.items()
    }
    dataset = xr.Dataset(variables, attrs=attrs)
    with replacing(path) as temporary:
        if dataset.chunks:
            import dask

            # One process streams the chunks; a cluster's workers may not see the path.
            with dask.config.set(scheduler="synchronous"):
                dataset.to_netcdf(temporary, engine="h5netcdf", encoding=checked)
        else:
            dataset.to_netcdf(temporary, engine="h5netcdf", encoding=checked)
