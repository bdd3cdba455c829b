"""Read a response's values, and check them against its family."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.blocks import CACHED_VALUES, Block, Columns, Points, concatenate
from fdaclust.core.model import Family, Levels, Regression
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.curves.columns import are_words
from fdaclust.design.design import Design
from fdaclust.errors import DataError, listing
from fdaclust.formula.expression import Expression

# --- Read curves on a common grid, a block of rows at a time.


_NOT_FINITE = "Correct these values, mark them as missing, or change the transformation."


class GridSummary(NamedTuple):
    """By time: the count, mean and sum of squares. By row: whether it has any value."""

    counts: Array
    means: Array
    squares: Array
    observed: Array

    @classmethod
    def combine(cls, parts: list["GridSummary"]) -> "GridSummary":
        counts, means, squares = (np.array([p[i] for p in parts]) for i in range(3))
        total = counts.sum(axis=0)
        mean = (counts * means).sum(axis=0) / np.maximum(total, 1)
        square = (squares + counts * (means - mean) ** 2).sum(axis=0)
        return cls(total, mean, square, np.concatenate([p.observed for p in parts]))


class Unusable(ArithmeticError):
    """The response cannot be used. Its arguments are the rows, the fault and the remedy."""

    def explain(self, response: str, ids: Array) -> DataError:
        rows, fault, remedy = self.args
        return DataError(f"{response} {fault} in curve {listing(ids[rows])}. {remedy}")


@dataclass(frozen=True)
class GridReader:
    """Turns raw rows of values into the response."""

    response: str
    value: str

    def summarise(self, family: Family, raw: Array, first_row: int) -> GridSummary:
        """The first pass, which fixes the standardisation."""
        parts = []
        for start, y in self._steps(raw):
            invalid, remedy = family.invalid(y, np.ones(1))
            if invalid.any() and (bad := (invalid & np.isfinite(y)).any(axis=1)).any():
                fault = f"has a value that family={family.name!r} cannot have,"
                raise Unusable(first_row + start + np.flatnonzero(bad), fault, remedy)
            mean = np.full(len(y), 1 / len(y)) @ y
            if np.isfinite(mean).all():
                y = y - mean
                counts, observed = (np.full(len(mean), len(y)), np.ones(len(y), dtype=bool))
            else:
                seen = ~np.isnan(raw[start : start + len(y)])
                bad = (seen & ~np.isfinite(y)).any(axis=1)
                if bad.any():
                    raise Unusable(
                        first_row + start + np.flatnonzero(bad), "is not finite", _NOT_FINITE
                    )
                counts, observed = seen.sum(axis=0), np.asarray(seen.any(axis=1))
                mean = np.where(seen, y, 0).sum(axis=0) / np.maximum(counts, 1)
                y = np.where(seen, y - mean, 0)
            parts.append(GridSummary(counts, mean, np.einsum("nm,nm->m", y, y), observed))
        return GridSummary.combine(parts)

    def reduce(
        self,
        raw: Array,
        profile: Array,
        component: Regression,
        columns: Columns,
        scale: float,
        is_orthonormal: bool,
    ) -> Block:
        """The second pass, which makes the model's block."""
        parts = [
            component.block_of_grid(
                columns, y * (1 / scale), profile[start : start + len(y)], is_orthonormal
            )
            for start, y in self._steps(raw)
        ]
        return concatenate(parts)

    def response_of(self, raw: Array) -> Array:
        """The response, after any transformation in the formula."""
        return np.asarray(self._expression.values({self.value: raw}), dtype=float)

    @cached_property
    def _expression(self) -> Expression:
        return Expression(self.response)

    def _steps(self, raw: Array) -> Iterator[tuple[int, Array]]:
        height = max(CACHED_VALUES // raw.shape[1], 16)
        for start in range(0, len(raw), height):
            yield start, self.response_of(raw[start : start + height])


# --- Check a response against its family, and turn a factor into numbers.


_MOST_READ = 5_000  # lazy curves, to learn a transformation


def levels_of(
    data: FunctionalData | pd.DataFrame,
    name: str,
    response: Expression,
    family: Family,
    is_event: bool,
) -> tuple[Any, ...]:
    """The levels of a response's column that is a factor, in their order; else nothing."""
    if not isinstance(data, pd.DataFrame):
        return ()
    column = data[name]
    if response.texts and response.variables == [name]:
        found = _levels(column, name)
        levels = found.order or found.values
        if levels and (unknown := response.texts - set(levels)):
            raise DataError(
                f"{name!r} has no level {listing(unknown)}. Use one of {listing(levels)}."
            )
        return levels
    if levels := family.levels(partial(_levels, column, name)):
        return levels
    words = column[:1000].dropna().unique().tolist()
    if is_event and are_words(words):
        spelled = {str(each).lower(): each for each in words}
        if len(spelled) == len(words) and spelled.keys() <= {"false", "true"}:
            return spelled.get("false", "false"), spelled.get("true", "true")
        raise DataError(
            f"Say which of {listing(words)} is the event, as in {name} == {words[-1]!r}."
        )
    if are_words(words) and pd.to_numeric(column, errors="coerce").isna().all():
        raise DataError(
            f"{name!r} must hold numbers, but has {listing(words)}. For two outcomes use "
            "family='binomial', and for ordered scores family='ordinal'."
        )
    return ()


def _levels(column: pd.Series, name: str) -> Levels:
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_factor and columns.plain(column)[0].dtype.kind != "O":
        return Levels(name, (), ())
    factor = pd.Categorical(column)
    levels = tuple(factor.remove_unused_categories().categories.tolist())
    # Text in alphabetical order is what astype("category") gives, and means nothing.
    is_alphabetical = all(isinstance(x, str) for x in levels) and list(levels) == sorted(levels)
    order = levels if is_factor and not is_alphabetical else ()
    return Levels(name, levels, tuple(factor.categories.tolist()) if factor.ordered else order)


def with_codes(data: Any, name: str, takes: Callable[[Array], bool]) -> Any:
    """A table in which a factor that a file made of labelled numbers is those again.

    Curves of which `name` is a covariate become a table. `takes` may refuse the numbers.
    """
    if isinstance(data, FunctionalData):
        if name not in data.covariates or access.is_lazy(data):
            return data
        data = data.to_long()
    codes = data.attrs.get(columns.CODES, {}).get(name) if name in data else None
    if not codes or not data[name].dropna().isin(list(codes)).all():
        return data
    numbers = data[name].astype(object).map(codes).astype(float)
    return data.assign(**{name: numbers}) if takes(numbers.dropna().unique()) else data


def coded(data: Any, name: str, levels: Sequence[Any]) -> Any:
    """A table whose response counts its levels from 0."""
    if not levels or not isinstance(data, pd.DataFrame) or name not in data:
        return data
    codes = pd.Index(levels).get_indexer(data[name].astype(object))
    if unknown := set(data[name][(codes < 0) & data[name].notna()]):
        raise DataError(
            f"{name!r} has the level {listing(unknown)}, which the fit never saw. Use one of "
            f"{listing(levels)}."
        )
    return data.assign(**{name: np.where(codes < 0, np.nan, codes)})


class TrainingValues(NamedTuple):
    """An array, which may be lazy, of the column `value` in the formula's `response`."""

    raw: Any
    response: str = "y"
    value: str = "y"
    bounds: Array = np.zeros((0, 0))

    def sample(self) -> Array:
        is_lazy = not isinstance(self.raw, np.ndarray)
        return self._finite(self.raw[:: 1 + is_lazy * (len(self.raw) // _MOST_READ)])

    def distinct(self) -> Array:
        return self._finite(np.unique(self.raw))

    def _finite(self, raw: Any) -> Array:
        values = GridReader(self.response, self.value).response_of(np.asarray(raw)).ravel()
        return values[np.isfinite(values)]


def check_response(family: Family, design: Design, points: Points, ids: Array) -> None:
    """Refuse values that the family cannot have, and name their curves."""
    invalid, remedy = family.at(points.columns).invalid(points.response, points.trials)
    if np.any(invalid):
        shown = "" if design.extras.trials else f" ({points.response[invalid][0]:g})"
        raise DataError(
            f"{design.response_label} has a value{shown} that family={family.name!r} cannot "
            f"have, in curve {listing(ids[points.sum_by_curve(1 * invalid) > 0])}. {remedy}"
        )


# --- Responses that a Gaussian model would misdescribe.


_HEAPED = 0.2  # the share of values at an end of their range
_FEW_VALUES = 7
_SMALL_COUNT = 10
_FEWEST_POINTS = 50


def better_family(values: Array) -> tuple[str, str] | None:
    """What is not Gaussian about a response, and the argument that models it."""
    if len(values) < _FEWEST_POINTS:
        return None
    distinct, counts = np.unique(values, return_counts=True)
    low, high = counts[[0, -1]] / len(values)
    are_whole = bool(np.all(distinct % 1 == 0))
    if len(distinct) == 2:
        return "takes only two values", "family='binomial'"
    if are_whole and 2 < len(distinct) <= _FEW_VALUES:
        return (
            f"takes only {len(distinct)} values",
            "family='ordinal' for scores, or family='poisson' for counts",
        )
    if are_whole and distinct[0] == 0 and low > max(_HEAPED, high):
        # Large counts above a baseline of zero are a signal, which least squares serves well.
        is_small = np.median(values[values > 0]) <= _SMALL_COUNT
        return (
            (
                f"looks like counts, {low:.0%} of them zero",
                "family='poisson', 'negbin' or 'zip'",
            )
            if is_small
            else None
        )
    ends = {"lower": (low, distinct[0]), "upper": (high, distinct[-1])}
    heaped = {side: end for side, (share, end) in ends.items() if share > _HEAPED}
    if heaped and len(distinct) > 1:
        limits = ", ".join(f"{side}={end:g}" for side, end in heaped.items())
        where = " and ".join(f"{end:g}" for end in heaped.values())
        return f"is heaped at {where}", f"family=fc.families.Censored({limits})"
    return None
