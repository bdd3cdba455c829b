"""Plots of principal components and of depths, and the meaning of their `by=`.

This module imports Matplotlib, so it is imported only when something is drawn. Throughout, `ax`
is what the user passed, which `style` checks.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fdaclust._typing import Array
from fdaclust.control import MOST_DRAWN
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import TimeAxis
from fdaclust.design.design import Design
from fdaclust.errors import DataError, ModelError, counted
from fdaclust.fitting.partition import Partition
from fdaclust.plots import style
from fdaclust.plots.style import Lines
from fdaclust.roles.ids import as_index, value_by_curve

_MOST_COMPONENTS = 6  # that are drawn; half as many for several responses
_MOST_VALUES = 7  # of a number that is not cut into groups

_BOX_LOOKS: dict[str, dict[str, Any]] = {
    "median": {"color": "black", "linewidth": 1.8},
    "deeper half": {"color": style.colour(0), "linewidth": 8, "alpha": 0.3},
    "range of the rest": {"color": style.colour(0), "linewidth": 1},
    "outlying": {"color": style.colour(1), "linewidth": 0.9, "linestyle": "--"},
}


# Principal components


def plot_components(
    designs: Sequence[Design],
    mean: xr.DataArray,
    functions: xr.DataArray,
    variances: xr.DataArray,
    explained: xr.DataArray,
    ax: Any,
) -> Array:
    """The mean, plus and minus 2 sd of each component. Several responses have a row each."""
    has_rows = len(designs) > 1
    if has_rows:
        count = min(len(variances), _MOST_COMPONENTS // 2)
        axes = style.several_axes(ax, count * len(designs), share=False, columns=count)
    else:
        count = min(len(variances), _MOST_COMPONENTS)
        axes = style.several_axes(ax, count)

    times = mean["time"].to_index()
    means = mean.values.reshape(len(designs), -1)
    shapes = functions.values.reshape(-1, *means.shape)
    two_sd = 2 * np.sqrt(variances.values)[:, None, None] * shapes
    looks: list[dict[str, Any]] = [
        {"color": style.colour(1), "linestyle": "--"},
        {"color": "black"},
        {"color": style.colour(0), "linestyle": ":"},
    ]
    for place, panel in enumerate(axes):
        r, j = divmod(place, count)
        design = designs[r]
        x = style.positions(design.axis, design.axis.encode(times))
        for side, look in zip((1, 0, -1), looks, strict=True):
            panel.plot(x, means[r] + side * two_sd[j, r], **look)
        if has_rows and j > 0:
            panel.sharey(axes[place - 1])
        label = design.response_label if _has_y_label(panel, ax) else ""
        style.label_time(panel, design.axis, design.names.time, label, _name(explained, j))
    style.legend(axes[-1], looks, ["+ 2 sd", "mean", "- 2 sd"], "")
    return axes


def plot_scree(explained: xr.DataArray, ax: Any) -> Axes:
    panel = style.one_axes(ax)
    numbers = explained["component"].values
    percent = 100 * explained.values
    panel.bar(numbers, percent, color=style.colour(0))
    panel.plot(numbers, percent.cumsum(), "o-", color="black")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    title = "Each component (bars), and their sum (line)"
    style.label(panel, "Component", "Share of variance (%)", title)
    return panel


def plot_scores(
    scores: xr.DataArray,
    explained: xr.DataArray,
    curves: Sequence[FunctionalData],
    by: Partition | str | pd.Series | None,
    ax: Any,
) -> Axes:
    """The first two scores against each other, or the only one against the curve's number."""
    panel = style.one_axes(ax)
    codes: Array = np.zeros(len(scores), dtype=int)
    if by is not None:
        groups = groups_of(scores["curve"].values, curves, by)
        codes = groups.codes
        names = [str(name) for name in groups.categories]
        looks = [
            {"color": style.colour(code), "marker": "o", "linestyle": ""}
            for code in range(len(names))
        ]
        style.legend(panel, looks, names, name_of(by))
    colours = [style.colour(code) if code >= 0 else style.GREY for code in codes]

    if len(explained) > 1:
        x, y = scores.values.T[:2]
        labels = (_name(explained, 0), _name(explained, 1))
    else:
        x = np.arange(1, len(scores) + 1)
        y = scores.values[:, 0]
        labels = ("Curve", _name(explained, 0))
    panel.scatter(x, y, s=14, c=colours, alpha=0.7, linewidths=0, rasterized=len(x) > 5000)
    style.label(panel, *labels, "Scores")
    return panel


def _name(explained: xr.DataArray, j: int) -> str:
    return f"PC{j + 1} ({explained.values[j]:.1%})"


def _has_y_label(panel: Any, ax: object) -> bool:
    """In a new grid, only the first column has; of the user's axes, all have."""
    return ax is not None or panel.get_subplotspec().is_first_col()


# Functional boxplots


def plot_boxes(
    curves: FunctionalData,
    axis: TimeAxis,
    bands: xr.Dataset,
    groups: Array,
    outliers: Array,
    name: str,
    ax: Any,
) -> Array:
    """A panel for each of the `groups`, which count from 0."""
    names = curves.names
    count = bands.sizes["group"]
    axes = style.several_axes(ax, count) if count > 1 else np.array([style.one_axes(ax)])
    x = style.positions(axis, axis.encode(bands["time"].to_index()))
    for code, panel in enumerate(axes):
        box = bands.isel(group=code)
        _draw_box(panel, x, box)
        members = groups == code
        outlying = np.flatnonzero(outliers & members)
        if len(outlying):
            step = 1 + len(outlying) // MOST_DRAWN
            drawn = curves.isel(outlying[::step])
            lines = Lines.of(drawn, axis, access.column(drawn, names.value))
            lines.draw(panel, np.ones(len(drawn)), style.colour(1), **_BOX_LOOKS["outlying"])

        group = f"{name} {box['group'].item()}".strip()
        size = f"{counted(int(members.sum()), 'curve')}, {len(outlying):,} outlying"
        label = names.value if _has_y_label(panel, ax) else ""
        style.label_time(panel, axis, names.time, label, f"{group}\n{size}".strip())
    style.legend(axes[-1], list(_BOX_LOOKS.values()), list(_BOX_LOOKS), "")
    return axes


def _draw_box(panel: Axes, x: Array, box: xr.Dataset) -> None:
    # The width of its line is for the legend alone.
    fill: dict[str, Any] = {**_BOX_LOOKS["deeper half"], "linewidth": 0}
    panel.fill_between(x, box["lower"], box["upper"], **fill)
    whiskers = np.transpose([box["least"], box["greatest"]])
    panel.plot(x, whiskers, **_BOX_LOOKS["range of the rest"])
    panel.plot(x, box["median"], zorder=3, **_BOX_LOOKS["median"])


# The meaning of by=


def groups_of(
    ids: Array, curves: Sequence[FunctionalData], by: Partition | str | pd.Series
) -> pd.Categorical:
    """The groups of the curves with these ids: a fit's clusters, a covariate, or a Series.

    A number of many values is cut at its quartiles.
    """
    if isinstance(by, Partition):
        return pd.Categorical(by.labels.to_series().reindex(as_index(ids)), range(1, by.k + 1))
    if isinstance(by, str):
        if all(by not in each.covariates for each in curves):
            raise DataError(
                f"The curves did not keep {by!r}. Pass FunctionalData, or a Series by id."
            )
        by = value_by_curve(curves, curves[0].names.id, by, "Use its baseline.")
    if not isinstance(by, pd.Series):
        raise ModelError("by= takes a fit, the name of a covariate, or a Series by id.")
    values = by.reindex(as_index(ids))
    if values.dtype.kind in "iuf" and values.nunique() > _MOST_VALUES:
        values = pd.qcut(values, 4, duplicates="drop")
    if not 0 < values.nunique() <= style.MOST_GROUPS:
        raise DataError(f"by= gives {values.nunique()} groups. Check its ids, or merge some.")
    return pd.Categorical(values)


def name_of(by: Partition | str | pd.Series | None) -> str:
    """What the groups are called in a title or a legend."""
    if isinstance(by, Partition):
        return "Cluster"
    if isinstance(by, pd.Series):
        return str(by.name or "")
    return by or ""
