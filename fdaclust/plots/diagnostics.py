"""Plots of how a fit was reached, and of how well it holds."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fdaclust._typing import Array
from fdaclust.curves import access
from fdaclust.errors import ModelError
from fdaclust.formula.factors import Rows
from fdaclust.plots import style
from fdaclust.results import prediction
from fdaclust.results.means import as_settings, from_whole_line, to_whole_line
from fdaclust.results.prediction import category_proba, sample_by_cluster, spans
from fdaclust.results.state import ResponseState, State
from fdaclust.search.gaps import Group, as_fitted, places, relative_density
from fdaclust.search.problem import LIGHT_TAILS, TOO_LITTLE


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


# --- The evidence for gaps: the curves along the line from each cluster to a neighbour.


def plot_gaps(state: State, ax: Any) -> Array:
    """A histogram for each of the K - 1 pairs that come nearest to joining the clusters up."""
    curves, labels = as_fitted(state.training.model, state.parameters, state.sample)
    shown = np.flatnonzero(np.bincount(labels) > 1)
    if len(shown) < 2:
        raise ModelError("The 'gaps' plot needs two clusters of several curves. Fit with k=2.")
    clusters = [Group(curves.values, np.flatnonzero(labels == k)) for k in shown]
    pairs = combinations(enumerate(clusters), 2)
    along = {(i, j): np.split(places(curves, a, b), [len(a)]) for (i, a), (j, b) in pairs}
    links = _weakest_links(along, state.groups[shown])
    axes = style.several_axes(ax, len(links), share=False)
    for each, link in zip(axes, links, strict=True):
        found, (a, b) = along[link], shown[list(link)].tolist()
        # A far curve would squeeze the rest into one bar.
        low, high = np.quantile(found[0], 0.02), np.quantile(found[1], 0.98)
        bins = np.linspace(min(low, 0) - 0.2, max(high, 1) + 0.2, 31)
        colours = [
            style.colour(a),
            style.GREY if style.colour(a) == style.colour(b) else style.colour(b),
        ]
        each.hist([x.clip(bins[0], bins[-1]) for x in found], bins, stacked=True, color=colours)
        each.set_xticks([0, 1], [f"cluster {a + 1}", f"cluster {b + 1}"])
        each.tick_params(labelbottom=True)
        each.locator_params("y", integer=True, nbins=4)
        is_first = ax is not None or each.get_subplotspec().is_first_col()
        verdict = "A gap" if state.groups[a] != state.groups[b] else "No clear gap"
        style.label(each, "", "Curves" * is_first, verdict)
    if ax is None:
        axes[0].figure.suptitle("Curves along the line between neighbouring clusters")
    return axes


def _weakest_links(
    along: dict[tuple[int, int], list[Array]], groups: Array
) -> list[tuple[int, int]]:
    """The pairs that join all clusters where the curves thin out least, within groups first."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    lengths = np.zeros((len(groups), len(groups)))
    for (i, j), (lower, upper) in along.items():
        lengths[i, j] = 1 + (groups[i] != groups[j]) + 1 / (1 + relative_density(lower, upper))
    links = zip(*minimum_spanning_tree(lengths).nonzero(), strict=True)
    return sorted(((min(pair), max(pair)) for pair in links), key=lengths.__getitem__)


# --- Plots of observed means, of categories, and of a learned transformation.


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
