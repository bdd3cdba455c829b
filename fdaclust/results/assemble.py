"""Turn the outcome of a method into a fit's state, and warn of whatever is doubtful."""

from dataclasses import replace

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.em import Ending
from fdaclust.curves import FunctionalData
from fdaclust.design.design import Design
from fdaclust.design.reduce import Reduced
from fdaclust.errors import (
    ConvergenceWarning,
    DataWarning,
    FdaclustWarning,
    FitWarning,
    counted,
    listing,
    warn,
)
from fdaclust.options import Options
from fdaclust.results.record import Candidate, Record
from fdaclust.results.state import State
from fdaclust.results.wording import doubts, explain_choice, kept_because
from fdaclust.roles.weights import Weights
from fdaclust.search.problem import Outcome


def assemble(
    call: str,
    options: Options,
    curves: FunctionalData,
    kept_rows: Array | None,
    design: Design,
    reduced: Reduced,
    outcome: Outcome,
    weights: Weights | None,
) -> State:
    """Number the clusters by size, and record how the fit came about."""
    solution, standardisation = outcome.solution, design.standardisation
    if roughness := solution.model.family.layout.roughness:
        design = replace(design, smoothing=tuple(roughness.weights.tolist()))
    logits = solution.parameters.logits
    sizes = logits[:, 0] if logits.shape[1] == 1 else solution.curves
    # Equal sizes differ by rounding alone, so break their ties by the first coordinate.
    order = np.lexsort((solution.stand_in.mean[:, 0], -sizes.round(9)))
    parameters, expected = solution.parameters.take(order), solution.expected
    expected = expected._replace(points=expected.points[order], weights=expected.weights[order])
    solution = replace(solution, parameters=parameters, expected=expected)

    wild, set_aside = outcome.wild, outcome.left_out
    notes: dict[str, type[FdaclustWarning]] = {}
    if wild is not None and set_aside is not None and wild.any():
        text = (
            f"{'Set aside' if set_aside.any() else 'Gave little weight to'} "
            f"{counted(int(wild.sum()), 'wild curve')}, far from all others: "
            f"{listing(curves.ids[wild])}. See .outliers; to let them count like any other, "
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
    notes |= dict.fromkeys(doubts(solution, outcome), FitWarning)

    candidates = tuple(
        Candidate.of(s, standardisation, objection) for s, objection in outcome.verdicts
    )
    n_points = expected.points.sum()
    record = Record(
        call,
        options.method,
        options.method,
        options.criterion,
        options.start if isinstance(options.start, str) else "mixed",
        options.control,
        Candidate.of(outcome.solution, standardisation),
        candidates,
        kept_because(options.criterion, options.ks, candidates, outcome),
        explain_choice(options.method, options.criterion, options.ks, candidates, outcome),
        tuple(notes),
        bool(solution.converged),
        round(n_points),
        tuple(solution.curves.tolist()),
        tuple(
            float(step.objective + standardisation.log_jacobian(n_points))
            for step in solution.steps
        ),
        tuple(float(step.entropy_weight) for step in solution.steps),
        () if outcome.groups is None else tuple(outcome.groups[order].tolist()),
    )
    path = (*(step.parameters for step in solution.steps[:-1]), parameters)
    state = State(
        curves,
        design,
        solution.model.family,
        parameters,
        record,
        path,
        set_aside,
        kept_rows,
        wild,
        weights,
    )
    for text, category in notes.items():
        warn(text, category)
    return state.with_blocks(reduced)
