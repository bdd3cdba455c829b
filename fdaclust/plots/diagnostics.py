"""Plots of how a fit was reached, and of how well it holds."""

from collections.abc import Iterable
from itertools import combinations
from typing import TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fdaclust._typing import Array
from fdaclust.curves import access
from fdaclust.errors import ModelError
from fdaclust.formula.factors import Rows
from fdaclust.plots import style
from fdaclust.plots.style import AnyAxes, Look
from fdaclust.results.means import as_settings, from_whole_line, to_whole_line
from fdaclust.results.prediction import (
    Pointwise,
    Settings,
    category_proba,
    pointwise,
    sample_by_cluster,
    spans,
)
from fdaclust.results.record import Candidate
from fdaclust.results.state import ResponseState, State
from fdaclust.search.gaps import Group, as_fitted, places, relative_density
from fdaclust.search.problem import LIGHT_TAILS, TOO_LITTLE

_Pair: TypeAlias = tuple[int, int]

_MOST_TIMES = 40  # that have an observed mean each; more are put in bins
_BINS = 15


# The search


def plot_history(state: State, ax: AnyAxes | None) -> Array:
    """K and the objective by iteration."""
    axes = style.several_axes(ax, 2, share=False)
    left, right = axes
    ks = [step.k for step in state.path]
    left.plot(ks, color=style.colour(0), drawstyle="steps-post")
    if max(ks) > 10 * min(ks):
        left.set_yscale("log")
        left.yaxis.set_major_formatter("{x:g}")
        left.tick_params(which="minor", labelleft=False)
    else:
        left.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.label(left, "Iteration", "K", f"Clusters: {ks[0]} to {ks[-1]}")

    right.plot(state.record.objective, color=style.colour(1))
    name = "Penalised log-likelihood" if any(state.record.penalty) else "Log-likelihood"
    style.label(right, "Iteration", "", name)
    for panel in axes:
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    return axes


def plot_criteria(state: State, ax: Axes | None) -> Axes:
    """The criteria of the best eligible model at each K."""
    ax = style.one_axes(ax)
    best = _best_at_each_k(state.record.candidates)
    ks = [candidate.k for candidate in best]
    aic = [candidate.aic for candidate in best]
    bic = [candidate.bic for candidate in best]
    icl = [candidate.icl for candidate in best]
    looks: list[Look] = [
        {"color": style.colour(index), "marker": marker, "markersize": 4}
        for index, marker in enumerate(["^", "o", "s"])
    ]
    ax.plot(ks, aic, **looks[0])
    ax.plot(ks, bic, **looks[1])
    # ICL can range so widely that BIC would look flat beside it.
    if np.ptp([*icl, *bic]) > 2 * np.ptp(bic) > 0:
        right = ax.twinx()
        right.plot(ks, icl, **looks[2])
        right.tick_params(colors=style.colour(2))
        right.spines["top"].set_visible(False)
        icl_name = "ICL (right axis)"
        legend_offset = 0.12
    else:
        ax.plot(ks, icl, **looks[2])
        icl_name = "ICL"
        legend_offset = 0.0

    chosen: Look = {"color": style.GREY, "linestyle": ":"}
    ax.axvline(state.record.candidates[0].k, **chosen)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.legend(ax, [*looks, chosen], ["AIC", "BIC", icl_name, "chosen"], "", legend_offset)
    style.label(ax, "Number of clusters, K", "Criterion (lower is better)")
    return ax


def _best_at_each_k(candidates: tuple[Candidate, ...]) -> list[Candidate]:
    """By BIC, in the order of K. The first candidate is the chosen one."""
    chosen = candidates[0]
    eligible = [
        candidate
        for candidate in candidates
        if candidate is chosen or candidate.objection in ("", TOO_LITTLE, LIGHT_TAILS)
    ]
    # Models with independent errors may go on to a larger K alone, and on another scale.
    largest_k = max(each.k for each in eligible if each.rank or not chosen.rank)
    best = {}
    for candidate in sorted(eligible, key=lambda each: -each.bic):
        best[candidate.k] = candidate  # the lowest BIC comes last, and stays
    return [best[k] for k in sorted(best) if k <= largest_k]


# How distinct the clusters are


def plot_posterior(state: State, ax: Axes | None) -> Axes:
    """For each cluster, its members' probabilities of belonging, in falling order."""
    ax = style.one_axes(ax)
    labels = state.used_labels
    certainty = state.training.posterior().max("cluster", skipna=False).values
    shares = np.linspace(0, 1, 401)
    for index, cluster in enumerate(state.clusters):
        of_members = certainty[labels == cluster]
        if of_members.size:
            ax.plot(
                100 * shares, np.quantile(of_members, 1 - shares), **style.line_style(index)
            )
    ax.set_ylim(0, 1.03)
    style.cluster_legend(ax, state.parameters.k)
    style.label(ax, "Share of the cluster's curves (%), surest first", "Posterior probability")
    return ax


def plot_gaps(state: State, ax: AnyAxes | None) -> Array:
    """The evidence for gaps: the curves along the line from a cluster to a neighbour.

    There is a histogram for each of the K - 1 pairs that come nearest to joining them all up.
    """
    curves, labels = as_fitted(state.training.model, state.parameters, state.sample)
    shown = np.flatnonzero(np.bincount(labels) > 1)
    if len(shown) < 2:
        raise ModelError("The 'gaps' plot needs two clusters of several curves. Fit with k=2.")
    clusters = [Group(curves.values, np.flatnonzero(labels == k)) for k in shown]
    along = {}
    for i, j in combinations(range(len(shown)), 2):
        both = places(curves, clusters[i], clusters[j])
        along[i, j] = np.split(both, [len(clusters[i])])

    links = _weakest_links(along, state.groups[shown])
    axes = style.several_axes(ax, len(links), share=False)
    for panel, (i, j) in zip(axes, links, strict=True):
        first = int(shown[i])
        second = int(shown[j])
        _draw_histogram(panel, along[i, j], first, second)
        has_y_label = ax is not None or panel.get_subplotspec().is_first_col()
        verdict = "A gap" if state.groups[first] != state.groups[second] else "No clear gap"
        style.label(panel, "", "Curves" if has_y_label else "", verdict)
    if ax is None:
        axes[0].figure.suptitle("Curves along the line between neighbouring clusters")
    return axes


def _weakest_links(along: dict[_Pair, list[Array]], groups: Array) -> list[_Pair]:
    """The pairs that join all clusters where the curves thin out least, within groups first."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    lengths = np.zeros((len(groups), len(groups)))
    for (i, j), (lower, upper) in along.items():
        # The second term is at most 1, so no link between groups is shorter than one within.
        base = 1 if groups[i] == groups[j] else 2
        lengths[i, j] = base + 1 / (1 + relative_density(lower, upper))
    tree = zip(*minimum_spanning_tree(lengths).nonzero(), strict=True)
    links = [(min(pair), max(pair)) for pair in tree]
    return sorted(links, key=lambda link: lengths[link])


def _draw_histogram(ax: Axes, along: list[Array], first: int, second: int) -> None:
    """Of two clusters' curves, on a line that has the first at 0 and the second at 1."""
    # A far curve would squeeze the rest into one bar.
    low = min(np.quantile(along[0], 0.02), 0)
    high = max(np.quantile(along[1], 0.98), 1)
    edges = np.linspace(low - 0.2, high + 0.2, 31)
    colours = [style.colour(first), style.colour(second)]
    if colours[0] == colours[1]:
        colours[1] = style.GREY
    clipped = [x.clip(edges[0], edges[-1]) for x in along]
    ax.hist(clipped, edges.tolist(), stacked=True, color=colours)
    ax.set_xticks([0, 1], [f"cluster {first + 1}", f"cluster {second + 1}"])
    ax.tick_params(labelbottom=True)
    ax.locator_params("y", integer=True, nbins=4)


# Residuals


def plot_residuals(state: ResponseState, ax: Axes | None) -> Axes:
    """Residuals against time, with their mean in bins."""
    ax = style.one_axes(ax)
    design = state.design
    times, points, labels = _shown_points(state)
    if state.component.family.support.has_link:
        name = "Quantile residual"
        residuals = points.normal_scores
    else:
        name = "Residual"
        residuals = points.observed - points.fitted
    x = style.positions(design.axis, times)
    colours = [style.colour(label - 1) for label in labels]
    alpha = float(np.clip(25 / np.sqrt(len(x)), 0.1, 0.7))
    ax.scatter(x, residuals, s=7, c=colours, alpha=alpha, linewidths=0, rasterized=True)
    ax.axhline(0, color=style.GREY, linewidth=0.8)

    bins = _bins_from(x, np.linspace(0, 1, 21)[:-1])
    sizes = np.bincount(bins)
    ax.plot(np.bincount(bins, x) / sizes, np.bincount(bins, residuals) / sizes, color="black")
    y = f"{name} of {design.response_label}"
    title = "Residuals by cluster, and their mean"
    style.label_time(ax, design.axis, design.names.time, y, title)
    return ax


def plot_qq(state: ResponseState, ax: Axes | None) -> Axes:
    """Standardised residuals against normal quantiles, with R's line through quartiles."""
    from scipy.special import ndtri

    ax = style.one_axes(ax)
    _, points, _ = _shown_points(state)
    observed = np.sort(points.normal_scores)
    expected = ndtri((np.arange(len(observed)) + 0.5) / len(observed))
    ax.scatter(expected, observed, s=7, color=style.colour(0), linewidths=0, rasterized=True)
    quartiles = [0.25, 0.75]
    lower, upper = zip(ndtri(quartiles), np.quantile(observed, quartiles), strict=True)
    ax.axline(lower, upper, color=style.GREY, linewidth=0.8)
    name = state.design.response_label
    style.label(ax, "Normal quantile", "Quantile residual", f"Residuals of {name}")
    return ax


def _shown_points(state: ResponseState) -> tuple[Array, Pointwise, Array]:
    """The time, residual and cluster of each point of the curves that plots show."""
    positions, curves = sample_by_cluster(state)
    is_used = state.used[positions]
    positions = positions[is_used]
    curves = curves.isel(is_used)
    points = pointwise(state, positions, curves)
    times = state.design.axis.encode(access.column(curves, curves.names.time))
    return times, points, np.repeat(state.labels[positions], curves.lengths)


def _bins_from(x: Array, quantiles: Array) -> Array:
    """Each value's bin, if the bins start at these quantiles."""
    starts = np.unique(np.quantile(x, quantiles, method="lower"))
    return np.searchsorted(starts, x, side="right") - 1


# Observed means


def plot_observed(state: ResponseState, ax: Axes | None) -> Axes:
    """Observed against fitted means, both at the curves' own times and covariates."""
    ax = style.one_axes(ax)
    draw_observed_means([ax] * state.k, state, with_fitted=True)
    label_response(ax, state, "Means by time: observed (dots) and fitted (lines)")
    style.cluster_legend(ax, state.k)
    return ax


def draw_observed_means(
    axes: Iterable[Axes], state: ResponseState, with_fitted: bool = False
) -> None:
    """Each cluster's mean response by time, as dots whose area counts the points.

    Curves count by their posterior, as labels alone would push the clusters apart. The means
    are moved to the reference covariates, unless they are drawn with their own fitted means.
    """
    design = state.design
    if access.is_lazy(state.data):
        positions, curves = sample_by_cluster(state)
    else:
        curves = state.data
        positions = np.arange(len(curves))
    rows = design.observations(curves)
    times = rows.columns[design.names.time]
    y = design.response_values(rows)
    counts = np.repeat(state.counts[positions] / state.counts.mean(), curves.lengths)
    trials = design.extras.trials_at(rows) * counts
    posterior = state.fit.training.posterior().values[state.places[positions]]
    distinct_times, bins = np.unique(times, return_inverse=True)
    if len(distinct_times) > _MOST_TIMES:
        bins = _bins_from(times, np.arange(_BINS) / _BINS)

    for index, ax in enumerate(axes):
        binned = _Binned(bins, trials * np.repeat(posterior[:, index], curves.lengths))
        x = style.positions(design.axis, binned.mean(times))
        observed = binned.mean(y)
        if with_fitted:
            ax.plot(x, binned.mean(_fitted(state, index, rows)), **style.line_style(index))
        elif design.covariates.differing:
            fitted = binned.mean(_fitted(state, index, rows))
            at_reference = binned.mean(_fitted(state, index, design.rows_at(times)))
            limits = state.component.family.limits
            observed = _standardised(observed, fitted, at_reference, limits)
        size = 8 + 22 * binned.totals[binned.is_shown] / binned.totals.max()
        ax.scatter(x, observed, s=size, color=style.colour(index), alpha=0.7, linewidths=0)


class _Binned:
    """Weighted points in bins. A bin is shown if it has the weight of one point."""

    def __init__(self, bins: Array, weights: Array) -> None:
        self.bins = bins
        self.totals = np.bincount(bins, weights)
        self.is_shown = self.totals >= 1
        self.shares = weights / np.where(self.is_shown, self.totals, np.inf)[bins]

    def mean(self, values: Array) -> Array:
        return np.bincount(self.bins, self.shares * values)[self.is_shown]


def _fitted(state: ResponseState, index: int, rows: Rows) -> Array:
    columns = state.design.columns(rows)
    return state.design.scale * state.prediction.predictive(index, columns).mean


def _standardised(
    observed: Array, fitted: Array, at_reference: Array, limits: tuple[float, float]
) -> Array:
    """Indirect standardisation: observed to fitted keeps its ratio of rates, or of odds."""
    excess = to_whole_line(observed, limits) - to_whole_line(fitted, limits)
    return from_whole_line(excess + to_whole_line(at_reference, limits), limits)


def label_response(ax: Axes, state: ResponseState, title: str, y: str = "") -> None:
    """Label axes of the response, or of `y` made from it, over time; name a factor's levels."""
    design = state.design
    levels = design.modelled_levels
    y = y or design.response_label
    is_plain = y == design.response_label
    if len(levels) == 2:
        y = f"{y}: share of {levels[1]}" if is_plain else f"{y} = {levels[1]}"
    style.label_time(ax, design.axis, design.names.time, y, title)
    if is_plain and len(levels) > 2:
        ax.set_yticks(range(len(levels)), list(map(str, levels)), parse_math=False)


# Ordinal and transformed responses


def plot_categories(
    state: ResponseState, ax: AnyAxes | None, at: Settings | None = None
) -> Array:
    """The probabilities of an ordinal response's scores, stacked; a panel for each cluster."""
    axes = style.several_axes(ax, state.k)
    design = state.design
    for index, span in enumerate(spans(state, state.data, state.used_labels)):
        start, end = span.ends if span else design.domain
        times = design.times_within(start, end, 100)
        shares = category_proba(state, design.axis.decode(times), as_settings(at))[index]
        colours = colormaps["viridis"](np.linspace(0.95, 0.05, shares.sizes["category"]))
        panel = axes[index]
        panel.stackplot(style.positions(design.axis, times), shares.values.T, colors=colours)
        panel.set_ylim(0, 1)
        title = f"Cluster {index + 1}"
        style.label_time(panel, design.axis, design.names.time, "probability", title)
    # From the top down, as they are stacked.
    looks = [{"color": colour, "linewidth": 6} for colour in colours[::-1]]
    names = [str(category) for category in shares["category"].values[::-1]]
    style.legend(axes[-1], looks, names, design.response_label)
    return axes


def plot_transformation(state: ResponseState, ax: Axes | None) -> Axes:
    """The learned transformation over the range of the data, with its knots."""
    transformation = state.reporting.transformation()
    if transformation is None:
        raise ModelError("Only a fit with family='transformed' has a transformation to plot.")
    y, transformed, knots = transformation
    ax = style.one_axes(ax)
    within = (y >= knots[0]) & (y <= knots[-1])
    ax.plot(y[within], transformed[within], **style.line_style(0))
    ax.plot(knots, np.interp(knots, y, transformed), "o", color=style.colour(0), markersize=5)
    name = state.design.response_label
    title = f"The learned transformation of {name}, and its knots"
    style.label(ax, name, "Transformed (mean 0, sd 1)", title)
    return ax
