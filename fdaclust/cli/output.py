"""What the commands write: tables of labels, text, and messages of one line."""

import re
import sys
from pathlib import Path

import pandas as pd
import xarray as xr

from fdaclust.cli.arguments import READING_OPTIONS
from fdaclust.errors import FdaclustError

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff", ".eps")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # to a spreadsheet


def label_table(
    id: str, posterior: xr.DataArray, outliers: xr.DataArray | None = None
) -> pd.DataFrame:
    """Each curve's id, its cluster, its posterior probabilities and any flag of an outlier."""
    table = pd.DataFrame(posterior.values).rename(columns=lambda k: f"posterior_{k + 1}")
    table.insert(0, "cluster", posterior.values.argmax(axis=1) + 1)
    ids = [_as_spreadsheet_text(curve) for curve in posterior["curve"].values]
    table.insert(0, _as_spreadsheet_text(id), ids, allow_duplicates=True)
    if outliers is not None:
        table["outlier"] = outliers.values
    return table


def class_table(id: str, probabilities: xr.DataArray) -> pd.DataFrame:
    """The same, with the names of classes in place of the numbers of clusters."""
    classes = probabilities["class"].values
    table = label_table(id, probabilities, probabilities["outlier"])
    # Columns go by position, as the id may have any name.
    predicted = classes[table.iloc[:, 1] - 1]
    table.isetitem(1, [_as_spreadsheet_text(name) for name in predicted])
    probability_headers = [f"probability_{name}" for name in classes]
    return table.set_axis([table.columns[0], "class", *probability_headers, "outlier"], axis=1)


def _as_spreadsheet_text(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


# Checks that come before the work


def check_outputs(inputs: list[Path], outputs: list[Path | None]) -> None:
    """Refuse an output that has no folder, or would overwrite an input or another output."""
    taken = list(inputs)
    for path in filter(None, outputs):
        for other in taken:
            if _are_one_file(path, other):
                raise FdaclustError(f"Writing {path} would overwrite {other}. Rename it.")
        if not path.resolve().parent.is_dir():
            raise FdaclustError(f"Cannot write {path}: its folder does not exist.")
        taken.append(path)


def _are_one_file(path: Path, other: Path) -> bool:
    if path.resolve() == other.resolve():
        return True
    return path.exists() and other.exists() and path.samefile(other)


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in _PICTURE_SUFFIXES:
        raise FdaclustError(f"Cannot draw to {path}. End it in .png, .pdf or .svg.")


# The terminal


def show(text: str) -> None:
    """Print, with escapes for the characters that the terminal lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))


def report(level: str, message: object) -> None:
    """Print a warning or an error on one line."""
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}"
    text = str(message) or "out of memory"  # a MemoryError has no text
    # A formula's error points into it with a caret, which needs a line of its own.
    text = re.sub(r"\n  (.*)\n +\^$", r" Near: \1", text)
    line = " ".join(_with_flags(text).split())
    print(f"fdaclust: {level}: {line}", file=sys.stderr)


def _with_flags(text: str) -> str:
    """Spell the library's arguments as flags: layout='wide' becomes --layout 'wide'."""

    def as_flag(match: re.Match[str]) -> str:
        flag = "--" + match["name"].replace("_", "-")
        return f"{flag} '" if match["quote"] else flag

    text = re.sub(r"\b(dayfirst|header)=True or (\1=)?False", r"--\1 or --no-\1", text)
    text = text.replace("shared=False", "--no-shared").replace("shared=True", "--shared")
    text = re.sub(r"\bid=\['(.*?)', '(.*?)'\]", r"--id \1:\2", text)
    names = "|".join([*READING_OPTIONS, "id", "time", "value", "family"])
    return re.sub(rf"\b(?P<name>{names})=(?P<quote>'?)", as_flag, text)
