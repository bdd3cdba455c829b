"""Turn the outcome of a search into a fit's state, and warn of what is doubtful."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.em import Ending, Solution, contrasts
from fdaclust.core.model import Regression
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

_DUPLICATE = 1e-3  # a Bhattacharyya distance at which even 1,000 curves tell nothing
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
        used = self.data.observed
        if self.outcome.left_out is not None:
            used = used & ~self.outcome.left_out
        weights = self.data.prior.membership.weights
        if weights is not None:
            used = used & (weights > 0)
        return used

    @cached_property
    def posterior(self) -> Array:
        """Of all subjects, (K, n)."""
        fit = self.outcome.solution
        blocks = fit.model.prepared(self.data.blocks)
        return blocks.collect(partial(fit.model.posterior, parameters=fit.parameters))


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
    outcome = final.outcome
    subjects = final.data.subjects
    order = _order_of_clusters(outcome.solution)
    solution = _reordered(outcome.solution, order)
    component = solution.model.component
    slices = None
    if isinstance(solution.model, SlicedMixture):
        slices = solution.model.slices.take(order)

    notes = _doubts(solution, outcome, options, subjects.ids)
    eventless = clusters_without_events(
        final.responses, subjects, lambda: final.posterior[order] * final.used
    )
    notes |= dict.fromkeys(eventless, FitWarning)

    candidates = tuple(
        Candidate.of(verdict.solution, searched.scale, verdict.objection)
        for verdict in outcome.verdicts
    )
    if solution.model.membership.known:
        explanation = _KNOWN
    else:
        explanation = explain_choice(
            options.method, options.criterion, options.ks, candidates, outcome
        )
    final_note = "" if final is searched else "larger_basis"
    n_points = solution.expected.points.sum()
    log_jacobian = n_points * np.log(final.scale)
    record = Record(
        call=call,
        method=options.method,
        algorithm=options.method,
        criterion=options.criterion,
        start=options.start if isinstance(options.start, str) else "mixed",
        control=options.control,
        final=Candidate.of(outcome.solution, final.scale, final_note),
        candidates=candidates,
        kept_because=kept_because(options.criterion, options.ks, candidates, outcome),
        explanation=explanation,
        notes=tuple(notes),
        converged=bool(solution.converged),
        n_points=round(n_points),
        sizes=tuple(solution.curves.tolist()),
        objective=tuple(float(step.objective - log_jacobian) for step in solution.steps),
        penalty=tuple(float(step.entropy_weight) for step in solution.steps),
        starts=outcome.starts,
        has_sandwich_errors=component.standard_errors == "robust" or slices is not None,
        groups=() if outcome.groups is None else tuple(outcome.groups[order].tolist()),
    )

    models = component.by_response(solution.parameters.components)
    responses = tuple(
        _as_kept(response, model)
        for response, (model, _) in zip(final.responses, models, strict=True)
    )
    for text, category in notes.items():
        warn(text, category)
    return State(
        responses=responses,
        subjects=subjects,
        membership=membership,
        weights=weights,
        component=component,
        path=(*(step.parameters for step in solution.steps[:-1]), solution.parameters),
        record=record,
        outlying=outcome.outlying,
        set_aside=outcome.left_out,
        known=solution.model.membership.known,
        slices=slices,
        already_read=final.data.lasting(component),
    )


def _order_of_clusters(solution: Solution) -> Array:
    """The largest first; and with known classes, class by class."""
    logits = solution.parameters.logits
    sizes = logits[:, 0] if logits.shape[1] == 1 else solution.curves
    # Equal sizes differ by rounding alone, so break their ties by the first coordinate.
    order = np.lexsort((solution.stand_in.mean[:, 0], -sizes.round(9)))
    known = solution.model.membership.known
    if known:
        order = order[np.argsort(known.of_clusters[order], kind="stable")]
    return order


def _reordered(solution: Solution, order: Array) -> Solution:
    """With its parameters and its clusters' sizes in this order; its moments are not."""
    expected = solution.expected
    expected = expected._replace(points=expected.points[order], weights=expected.weights[order])
    return replace(solution, parameters=solution.parameters.take(order), expected=expected)


def _as_kept(response: Prepared, model: Regression) -> ResponseData:
    """What a fit keeps of a response, with the smoothness that its model ended at."""
    roughness = model.layout.roughness
    smoothing = tuple(roughness.weights.tolist()) if roughness else ()
    design = replace(response.design, smoothing=smoothing)
    return ResponseData(response.given.curves, design, response.given.kept_rows)


# Warnings


def _doubts(
    solution: Solution, outcome: Outcome, options: Options, ids: Array
) -> dict[str, type[FdaclustWarning]]:
    """Each sentence with its kind. The clusters of `solution` are in their final order."""
    outlying = outcome.outlying
    set_aside = outcome.left_out
    notes: dict[str, type[FdaclustWarning]] = {}
    if outlying is not None and set_aside is not None and outlying.any():
        action = "Set aside" if set_aside.any() else "Gave little weight to"
        text = (
            f"{action} {counted(int(outlying.sum()), 'outlying curve')}, far from all others: "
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
    lost = sorted(set(options.ks) - tried)
    if options.method == "em" and lost:
        text = f"No fit was found for k = {listing(lost)}: a cluster ran out of points."
        notes[text] = FitWarning
    if solution.model.membership.known:
        return notes  # cross-validation has judged its clusters
    sentences = _about_the_model(solution, outcome) + _about_degenerate_clusters(solution)
    return notes | dict.fromkeys(sentences, FitWarning)


def _about_the_model(solution: Solution, outcome: Outcome) -> list[str]:
    sentences = []
    if outcome.is_overdispersed:
        sentences.append(
            "The counts vary more than this family allows, so its errors are too small and its "
            "labels too sure. Use family='negbin'."
        )
    if outcome.capped and outcome.n_groups > outcome.capped:
        sentences.append(
            f"Gaps separate {outcome.n_groups} groups, so some were merged at "
            f"K = {outcome.capped}, the largest tried. Allow more with a wider k= or "
            "Control(max_k=...)."
        )
    elif outcome.capped:
        sentences.append(
            f"The criterion was still improving at K = {outcome.capped}, the largest tried. "
            "Allow more with a wider k= or Control(max_k=...)."
        )
    refused = [each.solution for each in outcome.verdicts if each.objection == BY_SPREAD]
    if refused and solution.model.covariance.shared:
        sd = np.sqrt(refused[0].stand_in.variance)
        if sd.max() > OTHER_KIND * sd.min():
            sentences.append(
                f"Some curves are over {OTHER_KIND} times noisier than others, and weigh "
                "heavily on this fit. A more flexible basis, a transformation or shared=False "
                "may suit them; or they may hold a code for missing values."
            )
    return sentences


def _about_degenerate_clusters(solution: Solution) -> list[str]:
    sentences = []
    floored = solution.model.component.without_variance(solution.parameters.components)
    floored = np.broadcast_to(floored, solution.k)
    if floored.any():
        sentences.append(
            f"{_naming(floored)} fits its curves exactly, or to 1e-5 of the data's spread. Its "
            "variance is held at that floor, so the likelihood and the errors mean little. "
            "If they sit at a floor or a ceiling, use family=fc.families.Censored(...); if "
            "the curves' levels differ hugely, take logarithms or centre them."
        )

    too_few_curves = solution.curves < min(1.5, solution.n / solution.k / 2)
    small = (solution.too_few_points | too_few_curves) & ~floored
    if small.any():
        sentences.append(
            f"{_naming(small)} is all but empty: it has too few curves or points to be "
            "trusted. Use a smaller k or a smaller basis."
        )

    distance, spread = contrasts(solution)
    bhattacharyya = distance**2 / 8 + spread
    duplicates = np.argwhere(np.triu(bhattacharyya < _DUPLICATE, 1)) + 1
    if len(duplicates):
        pairs = "; ".join(f"{a} and {b}" for a, b in duplicates[:8])
        sentences.append(f"Clusters {pairs} are duplicates. Use a smaller k.")
    return sentences


def _naming(flags: Array) -> str:
    """The flagged clusters, as the singular subject of a sentence."""
    numbers = (np.flatnonzero(flags) + 1).tolist()
    subject = "Cluster" if len(numbers) == 1 else "Each of the clusters"
    return f"{subject} {listing(numbers)}"
