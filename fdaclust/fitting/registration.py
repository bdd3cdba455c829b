"""`register`, which aligns curves in time, and the `Registration` that it returns."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from fdaclust._typing import Array
from fdaclust.alignment.aligner import Aligner
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.build import Names
from fdaclust.design.arrange import Data, as_input, with_response
from fdaclust.errors import DataError
from fdaclust.formula.expression import quote
from fdaclust.results.alignment import Alignment, measured
from fdaclust.roles.ids import id_name, usual_names, with_id
from fdaclust.search.methods import one_blas_thread
from fdaclust.storage import save

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Registration(Alignment):
    """Curves aligned in time. Where several responses were aligned, `curves` is a list.

    Examples
    --------
    >>> t, delays = np.linspace(0, 1, 50), np.linspace(-0.1, 0.1, 20)[:, None]
    >>> bumps = fc.FunctionalData.from_wide(np.exp(-(((t - 0.5 - delays) / 0.1) ** 2)), t)
    >>> fc.register(bumps, "shift").warps([0.5]).values[[0, -1], 0].round(2)
    array([0.6, 0.4])
    """

    @classmethod
    def _of(cls, alignment: Alignment) -> Self:
        return cls(alignment._aligned, alignment._responses)

    def plot(self, ax: "Sequence[Axes] | Array | None" = None) -> Array:
        """Draw the curves before and after, and their warps.

        Parameters
        ----------
        ax
            Three Matplotlib axes for each response; by default, new ones.

        Returns
        -------
        array of Axes
            Those that were drawn on.
        """
        from fdaclust.plots.registration import plot_registration

        return plot_registration(self, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `fc.load` opens.

        Parameters
        ----------
        path
            The name of the file, which is replaced.
        """
        save(self, path)


def register(
    curves: Data | Sequence[Data],
    kind: str = "elastic",
    *,
    period: float | None = None,
    id: str | Sequence[str] | None = None,
    time: str | None = None,
    value: str | Sequence[str] | None = None,
    time_unit: str = "days",
) -> Registration:
    """Align dense or irregular curves, by giving each point a new time.

    How far warps may go is learned from the data. If they fit no better than differences in
    height and shape alone, no curve is moved.

    Parameters
    ----------
    curves
        Curves in any form that `regmix` takes; or a list of them, one for each response.
    kind
        "shift"; "affine", which also stretches; or "elastic", a smooth rising map that keeps
        the first and the last time in place.
    period
        The length of a cycle, within which shifted times wrap around; for dates, in
        `time_unit`.
    id, time
        The columns of a table that name curves and hold time.
    value
        The column to align by; or several, which then share each curve's warp.
    time_unit
        What dates and durations count in, as in `regmix`.

    Returns
    -------
    Registration
        The aligned curves, the template and the warps.

    Examples
    --------
    >>> days = fc.register(fc.datasets.load_elecdemand(), "shift", period=24)
    >>> len(days.curves), days.warps([12]).shape
    (365, (365, 1))
    """
    tables: list[Any] = list(curves) if isinstance(curves, list | tuple) else [curves]
    values: list[str | None] = [value] if isinstance(value, str | None) else list(value)
    # A single table serves every value, and a single value every table.
    if len(tables) == 1 and values:
        tables = tables * len(values)
    elif len(values) == 1 and tables:
        values = values * len(tables)
    if len(tables) != len(values):
        raise DataError(f"Give one value, or one for each of the {len(tables)} tables.")
    given = [
        as_curves(table, id, time, name, is_one_of_several=len(tables) > 1)
        for table, name in zip(tables, values, strict=True)
    ]
    responses = tuple(quote(each.names.value) for each in given)
    with one_blas_thread():
        points = list(map(measured, given, responses))
        _, aligned = Aligner.learn(points, kind, period, time_unit)
    return Registration(aligned, responses)


def as_curves(
    given: Data,
    id: str | Sequence[str] | None,
    time: str | None,
    value: str | None,
    is_one_of_several: bool = False,
) -> FunctionalData:
    """Curves in memory, from any form that `regmix` takes; unnamed columns have usual names."""
    if not isinstance(value, str | None):
        raise DataError(f"value must name one column here, not {value!r}. Take them in turn.")
    data = as_input(given)
    id = id_name(id)
    if isinstance(data, FunctionalData):
        names = Names(id or data.names.id, time or data.names.time, value or data.names.value)
        if names == data.names:
            return access.loaded(data)
        data = data.to_long()
    else:
        names = _names_in(data, id, time, value)
    data = with_id(data, names.id)
    if is_one_of_several:
        rows, _ = with_response(data, names)
        if rows is not None:
            data = rows
    return FunctionalData.from_long(data, *names)


def _names_in(
    table: pd.DataFrame, id: str | None, time: str | None, value: str | None
) -> Names:
    if value is None:
        return usual_names(list(table.columns), id, time)
    # The value is known, so "y" stands in for it while the id and the time are sought.
    others = [name for name in table.columns if name != "y"]
    names = usual_names([*others, "y"], id, time)
    return names._replace(value=value or names.value)
