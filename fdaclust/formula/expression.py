"""The tokens of a formula, and its arithmetic on columns.

An expression such as `log(bili + 1)` is never executed. Python parses it with a placeholder for
every name and constant, and the tree is interpreted from a list of allowed operators and
functions. Text that is too long or too deeply nested is refused.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.control import MAX_FORMULA_LENGTH, MAX_FORMULA_NESTING, MAX_FORMULA_TOKENS
from fdaclust.errors import FormulaError, listing, suggestion

# The value of an option, as in df=5, ref='b' or knots=c(1, 2).
Constant: TypeAlias = float | str | Array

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

BASIS_CALLS = frozenset({"s", "bs", "ns", "poly", "tp", "fourier"})
FACTOR_CALLS = frozenset({"factor", "as.factor", "C", "relevel"})
# These learn from the data, so they make a whole term and cannot be nested.
_TERM_CALLS = BASIS_CALLS | FACTOR_CALLS | {"scale"}

_UNARY = ["log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tanh"]
# Each function, and its number of arguments if that is fixed.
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
_ALLOWED_NODES = (ast.Name, ast.BinOp, ast.UnaryOp, ast.List, ast.Tuple, ast.Load, *_OPERATORS)


# Tokens


class Token(NamedTuple):
    """A piece of a formula; a bracket has the depth of what surrounds it."""

    kind: str  # "number", "name", "string" or "symbol"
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
    if re.fullmatch(_NAME, name) and name not in _CONSTANTS:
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
    opened: list[int] = []  # the positions of the brackets that are still open
    position = 0
    end = len(text.rstrip())
    while position < end:
        match = _TOKEN.match(text, position)
        if match is None:
            raise _error_at(
                text,
                len(text) - len(text[position:].lstrip()),
                "Unexpected character. Put a name with odd characters in backticks.",
            )
        kind = str(match.lastgroup)
        piece = match[kind]
        position = match.end()
        if piece in _CLOSING.values():
            if not opened or _CLOSING[text[opened[-1]]] != piece:
                raise _error_at(text, position - 1, "This bracket closes nothing.")
            opened.pop()
        tokens.append(Token(kind, piece, len(opened)))
        if piece in _CLOSING:
            opened.append(position - 1)
        if len(opened) > MAX_FORMULA_NESTING:
            raise FormulaError(
                f"Brackets nest deeper than the limit of {MAX_FORMULA_NESTING}. "
                "Compute the variable beforehand."
            )
    if opened:
        raise _error_at(text, opened[-1], "This bracket is never closed.")
    return tokens


def join(tokens: Sequence[Token]) -> str:
    """Tokens as text, spaced in one way so that equal terms look equal."""
    text = ""
    previous = Token("symbol", "(", 0)
    for token in tokens:
        are_two_words = "symbol" not in (previous.kind, token.kind)
        would_fuse = previous.text[-1] + token.text[0] in {"**", "==", "<=", ">=", "||"}
        if are_two_words or would_fuse or previous.text == ",":
            text += " "
        text += token.text
        previous = token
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


def _error_at(text: str, position: int, message: str) -> FormulaError:
    """An error that quotes the formula, with a caret under one character."""
    first = max(0, position - 50)
    excerpt = re.sub(r"\s", " ", text[first : position + 20])
    return FormulaError(f"{message}\n  {excerpt}\n  {' ' * (position - first)}^")


# Expressions


class Expression:
    """One factor of a formula, such as `log(bili)` or `bs(t, df=5)`.

    `variables` lists the columns that it uses, in order of appearance.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.variables: list[str] = []
        # Python's parser sees placeholders only, so no name means anything to it.
        self._words: dict[str, str] = {}  # the text behind each placeholder
        self._literals: dict[str, float | str] = {}  # and the value, if it is a constant
        source = self._record_placeholders()
        try:
            self._root = ast.parse(source, mode="eval").body
        except SyntaxError:
            raise FormulaError(
                f"Cannot read {text!r}. Check its commas and operators."
            ) from None
        for node in ast.walk(self._root):
            self._check(node)

    # Its form

    @property
    def outer_function(self) -> str | None:
        """The outermost function, if the whole is a call."""
        return self._function_name(self._root) if isinstance(self._root, ast.Call) else None

    @property
    def call(self) -> str | None:
        """The outermost function, if it is one that learns from the data."""
        name = self.outer_function
        return name if name in _TERM_CALLS else None

    @property
    def is_name(self) -> bool:
        """Whether this is a column as it stands."""
        return isinstance(self._root, ast.Name) and bool(self.variables)

    @property
    def is_sum_of_columns(self) -> bool:
        """Whether this is a + b, with no I() around it."""
        kinds = {type(node) for node in ast.walk(self._root)}
        return len(self.variables) > 1 and kinds == {ast.BinOp, ast.Add, ast.Name, ast.Load}

    @property
    def texts(self) -> set[str]:
        """What it has in quotation marks."""
        return {value for value in self._literals.values() if isinstance(value, str)}

    @property
    def operands(self) -> set[str]:
        """The columns that are computed with, and not only compared or passed on."""
        return self._operands_in(self._root, is_computed=False) & set(self.variables)

    def _operands_in(self, node: ast.AST, is_computed: bool) -> set[str]:
        if isinstance(node, ast.Name):
            return {self._words[node.id]} if is_computed else set()
        children: list[ast.AST]
        if isinstance(node, ast.Call):
            children = list(node.args)
            if self._function_name(node) not in ("I", *_TERM_CALLS):
                is_computed = True
        else:
            children = list(ast.iter_child_nodes(node))
            is_computed = not isinstance(node, ast.Compare)
        return {name for child in children for name in self._operands_in(child, is_computed)}

    def argument_names(self) -> list[str | None]:
        """For each argument of the outer function, the column that it is, if it is one."""
        assert isinstance(self._root, ast.Call)
        return [
            self._words[argument.id] if isinstance(argument, ast.Name) else None
            for argument in self._root.args
        ]

    def function_of(self, name: str) -> tuple[str, float]:
        """The one function that this applies to a column, and what it first adds to it.

        So np.log(y + 1) gives ('log', 1); and anything else than that form, ('', 0).
        """
        node = self._root
        functions = []
        while isinstance(node, ast.Call) and len(node.args) == 1:
            function = self._function_name(node)
            if function != "I":
                functions.append(function)
            node = node.args[0]

        shift = 0.0
        match node:
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, ast.Name(id=placeholder)):
                number = self._literals.get(placeholder)
                if isinstance(number, float):
                    shift = float(_OPERATORS[type(sign)](0.0, number))
                    node = left

        is_column = isinstance(node, ast.Name) and self.variables == [name]
        if is_column and len(functions) == 1:
            return functions[0], shift
        return "", 0.0

    # Its value

    def values(self, columns: Mapping[str, Any]) -> Any:
        """Evaluate it; of a learning call, evaluate the first argument.

        The result is of whatever kind the columns and the operations make it.
        """
        node = self._root
        if self.call and isinstance(node, ast.Call):
            node = self._variable_in_relevel(node) or node.args[0]
        return self._evaluate_or_explain(node, columns)

    def options(self) -> tuple[list[Constant], dict[str, Constant]]:
        """The constant arguments of a learning call after its first: unnamed, and named."""
        assert isinstance(self._root, ast.Call)
        named = {
            self._words[str(keyword.arg)]: self._evaluate_or_explain(keyword.value, {})
            for keyword in self._root.keywords
        }
        if len(named) < len(self._root.keywords):
            raise FormulaError(f"{self.text} names an argument twice. Remove one.")
        positional = [self._evaluate_or_explain(node, {}) for node in self._root.args[1:]]
        return positional, named

    def trials(self, columns: Mapping[str, Any]) -> Any:
        """The sum of the arguments of cbind(successes, failures)."""
        assert isinstance(self._root, ast.Call)
        successes, failures = (
            np.asarray(self._evaluate_or_explain(node, columns), float)
            for node in self._root.args
        )
        return successes + failures

    def _evaluate_or_explain(self, node: ast.expr, columns: Mapping[str, Any]) -> Any:
        """Evaluate a node, and word any failure in terms of the formula."""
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
        def values(*nodes: ast.expr) -> list[Any]:
            return [self._evaluate(child, columns) for child in nodes]

        def numbers(*nodes: ast.expr) -> list[Array]:
            # As floats, a power overflows to infinity at once and text cannot repeat.
            return [np.asarray(value, dtype=float) for value in values(*nodes)]

        match node:
            case ast.Name(id=placeholder) if placeholder in self._literals:
                return self._literals[placeholder]
            case ast.Name(id=placeholder):
                return columns[self._words[placeholder]]
            case ast.UnaryOp(op=operator, operand=operand):
                return _OPERATORS[type(operator)](*numbers(operand))
            case ast.BinOp(left=left, op=operator, right=right):
                return _OPERATORS[type(operator)](*numbers(left, right))
            case ast.Compare(left=left, ops=[test], comparators=[right]):
                sides = self._comparable(test, values(left, right))
                return _OPERATORS[type(test)](*sides)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return np.array(numbers(*items))
        assert isinstance(node, ast.Call)
        name = self._function_name(node)
        function, _ = _FUNCTIONS[name]
        if name in ("I", "c"):  # these take text too
            return function(*values(*node.args))
        return function(*numbers(*node.args))

    def _comparable(
        self, test: ast.cmpop, sides: list[Constant | pd.Categorical]
    ) -> list[Array]:
        """Two sides as arrays that compare as their columns' types say."""
        arrays = [np.asarray(side) for side in sides]
        is_text = [
            array.dtype.kind in "OU" and isinstance(array.flat[0], str)
            for array in arrays
            if array.size
        ]
        factors: list[pd.Categorical] = [
            side for side in sides if isinstance(side, pd.Categorical)
        ]
        if factors and not isinstance(test, ast.Eq | ast.NotEq):
            levels = factors[0].categories
            ranks = [levels.get_indexer(array.ravel()).reshape(array.shape) for array in arrays]
            if factors[0].ordered and all(np.all(rank >= 0) for rank in ranks):
                return ranks
            if any(is_text):
                raise FormulaError(
                    f"{self.text} needs an ordered factor, and one of its levels: "
                    f"{listing(levels)}. See pd.Categorical(..., ordered=True)."
                )
        if any(array.dtype.kind == "M" for array in arrays):
            return [array.astype("M8[us]") for array in arrays]
        if any(is_text) and not all(is_text):
            raise FormulaError(
                f"{self.text} compares text with numbers. Convert the column, or mend the "
                "quotes."
            )
        return arrays

    # Reading and checking it

    def _record_placeholders(self) -> str:
        """Note what each word stands for, and return the text with placeholders for them."""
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
            self._words[placeholder] = token.name

            following = tokens[i + 1].text if i + 1 < len(tokens) else ""
            is_whole_option = tokens[i - 1].text == "=" and following in (",", ")", "")
            names_function_or_option = following in ("(", "=")
            if token.kind == "number":
                self._literals[placeholder] = float(token.text)
            elif token.kind == "string":
                self._literals[placeholder] = token.text[1:-1]
            elif token.text in ("T", "F") and is_whole_option:  # as in raw=T
                self._literals[placeholder] = token.text == "T"
            elif token.text in _CONSTANTS:
                self._literals[placeholder] = _CONSTANTS[token.text]
            elif not names_function_or_option and token.name not in self.variables:
                self.variables.append(token.name)
        return " ".join(pieces)

    def _check(self, node: ast.AST) -> None:
        """Refuse a node that is not on the list of what is allowed."""
        if isinstance(node, ast.Call):
            self._check_call(node)
            return
        if isinstance(node, ast.Compare):
            is_allowed = len(node.ops) == 1  # not a < b < c
        elif isinstance(node, ast.keyword):
            is_allowed = node.arg is not None  # not **options
        else:
            is_allowed = isinstance(node, _ALLOWED_NODES)
        if not is_allowed:
            raise FormulaError(
                f"{self.text!r} goes beyond the arithmetic that formulas allow. "
                "Compute the variable beforehand."
            )

    def _check_call(self, node: ast.Call) -> None:
        name = self._function_name(node)
        if name in _TERM_CALLS:
            is_within_relevel = (
                name != "relevel" and self._variable_in_relevel(self._root) in node.args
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
        else:
            _, n_arguments = _FUNCTIONS[name]
            if node.keywords or n_arguments not in (None, len(node.args)):
                raise FormulaError(
                    f"In {self.text}, {name}() takes {n_arguments or 'only'} "
                    "unnamed argument(s)."
                )

    def _function_name(self, node: ast.Call) -> str:
        if not isinstance(node.func, ast.Name):
            raise FormulaError(f"Cannot read {self.text!r}. Is an operator missing?")
        return self._words[node.func.id].removeprefix("np.")

    def _variable_in_relevel(self, node: ast.expr) -> ast.expr | None:
        """The x of relevel(factor(x), ...), if the node has that form."""
        match node:
            case ast.Call(args=[ast.Call(args=[variable], keywords=[]) as inner, *_]):
                outer_name = self._function_name(node)
                inner_name = self._function_name(inner)
                if outer_name == "relevel" and inner_name in FACTOR_CALLS:
                    return variable
        return None


# A time to an event as the response


class Surv(NamedTuple):
    """`Surv(time, event)` or `Surv(entry, time, event)`.

    `times` are the exit and any entry; `status` is the expression that marks an event.
    """

    text: str
    times: tuple[str, ...]
    status: str


def split_surv(model: object) -> tuple[Surv, str] | None:
    """Any Surv() that is a formula's response, and the formula with its status in its place."""
    if not isinstance(model, str):
        return None
    tokens = tokenize(model)
    if [token.text for token in tokens[:2]] != ["Surv", "("]:
        return None
    end = closing(tokens, 1) + 1
    call = tokens[:end]
    text = join(call)

    arguments = split(call[2:-1], ",", depth=1)
    has_names = any(token.text == "=" and token.depth == 1 for token in call)
    if len(arguments) not in (2, 3) or not all(arguments) or has_names:
        raise FormulaError(
            f"Cannot read {text}. Write Surv(time, event), or with delayed entry "
            "Surv(entry, time, event), without names."
        )
    expressions = [Expression(join(argument)) for argument in arguments]
    if any(each.call or not each.variables for each in expressions):
        raise FormulaError(
            f"In {text}, each argument must be a column, or arithmetic on columns."
        )
    *times, status = expressions
    if status.variables[0] == times[-1].variables[0]:
        raise FormulaError(f"In {text}, the event needs a column other than the time's.")

    surv = Surv(text, tuple(time.text for time in reversed(times)), status.text)
    return surv, f"{status.text} {join(tokens[end:])}"
