"""Covariates as rows of model matrices: their reference values, subjects and membership."""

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

# --- The variables of some curves as rows, from which model matrices are made.


Orders: TypeAlias = Mapping[str, Sequence[Any]]  # the levels of each ordered factor


def observation_rows(curves: FunctionalData, variables: list[str], axis: TimeAxis) -> Rows:
    """Some variables of every observation, with time as numbers."""
    names = curves.names
    columns = {name: access.column(curves, name) for name in variables}
    columns[names.time] = axis.encode(columns[names.time])
    ends = np.cumsum(curves.lengths)

    def where(rows: Array) -> str:
        owners = np.unique(np.searchsorted(ends, rows, side="right"))
        return f"in curve {listing(curves.ids[owners])}"

    return Rows(columns, int(ends[-1]), where)


def with_levels(rows: Rows, response: Expression, levels: Sequence[Any]) -> Rows:
    """Rows whose response is a factor again, if the formula compares it with a level."""
    if not (levels and response.texts):
        return rows
    name = response.variables[0]
    factor = pd.Categorical.from_codes(rows.columns[name].astype(int), list(levels), True)
    return replace(rows, columns={**rows.columns, name: factor})


def curve_rows(curves: FunctionalData, variables: list[str]) -> Rows:
    """Variables that are constant within each curve, one row a curve."""
    columns = {}
    for name in variables:
        columns[name] = access.stored(curves, name)
        if not access.is_constant(curves, name):
            values, starts = access.column(curves, name), starts_of(curves.lengths)
            columns[name] = values[starts]
            varies = np.asarray(values != columns[name].repeat(curves.lengths))
            if varies.any():
                first = np.searchsorted(starts, varies.argmax(), side="right") - 1
                raise DataError(
                    f"Membership needs one value of {name!r} a curve, but it varies in "
                    f"curve {listing([curves.ids[first]])}. Use its baseline or mean."
                )
    return Rows(columns, len(curves), lambda at: f"in curve {listing(curves.ids[at])}")


def orders_of(rows: Rows) -> Orders:
    factors = {n: each for n, each in rows.columns.items() if isinstance(each, pd.Categorical)}
    return {name: list(each.categories) for name, each in factors.items() if each.ordered}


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


# --- Refuse a model matrix that the data cannot support, and say what would work.


def standardiser(matrix: ModelMatrix, rows: Rows, what: str) -> Array:
    """The map that standardises a matrix's columns, which must be independent."""
    try:
        return _inverse_root(matrix.evaluate(rows))
    except Dependent as error:
        raise unsupported(matrix, error.column, rows, what) from None


def _inverse_root(values: Array) -> Array:
    weights = np.full(len(values), 1 / len(values))
    return inverse_of_independent(triangular_factor(values, weights, weights)[:-1, :-1])


def unsupported(matrix: ModelMatrix, column: int, rows: Rows, what: str) -> ModelError:
    """Say why a column cannot be estimated, and what would work."""
    for factor in matrix.factors:
        if isinstance(factor, Smooth):
            x = np.unique(rows.numbers(factor.expression))
            if not _supports(x, factor.basis):
                size = factor.basis.evaluate(x[:1]).shape[1]
                name = factor.expression.variables[0]
                cause = (
                    f"but {name} takes only {counted(len(x), 'distinct value')}"
                    if size > len(x)
                    else f"and the data cannot tell them apart: some have too few "
                    f"values of {name} under them"
                )
                shown = factor.text if factor.expression.call else repr(factor.basis)
                return ModelError(
                    f"{shown} has {size} basis functions, {cause}. {_workable(x, size, name)}"
                )
    return ModelError(
        f"{what} cannot be estimated: in these data the column {matrix.labels[column]} "
        "is a combination of the others. Drop it, or write powers of a variable with "
        "poly()."
    )


def _supports(x: Array, basis: Basis) -> bool:
    try:
        _inverse_root((basis._conditioned(x) or [basis.evaluate(x)])[0])
    except Dependent:
        return False
    return True


def _workable(x: Array, size: int, name: str) -> str:
    if len(x) == 1:
        return f"Curves need at least two values of {name}."
    for df in range(min(size - 1, len(x) - 1, 12), 3, -1):
        knots = tuple(np.quantile(x, np.arange(1, df - 2) / (df - 2)).tolist())
        if _supports(x, BSpline(knots=knots).resolve(x)):
            return f"bs({name}, df={df}), whose knots follow the data, would work."
    return f"poly({name}, {min(3, len(x) - 1)}) would work."


# --- Where covariates stand when a mean curve is drawn.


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


# --- Match the curves of any number of responses by id.


class Subjects(NamedTuple):
    """The `ids` that get a label, and the `places` among them of each response's curves.

    `is_joint` says that the call listed its responses, even if only one.
    """

    ids: Array
    places: tuple[Array, ...]
    is_joint: bool

    @classmethod
    def of(cls, curves: Sequence[Any], tables: Sequence[Any], is_joint: bool) -> Self:
        """In the order of the tables. A response's curves and table may be None."""
        if not is_joint:
            return cls(curves[0].ids, (np.arange(len(curves[0])),), False)
        given = list(filter(None, curves))
        listed = [_ids_in(each, given[0].names.id) for each in tables if each is not None]
        listed, found = (
            as_index(np.concatenate(each)).unique() for each in (listed, [c.ids for c in given])
        )
        if len(lost := listed.difference(found, sort=False)):
            warn(
                f"Left out {counted(len(lost), 'curve')} with none of the responses: "
                f"{listing(lost)}.",
                DataWarning,
            )
        found = found[np.argsort(listed.get_indexer(found), kind="stable")]
        places = (found.get_indexer(as_index(each.ids if each else [])) for each in curves)
        return cls(found.to_numpy(), tuple(places), True)

    def rows(self, curves: Sequence[FunctionalData | None], variables: list[str]) -> Rows:
        """Variables that have one value a subject, from whichever responses it has."""
        found = [
            (curve_rows(c, variables), at)
            for c, at in zip(curves, self.places, strict=True)
            if c
        ]
        if not self.is_joint:
            return found[0][0]
        frame = pd.concat(pd.DataFrame(rows.columns, at) for rows, at in found)
        for name in variables:
            if (varies := frame[name].groupby(level=0).nunique().to_numpy() > 1).any():
                raise DataError(
                    f"Membership needs one value of {name!r} a curve, but the responses "
                    f"disagree in curve {listing(self.ids[varies])}. Use its baseline or mean."
                )
        frame = frame[~frame.index.duplicated()].sort_index()
        values = {name: columns.restore(*columns.plain(frame[name])) for name in variables}
        return Rows(values, len(self.ids), lambda at: f"in curve {listing(self.ids[at])}")


def _ids_in(table: Any, id: str) -> Array:
    if isinstance(table, FunctionalData) and (table.names.id == id or access.is_lazy(table)):
        return table.ids
    return columns.plain(long_table(table, id)[id].dropna().drop_duplicates())[0]


# --- The covariates of the clusters' prior probabilities.


class Prior(NamedTuple):
    """The model for the clusters' prior probabilities, and each curve's row in it."""

    membership: Membership
    profile: Array

    @property
    def weights(self) -> Array | None:
        """Each curve's."""
        return (
            None if self.membership.weights is None else self.membership.weights[self.profile]
        )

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
        matrix = ModelMatrix.of(
            terms, learn_factors(terms, rows, np.ones(rows.size), rows.size)
        )
        if matrix.penalties:
            raise ModelError("s() cannot stand in membership=. Use ns() there.")
        if len(matrix) == 1:
            return cls(matrix, np.ones((1, 1)), {})
        return cls(
            matrix, standardiser(matrix, rows, "The membership formula"), orders_of(rows)
        )

    @property
    def has_covariates(self) -> bool:
        return len(self.matrix) > 1

    def prior(self, rows: Rows, weights: Weights | None, known: Known | None = None) -> Prior:
        profiles = np.ones((1, 1))
        profile: Array = np.zeros(rows.size, dtype=np.int8)
        if self.has_covariates:
            matrix = self.matrix.evaluate(in_order(rows, self.orders))
            distinct, index = np.unique(matrix, axis=0, return_inverse=True)
            profiles, profile = distinct @ self.scaling, index.ravel()
        if weights is None and known is None:
            return Prior(Membership(profiles), profile)
        values = weights.values if weights else None
        return Prior(Membership(profiles[profile], values, known), np.arange(rows.size))

    def row_at(self, at: Mapping[str, Any], training: Rows, weights: Array) -> Array:
        """Standardised, at some covariates; the others stand at their reference."""
        values = reference_values(
            self.matrix.factors, training.columns, dict.fromkeys(training.columns, weights)
        )
        for name in at.keys() - values.keys():
            hint = suggestion(name, values) if values else "Fit with membership=, or omit at=."
            raise DataError(f"The membership model has no covariate {name!r}. {hint}")
        rows = Rows({name: np.full(1, value) for name, value in {**values, **at}.items()}, 1)
        return self.matrix.evaluate(in_order(rows, self.orders))[0] @ self.scaling
