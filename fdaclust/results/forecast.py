"""Forecasts of partly observed curves."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Columns
from fdaclust.core.results import Predictive, bisect
from fdaclust.curves import access, columns
from fdaclust.curves.build import Names
from fdaclust.design.design import TRIALS, Design
from fdaclust.errors import DataError, DataWarning, ModelError, listing, warn
from fdaclust.results.arrays import over_curves
from fdaclust.results.inference import normal_quantile
from fdaclust.results.prediction import Scale, resolve_times, tails
from fdaclust.results.state import ResponseState, Scored
from fdaclust.roles.ids import as_index, long_table
from fdaclust.roles.time import OwnLine

_CELLS = 100_000  # curves times times, at once


class Request(NamedTuple):
    """The arguments of `Fit.forecast`, but for the curves."""

    t: Any
    level: float
    scale: str
    at: Mapping[str, Any] | None = None


def forecast(state: ResponseState, scored: Scored, request: Request) -> xr.Dataset:
    """Of curves in memory, including those that have only other responses."""
    if state.fit.registration:
        raise ModelError("A curve's later warp is unknown, so it has no forecast. Drop align=.")
    design, curves = state.design, scored.data.curves[state.index]
    subjects = scored.data.subjects
    posterior, places, found = scored.posterior().values.T, subjects.places[state.index], []
    if curves is not None:
        following = [name for name in design.covariates.following if name in curves.covariates]
        names = [*curves.names, *design.covariates.differing, *following]
        history = pd.DataFrame({name: access.column(curves, name) for name in names})
        if design.extras.trials:
            history[TRIALS] = design.extras.trials_at(design.observations(curves))
        block = scored.block_of(state.index)
        found.append(_given(state, curves.ids, history, posterior[:, places], block, request))
    if len(rest := np.delete(np.arange(len(subjects.ids)), places)):
        tables = (
            long_table(each, design.names.id) for each in scored.tables if each is not None
        )
        history = pd.concat(tables, ignore_index=True)
        found.append(
            _given(state, subjects.ids[rest], history, posterior[:, rest], None, request)
        )
    return xr.concat(found, "curve").isel(curve=np.argsort(np.r_[places, rest]))


def _given(
    state: ResponseState,
    ids: Array,
    history: pd.DataFrame,
    posterior: Array,
    block: Block | None,
    request: Request,
) -> xr.Dataset:
    """From a long table of covariates, the (K, n) posterior, and any points of the curves."""
    t, level, scale, at = request
    normal_quantile(level)
    shown = Scale.of(state, scale)
    if shown.is_link:
        raise ModelError("A forecast is of observations, so it has no link scale. Drop scale=.")
    design, (times, labels) = state.design, resolve_times(state, t)
    covariates = _covariates_ahead(design, history, ids, times, design.checked(at))
    parts, height = [], max(_CELLS // len(times), 1)
    for start in range(0, len(ids), height):
        chosen = np.arange(start, min(start + height, len(ids)))
        ahead = {name: each[chosen].ravel() for name, each in covariates.items()}
        at_times = design.columns(design.rows_with(np.tile(times, len(chosen)), ahead))
        at_times = at_times.reshaped(len(chosen), len(times))
        seen = block and block.take(chosen)
        parts.append(
            _predictive(state, posterior[:, chosen, None], seen, at_times, level, shown)
        )
    names, results = ["mean", "lower", "upper"], np.concatenate(parts, axis=1)
    return xr.Dataset(
        {
            n: over_curves(ids, each, n, time=labels)
            for n, each in zip(names, results, strict=True)
        },
        attrs={"statistic": shown.statistic},
    )


def _covariates_ahead(
    design: Design, history: pd.DataFrame, ids: Array, times: Array, at: Mapping[str, Any]
) -> dict[str, Array]:
    """Each at `times`, (n, T): as given, along the curve's own line, or at its last value."""
    time, found = design.names.time, {name: np.array(value) for name, value in at.items()}
    lines = {
        name: each
        for name, each in design.covariates.moving.items()
        if isinstance(each, OwnLine)
    }
    carried = [*design.covariates.reference, *lines, *[TRIALS] * (TRIALS in history)]
    for name in [each for each in carried if each not in at]:
        for needed in [name, time] if name in lines else [name]:
            columns.require_column(needed, history.columns)
        rows, curve = _known(
            history, design.names, [name, time] if name in lines else [name], ids
        )
        if len(lacking := np.delete(ids, curve)):
            raise DataError(
                f"A forecast needs {name!r}, but curve {listing(lacking)} lacks it. Fill it "
                "in, or set it with at=."
            )
        if name in lines:
            seen = design.axis.encode(rows[time]), rows[name].to_numpy(float)
            found[name] = lines[name].continued(*seen, curve, times)
        else:
            found[name] = np.asarray(rows[name].groupby(curve).last().tolist())[:, None]
    for name in [
        each for each in design.covariates.following if each not in at and each in history
    ]:
        found[name] = _unless_departed(design, name, history, ids, times)
    return {name: np.broadcast_to(each, (len(ids), len(times))) for name, each in found.items()}


def _unless_departed(
    design: Design, name: str, history: pd.DataFrame, ids: Array, times: Array
) -> Array:
    """A function of time, (n, T); but a curve that did not follow it keeps its last value."""
    time, function = design.names.time, design.covariates.following[name]
    ahead = np.tile(function(times), (len(ids), 1))
    if time not in history:
        return ahead
    rows, curve = _known(history, design.names, [name, time], ids)
    if rows.empty:
        return ahead
    departs = function.departs(design.axis.encode(rows[time]), np.asarray(rows[name]))
    last, curve = rows[name].groupby(curve).last(), np.unique(curve[departs])
    if len(curve):
        warn(
            f"In the fitted curves {name!r} was a function of {time}, but it departs from that "
            f"in curve {listing(ids[curve])}, which keeps its last value. at= sets another.",
            DataWarning,
        )
    ahead = ahead.astype(object) if ahead.dtype.kind == "U" else ahead
    ahead[curve] = np.asarray(last[curve].tolist())[:, None]
    return ahead


def _known(
    history: pd.DataFrame, names: Names, needed: list[str], ids: Array
) -> tuple[pd.DataFrame, Array]:
    """The rows that have some columns, in order of time; and their curves' positions."""
    rows = history.dropna(subset=needed)
    if names.time in rows:
        rows = rows.sort_values(names.time, kind="stable", na_position="first")
    curve = as_index(ids).get_indexer(rows[names.id])
    return rows[curve >= 0], curve[curve >= 0]


def _predictive(
    state: ResponseState,
    weights: Array,
    block: Block | None,
    ahead: Columns,
    level: float,
    scale: Scale,
) -> Array:
    """The centre and the limits of the clusters' predictions, mixed by the posterior."""
    parts = []
    for k in range(state.k):
        own = state.prediction.predictive(k, ahead, block)
        parts.append(own.widened(state.inference.of_mean(k, own.sensitivity).variance))
    mean = (weights * [each.mean for each in parts]).sum(axis=0)
    mean = _mixture_quantile(weights, parts, 0.5) if scale.function else mean
    limits = [_mixture_quantile(weights, parts, share) for share in tails(level)]
    return scale(state.design.scale * np.array([mean, *limits]))


def _mixture_quantile(weights: Array, parts: list[Predictive], share: float) -> Array:
    """By bisection between the components' own quantiles."""

    def cdf(y: Array) -> Array:
        return (weights * [each.cdf(y) for each in parts]).sum(axis=0)

    own = np.array([each.quantile(share) for each in parts])
    return bisect(cdf, share, own.min(axis=0), own.max(axis=0), parts[0].nearest_value)
