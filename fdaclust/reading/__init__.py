"""Read curves from tables as people keep them.

A file becomes a `Table` (table.py) in sources.py, with help from typed.py and r.py if its
columns have types. cells.py reads text as numbers, dates or labels. layouts.py and wide.py
find the columns (columns.py), and make curves of them.
"""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from fdaclust.curves import FunctionalData
from fdaclust.errors import FileFormatError, check_choice
from fdaclust.reading.cells import Conventions, MissingMarks
from fdaclust.reading.columns import Roles
from fdaclust.reading.layouts import LAYOUTS, to_curves
from fdaclust.reading.sources import read_table
from fdaclust.roles.ids import id_name
from fdaclust.roles.time import Candidates


def read_curves(
    path: str | os.PathLike[str],
    id: str | Sequence[str] | None = None,
    time: str | None = None,
    value: str | None = None,
    *,
    layout: str | None = None,
    header: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    na_values: Iterable[str | float] = (),
) -> FunctionalData:
    """Read a long or wide table from text, Excel, Parquet, Stata, SPSS, SAS or R.

    Whatever the file shows is detected. Where it is ambiguous, the error names the
    argument that settles it.

    Parameters
    ----------
    path
        The name of the file.
    id, time, value
        The columns, in any letter case. For a wide table, `time` and `value` give
        names to the variables, or pick sets of columns such as age1, age2... Ids that
        restart at each site need both columns: `id=["site", "id"]`.
    layout
        "long" (a row an observation), "wide" (a row a curve) or "transposed" (a
        column a curve).
    header
        Whether a first row of numbers is a header. Without one, columns are V1, V2...
    sep
        The character between cells; " " means any run of blanks.
    decimal
        "." or ",".
    dayfirst
        Whether 01/02/2024 is the first of February.
    encoding
        Such as "cp1252".
    sheet
        The name, or the position from 0, of a workbook's sheet or of a table in R's file.
    na_values
        More marks of a missing value, beside blanks, NA, NaN, N/A, NULL and ".".

    Returns
    -------
    FunctionalData
        The curves, with the other columns as covariates.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "pups.csv")
    ...     _ = file.write_text("pup;week_1;week_2\\nRex;1,5;2,25\\nFido;1,25;NA\\n")
    ...     fc.read_curves(file, time="week", value="kg").to_long()
        pup  week    kg
    0   Rex   1.0  1.50
    1   Rex   2.0  2.25
    2  Fido   1.0  1.25
    """
    return read_for_model(
        path,
        Roles(id_name(id), time, value),
        Candidates(),
        layout=layout,
        header=header,
        sep=sep,
        decimal=decimal,
        dayfirst=dayfirst,
        encoding=encoding,
        sheet=sheet,
        na_values=na_values,
    )


def read_for_model(
    path: str | os.PathLike[str],
    roles: Roles,
    candidates: Candidates,
    *,
    layout: str | None = None,
    header: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    na_values: Iterable[str | float] = (),
    levels: Sequence[str] = (),
) -> FunctionalData:
    """`read_curves`, where an unnamed time is one of a model's `candidates`.

    A response that is text becomes its place among `levels`.
    """
    if layout is not None:
        check_choice("layout", layout, LAYOUTS)
    if decimal is not None:
        check_choice("decimal", decimal, [".", ","])
    likely_time = roles.time or next(iter(candidates.names), None)
    wanted = [roles.id, likely_time, roles.value]
    missing = MissingMarks.of(na_values)
    try:
        file = Path(path).expanduser()
        table = read_table(file, wanted, header, sep, encoding, sheet, missing.codes)
        conventions = Conventions.of(table, decimal, dayfirst, missing, levels)
        return to_curves(table, roles, layout, conventions, candidates)
    except FileFormatError as error:
        raise FileFormatError(f"{path}: {error}") from None
