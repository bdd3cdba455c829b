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
from fdaclust.core.em import cross_table
from fdaclust.curves import FunctionalData
from fdaclust.errors import DataError, ModelError, counted
from fdaclust.plots import style
from fdaclust.plots.diagnostics import draw_observed_means, label_response
from fdaclust.plots.style import Lines
from fdaclust.results.forecast import Request, forecast
from fdaclust.results.means import Means, Versus, as_settings
from fdaclust.results.prediction import Scale, Span, sample_by_cluster, spans
from fdaclust.results.state import ResponseState

_POINTS = 200
_NEARBY = 0.04  # of the range of time
_MARGIN = 0.2  # of the data's range, up to which an axis follows a band beyond them
_MOST_PANELS = 16
_TWO_SD = erf(2**0.5)  # the share of a normal within two standard deviations
_MOST_BANDS = 6  # on one axes; more hide each other
_MOST_OVERLAID = 8  # clusters
_HALO = [patheffects.withStroke(linewidth=3.8, foreground="white")]


def plot_clusters(
    state: ResponseState,
    ax: Any,
    panels: bool | None = None,
    scale: str = "response",
    curves: bool | None = None,
) -> Any:
    """Curves by cluster, with their means and ranges; outlying curves are grey."""
    k, labels = state.k, state.used_labels
    if panels is None and ax is None and k > _MOST_OVERLAID:
        # Callers expect one Axes, from which to reach the figure.
        return plot_clusters(state, None, True, scale, curves)[0]
    chosen, sample = sample_by_cluster(state)
    is_discrete = state.component.family.support.is_discrete
    if (shown := Scale.of(state, scale)).is_link:
        raise ModelError("Observations have no link scale. Use the 'means' plot.")
    lines, ranges = _lines(state, sample, shown), spans(state, state.data, labels)
    axes = style.several_axes(ax, k) if panels else [style.one_axes(ax)] * k
    sizes = np.bincount(labels, minlength=k + 1)[1:]
    has_lines = not is_discrete if curves is None else curves
    if is_discrete:
        draw_observed_means(axes, state)
    for index, each in enumerate(axes):
        if has_lines:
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
    if has_lines and (drawn := np.flatnonzero(labels[chosen])).size:
        y = np.concatenate([lines.points[i][:, 1] for i in drawn])
        for each in axes:
            _keep_near(each, y)
    if panels:
        _keep_outer_labels(axes, ax is None)
        if ax is None and state.design.covariates.reference:
            note = f"{shown.statistic.capitalize()}s " + _reference(state).strip()
            axes[0].figure.suptitle(note, fontsize="medium", parse_math=False)
        return axes
    title = f"Cluster {shown.statistic}s" + (" and 95% ranges" if k <= _MOST_BANDS else "")
    if is_discrete:
        title = "Cluster means: fitted (lines) and observed (dots)"
        title += ", both" * bool(state.design.covariates.reference)
    elif len(chosen) < state.observed.sum():
        title += f", with {len(chosen)} of {len(state.data):,} curves"
    label_response(axes[0], state, title + _reference(state), shown.label)
    outlying = labels[chosen] == 0
    if outlying.any() and has_lines:
        axes[0].set_ylim(axes[0].get_ylim())  # outlying curves may leave the frame
        lines.draw(axes[0], outlying, style.GREY, linestyle="--", alpha=0.4, zorder=0)
    _legend(axes[0], sizes, int((state.observed & ~state.used).sum()))
    return axes[0]


def plot_classes(
    state: ResponseState, axes: Array, names: Sequence[str], owners: Array
) -> None:
    """A panel for each class, with the curves and the means of the clusters that it owns."""
    (chosen, sample), shown = sample_by_cluster(state), Scale.of(state, "response")
    lines, labels = _lines(state, sample, shown), state.used_labels
    is_discrete, panels = state.component.family.support.is_discrete, list(axes[owners])
    if is_discrete:
        draw_observed_means(panels, state)
    for index, span in enumerate(spans(state, state.data, labels)):
        if not is_discrete:
            lines.draw(panels[index], labels[chosen] == index + 1, style.colour(index))
        _draw_mean(panels[index], state, index, span, band=False, numbered=False)
    sizes = np.bincount(owners[labels[labels > 0] - 1], minlength=len(names))
    for each, name, size in zip(axes, names, sizes, strict=True):
        label_response(each, state, f"{name} ({counted(size, 'curve')})", shown.label)
        if not is_discrete:
            _keep_near(each, np.concatenate([points[:, 1] for points in lines.points]))


def plot_means(
    state: ResponseState,
    ax: Any,
    band: str = "confidence",
    level: float = 0.95,
    at: Mapping[str, Any] | None = None,
    scale: str = "response",
    derivative: int = 0,
    versus: Versus = None,
    simultaneous: bool = False,
    panels: bool = True,
) -> Any:
    """Mean curves with bands; a panel, or a line, for each combination of listed covariates."""
    given = {name: list(v) if np.ndim(v) else [v] for name, v in as_settings(at).items()}
    settings = [dict(zip(given, each, strict=True)) for each in product(*given.values())]
    if not 0 < len(settings) <= _MOST_PANELS:
        raise ModelError(f"at= makes {len(settings)} panels. List 1 to {_MOST_PANELS} values.")
    is_one, labels = len(settings) == 1 or not panels, state.used_labels
    axes = (
        [style.one_axes(ax)] * len(settings)
        if is_one
        else style.several_axes(ax, len(settings))
    )
    members, shown = spans(state, state.data, labels), Scale.of(state, scale)
    kind = f"simultaneous {band}" if simultaneous else band
    title = f"Cluster {shown.statistic}s with {100 * level:g}% {kind} bands"
    overlaid = (
        [_listed({n: v for n, v in one.items() if len(given[n]) > 1}) for one in settings]
        if is_one
        else [""]
    )
    for j, (each, one) in enumerate(zip(axes, settings, strict=True)):
        for index, span in enumerate(members):
            if span is not None:
                times = state.design.times_within(*span.ends, _POINTS)
                means = Means(state, times, one, scale, derivative)
                found = means.bands(band, level, False, simultaneous, versus)
                look = _look(index, j * is_one, state.k)
                _draw(
                    each,
                    state,
                    times,
                    span,
                    found.isel(cluster=index).to_array().values,
                    look,
                    0.2,
                )
                _number(each, state, times, found["mean"].values[index], index, state.k)
        note = _reference(state, one, [n for n in given if is_one and len(given[n]) > 1])
        if versus is not None:
            each.axhline(0, color=style.GREY, linewidth=0.8)
            note += "\nless " + (
                f"those at {_listed(versus)}"
                if isinstance(versus, Mapping)
                else f"that of cluster {versus}"
            )
        label_response(
            each,
            state,
            (title * is_one + note).strip(),
            "difference in " * (versus is not None) + means.label,
        )
    if len(overlaid) > 1:
        pairs = list(product(range(state.k), enumerate(overlaid)))
        names = [f"{k + 1}: " * (state.k > 1) + name for k, (_, name) in pairs]
        style.legend(
            axes[0],
            [_look(k, j, state.k) for k, (j, _) in pairs],
            names,
            "Cluster" * (state.k > 1),
        )
    else:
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
    ranges = spans(state, state.data, state.used_labels)
    end = max(span.ends[1] if (span := ranges[likeliest]) else design.domain[1], seen.max())
    times = (
        design.times_within(seen.min(), end, _POINTS) if t is None else design.axis.encode(t)
    )
    found = forecast(state, scored, Request(times, level, scale)).isel(curve=0)
    shown = Scale.of(state, scale)
    x = style.positions(design.axis, times)
    ax.fill_between(
        x,
        found["lower"].values,
        found["upper"].values,
        color=style.colour(likeliest),
        alpha=0.2,
        linewidth=0,
    )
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
        for index, span in enumerate(spans(then, curves, labels)):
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
    span: Span | None,
    band: bool,
    numbered: bool = True,
    scale: str = "response",
) -> None:
    if span is None:
        return
    times = state.design.times_within(*span.ends, _POINTS)
    means = Means(state, times, scale=scale)
    curves = [means.of_cluster(index), *(means.central_range(index, _TWO_SD) if band else [])]
    _draw(ax, state, times, span, curves, _look(index, 0, state.k), 0.1)
    _number(ax, state, times, curves[0], index, state.k if numbered and not band else 1)


def _look(index: int, setting: int, k: int) -> dict[str, Any]:
    """A cluster has a colour, and overlaid covariates a dash, or a colour if k is 1."""
    look = style.line_style(index if k > 1 else setting) | {"label": str(index + 1)}
    return look | {"linestyle": style.dash(setting)} if setting and k > 1 else look


def _draw(
    ax: Axes,
    state: ResponseState,
    times: Array,
    span: Span,
    curves: Any,
    look: dict[str, Any],
    alpha: float,
) -> None:
    """A mean and any band; where the cluster has hardly any curves, a dotted line alone."""
    x, (mean, *band) = style.positions(state.design.axis, times), curves
    is_seen = span.is_well_seen(times, _NEARBY * state.design.time_span)
    if band:
        ax.fill_between(
            x,
            band[0],
            band[1],
            where=is_seen,
            color=np.divide(look["color"], style.DARKER).clip(max=1),
            alpha=alpha,
            linewidth=0,
        )
    ax.plot(x, np.where(is_seen, mean, np.nan), **look, path_effects=_HALO, zorder=3)
    if not is_seen.all():
        ax.plot(x, mean, color=look["color"], linestyle=":", linewidth=1, zorder=2)


def _number(
    ax: Axes, state: ResponseState, times: Array, y: Array, index: int, among: int
) -> None:
    """Among many, a line also carries its number, staggered to avoid its neighbours'."""
    if among > _MOST_BANDS:
        x, at = (
            style.positions(state.design.axis, times),
            int((index + 0.5) / among * len(times)),
        )
        box = {"boxstyle": "circle,pad=0.15", "fc": "white", "ec": style.colour(index)}
        ax.text(
            x[at],
            y[at],
            str(index + 1),
            size=7,
            ha="center",
            va="center",
            bbox=box,
            zorder=4,
            clip_on=True,
        )


def _keep_near(ax: Axes, y: Array) -> None:
    """A band may run far from the data, above all if it was symmetric in logarithms."""
    low, high = ax.get_ylim()
    if margin := _MARGIN * np.ptp(y):
        ax.set_ylim(max(low, y.min() - margin), min(high, y.max() + margin))


def _keep_outer_labels(axes: Any, is_own_grid: bool) -> None:
    for each in axes if is_own_grid else []:
        if not each.get_subplotspec().is_first_col():
            each.set_ylabel("")
        if not any(tick.label1.get_visible() for tick in each.xaxis.get_major_ticks()):
            each.set_xlabel("")


def _legend(ax: Axes, sizes: Array, n_outlying: int) -> None:
    styles = [style.line_style(index) for index in range(len(sizes))]
    names = [f"{index + 1} ({size:,})" for index, size in enumerate(sizes)]
    if n_outlying:
        styles.append({"color": style.GREY, "linestyle": "--", "linewidth": 0.7})
        names.append(f"outlying ({n_outlying:,})")
    style.legend(ax, styles, names, "Cluster (size)")


def _reference(
    state: ResponseState, at: Mapping[str, Any] | None = None, but: Sequence[str] = ()
) -> str:
    settings = {**state.design.covariates.reference, **(at or {})}
    listed = _listed({name: value for name, value in settings.items() if name not in but})
    return listed and f"\nat {listed}"


def _listed(settings: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in settings.items()
    )
