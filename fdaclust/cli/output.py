"""What the commands write: tables of labels, text, and one-line messages."""

import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import fdaclust as fc
from fdaclust.cli.arguments import READING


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
