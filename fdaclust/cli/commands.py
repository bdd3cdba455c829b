"""Read the files that a command names, and fit, classify or label their curves."""

from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

import fdaclust as fc
from fdaclust.classes.fit import prior_shares
from fdaclust.cli.arguments import MODEL_OPTIONS, READING_OPTIONS
from fdaclust.cli.output import (
    check_outputs,
    check_picture,
    class_table,
    label_table,
    report,
    show,
)
from fdaclust.core.model import Family
from fdaclust.curves import FunctionalData, access
from fdaclust.errors import FdaclustError, FileFormatError
from fdaclust.formula.expression import Expression, quote, split_surv
from fdaclust.formula.parse import parse, parse_terms, variables_of
from fdaclust.reading import read_for_model
from fdaclust.reading.columns import Roles
from fdaclust.results.state import ResponseState, State
from fdaclust.roles.time import Candidates, fold
from fdaclust.storage.curves import replacing

_Result: TypeAlias = fc.Fit | fc.JointFit | fc.Classifier

_EVENT_ALONE = "An event goes beside a formula for curves, as in 'y ~ t' 'Surv(end, died) ~ 1'."


# fdaclust fit, and fdaclust classify


def run_fit(options: Namespace) -> None:
    """Fit a mixture or a classifier, write the outputs, and print the summary."""
    check_outputs([options.file], [options.labels, options.plot, options.save])
    if options.plot:
        check_picture(options.plot)
    has_several_formulas = len(options.formula) > 1
    family_has_levels = options.family in (["ordinal"], ["binomial"])
    if options.levels and (has_several_formulas or not family_has_levels):
        raise FdaclustError("--levels goes with one formula, and --family ordinal or binomial.")

    estimate = fc.classify if options.command == "classify" else fc.regmix
    if has_several_formulas:
        result = _fit_several_responses(estimate, options)
    else:
        result = _fit_one_response(estimate, options)
    if isinstance(result, fc.Classifier) and options.priors:
        result = _with_priors(result, options.priors)
    summary = result.summary()
    _write_outputs(result, options)
    show(f"{summary}\n")


def _fit_one_response(estimate: Callable[..., _Result], options: Namespace) -> _Result:
    formula = options.formula[0] if options.formula else None
    (family,) = _families(options, 1)
    if split_surv(formula):
        raise FdaclustError(_EVENT_ALONE)
    curves = _read_for_formula(options, formula)
    id, time, value = curves.names
    arguments = _given(options, MODEL_OPTIONS)
    if options.levels is None:
        # The reader has chosen the time; without a formula there is no other to choose.
        chosen_time = time if formula else None
        return estimate(formula, curves, time=chosen_time, family=family, **arguments)

    # The reader gave places among the levels. As a factor, the fit keeps the levels' names.
    frame = curves.to_long()
    if not frame[value].isin(range(len(options.levels))).all():
        raise FdaclustError(f"{value!r} holds numbers, which are in order. Drop --levels.")
    places = frame[value].astype(int)
    frame[value] = pd.Categorical.from_codes(places, options.levels, ordered=True)
    formula = formula or f"{quote(value)} ~ s({quote(time)})"
    return estimate(formula, frame, id=id, time=time, family=family, **arguments)


def _fit_several_responses(estimate: Callable[..., _Result], options: Namespace) -> _Result:
    """An event is read with the first curves, as their covariates."""
    families = _families(options, len(options.formula))
    event_variables = _event_variables(options.formula)
    curves_by_formula = [
        None if split_surv(formula) else _read_for_formula(options, formula, event_variables)
        for formula in options.formula
    ]
    first = next(filter(None, curves_by_formula), None)
    if first is None:
        raise FdaclustError(_EVENT_ALONE)
    # A single family goes as it is, since regmix knows which responses it suits.
    has_family_for_each = len(options.family or ()) > 1
    return estimate(
        options.formula,
        [curves or first for curves in curves_by_formula],
        id=first.names.id,
        time=[curves.names.time if curves else None for curves in curves_by_formula],
        family=families if has_family_for_each else families[0],
        **_given(options, MODEL_OPTIONS),
    )


def _event_variables(formulas: Sequence[str]) -> list[str]:
    """The columns that the formulas with Surv() use."""
    variables = []
    for surv, formula in filter(None, map(split_surv, formulas)):
        surv_term = (*surv.times, surv.status)
        variables += variables_of((surv_term, *parse(formula).fixed))
    return variables


def _families(options: Namespace, n_formulas: int) -> list[str | Family | None]:
    """Each formula's family, from its name and the flags that hold its settings."""
    limits = _given(options, ["lower", "upper"])
    has_zero_terms = options.zero is not None
    names: list[str | None]
    if options.family:
        names = options.family
    elif limits:
        names = ["censored"]
    elif has_zero_terms:
        names = ["zip"]
    else:
        names = [None]

    if n_formulas == 1 or len(names) == 1:
        # For one formula the last counts, as with any other flag.
        names = [names[-1]] * n_formulas
    if len(names) != n_formulas:
        raise FdaclustError("Give --family once, or once for each formula.")
    if (limits and "censored" not in names) or (has_zero_terms and "zip" not in names):
        raise FdaclustError(
            "--lower and --upper go with --family censored, and --zero with zip."
        )

    def with_settings(name: str | None) -> str | Family | None:
        if name == "censored":
            return fc.families.Censored(**limits)
        if name == "zip" and has_zero_terms:
            return fc.families.ZeroInflatedPoisson(zero=options.zero)
        return name

    return [with_settings(name) for name in names]


def _with_priors(rule: fc.Classifier, priors: str | Mapping[str, float]) -> fc.Classifier:
    if not isinstance(priors, str):
        # A flag's names are text, and the classes may be numbers.
        class_of_text = {str(name): name for name in rule.classes}
        priors = {class_of_text.get(text, text): share for text, share in priors.items()}
    return replace(rule, _priors=prior_shares(priors, rule.classes))


def _write_outputs(result: _Result, options: Namespace) -> None:
    """No output takes its place until all have been written."""
    with ExitStack() as outputs:
        if options.labels:
            if isinstance(result, fc.Classifier):
                table = class_table(result.mixture._state.id, result.predict_proba())
            else:
                table = label_table(result._state.id, result.posterior, result.outliers)
            table.to_csv(outputs.enter_context(replacing(options.labels)), index=False)
        if options.plot:
            import matplotlib.pyplot as plt

            figure = np.ravel(result.plot())[0].figure
            plt.close(figure)
            figure.savefig(outputs.enter_context(replacing(options.plot)), dpi=150)
        if options.save:
            result.save(outputs.enter_context(replacing(options.save)))


# fdaclust predict


def run_predict(options: Namespace) -> None:
    """Label a file's curves by a saved fit or classifier."""
    check_outputs([options.fit, options.file], [options.labels])
    saved = fc.load(options.fit)
    if not isinstance(saved, _Result):
        raise FileFormatError(f"{options.fit} holds no fit or classifier.")
    fit = saved.mixture if isinstance(saved, fc.Classifier) else saved

    responses, id = _read_responses(options, fit._state)
    probabilities = saved.predict_proba(responses[0] if isinstance(fit, fc.Fit) else responses)
    if isinstance(saved, fc.Classifier):
        table = class_table(id, probabilities)
    else:
        table = label_table(id, probabilities)

    if options.labels:
        with replacing(options.labels) as path:
            table.to_csv(path, index=False)
    else:
        show(table.to_csv(index=False, lineterminator="\n"))


def _read_responses(
    options: Namespace, state: State
) -> tuple[list[FunctionalData | None], str]:
    """The file's curves for each response of a fit, or None; and the file's name for the id.

    A response that the file lacks is left out with a warning, as long as one has curves.
    """
    responses: list[FunctionalData | None] = [None] * len(state.responses)
    failures = []
    id_in_file = state.id
    for response in ResponseState.curves_of(state).values():
        fitted = response.data.names
        try:
            curves = _read_like(options, response)
        except FdaclustError as error:
            failures.append((fitted.value, error))
            continue
        id_in_file = curves.names.id
        new_names = {curves.names.time: fitted.time}
        if len(responses) > 1:
            new_names[id_in_file] = fitted.id
        responses[response.index] = access.renamed(curves, new_names)

    first = next(filter(None, responses), None)
    if first is None:
        raise failures[0][1] if failures else FdaclustError(_EVENT_ALONE)
    for name, failure in failures:
        report("warning", f"Classified without {name}: {failure}")

    # An event is read with the first curves, as their covariates.
    columns = {*first.names, *first.covariates}
    for event in ResponseState.events_of(state).values():
        if columns.issuperset(state.variables(event.design)):
            responses[event.index] = first
        else:
            name = event.design.response_label
            report("warning", f"Classified without {name}: the file lacks some of its columns.")
    return responses, id_in_file


# Reading the file


def _read_like(options: Namespace, response: ResponseState) -> FunctionalData:
    """The file's curves for a fitted response."""
    fitted = response.data.names
    # "id" may be a name that we gave, so the file need not have it.
    fitted_id = None if fitted.id == "id" else fitted.id
    roles = Roles(options.id or fitted_id, options.time or fitted.time, fitted.value)
    variables = response.fit.variables(response.design)
    levels = [str(level) for level in response.design.response_levels]
    return _read(options, roles, Candidates(), variables, levels)


def _read_for_formula(
    options: Namespace, text: str | None, event_variables: Sequence[str] = ()
) -> FunctionalData:
    """The file's curves for a formula, or without one for the default model."""
    common = parse_terms(options.common or "1")
    membership = parse_terms(options.membership or "1")
    levels = options.levels or ()
    flag_values = _given(options, ["weights", "lower", "upper", "classes"]).values()
    columns = [
        value for value in flag_values if isinstance(value, str)
    ]  # limits may be numbers
    columns += event_variables
    if text is None:
        roles = Roles(options.id, options.time, options.value)
        variables = variables_of(common + membership) + columns
        return _read(options, roles, Candidates(), variables, levels)

    formula = parse(text)
    terms = formula.fixed + common + formula.random
    covariates = variables_of(terms + membership)
    value, *others_in_response = Expression(formula.response).variables
    if options.value not in (None, value):
        raise FdaclustError(f"The formula's response is {value}. Drop --value.")
    roles = Roles(options.id or formula.group, options.time, value)
    variables = covariates + others_in_response + columns
    return _read(options, roles, Candidates.of(terms), variables, levels)


def _read(
    options: Namespace,
    roles: Roles,
    candidates: Candidates,
    variables: list[str],
    levels: Sequence[str],
) -> FunctionalData:
    """The file's curves, with covariates spelt as the model spells its `variables`."""
    curves = read_for_model(
        options.file, roles, candidates, levels=levels, **_given(options, READING_OPTIONS)
    )
    in_file = {*curves.names, *curves.covariates}
    unmatched = {fold(name): name for name in variables if name not in in_file}
    new_names = {}
    for name in curves.covariates:
        if fold(name) in unmatched:
            new_names[name] = unmatched.pop(fold(name))
    return access.renamed(curves, new_names)


def _given(options: Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Those of these flags that the command has and the user gave."""
    values = {name: getattr(options, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}
