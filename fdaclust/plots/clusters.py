"""Plots of curves with their clusters' means."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import erf
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes

from fdaclust._typing import Array
from fdaclust.core.starts import cross_table
from fdaclust.curves import FunctionalData
from fdaclust.errors import DataError, ModelError, counted
from fdaclust.plots import style
from fdaclust.plots.curves import Lines
from fdaclust.plots.observed import draw_observed_means, label_response
from fdaclust.results.forecast import Request, forecast
from fdaclust.results.means import Means, as_settings
from fdaclust.results.members import sample_by_cluster, time_ranges
from fdaclust.results.response_state import ResponseState
from fdaclust.results.scales import Scale

_POINTS = 200
_MOST_PANELS = 16
_TWO_SD = erf(2**0.5)  # the share of a normal within two standard deviations
_MOST_BANDS = 6  # on one axes; more hide each other
_MOST_OVERLAID = 8  # clusters
_HALO = [patheffects.withStroke(linewidth=3.8, foreground="white")]


def plot_clusters(
    state: ResponseState, ax: Any, panels: bool | None = None, scale: str = "response"
) -> Any:
    """Curves by cluster, with their means and ranges; wild curves are grey."""
    k, labels = state.k, state.used_labels
    if panels is None and ax is None and k > _MOST_OVERLAID:
        # Callers expect one Axes, from which to reach the figure.
        return plot_clusters(state, None, True, scale)[0]
    chosen, curves = sample_by_cluster(state)
    is_discrete = state.component.family.support.is_discrete
    if (shown := Scale.of(state, scale)).is_link:
        raise ModelError("Observations have no link scale. Use the 'means' plot.")
    lines, ranges = _lines(state, curves, shown), time_ranges(state, state.data, labels)
    axes = style.several_axes(ax, k) if panels else [style.one_axes(ax)] * k
    sizes = np.bincount(labels, minlength=k + 1)[1:]
    if is_discrete:
        draw_observed_means(axes, state)
    for index, each in enumerate(axes):
        if not is_discrete:
            lines.draw(each, labels[chosen] == index + 1, style.colour(index))
        _draw_mean(
            each,
            state,
            index,
            ranges[index],
            band=not is_discrete and bool(panels or k <= _MOST_BANDS),
            scale=scale,
        )
        if panels:
            label_response(
                each,
                state,
                f"Cluster {index + 1} ({counted(sizes[index], 'curve')})",
                shown.label,
            )
    if shown.function:
        # A range that was symmetric in logarithms would dwarf the data.
        y = shown(state.design.response_values(state.design.observations(curves)))
        for each in axes:
            each.set_ylim(y.min() - np.ptp(y) / 20, y.max() + np.ptp(y) / 20)
    if panels:
        _keep_outer_labels(axes, ax is None)
        if ax is None and state.design.covariates.reference:
            note = "Means " + _reference(state).strip()
            axes[0].figure.suptitle(note, fontsize="medium", parse_math=False)
        return axes
    title = f"Cluster {shown.statistic}s" + (" and 95% ranges" if k <= _MOST_BANDS else "")
    if is_discrete:
        title = "Cluster means: fitted (lines) and observed (dots)"
        title += ", both" * bool(state.design.covariates.reference)
    elif len(chosen) < state.observed.sum():
        title += f", with {len(chosen)} of {len(state.data):,} curves"
    label_response(axes[0], state, title + _reference(state), shown.label)
    wild = labels[chosen] == 0
    if wild.any():
        axes[0].set_ylim(axes[0].get_ylim())  # wild curves may leave the frame
        lines.draw(axes[0], wild, style.GREY, linestyle="--", alpha=0.4, zorder=0)
    _legend(axes[0], sizes, int((state.observed & ~state.used).sum()))
    return axes[0]


def plot_means(
    state: ResponseState,
    ax: Any,
    band: str = "confidence",
    level: float = 0.95,
    at: Mapping[str, Any] | None = None,
    scale: str = "response",
    derivative: int = 0,
) -> Any:
    """Mean curves with pointwise bands; a panel for each combination of listed covariates."""
    given = {name: list(v) if np.ndim(v) else [v] for name, v in as_settings(at).items()}
    settings = [dict(zip(given, each, strict=True)) for each in product(*given.values())]
    if not 0 < len(settings) <= _MOST_PANELS:
        raise ModelError(f"at= makes {len(settings)} panels. List 1 to {_MOST_PANELS} values.")
    is_one, labels = len(settings) == 1, state.used_labels
    axes = [style.one_axes(ax)] if is_one else style.several_axes(ax, len(settings))
    spans, shown = time_ranges(state, state.data, labels), Scale.of(state, scale)
    title = f"Cluster {shown.statistic}s with {100 * level:g}% {band} bands"
    for each, one in zip(axes, settings, strict=True):
        for index, span in enumerate(spans):
            if span is not None:
                times = state.design.times_within(*span, _POINTS)
                means = Means(state, times, one, scale, derivative)
                found = means.bands(band, level, False).isel(cluster=index)
                x = style.positions(state.design.axis, times)
                _shade(each, x, found["lower"].values, found["upper"].values, index, 0.2)
                _line(each, x, found["mean"].values, index, state.k)
        label_response(
            each, state, (title * is_one + _reference(state, one)).strip(), means.label
        )
    _legend(axes[-1], np.bincount(labels, minlength=state.k + 1)[1:], 0)
    if not is_one and ax is None:
        _keep_outer_labels(axes, True)
        axes[0].figure.suptitle(title, fontsize="medium")
    return axes[0] if is_one else axes


def plot_forecast(
    state: ResponseState,
    ax: Axes | None,
    new: Any = None,
    t: Any = None,
    level: float = 0.95,
    scale: str = "response",
) -> Axes:
    """One curve's points, and its forecast from its first time on."""
    scored, design = state.fit.score(new, in_memory=new is not None), state.design
    curves = scored.data.curves[state.index]
    if new is None or curves is None or len(scored.data.subjects.ids) != 1:
        raise DataError("Pass one curve as new=: its rows of a table, or fit.data.sel(id).")
    ax, rows = style.one_axes(ax), design.observations(curves)
    seen, posterior = rows.columns[design.names.time], scored.posterior().values[0]
    likeliest = int(posterior.argmax())
    ranges = time_ranges(state, state.data, state.used_labels)
    end = max((ranges[likeliest] or design.domain)[1], seen.max())
    times = (
        design.times_within(seen.min(), end, _POINTS) if t is None else design.axis.encode(t)
    )
    found = forecast(state, scored, Request(times, level, scale)).isel(curve=0)
    shown = Scale.of(state, scale)
    x = style.positions(design.axis, times)
    _shade(ax, x, found["lower"].values, found["upper"].values, likeliest, 0.2)
    ax.plot(x, found["mean"].values, **style.line_style(likeliest))
    ax.plot(style.positions(design.axis, seen), shown(design.response_values(rows)), "ko", ms=4)
    label_response(
        ax,
        state,
        f"{design.names.id} {curves.ids[0]}: {100 * level:g}% forecast; cluster "
        f"{likeliest + 1} has probability {posterior[likeliest]:.2f}",
        shown.label,
    )
    return ax


def plot_iterations(
    state: ResponseState, ax: Any, iterations: Sequence[int] | None = None
) -> Array:
    """The partition as it stood at some rows of the history."""
    last = len(state.fit.path) - 1
    if iterations is None:
        iterations = sorted({min(i, last) for i in (0, 1, 2, 4, 8, last)})
    if not len(iterations) or any(i not in range(-last - 1, last + 1) for i in iterations):
        raise ModelError(f"iterations must list rows of the history, from 0 to {last}.")
    positions, curves = sample_by_cluster(state)
    scored, lines = state.fit.training, _lines(state, curves, Scale.of(state, "response"))
    axes = style.several_axes(ax, len(iterations))
    block = scored.blocks.gather(state.places[positions])
    for each, iteration in zip(axes, iterations, strict=True):
        parameters = state.fit.path[iteration]
        labels = scored.model.posterior(block, parameters).argmax(axis=0)
        order = _order_like(state.labels[positions], labels + 1, parameters.k)
        labels = np.argsort(order)[labels] + 1
        then = ResponseState(replace(state.fit, path=(parameters.take(order),)), state.index)
        for index, span in enumerate(time_ranges(then, curves, labels)):
            if span is not None:
                lines.draw(each, labels == index + 1, style.colour(index))
                if parameters.k <= 5 * _MOST_BANDS:
                    _draw_mean(each, then, index, span, band=False, numbered=False)
        label_response(each, state, f"Iteration {iteration % (last + 1)}: K = {parameters.k}")
    _keep_outer_labels(axes, ax is None)
    return axes


def _order_like(final: Array, labels: Array, k: int) -> Array:
    """An order of k clusters in which most curves keep their final label, and so its colour."""
    from scipy.optimize import linear_sum_assignment

    table = cross_table(final, labels, max(k, final.max()) + 1)[1:, 1 : k + 1]
    return linear_sum_assignment(table + 1e-3 * np.eye(*table.shape), maximize=True)[1]


def _lines(state: ResponseState, curves: FunctionalData, scale: Scale) -> Lines:
    design = state.design
    return Lines.of(
        curves, design.axis, scale(design.response_values(design.observations(curves)))
    )


def _draw_mean(
    ax: Axes,
    state: ResponseState,
    index: int,
    span: tuple[float, float] | None,
    band: bool,
    numbered: bool = True,
    scale: str = "response",
) -> None:
    if span is None:
        return
    times = state.design.times_within(*span, _POINTS)
    means, x = Means(state, times, scale=scale), style.positions(state.design.axis, times)
    mean = means.of_cluster(index)
    if band:
        low, high = means.central_range(index, _TWO_SD)
        _shade(ax, x, low, high, index, 0.1)
    _line(ax, x, mean, index, state.k if numbered and not band else 1)


def _shade(ax: Axes, x: Array, low: Array, high: Array, index: int, alpha: float) -> None:
    ax.fill_between(x, low, high, color=style.colour(index), alpha=alpha, linewidth=0)


def _line(ax: Axes, x: Array, y: Array, index: int, among: int) -> None:
    """Among many, a line also carries its number, staggered to avoid its neighbours'."""
    ax.plot(x, y, **style.line_style(index), path_effects=_HALO, zorder=3, label=str(index + 1))
    if among > _MOST_BANDS:
        at = int((index + 0.5) / among * len(x))
        box = {"boxstyle": "circle,pad=0.15", "fc": "white", "ec": style.colour(index)}
        ax.text(
            x[at], y[at], str(index + 1), size=7, ha="center", va="center", bbox=box, zorder=4
        )


def _keep_outer_labels(axes: Any, is_own_grid: bool) -> None:
    for each in axes if is_own_grid else []:
        if not each.get_subplotspec().is_first_col():
            each.set_ylabel("")
        if not any(tick.label1.get_visible() for tick in each.xaxis.get_major_ticks()):
            each.set_xlabel("")


def _legend(ax: Axes, sizes: Array, n_wild: int) -> None:
    styles = [style.line_style(index) for index in range(len(sizes))]
    names = [f"{index + 1} ({size:,})" for index, size in enumerate(sizes)]
    if n_wild:
        styles.append({"color": style.GREY, "linestyle": "--", "linewidth": 0.7})
        names.append(f"wild ({n_wild:,})")
    style.legend(ax, styles, names, "Cluster (size)")


def _reference(state: ResponseState, at: Mapping[str, Any] | None = None) -> str:
    settings = {**state.design.covariates.reference, **(at or {})}
    listed = [
        f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in settings.items()
    ]
    return f"\nat {', '.join(listed)}" if listed else ""
