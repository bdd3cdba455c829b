"""Save and load curves and fits as netCDF. docs/saved-format.md gives the layout."""

import json
import os
from pathlib import Path
from typing import Any

import xarray as xr

from fdaclust._version import __version__
from fdaclust.curves import FunctionalData, access
from fdaclust.errors import FileFormatError
from fdaclust.files import replacing
from fdaclust.results.fit import Fit, JointFit
from fdaclust.results.partition import Partition
from fdaclust.storage import curves, fits, joint, migrations

FORMAT_VERSION = 3
_HDF5 = b"\x89HDF\r\n\x1a\n"


def save(item: FunctionalData | Partition, path: str | os.PathLike[str]) -> None:
    """Write atomically: the path holds the old file or the new one, never a part."""
    data = item._state.data if isinstance(item, Partition) else item
    variables, layout = curves.encode(data)
    description: dict[str, Any] = {"curves": layout}
    if isinstance(item, Partition):
        arrays, description["fit"] = fits.encode(item._state)
        variables |= arrays
    if isinstance(item, JointFit):
        arrays, description["responses"] = joint.encode(item._state)
        variables |= arrays
    attrs = {
        "fdaclust_format": FORMAT_VERSION,
        "fdaclust_version": __version__,
        "fdaclust": json.dumps(description, default=lambda scalar: scalar.item()),
    }
    checked = {
        name: {"fletcher32": bool(each.size) and each.dtype != object, "_FillValue": None}
        for name, each in variables.items()
    }
    dataset = xr.Dataset(variables, attrs=attrs)
    with replacing(path) as temporary:
        if access.is_lazy(data):
            import dask

            # One process streams the chunks; a cluster's workers may not see the path.
            with dask.config.set(scheduler="synchronous"):
                dataset.to_netcdf(temporary, engine="h5netcdf", encoding=checked)
        else:
            dataset.to_netcdf(temporary, engine="h5netcdf", encoding=checked)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a `Fit` or `FunctionalData` that `save` wrote. No code in the file is run.

    Parameters
    ----------
    path
        The name of the file.

    Returns
    -------
    Fit, JointFit or FunctionalData
        Whichever was saved.

    Examples
    --------
    >>> import tempfile, pathlib
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fc.datasets.load_chickweight().save(pathlib.Path(folder, "chicks.nc"))
    ...     len(fc.load(pathlib.Path(folder, "chicks.nc")))
    50
    """
    source = Path(path).expanduser()
    foreign = FileFormatError(
        f"{path} was not saved by fdaclust. For a table of curves, use fc.read_curves."
    )
    with source.open("rb") as file:
        signature = file.read(len(_HDF5))
    if not _HDF5.startswith(signature):
        raise foreign
    try:
        with xr.open_dataset(
            source, engine="h5netcdf", decode_cf=False, phony_dims="sort"
        ) as stored:
            version = stored.attrs.get("fdaclust_format")
            if version is None:
                raise foreign
            if version > FORMAT_VERSION:
                raise FileFormatError(
                    f"{path} has format {version}, from a newer fdaclust; this one reads "
                    f"up to format {FORMAT_VERSION}. Upgrade fdaclust."
                )
            description = json.loads(stored.attrs["fdaclust"])
            data = curves.decode(stored, description["curves"], source)
            if "fit" not in description:
                return data
            if "responses" in description:
                return JointFit(joint.decode(stored, description, data, source))
            current = migrations.upgrade(stored, description["fit"], version)
            return Fit(fits.decode(current, description["fit"], data))
    except FileFormatError:
        raise
    except (OSError, LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise FileFormatError(
            f"{path} is truncated or damaged ({error}). Copy it again, or save it anew."
        ) from error
