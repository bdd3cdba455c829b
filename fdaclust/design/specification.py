"""Match a call's model to its data: which columns play which role."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.bases import Basis
from fdaclust.curves import FunctionalData, columns
from fdaclust.curves.schema import Names
from fdaclust.errors import (
    DataError,
    DataWarning,
    FormulaError,
    ModelError,
    counted,
    listing,
    suggestion,
    warn,
)
from fdaclust.formula.expression import BASIS_CALLS, FACTOR_CALLS, Expression
from fdaclust.formula.parse import Formula, Terms, parse, parse_terms, variables_of
from fdaclust.formula.tokens import quote


@dataclass(frozen=True)
class Specification:
    """A model's terms, before anything is learned from the values of the data."""

    names: Names
    formula: Formula
    common: Terms
    membership: Terms
    basis: Basis | None  # stands in for the formula's only term

    @property
    def variables(self) -> list[str]:
        """Every column that the model uses."""
        formula = self.formula
        terms = ((formula.response,), *formula.fixed, *formula.random)
        used = variables_of(terms + self.common + self.membership)
        return list(dict.fromkeys([*self.names, *used]))


def specify(
    model: str | Basis,
    data: FunctionalData | pd.DataFrame,
    *,
    id: str | None,
    time: str | None,
    common: str | None,
    membership: str | None,
) -> Specification:
    """Parse the model, and find its id, time and value among the data's columns."""
    if isinstance(data, FunctionalData):
        known, defaults = [*data.names, *data.covariates], data.names
    else:
        known, defaults = list(data.columns), Names()
    if isinstance(model, Basis):
        if defaults.value not in known:
            raise DataError(
                "A basis does not say which columns to use. Write a formula, or build "
                "the curves with FunctionalData.from_long or from_wide."
            )
        time = time or defaults.time
        basis, formula = model, Formula(quote(defaults.value), ((quote(time),),))
    elif isinstance(model, str):
        basis, formula = None, parse(model)
    else:
        raise ModelError(
            f"The model must be a formula or a basis, not {type(model).__name__}, as "
            "in regmix('y ~ bs(t, df=5)', data)."
        )
    shared = tuple(term for term in parse_terms(common or "1") if term)
    logit = parse_terms(membership or "1")
    if () not in logit:
        raise FormulaError("The membership formula needs its intercept. Remove the 0.")
    own = tuple(t for t in formula.fixed if set(t) not in map(set, shared))
    if not own:
        raise FormulaError("Every term is common, so clusters cannot differ. Free one.")
    formula = Formula(formula.response, own, formula.random, formula.group)

    response = Expression(formula.response).variables
    for name in response + variables_of(own + formula.random + shared + logit):
        if name not in known:
            raise FormulaError(f"The data have no column {name!r}. {suggestion(name, known)}")
    if id and formula.group and id != formula.group:
        raise FormulaError(f"id={id!r} contradicts | {formula.group}. Keep one.")
    id = id or formula.group or defaults.id
    if id == "id" and id not in known:
        raise FormulaError(
            "Say which column names the curves: end the formula with '| name', or "
            f"pass id=. The columns are {listing(known)}."
        )
    columns.require_column(id, known)
    time = time or _find_time(own + shared + formula.random, data)
    columns.require_column(time, known)
    return Specification(Names(id, time, response[0]), formula, shared, logit, basis)


def _find_time(terms: Terms, data: FunctionalData | pd.DataFrame) -> str:
    """The variable under a basis, else the first numeric one; curves' own time first."""
    own = data.names.time if isinstance(data, FunctionalData) else None
    factors = [Expression(text) for term in terms for text in term]
    smooth = [v for f in factors if f.call in BASIS_CALLS for v in f.variables]
    plain = [v for f in factors if f.call not in FACTOR_CALLS for v in f.variables]
    for candidates in (smooth, plain):
        if own in candidates:
            return own
        for name in candidates:
            if isinstance(data, FunctionalData):
                if data._variable(name).dims == ("curve",):
                    continue
                values = data._variable(name).values
            else:
                values = columns.plain(data[name])[0]
            if candidates is smooth or values.dtype.kind in "iufmM":
                return name
    if own is None:
        raise FormulaError(
            "No term is numeric, so time is unknown. Pass time=, or convert the time "
            "column to numbers or dates."
        )
    return own


def as_input(data: Any) -> FunctionalData | pd.DataFrame:
    """Curves or a long table, from whatever a user may pass as data."""
    if isinstance(data, np.ndarray):
        return FunctionalData.from_wide(data)
    return data if isinstance(data, FunctionalData) else columns.as_long_frame(data)


def arrange(
    data: FunctionalData | pd.DataFrame, names: Names, variables: list[str]
) -> tuple[FunctionalData, Array | None]:
    """Curves with these roles and no gap in `variables`.

    Also returns, where rows were dropped, which of the input's rows were kept.
    """
    if isinstance(data, FunctionalData):
        covariates = [data._variable(name) for name in variables if name not in names]
        if data.names == names and not any(pd.isna(c.values).any() for c in covariates):
            return data, None
        if data._is_lazy:
            raise DataError(
                f"Lazy curves are modelled by their own names: {listing(data.names)}."
            )
        data = data.to_long()
    for name in variables:
        columns.require_column(name, data.columns)
    frame = data[variables]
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
    curves = FunctionalData.from_long(frame[~incomplete], *names)
    kept = np.zeros(len(frame), dtype=bool)
    kept[np.flatnonzero(~incomplete)[curves._input_rows()]] = True
    return curves, None if kept.all() else kept


def conform(new: Any, training: FunctionalData, variables: list[str]) -> FunctionalData:
    """New curves with the names and the variables of those that a model was fitted on."""
    names = training.names
    if isinstance(new, np.ndarray):
        if not training._on_grid:
            raise DataError(
                "A matrix has no times, and the fitted curves share none. Use "
                "FunctionalData.from_wide(values, time=...)."
            )
        new = FunctionalData.from_wide(new, training._stored(names.time))
    data = as_input(new)
    if isinstance(data, FunctionalData):
        # An unnamed variable can stand for a named one; two names must agree.
        own = [*data.names, *data.covariates]
        roles = zip(Names._fields, data.names, names, Names(), strict=True)
        data = data._renamed(
            {
                have: want
                for role, have, want, unnamed in roles
                if want not in own and (role == "id" or unnamed in (have, want))
            }
        )
    elif names.value not in data.columns:
        raise DataError(
            f"The new data have no column {names.value!r}, and a curve is classified by its "
            "values. For the clusters' means at new times, use mean_curves(t)."
        )
    return arrange(data, names, variables)[0]
