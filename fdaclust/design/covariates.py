"""Covariates, as the rows from which model matrices are made.

The mean of a response has a row for each observation. `Covariates` says where its variables
stand when a mean curve is drawn. The membership model has a row for each of the `Subjects`,
who are the curves of all responses, matched by id.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.bases import Basis, BSpline
from fdaclust.core.mixture import Known, Membership
from fdaclust.core.structure import Dependent, inverse_of_independent, triangular_factor
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.curves.build import starts_of
from fdaclust.curves.columns import TimeAxis
from fdaclust.errors import (
    DataError,
    DataWarning,
    ModelError,
    counted,
    listing,
    suggestion,
    warn,
)
from fdaclust.formula.expression import FACTOR_CALLS, Expression
from fdaclust.formula.factors import (
    Categorical,
    Factor,
    Rows,
    Smooth,
    learn_factors,
    level_name,
)
from fdaclust.formula.matrix import ModelMatrix
from fdaclust.formula.parse import Terms
from fdaclust.roles.by_curve import Weights
from fdaclust.roles.ids import as_index, long_table
from fdaclust.roles.time import FunctionOfTime, Interaction, OwnLine, learn_tie_to_time

Orders: TypeAlias = Mapping[str, Sequence[Any]]  # the levels of each ordered factor


# Rows of observations and of curves


def observation_rows(curves: FunctionalData, variables: list[str], axis: TimeAxis) -> Rows:
    """Some variables of every observation, with time as numbers."""
    time = curves.names.time
    values = {name: access.column(curves, name) for name in variables}
    values[time] = axis.encode(values[time])
    ends = np.cumsum(curves.lengths)

    def where(rows: Array) -> str:
        owners = np.unique(np.searchsorted(ends, rows, side="right"))
        return f"in curve {listing(curves.ids[owners])}"

    return Rows(values, int(ends[-1]), where)


def curve_rows(curves: FunctionalData, variables: list[str]) -> Rows:
    """Variables that are constant within each curve, one row a curve."""
    values = {name: _one_value_a_curve(curves, name) for name in variables}
    return Rows(values, len(curves), lambda rows: f"in curve {listing(curves.ids[rows])}")


def _one_value_a_curve(curves: FunctionalData, name: str) -> Array | pd.Categorical:
    if access.is_constant(curves, name):
        return access.stored(curves, name)
    values = access.column(curves, name)
    starts = starts_of(curves.lengths)
    firsts = values[starts]
    varies = np.asarray(values != firsts.repeat(curves.lengths))
    if varies.any():
        curve = np.searchsorted(starts, varies.argmax(), side="right") - 1
        raise DataError(
            f"Membership needs one value of {name!r} a curve, but it varies in "
            f"curve {listing([curves.ids[curve]])}. Use its baseline or mean."
        )
    return firsts


def with_levels(rows: Rows, response: Expression, levels: Sequence[object]) -> Rows:
    """Rows whose response is a factor again, if the formula compares it with a level."""
    if not (levels and response.texts):
        return rows
    name = response.variables[0]
    codes = rows.columns[name].astype(int)
    factor = pd.Categorical.from_codes(codes, list(levels), ordered=True)
    return replace(rows, columns={**rows.columns, name: factor})


def orders_of(rows: Rows) -> Orders:
    return {
        name: list(values.categories)
        for name, values in rows.columns.items()
        if isinstance(values, pd.Categorical) and values.ordered
    }


def in_order(rows: Rows, orders: Orders) -> Rows:
    """Rows whose ordered factors have the order of the training data."""
    changed = {}
    for name in orders.keys() & rows.columns.keys():
        levels = list(orders[name])
        values = np.asarray(rows.columns[name], dtype=object)
        if unknown := set(pd.unique(values)) - set(levels):
            raise DataError(
                f"{name!r} has the level {listing(unknown)}, which the fit never saw. Use "
                f"one of {listing(levels)}."
            )
        changed[name] = pd.Categorical(values, levels, ordered=True)
    return replace(rows, columns={**rows.columns, **changed})


# Where covariates stand when a mean curve is drawn


@dataclass(frozen=True)
class Covariates:
    """The variables of a mean, other than time, by how they are tied to time."""

    reference: Mapping[str, Any]  # the values of those that stand still
    following: Mapping[str, FunctionOfTime]  # the same function of time in every curve
    moving: Mapping[str, Interaction | OwnLine]  # moved by time within each curve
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
        time = curves.names.time
        constants = {
            name: rows.columns[name] for name in names if access.is_constant(curves, name)
        }
        following = {}
        moving = {}
        standing = {}
        standing_weights = {}
        for name in names:
            if name == time:
                continue
            if name in constants:
                # It is averaged over curves, not over points.
                standing[name] = access.stored(curves, name)
                if weights is not None:
                    standing_weights[name] = weights
                continue
            curve = np.repeat(np.arange(len(curves)), curves.lengths)
            tie = learn_tie_to_time(rows.columns[time], rows.columns[name], curve, constants)
            if isinstance(tie, FunctionOfTime):
                following[name] = tie
            elif tie:
                moving[name] = tie
            else:
                standing[name] = rows.columns[name]
                if weights is not None:
                    standing_weights[name] = np.repeat(weights, curves.lengths)
        reference = reference_values(factors, standing, standing_weights)
        return cls(reference, following, moving, orders_of(rows))

    @property
    def differing(self) -> list[str]:
        """The covariates in which curves may differ at one time."""
        return [*self.reference, *self.moving]


def reference_values(
    factors: tuple[Factor, ...],
    variables: Mapping[str, Array | pd.Categorical],
    weights: Mapping[str, Array],
) -> dict[str, float | str]:
    """For each of the variables, its mean with any weights that it has, or its first level."""
    reference: dict[str, float | str] = {}
    # A variable that is a factor anywhere must stand at a level, so such calls come last.
    for factor in sorted(factors, key=lambda factor: factor.expression.call in FACTOR_CALLS):
        for name in factor.expression.variables:
            if name not in variables:
                continue
            values = variables[name]
            if factor.expression.call not in FACTOR_CALLS and values.dtype.kind in "iufm":
                mean = np.average(np.asarray(values, float), weights=weights.get(name))
                reference[name] = float(mean)
            else:
                reference[name] = _reference_level(factor, values)
    return reference


def _reference_level(factor: Factor, values: Array | pd.Categorical) -> float | str:
    """The level that a call such as relevel() puts first, or else the first that occurs."""
    levels = pd.Categorical(values).remove_unused_categories().categories.tolist()
    first = levels[0]
    if isinstance(factor, Categorical) and factor.expression.call:
        first = next((each for each in levels if level_name(each) == factor.levels[0]), first)
    return first if isinstance(first, int | float) else str(first)


# Subjects


class Subjects(NamedTuple):
    """The `ids` that get a label, and the `places` among them of each response's curves.

    `is_joint` says that the call listed its responses, even if only one.
    """

    ids: Array
    places: tuple[Array, ...]
    is_joint: bool

    @classmethod
    def of(
        cls,
        curves: Sequence[FunctionalData | None],
        tables: Sequence[FunctionalData | pd.DataFrame | None],
        is_joint: bool,
    ) -> Self:
        """Match each response's curves by id. The subjects keep the order of the tables."""
        given = [each for each in curves if each is not None]
        if not is_joint:
            return cls(given[0].ids, (np.arange(len(given[0])),), is_joint=False)
        id = given[0].names.id
        listed = _union([_ids_in(table, id) for table in tables if table is not None])
        ids = _union([each.ids for each in given])
        lost = listed.difference(ids, sort=False)
        if len(lost):
            warn(
                f"Left out {counted(len(lost), 'curve')} with none of the responses: "
                f"{listing(lost)}.",
                DataWarning,
            )
        ids = ids[np.argsort(listed.get_indexer(ids), kind="stable")]
        places = [ids.get_indexer(as_index(each.ids if each else [])) for each in curves]
        return cls(ids.to_numpy(), tuple(places), is_joint=True)

    def positions(self, observed: Sequence[Array | None]) -> Array | None:
        """Where each subject stands in each response, (R, n); -1 if it has no point there.

        `observed` marks the curves of each response that have a point. The result is None if
        the subjects are simply the curves of one response, so that there is nothing to join.
        """
        if not self.is_joint:
            return None
        positions = np.full((len(observed), len(self.ids)), -1)
        for row, has_points, places in zip(positions, observed, self.places, strict=True):
            if has_points is not None:
                row[places[has_points]] = np.flatnonzero(has_points)
        return positions

    def rows(self, curves: Sequence[FunctionalData | None], variables: list[str]) -> Rows:
        """Variables that have one value a subject, from whichever responses it has."""
        by_response = [
            (curve_rows(response, variables), places)
            for response, places in zip(curves, self.places, strict=True)
            if response
        ]
        if not self.is_joint:
            rows, _ = by_response[0]
            return rows
        frame = pd.concat(pd.DataFrame(rows.columns, places) for rows, places in by_response)
        for name in variables:
            varies = frame[name].groupby(level=0).nunique().to_numpy() > 1
            if varies.any():
                raise DataError(
                    f"Membership needs one value of {name!r} a curve, but the responses "
                    f"disagree in curve {listing(self.ids[varies])}. Use its baseline or mean."
                )
        frame = frame[~frame.index.duplicated()].sort_index()
        values = {name: columns.restore(*columns.plain(frame[name])) for name in variables}
        return Rows(values, len(self.ids), lambda rows: f"in curve {listing(self.ids[rows])}")


def _ids_in(table: FunctionalData | pd.DataFrame, id: str) -> Array:
    if isinstance(table, FunctionalData) and (table.names.id == id or access.is_lazy(table)):
        return table.ids
    return columns.plain(long_table(table, id)[id].dropna().drop_duplicates())[0]


def _union(ids: list[Array]) -> pd.Index:
    """In the order of their first appearance."""
    return as_index(np.concatenate(ids)).unique()


# Membership


class Prior(NamedTuple):
    """The model for the clusters' prior probabilities, and each curve's row in it."""

    membership: Membership
    profile: Array

    @property
    def weights(self) -> Array | None:
        """Each curve's weight, if there are any."""
        if self.membership.weights is None:
            return None
        return self.membership.weights[self.profile]

    def take(self, positions: Array) -> "Prior":
        return Prior(self.membership, self.profile[positions])


@dataclass(frozen=True, eq=False)
class MembershipDesign:
    """The logit's matrix, and the map that standardises it. Its rows are one a curve."""

    matrix: ModelMatrix
    scaling: Array
    orders: Orders

    @classmethod
    def learn(cls, terms: Terms, rows: Rows) -> Self:
        factors = learn_factors(terms, rows, np.ones(rows.size), rows.size)
        matrix = ModelMatrix.of(terms, factors)
        if matrix.penalties:
            raise ModelError("s() cannot stand in membership=. Use ns() there.")
        if len(matrix) == 1:
            return cls(matrix, np.ones((1, 1)), {})
        scaling = standardiser(matrix, rows, "The membership formula")
        return cls(matrix, scaling, orders_of(rows))

    @property
    def has_covariates(self) -> bool:
        return len(self.matrix) > 1

    def prior(self, rows: Rows, weights: Weights | None, known: Known | None = None) -> Prior:
        """Curves with the same covariates share a row, unless they have weights or classes."""
        profiles = np.ones((1, 1))
        profile: Array = np.zeros(rows.size, dtype=np.int8)
        if self.has_covariates:
            matrix = self.matrix.evaluate(in_order(rows, self.orders))
            distinct, index = np.unique(matrix, axis=0, return_inverse=True)
            profiles = distinct @ self.scaling
            profile = index.ravel()
        if weights is None and known is None:
            return Prior(Membership(profiles), profile)
        values = weights.values if weights else None
        return Prior(Membership(profiles[profile], values, known), np.arange(rows.size))

    def row_at(self, at: Mapping[str, object], training: Rows, weights: Array) -> Array:
        """The standardised row at some covariates; the others stand at their reference."""
        reference = reference_values(
            self.matrix.factors, training.columns, dict.fromkeys(training.columns, weights)
        )
        for name in at.keys() - reference.keys():
            if reference:
                hint = suggestion(name, reference)
            else:
                hint = "Fit with membership=, or omit at=."
            raise DataError(f"The membership model has no covariate {name!r}. {hint}")
        settings = {**reference, **at}
        rows = Rows({name: np.full(1, value) for name, value in settings.items()}, 1)
        return self.matrix.evaluate(in_order(rows, self.orders))[0] @ self.scaling


# Matrices that the data cannot support


def standardiser(matrix: ModelMatrix, rows: Rows, what: str) -> Array:
    """The map that standardises a matrix's columns, which must be independent."""
    try:
        return _inverse_root(matrix.evaluate(rows))
    except Dependent as error:
        raise unsupported(matrix, error.column, rows, what) from None


def unsupported(matrix: ModelMatrix, column: int, rows: Rows, what: str) -> ModelError:
    """Say why a column cannot be estimated, and what would work."""
    for factor in matrix.factors:
        if isinstance(factor, Smooth):
            x = np.unique(rows.numbers(factor.expression))
            if not _supports(x, factor.basis):
                return _too_large(factor, x)
    return ModelError(
        f"{what} cannot be estimated: in these data the column {matrix.labels[column]} "
        "is a combination of the others. Drop it, or write powers of a variable with "
        "poly()."
    )


def _too_large(factor: Smooth, x: Array) -> ModelError:
    """The error for a basis that the distinct values `x` cannot support."""
    size = factor.basis.evaluate(x[:1]).shape[1]
    name = factor.expression.variables[0]
    if size > len(x):
        cause = f"but {name} takes only {counted(len(x), 'distinct value')}"
    else:
        cause = (
            f"and the data cannot tell them apart: some have too few values of {name} "
            "under them"
        )
    shown = factor.text if factor.expression.call else repr(factor.basis)
    return ModelError(f"{shown} has {size} basis functions, {cause}. {_remedy(x, size, name)}")


def _remedy(x: Array, size: int, name: str) -> str:
    """Suggest a basis of fewer than `size` functions that `x` supports."""
    if len(x) == 1:
        return f"Curves need at least two values of {name}."
    for df in range(min(size - 1, len(x) - 1, 12), 3, -1):
        knots = tuple(np.quantile(x, np.arange(1, df - 2) / (df - 2)).tolist())
        if _supports(x, BSpline(knots=knots).resolve(x)):
            return f"bs({name}, df={df}), whose knots follow the data, would work."
    return f"poly({name}, {min(3, len(x) - 1)}) would work."


def _supports(x: Array, basis: Basis) -> bool:
    """Whether the basis functions are independent at `x`."""
    try:
        conditioned = basis._conditioned(x)
        _inverse_root(conditioned[0] if conditioned else basis.evaluate(x))
    except Dependent:
        return False
    return True


def _inverse_root(values: Array) -> Array:
    weights = np.full(len(values), 1 / len(values))
    return inverse_of_independent(triangular_factor(values, weights, weights)[:-1, :-1])
