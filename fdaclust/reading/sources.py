"""Get a table out of a file: text in any encoding, Excel, Parquet, Stata, SPSS, SAS or R.

The content decides the format, since names often lie. Text and workbooks give rows of text,
among which table.py finds the header. The other formats give columns with types, for typed.py.
"""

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
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import pandas as pd

from fdaclust.errors import DataWarning, FileFormatError, listing, warn
from fdaclust.reading.table import Row, Table, from_rows
from fdaclust.reading.typed import Stored, calendar_of, stored_columns, typed_table

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_Cell = TypeVar("_Cell")


class _Format(NamedTuple):
    """A statistics program's file: its first bytes, and the extra of ours that reads it."""

    name: str
    signature: bytes
    program: str
    extra: str


_STATISTICAL_FORMATS = [
    _Format("dta", rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01", "Stata", ""),
    _Format("sav", rb"\$FL[23]", "SPSS", "spss"),
    _Format("sas7bdat", rb".{12}\xc2\xea\x81\x60", "SAS", "sas"),
    _Format("xport", rb"HEADER RECORD\*{7}LIB", "SAS", "sas"),
    _Format("rdata", rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]|A\n[23]\n\d+\n", "R", "r"),
]
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}

_SEPARATORS = "\t;|, "  # the rarer a character is within cells, the earlier
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?(?=[\r\n])')  # a first line that Excel obeys
_QUOTED_OR_BARE_CELL = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?!\S)|(\S+)')
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_ASCII_SAMPLE = b"id,t;y\t0.19\n"
_BYTEWISE = "iso-8859-1"  # has a letter for every byte, so its text can be decoded again


def read_table(
    path: Path,
    wanted: Iterable[str | None],
    header: bool | None,
    sep: str | None,
    encoding: str | None,
    sheet: str | int | None,
    missing_codes: Collection[float],
) -> Table:
    """The file's table. The `wanted` names of columns help to find its header."""
    content = _decompressed(path.read_bytes())
    for format in _STATISTICAL_FORMATS:
        if re.match(format.signature, content, re.DOTALL):
            columns = _read_statistical(format, content, encoding, sheet)
            return typed_table(columns, missing_codes)
    if content.startswith(b"PAR1"):
        return typed_table(_read_parquet(content), missing_codes)
    if content.startswith(b"PK\x03\x04"):
        return from_rows(_read_workbook(content, sheet), wanted, header)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileFormatError("this is an old or encrypted workbook. Save it as .xlsx.")
    return _read_text(_decode(content, encoding), wanted, header, sep)


def _decompressed(content: bytes) -> bytes:
    for signature, decompress in _DECOMPRESSORS.items():
        if re.match(signature, content):
            try:
                content = decompress(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise FileFormatError(f"the archive is damaged ({error}).") from None
    return content


# Text to rows


def _read_text(
    text: str, wanted: Iterable[str | None], header: bool | None, sep: str | None
) -> Table:
    text = text.translate(_INVISIBLE)
    if hint := _SEPARATOR_HINT.match(text):
        sep = sep or hint[1]
        text = text[hint.end() :]
    if sep is None:
        sep = max(_SEPARATORS, key=lambda candidate: _regularity(text, candidate))
    elif len(sep) != 1:
        raise FileFormatError(f"sep must be one character, not {sep!r}.")
    return from_rows(list(_split(text, sep)), wanted, header, sep)


def _regularity(text: str, sep: str) -> float:
    """How many of the first rows `sep` cuts into the same number of cells."""
    widths = []
    try:
        for row in islice(_split(text[:1_000_000], sep), 200):
            widths.append(len(row.cells))
    except FileFormatError:
        pass  # reading reports it, if this separator wins on the rows before
    counts = Counter(width for width in widths if width > 1)
    if not counts:
        return 0
    usual_width, n_regular = counts.most_common(1)[0]

    # Rows that end early, and R's header without its row names, count for half.
    n_irregular = counts[usual_width - 1] if sep == " " else counts.total() - n_regular
    score = n_regular + n_irregular / 2
    # Cells hardly ever hold tabs, so tabs that cut most rows alike count for more.
    if sep == "\t" and n_regular > len(widths) / 2:
        score += len(widths) / 2
    return score


def _split(text: str, sep: str) -> Iterator[Row]:
    """The rows that have any content, with their line numbers."""
    lines = io.StringIO(text, newline=None)
    return _split_at_blanks(lines) if sep == " " else _split_as_csv(lines, sep)


def _split_at_blanks(lines: Iterable[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        matches = _QUOTED_OR_BARE_CELL.findall(line)
        if matches:
            yield Row(number, [(quoted or bare).strip() for quoted, bare in matches])


def _split_as_csv(lines: Iterable[str], sep: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    number = 1
    try:
        for raw_cells in reader:
            further_lines = reader.line_num - number
            if further_lines > 0 and _swallows_rows(raw_cells, further_lines, sep):
                raise csv.Error("a quotation mark is never closed")
            cells = [cell.strip() for cell in raw_cells]
            if any(cells):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise FileFormatError(f"line {number} cannot be read: {error}.") from None


def _swallows_rows(cells: list[str], further_lines: int, sep: str) -> bool:
    """A quoted cell may have a few lines, but not many, nor any that look like rows."""
    return further_lines > 5 or any("\n" in cell and cell.count(sep) > 1 for cell in cells)


# Bytes to text


def _decode(content: bytes, encoding: str | None) -> str:
    """In the given encoding, or the one that its bytes show; a guess comes with a warning."""
    known = encoding or _encoding_shown(content)
    try:
        text = content.decode(known or "utf-8")
    except (UnicodeError, LookupError) as error:
        if known:
            raise FileFormatError(f"cannot decode it ({error}). Check encoding=.") from None
        if b"\0" in content:
            raise _not_text() from None
        text = _decode_by_guess(content)
    if 0 < text.count("\0") < len(text) / 100:
        line = _line_of("\0", text)
        raise FileFormatError(f"line {line} holds a NUL character. Remove it.")
    if "\0" in text:
        raise _not_text()
    return text


def _not_text() -> FileFormatError:
    return FileFormatError("this is no table of text. For a saved fit, use fc.load.")


def _line_of(character: str, text: str) -> int:
    return text.count("\n", 0, text.index(character)) + 1


def _encoding_shown(content: bytes) -> str | None:
    """By a byte-order mark, or by the zeros that UTF-16 puts beside each ASCII character."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    if 4 * head.count(0) <= len(head):
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def _decode_by_guess(content: bytes) -> str:
    """Digits are alike in all code pages, so a wrong guess can only misspell a name."""
    as_utf8 = content.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f]", as_utf8)) > 4 * as_utf8.count("\ufffd"):
        line = _line_of("\ufffd", as_utf8)
        raise FileFormatError(
            f"it is UTF-8 but for a stray byte on line {line}. Mend that, or pass encoding=."
        )

    words = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content)
    # Detectors err on a few accented letters, and these nearly always mean Western.
    not_western = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")
    page = _detect_code_page(content) if any(map(not_western.search, words)) else "cp1252"
    try:
        text = content.decode(page)
    except UnicodeError:
        raise FileFormatError("its encoding is unknown. Pass encoding=.") from None
    warn(
        f"The file is not UTF-8, and was read as {page}, which gives "
        f"{words[0].decode(page, 'replace')!r}. If that is misspelt, pass encoding=.",
        DataWarning,
    )
    return text


def _detect_code_page(content: bytes) -> str:
    """Short texts mislead detectors. Kana give Japanese away; and a page must keep ASCII."""
    from charset_normalizer import from_bytes

    lines = [line for line in content.splitlines() if not line.isascii()][:500]
    detected = [guess.encoding for guess in from_bytes(b"\n".join(lines))]
    japanese = [page for page in ("cp932", "euc_jp") if _is_japanese(content, page)]
    for page in japanese + detected:
        if _ASCII_SAMPLE.decode(page, "replace") == _ASCII_SAMPLE.decode():
            return page
    return "latin-1"


def _is_japanese(content: bytes, page: str) -> bool:
    """Whether it reads as kana or kanji, without the half-width kana of a wrong guess."""
    text = content.decode(page, "replace")
    if re.search("[\ufffd\uff61-\uff9f\ue000-\uf8ff]", text):
        return False
    has_kana = re.search("[\u3041-\u30ff]", text)
    has_kanji = page == "cp932" and re.search(rb"[\x88-\x9f][\x40-\xfc][\x88-\x9f]", content)
    return bool(has_kana or has_kanji)


# Excel


def _read_workbook(content: bytes, sheet: str | int | None) -> list[Row]:
    """The rows of the given sheet, or of the only one that holds a table."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise FileFormatError("Excel needs: pip install 'fdaclust[excel]'") from None
    try:
        computed = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {each.title: _sheet_rows(each) for each in computed.worksheets}
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError) as error:
        raise FileFormatError(f"this is no readable .xlsx workbook ({error}).") from None
    if sheet is None and not any(sheets.values()):
        return []
    title = _choose_sheet(sheets, sheet)
    written = load_workbook(io.BytesIO(content), read_only=True)
    _check_formulas(written[title], computed[title])
    return sheets[title]


def _choose_sheet(sheets: dict[str, list[Row]], sheet: str | int | None) -> str:
    filled = [title for title, rows in sheets.items() if rows]
    if sheet is None:
        tables = [title for title in filled if _is_table(sheets[title])]
        if len(tables) == 1:
            return tables[0]
        if len(filled) == 1:
            return filled[0]
    elif isinstance(sheet, int):
        if 0 <= sheet < len(sheets):
            return list(sheets)[sheet]
    elif sheet in sheets:
        return sheet
    raise FileFormatError(f"pass sheet= to choose among {listing(filled)}.")


def _is_table(rows: list[Row]) -> bool:
    """Whether a row has several numbers, which notes do not."""
    number = re.compile(r"[-+]?\.?\d[^ ]*$")
    return any(sum(bool(number.match(cell)) for cell in row.cells) >= 2 for row in rows)


def _check_formulas(written: "ReadOnlyWorksheet", computed: "ReadOnlyWorksheet") -> None:
    """Programs that write formulas do not compute them, and the cells would read as missing."""
    written.reset_dimensions()
    for formulas, values in zip(written.iter_rows(), computed.iter_rows(), strict=False):
        for formula, value in zip(formulas, values, strict=False):
            if formula.data_type == "f" and value.value is None and value.data_type == "n":
                raise FileFormatError(
                    f"cell {formula.coordinate} holds a formula that was never computed. Open "
                    "the workbook in a spreadsheet program, and save it again."
                )


def _sheet_rows(sheet: "ReadOnlyWorksheet") -> list[Row]:
    sheet.reset_dimensions()  # some programs record a size that is too small
    rows = []
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell_text(value) for value in values]
        if any(cells):
            rows.append(Row(number, cells))
    return rows


def _cell_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from looking like a group of thousands.
        return re.sub(r"\.\d{3}$", r"\g<0>0", str(value)).removesuffix(".0")
    if isinstance(value, dt.timedelta):
        return str(pd.Timedelta(value))
    return str(value).strip()


# Files whose columns have types


def _read_parquet(content: bytes) -> list[Stored]:
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except ImportError:
        raise FileFormatError("Parquet needs: pip install 'fdaclust[parquet]'") from None
    except (OSError, ValueError) as error:
        raise FileFormatError(f"the Parquet file is damaged ({error}).") from None
    return stored_columns(frame)


def _read_statistical(
    format: _Format, content: bytes, encoding: str | None, sheet: str | int | None
) -> list[Stored]:
    try:
        if format.program == "R":
            from fdaclust.reading.r import read_r

            return read_r(content, encoding, sheet)
        if format.program == "Stata":
            return _read_stata(content, encoding)
        return _read_spss_or_sas(format, content, encoding)
    except ImportError:
        raise FileFormatError(
            f"{format.program} files need: pip install 'fdaclust[{format.extra}]'"
        ) from None
    except FileFormatError:
        raise
    except Exception as error:  # each library has its own for a damaged file
        raise FileFormatError(
            f"this {format.program} file cannot be read ({error}). It may be damaged; save "
            "the table again, or as CSV."
        ) from None


class _StataReader(pd.io.stata.StataReader):
    """pandas has no public way to set the encoding, or to get formats and sets of labels."""

    _fmtlist: list[str]
    _lbllist: list[str]

    def _set_encoding(self) -> None:
        self._encoding = _BYTEWISE

    def columns(self) -> list[Stored]:
        frame = self.read()
        label_sets = self.value_labels()
        return [
            Stored(name, frame[name], label_sets.get(labels, {}), calendar_of("Stata", format))
            for name, labels, format in zip(frame, self._lbllist, self._fmtlist, strict=True)
        ]


def _read_stata(content: bytes, encoding: str | None) -> list[Stored]:
    source = io.BytesIO(content)
    with _StataReader(source, convert_categoricals=False, convert_dates=False) as reader:
        return _decoded_again(reader.columns(), encoding)


def _read_spss_or_sas(format: _Format, content: bytes, encoding: str | None) -> list[Stored]:
    import pyreadstat

    def read(path: Path, encoding: str | None) -> list[Stored]:
        reader = getattr(pyreadstat, f"read_{format.name}")
        frame, meta = reader(str(path), encoding=encoding, disable_datetime_conversion=True)
        columns = []
        for name in frame:
            labels = meta.variable_value_labels.get(name, {})
            calendar = calendar_of(format.program, meta.original_variable_types[name])
            columns.append(Stored(name, frame[name], labels, calendar))
        return columns

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        path.write_bytes(content)
        if encoding is None:
            try:
                return read(path, None)
            except (UnicodeError, pyreadstat.ReadstatError):
                pass  # the file may name no encoding, or a wrong one
        return _decoded_again(read(path, _BYTEWISE), encoding)


def _decoded_again(columns: list[Stored], encoding: str | None) -> list[Stored]:
    """Text that was read byte by byte, decoded as that of a CSV file is."""
    texts = _texts_beyond_ascii(columns)
    if not texts:
        return columns
    # They are decoded as one, so that a guess of the encoding has all the evidence.
    between = "\n\x1e\n"
    content = between.join(texts).encode(_BYTEWISE)
    decoded = dict(zip(texts, _decode(content, encoding).split(between), strict=True))

    def respelt(cell: _Cell) -> _Cell | str:
        return decoded.get(cell, cell) if isinstance(cell, str) else cell

    mended = []
    for column in columns:
        values = pd.Series(column.values)
        if values.dtype.kind == "O":
            values = values.map(respelt)
        labels = {respelt(code): respelt(label) for code, label in column.labels.items()}
        mended.append(replace(column, name=respelt(column.name), values=values, labels=labels))
    return mended


def _texts_beyond_ascii(columns: list[Stored]) -> list[str]:
    """The distinct ones among the cells, the names and the value labels."""
    cells: list[object] = []
    for column in columns:
        values = pd.Series(column.values)
        if values.dtype.kind == "O":
            cells.extend(values.unique())
    for column in columns:
        cells.extend([column.name, *column.labels, *column.labels.values()])
    texts = (cell for cell in cells if isinstance(cell, str) and not cell.isascii())
    return list(dict.fromkeys(texts))
