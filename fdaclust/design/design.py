"""`Design`: all that a fit has learned about how to read curves."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.bases.base import STEP, differences
from fdaclust.core.roughness import Roughness, SmoothTerm
from fdaclust.core.structure import Layout
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.schema import Names, starts_of
from fdaclust.curves.time_axis import TimeAxis, format_time
from fdaclust.design.extras import TRIALS, Extras
from fdaclust.design.standardisation import Standardisation
from fdaclust.errors import (
    DataError,
    ExtrapolationWarning,
    check_count,
    listing,
    suggestion,
    warn,
)
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Categorical, Rows
from fdaclust.formula.matrix import ModelMatrix
from fdaclust.roles.covariates import FunctionOfTime
from fdaclust.roles.moving import Interaction, OwnLine


@dataclass(frozen=True, eq=False)
class Design:
    """Model matrices with their knots and levels fixed, and their standardisation.

    `random` is empty unless the formula names random effects; deviations then use
    the columns `deviating` of `fixed`. `reference` holds the covariates at which mean
    curves are drawn, and `membership_scaling` standardises the logit's columns.
    `smoothing` has the weight of each of `fixed.penalties`. `following` has
    the covariates that are functions of time, `moving` those that time moves within each
    curve, and `orders` the levels of ordered ones.
    """

    names: Names
    response: str
    axis: TimeAxis
    domain: tuple[float, float]
    fixed: ModelMatrix
    random: ModelMatrix
    deviating: tuple[int, ...]
    membership: ModelMatrix
    membership_scaling: Array
    reference: Mapping[str, Any]
    standardisation: Standardisation
    smoothing: tuple[float, ...]
    following: Mapping[str, FunctionOfTime]
    moving: Mapping[str, Interaction | OwnLine]
    orders: Mapping[str, Sequence[Any]]
    extras: Extras | None
    response_levels: tuple[Any, ...]
    has_time_column: bool

    @cached_property
    def layout(self) -> Layout:
        n_common = self.fixed.n_common
        standardisation, terms = self.standardisation, []
        for each in self.fixed.penalties:
            root = each.root @ standardisation.rotation[: len(self.fixed)]
            offset = root @ standardisation.pooled / standardisation.scale
            terms.append(SmoothTerm.of(root, offset, each.is_common))
        roughness = Roughness(tuple(terms), np.array(self.smoothing)) if terms else None
        has_covariates = bool(n_common or set(self.fixed.variables()) - {self.names.time})
        mean_length = float(np.sum(standardisation.deviation**2)) if self.extras else 1.0
        deviation = np.linalg.qr(standardisation.deviation)[0]
        return Layout(
            len(self.fixed) - n_common,
            n_common,
            deviation,
            roughness,
            has_covariates,
            len(self.extras or ()),
            mean_length,
            standardisation.deviation @ np.linalg.inv(self.random.to_textbook)
            if len(self.random) and not self.extras
            else None,
            any(
                set(self.fixed.variables(column)) - {self.names.time}
                for column in self.fixed.columns[: len(self.fixed) - n_common]
            ),
        )

    @cached_property
    def variables(self) -> list[str]:
        """Every column that the model uses."""
        matrices = self.fixed, self.random, self.membership
        used = [name for matrix in matrices for name in matrix.variables()]
        response = Expression(self.response).variables
        trials = (
            Expression(self.extras.trials).variables
            if self.extras and self.extras.trials
            else []
        )
        return list(dict.fromkeys([*self.names, *response, *used, *self.predictors, *trials]))

    @property
    def predictors(self) -> list[str]:
        """The columns from which D is made."""
        extra = self.extras.variables() if self.extras else []
        return [*self.fixed.variables(), *self.random.variables(), *extra]

    @property
    def covariates(self) -> list[str]:
        """The predictors in which curves may differ at one time."""
        return [*self.reference, *self.moving]

    @property
    def time_span(self) -> float:
        """The unit of any column of time."""
        return (self.domain[1] - self.domain[0]) or 1.0

    @property
    def response_label(self) -> str:
        return self.names.value if Expression(self.response).is_name else self.response

    @cached_property
    def to_coefficients(self) -> Array:
        """Maps standardised coefficients, in the response's units, to the user's terms."""
        return self.fixed.to_textbook @ self.standardisation.rotation[: len(self.fixed)]

    @cached_property
    def to_random_effects(self) -> tuple[list[str], Array]:
        """The terms in which curves deviate, and the map to them from D's columns."""
        if self.extras:
            constant = self.standardisation.deviation
            return ["(Intercept)"], constant.T / np.sum(constant**2)
        if not len(self.random):
            rows = list(self.deviating)
            return [self.fixed.labels[i] for i in rows], self.to_coefficients[rows]
        norms = np.linalg.norm(self.standardisation.deviation, axis=0)
        inverse = np.linalg.pinv(self.standardisation.deviation / norms) / norms[:, None]
        return self.random.labels, self.random.to_textbook @ inverse

    def coordinates(self, rows: Rows) -> Array:
        """D, (rows, P)."""
        matrix = side_by_side(self.fixed, self.random, rows)
        matrix = np.hstack([matrix, self.extras.evaluate(rows)]) if self.extras else matrix
        if self.has_time_column:
            matrix = np.column_stack([matrix, rows.columns[self.names.time] / self.time_span])
        return matrix @ self.standardisation.rotation

    def derivatives(self, times: Array, at: Mapping[str, Any] | None) -> Array:
        """D and its first two derivatives in time, (3, times, P)."""
        step = STEP * self.time_span
        around = [self.rows_at(times + side * step, at) for side in (-1, 0, 1)]
        parts = [each.derivatives(around, step) for each in (self.fixed, self.random)]
        if self.extras:
            parts.append(np.array(differences([self.extras.evaluate(r) for r in around], step)))
        if self.has_time_column:
            parts.append(np.array([times, times**0, 0 * times])[..., None] / self.time_span)
        return np.concatenate(parts, axis=-1) @ self.standardisation.rotation

    def in_units(self, mean: Array) -> Array:
        """Means of the core as coefficients of D in the response's units."""
        return self.standardisation.pooled + self.standardisation.scale * mean

    def response_at(self, rows: Array, standardised: Array) -> Array:
        """Values of the core, at (..., P) rows of D, in the response's units."""
        if not self.standardisation.of_response:
            return standardised
        return rows @ self.standardisation.pooled + self.standardisation.scale * standardised

    def observations(self, curves: FunctionalData) -> Rows:
        """Every observation of curves in memory, curve after curve."""
        return self.ordered(observation_rows(curves, self.variables, self.axis))

    def ordered(self, rows: Rows) -> Rows:
        """Rows whose ordered factors have the order of the training data."""
        changed = {}
        for name in self.orders.keys() & rows.columns.keys():
            levels = list(self.orders[name])
            values = np.asarray(rows.columns[name], dtype=object)
            if unknown := set(pd.unique(values)) - set(levels):
                raise DataError(
                    f"{name!r} has the level {listing(unknown)}, which the fit never saw. Use "
                    f"one of {listing(levels)}."
                )
            changed[name] = pd.Categorical(values, levels, ordered=True)
        return replace(rows, columns={**rows.columns, **changed})

    def response_values(self, rows: Rows) -> Array:
        """The response, after any transformation in the formula."""
        return rows.numbers(Expression(self.response))

    def rows_at(self, times: Array, at: Mapping[str, Any] | None = None) -> Rows:
        """Rows at numeric times, with covariates from `at` or at their reference."""
        settings = {**self.reference, **self.checked(at)}
        columns = {name: np.full(len(times), value) for name, value in settings.items()}
        return self.rows_with(times, columns)

    def checked(self, at: Mapping[str, Any] | None) -> Mapping[str, Any]:
        """One value for each of some covariates, or for the "trials" of a binomial."""
        at, has_trials = dict(at or {}), bool(self.extras and self.extras.trials)
        known = [*self.covariates, *self.following, *["trials"] * has_trials]
        for name, value in at.items():
            if name not in known:
                hint = suggestion(name, known) if known else "Omit at=."
                raise DataError(f"The mean curves have no covariate {name!r}. {hint}")
            if np.ndim(value):
                raise DataError(f"Give {name!r} a single value.")
        if has_trials and "trials" in at:
            at[TRIALS] = check_count("trials", at["trials"], 1)
        return at

    def rows_with(self, times: Array, covariates: Mapping[str, Any]) -> Rows:
        """Rows at numeric times; whatever moves with time does so unless it is given."""
        columns = {name: function(times) for name, function in self.following.items()}
        columns |= {name: each(times, covariates) for name, each in self.moving.items()}
        return self.ordered(Rows({**columns, **covariates, self.names.time: times}, len(times)))

    def times_within(self, low: float, high: float, count: int) -> Array:
        """Times at which to draw means: evenly spaced, or if time is a factor, its levels."""
        for factor in (*self.fixed.factors, *self.random.factors):
            is_time = factor.expression.variables == [self.names.time]
            if is_time and isinstance(factor, Categorical) and factor.expression.call:
                with suppress(ValueError):
                    levels = np.sort(np.array(factor.levels, dtype=float))
                    if np.allclose(levels[[0, -1]], self.domain):
                        return levels[(levels >= low) & (levels <= high)]
        return np.linspace(low, high, count)

    def encode_times(self, t: Any) -> Array:
        """A user's times as numbers, with a warning for any beyond the domain."""
        times = self.axis.encode(t)
        if times.size == 0 or not np.isfinite(times).all():
            raise DataError("Give at least one time, and none that is missing.")
        low, high = self.domain
        slack = 1e-9 * (high - low)
        if times.min() < low - slack or times.max() > high + slack:
            first, last = map(format_time, self.axis.decode(np.array(self.domain)))
            warn(
                f"Some times lie beyond the fitted range of {self.names.time}, {first} "
                f"to {last}. The curves are continued there, without support from data.",
                ExtrapolationWarning,
            )
        return times

    def profiles(self, curves: FunctionalData) -> tuple[Array, Array]:
        """The distinct rows of membership covariates, and each curve's among them."""
        if len(self.membership) == 1:
            return np.ones((1, 1)), np.zeros(len(curves), dtype=np.int8)
        matrix = self.membership.evaluate(
            self.ordered(curve_rows(curves, self.membership.variables()))
        )
        distinct, index = np.unique(matrix, axis=0, return_inverse=True)
        return distinct @ self.membership_scaling, index.ravel()


def side_by_side(fixed: ModelMatrix, random: ModelMatrix, rows: Rows) -> Array:
    """The fixed columns, then the random ones."""
    matrix = fixed.evaluate(rows)
    return np.hstack([matrix, random.evaluate(rows)]) if len(random) else matrix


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
