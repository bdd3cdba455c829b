"""Each curve without its noise, by the model of one Gaussian population."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from fdaclust._typing import Array
from fdaclust.bases import PSpline
from fdaclust.control import Control
from fdaclust.core.blocks import Block, StandIn
from fdaclust.core.normal.statistics import Residuals
from fdaclust.errors import ModelError, check_count
from fdaclust.fitting.fit import Fit
from fdaclust.fitting.regmix import regmix
from fdaclust.formula.expression import split_surv
from fdaclust.results.arrays import over_curves
from fdaclust.results.inference import normal_quantile
from fdaclust.results.prediction import resolve_times
from fdaclust.results.state import ResponseState

# --- The one Gaussian cluster on which smoothing and principal components rest.


def one_population(curves: Any, model: Any, **roles: Any) -> Fit:
    """Of one response."""
    if isinstance(model, list | tuple):
        raise ModelError("Give one formula or basis as model=.")
    return populations(curves, model, **roles)


def populations(curves: Any, model: Any, rank: int | None = None, **roles: Any) -> Any:
    """With the ranks that BIC chooses, unless `rank` or random effects give them."""
    if isinstance(curves, str):
        raise ModelError("The curves come first. Give the formula as model=.")
    if isinstance(model, list | tuple) and any(map(split_surv, model)):
        raise ModelError("An event has no principal components. Drop its formula.")
    # Several responses' ranks would otherwise be those within any clusters.
    control = Control(max_k=1) if isinstance(model, list | tuple) else None
    return regmix(
        model, curves, k=1, family="gaussian", covariance=rank, control=control, **roles
    )


# --- Each curve without its noise.


_CELLS = 100_000  # curves times times, at once


def smooth(
    curves: Any,
    t: Any = None,
    derivative: int = 0,
    *,
    level: float = 0.95,
    model: Any = None,
    id: str | Sequence[str] | None = None,
    time: str | None = None,
    time_unit: str = "days",
) -> xr.Dataset:
    """`mean`, `lower` and `upper` of each curve at the times `t`, or of its derivative.

    A curve is the common mean plus its own deviation, predicted from its points. So a sparse
    one borrows from the others. The pointwise band is for the curve without its noise.

    Parameters
    ----------
    curves
        Curves in any form that `regmix` takes.
    t
        The times; by default, a fine grid over the data's range.
    derivative
        1 for the velocity, or 2 for the acceleration.
    level
        The coverage of the intervals.
    model
        A basis, or a formula in time alone such as "log(y) ~ s(t) | id"; by default
        `PSpline()`. Unless an `s()` names its degree or knots, the degree is 3 + `derivative`.
    id
        The column that names curves, as in `regmix`.
    time
        The column of times, as in `regmix`.
    time_unit
        What dates and durations count in, as in `regmix`.

    Returns
    -------
    xarray.Dataset
        `mean`, `lower` and `upper`, over `curve` and `time`.

    Examples
    --------
    >>> velocity = fc.smooth(fc.datasets.load_chickweight(), [5, 15], derivative=1)
    >>> velocity["mean"].shape, velocity["mean"].mean("curve").values.round()
    ((50, 2), array([ 7., 10.]))
    """
    z, order = normal_quantile(level), check_count("derivative", derivative, 0, 2)
    state = one_population(
        curves, _suited_to(model, order), id=id, time=time, time_unit=time_unit
    )._response
    design, scored = state.design, state.fit.score(None, in_memory=True)
    if design.covariates.differing or state.component.structure.uncorrelated:
        raise ModelError("smooth takes terms in time alone, and no ||. Drop the others.")
    times, labels = resolve_times(state, t)
    columns = (
        design.derivatives(times, None)[order]
        if order
        else design.columns(design.rows_at(times))
    )
    normal, block, parts = state.reporting.in_design(), scored.block_of(0), []
    of_loadings = _error_of_loadings(state, block, normal)
    for piece in block.pieces(max(_CELLS // len(times), 1)):
        found: Any = state.prediction.predictive(0, columns.reshaped(1, len(times)), piece)
        factors = Residuals(piece.least_squares, *normal.cluster(0)).factors
        own = found.scale**2 - normal.variance[0]
        own = own + state.inference.of_mean(0, found.sensitivity).variance
        error = np.vecdot(found.sensitivity @ of_loadings, found.sensitivity)
        own = own + np.vecdot(factors, factors)[:, None] * error
        sd = np.sqrt(np.maximum(own, 0))
        parts.append([design.scale * (found.mean + side * z * sd) for side in (0, -1, 1)])
    pairs = zip(["mean", "lower", "upper"], np.concatenate(parts, axis=1), strict=True)
    return xr.Dataset(
        {
            name: over_curves(scored.data.subjects.ids, each, name, time=labels)
            for name, each in pairs
        }
    )


def _suited_to(model: Any, order: int) -> Any:
    """With a higher degree for any penalised spline that leaves its own open."""
    if model is None:
        return PSpline(degree=3 + order)
    if not (order and isinstance(model, str)):
        return model
    call = r"(?<![\w.`])s\(((?![^()]*(?:degree|knots))[^()]*)\)"
    return re.sub(call, rf"s(\1, degree={3 + order})", model)


def _error_of_loadings(state: ResponseState, block: Block, normal: StandIn) -> Array:
    """The covariance of each column of L, (P, P).

    It is a coefficient on a curve's factor u, whose variance is 1. So it has about the
    information of a mean. The first functions that BIC left out of it may be as large as
    their errors, so they count too.
    """
    design = state.design
    wider = design.n_smooth and min(design.n_smooth + 2, len(design.deviating))
    span = replace(design, n_smooth=wider).layout.deviation
    information = Residuals(block.least_squares, *normal.cluster(0)).total_information
    return span @ np.linalg.pinv(span.T @ information @ span, hermitian=True) @ span.T
