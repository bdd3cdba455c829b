"""Curves before and after their alignment, and their warps."""

import numpy as np
from matplotlib.axes import Axes

from fdaclust._typing import Array
from fdaclust.alignment.aligner import Aligned
from fdaclust.control import MOST_DRAWN
from fdaclust.curves import FunctionalData
from fdaclust.plots import style
from fdaclust.plots.style import AnyAxes, Lines
from fdaclust.results.alignment import Alignment, measured
from fdaclust.results.state import State

_POINTS = 100  # along a warp


def plot_alignment(state: State, ax: AnyAxes | None) -> Array:
    """Those of a fit, coloured by cluster."""
    return plot_registration(state.aligned_by(), ax, state.labels)


def plot_registration(
    registration: Alignment, ax: AnyAxes | None, labels: Array | None = None
) -> Array:
    """A row of three panels for each response. Without `labels`, the template is added."""
    aligned = registration._aligned
    axis = aligned.aligner.axis
    n_responses = len(aligned.originals)
    moved = [registration.curves] if n_responses == 1 else registration.curves
    axes = style.several_axes(ax, 3 * n_responses, share=False, columns=3)
    groups = np.ones(len(aligned.theta), int) if labels is None else labels
    some = slice(None, None, 1 + len(groups) // MOST_DRAWN)
    x, warps = _warps(aligned, some)

    def draw_curves(panel: Axes, curves: FunctionalData, index: int, title: str) -> None:
        response = registration._responses[index]
        shown = measured(curves.isel(some), response)
        lines = Lines.of(shown.curves, axis, shown.values)
        _draw_by_group(panel, lines, groups[aligned.subjects.places[index]][some])
        style.label_time(panel, axis, curves.names.time, response.strip("`"), title)

    for index, (before, after, of_warps) in enumerate(axes.reshape(n_responses, 3)):
        original = aligned.originals[index]
        draw_curves(before, original, index, "Before")
        draw_curves(after, moved[index], index, "After")
        after.sharey(before)
        if labels is None:
            template = np.atleast_2d(registration.template.values)[index]
            after.plot(np.linspace(x[0], x[-1], len(template)), template, color="black")
        _draw_by_group(of_warps, warps, groups[some])
        y = "new time less old (days)" if axis.kind == "dates" else "new time less old"
        style.label_time(of_warps, axis, original.names.time, y, "Warps")
    if labels is not None:
        style.cluster_legend(axes[2], labels.max())
    return axes


def _warps(aligned: Aligned, some: slice) -> tuple[Array, Lines]:
    """A grid of old times as x coordinates, and some subjects' new times less those."""
    aligner = aligned.aligner
    shares = np.linspace(0, 1, _POINTS)
    warped = aligned._replace(theta=aligned.theta[some]).warps(shares[None])
    old = style.positions(aligner.axis, aligner.start + aligner.span * shares)
    new = style.positions(aligner.axis, aligner.start + aligner.span * warped)
    # Without warps, rounding error must not fill the axis.
    shifts = new - old if aligned.theta.size else np.zeros_like(new)
    return old, Lines([np.column_stack([old, shift]) for shift in shifts])


def _draw_by_group(ax: Axes, lines: Lines, groups: Array) -> None:
    for group in np.unique(groups):
        lines.draw(ax, groups == group, style.colour(group - 1) if group else style.GREY)
