"""A fit's state as netCDF variables and a JSON description.

The keys below are the saved format: renaming a field of a class that is stored by
name needs a new format version and a migration.
"""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from fdaclust._typing import Array
from fdaclust.bases import Basis
from fdaclust.control import Control
from fdaclust.core.parameters import Components, Parameters
from fdaclust.curves import FunctionalData
from fdaclust.curves.time_axis import TimeAxis
from fdaclust.design.design import Design
from fdaclust.design.frame import Frame
from fdaclust.errors import FileFormatError, ModelError
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Categorical, Factor, Numeric, Smooth
from fdaclust.formula.matrix import ModelMatrix
from fdaclust.results import tables
from fdaclust.results.record import Candidate, Record
from fdaclust.results.state import State

_MATRICES = ("fixed", "random", "membership")


def encode(state: State) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """The variables to write, and the description that restores them."""
    design, record = state.design, state.record
    parts = [part for step in state.path for part in (*step.components, step.logits)]
    variables = {
        "fit_path": xr.Variable("fit_value", np.concatenate([p.ravel() for p in parts])),
        # For readers in other languages; loading does not use these two.
        "fit_params": xr.Variable(("fit_cluster", "fit_term"), tables.estimates(state)),
        "fit_labels": xr.Variable("curve", state.labels),
    }
    for name, flags, dim in [
        ("fit_set_aside", state.set_aside, "curve"),
        ("fit_kept_rows", state.kept_rows, "fit_row"),
    ]:
        if flags is not None:
            variables[name] = xr.Variable(dim, flags.astype(np.int8))
    description = {
        "terms": design.fixed.labels,
        "response": design.response,
        "axis": asdict(design.axis),
        "domain": design.domain,
        **{name: _encode_matrix(getattr(design, name)) for name in _MATRICES},
        "deviating": design.deviating,
        "membership_scaling": design.membership_scaling.tolist(),
        "reference": dict(design.reference),
        "frame": {k: np.asarray(v).tolist() for k, v in asdict(design.frame).items()},
        "path_shapes": [part.shape for part in parts],
        "record": asdict(record)
        | {
            "final": record.final._asdict(),
            "candidates": [each._asdict() for each in record.candidates],
        },
    }
    return variables, description


def decode(stored: xr.Dataset, saved: dict[str, Any], data: FunctionalData) -> State:
    """Undo `encode`."""
    frame = {name: np.array(values, dtype=float) for name, values in saved["frame"].items()}
    fixed, random, membership = (_decode_matrix(saved[name]) for name in _MATRICES)
    design = Design(
        data.names,
        Expression(saved["response"]).text,
        TimeAxis(**saved["axis"]),
        tuple(saved["domain"]),
        fixed,
        random,
        tuple(saved["deviating"]),
        membership,
        np.array(saved["membership_scaling"], dtype=float),
        saved["reference"],
        Frame(frame["rotation"], frame["pooled"], float(frame["scale"]), frame["deviation"]),
    )
    path = _decode_path(stored["fit_path"].values, saved["path_shapes"])
    if path[-1].components.mean.shape[1] != design.layout.dimension:
        raise ValueError("the parameters do not match the design")
    told = _tupled(saved["record"])
    told["control"], told["final"] = (Control(**told["control"]), Candidate(**told["final"]))
    told["candidates"] = tuple(Candidate(**each) for each in told["candidates"])
    set_aside, kept_rows = (
        stored[name].values.astype(bool) if name in stored else None
        for name in ("fit_set_aside", "fit_kept_rows")
    )
    return State(data, design, path[-1], Record(**told), path, set_aside, kept_rows)


def _decode_path(values: Array, shapes: list[list[int]]) -> tuple[Parameters, ...]:
    pieces = np.split(values, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
    parts = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
    return tuple(
        Parameters(Components(*parts[i : i + 3]), parts[i + 3]) for i in range(0, len(parts), 4)
    )


def _encode_matrix(matrix: ModelMatrix) -> dict[str, Any]:
    factors = []
    for factor in matrix.factors:
        saved = {each.name: getattr(factor, each.name) for each in fields(factor)}
        if isinstance(factor, Smooth):
            saved["basis"] = _encode_basis(factor.basis)
        factors.append(saved)
    return {"factors": factors, "columns": matrix.columns, "n_common": matrix.n_common}


def _decode_matrix(saved: dict[str, Any]) -> ModelMatrix:
    columns = tuple(tuple((f, j) for f, j in column) for column in saved["columns"])
    return ModelMatrix(tuple(map(_decode_factor, saved["factors"])), columns, saved["n_common"])


def _decode_factor(saved: dict[str, Any]) -> Factor:
    text = Expression(saved["text"]).text
    if "basis" in saved:
        return Smooth(text, _decode_basis(saved["basis"]), saved["constant"])
    if "levels" in saved:
        return Categorical(text, tuple(saved["levels"]))
    return Numeric(text, saved["centre"], saved["scale"])


def _encode_basis(basis: Basis) -> dict[str, Any]:
    settings = asdict(basis)
    for name, value in settings.items():
        if not all(isinstance(v, str | int | float | None) for v in np.ravel(value).tolist()):
            raise ModelError(
                f"The basis's field {name!r} cannot be saved. Use numbers, text or "
                "tuples of them."
            )
    plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in settings.items()}
    return {"class": type(basis).__name__, "fields": plain}


def _decode_basis(saved: dict[str, Any]) -> Basis:
    """Only a class that is already defined can be named; nothing is imported."""
    classes: list[Any] = Basis.__subclasses__()
    for each in classes:
        classes += each.__subclasses__()
    matches = [each for each in classes if each.__name__ == saved["class"]]
    if not matches:
        raise FileFormatError(
            f"The fit uses a basis of class {saved['class']!r}. Define or import that "
            "class before loading."
        )
    built_in = [each for each in matches if each.__module__.startswith("fdaclust.")]
    return (built_in or matches)[-1](**_tupled(saved["fields"]))


def _tupled(saved: dict[str, Any]) -> dict[str, Any]:
    return {k: tuple(v) if isinstance(v, list) else v for k, v in saved.items()}
