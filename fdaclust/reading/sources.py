"""Get a table out of a text file, a workbook or a Parquet file."""

import codecs
import csv
import datetime as dt
import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fdaclust.curves.columns import as_long_frame
from fdaclust.errors import DataWarning, FileFormatError, listing, warn
from fdaclust.reading.table import Row, Table, from_rows

_SEPARATORS = "\t;|, "  # the rarer a character is within cells, the earlier
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SPACED_CELL = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?!\S)|(\S+)')
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def read_table(
    path: Path,
    wanted: Iterable[str | None],
    header: bool | None,
    sep: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> Table:
    """The content decides the format, since names often lie."""
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise FileFormatError(f"the archive is damaged ({error}).") from None
    if content.startswith(b"PAR1"):
        return _read_parquet(content)
    if content.startswith(b"PK\x03\x04"):
        return from_rows(_read_workbook(content, sheet), wanted, header)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileFormatError("this is an old or encrypted workbook. Save it as .xlsx.")
    text = _decode(content, encoding).translate(_INVISIBLE)
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        sep, text = sep or hint[1], text[hint.end() :]
    if sep is not None and len(sep) != 1:
        raise FileFormatError(f"sep must be one character, not {sep!r}.")
    sep = sep or max(_SEPARATORS, key=lambda each: _regularity(text, each))
    return from_rows(list(_split(text, sep)), wanted, header, sep)


def _decode(content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if not marked and 4 * head.count(0) > len(head):
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or marked or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding or marked:
            raise FileFormatError(f"cannot decode it ({error}). Check encoding=.") from None
        text = _guess_code_page(content)
    if 0 < text.count("\0") < len(text) / 100:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileFormatError(f"line {line} holds a NUL character. Remove it.")
    if "\0" in text:
        raise FileFormatError("this is no table of text. For a saved fit, use fc.load.")
    return text


def _guess_code_page(content: bytes) -> str:
    """Digits are alike in all code pages, so a wrong guess can only misspell a name."""
    from charset_normalizer import from_bytes

    if b"\0" in content:
        return "\0"
    lenient = content.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f]", lenient)) > 4 * lenient.count("\ufffd"):
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise FileFormatError(
            f"it is UTF-8 but for a stray byte on line {line}. Mend that, or pass encoding=."
        )
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content)))
    # Detectors err on a few accented letters, and these nearly always mean Western.
    is_western = not any(re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", w) for w in words)
    guess = None if is_western else from_bytes(b" ".join(words[:500])).best()
    name = "cp1252" if is_western else guess.encoding if guess else "latin-1"
    try:
        text = content.decode(name)
    except UnicodeError:
        raise FileFormatError("its encoding is unknown. Pass encoding=.") from None
    warn(
        f"The file is not UTF-8, and was read as {name}, which gives "
        f"{words[0].decode(name, 'replace')!r}. If that is misspelt, pass encoding=.",
        DataWarning,
    )
    return text


def _split(text: str, sep: str) -> Iterator[Row]:
    """The rows that have any content, with their line numbers."""
    lines = io.StringIO(text, newline=None)
    if sep == " ":
        for number, line in enumerate(lines, 1):
            if cells := [(a or b).strip() for a, b in _SPACED_CELL.findall(line)]:
                yield Row(number, cells)
        return
    reader, number = csv.reader(lines, delimiter=sep, skipinitialspace=True), 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if reader.line_num > number + 5 or (
                reader.line_num > number and any(c.count(sep) > 1 and "\n" in c for c in raw)
            ):
                raise csv.Error("a quotation mark is never closed")
            if any(cells):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise FileFormatError(f"line {number} cannot be read: {error}.") from None


def _regularity(text: str, sep: str) -> float:
    """How many of the first rows `sep` cuts into the same number of cells."""
    widths = []
    try:
        for row in islice(_split(text[:1_000_000], sep), 200):
            widths.append(len(row.cells))
    except FileFormatError:
        pass  # reading reports it, if this separator wins on the rows before
    if not widths or max(widths) < 2:
        return 0
    counts = Counter(width for width in widths if width > 1)
    width, count = counts.most_common(1)[0]
    # Rows that end early, and R's header without its row names, count for half.
    partly = sum(
        n for each, n in counts.items() if each != width and (sep != " " or each == width - 1)
    )
    return (
        count + partly / 2 + (len(widths) / 2 if sep == "\t" and count > len(widths) / 2 else 0)
    )


def _read_parquet(content: bytes) -> Table:
    try:
        frame = as_long_frame(pd.read_parquet(io.BytesIO(content)))
    except ImportError:
        raise FileFormatError("Parquet needs: pip install 'fdaclust[parquet]'") from None
    except (OSError, ValueError) as error:
        raise FileFormatError(f"the Parquet file is damaged ({error}).") from None
    columns = [frame[name].reset_index(drop=True) for name in frame.columns]
    return Table(
        [name.strip() for name in frame.columns], columns, np.arange(1, len(frame) + 1)
    )


def _read_workbook(content: bytes, sheet: str | int | None) -> list[Row]:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise FileFormatError("Excel needs: pip install 'fdaclust[excel]'") from None
    try:
        book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {each.title: _sheet_rows(each) for each in book.worksheets}
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError) as error:
        raise FileFormatError(f"this is no readable .xlsx workbook ({error}).") from None
    filled = [title for title, rows in sheets.items() if rows]
    if sheet is None and len(filled) <= 1:
        return sheets[filled[0]] if filled else []
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet not in sheets:
        raise FileFormatError(f"pass sheet= to choose among {listing(filled)}.")
    return sheets[sheet]


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some programs record a size that is too small
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    texts = (Row(number, [_cell_text(cell) for cell in cells]) for number, cells in rows)
    return [row for row in texts if any(row.cells)]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        # A fourth decimal keeps 1.234 from looking like a group of thousands.
        return re.sub(r"\.\d{3}$", r"\g<0>0", str(cell)).removesuffix(".0")
    if isinstance(cell, dt.timedelta):
        return str(pd.Timedelta(cell))
    return "" if cell is None else str(cell).strip()
