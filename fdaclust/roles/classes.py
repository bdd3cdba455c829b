"""The known class of each curve."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.errors import DataError, ModelError, listing, suggestion
from fdaclust.limits import MAX_CLUSTERS
from fdaclust.roles.by_curve import one_each


class Classes(NamedTuple):
    """Their `names`, and each curve's place among those; -1 where it is unknown."""

    names: pd.Index
    known: Array

    @classmethod
    def read(
        cls, given: Any, tables: Sequence[Any], id: str, ids: Array, counts: Array
    ) -> "Classes":
        """Of the curves that `counts` marks; the others' are unknown."""
        remedy = "A curve has one class; use its first or its last, say."
        values = one_each(given, "classes", tables, id, ids, remedy)
        is_blank = values.astype(object).map(lambda x: isinstance(x, str) and not x.strip())
        if not isinstance(values.dtype, pd.CategoricalDtype):
            kinds = {isinstance(x, str) for x in values[~is_blank].dropna()}
            if len(kinds) > 1:
                raise DataError("The classes mix text and numbers. Write all in one way.")
        found = pd.Categorical(values.mask(is_blank | ~counts)).remove_unused_categories()
        names = found.categories.tolist()
        if not all(isinstance(each, str | int | float) for each in names):
            raise DataError("Classes must be text, numbers, or true and false. Convert them.")
        if all(isinstance(each, float) and each.is_integer() for each in names):
            names = list(map(int, names))  # NaN for "unknown" made them floats
        _check(names, np.bincount(found.codes + 1, minlength=len(names) + 1)[1:])
        return cls(pd.Index(names, name="class"), found.codes.astype(int))


def _check(names: list[Any], sizes: Array) -> None:
    if len(names) < 2:
        found = (
            f"There is one class only, {listing(names)}" if names else "No curve has a class"
        )
        raise DataError(f"{found}. A classifier needs two; to find groups, use regmix.")
    spellings: dict[str, list[Any]] = {}
    for name in names:
        spellings.setdefault(" ".join(str(name).casefold().split()), []).append(name)
    for alike in (each for each in spellings.values() if len(each) > 1):
        raise DataError(
            f"The classes {listing(alike)} differ only in case or spaces. Spell them alike, "
            "or if they are two, more differently."
        )
    if alone := [name for name, size in zip(names, sizes, strict=True) if size == 1]:
        remedy = (
            "Is this a measurement or an id? Cut it into classes, or name another column."
            if len(alone) > max(len(names) / 2, 3)
            else "Merge it with another class, or set it to NaN, which means unknown."
        )
        raise DataError(f"Only one curve has the class {listing(alone)}. {remedy}")
    if len(names) > MAX_CLUSTERS:
        raise DataError(f"There are over {MAX_CLUSTERS} classes. Merge some.")


def by_class(given: Any, argument: str, names: pd.Index, default: Any = None) -> list[Any]:
    """A value for each class, from a mapping by name or a list in their order."""
    if isinstance(given, Mapping | pd.Series):
        for name in set(given.keys()) - set(names):
            raise ModelError(f"{argument} names no class {name!r}. {suggestion(name, names)}")
        given = [given.get(name, default) for name in names]
    if np.shape(given) != (len(names),) or any(each is None for each in given):
        raise ModelError(f"{argument} needs a value for each of {listing(names)}.")
    return list(given)


def prior_shares(given: Any, names: pd.Index) -> Array:
    """From "equal", or from positive numbers by class."""
    if isinstance(given, str) and given == "equal":
        given = np.ones(len(names))
    values = np.array(by_class(given, "priors", names))
    if values.dtype.kind not in "iuf" or not np.all((values > 0) & np.isfinite(values)):
        raise ModelError("priors must be 'equal', or a positive number for each class.")
    return values / values.sum()
