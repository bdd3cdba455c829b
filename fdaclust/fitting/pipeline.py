"""The stages of a fit, for any number of responses: curves, design, blocks, search, state."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Blocks
from fdaclust.core.component import Component, Regression
from fdaclust.core.membership import Membership
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.normal.completion import DENSE
from fdaclust.core.structure import Covariance
from fdaclust.curves import access
from fdaclust.design.membership import MembershipDesign, Prior
from fdaclust.design.model_data import ModelData
from fdaclust.design.subjects import Subjects
from fdaclust.errors import DataWarning, ModelError, counted, listing, warn
from fdaclust.families.joint.model import Joint
from fdaclust.fitting.assemble import Fitted, assemble
from fdaclust.fitting.call import Call
from fdaclust.fitting.events import check_times
from fdaclust.fitting.options import Options
from fdaclust.fitting.progress import progress_bar
from fdaclust.fitting.responses import Arranged, Prepared
from fdaclust.formula.factors import Rows
from fdaclust.formula.parse import variables_of
from fdaclust.results.state import State
from fdaclust.roles.weights import Weights, curve_weights
from fdaclust.search.methods import refit, solve
from fdaclust.search.problem import Outcome, Problem, Scope

_RESCALINGS = 2  # each gains five digits
_Tick = Callable[[], object]


class Cohort(NamedTuple):
    """A call's subjects, with their weights and the `rows` of their membership covariates."""

    subjects: Subjects
    weights: Weights | None
    membership: MembershipDesign
    rows: Rows

    @classmethod
    def of(cls, call: Call) -> "Cohort":
        curves, terms = [each.curves for each in call.given], call.given[0].spec.membership
        subjects, weights = Subjects.of(curves, call.tables, call.is_joint), None
        _warn_of_unlinked(call.given, subjects)
        if call.weights is not None:
            id, empty = curves[0].names.id, empty_cells(curves, subjects)
            weights = curve_weights(
                call.weights, call.weight_type, call.tables, id, subjects.ids, empty
            )
        rows = subjects.rows(curves, variables_of(terms))
        return cls(subjects, weights, MembershipDesign.learn(terms, rows), rows)


def fit_responses(call: Call) -> State:
    (subjects, weights, membership, rows), given, time_unit = (
        Cohort.of(call),
        call.given,
        call.time_unit,
    )
    prior, options = membership.prior(rows, weights), given[0].options.for_curves(subjects.ids)
    with progress_bar("Reading the curves", options.control.progress, unit=None):
        pairs = zip(given, subjects.places, strict=True)
        responses = [Prepared.of(each, time_unit, prior.take(places)) for each, places in pairs]
        if call.registration:
            # Aligned features are sharp, and a basis that blurs them would hide the clusters.
            responses = [each.refined_for(0, time_unit) for each in responses]
    check_times(responses)
    with progress_bar("regmix", options.control.progress) as bar:
        stage = _Stage(options, subjects, prior, bar.update)
        searched = stage.search(responses)
        for _ in range(_RESCALINGS):
            if (rescaled := _unswamped(searched)) == searched.responses:
                break
            searched = stage.search(rescaled)
        final = searched
        if (
            finer := _refined(searched, time_unit)
        ) != searched.responses and options.method == "auto":
            final = stage.refit(finer, searched)
        elif finer != searched.responses:
            final = searched = stage.search(finer)
    state = assemble(call.text, options, final, searched, membership, weights)
    return replace(state, registration=call.registration)


class _Stage(NamedTuple):
    """What stays the same when the responses are read in another way."""

    options: Options
    subjects: Subjects
    prior: Prior
    tick: _Tick

    def search(self, responses: list[Prepared]) -> Fitted:
        component, scope = _model_of(responses, self.subjects.is_joint, self.tick)
        model, data = self._joined(responses, component)
        return Fitted(
            responses,
            data,
            _search(self.options, scope, model, data.blocks, data.observed, self.tick),
        )

    def refit(self, responses: list[Prepared], earlier: Fitted) -> Fitted:
        """Keep the number of clusters and the covariance, and start from the clusters found."""
        old, used = earlier.outcome.solution, earlier.used
        component: Component
        if self.subjects.is_joint and old.model.covariance.shrunk:
            component = product_of([each.component for each in responses], responses)
        elif self.subjects.is_joint:
            component = _model_of(responses, True, self.tick)[0]
        else:
            ((own, _),) = old.model.component.by_response(old.parameters.components)
            covariance = own.covariance._replace(shrunk=False)
            component = own.family.component(
                responses[0].design.layout, covariance, own.structure
            )
        model, data = self._joined(responses, component)
        scope, rng = (
            Scope.only((old.k,), component.covariance),
            np.random.default_rng(self.options.seed),
        )
        problem = Problem.of(
            model, data.blocks.where(used), scope, "auto", self.options.control, rng, self.tick
        )
        with suppress(Collapse):
            return Fitted(
                responses, data, refit(problem, earlier.outcome, earlier.posterior[:, used])
            )
        return earlier

    def _joined(
        self, responses: list[Prepared], component: Component
    ) -> tuple[Mixture, ModelData]:
        curves, parts = [r.given.curves for r in responses], [r.reduced for r in responses]
        data = ModelData.of(self.subjects, curves, parts, self.prior, component)
        return Mixture(component, self.prior.membership), data


def _model_of(
    responses: list[Prepared], is_joint: bool, tick: _Tick
) -> tuple[Component, Scope]:
    """The model at which the search starts, and what it may vary."""
    scopes = [each.scope for each in responses]
    if not is_joint:
        first = Covariance(scopes[0].ranks[0], scopes[0].sharing[0])
        return responses[0].component.with_covariance(first), scopes[0]
    parts = [_chosen_alone(*each, tick) for each in zip(responses, scopes, strict=True)]
    joint = product_of(parts, responses)
    scope = Scope.only(scopes[0].ks, joint.covariance)._replace(
        may_shrink=may_correlate(responses),
        has_open_responses=any(each.is_open for each in scopes),
        may_slice=all(each.may_slice for each in scopes),
    )
    return joint, scope


def product_of(parts: Sequence[Regression], responses: list[Prepared]) -> Joint:
    scales = np.array([each.size for each in responses])
    if may_correlate(responses):
        # In their joint components, a response must not count more for having more points.
        lengths = np.array([each.design.layout.mean_length for each in responses])
        scales *= np.sqrt(lengths / lengths.min())
    return Joint.of(parts, scales.tolist(), [each.design.scale for each in responses])


def may_correlate(responses: list[Prepared]) -> bool:
    """Whether there are several, all dense, in time alone and left to the default."""
    layouts = (each.design.layout for each in responses)
    are_dense = all(each.mean_length >= DENSE and not each.has_covariates for each in layouts)
    return len(responses) > 1 and are_dense and all(r.scope.may_shrink for r in responses)


def _chosen_alone(response: Prepared, scope: Scope, tick: _Tick) -> Regression:
    """A response's model, with any open rank and smoothness chosen from it alone."""
    component = response.component.with_covariance(Covariance(scope.ranks[0], scope.sharing[0]))
    if len(scope.ranks) == 1 and not component.layout.roughness:
        return component
    options, (blocks, observed, _) = response.given.options, response.reduced
    screens = options.control.screen_outliers and options.method == "auto" and scope.is_open
    control = replace(options.control, screen_outliers=screens)
    options = replace(options, method="auto", criterion="auto", start="mixed", control=control)
    alone = Scope((1,) if control.max_k == 1 else (), scope.ranks, scope.sharing[:1])
    model = Mixture(component, Membership.constant())
    chosen: Any = _search(options, alone, model, blocks, observed, tick).solution.model
    return chosen.component


def _unswamped(fitted: Fitted) -> list[Prepared]:
    if fitted.outcome.wild is None or not fitted.outcome.wild.any():
        return fitted.responses
    fit = fitted.outcome.verdicts[0].solution
    models = fit.model.component.by_response(fit.parameters.components)
    return [
        r.unswamped(*own, fit.curves) for r, own in zip(fitted.responses, models, strict=True)
    ]


def _refined(fitted: Fitted, time_unit: str) -> list[Prepared]:
    """Wild curves have no say in it."""
    if not any(each.design.fixed.penalties for each in fitted.responses):
        return fitted.responses
    wild, fit, found = fitted.outcome.wild, fitted.outcome.solution, []
    counts = fitted.used if wild is None else fitted.used & ~wild
    labels = np.where(counts, fitted.posterior.argmax(axis=0), -1)
    models = fit.model.component.by_response(fit.parameters.components)
    for each, (model, _), places in zip(
        fitted.responses, models, fitted.data.subjects.places, strict=True
    ):
        own, rank = np.where(each.reduced.observed, labels[places], -1), model.covariance.rank
        is_smooth = each.design.fixed.penalties and own.max() >= 0
        found.append(each.refined(own, range(rank, rank + 1), time_unit) if is_smooth else each)
    return found


def _search(
    options: Options, scope: Scope, model: Mixture, blocks: Blocks, observed: Array, tick: _Tick
) -> Outcome:
    """Run the call's method. Its flags of wild curves cover all of `blocks`."""
    counts = observed
    if model.membership.weights is not None:
        # Curves of weight 0 would still steer the starts and the splits.
        counts = counts & (blocks.collect(model.membership.weights_of) > 0)
    data = blocks.where(counts)
    if scope.ks and scope.ks[0] > len(data):
        raise ModelError(
            f"k={scope.ks[0]} is more than the {counted(len(data), 'curve')}. Lower it."
        )
    if options.criterion == "gaps" and model.component.layout.has_specific_covariates:
        raise ModelError(
            "criterion='gaps' cannot tell a gap between clusters from one that a covariate "
            "makes within them. Drop it; or for one response, move covariates to common=."
        )
    start = options.start
    if not isinstance(start, str):
        if start.shape[1] != len(observed):
            raise ModelError(
                f"start covers {start.shape[1]:,} curves, but there are "
                f"{len(observed):,}. Give one label or row for each curve."
            )
        start = start[:, counts]
    problem = Problem.of(
        model,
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
            f"for its {model.component.layout.n_specific} coefficients and its variance. "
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


def empty_cells(curves: Sequence[Any], subjects: Subjects) -> Array:
    """Which subjects are cells of lazy arrays without a value."""
    found = np.ones(len(subjects.ids), dtype=bool)
    for each, places in zip(curves, subjects.places, strict=True):
        found[places] &= (
            access.is_lazy(each) and np.isnan(access.matrix(each)).all(axis=1).compute()
        )
    return found


def _warn_of_unlinked(given: Sequence[Arranged], subjects: Subjects) -> None:
    """Only curves that have two responses tie their clusters to each other."""
    counts = np.bincount(np.concatenate(subjects.places))
    for each, places in zip(given, subjects.places, strict=True):
        if len(given) > 1 and counts[places].max() == 1:
            warn(
                f"No curve has both {each.curves.names.value!r} and another response, so its "
                "clusters cannot be matched with theirs. Check that the tables write ids "
                f"alike; its first is {listing(each.curves.ids[:1])}.",
                DataWarning,
            )
            return
