"""Learn a `Design` from the training curves: its knots, levels and standardisation.

Curves on one grid are pooled by time, in a single pass over their values. Any others are read
point by point. From there on, both take the same steps.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.model import Family
from fdaclust.core.structure import Dependent, Standardisation
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import TimeAxis
from fdaclust.design.arrange import check_events
from fdaclust.design.covariates import (
    Covariates,
    observation_rows,
    standardiser,
    unsupported,
    with_levels,
)
from fdaclust.design.design import Design, Extras, side_by_side
from fdaclust.design.reduce import check_memory, shares_design, summarise_grid
from fdaclust.design.response import GridSummary, TrainingValues
from fdaclust.design.specify import (
    Specification,
    check_dates_in_arithmetic,
    warn_of_plain_exposures,
)
from fdaclust.errors import DataError, DataWarning, ModelError, counted, listing, warn
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Factor, Rows, Smooth, learn_factor, learn_factors
from fdaclust.formula.matrix import ModelMatrix
from fdaclust.formula.parse import variables_of

_FEW_CURVES = 8
_FIRST_SMOOTHING = 1e-3  # next to none


class _Pooled(NamedTuple):
    """The points of all curves together."""

    rows: Rows
    y: Array  # the mean response in each row
    counts: Array  # how often each row occurs
    within: float  # the sum of squares about those means
    n_curves: int


def learn_design(
    spec: Specification,
    curves: FunctionalData,
    time_unit: str,
    family: Family,
    response_levels: tuple[object, ...],
    weights: Array | None,
    finer: Mapping[str, float],
) -> tuple[Design, Family, GridSummary | None]:
    """The design, the family with what it learned, and what was read of curves on a grid.

    A basis of open size is made as if the curves had `finer` times their points.
    """
    formula = spec.formula
    time = spec.names.time
    axis = TimeAxis.of(access.stored(curves, time), time_unit)
    terms = (
        *formula.fixed,
        *spec.common,
        *formula.random,
        *spec.auxiliary,
        spec.offsets + spec.bounds,
    )
    predictors = variables_of(terms)

    summary = None
    if not spec.event and shares_design(curves, formula.response, predictors):
        values = TrainingValues(access.matrix(curves), formula.response, spec.names.value)
        family = family.learned_from(values)
        summary = summarise_grid(curves, formula.response, family)
        pooled = _pool_grid(curves, summary, time, axis)
    else:
        pooled = _pool_points(spec, curves, axis, response_levels)
        bounds = _checked_bounds(spec, pooled)
        family = family.learned_from(TrainingValues(pooled.y, bounds=bounds))
    rows = pooled.rows
    times = rows.columns[time]
    check_dates_in_arithmetic(((formula.response,), *terms, *spec.membership), curves)
    _warn_if_id_names_groups(spec.names.id, pooled, times)

    fixed, random = _learn_matrices(spec, pooled, finer)
    if summary is None:
        check_memory(pooled.n_curves, len(fixed))
    deviating = _deviating_columns(fixed, random, time)
    warn_of_plain_exposures(spec.offsets, rows, family.support)
    extras = Extras.learn(spec, rows, pooled.counts, pooled.n_curves)
    standardisation = _standardise(
        fixed, random, deviating, extras, family, pooled, must_vary=not spec.event
    )
    factors = fixed.factors + random.factors + extras.factors
    design = Design(
        names=spec.names,
        response=formula.response,
        response_levels=response_levels,
        axis=axis,
        domain=(float(times.min()), float(times.max())),
        fixed=fixed,
        random=random,
        deviating=tuple(deviating),
        extras=extras,
        standardisation=standardisation,
        covariates=Covariates.learn(predictors, factors, rows, curves, weights),
        smoothing=(_FIRST_SMOOTHING,) * len(fixed.penalties),
        event=spec.event,
    )
    return design, family, summary


# Pooling the points


def _pool_grid(
    curves: FunctionalData, summary: GridSummary, time: str, axis: TimeAxis
) -> _Pooled:
    """A row for each time at which some curve has a value."""
    observed = summary.observed
    if not observed.any():
        raise DataError("Every value is missing. Check that this is the right array.")
    if not observed.all():
        warn(
            f"Left out {counted(int((~observed).sum()), 'curve')} with no observation: "
            f"{listing(curves.ids[~observed])}. Their label is 0.",
            DataWarning,
        )
    seen = summary.counts > 0
    times = axis.encode(access.stored(curves, time))[seen]
    return _Pooled(
        rows=Rows({time: times}, len(times)),
        y=summary.means[seen],
        counts=summary.counts[seen],
        within=summary.squares.sum(),
        n_curves=int(observed.sum()),
    )


def _pool_points(
    spec: Specification, curves: FunctionalData, axis: TimeAxis, levels: tuple[object, ...]
) -> _Pooled:
    """A row for each point."""
    rows = observation_rows(curves, spec.variables, axis)
    response = Expression(spec.formula.response)
    y = with_levels(rows, response, levels).numbers(response)
    return _Pooled(rows, y, counts=np.ones(rows.size), within=0, n_curves=len(curves))


def _checked_bounds(spec: Specification, pooled: _Pooled) -> Array:
    """The bounds of each point. Those of an event are its times, which must be in order."""
    values = [pooled.rows.numbers(Expression(text)) for text in spec.bounds]
    bounds = np.reshape(values, (-1, len(pooled.y)))
    if spec.event:
        check_events(spec.event, pooled.y, bounds, pooled.rows)
        if not pooled.y.any():
            raise DataError(f"No subject has the event of {spec.event}. Check its code.")
    return bounds


def _warn_if_id_names_groups(id: str, pooled: _Pooled, times: Array) -> None:
    n = pooled.n_curves
    if n < _FEW_CURVES and pooled.counts.sum() > _FEW_CURVES * n * len(np.unique(times)):
        warn(
            f"{id!r} makes only {counted(n, 'curve')}, with many values at each time. Does it "
            "name the subjects, or a group of them?",
            DataWarning,
        )


# Model matrices


def _learn_matrices(
    spec: Specification, pooled: _Pooled, finer: Mapping[str, float]
) -> tuple[ModelMatrix, ModelMatrix]:
    """The matrices of the fixed and of the random effects."""
    formula = spec.formula
    rows, _, counts, _, n = pooled
    given = _given_factors(spec, pooled, finer)
    fixed_factors = learn_factors(formula.fixed + spec.common, rows, counts, n, given)
    fixed = ModelMatrix.of(formula.fixed, fixed_factors, spec.common)
    random_factors = learn_factors(formula.random, rows, counts, n, fixed_factors)
    random = ModelMatrix.of(formula.random, random_factors)

    for factor in fixed.factors:
        if isinstance(factor, Smooth):
            x = rows.numbers(factor.expression)
            factor.basis.design_matrix([x.min(), x.max()])  # warns of data beyond its domain
    if random.penalties:
        raise ModelError(
            "s() cannot stand among random effects. Use ns() there; or drop them, and let "
            "covariance= shape the deviations."
        )
    if len(random):
        standardiser(random, rows, "The random effects")  # refuses dependent columns
    return fixed, random


def _given_factors(
    spec: Specification, pooled: _Pooled, finer: Mapping[str, float]
) -> dict[str, Factor]:
    """The factors that the formula alone does not settle: finer ones, or the user's basis."""
    rows, _, counts, _, n = pooled
    if spec.basis is None:
        return {
            text: learn_factor(text, rows, counts, n / ratio) for text, ratio in finer.items()
        }
    text = spec.formula.fixed[0][0]
    points_a_curve = finer.get(text, 1) * counts.sum() / n
    basis = spec.basis._learn(rows.columns[spec.names.time], points_a_curve)
    has_common_intercept = () in spec.common
    return {text: Smooth(text, basis, constant=not has_common_intercept)}


def _deviating_columns(fixed: ModelMatrix, random: ModelMatrix, time: str) -> list[int]:
    """The columns with random effects: those named, or else the fixed ones in time alone."""
    if len(random):
        return list(range(len(fixed), len(fixed) + len(random)))
    return [
        i for i, column in enumerate(fixed.columns) if set(fixed.variables(column)) <= {time}
    ]


def _standardise(
    fixed: ModelMatrix,
    random: ModelMatrix,
    deviating: list[int],
    extras: Extras,
    family: Family,
    pooled: _Pooled,
    must_vary: bool,
) -> Standardisation:
    rows, y, counts, within, n = pooled
    matrix = side_by_side(fixed, random, rows)
    if not np.isfinite(matrix).all():
        raise DataError("The design overflows. Rescale time or the covariates.")
    offset = extras.offset_at(rows)
    trials = extras.trials_at(rows)
    # A value that is not valid is refused when the curves are reduced.
    with np.errstate(all="ignore"):
        y = np.nan_to_num(family.working_response(y, trials) - offset, posinf=0, neginf=0)
    try:
        usual = Standardisation.learn(
            matrix, len(fixed), deviating, y, counts, within, n, must_vary
        )
    except Dependent as error:
        raise unsupported(fixed, error.column, rows, "The model") from None
    for_family = family.standardisation(usual, counts @ matrix @ usual.rotation / n)
    has_random_slopes = bool(random.variables())
    if has_random_slopes:
        return replace(for_family, deviation=usual.deviation)
    return for_family
