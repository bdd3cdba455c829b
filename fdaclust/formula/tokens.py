"""Split a formula into tokens, and refuse what is too long or too deep."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from fdaclust.errors import FormulaError
from fdaclust.limits import MAX_FORMULA_LENGTH, MAX_FORMULA_NESTING

_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<name>{_NAME}|`(?:[^`\\]|\\.)+`)
    | (?P<string>"[^"\\]*"|'[^'\\]*')
    | (?P<symbol>\*\*|%in%|\|\||[<>=!]=|[-+*/^:~|,=<>()\[\]])
    )""",
    re.VERBOSE | re.DOTALL,
)
_CLOSING = {"(": ")", "[": "]"}


class Token(NamedTuple):
    """A piece of a formula; a bracket has the depth of what surrounds it."""

    kind: str
    text: str
    depth: int

    @property
    def name(self) -> str:
        """The column that a name stands for."""
        if self.text.startswith("`"):
            return re.sub(r"\\(.)", r"\1", self.text[1:-1], flags=re.DOTALL)
        return self.text


def quote(name: str) -> str:
    """Write a column's name as a formula needs it."""
    if re.fullmatch(_NAME, name) and name not in {"TRUE", "FALSE", "True", "False", "pi"}:
        return name
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


def tokenize(text: str) -> list[Token]:
    """The tokens of `text`, whose brackets are known to match."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula is a string, not {type(text).__name__}.")
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is "
            f"{MAX_FORMULA_LENGTH:,}. Use fewer terms."
        )
    tokens: list[Token] = []
    opened: list[int] = []
    position, end = 0, len(text.rstrip())
    while position < end:
        match = _TOKEN.match(text, position)
        if match is None:
            raise _pointing(
                text,
                len(text) - len(text[position:].lstrip()),
                "Unexpected character. Put a name with odd characters in backticks.",
            )
        kind, position = str(match.lastgroup), match.end()
        piece = match[kind]
        if piece in _CLOSING.values() and (not opened or _CLOSING[text[opened.pop()]] != piece):
            raise _pointing(text, position - 1, "This bracket closes nothing.")
        tokens.append(Token(kind, piece, len(opened)))
        if piece in _CLOSING:
            opened.append(position - 1)
        if len(opened) > MAX_FORMULA_NESTING:
            raise FormulaError(
                f"Brackets nest deeper than the limit of {MAX_FORMULA_NESTING}. "
                "Compute the variable beforehand."
            )
    if opened:
        raise _pointing(text, opened[-1], "This bracket is never closed.")
    return tokens


def join(tokens: Sequence[Token]) -> str:
    """Tokens as text, spaced in one way so that equal terms look equal."""
    text, previous = "", Token("symbol", "(", 0)
    for token in tokens:
        two_words = "symbol" not in (previous.kind, token.kind)
        would_fuse = previous.text[-1] + token.text[0] in {"**", "==", "<=", ">=", "||"}
        gap = " " if two_words or would_fuse or previous.text == "," else ""
        text, previous = text + gap + token.text, token
    return text


def split(tokens: Sequence[Token], symbol: str, depth: int = 0) -> list[list[Token]]:
    """Cut at each `symbol` of this depth."""
    parts: list[list[Token]] = [[]]
    for token in tokens:
        if token.text == symbol and token.depth == depth:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def closing(tokens: Sequence[Token], start: int) -> int:
    """The position of the bracket that closes the one at `start`."""
    depth = tokens[start].depth
    return next(i for i in range(start + 1, len(tokens)) if tokens[i].depth == depth)


def _pointing(text: str, position: int, message: str) -> FormulaError:
    first = max(0, position - 50)
    excerpt = re.sub(r"\s", " ", text[first : position + 20])
    return FormulaError(f"{message}\n  {excerpt}\n  {' ' * (position - first)}^")
