"""Read a response's values, turn a factor into numbers, and check them against the family."""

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

_MOST_READ = 5_000  # lazy curves, to learn a transformation

# When another family than the Gaussian is suggested
_FEWEST_POINTS = 50
_FEW_VALUES = 7
_SMALL_COUNT = 10
_HEAPED = 0.2  # the share of values at an end of their range


# Curves on one grid


class GridSummary(NamedTuple):
    """By time: the count, mean and sum of squares. By row: whether it has any value."""

    counts: Array
    means: Array
    squares: Array
    observed: Array

    @classmethod
    def combine(cls, parts: list["GridSummary"]) -> "GridSummary":
        """The summary of all rows, from those of consecutive runs of them."""
        counts = np.array([part.counts for part in parts])
        means = np.array([part.means for part in parts])
        squares = np.array([part.squares for part in parts])
        total = counts.sum(axis=0)
        mean = (counts * means).sum(axis=0) / np.maximum(total, 1)
        square = (squares + counts * (means - mean) ** 2).sum(axis=0)
        return cls(total, mean, square, np.concatenate([part.observed for part in parts]))


class Unusable(ArithmeticError):
    """The response cannot be used. Its arguments are the rows, the fault and the remedy."""

    def explain(self, response: str, ids: Array) -> DataError:
        rows, fault, remedy = self.args
        return DataError(f"{response} {fault} in curve {listing(ids[rows])}. {remedy}")


@dataclass(frozen=True)
class GridReader:
    """Turns raw rows of the column `value` into the formula's `response`, a few at a time."""

    response: str
    value: str

    def summarise(self, family: Family, raw: Array, first_row: int) -> GridSummary:
        """The first pass, which fixes the standardisation."""
        parts = []
        for rows, y in self._steps(raw):
            _refuse_invalid(family, y, first_row + rows.start)
            parts.append(_summary_of(y, raw[rows], first_row + rows.start))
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
            component.block_of_grid(columns, y * (1 / scale), profile[rows], is_orthonormal)
            for rows, y in self._steps(raw)
        ]
        return concatenate(parts)

    def response_of(self, raw: Array) -> Array:
        """The response, after any transformation in the formula."""
        return np.asarray(self._expression.values({self.value: raw}), dtype=float)

    @cached_property
    def _expression(self) -> Expression:
        return Expression(self.response)

    def _steps(self, raw: Array) -> Iterator[tuple[slice, Array]]:
        """Runs of rows that fit in the processor's cache, each with its response."""
        height = max(CACHED_VALUES // raw.shape[1], 16)
        for start in range(0, len(raw), height):
            rows = slice(start, min(start + height, len(raw)))
            yield rows, self.response_of(raw[rows])


def _refuse_invalid(family: Family, y: Array, first_row: int) -> None:
    invalid, remedy = family.invalid(y, np.ones(1))
    if not invalid.any():
        return
    is_faulty = (invalid & np.isfinite(y)).any(axis=1)
    if is_faulty.any():
        fault = f"has a value that family={family.name!r} cannot have,"
        raise Unusable(first_row + np.flatnonzero(is_faulty), fault, remedy)


def _summary_of(y: Array, raw: Array, first_row: int) -> GridSummary:
    """Of the response `y` of some `raw` rows. It must be finite unless these are missing."""
    mean = np.full(len(y), 1 / len(y)) @ y
    if np.isfinite(mean).all():  # so nothing is missing
        counts = np.full(len(mean), len(y))
        observed = np.ones(len(y), dtype=bool)
        centred = y - mean
    else:
        seen = ~np.isnan(raw)
        is_faulty = (seen & ~np.isfinite(y)).any(axis=1)
        if is_faulty.any():
            remedy = "Correct these values, mark them as missing, or change the transformation."
            raise Unusable(first_row + np.flatnonzero(is_faulty), "is not finite", remedy)
        counts = seen.sum(axis=0)
        observed = np.asarray(seen.any(axis=1))
        mean = np.where(seen, y, 0).sum(axis=0) / np.maximum(counts, 1)
        centred = np.where(seen, y - mean, 0)
    return GridSummary(counts, mean, np.einsum("nm,nm->m", centred, centred), observed)


# Responses that are factors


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
        return _compared_levels(column, name, response)
    if levels := family.levels(partial(_levels, column, name)):
        return levels
    words = column[:1000].dropna().unique().tolist()
    if not are_words(words):
        return ()
    if is_event:
        return _levels_of_status(words, name)
    if pd.to_numeric(column, errors="coerce").isna().all():
        raise DataError(
            f"{name!r} must hold numbers, but has {listing(words)}. For two outcomes use "
            "family='binomial', and for ordered scores family='ordinal'."
        )
    return ()


def _compared_levels(column: pd.Series, name: str, response: Expression) -> tuple[object, ...]:
    """For a response such as `status == 'dead'`, whose texts must be among them."""
    factor = _levels(column, name)
    levels = factor.order or factor.values
    unknown = response.texts - set(levels)
    if levels and unknown:
        raise DataError(
            f"{name!r} has no level {listing(unknown)}. Use one of {listing(levels)}."
        )
    return levels


def _levels_of_status(words: list[object], name: str) -> tuple[object, object]:
    """Only false and true, in any case, tell by themselves which is the event."""
    spelled = {str(word).lower(): word for word in words}
    if len(spelled) == len(words) and spelled.keys() <= {"false", "true"}:
        return spelled.get("false", "false"), spelled.get("true", "true")
    raise DataError(
        f"Say which of {listing(words)} is the event, as in {name} == {words[-1]!r}."
    )


def _levels(column: pd.Series, name: str) -> Levels:
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_factor and columns.plain(column)[0].dtype.kind != "O":
        return Levels(name, (), ())
    factor = pd.Categorical(column)
    levels = tuple(factor.remove_unused_categories().categories.tolist())
    # Text in alphabetical order is what astype("category") gives, and means nothing.
    is_alphabetical = all(isinstance(x, str) for x in levels) and list(levels) == sorted(levels)
    if factor.ordered:
        order = tuple(factor.categories.tolist())
    elif is_factor and not is_alphabetical:
        order = levels
    else:
        order = ()
    return Levels(name, levels, order)


def with_codes(
    data: FunctionalData | pd.DataFrame, name: str, takes: Callable[[Array], bool]
) -> FunctionalData | pd.DataFrame:
    """A table in which a factor that a file made of labelled numbers is those again.

    Curves of which `name` is a covariate become a table. `takes` may refuse the numbers.
    """
    if isinstance(data, FunctionalData):
        if name not in data.covariates or access.is_lazy(data):
            return data
        data = data.to_long()
    if name not in data:
        return data
    codes = data.attrs.get(columns.CODES, {}).get(name)
    if not codes or not data[name].dropna().isin(list(codes)).all():
        return data
    numbers = data[name].astype(object).map(codes).astype(float)
    return data.assign(**{name: numbers}) if takes(numbers.dropna().unique()) else data


def coded(
    data: FunctionalData | pd.DataFrame, name: str, levels: Sequence[object]
) -> FunctionalData | pd.DataFrame:
    """A table whose response counts its levels from 0."""
    if not levels or isinstance(data, FunctionalData) or name not in data:
        return data
    codes = pd.Index(levels).get_indexer(data[name].astype(object))
    if unknown := set(data[name][(codes < 0) & data[name].notna()]):
        raise DataError(
            f"{name!r} has the level {listing(unknown)}, which the fit never saw. Use one of "
            f"{listing(levels)}."
        )
    return data.assign(**{name: np.where(codes < 0, np.nan, codes)})


# The response and its family


class TrainingValues(NamedTuple):
    """What a family learns from: `raw` values of the column `value` in the `response`."""

    raw: Any  # an array of NumPy or of Dask
    response: str = "y"
    value: str = "y"
    bounds: Array = np.zeros((0, 0))

    def sample(self) -> Array:
        """All finite values; of lazy curves, those of evenly spaced rows."""
        if isinstance(self.raw, np.ndarray):
            return self._finite(self.raw)
        step = 1 + len(self.raw) // _MOST_READ
        return self._finite(np.asarray(self.raw[::step]))

    def distinct(self) -> Array:
        return self._finite(np.asarray(np.unique(self.raw)))

    def _finite(self, raw: Array) -> Array:
        values = GridReader(self.response, self.value).response_of(raw).ravel()
        return values[np.isfinite(values)]


def check_response(family: Family, design: Design, points: Points, ids: Array) -> None:
    """Refuse values that the family cannot have, and name their curves."""
    invalid, remedy = family.at(points.columns).invalid(points.response, points.trials)
    if not np.any(invalid):
        return
    shown = "" if design.extras.trials else f" ({points.response[invalid][0]:g})"
    is_faulty = points.sum_by_curve(invalid.astype(int)) > 0
    raise DataError(
        f"{design.response_label} has a value{shown} that family={family.name!r} cannot "
        f"have, in curve {listing(ids[is_faulty])}. {remedy}"
    )


def better_family(values: Array) -> tuple[str, str] | None:
    """What is not Gaussian about a response, and the argument that models it."""
    if len(values) < _FEWEST_POINTS:
        return None
    distinct, counts = np.unique(values, return_counts=True)
    at_lowest, at_highest = counts[[0, -1]] / len(values)
    are_whole = bool(np.all(distinct % 1 == 0))
    if len(distinct) == 2:
        return "takes only two values", "family='binomial'"
    if are_whole and 2 < len(distinct) <= _FEW_VALUES:
        return (
            f"takes only {len(distinct)} values",
            "family='ordinal' for scores, or family='poisson' for counts",
        )
    if are_whole and distinct[0] == 0 and at_lowest > max(_HEAPED, at_highest):
        # Large counts above a baseline of zero are a signal, which least squares serves well.
        if np.median(values[values > 0]) > _SMALL_COUNT:
            return None
        return (
            f"looks like counts, {at_lowest:.0%} of them zero",
            "family='poisson', 'negbin' or 'zip'",
        )
    heaps = {}
    if at_lowest > _HEAPED:
        heaps["lower"] = distinct[0]
    if at_highest > _HEAPED:
        heaps["upper"] = distinct[-1]
    if heaps and len(distinct) > 1:
        limits = ", ".join(f"{side}={end:g}" for side, end in heaps.items())
        where = " and ".join(f"{end:g}" for end in heaps.values())
        return f"is heaped at {where}", f"family=fc.families.Censored({limits})"
    return None
