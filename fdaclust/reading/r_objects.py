"""The vectors and lists in one of R's files. rdata parses it, but converts all or nothing."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from rdata.conversion import convert_char
from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectType, parse_data
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

from fdaclust._typing import Array

_NUMBERS = RObjectType.LGL, RObjectType.INT, RObjectType.REAL
# Codes in R's serialize.c.
_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND, _NULL = 23, 24, 248, 250, 252, 254


@dataclass(frozen=True)
class RValue:
    """One object, with the encoding of text that does not state its own."""

    node: RObject
    encoding: str

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        return dict(self._pairs(self.node.attributes))

    def attribute(self, name: str) -> list[Any]:
        """The entries of one that is a vector, or none."""
        found = self.attributes[name].vector if name in self.attributes else None
        return [] if found is None else found.tolist()

    @property
    def members(self) -> list[tuple[str, "RValue"]]:
        """Those of a list or a workspace, with their names."""
        if self.node.info.type is not RObjectType.VEC:
            return list(self._pairs(self.node))
        names = self.attribute("names") or [""] * len(self.node.value)
        pairs = zip(names, self.node.value, strict=True)
        return [(name or "", replace(self, node=each)) for name, each in pairs]

    @cached_property
    def vector(self) -> Array | None:
        """Numbers, truths or text, with NA as NaN or None. Other objects have none."""
        kind, value = self.node.info.type, self.node.value
        if kind is RObjectType.STR:
            return np.array([self._text(each) for each in value], dtype=object)
        if kind not in _NUMBERS:
            return None
        if np.ma.is_masked(value):
            return value.astype(float).filled(np.nan)
        return np.asarray(value, dtype=np.int64 if kind is RObjectType.INT else None)

    def _text(self, node: RObject) -> str | None:
        text = convert_char(node, default_encoding=self.encoding)
        if isinstance(text, bytes):
            raise UnicodeError(f"its text is not {self.encoding}")
        return text

    def _pairs(self, node: RObject | None) -> Iterator[tuple[str, "RValue"]]:
        while node is not None and node.info.type is RObjectType.LIST:
            if node.tag is not None:
                name = self._text((node.tag.referenced_object or node.tag).value)
                yield name or "", replace(self, node=node.value[0])
            node = node.value[1]


def parse_r(content: bytes, encoding: str | None) -> RValue:
    """The object of an .rds file, or the workspace of an .RData file."""
    # R 4.3 began to wrap lists, as it does other vectors.
    known = {**DEFAULT_ALTREP_MAP, b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"]}
    known[b"deferred_string"] = _numbers_as_text
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about the file's name, and functions
        if start := re.match(rb"(RDX[23]\n)?X\n", content):
            body = memoryview(content)[start.end() :]
            found = _Parser(body, expand_altrep=True, altrep_constructor_dict=known).parse_all()
        else:
            found = parse_data(content, altrep_constructor_dict=known)
    native = found.extra.encoding if found.extra.encoding != "ANSI_X3.4-1968" else None
    return RValue(found.object, encoding or native or "utf-8")


def _numbers_as_text(state: RObject) -> Any:
    """What as.character() has put off. rdata would fail at a missing one."""
    numbers = np.ma.masked_invalid(state.value[0].value)
    filled = replace(
        state, value=(replace(state.value[0], value=numbers.filled(0)), state.value[1])
    )
    info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](filled)
    pairs = zip(texts, np.ma.getmaskarray(numbers), strict=True)
    return info, [replace(each, value=None) if is_gap else each for each, is_gap in pairs]


class _Parser(ParserXDR):
    """Reads as NULL the few kinds of object that rdata refuses. None of them holds curves."""

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> RObject:
        start, references = self.file.tell(), [] if reference_list is None else reference_list
        flags = self.parse_int()
        kind = flags & 255
        if info_int not in (None, kind) or kind not in (
            _WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND
        ):  # fmt: skip
            self.file.seek(start)
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        nothing = RObject(parse_r_object_info(_NULL), None, None)
        if kind in (_WEAK_REFERENCE, _PACKAGE):
            references.append(nothing)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind == _PACKAGE:
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(references)
        if flags & 512:  # it has attributes
            self.parse_R_object(references)
        return nothing
