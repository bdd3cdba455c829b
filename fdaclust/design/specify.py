"""Parse a call's model, sort its terms by their roles, and refuse those without meaning."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fdaclust.bases import Basis
from fdaclust.core.model import Family, Support
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.curves.build import Names
from fdaclust.errors import DataWarning, FormulaError, ModelError, listing, suggestion, warn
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

_INTERCEPT = ()  # the term without factors
_LARGEST_LOG = 25  # that of a hundred billion


@dataclass(frozen=True)
class Specification:
    """A model's terms, before anything is learned from the values of the data."""

    names: Names
    formula: Formula  # its fixed terms are those that differ between clusters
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
        terms = (
            (self.formula.response,),
            *self.formula.fixed,
            *self.formula.random,
            *self.common,
            *self.membership,
            *self.auxiliary,
            self.offsets + self.bounds,
        )
        return list(dict.fromkeys([*self.names, *variables_of(terms)]))


def specify(
    model: str | Basis,
    data: FunctionalData | pd.DataFrame,
    family: Family,
    *,
    id: str | Sequence[str] | None,
    time: str | None,
    common: str | None,
    membership: str | None,
) -> Specification:
    """Parse the model, and find its id, time and value among the data's columns."""
    known = columns_of(data)
    id = id_name(id)
    defaults = data.names if isinstance(data, FunctionalData) else Names()

    # Parse each formula. A bare basis becomes the formula `value ~ time`.
    common_terms = parse_terms(resolve_names(common or "0", known), intercept=False)
    membership_terms = parse_terms(resolve_names(membership or "1", known))
    basis = None
    surv = None
    if isinstance(model, Basis):
        if isinstance(data, pd.DataFrame):
            covariates = variables_of(common_terms + membership_terms)
            defaults = usual_names([name for name in known if name not in covariates], id, time)
        time = time or defaults.time
        basis = model
        formula = Formula(quote(defaults.value), ((quote(time),),))
    elif isinstance(model, str):
        formula, surv = _parse_model(model, known)
    else:
        raise ModelError(
            f"The model must be a formula or a basis, not {type(model).__name__}, as "
            "in regmix('y ~ bs(t, df=5)', data)."
        )
    if _INTERCEPT not in membership_terms:
        raise FormulaError("The membership formula needs its intercept. Remove the 0.")

    # Sort the terms by their roles.
    fixed, fixed_offsets = _split_offsets(formula.fixed)
    common_terms, common_offsets = _split_offsets(common_terms)
    offsets = fixed_offsets + common_offsets
    formula = replace(formula, fixed=fixed)
    auxiliary_formula = family.auxiliary_formula
    auxiliary = parse_terms(resolve_names(auxiliary_formula, known), auxiliary_formula != "0")
    bounds = tuple(quote(text) if text in known else text for text in family.bound_formulas)
    _refuse_misplaced(fixed + formula.random + common_terms + membership_terms + auxiliary)
    if surv:
        _check_hazard(surv, formula, common_terms)
        bounds = surv.times
        time = Expression(surv.times[0]).variables[0]
        if common is None:  # by default, only the baseline hazard differs between clusters
            common_terms = tuple(term for term in fixed if term != _INTERCEPT)
    specific = tuple(term for term in fixed if set(term) not in map(set, common_terms))
    if not specific:
        raise FormulaError("Every term is common, so clusters cannot differ. Free one.")

    # Find the columns.
    response = Expression(formula.response)
    terms = specific + formula.random + common_terms + membership_terms + auxiliary
    for name in response.variables + variables_of((*terms, offsets + bounds)):
        if name not in known:
            raise FormulaError(f"The data have no column {name!r}. {suggestion(name, known)}")
    if response.is_sum_of_columns:
        # R's lm takes the sum, but lcmm's multlcmm takes several responses.
        warn(
            f"The response is the sum {formula.response}. If you mean that, write "
            f"I({formula.response}). For several responses, pass a list of formulas.",
            DataWarning,
        )
    if id and formula.group and id != formula.group:
        raise FormulaError(f"id={id!r} contradicts | {formula.group}. Keep one.")
    id = id or formula.group or defaults.id
    id, time = id_and_time(data, id, time, specific + common_terms + formula.random)
    return Specification(
        names=Names(id, time, response.variables[0]),
        formula=replace(formula, fixed=specific),
        common=common_terms,
        membership=membership_terms,
        basis=basis,
        offsets=offsets,
        auxiliary=auxiliary,
        bounds=bounds,
        event=surv.text if surv else "",
    )


def _parse_model(model: str, known: list[str]) -> tuple[Formula, Surv | None]:
    """The formula, and any Surv() whose status is now its response."""
    surv = None
    if parts := split_surv(resolve_names(model, known)):
        surv, model = parts
    if re.search(r"-\s*offset\(", model):
        raise FormulaError("An offset cannot be subtracted. Write + offset(-x).")
    return parse(resolve_names(model, known)), surv


def _split_offsets(terms: Terms) -> tuple[Terms, tuple[str, ...]]:
    """The terms that have coefficients, and the texts of the offsets."""
    others = []
    offsets = []
    for term in terms:
        if len(term) == 1 and Expression(term[0]).outer_function == "offset":
            offsets.append(term[0])
        else:
            others.append(term)
    return tuple(others), tuple(offsets)


def _refuse_misplaced(terms: Terms) -> None:
    for text in _texts_of(terms):
        if re.search(r"(?<![\w.`])(offset|cbind)\(", text):
            raise FormulaError(
                f"{text} cannot stand there. An offset is a term of its own, and cbind() a "
                "response."
            )


def _check_hazard(surv: Surv, formula: Formula, common: Terms) -> None:
    terms = formula.fixed + common
    has_smooth = any(Expression(text).call == "s" for text in _texts_of(terms))
    exit = set(Expression(surv.times[0]).variables[:1])
    for is_faulty, fault in [
        (formula.random, "takes no random effects; the clusters stand for frailty"),
        (_INTERCEPT not in formula.fixed, "needs its intercept. Remove the 0"),
        (has_smooth, "takes no s(). Use ns() there"),
        (exit & set(variables_of(terms)), "cannot have its own time as a term"),
    ]:
        if is_faulty:
            raise FormulaError(f"The hazard of {surv.text} {fault}.")


def _texts_of(terms: Terms) -> list[str]:
    """The text of each factor, once."""
    return list(dict.fromkeys(text for term in terms for text in term))


# Units of covariates and offsets


def check_dates_in_arithmetic(terms: Terms, curves: FunctionalData) -> None:
    """Dates and durations other than time have no unit in a formula.

    They count in their storage's ticks, which cannot be mixed with time in `time_unit`.
    """
    time = curves.names.time
    remedy = "Make a column of numbers first, as in (end - start) / pd.Timedelta(days=1)."
    for text in _texts_of(terms):
        operands = Expression(text).operands & {*curves.covariates, time}
        dated = {name for name in operands if access.stored(curves, name).dtype.kind in "mM"}
        others = sorted(dated - {time})
        if not others:
            continue
        if time in dated:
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
        variable = access.variable(new, name)
        wanted = access.variable(training, name).dtype
        are_dated_alike = wanted.kind in "mM" and variable.dtype.kind == wanted.kind
        if are_dated_alike and variable.dtype != wanted:
            unit = np.datetime_data(wanted)[0]
            values = pd.Series(variable.values).dt.round(unit).dt.as_unit(unit).to_numpy()
            changed[name] = columns.wrap(str(variable.dims[0]), values, variable.attrs)
    return access.assigned(new, changed) if changed else new


def warn_of_plain_exposures(offsets: tuple[str, ...], rows: Rows, support: Support) -> None:
    """Warn if an exposure for counts seems to have gone into offset() without its logarithm.

    Logarithms are neither large nor all whole, and are not named like times.
    """
    if not support.is_discrete or support.limits[1] < np.inf:
        return
    for text in offsets:
        inner = text[text.index("(") + 1 : -1]
        values = rows.numbers(Expression(text))
        if values.min() <= 0 or re.search(r"(?i)log|(?<![a-z])ln|^I\(", inner):
            continue
        has_telling_name = likeness_to_time(inner) or re.search(r"(?i)expos|pop|years", inner)
        is_doubtful = Expression(inner).is_name and (
            has_telling_name or np.all(values % 1 == 0)
        )
        if is_doubtful or values.max() > _LARGEST_LOG:
            warn(
                f"{text} is added to the logarithm of the rate, but {inner} looks like an "
                f"exposure, from {values.min():g} to {values.max():g}. Write "
                f"offset(log({inner})); or offset(I({inner})) if it is a logarithm already.",
                DataWarning,
            )
