"""The evidence for gaps: the curves along the line from each cluster to a neighbour."""

from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.linalg import squared_distances
from fdaclust.errors import ModelError
from fdaclust.gaps.groups import as_fitted
from fdaclust.gaps.pair import Group, places
from fdaclust.plots import style
from fdaclust.results.state import State


def plot_gaps(state: State, ax: Any) -> Array:
    """A histogram for each link of the shortest tree through the clusters, nearest first."""
    curves, labels = as_fitted(state.training.model, state.parameters, state.sample)
    shown = np.flatnonzero(np.bincount(labels) > 1)
    if len(shown) < 2:
        raise ModelError("The 'gaps' plot needs two clusters of several curves. Fit with k=2.")
    clusters = [Group(curves.values, np.flatnonzero(labels == k)) for k in shown]
    links = _shortest_tree(np.array([each.centre for each in clusters]), state.groups[shown])
    axes = style.several_axes(ax, len(links), share=False)
    for each, link in zip(axes, links, strict=True):
        (first, second), (a, b) = (clusters[i] for i in link), shown[link].tolist()
        found = np.split(places(curves, first, second), [len(first)])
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


def _shortest_tree(centres: Array, groups: Array) -> list[Array]:
    """The pairs of a minimum spanning tree that joins each group's own clusters first."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    lengths = 1 + squared_distances(centres, centres)
    lengths += lengths.max() * (groups[:, None] != groups)
    links = np.transpose(minimum_spanning_tree(np.triu(lengths, 1)).nonzero())
    return sorted(links, key=lambda link: lengths[tuple(link)])
