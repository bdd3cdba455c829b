"""Plots of functional principal components."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fdaclust._typing import Array
from fdaclust.analysis.components import FPCA
from fdaclust.errors import ModelError, check_choice
from fdaclust.plots import style
from fdaclust.plots.grouping import groups_of, name_of
from fdaclust.results.partition import Partition

_MOST_MODES = 6


def draw(pca: FPCA, kind: str, ax: Any, by: Any) -> Any:
    check_choice("kind", kind, ["modes", "scree", "scores"])
    if by is not None and (kind != "scores" or not isinstance(by, Partition | str | pd.Series)):
        raise ModelError(
            "by= takes a fit, a covariate or a Series by id, and goes with the 'scores' plot."
        )
    if kind == "modes":
        return _modes(pca, ax)
    return (
        _scree(pca, style.one_axes(ax))
        if kind == "scree"
        else _scores(pca, style.one_axes(ax), by)
    )


def _name(pca: FPCA, j: int) -> str:
    return f"PC{j + 1} ({pca.explained.values[j]:.1%})"


def _modes(pca: FPCA, ax: Any) -> Array:
    """With several responses, a row for each."""
    designs = [each.design for each in pca.fit._state.responses]
    is_joint, times = len(designs) > 1, pca.mean["time"].to_index()
    count = min(pca.n_components, _MOST_MODES // (1 + is_joint))
    axes = style.several_axes(ax, count * len(designs), not is_joint, count * is_joint)
    means = pca.mean.values.reshape(len(designs), -1)
    reach = np.asarray(pca.components).reshape(-1, *means.shape)
    reach = 2 * np.sqrt(pca.variances.values)[:, None, None] * reach
    styles: list[dict[str, Any]] = [
        {"color": style.colour(1), "linestyle": "--"},
        {"color": "black"},
        {"color": style.colour(0), "linestyle": ":"},
    ]
    for place, each in enumerate(axes):
        r, j = divmod(place, count)
        design, is_first = designs[r], ax is not None or each.get_subplotspec().is_first_col()
        x = style.positions(design.axis, design.axis.encode(times))
        for side, look in zip((1, 0, -1), styles, strict=True):
            each.plot(x, means[r] + side * reach[j, r], **look)
        if is_joint and j:
            each.sharey(axes[place - 1])
        label = design.response_label * is_first
        style.label_time(each, design.axis, design.names.time, label, _name(pca, j))
    style.legend(axes[-1], styles, ["+ 2 sd", "mean", "- 2 sd"], "")
    return axes


def _scree(pca: FPCA, ax: Axes) -> Axes:
    numbers, shares = pca.explained["component"].values, 100 * pca.explained.values
    ax.bar(numbers, shares, color=style.colour(0))
    ax.plot(numbers, shares.cumsum(), "o-", color="black")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.label(
        ax, "Component", "Share of variance (%)", "Each component (bars), and their sum (line)"
    )
    return ax


def _scores(pca: FPCA, ax: Axes, by: Any) -> Axes:
    scores, labels = pca.scores.values, np.ones(len(pca.scores), dtype=int)
    if by is not None:
        groups = groups_of(pca.scores["curve"].values, pca.fit._state.curves, by)
        labels, names = groups.codes + 1, list(map(str, groups.categories))
        styles = [
            {"color": style.colour(k), "marker": "o", "linestyle": ""}
            for k in range(len(names))
        ]
        style.legend(ax, styles, names, name_of(by))
    has_two = pca.n_components > 1
    x, y = scores.T[:2] if has_two else (np.arange(1, len(scores) + 1), scores[:, 0])
    colours = [style.colour(label - 1) if label else style.GREY for label in labels]
    ax.scatter(x, y, s=14, c=colours, alpha=0.7, linewidths=0, rasterized=len(x) > 5000)
    style.label(ax, _name(pca, 0) if has_two else "Curve", _name(pca, int(has_two)), "Scores")
    return ax
