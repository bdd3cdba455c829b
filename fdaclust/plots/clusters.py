"""Plots of curves with their clusters' means, and of one curve's forecast.

Labels count from 1, and are 0 for a curve that the likelihood leaves out. A cluster's `index`
counts from 0.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import erf
from typing import Any, TypeAlias

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.core.em import cross_table
from fdaclust.curves import FunctionalData
from fdaclust.errors import DataError, ModelError, counted
from fdaclust.plots import style
from fdaclust.plots.diagnostics import draw_observed_means, label_response
from fdaclust.plots.style import AnyAxes, Lines, Look
from fdaclust.results.forecast import Request, forecast
from fdaclust.results.means import Means, Versus, as_settings
from fdaclust.results.prediction import Scale, Span, sample_by_cluster, spans
from fdaclust.results.state import ResponseState

_Setting: TypeAlias = Mapping[str, object]  # a value for each of some covariates

_POINTS = 200  # along a mean
_NEARBY = 0.04  # of the range of time
_MARGIN = 0.2  # of the data's range, up to which an axis follows a band beyond them
_TWO_SD = erf(2**0.5)  # the share of a normal within two standard deviations
_MOST_PANELS = 16
_MOST_BANDS = 6  # on one axes; more hide each other
_MOST_OVERLAID = 8  # clusters
_MOST_MEANS = 30  # in the panel of an iteration
_HALO = [patheffects.withStroke(linewidth=3.8, foreground="white")]


# Curves by cluster


def plot_clusters(
    state: ResponseState,
    ax: AnyAxes | None,
    panels: bool | None = None,
    scale: str = "response",
    curves: bool | None = None,
) -> Axes | Array:
    """Curves by cluster, with their means and ranges; outlying curves are grey."""
    picture = _ClusterPicture(state, scale, curves)
    if panels:
        return picture.in_panels(ax)
    if panels is None and ax is None and state.k > _MOST_OVERLAID:
        # Callers expect one Axes, from which to reach the figure.
        return picture.in_panels(None)[0]
    return picture.overlaid(style.one_axes(ax))


class _ClusterPicture:
    """A sample of curves and their clusters' means, to be drawn together or apart.

    A discrete response shows its observed means, and its curves only on request.
    """

    def __init__(self, state: ResponseState, scale: str, curves: bool | None) -> None:
        positions, sample = sample_by_cluster(state)
        self.state = state
        self.scale_name = scale
        self.scale = Scale.of(state, scale)
        if self.scale.is_link:
            raise ModelError("Observations have no link scale. Use the 'means' plot.")
        self.lines = _lines(state, sample, self.scale)
        self.labels = state.used_labels[positions]  # of the lines
        self.spans = spans(state, state.data, state.used_labels)
        self.is_discrete = state.component.family.support.is_discrete
        self.has_lines = not self.is_discrete if curves is None else curves

    def overlaid(self, ax: Axes) -> Axes:
        state = self.state
        has_ranges = state.k <= _MOST_BANDS
        if self.is_discrete:
            draw_observed_means([ax] * state.k, state)
        for index in range(state.k):
            self._draw_cluster(ax, index, has_ranges)
        self._keep_near_lines([ax])
        title = self._title(has_ranges) + _reference(state)
        label_response(ax, state, title, self.scale.label)
        is_outlying = self.labels == 0
        if self.has_lines and is_outlying.any():
            ax.set_ylim(ax.get_ylim())  # outlying curves may leave the frame
            self.lines.draw(ax, is_outlying, style.GREY, linestyle="--", alpha=0.4, zorder=0)
        _legend_of_clusters(ax, state, n_outlying=int((state.observed & ~state.used).sum()))
        return ax

    def in_panels(self, ax: AnyAxes | None) -> Array:
        state = self.state
        axes = style.several_axes(ax, state.k)
        if self.is_discrete:
            draw_observed_means(axes, state)
        for index, size in enumerate(_cluster_sizes(state)):
            self._draw_cluster(axes[index], index, has_range=True)
            title = f"Cluster {index + 1} ({counted(size, 'curve')})"
            label_response(axes[index], state, title, self.scale.label)
        self._keep_near_lines(axes)
        if ax is None:
            _keep_outer_labels(axes)
            if state.design.covariates.reference:
                note = f"{self.scale.statistic.capitalize()}s {_reference(state).strip()}"
                axes[0].figure.suptitle(note, fontsize="medium", parse_math=False)
        return axes

    def _draw_cluster(self, ax: Axes, index: int, has_range: bool) -> None:
        if self.has_lines:
            self.lines.draw(ax, self.labels == index + 1, style.colour(index))
        band = has_range and not self.is_discrete
        span = self.spans[index]
        _draw_mean(ax, self.state, index, span, self.scale_name, band=band, numbered=not band)

    def _keep_near_lines(self, axes: Iterable[Axes]) -> None:
        drawn = np.flatnonzero(self.labels)
        if self.has_lines and drawn.size:
            y = np.concatenate([self.lines.points[i][:, 1] for i in drawn])
            for ax in axes:
                _keep_near(ax, y)

    def _title(self, has_ranges: bool) -> str:
        state = self.state
        if self.is_discrete:
            title = "Cluster means: fitted (lines) and observed (dots)"
            if state.design.covariates.reference:
                title += ", both"  # are at the covariates on the next line
            return title
        title = f"Cluster {self.scale.statistic}s"
        if has_ranges:
            title += " and 95% ranges"
        if len(self.labels) < state.observed.sum():
            title += f", with {len(self.labels)} of {len(state.data):,} curves"
        return title


def plot_classes(
    state: ResponseState, axes: Array, names: Sequence[str], class_of_cluster: Array
) -> None:
    """A panel for each class, with the curves and the means of its clusters."""
    positions, sample = sample_by_cluster(state)
    scale = Scale.of(state, "response")
    lines = _lines(state, sample, scale)
    labels = state.used_labels
    is_discrete = state.component.family.support.is_discrete
    panel_of_cluster = axes[class_of_cluster]
    if is_discrete:
        draw_observed_means(panel_of_cluster, state)
    for index, span in enumerate(spans(state, state.data, labels)):
        panel = panel_of_cluster[index]
        if not is_discrete:
            lines.draw(panel, labels[positions] == index + 1, style.colour(index))
        _draw_mean(panel, state, index, span)
    sizes = np.bincount(class_of_cluster[labels[labels > 0] - 1], minlength=len(names))
    for panel, name, size in zip(axes, names, sizes, strict=True):
        label_response(panel, state, f"{name} ({counted(size, 'curve')})", scale.label)
        if not is_discrete:
            _keep_near(panel, np.concatenate([points[:, 1] for points in lines.points]))


def plot_iterations(
    state: ResponseState, ax: AnyAxes | None, iterations: Sequence[int] | None = None
) -> Array:
    """The partition as it stood at some rows of the history."""
    n_rows = len(state.fit.path)
    last = n_rows - 1
    if iterations is None:
        iterations = sorted({min(row, last) for row in (0, 1, 2, 4, 8, last)})
    if not len(iterations) or any(row not in range(-n_rows, n_rows) for row in iterations):
        raise ModelError(f"iterations must list rows of the history, from 0 to {last}.")
    positions, curves = sample_by_cluster(state)
    training = state.fit.training
    lines = _lines(state, curves, Scale.of(state, "response"))
    axes = style.several_axes(ax, len(iterations))
    block = training.blocks.gather(state.places[positions])
    for panel, iteration in zip(axes, iterations, strict=True):
        parameters = state.fit.path[iteration]
        likeliest = training.model.posterior(block, parameters).argmax(axis=0)
        order = _order_like(state.labels[positions], likeliest + 1, parameters.k)
        labels = np.argsort(order)[likeliest] + 1
        then = ResponseState(replace(state.fit, path=(parameters.take(order),)), state.index)
        for index, span in enumerate(spans(then, curves, labels)):
            if span is not None:
                lines.draw(panel, labels == index + 1, style.colour(index))
                if parameters.k <= _MOST_MEANS:
                    _draw_mean(panel, then, index, span)
        label_response(panel, state, f"Iteration {iteration % n_rows}: K = {parameters.k}")
    if ax is None:
        _keep_outer_labels(axes)
    return axes


def _order_like(final: Array, labels: Array, k: int) -> Array:
    """An order of k clusters in which most curves keep their final label, and so its colour."""
    from scipy.optimize import linear_sum_assignment

    table = cross_table(final, labels, max(k, final.max()) + 1)[1:, 1 : k + 1]
    tie_breaker = 1e-3 * np.eye(*table.shape)
    _, order = linear_sum_assignment(table + tie_breaker, maximize=True)
    return order


# Means with bands


def plot_means(
    state: ResponseState,
    ax: AnyAxes | None,
    band: str = "confidence",
    level: float = 0.95,
    at: _Setting | None = None,
    scale: str = "response",
    derivative: int = 0,
    versus: Versus = None,
    simultaneous: bool = False,
    panels: bool = True,
) -> Axes | Array:
    """Mean curves with bands; a panel, or a line, for each combination of listed covariates."""
    settings, varying = _combinations(at)
    members = spans(state, state.data, state.used_labels)
    kind = f"simultaneous {band}" if simultaneous else band
    title = f"Cluster {Scale.of(state, scale).statistic}s with {100 * level:g}% {kind} bands"

    def draw(panel: Axes, setting: _Setting, variant: int, heading: str) -> None:
        """All clusters' means at one setting."""
        for index, span in enumerate(members):
            if span is None:
                continue
            times = state.design.times_within(*span.ends, _POINTS)
            means = Means(state, times, setting, scale, derivative)
            bands = means.bands(band, level, False, simultaneous, versus)
            mean, *limits = bands.isel(cluster=index).to_array().values
            look = _look(index, variant, state.k)
            _draw_line(panel, state, times, span, mean, limits, look, alpha=0.2)
            _number_line(panel, state, times, mean, index)
        y = means.label
        if versus is not None:
            panel.axhline(0, color=style.GREY, linewidth=0.8)
            heading += f"\nless {_describe_versus(versus)}"
            y = f"difference in {y}"
        label_response(panel, state, heading.strip(), y)

    if panels and len(settings) > 1:
        axes = style.several_axes(ax, len(settings))
        for panel, setting in zip(axes, settings, strict=True):
            draw(panel, setting, 0, _reference(state, setting))
        _legend_of_clusters(axes[-1], state)
        if ax is None:
            _keep_outer_labels(axes)
            axes[0].figure.suptitle(title, fontsize="medium")
        return axes

    ax = style.one_axes(ax)
    for variant, setting in enumerate(settings):
        draw(ax, setting, variant, title + _reference(state, setting, but=varying))
    if len(settings) > 1:
        _legend_of_settings(ax, state.k, settings, varying)
    else:
        _legend_of_clusters(ax, state)
    return ax


def _combinations(at: _Setting | None) -> tuple[list[_Setting], list[str]]:
    """Every combination of the listed values, and the covariates that have several."""
    choices = {
        name: list(values) if np.ndim(values) else [values]
        for name, values in as_settings(at).items()
    }
    settings: list[_Setting] = [
        dict(zip(choices, values, strict=True)) for values in product(*choices.values())
    ]
    if not 0 < len(settings) <= _MOST_PANELS:
        raise ModelError(f"at= makes {len(settings)} panels. List 1 to {_MOST_PANELS} values.")
    return settings, [name for name, values in choices.items() if len(values) > 1]


def _describe_versus(versus: Versus) -> str:
    if isinstance(versus, Mapping):
        return f"those at {_listed(versus)}"
    return f"that of cluster {versus}"


# A forecast


def plot_forecast(
    state: ResponseState,
    ax: Axes | None,
    new: Any = None,
    t: ArrayLike | None = None,
    level: float = 0.95,
    scale: str = "response",
) -> Axes:
    """One curve's points, and its forecast from its first time on."""
    design = state.design
    scored = state.fit.score(new, in_memory=new is not None)
    curves = scored.data.curves[state.index]
    if new is None or curves is None or len(scored.data.subjects.ids) != 1:
        raise DataError("Pass one curve as new=: its rows of a table, or fit.data.sel(id).")
    ax = style.one_axes(ax)
    rows = design.observations(curves)
    seen = rows.columns[design.names.time]
    posterior = scored.posterior().values[0]
    likeliest = int(posterior.argmax())
    if t is None:
        # As far as the members of its cluster reach.
        span = spans(state, state.data, state.used_labels)[likeliest]
        _, end = span.ends if span else design.domain
        times = design.times_within(seen.min(), max(end, seen.max()), _POINTS)
    else:
        times = design.axis.encode(t)
    predicted = forecast(state, scored, Request(times, level, scale)).isel(curve=0)

    x = style.positions(design.axis, times)
    lower = predicted["lower"].values
    upper = predicted["upper"].values
    ax.fill_between(x, lower, upper, color=style.colour(likeliest), alpha=0.2, linewidth=0)
    ax.plot(x, predicted["mean"].values, **style.line_style(likeliest))
    shown = Scale.of(state, scale)
    ax.plot(style.positions(design.axis, seen), shown(design.response_values(rows)), "ko", ms=4)
    title = (
        f"{design.names.id} {curves.ids[0]}: {100 * level:g}% forecast; cluster "
        f"{likeliest + 1} has probability {posterior[likeliest]:.2f}"
    )
    label_response(ax, state, title, shown.label)
    return ax


# Lines


def _lines(state: ResponseState, curves: FunctionalData, scale: Scale) -> Lines:
    design = state.design
    values = design.response_values(design.observations(curves))
    return Lines.of(curves, design.axis, scale(values))


def _draw_mean(
    ax: Axes,
    state: ResponseState,
    index: int,
    span: Span | None,
    scale: str = "response",
    band: bool = False,
    numbered: bool = False,
) -> None:
    """One cluster's mean over its members' times; the `band` holds 95% of their values."""
    if span is None:
        return
    times = state.design.times_within(*span.ends, _POINTS)
    means = Means(state, times, scale=scale)
    mean = means.of_cluster(index)
    limits = list(means.central_range(index, _TWO_SD)) if band else []
    _draw_line(ax, state, times, span, mean, limits, _look(index, 0, state.k), alpha=0.1)
    if numbered:
        _number_line(ax, state, times, mean, index)


def _look(index: int, variant: int, k: int) -> Look:
    """A cluster has a colour, and overlaid covariates a dash, or a colour if k is 1."""
    look = style.line_style(index if k > 1 else variant)
    look["label"] = str(index + 1)
    if k > 1 and variant > 0:
        look["linestyle"] = style.dash(variant)
    return look


def _draw_line(
    ax: Axes,
    state: ResponseState,
    times: Array,
    span: Span,
    mean: Array,
    limits: list[Array],
    look: Look,
    alpha: float,
) -> None:
    """A mean and any band; where the cluster has hardly any curves, a dotted line alone."""
    x = style.positions(state.design.axis, times)
    is_seen = span.is_well_seen(times, _NEARBY * state.design.time_span)
    if limits:
        lower, upper = limits
        lighter = np.divide(look["color"], style.DARKER).clip(max=1)
        ax.fill_between(x, lower, upper, where=is_seen, color=lighter, alpha=alpha, linewidth=0)
    ax.plot(x, np.where(is_seen, mean, np.nan), **look, path_effects=_HALO, zorder=3)
    if not is_seen.all():
        ax.plot(x, mean, color=look["color"], linestyle=":", linewidth=1, zorder=2)


def _number_line(ax: Axes, state: ResponseState, times: Array, y: Array, index: int) -> None:
    """Among many, a line also carries its number, staggered to avoid its neighbours'."""
    if state.k <= _MOST_BANDS:
        return
    x = style.positions(state.design.axis, times)
    point = int((index + 0.5) / state.k * len(times))
    ax.text(
        x[point],
        y[point],
        str(index + 1),
        size=7,
        ha="center",
        va="center",
        bbox={"boxstyle": "circle,pad=0.15", "fc": "white", "ec": style.colour(index)},
        zorder=4,
        clip_on=True,
    )


# Limits, labels and legends


def _keep_near(ax: Axes, y: Array) -> None:
    """A band may run far from the data, above all if it was symmetric in logarithms."""
    low, high = ax.get_ylim()
    margin = _MARGIN * np.ptp(y)
    if margin:
        ax.set_ylim(max(low, y.min() - margin), min(high, y.max() + margin))


def _keep_outer_labels(grid: Array) -> None:
    for panel in grid:
        if not panel.get_subplotspec().is_first_col():
            panel.set_ylabel("")
        if not any(tick.label1.get_visible() for tick in panel.xaxis.get_major_ticks()):
            panel.set_xlabel("")


def _cluster_sizes(state: ResponseState) -> Array:
    return np.bincount(state.used_labels, minlength=state.k + 1)[1:]


def _legend_of_clusters(ax: Axes, state: ResponseState, n_outlying: int = 0) -> None:
    looks = [style.line_style(index) for index in range(state.k)]
    names = [f"{label} ({size:,})" for label, size in enumerate(_cluster_sizes(state), 1)]
    if n_outlying:
        looks.append({"color": style.GREY, "linestyle": "--", "linewidth": 0.7})
        names.append(f"outlying ({n_outlying:,})")
    style.legend(ax, looks, names, "Cluster (size)")


def _legend_of_settings(ax: Axes, k: int, settings: list[_Setting], varying: list[str]) -> None:
    looks = []
    names = []
    for index in range(k):
        for variant, setting in enumerate(settings):
            text = _listed({name: setting[name] for name in varying})
            looks.append(_look(index, variant, k))
            names.append(f"{index + 1}: {text}" if k > 1 else text)
    style.legend(ax, looks, names, "Cluster" if k > 1 else "")


def _reference(
    state: ResponseState, at: _Setting | None = None, but: Sequence[str] = ()
) -> str:
    """A further line for a title, with the covariates at which the means are drawn."""
    setting = {**state.design.covariates.reference, **(at or {})}
    shown = {name: value for name, value in setting.items() if name not in but}
    return f"\nat {_listed(shown)}" if shown else ""


def _listed(setting: _Setting) -> str:
    return ", ".join(
        f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in setting.items()
    )
