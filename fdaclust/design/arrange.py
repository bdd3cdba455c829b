"""Bring a user's data into the form that a model can read.

An ordinary response becomes curves whose covariates have no missing values. The response
`Surv()` becomes one row a subject, whose times are checked against those of the curves.
"""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.curves.build import Names
from fdaclust.design.design import Design
from fdaclust.design.response import coded, with_codes
from fdaclust.design.specify import in_units_of
from fdaclust.errors import DataError, DataWarning, counted, listing, warn
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Rows
from fdaclust.roles.ids import as_index, id_parts, long_table, with_id
from fdaclust.roles.time import filled_within_curves

_ROUNDING = 1e-6  # relative, for times that were rounded on their way to another unit

# What a user may pass as curves, and the two forms to which that is brought.
Data: TypeAlias = FunctionalData | columns.Table | Array | xr.DataArray | xr.Dataset
CurvesOrTable: TypeAlias = FunctionalData | pd.DataFrame


# Curves


def as_input(data: Any) -> CurvesOrTable:
    """Curves or a long table, from whatever a user passed; anything but `Data` is refused."""
    if isinstance(data, FunctionalData):
        return data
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
    return columns.as_long_frame(data)


def tables_of(data: Any, count: int) -> list[Any]:
    """Curves, a long table or None for each response, from one for all or a list of them."""
    # A list of dicts holds the records of one table.
    if not isinstance(data, list | tuple) or any(isinstance(each, dict) for each in data):
        return [as_input(data)] * count
    if len(data) != count:
        raise DataError(
            f"Give one table, or one for each of the {count} responses, not {len(data)}."
        )
    return [None if table is None else as_input(table) for table in data]


def with_response(table: CurvesOrTable | None, names: Names) -> tuple[Any, Array | None]:
    """The rows that have one of several responses, or None; and which they are, if not all.

    The other rows do not count as missing values: they may be visits for another response.
    """
    if table is None:
        return None, None
    if isinstance(table, FunctionalData) and access.is_lazy(table):
        if table and table.names.value == names.value:
            return table, None
        return None, None
    frame = long_table(table, names.id)
    if names.value not in frame:
        return None, None
    kept = frame[names.value].notna().to_numpy()
    if not kept.any():
        return None, None
    if kept.all():
        return frame, None
    return frame[kept], kept


def arrange(
    data: CurvesOrTable, names: Names, response: Expression, variables: list[str]
) -> tuple[FunctionalData, Array | None]:
    """Curves with these roles, no missing value in `variables`, and no row without trials.

    Also returns, where rows were dropped, which of the input's rows were kept.
    """
    if isinstance(data, FunctionalData):
        if _is_arranged(data, names, response, variables):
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

    dropped = _rows_without_covariates(frame, names)
    if response.outer_function == "cbind":
        dropped = dropped | _rows_without_trials(frame, names, response)
    curves = FunctionalData.from_long(frame[~dropped], *names)
    kept = np.zeros(len(frame), dtype=bool)
    kept[np.flatnonzero(~dropped)[access.input_rows(curves)]] = True
    return curves, None if kept.all() else kept


def _is_arranged(
    curves: FunctionalData, names: Names, response: Expression, variables: list[str]
) -> bool:
    covariates = [access.variable(curves, name) for name in variables if name not in names]
    if curves.names != names or any(pd.isna(each.values).any() for each in covariates):
        return False
    if response.outer_function == "cbind" and not access.is_lazy(curves):
        counts = {name: access.column(curves, name) for name in response.variables}
        return bool(response.trials(counts).all())
    return True


def _rows_without_covariates(frame: pd.DataFrame, names: Names) -> Array:
    """The rows that have a response but lack a covariate, with a warning if there are any."""
    is_missing = frame.drop(columns=list(names)).isna()
    incomplete = is_missing.any(axis=1).to_numpy() & frame[names.value].notna().to_numpy()
    if not incomplete.any():
        return incomplete
    lacking = listing(is_missing.columns[is_missing.any()])
    if incomplete.all():
        raise DataError(
            f"Every row lacks one of {lacking}. Fill these in, or take them out of the model."
        )
    warn(
        f"Left out {counted(int(incomplete.sum()), 'row')} with a missing {lacking}, in curve "
        f"{listing(frame[names.id][incomplete].unique())}.",
        DataWarning,
    )
    return incomplete


def _rows_without_trials(frame: pd.DataFrame, names: Names, response: Expression) -> Array:
    """The rows of cbind(0, 0), which say nothing, with a warning if there are any."""
    numbers = {name: columns.as_numbers(frame[name], name) for name in response.variables}
    is_empty = (response.trials(numbers) == 0) & np.isnan(response.values(numbers))
    if is_empty.any():
        warn(
            f"Left out {counted(int(is_empty.sum()), 'row')} with no trials, in curve "
            f"{listing(frame[names.id][is_empty].unique())}.",
            DataWarning,
        )
    return is_empty


# New curves for a fitted model


def conform(
    new: Data, training: FunctionalData, design: Design, variables: list[str]
) -> FunctionalData:
    """New curves with the names, levels and units of those that a model was fitted on."""
    names = training.names
    levels = design.response_levels
    data = with_codes(as_input(new), names.value, lambda _: not levels)
    data = coded(data, names.value, levels)
    if isinstance(data, FunctionalData):
        data = _with_names(data, names)
    elif names.value not in data.columns:
        raise DataError(
            f"The new data have no column {names.value!r}, and a curve is classified by its "
            "values. For the clusters' means at new times, use mean_curves(t)."
        )
    curves, _ = arrange(data, names, Expression(design.response), variables)
    return in_units_of(training, curves)


def _with_names(curves: FunctionalData, names: Names) -> FunctionalData:
    """Any id, or an unnamed variable, can stand for a named one; two other names must agree."""
    present = [*curves.names, *curves.covariates]
    roles = zip(Names._fields, curves.names, names, Names(), strict=True)
    renaming = {}
    for role, given, wanted, unnamed in roles:
        is_present = set(id_parts(wanted, present)) <= set(present)
        if not is_present and (role == "id" or unnamed in (given, wanted)):
            renaming[given] = wanted
    return access.renamed(curves, renaming)


def with_times_of(training: FunctionalData, new: object) -> object:
    """New data, of which a matrix has the times of the training curves."""
    if not isinstance(new, np.ndarray):
        return new
    if not access.on_grid(training):
        raise DataError(
            "A matrix has no times, and the fitted curves share none. Use "
            "FunctionalData.from_wide(values, time=...)."
        )
    return FunctionalData.from_wide(new, access.stored(training, training.names.time))


# Events


def one_row_each(table: CurvesOrTable, names: Names, variables: list[str]) -> pd.DataFrame:
    """One row a subject, from a long table in which its values may stand in any of its rows."""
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
    if names.time in variables and frame[names.time].dtype.kind == "M":
        raise DataError(
            f"Surv() needs the time since a start, but {names.time!r} holds dates. Subtract "
            "each subject's first date."
        )
    return by_id.first().reset_index()


def with_known_outcomes(subjects: pd.DataFrame, names: Names, text: str) -> pd.DataFrame:
    """The subjects with a time and a status, unless none has. Others' curves still count."""
    is_missing = subjects[[names.time, names.value]].isna()
    is_unknown = is_missing.any(axis=1)
    if not is_unknown.any() or is_unknown.all():
        return subjects
    lacking = listing(is_missing.columns[is_missing.any()])
    warn(
        f"Left {counted(int(is_unknown.sum()), 'subject')} out of {text}, for a missing "
        f"{lacking}: {listing(subjects[names.id][is_unknown])}. Any curves of theirs still "
        "count.",
        DataWarning,
    )
    return subjects[~is_unknown]


def check_events(text: str, status: Array, bounds: Array, rows: Rows) -> None:
    """Refuse a status other than 0 and 1, and times out of order."""
    if not np.isin(status, (0, 1)).all():
        codes = np.unique(status)
        shown = [int(code) if code % 1 == 0 else code for code in codes.tolist()]
        raise DataError(
            f"In {text}, the event must be 1 and censoring 0, but the codes are "
            f"{listing(shown)}. Say which is the event, as in Surv(time, status == "
            f"{codes[-1]:g}); for competing risks, write a formula for each."
        )
    exit, entry = _exit_and_entry(bounds)
    start = "entry" if len(bounds) > 1 else "time 0"
    for fault, is_faulty in [
        ("the entry is negative", entry < 0),
        (f"the exit is before {start}", exit < entry),
        (f"the event is at {start}, after no time at risk", (exit == entry) & (status > 0)),
    ]:
        if is_faulty.any():
            raise DataError(
                f"In {text}, {fault} {rows.where(np.flatnonzero(is_faulty))}. Correct or drop "
                "these subjects; the order is Surv(entry, time, event)."
            )


def event_times(design: Design, subjects: FunctionalData) -> tuple[Array, Array, Array]:
    """Each subject's status, exit and entry."""
    rows = design.observations(subjects)
    exit, entry = _exit_and_entry(design.extras.bounds_at(rows))
    return design.response_values(rows), exit, entry


def _exit_and_entry(bounds: Array) -> tuple[Array, Array]:
    """Unless Surv() names an entry, subjects are at risk from time 0."""
    exit = bounds[0]
    entry = bounds[1] if len(bounds) > 1 else np.zeros(len(exit))
    return exit, entry


# The times of events beside those of curves


def times_beside(
    event: Design, subjects: FunctionalData, design: Design, curves: FunctionalData
) -> pd.DataFrame:
    """The time of each point of some curves, with its subject's status, exit and entry."""
    by_subject = pd.DataFrame(
        np.transpose(event_times(event, subjects)),
        index=as_index(subjects.ids),
        columns=["status", "exit", "entry"],
    )
    by_curve = by_subject.reindex(as_index(curves.ids))
    by_point = by_curve.iloc[np.repeat(np.arange(len(curves)), curves.lengths)]
    time = design.axis.encode(access.column(curves, curves.names.time))
    return by_point.assign(time=time).dropna()


def share_a_clock(points: pd.DataFrame) -> bool:
    """Whether the times from `times_beside` seem to have the event's unit and origin."""
    follow_up = points["exit"] - points["entry"]
    slack = 0.05 * follow_up
    is_within = points["time"].between(points["entry"] - slack, points["exit"] + slack)
    is_as_long = np.ptp(points["time"]) > 0.1 * follow_up.max()

    # If the exit closely follows a curve's last time, its slope on that is the ratio of units.
    last_and_exit = points.groupby(level=0)[["time", "exit"]].max()
    (last_variance, covariance), (_, exit_variance) = np.cov(last_and_exit.T, ddof=0)
    follows_closely = covariance**2 > 0.6 * last_variance * exit_variance
    is_rescaled = follows_closely and covariance > 3 * last_variance
    return bool(is_within.mean() > 0.5 and is_as_long and not is_rescaled)


def warn_of_points_after(event: Design, name: str, points: pd.DataFrame) -> None:
    """Points after an event are kept: a diagnosis, unlike a death, need not end a curve."""
    is_late = points["time"] > points["exit"] * (1 + _ROUNDING)
    after = points[(points["status"] > 0) & is_late]
    if not len(after):
        return
    if share_a_clock(points):
        remedy = "If the event ends a curve, correct or drop them."
    else:
        remedy = "Do the two count time in one unit, and from one origin?"
    warn(
        f"{name!r} has {counted(len(after), 'point')} after the event of {event.event}, "
        f"in curve {listing(after.index.unique())}. They count like any other. {remedy}",
        DataWarning,
    )
