"""One row a subject for the response `Surv()`, and the checks of those rows."""

from typing import Any

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.curves.schema import Names
from fdaclust.design.design import Design
from fdaclust.errors import DataError, DataWarning, counted, listing, warn
from fdaclust.formula.factors import Rows
from fdaclust.roles.ids import as_index, long_table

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
