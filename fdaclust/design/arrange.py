"""Bring a user's data into the form of curves that a model can read."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.curves.schema import Names
from fdaclust.design.dates import in_units_of
from fdaclust.design.design import Design
from fdaclust.design.response import coded, with_codes
from fdaclust.errors import (
    DataError,
    DataWarning,
    counted,
    listing,
    warn,
)
from fdaclust.formula.expression import Expression
from fdaclust.roles.covariates import filled_within_curves
from fdaclust.roles.ids import id_parts, long_table, with_id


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
