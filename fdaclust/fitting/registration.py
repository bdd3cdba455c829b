"""`register`, which aligns curves in time, and the `Registration` that it returns."""

import os
from collections.abc import Sequence
from typing import Any, Self

from fdaclust.alignment.aligner import Aligner
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.build import Names
from fdaclust.design.arrange import as_input, with_response
from fdaclust.errors import DataError
from fdaclust.formula.expression import quote
from fdaclust.results.alignment import Alignment, measured
from fdaclust.roles.ids import id_name, usual_names, with_id
from fdaclust.search.methods import one_blas_thread
from fdaclust.storage import save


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

    def plot(self, ax: Any = None) -> Any:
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
    curves: Any,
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
    tables = list(curves) if isinstance(curves, list | tuple) else [curves]
    values: list[Any] = [value] if isinstance(value, str | None) else list(value)
    if 1 not in (len(tables), len(values)) and len(tables) != len(values):
        raise DataError(f"Give one value, or one for each of the {len(tables)} tables.")
    count = max(len(tables), len(values))
    pairs = zip((tables * count)[:count], (values * count)[:count], strict=True)
    given = [as_curves(table, id, time, name, count > 1) for table, name in pairs]
    responses = tuple(quote(each.names.value) for each in given)
    with one_blas_thread():
        aligned = Aligner.learn(list(map(measured, given, responses)), kind, period, time_unit)[
            1
        ]
    return Registration(aligned, responses)


def as_curves(
    given: Any, id: Any, time: str | None, value: str | None, is_one_of_several: bool = False
) -> FunctionalData:
    """In memory, from any form that `regmix` takes; unnamed columns have usual names."""
    if not isinstance(value, str | None):
        raise DataError(f"value must name one column here, not {value!r}. Take them in turn.")
    data, id = as_input(given), id_name(id)
    if isinstance(data, FunctionalData):
        pairs = zip((id, time, value), data.names, strict=True)
        names = Names(*(name or own for name, own in pairs))
        if names == data.names:
            return access.loaded(data)
        data = data.to_long()
    else:
        known = [name for name in data.columns if name != "y" or value is None]
        names = usual_names(known + ["y"] * (value is not None), id, time)
        names = names._replace(value=value or names.value)
    data = with_id(data, names.id)
    if is_one_of_several and (rows := with_response(data, names)[0]) is not None:
        data = rows
    return FunctionalData.from_long(data, *names)
