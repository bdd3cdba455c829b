"""Save and load curves and fits as netCDF. docs/saved-format.md gives the layout."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fdaclust._version import __version__
from fdaclust.curves import FunctionalData
from fdaclust.errors import FileFormatError
from fdaclust.results.fit import Fit, JointFit
from fdaclust.results.partition import Partition
from fdaclust.results.registration import Registration
from fdaclust.storage import curves, fits, migrations, registrations
from fdaclust.storage.files import replacing

FORMAT_VERSION = 4
_HDF5 = b"\x89HDF\r\n\x1a\n"


def save(
    item: FunctionalData | Partition | Registration, path: str | os.PathLike[str], **more: Any
) -> None:
    """Write atomically: the path holds the old file or the new one, never a part.

    `more` describes a result that rests on this fit.
    """
    if isinstance(item, Partition):
        variables, description = fits.encode(item._state)
    elif isinstance(item, Registration):
        variables, own = registrations.encode(item)
        description = {"registration": own}
    else:
        variables, layout = curves.encode(item)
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


def load(path: str | os.PathLike[str]) -> Any:
    """Read whatever a `save` method wrote. No code in the file is run.

    Parameters
    ----------
    path
        The name of the file.

    Returns
    -------
    object
        Whichever was saved: a fit, curves, components, a registration or a classifier.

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
            if "registration" in description:
                return registrations.decode(stored, description["registration"], source)
            if "fit" not in description:
                return curves.decode(stored, description["curves"], source)
            current = migrations.upgrade(stored, description, version, source)
            state = fits.decode(current, description, source)
            fit = JointFit(state) if state.subjects.is_joint else Fit(state)
            return _resting_on(fit, description)
    except FileFormatError:
        raise
    except (OSError, LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise FileFormatError(
            f"{path} is truncated or damaged ({error}). Copy it again, or save it anew."
        ) from error


def _resting_on(fit: Any, description: dict[str, Any]) -> Any:
    """The fit, or the result that was saved with it."""
    from fdaclust.analysis.classifier import Classifier
    from fdaclust.analysis.components import FPCA

    if saved := description.get("classifier"):
        return Classifier._restored(fit, saved)
    if saved := description.get("fpca"):
        return FPCA(fit, saved["n_components"], saved["root"] and np.array(saved["root"]))
    return fit
