"""Say why the search chose its K and its covariance."""

from fdaclust.errors import counted
from fdaclust.results.record import Candidate
from fdaclust.search.problem import RULES, Outcome
from fdaclust.search.race import BY_SPREAD, LIGHT_TAILS

_SAME_PARTITION = 0.8  # an adjusted Rand index


def kept_because(
    criterion: str, ks: tuple[int, ...], candidates: tuple[Candidate, ...], outcome: Outcome
) -> str:
    """The code for why the first candidate was chosen."""
    if len(ks) != 1 and _is_count_of_groups(criterion, outcome):
        return "distinct_groups"
    if criterion not in RULES:
        return f"lowest_{criterion}"
    return (
        "stands_out" if len(ks) != 1 else "best_kind" if len(candidates) > 1 else "lowest_bic"
    )


def _is_count_of_groups(criterion: str, outcome: Outcome) -> bool:
    is_by_gaps = criterion == "gaps" or (criterion == "auto" and outcome.n_groups > 1)
    return is_by_gaps and outcome.n_groups == outcome.solution.k


def explain_choice(
    method: str,
    criterion: str,
    ks: tuple[int, ...],
    candidates: tuple[Candidate, ...],
    outcome: Outcome,
) -> str:
    """Why this K and this covariance, and what else would have done about as well."""
    chosen, k = candidates[0], outcome.solution.k
    if method == "robust":
        start = outcome.solution.steps[0].parameters.k
        return f"The robust EM pruned {counted(start, 'starting cluster')} to K = {k}."
    name = "bic" if criterion in RULES else criterion
    parts = [f"K = {k} was given." if len(ks) == 1 else _why_k(criterion, candidates, outcome)]
    if len({each.covariance for each in candidates}) > 1:
        parts.append(_why_covariance(name, candidates))
    elif chosen.shrunk:
        parts.append("Heavy tails were used, as the noise is not Gaussian with one variance.")
    if outcome.is_completed:
        parts.append(
            "Models were compared with the curves' gaps filled in by random draws; the final "
            "fit uses the observed points alone."
        )
    if chosen.rank and not all(each.rank for each in candidates):
        parts.append(outcome.solution.model.component.explain_deviations())
    if any(each.objection == BY_SPREAD and each.bic < chosen.bic for each in candidates):
        parts.append(
            "Separate covariances fit better, but group the curves by spread; "
            "shared=False insists on them."
        )
    if outcome.rival < _SAME_PARTITION:
        parts.append(
            "Another start fitted about as well with other clusters (adjusted Rand index "
            f"{outcome.rival:.2f}), so this partition is not the only one."
        )
    if k > 1 and chosen.df > outcome.solution.n:
        parts.append(
            "With more parameters than curves, the posteriors are too confident; "
            "fc.stability tells which clusters come back."
        )
    return " ".join(filter(None, parts))


def _why_covariance(criterion: str, candidates: tuple[Candidate, ...]) -> str:
    chosen, text = candidates[0], f"The covariance was chosen by {criterion.upper()}"
    better = [
        each for each in candidates if each.criterion(criterion) < chosen.criterion(criterion)
    ]
    if any(each.objection == LIGHT_TAILS for each in better):
        return f"{text}, once a test had ruled out Gaussian ones for their light tails."
    if any(each.k == chosen.k and not each.objection for each in better):
        return f"{text}, as the kind that reached the lowest at any K."
    return f"{text}."


def _why_k(criterion: str, candidates: tuple[Candidate, ...], outcome: Outcome) -> str:
    chosen, tried = candidates[0], [each.k for each in candidates]
    if outcome.is_overdispersed and len(set(tried)) == 1:
        return f"K = {chosen.k} was chosen with family='negbin'."
    by = "" if criterion in RULES else f" by {criterion.upper()}"
    text = f"K = {chosen.k} was chosen{by}, of {min(tried)} to {max(tried)}"
    if _is_count_of_groups(criterion, outcome):
        text = f"K = {chosen.k} was chosen as the number of groups that gaps separate"
    elif criterion == "gaps" or outcome.n_groups > chosen.k:
        groups = counted(outcome.n_groups, "group")
        text = f"K = {chosen.k} is the nearest allowed to the {groups} that gaps separate"
    elif outcome.n_groups > 1:
        text += f" (gaps ask for {outcome.n_groups} at least)"
    is_sampled = chosen.n < outcome.solution.n - (
        0 if outcome.wild is None else outcome.wild.sum()
    )
    text += f", on {chosen.n:,} of the curves." if is_sampled else "."
    text += f' {outcome.replications} {outcome.explained}'
    others = [each for each in candidates if each.k != chosen.k and not each.objection]
    if others and by:
        rival = min(others, key=lambda each: each.criterion(criterion))
        gap = rival.criterion(criterion) - chosen.criterion(criterion)
        side = "higher" if gap >= 0 else "lower"
        text += f" The runner-up, K = {rival.k}, has its {criterion.upper()} {side} by "
        text += f"{abs(gap):,.1f}."
    return text
