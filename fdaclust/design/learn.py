"""Learn a `Design` from the training curves."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.model import Family
from fdaclust.core.structure import Dependent, Standardisation
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import TimeAxis
from fdaclust.design import reduce
from fdaclust.design.arrange import check_events
from fdaclust.design.covariates import (
    Covariates,
    observation_rows,
    standardiser,
    unsupported,
    with_levels,
)
from fdaclust.design.design import Design, Extras, side_by_side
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
    """The rows of n curves. Each occurs `counts` times, with the mean response `y`.

    `within` is the sum of squares about those means.
    """

    rows: Rows
    y: Array
    counts: Array
    within: float
    n: int


def learn_design(
    spec: Specification,
    curves: FunctionalData,
    time_unit: str,
    family: Family,
    response_levels: tuple[Any, ...],
    weights: Array | None,
    finer: Mapping[str, float],
) -> tuple[Design, Family, GridSummary | None]:
    """Also the family with what it learned, and of curves on a grid, what was read of them.

    A basis of open size is made as if the curves had `finer` times their points.
    """
    formula, time, summary = spec.formula, spec.names.time, None
    axis = TimeAxis.of(access.stored(curves, time), time_unit)
    terms = (
        formula.fixed
        + spec.common
        + formula.random
        + spec.auxiliary
        + (spec.offsets + spec.bounds,)
    )
    if not spec.event and reduce.shares_design(curves, formula.response, variables_of(terms)):
        family = family.learned_from(
            TrainingValues(access.matrix(curves), formula.response, spec.names.value)
        )
        summary = reduce.summarise_grid(curves, formula.response, family)
        seen, n = summary.counts > 0, _count_observed(curves, summary.observed)
        rows = Rows({time: axis.encode(access.stored(curves, time))[seen]}, int(seen.sum()))
        pooled = _Pooled(
            rows, summary.means[seen], summary.counts[seen], summary.squares.sum(), n
        )
    else:
        rows, n = observation_rows(curves, spec.variables, axis), len(curves)
        response = Expression(formula.response)
        y = with_levels(rows, response, response_levels).numbers(response)
        pooled = _Pooled(rows, y, np.ones(rows.size), 0, n)
        bounds = np.reshape([rows.numbers(Expression(x)) for x in spec.bounds], (-1, len(y)))
        if spec.event:
            check_events(spec.event, y, bounds, rows)
            if not y.any():
                raise DataError(f"No subject has the event of {spec.event}. Check its code.")
        family = family.learned_from(TrainingValues(y, bounds=bounds))
    times = rows.columns[time]
    check_dates_in_arithmetic(((formula.response,), *terms, *spec.membership), curves)
    if n < _FEW_CURVES and pooled.counts.sum() > _FEW_CURVES * n * len(np.unique(times)):
        warn(
            f"{spec.names.id!r} makes only {counted(n, 'curve')}, with many values at each "
            "time. Does it name the subjects, or a group of them?",
            DataWarning,
        )
    fixed, random = _learn_matrices(spec, pooled, finer)
    if summary is None:
        reduce.check_memory(n, len(fixed))
    deviating = [i for i, c in enumerate(fixed.columns) if set(fixed.variables(c)) <= {time}]
    deviating = list(range(len(fixed), len(fixed) + len(random))) or deviating
    warn_of_plain_exposures(spec.offsets, rows, family.support)
    extras = Extras.learn(spec, rows, pooled.counts, n)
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
        standardisation=_standardise(
            fixed, random, deviating, extras, family, pooled, not spec.event
        ),
        covariates=Covariates.learn(
            variables_of(terms),
            fixed.factors + random.factors + extras.factors,
            rows,
            curves,
            weights,
        ),
        smoothing=(_FIRST_SMOOTHING,) * len(fixed.penalties),
        event=spec.event,
    )
    return design, family, summary


def _learn_matrices(
    spec: Specification, pooled: _Pooled, finer: Mapping[str, float]
) -> tuple[ModelMatrix, ModelMatrix]:
    """The fixed and the random one."""
    formula, (rows, _, counts, _, n), given = spec.formula, pooled, dict[str, Factor]()
    if spec.basis is None:
        given = {
            text: learn_factor(text, rows, counts, n / each) for text, each in finer.items()
        }
    else:
        text, times = formula.fixed[0][0], rows.columns[spec.names.time]
        basis = spec.basis._learn(times, finer.get(text, 1) * counts.sum() / n)
        given[text] = Smooth(text, basis, constant=() not in spec.common)
    factors = learn_factors(formula.fixed + spec.common, rows, counts, n, given)
    fixed = ModelMatrix.of(formula.fixed, factors, spec.common)
    random = ModelMatrix.of(
        formula.random, learn_factors(formula.random, rows, counts, n, factors)
    )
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
        standardiser(random, rows, "The random effects")
    return fixed, random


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
    offset, trials = extras.offset_at(rows), extras.trials_at(rows)
    # A value that is not valid is refused when the curves are reduced.
    with np.errstate(all="ignore"):
        y = np.nan_to_num(family.working_response(y, trials) - offset, posinf=0, neginf=0)
    try:
        usual = Standardisation.learn(
            matrix, len(fixed), deviating, y, counts, within, n, must_vary
        )
    except Dependent as error:
        raise unsupported(fixed, error.column, rows, "The model") from None
    own = family.standardisation(usual, counts @ matrix @ usual.rotation / n)
    return replace(own, deviation=usual.deviation) if random.variables() else own


def _count_observed(curves: FunctionalData, observed: Array) -> int:
    if not observed.any():
        raise DataError("Every value is missing. Check that this is the right array.")
    if not observed.all():
        warn(
            f"Left out {counted(int((~observed).sum()), 'curve')} with no observation: "
            f"{listing(curves.ids[~observed])}. Their label is 0.",
            DataWarning,
        )
    return int(observed.sum())
