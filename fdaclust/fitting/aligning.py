"""`regmix(align=)`: new times for the curves, before anything is fitted to them."""

from collections.abc import Sequence

import numpy as np

from fdaclust.curves import FunctionalData, access
from fdaclust.curves.time_axis import TimeAxis
from fdaclust.errors import ModelError, check_choice
from fdaclust.fitting.responses import Arranged
from fdaclust.formula.expression import Expression
from fdaclust.formula.parse import variables_of
from fdaclust.registration.aligner import Aligner
from fdaclust.registration.warps import KINDS
from fdaclust.results.registration import Registration, measured
from fdaclust.roles.covariates import FunctionOfTime
from fdaclust.roles.moving import learn_tie_to_time
from fdaclust.search.methods import one_blas_thread


def aligned(
    given: Sequence[Arranged], align: object, time_unit: str
) -> tuple[list[Arranged], Registration]:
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
        if not isinstance(align, Registration):
            check_choice("align", align, KINDS)
            found = Registration(
                Aligner.learn(values, str(align), None, time_unit)[1], responses
            )
        else:
            _check_variables(align, responses, [each.curves for each in given])
            found = Registration(align._aligned.aligner(values), responses)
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
    known: Registration, responses: tuple[str, ...], curves: Sequence[FunctionalData]
) -> None:
    times = [each.names.time for each in known._aligned.originals]
    if known._responses != responses or times != [each.names.time for each in curves]:
        raise ModelError(
            f"That registration is of {', '.join(known._responses)} against {times[0]}, not of "
            "these responses and times. Fit its .curves instead."
        )
