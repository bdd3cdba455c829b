"""`load`: open a saved file as the result that wrote it."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fdaclust.analysis.components import FPCA
from fdaclust.classes.classifier import Classifier
from fdaclust.curves import FunctionalData
from fdaclust.errors import FileFormatError
from fdaclust.fitting.fit import Fit, JointFit, as_fit
from fdaclust.fitting.registration import Registration
from fdaclust.storage import FORMAT_VERSION
from fdaclust.storage.curves import decode_curves, decode_registration
from fdaclust.storage.fits import decode_fit
from fdaclust.storage.migrations import upgrade

_HDF5 = b"\x89HDF\r\n\x1a\n"  # the first bytes of a netCDF-4 file
_SIGNS_OF_DAMAGE = (OSError, LookupError, TypeError, ValueError, RuntimeError, AttributeError)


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
    not_ours = f"{path} was not saved by fdaclust. For a table of curves, use fc.read_curves."
    with source.open("rb") as file:
        signature = file.read(len(_HDF5))
    # A file that ends within the signature is truncated, and is reported as such below.
    if not _HDF5.startswith(signature):
        raise FileFormatError(not_ours)
    try:
        with xr.open_dataset(
            source, engine="h5netcdf", decode_cf=False, phony_dims="sort"
        ) as stored:
            version = stored.attrs.get("fdaclust_format")
            if version is None:
                raise FileFormatError(not_ours)
            if version > FORMAT_VERSION:
                raise FileFormatError(
                    f"{path} has format {version}, from a newer fdaclust; this one reads "
                    f"up to format {FORMAT_VERSION}. Upgrade fdaclust."
                )
            return _decode(stored, version, source)
    except FileFormatError:
        raise
    except _SIGNS_OF_DAMAGE as error:
        raise FileFormatError(
            f"{path} is truncated or damaged ({error}). Copy it again, or save it anew."
        ) from error


def _decode(
    stored: xr.Dataset, version: int, path: Path
) -> FunctionalData | Registration | Fit | JointFit | Classifier | FPCA:
    """The keys of the file's description tell what it holds."""
    description = json.loads(stored.attrs["fdaclust"])
    if "registration" in description:
        return Registration._of(decode_registration(stored, description["registration"], path))
    if "fit" not in description:
        return decode_curves(stored, description["curves"], path)

    stored = upgrade(stored, description, version, path)
    fit = as_fit(decode_fit(stored, description, path))
    if description.get("classifier"):
        return Classifier._restored(fit, description["classifier"])
    if description.get("fpca"):
        saved = description["fpca"]
        root = np.array(saved["root"]) if saved["root"] else None
        return FPCA(fit, saved["n_components"], root)
    return fit
