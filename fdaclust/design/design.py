"""`Design`: all that a fit has learned about how to read one response."""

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

# --- The smoothest functions of a basis, in which curves deviate from their cluster.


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
    coefficients = np.linalg.solve(triangle, np.linalg.svd(roughness)[2][::-1][:count].T)

    in_time = {fixed.columns[i]: row for i, row in zip(deviating, coefficients, strict=True)}
    of_time = {factor for column in in_time for factor, _ in column}
    products: dict[Column, Array] = defaultdict(lambda: np.zeros((len(fixed), count)))
    for i, column in enumerate(fixed.columns):
        partners = tuple(pair for pair in column if pair[0] not in of_time)
        if (own := tuple(pair for pair in column if pair[0] in of_time)) in in_time:
            products[partners][i] = in_time[own]
    every = np.linalg.solve(standardisation.rotation, np.hstack(list(products.values())))
    left, values, _ = np.linalg.svd(every / (np.linalg.norm(every, axis=0) + 1e-300), False)
    return standardisation.deviation @ coefficients, left[:, values > 1e-8]


# --- What a formula gives beside the design: offsets, trials, bounds, and a family's own terms.


TRIALS = "(trials)"  # a column that stands for the sum of successes and failures


@dataclass(frozen=True, eq=False)
class Extras:
    """`trials` is a response such as cbind(a, b), or empty.

    Where its columns are not known, as for a mean curve, there are `usual_trials`. `auxiliary`
    is the family's own formula, which `scaling` standardises.
    """

    offsets: tuple[str, ...]
    trials: str
    usual_trials: float
    auxiliary: ModelMatrix
    scaling: Array
    bounds: tuple[str, ...] = ()

    @classmethod
    def learn(cls, spec: Specification, rows: Rows, counts: Array, n: int) -> Self:
        response, usual = Expression(spec.formula.response), 1.0
        if has_trials := response.outer_function == "cbind":
            usual = float(np.quantile(response.trials(rows.columns), 0.5, method="lower"))
        matrix = ModelMatrix.of(spec.auxiliary, learn_factors(spec.auxiliary, rows, counts, n))
        if matrix.penalties:
            raise ModelError(
                "s() cannot stand in a family's own formula. Use ns() or poly() there."
            )
        scaling = (
            standardiser(matrix, rows, "The family's formula") if len(matrix) else np.eye(0)
        )
        return cls(
            spec.offsets, response.text * has_trials, usual, matrix, scaling, spec.bounds
        )

    @property
    def factors(self) -> tuple[Factor, ...]:
        return *map(Numeric, self.offsets + self.bounds), *self.auxiliary.factors

    def offset_at(self, rows: Rows) -> Array:
        return sum(
            (rows.numbers(Expression(text)) for text in self.offsets), np.zeros(rows.size)
        )

    def bounds_at(self, rows: Rows) -> Array:
        values = [rows.numbers(Expression(text)) for text in self.bounds]
        return np.reshape(values, (len(values), rows.size))

    def trials_at(self, rows: Rows) -> Array:
        if TRIALS in rows.columns:
            return np.asarray(rows.columns[TRIALS], dtype=float)
        if self.trials and set(Expression(self.trials).variables) <= set(rows.columns):
            return Expression(self.trials).trials(rows.columns)
        return np.full(rows.size, self.usual_trials)


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """Model matrices with their knots and levels fixed, and their standardisation.

    `random` is empty unless the formula names random effects; deviations then use the columns
    `deviating` of `fixed`. `smoothing` has the weight of each of `fixed.penalties`.
    With `n_smooth`, curves deviate only in so many of the smoothest functions of those columns,
    or in the named random effects, and there the means are free of the penalty.
    Curves that are also `is_sparse` get a weak prior, for times at which a cluster has none.
    If the formula had a Surv(), that is its `event`, and `response` is the status in it.
    """

    names: Names
    response: str
    response_levels: tuple[Any, ...]
    axis: TimeAxis
    domain: tuple[float, float]
    fixed: ModelMatrix
    random: ModelMatrix
    deviating: tuple[int, ...]
    extras: Extras
    covariates: Covariates
    standardisation: Standardisation
    smoothing: tuple[float, ...]
    n_smooth: int | None = None
    is_sparse: bool = False
    event: str = ""

    @cached_property
    def layout(self) -> Layout:
        fixed, standardisation, terms = self.fixed, self.standardisation, []
        for each in fixed.penalties:
            root = each.root @ standardisation.rotation[: len(fixed)]
            offset = root @ standardisation.pooled / standardisation.scale
            terms.append(SmoothTerm.of(root, offset, each.is_common))
        n_specific, effects = len(fixed) - fixed.n_common, standardisation.deviation
        beyond_time = [bool(set(fixed.variables(c)) - {self.names.time}) for c in fixed.columns]
        deviation, unpenalised = np.linalg.qr(effects)[0], None
        if self.n_smooth and len(self.random):
            unpenalised = deviation
        elif self.n_smooth:
            deviation, unpenalised = smoothest(
                fixed, list(self.deviating), standardisation, self.n_smooth
            )
        return Layout(
            n_specific,
            fixed.n_common,
            deviation,
            Roughness(tuple(terms), np.array(self.smoothing)) if terms else None,
            effects=effects @ np.linalg.inv(self.random.to_textbook)
            if len(self.random)
            else effects,
            unpenalised=unpenalised,
            ridge=self._ridge(deviation) if self.is_sparse else None,
            has_covariates=bool(fixed.n_common) or any(beyond_time),
            has_specific_covariates=any(beyond_time[:n_specific]),
            n_auxiliary=len(self.extras.auxiliary),
            has_slopes=bool(self.random.variables()),
            mean_length=standardisation.mean_length,
        )

    def _ridge(self, span: Array) -> Array:
        """The mean square over the whole range of time, of a function's part in `span`.

        As a penalty, it says that curves lie about as far from the pooled fit as the data do.
        """
        rows = self.rows_at(self.times_within(*self.domain, 100))
        in_time = self.fixed.evaluate(rows)[:, self.deviating]
        values = in_time @ np.linalg.lstsq(self.standardisation.deviation, span)[0] @ span.T
        return values.T @ values / len(values)

    @cached_property
    def variables(self) -> list[str]:
        """Every column that it uses."""
        response = Expression(self.response).variables
        return list(dict.fromkeys([*self.names, *response, *self.predictors]))

    @property
    def predictors(self) -> list[str]:
        """Those on the right of the formula."""
        extra = [name for each in self.extras.factors for name in each.expression.variables]
        return [*self.fixed.variables(), *self.random.variables(), *extra]

    @property
    def variables_of_mean(self) -> list[str]:
        """Those of the linear predictor."""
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
        return self.event or (
            self.names.value if Expression(self.response).is_name else self.response
        )

    @property
    def modelled_levels(self) -> tuple[Any, ...]:
        """What the response's values stand for, unless a comparison has made it 0 or 1."""
        return () if Expression(self.response).texts else self.response_levels

    @cached_property
    def to_coefficients(self) -> Array:
        """Maps standardised coefficients, in the response's units, to the user's terms."""
        return self.fixed.to_textbook @ self.standardisation.rotation[: len(self.fixed)]

    @cached_property
    def to_random_effects(self) -> tuple[list[str], Array]:
        """The terms in which curves deviate, and the map to them from D's columns."""
        if not len(self.random):
            rows = list(self.deviating)
            return [self.fixed.labels[i] for i in rows], self.to_coefficients[rows]
        norms = np.linalg.norm(self.standardisation.deviation, axis=0)
        inverse = np.linalg.pinv(self.standardisation.deviation / norms) / norms[:, None]
        return self.random.labels, self.random.to_textbook @ inverse

    def columns(self, rows: Rows) -> Columns:
        """Those of the core."""
        return self._columns(side_by_side(self.fixed, self.random, rows), *self._beside(rows))

    def derivatives(self, times: Array, at: Mapping[str, Any] | None) -> list[Columns]:
        """The columns, and their first two derivatives in time."""
        step = STEP * self.time_span
        around = [self.rows_at(times + side * step, at) for side in (-1, 0, 1)]
        matrices = [each.derivatives(around, step) for each in (self.fixed, self.random)]
        others = (
            differences(list(x), step) for x in zip(*map(self._beside, around), strict=True)
        )
        return list(map(self._columns, np.concatenate(matrices, axis=-1), *others))

    def _beside(self, rows: Rows) -> tuple[Array, ...]:
        time, extras = rows.columns[self.names.time], self.extras
        return (
            time,
            extras.offset_at(rows),
            extras.trials_at(rows),
            extras.auxiliary.evaluate(rows),
            extras.bounds_at(rows),
        )

    def _columns(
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
        return Columns(
            design,
            time / self.time_span,
            offset,
            trials,
            (auxiliary @ self.extras.scaling).T,
            bounds,
        )

    def points(self, curves: FunctionalData, profile: Array) -> Points:
        """Curves in memory, as the core takes them."""
        rows = self.observations(curves)
        return Points.of(
            self.columns(rows), self.response_values(rows) / self.scale, curves.lengths, profile
        )

    def in_units(self, mean: Array) -> Array:
        """Means of the core as coefficients of D in the response's units."""
        return self.standardisation.pooled + self.scale * mean

    def observations(self, curves: FunctionalData) -> Rows:
        """Every observation of curves in memory, curve after curve."""
        return in_order(
            observation_rows(curves, self.variables, self.axis), self.covariates.orders
        )

    def response_values(self, rows: Rows) -> Array:
        """The response, after any transformation in the formula."""
        response = Expression(self.response)
        return with_levels(rows, response, self.response_levels).numbers(response)

    def rows_at(self, times: Array, at: Mapping[str, Any] | None = None) -> Rows:
        """Rows at numeric times, with covariates from `at` or at their reference."""
        settings = {**self.covariates.reference, **self.checked(at)}
        columns = {name: np.full(len(times), value) for name, value in settings.items()}
        return self.rows_with(times, columns)

    def checked(self, at: Mapping[str, Any] | None) -> Mapping[str, Any]:
        """One value for each of some covariates, or for the "trials" of a binomial."""
        at, has_trials = dict(at or {}), bool(self.extras.trials)
        known = [
            *self.covariates.differing,
            *self.covariates.following,
            *["trials"] * has_trials,
        ]
        for name, value in at.items():
            if name not in known:
                hint = suggestion(name, known) if known else "Omit at=."
                raise DataError(f"The mean curves have no covariate {name!r}. {hint}")
            if np.ndim(value):
                raise DataError(f"Give {name!r} a single value.")
            if isinstance(value, np.timedelta64 | timedelta):
                raise DataError(f"Give {name!r} as a number, in the unit of its storage.")
        if has_trials and "trials" in at:
            at[TRIALS] = check_count("trials", at["trials"], 1)
        return at

    def rows_with(self, times: Array, covariates: Mapping[str, Any]) -> Rows:
        """Rows at numeric times; whatever moves with time does so unless it is given."""
        columns = {
            name: function(times) for name, function in self.covariates.following.items()
        }
        columns |= {
            name: each(times, covariates) for name, each in self.covariates.moving.items()
        }
        rows = Rows({**columns, **covariates, self.names.time: times}, len(times))
        return in_order(rows, self.covariates.orders)

    @property
    def time_levels(self) -> Array | None:
        """If time is a factor, its levels; there is no mean between them."""
        for factor in (*self.fixed.factors, *self.random.factors):
            is_time = factor.expression.variables == [self.names.time]
            if is_time and isinstance(factor, Categorical) and factor.expression.call:
                with suppress(ValueError):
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


def side_by_side(fixed: ModelMatrix, random: ModelMatrix, rows: Rows) -> Array:
    """The fixed columns, then the random ones."""
    matrix = fixed.evaluate(rows)
    return np.hstack([matrix, random.evaluate(rows)]) if len(random) else matrix
