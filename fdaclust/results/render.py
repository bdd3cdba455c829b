"""Lay out numbers, paragraphs and tables as text, HTML or LaTeX.

A `Report` is a list of sections, each of paragraphs and tables whose cells are already text.
Users' names and labels are escaped, so that they stay text in every format.
"""

import html
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from statsmodels.iolib.table import SimpleTable

_WIDTH = 80
_PADDING = 2  # between columns
_LABEL_WIDTH = 13
_LONGEST_HEADER = 24
_LEAST_FOR_NAMES = 28  # the room that the rows' names get, however wide the table
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "#$%&_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After a line break, these would be read as its options.
        "[": "{[}",
        "*": "{*}",
    }
)


class Paragraph(NamedTuple):
    text: str
    label: str = ""


class Table(NamedTuple):
    """Cells that are already text; the first column names the rows."""

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]


Section: TypeAlias = Sequence[Paragraph | Table]


class Report:
    """Text when printed, HTML in a notebook, and LaTeX on request.

    `tables` holds the unrounded DataFrames.
    """

    def __init__(self, tables: Mapping[str, pd.DataFrame], sections: Sequence[Section]) -> None:
        self.tables: Mapping[str, pd.DataFrame] = MappingProxyType(dict(tables))
        self._sections = list(filter(None, sections))

    def as_text(self) -> str:
        """Plain text, within 80 columns.

        Returns
        -------
        str
            Lines of text.
        """
        texts = ("\n".join(map(_as_text, section)) for section in self._sections)
        return "\n\n".join(texts)

    def as_html(self) -> str:
        """An HTML fragment.

        Returns
        -------
        str
            With all names and labels escaped.
        """
        body = "\n".join(_as_html(part) for section in self._sections for part in section)
        # The classes keep a notebook from typesetting a $ in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'

    def as_latex(self) -> str:
        """A LaTeX fragment, which needs the booktabs package.

        Returns
        -------
        str
            With all names and labels escaped.
        """
        parts = (_as_latex(part) for section in self._sections for part in section)
        return "\n\n".join(parts) + "\n"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


# The three formats


def _as_text(part: Paragraph | Table) -> str:
    if isinstance(part, Paragraph):
        label = f"{part.label}:".ljust(_LABEL_WIDTH) if part.label else ""
        return textwrap.fill(
            part.text,
            _WIDTH,
            initial_indent=label,
            subsequent_indent=" " * len(label),
            break_on_hyphens=False,
        )
    lines = [textwrap.fill(part.title + ":", _WIDTH)]
    for piece in _within_width(part):
        text = _simple_table(piece, str).as_text(
            colsep=" " * _PADDING,
            table_dec_above=None,
            table_dec_below=None,
            header_dec_below=None,
        )
        lines += [line.rstrip() for line in text.splitlines()]
    return "\n".join(lines)


def _as_html(part: Paragraph | Table) -> str:
    if isinstance(part, Paragraph):
        label = f"<b>{html.escape(part.label)}:</b> " if part.label else ""
        return f"<p>{label}{html.escape(part.text)}</p>"
    return f"<p><b>{html.escape(part.title)}</b></p>\n{_html_table(part)}"


def _html_table(table: Table) -> str:
    """Styles are inline, as notebooks strip a style sheet; statsmodels' have none."""

    def line(cells: Sequence[str], is_header: bool) -> str:
        elements = []
        for j, cell in enumerate(cells):
            tag = "th" if is_header or j == 0 else "td"
            side = "right" if j > 0 and table.headers[j] else "left"
            look = "border-bottom:1px solid" if is_header else "font-weight:normal"
            style = f"text-align:{side};padding:2px 10px;white-space:nowrap;{look}"
            elements.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
        return f"<tr>{''.join(elements)}</tr>"

    lines = [line(table.headers, True), *(line(row, False) for row in table.rows)]
    style = "border-collapse:collapse;font-variant-numeric:tabular-nums"
    return "\n".join([f'<table style="{style}">', *lines, "</table>"])


def _as_latex(part: Paragraph | Table) -> str:
    if isinstance(part, Paragraph):
        label = rf"\textbf{{{_escape_latex(part.label)}:}} " if part.label else ""
        return rf"\noindent {label}{_escape_latex(part.text)}"
    title = rf"\noindent\textbf{{{_escape_latex(part.title)}}}"
    tabulars = [
        _simple_table(piece, _escape_latex).as_latex_tabular(replacements={})
        for piece in _within_width(part)
    ]
    return "\n\n".join([title, *tabulars])


def _escape_latex(text: str) -> str:
    return " ".join(text.split()).translate(_LATEX)


def _simple_table(table: Table, escape: Callable[[str], str]) -> "SimpleTable":
    from statsmodels.iolib.table import SimpleTable

    aligns = ["r" if header else "l" for header in table.headers[1:]]
    style = {"data_aligns": aligns, "header_align": "r", "stubs_align": "l"}
    return SimpleTable(
        [[escape(cell) for cell in row[1:]] for row in table.rows],
        [escape(header) for header in table.headers[1:]],
        [escape(row[0]) for row in table.rows],
        txt_fmt=style,
        # A header aligned unlike its column would get a tabular of its own.
        ltx_fmt=style | {"data_aligns": "r"},
    )


def _within_width(table: Table) -> list[Table]:
    """Shorten long names, and cut a wide table into several."""
    grid = [[" ".join(cell.split()) for cell in row] for row in [table.headers, *table.rows]]
    grid[0] = [_shorten(header, _LONGEST_HEADER) for header in grid[0]]
    widths = [max(map(len, column)) + _PADDING for column in zip(*grid, strict=True)]
    room_for_names = max(_WIDTH - sum(widths[1:]), _LEAST_FOR_NAMES)
    for row in grid:
        row[0] = _shorten(row[0], room_for_names)
    names_width = min(widths[0] - _PADDING, room_for_names)

    # The columns of each piece. All start with the names.
    pieces = [[0]]
    for column in range(1, len(widths)):
        taken = names_width + sum(widths[j] for j in pieces[-1][1:])
        if taken + widths[column] > _WIDTH:
            pieces.append([0])
        pieces[-1].append(column)

    tables = []
    for piece in pieces:
        headers, *rows = ([row[j] for j in piece] for row in grid)
        tables.append(Table(table.title, headers, rows))
    return tables


def _shorten(text: str, width: int) -> str:
    """Cut the middle, since terms differ at their ends."""
    if len(text) <= width:
        return text
    head = (width - 3) // 2
    return text[:head] + "..." + text[head + 3 - width :]


# Numbers and tables as a summary prints them


def text_table(title: str, names: pd.Index | list[str], columns: dict[str, list[str]]) -> Table:
    """From the rows' names, and columns of text by their headers."""
    rows = list(zip(map(str, names), *columns.values(), strict=True))
    return Table(title, ["", *columns], rows)


def coefficient_table(title: str, table: pd.DataFrame) -> Table:
    """As R prints it. An estimate that the data do not identify is left out."""
    unidentified = table["error"].isna()
    columns = {
        "Estimate": aligned(table["estimate"].mask(unidentified), table["error"]),
        "Std. Error": aligned(table["error"], table["error"]),
        "z value": fixed_column(table["z"], 2),
        "Pr(>|z|)": [p_value(p) for p in table["p"]],
        "": list(table["stars"]),
    }
    for name in ("odds_ratio", "rate_ratio", "hazard_ratio"):
        if name in table:
            header = name.replace("_", " ").capitalize()
            columns[header] = list(map(_ratio, table[name].mask(unidentified)))
    if "hazard_ratio" in table:
        limits = zip(map(_ratio, table["lower"]), map(_ratio, table["upper"]), strict=True)
        columns["95% interval"] = [f"{low}-{high}" if low else "" for low, high in limits]
    return text_table(title, table.index, columns)


def aligned(values: pd.Series, errors: pd.Series | None = None) -> list[str]:
    """A column with aligned decimals, enough for three digits of the smallest error."""
    if errors is None or errors.isna().all():
        errors = values / 10
    sizes = np.abs(errors[np.isfinite(errors) & (errors != 0)])
    decimals = max(2 - int(np.floor(np.log10(sizes.min()))), 0) if len(sizes) else 3
    if decimals > 7 or values.abs().max() >= 1e8:
        return [f"{x:.3e}" if np.isfinite(x) else "NA" for x in values]
    return fixed_column(values, decimals)


def fixed_column(values: Iterable[float], decimals: int) -> list[str]:
    return [fixed_point(x, decimals) for x in values]


def fixed_point(x: float, decimals: int) -> str:
    if not np.isfinite(x):
        return "NA"
    return f"{x:z.{decimals}f}" if abs(x) < 1e8 else f"{x:.2e}"


def p_value(p: float) -> str:
    if np.isnan(p):
        return "NA"
    if p < 2e-16:
        return "<2e-16"
    return f"{p:.1e}" if p < 1e-4 else f"{p:.4f}"


def _ratio(x: float) -> str:
    if not np.isfinite(x):
        return ""
    return f"{x:.3f}" if 0.01 <= x < 1e4 else f"{x:.2e}"
