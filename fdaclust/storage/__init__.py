"""Write curves and results as netCDF. docs/saved-format.md gives the layout.

Arrays go into netCDF variables, and all else into one description in JSON.
"""

import json
import os
from pathlib import Path

import xarray as xr

from fdaclust._version import __version__
from fdaclust.curves import FunctionalData
from fdaclust.results.alignment import Alignment
from fdaclust.results.state import State
from fdaclust.storage.curves import Description, encode_curves, encode_registration, replacing
from fdaclust.storage.fits import encode_fit

FORMAT_VERSION = 4


def save(
    item: FunctionalData | State | Alignment, path: str | os.PathLike[str], **more: Description
) -> None:
    """Write atomically: the path holds the old file or the new one, never a part.

    `more` describes a result that rests on this fit.
    """
    if isinstance(item, State):
        variables, description = encode_fit(item)
    elif isinstance(item, Alignment):
        variables, registration = encode_registration(item)
        description = {"registration": registration}
    else:
        variables, layout = encode_curves(item)
        description = {"curves": layout}
    attrs = {
        "fdaclust_format": FORMAT_VERSION,
        "fdaclust_version": __version__,
        "fdaclust": json.dumps(description | more, default=lambda array: array.tolist()),
    }
    dataset = xr.Dataset(variables, attrs=attrs)
    with replacing(path) as temporary:
        _write(dataset, temporary)


def _write(dataset: xr.Dataset, path: Path) -> None:
    """With a checksum on every variable that can have one, so that damage shows."""
    encoding = {}
    for name, variable in dataset.variables.items():
        has_checksum = variable.size > 0 and variable.dtype != object
        encoding[name] = {"fletcher32": has_checksum, "_FillValue": None}
    if not dataset.chunks:
        dataset.to_netcdf(path, engine="h5netcdf", encoding=encoding)
        return

    import dask

    # One process streams the chunks; a cluster's workers may not see the path.
    with dask.config.set(scheduler="synchronous"):
        dataset.to_netcdf(path, engine="h5netcdf", encoding=encoding)
