"""Plots of a classifier. Importing this module imports Matplotlib."""

import numpy as np
from matplotlib.axes import Axes

from fdaclust._typing import Array
from fdaclust.classes.report import HeldOut, known_classes
from fdaclust.errors import check_choice
from fdaclust.plots import style
from fdaclust.plots.clusters import plot_classes
from fdaclust.plots.style import AnyAxes
from fdaclust.results.state import ResponseState, State

_MOST_LETTERS = 30  # of all names, that fit side by side under an axis


def plot_classifier(state: State, held: HeldOut, kind: str, ax: AnyAxes | None) -> Axes | Array:
    check_choice("kind", kind, ["classes", "confusion", "calibration"])
    if kind == "classes":
        return _classes(state, [str(name) for name in held.names], ax)
    if kind == "confusion":
        return _confusion(held, style.one_axes(ax))
    return _calibration(held, style.one_axes(ax))


def _classes(state: State, names: list[str], ax: AnyAxes | None) -> Array:
    """A panel for each class; with several responses, a row of them for each."""
    responses = list(ResponseState.curves_of(state).values())
    is_new_figure = ax is None
    if len(responses) == 1:
        axes = style.several_axes(ax, len(names))
    else:
        count = len(names) * len(responses)
        axes = style.several_axes(ax, count, share=False, columns=len(names))
    for row, response in zip(axes.reshape(len(responses), -1), responses, strict=True):
        if is_new_figure and len(responses) > 1:
            for panel in row[1:]:
                panel.sharey(row[0])
        plot_classes(response, row, names, known_classes(state).of_clusters)
    if is_new_figure:
        for panel in axes:
            if not panel.get_subplotspec().is_first_col():
                panel.set_ylabel("")
    return axes


def _confusion(held: HeldOut, ax: Axes) -> Axes:
    counts = held.confusion.to_numpy()
    shares = counts / counts.sum(axis=1, keepdims=True)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for row, column in zip(*np.nonzero(counts), strict=True):
        colour = "white" if shares[row, column] > 0.6 else "black"
        text = f"{counts[row, column]:,}"
        ax.text(column, row, text, color=colour, ha="center", va="center", fontsize="small")
    names = [str(name) for name in held.names]
    rotation = 90 if sum(map(len, names)) > _MOST_LETTERS else 0
    ax.set_xticks(range(len(names)), names, parse_math=False, rotation=rotation)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    style.label(ax, "Predicted", "Class", f"Held-out curves: {held.accuracy:.1%} right")
    return ax


def _calibration(held: HeldOut, ax: Axes) -> Axes:
    from statsmodels.stats.proportion import proportion_confint

    table = held.calibration
    n_right = table["right"] * table["curves"]
    lower, upper = proportion_confint(n_right, table["curves"], method="wilson")
    least = 1 / len(held.names)  # that the likeliest class can have
    ax.plot([least, 1], [least, 1], color=style.GREY, linestyle="--")
    ax.vlines(table["stated"], lower, upper, color=style.colour(0))
    ax.plot(table["stated"], table["right"], "o", color=style.colour(0))
    title = "Held-out curves, with 95% intervals"
    style.label(ax, "Probability of the predicted class", "Share right", title)
    return ax
