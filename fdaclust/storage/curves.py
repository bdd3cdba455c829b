"""`FunctionalData` as netCDF variables, which know no Python objects or time zones."""

import json
import re
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, schema
from fdaclust.curves.columns import wrap
from fdaclust.errors import DataError, FileFormatError

_SAFE_NAME = re.compile(r"(?!fit_|column_)[A-Za-z][A-Za-z0-9_.]{0,100}")
_CF_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def encode(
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


def decode(
    stored: xr.Dataset, description: dict[str, Any], path: Path, prefix: str = ""
) -> FunctionalData:
    """Undo `encode`. Curves that were lazy stay so, read from `path` as needed."""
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
    dataset = schema.assemble(schema.Names(*description["names"]), variables)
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
