"""Lay out numbers, paragraphs and tables as text, HTML or LaTeX. Users' text stays text."""

import html
import textwrap
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

# --- Lay out paragraphs and tables as text, HTML or LaTeX. Users' text stays text.


WIDTH = 80
_GAP = 2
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
        return as_text(self._sections)

    def as_html(self) -> str:
        """An HTML fragment.

        Returns
        -------
        str
            With all names and labels escaped.
        """
        return as_html(self._sections)

    def as_latex(self) -> str:
        """A LaTeX fragment, which needs the booktabs package.

        Returns
        -------
        str
            With all names and labels escaped.
        """
        return as_latex(self._sections)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def as_text(sections: Sequence[Section]) -> str:
    def paragraph(part: Paragraph) -> str:
        label = f"{part.label + ':':<13}" if part.label else ""
        return textwrap.fill(
            part.text,
            WIDTH,
            initial_indent=label,
            subsequent_indent=" " * len(label),
            break_on_hyphens=False,
        )

    def table(part: Table) -> str:
        lines = [textwrap.fill(part.title + ":", WIDTH)]
        for piece in _within_width(part):
            text = _simple(piece, str).as_text(
                colsep=" " * _GAP,
                table_dec_above=None,
                table_dec_below=None,
                header_dec_below=None,
            )
            lines += [line.rstrip() for line in text.splitlines()]
        return "\n".join(lines)

    return "\n\n".join(
        "\n".join(paragraph(p) if isinstance(p, Paragraph) else table(p) for p in section)
        for section in sections
    )


def as_html(sections: Sequence[Section]) -> str:
    parts = []
    for part in (part for section in sections for part in section):
        if isinstance(part, Paragraph):
            label = f"<b>{html.escape(part.label)}:</b> " if part.label else ""
            parts.append(f"<p>{label}{html.escape(part.text)}</p>")
        else:
            parts.append(f"<p><b>{html.escape(part.title)}</b></p>")
            parts.append(_html_table(part))
    # The classes keep a notebook from typesetting a $ in a name as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _html_table(table: Table) -> str:
    """Styles are inline, as notebooks strip a style sheet; statsmodels' have none."""

    def line(cells: Sequence[str], is_header: bool) -> str:
        found = []
        for j, cell in enumerate(cells):
            tag = "th" if is_header or not j else "td"
            side = "right" if j and table.headers[j] else "left"
            look = "border-bottom:1px solid" if is_header else "font-weight:normal"
            style = f"text-align:{side};padding:2px 10px;white-space:nowrap;{look}"
            found.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
        return f"<tr>{''.join(found)}</tr>"

    lines = [line(table.headers, True), *(line(row, False) for row in table.rows)]
    style = "border-collapse:collapse;font-variant-numeric:tabular-nums"
    return "\n".join([f'<table style="{style}">', *lines, "</table>"])


def as_latex(sections: Sequence[Section]) -> str:
    def escape(text: str) -> str:
        return " ".join(text.split()).translate(_LATEX)

    parts = []
    for part in (part for section in sections for part in section):
        if isinstance(part, Paragraph):
            label = rf"\textbf{{{escape(part.label)}:}} " if part.label else ""
            parts.append(rf"\noindent {label}{escape(part.text)}")
        else:
            parts.append(rf"\noindent\textbf{{{escape(part.title)}}}")
            parts += [
                _simple(piece, escape).as_latex_tabular(replacements={})
                for piece in _within_width(part)
            ]
    return "\n\n".join(parts) + "\n"


def _simple(table: Table, escape: Callable[[str], str]) -> Any:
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
    grid[0] = [_shorten(header, 24) for header in grid[0]]
    widths = [max(map(len, column)) + _GAP for column in zip(*grid, strict=True)]
    room = max(WIDTH - sum(widths[1:]), 28)
    for row in grid:
        row[0] = _shorten(row[0], room)
    pieces: list[list[int]] = [[0]]
    for column in range(1, len(widths)):
        taken = min(widths[0] - _GAP, room) + sum(widths[j] for j in pieces[-1][1:])
        if taken + widths[column] > WIDTH:
            pieces.append([0])
        pieces[-1].append(column)
    cut = [[[row[j] for j in piece] for row in grid] for piece in pieces]
    return [Table(table.title, each[0], each[1:]) for each in cut]


def _shorten(text: str, width: int) -> str:
    """Cut the middle, since terms differ at their ends."""
    if len(text) <= width:
        return text
    head = (width - 3) // 2
    return text[:head] + "..." + text[head + 3 - width :]


# --- Numbers and tables as a summary prints them.


def coefficient_table(title: str, table: pd.DataFrame) -> Table:
    unknown = table["error"].isna()
    columns = {
        "Estimate": aligned(table["estimate"].mask(unknown), table["error"]),
        "Std. Error": aligned(table["error"], table["error"]),
        "z value": [fixed_point(z, 2) for z in table["z"]],
        "Pr(>|z|)": [p_value(p) for p in table["p"]],
        "": list(table["stars"]),
    }
    for name in {"odds_ratio", "rate_ratio", "hazard_ratio"} & set(table):
        columns[name.replace("_", " ").capitalize()] = list(
            map(_ratio, table[name].mask(unknown))
        )
    if "hazard_ratio" in table:
        limits = zip(*(map(_ratio, table[side]) for side in ("lower", "upper")), strict=True)
        columns["95% interval"] = [low and f"{low}-{high}" for low, high in limits]
    return text_table(title, table.index, columns)


def text_table(title: str, names: pd.Index | list[str], columns: dict[str, list[str]]) -> Table:
    rows = list(zip(map(str, names), *columns.values(), strict=True))
    return Table(title, ["", *columns], rows)


def aligned(values: pd.Series, errors: pd.Series | None = None) -> list[str]:
    """A column with aligned decimals, enough for three digits of the smallest error."""
    scale = values / 10 if errors is None or errors.isna().all() else errors
    sizes = np.abs(scale[np.isfinite(scale) & (scale != 0)])
    decimals = max(2 - int(np.floor(np.log10(sizes.min()))), 0) if len(sizes) else 3
    if decimals > 7 or values.abs().max() >= 1e8:
        return [f"{x:.3e}" if np.isfinite(x) else "NA" for x in values]
    return [fixed_point(x, decimals) for x in values]


def fixed_point(x: float, decimals: int) -> str:
    if not np.isfinite(x):
        return "NA"
    return f"{x:z.{decimals}f}" if abs(x) < 1e8 else f"{x:.2e}"


def _ratio(x: float) -> str:
    if not np.isfinite(x):
        return ""
    return f"{x:.3f}" if 0.01 <= x < 1e4 else f"{x:.2e}"


def p_value(p: float) -> str:
    if np.isnan(p):
        return "NA"
    return "<2e-16" if p < 2e-16 else f"{p:.1e}" if p < 1e-4 else f"{p:.4f}"
