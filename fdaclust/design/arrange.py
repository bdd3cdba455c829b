"""Bring a user's data into the form of curves, or of events, that a model can read."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.curves.build import Names
from fdaclust.design.design import Design
from fdaclust.design.response import coded, with_codes
from fdaclust.design.specify import in_units_of
from fdaclust.errors import (
    DataError,
    DataWarning,
    counted,
    listing,
    warn,
)
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Rows
from fdaclust.roles.ids import as_index, id_parts, long_table, with_id
from fdaclust.roles.time import filled_within_curves

# --- Bring a user's data into the form of curves that a model can read.


def as_input(data: Any) -> FunctionalData | pd.DataFrame:
    """Curves or a long table, from whatever a user may pass as data."""
    if isinstance(data, np.ndarray):
        return FunctionalData.from_wide(data)
    if isinstance(data, xr.Dataset) and "mean" in data:
        data = data["mean"].rename("y")  # as `smooth` and `forecast` give them
    if isinstance(data, xr.DataArray) and set(data.dims) == {"curve", "time"}:
        return FunctionalData.from_xarray(data, "time")
    if not columns.is_table(data) and hasattr(data, "chunks"):
        raise DataError(
            "Say which dimension of the array is time, by passing "
            "fc.FunctionalData.from_xarray(xarray.DataArray(array), time=...)."
        )
    return data if isinstance(data, FunctionalData) else columns.as_long_frame(data)


def tables_of(data: Any, count: int) -> list[Any]:
    """Curves or a long table for each response, from one for all or a list of them."""
    if not isinstance(data, list | tuple) or any(isinstance(each, dict) for each in data):
        data = [as_input(data)] * count
    if len(data) != count:
        raise DataError(
            f"Give one table, or one for each of the {count} responses, not {len(data)}."
        )
    return [None if each is None else as_input(each) for each in data]


def with_response(table: Any, names: Names) -> tuple[Any, Array | None]:
    """The rows that have one of several responses, or None; and which they are, if not all.

    The others are no gaps: they may be visits for another response.
    """
    if table is None or (isinstance(table, FunctionalData) and access.is_lazy(table)):
        return table if table and table.names.value == names.value else None, None
    frame = long_table(table, names.id)
    if names.value not in frame or not (kept := frame[names.value].notna().to_numpy()).any():
        return None, None
    return (frame, None) if kept.all() else (frame[kept], kept)


def arrange(
    data: FunctionalData | pd.DataFrame,
    names: Names,
    response: Expression,
    variables: list[str],
) -> tuple[FunctionalData, Array | None]:
    """Curves with these roles, no gap in `variables`, and no row without trials.

    Also returns, where rows were dropped, which of the input's rows were kept.
    """
    has_trials = response.outer_function == "cbind"
    if isinstance(data, FunctionalData):
        covariates = [access.variable(data, name) for name in variables if name not in names]
        is_whole = data.names == names and not any(pd.isna(c.values).any() for c in covariates)
        if is_whole and has_trials and not access.is_lazy(data):
            is_whole = response.trials(
                {n: access.column(data, n) for n in response.variables}
            ).all()
        if is_whole:
            return data, None
        if access.is_lazy(data):
            raise DataError(
                f"Lazy curves are modelled by their own names: {listing(data.names)}."
            )
        data = data.to_long()
    data = with_id(data, names.id)
    for name in variables:
        columns.require_column(name, data.columns)
    frame = data[variables].reset_index(drop=True)
    for name in set(variables) - set(names):
        frame[name] = filled_within_curves(frame[name], frame[names.id])
    gaps = frame.drop(columns=list(names)).isna()
    incomplete = gaps.any(axis=1).to_numpy() & frame[names.value].notna().to_numpy()
    if incomplete.all() and len(frame):
        raise DataError(
            f"Every row lacks one of {listing(gaps.columns[gaps.any()])}. Fill these "
            "in, or take them out of the model."
        )
    if incomplete.any():
        warn(
            f"Left out {counted(int(incomplete.sum()), 'row')} with a missing "
            f"{listing(gaps.columns[gaps.any()])}, in curve "
            f"{listing(frame[names.id][incomplete].unique())}.",
            DataWarning,
        )
    if has_trials:
        incomplete = incomplete | _without_trials(frame, names, response)
    curves = FunctionalData.from_long(frame[~incomplete], *names)
    kept = np.zeros(len(frame), dtype=bool)
    kept[np.flatnonzero(~incomplete)[access.input_rows(curves)]] = True
    return curves, None if kept.all() else kept


def _without_trials(frame: pd.DataFrame, names: Names, response: Expression) -> Array:
    """The rows of cbind(0, 0), which say nothing."""
    numbers = {name: columns.as_numbers(frame[name], name) for name in response.variables}
    found = (response.trials(numbers) == 0) & np.isnan(response.values(numbers))
    if found.any():
        warn(
            f"Left out {counted(int(found.sum()), 'row')} with no trials, in curve "
            f"{listing(frame[names.id][found].unique())}.",
            DataWarning,
        )
    return found


def with_times_of(training: FunctionalData, new: Any) -> Any:
    """New data, of which a matrix has the times of the training curves."""
    if not isinstance(new, np.ndarray):
        return new
    if not access.on_grid(training):
        raise DataError(
            "A matrix has no times, and the fitted curves share none. Use "
            "FunctionalData.from_wide(values, time=...)."
        )
    return FunctionalData.from_wide(new, access.stored(training, training.names.time))


def conform(
    new: Any, training: FunctionalData, design: Design, variables: list[str]
) -> FunctionalData:
    """New curves with the names, levels and units of those that a model was fitted on."""
    names, levels = training.names, design.response_levels
    data = coded(
        with_codes(as_input(new), names.value, lambda _: not levels), names.value, levels
    )
    if isinstance(data, FunctionalData):
        # An unnamed variable can stand for a named one; two names must agree.
        own = [*data.names, *data.covariates]
        roles = zip(Names._fields, data.names, names, Names(), strict=True)
        data = access.renamed(
            data,
            {
                have: want
                for role, have, want, unnamed in roles
                if not set(id_parts(want, own)) <= set(own)
                and (role == "id" or unnamed in (have, want))
            },
        )
    elif names.value not in data.columns:
        raise DataError(
            f"The new data have no column {names.value!r}, and a curve is classified by its "
            "values. For the clusters' means at new times, use mean_curves(t)."
        )
    return in_units_of(
        training, arrange(data, names, Expression(design.response), variables)[0]
    )


# --- One row a subject for the response `Surv()`, and the checks of those rows.


_SLACK = 1e-6  # relative, for times that were rounded on their way to another unit


def one_row_each(table: Any, names: Names, variables: list[str]) -> pd.DataFrame:
    """From a long table, in which a subject's values may stand in any of its rows."""
    frame = long_table(table, names.id)
    for name in variables:
        columns.require_column(name, frame.columns)
    frame = frame[list(dict.fromkeys([names.id, *variables]))]
    by_id = frame.groupby(names.id, sort=False, observed=True, dropna=False)
    for name, varies in (by_id.nunique() > 1).items():
        if varies.any():
            raise DataError(
                f"An event needs one value of {name!r} a subject, but it varies in curve "
                f"{listing(varies.index[varies])}. Give each subject one time of exit, one "
                "status, and covariates at their baseline."
            )
    if any(frame[name].dtype.kind == "M" for name in variables if name == names.time):
        raise DataError(
            f"Surv() needs the time since a start, but {names.time!r} holds dates. Subtract "
            "each subject's first date."
        )
    return by_id.first().reset_index()


def with_known_outcomes(subjects: pd.DataFrame, names: Names, text: str) -> pd.DataFrame:
    """Those with a time and a status, unless none has. The others' curves still count."""
    gaps = subjects[[names.time, names.value]].isna()
    if not (lacking := gaps.any(axis=1)).any() or lacking.all():
        return subjects
    warn(
        f"Left {counted(int(lacking.sum()), 'subject')} out of {text}, for a missing "
        f"{listing(gaps.columns[gaps.any()])}: {listing(subjects[names.id][lacking])}. Any "
        "curves of theirs still count.",
        DataWarning,
    )
    return subjects[~lacking]


def check_events(text: str, y: Array, bounds: Array, rows: Rows) -> None:
    """Refuse a status other than 0 and 1, and times out of order."""
    if not np.isin(y, (0, 1)).all():
        codes = np.unique(y)
        raise DataError(
            f"In {text}, the event must be 1 and censoring 0, but the codes are "
            f"{listing([int(x) if x % 1 == 0 else x for x in codes.tolist()])}. Say which is "
            f"the event, as in Surv(time, status == {codes[-1]:g}); for competing risks, "
            "write a formula for each."
        )
    exit, entry, *_ = (*bounds, np.zeros(len(y)))
    start = "entry" if len(bounds) > 1 else "time 0"
    for fault, is_faulty in [
        ("the entry is negative", entry < 0),
        (f"the exit is before {start}", exit < entry),
        (f"the event is at {start}, after no time at risk", (exit == entry) & (y > 0)),
    ]:
        if is_faulty.any():
            raise DataError(
                f"In {text}, {fault} {rows.where(np.flatnonzero(is_faulty))}. Correct or drop "
                "these subjects; the order is Surv(entry, time, event)."
            )


def event_times(design: Design, subjects: FunctionalData) -> tuple[Array, Array, Array]:
    """Each subject's status, exit and entry."""
    rows = design.observations(subjects)
    exit, entry, *_ = (*design.extras.bounds_at(rows), np.zeros(rows.size))
    return design.response_values(rows), exit, entry


def times_beside(
    event: Design, subjects: FunctionalData, design: Design, curves: FunctionalData
) -> pd.DataFrame:
    """The time of each point of some curves, with its subject's status, exit and entry."""
    known = pd.DataFrame(
        np.transpose(event_times(event, subjects)),
        as_index(subjects.ids),
        ["status", "exit", "entry"],
    )
    found = known.reindex(as_index(curves.ids)).iloc[
        np.repeat(np.arange(len(curves)), curves.lengths)
    ]
    time = design.axis.encode(access.column(curves, curves.names.time))
    return found.assign(time=time).dropna()


def share_a_clock(points: pd.DataFrame) -> bool:
    """Whether those times seem to count in the event's unit, and from its origin."""
    slack = 0.05 * (points["exit"] - points["entry"])
    is_within = points["time"].between(points["entry"] - slack, points["exit"] + slack)
    is_as_long = np.ptp(points["time"]) > 0.1 * (points["exit"] - points["entry"]).max()
    # If the exit closely follows a curve's last time, its slope on that is the ratio of units.
    (of_last, both), (_, of_exit) = np.cov(
        points.groupby(level=0)[["time", "exit"]].max().T, ddof=0
    )
    is_rescaled = both**2 > 0.6 * of_last * of_exit and both > 3 * of_last
    return bool(is_within.mean() > 0.5 and is_as_long and not is_rescaled)


def warn_of_points_after(event: Design, name: str, points: pd.DataFrame) -> None:
    """They are kept: a diagnosis, unlike a death, need not end a curve."""
    after = points[(points["status"] > 0) & (points["time"] > points["exit"] * (1 + _SLACK))]
    if len(after):
        cause = (
            "If the event ends a curve, correct or drop them."
            if share_a_clock(points)
            else "Do the two count time in one unit, and from one origin?"
        )
        warn(
            f"{name!r} has {counted(len(after), 'point')} after the event of {event.event}, "
            f"in curve {listing(after.index.unique())}. They count like any other. {cause}",
            DataWarning,
        )
