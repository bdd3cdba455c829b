"""`regmix(align=)`: new times for the curves, before anything is fitted to them."""

from collections.abc import Sequence

from fdaclust.errors import ModelError, check_choice
from fdaclust.fitting.responses import Arranged
from fdaclust.registration.aligner import Aligner
from fdaclust.registration.warps import KINDS
from fdaclust.results.registration import Registration, measured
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
    responses = tuple(each.spec.formula.response for each in given)
    values = [measured(each.curves, text) for each, text in zip(given, responses, strict=True)]
    with one_blas_thread():
        if not isinstance(align, Registration):
            check_choice("align", align, KINDS)
            found = Registration(
                Aligner.learn(values, str(align), None, time_unit)[1], responses
            )
        elif align._responses == responses:
            found = Registration(align._aligned.aligner(values), responses)
        else:
            raise ModelError(
                f"That registration is of {', '.join(align._responses)}, not of these "
                "responses. Fit its .curves instead."
            )
    moved = found.curves if len(given) > 1 else [found.curves]
    return [each._replace(curves=own) for each, own in zip(given, moved, strict=True)], found
