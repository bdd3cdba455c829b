"""Curves before and after their alignment, and their warps."""

from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.control import MOST_DRAWN
from fdaclust.plots import style
from fdaclust.plots.style import Lines
from fdaclust.results.alignment import Alignment, measured
from fdaclust.results.state import State


def plot_alignment(state: State, ax: Any) -> Array:
    """Those of a fit, coloured by cluster."""
    return plot_registration(state.aligned_by(), ax, state.labels)


def plot_registration(found: Alignment, ax: Any, labels: Array | None = None) -> Array:
    aligned, moved = found._aligned, found.curves
    axis, count = aligned.aligner.axis, len(aligned.originals)
    axes = style.several_axes(ax, 3 * count, share=False, columns=3)
    groups = np.ones(len(aligned.theta), int) if labels is None else labels
    step = 1 + len(groups) // MOST_DRAWN
    t = np.linspace(0, 1, 100)
    x, new = (
        style.positions(axis, aligned.aligner.start + aligned.aligner.span * each)
        for each in (t, aligned._replace(theta=aligned.theta[::step]).warps(t[None]))
    )
    # Without warps, rounding error must not fill the axis.
    warps = Lines([np.column_stack([x, (each - x) * bool(aligned.theta.size)]) for each in new])
    for r, row in enumerate(axes.reshape(count, 3)):
        versions = aligned.originals[r], moved if count == 1 else moved[r]
        names, shown = versions[0].names, groups[aligned.subjects.places[r]][::step]
        for each, curves, title in zip(row, versions, ["Before", "After"], strict=False):
            some = measured(curves.isel(slice(None, None, step)), found._responses[r])
            _draw(each, Lines.of(some.curves, axis, some.values), shown)
            style.label_time(each, axis, names.time, found._responses[r].strip("`"), title)
        row[1].sharey(row[0])
        if labels is None:
            template = np.atleast_2d(found.template.values)[r]
            row[1].plot(np.linspace(x[0], x[-1], len(template)), template, color="black")
        _draw(row[2], warps, groups[::step])
        unit = " (days)" if axis.kind == "dates" else ""
        style.label_time(row[2], axis, names.time, f"new time less old{unit}", "Warps")
    if labels is not None:
        k = labels.max()
        names = list(map(str, range(1, k + 1)))
        style.legend(axes[2], list(map(style.line_style, range(k))), names, "Cluster")
    return axes


def _draw(ax: Any, lines: Lines, groups: Array) -> None:
    for group in np.unique(groups):
        lines.draw(ax, groups == group, style.colour(group - 1) if group else style.GREY)
