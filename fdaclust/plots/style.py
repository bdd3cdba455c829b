"""What all plots share: colours, axes, labels and raw curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, TypeAlias

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fdaclust._typing import Array
from fdaclust.control import MOST_DRAWN
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.build import starts_of
from fdaclust.curves.columns import TimeAxis
from fdaclust.errors import DataError, ModelError

AnyAxes: TypeAlias = Axes | Sequence[Axes] | Array  # one, or several in a list or a grid
Look: TypeAlias = dict[str, Any]  # Matplotlib's keywords for a line

GREY = "#777777"
DARKER = 0.75  # the brightness of a mean, against that of its curves
MOST_GROUPS = 28  # that colours and dashes tell apart

# Okabe and Ito's palette for colour-blind readers, without its faint yellow.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#222222"]
_DASHES = ["-", "--", ":", "-."]
_MOST_LEGEND_ROWS = 18


# Colours and dashes


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def dash(index: int) -> str:
    return _DASHES[index % len(_DASHES)]


def line_style(index: int) -> Look:
    """A mean's line: darker than its curves. Colours that return have another dash."""
    darker = tuple(DARKER * channel for channel in to_rgb(colour(index)))
    return {"color": darker, "linestyle": dash(index // len(_COLOURS)), "linewidth": 2.2}


# Axes


def one_axes(ax: AnyAxes | None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        _, ax = plt.subplots(figsize=(7, 4.3), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    if not isinstance(ax, Axes):
        raise ModelError("This plot takes one Matplotlib Axes as ax=.")
    return ax


def several_axes(
    given: AnyAxes | None, count: int, share: bool = True, columns: int = 0
) -> Array:
    """The user's axes, or a new grid of them, as a flat array.

    Unless its `columns` are given, a grid is one row of up to three, or else about square.
    """
    if given is not None:
        axes = np.ravel(np.array(given, dtype=object))
        if len(axes) < count:
            raise ModelError(f"This plot needs {count} axes, but ax= has {len(axes)}.")
        return axes[:count]
    if not columns:
        columns = count if count <= 3 else min(ceil(count**0.5), 5)
    rows = ceil(count / columns)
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
    for position, panel in enumerate(axes):
        panel.spines[["top", "right"]].set_visible(False)
        is_lowest = position + columns >= count
        panel.tick_params(labelbottom=is_lowest)
        if position >= count:
            panel.remove()
    return axes[:count]


# Labels and legends


def label(ax: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Users' names are text, never mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, parse_math=False, loc="left", fontsize="medium")


def legend(
    ax: Axes, looks: Sequence[Look], names: Sequence[str], title: str, offset: float = 0
) -> None:
    """A legend beside the axes, where it hides no data. `offset` is a share of their width."""
    box = ax.legend(
        [Line2D([], [], **look) for look in looks],
        [""] * len(names),
        title=title,
        loc="upper left",
        bbox_to_anchor=(1 + offset, 1),
        frameon=False,
        fontsize="small",
        ncols=ceil(len(names) / _MOST_LEGEND_ROWS),
    )
    # Set afterwards, as Matplotlib hides a name that starts with an underscore.
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    box.get_title().set(parse_math=False, fontsize="small")


def cluster_legend(ax: Axes, k: int) -> None:
    """The lines of k clusters, by their numbers."""
    looks = [line_style(index) for index in range(k)]
    legend(ax, looks, [str(index + 1) for index in range(k)], "Cluster")


# Time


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
    x = f"{name} ({axis.unit})" if axis.kind == "durations" else name
    label(ax, x, y, title)


# Raw curves


@dataclass(frozen=True)
class Lines:
    """Curves as the (x, y) points to draw."""

    points: list[Array]

    @classmethod
    def of(cls, curves: FunctionalData, axis: TimeAxis, values: Array) -> "Lines":
        times = axis.encode(access.column(curves, curves.names.time))
        points = np.column_stack([positions(axis, times), values])
        return cls(np.split(points, np.cumsum(curves.lengths)[:-1]))

    def draw(self, ax: Axes, chosen: Array, colour: str, **options: object) -> None:
        """Fainter as there are more. A curve of one point would be invisible as a line."""
        alpha = float(np.clip(3.5 / np.sqrt(len(self.points)), 0.12, 0.6))
        curves = [self.points[i] for i in np.flatnonzero(chosen)]
        look: Look = {"color": colour, "alpha": alpha, "linewidth": 0.7, **options}
        ax.add_collection(LineCollection(curves, **look))
        lone_points = [curve[0] for curve in curves if len(curve) == 1]
        if lone_points:
            x, y = np.transpose(lone_points)
            ax.scatter(x, y, s=6, color=colour, alpha=1.5 * alpha, linewidths=0)
        ax.autoscale_view()


def plot_data(data: FunctionalData, ax: Axes | None, by: str | None) -> Axes:
    """The curves, in one colour or coloured by a covariate's first value in each."""
    rng = np.random.default_rng(0)
    chosen = rng.choice(len(data), min(MOST_DRAWN, len(data)), replace=False)
    shown = access.loaded(data.isel(np.sort(chosen)))
    groups = _groups(shown, by)
    ax = one_axes(ax)
    names = data.names
    axis = TimeAxis.of(access.stored(shown, names.time))
    lines = Lines.of(shown, axis, access.column(shown, names.value))

    codes = range(len(groups.categories))
    looks = [line_style(code) | {"color": colour(code)} for code in codes]
    for code, look in enumerate(looks):
        lines.draw(ax, groups.codes == code, look["color"], linestyle=look["linestyle"])
    lines.draw(ax, groups.codes < 0, GREY)  # where the covariate is missing
    if by is not None:
        legend(ax, looks, list(map(str, groups.categories)), by)
    title = f"{len(shown)} of {len(data):,} curves" if len(shown) < len(data) else ""
    label_time(ax, axis, names.time, names.value, title)
    return ax


def _groups(curves: FunctionalData, by: str | None) -> pd.Categorical:
    if by is None:
        return pd.Categorical(np.zeros(len(curves)))
    groups = pd.Categorical(access.column(curves, by)[starts_of(curves.lengths)])
    if len(groups.categories) > MOST_GROUPS:
        raise DataError(
            f"{by!r} has {len(groups.categories)} values, too many to colour by. "
            "Group them first."
        )
    return groups
