"""A fit's state as netCDF variables and a JSON description, whose keys are the saved format."""

from dataclasses import asdict, fields
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fdaclust._typing import Array
from fdaclust.bases import Basis
from fdaclust.control import Control
from fdaclust.core.blocks import StandIn
from fdaclust.core.mixture import Known
from fdaclust.core.model import Component, Family, Regression
from fdaclust.core.slices import Slices
from fdaclust.core.structure import Covariance, Parameters, Standardisation, Structure
from fdaclust.curves.build import Names
from fdaclust.curves.columns import TimeAxis
from fdaclust.design.covariates import Covariates, MembershipDesign, Subjects
from fdaclust.design.design import Design, Extras
from fdaclust.errors import FileFormatError, ModelError
from fdaclust.families.joint.correlated import Correlated
from fdaclust.families.joint.model import Joint
from fdaclust.families.shrunk.model import ShrunkStudent
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Categorical, Factor, Numeric, Smooth
from fdaclust.formula.matrix import ModelMatrix
from fdaclust.results import tables
from fdaclust.results.record import Candidate, Record
from fdaclust.results.state import ResponseData, ResponseState, State
from fdaclust.roles.by_curve import Weights
from fdaclust.roles.time import FunctionOfTime, Interaction, OwnLine
from fdaclust.storage import curves
from fdaclust.storage.curves import decode_registration, encode_registration

_Variables = dict[str, xr.Variable]


def prefix_of(response: int, is_joint: bool) -> str:
    """That of a response's variables and dimensions."""
    return f"fit_response_{response + 1}_" if is_joint else ""


def encode_fit(state: State) -> tuple[_Variables, dict[str, Any]]:
    """The variables to write, and the description that restores them."""
    record, membership, component = state.record, state.membership, state.component
    steps = [{**step.components.arrays(), "logits": step.logits} for step in state.path]
    path = {name: [step[name] for step in steps] for name in steps[-1]}
    variables = {f"fit_path_{name}": flat_variable(name, parts) for name, parts in path.items()}
    # The labels and the coefficients are for readers in other languages.
    by_curve = {
        "labels": state.labels,
        "set_aside": state.set_aside,
        "wild": state.outlying,
        "weights": state.weights and state.weights.values,
        "classes": state.known and state.known.of_curves,
    }
    for name, values in by_curve.items():
        variables |= _variable(f"fit_{name}", ["curve"], values)
    fit = {
        "frequency_weights": state.weights and state.weights.are_frequencies,
        "membership": {
            "matrix": encode_matrix(membership.matrix),
            "scaling": membership.scaling,
            "orders": membership.orders,
        },
        "classes": state.known and state.known.of_clusters,
        "slices": state.slices and _encode_slices(state.slices),
        "scales": getattr(component, "scales", None),
        "correlated": getattr(component, "settings", None),
        "path_shapes": {name: [part.shape for part in parts] for name, parts in path.items()},
        "record": asdict(record)
        | {
            "final": record.final._asdict(),
            "candidates": [each._asdict() for each in record.candidates],
        },
    }
    responses = [_encode_response(each) for each in ResponseState.all_of(state).values()]
    for own, _ in responses:
        variables |= own
    if state.registration:
        own, fit["registration"] = encode_registration(state.registration)
        variables |= own
    return variables, {"fit": fit, "responses": [each for _, each in responses]}


def _encode_response(state: ResponseState) -> tuple[_Variables, dict[str, Any]]:
    is_joint, model = state.fit.subjects.is_joint, state.component
    prefix = prefix_of(state.index, is_joint)
    kept_rows = state.fit.responses[state.index].kept_rows
    variables, layout = curves.encode_curves(state.data, prefix)
    for name, dims, values in [
        ("fit_params", ["fit_cluster", "fit_term"], tables.estimates(state)),
        ("fit_kept_rows", ["fit_row"], kept_rows),
        ("fit_places", ["curve"], state.places if is_joint else None),
    ]:
        variables |= _variable(prefix + name, [prefix + each for each in dims], values)
    return variables, {
        "curves": layout,
        "terms": state.design.fixed.labels,
        "design": encode_design(state.design),
        "family": {"name": model.family.name, "settings": plain_fields(model.family.settings)},
        "covariance": model.covariance._asdict(),
        "structure": model.structure._asdict(),
    }


def _encode_slices(slices: Slices) -> dict[str, Any]:
    return slices._asdict() | {"normals": slices.normals._asdict()}


def _decode_slices(saved: dict[str, Any]) -> Slices:
    normals = StandIn(**{name: np.array(each) for name, each in saved["normals"].items()})
    arrays = {name: np.array(each) for name, each in saved.items() if name != "normals"}
    return Slices(normals, **arrays)


def _variable(name: str, dims: list[str], values: Any) -> _Variables:
    if values is None:
        return {}
    return {name: xr.Variable(dims, values.astype(np.int8) if values.dtype == bool else values)}


def decode_fit(stored: xr.Dataset, description: dict[str, Any], path: Path) -> State:
    """Undo `encode_fit`."""
    saved, is_joint = description["fit"], description["fit"]["scales"] is not None
    prefixes = [prefix_of(r, is_joint) for r in range(len(description["responses"]))]
    pairs = zip(description["responses"], prefixes, strict=True)
    responses, models = zip(
        *(_decode_response(stored, *each, path) for each in pairs), strict=True
    )
    component, subjects = models[0], Subjects.of([responses[0].curves], [], is_joint=False)
    if is_joint:
        component = Joint.of(models, saved["scales"], [each.design.scale for each in responses])
        if own := saved.get("correlated"):
            component = Correlated.of(ShrunkStudent(**own["family"]), component, own["noises"])
        places = tuple(stored[f"{prefix}fit_places"].values for prefix in prefixes)
        ids = np.concatenate([each.curves.ids for each in responses])
        subjects = Subjects(
            ids[np.unique(np.concatenate(places), return_index=True)[1]], places, True
        )
    steps = _decode_path(stored, saved["path_shapes"], component)
    for model, parameters in component.by_response(steps[-1].components):
        if model.unprepared_stand_in(parameters).mean.shape[1] != model.layout.dimension:
            raise ValueError("the parameters do not match the design")
    told, membership, weights = tupled(saved["record"]), saved["membership"], None
    told["control"], told["final"] = Control(**told["control"]), Candidate(**told["final"])
    told["candidates"] = tuple(Candidate(**each) for each in told["candidates"])
    if "fit_weights" in stored:
        weights = Weights(stored["fit_weights"].values, saved["frequency_weights"])
    matrix = decode_matrix(membership["matrix"])
    scaling = np.array(membership["scaling"], float)
    return State(
        responses=responses,
        subjects=subjects,
        membership=MembershipDesign(matrix, scaling, membership["orders"]),
        weights=weights,
        component=component,
        path=steps,
        record=Record(**told),
        outlying=_flags(stored, "fit_wild"),
        set_aside=_flags(stored, "fit_set_aside"),
        known=saved.get("classes")
        and Known(stored["fit_classes"].values, np.array(saved["classes"])),
        slices=saved.get("slices") and _decode_slices(saved["slices"]),
        registration=saved.get("registration")
        and decode_registration(stored, saved["registration"], path),
    )


def _decode_response(
    stored: xr.Dataset, saved: dict[str, Any], prefix: str, path: Path
) -> tuple[ResponseData, Regression]:
    data = curves.decode_curves(stored, saved["curves"], path, prefix)
    design, named = decode_design(saved["design"], data.names), saved["family"]
    family = defined_class(Family, "name", named["name"])(**tupled(named["settings"]))
    model = family.component(
        design.layout, Covariance(**saved["covariance"]), Structure(**saved["structure"])
    )
    return ResponseData(data, design, _flags(stored, f"{prefix}fit_kept_rows")), model


def _flags(stored: xr.Dataset, name: str) -> Array | None:
    return stored[name].values.astype(bool) if name in stored else None


def flat_variable(name: str, parts: list[Array]) -> xr.Variable:
    """Arrays of any shapes, one after another."""
    return xr.Variable(f"fit_{name}_value", np.concatenate([part.ravel() for part in parts]))


def split_flat(values: Array, shapes: list[list[int]]) -> list[Array]:
    """Undo `flat_variable`."""
    pieces = np.split(values, np.cumsum([prod(shape) for shape in shapes])[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def _decode_path(
    stored: xr.Dataset, shapes: dict[str, list[list[int]]], component: Component
) -> tuple[Parameters, ...]:
    parts = [split_flat(stored[f"fit_path_{n}"].values, each) for n, each in shapes.items()]
    steps = (dict(zip(shapes, step, strict=True)) for step in zip(*parts, strict=True))
    return tuple(Parameters(component.from_arrays(step), step["logits"]) for step in steps)


# --- A design as plain data.
#
# The keys below are the saved format: renaming a field of a class that is stored by
# name needs a new format version and a migration.


def encode_design(design: Design) -> dict[str, Any]:
    return asdict(design.covariates) | {
        "response": design.response,
        "response_levels": design.response_levels,
        "axis": asdict(design.axis),
        "domain": design.domain,
        "fixed": encode_matrix(design.fixed),
        "random": encode_matrix(design.random),
        "deviating": design.deviating,
        "extras": vars(design.extras) | {"auxiliary": encode_matrix(design.extras.auxiliary)},
        "standardisation": asdict(design.standardisation),
        "smoothing": design.smoothing,
        "n_smooth": design.n_smooth,
        "is_sparse": design.is_sparse,
        "event": design.event,
    }


def decode_design(saved: dict[str, Any], names: Names) -> Design:
    extras, auxiliary = tupled(saved["extras"]), decode_matrix(saved["extras"]["auxiliary"])
    extras |= {
        "auxiliary": auxiliary,
        "scaling": np.reshape(extras["scaling"], (len(auxiliary),) * 2),
    }
    arrays: Any = {
        name: np.array(each, dtype=float)[()] for name, each in saved["standardisation"].items()
    }
    return Design(
        names=names,
        response=Expression(saved["response"]).text,
        response_levels=tuple(saved["response_levels"]),
        axis=TimeAxis(**saved["axis"]),
        domain=tuple(saved["domain"]),
        fixed=decode_matrix(saved["fixed"]),
        random=decode_matrix(saved["random"]),
        deviating=tuple(saved["deviating"]),
        extras=Extras(**extras),
        covariates=Covariates(
            saved["reference"],
            {name: FunctionOfTime(**tupled(each)) for name, each in saved["following"].items()},
            {name: _decode_moving(each) for name, each in saved["moving"].items()},
            saved["orders"],
        ),
        standardisation=Standardisation(**arrays),
        smoothing=tuple(saved["smoothing"]),
        n_smooth=saved["n_smooth"],
        is_sparse=saved["is_sparse"],
        event=saved["event"],
    )


def encode_matrix(matrix: ModelMatrix) -> dict[str, Any]:
    factors = []
    for factor in matrix.factors:
        saved = {each.name: getattr(factor, each.name) for each in fields(factor)}
        if isinstance(factor, Smooth):
            saved["basis"] = _encode_basis(factor.basis)
        factors.append(saved)
    return {"factors": factors, "columns": matrix.columns, "n_common": matrix.n_common}


def decode_matrix(saved: dict[str, Any]) -> ModelMatrix:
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
    return {"class": type(basis).__name__, "fields": plain_fields(asdict(basis))}


def _decode_basis(saved: dict[str, Any]) -> Basis:
    return defined_class(Basis, "__name__", saved["class"])(**tupled(saved["fields"]))


def plain_fields(settings: dict[str, Any]) -> dict[str, Any]:
    for name, value in settings.items():
        if not all(isinstance(v, str | int | float | None) for v in np.ravel(value).tolist()):
            raise ModelError(
                f"The field {name!r} cannot be saved. Use numbers, text or tuples of them."
            )
    return settings


def defined_class(base: type, attribute: str, name: str) -> Any:
    """Only a class that is already defined can be named; nothing is imported."""
    classes: list[Any] = base.__subclasses__()
    for each in classes:
        classes += each.__subclasses__()
    matches = [each for each in classes if getattr(each, attribute, None) == name]
    if not matches:
        raise FileFormatError(
            f"The fit uses the {base.__name__.lower()} {name!r}. Define or import its "
            "class before loading."
        )
    built_in = [each for each in matches if each.__module__.startswith("fdaclust.")]
    return (built_in or matches)[-1]


def tupled(saved: dict[str, Any]) -> dict[str, Any]:
    return {k: tuple(v) if isinstance(v, list) else v for k, v in saved.items()}


def _decode_moving(saved: dict[str, Any]) -> Interaction | OwnLine:
    if "function" not in saved:
        return OwnLine(**saved)
    return Interaction(
        FunctionOfTime(**tupled(saved["function"])), saved["partner"], saved["level"]
    )
