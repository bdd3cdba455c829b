"""Curves and registrations as netCDF variables, and files that are never half written.

netCDF knows no Python objects, Booleans or time zones. So each `encode_` function returns plain
variables with a description, from which its `decode_` function restores the original.
"""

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
from typing import TYPE_CHECKING, Any, TypeAlias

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

if TYPE_CHECKING:
    import h5py

Variables: TypeAlias = dict[str, xr.Variable]
Description: TypeAlias = dict[str, Any]  # an object in JSON

# A column keeps its name if netCDF allows it, and it cannot clash with one of ours.
_SAFE_NAME = re.compile(r"(?!fit_|column_)[A-Za-z][A-Za-z0-9_.]{0,100}")
_CF_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_REGISTRATION = "fit_registration_"  # starts the names of its variables


# Curves


def encode_curves(data: FunctionalData, prefix: str = "") -> tuple[Variables, Description]:
    """The variables to write, named after `prefix`, and the description to restore them."""
    variables = {}
    columns = []
    for position, (key, column) in enumerate(data.dataset.variables.items()):
        name = str(key)
        stored_name = name if _SAFE_NAME.fullmatch(name) else f"column_{position}"
        variable, kind = _encode_column(column, name, prefix)
        variables[prefix + stored_name] = variable
        attrs = dict(column.attrs)
        if "levels" in attrs:
            attrs["levels"] = [_to_json(level, name) for level in attrs["levels"]]
        columns.append({"name": key, "stored": stored_name, "type": kind, "attrs": attrs})
    return variables, {"names": data.names, "variables": columns}


def decode_curves(
    stored: xr.Dataset, description: Description, path: Path, prefix: str = ""
) -> FunctionalData:
    """Undo `encode_curves`. Curves that were lazy stay so, read from `path` as needed."""
    variables = {}
    for column in description["variables"]:
        stored_name = prefix + column["stored"]
        variable = stored.variables[stored_name]
        attrs = dict(column["attrs"])
        if "levels" in attrs:
            attrs["levels"] = [_from_json(level) for level in attrs["levels"]]
        if variable.ndim == 2:
            variables[column["name"]] = _reopen_lazily(path, stored_name)
        else:
            dimension = str(variable.dims[0]).removeprefix(prefix)
            values = _decode_values(np.asarray(variable.values), column["type"])
            variables[column["name"]] = wrap(dimension, values, attrs)
    dataset = assemble(Names(*description["names"]), variables)
    if "row_size" in dataset and dataset["row_size"].sum() != dataset.sizes["obs"]:
        raise ValueError("the row sizes do not add up")
    return FunctionalData(dataset)


def _encode_column(column: xr.Variable, name: str, prefix: str) -> tuple[xr.Variable, str]:
    """The column in a type of netCDF, and its own type: "text", "json" or NumPy's code."""
    values = column.data
    kind = column.dtype.str
    attrs = {}
    if column.chunks:
        from fdaclust.design.chunked import streamed

        values = streamed(values)
    elif column.dtype == object:
        values, kind = _encode_objects(column.values, name)
    elif column.dtype.kind in "mM":
        unit = _CF_UNITS.get(np.datetime_data(column.dtype)[0], "days")
        are_dates = column.dtype.kind == "M"
        attrs["units"] = f"{unit} since 1970-01-01" if are_dates else unit
        values = column.values.view(np.int64)
    elif column.dtype.kind == "b":
        values = values.astype(np.int8)
    dimensions = [f"{prefix}{dimension}" for dimension in column.dims]
    return xr.Variable(dimensions, values, attrs), kind


def _encode_objects(values: Array, name: str) -> tuple[Array, str]:
    if all(isinstance(item, str) and item.isprintable() and item for item in values):
        return values, "text"
    texts = [json.dumps(_to_json(item, name)) for item in values]
    return np.array(texts, object), "json"


def _decode_values(values: Array, kind: str) -> Array:
    if kind == "json":
        items = (_from_json(json.loads(text)) for text in values)
        return np.fromiter(items, object, len(values))
    if kind == "text":
        return values.astype(object)
    return values.astype(np.dtype(kind), copy=False)


def _to_json(item: object, name: str) -> object:
    """A cell of the column `name`. A type that JSON would lose is a key: {"tuple": [1, 2]}."""
    if isinstance(item, tuple | list):
        return {type(item).__name__: [_to_json(part, name) for part in item]}
    if isinstance(item, pd.Timestamp):
        return {"timestamp": item.isoformat()}
    if isinstance(item, np.generic):
        item = item.item()
    if not isinstance(item, str | int | float | None):
        raise DataError(
            f"{name!r} holds {type(item).__name__} objects, which cannot be saved. "
            "Convert the column to text or numbers."
        )
    return item


def _from_json(item: object) -> object:
    if not isinstance(item, dict):
        return item
    ((kind, content),) = item.items()
    if kind == "timestamp":
        return pd.Timestamp(content)
    container = {"tuple": tuple, "list": list}[kind]
    return container(map(_from_json, content))


# Lazy curves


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

    ndim = 2
    dtype = np.dtype(float)

    def __init__(self, path: Path, name: str) -> None:
        self.path = path
        self.name = name
        self.stamp = _size_and_time(path)
        self.shape = self._values.shape

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_values"}

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        return self._values[index]

    @cached_property
    def _values(self) -> "h5py.Dataset":
        import h5py

        if _size_and_time(self.path) != self.stamp:
            raise FileFormatError(
                f"{self.path} has changed since it was loaded. Load it again."
            )
        return h5py.File(self.path)[self.name]


def _size_and_time(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


# Registrations


def encode_registration(registration: Alignment) -> tuple[Variables, Description]:
    """What aligns new curves, with the training curves as they were given and their warps."""
    aligned = registration._aligned
    aligner = aligned.aligner
    templates = aligner.templates
    arrays = {
        "functions": templates.functions,
        "noise": templates.noise,
        "worth": templates.worth,
        "spread": templates.spread,
        "centre": aligner.centre,
        "scale": aligner.scale,
        "candidates": aligner.candidates,
        "average": aligner.average,
        "scores": aligned.scores,
        "theta": aligned.theta,
    }
    variables = {
        _REGISTRATION + name: xr.Variable(f"{_REGISTRATION}{name}_value", array.ravel())
        for name, array in arrays.items()
    }
    layouts = []
    for number, curves in enumerate(aligned.originals, 1):
        columns, layout = encode_curves(curves, f"{_REGISTRATION}{number}_")
        variables |= columns
        layouts.append(layout)
    description = {
        "warping": asdict(templates.warping),
        "axis": asdict(aligner.axis),
        "start": aligner.start,
        "span": aligner.span,
        "responses": registration._responses,
        "curves": layouts,
        "shapes": {name: array.shape for name, array in arrays.items()},
    }
    return variables, description


def decode_registration(stored: xr.Dataset, saved: Description, path: Path) -> Alignment:
    """Undo `encode_registration`."""
    arrays = {
        name: np.reshape(stored[_REGISTRATION + name].values, shape)
        for name, shape in saved["shapes"].items()
    }
    templates = Templates(
        Warping(**saved["warping"]),
        functions=arrays["functions"],
        noise=arrays["noise"],
        worth=arrays["worth"],
        spread=arrays["spread"],
    )
    aligner = Aligner(
        templates,
        axis=TimeAxis(**saved["axis"]),
        start=saved["start"],
        span=saved["span"],
        centre=arrays["centre"],
        scale=arrays["scale"],
        candidates=arrays["candidates"],
        average=arrays["average"],
    )
    originals = [
        decode_curves(stored, layout, path, f"{_REGISTRATION}{number}_")
        for number, layout in enumerate(saved["curves"], 1)
    ]
    subjects = Subjects.of(originals, originals, len(originals) > 1)
    aligned = Aligned(aligner, originals, subjects, arrays["scores"], arrays["theta"])
    return Alignment(aligned, tuple(saved["responses"]))


# Whole files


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
