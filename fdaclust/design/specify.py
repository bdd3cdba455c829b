"""Parse a call's model, sort its terms by their roles, and refuse those without meaning."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fdaclust.bases import Basis
from fdaclust.core.model import Family, Support
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.curves.build import Names
from fdaclust.errors import (
    DataWarning,
    FormulaError,
    ModelError,
    listing,
    suggestion,
    warn,
)
from fdaclust.formula.expression import Expression, Surv, quote, split_surv
from fdaclust.formula.factors import Rows
from fdaclust.formula.parse import (
    Formula,
    Terms,
    parse,
    parse_terms,
    resolve_names,
    variables_of,
)
from fdaclust.roles.ids import columns_of, id_and_time, id_name, usual_names
from fdaclust.roles.time import likeness_to_time

# --- Parse a call's model, and sort its terms by their roles.


@dataclass(frozen=True)
class Specification:
    """A model's terms, before anything is learned from the values of the data."""

    names: Names
    formula: Formula
    common: Terms
    membership: Terms
    basis: Basis | None  # stands in for the formula's only term
    offsets: tuple[str, ...]
    auxiliary: Terms  # of the family's own formula
    bounds: tuple[str, ...] = ()  # as in `Columns`
    event: str = ""  # the Surv() that the formula's response stands for

    @property
    def variables(self) -> list[str]:
        """Every column that the model uses."""
        formula = self.formula
        terms = ((formula.response,), *formula.fixed, *formula.random)
        used = variables_of(
            terms
            + self.common
            + self.membership
            + self.auxiliary
            + (self.offsets + self.bounds,)
        )
        return list(dict.fromkeys([*self.names, *used]))


def specify(
    model: str | Basis,
    data: FunctionalData | pd.DataFrame,
    family: Family,
    *,
    id: Any,
    time: str | None,
    common: str | None,
    membership: str | None,
) -> Specification:
    """Parse the model, and find its id, time and value among the data's columns."""
    known, surv = columns_of(data), None
    defaults = data.names if isinstance(data, FunctionalData) else Names()
    shared = parse_terms(resolve_names(common or "0", known), intercept=False)
    logit = parse_terms(resolve_names(membership or "1", known))
    if isinstance(model, Basis):
        if isinstance(data, pd.DataFrame):
            used = variables_of(shared + logit)
            defaults = usual_names([n for n in known if n not in used], id_name(id), time)
        time = time or defaults.time
        basis, formula = model, Formula(quote(defaults.value), ((quote(time),),))
    elif isinstance(model, str):
        if found := split_surv(resolve_names(model, known)):
            surv, model = found
        if re.search(r"-\s*offset\(", model):
            raise FormulaError("An offset cannot be subtracted. Write + offset(-x).")
        basis, formula = None, parse(resolve_names(model, known))
    else:
        raise ModelError(
            f"The model must be a formula or a basis, not {type(model).__name__}, as "
            "in regmix('y ~ bs(t, df=5)', data)."
        )
    if () not in logit:
        raise FormulaError("The membership formula needs its intercept. Remove the 0.")
    offsets = tuple(
        t[0]
        for t in formula.fixed + shared
        if len(t) == 1 and Expression(t[0]).outer_function == "offset"
    )
    of_offsets = [(each,) for each in offsets]
    shared = tuple(t for t in shared if t not in of_offsets)
    own_formula = family.auxiliary_formula
    auxiliary = parse_terms(resolve_names(own_formula, known), own_formula != "0")
    bounds = tuple(quote(x) if x in known else x for x in family.bound_formulas)
    formula = replace(formula, fixed=tuple(t for t in formula.fixed if t not in of_offsets))
    _refuse_misplaced(formula, shared + logit + auxiliary)
    if surv:
        _check_hazard(surv, formula, shared)
        bounds, time = surv.times, Expression(surv.times[0]).variables[0]
        shared = tuple(filter(None, formula.fixed)) if common is None else shared
    own = tuple(t for t in formula.fixed if set(t) not in map(set, shared))
    if not own:
        raise FormulaError("Every term is common, so clusters cannot differ. Free one.")
    formula = replace(formula, fixed=own)

    response = Expression(formula.response).variables
    for name in response + variables_of(
        own + formula.random + shared + logit + auxiliary + (offsets + bounds,)
    ):
        if name not in known:
            raise FormulaError(f"The data have no column {name!r}. {suggestion(name, known)}")
    if Expression(formula.response).is_sum_of_columns:
        # R's lm takes the sum, but lcmm's multlcmm takes several responses.
        warn(
            f"The response is the sum {formula.response}. If you mean that, write "
            f"I({formula.response}). For several responses, pass a list of formulas.",
            DataWarning,
        )
    id = id_name(id)
    if id and formula.group and id != formula.group:
        raise FormulaError(f"id={id!r} contradicts | {formula.group}. Keep one.")
    id = id or formula.group or defaults.id
    id, time = id_and_time(data, id, time, own + shared + formula.random)
    return Specification(
        Names(id, time, response[0]),
        formula,
        shared,
        logit,
        basis,
        offsets,
        auxiliary,
        bounds,
        surv.text if surv else "",
    )


def _check_hazard(surv: Surv, formula: Formula, common: Terms) -> None:
    texts = [text for term in formula.fixed + common for text in term]
    exit = set(Expression(surv.times[0]).variables[:1])
    for is_faulty, fault in [
        (formula.random, "takes no random effects; the clusters stand for frailty"),
        (() not in formula.fixed, "needs its intercept. Remove the 0"),
        (any(Expression(x).call == "s" for x in texts), "takes no s(). Use ns() there"),
        (
            exit & set(variables_of(formula.fixed + common)),
            "cannot have its own time as a term",
        ),
    ]:
        if is_faulty:
            raise FormulaError(f"The hazard of {surv.text} {fault}.")


def _refuse_misplaced(formula: Formula, others: Terms) -> None:
    texts = [text for term in formula.fixed + formula.random + others for text in term]
    if misplaced := [text for text in texts if re.search(r"(?<![\w.`])(offset|cbind)\(", text)]:
        raise FormulaError(
            f"{misplaced[0]} cannot stand there. An offset is a term of its own, and cbind() "
            "a response."
        )


# --- Dates and durations other than time have no unit in a formula.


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


# --- An exposure that went into offset() without its logarithm.


_LARGEST_LOG = 25  # that of a hundred billion


def warn_of_plain_exposures(offsets: tuple[str, ...], rows: Rows, support: Support) -> None:
    """For counts. Logarithms are neither large nor all whole, and are not named like times."""
    if not support.is_discrete or support.limits[1] < np.inf:
        return
    for text in offsets:
        inner, values = text[text.index("(") + 1 : -1], rows.numbers(Expression(text))
        if values.min() <= 0 or re.search(r"(?i)log|(?<![a-z])ln|^I\(", inner):
            continue
        is_named = likeness_to_time(inner) or re.search(r"(?i)expos|pop|years", inner)
        is_doubtful = Expression(inner).is_name and (is_named or np.all(values % 1 == 0))
        if is_doubtful or values.max() > _LARGEST_LOG:
            warn(
                f"{text} is added to the logarithm of the rate, but {inner} looks like an "
                f"exposure, from {values.min():g} to {values.max():g}. Write "
                f"offset(log({inner})); or offset(I({inner})) if it is a logarithm already.",
                DataWarning,
            )
