"""Get a table out of a file: text in any encoding, Excel, Stata, SPSS, SAS or R."""

import bz2
import codecs
import csv
import datetime as dt
import gzip
import io
import lzma
import re
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from fdaclust.errors import DataWarning, FileFormatError, listing, warn
from fdaclust.reading.cells import Row, Table, from_rows
from fdaclust.reading.typed import Stored, calendar_of, stored_columns, typed_table

# --- Turn a file's bytes into text.


_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_ASCII = b"id,t;y\t0.19\n"


def decode(content: bytes, encoding: str | None) -> str:
    """In the given encoding, or the one that its bytes show; a guess comes with a warning."""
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
    name = "cp1252"
    if not is_western:
        lines = [line for line in content.splitlines() if not line.isascii()][:500]
        guesses = [each.encoding for each in from_bytes(b"\n".join(lines))]
        # Short texts mislead detectors. Kana give Japanese away; and a page must keep ASCII.
        japanese = [page for page in ("cp932", "euc_jp") if _is_japanese(content, page)]
        kept = (
            page
            for page in japanese + guesses
            if _ASCII.decode(page, "replace") == _ASCII.decode()
        )
        name = next(kept, "latin-1")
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


def _is_japanese(content: bytes, page: str) -> bool:
    """Whether it reads as kana or kanji, without the half-width kana of a wrong guess."""
    text = content.decode(page, "replace")
    is_kanji = page == "cp932" and re.search(rb"[\x88-\x9f][\x40-\xfc][\x88-\x9f]", content)
    is_likely = is_kanji or re.search("[\u3041-\u30ff]", text)
    return bool(is_likely) and not re.search("[\ufffd\uff61-\uff9f\ue000-\uf8ff]", text)


# --- The rows of an Excel workbook.


def read_workbook(content: bytes, sheet: str | int | None) -> list[Row]:
    """Those of the given sheet, or of the only one that holds a table."""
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
    tables = [title for title in filled if _is_table(sheets[title])]
    if sheet is None and 1 in (len(tables), len(filled)):
        sheet = (tables if len(tables) == 1 else filled)[0]
    elif sheet is None and not filled:
        return []
    elif isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet not in sheets:
        raise FileFormatError(f"pass sheet= to choose among {listing(filled)}.")
    written = load_workbook(io.BytesIO(content), read_only=True)[sheet]
    _check_formulas(written, book[sheet])
    return sheets[sheet]


def _is_table(rows: list[Row]) -> bool:
    """Whether a row has several numbers, which notes do not."""
    counts = (
        sum(bool(re.match(r"[-+]?\.?\d[^ ]*$", cell)) for cell in row.cells) for row in rows
    )
    return any(count >= 2 for count in counts)


def _check_formulas(written: Any, computed: Any) -> None:
    """Programs that write formulas do not compute them, and the cells would read as gaps."""
    written.reset_dimensions()
    for formulas, values in zip(written.iter_rows(), computed.iter_rows(), strict=False):
        for formula, value in zip(formulas, values, strict=False):
            if formula.data_type == "f" and value.value is None and value.data_type == "n":
                raise FileFormatError(
                    f"cell {formula.coordinate} holds a formula that was never computed. Open "
                    "the workbook in a spreadsheet program, and save it again."
                )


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


# --- The data files of Stata, SPSS, SAS and R, known by their first bytes.


_BYTES = "iso-8859-1"  # has a letter for every byte, so text read in it can be decoded again


def read_statistical(
    content: bytes, encoding: str | None, sheet: str | int | None
) -> list[Stored] | None:
    """The file's columns, or None if it is from none of these programs."""
    for signature, program, extra, read in _FORMATS:
        if re.match(signature, content, re.DOTALL):
            try:
                return read(content, encoding, sheet)
            except ImportError:
                raise FileFormatError(
                    f"{program} files need: pip install 'fdaclust[{extra}]'"
                ) from None
            except FileFormatError:
                raise
            except Exception as error:  # each library has its own for a damaged file
                raise FileFormatError(
                    f"this {program} file cannot be read ({error}). It may be damaged; save "
                    "the table again, or as CSV."
                ) from None
    return None


class _StataReader(pd.io.stata.StataReader):
    """pandas has no public way to set the encoding, or to get formats and sets of labels."""

    _fmtlist: list[str]
    _lbllist: list[str]

    def _set_encoding(self) -> None:
        self._encoding = _BYTES

    def columns(self) -> list[Stored]:
        frame, sets = self.read(), self.value_labels()
        return [
            Stored(name, frame[name], sets.get(labels, {}), calendar_of("Stata", format))
            for name, labels, format in zip(frame, self._lbllist, self._fmtlist, strict=True)
        ]


def _stata(content: bytes, encoding: str | None, sheet: object) -> list[Stored]:
    source = io.BytesIO(content)
    with _StataReader(source, convert_categoricals=False, convert_dates=False) as reader:
        return _decoded(reader.columns(), encoding)


def _readstat(
    program: str, kind: str, content: bytes, encoding: str | None, sheet: object
) -> list[Stored]:
    import pyreadstat

    def read(path: Path, encoding: str | None) -> list[Stored]:
        frame, meta = getattr(pyreadstat, f"read_{kind}")(
            str(path), encoding=encoding, disable_datetime_conversion=True
        )
        labels, formats = meta.variable_value_labels, meta.original_variable_types
        return [
            Stored(name, frame[name], labels.get(name, {}), calendar_of(program, formats[name]))
            for name in frame
        ]

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data")).write_bytes(content)
        if encoding is None:
            try:
                return read(path, None)
            except (UnicodeError, pyreadstat.ReadstatError):
                pass  # the file may name no encoding, or a wrong one
        return _decoded(read(path, _BYTES), encoding)


def _decoded(columns: list[Stored], encoding: str | None) -> list[Stored]:
    """Text that was read byte by byte, decoded as that of a CSV file is."""
    cells = [each.values.unique() for each in columns if each.values.dtype.kind == "O"]
    cells += [[each.name, *each.labels, *each.labels.values()] for each in columns]
    found = (x for some in cells for x in some if isinstance(x, str) and not x.isascii())
    if not (texts := list(dict.fromkeys(found))):
        return columns
    between = "\n\x1e\n"
    content = between.join(texts).encode(_BYTES)
    right = dict(zip(texts, decode(content, encoding).split(between), strict=True))

    def spelt(x: Any) -> Any:
        return right.get(x, x)

    return [
        replace(
            each,
            name=spelt(each.name),
            values=each.values.map(spelt) if each.values.dtype.kind == "O" else each.values,
            labels={spelt(code): spelt(label) for code, label in each.labels.items()},
        )
        for each in columns
    ]


def _r(content: bytes, encoding: str | None, sheet: str | int | None) -> list[Stored]:
    from fdaclust.reading.r import read_r

    return read_r(content, encoding, sheet)


_FORMATS: list[tuple[bytes, str, str, Callable[..., list[Stored]]]] = [
    (rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01", "Stata", "", _stata),
    (rb"\$FL[23]", "SPSS", "spss", partial(_readstat, "SPSS", "sav")),
    (rb".{12}\xc2\xea\x81\x60", "SAS", "sas", partial(_readstat, "SAS", "sas7bdat")),
    (rb"HEADER RECORD\*{7}LIB", "SAS", "sas", partial(_readstat, "SAS", "xport")),
    (rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]|A\n[23]\n\d+\n", "R", "r", _r),
]


# --- Get a table out of a file: text is read here, and other kinds are passed on.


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
