"""What all plots share: colours, axes, labels and raw curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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

# --- Colours, axes and labels that all plots share.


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


# --- Draw raw curves.


@dataclass(frozen=True)
class Lines:
    """Curves as the (x, y) points to draw."""

    points: list[Array]

    @classmethod
    def of(cls, curves: FunctionalData, axis: TimeAxis, values: Array) -> "Lines":
        x = positions(axis, axis.encode(access.column(curves, curves.names.time)))
        return cls(np.split(np.column_stack([x, values]), np.cumsum(curves.lengths)[:-1]))

    def draw(self, ax: Axes, chosen: Array, colour: str, **options: Any) -> None:
        """Fainter as there are more. A curve of one point would be invisible as a line."""
        alpha = float(np.clip(3.5 / np.sqrt(len(self.points)), 0.12, 0.6))
        curves = [self.points[i] for i in np.flatnonzero(chosen)]
        look: dict[str, Any] = {"color": colour, "alpha": alpha, "linewidth": 0.7}
        ax.add_collection(LineCollection(curves, **(look | options)))
        if single := [each[0] for each in curves if len(each) == 1]:
            x, y = np.transpose(single)
            ax.scatter(x, y, s=6, color=colour, alpha=1.5 * alpha, linewidths=0)
        ax.autoscale_view()


def plot_data(data: FunctionalData, ax: Axes | None, by: str | None) -> Axes:
    """The curves, in one colour or coloured by a covariate's first value in each."""
    chosen = np.random.default_rng(0).choice(len(data), min(MOST_DRAWN, len(data)), False)
    names, shown = data.names, access.loaded(data.isel(np.sort(chosen)))
    groups = pd.Categorical(np.zeros(len(shown)))
    if by is not None:
        groups = pd.Categorical(access.column(shown, by)[starts_of(shown.lengths)])
        if len(groups.categories) > MOST_GROUPS:
            raise DataError(
                f"{by!r} has {len(groups.categories)} values, too many to colour by. "
                "Group them first."
            )
    ax, axis = one_axes(ax), TimeAxis.of(access.stored(shown, names.time))
    lines = Lines.of(shown, axis, access.column(shown, names.value))
    count = len(groups.categories)
    styles = [line_style(i) | {"color": colour(i)} for i in range(count)]
    for code, each in enumerate(styles):
        lines.draw(ax, groups.codes == code, each["color"], linestyle=each["linestyle"])
    lines.draw(ax, groups.codes < 0, GREY)
    if by is not None:
        legend(ax, styles, list(map(str, groups.categories)), by)
    title = f"{len(shown)} of {len(data):,} curves" if len(shown) < len(data) else ""
    label_time(ax, axis, names.time, names.value, title)
    return ax
