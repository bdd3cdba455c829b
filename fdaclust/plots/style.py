"""Colours, axes and labels that all plots share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fdaclust._typing import Array
from fdaclust.curves.time_axis import TimeAxis
from fdaclust.errors import ModelError

GREY = "#777777"
MOST_GROUPS = 28  # that colours and dashes tell apart

# Okabe and Ito's palette for colour-blind readers, without its faint yellow.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#222222"]
DARKER = 0.75
_DASHES = ["-", "--", ":", "-."]


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def dash(index: int) -> str:
    return _DASHES[index % len(_DASHES)]


def line_style(index: int) -> dict[str, Any]:
    """A mean's line: darker than its curves. Colours that return have another dash."""
    darker = tuple(DARKER * channel for channel in to_rgb(colour(index)))
    return {"color": darker, "linestyle": dash(index // len(_COLOURS)), "linewidth": 2.2}


def one_axes(ax: Axes | None) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(7, 4.3), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    if not isinstance(ax, Axes):
        raise ModelError("This plot takes one Matplotlib Axes as ax=.")
    return ax


def several_axes(given: Any, count: int, share: bool = True, columns: int = 0) -> Array:
    """The user's axes, or a new grid of them, as a flat array."""
    if given is not None:
        axes = np.ravel(np.array(given, dtype=object))
        if len(axes) < count:
            raise ModelError(f"This plot needs {count} axes, but ax= has {len(axes)}.")
        return axes[:count]
    columns = columns or (count if count <= 3 else min(int(np.ceil(count**0.5)), 5))
    rows = -(-count // columns)
    _, grid = plt.subplots(
        rows,
        columns,
        figsize=(max(3.2 * columns, 7), 2.3 * rows + 0.9),
        sharex=share,
        sharey=share,
        squeeze=False,
        layout="constrained",
    )
    axes = grid.ravel()
    for position, each in enumerate(axes):
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(labelbottom=position + columns >= count)
        if position >= count:
            each.remove()
    return axes[:count]


def label(ax: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Users' names are text, never mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, parse_math=False, loc="left", fontsize="medium")


def legend(
    ax: Axes, styles: Sequence[dict[str, Any]], names: Sequence[str], title: str, gap: float = 0
) -> None:
    """A legend beside the axes, where it hides no data."""
    box = ax.legend(
        [Line2D([], [], **style) for style in styles],
        [""] * len(names),
        title=title,
        loc="upper left",
        bbox_to_anchor=(1 + gap, 1),
        frameon=False,
        fontsize="small",
        ncols=1 + (len(names) - 1) // 18,
    )
    # Set afterwards, as Matplotlib hides a name that starts with an underscore.
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    box.get_title().set(parse_math=False, fontsize="small")


def positions(axis: TimeAxis, times: Array) -> Array:
    """Numeric times as x coordinates."""
    if axis.kind != "dates":
        return times
    return mdates.date2num(np.datetime64(axis.origin)) + times * axis.days


def label_time(ax: Axes, axis: TimeAxis, name: str, y: str, title: str = "") -> None:
    """Label axes whose x is time: with a calendar for dates, a unit for durations."""
    if axis.kind == "dates":
        zone: Any = pd.Timestamp(0, tz=axis.timezone).tzinfo
        ax.xaxis_date(zone)
        locator = mdates.AutoDateLocator(zone, minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, zone))
    else:
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    label(ax, f"{name} ({axis.unit})" if axis.kind == "durations" else name, y, title)
