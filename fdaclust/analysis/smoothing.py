"""Each curve without its noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fdaclust._typing import Array
from fdaclust.analysis.population import one_population
from fdaclust.core.blocks import Block
from fdaclust.core.normal.residuals import Residuals
from fdaclust.core.roughness import Roughness
from fdaclust.core.stand_in import StandIn
from fdaclust.errors import ModelError, check_count
from fdaclust.results.arrays import over_curves
from fdaclust.results.inference import normal_quantile
from fdaclust.results.prediction import resolve_times
from fdaclust.results.response_state import ResponseState

_CELLS = 100_000  # curves times times, at once
_SLIGHT = 1e-8  # of the information; a penalty that changes nothing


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
        `PSpline()`.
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
    state = one_population(curves, model, id=id, time=time, time_unit=time_unit)._response
    design, scored = state.design, state.fit.score(None, in_memory=True)
    if design.covariates.differing or state.component.structure.uncorrelated:
        raise ModelError("smooth takes terms in time alone, and no ||. Drop the others.")
    times, labels = resolve_times(state, t)
    columns = (
        design.derivatives(times, None)[order]
        if order
        else design.columns(design.rows_at(times))
    )
    normal, errors = _smoothed(state, block := scored.block_of(0))
    population, parts = state.component.prediction(state.component.from_stand_in(normal)), []
    for piece in block.pieces(max(_CELLS // len(times), 1)):
        found: Any = population.predictive(0, columns.reshaped(1, len(times)), piece)
        own = found.scale**2 - normal.variance[0]
        factors = Residuals(piece.least_squares, *normal.cluster(0)).factors
        for u, covariance in zip([np.ones(1), *factors.T], errors, strict=True):
            error = np.vecdot(found.sensitivity @ covariance, found.sensitivity)
            own = own + u[:, None] ** 2 * error
        sd = np.sqrt(np.maximum(own, 0))
        parts.append([design.scale * (found.mean + side * z * sd) for side in (0, -1, 1)])
    pairs = zip(["mean", "lower", "upper"], np.concatenate(parts, axis=1), strict=True)
    return xr.Dataset(
        {
            name: over_curves(scored.data.subjects.ids, each, name, time=labels)
            for name, each in pairs
        }
    )


def _smoothed(state: ResponseState, block: Block) -> tuple[StandIn, list[Array]]:
    """The population with smoothed μ and L; and the errors' covariance for each column, (P, P).

    The fit leaves L as rough as a large basis allows, and centring adds some of it to μ. A
    column of L is a coefficient on a curve's factor u, whose variance is 1. So it has about
    the information of μ, and each gets a penalty with a weight of its own.
    """
    layout, normal = state.component.layout, state.component.stand_in(state.parameters)
    residuals = Residuals(block.least_squares, *normal.cluster(0))
    given_u = len(block) * residuals.gram.mean(axis=0) / normal.variance[0]
    marginal = residuals.total_information
    axes, sizes, _ = np.linalg.svd(normal.loadings[0], full_matrices=False)
    columns, errors = np.vstack([normal.mean, (axes * sizes).T]), []
    for j, column in enumerate(columns):
        span = layout.deviation if j else np.eye(len(column), layout.n_fixed)
        penalty = np.zeros_like(given_u)
        if (roughness := layout.roughness) and not len(state.design.random):
            terms = tuple(t._replace(offset=t.offset * (j == 0)) for t in roughness.terms)
            slight = Roughness(terms, np.full(len(terms), _SLIGHT * given_u.diagonal().mean()))
            found = slight.estimated(column[None], given_u[None], len(column))
            penalty, linear = found.quadratic(1)
            column[:] = np.linalg.solve(given_u + penalty, given_u @ column - linear)
        information = span.T @ (marginal + penalty) @ span
        errors.append(span @ np.linalg.pinv(information, hermitian=True) @ span.T)
    return normal._replace(mean=columns[:1], loadings=columns[1:].T[None]), errors
