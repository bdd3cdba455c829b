"""`load`: open a saved file as the result that wrote it."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fdaclust.analysis.components import FPCA
from fdaclust.classes.classifier import Classifier
from fdaclust.errors import FileFormatError
from fdaclust.fitting.fit import as_fit
from fdaclust.fitting.registration import Registration
from fdaclust.storage import FORMAT_VERSION, curves, fits
from fdaclust.storage.curves import decode_registration
from fdaclust.storage.migrations import upgrade

_HDF5 = b"\x89HDF\r\n\x1a\n"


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
                return Registration._of(
                    decode_registration(stored, description["registration"], source)
                )
            if "fit" not in description:
                return curves.decode_curves(stored, description["curves"], source)
            current = upgrade(stored, description, version, source)
            state = fits.decode_fit(current, description, source)
            fit = as_fit(state)
            return _resting_on(fit, description)
    except FileFormatError:
        raise
    except (OSError, LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise FileFormatError(
            f"{path} is truncated or damaged ({error}). Copy it again, or save it anew."
        ) from error


def _resting_on(fit: Any, description: dict[str, Any]) -> Any:
    """The fit, or the result that was saved with it."""
    if saved := description.get("classifier"):
        return Classifier._restored(fit, saved)
    if saved := description.get("fpca"):
        return FPCA(fit, saved["n_components"], saved["root"] and np.array(saved["root"]))
    return fit
