"""Check a call to `regmix` or `classify`, and arrange its data as curves and events.

A call lists one formula or several. Each gets its own options and specification, and is
arranged as curves; `align=` then gives those new times. The arguments arrive unchecked, and
so have no better type than `Any`.
"""

from collections.abc import Callable, Sequence
from inspect import signature
from itertools import product
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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

_OF_A_MODEL = "family", "covariance", "shared", "serial"
_OF_ROLES = "common", "membership", "id", "time"
_OF_THE_SEARCH = {"k": None, "method": "auto", "criterion": "auto", "start": None}
# What the text of a call shows, in this order, unless it has its default.
_SHOWN = (
    *("classes", "subclasses", "k", *_OF_A_MODEL, *_OF_ROLES, "seed", "method", "criterion"),
    *("time_unit", "weights", "align", "weight_type"),
)
_MAY_BE_DATA = "classes", "weights", "align"  # shown as ..., unless they are text
_NO_EVENTS = 0.5  # the expected number in a cluster

_Arguments: TypeAlias = dict[str, Any]  # by name
_Table: TypeAlias = FunctionalData | pd.DataFrame


class Call(NamedTuple):
    """A checked call, with its `text` for the summary.

    The first response's options and specification hold what all have in common.
    """

    text: str
    given: Sequence[Arranged]
    tables: Sequence[_Table]
    is_joint: bool
    time_unit: str
    weights: str | pd.Series | ArrayLike | None
    weight_type: str | None
    registration: Alignment | None

    @classmethod
    def of(
        cls,
        function: Callable[..., object],
        unknown: _Arguments,
        model: Any,
        data: Any,
        **given: Any,
    ) -> Self:
        """From all arguments of the `function`; `unknown` has those that it does not take."""
        shown = _shown(function, given)
        if given["weight_type"] is not None:
            check_choice("weight_type", given["weight_type"], WEIGHT_TYPES)
            if given["weights"] is None:
                raise ModelError("weight_type= describes weights=. Give both, or neither.")
        if unknown:
            *known, _ = signature(function).parameters
            raise unknown_keywords(model, shown, unknown, known)

        model, data = _model_and_data(function.__name__, model, data)
        is_joint = _is_model(model) and isinstance(model, list | tuple)
        responses, tables = _arranged(model, data, is_joint, _OF_THE_SEARCH | given)
        registration = None
        if given["align"] is not None:
            responses, registration = _aligned(responses, given["align"], given["time_unit"])
        return cls(
            text=_text(function.__name__, model, shown),
            given=responses,
            tables=tables,
            is_joint=is_joint,
            time_unit=given["time_unit"],
            weights=given["weights"],
            weight_type=given["weight_type"],
            registration=registration,
        )

    def subjects(self) -> Subjects:
        """Those that get a label, with the ids of several responses matched."""
        curves = [response.curves for response in self.given]
        return Subjects.of(curves, self.tables, self.is_joint)


def _model_and_data(name: str, model: Any, data: Any) -> tuple[Any, Any]:
    """The first two arguments of the function `name`, of which the model may be left out."""
    if _is_model(data) and not _is_model(model):
        raise ModelError(f"The model comes first, as in {name}('y ~ bs(t, df=5)', data).")
    if data is None and not _is_model(model):
        data = model
        model = None
    if data is None:
        raise ModelError(f"Pass the curves, as in {name}('y ~ s(t)', data) or {name}(data).")
    if model is None:
        return PSpline(), data
    if split_surv(model):
        return [model], data  # an event is always one of a list of responses
    return model, data


def _shown(function: Callable[..., object], given: _Arguments) -> _Arguments:
    """The arguments that the text of the call shows, with ... in place of data."""
    parameters = signature(function).parameters
    shown = {}
    for name in _SHOWN:
        value = given.get(name)
        if value is None:
            continue
        if isinstance(value, str | int) and value == parameters[name].default:
            continue
        is_data = name in _MAY_BE_DATA and not isinstance(value, str)
        shown[name] = ... if is_data else value
    return shown


def _text(function: str, model: object, shown: _Arguments) -> str:
    arguments = [repr(model)]
    for name, value in shown.items():
        arguments.append(f"{name}=..." if value is ... else f"{name}={value!r}")
    return f"{function}({', '.join(arguments)})"


def _arranged(
    model: Any, data: Any, is_joint: bool, given: _Arguments
) -> tuple[list[Arranged], list[_Table]]:
    """Each response as curves, and the table that it came from."""
    models = model if is_joint else [model]
    are_events = [bool(split_surv(each)) for each in models]
    of_responses = {name: given[name] for name in (*_OF_A_MODEL, "common", "time")}
    arguments = _for_each_response(len(models), of_responses) if is_joint else [of_responses]
    arguments = _with_events(arguments, are_events, of_responses)
    options = [_options(given | of_response) for of_response in arguments]

    inputs = tables_of(data, len(models)) if is_joint else [data]
    tables = [as_input(each) for each in inputs]
    if all(are_events) and options[0].ks != (1,):
        raise ModelError(
            "An event alone cannot tell clusters apart. List it beside a formula for curves, "
            "as in ['y ~ t | id', 'Surv(time, died) ~ sex'], or pass k=1."
        )

    # Curves come before events, as an event that names no id takes theirs.
    roles = {name: given[name] for name in _OF_ROLES}
    by_position: dict[int, Specification] = {}
    for r in sorted(range(len(models)), key=are_events.__getitem__):
        roles |= {"common": arguments[r]["common"], "time": arguments[r]["time"]}
        if are_events[r] and by_position and "|" not in models[r]:
            roles["id"] = by_position[min(by_position)].names.id
        by_position[r] = specify(models[r], tables[r], options[r].family, **roles)
    specs = [by_position[r] for r in range(len(models))]
    _check_names(specs)

    responses = [
        Arranged.of(spec, of_response, table, is_joint)
        for spec, of_response, table in zip(specs, options, tables, strict=True)
    ]
    return responses, tables


def _options(arguments: _Arguments) -> Options:
    """The checked options of one response."""
    if arguments["serial"] is not None:
        check_choice("serial", arguments["serial"], SERIAL)
    names = (*_OF_THE_SEARCH, *_OF_A_MODEL, "seed", "control")
    return Options.check(**{name: arguments[name] for name in names})


def _for_each_response(count: int, arguments: _Arguments) -> list[_Arguments]:
    """Arguments that hold for all responses, or are lists with an entry for each."""
    lists = {}
    for name, value in arguments.items():
        lists[name] = value if isinstance(value, list | tuple) else [value] * count
        if len(lists[name]) != count:
            raise ModelError(
                f"{name}= needs one value, or one for each of the {count} formulas."
            )
    return [{name: values[r] for name, values in lists.items()} for r in range(count)]


def _check_names(specs: Sequence[Specification]) -> None:
    ids = {spec.names.id for spec in specs}
    if len(ids) > 1:
        raise ModelError(f"The formulas group by {listing(sorted(ids))}. End each with one id.")
    values = [spec.formula.response if spec.event else spec.names.value for spec in specs]
    repeated = {name for name in values if values.count(name) > 1}
    if repeated:
        raise ModelError(
            f"{listing(sorted(repeated))} is the response of two formulas. Keep one."
        )


def _is_model(given: object) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and all(isinstance(each, str) for each in given)
    return isinstance(given, str | Basis)


# Events


def _with_events(
    arguments: list[_Arguments], are_events: list[bool], given: _Arguments
) -> list[_Arguments]:
    """Each response's arguments, where one value that was `given` for all suits curves alone.

    But one hazard is for the events alone.
    """
    listed = [name for name, value in given.items() if isinstance(value, list | tuple)]
    settled = []
    for of_response, is_event in zip(arguments, are_events, strict=True):
        if is_event:
            meant = {
                name: value
                for name, value in of_response.items()
                if name in listed or is_hazard(value)
            }
            settled.append(_of_event(meant))
        elif not is_hazard(of_response["family"]):
            settled.append(of_response)
        elif "family" in listed or not any(are_events):
            raise ModelError("A hazard needs a formula whose response is Surv(time, event).")
        else:
            settled.append(of_response | {"family": None})
    return settled


def _of_event(given: _Arguments) -> _Arguments:
    """All arguments of an event, from those that were meant for it."""
    for name in ("covariance", "serial", "shared"):
        if given.get(name) is not None:
            raise ModelError(
                f"An event takes no {name}=, so its entry in that list must be None. For one "
                "shape in all clusters, use family=fc.families.Weibull(proportional=True)."
            )
    return {
        "family": as_hazard(given.get("family")),
        "common": given.get("common"),
        "covariance": "independent",
        "shared": True,
        "serial": None,
        "time": None,
    }


def check_times(responses: Sequence[Prepared]) -> None:
    """Warn of points that were measured after their subject's event."""
    events = [response for response in responses if response.design.event]
    others = [response for response in responses if not response.design.event]
    for event, response in product(events, others):
        curves = response.given.curves
        if not access.is_lazy(curves):
            points = times_beside(event.design, event.given.curves, response.design, curves)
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


# Alignment: new times for the curves, before anything is fitted to them


def _aligned(
    given: Sequence[Arranged], align: object, time_unit: str
) -> tuple[list[Arranged], Alignment]:
    """All responses share one warp. A registration lends its template, and any period."""
    if any(response.spec.event for response in given):
        raise ModelError("An event's time cannot follow a warp. Drop align=, or the event.")
    if any(response.levels for response in given):
        raise ModelError(
            "Curves are aligned by their values, which a factor lacks. Drop align=."
        )
    for response in given:
        _check_terms(response)

    texts = tuple(response.spec.formula.response for response in given)
    values = [measured(each.curves, text) for each, text in zip(given, texts, strict=True)]
    with one_blas_thread():
        if isinstance(align, Alignment):
            _check_variables(align, texts, [response.curves for response in given])
            warped = align._aligned.aligner(values)
        else:
            check_choice("align", align, KINDS)
            _, warped = Aligner.learn(values, str(align), None, time_unit)
        alignment = Alignment(warped, texts)

    moved = alignment.curves if len(given) > 1 else [alignment.curves]
    responses = [
        each._replace(curves=curves) for each, curves in zip(given, moved, strict=True)
    ]
    return responses, alignment


def _check_terms(given: Arranged) -> None:
    """Only the column of time is warped, so the mean must be a smooth function of that."""
    spec = given.spec
    curves = given.curves
    time = spec.names.time
    terms = spec.formula.fixed + spec.formula.random + spec.common
    for factor in (Expression(text) for term in terms for text in term):
        if factor.outer_function == "factor" and time in factor.variables:
            raise ModelError(
                f"Aligned times lie between the levels of {factor.text}. Use s({time}) instead."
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
