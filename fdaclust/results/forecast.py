"""Forecasts of partly observed curves.

Given the points y_i of a curve so far, its value at a time t has the distribution

    F(y | y_i) = Σ_k τ_ik F_k(y | y_i).

τ_ik is the curve's posterior probability of cluster k; of a slice, it is the chance that its
centre is the nearest. F_k is the distribution of an observation at t in that cluster, with the
curve's random effects conditioned on y_i. So a forecast takes the steps of `_forecast_group`:

1. Carry the curve's covariates on to the times asked for.
2. Predict within each cluster, allowing for the error of the cluster's estimated mean.
3. Mix these predictions by the posterior.
4. Report the mixture's mean, and two of its quantiles as the limits.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Columns
from fdaclust.core.results import Predictive, bisect
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.build import Names
from fdaclust.curves.columns import require_column
from fdaclust.design.design import TRIALS, Design
from fdaclust.errors import DataError, DataWarning, ModelError, listing, warn
from fdaclust.results.arrays import over_curves
from fdaclust.results.inference import check_level
from fdaclust.results.prediction import Scale, Settings, Times, resolve_times, tails
from fdaclust.results.state import ResponseState, Scored
from fdaclust.roles.ids import as_index, long_table
from fdaclust.roles.time import OwnLine

_BATCH_CELLS = 100_000  # curves × times that are held at once


class Request(NamedTuple):
    """The arguments of `Fit.forecast`, but for the curves."""

    t: Times | None
    level: float
    scale: str
    at: Settings | None = None


class _Group(NamedTuple):
    """What is known of n curves so far."""

    ids: Array
    places: Array  # among all subjects
    posterior: Array  # (K, n)
    history: pd.DataFrame  # a long table of their covariates
    points: Block | None  # None if they have only other responses


def forecast(state: ResponseState, scored: Scored, request: Request) -> xr.Dataset:
    """Of curves in memory, including those that have only other responses."""
    if state.fit.registration:
        raise ModelError("A curve's later warp is unknown, so it has no forecast. Drop align=.")
    check_level(request.level)
    scale = Scale.of(state, request.scale)
    if scale.is_link:
        raise ModelError("A forecast is of observations, so it has no link scale. Drop scale=.")

    groups = list(_groups(state, scored))
    forecasts = [_forecast_group(state, group, request, scale) for group in groups]
    places = np.concatenate([group.places for group in groups])
    return xr.concat(forecasts, "curve").isel(curve=np.argsort(places))


def _forecast_group(
    state: ResponseState, group: _Group, request: Request, scale: Scale
) -> xr.Dataset:
    design = state.design
    times, time_labels = resolve_times(state, request.t)

    # 1. The covariates at those times
    covariates = _covariates_ahead(design, group, times, design.checked(request.at))

    batches = []
    for batch in _batches(len(group.ids), len(times)):
        # 2. F_k, for each cluster
        columns = _columns_ahead(design, covariates, batch, times)
        points = None if group.points is None else group.points.take(batch)
        clusters = [_predict_in_cluster(state, k, columns, points) for k in range(state.k)]

        # 3. F = Σ_k τ_k F_k
        mixture = _PredictiveMixture(group.posterior[:, batch, None], clusters)

        # 4. Its centre and limits. Undoing a logarithm keeps the median, but not the mean.
        centre = mixture.quantile(0.5) if scale.function else mixture.mean
        lower, upper = (mixture.quantile(share) for share in tails(request.level))
        batches.append(scale(design.scale * np.array([centre, lower, upper])))

    results = zip(["mean", "lower", "upper"], np.concatenate(batches, axis=1), strict=True)
    return xr.Dataset(
        {name: over_curves(group.ids, each, name, time=time_labels) for name, each in results},
        attrs={"statistic": scale.statistic},
    )


def _predict_in_cluster(
    state: ResponseState, k: int, columns: Columns, points: Block | None
) -> Predictive:
    """F_k given the curves' points, widened by the sampling variance of the cluster's mean."""
    predictive = state.prediction.predictive(k, columns, points)
    return predictive.widened(state.inference.of_mean(k, predictive.sensitivity).variance)


class _PredictiveMixture(NamedTuple):
    """F = Σ_k τ_k F_k, for n curves at T times."""

    posterior: Array  # (K, n, 1)
    clusters: list[Predictive]

    @property
    def mean(self) -> Array:
        return (self.posterior * [each.mean for each in self.clusters]).sum(axis=0)

    def cdf(self, y: Array) -> Array:
        return (self.posterior * [each.cdf(y) for each in self.clusters]).sum(axis=0)

    def quantile(self, share: float) -> Array:
        """By bisection, as it lies between the least and the greatest of the clusters'."""
        quantiles = np.array([each.quantile(share) for each in self.clusters])
        low, high = quantiles.min(axis=0), quantiles.max(axis=0)
        return bisect(self.cdf, share, low, high, self.clusters[0].nearest_value)


# What is known of the curves


def _groups(state: ResponseState, scored: Scored) -> Iterator[_Group]:
    """The subjects that have points of this response; then those that have only others."""
    subjects = scored.data.subjects
    posterior = scored.posterior().values.T
    curves = scored.data.curves[state.index]
    places = subjects.places[state.index]
    if curves is not None:
        history = _history(state.design, curves)
        points = scored.block_of(state.index)
        yield _Group(curves.ids, places, posterior[:, places], history, points)

    others = np.delete(np.arange(len(subjects.ids)), places)
    if len(others):
        id_column = state.design.names.id
        tables = [long_table(each, id_column) for each in scored.tables if each is not None]
        history = pd.concat(tables, ignore_index=True)
        yield _Group(subjects.ids[others], others, posterior[:, others], history, None)


def _history(design: Design, curves: FunctionalData) -> pd.DataFrame:
    following = [name for name in design.covariates.following if name in curves.covariates]
    names = [*curves.names, *design.covariates.differing, *following]
    history = pd.DataFrame({name: access.column(curves, name) for name in names})
    if design.extras.trials:
        history[TRIALS] = design.extras.trials_at(design.observations(curves))
    return history


def _batches(n_curves: int, n_times: int) -> Iterator[Array]:
    size = max(_BATCH_CELLS // n_times, 1)
    for start in range(0, n_curves, size):
        yield np.arange(start, min(start + size, n_curves))


# Covariates at the times ahead


def _covariates_ahead(
    design: Design, group: _Group, times: Array, at: Settings
) -> dict[str, Array]:
    """Each covariate of n curves at T times, (n, T).

    One that `at` does not set goes on along the curve's own line, as an age does; or follows
    its function of time; or else stays at its last value.
    """
    moving = design.covariates.moving
    lines = {name: each for name, each in moving.items() if isinstance(each, OwnLine)}
    carried = [*design.covariates.reference, *lines]
    if TRIALS in group.history:
        carried.append(TRIALS)

    ahead = {name: np.array(value) for name, value in at.items()}
    for name in carried:
        if name in at:
            continue
        if name in lines:
            ahead[name] = _along_own_line(design, group, name, lines[name], times)
        else:
            rows, curve = _rows_of_every_curve(design.names, group, [name])
            ahead[name] = _as_column(rows[name].groupby(curve).last())
    for name in design.covariates.following:
        if name not in at and name in group.history:
            ahead[name] = _following_time(design, group, name, times)

    shape = (len(group.ids), len(times))
    return {name: np.broadcast_to(values, shape) for name, values in ahead.items()}


def _columns_ahead(
    design: Design, covariates: Mapping[str, Array], batch: Array, times: Array
) -> Columns:
    """The design's columns for a batch of curves, ending in the shape (n, T)."""
    of_batch = {name: values[batch].ravel() for name, values in covariates.items()}
    rows = design.rows_with(np.tile(times, len(batch)), of_batch)
    return design.columns(rows).reshaped(len(batch), len(times))


def _along_own_line(
    design: Design, group: _Group, name: str, line: OwnLine, times: Array
) -> Array:
    time = design.names.time
    rows, curve = _rows_of_every_curve(design.names, group, [name, time])
    seen_times = design.axis.encode(rows[time])
    return line.continued(seen_times, rows[name].to_numpy(float), curve, times)


def _following_time(design: Design, group: _Group, name: str, times: Array) -> Array:
    """A function of time, (n, T); but a curve that did not follow it keeps its last value."""
    time = design.names.time
    function = design.covariates.following[name]
    ahead = np.tile(function(times), (len(group.ids), 1))
    if time not in group.history:
        return ahead
    rows, curve = _complete_rows(design.names, group, [name, time])
    if rows.empty:
        return ahead

    departs = function.departs(design.axis.encode(rows[time]), np.asarray(rows[name]))
    departing = np.unique(curve[departs])
    if len(departing):
        warn(
            f"In the fitted curves {name!r} was a function of {time}, but it departs from that "
            f"in curve {listing(group.ids[departing])}, which keeps its last value. at= sets "
            "another.",
            DataWarning,
        )
    if ahead.dtype.kind == "U":
        ahead = ahead.astype(object)  # or a longer text would be cut short
    last = rows[name].groupby(curve).last()
    ahead[departing] = _as_column(last[departing])
    return ahead


def _rows_of_every_curve(
    names: Names, group: _Group, needed: list[str]
) -> tuple[pd.DataFrame, Array]:
    """`_complete_rows`, if every curve has some. The first that is needed is the covariate."""
    for name in needed:
        require_column(name, group.history.columns)
    rows, curve = _complete_rows(names, group, needed)
    lacking = np.delete(group.ids, curve)
    if len(lacking):
        raise DataError(
            f"A forecast needs {needed[0]!r}, but curve {listing(lacking)} lacks it. Fill it "
            "in, or set it with at=."
        )
    return rows, curve


def _complete_rows(
    names: Names, group: _Group, needed: list[str]
) -> tuple[pd.DataFrame, Array]:
    """The rows that have the needed columns, in order of time; and their curves' positions."""
    rows = group.history.dropna(subset=needed)
    if names.time in rows:
        rows = rows.sort_values(names.time, kind="stable", na_position="first")
    curve = as_index(group.ids).get_indexer(rows[names.id])
    return rows[curve >= 0], curve[curve >= 0]


def _as_column(values: pd.Series) -> Array:
    """(n, 1), in a type of NumPy's and not of pandas'."""
    return np.asarray(values.tolist())[:, None]
