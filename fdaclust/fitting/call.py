"""Check a call to `regmix` or `classify`, and arrange its data as curves and events."""

from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.alignment.aligner import Aligner
from fdaclust.alignment.model import KINDS
from fdaclust.bases import Basis, PSpline
from fdaclust.core.structure import SERIAL
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import TimeAxis
from fdaclust.design.arrange import (
    as_input,
    event_times,
    tables_of,
    times_beside,
    warn_of_points_after,
)
from fdaclust.design.covariates import Subjects
from fdaclust.design.specify import Specification, specify
from fdaclust.errors import ModelError, check_choice, listing
from fdaclust.families import as_hazard, is_hazard
from fdaclust.fitting.options import Options, unknown_keywords
from fdaclust.fitting.responses import Arranged, Prepared
from fdaclust.formula.expression import Expression, split_surv
from fdaclust.formula.parse import variables_of
from fdaclust.results.alignment import Alignment, measured
from fdaclust.roles.by_curve import WEIGHT_TYPES
from fdaclust.roles.time import FunctionOfTime, learn_tie_to_time
from fdaclust.search.methods import one_blas_thread

# --- Check a call to `regmix` or `classify`, and arrange its data as curves.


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
    registration: Alignment | None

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

    def subjects(self) -> Subjects:
        """Those that get a label, with the ids of several responses matched."""
        curves = [response.curves for response in self.given]
        return Subjects.of(curves, self.tables, self.is_joint)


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
    for each in arguments:
        if each["serial"] is not None:
            check_choice("serial", each["serial"], SERIAL)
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


# --- What a call to `regmix` means for its events, and what must be said of them.


_NO_EVENTS = 0.5  # the expected number in a cluster


def with_events(
    arguments: list[dict[str, Any]], are_events: list[bool], given: dict[str, Any]
) -> list[dict[str, Any]]:
    """Each response's arguments, where one value that was `given` for all suits curves alone.

    But one hazard is for the events alone.
    """
    listed, found = [name for name in given if isinstance(given[name], list | tuple)], []
    for own, is_event in zip(arguments, are_events, strict=True):
        if is_event:
            found.append(
                _of_event({n: own[n] for n in own if n in listed or is_hazard(own[n])})
            )
        elif not is_hazard(own["family"]):
            found.append(own)
        elif "family" in listed or not any(are_events):
            raise ModelError("A hazard needs a formula whose response is Surv(time, event).")
        else:
            found.append(own | {"family": None})
    return found


def _of_event(given: dict[str, Any]) -> dict[str, Any]:
    for name in ("covariance", "serial", "shared"):
        if given.get(name) is not None:
            raise ModelError(
                f"An event takes no {name}=, so its entry in that list must be None. For one "
                "shape in all clusters, use family=fc.families.Weibull(proportional=True)."
            )
    family, common = as_hazard(given.get("family")), given.get("common")
    settled = {"covariance": "independent", "shared": True, "serial": None, "time": None}
    return settled | {"family": family, "common": common}


def check_times(responses: Sequence[Prepared]) -> None:
    for event in (each for each in responses if each.design.event):
        for other in responses:
            if not (other.design.event or access.is_lazy(curves := other.given.curves)):
                points = times_beside(event.design, event.given.curves, other.design, curves)
                warn_of_points_after(event.design, curves.names.value, points)


def clusters_without_events(
    responses: Sequence[Prepared], subjects: Subjects, weights: Callable[[], Array]
) -> list[str]:
    """A sentence for each event that some cluster never has.

    The subjects' (K, n) `weights` in the clusters take a pass over all curves, so they are
    asked for only if there is an event.
    """
    sentences = []
    for response, places in zip(responses, subjects.places, strict=True):
        event = response.design.event
        if not event:
            continue
        counts = weights()[:, places] @ event_times(response.design, response.given.curves)[0]
        numbers = (np.flatnonzero(counts < _NO_EVENTS) + 1).tolist()
        if numbers:
            sentences.append(
                f"Cluster {listing(numbers)} has no events of {event}, so its hazard "
                "is estimated as 0, and has no shape or errors. The other estimates hold."
            )
    return sentences


# --- `regmix(align=)`: new times for the curves, before anything is fitted to them.


def aligned(
    given: Sequence[Arranged], align: object, time_unit: str
) -> tuple[list[Arranged], Alignment]:
    """All responses share one warp. A registration lends its template, and any period."""
    if any(each.spec.event for each in given):
        raise ModelError("An event's time cannot follow a warp. Drop align=, or the event.")
    if any(each.levels for each in given):
        raise ModelError(
            "Curves are aligned by their values, which a factor lacks. Drop align=."
        )
    for each in given:
        _check_terms(each)
    responses = tuple(each.spec.formula.response for each in given)
    values = [measured(each.curves, text) for each, text in zip(given, responses, strict=True)]
    with one_blas_thread():
        if not isinstance(align, Alignment):
            check_choice("align", align, KINDS)
            found = Alignment(Aligner.learn(values, str(align), None, time_unit)[1], responses)
        else:
            _check_variables(align, responses, [each.curves for each in given])
            found = Alignment(align._aligned.aligner(values), responses)
    moved = found.curves if len(given) > 1 else [found.curves]
    return [each._replace(curves=own) for each, own in zip(given, moved, strict=True)], found


def _check_terms(given: Arranged) -> None:
    """Only the column of time is warped, so the mean must be a smooth function of that."""
    spec, curves, time = given.spec, given.curves, given.spec.names.time
    terms = spec.formula.fixed + spec.formula.random + spec.common
    for each in (Expression(text) for term in terms for text in term):
        if each.outer_function == "factor" and time in each.variables:
            raise ModelError(
                f"Aligned times lie between the levels of {each.text}. Use s({time}) instead."
            )
    stored = access.column(curves, time)
    times = TimeAxis.of(stored).encode(stored)
    owners = np.repeat(np.arange(len(curves)), curves.lengths)
    for name in set(variables_of(terms)) - set(spec.names):
        tie = learn_tie_to_time(times, access.column(curves, name), owners, {})
        if isinstance(tie, FunctionOfTime):
            raise ModelError(
                f"{name!r} is a function of {time!r}, and would not follow the warps. Write "
                f"it in the formula, as in I({time}^2) or s({time}). To keep its values, fit "
                "the .curves of fc.register() instead."
            )


def _check_variables(
    known: Alignment, responses: tuple[str, ...], curves: Sequence[FunctionalData]
) -> None:
    times = [each.names.time for each in known._aligned.originals]
    if known._responses != responses or times != [each.names.time for each in curves]:
        raise ModelError(
            f"That registration is of {', '.join(known._responses)} against {times[0]}, not of "
            "these responses and times. Fit its .curves instead."
        )
