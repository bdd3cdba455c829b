"""The modified band depth (López-Pintado and Romo 2009), and the boxplot that rests on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import TimeAxis
from fdaclust.design.arrange import Data
from fdaclust.errors import DataError, DataWarning, ModelError, counted, listing, warn
from fdaclust.fitting.partition import Partition
from fdaclust.fitting.registration import as_curves
from fdaclust.results.arrays import frozen, over_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TIMES = 200  # at which irregular curves are compared
_FEWEST_TO_JUDGE = 8  # curves at one time; the deeper half of fewer is narrow by chance
_PARTS = ("least", "lower", "median", "upper", "greatest")


def depth(
    curves: Data,
    *,
    id: str | Sequence[str] | None = None,
    time: str | None = None,
    value: str | None = None,
) -> xr.DataArray:
    """How central each curve is: the modified band depth.

    That is the share of all pairs of curves between which it lies, averaged over time.
    Irregular curves are joined by straight lines, and at each time those that reach it are
    compared.

    Parameters
    ----------
    curves
        Curves in any form that `regmix` takes.
    id, time, value
        The columns of a table that name curves, and hold times and values.

    Returns
    -------
    xarray.DataArray
        Over `curve`: from near 0 at the edge, to about a half in the middle.

    Examples
    --------
    >>> fc.depth(np.array([[1, 1], [2, 3], [3, 2], [4, 4]])).values.round(2)
    array([0.5 , 0.83, 0.83, 0.5 ])
    """
    data = as_curves(curves, id, time, value)
    if len(data) < 2:
        raise DataError("A depth compares curves. Give two or more.")
    return over_curves(data.ids, band_depth(_Grid.of(data).values), "depth")


def band_depth(values: Array) -> Array:
    """The depths of (n, m) values at common times, with NaN where a curve is not seen.

    A pair fails to enclose a value only if both lie below it, or both above.
    """
    total = np.zeros(len(values))
    weight = np.zeros(len(values))
    for column in values.T:
        seen = np.flatnonzero(~np.isnan(column))
        n = len(seen)
        if n < 2:
            continue
        _, place, ties = np.unique(column[seen], return_inverse=True, return_counts=True)
        below = ties.cumsum() - ties
        above = n - ties.cumsum()
        share = 1 - (below * (below - 1.0) + above * (above - 1.0)) / (n * (n - 1.0))
        # Among a few curves even the outermost is in most pairs, so such times count less.
        total[seen] += n * share[place]
        weight[seen] += n
    return np.divide(total, weight, out=np.full(len(values), np.nan), where=weight > 0)


# The functional boxplot


@dataclass(frozen=True, eq=False, repr=False)
class Boxplot:
    """What `boxplot` drew. `outliers` and `depth` are over `curve`, each within its group.

    `bands` has "median", the box from "lower" to "upper", and the whiskers "least" and
    "greatest", over `time` and any `group`.
    """

    outliers: xr.DataArray
    depth: xr.DataArray
    bands: xr.Dataset
    axes: Any  # Matplotlib's; with groups, an array of them

    @property
    def figure(self) -> "Figure":
        """The Matplotlib figure."""
        return np.ravel(self.axes)[0].figure

    def __repr__(self) -> str:
        ids = self.outliers["curve"].values[self.outliers.values]
        verdict = f"{len(ids):,} outlying: {listing(ids)}" if len(ids) else "none outlying"
        return f"Functional boxplot of {counted(len(self.depth), 'curve')}; {verdict}"


def boxplot(
    curves: Data,
    by: Partition | str | pd.Series | None = None,
    *,
    factor: float = 1.5,
    ax: "Axes | Sequence[Axes] | Array | None" = None,
    id: str | Sequence[str] | None = None,
    time: str | None = None,
    value: str | None = None,
) -> Boxplot:
    """Draw the functional boxplot of Sun and Genton (2011), and find the outlying curves.

    The median is the deepest curve, and the box holds the deeper half. A curve is outlying if
    it is anywhere farther from the box than `factor` times its height. Whiskers enclose the
    others. Where fewer than eight curves are seen, none is judged.

    Parameters
    ----------
    curves
        Curves in any form that `regmix` takes.
    by
        For a panel each: a covariate's name, a fit for its clusters, or a Series by id.
    factor
        How far a curve may stray. Noisy curves need more than the usual 1.5.
    ax
        The Matplotlib axes to draw on, one for each group; by default, new ones.
    id, time, value
        The columns of a table that name curves, and hold times and values.

    Returns
    -------
    Boxplot
        With `outliers` and `depth` over `curve`, the `bands`, the `axes` and the `figure`.

    Examples
    --------
    >>> fc.boxplot(fc.datasets.load_chickweight(), by="Diet").bands["median"].dims
    ('group', 'time')
    """
    from fdaclust.analysis.plots import groups_of, name_of, plot_boxes

    if not (isinstance(factor, int | float) and 0 <= factor < np.inf):
        raise ModelError(f"factor must be a number of at least 0, not {factor!r}.")
    data = as_curves(curves, id, time, value)
    groups = pd.Categorical([""] * len(data)) if by is None else groups_of(data.ids, [data], by)
    groups = groups.remove_unused_categories()
    grid = _Grid.of(data)
    if not len(groups.categories):
        raise DataError("by= gives none of these curves a group. Check its ids.")
    ungrouped = data.ids[groups.codes < 0]
    if len(ungrouped):
        many = counted(len(ungrouped), "curve")
        warn(f"Left out {many} without a group: {listing(ungrouped)}.", DataWarning)

    depths = np.full(len(data), np.nan)
    outliers = np.zeros(len(data), dtype=bool)
    boxes = []
    for code in range(len(groups.categories)):
        members = groups.codes == code
        depths[members] = band_depth(grid.values[members])
        outliers[members], box = _box(grid.values[members], depths[members], factor)
        boxes.append(box)

    coords = {"group": np.asarray(groups.categories), "time": grid.axis.decode(grid.times)}
    bands = xr.Dataset(
        {
            name: frozen(xr.DataArray(values, coords, list(coords)))
            for name, values in zip(_PARTS, np.swapaxes(boxes, 0, 1), strict=True)
        }
    )
    axes = plot_boxes(data, grid.axis, bands, groups.codes, outliers, name_of(by), ax)
    return Boxplot(
        over_curves(data.ids, outliers, "outlier"),
        over_curves(data.ids, depths, "depth"),
        bands.isel(group=0, drop=True) if by is None else bands,
        axes[0] if by is None else axes,
    )


def _box(values: Array, depths: Array, factor: float) -> tuple[Array, list[Array]]:
    """Which curves are outlying, and the `_PARTS`."""
    deepest_first = values[np.argsort(-depths, kind="stable")]
    is_seen = ~np.isnan(deepest_first)
    n_seen = is_seen.sum(axis=0)

    # At each time, the box holds the deeper half of the curves that are seen there.
    is_in_box = is_seen.cumsum(axis=0) <= (n_seen + 1) // 2
    in_box = np.where(is_in_box, deepest_first, np.nan)
    lower = np.fmin.reduce(in_box)
    upper = np.fmax.reduce(in_box)
    reach = np.where(n_seen >= _FEWEST_TO_JUDGE, factor * (upper - lower), np.inf)
    outliers = ((values < lower - reach) | (values > upper + reach)).any(axis=1)

    # The median is the deepest curve of at least the median length.
    lengths = is_seen.sum(axis=1)
    median = deepest_first[np.argmax(lengths >= np.median(lengths))]
    others = np.vstack([values[~outliers], lower, upper])
    return outliers, [np.fmin.reduce(others), lower, median, upper, np.fmax.reduce(others)]


# Curves at common times


class _Grid(NamedTuple):
    """Curves at common times, (n, m), with NaN beyond each one's first and last points."""

    axis: TimeAxis
    times: Array
    values: Array

    @classmethod
    def of(cls, curves: FunctionalData) -> Self:
        stored = access.stored(curves, curves.names.time)
        axis = TimeAxis.of(stored)
        t = axis.encode(stored)
        if access.on_grid(curves):
            return cls(axis, t, np.asarray(access.matrix(curves), float))
        y = np.asarray(access.column(curves, curves.names.value), float)
        times = np.unique(t)
        mean_length = curves.lengths.mean()
        if len(times) > max(_MOST_TIMES, 2 * mean_length):
            times = np.linspace(times[0], times[-1], max(_MOST_TIMES, int(mean_length)))
        return cls(axis, times, _interpolated(t, y, curves.lengths, times))


def _interpolated(t: Array, y: Array, lengths: Array, times: Array) -> Array:
    """Each curve at the `times` from the nearest to its first point to the nearest to its last.

    The points (t, y) run curve after curve. Those of one curve at one time are averaged.
    """
    values = np.full((len(lengths), len(times)), np.nan)
    midpoints = (times[1:] + times[:-1]) / 2
    ends = lengths.cumsum()[:-1]
    for row, curve_t, curve_y in zip(values, np.split(t, ends), np.split(y, ends), strict=True):
        first, last = np.searchsorted(midpoints, curve_t[[0, -1]])
        distinct, place = np.unique(curve_t, return_inverse=True)
        means = np.bincount(place, curve_y) / np.bincount(place)
        row[first : last + 1] = np.interp(times[first : last + 1], distinct, means)
    return values
