"""The command line: `fdaclust fit`, `classify` and `predict`."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import fdaclust as fc
from fdaclust.classes.fit import prior_shares
from fdaclust.cli.arguments import READING, parse_arguments
from fdaclust.curves import access
from fdaclust.formula.expression import Expression, quote, split_surv
from fdaclust.formula.parse import parse, parse_terms, variables_of
from fdaclust.reading import read_for_model
from fdaclust.reading.columns import Roles
from fdaclust.roles.time import Candidates, fold
from fdaclust.storage.curves import replacing


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = parse_arguments(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("default", fc.FdaclustWarning)
        warnings.showwarning = lambda message, *_, **__: report("warning", message)
        try:
            (run_predict if options.command == "predict" else run_fit)(options)
            sys.stdout.flush()
        except BrokenPipeError:
            # The reader, such as `head`, has seen enough; keep Python from flushing again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (fc.FdaclustError, OSError, MemoryError) as error:
            report("error", error)
            return 1
        except KeyboardInterrupt:
            report("error", "interrupted")
            return 130
    return 0


# --- Read the files that a command names, and fit or classify their curves.


_EVENT_ALONE = "An event goes beside a formula for curves, as in 'y ~ t' 'Surv(end, died) ~ 1'."
_WITH_LEVELS = ["ordinal"], ["binomial"]
_FITTING = [
    "classes",
    "subclasses",
    "k",
    "method",
    "serial",
    "weights",
    "weight_type",
    "align",
    "covariance",
    "shared",
    "common",
    "membership",
    "criterion",
    "time_unit",
    "seed",
]


def run_fit(options: argparse.Namespace) -> None:
    check_outputs([options.file], [options.labels, options.plot, options.save])
    if options.plot:
        check_picture(options.plot)
    if options.levels and (len(options.formula) > 1 or options.family not in _WITH_LEVELS):
        raise fc.FdaclustError(
            "--levels goes with one formula, and --family ordinal or binomial."
        )
    fit = _fit_several(options) if len(options.formula) > 1 else _fit_one(options)
    if priors := getattr(options, "priors", None):
        # A flag's names are text, and the classes may be numbers.
        names = {str(each): each for each in fit.classes}
        priors = (
            priors if priors == "equal" else {names.get(n, n): x for n, x in priors.items()}
        )
        fit = replace(fit, _priors=prior_shares(priors, fit.classes))
    summary = fit.summary()
    # No output takes its place until all have been written.
    with ExitStack() as outputs:
        if options.labels:
            table = _labels(fit)
            table.to_csv(outputs.enter_context(replacing(options.labels)), index=False)
        if options.plot:
            import matplotlib.pyplot as plt

            figure = np.ravel(fit.plot())[0].figure
            plt.close(figure)
            figure.savefig(outputs.enter_context(replacing(options.plot)), dpi=150)
        if options.save:
            fit.save(outputs.enter_context(replacing(options.save)))
    show(f"{summary}\n")


def _labels(fit: Any) -> pd.DataFrame:
    if isinstance(fit, fc.Classifier):
        return class_table(fit.mixture._state.id, fit.predict_proba())
    return label_table(fit._state.id, fit.posterior, fit.outliers)


def _function(options: argparse.Namespace) -> Any:
    return fc.classify if options.command == "classify" else fc.regmix


def _fit_one(options: argparse.Namespace) -> Any:
    formula = next(iter(options.formula), None)
    (family,) = _families(options, 1)
    if split_surv(formula):
        raise fc.FdaclustError(_EVENT_ALONE)
    curves = _read_for_model(options, formula)
    # The reader has chosen the time; without a formula there is no other to choose.
    time = curves.names.time if formula else None
    model: dict[str, Any] = {"time": time, "family": family, **_given(options, _FITTING)}
    if options.levels is None:
        return _function(options)(formula, curves, **model)
    frame, (id, time, value) = curves.to_long(), curves.names
    if not frame[value].isin(range(len(options.levels))).all():
        raise fc.FdaclustError(f"{value!r} holds numbers, which are in order. Drop --levels.")
    frame[value] = pd.Categorical.from_codes(frame[value].astype(int), options.levels, True)
    formula = formula or f"{quote(value)} ~ s({quote(time)})"
    model |= {"id": id, "time": time}
    return _function(options)(formula, frame, **model)


def _fit_several(options: argparse.Namespace) -> Any:
    """An event is read with the first curves, as their covariates."""
    families, events = _families(options, len(options.formula)), _event_variables(options)
    read = [
        None if split_surv(f) else _read_for_model(options, f, events) for f in options.formula
    ]
    if not (first := next(filter(None, read), None)):
        raise fc.FdaclustError(_EVENT_ALONE)
    is_one = len(options.family or ()) <= 1  # regmix knows which responses it suits
    return _function(options)(
        options.formula,
        [each or first for each in read],
        id=first.names.id,
        time=[each.names.time if each else None for each in read],
        family=families[0] if is_one else families,
        **_given(options, _FITTING),
    )


def _event_variables(options: argparse.Namespace) -> list[str]:
    found = []
    for surv, text in filter(None, map(split_surv, options.formula)):
        found += variables_of(((*surv.times, surv.status), *parse(text).fixed))
    return found


def _families(options: argparse.Namespace, count: int) -> list[Any]:
    """Each formula's family, from its name and the flags that hold its settings."""
    limits, zero = _given(options, ["lower", "upper"]), _given(options, ["zero"])
    names = options.family or ["censored" if limits else "zip" if zero else None]
    # For one formula the last counts, as with any other flag.
    names = names[-1:] * count if 1 in (count, len(names)) else names
    if len(names) != count:
        raise fc.FdaclustError("Give --family once, or once for each formula.")
    if (limits and "censored" not in names) or (zero and "zip" not in names):
        raise fc.FdaclustError(
            "--lower and --upper go with --family censored, and --zero with zip."
        )
    return [
        fc.families.Censored(**limits)
        if name == "censored"
        else fc.families.ZeroInflatedPoisson(**zero)
        if name == "zip" and zero
        else name
        for name in names
    ]


def _read_for_model(
    options: argparse.Namespace, text: str | None, more: Sequence[str] = ()
) -> fc.FunctionalData:
    common, membership = (
        parse_terms(each or "1") for each in (options.common, options.membership)
    )
    named = _given(options, ["weights", "lower", "upper", "classes"]).values()
    columns = [x for x in (*named, *more) if isinstance(x, str)]
    if text is None:
        return _read(
            options,
            (options.id, options.time, options.value),
            variables_of(common + membership) + columns,
            options.levels or (),
        )
    formula = parse(text)
    terms = formula.fixed + common + formula.random
    used = variables_of(terms + membership)
    value, *others = Expression(formula.response).variables
    if options.value not in (None, value):
        raise fc.FdaclustError(f"The formula's response is {value}. Drop --value.")
    return _read(
        options,
        (options.id or formula.group, options.time, value),
        used + others + columns,
        options.levels or (),
        Candidates.of(terms),
    )


def run_predict(options: argparse.Namespace) -> None:
    check_outputs([options.fit, options.file], [options.labels])
    saved = fc.load(options.fit)
    fit = saved.mixture if isinstance(saved, fc.Classifier) else saved
    if not isinstance(fit, fc.Fit | fc.JointFit):
        raise fc.FileFormatError(f"{options.fit} holds no fit or classifier.")
    found: list[fc.FunctionalData | None] = []
    errors, name = [], fit._state.id
    for response in fit.responses.values():
        id, time, value = response.data.names
        if response._response.design.event:
            found.append(None)
            continue
        roles = options.id or (None if id == "id" else id), options.time or time, value
        try:
            design = response._response.design
            levels = list(map(str, design.response_levels))
            curves = _read(options, roles, fit._state.variables(design), levels)
        except fc.FdaclustError as error:
            errors.append((value, error))
            found.append(None)
            continue
        name = curves.names.id
        renamed = {curves.names.time: time} | ({name: id} if len(fit.responses) > 1 else {})
        found.append(access.renamed(curves, renamed))
    if not (first := next(filter(None, found), None)):
        raise errors[0][1] if errors else fc.FdaclustError(_EVENT_ALONE)
    for r, (_, design, _) in enumerate(fit._state.responses):
        if design.event and set(fit._state.variables(design)) <= {
            *first.names,
            *first.covariates,
        }:
            found[r] = first
        elif design.event:
            errors.append((design.event, fc.DataError("the file lacks some of its columns.")))
    for value, problem in errors:
        report("warning", f"Classified without {value}: {problem}")
    probabilities = saved.predict_proba(found[0] if isinstance(fit, fc.Fit) else found)
    table = (label_table if saved is fit else class_table)(name, probabilities)
    if options.labels:
        with replacing(options.labels) as path:
            table.to_csv(path, index=False)
    else:
        show(table.to_csv(index=False, lineterminator="\n"))


def _read(
    options: argparse.Namespace,
    roles: tuple[str | None, ...],
    variables: list[str],
    levels: Sequence[str],
    candidates: Candidates | None = None,
) -> fc.FunctionalData:
    """The file's curves, with covariates spelt as the model spells them."""
    curves = read_for_model(
        options.file,
        Roles(*roles),
        candidates or Candidates(),
        levels=levels,
        **_given(options, READING),
    )
    spelling = {
        fold(name): name
        for name in variables
        if name not in (*curves.names, *curves.covariates)
    }
    return access.renamed(
        curves,
        {
            name: spelling.pop(fold(name))
            for name in curves.covariates
            if fold(name) in spelling
        },
    )


def _given(options: argparse.Namespace, names: list[str]) -> dict[str, Any]:
    return {name: v for name in names if (v := getattr(options, name, None)) is not None}


# --- What the commands write: tables of labels, text, and one-line messages.


def label_table(
    id: str, posterior: xr.DataArray, outliers: xr.DataArray | None = None
) -> pd.DataFrame:
    table = pd.DataFrame(posterior.values).rename(columns=lambda k: f"posterior_{k + 1}")
    table.insert(0, "cluster", posterior.values.argmax(axis=1) + 1)
    ids = [_as_spreadsheet_text(each) for each in posterior["curve"].values]
    table.insert(0, _as_spreadsheet_text(id), ids, allow_duplicates=True)
    return table if outliers is None else table.assign(outlier=outliers.values)


def class_table(id: str, probabilities: xr.DataArray) -> pd.DataFrame:
    names = probabilities["class"].values
    table = label_table(id, probabilities, probabilities["outlier"])
    table.isetitem(1, [_as_spreadsheet_text(x) for x in names[table.iloc[:, 1] - 1]])
    headers = [table.columns[0], "class", *(f"probability_{x}" for x in names), "outlier"]
    return table.set_axis(headers, axis=1)


def _as_spreadsheet_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    is_risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_risky else cell


def check_outputs(inputs: list[Path], outputs: list[Path | None]) -> None:
    taken = list(inputs)
    for path in filter(None, outputs):
        for other in taken:
            both_exist = path.exists() and other.exists()
            if path.resolve() == other.resolve() or (both_exist and path.samefile(other)):
                raise fc.FdaclustError(f"Writing {path} would overwrite {other}. Rename it.")
        if not path.resolve().parent.is_dir():
            raise fc.FdaclustError(f"Cannot write {path}: its folder does not exist.")
        taken.append(path)


def check_picture(path: Path) -> None:
    if path.suffix.lower()[1:] not in (
        "png",
        "pdf",
        "svg",
        "jpg",
        "jpeg",
        "tif",
        "tiff",
        "eps",
    ):
        raise fc.FdaclustError(f"Cannot draw to {path}. End it in .png, .pdf or .svg.")


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))


def report(level: str, message: object) -> None:
    """One line, with the library's arguments spelt as flags."""
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}"
    text = re.sub(r"\n  (.*)\n +\^$", r" Near: \1", str(message) or "out of memory")
    text = re.sub(r"\b(dayfirst|header)=True or (\1=)?False", r"--\1 or --no-\1", text)
    text = text.replace("shared=False", "--no-shared").replace("shared=True", "--shared")
    text = re.sub(r"\bid=\['(.*?)', '(.*?)'\]", r"--id \1:\2", text)
    flags = "|".join([*READING, "id", "time", "value", "family"])
    text = re.sub(
        rf"\b({flags})=('?)",
        lambda m: f"--{m[1].replace('_', '-')}{' ' * len(m[2])}{m[2]}",
        text,
    )
    print(f"fdaclust: {level}: {' '.join(text.split())}", file=sys.stderr)
