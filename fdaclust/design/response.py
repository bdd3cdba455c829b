"""Check a response against its family, and turn a factor into numbers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.family import Family, Levels
from fdaclust.core.points import Points
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.design.design import Design
from fdaclust.design.grid_values import GridReader
from fdaclust.errors import DataError, listing
from fdaclust.formula.expression import Expression
from fdaclust.roles.response import are_words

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
