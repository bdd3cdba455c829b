"""The stages of a fit whose classes are known."""

from dataclasses import replace
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.component import Component, Regression
from fdaclust.core.membership import Known, Membership
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.starts import from_labels
from fdaclust.core.structure import Covariance
from fdaclust.design.model_data import ModelData
from fdaclust.errors import ModelError, check_count
from fdaclust.fitting.assemble import Fitted, assemble
from fdaclust.fitting.call import Call
from fdaclust.fitting.events import check_times
from fdaclust.fitting.pipeline import Cohort, empty_cells, may_correlate, product_of
from fdaclust.fitting.progress import progress_bar
from fdaclust.fitting.responses import Prepared
from fdaclust.limits import MAX_CLUSTERS
from fdaclust.results.state import State
from fdaclust.roles.classes import Classes, by_class
from fdaclust.search import settings
from fdaclust.search.candidates import for_prediction
from fdaclust.search.classes import Tuning, fit_classes, sample_of_classes
from fdaclust.search.methods import one_blas_thread, smoothed_for
from fdaclust.search.problem import Problem

_RANKS = {True: (0, 1, 3, 8), False: (0, 2)}  # that are tried, by whether clusters share them


def fit_known(call: Call, given: Any, subclasses: Any) -> tuple[State, Classes, Tuning]:
    cohort, options = Cohort.of(call), call.given[0].options
    subjects, curves = cohort.subjects, [each.curves for each in call.given]
    counts = ~empty_cells(curves, subjects) & (
        cohort.weights.values > 0 if cohort.weights else True
    )
    classes = Classes.read(given, call.tables, curves[0].names.id, subjects.ids, counts)
    known, subclasses = classes.known, _counts_of(subclasses, classes)
    owners = np.arange(len(classes.names))
    prior = cohort.membership.prior(cohort.rows, cohort.weights, Known(known, owners))
    rng = np.random.default_rng(options.seed)
    with progress_bar("classify", options.control.progress) as bar, one_blas_thread():
        responses = [
            Prepared.of(each, call.time_unit, prior.take(at)).refined_for(
                known[at], call.time_unit
            )
            for each, at in zip(call.given, subjects.places, strict=True)
        ]
        check_times(responses)
        components = _components(responses, known, subjects.places, subjects.is_joint)
        data = ModelData.of(
            subjects, curves, [r.reduced for r in responses], prior, components[0]
        )
        positions = sample_of_classes(data.blocks, known, counts, options.control, rng)
        sample, scope = data.blocks.gather(positions), responses[0].scope
        plain = Mixture(components[0], prior.membership)
        if may_correlate(responses) if subjects.is_joint else scope.may_shrink:
            components = for_prediction(components, sample, known[positions])
        models = [replace(plain, component=each) for each in components]
        weights = prior.weights if prior.weights is not None else np.ones(len(known))
        shares = np.bincount(known[known >= 0], weights[known >= 0])
        problem = Problem(
            plain,
            data.blocks.where(counts),
            scope,
            "auto",
            options.control,
            rng,
            bar.update,
            sample,
        )
        places = counts.cumsum()[positions] - 1
        try:
            outcome, tuning = fit_classes(
                problem, models, places, known[counts], shares / shares.sum(), subclasses
            )
        except Collapse:
            raise ModelError(
                "No fit was found: a class has too few points for its coefficients. Use a "
                "smaller basis or fewer subclasses, or merge small classes."
            ) from None
    left_out = np.zeros(len(known), dtype=bool)
    left_out[counts] = outcome.left_out
    solution = outcome.solution
    data = data._replace(prior=prior._replace(membership=solution.model.membership))
    fitted = Fitted(responses, data, outcome._replace(left_out=left_out))
    options = replace(options, ks=(solution.k,))
    state = assemble(call.text, options, fitted, fitted, cohort.membership, cohort.weights)
    state = replace(state, registration=call.registration)
    return state, classes, tuning._replace(positions=np.flatnonzero(counts)[tuning.positions])


def _counts_of(subclasses: Any, classes: Classes) -> tuple[int, ...] | None:
    if subclasses is None:
        return None
    names = classes.names
    given = [subclasses] * len(names) if np.isscalar(subclasses) else subclasses
    found = [
        check_count("subclasses", n, 1, MAX_CLUSTERS)
        for n in by_class(given, "subclasses", names, 1)
    ]
    return tuple(found)


def _components(
    responses: list[Prepared], known: Array, places: Any, is_joint: bool
) -> list[Component]:
    """The plain models that the call leaves open; several responses vary in step."""
    each = [_of_response(own, known[at]) for own, at in zip(responses, places, strict=True)]
    if not is_joint:
        return list(each[0])
    steps = range(max(map(len, each)))
    return [product_of([own[min(j, len(own) - 1)] for own in each], responses) for j in steps]


def _of_response(response: Prepared, known: Array) -> list[Regression]:
    scope, component = response.scope, response.component
    labelled = np.flatnonzero((known >= 0) & response.reduced.observed)
    if component.layout.roughness and len(labelled):
        some = labelled[:: 1 + len(labelled) // settings.MOST_EVIDENCE]
        model, groups = (
            Mixture(component, Membership.constant()),
            from_labels(known[some], known.max() + 1),
        )
        smooth: Any = smoothed_for(
            model, response.reduced.blocks.gather(some), groups, scope.ranks
        )
        component = smooth.component
    return [
        component.with_covariance(Covariance(rank, shared))
        for shared in scope.sharing
        for rank in [each for each in _RANKS[shared] if each in scope.ranks] or scope.ranks[:1]
    ]
