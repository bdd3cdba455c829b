"""What a user must be warned of after a fit."""

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.contrast import contrasts
from fdaclust.core.em import Ending, Solution
from fdaclust.errors import (
    ConvergenceWarning,
    DataWarning,
    FdaclustWarning,
    FitWarning,
    counted,
    listing,
)
from fdaclust.fitting.options import Options
from fdaclust.search.problem import Outcome
from fdaclust.search.race import BY_SPREAD
from fdaclust.search.settings import OTHER_KIND

_DUPLICATE = 1e-3  # a Bhattacharyya distance at which even 1,000 curves tell nothing


def doubts(
    solution: Solution, outcome: Outcome, options: Options, ids: Array
) -> dict[str, type[FdaclustWarning]]:
    """Each sentence with its kind. The clusters of `solution` are in their final order."""
    wild, set_aside = outcome.wild, outcome.left_out
    notes: dict[str, type[FdaclustWarning]] = {}
    if wild is not None and set_aside is not None and wild.any():
        text = (
            f"{'Set aside' if set_aside.any() else 'Gave little weight to'} "
            f"{counted(int(wild.sum()), 'wild curve')}, far from all others: "
            f"{listing(ids[wild])}. See .outliers; to let them count like any other, "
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
