"""The evidence for gaps: the curves along the line from each cluster to a neighbour."""

from itertools import combinations
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.errors import ModelError
from fdaclust.gaps.groups import as_fitted
from fdaclust.gaps.pair import Group, places, relative_density
from fdaclust.plots import style
from fdaclust.results.state import State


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
