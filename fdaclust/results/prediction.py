"""What a fit says of single observations: fitted values, residuals and simulated curves.

It opens with what every prediction needs, here and in `means` and `forecast`: its times, its
scale, and the range of time over which each cluster has data.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.control import MOST_DRAWN
from fdaclust.core.blocks import Points
from fdaclust.core.model import Drawn
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.build import starts_of
from fdaclust.curves.columns import format_time, wrap
from fdaclust.design.design import Design
from fdaclust.errors import ExtrapolationWarning, ModelError, check_choice, warn
from fdaclust.formula.expression import Expression
from fdaclust.results.arrays import Coordinate, frozen, labelled, over_curves
from fdaclust.results.state import ResponseState, State

# One time or several, as a user gives them.
Times: TypeAlias = ArrayLike | date | timedelta | Sequence[date | timedelta]
# Values of covariates by name, as in `at=`.
Settings: TypeAlias = Mapping[str, Any]

NEARBY = 0.1  # of the range of times: how far a curve's points speak for its cluster
_GRID_POINTS = 200
_ENOUGH_CURVES = 5  # for a cluster to be well seen at some time
_FEWEST_DRAWN = 10  # curves of a cluster
_RUN = 10_000  # curves whose design is held at once
_INVERSES: dict[str, Callable[[Array], Array]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda y: 10**y,
    "log1p": np.expm1,
}


# Times and scales


def resolve_times(state: ResponseState, t: Times | None) -> tuple[Array, Coordinate]:
    """Times as numbers, and as the coordinate that labels them; None spans the data."""
    design = state.design
    if t is None:
        first, last = design.domain
        times = design.times_within(first, last, _GRID_POINTS)
    else:
        times = design.encode_times(t)
    return times, design.axis.decode(times)


def tails(level: float) -> tuple[float, float]:
    """The probabilities of the two quantiles that enclose `level`."""
    return (1 - level) / 2, (1 + level) / 2


@dataclass(frozen=True)
class Scale:
    """The scale on which a mean or a forecast is given.

    `function` and `shift` are those of a response such as log(y + 1), if it is to be undone.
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
        design = state.design
        if name == "link" and state.component.family.support.has_link:
            return cls(f"linear predictor of {design.response_label}", "mean", is_link=True)
        response = Expression(design.response)
        if name != "data" or response.is_name or response.outer_function == "cbind":
            return cls(design.response_label, state.reporting.statistic)
        function, shift = response.function_of(design.names.value)
        if function not in (*_INVERSES, "sqrt"):
            raise ModelError(
                "scale='data' can undo a logarithm or a square root, but not "
                f"{design.response}. Use scale='response', and transform the result."
            )
        return cls(design.names.value, "median", function=function, shift=shift)

    def __call__(self, values: Array) -> Array:
        """From the scale of the formula's response."""
        if not self.function:
            return values
        if self.function == "sqrt":
            return np.maximum(values, 0) ** 2 - self.shift
        return _INVERSES[self.function](values) - self.shift


# The curves of each cluster, and the times that they cover


class Span(NamedTuple):
    """The first and the last time of each of a cluster's curves."""

    first: Array
    last: Array

    @property
    def ends(self) -> tuple[float, float]:
        """The cluster's mean is unknown beyond them."""
        return self.first.min(), self.last.max()

    def is_well_seen(self, times: Array, reach: float) -> Array:
        """Whether more than a few of the curves come within `reach` of each time."""
        started = np.searchsorted(np.sort(self.first), times + reach, side="right")
        ended = np.searchsorted(np.sort(self.last), times - reach)
        return started - ended >= min(_ENOUGH_CURVES, len(self.first) / 2)


def spans(state: ResponseState, curves: FunctionalData, labels: Array) -> list[Span | None]:
    """Of each cluster; None if it has no members."""
    if access.is_lazy(curves):
        positions, curves = sample_by_cluster(state)
        labels = labels[positions]
    times = state.design.axis.encode(access.stored(curves, curves.names.time))
    starts = np.zeros(len(curves), int) if access.on_grid(curves) else starts_of(curves.lengths)
    first = times[starts]
    last = times[starts + curves.lengths - 1]
    members = (labels == cluster for cluster in state.fit.clusters)
    return [Span(first[each], last[each]) if each.any() else None for each in members]


def sample_by_cluster(state: ResponseState) -> tuple[Array, FunctionalData]:
    """The positions of the curves to draw, and those curves. Small clusters get some."""
    rng = np.random.default_rng(0)
    labels = state.used_labels
    observed = state.observed
    share = min(1.0, MOST_DRAWN / observed.sum())
    chosen = []
    for cluster in range(state.k + 1):  # 0 has the curves that were left out
        members = np.flatnonzero((labels == cluster) & observed)
        count = max(round(share * len(members)), _FEWEST_DRAWN)
        chosen.append(rng.choice(members, min(count, len(members)), replace=False))
    positions = np.sort(np.concatenate(chosen))
    return positions, access.loaded(state.data.isel(positions))


def warn_beyond_members(state: ResponseState, t: Times | None) -> None:
    """Warn of times within the data's range but well beyond some cluster's own curves."""
    if t is None or state.k == 1:
        return
    design = state.design
    low, high = design.domain
    slack = NEARBY * (high - low)
    times = design.axis.encode(t)
    times = times[(times >= low) & (times <= high)]

    too_short = []
    for cluster, span in enumerate(spans(state, state.data, state.used_labels), 1):
        if span is None:
            continue
        start, end = span.ends
        if np.any((times < start - slack) | (times > end + slack)):
            first, last = map(format_time, design.axis.decode(np.array([start, end])))
            too_short.append(f"cluster {cluster} only from {first} to {last}")
    if too_short:
        warn(
            f"The data show {'; '.join(too_short)}. At other values of {design.names.time} the "
            "mean is continued without support from data.",
            ExtrapolationWarning,
        )


# The categories of an ordinal response


def category_proba(state: ResponseState, t: Times | None, at: Settings | None) -> xr.DataArray:
    """The probability of each, over cluster, time and category."""
    scores = state.component.family.support.categories
    if not scores:
        raise ModelError("Only a response with family='ordinal' has categories.")
    design = state.design
    times, time_labels = resolve_times(state, t)
    columns = design.columns(design.rows_at(times, at))
    cumulative = []
    for k in range(state.k):
        predictive = state.prediction.predictive(k, columns)
        cumulative.append([predictive.cdf(np.array(score)) for score in scores])
    return labelled(
        np.diff(np.array(cumulative), axis=1, prepend=0).mT,
        "probability",
        cluster=state.fit.clusters,
        time=time_labels,
        category=_category_names(design, scores),
    )


def _category_names(design: Design, scores: Sequence[float]) -> list[Any]:
    if design.modelled_levels:
        return [design.modelled_levels[int(score)] for score in scores]
    return [int(score) if score % 1 == 0 else score for score in scores]


# Random effects, fitted values and residuals


def random_effects(state: ResponseState) -> xr.DataArray:
    """Σ_k τ_ik E(b_i | y_i, cluster k), over curve and term."""
    if not state.component.covariance.rank:
        raise ModelError("This fit has no random effects. Add some, as in 'y ~ t + (t | id)'.")
    units = state.units
    terms, _ = state.reporting.random_effects(units)
    positions = np.flatnonzero(state.observed)
    block = state.blocks.gather(positions)
    posterior = state.fit.training.posterior().values[state.places[positions]]
    effects = np.full((len(state.data), len(terms)), np.nan)
    effects[positions] = sum(
        posterior[:, k, None] * state.prediction.random_effects(block, k, units)
        for k in range(state.k)
    )
    return over_curves(state.data.ids, effects, "random_effect", term=terms)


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
    design = state.design
    model = state.prediction
    block = state.blocks.gather(positions)
    labels = state.labels[positions] - 1
    # Draws from a usual seed would repeat those of data that were simulated with it.
    rng = np.random.default_rng(list(b"residuals"))

    # Each curve's coefficients, by cluster: their best prediction, and a draw.
    best = {}
    drawn = {}
    place_in_cluster = np.empty(len(labels), dtype=int)
    for k in np.unique(labels).tolist():
        members = block.take(np.flatnonzero(labels == k))
        best[k] = model.own_coefficients(members, k)
        drawn[k] = model.own_coefficients(members, k, rng)
        place_in_cluster[labels == k] = np.arange(len(members))

    runs = []
    for run, points in _in_runs(state, curves):
        curve_of_point = np.repeat(run, points.lengths)
        fitted, scores = np.empty((2, len(points.response)))
        for k in np.unique(labels[run]).tolist():
            in_cluster = labels[curve_of_point] == k
            columns = points.columns.take(in_cluster)
            rows = place_in_cluster[curve_of_point[in_cluster]]
            fitted[in_cluster] = model.given_own(k, columns, best[k][rows]).mean
            given_draw = model.given_own(k, columns, drawn[k][rows])
            scores[in_cluster] = given_draw.normal_scores(points.response[in_cluster], rng)
        runs.append((fitted, scores))
    fitted, scores = np.concatenate(runs, axis=1)
    observed = design.response_values(design.observations(curves))
    return Pointwise(curves, observed, design.scale * fitted, scores)


def in_memory(state: ResponseState) -> tuple[Array, FunctionalData]:
    """The positions of the training curves that have points, and those curves."""
    return np.flatnonzero(state.observed), access.loaded(state.data)


def in_input_order(
    state: ResponseState, curves: FunctionalData, values: Array, name: str
) -> xr.DataArray:
    """Observations' values in the order of the input's rows, NaN for a dropped row."""
    ordered = values[access.input_order(curves)]
    kept = state.fit.responses[state.index].kept_rows
    if kept is not None:
        of_all_rows = np.full(len(kept), np.nan)
        of_all_rows[kept] = ordered
        ordered = of_all_rows
    return frozen(xr.DataArray(ordered, dims="obs", name=name))


def _in_runs(state: ResponseState, curves: FunctionalData) -> Iterator[tuple[Array, Points]]:
    """The positions and the points of a run of curves at a time."""
    for start in range(0, len(curves), _RUN):
        run = curves.isel(slice(start, start + _RUN))
        yield start + np.arange(len(run)), state.design.points(run, np.zeros(len(run), int))


# Simulation


def simulate(fit: State, rng: np.random.Generator) -> list[FunctionalData]:
    """For each response, new values at the training curves' times, with the clusters drawn."""
    data = fit.training.data
    block = data.blocks.gather(np.flatnonzero(data.observed))
    labels = np.zeros(len(fit.subjects.ids), dtype=int)
    labels[data.observed] = data.prior.membership.draw(block, fit.parameters.logits, rng)
    truths = fit.component.drawn(fit.parameters.components, labels, rng)
    return [
        _simulate_response(response, labels, truths[response.index], rng)
        for response in ResponseState.all_of(fit).values()
    ]


def _simulate_response(
    state: ResponseState, labels: Array, truth: Drawn, rng: np.random.Generator
) -> FunctionalData:
    """`labels` has each subject's cluster, from 0."""
    positions, curves = in_memory(state)
    subjects = state.places[positions]
    labels_in_truth = truth.labels[subjects]
    runs = [
        truth.prediction.simulate(points, labels_in_truth[run], rng)
        for run, points in _in_runs(state, curves)
    ]
    y = np.concatenate(runs)
    y *= state.design.scale

    curves, columns = _as_data(state.design, curves, y)
    variables = {name: wrap("obs", values, {}) for name, values in columns.items()}
    label = "label_" if "label" in state.fit.variables(state.design) else "label"
    variables[label] = wrap("curve", labels[subjects] + 1, {})
    return access.assigned(curves, variables)


def _as_data(
    design: Design, curves: FunctionalData, y: Array
) -> tuple[FunctionalData, dict[str, Array]]:
    """The columns from which the formula would read the response y, and curves to hold them.

    If the formula's arithmetic cannot be undone, the curves' column takes its text as a name.
    """
    response = Expression(design.response)
    value = design.names.value
    if design.extras.trials:
        successes_name, failures_name = response.argument_names()
        if successes_name != value:
            raise ModelError(
                "To simulate, make the successes in cbind() a column of their own."
            )
        trials = design.extras.trials_at(design.observations(curves))
        successes = np.round(y * trials)
        if failures_name:
            return curves, {failures_name: trials - successes, value: successes}
        return curves, {value: successes}

    function, shift = response.function_of(value)
    if function in _INVERSES and not shift:
        return curves, {value: _INVERSES[function](y)}
    return access.renamed(curves, {value: design.response_label}), {design.response_label: y}
