"""Parse `response ~ terms [+ (terms | id)] [| id]`, by Wilkinson's algebra as R has it.

From loosest to tightest, the operators on terms are:

    a + b, a - b    add and remove terms
    a * b, a / b    a + b + a:b, and a + a:b
    b %in% a        b:a
    a:b             the interaction
    (a + b)^2       all interactions up to that order

As in R, a 0 or a 1 only switches the intercept, wherever it stands, so `(1 + t):a` is `t:a`.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from fdaclust.control import MAX_EXPANDED_TERMS, MAX_FORMULA_TOKENS
from fdaclust.errors import FormulaError, listing
from fdaclust.formula.expression import Expression, Token, closing, join, split, tokenize

# A term is the product of its factors, so the intercept is the empty term.
Term: TypeAlias = tuple[str, ...]
Terms: TypeAlias = tuple[Term, ...]

_INTERCEPT: Term = ()
_EXAMPLE = "as in 'y ~ bs(t, df=5) + (1 | id)'"
_PRECEDENCE = [("+", "-"), ("*", "/"), ("%in%",), (":",)]
_POWERS = ("^", "**")
_SYMBOLS = {"+", "-", "*", "/", ":", "^", "**", "%in%", "(", ")"}


@dataclass(frozen=True)
class Formula:
    """The parts of a model's formula."""

    response: str
    fixed: Terms
    random: Terms = ()
    group: str | None = None
    uncorrelated: bool = False


class _RandomEffects(NamedTuple):
    """The two sides of `(terms | group)`."""

    terms: list[Token]
    group: list[Token]


def parse(text: str) -> Formula:
    """Parse a two-sided formula."""
    tokens = tokenize(text)
    double_bars = [token for token in tokens if token.text == "||"]
    sides = split(_respelled(tokens, {"||": "|"}), "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"A formula needs a response, one ~ and terms, {_EXAMPLE}.")
    left, right = sides

    response = Expression(join(left))
    if response.call or not response.variables:
        raise FormulaError(
            f"The response {response.text} must be a column, or arithmetic on "
            "columns such as log(y)."
        )

    terms, *groups = split(right, "|")
    fixed, random = _take_random_effects(terms)
    group = _group_name(groups + [effects.group for effects in random])
    if len(random) > 1:
        raise FormulaError(
            "Put all random effects in one term: (1 + t | id), or uncorrelated, (1 + t || id)."
        )
    if double_bars and not (random and any(bar.depth == 1 for bar in double_bars)):
        raise FormulaError("|| stands only in random effects, as in (1 + t || id). Use one |.")
    return Formula(
        response=response.text,
        fixed=(_INTERCEPT,) if random and not fixed else _expand_to_some(fixed),
        random=_expand_to_some(random[0].terms) if random else (),
        group=group,
        uncorrelated=bool(double_bars),
    )


def parse_terms(text: str, intercept: bool = True) -> Terms:
    """Parse a one-sided formula such as '~ sex + age', with or without an implied 1."""
    *left, right = split(tokenize(text), "~")
    if len(left) > 1 or any(left):
        raise FormulaError(f"{text!r} must have no response, as in '~ sex + age'.")
    return _expand_to_some(right) if intercept else _expand(right, intercept=False)


def resolve_names(text: str, known: Collection[str]) -> str:
    """Let a column called pi be that column, and T or F be a truth value if none is."""
    spellings = {}
    if "T" not in known:
        spellings["T"] = "TRUE"
    if "F" not in known:
        spellings["F"] = "FALSE"
    if "pi" in known:
        spellings["pi"] = "`pi`"
    tokens = tokenize(text)
    if not any(token.text in spellings for token in tokens):
        return text
    return join(_respelled(tokens, spellings))


def variables_of(terms: Terms) -> list[str]:
    """The columns that terms use, in order of appearance."""
    names = (name for term in terms for text in term for name in Expression(text).variables)
    return list(dict.fromkeys(names))


def _respelled(tokens: list[Token], spellings: dict[str, str]) -> list[Token]:
    return [token._replace(text=spellings.get(token.text, token.text)) for token in tokens]


# Random effects and the id


def _take_random_effects(tokens: list[Token]) -> tuple[list[Token], list[_RandomEffects]]:
    """Separate the fixed terms from each `(terms | group)`."""
    fixed: list[Token] = []
    random = []
    for summand in split(tokens, "+"):
        if summand and summand[0].text == "(":
            end = closing(summand, 0)
            halves = split(summand[1:end], "|", depth=1)
            rest = summand[end + 1 :]  # as in `(t | id) - 1`
            if len(halves) == 2 and (not rest or rest[0].text == "-"):
                random.append(_RandomEffects(*halves))
                fixed += rest
                continue
        fixed += [Token("symbol", "+", 0), *summand]
    if fixed and fixed[0].text == "+":
        fixed = fixed[1:]
    return fixed, random


def _group_name(groups: list[list[Token]]) -> str | None:
    """The one id that follows every bar, such as 'id' or 'site:id'."""
    names = set()
    for group in groups:
        depth = group[0].depth if group else 0
        parts = split(group, ":", depth)
        if any(len(part) != 1 or part[0].kind != "name" for part in parts):
            raise FormulaError(
                f"After | comes the column that names curves, {_EXAMPLE}; or several, as in "
                "site:id."
            )
        names.add(":".join(part[0].name for part in parts))
    if len(names) > 1:
        raise FormulaError(
            f"The formula groups by {listing(sorted(names))}. Keep the one column "
            "that names curves."
        )
    return names.pop() if names else None


# The algebra of terms


def _expand_to_some(tokens: Sequence[Token]) -> Terms:
    """The terms with an implied intercept; at least one must be left."""
    terms = _expand(tokens, intercept=True)
    if not terms:
        raise FormulaError(f"{join(tokens)!r} leaves no term. Keep at least a 1.")
    return terms


def _expand(tokens: Sequence[Token], intercept: bool) -> Terms:
    """The terms by order of interaction; `intercept` holds unless a 0 or a 1 says otherwise."""
    reader = _Reader(tokens, intercept)
    terms = reader.read_all()
    if reader.intercept:
        terms = [_INTERCEPT, *terms]
    return tuple(sorted(terms, key=len))


class _Reader:
    """Reads terms by recursive descent, and notes what a 0 or a 1 says of the intercept."""

    def __init__(self, tokens: Sequence[Token], intercept: bool) -> None:
        self.intercept = intercept
        self._tokens = tokens
        self._unread = _with_whole_factors(tokens)[::-1]  # the next one is last
        self._is_adding = True  # False under an odd number of minus signs

    def read_all(self) -> list[Term]:
        terms = self._operation(0)
        if self._unread:
            raise self._unreadable()
        return terms

    def _operation(self, level: int) -> list[Term]:
        """Operands joined by the operators of this level of precedence."""
        if level == len(_PRECEDENCE):
            return self._power()
        operators = _PRECEDENCE[level]
        starts_with_sign = level == 0 and self._peek() in operators
        left = [] if starts_with_sign else self._operation(level + 1)
        while self._peek() in operators:
            operator = self._unread.pop().text
            was_adding = self._is_adding
            if operator == "-":
                self._is_adding = not was_adding
            right = self._operation(level + 1)
            self._is_adding = was_adding
            left = _combine(operator, left, right)
        return left

    def _power(self) -> list[Term]:
        base = self._atom()
        if self._peek() not in _POWERS:
            return base
        self._unread.pop()
        power = self._peek()
        # Nine digits tell whether it is in range, and Python refuses to read thousands.
        if not power.isdecimal() or int(power[:9]) < 1:
            raise self._unreadable()
        if int(power[:9]) > MAX_FORMULA_TOKENS:
            raise FormulaError(f"The power {power} is above the limit of {MAX_FORMULA_TOKENS}.")
        self._unread.pop()
        terms = base
        for _ in range(min(int(power), len(base)) - 1):
            terms = _combine(":", base, terms)
        return terms

    def _atom(self) -> list[Term]:
        """A factor, a 0 or a 1, or terms in brackets."""
        if not self._unread:
            raise self._unreadable()
        token = self._unread.pop()
        if token.kind == "name":
            return [(token.text,)]
        if token.text in ("0", "1"):
            self._switch_intercept(token.text, is_added=self._is_adding)
            return []
        if token.text == "-" and self._peek() in ("0", "1"):  # as in `t + -1`
            digit = self._unread.pop().text
            self._switch_intercept(digit, is_added=not self._is_adding)
            return []
        if token.text == "(":
            terms = self._operation(0)
            if self._peek() == ")":
                self._unread.pop()
                return terms
        raise self._unreadable()

    def _switch_intercept(self, digit: str, is_added: bool) -> None:
        """+ 1 and - 0 bring the intercept; + 0 and - 1 remove it."""
        self.intercept = is_added if digit == "1" else not is_added

    def _peek(self) -> str:
        """The next symbol or number; empty before a factor and at the end."""
        if not self._unread or self._unread[-1].kind == "name":
            return ""
        return self._unread[-1].text

    def _unreadable(self) -> FormulaError:
        return FormulaError(
            f"Cannot read the terms {join(self._tokens)!r}. Join them with + - * : or /, "
            "and put arithmetic inside I()."
        )


def _combine(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    """The terms of `left operator right`."""
    if operator == "+":
        return _distinct(left + right)
    if operator == "-":
        removed = [set(term) for term in right]
        return [term for term in left if set(term) not in removed]
    if not (left and right):
        raise FormulaError(
            f"A 0 or a 1 alone cannot stand beside {operator}, where R would drop terms "
            "without a word. Write the terms out."
        )
    if operator == "/":
        outer = sum(left, ())
        return _distinct(left + [outer + term for term in right])
    if operator == "%in%":
        outer = sum(right, ())
        return _distinct([term + outer for term in left])

    if len(left) * len(right) > MAX_EXPANDED_TERMS:
        raise FormulaError(
            f"The formula expands past the limit of {MAX_EXPANDED_TERMS:,} terms. "
            "Use fewer interactions."
        )
    interactions = [a + b for a in left for b in right]
    if operator == ":":
        return _distinct(interactions)
    return _distinct(left + right + interactions)


def _distinct(terms: list[Term]) -> list[Term]:
    """Without repeats: a:a is a, and b:a is a:b."""
    by_factors: dict[frozenset[str], Term] = {}
    for term in terms:
        by_factors.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(by_factors.values())


def _with_whole_factors(tokens: Sequence[Token]) -> list[Token]:
    """The tokens with each call, such as `bs(t, df=5)`, joined into one name."""
    if not tokens:
        raise FormulaError(f"Terms are missing from the formula, {_EXAMPLE}.")

    def text_at(position: int) -> str:
        return tokens[position].text if 0 <= position < len(tokens) else ""

    joined = []
    start = 0
    while start < len(tokens):
        token = tokens[start]
        stop = start + 1
        if token.kind == "name":
            if text_at(stop) == "(":
                stop = closing(tokens, stop) + 1
            factor = Expression(join(tokens[start:stop]))
            if not factor.variables:
                raise FormulaError(f"The term {factor.text} uses no column. Remove it.")
            if factor.is_name and text_at(stop) in _POWERS and text_at(start - 1) != "-":
                raise FormulaError(
                    f"Among terms, ^ crosses factors and leaves {factor.text} as it "
                    f"is. For a power, write I({factor.text}^2)."
                )
            token = token._replace(text=factor.text)
        elif token.kind != "number" and token.text not in _SYMBOLS:
            raise FormulaError(
                f"{token.text} cannot stand among the terms. Put arithmetic inside "
                f"I(), and random effects in a term of their own, {_EXAMPLE}."
            )
        joined.append(token)
        start = stop
    if len(joined) > MAX_FORMULA_TOKENS:
        raise FormulaError(
            f"The terms are longer than the limit of {MAX_FORMULA_TOKENS} tokens. Use fewer."
        )
    return joined
