"""Turn the outcome of a search into a fit's state."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.slices import SlicedMixture
from fdaclust.design.membership import MembershipDesign
from fdaclust.design.model_data import ModelData
from fdaclust.errors import FitWarning, warn
from fdaclust.fitting.doubts import doubts
from fdaclust.fitting.events import clusters_without_events
from fdaclust.fitting.explanation import explain_choice, kept_because
from fdaclust.fitting.options import Options
from fdaclust.fitting.responses import Prepared
from fdaclust.results.record import Candidate, Record
from fdaclust.results.state import ResponseData, State
from fdaclust.roles.weights import Weights
from fdaclust.search.problem import Outcome

_KNOWN = (
    "The clusters are known classes, or their subclasses. The likelihood includes the classes."
)


@dataclass(frozen=True, eq=False)
class Fitted:
    """Some responses, their blocks, and what was found in them."""

    responses: list[Prepared]
    data: ModelData
    outcome: Outcome

    @property
    def scale(self) -> float:
        return 1.0 if self.data.subjects.is_joint else self.responses[0].design.scale

    @cached_property
    def used(self) -> Array:
        """Which subjects the likelihood counts."""
        used, weights = self.data.observed, self.data.prior.membership.weights
        used = used if self.outcome.left_out is None else used & ~self.outcome.left_out
        return used if weights is None else used & (weights > 0)

    @cached_property
    def posterior(self) -> Array:
        model, parameters = self.outcome.solution.model, self.outcome.solution.parameters
        return model.prepared(self.data.blocks).collect(
            partial(model.posterior, parameters=parameters)
        )


def assemble(
    call: str,
    options: Options,
    final: Fitted,
    searched: Fitted,
    membership: MembershipDesign,
    weights: Weights | None,
) -> State:
    """Number the clusters by size, and record how the fit came about.

    Models were compared in `searched`, whose bases may be smaller.
    """
    responses, data, outcome, scale = final.responses, final.data, final.outcome, final.scale
    solution, component = outcome.solution, outcome.solution.model.component
    logits = solution.parameters.logits
    sizes = logits[:, 0] if logits.shape[1] == 1 else solution.curves
    # Equal sizes differ by rounding alone, so break their ties by the first coordinate.
    order = np.lexsort((solution.stand_in.mean[:, 0], -sizes.round(9)))
    if known := solution.model.membership.known:
        order = order[np.argsort(known.of_clusters[order], kind="stable")]
    parameters, expected = solution.parameters.take(order), solution.expected
    expected = expected._replace(points=expected.points[order], weights=expected.weights[order])
    solution = replace(solution, parameters=parameters, expected=expected)

    slices = None
    if isinstance(solution.model, SlicedMixture):
        slices = solution.model.slices.take(order)

    n_points = expected.points.sum()
    candidates = tuple(
        Candidate.of(each, searched.scale, why) for each, why in outcome.verdicts
    )
    notes = doubts(solution, outcome, options, data.subjects.ids)
    for each, places in zip(responses, data.subjects.places, strict=True):
        if each.design.event:
            own = final.posterior[order][:, places] * final.used[places]
            notes |= dict.fromkeys(clusters_without_events(each, own), FitWarning)
    record = Record(
        call=call,
        method=options.method,
        algorithm=options.method,
        criterion=options.criterion,
        start=options.start if isinstance(options.start, str) else "mixed",
        control=options.control,
        final=Candidate.of(
            outcome.solution, scale, "" if final is searched else "larger_basis"
        ),
        candidates=candidates,
        kept_because=kept_because(options.criterion, options.ks, candidates, outcome),
        explanation=_KNOWN
        if known
        else explain_choice(options.method, options.criterion, options.ks, candidates, outcome),
        notes=tuple(notes),
        converged=bool(solution.converged),
        n_points=round(n_points),
        sizes=tuple(solution.curves.tolist()),
        objective=tuple(
            float(step.objective - n_points * np.log(scale)) for step in solution.steps
        ),
        penalty=tuple(float(step.entropy_weight) for step in solution.steps),
        starts=outcome.starts,
        has_sandwich_errors=component.covariance.shrunk or slices is not None,
        groups=() if outcome.groups is None else tuple(outcome.groups[order].tolist()),
    )
    kept = []
    for each, (model, _) in zip(
        responses, component.by_response(parameters.components), strict=True
    ):
        smoothing = model.layout.roughness.weights.tolist() if model.layout.roughness else ()
        design = replace(each.design, smoothing=tuple(smoothing))
        kept.append(ResponseData(each.given.curves, design, each.given.kept_rows))
    for text, category in notes.items():
        warn(text, category)
    return State(
        responses=tuple(kept),
        subjects=data.subjects,
        membership=membership,
        weights=weights,
        component=component,
        path=(*(step.parameters for step in solution.steps[:-1]), parameters),
        record=record,
        wild=outcome.wild,
        set_aside=outcome.left_out,
        known=known,
        slices=slices,
        already_read=data.lasting(component),
    )
