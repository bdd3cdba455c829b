"""`register`: align curves in time."""

from collections.abc import Sequence
from typing import Any

from fdaclust.curves import FunctionalData, access
from fdaclust.curves.schema import Names
from fdaclust.design.arrange import as_input, with_response
from fdaclust.errors import DataError
from fdaclust.formula.tokens import quote
from fdaclust.registration.aligner import Aligner
from fdaclust.results.registration import Registration, measured
from fdaclust.roles.ids import id_name, with_id
from fdaclust.roles.naming import usual_names
from fdaclust.search.methods import one_blas_thread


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
