"""Tokens, and arithmetic on columns that is interpreted and never executed."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdaclust.control import MAX_FORMULA_LENGTH, MAX_FORMULA_NESTING, MAX_FORMULA_TOKENS
from fdaclust.errors import FormulaError, listing, suggestion

# --- Split a formula into tokens, and refuse what is too long or too deep.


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


# --- Arithmetic on columns, interpreted from an allow-list and never executed.


BASIS_CALLS = frozenset({"s", "bs", "ns", "poly", "tp", "fourier"})
FACTOR_CALLS = frozenset({"factor", "as.factor", "C", "relevel"})
# These learn from the data, so they make a whole term and cannot be nested.
_TERM_CALLS = BASIS_CALLS | FACTOR_CALLS | {"scale"}

_UNARY = ["log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tanh"]
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY},
    "I": (lambda x: x, 1),
    "offset": (lambda x: x, 1),
    "cbind": (lambda successes, failures: successes / (successes + failures), 2),
    "pmin": (np.minimum, 2),
    "pmax": (np.maximum, 2),
    "c": (lambda *items: np.array(items), None),
}
_CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "pi": np.pi}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_STRUCTURE = (ast.BinOp, ast.UnaryOp, ast.List, ast.Tuple, ast.Load, ast.keyword)


class Expression:
    """One factor of a formula, such as `log(bili)` or `bs(t, df=5)`."""

    def __init__(self, text: str) -> None:
        self.text = text
        # Python's parser sees placeholders only, so no name means anything to it.
        self._words: dict[str, str] = {}
        self._literals: dict[str, Any] = {}
        self.variables: list[str] = []
        try:
            self._root = ast.parse(self._with_placeholders(), mode="eval").body
        except SyntaxError:
            raise FormulaError(
                f"Cannot read {text!r}. Check its commas and operators."
            ) from None
        for node in ast.walk(self._root):
            self._check(node)

    @property
    def call(self) -> str | None:
        """The outermost function, if it is one that learns from the data."""
        if isinstance(self._root, ast.Call):
            name = self._function_name(self._root)
            return name if name in _TERM_CALLS else None
        return None

    @property
    def is_name(self) -> bool:
        """Whether this is a column as it stands."""
        return isinstance(self._root, ast.Name) and bool(self.variables)

    @property
    def texts(self) -> set[str]:
        """What it has in quotation marks."""
        return {each for each in self._literals.values() if isinstance(each, str)}

    @property
    def is_sum_of_columns(self) -> bool:
        """Whether this is a + b, with no I() around it."""
        kinds = {type(node) for node in ast.walk(self._root)}
        return len(self.variables) > 1 and kinds == {ast.BinOp, ast.Add, ast.Name, ast.Load}

    @property
    def operands(self) -> set[str]:
        """The columns that are computed with, and not only compared or passed on."""

        def within(node: ast.AST, is_computed: bool) -> set[str]:
            if isinstance(node, ast.Name):
                return {self._words[node.id]} & set(self.variables) if is_computed else set()
            if isinstance(node, ast.Call):
                is_computed |= self._function_name(node) not in ("I", *_TERM_CALLS)
                return set().union(*(within(each, is_computed) for each in node.args))
            is_computed = not isinstance(node, ast.Compare)
            return set().union(*(within(c, is_computed) for c in ast.iter_child_nodes(node)))

        return within(self._root, False)

    def values(self, columns: Mapping[str, Any]) -> Any:
        """Evaluate it; of a learning call, evaluate the first argument."""
        root = self._root
        if self.call and isinstance(root, ast.Call):
            return self._guarded(self._inner_factor(root) or root.args[0], columns)
        return self._guarded(root, columns)

    def options(self) -> tuple[list[Any], dict[str, Any]]:
        """The constant arguments of a learning call, after its first."""
        assert isinstance(self._root, ast.Call)
        named = {
            self._words[str(each.arg)]: self._guarded(each.value, {})
            for each in self._root.keywords
        }
        if len(named) < len(self._root.keywords):
            raise FormulaError(f"{self.text} names an argument twice. Remove one.")
        return [self._guarded(node, {}) for node in self._root.args[1:]], named

    @property
    def outer_function(self) -> str | None:
        return self._function_name(self._root) if isinstance(self._root, ast.Call) else None

    def trials(self, columns: Mapping[str, Any]) -> Any:
        """The sum of the arguments of cbind(successes, failures)."""
        assert isinstance(self._root, ast.Call)
        return sum(np.asarray(self._guarded(each, columns), float) for each in self._root.args)

    def argument_names(self) -> list[str | None]:
        """For each argument of the outer function, the column that it is, if it is one."""
        assert isinstance(self._root, ast.Call)
        return [self._words[a.id] if isinstance(a, ast.Name) else None for a in self._root.args]

    def function_of(self, name: str) -> tuple[str, float]:
        """The one function that this applies to a column, and what it first adds to it.

        So np.log(y + 1) gives ('log', 1); and anything else than that form, ('', 0).
        """
        node, found, shift = self._root, [], 0.0
        while isinstance(node, ast.Call) and len(node.args) == 1:
            found += [self._function_name(node)]
            node = node.args[0]
        match node:
            case ast.BinOp(left, ast.Add() | ast.Sub() as op, ast.Name(id=word)) if isinstance(
                number := self._literals.get(word), float
            ):
                node, shift = left, _OPERATORS[type(op)](0.0, number)
        found = [each for each in found if each != "I"]
        is_column = isinstance(node, ast.Name) and self.variables == [name]
        return (found[0], float(shift)) if is_column and len(found) == 1 else ("", 0.0)

    def _inner_factor(self, node: ast.expr) -> ast.expr | None:
        """The x of relevel(factor(x), ...)."""
        match node:
            case ast.Call(args=[ast.Call(args=[variable], keywords=[]) as inner, *_]):
                names = self._function_name(node), self._function_name(inner)
                return variable if names[0] == "relevel" and names[1] in FACTOR_CALLS else None
        return None

    def _comparable(self, test: ast.cmpop, *sides: Any) -> list[Any]:
        """Two sides as arrays that compare as their columns' types say."""
        arrays = [np.asarray(side) for side in sides]
        is_text = [
            each.dtype.kind in "OU" and isinstance(each.flat[0], str)
            for each in arrays
            if each.size
        ]
        factor = next((side for side in sides if isinstance(side, pd.Categorical)), None)
        if factor is not None and not isinstance(test, ast.Eq | ast.NotEq):
            places = [
                factor.categories.get_indexer(each.ravel()).reshape(each.shape)
                for each in arrays
            ]
            if factor.ordered and all(np.all(each >= 0) for each in places):
                return places
            if any(is_text):
                raise FormulaError(
                    f"{self.text} needs an ordered factor, and one of its levels: "
                    f"{listing(factor.categories)}. See pd.Categorical(..., ordered=True)."
                )
        if any(each.dtype.kind == "M" for each in arrays):
            return [each.astype("M8[us]") for each in arrays]
        if any(is_text) and not all(is_text):
            raise FormulaError(
                f"{self.text} compares text with numbers. Convert the column, or mend the "
                "quotes."
            )
        return arrays

    def _with_placeholders(self) -> str:
        tokens = tokenize(self.text)
        if len(tokens) > MAX_FORMULA_TOKENS:
            raise FormulaError(
                f"A term is longer than the limit of {MAX_FORMULA_TOKENS} tokens. "
                "Compute it beforehand, or pass a basis object."
            )
        pieces = []
        for i, token in enumerate(tokens):
            if token.kind == "symbol":
                pieces.append("**" if token.text == "^" else token.text)
                continue
            placeholder = f"_{i}"
            pieces.append(placeholder)
            following = tokens[i + 1].text if i + 1 < len(tokens) else ""
            if token.kind == "number":
                self._literals[placeholder] = float(token.text)
            elif token.kind == "string":
                self._literals[placeholder] = token.text[1:-1]
            elif token.text in ("T", "F") and tokens[i - 1].text == "=" and following in ",)":
                self._literals[placeholder] = token.text == "T"
            elif token.text in _CONSTANTS:
                self._literals[placeholder] = _CONSTANTS[token.text]
            elif following not in ("(", "=") and token.name not in self.variables:
                self.variables.append(token.name)
            self._words[placeholder] = token.name
        return " ".join(pieces)

    def _function_name(self, node: ast.Call) -> str:
        if not isinstance(node.func, ast.Name):
            raise FormulaError(f"Cannot read {self.text!r}. Is an operator missing?")
        return self._words[node.func.id].removeprefix("np.")

    def _check(self, node: ast.AST) -> None:
        if isinstance(node, ast.Call):
            self._check_call(node)
        elif not (
            isinstance(node, (ast.Name, *_STRUCTURE, *_OPERATORS))
            or (isinstance(node, ast.Compare) and len(node.ops) == 1)
        ) or (isinstance(node, ast.keyword) and node.arg is None):
            raise FormulaError(
                f"{self.text!r} goes beyond the arithmetic that formulas allow. "
                "Compute the variable beforehand."
            )

    def _check_call(self, node: ast.Call) -> None:
        name = self._function_name(node)
        if name in _TERM_CALLS:
            is_within_relevel = (
                name != "relevel" and self._inner_factor(self._root) in node.args
            )
            if not (node is self._root or is_within_relevel) or not node.args:
                raise FormulaError(
                    f"In {self.text}, {name}() must make a term by itself and start "
                    f"with a variable, as in {name}(t)."
                )
        elif name == "Surv":
            raise FormulaError(
                "Surv() is a formula's whole response: 'Surv(time, died) ~ sex'."
            )
        elif name not in _FUNCTIONS:
            known = [*sorted(_TERM_CALLS), *_FUNCTIONS]
            raise FormulaError(f"Formulas have no function {name!r}. {suggestion(name, known)}")
        elif node.keywords or _FUNCTIONS[name][1] not in (None, len(node.args)):
            raise FormulaError(
                f"In {self.text}, {name}() takes {_FUNCTIONS[name][1] or 'only'} "
                "unnamed argument(s)."
            )

    def _guarded(self, node: ast.expr, columns: Mapping[str, Any]) -> Any:
        try:
            # Callers look for non-finite results, as they know which curve it was.
            with np.errstate(all="ignore"):
                return self._evaluate(node, columns)
        except FormulaError:
            raise
        except KeyError as error:
            raise FormulaError(
                f"In {self.text}, an option must be a constant, not {error}."
            ) from None
        except (TypeError, ValueError, AttributeError):
            raise FormulaError(
                f"Cannot compute {self.text}: arithmetic needs numeric variables."
            ) from None

    def _evaluate(self, node: ast.expr, columns: Mapping[str, Any]) -> Any:
        def each(*nodes: ast.expr) -> list[Any]:
            return [self._evaluate(child, columns) for child in nodes]

        def numbers(*nodes: ast.expr) -> list[Any]:
            # As floats, a power overflows to infinity at once and text cannot repeat.
            return [np.asarray(value, dtype=float) for value in each(*nodes)]

        match node:
            case ast.Name(id=name) if name in self._literals:
                return self._literals[name]
            case ast.Name(id=name):
                return columns[self._words[name]]
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](*numbers(operand))
            case ast.BinOp(left=left, op=op, right=right):
                return _OPERATORS[type(op)](*numbers(left, right))
            case ast.Compare(left=left, ops=[test], comparators=[right]):
                return _OPERATORS[type(test)](*self._comparable(test, *each(left, right)))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return np.array(numbers(*items))
        assert isinstance(node, ast.Call)
        name = self._function_name(node)
        return _FUNCTIONS[name][0](*(each if name in ("I", "c") else numbers)(*node.args))


# --- `Surv(time, event)` and `Surv(entry, time, event)` as a formula's response.


class Surv(NamedTuple):
    """`times` are the exit and any entry; `status` is the expression that marks an event."""

    text: str
    times: tuple[str, ...]
    status: str


def split_surv(model: object) -> tuple[Surv, str] | None:
    """Any Surv() that is a formula's response, and the formula with its status in its place."""
    tokens = tokenize(model) if isinstance(model, str) else []
    if [each.text for each in tokens[:2]] != ["Surv", "("]:
        return None
    end = closing(tokens, 1) + 1
    text, arguments = join(tokens[:end]), split(tokens[2 : end - 1], ",", depth=1)
    is_named = any(each.text == "=" and each.depth == 1 for each in tokens[:end])
    if len(arguments) not in (2, 3) or not all(arguments) or is_named:
        raise FormulaError(
            f"Cannot read {text}. Write Surv(time, event), or with delayed entry "
            "Surv(entry, time, event), without names."
        )
    *times, status = map(Expression, map(join, arguments))
    if any(each.call or not each.variables for each in (*times, status)):
        raise FormulaError(
            f"In {text}, each argument must be a column, or arithmetic on columns."
        )
    if status.variables[0] == times[-1].variables[0]:
        raise FormulaError(f"In {text}, the event needs a column other than the time's.")
    found = Surv(text, tuple(each.text for each in reversed(times)), status.text)
    return found, f"{status.text} {join(tokens[end:])}"
