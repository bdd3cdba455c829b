"""Refuse a null that is no special case of the alternative, and say what to change."""

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.component import Regression
from fdaclust.curves import FunctionalData
from fdaclust.design.rows import in_order, observation_rows
from fdaclust.errors import ModelError
from fdaclust.results.response_state import ResponseState
from fdaclust.results.state import State
from fdaclust.results.wording import describe_covariance


def check_nested(null: State, alternative: State) -> None:
    """Of fits to the same curves in memory, with their responses in one order."""
    small, large = null.record.final, alternative.record.final
    if small.k > large.k or (small.k == large.k and small.df >= large.df):
        raise ModelError(
            "The null must have fewer clusters, or as many with fewer parameters. Pass the "
            "smaller fit first."
        )
    for r in range(len(null.responses)):
        pair = ResponseState(null, r), ResponseState(alternative, r)
        _check_distributions(*pair)
        _check_terms(*pair)


def _check_distributions(null: ResponseState, alternative: ResponseState) -> None:
    small, large = null.component, alternative.component
    if small.covariance.shrunk != large.covariance.shrunk or not _covariance_is_nested(
        small, large, null.k
    ):
        kinds = [
            describe_covariance(each.component, each.design, each.k)
            for each in (null, alternative)
        ]
        rank = "" if len(null.design.random) else f"covariance={small.covariance.rank}, "
        raise ModelError(
            f"The null's covariance, {kinds[0]}, is no special case of the alternative's, "
            f"{kinds[1]}. Fit both with one family and {rank}shared={small.covariance.shared}."
        )
    if not large.family.includes(small.family):
        raise ModelError(
            f"The null's family, {small.family!r}, is no special case of the alternative's, "
            f"{large.family!r}. Fit both with one family."
        )


def _covariance_is_nested(small: Regression, large: Regression, k: int) -> bool:
    """Of a null with k clusters. A shrunk model's rank is learned, and so no constraint."""
    rank, shared, shrunk = small.covariance
    serial, uncorrelated, proportional = small.structure
    shares_more = large.covariance.shared and (
        not shared or (proportional and not large.structure.proportional)
    )
    return (
        (rank <= large.covariance.rank or shrunk)
        and (k == 1 or not shares_more)
        and serial in (None, large.structure.serial)
        and (uncorrelated or not large.structure.uncorrelated)
    )


def _check_terms(null: ResponseState, alternative: ResponseState) -> None:
    some = null.data.isel(slice(None, None, 1 + len(null.data) // 2000))
    own, wider = _matrices(null, some), _matrices(alternative, alternative.data.sel(some.ids))
    if null.k == 1:
        del own["terms that differ by cluster"], own["terms of membership"]
    # An offset is a term whose coefficient is 1.
    own["terms"] = np.column_stack([own["terms"], own.pop("offset") - wider["offset"]])
    for kind, matrix in own.items():
        left = matrix - wider[kind] @ np.linalg.lstsq(wider[kind], matrix)[0]
        if np.any(np.linalg.norm(left, axis=0) > 1e-6 * np.linalg.norm(matrix, axis=0)):
            raise ModelError(
                f"The null has {kind} that the alternative lacks"
                + ", or another offset"
                * (
                    kind == "terms"
                    and bool(null.design.extras.offsets + alternative.design.extras.offsets)
                )
                + ". Add them to it, or compare the two by fc.compare."
            )


def _matrices(state: ResponseState, curves: FunctionalData) -> dict[str, Array]:
    """The model's matrices at some curves."""
    design, membership = state.design, state.fit.membership
    rows = observation_rows(curves, state.fit.variables(design), design.axis)
    rows = in_order(rows, {**design.covariates.orders, **membership.orders})
    fixed = design.fixed.evaluate(rows)
    deviations = design.columns(rows).rows @ design.layout.deviation
    return {
        "terms": fixed,
        "terms that differ by cluster": fixed[:, : design.layout.n_specific],
        "terms of membership": membership.matrix.evaluate(rows),
        "random effects": deviations[:, : None if state.component.covariance.rank else 0],
        "terms for extra zeros": design.extras.auxiliary.evaluate(rows),
        "offset": design.extras.offset_at(rows),
    }
