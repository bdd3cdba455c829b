"""Which variable is time, and which covariates are constant, follow time or move with it."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.errors import DataWarning, FormulaError, warn
from fdaclust.formula.expression import BASIS_CALLS, FACTOR_CALLS, Expression
from fdaclust.formula.factors import level_name
from fdaclust.formula.parse import Terms

# --- What columns are usually called.


ID_NAMES = frozenset(
    {"id", "ids", "idnum", "subject", "subject id", "subj", "patient", "patient id"}
    | {"participant", "individual", "curve", "series", "sample", "unit", "name"}
)
_UNITS = "second", "minute", "hour", "day", "week", "month", "year"
TIME_NAMES = frozenset(
    {"t", "time", "times", "date", "datetime", "timestamp", "age", "visit", "wave"}
    | {unit + s for unit in _UNITS for s in ("", "s")}
)
VALUE_NAMES = frozenset({"y", "value", "values", "response", "outcome"})


def fold(name: str) -> str:
    """A name without its letter case or its way of parting words."""
    return re.sub(r"[\s_.]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def bare(name: str) -> str:
    """A folded name without a unit in brackets, as in 'Time (min)'."""
    return fold(re.sub(r"[(\[].*[)\]]\s*$", "", name))


def usual_position(names: Sequence[str], usual: Collection[str]) -> int | None:
    """The only column with a usual name for some role; the plainest names go first."""
    matches = [i for i, each in enumerate(names) if bare(each) in usual]
    plainest = [i for i in matches if bare(names[i]) in ("id", "t", "time", "y")]
    matches = plainest or matches
    return matches[0] if len(matches) == 1 else None


def likeness_to_time(name: str) -> int:
    """3 for 't' or 'time', 2 for another usual name, 1 if it holds one, such as 'age65'."""
    if bare(name) in TIME_NAMES:
        return 3 if bare(name) in ("t", "time") else 2
    return int(not TIME_NAMES.isdisjoint(re.findall(r"[a-z]+", fold(name))))


def conditions_among(names: Sequence[object]) -> list[str]:
    """What a plate reader records beside its wells, such as 'Temp. [°C]' or 'Cycle Nr.'."""
    pattern = re.compile(r"\btemp(erature?)?\b|[°º]|\b(cycle|humidity|c?o2)\b", re.IGNORECASE)
    found = [n for n in names if isinstance(n, str) and pattern.search(n.replace("_", " "))]
    return found if len(found) <= 4 and 2 * len(found) < len(names) else []


# --- Covariates that are constant within curves, or are functions of time.


_FEWEST_ROWS = 30  # to see a function of times that are all distinct
_MOST_NODES = 500
EXACT = 1e-6  # of a column's range; allows for single precision
_FEW_DECIMALS = 0.002  # of a column's range, where no equal times show that it is rounded
ROUNDED = 0.05  # of a column's range; allows for a file's few decimals, in it and in time


def filled_within_curves(column: pd.Series, ids: pd.Series) -> pd.Series:
    """If no curve has two values, put each curve's one value in all its rows."""
    if not column.hasnans:
        return column
    by_curve = column.groupby(pd.factorize(ids)[0])
    return by_curve.transform("first") if by_curve.nunique().max() == 1 else column


def is_function_of(times: Array, values: Array, curve: Array, tolerance: float = EXACT) -> bool:
    """Whether equal times have equal values in all curves, and near times near values.

    Of N rows in order of time, a function takes steps whose squares sum to a few times its
    variance, however large N is. Any other covariate's sum grows with N.
    """
    order = np.argsort(times, kind="stable")
    ordered, firsts = values[order], np.flatnonzero(np.diff(times[order], prepend=-np.inf))
    ranges = np.maximum.reduceat(ordered, firsts) - np.minimum.reduceat(ordered, firsts)
    if not (steps := np.diff(ordered)).any() or ranges.max() > tolerance * np.ptp(values):
        return False
    is_smooth = len(times) >= _FEWEST_ROWS and steps @ steps < 10 * values.var()
    return bool(is_smooth or _are_mostly_shared(times, curve))


def _are_mostly_shared(times: Array, curve: Array) -> bool:
    """Whether most distinct times occur in several curves, other than by a few being copies."""
    schedule = np.bincount(curve, pd.util.hash_array(times) >> np.uint64(40))[curve]
    by_time = pd.DataFrame({"curve": curve, "schedule": schedule}).groupby(times).nunique()
    is_common = by_time["curve"] >= max(2, len(np.unique(curve)) / 10)
    return bool((is_common | (by_time["schedule"] > 1)).mean() >= 0.5)


def _degree(times: Array, values: Array, rounding: float) -> int:
    """The lowest of a polynomial that gives the values, exactly or but for rounding; or 0."""
    for degree in range(1, min(len(times) - 2, 5) + 1):
        error = np.polynomial.Polynomial.fit(times, values, degree)(times) - values
        # Rounding errors jump about, while those of too low a degree change slowly.
        is_rough = len(times) >= _FEWEST_ROWS and np.sum(np.diff(error) ** 2) > error @ error
        if np.abs(error).max() < (rounding if is_rough else EXACT) * np.ptp(values):
            return degree
    return 0


@dataclass(frozen=True)
class FunctionOfTime:
    """A covariate such as a ready-made square of time, known by its values at some times.

    Between them it is the polynomial of `degree` through them, if they lie on one; else a
    level or an indicator keeps its last value, and a number is interpolated.
    """

    times: tuple[float, ...]
    values: tuple[Any, ...]
    degree: int = 0

    @classmethod
    def learn(
        cls, times: Array, column: Any, curve: Array, tolerance: float
    ) -> "FunctionOfTime | None":
        """None if the column is no such function, to within that share of its range."""
        values = np.asarray(column)
        is_number = values.dtype.kind in "iuf" and not isinstance(column, pd.Categorical)
        codes = values.astype(float) if is_number else pd.factorize(values)[0].astype(float)
        tolerance = tolerance if is_number else EXACT
        if values.dtype.kind in "mM" or not is_function_of(times, codes, curve, tolerance):
            return None
        nodes, first = np.unique(times, return_index=True)
        changes = np.flatnonzero(np.diff(codes[first], prepend=np.nan))
        kept = np.arange(0, len(nodes), -(-len(nodes) // _MOST_NODES))
        kept = np.union1d(
            kept, [len(nodes) - 1, *changes[: _MOST_NODES * (len(changes) < _MOST_NODES)]]
        )
        nodes, values = nodes[kept], (codes if is_number else values)[first[kept]]
        degree = _degree(nodes, values, max(tolerance, _FEW_DECIMALS)) if is_number else 0
        if degree and tolerance > EXACT:
            values = np.polynomial.Polynomial.fit(nodes, values, degree)(nodes)
        return cls(tuple(nodes.tolist()), tuple(values.tolist()), degree)

    def departs(self, times: Array, values: Array) -> Array:
        """Which points contradict it; between its own times, only a polynomial is sure."""
        own, is_sure = self(times), np.isin(times, self.times) | bool(self.degree)
        if own.dtype.kind != "f":
            return is_sure & (own.astype(object) != values.astype(object))
        return is_sure & (np.abs(own - values) > ROUNDED * np.ptp(np.r_[own, self.values]))

    def __call__(self, times: Array) -> Array:
        nodes, values = np.array(self.times), np.array(self.values)
        last = values[np.maximum(np.searchsorted(nodes, times, side="right") - 1, 0)]
        if values.dtype.kind != "f" or (len(np.unique(values)) <= 2 and not self.degree):
            return last
        if self.degree:
            between = np.polynomial.Polynomial.fit(nodes, values, self.degree)(times)
        else:
            from scipy.interpolate import PchipInterpolator

            between = PchipInterpolator(nodes, values)(times)
        return np.where(np.isin(times, nodes), last, between)


# --- Covariates that move with time, but not alike in all curves.


_FEWEST_CHECKS = 10  # points beyond the two that fix each curve's line
_MOST_LEVELS = 30


@dataclass(frozen=True)
class Interaction:
    """The product of a `function` of time and `partner`, or the indicator of its `level`."""

    function: FunctionOfTime
    partner: str
    level: str | None

    @classmethod
    def learn(
        cls,
        times: Array,
        values: Array,
        curve: Array,
        constants: Mapping[str, Any],
        tolerance: float,
    ) -> "Interaction | None":
        """None if it is no such product with any of the `constants` of curves."""
        for partner, level in _partners(constants):
            factor = _as_number(constants[partner], level)
            if (known := factor != 0).any() and not values[~known].any():
                ratio = values[known] / factor[known]
                if function := FunctionOfTime.learn(
                    times[known], ratio, curve[known], tolerance
                ):
                    return cls(function, partner, level)
        return None

    def __call__(self, times: Array, covariates: Mapping[str, Any]) -> Array:
        return self.function(times) * _as_number(covariates[self.partner], self.level)


@dataclass(frozen=True)
class OwnLine:
    """A line in time in each curve, as age is in follow-up; the mean line has these values.

    If the values are rounded, a curve's own slope would be noise, so the lines are parallel.
    """

    intercept: float
    slope: float
    is_parallel: bool = False

    @classmethod
    def learn(cls, times: Array, values: Array, curve: Array) -> "OwnLine | None":
        """None if some curve's values lie off a line, or too few could."""
        lines = _lines(times, values, curve, 0.0)
        error = np.abs(lines[0][curve] + lines[1][curve] * times - values).max()
        if error > EXACT * np.abs(values).max() or not lines[1].any():
            return None
        distinct = _by_curve(times, curve).nunique().to_numpy()
        if np.maximum(distinct - 2, 0).sum() < _FEWEST_CHECKS:
            return None
        slope = float(lines[1][distinct > 1].mean())
        return cls(float(_lines(times, values, curve, slope)[0].mean()), slope)

    @classmethod
    def learn_rounded(cls, times: Array, values: Array, curve: Array) -> "OwnLine | None":
        """None unless one slope leaves no more than rounding, as of an age in whole years."""
        centred = times - _by_curve(times, curve).transform("mean").to_numpy()
        if np.count_nonzero(centred) - len(np.unique(curve)) < _FEWEST_CHECKS:
            return None
        slope = float(centred @ values / (centred @ centred))
        change, level = abs(slope) * _ranges(times, curve).max(), values - slope * times
        # Whole numbers are off by up to 1, which tells little of a flag that switches once.
        is_whole = change > 1 and np.ptp(values) > 2 and not np.any(values % 1)
        if _ranges(level, curve).max() >= ROUNDED * change + is_whole:
            return None
        return cls(float(_by_curve(level, curve).mean().mean()), slope, True)

    def __call__(self, times: Array, covariates: Mapping[str, Any]) -> Array:
        return self.intercept + self.slope * times

    def continued(self, seen: Array, values: Array, curve: Array, times: Array) -> Array:
        """Each curve's own line at `times`, (n, T). A single point takes the mean slope."""
        if self.is_parallel:
            levels = _by_curve(values - self.slope * seen, curve).mean().to_numpy()
            return levels[:, None] + self.slope * times
        intercept, slope = _lines(seen, values, curve, self.slope)
        return intercept[:, None] + slope[:, None] * times


def learn_tie_to_time(
    times: Array, column: Any, curve: Array, constants: Mapping[str, Any]
) -> FunctionOfTime | Interaction | OwnLine | None:
    """How a covariate moves with time, if it does so exactly; or else, but for rounding."""
    if function := FunctionOfTime.learn(times, column, curve, EXACT):
        return function
    if isinstance(column, pd.Categorical) or column.dtype.kind not in "iuf":
        return None
    seen = times, column.astype(float), curve
    return (
        Interaction.learn(*seen, constants, EXACT)
        or OwnLine.learn(*seen)
        or FunctionOfTime.learn(*seen, ROUNDED)
        or Interaction.learn(*seen, constants, ROUNDED)
        or OwnLine.learn_rounded(*seen)
    )


def _by_curve(values: Array, curve: Array) -> Any:
    return pd.Series(values).groupby(curve)


def _ranges(values: Array, curve: Array) -> Any:
    groups = _by_curve(values, curve)
    return groups.max() - groups.min()


def _partners(constants: Mapping[str, Any]) -> Iterator[tuple[str, str | None]]:
    for name, column in constants.items():
        if column.dtype.kind in "iufb":
            yield name, None
        if len(levels := pd.unique(np.asarray(column))) <= _MOST_LEVELS:
            yield from ((name, level_name(each)) for each in levels)


def _as_number(column: Any, level: str | None) -> Array:
    if level is None:
        return np.asarray(column, dtype=float)
    codes, levels = pd.factorize(np.asarray(column))
    return np.array([level_name(each) == level for each in levels], dtype=float)[codes]


def _lines(times: Array, values: Array, curve: Array, slope: float) -> tuple[Array, Array]:
    """Each curve's intercept and slope by least squares; with one time, it has `slope`."""
    counts = np.bincount(curve)
    centre, mean = np.bincount(curve, times) / counts, np.bincount(curve, values) / counts
    centred = times - centre[curve]
    squares = np.bincount(curve, centred**2)
    products = np.bincount(curve, centred * (values - mean[curve]))
    has_two = squares > 1e-24 * centre**2
    slopes = np.where(has_two, products / np.where(has_two, squares, 1), slope)
    return mean - slopes * centre, slopes


# --- Which of a model's variables is time.


class Candidates(NamedTuple):
    """A model's variables in the order of its terms: under a basis, plain, or as factors."""

    smooth: Sequence[str] = ()
    plain: Sequence[str] = ()
    factors: Sequence[str] = ()

    @classmethod
    def of(cls, terms: Terms) -> "Candidates":
        kinds: tuple[list[str], list[str], list[str]] = [], [], []
        for each in (Expression(text) for term in terms for text in term):
            kind = 0 if each.call in BASIS_CALLS else 2 if each.call in FACTOR_CALLS else 1
            kinds[kind].extend(each.variables if each.outer_function != "offset" else [])
        return cls(*kinds)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.smooth, *self.plain, *self.factors]))


def find_time(candidates: Candidates, data: FunctionalData | pd.DataFrame, id: str) -> str:
    """Curves keep their own time, unless the model leaves it out or smooths another."""
    if isinstance(data, pd.DataFrame):
        found = choose_time(candidates, data.__getitem__, data[id])
    else:
        own = data.names.time
        others = [n for n in candidates.names if n != own and not access.is_constant(data, n)]
        smooths_another = own not in candidates.smooth and set(others) & set(candidates.smooth)
        if not others or (own in candidates.names and not smooths_another):
            return own
        varying = Candidates(candidates.smooth, candidates.plain)
        found = choose_time(
            varying, lambda n: access.column(data, n), access.column(data, id), own
        )
    if found is None:
        raise FormulaError(
            "No term is numeric and changes within curves, so time is unknown. Pass time=, "
            "or convert the time column to numbers or dates."
        )
    return found


def choose_time(
    candidates: Candidates, column: Callable[[str], Any], ids: Any, default: str | None = None
) -> str | None:
    """The likeliest time among the candidates' columns, or `default` if none can be one."""
    curve = pd.factorize(pd.Series(ids))[0]
    found = [_Column(name, column(name), curve) for name in candidates.names]
    found = [each for each in found if each.values is not None]
    varying = [each for each in found if each.varies]
    if not varying:
        # Where every curve has one point, nothing can vary.
        is_moot = found and default is None and len(np.unique(curve)) == len(curve)
        return found[0].name if is_moot else default
    numeric = [e for e in varying if e.name in (*candidates.smooth, *candidates.plain)]
    best = max(varying, key=lambda each: each.evidence)
    # A numeric term goes before a factor, unless only the factor looks like a time.
    if numeric and (
        best in numeric or max(e.evidence for e in numeric) > 1 or best.evidence < 3
    ):
        varying = numeric
    first, *others = varying
    chosen = first
    for other in others:
        if _displaces(other, chosen, candidates.smooth):
            chosen = other
    doubted = [
        e.name for e in varying if e is not chosen and _rivals(e, chosen, candidates.smooth)
    ]
    if doubted:
        warn(
            f"Took {chosen.name!r} for time, but it could be {doubted[0]!r}. Pass "
            f"time={chosen.name!r} or time={doubted[0]!r} to settle it.",
            DataWarning,
        )
    return chosen.name


class _Column:
    """What a column's values show, given the curve of each row."""

    def __init__(self, name: str, column: Any, curve: Array) -> None:
        self.name, self.likeness, self.curve = name, likeness_to_time(name), curve
        values = columns.plain(column)[0]
        self.values: Any = None
        if values.dtype.kind in "mM":
            self.likeness = 3
            self.values = np.where(pd.isna(values), np.nan, values.view(np.int64))
        elif values.dtype.kind in "iuf":
            self.values = values.astype(float)

    @cached_property
    def _by_curve(self) -> Any:
        return pd.Series(self.values).groupby(self.curve)

    @cached_property
    def varies(self) -> bool:
        return bool((self._by_curve.max() > self._by_curve.min()).any())

    @cached_property
    def evidence(self) -> int:
        """Its name; 1 if it never repeats in a curve; 1 if curves share its values or start."""
        counts, distinct = self._by_curve.count(), self._by_curve.nunique()
        is_shared = pd.Series(self.values).nunique() <= 2 * counts.max()
        return (
            self.likeness
            + counts.equals(distinct)
            + (is_shared or self._by_curve.min().nunique() == 1)
        )

    def keeps_step_with(self, other: "_Column") -> bool:
        """Whether it never falls as the other rises within a curve, like age and follow-up."""
        order = np.lexsort((self.values, other.values, self.curve))
        return not np.any((np.diff(self.values[order]) < 0) & (np.diff(self.curve[order]) == 0))

    def follows(self, other: "_Column") -> bool:
        seen = ~np.isnan(self.values + other.values)
        return is_function_of(other.values[seen], self.values[seen], self.curve[seen])

    @property
    def unevenness(self) -> float:
        """How unequal its steps are; a square has a larger value than its root."""
        steps = np.diff(np.unique(self.values[~np.isnan(self.values)]))
        return round(float(steps.std() / steps.mean()), 6)


def _displaces(other: _Column, chosen: _Column, smooth: Sequence[str]) -> bool:
    if other.follows(chosen) != chosen.follows(other):
        return chosen.follows(other) and other.evidence >= chosen.evidence - 1
    if chosen.name in smooth and other.name not in smooth:
        return False
    if other.follows(chosen):
        return (other.likeness, -other.unevenness) > (chosen.likeness, -chosen.unevenness)
    are_both_clocks = chosen.keeps_step_with(other) and other.keeps_step_with(chosen)
    return other.evidence > chosen.evidence and not (
        are_both_clocks and other.likeness <= chosen.likeness
    )


def _rivals(other: _Column, chosen: _Column, smooth: Sequence[str]) -> bool:
    if other.evidence < chosen.evidence or other.follows(chosen):
        return False
    if chosen.name in smooth and other.name not in smooth:
        return other.evidence > chosen.evidence and not chosen.keeps_step_with(other)
    return True
