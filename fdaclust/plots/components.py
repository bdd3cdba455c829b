"""Plots of functional principal components."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fdaclust._typing import Array
from fdaclust.analysis.components import FPCA
from fdaclust.errors import DataError, ModelError, check_choice
from fdaclust.plots import style
from fdaclust.results.partition import Partition
from fdaclust.roles.ids import as_index, value_by_curve

_MOST_MODES, _MOST_GROUPS = 6, 28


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
    design, mean = pca.fit._response.design, pca.mean
    axes = style.several_axes(ax, min(pca.n_components, _MOST_MODES))
    x = style.positions(design.axis, design.axis.encode(mean["time"].to_index()))
    reach = 2 * np.sqrt(pca.variances.values)[:, None] * np.asarray(pca.components)
    styles: list[dict[str, Any]] = [
        {"color": style.colour(1), "linestyle": "--"},
        {"color": "black"},
        {"color": style.colour(0), "linestyle": ":"},
    ]
    for j, each in enumerate(axes):
        for side, look in zip((1, 0, -1), styles, strict=True):
            each.plot(x, mean.values + side * reach[j], **look)
        is_first = ax is not None or each.get_subplotspec().is_first_col()
        style.label_time(
            each,
            design.axis,
            design.names.time,
            design.response_label * is_first,
            _name(pca, j),
        )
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
        groups = _groups(pca, by)
        labels, names = groups.codes + 1, list(map(str, groups.categories))
        styles = [
            {"color": style.colour(k), "marker": "o", "linestyle": ""}
            for k in range(len(names))
        ]
        style.legend(
            ax,
            styles,
            names,
            "Cluster" if isinstance(by, Partition) else str(getattr(by, "name", by) or ""),
        )
    has_two = pca.n_components > 1
    x, y = scores.T[:2] if has_two else (np.arange(1, len(scores) + 1), scores[:, 0])
    colours = [style.colour(label - 1) if label else style.GREY for label in labels]
    ax.scatter(x, y, s=14, c=colours, alpha=0.7, linewidths=0, rasterized=len(x) > 5000)
    style.label(ax, _name(pca, 0) if has_two else "Curve", _name(pca, int(has_two)), "Scores")
    return ax


def _groups(pca: FPCA, by: Any) -> pd.Categorical:
    """Of each curve that has scores; a number of many values is cut at its quartiles."""
    ids = as_index(pca.scores["curve"].values)
    if isinstance(by, Partition):
        return pd.Categorical(by.labels.to_series().reindex(ids), range(1, by.k + 1))
    if isinstance(by, str):
        if by not in pca.fit.data.covariates:
            raise DataError(
                f"The fit did not keep {by!r}. Pass FunctionalData, or a Series by id."
            )
        by = value_by_curve(
            [pca.fit.data], pca.fit.data.names.id, by, "Colour by its baseline."
        )
    values = by.reindex(ids)
    if values.dtype.kind in "iuf" and values.nunique() > 7:
        values = pd.qcut(values, 4, duplicates="drop")
    if not 0 < values.nunique() <= _MOST_GROUPS:
        raise DataError(f"by= gives {values.nunique()} groups. Check its ids, or merge some.")
    return pd.Categorical(values)
