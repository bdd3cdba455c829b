"""`Design`: all that a fit has learned about how to read one response.

It turns curves into the core's `Points`, and maps the core's coefficients back to the user's
terms. The core sees the standardised design D: the fixed and the random columns side by side,
times `standardisation.rotation`. Its means are measured from the pooled fit of all curves, in
units of `scale`.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.bases.simple import STEP, differences
from fdaclust.core.blocks import Columns, Points
from fdaclust.core.linalg import Roughness, SmoothTerm
from fdaclust.core.structure import Layout, Standardisation
from fdaclust.curves import FunctionalData
from fdaclust.curves.build import Names
from fdaclust.curves.columns import TimeAxis, format_time
from fdaclust.design.covariates import (
    Covariates,
    in_order,
    observation_rows,
    standardiser,
    with_levels,
)
from fdaclust.design.specify import Specification
from fdaclust.errors import (
    DataError,
    ExtrapolationWarning,
    ModelError,
    check_count,
    suggestion,
    warn,
)
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Categorical, Factor, Numeric, Rows, learn_factors
from fdaclust.formula.matrix import Column, ModelMatrix

TRIALS = "(trials)"  # a column that stands for the sum of successes and failures


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """Model matrices with their knots and levels fixed, and their standardisation.

    `random` is empty unless the formula names random effects; curves then deviate from their
    cluster in the columns `deviating` of `fixed`. With `n_smooth`, they deviate only in so many
    of the smoothest functions of those columns, or in the named random effects, and there the
    means are free of the penalty.
    """

    names: Names
    response: str
    response_levels: tuple[Any, ...]
    axis: TimeAxis
    domain: tuple[float, float]
    fixed: ModelMatrix
    random: ModelMatrix
    deviating: tuple[int, ...]
    extras: "Extras"
    covariates: Covariates
    standardisation: Standardisation
    smoothing: tuple[float, ...]  # the weight of each of `fixed.penalties`
    n_smooth: int | None = None
    is_sparse: bool = False  # adds a weak prior, for times at which a cluster has no points
    event: str = ""  # the formula's Surv(), if any; `response` is then the status in it

    # Variables and units

    @cached_property
    def variables(self) -> list[str]:
        """Every column that the design uses."""
        response = Expression(self.response).variables
        return list(dict.fromkeys([*self.names, *response, *self.predictors]))

    @property
    def predictors(self) -> list[str]:
        """The variables on the right of the formula."""
        extra = [name for factor in self.extras.factors for name in factor.expression.variables]
        return [*self.fixed.variables(), *self.random.variables(), *extra]

    @property
    def variables_of_mean(self) -> list[str]:
        """The variables of the linear predictor."""
        offsets = (name for text in self.extras.offsets for name in Expression(text).variables)
        return list(dict.fromkeys([*self.fixed.variables(), *offsets]))

    @property
    def time_span(self) -> float:
        """The core's unit of time."""
        return (self.domain[1] - self.domain[0]) or 1.0

    @property
    def scale(self) -> float:
        """The core's unit of the response."""
        return self.standardisation.scale

    @property
    def response_label(self) -> str:
        if self.event:
            return self.event
        return self.names.value if Expression(self.response).is_name else self.response

    @property
    def modelled_levels(self) -> tuple[Any, ...]:
        """What the response's values stand for, unless a comparison has made it 0 or 1."""
        return () if Expression(self.response).texts else self.response_levels

    # From curves to the core

    def points(self, curves: FunctionalData, profile: Array) -> Points:
        """Curves in memory, as the core takes them."""
        rows = self.observations(curves)
        columns = self.columns(rows)
        response = self.response_values(rows) / self.scale
        return Points.of(columns, response, curves.lengths, profile)

    def observations(self, curves: FunctionalData) -> Rows:
        """Every observation of curves in memory, curve after curve."""
        rows = observation_rows(curves, self.variables, self.axis)
        return in_order(rows, self.covariates.orders)

    def response_values(self, rows: Rows) -> Array:
        """The response, after any transformation in the formula."""
        response = Expression(self.response)
        return with_levels(rows, response, self.response_levels).numbers(response)

    def columns(self, rows: Rows) -> Columns:
        """The core's columns at some rows."""
        matrix = side_by_side(self.fixed, self.random, rows)
        return self._standardised(matrix, *self._beside_matrix(rows))

    def derivatives(self, times: Array, at: Mapping[str, object] | None) -> list[Columns]:
        """The columns, and their first two derivatives in time."""
        step = STEP * self.time_span
        around = [self.rows_at(times + side * step, at) for side in (-1, 0, 1)]
        fixed = self.fixed.derivatives(around, step)
        random = self.random.derivatives(around, step)
        matrices = np.concatenate([fixed, random], axis=-1)
        beside = [
            differences(list(values), step)
            for values in zip(*map(self._beside_matrix, around), strict=True)
        ]
        return [self._standardised(*order) for order in zip(matrices, *beside, strict=True)]

    def _beside_matrix(self, rows: Rows) -> tuple[Array, ...]:
        """The arguments of `_standardised` that follow the matrix."""
        return (
            rows.columns[self.names.time],
            self.extras.offset_at(rows),
            self.extras.trials_at(rows),
            self.extras.auxiliary.evaluate(rows),
            self.extras.bounds_at(rows),
        )

    def _standardised(
        self,
        matrix: Array,
        time: Array,
        offset: Array,
        trials: Array,
        auxiliary: Array,
        bounds: Array,
    ) -> Columns:
        design = self.standardisation.rotation.T @ matrix.T
        offset = (offset + self.standardisation.pooled @ design) / self.scale
        auxiliary = (auxiliary @ self.extras.scaling).T
        return Columns(design, time / self.time_span, offset, trials, auxiliary, bounds)

    # What the core knows of the design

    @cached_property
    def layout(self) -> Layout:
        fixed = self.fixed
        n_specific = len(fixed) - fixed.n_common
        has_covariate = [
            bool(set(fixed.variables(column)) - {self.names.time}) for column in fixed.columns
        ]
        roughness = self._roughness()
        deviation, unpenalised = self._spans()
        effects = self.standardisation.deviation
        if len(self.random):
            effects = effects @ np.linalg.inv(self.random.to_textbook)
        return Layout(
            n_specific,
            fixed.n_common,
            deviation,
            roughness,
            effects=effects,
            unpenalised=unpenalised,
            ridge=self._ridge(deviation) if self.is_sparse else None,
            has_covariates=bool(fixed.n_common) or any(has_covariate),
            has_specific_covariates=any(has_covariate[:n_specific]),
            n_auxiliary=len(self.extras.auxiliary),
            has_slopes=bool(self.random.variables()),
            mean_length=self.standardisation.mean_length,
        )

    def _roughness(self) -> Roughness | None:
        """The penalties of the smooth terms, in D's coordinates."""
        standardisation = self.standardisation
        terms = []
        for penalty in self.fixed.penalties:
            root = penalty.root @ standardisation.rotation[: len(self.fixed)]
            offset = root @ standardisation.pooled / standardisation.scale
            terms.append(SmoothTerm.of(root, offset, penalty.is_common))
        return Roughness(tuple(terms), np.array(self.smoothing)) if terms else None

    def _spans(self) -> tuple[Array, Array | None]:
        """The span in which curves deviate, and any in which the means are not penalised."""
        if self.n_smooth and not len(self.random):
            deviating = list(self.deviating)
            return smoothest(self.fixed, deviating, self.standardisation, self.n_smooth)
        deviation = np.linalg.qr(self.standardisation.deviation)[0]
        return deviation, deviation if self.n_smooth else None

    def _ridge(self, span: Array) -> Array:
        """The mean square over the whole range of time, of a function's part in `span`.

        As a penalty, it says that curves lie about as far from the pooled fit as the data do.
        """
        rows = self.rows_at(self.times_within(*self.domain, 100))
        in_time = self.fixed.evaluate(rows)[:, self.deviating]
        values = in_time @ np.linalg.lstsq(self.standardisation.deviation, span)[0] @ span.T
        return values.T @ values / len(values)

    # From the core to the user's terms

    def in_units(self, mean: Array) -> Array:
        """Means of the core as coefficients of D in the response's units."""
        return self.standardisation.pooled + self.scale * mean

    @cached_property
    def to_coefficients(self) -> Array:
        """Maps standardised coefficients, in the response's units, to the user's terms."""
        return self.fixed.to_textbook @ self.standardisation.rotation[: len(self.fixed)]

    @cached_property
    def to_random_effects(self) -> tuple[list[str], Array]:
        """The terms that have random effects, and the map to them from D's columns."""
        if not len(self.random):
            rows = list(self.deviating)
            return [self.fixed.labels[i] for i in rows], self.to_coefficients[rows]
        norms = np.linalg.norm(self.standardisation.deviation, axis=0)
        inverse = np.linalg.pinv(self.standardisation.deviation / norms) / norms[:, None]
        return self.random.labels, self.random.to_textbook @ inverse

    # Rows at chosen times

    def rows_at(self, times: Array, at: Mapping[str, object] | None = None) -> Rows:
        """Rows at numeric times, with covariates from `at` or at their reference."""
        settings = {**self.covariates.reference, **self.checked(at)}
        columns = {name: np.full(len(times), value) for name, value in settings.items()}
        return self.rows_with(times, columns)

    def rows_with(self, times: Array, covariates: Mapping[str, Any]) -> Rows:
        """Rows at numeric times; whatever moves with time does so unless it is given."""
        columns = {}
        for name, function in self.covariates.following.items():
            columns[name] = function(times)
        for name, tie in self.covariates.moving.items():
            columns[name] = tie(times, covariates)
        rows = Rows({**columns, **covariates, self.names.time: times}, len(times))
        return in_order(rows, self.covariates.orders)

    def checked(self, at: Mapping[str, Any] | None) -> Mapping[str, Any]:
        """One value for each of some covariates, or for the "trials" of a binomial."""
        at = dict(at or {})
        known = [*self.covariates.differing, *self.covariates.following]
        if self.extras.trials:
            known.append("trials")
        for name, value in at.items():
            if name not in known:
                hint = suggestion(name, known) if known else "Omit at=."
                raise DataError(f"The mean curves have no covariate {name!r}. {hint}")
            if np.ndim(value):
                raise DataError(f"Give {name!r} a single value.")
            if isinstance(value, np.timedelta64 | timedelta):
                raise DataError(f"Give {name!r} as a number, in the unit of its storage.")
        if self.extras.trials and "trials" in at:
            at[TRIALS] = check_count("trials", at["trials"], 1)
        return at

    @property
    def time_levels(self) -> Array | None:
        """If time is a factor, its levels; there is no mean between them."""
        for factor in (*self.fixed.factors, *self.random.factors):
            is_time = factor.expression.variables == [self.names.time]
            if is_time and isinstance(factor, Categorical) and factor.expression.call:
                with suppress(ValueError):  # the levels may not be numbers
                    levels = np.sort(np.array(factor.levels, dtype=float))
                    if np.allclose(levels[[0, -1]], self.domain):
                        return levels
        return None

    def times_within(self, low: float, high: float, count: int) -> Array:
        """Times at which to draw means: evenly spaced, or if time is a factor, its levels."""
        levels = self.time_levels
        if levels is None:
            return np.linspace(low, high, count)
        return levels[(levels >= low) & (levels <= high)]

    def encode_times(self, t: object) -> Array:
        """A user's times as numbers, with a warning for any beyond the domain."""
        times = self.axis.encode(t)
        if times.size == 0 or not np.isfinite(times).all():
            raise DataError("Give at least one time, and none that is missing.")
        if self.is_beyond_domain(times).any():
            first, last = map(format_time, self.axis.decode(np.array(self.domain)))
            warn(
                f"Some times lie beyond the fitted range of {self.names.time}, {first} "
                f"to {last}. The curves are continued there, without support from data.",
                ExtrapolationWarning,
            )
        return times

    def is_beyond_domain(self, times: Array) -> Array:
        """Which numeric times lie outside the fitted range, by more than rounding error."""
        low, high = self.domain
        slack = 1e-9 * (high - low)
        return (times < low - slack) | (times > high + slack)


def side_by_side(fixed: ModelMatrix, random: ModelMatrix, rows: Rows) -> Array:
    """The fixed columns, then the random ones."""
    matrix = fixed.evaluate(rows)
    return np.hstack([matrix, random.evaluate(rows)]) if len(random) else matrix


# Beside the model matrices


@dataclass(frozen=True, eq=False)
class Extras:
    """What else a formula gives: offsets, trials, bounds, and a family's own terms."""

    offsets: tuple[str, ...]
    trials: str  # a response such as cbind(a, b), or empty
    usual_trials: float  # for rows that lack those columns, as in a mean curve
    auxiliary: ModelMatrix  # of the family's own formula
    scaling: Array  # standardises `auxiliary`
    bounds: tuple[str, ...] = ()

    @classmethod
    def learn(cls, spec: Specification, rows: Rows, counts: Array, n: int) -> Self:
        response = Expression(spec.formula.response)
        trials = ""
        usual_trials = 1.0
        if response.outer_function == "cbind":
            trials = response.text
            usual_trials = float(
                np.quantile(response.trials(rows.columns), 0.5, method="lower")
            )

        factors = learn_factors(spec.auxiliary, rows, counts, n)
        auxiliary = ModelMatrix.of(spec.auxiliary, factors)
        if auxiliary.penalties:
            raise ModelError(
                "s() cannot stand in a family's own formula. Use ns() or poly() there."
            )
        scaling: Array = np.eye(0)
        if len(auxiliary):
            scaling = standardiser(auxiliary, rows, "The family's formula")
        return cls(spec.offsets, trials, usual_trials, auxiliary, scaling, spec.bounds)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return *map(Numeric, self.offsets + self.bounds), *self.auxiliary.factors

    def offset_at(self, rows: Rows) -> Array:
        offsets = (rows.numbers(Expression(text)) for text in self.offsets)
        return sum(offsets, np.zeros(rows.size))

    def bounds_at(self, rows: Rows) -> Array:
        values = [rows.numbers(Expression(text)) for text in self.bounds]
        return np.reshape(values, (len(values), rows.size))

    def trials_at(self, rows: Rows) -> Array:
        if TRIALS in rows.columns:
            return np.asarray(rows.columns[TRIALS], dtype=float)
        if self.trials and set(Expression(self.trials).variables) <= set(rows.columns):
            return Expression(self.trials).trials(rows.columns)
        return np.full(rows.size, self.usual_trials)


# The smoothest functions of a basis


def smoothest(
    fixed: ModelMatrix, deviating: list[int], standardisation: Standardisation, count: int
) -> tuple[Array, Array]:
    """The `count` smoothest combinations of the `deviating` columns, in D's coordinates.

    They are Demmler and Reinsch's (1975): orthonormal, in the order of their roughness. The
    second result also spans their products with covariates, as in `s(t) * group`.
    """
    _, triangle = np.linalg.qr(standardisation.deviation)
    roots = [each.root[:, deviating] @ np.linalg.inv(triangle) for each in fixed.penalties]
    roughness = np.vstack([root / np.linalg.norm(root, 2) for root in roots if root.any()])
    _, _, roughest_first = np.linalg.svd(roughness)
    coefficients = np.linalg.solve(triangle, roughest_first[::-1][:count].T)

    products = _products_with_covariates(fixed, deviating, coefficients)
    products = np.linalg.solve(standardisation.rotation, products)
    products = products / (np.linalg.norm(products, axis=0) + 1e-300)
    left, singular_values, _ = np.linalg.svd(products, full_matrices=False)
    return standardisation.deviation @ coefficients, left[:, singular_values > 1e-8]


def _products_with_covariates(
    fixed: ModelMatrix, deviating: list[int], coefficients: Array
) -> Array:
    """Some functions of time, alone and times each covariate, as coefficients of `fixed`.

    `coefficients` gives the functions, with a row for each of the `deviating` columns.
    """
    row_of = {fixed.columns[i]: row for i, row in zip(deviating, coefficients, strict=True)}
    time_factors = {factor for column in row_of for factor, _ in column}
    shape = (len(fixed), coefficients.shape[1])
    products: dict[Column, Array] = defaultdict(lambda: np.zeros(shape))
    for i, column in enumerate(fixed.columns):
        time_part = tuple(pair for pair in column if pair[0] in time_factors)
        covariate_part = tuple(pair for pair in column if pair[0] not in time_factors)
        if time_part in row_of:
            products[covariate_part][i] = row_of[time_part]
    return np.hstack(list(products.values()))
