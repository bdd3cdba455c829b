"""Parse `response ~ terms [+ (terms | id)] [| id]`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from fdaclust.errors import FormulaError, listing
from fdaclust.formula.expression import Expression
from fdaclust.formula.tokens import Token, closing, join, split, tokenize
from fdaclust.limits import MAX_EXPANDED_TERMS, MAX_FORMULA_TOKENS

# A term is the product of its factors, so the intercept is the empty term.
Term: TypeAlias = tuple[str, ...]
Terms: TypeAlias = tuple[Term, ...]

_ALGEBRA = {"+", "-", "*", "/", ":", "^", "**", "%in%", "(", ")"}
_EXAMPLE = "as in 'y ~ bs(t, df=5) + (1 | id)'"


@dataclass(frozen=True)
class Formula:
    """The parts of a model's formula."""

    response: str
    fixed: Terms
    random: Terms = ()
    group: str | None = None


def parse(text: str) -> Formula:
    """Parse a two-sided formula."""
    sides = split(tokenize(text), "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"A formula needs a response, one ~ and terms, {_EXAMPLE}.")
    response = Expression(join(sides[0]))
    if response.call or not response.variables:
        raise FormulaError(
            f"The response {response.text} must be a column, or arithmetic on "
            "columns such as log(y)."
        )
    right, *groups = split(sides[1], "|")
    fixed, bars = _take_random_effects(right)
    groups += [group for _, group in bars]
    if any(len(group) != 1 or group[0].kind != "name" for group in groups):
        raise FormulaError(f"After | comes the one column that names curves, {_EXAMPLE}.")
    names = {group[0].name for group in groups}
    if len(names) > 1:
        raise FormulaError(
            f"The formula groups by {listing(sorted(names))}. Keep the one column "
            "that names curves."
        )
    if len(bars) > 1:
        raise FormulaError("Put all random effects in one term, as in (1 + t | id).")
    return Formula(
        response.text,
        _expand(fixed) if fixed or not bars else ((),),
        _expand(bars[0][0]) if bars else (),
        names.pop() if names else None,
    )


def parse_terms(text: str) -> Terms:
    """Parse a one-sided formula such as '~ sex + age'."""
    *left, right = split(tokenize(text), "~")
    if left not in ([], [[]]):
        raise FormulaError(f"{text!r} must have no response, as in '~ sex + age'.")
    return _expand(right)


def variables_of(terms: Terms) -> list[str]:
    """The columns that terms use, in order of appearance."""
    found = (v for term in terms for text in term for v in Expression(text).variables)
    return list(dict.fromkeys(found))


def _take_random_effects(tokens: list[Token]) -> tuple[list[Token], list[list[list[Token]]]]:
    """Separate the fixed terms from each `(terms | group)`."""
    if any(token.text == "||" for token in tokens):
        raise FormulaError("Uncorrelated random effects are not available. Use one |.")
    fixed: list[Token] = []
    bars = []
    for part in split(tokens, "+"):
        end = closing(part, 0) if part and part[0].text == "(" else 0
        halves = split(part[1:end], "|", depth=1) if end else []
        rest = part[end + 1 :]
        if len(halves) == 2 and (not rest or rest[0].text == "-"):
            bars.append(halves)
            fixed += rest
        else:
            fixed += [Token("symbol", "+", 0), *part]
    return fixed[1:] if fixed and fixed[0].text == "+" else fixed, bars


def _expand(tokens: Sequence[Token]) -> Terms:
    """Apply Wilkinson's algebra. formulaic sees placeholders, never users' text."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    skeleton, factors = _skeleton(tokens)
    parser = DefaultFormulaParser()
    try:
        _bound_terms(parser.get_ast(skeleton))
        expanded: list[Any] = list(parser.get_terms(skeleton))
        terms = [
            tuple(factors[each.expr] for each in term.factors if each.expr != "1")
            for term in expanded
        ]
    except FormulaError:
        raise
    except (FormulaicError, LookupError, TypeError, ValueError, StopIteration):
        raise FormulaError(
            f"Cannot read the terms {join(tokens)!r}. Join them with + - * : or /, "
            "and put arithmetic inside I()."
        ) from None
    if not terms:
        raise FormulaError(f"{join(tokens)!r} leaves no term. Keep at least a 1.")
    return tuple(sorted(dict.fromkeys(terms), key=len))


def _skeleton(tokens: Sequence[Token]) -> tuple[str, dict[str, str]]:
    """Replace each name or call by a placeholder."""
    if not tokens:
        raise FormulaError(f"Terms are missing from the formula, {_EXAMPLE}.")
    placeholders: dict[str, str] = {}
    pieces: list[str] = []
    i = 0
    while i < len(tokens):
        token, end = tokens[i], i
        if token.kind == "name":
            if i + 1 < len(tokens) and tokens[i + 1].text == "(":
                end = closing(tokens, i + 1)
            factor = Expression(join(tokens[i : end + 1]))
            if not factor.variables:
                raise FormulaError(f"The term {factor.text} uses no column. Remove it.")
            if factor.is_name and pieces[-1:] != ["-"] and _has_power(tokens, end):
                raise FormulaError(
                    f"Among terms, ^ crosses factors and leaves {factor.text} as it "
                    f"is. For a power, write I({factor.text}^2)."
                )
            pieces.append(placeholders.setdefault(factor.text, f"x{len(placeholders)}"))
        elif token.kind == "number" or token.text in _ALGEBRA:
            pieces.append(token.text)
        else:
            raise FormulaError(
                f"{token.text} cannot stand among the terms. Put arithmetic inside "
                f"I(), and random effects in a term of their own, {_EXAMPLE}."
            )
        i = end + 1
    if len(pieces) > MAX_FORMULA_TOKENS:
        raise FormulaError(
            f"The terms are longer than the limit of {MAX_FORMULA_TOKENS} tokens. Use fewer."
        )
    return " ".join(pieces), {short: text for text, short in placeholders.items()}


def _has_power(tokens: Sequence[Token], end: int) -> bool:
    return end + 1 < len(tokens) and tokens[end + 1].text in ("^", "**")


def _bound_terms(node: Any) -> float:
    """Bound the work of expanding a syntax tree, and refuse it if that is too much."""
    if not hasattr(node, "operator"):
        return 1
    sizes = [_bound_terms(child) for child in node.args]
    symbol = node.operator.symbol
    if symbol in ("^", "**"):
        power = getattr(node.args[1], "token", "")
        size = max(sizes[0], 2) ** min(float(power), 64)
    elif symbol in ("*", ":"):
        size = sizes[0] * sizes[1] + (sum(sizes) if symbol == "*" else 0)
    else:
        size = sum(sizes)
    if size > MAX_EXPANDED_TERMS:
        raise FormulaError(
            f"The formula expands past the limit of {MAX_EXPANDED_TERMS:,} terms. "
            "Use fewer interactions."
        )
    return size
