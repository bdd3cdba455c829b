"""The stages of fitting one response: design, blocks, search and results."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.em import Solution
from fdaclust.core.mixture import Collapse
from fdaclust.core.structure import Covariance
from fdaclust.curves import FunctionalData, access
from fdaclust.design.arrange import arrange
from fdaclust.design.design import Design
from fdaclust.design.learn import learn_design
from fdaclust.design.reduce import Reduced, reduce
from fdaclust.design.response import coded, levels_of
from fdaclust.design.specification import Specification
from fdaclust.errors import FitWarning, ModelError, counted, warn
from fdaclust.formula.expression import Expression
from fdaclust.options import Options
from fdaclust.progress import progress_bar
from fdaclust.results.assemble import assemble
from fdaclust.results.fit import Fit
from fdaclust.roles.ids import warn_of_merged_curves, warn_of_split_curves
from fdaclust.roles.response import better_family
from fdaclust.roles.weights import Weights, curve_weights
from fdaclust.search.methods import solve
from fdaclust.search.problem import Outcome, Problem, Scope

_RESCALINGS = 2  # each gains five digits
_SWAMPED = 1e-6  # the share of the pooled variance below which rounding would show


class Prepared(NamedTuple):
    """One response, ready to be fitted."""

    options: Options
    curves: FunctionalData
    kept_rows: Array | None
    design: Design
    reduced: Reduced
    weights: Weights | None

    @property
    def scope(self) -> Scope:
        """What the call leaves open, as far as the curves can identify it."""
        options, curves, _, design, reduced, _ = self
        # On a grid, or when the rank is searched for, the noise needs a point of its own.
        is_bounded = reduced.on_grid or (options.covariance is None and not len(design.random))
        most = reduced.longest - 1 if is_bounded else len(design.deviating)
        if not is_bounded and (
            len(design.random) or options.covariance not in (0, "independent")
        ):
            most = min(most, _rank_that_times_allow(design, curves))
        if options.covariance is None and not len(design.random):
            most = min(most, len(curves) - 1)
        most = 1 if design.extras else most
        return options.scope(len(design.random), reduced.model.family.highest_rank(), most)


def prepare(
    spec: Specification,
    table: FunctionalData | pd.DataFrame,
    options: Options,
    time_unit: str,
    weights: Any,
    learns_membership: bool = True,
) -> Prepared:
    """Arrange the curves, learn their design, and reduce them to blocks."""
    options = options.structured(spec.formula)
    levels = levels_of(table, spec.names.value, options.family)
    table = coded(table, spec.names.value, levels)
    curves, kept_rows = arrange(table, spec.names, spec.variables)
    found = curve_weights(weights, table, curves)
    spec = spec if learns_membership else replace(spec, membership=((),))
    with progress_bar("Reading the curves", options.control.progress, unit=None):
        design, reduced = learn_design(spec, curves, time_unit, options.family, levels, found)
    warn_of_merged_curves(curves, table)
    warn_of_split_curves(curves)
    if not options.names_family:
        _warn_of_a_better_family(design, curves)
    return Prepared(options.for_curves(curves.ids), curves, kept_rows, design, reduced, found)


def fit_one(call: str, given: Prepared) -> Fit:
    options, curves, kept_rows, design, reduced, weights = given
    with progress_bar("regmix", options.control.progress) as bar:
        outcome = search(options, given.scope, reduced, bar.update)
        for _ in range(_RESCALINGS):
            if not _is_swamped(outcome):
                break
            design = _centred_on(outcome.verdicts[0].solution, design)
            reduced = reduce(design, curves, options.family, weights=weights)
            outcome = search(options, given.scope, reduced, bar.update)
    return Fit(assemble(call, options, curves, kept_rows, design, reduced, outcome, weights))


def search(
    options: Options, scope: Scope, reduced: Reduced, tick: Callable[[], object]
) -> Outcome:
    """Run the call's method. Its flags of wild curves cover all of `reduced`."""
    counts = reduced.observed
    if reduced.model.membership.weights is not None:
        # Curves of weight 0 would still steer the starts and the splits.
        counts = counts & (reduced.blocks.collect(reduced.model.membership.weights_of) > 0)
    data = reduced.blocks.where(counts)
    if scope.ks and scope.ks[0] > len(data):
        raise ModelError(
            f"k={scope.ks[0]} is more than the {counted(len(data), 'curve')}. Lower it."
        )
    if options.criterion == "gaps" and reduced.model.family.layout.has_specific_covariates:
        raise ModelError(
            "criterion='gaps' cannot tell a gap between clusters from one that a covariate "
            "makes within them. Drop it; or for one response, move covariates to common=."
        )
    start = options.start
    if not isinstance(start, str):
        if start.shape[1] != len(reduced.observed):
            raise ModelError(
                f"start covers {start.shape[1]:,} curves, but there are "
                f"{len(reduced.observed):,}. Give one label or row for each curve."
            )
        start = start[:, counts]
    problem = Problem.of(
        reduced.model.with_covariance(Covariance(scope.ranks[0], scope.sharing[0])),
        data,
        scope._replace(ks=tuple(k for k in scope.ks if k <= len(data))),
        options.criterion,
        options.control,
        np.random.default_rng(options.seed),
        tick,
    )
    try:
        outcome = solve(problem, options.method, start)
    except Collapse:
        remedy = "a smaller k, shared=True, or " if options.ks not in ((), (1,)) else ""
        raise ModelError(
            "No fit was found: at every start a cluster emptied, or had too few points "
            f"for its {reduced.model.family.layout.n_specific} coefficients and its variance. "
            f"Use {remedy}a smaller basis."
        ) from None
    wild, left_out = (_over_all(each, counts) for each in (outcome.wild, outcome.left_out))
    return outcome._replace(wild=wild, left_out=left_out)


def _over_all(flags: Array | None, counts: Array) -> Array | None:
    """Flags of the curves that count, extended to all."""
    if flags is None:
        return None
    every = np.zeros(len(counts), dtype=bool)
    every[counts] = flags
    return every


def _rank_that_times_allow(design: Design, curves: FunctionalData) -> int:
    """Curves with gaps in a grid of m times identify no more than those without: m - 1."""
    time, rank = design.names.time, len(design.deviating)
    times = pd.Series(access.stored(curves, time))
    if set(design.random.variables()) - {time} or times[:10_000].nunique() > rank:
        return rank
    if not access.is_lazy(curves):
        pairs = pd.DataFrame({name: access.column(curves, name) for name in design.names[:2]})
        if pairs.duplicated().any():
            return rank  # replicates show the noise by themselves
    return times.nunique() - 1


def _warn_of_a_better_family(design: Design, curves: FunctionalData) -> None:
    if access.is_lazy(curves) or not Expression(design.response).is_name:
        return
    values = access.variable(curves, design.names.value).values
    if found := better_family(values[:: 1 + len(values) // 50_000]):
        warn(
            f"{design.response_label} {found[0]}, which a Gaussian model describes badly. Use "
            f"{found[1]}; or family='gaussian' to go on without this warning.",
            FitWarning,
        )


def _centred_on(solution: Solution, design: Design) -> Design:
    """The design with the centre and the scale of the curves that a solution fitted."""
    mean, variance, _ = solution.model.family.in_design(solution.parameters.components)
    pooled = design.in_units(solution.curves @ mean / solution.n)
    scale = design.standardisation.scale * float(np.sqrt(variance.max()))
    return replace(
        design, standardisation=replace(design.standardisation, pooled=pooled, scale=scale)
    )


def _is_swamped(outcome: Outcome) -> bool:
    """Whether wild curves, such as a code of 1e9 for "missing", set the scale."""
    variance = outcome.verdicts[0].solution.stand_in.variance
    return outcome.wild is not None and bool(outcome.wild.any() and variance.max() < _SWAMPED)
