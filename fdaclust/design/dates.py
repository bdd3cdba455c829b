"""Dates and durations other than time have no unit in a formula."""

import numpy as np
import pandas as pd

from fdaclust.curves import FunctionalData, access, columns
from fdaclust.errors import DataWarning, FormulaError, listing, warn
from fdaclust.formula.algebra import Terms
from fdaclust.formula.expression import Expression


def check_dates_in_arithmetic(terms: Terms, curves: FunctionalData) -> None:
    """They count in their storage's ticks, which cannot be mixed with time in `time_unit`."""
    for text in dict.fromkeys(text for term in terms for text in term):
        operands = Expression(text).operands & {*curves.covariates, curves.names.time}
        dated = {name for name in operands if access.stored(curves, name).dtype.kind in "mM"}
        if not (others := sorted(dated - {curves.names.time})):
            continue
        remedy = "Make a column of numbers first, as in (end - start) / pd.Timedelta(days=1)."
        if curves.names.time in dated:
            raise FormulaError(
                f"{text} mixes time with the dates or durations of {listing(others)}. {remedy}"
            )
        warn(
            f"{text} counts {listing(others)} in the unit of its storage, such as nanoseconds. "
            f"{remedy}",
            DataWarning,
        )


def in_units_of(training: FunctionalData, new: FunctionalData) -> FunctionalData:
    """New curves whose dates and durations count in the ticks of the training curves."""
    changed = {}
    for name in set(new.covariates) & set(training.covariates):
        own, dtype = access.variable(new, name), access.variable(training, name).dtype
        if own.dtype.kind == dtype.kind in "mM" and own.dtype != dtype:
            unit = np.datetime_data(dtype)[0]
            values = pd.Series(own.values).dt.round(unit).dt.as_unit(unit).to_numpy()
            changed[name] = columns.wrap(str(own.dims[0]), values, own.attrs)
    return access.assigned(new, changed) if changed else new
