"""The factors of a formula, and what they learn from the data: levels, scales, knots."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.bases import Basis, BSpline, Fourier, Monomial, NaturalSpline, PSpline
from fdaclust.bases.simple import OrthogonalPolynomial
from fdaclust.bases.splines import TruncatedPower
from fdaclust.control import MAX_COLUMNS, MAX_DEGREE
from fdaclust.errors import (
    DataError,
    DataWarning,
    FormulaError,
    ModelError,
    check_count,
    listing,
    suggestion,
    warn,
)
from fdaclust.formula.expression import BASIS_CALLS, FACTOR_CALLS, Expression

# --- The calls `s`, `bs`, `ns`, `poly`, `tp` and `fourier`, which learn a basis from data.


_NAMES_IN_R = {"Boundary.knots": "domain", "k": "size"}


@dataclass(frozen=True)
class _Observed:
    """The distinct values under a basis call, and how often each occurs."""

    label: str
    values: Array
    counts: Array


def learn_basis(
    call: Expression, x: Array, counts: Array, n_curves: float
) -> tuple[Basis, bool]:
    """The resolved basis of a call, and whether its columns include the constant."""
    distinct, position = np.unique(x, return_inverse=True)
    observed = _Observed(call.text, distinct, np.bincount(position, counts))
    learner = _LEARNERS[str(call.call)]
    positional, named = call.options()
    known = list(inspect.signature(learner).parameters)[1:]
    options = dict(zip(known, positional, strict=False))
    for name, value in named.items():
        option = _NAMES_IN_R.get(name, name)
        if option not in known:
            raise FormulaError(
                f"{call.call}() has no argument {name!r}. {suggestion(name, known)}"
            )
        options[option] = value
    if len(options) < len(positional) + len(named):
        raise FormulaError(f"{call.text} has too many arguments. Name each one once.")
    try:
        basis = learner(observed, **{k: _plain(k, v) for k, v in options.items()})
        return basis._learn(distinct, counts.sum() / n_curves), bool(
            options.get("intercept", False)
        )
    except ModelError as error:
        raise ModelError(f"In {call.text}: {error}") from None


def _plain(name: str, value: Any) -> Any:
    """Formulas compute in floats; give whole numbers back as such."""
    if name in ("knots", "domain"):
        return np.atleast_1d(value)
    if isinstance(value, str) or np.ndim(value):
        raise ModelError(f"{name} must be one number, TRUE or FALSE.")
    return int(value) if float(value).is_integer() else float(value)


def _s(
    x: _Observed,
    size: int | None = None,
    period: float | None = None,
    knots: Any = None,
    domain: Any = None,
    degree: int = 3,
) -> Basis:
    return PSpline(size, period, knots, degree, domain=domain)


def _bs(
    x: _Observed,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    domain: Any = None,
    n_knots: int | None = None,
) -> Basis:
    fixed = check_count("degree", degree, 0, MAX_DEGREE) + bool(intercept)
    knots = _knots(x, df, fixed, knots, n_knots, domain)
    return BSpline(degree, n_knots, knots, domain=domain)


def _ns(
    x: _Observed,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    domain: Any = None,
    n_knots: int | None = None,
) -> Basis:
    knots = _knots(x, df, 1 + bool(intercept), knots, n_knots, domain)
    return NaturalSpline(n_knots, knots, domain=domain)


def _tp(
    x: _Observed,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    n_knots: int | None = None,
    domain: Any = None,
) -> Basis:
    fixed = check_count("degree", degree, 0, MAX_DEGREE)
    knots = _knots(x, df, fixed, knots, n_knots, domain)
    return TruncatedPower(degree, n_knots, knots, domain=domain)


def _poly(x: _Observed, degree: int = 1, raw: bool = False) -> Basis:
    if raw:
        return Monomial(check_count("degree", degree, 1, MAX_DEGREE))
    return OrthogonalPolynomial.learn(x.values, x.counts, degree)


def _fourier(
    x: _Observed, n_harmonics: int = 1, period: float | None = None, domain: Any = None
) -> Basis:
    return Fourier(n_harmonics, period, domain=domain)


_LEARNERS: dict[str, Callable[..., Basis]] = {
    "s": _s,
    "bs": _bs,
    "ns": _ns,
    "tp": _tp,
    "poly": _poly,
    "fourier": _fourier,
}


def _knots(
    x: _Observed, df: int | None, fixed: int, knots: Any, n_knots: Any, domain: Any
) -> Any:
    """The given knots, or those at quantiles that `df` asks for beyond `fixed`."""
    if df is None:
        return knots
    if knots is not None or n_knots is not None:
        raise ModelError("Give only one of df, knots and n_knots.")
    count = check_count("df", df, max(fixed, 1), MAX_COLUMNS - 1) - fixed
    low, high = BSpline(domain=domain).resolve(x.values)._ends
    inside = (x.values >= low) & (x.values <= high)
    values, counts = x.values[inside], x.counts[inside]
    if df > len(values) or len(values) < 2:
        raise ModelError(
            f"df={df} needs more than the {len(values)} distinct values in the data. "
            f"Use at most df={max(len(values) - 1, 1)}, or poly() of that degree."
        )
    shares = np.arange(1, count + 1) / (count + 1)
    knots = _quantiles(values, counts, shares)
    if np.any(np.diff([low, *knots, high]) <= 0):
        knots = np.quantile(values, shares)
        warn(
            f"In {x.label}, repeated values tie the knots at quantiles. They now stand "
            f"at quantiles of the distinct values: {listing(knots.round(6).tolist())}.",
            DataWarning,
        )
    return knots


def _quantiles(values: Array, counts: Array, shares: Array) -> Array:
    """R's default quantiles of sorted `values`, each repeated `counts` times."""
    cumulative = np.cumsum(counts)
    rank = (cumulative[-1] - 1) * shares
    below = values[np.searchsorted(cumulative, np.floor(rank), side="right")]
    above = values[np.searchsorted(cumulative, np.ceil(rank), side="right")]
    return below + (rank - np.floor(rank)) * (above - below)


# --- The factors of a formula, once they have learned what they need from the data.


@dataclass(frozen=True)
class Rows:
    """Named columns of one length; `where` words the place of some rows in errors."""

    columns: Mapping[str, Any]
    size: int
    where: Callable[[Array], str] = lambda rows: "at the given values"

    def values(self, expression: Expression) -> Any:
        """An expression's value in each row."""
        values = expression.values(self.columns)
        if np.shape(values) != (self.size,):
            raise FormulaError(f"{expression.text} must give one value for each row.")
        return values

    def numbers(self, expression: Expression) -> Array:
        """An expression's value in each row, as finite floats."""
        values = np.asarray(self.values(expression))
        if values.dtype.kind not in "iufb":
            raise DataError(
                f"{expression.text} needs numbers, not text or dates. Convert the "
                "column, or for categories write factor(name)."
            )
        if not np.isfinite(values).all():
            raise DataError(
                f"{expression.text} is not finite "
                f"{self.where(np.flatnonzero(~np.isfinite(values)))}. Correct or "
                "drop those rows, or change the transformation."
            )
        return values.astype(float, copy=False)


@dataclass(frozen=True)
class _Learned:
    text: str

    @cached_property
    def expression(self) -> Expression:
        return Expression(self.text)

    @property
    def label(self) -> str:
        return self.expression.variables[0] if self.expression.is_name else self.text


@dataclass(frozen=True)
class Numeric(_Learned):
    """One column of numbers."""

    centre: float = 0.0
    scale: float = 1.0

    def labels(self) -> list[str]:
        return [self.label]

    def evaluate(self, rows: Rows) -> Array:
        return ((rows.numbers(self.expression) - self.centre) / self.scale)[:, None]


@dataclass(frozen=True)
class Categorical(_Learned):
    """One indicator column for each level."""

    levels: tuple[str, ...]

    def labels(self) -> list[str]:
        return [f"{self.label}[{level}]" for level in self.levels]

    def evaluate(self, rows: Rows) -> Array:
        codes, seen = pd.factorize(pd.Series(rows.values(self.expression)))
        names = [level_name(level) for level in seen]
        if unseen := [name for name in names if name not in self.levels]:
            raise DataError(
                f"{self.label} has the level {listing(unseen)}, which the fit never "
                f"saw. Use one of {listing(self.levels)}, or fit again with it."
            )
        positions = np.array([self.levels.index(name) for name in names])
        return np.eye(len(self.levels))[positions[codes]]


@dataclass(frozen=True)
class Smooth(_Learned):
    """The columns of a basis, with or without the constant among them."""

    basis: Basis
    constant: bool

    def labels(self) -> list[str]:
        width = self._columns(np.array(self.basis._ends)).shape[1]
        if self.expression.call:
            return [f"{self.text}{j + 1}" for j in range(width)]
        return (self.basis._labels(self.label) or [])[not self.constant :] or [
            f"{type(self.basis).__name__}({self.label}){j + 1}" for j in range(width)
        ]

    def evaluate(self, rows: Rows) -> Array:
        return self._columns(rows.numbers(self.expression))

    def _columns(self, x: Array, order: int = 0) -> Array:
        if self.constant:
            return self.basis._derivative(x, order)
        return self.basis._without_constant(x, order)


Factor: TypeAlias = Numeric | Categorical | Smooth


def learn_factor(text: str, rows: Rows, counts: Array, n_curves: float) -> Factor:
    """Learn a factor's levels, knots or scale from rows that occur `counts` times."""
    expression = Expression(text)
    if expression.call in BASIS_CALLS:
        return Smooth(
            text, *learn_basis(expression, rows.numbers(expression), counts, n_curves)
        )
    if expression.call in FACTOR_CALLS:
        return Categorical(
            text, _chosen_order(expression, _levels(text, rows.values(expression)))
        )
    if expression.call and expression.options() != ([], {}):
        raise FormulaError(f"In {text}, give {expression.call}() the variable alone.")
    if expression.call == "scale":
        x = rows.numbers(expression)
        centre = float(counts @ x / counts.sum())
        spread = np.sqrt(counts @ (x - centre) ** 2 / max(counts.sum() - 1, 1))
        return Numeric(text, centre, float(spread) or 1.0)
    values = rows.values(expression)
    if values.dtype.kind in "ObU":
        return Categorical(text, _levels(text, values))
    return Numeric(text)


def _levels(text: str, values: Any) -> tuple[str, ...]:
    """A categorical column's own order of levels, or else the sorted one."""
    found = pd.Categorical(values).remove_unused_categories().categories
    levels = tuple(dict.fromkeys(map(level_name, found)))
    if not 2 <= len(levels) <= MAX_COLUMNS:
        raise ModelError(
            f"A factor needs 2 to {MAX_COLUMNS} levels, but {text} has {len(levels):,}: "
            f"{listing(levels, most=3)}. Drop it, or convert it to numbers."
        )
    return levels


def _chosen_order(call: Expression, levels: tuple[str, ...]) -> tuple[str, ...]:
    """The levels after relevel's `ref`, or in the order of factor's `levels`."""
    (positional, named), option = call.options(), "ref" if call.call == "relevel" else "levels"
    given = [*positional, *named.values()]
    if set(named) - {option} or len(given) > 1 or (option == "ref" and not given):
        raise FormulaError(f"In {call.text}, give {call.call}() the variable and {option}=.")
    if not given:
        return levels
    first = list(dict.fromkeys(map(level_name, np.ravel(given[0]).tolist())))
    if set(first) - set(levels) if option == "ref" else set(levels) - set(first):
        raise FormulaError(
            f"In {call.text}, {option} does not match the levels {listing(levels)}."
        )
    return tuple(dict.fromkeys(each for each in (*first, *levels) if each in levels))


def level_name(level: object) -> str:
    """A level as it is labelled."""
    # A column of whole numbers turns into floats as soon as one is missing.
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return str(level)


def learn_factors(
    terms: Iterable[Iterable[str]],
    rows: Rows,
    counts: Array,
    n_curves: float,
    known: Mapping[str, Factor] = {},
) -> dict[str, Factor]:
    """Those of some terms, by their text, beside any that are `known`."""
    factors = dict(known)
    for text in (text for term in terms for text in term):
        if text not in factors:
            factors[text] = learn_factor(text, rows, counts, n_curves)
    return factors
