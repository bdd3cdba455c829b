"""Mean curves, fitted values, forecasts and simulated curves."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from fdaclust._typing import Array
from fdaclust.core.residuals import Residuals
from fdaclust.core.statistics import Block
from fdaclust.curves import FunctionalData
from fdaclust.curves.columns import wrap
from fdaclust.curves.schema import starts_of
from fdaclust.errors import check_choice
from fdaclust.formula.factors import Rows
from fdaclust.formula.tokens import quote
from fdaclust.results.inference import normal_quantile
from fdaclust.results.state import Scored, State, frozen, over_curves

_GRID_POINTS = 200
_FORECAST_CELLS = 100_000  # curves times times, at once
_INVERSES: dict[str, Callable[[Array], Array]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda y: 10**y,
    "log1p": np.expm1,
}


def resolve_times(state: State, t: Any) -> tuple[Array, Any]:
    """Times as numbers, and as the coordinate that labels them; None spans the data."""
    design = state.design
    times = np.linspace(*design.domain, _GRID_POINTS) if t is None else design.encode_times(t)
    return times, design.axis.decode(times)


def mean_curves(
    state: State, t: Any, at: Mapping[str, Any] | None
) -> tuple[xr.DataArray, Array]:
    """The clusters' means at some times, and the rows of D that gave them."""
    design = state.design
    times, labels = resolve_times(state, t)
    rows = design.coordinates(design.rows_at(times, at))
    values = design.in_units(state.parameters.components.mean) @ rows.T
    coords = {"cluster": state.clusters, "time": labels}
    return xr.DataArray(values, coords, list(coords), design.response_label), rows


def curve_sd(state: State, rows: Array) -> Array:
    """The sd of one observation about its cluster's mean at these rows, (K, rows)."""
    _, variance, loadings = state.parameters.components
    total = variance[:, None] + ((rows @ loadings) ** 2).sum(axis=-1)
    return state.design.frame.scale * np.sqrt(total) * np.ones((state.parameters.k, 1))


def bands(
    state: State, t: Any, at: Mapping[str, Any] | None, kind: str, level: float, sandwich: bool
) -> xr.Dataset:
    check_choice("kind", kind, ["confidence", "prediction"])
    design, z = state.design, normal_quantile(level)
    mean, rows = mean_curves(state, t, at)
    spreads = [state.inference.of_mean(k, rows, sandwich) for k in range(len(mean))]
    error = design.frame.scale * np.array([each.error for each in spreads])
    if kind == "prediction":
        error = np.hypot(error, curve_sd(state, rows))
    return xr.Dataset({"mean": mean, "lower": mean - z * error, "upper": mean + z * error})


def in_memory(state: State, scored: Scored) -> tuple[Scored, Block]:
    """Scored curves that are not lazy, and their statistics as one block."""
    if scored.curves._is_lazy:
        scored = state.score(scored.curves._loaded())
    return scored, scored.statistics.gather(np.arange(len(scored.curves)))


def fitted_and_observed(state: State, scored: Scored) -> tuple[FunctionalData, Array, Array]:
    """Each curve's best prediction in its likeliest cluster, and the response itself."""
    scored, block = in_memory(state, scored)
    design, components = state.design, state.parameters.components
    labels = scored.labels().values - 1
    own = components.mean[labels]
    for k in np.unique(labels):
        members = np.flatnonzero(labels == k)
        own[members] += Residuals(block.take(members), *components.cluster(k)).deviation
    return scored.curves, *_evaluate(state, scored.curves, design.in_units(own))


def _evaluate(state: State, curves: FunctionalData, own: Array) -> tuple[Array, Array]:
    """D_i times each curve's own coefficients, and the response, curve after curve."""
    design, values, responses = state.design, [], []
    for start in range(0, len(curves), 10_000):
        chosen = slice(start, start + 10_000)
        part = curves.isel(chosen)
        rows = design.observations(part)
        repeated = np.repeat(own[chosen], part.lengths, axis=0)
        values.append(np.einsum("np,np->n", design.coordinates(rows), repeated))
        responses.append(design.response_values(rows))
    return np.concatenate(values), np.concatenate(responses)


def in_input_order(
    state: State, curves: FunctionalData, values: Array, name: str
) -> xr.DataArray:
    """Observations' values in the order of the input's rows, NaN for a dropped row."""
    ordered = values[curves._input_order()]
    if state.kept_rows is not None:
        spread = np.full(len(state.kept_rows), np.nan)
        spread[state.kept_rows] = ordered
        ordered = spread
    return frozen(xr.DataArray(ordered, dims="obs", name=name))


def forecast(state: State, scored: Scored, t: Any, level: float) -> xr.Dataset:
    normal_quantile(level)
    scored, block = in_memory(state, scored)
    curves, design = scored.curves, state.design
    times, labels = resolve_times(state, t)
    last = starts_of(curves.lengths) + curves.lengths - 1
    covariates = {name: curves._column(name)[last] for name in design.reference}
    parts, height = [], max(_FORECAST_CELLS // len(times), 1)
    for start in range(0, len(curves), height):
        chosen = np.arange(start, min(start + height, len(curves)))
        columns = {name: each[chosen].repeat(len(times)) for name, each in covariates.items()}
        columns[design.names.time] = np.tile(times, len(chosen))
        rows = design.coordinates(Rows(columns, len(chosen) * len(times)))
        rows = rows.reshape(len(chosen), len(times), -1)
        parts.append(_predictive(state, scored, block.take(chosen), rows, level))
    names, results = ["mean", "lower", "upper"], np.concatenate(parts, axis=1)
    return xr.Dataset(
        {
            n: over_curves(curves, each, n, time=labels)
            for n, each in zip(names, results, strict=True)
        }
    )


def _predictive(state: State, scored: Scored, block: Block, rows: Array, level: float) -> Array:
    """The mean and limits of a mixture over clusters of the conditional normals."""
    design, means, variances = state.design, [], []
    for k in range(state.parameters.k):
        mean, variance, loadings = state.parameters.components.cluster(k)
        residuals = Residuals(block, mean, variance, loadings)
        own = design.in_units(mean + residuals.deviation)
        means.append((rows @ own[..., None])[..., 0])
        reach = rows @ residuals.shrinkage
        # The curve's own points make up for part of any error in the cluster's mean.
        estimation = state.inference.of_mean(k, rows - reach @ residuals.gram).variance
        variances.append(variance * (1 + (reach * rows).sum(axis=-1)) + estimation)
    weights = scored.model.posterior(block, state.parameters)[..., None]
    centre, sd = np.array(means), design.frame.scale * np.sqrt(variances)
    limits = [_mixture_quantile(weights, centre, sd, (1 + s * level) / 2) for s in (-1, 1)]
    return np.array([(weights * centre).sum(axis=0), *limits])


def _mixture_quantile(weights: Array, mean: Array, sd: Array, share: float) -> Array:
    """By bisection between the components' own quantiles."""
    from scipy.special import ndtr, ndtri

    each = mean + ndtri(share) * sd
    low, high = each.min(axis=0), each.max(axis=0)
    while np.any(high - low > 1e-9 * sd.min(axis=0) + 1e-14 * np.abs(high)):
        middle = (low + high) / 2
        below = (weights * ndtr((middle - mean) / sd)).sum(axis=0) < share
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def simulate_response(
    state: State, rng: np.random.Generator
) -> tuple[FunctionalData, Array, Array]:
    """The training curves, a new response at their times, and the clusters drawn."""
    scored, block = in_memory(state, state.training)
    curves, design, n = scored.curves, state.design, len(block)
    log_prior = scored.model.membership.log_prior(block, state.parameters.logits)
    labels = (log_prior + rng.gumbel(size=(state.parameters.k, n))).argmax(axis=0)
    mean, variance, loadings = state.parameters.components
    groups = labels % len(variance)
    factors = rng.normal(size=(n, loadings.shape[2]))
    own = mean[labels]
    for group, each in enumerate(loadings):
        own[groups == group] += factors[groups == group] @ each.T
    smooth, _ = _evaluate(state, curves, design.in_units(own))
    sd = np.repeat(design.frame.scale * np.sqrt(variance)[groups], curves.lengths)
    return curves, rng.normal(smooth, sd), labels + 1


def simulate(state: State, seed: int) -> FunctionalData:
    curves, y, labels = simulate_response(state, np.random.default_rng(seed))
    design, value = state.design, state.design.names.value
    undo = {f"{name}({quote(value)})": inverse for name, inverse in _INVERSES.items()}
    if design.response in undo:
        y = undo[design.response](y)
    else:
        curves, value = (curves._renamed({value: design.response_label}), design.response_label)
    label = "label_" if "label" in design.variables else "label"
    return curves._assign({value: wrap("obs", y, {}), label: wrap("curve", labels, {})})
