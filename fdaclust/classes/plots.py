"""Plots of a classifier."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fdaclust._typing import Array
from fdaclust.classes.report import HeldOut
from fdaclust.errors import check_choice
from fdaclust.plots import style
from fdaclust.plots.clusters import plot_classes
from fdaclust.results.state import ResponseState, State


def plot_classifier(state: State, held: HeldOut, kind: str, ax: Any) -> Any:
    check_choice("kind", kind, ["classes", "confusion", "calibration"])
    if kind == "classes":
        return _classes(state, list(map(str, held.names)), ax)
    return (_confusion if kind == "confusion" else _calibration)(held, style.one_axes(ax))


def _classes(state: State, names: list[str], ax: Any) -> Array:
    """With several responses, a row for each."""
    assert state.known
    responses = [each for each in ResponseState.all_of(state).values() if not each.design.event]
    is_one = len(responses) == 1
    axes = style.several_axes(
        ax, len(names) * len(responses), is_one, len(names) * (not is_one)
    )
    for row, response in zip(axes.reshape(len(responses), -1), responses, strict=True):
        for each in row[1:] if ax is None and not is_one else ():
            each.sharey(row[0])
        plot_classes(response, row, names, state.known.of_clusters)
    for each in axes if ax is None else ():
        if not each.get_subplotspec().is_first_col():
            each.set_ylabel("")
    return axes


def _confusion(held: HeldOut, ax: Axes) -> Axes:
    counts, names = held.confusion.to_numpy(), list(map(str, held.names))
    shares = counts / counts.sum(axis=1, keepdims=True)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for row, column in zip(*np.nonzero(counts), strict=True):
        look: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small"}
        colour = "white" if shares[row, column] > 0.6 else "black"
        ax.text(column, row, f"{counts[row, column]:,}", color=colour, **look)
    turned = 90 * (sum(map(len, names)) > 30)
    ax.set_xticks(range(len(names)), names, parse_math=False, rotation=turned)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    style.label(ax, "Predicted", "Class", f"Held-out curves: {held.accuracy:.1%} right")
    return ax


def _calibration(held: HeldOut, ax: Axes) -> Axes:
    from statsmodels.stats.proportion import proportion_confint

    table, least = held.calibration, 1 / len(held.names)
    limits = proportion_confint(
        table["right"] * table["curves"], table["curves"], method="wilson"
    )
    ax.plot([least, 1], [least, 1], color=style.GREY, linestyle="--")
    ax.vlines(table["stated"], *limits, color=style.colour(0))
    ax.plot(table["stated"], table["right"], "o", color=style.colour(0))
    title = "Held-out curves, with 95% intervals"
    style.label(ax, "Probability of the predicted class", "Share right", title)
    return ax
