"""Check a call to `regmix` or `classify`, and arrange its data as curves."""

from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any, NamedTuple, Self

from fdaclust.bases import Basis, PSpline
from fdaclust.design.arrange import as_input, tables_of
from fdaclust.design.specification import Specification, specify
from fdaclust.errors import ModelError, check_choice, listing
from fdaclust.fitting.aligning import aligned
from fdaclust.fitting.events import with_events
from fdaclust.fitting.keywords import unknown_keywords
from fdaclust.fitting.options import Options
from fdaclust.fitting.responses import Arranged
from fdaclust.formula.events import split_surv
from fdaclust.results.registration import Registration
from fdaclust.roles.weights import WEIGHT_TYPES

_OF_A_MODEL = "family", "covariance", "shared", "serial"
_OF_ROLES = "common", "membership", "id", "time"
_OF_THE_SEARCH = {"k": None, "method": "auto", "criterion": "auto", "start": None}
# What the text of a call shows, in this order, unless it has its default.
_SHOWN = (
    *("classes", "subclasses", "k", *_OF_A_MODEL, *_OF_ROLES, "seed", "method", "criterion"),
    *("time_unit", "weights", "align", "weight_type"),
)
_MAY_BE_DATA = "classes", "weights", "align"


class Call(NamedTuple):
    """The first response's options and specification hold what all have in common."""

    text: str
    given: Sequence[Arranged]
    tables: Sequence[Any]
    is_joint: bool
    time_unit: str
    weights: Any
    weight_type: str | None
    registration: Registration | None

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        unknown: dict[str, Any],
        model: Any,
        data: Any,
        **given: Any,
    ) -> Self:
        name, shown = function.__name__, _shown(function, given)
        if given["weight_type"] is not None:
            check_choice("weight_type", given["weight_type"], WEIGHT_TYPES)
            if given["weights"] is None:
                raise ModelError("weight_type= describes weights=. Give both, or neither.")
        if unknown:
            raise unknown_keywords(
                model, shown, unknown, list(signature(function).parameters)[:-1]
            )
        if _is_model(data) and not _is_model(model):
            raise ModelError(f"The model comes first, as in {name}('y ~ bs(t, df=5)', data).")
        if data is None and not _is_model(model):
            model, data = None, model
        if data is None:
            raise ModelError(
                f"Pass the curves, as in {name}('y ~ s(t)', data) or {name}(data)."
            )
        model = PSpline() if model is None else [model] if split_surv(model) else model
        is_joint = _is_model(model) and isinstance(model, list | tuple)
        responses, tables = _arranged(model, data, is_joint, _OF_THE_SEARCH | given)
        registration, time_unit = None, given["time_unit"]
        if given["align"] is not None:
            responses, registration = aligned(responses, given["align"], time_unit)
        named = (f"{n}={'...' if value is ... else repr(value)}" for n, value in shown.items())
        text, weights = f"{name}({', '.join([repr(model), *named])})", given["weights"]
        return cls(
            text,
            responses,
            tables,
            is_joint,
            time_unit,
            weights,
            given["weight_type"],
            registration,
        )


def _shown(function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    found, defaults = {}, signature(function).parameters
    for name in (each for each in _SHOWN if given.get(each) is not None):
        value, default = given[name], defaults[name].default
        if not (isinstance(value, str | int) and value == default):
            found[name] = ... if name in _MAY_BE_DATA and not isinstance(value, str) else value
    return found


def _arranged(
    model: Any, data: Any, is_joint: bool, given: dict[str, Any]
) -> tuple[list[Arranged], list[Any]]:
    own = {name: given[name] for name in (*_OF_A_MODEL, "common", "time")}
    models, arguments = (
        (model, _for_each_response(len(model), own)) if is_joint else ([model], [own])
    )
    are_events = [bool(split_surv(each)) for each in models]
    arguments = with_events(arguments, are_events, own)
    search = {name: given[name] for name in (*_OF_THE_SEARCH, "seed", "control")}
    options = [
        Options.check(**search, **{n: each[n] for n in _OF_A_MODEL}) for each in arguments
    ]
    tables = list(map(as_input, tables_of(data, len(models)) if is_joint else [data]))
    if all(are_events) and options[0].ks != (1,):
        raise ModelError(
            "An event alone cannot tell clusters apart. List it beside a formula for curves, "
            "as in ['y ~ t | id', 'Surv(time, died) ~ sex'], or pass k=1."
        )
    roles = {name: given[name] for name in _OF_ROLES}
    specs: list[Any] = [None] * len(models)
    for r in sorted(range(len(models)), key=are_events.__getitem__):
        roles |= {"common": arguments[r]["common"], "time": arguments[r]["time"]}
        if are_events[r] and any(specs) and "|" not in models[r]:
            roles["id"] = next(filter(None, specs)).names.id
        specs[r] = specify(models[r], tables[r], options[r].family, **roles)
    _check_names(specs)
    return [
        Arranged.of(*each, is_joint) for each in zip(specs, options, tables, strict=True)
    ], tables


def _for_each_response(count: int, arguments: dict[str, Any]) -> list[dict[str, Any]]:
    """Arguments that hold for all responses, or are lists with an entry for each."""
    lists = {n: v if isinstance(v, list | tuple) else [v] * count for n, v in arguments.items()}
    for name, values in lists.items():
        if len(values) != count:
            raise ModelError(
                f"{name}= needs one value, or one for each of the {count} formulas."
            )
    return [{name: values[r] for name, values in lists.items()} for r in range(count)]


def _check_names(specs: Sequence[Specification]) -> None:
    if len(ids := {each.names.id for each in specs}) > 1:
        raise ModelError(f"The formulas group by {listing(sorted(ids))}. End each with one id.")
    values = [each.formula.response if each.event else each.names.value for each in specs]
    if repeated := {name for name in values if values.count(name) > 1}:
        raise ModelError(
            f"{listing(sorted(repeated))} is the response of two formulas. Keep one."
        )


def _is_model(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and all(isinstance(each, str) for each in given)
    return isinstance(given, str | Basis)
