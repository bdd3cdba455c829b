"""Which variable is time, and which covariates are constant, follow time or move with it.

A mean curve or a forecast needs each covariate at new times. One that is tied to time must
move with it, in one of three ways for curve i:

    `FunctionOfTime`   x(t) = g(t)        a ready-made square of time
    `Interaction`      x(t) = g(t) zᵢ     a ready-made product of time and treatment
    `OwnLine`          x(t) = aᵢ + bᵢ t   age during follow-up

Throughout, `curve` numbers the curve of each row.
"""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from pandas.api.typing import SeriesGroupBy

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.curves.columns import Restored, Vector
from fdaclust.errors import DataWarning, FormulaError, warn
from fdaclust.formula.expression import BASIS_CALLS, FACTOR_CALLS, Expression
from fdaclust.formula.factors import level_name
from fdaclust.formula.parse import Terms

ID_NAMES = frozenset(
    {"id", "ids", "idnum", "subject", "subject id", "subj", "patient", "patient id"}
    | {"participant", "individual", "curve", "series", "sample", "unit", "name"}
)
_UNITS = "second", "minute", "hour", "day", "week", "month", "year"
TIME_NAMES = frozenset(
    {"t", "time", "times", "date", "datetime", "timestamp", "age", "visit", "wave"}
    | {unit + ending for unit in _UNITS for ending in ("", "s")}
)
VALUE_NAMES = frozenset({"y", "value", "values", "response", "outcome"})
_CONDITION = re.compile(r"\btemp(erature?)?\b|[°º]|\b(cycle|humidity|c?o2)\b", re.IGNORECASE)

# Tolerances, as shares of a column's range.
EXACT = 1e-6  # allows for single precision
ROUNDED = 0.05  # allows for a file's few decimals, in the column and in time
_FEW_DECIMALS = 0.002  # where no equal times show that the column is rounded

_FEWEST_ROWS = 30  # to see a function of times that are all distinct
_FEWEST_CHECKS = 10  # points beyond the two that fix each curve's line
_MOST_NODES = 500  # evenly spread times at which a function is kept
_MOST_DEGREE = 5  # of a polynomial that is recognised
_MOST_LEVELS = 30  # of a covariate whose levels are tried as partners in an interaction


# What columns are usually called


def fold(name: str) -> str:
    """A name without its letter case or its way of parting words."""
    return re.sub(r"[\s_.]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def bare(name: str) -> str:
    """A folded name without a unit in brackets, as in 'Time (min)'."""
    return fold(re.sub(r"[(\[].*[)\]]\s*$", "", name))


def usual_position(names: Sequence[str], usual: Collection[str]) -> int | None:
    """The only column with a usual name for some role; the plainest names go first."""
    matches = [i for i, name in enumerate(names) if bare(name) in usual]
    plainest = [i for i in matches if bare(names[i]) in ("id", "t", "time", "y")]
    matches = plainest or matches
    return matches[0] if len(matches) == 1 else None


def likeness_to_time(name: str) -> int:
    """3 for 't' or 'time', 2 for another usual name, 1 if it holds one, such as 'age65'."""
    if bare(name) in ("t", "time"):
        return 3
    if bare(name) in TIME_NAMES:
        return 2
    words = re.findall(r"[a-z]+", fold(name))
    return 1 if TIME_NAMES.intersection(words) else 0


def conditions_among(names: Sequence[object]) -> list[str]:
    """What a plate reader records beside its wells, such as 'Temp. [°C]' or 'Cycle Nr.'."""
    texts = [name for name in names if isinstance(name, str)]
    conditions = [name for name in texts if _CONDITION.search(name.replace("_", " "))]
    # If there are many, they are the curves themselves.
    are_few = len(conditions) <= 4 and 2 * len(conditions) < len(names)
    return conditions if are_few else []


# Which variable is time


class Candidates(NamedTuple):
    """A model's variables in the order of its terms: under a basis, plain, or as factors."""

    smooth: Sequence[str] = ()
    plain: Sequence[str] = ()
    factors: Sequence[str] = ()

    @classmethod
    def of(cls, terms: Terms) -> "Candidates":
        smooth: list[str] = []
        plain: list[str] = []
        factors: list[str] = []
        for term in terms:
            for expression in map(Expression, term):
                if expression.call in BASIS_CALLS:
                    smooth += expression.variables
                elif expression.call in FACTOR_CALLS:
                    factors += expression.variables
                elif expression.outer_function != "offset":
                    plain += expression.variables
        return cls(smooth, plain, factors)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.smooth, *self.plain, *self.factors]))


def find_time(candidates: Candidates, data: FunctionalData | pd.DataFrame, id: str) -> str:
    """The name of the time in a table or in curves."""
    if isinstance(data, pd.DataFrame):
        time = choose_time(candidates, lambda name: data[name], data[id])
    else:
        time = _time_of_curves(candidates, data, id)
    if time is None:
        raise FormulaError(
            "No term is numeric and changes within curves, so time is unknown. Pass time=, "
            "or convert the time column to numbers or dates."
        )
    return time


def _time_of_curves(candidates: Candidates, curves: FunctionalData, id: str) -> str | None:
    """Curves keep their own time, unless the model leaves it out or smooths another."""
    time = curves.names.time
    others = [
        name
        for name in candidates.names
        if name != time and not access.is_constant(curves, name)
    ]
    if not others:
        return time
    smooths_another = time not in candidates.smooth and any(
        name in candidates.smooth for name in others
    )
    if time in candidates.names and not smooths_another:
        return time
    return choose_time(
        candidates._replace(factors=()),
        lambda name: access.column(curves, name),
        access.column(curves, id),
        default=time,
    )


def choose_time(
    candidates: Candidates,
    column: Callable[[str], Vector],
    ids: Vector,
    default: str | None = None,
) -> str | None:
    """The likeliest time among the candidates' columns, or `default` if none can be one."""
    curve, _ = pd.factorize(pd.Series(ids))
    possible = []
    for name in candidates.names:
        values, _ = columns.plain(column(name))
        if values.dtype.kind in "iufmM":  # numbers, durations or dates
            possible.append(_Column(name, values, curve))

    varying = [each for each in possible if each.varies]
    if not varying:
        # Where every curve has one point, nothing can vary.
        if possible and default is None and len(np.unique(curve)) == len(curve):
            return possible[0].name
        return default

    contenders = _contenders(varying, candidates)
    chosen = contenders[0]
    for other in contenders[1:]:
        if _displaces(other, chosen, candidates.smooth):
            chosen = other

    rivals = [
        other.name
        for other in contenders
        if other is not chosen and _rivals(other, chosen, candidates.smooth)
    ]
    if rivals:
        warn(
            f"Took {chosen.name!r} for time, but it could be {rivals[0]!r}. Pass "
            f"time={chosen.name!r} or time={rivals[0]!r} to settle it.",
            DataWarning,
        )
    return chosen.name


class _Column:
    """What a column of numbers, dates or durations shows of being the time."""

    def __init__(self, name: str, values: Array, curve: Array) -> None:
        self.name = name
        self.curve = curve
        if values.dtype.kind in "mM":
            self.likeness = likeness_to_time("time")  # whatever they are called
            self.values = np.where(pd.isna(values), np.nan, values.view(np.int64))
        else:
            self.likeness = likeness_to_time(name)
            self.values = values.astype(float)
        self._by_curve = _by_curve(self.values, curve)

    @cached_property
    def varies(self) -> bool:
        """Whether it changes within some curve."""
        return bool((self._by_curve.max() > self._by_curve.min()).any())

    @cached_property
    def evidence(self) -> int:
        """From 0 to 5: the likeness of its name, and a point for each sign of a time."""
        counts = self._by_curve.count()
        never_repeats = counts.equals(self._by_curve.nunique())
        curves_share_values = pd.Series(self.values).nunique() <= 2 * counts.max()
        score = self.likeness
        if never_repeats:
            score += 1
        if curves_share_values or self._by_curve.min().nunique() == 1:  # or share their start
            score += 1
        return score

    @property
    def unevenness(self) -> float:
        """How unequal its steps are; a square has a larger value than its root."""
        steps = np.diff(np.unique(self.values[~np.isnan(self.values)]))
        return round(float(steps.std() / steps.mean()), 6)

    def keeps_step_with(self, other: "_Column") -> bool:
        """Whether it never falls as the other rises within a curve, like age and follow-up."""
        order = np.lexsort((self.values, other.values, self.curve))
        falls = np.diff(self.values[order]) < 0
        is_same_curve = np.diff(self.curve[order]) == 0
        return not np.any(falls & is_same_curve)

    def follows(self, other: "_Column") -> bool:
        """Whether it is a function of the other."""
        seen = ~np.isnan(self.values + other.values)
        return is_function_of(other.values[seen], self.values[seen], self.curve[seen])


def _contenders(varying: list[_Column], candidates: Candidates) -> list[_Column]:
    """A numeric term goes before a factor, unless only the factor looks like a time."""
    numeric = [each for each in varying if each.name in (*candidates.smooth, *candidates.plain)]
    if not numeric:
        return varying
    only_a_factor_looks_like_time = (
        max(each.evidence for each in numeric) <= 1
        and max(each.evidence for each in varying) >= 3
    )
    return varying if only_a_factor_looks_like_time else numeric


def _displaces(other: _Column, chosen: _Column, smooth: Sequence[str]) -> bool:
    """Whether a later term is a likelier time than the one chosen so far."""
    other_follows = other.follows(chosen)
    chosen_follows = chosen.follows(other)
    if other_follows != chosen_follows:
        # Time is what the other is a function of.
        return chosen_follows and other.evidence >= chosen.evidence - 1
    if chosen.name in smooth and other.name not in smooth:
        return False
    if other_follows:
        # Each is a function of the other, like t and t²: the name decides, then even steps.
        return (other.likeness, -other.unevenness) > (chosen.likeness, -chosen.unevenness)
    are_both_clocks = chosen.keeps_step_with(other) and other.keeps_step_with(chosen)
    if are_both_clocks and other.likeness <= chosen.likeness:
        return False
    return other.evidence > chosen.evidence


def _rivals(other: _Column, chosen: _Column, smooth: Sequence[str]) -> bool:
    """Whether another column could as well be the time, so that the user should be told."""
    if other.evidence < chosen.evidence or other.follows(chosen):
        return False
    if chosen.name in smooth and other.name not in smooth:
        return other.evidence > chosen.evidence and not chosen.keeps_step_with(other)
    return True


# Covariates that are constant within curves, or are functions of time


def filled_within_curves(column: pd.Series, ids: pd.Series) -> pd.Series:
    """If no curve has two values, put each curve's one value in all its rows."""
    if not column.hasnans:
        return column
    by_curve = column.groupby(pd.factorize(ids)[0])
    return by_curve.transform("first") if by_curve.nunique().max() == 1 else column


@dataclass(frozen=True)
class FunctionOfTime:
    """A covariate such as a ready-made square of time, known by its values at some times.

    Between them it is the polynomial of `degree` through them, if they lie on one; else a
    level or an indicator keeps its last value, and a number is interpolated.
    """

    times: tuple[float, ...]
    values: tuple[float | str, ...]
    degree: int = 0

    @classmethod
    def learn(
        cls, times: Array, column: Restored, curve: Array, tolerance: float
    ) -> "FunctionOfTime | None":
        """None if the column is no such function, to within that share of its range."""
        values = np.asarray(column)
        if values.dtype.kind in "mM":
            return None
        is_number = values.dtype.kind in "iuf" and not isinstance(column, pd.Categorical)
        if is_number:
            values = values.astype(float)
            numbers = values
        else:
            numbers = pd.factorize(values)[0].astype(float)
            tolerance = EXACT  # levels are not rounded
        if not is_function_of(times, numbers, curve, tolerance):
            return None

        nodes, rows = np.unique(times, return_index=True)
        kept = _thinned(numbers[rows])
        nodes = nodes[kept]
        values = values[rows[kept]]
        degree = _degree(nodes, values, max(tolerance, _FEW_DECIMALS)) if is_number else 0
        if degree and tolerance > EXACT:
            values = Polynomial.fit(nodes, values, degree)(nodes)  # without the rounding
        return cls(tuple(nodes.tolist()), tuple(values.tolist()), degree)

    def __call__(self, times: Array) -> Array:
        nodes = np.array(self.times)
        values = np.array(self.values)
        last = values[np.maximum(np.searchsorted(nodes, times, side="right") - 1, 0)]
        if values.dtype.kind != "f":  # levels
            return last
        if self.degree:
            between = Polynomial.fit(nodes, values, self.degree)(times)
        elif len(np.unique(values)) <= 2:  # an indicator
            return last
        else:
            from scipy.interpolate import PchipInterpolator

            between = PchipInterpolator(nodes, values)(times)
        return np.where(np.isin(times, nodes), last, between)

    def departs(self, times: Array, values: Array) -> Array:
        """Which points contradict it; between its own times, only a polynomial is sure."""
        expected = self(times)
        if expected.dtype.kind == "f":
            tolerance = ROUNDED * np.ptp(np.r_[expected, self.values])
            differs = np.abs(expected - values) > tolerance
        else:
            differs = expected.astype(object) != values.astype(object)
        if self.degree:
            return differs
        return differs & np.isin(times, self.times)


def is_function_of(times: Array, values: Array, curve: Array, tolerance: float = EXACT) -> bool:
    """Whether equal times have equal values in all curves, and near times near values.

    Of N rows in order of time, a function takes steps whose squares sum to a few times its
    variance, however large N is. Any other covariate's sum grows with N.
    """
    order = np.argsort(times, kind="stable")
    ordered = values[order]
    starts = np.flatnonzero(np.diff(times[order], prepend=-np.inf))  # of each distinct time
    ranges = np.maximum.reduceat(ordered, starts) - np.minimum.reduceat(ordered, starts)
    steps = np.diff(ordered)
    if not steps.any() or ranges.max() > tolerance * np.ptp(values):
        return False
    is_smooth = len(times) >= _FEWEST_ROWS and steps @ steps < 10 * values.var()
    return bool(is_smooth or _are_mostly_shared(times, curve))


def _are_mostly_shared(times: Array, curve: Array) -> bool:
    """Whether most distinct times occur in several curves, other than by a few being copies."""
    # Curves with the same times have the same sum of hashes. Those of 24 bits add up exactly.
    hashes = pd.util.hash_array(times) >> np.uint64(40)
    schedule = np.bincount(curve, hashes)[curve]
    by_time = pd.DataFrame({"curve": curve, "schedule": schedule}).groupby(times).nunique()
    is_common = by_time["curve"] >= max(2, len(np.unique(curve)) / 10)
    is_shared = is_common | (by_time["schedule"] > 1)
    return bool(is_shared.mean() >= 0.5)


def _thinned(values: Array) -> Array:
    """Which of a function's values to keep: an even spread, the last, and any few changes."""
    stride = ceil(len(values) / _MOST_NODES)
    kept = np.union1d(np.arange(0, len(values), stride), [len(values) - 1])
    changes = np.flatnonzero(np.diff(values, prepend=np.nan))
    if len(changes) < _MOST_NODES:
        return np.union1d(kept, changes)
    return kept


def _degree(times: Array, values: Array, rounding: float) -> int:
    """The lowest of a polynomial that gives the values, exactly or but for rounding; or 0."""
    for degree in range(1, min(len(times) - 2, _MOST_DEGREE) + 1):
        error = Polynomial.fit(times, values, degree)(times) - values
        # Rounding errors jump about, while those of too low a degree change slowly.
        is_rough = len(times) >= _FEWEST_ROWS and np.sum(np.diff(error) ** 2) > error @ error
        tolerance = rounding if is_rough else EXACT
        if np.abs(error).max() < tolerance * np.ptp(values):
            return degree
    return 0


# Covariates that move with time, but not alike in all curves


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
        constants: Mapping[str, Restored],
        tolerance: float,
    ) -> "Interaction | None":
        """None if it is no such product with any of the `constants` of curves."""
        for partner, level in _partners(constants):
            factor = _as_number(constants[partner], level)
            nonzero = factor != 0
            if not nonzero.any() or values[~nonzero].any():
                continue
            ratio = values[nonzero] / factor[nonzero]
            function = FunctionOfTime.learn(times[nonzero], ratio, curve[nonzero], tolerance)
            if function is not None:
                return cls(function, partner, level)
        return None

    def __call__(self, times: Array, covariates: Mapping[str, Restored]) -> Array:
        return self.function(times) * _as_number(covariates[self.partner], self.level)


def _partners(constants: Mapping[str, Restored]) -> Iterator[tuple[str, str | None]]:
    """What may multiply a function of time: a number as it is, or a level's indicator."""
    for name, column in constants.items():
        if column.dtype.kind in "iufb":
            yield name, None
        levels = pd.unique(np.asarray(column))
        if len(levels) <= _MOST_LEVELS:
            for level in levels:
                yield name, level_name(level)


def _as_number(column: Restored, level: str | None) -> Array:
    """The column itself, or the indicator of one of its levels."""
    if level is None:
        return np.asarray(column, dtype=float)
    codes, levels = pd.factorize(np.asarray(column))
    indicator = np.array([level_name(each) == level for each in levels], dtype=float)
    return indicator[codes]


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
        intercepts, slopes = _lines(times, values, curve, default_slope=0.0)
        error = np.abs(intercepts[curve] + slopes[curve] * times - values).max()
        if error > EXACT * np.abs(values).max() or not slopes.any():
            return None
        n_times = _by_curve(times, curve).nunique().to_numpy()
        if np.maximum(n_times - 2, 0).sum() < _FEWEST_CHECKS:
            return None
        slope = float(slopes[n_times > 1].mean())
        intercepts, _ = _lines(times, values, curve, default_slope=slope)
        return cls(float(intercepts.mean()), slope)

    @classmethod
    def learn_rounded(cls, times: Array, values: Array, curve: Array) -> "OwnLine | None":
        """None unless one slope leaves no more than rounding, as of an age in whole years."""
        centred = times - _by_curve(times, curve).transform("mean").to_numpy()
        if np.count_nonzero(centred) - len(np.unique(curve)) < _FEWEST_CHECKS:
            return None
        slope = float(centred @ values / (centred @ centred))
        detrended = values - slope * times

        largest_change = abs(slope) * _largest_range(times, curve)
        tolerance = ROUNDED * largest_change
        # Whole numbers are off by up to 1, which tells little of a flag that switches once.
        if largest_change > 1 and np.ptp(values) > 2 and not np.any(values % 1):
            tolerance += 1
        if _largest_range(detrended, curve) >= tolerance:
            return None
        intercepts = _by_curve(detrended, curve).mean()
        return cls(float(intercepts.mean()), slope, is_parallel=True)

    def __call__(self, times: Array, covariates: Mapping[str, Restored]) -> Array:
        return self.intercept + self.slope * times

    def continued(self, seen: Array, values: Array, curve: Array, times: Array) -> Array:
        """Each curve's own line at `times`, (n, T). A single point takes the mean slope."""
        if self.is_parallel:
            intercepts = _by_curve(values - self.slope * seen, curve).mean().to_numpy()
            return intercepts[:, None] + self.slope * times
        intercepts, slopes = _lines(seen, values, curve, default_slope=self.slope)
        return intercepts[:, None] + slopes[:, None] * times


def learn_tie_to_time(
    times: Array, column: Restored, curve: Array, constants: Mapping[str, Restored]
) -> FunctionOfTime | Interaction | OwnLine | None:
    """How a covariate moves with time, if it does so exactly; or else, but for rounding."""
    function = FunctionOfTime.learn(times, column, curve, EXACT)
    if function is not None:
        return function
    if isinstance(column, pd.Categorical) or column.dtype.kind not in "iuf":
        return None
    values = column.astype(float)
    return (
        Interaction.learn(times, values, curve, constants, EXACT)
        or OwnLine.learn(times, values, curve)
        or FunctionOfTime.learn(times, values, curve, ROUNDED)
        or Interaction.learn(times, values, curve, constants, ROUNDED)
        or OwnLine.learn_rounded(times, values, curve)
    )


def _lines(
    times: Array, values: Array, curve: Array, default_slope: float
) -> tuple[Array, Array]:
    """Each curve's intercept and slope by least squares; with one time, the default slope."""
    counts = np.bincount(curve)
    mean_time = np.bincount(curve, times) / counts
    mean_value = np.bincount(curve, values) / counts
    centred = times - mean_time[curve]
    squares = np.bincount(curve, centred**2)
    products = np.bincount(curve, centred * (values - mean_value[curve]))
    has_two_times = squares > 1e-24 * mean_time**2  # beyond the rounding of the mean
    slopes = np.full(len(counts), default_slope, dtype=float)
    slopes[has_two_times] = products[has_two_times] / squares[has_two_times]
    return mean_value - slopes * mean_time, slopes


def _by_curve(values: Array, curve: Array) -> SeriesGroupBy:
    return pd.Series(values).groupby(curve)


def _largest_range(values: Array, curve: Array) -> float:
    """The most that the values change within one curve."""
    groups = _by_curve(values, curve)
    return (groups.max() - groups.min()).max()
