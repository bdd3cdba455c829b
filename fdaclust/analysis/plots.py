"""Plots of principal components and of depths, and the meaning of their `by=`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fdaclust._typing import Array
from fdaclust.analysis.components import FPCA
from fdaclust.control import MOST_DRAWN
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import TimeAxis
from fdaclust.errors import DataError, ModelError, check_choice, counted
from fdaclust.fitting.partition import Partition
from fdaclust.plots import style
from fdaclust.plots.style import Lines
from fdaclust.roles.ids import as_index, value_by_curve

# --- What `by=` means: a fit's clusters, a covariate, or a Series by id.


def groups_of(ids: Array, curves: Sequence[FunctionalData], by: Any) -> pd.Categorical:
    """Of the curves with these ids; a number of many values is cut at its quartiles."""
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
    if values.dtype.kind in "iuf" and values.nunique() > 7:
        values = pd.qcut(values, 4, duplicates="drop")
    if not 0 < values.nunique() <= style.MOST_GROUPS:
        raise DataError(f"by= gives {values.nunique()} groups. Check its ids, or merge some.")
    return pd.Categorical(values)


def name_of(by: Any) -> str:
    return "Cluster" if isinstance(by, Partition) else str(getattr(by, "name", by) or "")


# --- Plots of functional principal components.


_MOST_MODES = 6


def plot_components(pca: FPCA, kind: str, ax: Any, by: Any) -> Any:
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


# --- Draw functional boxplots.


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
