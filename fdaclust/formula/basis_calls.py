"""The calls `s`, `bs`, `ns`, `poly`, `tp` and `fourier`, which learn a basis from data."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.bases import Basis, BSpline, Fourier, Monomial, NaturalSpline, PSpline
from fdaclust.bases.polynomial import OrthogonalPolynomial
from fdaclust.bases.splines import TruncatedPower
from fdaclust.errors import (
    DataWarning,
    FormulaError,
    ModelError,
    check_count,
    listing,
    suggestion,
    warn,
)
from fdaclust.formula.expression import Expression
from fdaclust.limits import MAX_COLUMNS, MAX_DEGREE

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
