"""Plots of observed means, of categories, and of a learned transformation."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from fdaclust._typing import Array
from fdaclust.curves import access
from fdaclust.errors import ModelError
from fdaclust.formula.factors import Rows
from fdaclust.plots import style
from fdaclust.results.means import as_settings, from_whole_line, to_whole_line
from fdaclust.results.members import sample_by_cluster, spans
from fdaclust.results.prediction import category_proba
from fdaclust.results.response_state import ResponseState

_MOST_TIMES = 40  # more are put in bins
_BINS = 15


def label_response(ax: Axes, state: ResponseState, title: str, y: str = "") -> None:
    """Label axes of the response, or of `y` made from it, over time; name a factor's levels."""
    design = state.design
    y, levels = y or design.response_label, design.modelled_levels
    is_plain = y == design.response_label
    if len(levels) == 2:
        y = f"{y}: share of {levels[1]}" if is_plain else f"{y} = {levels[1]}"
    style.label_time(ax, design.axis, design.names.time, y, title)
    if is_plain and len(levels) > 2:
        ax.set_yticks(range(len(levels)), list(map(str, levels)), parse_math=False)


def draw_observed_means(
    axes: Iterable[Axes], state: ResponseState, with_fitted: bool = False
) -> None:
    """Each cluster's mean response by time, as dots whose area counts the points.

    Curves count by their posterior, as labels alone would push the clusters apart. The means
    are moved to the reference covariates, unless they are drawn with their own fitted means.
    """
    design, is_lazy = state.design, access.is_lazy(state.data)
    positions, curves = (
        sample_by_cluster(state) if is_lazy else (np.arange(len(state.data)), state.data)
    )
    rows = design.observations(curves)
    times, y = rows.columns[design.names.time], design.response_values(rows)
    counts = np.repeat(state.counts[positions] / state.counts.mean(), curves.lengths)
    trials = design.extras.trials_at(rows) * counts
    edges = np.unique(times)
    if len(edges) > _MOST_TIMES:
        edges = np.unique(np.quantile(times, np.arange(_BINS) / _BINS, method="lower"))
    bins = np.searchsorted(edges, times, side="right") - 1
    posterior = state.fit.training.posterior().values[state.places[positions]]
    for index, ax in enumerate(axes):
        weights = trials * np.repeat(posterior[:, index], curves.lengths)
        total = np.bincount(bins, weights)
        seen = total >= 1
        shares = weights / np.where(seen, total, np.inf)[bins]
        centre, mean = (np.bincount(bins, shares * each)[seen] for each in (times, y))
        x: Array = style.positions(design.axis, centre)
        if with_fitted or design.covariates.differing:
            fitted = np.bincount(bins, shares * _fitted(state, index, rows))[seen]
            if with_fitted:
                ax.plot(x, fitted, **style.line_style(index))
            else:
                usual = np.bincount(bins, shares * _fitted(state, index, design.rows_at(times)))
                mean = _moved(mean, fitted, usual[seen], state.component.family.limits)
        size, colour = 8 + 22 * total[seen] / total.max(), style.colour(index)
        ax.scatter(x, mean, s=size, color=colour, alpha=0.7, linewidths=0)


def _fitted(state: ResponseState, k: int, rows: Rows) -> Array:
    return state.design.scale * state.prediction.predictive(k, state.design.columns(rows)).mean


def _moved(observed: Array, fitted: Array, usual: Array, limits: tuple[float, float]) -> Array:
    """Indirect standardisation: observed to fitted keeps its ratio of rates, or of odds."""
    observed, fitted, usual = (
        to_whole_line(each, limits) for each in (observed, fitted, usual)
    )
    return from_whole_line(observed - fitted + usual, limits)


def plot_observed(state: ResponseState, ax: Axes | None) -> Axes:
    """Observed against fitted means, both at the curves' own times and covariates."""
    ax, k = style.one_axes(ax), state.k
    draw_observed_means([ax] * k, state, with_fitted=True)
    title = "Means by time: observed (dots) and fitted (lines)"
    label_response(ax, state, title)
    style.legend(
        ax, list(map(style.line_style, range(k))), list(map(str, state.fit.clusters)), "Cluster"
    )
    return ax


def plot_categories(state: ResponseState, ax: Any, at: Mapping[str, Any] | None = None) -> Any:
    """The probabilities of an ordinal response's scores, stacked; a panel for each cluster."""
    axes, design = style.several_axes(ax, state.k), state.design
    for k, span in enumerate(spans(state, state.data, state.used_labels)):
        times = design.times_within(*(span.ends if span else design.domain), 100)
        found = category_proba(state, design.axis.decode(times), as_settings(at))[k]
        colours = colormaps["viridis"](np.linspace(0.95, 0.05, found.sizes["category"]))
        axes[k].stackplot(style.positions(design.axis, times), found.values.T, colors=colours)
        axes[k].set_ylim(0, 1)
        style.label_time(
            axes[k], design.axis, design.names.time, "probability", f"Cluster {k + 1}"
        )
    looks = [{"color": each, "linewidth": 6} for each in colours[::-1]]
    names = list(map(str, found["category"].values[::-1]))
    style.legend(axes[-1], looks, names, design.response_label)
    return axes


def plot_transformation(state: ResponseState, ax: Axes | None) -> Axes:
    """The learned transformation over the range of the data, with its knots."""
    found = state.reporting.transformation()
    if found is None:
        raise ModelError("Only a fit with family='transformed' has a transformation to plot.")
    ax, (y, transformed, knots) = style.one_axes(ax), found
    within = (y >= knots[0]) & (y <= knots[-1])
    ax.plot(y[within], transformed[within], **style.line_style(0))
    ax.plot(knots, np.interp(knots, y, transformed), "o", color=style.colour(0), markersize=5)
    name = state.design.response_label
    style.label(
        ax,
        name,
        "Transformed (mean 0, sd 1)",
        f"The learned transformation of {name}, and its knots",
    )
    return ax
