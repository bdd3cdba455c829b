"""Draw functional boxplots."""

from typing import Any

import numpy as np
import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.time_axis import TimeAxis
from fdaclust.errors import counted
from fdaclust.limits import MOST_DRAWN
from fdaclust.plots import style
from fdaclust.plots.curves import Lines

_LOOKS: dict[str, dict[str, Any]] = {
    "median": {"color": "black", "linewidth": 1.8},
    "deeper half": {"color": style.colour(0), "linewidth": 8, "alpha": 0.3},
    "range of the rest": {"color": style.colour(0), "linewidth": 1},
    "outlying": {"color": style.colour(1), "linewidth": 0.9, "linestyle": "--"},
}


def plot_boxes(
    curves: FunctionalData,
    axis: TimeAxis,
    bands: xr.Dataset,
    groups: Array,
    outliers: Array,
    name: str,
    ax: Any,
) -> Array:
    """A panel for each group, from 0."""
    count, names = bands.sizes["group"], curves.names
    axes = style.several_axes(ax, count) if count > 1 else np.array([style.one_axes(ax)])
    x = style.positions(axis, axis.encode(bands["time"].to_index()))
    for code, each in enumerate(axes):
        box, own = bands.isel(group=code), np.flatnonzero(outliers & (groups == code))
        each.fill_between(
            x, box["lower"], box["upper"], **_LOOKS["deeper half"] | {"linewidth": 0}
        )
        each.plot(
            x, np.transpose([box["least"], box["greatest"]]), **_LOOKS["range of the rest"]
        )
        each.plot(x, box["median"], zorder=3, **_LOOKS["median"])
        if len(own):
            some = curves.isel(own[:: 1 + len(own) // MOST_DRAWN])
            lines = Lines.of(some, axis, access.column(some, names.value))
            lines.draw(each, np.ones(len(some)), style.colour(1), **_LOOKS["outlying"])
        size = f"{counted(int(np.sum(groups == code)), 'curve')}, {len(own):,} outlying"
        title = f"{name} {box['group'].item()}".strip()
        is_first = ax is not None or each.get_subplotspec().is_first_col()
        style.label_time(
            each, axis, names.time, names.value * is_first, f"{title}\n{size}".strip()
        )
    style.legend(axes[-1], list(_LOOKS.values()), list(_LOOKS), "")
    return axes
