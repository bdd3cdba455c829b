"""Times and scales of predictions, fitted values and simulated curves."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fdaclust._typing import Array
from fdaclust.control import MOST_DRAWN
from fdaclust.core.blocks import Points
from fdaclust.core.model import Drawn
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.build import starts_of
from fdaclust.curves.columns import format_time, wrap
from fdaclust.errors import ExtrapolationWarning, ModelError, check_choice, warn
from fdaclust.formula.expression import Expression
from fdaclust.results.arrays import frozen, over_curves
from fdaclust.results.state import ResponseState, State

# --- The curves of each cluster: a sample of them, and the times that they cover.


_ENOUGH = 5  # curves


def sample_by_cluster(state: ResponseState) -> tuple[Array, FunctionalData]:
    """The positions of the curves to draw, and those curves. Small clusters get some."""
    labels, rng = state.used_labels, np.random.default_rng(0)
    observed = state.observed
    share = min(1.0, MOST_DRAWN / observed.sum())
    chosen = []
    for cluster in range(state.k + 1):
        members = np.flatnonzero((labels == cluster) & observed)
        count = min(max(round(share * len(members)), 10), len(members))
        chosen.append(rng.choice(members, count, replace=False))
    positions = np.sort(np.concatenate(chosen))
    return positions, access.loaded(state.data.isel(positions))


class Span(NamedTuple):
    """The first and the last time of each of a cluster's curves."""

    first: Array
    last: Array

    @property
    def ends(self) -> tuple[float, float]:
        """Its mean is unknown beyond them."""
        return self.first.min(), self.last.max()

    def is_well_seen(self, times: Array, reach: float) -> Array:
        """Whether more than a few of the curves come within `reach` of each time."""
        started = np.searchsorted(np.sort(self.first), times + reach, side="right")
        ended = np.searchsorted(np.sort(self.last), times - reach)
        return started - ended >= min(_ENOUGH, len(self.first) / 2)


def spans(state: ResponseState, curves: FunctionalData, labels: Array) -> list[Span | None]:
    """Of each cluster that has members."""
    if access.is_lazy(curves):
        positions, curves = sample_by_cluster(state)
        labels = labels[positions]
    times = state.design.axis.encode(access.stored(curves, curves.names.time))
    starts = np.zeros(len(curves), int) if access.on_grid(curves) else starts_of(curves.lengths)
    first, last = times[starts], times[starts + curves.lengths - 1]
    members = (labels == cluster for cluster in state.fit.clusters)
    return [Span(first[m], last[m]) if m.any() else None for m in members]


# --- The scales on which means and forecasts can be given.


INVERSES: dict[str, Callable[[Array], Array]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda y: 10**y,
    "log1p": np.expm1,
}


@dataclass(frozen=True)
class Scale:
    """`function` and `shift` are those of a response such as log(y + 1), if it is to be undone.

    That keeps quantiles but not means, so the centre is then a median.
    """

    label: str
    statistic: str
    is_link: bool = False
    function: str = ""
    shift: float = 0.0

    @classmethod
    def of(cls, state: ResponseState, name: str) -> "Scale":
        check_choice("scale", name, ["response", "link", "data"])
        design, value = state.design, state.design.names.value
        if name == "link" and state.component.family.support.has_link:
            return cls(f"linear predictor of {design.response_label}", "mean", is_link=True)
        response = Expression(design.response)
        if name != "data" or response.is_name or response.outer_function == "cbind":
            return cls(design.response_label, state.reporting.statistic)
        function, shift = response.function_of(value)
        if function not in (*INVERSES, "sqrt"):
            raise ModelError(
                "scale='data' can undo a logarithm or a square root, but not "
                f"{design.response}. Use scale='response', and transform the result."
            )
        return cls(value, "median", False, function, shift)

    def __call__(self, values: Array) -> Array:
        """From the scale of the formula's response."""
        if self.function == "sqrt":
            return np.maximum(values, 0) ** 2 - self.shift
        return INVERSES[self.function](values) - self.shift if self.function else values


# --- The times of predictions, fitted values and simulated curves.


_GRID_POINTS = 200
_RUN = 10_000  # curves whose design is held at once
_NEARBY = 0.1  # of the range of times


def resolve_times(state: ResponseState, t: Any) -> tuple[Array, Any]:
    """Times as numbers, and as the coordinate that labels them; None spans the data."""
    design = state.design
    times = (
        design.times_within(*design.domain, _GRID_POINTS)
        if t is None
        else design.encode_times(t)
    )
    return times, design.axis.decode(times)


def warn_beyond_members(state: ResponseState, t: Any) -> None:
    """Warn of times within the data's range but well beyond some cluster's own curves."""
    if t is None or state.k == 1:
        return
    design, found = state.design, []
    times, (low, high) = design.axis.encode(t), design.domain
    times, slack = times[(times >= low) & (times <= high)], _NEARBY * (high - low)
    for cluster, span in enumerate(spans(state, state.data, state.used_labels), 1):
        if span and np.any((times < span.ends[0] - slack) | (times > span.ends[1] + slack)):
            first, last = map(format_time, design.axis.decode(np.array(span.ends)))
            found.append(f"cluster {cluster} only from {first} to {last}")
    if found:
        warn(
            f"The data show {'; '.join(found)}. At other values of {design.names.time} the "
            "mean is continued without support from data.",
            ExtrapolationWarning,
        )


def category_proba(state: ResponseState, t: Any, at: Mapping[str, Any] | None) -> xr.DataArray:
    if not (scores := state.component.family.support.categories):
        raise ModelError("Only a response with family='ordinal' has categories.")
    design, (times, labels) = state.design, resolve_times(state, t)
    columns = design.columns(design.rows_at(times, at))
    each = (state.prediction.predictive(k, columns) for k in range(state.k))
    below = np.array([[one.cdf(np.array(score)) for score in scores] for one in each])
    levels = design.modelled_levels
    names = [levels[int(x)] if levels else int(x) if x % 1 == 0 else x for x in scores]
    coords = {"cluster": state.fit.clusters, "time": labels, "category": names}
    shares = np.diff(below, axis=1, prepend=0).mT
    return frozen(xr.DataArray(shares, coords, list(coords), "probability"))


def random_effects(state: ResponseState) -> xr.DataArray:
    if not state.component.covariance.rank:
        raise ModelError("This fit has no random effects. Add some, as in 'y ~ t + (t | id)'.")
    positions, units = np.flatnonzero(state.observed), state.units
    terms, block = state.reporting.random_effects(units)[0], state.blocks.gather(positions)
    posterior = state.fit.training.posterior().values[state.places[positions]]
    found = np.full((len(state.data), len(terms)), np.nan)
    found[positions] = sum(
        posterior[:, k, None] * state.prediction.random_effects(block, k, units)
        for k in range(state.k)
    )
    return over_curves(state.data.ids, found, "random_effect", term=terms)


def tails(level: float) -> tuple[float, float]:
    return (1 - level) / 2, (1 + level) / 2


def in_memory(state: ResponseState) -> tuple[Array, FunctionalData]:
    """The positions of the training curves that have points, and those curves."""
    return np.flatnonzero(state.observed), access.loaded(state.data)


class Pointwise(NamedTuple):
    """For every point, curve after curve: under its curve's cluster and random effects."""

    curves: FunctionalData
    observed: Array
    fitted: Array
    normal_scores: Array


def pointwise(state: ResponseState, positions: Array, curves: FunctionalData) -> Pointwise:
    """Some training curves' best predictions in their likeliest clusters, beside the response.

    Residuals from them are too small, so normal scores are from a draw of the random effects.
    """
    block, labels = state.blocks.gather(positions), state.labels[positions] - 1
    model = state.prediction
    # Draws from a usual seed would repeat those of data that were simulated with it.
    rng, own, parts = np.random.default_rng(list(b"residuals")), {}, []
    place = np.empty(len(labels), dtype=int)  # of each curve within its cluster
    for k in np.unique(labels).tolist():
        members = block.take(np.flatnonzero(labels == k))
        own[k] = model.own_coefficients(members, k), model.own_coefficients(members, k, rng)
        place[labels == k] = np.arange(len(members))
    for run, points in _in_runs(state, curves):
        owner, found = np.repeat(run, points.lengths), np.empty((2, len(points.response)))
        for k in np.unique(labels[run]).tolist():
            at = labels[owner] == k
            best, drawn = (
                model.given_own(k, points.columns.take(at), x[place[owner[at]]]) for x in own[k]
            )
            found[:, at] = best.mean, drawn.normal_scores(points.response[at], rng)
        parts.append(found)
    fitted, scores = np.concatenate(parts, axis=1)
    observed = state.design.response_values(state.design.observations(curves))
    return Pointwise(curves, observed, state.design.scale * fitted, scores)


def _in_runs(state: ResponseState, curves: FunctionalData) -> Iterator[tuple[Array, Points]]:
    """The positions and the points of a run of curves at a time."""
    for start in range(0, len(curves), _RUN):
        part = curves.isel(slice(start, start + _RUN))
        yield start + np.arange(len(part)), state.design.points(part, np.zeros(len(part), int))


def in_input_order(
    state: ResponseState, curves: FunctionalData, values: Array, name: str
) -> xr.DataArray:
    """Observations' values in the order of the input's rows, NaN for a dropped row."""
    ordered = values[access.input_order(curves)]
    if (kept := state.fit.responses[state.index].kept_rows) is not None:
        spread = np.full(len(kept), np.nan)
        spread[kept] = ordered
        ordered = spread
    return frozen(xr.DataArray(ordered, dims="obs", name=name))


def simulate(fit: State, rng: np.random.Generator) -> list[FunctionalData]:
    """For each response, new values at the training curves' times, with the clusters drawn."""
    data, labels = fit.training.data, np.zeros(len(fit.subjects.ids), dtype=int)
    block = data.blocks.gather(np.flatnonzero(data.observed))
    labels[data.observed] = data.prior.membership.draw(block, fit.parameters.logits, rng)
    truths = fit.component.drawn(fit.parameters.components, labels, rng)
    return [
        _simulated(each, labels[each.places], truths[each.index], rng)
        for each in ResponseState.all_of(fit).values()
    ]


def _simulated(
    state: ResponseState, labels: Array, truth: Drawn, rng: np.random.Generator
) -> FunctionalData:
    positions, curves = in_memory(state)
    labels, own = labels[positions], truth.labels[state.places[positions]]
    y = np.concatenate(
        [truth.prediction.simulate(at, own[run], rng) for run, at in _in_runs(state, curves)]
    )
    y *= state.design.scale
    design, value = state.design, state.design.names.value
    (function, shift), others = Expression(design.response).function_of(value), {}
    if design.extras.trials:
        trials = design.extras.trials_at(design.observations(curves))
        y, (first, second) = np.round(y * trials), Expression(design.response).argument_names()
        if first != value:
            raise ModelError(
                "To simulate, make the successes in cbind() a column of their own."
            )
        others = {second: wrap("obs", trials - y, {})} if second else {}
    elif function in INVERSES and not shift:
        y = INVERSES[function](y)
    else:
        curves = access.renamed(curves, {value: design.response_label})
        value = design.response_label
    label = "label_" if "label" in state.fit.variables(design) else "label"
    return access.assigned(
        curves, {**others, value: wrap("obs", y, {}), label: wrap("curve", labels + 1, {})}
    )
