"""Turn the outcome of a search into a fit's state, and warn of what is doubtful."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.em import Ending, Solution, contrasts
from fdaclust.core.slices import SlicedMixture
from fdaclust.design.covariates import MembershipDesign
from fdaclust.design.reduce import ModelData
from fdaclust.errors import (
    ConvergenceWarning,
    DataWarning,
    FdaclustWarning,
    FitWarning,
    counted,
    listing,
    warn,
)
from fdaclust.fitting.call import clusters_without_events
from fdaclust.fitting.options import Options
from fdaclust.fitting.responses import Prepared, scale_of
from fdaclust.results.record import Candidate, Record, explain_choice, kept_because
from fdaclust.results.state import ResponseData, State
from fdaclust.roles.by_curve import Weights
from fdaclust.search.choice import OTHER_KIND
from fdaclust.search.problem import BY_SPREAD, Outcome

# --- Turn the outcome of a search into a fit's state.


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
        return scale_of(self.responses, self.data.subjects)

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
    eventless = clusters_without_events(
        responses, data.subjects, lambda: final.posterior[order] * final.used
    )
    notes |= dict.fromkeys(eventless, FitWarning)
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
        has_sandwich_errors=component.standard_errors == "robust" or slices is not None,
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
        outlying=outcome.outlying,
        set_aside=outcome.left_out,
        known=known,
        slices=slices,
        already_read=data.lasting(component),
    )


# --- What a user must be warned of after a fit.


_DUPLICATE = 1e-3  # a Bhattacharyya distance at which even 1,000 curves tell nothing


def doubts(
    solution: Solution, outcome: Outcome, options: Options, ids: Array
) -> dict[str, type[FdaclustWarning]]:
    """Each sentence with its kind. The clusters of `solution` are in their final order."""
    outlying, set_aside = outcome.outlying, outcome.left_out
    notes: dict[str, type[FdaclustWarning]] = {}
    if outlying is not None and set_aside is not None and outlying.any():
        text = (
            f"{'Set aside' if set_aside.any() else 'Gave little weight to'} "
            f"{counted(int(outlying.sum()), 'outlying curve')}, far from all others: "
            f"{listing(ids[outlying])}. See .outliers; to let them count like any other, "
            "use Control(screen_outliers=False)."
        )
        notes[text] = DataWarning
    if solution.ending is Ending.STALLED:
        text = (
            "EM stopped before it converged, as no step raised the likelihood. Try "
            "another seed, or fit a simpler model."
        )
        notes[text] = ConvergenceWarning
    elif not solution.converged:
        text = (
            f"EM did not converge in {counted(options.control.max_iter, 'iteration')}. "
            "Raise Control(max_iter=...), or fit a simpler model."
        )
        notes[text] = ConvergenceWarning
    tried = {each.solution.k for each in outcome.verdicts}
    if options.method == "em" and (lost := sorted(set(options.ks) - tried)):
        text = f"No fit was found for k = {listing(lost)}: a cluster ran out of points."
        notes[text] = FitWarning
    if solution.model.membership.known:
        return notes  # cross-validation has judged its clusters
    return notes | dict.fromkeys(_about_clusters(solution, outcome), FitWarning)


def _about_clusters(solution: Solution, outcome: Outcome) -> list[str]:
    found = []
    if outcome.is_overdispersed:
        found.append(
            "The counts vary more than this family allows, so its errors are too small and its "
            "labels too sure. Use family='negbin'."
        )
    if outcome.capped and outcome.n_groups > outcome.capped:
        found.append(
            f"Gaps separate {outcome.n_groups} groups, so some were merged at "
            f"K = {outcome.capped}, the largest tried. Allow more with a wider k= or "
            "Control(max_k=...)."
        )
    elif outcome.capped:
        found.append(
            f"The criterion was still improving at K = {outcome.capped}, the largest tried. "
            "Allow more with a wider k= or Control(max_k=...)."
        )
    refused = [s for s, objection in outcome.verdicts if objection == BY_SPREAD]
    if refused and solution.model.covariance.shared:
        sd = np.sqrt(refused[0].stand_in.variance)
        if sd.max() > OTHER_KIND * sd.min():
            found.append(
                f"Some curves are over {OTHER_KIND} times noisier than others, and weigh "
                "heavily on this fit. A more flexible basis, a transformation or shared=False "
                "may suit them; or they may hold a code for missing values."
            )
    floored = solution.model.component.without_variance(solution.parameters.components)
    floored = np.broadcast_to(floored, solution.k)
    small = solution.too_few_points | (solution.curves < min(1.5, solution.n / solution.k / 2))
    for flags, text in [
        (
            floored,
            "fits its curves exactly, or to 1e-5 of the data's spread. Its "
            "variance is held at that floor, so the likelihood and the errors mean little. "
            "If they sit at a floor or a ceiling, use family=fc.families.Censored(...); if "
            "the curves' levels differ hugely, take logarithms or centre them.",
        ),
        (
            small & ~floored,
            "is all but empty: it has too few curves or points to be trusted. "
            "Use a smaller k or a smaller basis.",
        ),
    ]:
        if flags.any():
            numbers = (np.flatnonzero(flags) + 1).tolist()
            subject = "Cluster" if len(numbers) == 1 else "Each of the clusters"
            found.append(f"{subject} {listing(numbers)} {text}")
    distance, spread = contrasts(solution)
    alike = np.argwhere(np.triu(distance**2 / 8 + spread < _DUPLICATE, 1)) + 1
    if len(alike):
        pairs = "; ".join(f"{a} and {b}" for a, b in alike[:8])
        found.append(f"Clusters {pairs} are duplicates. Use a smaller k.")
    return found
