"""Draw raw curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.schema import starts_of
from fdaclust.curves.time_axis import TimeAxis
from fdaclust.errors import DataError
from fdaclust.limits import MOST_DRAWN
from fdaclust.plots import style


@dataclass(frozen=True)
class Lines:
    """Curves as the (x, y) points to draw."""

    points: list[Array]

    @classmethod
    def of(cls, curves: FunctionalData, axis: TimeAxis, values: Array) -> "Lines":
        x = style.positions(axis, axis.encode(access.column(curves, curves.names.time)))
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
        if len(groups.categories) > style.MOST_GROUPS:
            raise DataError(
                f"{by!r} has {len(groups.categories)} values, too many to colour by. "
                "Group them first."
            )
    ax, axis = style.one_axes(ax), TimeAxis.of(access.stored(shown, names.time))
    lines = Lines.of(shown, axis, access.column(shown, names.value))
    count = len(groups.categories)
    styles = [style.line_style(i) | {"color": style.colour(i)} for i in range(count)]
    for code, each in enumerate(styles):
        lines.draw(ax, groups.codes == code, each["color"], linestyle=each["linestyle"])
    lines.draw(ax, groups.codes < 0, style.GREY)
    if by is not None:
        style.legend(ax, styles, list(map(str, groups.categories)), by)
    title = f"{len(shown)} of {len(data):,} curves" if len(shown) < len(data) else ""
    style.label_time(ax, axis, names.time, names.value, title)
    return ax
