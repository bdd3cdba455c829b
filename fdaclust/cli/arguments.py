"""The commands' flags, and how their text becomes values."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import fdaclust as fc
from fdaclust.alignment.model import KINDS
from fdaclust.core.structure import SERIAL
from fdaclust.families import FAMILIES, HAZARDS
from fdaclust.fitting.options import METHODS
from fdaclust.reading.layouts import LAYOUTS
from fdaclust.roles.by_curve import WEIGHT_TYPES
from fdaclust.search.problem import CRITERIA

_EXAMPLE = """examples:
  fdaclust fit curves.csv
  fdaclust fit chicks.csv "weight ~ poly(Time, 2) | Chick" --k 3 \\
      --labels labels.csv --plot chicks.png --save chicks.nc
  fdaclust classify patients.csv --classes diagnosis --save rule.nc
  fdaclust predict chicks.nc new_chicks.csv --labels new_labels.csv
"""
_LOOK: dict[str, Any] = {
    "epilog": _EXAMPLE,
    "formatter_class": argparse.RawDescriptionHelpFormatter,
    "allow_abbrev": False,
}
_SWITCH = argparse.BooleanOptionalAction  # --header and --no-header

# Flags that go to `read_curves` under their own names.
READING_OPTIONS = [
    "layout",
    "header",
    "sep",
    "decimal",
    "dayfirst",
    "encoding",
    "sheet",
    "na_values",
]
# Likewise to `regmix` or `classify`.
MODEL_OPTIONS = [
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


def parse_arguments(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options of a command. A mistake ends the program, with status 2."""
    parser = _parser()
    options, unparsed = parser.parse_known_args(arguments)
    # argparse gives up on an optional formula as soon as a flag follows the file.
    if hasattr(options, "formula") and all("~" in text for text in unparsed):
        options.formula = [*options.formula, *unparsed]
    elif unparsed:
        parser.error(f"unrecognized arguments: {' '.join(unparsed)}")
    return options


class _Parser(argparse.ArgumentParser):
    """Its errors take one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fdaclust: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fdaclust", description="Cluster curves.", **_LOOK)
    parser.add_argument("--version", action="version", version=f"fdaclust {fc.__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="{fit,classify,predict}"
    )

    fit = commands.add_parser("fit", help="cluster a file's curves", **_LOOK)
    _add_model(fit)
    fit.add_argument("-k", "--k", type=_counts, help="clusters: 3, or 1:6; default: found")
    fit.add_argument("--method", choices=METHODS)
    fit.add_argument("--criterion", choices=CRITERIA)

    classify = commands.add_parser(
        "classify", help="learn the known classes of curves", **_LOOK
    )
    _add_model(classify)
    classify.add_argument(
        "--classes", metavar="COLUMN", required=True, help="an empty cell means unknown"
    )
    classify.add_argument("--subclasses", type=int, help="in each class; default: found")
    classify.add_argument("--priors", type=_priors, help="equal, or sick=0.1,well=0.9")

    predict = commands.add_parser("predict", help="label new curves", **_LOOK)
    predict.add_argument("fit", type=_path, help="a saved fit or classifier")
    predict.add_argument("file", type=_path, help="a long or wide table")

    for command in (fit, classify, predict):
        command.add_argument(
            "--labels", type=_path, metavar="CSV", help="write labels and posteriors"
        )
        _add_reading(command)
    return parser


def _add_model(command: argparse.ArgumentParser) -> None:
    """What `fit` and `classify` share."""
    command.add_argument("file", type=_path, help="a long or wide table")
    command.add_argument(
        "formula",
        nargs="*",
        help='one for each response, such as "y ~ bs(t, df=5) | id"; default: a smooth mean',
    )
    command.add_argument(
        "--value", metavar="COLUMN", help="the response, if there is no formula"
    )
    command.add_argument(
        "--family",
        choices=[*FAMILIES, "censored", *HAZARDS],
        action="append",
        help="once, or for each formula",
    )
    command.add_argument(
        "--lower", type=_number_or_name, help="a floor, or its column, at which y is censored"
    )
    command.add_argument("--upper", type=_number_or_name, help="a ceiling, likewise")
    command.add_argument(
        "--levels",
        type=_levels,
        metavar="A,B,C",
        help="the levels of a response that is text, from the lowest",
    )
    command.add_argument(
        "--zero", metavar="TERMS", help="terms of the extra zeros of --family zip"
    )
    command.add_argument(
        "--covariance", type=_count_or_name, help="independent, full or a rank"
    )
    command.add_argument("--shared", action=_SWITCH, help="one covariance for all clusters")
    command.add_argument(
        "--proportional",
        dest="shared",
        action="store_const",
        const="proportional",
        help="one covariance, but for a factor on each cluster's random effects",
    )
    command.add_argument("--serial", choices=SERIAL, help="noise that is correlated in time")
    command.add_argument("--weights", metavar="COLUMN", help="frequencies or survey weights")
    command.add_argument(
        "--weight-type", choices=WEIGHT_TYPES, help="which of the two they are"
    )
    command.add_argument("--align", choices=KINDS, help="align the curves in time first")
    command.add_argument("--common", metavar="TERMS", help="terms common to all clusters")
    command.add_argument("--membership", metavar="TERMS", help="covariates of membership")
    command.add_argument("--time-unit", metavar="UNIT", help="for dates; default: days")
    command.add_argument("--seed", type=int)
    command.add_argument("--plot", type=_path, metavar="PNG", help="draw the clusters")
    command.add_argument("--save", type=_path, metavar="NC", help="save the fit")


def _add_reading(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading the file (detected where possible)")
    group.add_argument("--id", metavar="COLUMN", help="the column that names curves")
    group.add_argument("--time", metavar="COLUMN", help="the column of times")
    group.add_argument("--layout", choices=LAYOUTS)
    group.add_argument("--header", action=_SWITCH, help="a first row of numbers is a header")
    group.add_argument("--sep", type=_separator)
    group.add_argument("--decimal", metavar="MARK", help='"." or ","')
    group.add_argument("--dayfirst", action=_SWITCH, help="01/02/2024 is in February")
    group.add_argument("--encoding")
    group.add_argument("--sheet", help="the name of a workbook's sheet")
    group.add_argument("--na-values", action="append", metavar="MARK", help="may be repeated")


# From a flag's text to its value


def _priors(text: str) -> str | dict[str, float]:
    if text == "equal":
        return text
    pairs = [pair.rpartition("=") for pair in text.split(",")]
    try:
        return {name.strip(): float(share) for name, _, share in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError("give equal, or pairs as in sick=1,well=9") from None


def _levels(text: str) -> list[str]:
    return list(dict.fromkeys(level.strip() for level in text.split(",")))


def _separator(text: str) -> str:
    """A tab is hard to type in a shell, so a backslash and t stand for it."""
    return text.replace("\\t", "\t")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _counts(text: str) -> int | range:
    match = re.fullmatch(r"(\d{1,9})(?:[-:](\d{1,9}))?", text)
    if match is None:
        raise argparse.ArgumentTypeError("give a number such as 3, or a range such as 1:6")
    first, last = match.groups()
    if last is None:
        return int(first)
    return range(int(first), int(last) + 1)


def _count_or_name(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
