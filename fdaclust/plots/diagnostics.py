"""Plots of how a fit was reached, and of how well it holds."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fdaclust._typing import Array
from fdaclust.curves import access
from fdaclust.plots import style
from fdaclust.results import prediction
from fdaclust.results.members import sample_by_cluster
from fdaclust.results.response_state import ResponseState
from fdaclust.results.state import State
from fdaclust.search.race import LIGHT_TAILS, TOO_LITTLE


def plot_history(state: State, ax: Any) -> Array:
    """K and the objective by iteration."""
    left, right = axes = style.several_axes(ax, 2, share=False)
    counts = [each.k for each in state.path]
    left.plot(counts, color=style.colour(0), drawstyle="steps-post")
    if max(counts) > 10 * min(counts):
        left.set_yscale("log")
        left.yaxis.set_major_formatter("{x:g}")
        left.tick_params(which="minor", labelleft=False)
    else:
        left.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.label(left, "Iteration", "K", f"Clusters: {counts[0]} to {counts[-1]}")
    right.plot(state.record.objective, color=style.colour(1))
    name = "Penalised log-likelihood" if any(state.record.penalty) else "Log-likelihood"
    style.label(right, "Iteration", "", name)
    for each in axes:
        each.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    return axes


def plot_criteria(state: State, ax: Axes | None) -> Axes:
    """The criteria of the best eligible model at each K."""
    ax, candidates = style.one_axes(ax), state.record.candidates
    chosen = candidates[0]
    eligible = [
        c for c in candidates if c is chosen or c.objection in ("", TOO_LITTLE, LIGHT_TAILS)
    ]
    # A scouting model that runs on alone would jump to another scale.
    reach = max(c.k for c in eligible if c.rank or not chosen.rank)
    best = {c.k: c for c in sorted(eligible, key=lambda c: -c.bic) if c.k <= reach}
    ks, names = sorted(best), ["AIC", "BIC", "ICL"]
    styles: list[dict[str, Any]] = []
    values = {name: [getattr(best[k], name.lower()) for k in ks] for name in names}
    # ICL can range so widely that BIC would look flat beside it.
    is_apart = np.ptp(values["ICL"] + values["BIC"]) > 2 * np.ptp(values["BIC"]) > 0
    for index, (name, marker) in enumerate(zip(names, "^os", strict=True)):
        styles.append({"color": style.colour(index), "marker": marker, "markersize": 4})
        own: Any = ax.twinx() if is_apart and name == "ICL" else ax
        own.plot(ks, values[name], **styles[-1])
    if is_apart:
        own.tick_params(colors=style.colour(2))
        own.spines["top"].set_visible(False)
        names[-1] += " (right axis)"
    styles.append({"color": style.GREY, "linestyle": ":"})
    ax.axvline(chosen.k, **styles[-1])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.legend(ax, styles, [*names, "chosen"], "", gap=0.12 * bool(is_apart))
    style.label(ax, "Number of clusters, K", "Criterion (lower is better)")
    return ax


def plot_posterior(state: State, ax: Axes | None) -> Axes:
    """For each cluster, its members' probabilities of belonging, in falling order."""
    ax, labels = style.one_axes(ax), state.used_labels
    certainty = state.training.posterior().max("cluster", skipna=False).values
    shares = np.linspace(0, 1, 401)
    styles = [style.line_style(index) for index in range(state.parameters.k)]
    for cluster, each in zip(state.clusters, styles, strict=True):
        if (own := certainty[labels == cluster]).size:
            ax.plot(100 * shares, np.quantile(own, 1 - shares), **each)
    ax.set_ylim(0, 1.03)
    style.legend(ax, styles, list(map(str, state.clusters)), "Cluster")
    style.label(ax, "Share of the cluster's curves (%), surest first", "Posterior probability")
    return ax


def plot_residuals(state: ResponseState, ax: Axes | None) -> Axes:
    """Residuals against time, with their mean in bins."""
    ax, design = style.one_axes(ax), state.design
    times, found, labels = _residuals(state)
    is_linear = not state.component.family.support.has_link
    residuals = found.observed - found.fitted if is_linear else found.normal_scores
    x = style.positions(design.axis, times)
    colours = [style.colour(label - 1) for label in labels]
    alpha = float(np.clip(25 / np.sqrt(len(x)), 0.1, 0.7))
    ax.scatter(x, residuals, s=7, c=colours, alpha=alpha, linewidths=0, rasterized=True)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    edges = np.unique(np.quantile(x, np.linspace(0, 1, 21)[:-1], method="lower"))
    bins = np.searchsorted(edges, x, side="right") - 1
    centre, mean = (np.bincount(bins, each) / np.bincount(bins) for each in (x, residuals))
    ax.plot(centre, mean, color="black")
    y = f"{'Residual' if is_linear else 'Quantile residual'} of {design.response_label}"
    title = "Residuals by cluster, and their mean"
    style.label_time(ax, design.axis, design.names.time, y, title)
    return ax


def plot_qq(state: ResponseState, ax: Axes | None) -> Axes:
    """Standardised residuals against normal quantiles, with R's line through quartiles."""
    from scipy.special import ndtri

    ax, observed = style.one_axes(ax), np.sort(_residuals(state)[1].normal_scores)
    expected = ndtri((np.arange(len(observed)) + 0.5) / len(observed))
    ax.scatter(expected, observed, s=7, color=style.colour(0), linewidths=0, rasterized=True)
    quartiles = np.column_stack([ndtri([0.25, 0.75]), np.quantile(observed, [0.25, 0.75])])
    ax.axline(*map(tuple, quartiles), color=style.GREY, linewidth=0.8)
    name = state.design.response_label
    style.label(ax, "Normal quantile", "Quantile residual", f"Residuals of {name}")
    return ax


def _residuals(state: ResponseState) -> tuple[Array, prediction.Pointwise, Array]:
    """The time, residual and cluster of each point of the curves that plots show."""
    chosen, curves = sample_by_cluster(state)
    chosen, curves = chosen[state.used[chosen]], curves.isel(state.used[chosen])
    found = prediction.pointwise(state, chosen, curves)
    times = state.design.axis.encode(access.column(curves, curves.names.time))
    labels = state.labels[chosen]
    return times, found, np.repeat(labels, curves.lengths)
