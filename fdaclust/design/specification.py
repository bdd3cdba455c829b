"""Parse a call's model, and sort its terms by their roles."""

import re
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from fdaclust.bases import Basis
from fdaclust.core.family import Family
from fdaclust.curves import FunctionalData
from fdaclust.curves.schema import Names
from fdaclust.errors import (
    DataWarning,
    FormulaError,
    ModelError,
    suggestion,
    warn,
)
from fdaclust.formula.algebra import Terms
from fdaclust.formula.events import Surv, split_surv
from fdaclust.formula.expression import Expression
from fdaclust.formula.parse import Formula, parse, parse_terms, resolve_names, variables_of
from fdaclust.formula.tokens import quote
from fdaclust.roles.ids import id_name
from fdaclust.roles.naming import columns_of, id_and_time, usual_names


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
