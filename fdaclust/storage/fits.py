"""A fit's state as netCDF variables and a JSON description.

The keys below are the saved format, and so are the fields of every class that is stored by
`asdict`, `_asdict` or `vars`. Renaming one needs a new format version and a migration.
"""

from collections.abc import Sequence
from dataclasses import asdict, fields
from math import prod
from pathlib import Path
from typing import Any, cast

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
from fdaclust.storage.curves import (
    Description,
    Variables,
    decode_curves,
    decode_registration,
    encode_curves,
    encode_registration,
)

# The whole fit


def encode_fit(state: State) -> tuple[Variables, Description]:
    """The variables to write, and the description that restores them."""
    weights = state.weights
    known = state.known
    variables, path_shapes = _encode_path(state.path)
    by_curve = {
        "fit_labels": state.labels,  # only for readers in other languages
        "fit_set_aside": state.set_aside,
        "fit_wild": state.outlying,
        "fit_weights": weights.values if weights else None,
        "fit_classes": known.of_curves if known else None,
    }
    for name, values in by_curve.items():
        if values is not None:
            variables[name] = _variable(["curve"], values)
    fit = {
        "frequency_weights": weights.are_frequencies if weights else None,
        "membership": _encode_membership(state.membership),
        "classes": known.of_clusters if known else None,
        "slices": _encode_slices(state.slices) if state.slices else None,
        **_encode_joint(state),
        "path_shapes": path_shapes,
        "record": _encode_record(state.record),
    }
    responses = []
    for response in ResponseState.all_of(state).values():
        response_variables, description = _encode_response(response)
        variables |= response_variables
        responses.append(description)
    if state.registration:
        registration_variables, description = encode_registration(state.registration)
        variables |= registration_variables
        fit["registration"] = description
    return variables, {"fit": fit, "responses": responses}


def decode_fit(stored: xr.Dataset, description: Description, path: Path) -> State:
    """Undo `encode_fit`."""
    saved = description["fit"]
    is_joint = saved["scales"] is not None
    responses = []
    models = []
    for index, saved_response in enumerate(description["responses"]):
        prefix = prefix_of(index, is_joint)
        response, model = _decode_response(stored, saved_response, prefix, path)
        responses.append(response)
        models.append(model)
    if is_joint:
        component = _decode_joint(saved, models, responses)
        subjects = _decode_joint_subjects(stored, responses)
    else:
        component = models[0]
        subjects = Subjects.of([responses[0].curves], [], False)

    weights = None
    if "fit_weights" in stored:
        weights = Weights(stored["fit_weights"].values, saved["frequency_weights"])
    known = None
    if saved.get("classes"):
        known = Known(stored["fit_classes"].values, np.array(saved["classes"]))
    registration = None
    if saved.get("registration"):
        registration = decode_registration(stored, saved["registration"], path)
    return State(
        responses=tuple(responses),
        subjects=subjects,
        membership=_decode_membership(saved["membership"]),
        weights=weights,
        component=component,
        path=_decode_path(stored, saved["path_shapes"], component),
        record=_decode_record(saved["record"]),
        outlying=_flags(stored, "fit_wild"),
        set_aside=_flags(stored, "fit_set_aside"),
        known=known,
        slices=_decode_slices(saved["slices"]) if saved.get("slices") else None,
        registration=registration,
    )


def _encode_path(path: Sequence[Parameters]) -> tuple[Variables, Description]:
    """A variable for each parameter through all iterations, and its shape at each."""
    steps = [{**step.components.arrays(), "logits": step.logits} for step in path]
    variables = {}
    shapes = {}
    for name in steps[-1]:
        history = [step[name] for step in steps]
        variables[f"fit_path_{name}"] = flat_variable(name, history)
        shapes[name] = [array.shape for array in history]
    return variables, shapes


def _decode_path(
    stored: xr.Dataset, shapes: Description, component: Component
) -> tuple[Parameters, ...]:
    histories = [split_flat(stored[f"fit_path_{name}"].values, shapes[name]) for name in shapes]
    path = []
    for step in zip(*histories, strict=True):
        arrays = dict(zip(shapes, step, strict=True))
        path.append(Parameters(component.from_arrays(arrays), arrays["logits"]))
    for model, parameters in component.by_response(path[-1].components):
        if model.unprepared_stand_in(parameters).mean.shape[1] != model.layout.dimension:
            raise ValueError("the parameters do not match the design")
    return tuple(path)


def _encode_record(record: Record) -> Description:
    return asdict(record) | {
        "final": record.final._asdict(),
        "candidates": [candidate._asdict() for candidate in record.candidates],
    }


def _decode_record(saved: Description) -> Record:
    record = _with_tuples(saved)
    record["control"] = Control(**saved["control"])
    record["final"] = Candidate(**saved["final"])
    record["candidates"] = tuple(Candidate(**candidate) for candidate in saved["candidates"])
    return Record(**record)


def _encode_membership(membership: MembershipDesign) -> Description:
    return {
        "matrix": _encode_matrix(membership.matrix),
        "scaling": membership.scaling,
        "orders": membership.orders,
    }


def _decode_membership(saved: Description) -> MembershipDesign:
    scaling = np.array(saved["scaling"], float)
    return MembershipDesign(_decode_matrix(saved["matrix"]), scaling, saved["orders"])


def _encode_slices(slices: Slices) -> Description:
    return slices._asdict() | {"normals": slices.normals._asdict()}


def _decode_slices(saved: Description) -> Slices:
    normals = StandIn(**{name: np.array(each) for name, each in saved["normals"].items()})
    arrays = {name: np.array(each) for name, each in saved.items() if name != "normals"}
    return Slices(normals, **arrays)


# Responses, and what joins them


def prefix_of(response: int, is_joint: bool) -> str:
    """That of a response's variables and dimensions."""
    return f"fit_response_{response + 1}_" if is_joint else ""


def _encode_response(response: ResponseState) -> tuple[Variables, Description]:
    is_joint = response.fit.subjects.is_joint
    prefix = prefix_of(response.index, is_joint)
    variables, layout = encode_curves(response.data, prefix)
    # The coefficients are only for readers in other languages.
    dimensions = [f"{prefix}fit_cluster", f"{prefix}fit_term"]
    variables[f"{prefix}fit_params"] = _variable(dimensions, tables.estimates(response))
    kept_rows = response.fit.responses[response.index].kept_rows
    if kept_rows is not None:
        variables[f"{prefix}fit_kept_rows"] = _variable([f"{prefix}fit_row"], kept_rows)
    if is_joint:
        variables[f"{prefix}fit_places"] = _variable([f"{prefix}curve"], response.places)

    model = response.component
    description = {
        "curves": layout,
        "terms": response.design.fixed.labels,
        "design": _encode_design(response.design),
        "family": {"name": model.family.name, "settings": _plain_fields(model.family.settings)},
        "covariance": model.covariance._asdict(),
        "structure": model.structure._asdict(),
    }
    return variables, description


def _decode_response(
    stored: xr.Dataset, saved: Description, prefix: str, path: Path
) -> tuple[ResponseData, Regression]:
    curves = decode_curves(stored, saved["curves"], path, prefix)
    design = _decode_design(saved["design"], curves.names)
    family_class = _defined_class(Family, "name", saved["family"]["name"])
    family = family_class(**_with_tuples(saved["family"]["settings"]))
    model = family.component(
        design.layout, Covariance(**saved["covariance"]), Structure(**saved["structure"])
    )
    kept_rows = _flags(stored, f"{prefix}fit_kept_rows")
    return ResponseData(curves, design, kept_rows), model


def _encode_joint(state: State) -> Description:
    """What `_decode_joint` needs beside the responses' own models."""
    if not state.subjects.is_joint:
        return {"scales": None, "correlated": None}
    if state.component.covariance.shrunk:
        correlated = cast(Correlated, state.component)
        return {"scales": correlated.scales, "correlated": correlated.settings}
    return {"scales": cast(Joint, state.component).scales, "correlated": None}


def _decode_joint(
    saved: Description, models: list[Regression], responses: list[ResponseData]
) -> Component:
    units = [response.design.scale for response in responses]
    joint = Joint.of(models, saved["scales"], units)
    correlated = saved.get("correlated")
    if not correlated:
        return joint
    return Correlated.of(ShrunkStudent(**correlated["family"]), joint, correlated["noises"])


def _decode_joint_subjects(stored: xr.Dataset, responses: list[ResponseData]) -> Subjects:
    """A subject's id is that of the first curve in its place."""
    prefixes = [prefix_of(index, True) for index in range(len(responses))]
    places = tuple(stored[f"{prefix}fit_places"].values for prefix in prefixes)
    ids = np.concatenate([response.curves.ids for response in responses])
    _, firsts = np.unique(np.concatenate(places), return_index=True)
    return Subjects(ids[firsts], places, True)


# Designs


def _encode_design(design: Design) -> Description:
    return asdict(design.covariates) | {
        "response": design.response,
        "response_levels": design.response_levels,
        "axis": asdict(design.axis),
        "domain": design.domain,
        "fixed": _encode_matrix(design.fixed),
        "random": _encode_matrix(design.random),
        "deviating": design.deviating,
        "extras": vars(design.extras) | {"auxiliary": _encode_matrix(design.extras.auxiliary)},
        "standardisation": asdict(design.standardisation),
        "smoothing": design.smoothing,
        "n_smooth": design.n_smooth,
        "is_sparse": design.is_sparse,
        "event": design.event,
    }


def _decode_design(saved: Description, names: Names) -> Design:
    # Indexing by () leaves an array as it is, but makes a number of one without dimensions.
    standardisation: Description = {
        name: np.array(values, dtype=float)[()]
        for name, values in saved["standardisation"].items()
    }
    return Design(
        names=names,
        response=Expression(saved["response"]).text,
        response_levels=tuple(saved["response_levels"]),
        axis=TimeAxis(**saved["axis"]),
        domain=tuple(saved["domain"]),
        fixed=_decode_matrix(saved["fixed"]),
        random=_decode_matrix(saved["random"]),
        deviating=tuple(saved["deviating"]),
        extras=_decode_extras(saved["extras"]),
        covariates=_decode_covariates(saved),
        standardisation=Standardisation(**standardisation),
        smoothing=tuple(saved["smoothing"]),
        n_smooth=saved["n_smooth"],
        is_sparse=saved["is_sparse"],
        event=saved["event"],
    )


def _decode_extras(saved: Description) -> Extras:
    auxiliary = _decode_matrix(saved["auxiliary"])
    extras = _with_tuples(saved)
    extras["auxiliary"] = auxiliary
    extras["scaling"] = np.reshape(saved["scaling"], (len(auxiliary), len(auxiliary)))
    return Extras(**extras)


def _decode_covariates(saved: Description) -> Covariates:
    following = {
        name: FunctionOfTime(**_with_tuples(function))
        for name, function in saved["following"].items()
    }
    moving = {name: _decode_moving(each) for name, each in saved["moving"].items()}
    return Covariates(saved["reference"], following, moving, saved["orders"])


def _decode_moving(saved: Description) -> Interaction | OwnLine:
    if "function" not in saved:
        return OwnLine(**saved)
    function = FunctionOfTime(**_with_tuples(saved["function"]))
    return Interaction(function, saved["partner"], saved["level"])


def _encode_matrix(matrix: ModelMatrix) -> Description:
    factors = [_encode_factor(factor) for factor in matrix.factors]
    return {"factors": factors, "columns": matrix.columns, "n_common": matrix.n_common}


def _decode_matrix(saved: Description) -> ModelMatrix:
    factors = tuple(_decode_factor(factor) for factor in saved["factors"])
    columns = tuple(
        tuple((factor, index) for factor, index in column) for column in saved["columns"]
    )
    return ModelMatrix(factors, columns, saved["n_common"])


def _encode_factor(factor: Factor) -> Description:
    saved = {field.name: getattr(factor, field.name) for field in fields(factor)}
    if isinstance(factor, Smooth):
        basis = factor.basis
        saved["basis"] = {"class": type(basis).__name__, "fields": _plain_fields(asdict(basis))}
    return saved


def _decode_factor(saved: Description) -> Factor:
    text = Expression(saved["text"]).text
    if "basis" in saved:
        basis_class = _defined_class(Basis, "__name__", saved["basis"]["class"])
        basis = basis_class(**_with_tuples(saved["basis"]["fields"]))
        return Smooth(text, basis, saved["constant"])
    if "levels" in saved:
        return Categorical(text, tuple(saved["levels"]))
    return Numeric(text, saved["centre"], saved["scale"])


# Bases and families, which are saved by their name and fields


def _plain_fields(settings: Description) -> Description:
    """The same fields, if JSON can hold them."""
    for name, value in settings.items():
        items = np.ravel(value).tolist()
        if not all(isinstance(item, str | int | float | None) for item in items):
            raise ModelError(
                f"The field {name!r} cannot be saved. Use numbers, text or tuples of them."
            )
    return settings


def _defined_class(base: type, attribute: str, name: str) -> type[Any]:
    """The subclass whose `attribute` is `name`: the package's own, or else the latest.

    Only a class that is already defined can be named; nothing is imported.
    """
    descendants: list[type] = base.__subclasses__()
    for descendant in descendants:  # the list grows by a generation at a time
        descendants.extend(descendant.__subclasses__())
    matches = [each for each in descendants if getattr(each, attribute, None) == name]
    if not matches:
        raise FileFormatError(
            f"The fit uses the {base.__name__.lower()} {name!r}. Define or import its "
            "class before loading."
        )
    built_in = [each for each in matches if each.__module__.startswith("fdaclust.")]
    return built_in[-1] if built_in else matches[-1]


def _with_tuples(saved: Description) -> Description:
    """JSON has turned tuples into lists."""
    return {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in saved.items()
    }


# Arrays


def flat_variable(name: str, parts: list[Array]) -> xr.Variable:
    """Arrays of any shapes, one after another."""
    return xr.Variable(f"fit_{name}_value", np.concatenate([part.ravel() for part in parts]))


def split_flat(values: Array, shapes: list[list[int]]) -> list[Array]:
    """Undo `flat_variable`."""
    ends = np.cumsum([prod(shape) for shape in shapes])
    pieces = np.split(values, ends[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def _variable(dimensions: list[str], values: Array) -> xr.Variable:
    """netCDF has no Booleans, so flags become 0 and 1."""
    if values.dtype == bool:
        values = values.astype(np.int8)
    return xr.Variable(dimensions, values)


def _flags(stored: xr.Dataset, name: str) -> Array | None:
    return stored[name].values.astype(bool) if name in stored else None
