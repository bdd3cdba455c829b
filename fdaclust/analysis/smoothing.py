"""Each curve without its noise, by the model of one Gaussian population.

That is a fit with one cluster, on which principal components rest too. Curve i has the
coefficients β + L u_i, with u_i ~ N(0, I). The variance of its prediction has three parts: that
of u_i given its points, the error of the mean β, and the error of the loadings L.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.bases import Basis, PSpline
from fdaclust.control import Control
from fdaclust.core.blocks import Block, Columns, StandIn
from fdaclust.core.normal.statistics import Residuals
from fdaclust.design.arrange import Data
from fdaclust.errors import ModelError, check_count
from fdaclust.fitting.regmix import regmix
from fdaclust.formula.expression import split_surv
from fdaclust.results.arrays import over_curves
from fdaclust.results.inference import normal_quantile
from fdaclust.results.prediction import resolve_times
from fdaclust.results.state import ResponseState

_CELLS = 100_000  # curves times times, at once


def smooth(
    curves: Data,
    t: ArrayLike | None = None,
    derivative: int = 0,
    *,
    level: float = 0.95,
    model: str | Basis | None = None,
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
    z = normal_quantile(level)
    order = check_count("derivative", derivative, 0, 2)
    if isinstance(model, list | tuple):
        raise ModelError("Give one formula or basis as model=.")
    fit = fit_population(curves, _suited_to(model, order), id, time, time_unit)
    state: ResponseState = fit._response
    design = state.design
    scored = state.fit.score(None, in_memory=True)
    if design.covariates.differing or state.component.structure.uncorrelated:
        raise ModelError("smooth takes terms in time alone, and no ||. Drop the others.")

    times, labels = resolve_times(state, t)
    if order:
        columns = design.derivatives(times, None)[order]
    else:
        columns = design.columns(design.rows_at(times))
    mean, sd = _predicted(state, scored.block_of(0), columns, len(times))
    bands = {"mean": mean, "lower": mean - z * sd, "upper": mean + z * sd}
    ids = scored.data.subjects.ids
    return xr.Dataset(
        {
            name: over_curves(ids, design.scale * values, name, time=labels)
            for name, values in bands.items()
        }
    )


def fit_population(
    curves: Data | Sequence[Data],
    model: str | Basis | Sequence[str] | None,
    id: str | Sequence[str] | None,
    time: str | None,
    time_unit: str,
    rank: int | None = None,
) -> Any:
    """A `Fit` or `JointFit` of one Gaussian cluster.

    BIC chooses the ranks, unless `rank` or random effects give them.
    """
    if isinstance(curves, str):
        raise ModelError("The curves come first. Give the formula as model=.")
    control = None
    if isinstance(model, list | tuple):
        if any(map(split_surv, model)):
            raise ModelError("An event has no principal components. Drop its formula.")
        # Several responses' ranks would otherwise be those within any clusters.
        control = Control(max_k=1)
    # Which of its overloads applies is known only as it runs.
    fit_any: Callable[..., object] = regmix
    return fit_any(
        model,
        curves,
        k=1,
        family="gaussian",
        covariance=rank,
        control=control,
        id=id,
        time=time,
        time_unit=time_unit,
    )


def _suited_to(model: str | Basis | None, order: int) -> str | Basis:
    """The model with a higher degree for any penalised spline that leaves its own open."""
    if model is None:
        return PSpline(degree=3 + order)
    if not (order and isinstance(model, str)):
        return model
    s_without_degree_or_knots = r"(?<![\w.`])s\(((?![^()]*(?:degree|knots))[^()]*)\)"
    return re.sub(s_without_degree_or_knots, rf"s(\1, degree={3 + order})", model)


def _predicted(
    state: ResponseState, block: Block, columns: Columns, n_times: int
) -> tuple[Array, Array]:
    """The mean and sd of each curve without its noise, (n, times), in the core's units."""
    normal = state.reporting.in_design()
    loadings_covariance = _error_of_loadings(state, block, normal)
    means = []
    variances = []
    for piece in block.pieces(max(_CELLS // n_times, 1)):
        predictive: Any = state.prediction.predictive(0, columns.reshaped(1, n_times), piece)
        sensitivity = predictive.sensitivity
        factors = Residuals(piece.least_squares, *normal.cluster(0)).factors

        of_factors = predictive.scale**2 - normal.variance[0]
        of_mean = state.inference.of_mean(0, sensitivity).variance
        of_one_loading = np.vecdot(sensitivity @ loadings_covariance, sensitivity)
        of_loadings = np.vecdot(factors, factors)[:, None] * of_one_loading
        means.append(predictive.mean)
        variances.append(of_factors + of_mean + of_loadings)
    return np.concatenate(means), np.sqrt(np.maximum(np.concatenate(variances), 0))


def _error_of_loadings(state: ResponseState, block: Block, normal: StandIn) -> Array:
    """The covariance of each column of L, (P, P).

    It is a coefficient on a curve's factor u, whose variance is 1. So it has about the
    information of a mean. The first functions that BIC left out of it may be as large as
    their errors, so they count too.
    """
    design = state.design
    n_smooth = design.n_smooth
    if n_smooth:
        n_smooth = min(n_smooth + 2, len(design.deviating))
    span = replace(design, n_smooth=n_smooth).layout.deviation
    information = Residuals(block.least_squares, *normal.cluster(0)).total_information
    return span @ np.linalg.pinv(span.T @ information @ span, hermitian=True) @ span.T
