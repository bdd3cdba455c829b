"""Where covariates stand when a mean curve is drawn."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access
from fdaclust.design.rows import Orders, orders_of
from fdaclust.formula.expression import FACTOR_CALLS
from fdaclust.formula.factors import Categorical, Factor, Rows, level_name
from fdaclust.roles.covariates import FunctionOfTime
from fdaclust.roles.moving import Interaction, OwnLine, learn_tie_to_time


@dataclass(frozen=True)
class Covariates:
    """`following` are functions of time, and time moves the `moving` ones within each curve.

    The others stand at their `reference`.
    """

    reference: Mapping[str, Any]
    following: Mapping[str, FunctionOfTime]
    moving: Mapping[str, Interaction | OwnLine]
    orders: Orders

    @classmethod
    def learn(
        cls,
        names: list[str],
        factors: tuple[Factor, ...],
        rows: Rows,
        curves: FunctionalData,
        weights: Array | None,
    ) -> Self:
        time, following, moving = curves.names.time, {}, {}
        constants = {
            name: rows.columns[name] for name in names if access.is_constant(curves, name)
        }
        for name in (each for each in names if each != time and each not in constants):
            curve = np.repeat(np.arange(len(curves)), curves.lengths)
            found = learn_tie_to_time(rows.columns[time], rows.columns[name], curve, constants)
            if isinstance(found, FunctionOfTime):
                following[name] = found
            elif found:
                moving[name] = found
        # One that is constant within curves is averaged over curves, not over points.
        standing = {
            name: access.stored(curves, name) if name in constants else rows.columns[name]
            for name in names
            if name not in (time, *following, *moving)
        }
        counts = {
            name: weights if name in constants else np.repeat(weights, curves.lengths)
            for name in standing
            if weights is not None
        }
        return cls(
            reference_values(factors, standing, counts), following, moving, orders_of(rows)
        )

    @property
    def differing(self) -> list[str]:
        """Those in which curves may differ at one time."""
        return [*self.reference, *self.moving]


def reference_values(
    factors: tuple[Factor, ...], columns: Mapping[str, Any], weights: Mapping[str, Any]
) -> dict[str, Any]:
    """The mean, with any weights that it has, or the first level of each of the columns."""
    reference: dict[str, Any] = {}
    # A variable that is a factor anywhere must stand at a level.
    for factor in sorted(factors, key=lambda each: each.expression.call in FACTOR_CALLS):
        for name in (each for each in factor.expression.variables if each in columns):
            values, call = columns[name], factor.expression.call
            if call not in FACTOR_CALLS and values.dtype.kind in "iufm":
                reference[name] = float(
                    np.average(np.asarray(values, float), weights=weights.get(name))
                )
                continue
            levels = pd.Categorical(values).remove_unused_categories().categories.tolist()
            named = factor.levels[0] if isinstance(factor, Categorical) and call else None
            first = next((each for each in levels if level_name(each) == named), levels[0])
            reference[name] = first if isinstance(first, int | float) else str(first)
    return reference
