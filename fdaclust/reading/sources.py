"""Get a table out of a file: text is read here, and other kinds are passed on."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from fdaclust.errors import FileFormatError
from fdaclust.reading.encodings import decode
from fdaclust.reading.statistical import read_statistical
from fdaclust.reading.table import Row, Table, from_rows
from fdaclust.reading.typed import Stored, stored_columns, typed_table
from fdaclust.reading.workbook import read_workbook

_SEPARATORS = "\t;|, "  # the rarer a character is within cells, the earlier
_ARCHIVES: list[tuple[bytes, Any]] = [
    (rb"\x1f\x8b", gzip),
    (rb"BZh\d1AY", bz2),
    (rb"\xfd7zXZ", lzma),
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
    codes: Collection[float],
) -> Table:
    """The content decides the format, since names often lie."""
    content = path.read_bytes()
    for signature, module in _ARCHIVES:
        if re.match(signature, content):
            try:
                content = module.decompress(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise FileFormatError(f"the archive is damaged ({error}).") from None
    if (stored := read_statistical(content, encoding, sheet)) is not None:
        return typed_table(stored, codes)
    if content.startswith(b"PAR1"):
        return typed_table(_read_parquet(content), codes)
    if content.startswith(b"PK\x03\x04"):
        return from_rows(read_workbook(content, sheet), wanted, header)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileFormatError("this is an old or encrypted workbook. Save it as .xlsx.")
    text = decode(content, encoding).translate(_INVISIBLE)
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        sep, text = sep or hint[1], text[hint.end() :]
    if sep is not None and len(sep) != 1:
        raise FileFormatError(f"sep must be one character, not {sep!r}.")
    sep = sep or max(_SEPARATORS, key=lambda each: _regularity(text, each))
    return from_rows(list(_split(text, sep)), wanted, header, sep)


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


def _read_parquet(content: bytes) -> list[Stored]:
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except ImportError:
        raise FileFormatError("Parquet needs: pip install 'fdaclust[parquet]'") from None
    except (OSError, ValueError) as error:
        raise FileFormatError(f"the Parquet file is damaged ({error}).") from None
    return stored_columns(frame)
