"""The command line: `fdaclust fit` and `fdaclust predict`."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

import fdaclust as fc
from fdaclust.curves import access
from fdaclust.families.names import FAMILIES
from fdaclust.families.structured.serial import SERIAL
from fdaclust.files import replacing
from fdaclust.formula.expression import Expression
from fdaclust.formula.parse import parse, parse_terms, variables_of
from fdaclust.formula.tokens import quote
from fdaclust.options import METHODS
from fdaclust.reading import read_for_model
from fdaclust.reading.columns import Roles
from fdaclust.reading.layout import LAYOUTS
from fdaclust.roles.names import fold
from fdaclust.roles.time import Candidates
from fdaclust.search.problem import CRITERIA

_EXAMPLE = """examples:
  fdaclust fit curves.csv
  fdaclust fit chicks.csv "weight ~ poly(Time, 2) | Chick" --k 3 \\
      --labels labels.csv --plot chicks.png --save chicks.nc
  fdaclust predict chicks.nc new_chicks.csv --labels new_labels.csv
"""
_READING = ["layout", "header", "sep", "decimal", "dayfirst", "encoding", "sheet", "na_values"]
_WITH_LEVELS = ["ordinal"], ["binomial"]
_FITTING = [
    "k",
    "method",
    "serial",
    "weights",
    "covariance",
    "shared",
    "common",
    "membership",
    "criterion",
    "time_unit",
    "seed",
]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = _parse(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("default", fc.FdaclustWarning)
        warnings.showwarning = lambda message, *_, **__: _report("warning", message)
        try:
            options.run(options)
            sys.stdout.flush()
        except BrokenPipeError:
            # The reader, such as `head`, has seen enough; keep Python from flushing again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (fc.FdaclustError, OSError, MemoryError) as error:
            _report("error", error)
            return 1
        except KeyboardInterrupt:
            _report("error", "interrupted")
            return 130
    return 0


def _fit(options: argparse.Namespace) -> None:
    _check_outputs([options.file], [options.labels, options.plot, options.save])
    if options.plot:
        _check_picture(options.plot)
    if options.levels and (len(options.formula) > 1 or options.family not in _WITH_LEVELS):
        raise fc.FdaclustError(
            "--levels goes with one formula, and --family ordinal or binomial."
        )
    fit = _fit_several(options) if len(options.formula) > 1 else _fit_one(options)
    summary, id = fit.summary(), fit._state.data.names.id
    # No output takes its place until all have been written.
    with ExitStack() as outputs:
        if options.labels:
            table = _label_table(id, fit.posterior, getattr(fit, "outliers", None))
            table.to_csv(outputs.enter_context(replacing(options.labels)), index=False)
        if options.plot:
            import matplotlib.pyplot as plt

            figure = np.ravel(fit.plot())[0].figure
            plt.close(figure)
            figure.savefig(outputs.enter_context(replacing(options.plot)), dpi=150)
        if options.save:
            fit.save(outputs.enter_context(replacing(options.save)))
    _print(f"{summary}\n")


def _fit_one(options: argparse.Namespace) -> Any:
    formula = next(iter(options.formula), None)
    (family,) = _families(options, 1)
    curves = _read_for_model(options, formula)
    # The reader has settled the time; without a formula there is no other to choose.
    time = curves.names.time if formula else None
    model: dict[str, Any] = {"time": time, "family": family, **_given(options, _FITTING)}
    if options.levels is None:
        return fc.regmix(formula, curves, **model)
    frame, (id, time, value) = curves.to_long(), curves.names
    if not frame[value].isin(range(len(options.levels))).all():
        raise fc.FdaclustError(f"{value!r} holds numbers, which are in order. Drop --levels.")
    frame[value] = pd.Categorical.from_codes(frame[value].astype(int), options.levels, True)
    formula = formula or f"{quote(value)} ~ s({quote(time)})"
    model |= {"id": id, "time": time}
    return fc.regmix(formula, frame, **model)


def _fit_several(options: argparse.Namespace) -> Any:
    families = _families(options, len(options.formula))
    curves = [_read_for_model(options, formula) for formula in options.formula]
    return fc.regmix(
        options.formula,
        curves,
        id=curves[0].names.id,
        time=[each.names.time for each in curves],
        family=families if options.family or any(families) else None,
        **_given(options, _FITTING),
    )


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


def _read_for_model(options: argparse.Namespace, text: str | None) -> fc.FunctionalData:
    common, membership = (
        parse_terms(each or "1") for each in (options.common, options.membership)
    )
    weights = [options.weights] if options.weights else []
    if text is None:
        return _read(
            options,
            (options.id, options.time, options.value),
            variables_of(common + membership) + weights,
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
        used + others + weights,
        options.levels or (),
        Candidates.of(terms),
    )


def _predict(options: argparse.Namespace) -> None:
    _check_outputs([options.fit, options.file], [options.labels])
    fit = fc.load(options.fit)
    if not isinstance(fit, fc.Fit | fc.JointFit):
        raise fc.FileFormatError(f"{options.fit} holds curves, not a fit.")
    found: list[fc.FunctionalData | None] = []
    errors, name = [], fit._state.data.names.id
    for response in fit.responses.values():
        id, time, value = response.data.names
        roles = options.id or (None if id == "id" else id), options.time or time, value
        try:
            design = response._state.design
            levels = list(map(str, design.response_levels))
            curves = _read(options, roles, design.variables, levels)
        except fc.FdaclustError as error:
            errors.append((value, error))
            found.append(None)
            continue
        name = curves.names.id
        renamed = {curves.names.time: time} | ({name: id} if len(fit.responses) > 1 else {})
        found.append(access.renamed(curves, renamed))
    if len(errors) == len(found):
        raise errors[0][1]
    for value, problem in errors:
        _report("warning", f"Classified without {value}: {problem}")
    table = _label_table(
        name, fit.predict_proba(found[0] if isinstance(fit, fc.Fit) else found)
    )
    if options.labels:
        with replacing(options.labels) as path:
            table.to_csv(path, index=False)
    else:
        _print(table.to_csv(index=False, lineterminator="\n"))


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
        **_given(options, _READING),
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
    return {name: v for name in names if (v := getattr(options, name)) is not None}


def _label_table(
    id: str, posterior: xr.DataArray, outliers: xr.DataArray | None = None
) -> pd.DataFrame:
    table = pd.DataFrame(posterior.values).rename(columns=lambda k: f"posterior_{k + 1}")
    table.insert(0, "cluster", posterior.values.argmax(axis=1) + 1)
    ids = [_as_spreadsheet_text(each) for each in posterior["curve"].values]
    table.insert(0, _as_spreadsheet_text(id), ids, allow_duplicates=True)
    return table if outliers is None else table.assign(outlier=outliers.values)


def _as_spreadsheet_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    is_risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_risky else cell


def _check_outputs(inputs: list[Path], outputs: list[Path | None]) -> None:
    taken = list(inputs)
    for path in filter(None, outputs):
        for other in taken:
            both_exist = path.exists() and other.exists()
            if path.resolve() == other.resolve() or (both_exist and path.samefile(other)):
                raise fc.FdaclustError(f"Writing {path} would overwrite {other}. Rename it.")
        if not path.resolve().parent.is_dir():
            raise fc.FdaclustError(f"Cannot write {path}: its folder does not exist.")
        taken.append(path)


def _check_picture(path: Path) -> None:
    if path.suffix.lower() not in (
        ".png",
        ".pdf",
        ".svg",
        ".jpg",
        ".jpeg",
        ".tif",
        ".tiff",
        ".eps",
    ):
        raise fc.FdaclustError(f"Cannot draw to {path}. End it in .png, .pdf or .svg.")


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))


def _report(level: str, message: object) -> None:
    """One line, with the library's arguments spelt as flags."""
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}"
    text = re.sub(r"\n  (.*)\n +\^$", r" Near: \1", str(message) or "out of memory")
    text = re.sub(r"\b(dayfirst|header)=True or (\1=)?False", r"--\1 or --no-\1", text)
    text = text.replace("shared=False", "--no-shared").replace("shared=True", "--shared")
    text = re.sub(r"\bid=\['(.*?)', '(.*?)'\]", r"--id \1:\2", text)
    flags = "|".join([*_READING, "id", "time", "value", "family"])
    text = re.sub(
        rf"\b({flags})=('?)",
        lambda m: f"--{m[1].replace('_', '-')}{' ' * len(m[2])}{m[2]}",
        text,
    )
    print(f"fdaclust: {level}: {' '.join(text.split())}", file=sys.stderr)


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    options, left = parser.parse_known_args(arguments)
    # argparse gives up on an optional formula as soon as a flag follows the file.
    if hasattr(options, "formula") and all("~" in each for each in left):
        options.formula, left = [*options.formula, *left], []
    if left:
        parser.error(f"unrecognized arguments: {' '.join(left)}")
    return options


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fdaclust: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    look: dict[str, Any] = {
        "epilog": _EXAMPLE,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(prog="fdaclust", description="Cluster curves.", **look)
    parser.add_argument("--version", action="version", version=f"fdaclust {fc.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{fit,predict}")
    switch = argparse.BooleanOptionalAction

    fit = commands.add_parser("fit", help="cluster a file's curves", **look)
    fit.set_defaults(run=_fit)
    fit.add_argument("file", type=_path, help="a long or wide table")
    fit.add_argument(
        "formula",
        nargs="*",
        help='one for each response, such as "y ~ bs(t, df=5) | id"; default: a smooth mean',
    )
    fit.add_argument("--value", metavar="COLUMN", help="the response, if there is no formula")
    fit.add_argument("-k", "--k", type=_counts, help="clusters: 3, or 1:6; default: found")
    fit.add_argument("--method", choices=METHODS)
    fit.add_argument(
        "--family",
        choices=[*FAMILIES, "censored"],
        action="append",
        help="once, or for each formula",
    )
    fit.add_argument("--lower", type=float, help="a floor, at which the response is censored")
    fit.add_argument("--upper", type=float, help="a ceiling, likewise")
    fit.add_argument(
        "--levels",
        type=lambda text: list(dict.fromkeys(each.strip() for each in text.split(","))),
        metavar="A,B,C",
        help="the levels of a response that is text, from the lowest",
    )
    fit.add_argument("--zero", metavar="TERMS", help="terms of the extra zeros of --family zip")
    fit.add_argument("--covariance", type=_count_or_name, help="independent, full or a rank")
    fit.add_argument("--shared", action=switch, help="one covariance for all clusters")
    fit.add_argument(
        "--proportional",
        dest="shared",
        action="store_const",
        const="proportional",
        help="one covariance, but for a factor on each cluster's random effects",
    )
    fit.add_argument("--serial", choices=SERIAL, help="noise that is correlated in time")
    fit.add_argument("--weights", metavar="COLUMN", help="frequencies or survey weights")
    fit.add_argument("--common", metavar="TERMS", help="terms common to all clusters")
    fit.add_argument("--membership", metavar="TERMS", help="covariates of membership")
    fit.add_argument("--criterion", choices=CRITERIA)
    fit.add_argument("--time-unit", metavar="UNIT", help="for dates; default: days")
    fit.add_argument("--seed", type=int)
    fit.add_argument("--plot", type=_path, metavar="PNG", help="draw the clusters")
    fit.add_argument("--save", type=_path, metavar="NC", help="save the fit")

    predict = commands.add_parser("predict", help="classify new curves", **look)
    predict.set_defaults(run=_predict)
    predict.add_argument("fit", type=_path, help="a saved fit")
    predict.add_argument("file", type=_path, help="a long or wide table")

    for command in (fit, predict):
        command.add_argument(
            "--labels", type=_path, metavar="CSV", help="write labels and posteriors"
        )
        group = command.add_argument_group("reading the file (detected where possible)")
        group.add_argument("--id", metavar="COLUMN", help="the column that names curves")
        group.add_argument("--time", metavar="COLUMN", help="the column of times")
        group.add_argument("--layout", choices=LAYOUTS)
        group.add_argument("--header", action=switch, help="a first row of numbers is a header")
        group.add_argument("--sep", type=lambda text: text.replace("\\t", "\t"))
        group.add_argument("--decimal", metavar="MARK", help='"." or ","')
        group.add_argument("--dayfirst", action=switch, help="01/02/2024 is in February")
        group.add_argument("--encoding")
        group.add_argument("--sheet", help="the name of a workbook's sheet")
        group.add_argument(
            "--na-values", action="append", metavar="MARK", help="may be repeated"
        )
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _counts(text: str) -> int | range:
    match = re.fullmatch(r"(\d{1,9})(?:[-:](\d{1,9}))?", text)
    if match is None:
        raise argparse.ArgumentTypeError("give a number such as 3, or a range such as 1:6")
    return range(int(match[1]), int(match[2]) + 1) if match[2] else int(match[1])


def _count_or_name(text: str) -> int | str:
    return int(text) if text.isdecimal() else text
