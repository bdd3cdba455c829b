"""The factors of a formula, and what they learn from the data: levels, scales and knots.

A factor is what a term multiplies: `bs(t, df=5):sex` has two. It is learned once, from the
training data, and then gives the same columns for any rows. `Numeric` gives one, `Categorical`
one for each level, and `Smooth` one for each function of a basis.
"""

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
from fdaclust.formula.expression import BASIS_CALLS, FACTOR_CALLS, Constant, Expression

Knots: TypeAlias = tuple[float, ...]
Domain: TypeAlias = tuple[float, float]

_NAMES_IN_R = {"Boundary.knots": "domain", "k": "size"}


@dataclass(frozen=True)
class Rows:
    """Named columns of one length; `where` words the place of some rows in errors."""

    columns: Mapping[str, Any]
    size: int
    where: Callable[[Array], str] = lambda rows: "at the given values"

    def values(self, expression: Expression) -> Array | pd.Categorical:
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
            place = self.where(np.flatnonzero(~np.isfinite(values)))
            raise DataError(
                f"{expression.text} is not finite {place}. Correct or drop those rows, or "
                "change the transformation."
            )
        return values.astype(float, copy=False)


# The three kinds of factor


@dataclass(frozen=True)
class _Learned:
    """What all factors have: their text in the formula."""

    text: str

    @cached_property
    def expression(self) -> Expression:
        return Expression(self.text)

    @property
    def label(self) -> str:
        """The text, but a column's name without any backticks."""
        return self.expression.variables[0] if self.expression.is_name else self.text


@dataclass(frozen=True)
class Numeric(_Learned):
    """One column of numbers."""

    centre: float = 0.0
    scale: float = 1.0

    def labels(self) -> list[str]:
        return [self.label]

    def evaluate(self, rows: Rows) -> Array:
        scaled = (rows.numbers(self.expression) - self.centre) / self.scale
        return scaled[:, None]


@dataclass(frozen=True)
class Categorical(_Learned):
    """One indicator column for each level."""

    levels: tuple[str, ...]

    def labels(self) -> list[str]:
        return [f"{self.label}[{level}]" for level in self.levels]

    def evaluate(self, rows: Rows) -> Array:
        codes, distinct = pd.factorize(pd.Series(rows.values(self.expression)))
        names = [level_name(level) for level in distinct]
        unseen = [name for name in names if name not in self.levels]
        if unseen:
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

    @property
    def n_dropped(self) -> int:
        """How many of the basis's first functions make way for the model's intercept."""
        return 0 if self.constant else 1

    def labels(self) -> list[str]:
        width = self.columns_at(np.array(self.basis._ends)).shape[1]
        if self.expression.call:
            return [f"{self.text}{j + 1}" for j in range(width)]
        names = self.basis._labels(self.label) or []
        if len(names) > self.n_dropped:
            return names[self.n_dropped :]
        return [f"{type(self.basis).__name__}({self.label}){j + 1}" for j in range(width)]

    def evaluate(self, rows: Rows) -> Array:
        return self.columns_at(rows.numbers(self.expression))

    def columns_at(self, x: Array, order: int = 0) -> Array:
        """The columns at these values of the variable, or their derivative of this order."""
        if self.constant:
            return self.basis._derivative(x, order)
        return self.basis._without_constant(x, order)


Factor: TypeAlias = Numeric | Categorical | Smooth


# Learning a factor


def learn_factors(
    terms: Iterable[Iterable[str]],
    rows: Rows,
    counts: Array,
    n_curves: float,
    known: Mapping[str, Factor] = {},
) -> dict[str, Factor]:
    """The factors of some terms, by their text, beside any that are `known`."""
    factors = dict(known)
    for term in terms:
        for text in term:
            if text not in factors:
                factors[text] = learn_factor(text, rows, counts, n_curves)
    return factors


def learn_factor(text: str, rows: Rows, counts: Array, n_curves: float) -> Factor:
    """Learn a factor's levels, knots or scale from rows that occur `counts` times."""
    expression = Expression(text)
    if expression.call in BASIS_CALLS:
        return _learn_smooth(expression, rows.numbers(expression), counts, n_curves)
    if expression.call in FACTOR_CALLS:
        levels = _levels(text, rows.values(expression))
        return Categorical(text, _in_chosen_order(expression, levels))
    if expression.call == "scale":
        if expression.options() != ([], {}):
            raise FormulaError(f"In {text}, give scale() the variable alone.")
        x = rows.numbers(expression)
        centre = float(counts @ x / counts.sum())
        variance = counts @ (x - centre) ** 2 / max(counts.sum() - 1, 1)
        return Numeric(text, centre, float(np.sqrt(variance)) or 1.0)
    values = rows.values(expression)
    if values.dtype.kind in "ObU":  # objects, truth values or text
        return Categorical(text, _levels(text, values))
    return Numeric(text)


def level_name(level: object) -> str:
    """A level as it is labelled."""
    # A column of whole numbers turns into floats as soon as one is missing.
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return str(level)


def _levels(text: str, values: Array | pd.Categorical) -> tuple[str, ...]:
    """A categorical column's own order of levels, or else the sorted one."""
    categories = pd.Categorical(values).remove_unused_categories().categories
    levels = tuple(dict.fromkeys(map(level_name, categories)))
    if not 2 <= len(levels) <= MAX_COLUMNS:
        raise ModelError(
            f"A factor needs 2 to {MAX_COLUMNS} levels, but {text} has {len(levels):,}: "
            f"{listing(levels, most=3)}. Drop it, or convert it to numbers."
        )
    return levels


def _in_chosen_order(call: Expression, levels: tuple[str, ...]) -> tuple[str, ...]:
    """The levels with relevel's `ref` first, or in the order of factor's `levels`."""
    is_relevel = call.call == "relevel"
    option = "ref" if is_relevel else "levels"
    positional, named = call.options()
    given = [*positional, *named.values()]
    if set(named) - {option} or len(given) > 1 or (is_relevel and not given):
        raise FormulaError(f"In {call.text}, give {call.call}() the variable and {option}=.")
    if not given:
        return levels

    chosen = [level_name(level) for level in np.ravel(given[0]).tolist()]
    # A reference must occur in the data; a list of levels must cover the data.
    unmatched = set(chosen) - set(levels) if is_relevel else set(levels) - set(chosen)
    if unmatched:
        raise FormulaError(
            f"In {call.text}, {option} does not match the levels {listing(levels)}."
        )
    return tuple(level for level in dict.fromkeys([*chosen, *levels]) if level in levels)


# Learning a basis


@dataclass(frozen=True)
class _Observed:
    """The distinct values under a basis call, and how often each occurs."""

    label: str
    values: Array
    counts: Array


def _learn_smooth(call: Expression, x: Array, counts: Array, n_curves: float) -> Smooth:
    """The factor of a call such as `bs(t, df=5)`, whose variable has the values `x`."""
    distinct, position = np.unique(x, return_inverse=True)
    observed = _Observed(call.text, distinct, np.bincount(position, counts))
    learner = _LEARNERS[str(call.call)]
    options = _options_by_name(call, learner)
    try:
        arguments = {name: _as_argument(name, value) for name, value in options.items()}
        basis = learner(observed, **arguments)._learn(distinct, counts.sum() / n_curves)
    except ModelError as error:
        raise ModelError(f"In {call.text}: {error}") from None
    return Smooth(call.text, basis, constant=bool(options.get("intercept", False)))


def _options_by_name(call: Expression, learner: Callable[..., Basis]) -> dict[str, Constant]:
    """Match the arguments of a call with the parameters of its learner."""
    positional, named = call.options()
    parameters = list(inspect.signature(learner).parameters)[1:]
    options = dict(zip(parameters, positional, strict=False))
    for name, value in named.items():
        parameter = _NAMES_IN_R.get(name, name)
        if parameter not in parameters:
            raise FormulaError(
                f"{call.call}() has no argument {name!r}. {suggestion(name, parameters)}"
            )
        options[parameter] = value
    if len(options) < len(positional) + len(named):
        raise FormulaError(f"{call.text} has too many arguments. Name each one once.")
    return options


def _as_argument(name: str, value: Constant) -> float | tuple[float, ...]:
    """Formulas compute in floats; give whole numbers back as such."""
    if name in ("knots", "domain"):
        return tuple(np.atleast_1d(value))
    if isinstance(value, str) or np.ndim(value):
        raise ModelError(f"{name} must be one number, TRUE or FALSE.")
    number = float(value)
    return int(number) if number.is_integer() else number


# One learner for each call. Its parameters after `x` are the call's arguments, in their order.


def _s(
    x: _Observed,
    size: int | None = None,
    period: float | None = None,
    knots: Knots | None = None,
    domain: Domain | None = None,
    degree: int = 3,
) -> Basis:
    return PSpline(size, period, knots, degree, domain=domain)


def _bs(
    x: _Observed,
    df: int | None = None,
    knots: Knots | None = None,
    degree: int = 3,
    intercept: bool = False,
    domain: Domain | None = None,
    n_knots: int | None = None,
) -> Basis:
    df_without_knots = check_count("degree", degree, 0, MAX_DEGREE)
    if intercept:
        df_without_knots += 1
    knots = _knots(x, df, df_without_knots, knots, n_knots, domain)
    return BSpline(degree, n_knots, knots, domain=domain)


def _ns(
    x: _Observed,
    df: int | None = None,
    knots: Knots | None = None,
    intercept: bool = False,
    domain: Domain | None = None,
    n_knots: int | None = None,
) -> Basis:
    df_without_knots = 2 if intercept else 1
    knots = _knots(x, df, df_without_knots, knots, n_knots, domain)
    return NaturalSpline(n_knots, knots, domain=domain)


def _tp(
    x: _Observed,
    df: int | None = None,
    knots: Knots | None = None,
    degree: int = 3,
    n_knots: int | None = None,
    domain: Domain | None = None,
) -> Basis:
    df_without_knots = check_count("degree", degree, 0, MAX_DEGREE)
    knots = _knots(x, df, df_without_knots, knots, n_knots, domain)
    return TruncatedPower(degree, n_knots, knots, domain=domain)


def _poly(x: _Observed, degree: int = 1, raw: bool = False) -> Basis:
    if raw:
        return Monomial(check_count("degree", degree, 1, MAX_DEGREE))
    return OrthogonalPolynomial.learn(x.values, x.counts, degree)


def _fourier(
    x: _Observed,
    n_harmonics: int = 1,
    period: float | None = None,
    domain: Domain | None = None,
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
    x: _Observed,
    df: int | None,
    df_without_knots: int,
    knots: Knots | None,
    n_knots: int | None,
    domain: Domain | None,
) -> Knots | None:
    """The given knots; or with `df`, as many as make it up, at quantiles as in R."""
    if df is None:
        return knots
    if knots is not None or n_knots is not None:
        raise ModelError("Give only one of df, knots and n_knots.")
    count = check_count("df", df, max(df_without_knots, 1), MAX_COLUMNS - 1) - df_without_knots

    low, high = BSpline(domain=domain).resolve(x.values)._ends
    inside = (x.values >= low) & (x.values <= high)
    values = x.values[inside]
    if df > len(values) or len(values) < 2:
        raise ModelError(
            f"df={df} needs more than the {len(values)} distinct values in the data. "
            f"Use at most df={max(len(values) - 1, 1)}, or poly() of that degree."
        )

    shares = np.arange(1, count + 1) / (count + 1)
    quantiles = _quantiles(values, x.counts[inside], shares)
    if np.any(np.diff([low, *quantiles, high]) <= 0):
        quantiles = np.quantile(values, shares)
        warn(
            f"In {x.label}, repeated values tie the knots at quantiles. They now stand "
            f"at quantiles of the distinct values: {listing(quantiles.round(6).tolist())}.",
            DataWarning,
        )
    return tuple(quantiles)


def _quantiles(values: Array, counts: Array, shares: Array) -> Array:
    """R's default quantiles of sorted `values`, each repeated `counts` times."""
    cumulative = np.cumsum(counts)
    rank = (cumulative[-1] - 1) * shares
    below = values[np.searchsorted(cumulative, np.floor(rank), side="right")]
    above = values[np.searchsorted(cumulative, np.ceil(rank), side="right")]
    return below + (rank - np.floor(rank)) * (above - below)
