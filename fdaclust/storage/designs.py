"""A design as plain data.

The keys below are the saved format: renaming a field of a class that is stored by
name needs a new format version and a migration.
"""

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from fdaclust.bases import Basis
from fdaclust.core.standardisation import Standardisation
from fdaclust.curves.schema import Names
from fdaclust.curves.time_axis import TimeAxis
from fdaclust.design.covariates import Covariates
from fdaclust.design.design import Design
from fdaclust.design.extras import Extras
from fdaclust.errors import FileFormatError, ModelError
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Categorical, Factor, Numeric, Smooth
from fdaclust.formula.matrix import ModelMatrix
from fdaclust.roles.covariates import FunctionOfTime
from fdaclust.roles.moving import Interaction, OwnLine


def encode(design: Design) -> dict[str, Any]:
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


def decode(saved: dict[str, Any], names: Names) -> Design:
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
