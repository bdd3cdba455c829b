"""The data files of Stata, SPSS, SAS and R, known by their first bytes."""

import io
import re
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from fdaclust.errors import FileFormatError
from fdaclust.reading.calendars import calendar_of
from fdaclust.reading.encodings import decode
from fdaclust.reading.typed import Stored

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
    from fdaclust.reading.r_tables import read_r

    return read_r(content, encoding, sheet)


_FORMATS: list[tuple[bytes, str, str, Callable[..., list[Stored]]]] = [
    (rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01", "Stata", "", _stata),
    (rb"\$FL[23]", "SPSS", "spss", partial(_readstat, "SPSS", "sav")),
    (rb".{12}\xc2\xea\x81\x60", "SAS", "sas", partial(_readstat, "SAS", "sas7bdat")),
    (rb"HEADER RECORD\*{7}LIB", "SAS", "sas", partial(_readstat, "SAS", "xport")),
    (rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]|A\n[23]\n\d+\n", "R", "r", _r),
]
