"""Curves and registrations as netCDF variables, and files that are never half written."""

import json
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.alignment.aligner import Aligned, Aligner
from fdaclust.alignment.model import Templates, Warping
from fdaclust.curves import FunctionalData
from fdaclust.curves.build import Names, assemble
from fdaclust.curves.columns import TimeAxis, wrap
from fdaclust.design.covariates import Subjects
from fdaclust.errors import DataError, FileFormatError
from fdaclust.results.alignment import Alignment

# --- Write files so that a failure never leaves half of one.


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path, which takes the place of `path` only on success."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"Cannot write {path}: it is not a plain file.")
    temporary = target.with_name(f".fdaclust-{secrets.token_hex(6)}{target.suffix}")
    try:
        # Until it is whole, the replacement of a file is for its owner's eyes only.
        temporary.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


# --- `FunctionalData` as netCDF variables, which know no Python objects or time zones.


_SAFE_NAME = re.compile(r"(?!fit_|column_)[A-Za-z][A-Za-z0-9_.]{0,100}")
_CF_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def encode_curves(
    data: FunctionalData, prefix: str = ""
) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """The variables to write, named after `prefix`, and the description to restore them."""
    variables, described = {}, []
    for position, (name, each) in enumerate(data.dataset.variables.items()):
        stored = str(name) if _SAFE_NAME.fullmatch(str(name)) else f"column_{position}"
        values, kind, attrs = each.data, each.dtype.str, {}
        if each.chunks:
            from fdaclust.design.chunked import streamed

            values = streamed(values)
        elif each.dtype == object:
            values, kind = _encode_objects(each.values, str(name))
        elif each.dtype.kind in "mM":
            unit = _CF_UNITS.get(np.datetime_data(each.dtype)[0], "days")
            attrs["units"] = unit + (" since 1970-01-01" if each.dtype.kind == "M" else "")
            values = each.values.view(np.int64)
        elif each.dtype.kind == "b":
            values = values.astype(np.int8)
        variables[prefix + stored] = xr.Variable(
            [f"{prefix}{d}" for d in each.dims], values, attrs
        )
        own = {
            k: [_to_json(v, str(name)) for v in a] if k == "levels" else a
            for k, a in each.attrs.items()
        }
        described.append({"name": name, "stored": stored, "type": kind, "attrs": own})
    return variables, {"names": data.names, "variables": described}


def decode_curves(
    stored: xr.Dataset, description: dict[str, Any], path: Path, prefix: str = ""
) -> FunctionalData:
    """Undo `encode_curves`. Curves that were lazy stay so, read from `path` as needed."""
    variables = {}
    for each in description["variables"]:
        found, attrs = stored.variables[prefix + each["stored"]], dict(each["attrs"])
        if "levels" in attrs:
            attrs["levels"] = [_from_json(level) for level in attrs["levels"]]
        if found.ndim == 2:
            variables[each["name"]] = _reopen_lazily(path, prefix + each["stored"])
            continue
        values = np.asarray(found.values)
        if each["type"] == "json":
            items = (_from_json(json.loads(text)) for text in values)
            values = np.fromiter(items, object, len(values))
        elif each["type"] == "text":
            values = values.astype(object)
        else:
            values = values.astype(np.dtype(each["type"]), copy=False)
        variables[each["name"]] = wrap(str(found.dims[0]).removeprefix(prefix), values, attrs)
    dataset = assemble(Names(*description["names"]), variables)
    if "row_size" in dataset and dataset["row_size"].sum() != dataset.sizes["obs"]:
        raise ValueError("the row sizes do not add up")
    return FunctionalData(dataset)


def _reopen_lazily(path: Path, name: str) -> xr.Variable:
    try:
        import dask.array as da
    except ImportError:
        raise FileFormatError(
            f"{path} holds lazy curves. Run: pip install 'fdaclust[dask]'"
        ) from None
    matrix = _StoredMatrix(path.resolve(), name)
    values = da.from_array(matrix, ("auto", -1), name=False, meta=np.empty((0, 0)))
    return xr.Variable(("curve", "grid"), values)


class _StoredMatrix:
    """A matrix in a file that may be replaced later.

    This process keeps the file open, and so its old content. Another one opens it anew, and
    must find it unchanged.
    """

    ndim, dtype = 2, np.dtype(float)

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name, self.stamp = path, name, _stamp(path)
        self.shape = self._values.shape

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "_values"}

    def __getitem__(self, index: Any) -> Array:
        return self._values[index]

    @cached_property
    def _values(self) -> Any:
        import h5py

        if _stamp(self.path) != self.stamp:
            raise FileFormatError(
                f"{self.path} has changed since it was loaded. Load it again."
            )
        return h5py.File(self.path)[self.name]


def _stamp(path: Path) -> tuple[int, int]:
    return path.stat().st_size, path.stat().st_mtime_ns


def _encode_objects(values: Array, name: str) -> tuple[Array, str]:
    if all(isinstance(item, str) and item.isprintable() and item for item in values):
        return values, "text"
    return np.array([json.dumps(_to_json(item, name)) for item in values], object), "json"


def _to_json(item: Any, name: str) -> Any:
    if isinstance(item, tuple | list):
        return {type(item).__name__: [_to_json(part, name) for part in item]}
    if isinstance(item, pd.Timestamp):
        return {"timestamp": item.isoformat()}
    item = item.item() if isinstance(item, np.generic) else item
    if not isinstance(item, str | int | float | None):
        raise DataError(
            f"{name!r} holds {type(item).__name__} objects, which cannot be saved. "
            "Convert the column to text or numbers."
        )
    return item


def _from_json(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    ((kind, content),) = item.items()
    if kind == "timestamp":
        return pd.Timestamp(content)
    return {"tuple": tuple, "list": list}[kind](map(_from_json, content))


# --- A registration as netCDF variables and a JSON description.


_PREFIX = "fit_registration_"
_OF_TEMPLATES = "functions", "noise", "worth", "spread"
_OF_ALIGNER = "centre", "scale", "candidates", "average"


def encode_registration(found: Alignment) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    aligner, originals, _, scores, theta = found._aligned
    arrays = {name: getattr(aligner.templates, name) for name in _OF_TEMPLATES}
    arrays |= {name: getattr(aligner, name) for name in _OF_ALIGNER}
    arrays |= {"scores": scores, "theta": theta}
    variables = {
        _PREFIX + name: xr.Variable(f"{_PREFIX}{name}_value", each.ravel())
        for name, each in arrays.items()
    }
    encoded = [encode_curves(each, f"{_PREFIX}{r + 1}_") for r, each in enumerate(originals)]
    for own, _ in encoded:
        variables |= own
    return variables, {
        "warping": asdict(aligner.templates.warping),
        "axis": asdict(aligner.axis),
        "start": aligner.start,
        "span": aligner.span,
        "responses": found._responses,
        "curves": [layout for _, layout in encoded],
        "shapes": {name: each.shape for name, each in arrays.items()},
    }


def decode_registration(stored: xr.Dataset, saved: dict[str, Any], path: Path) -> Alignment:
    """Undo `encode_registration`."""
    arrays = {n: np.reshape(stored[_PREFIX + n].values, s) for n, s in saved["shapes"].items()}
    templates = Templates(Warping(**saved["warping"]), *(arrays[n] for n in _OF_TEMPLATES))
    time = TimeAxis(**saved["axis"]), saved["start"], saved["span"]
    aligner = Aligner(templates, *time, *(arrays[name] for name in _OF_ALIGNER))
    originals = [
        decode_curves(stored, each, path, f"{_PREFIX}{r + 1}_")
        for r, each in enumerate(saved["curves"])
    ]
    subjects = Subjects.of(originals, originals, len(originals) > 1)
    aligned = Aligned(aligner, originals, subjects, arrays["scores"], arrays["theta"])
    return Alignment(aligned, tuple(saved["responses"]))
