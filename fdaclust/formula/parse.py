"""Parse `response ~ terms [+ (terms | id)] [| id]`, by R's algebra of terms."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from fdaclust.control import MAX_EXPANDED_TERMS, MAX_FORMULA_TOKENS
from fdaclust.errors import FormulaError, listing
from fdaclust.formula.expression import Expression, Token, closing, join, split, tokenize

# --- Wilkinson's algebra of terms, as R has it.
#
# From loosest to tightest, the operators are + and -; * and /; %in%; : and ^. As in R, a 0
# or a 1 only switches the intercept, wherever it stands, so `(1 + t):a` is `t:a`.


# A term is the product of its factors, so the intercept is the empty term.
Term: TypeAlias = tuple[str, ...]
Terms: TypeAlias = tuple[Term, ...]

EXAMPLE = "as in 'y ~ bs(t, df=5) + (1 | id)'"
_LEVELS = [("+", "-"), ("*", "/"), ("%in%",), (":",)]
_SYMBOLS = {"+", "-", "*", "/", ":", "^", "**", "%in%", "(", ")"}


def expand(tokens: Sequence[Token], intercept: bool = True) -> Terms:
    """The terms by order of interaction; `intercept` holds unless a 0 or a 1 says otherwise."""
    reader = _Reader(tokens, intercept)
    terms = reader.expression(0)
    if reader.pieces:
        raise reader.unreadable
    return tuple(sorted([()] * reader.intercept + terms, key=len))


class _Reader:
    def __init__(self, tokens: Sequence[Token], intercept: bool) -> None:
        self.pieces, self.intercept, self.is_adding = _pieces(tokens)[::-1], intercept, True
        self.unreadable = FormulaError(
            f"Cannot read the terms {join(tokens)!r}. Join them with + - * : or /, "
            "and put arithmetic inside I()."
        )

    def expression(self, level: int) -> list[Term]:
        if level == len(_LEVELS):
            return self._power()
        is_signed = level == 0 and self._next() in _LEVELS[0]
        left = [] if is_signed else self.expression(level + 1)
        while self._next() in _LEVELS[level]:
            operator = self.pieces.pop().text
            self.is_adding ^= operator == "-"
            right = self.expression(level + 1)
            self.is_adding ^= operator == "-"
            left = self._combine(operator, left, right)
        return left

    def _power(self) -> list[Term]:
        base = terms = self._atom()
        if self._next() in ("^", "**"):
            self.pieces.pop()
            power = self._next()
            if not power.isdecimal() or int(power[:9]) < 1:
                raise self.unreadable
            self.pieces.pop()
            if int(power[:9]) > MAX_FORMULA_TOKENS:
                raise FormulaError(
                    f"The power {power} is above the limit of {MAX_FORMULA_TOKENS}."
                )
            for _ in range(min(int(power), len(base)) - 1):
                terms = self._combine(":", base, terms)
        return terms

    def _atom(self) -> list[Term]:
        piece = self.pieces.pop() if self.pieces else Token("symbol", "", 0)
        if piece.kind == "name":
            return [(piece.text,)]
        if piece.text in ("0", "1"):
            self.intercept = (piece.text == "1") == self.is_adding
            return []
        if piece.text == "-":  # as in `t + -1`
            self.pieces.append(piece)
            if self.pieces[-2:-1] and self.pieces[-2].text in ("0", "1"):
                self.intercept = (self.pieces[-2].text == "1") != self.is_adding
                del self.pieces[-2:]
                return []
        if piece.text == "(":
            terms = self.expression(0)
            if self._next() == ")":
                self.pieces.pop()
                return terms
        raise self.unreadable

    def _combine(self, operator: str, left: list[Term], right: list[Term]) -> list[Term]:
        if operator == "-":
            return [term for term in left if set(term) not in map(set, right)]
        if operator != "+" and not (left and right):
            raise FormulaError(
                f"A 0 or a 1 alone cannot stand beside {operator}, where R would drop terms "
                "without a word. Write the terms out."
            )
        if len(left) * len(right) > MAX_EXPANDED_TERMS and operator in "*:":
            raise FormulaError(
                f"The formula expands past the limit of {MAX_EXPANDED_TERMS:,} terms. "
                "Use fewer interactions."
            )
        if operator in "+*:":
            crossed = [a + b for a in left for b in right] if operator != "+" else []
            terms = (left + right) * (operator != ":") + crossed
        elif operator == "/":
            terms = left + [sum(left, ()) + term for term in right]
        else:
            terms = [term + sum(right, ()) for term in left]
        distinct: dict[frozenset[str], Term] = {}
        for term in terms:
            distinct.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        return list(distinct.values())

    def _next(self) -> str:
        return self.pieces[-1].text if self.pieces and self.pieces[-1].kind != "name" else ""


def _pieces(tokens: Sequence[Token]) -> list[Token]:
    """The tokens with each call joined into one name."""
    if not tokens:
        raise FormulaError(f"Terms are missing from the formula, {EXAMPLE}.")
    pieces: list[Token] = []
    i = 0
    while i < len(tokens):
        token, end = tokens[i], i
        if token.kind == "name":
            if i + 1 < len(tokens) and tokens[i + 1].text == "(":
                end = closing(tokens, i + 1)
            factor = Expression(join(tokens[i : end + 1]))
            if not factor.variables:
                raise FormulaError(f"The term {factor.text} uses no column. Remove it.")
            has_power = end + 1 < len(tokens) and tokens[end + 1].text in ("^", "**")
            if factor.is_name and has_power and [p.text for p in pieces[-1:]] != ["-"]:
                raise FormulaError(
                    f"Among terms, ^ crosses factors and leaves {factor.text} as it "
                    f"is. For a power, write I({factor.text}^2)."
                )
            token = token._replace(text=factor.text)
        elif token.kind != "number" and token.text not in _SYMBOLS:
            raise FormulaError(
                f"{token.text} cannot stand among the terms. Put arithmetic inside "
                f"I(), and random effects in a term of their own, {EXAMPLE}."
            )
        pieces.append(token)
        i = end + 1
    if len(pieces) > MAX_FORMULA_TOKENS:
        raise FormulaError(
            f"The terms are longer than the limit of {MAX_FORMULA_TOKENS} tokens. Use fewer."
        )
    return pieces


# --- Parse `response ~ terms [+ (terms | id)] [| id]`.


@dataclass(frozen=True)
class Formula:
    """The parts of a model's formula."""

    response: str
    fixed: Terms
    random: Terms = ()
    group: str | None = None
    uncorrelated: bool = False


def parse(text: str) -> Formula:
    """Parse a two-sided formula."""
    tokens = tokenize(text)
    uncorrelated = any(each.text == "||" for each in tokens)
    sides = split([t._replace(text="|") if t.text == "||" else t for t in tokens], "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"A formula needs a response, one ~ and terms, {EXAMPLE}.")
    response = Expression(join(sides[0]))
    if response.call or not response.variables:
        raise FormulaError(
            f"The response {response.text} must be a column, or arithmetic on "
            "columns such as log(y)."
        )
    right, *groups = split(sides[1], "|")
    fixed, bars = _take_random_effects(right)
    groups += [group for _, group in bars]
    parts = [split(group, ":", group[0].depth if group else 0) for group in groups]
    if any(len(part) != 1 or part[0].kind != "name" for each in parts for part in each):
        raise FormulaError(
            f"After | comes the column that names curves, {EXAMPLE}; or several, as in site:id."
        )
    names = {":".join(part[0].name for part in each) for each in parts}
    if len(names) > 1:
        raise FormulaError(
            f"The formula groups by {listing(sorted(names))}. Keep the one column "
            "that names curves."
        )
    if len(bars) > 1:
        raise FormulaError(
            "Put all random effects in one term: (1 + t | id), or uncorrelated, (1 + t || id)."
        )
    if uncorrelated and not (bars and any(t.text == "||" and t.depth == 1 for t in tokens)):
        raise FormulaError("|| stands only in random effects, as in (1 + t || id). Use one |.")
    return Formula(
        response.text,
        _expand(fixed) if fixed or not bars else ((),),
        _expand(bars[0][0]) if bars else (),
        names.pop() if names else None,
        uncorrelated,
    )


def parse_terms(text: str, intercept: bool = True) -> Terms:
    """Parse a one-sided formula such as '~ sex + age', with or without an implied 1."""
    *left, right = split(tokenize(text), "~")
    if left not in ([], [[]]):
        raise FormulaError(f"{text!r} must have no response, as in '~ sex + age'.")
    return _expand(right) if intercept else expand(right, intercept=False)


def resolve_names(text: str, known: Collection[str]) -> str:
    """Let a column called pi be that column, and T or F be a truth value if none is."""
    tokens = tokenize(text)
    meant = {"T": "TRUE", "F": "FALSE"}
    meant = {name: each for name, each in meant.items() if name not in known}
    meant |= {"pi": "`pi`"} if "pi" in known else {}
    return (
        join([t._replace(text=meant.get(t.text, t.text)) for t in tokens])
        if any(t.text in meant for t in tokens)
        else text
    )


def variables_of(terms: Terms) -> list[str]:
    """The columns that terms use, in order of appearance."""
    found = (v for term in terms for text in term for v in Expression(text).variables)
    return list(dict.fromkeys(found))


def _take_random_effects(tokens: list[Token]) -> tuple[list[Token], list[list[list[Token]]]]:
    """Separate the fixed terms from each `(terms | group)`."""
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
    terms = expand(tokens)
    if not terms:
        raise FormulaError(f"{join(tokens)!r} leaves no term. Keep at least a 1.")
    return terms
