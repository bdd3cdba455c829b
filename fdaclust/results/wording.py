"""Put a fit's choices and doubts into sentences."""

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.contrast import contrasts
from fdaclust.core.em import Solution
from fdaclust.design.design import Design
from fdaclust.errors import counted, listing
from fdaclust.results.record import Candidate
from fdaclust.search import race as codes
from fdaclust.search.problem import Outcome
from fdaclust.search.settings import OTHER_KIND, SLOPE_FACTOR

_SAME_PARTITION = 0.8  # an adjusted Rand index
_DUPLICATE = 1e-3  # a Bhattacharyya distance at which even 1,000 curves tell nothing
_NOTES = {
    "": "",
    codes.TOO_LITTLE: "gains too little",
    codes.BY_SPREAD: "separate covariances group by spread",
    codes.TOO_FEW_CURVES: "too few curves in a cluster",
    codes.TOO_FEW_POINTS: "too few points in a cluster",
    codes.MERGES_GROUPS: "merges distinct groups",
    "refitted": "refitted on all curves used",
    "distinct_groups": "kept: a cluster for each distinct group",
    "stands_out": "kept: largest K that stands out",
    "lowest_bic_without_note": "kept: lowest BIC without a note",
    "best_kind": "kept: the kind with the lowest BIC at any K",
    **{f"lowest_{name}": f"kept: lowest {name.upper()}" for name in ("aic", "bic", "icl")},
}


def selection_note(code: str) -> str:
    """The words for a code of the table of models."""
    return _NOTES[code]


def kept_because(
    criterion: str, ks: tuple[int, ...], candidates: tuple[Candidate, ...], outcome: Outcome
) -> str:
    """The code for why the first candidate was chosen."""
    if len(ks) != 1 and _is_count_of_groups(criterion, outcome):
        return "distinct_groups"
    if criterion not in ("auto", "gaps"):
        return f"lowest_{criterion}"
    return (
        "stands_out" if len(ks) != 1 else "best_kind" if len(candidates) > 1 else "lowest_bic"
    )


def _is_count_of_groups(criterion: str, outcome: Outcome) -> bool:
    is_by_gaps = criterion == "gaps" or (criterion == "auto" and outcome.n_groups > 1)
    return is_by_gaps and outcome.n_groups == outcome.solution.k


def format_df(df: float) -> str:
    """A count as it is, and effective degrees of freedom with one decimal."""
    return f"{df:.1f}".removesuffix(".0")


def describe_covariance(candidate: Candidate, design: Design) -> str:
    """For example 'rank 2, shared'."""
    if candidate.family == "joint" and candidate.rank:
        return "by response"
    if candidate.family == "shrunk_t":
        return f"rank {candidate.rank}, shrunk, heavy tails"
    if candidate.rank == 0:
        kind = (
            "serial noise"
            if candidate.family == "structured" and design.has_time_column
            else "independent"
        )
    elif design.extras:
        kind = "random intercept"
    elif len(design.random):
        kind = "random effects"
    else:
        is_full = candidate.rank == len(design.deviating)
        kind = "full" if is_full else f"rank {candidate.rank}"
    if candidate.k == 1 or (
        candidate.family in ("poisson", "binomial", "zip", "ordinal") and not candidate.rank
    ):
        return kind
    if candidate.is_proportional:
        return f"{kind}, proportional"
    return f"{kind}, {'shared' if candidate.shared else 'by cluster'}"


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
    name = "bic" if criterion in ("auto", "gaps") else criterion
    parts = [f"K = {k} was given." if len(ks) == 1 else _why_k(criterion, candidates, outcome)]
    if len({(each.family, each.shared, each.rank) for each in candidates}) > 1:
        parts.append(f"The covariance was chosen by {name.upper()}.")
    elif chosen.family == "shrunk_t":
        parts.append("Heavy tails were used, as the noise is not Gaussian with one variance.")
    if outcome.is_completed:
        parts.append(
            "Models were compared with the curves' gaps filled in by random draws; the final "
            "fit uses the observed points alone."
        )
    plain = [each for each in candidates if not each.rank]
    if outcome.solution.model.family.is_pointwise and chosen.rank and plain:
        parts.append(
            "Curves differ in level, which a random intercept describes, as with (1 | id); "
            "covariance='independent' would make clusters of the levels."
        )
    if any(each.objection == codes.BY_SPREAD and each.bic < chosen.bic for each in candidates):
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
    return " ".join(parts)


def _why_k(criterion: str, candidates: tuple[Candidate, ...], outcome: Outcome) -> str:
    chosen, tried = candidates[0], [each.k for each in candidates]
    if outcome.is_overdispersed and len(set(tried)) == 1:
        return f"K = {chosen.k} was chosen with family='negbin'."
    by = "" if criterion in ("auto", "gaps") else f" by {criterion.upper()}"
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
    if outcome.choice and (gains := outcome.choice.gains) and outcome.choice.k == chosen.k:
        cost, close = gains.cost(chosen.k), gains.close_choices()
        is_by_misfit = cost > gains.chance[chosen.k]
        why = (
            f"{SLOPE_FACTOR:g} times what surplus ones add"
            if is_by_misfit
            else "as chance could"
        )
        each = "Each further" if outcome.n_groups > 1 else "Each"
        text += f" {each} cluster had to add more than {cost:,.1f} to the log-likelihood, "
        text += f"{why}."
        if close:
            text += f" K = {' or '.join(map(str, close))} is about as good."
    others = [each for each in candidates if each.k != chosen.k and not each.objection]
    if others and by:
        rival = min(others, key=lambda each: each.criterion(criterion))
        gap = rival.criterion(criterion) - chosen.criterion(criterion)
        side = "higher" if gap >= 0 else "lower"
        text += f" The runner-up, K = {rival.k}, has its {criterion.upper()} {side} by "
        text += f"{abs(gap):,.1f}."
    return text


def describe_structure(groups: Array) -> str:
    """For example '12 distinct groups', from each cluster's group."""
    sizes = np.bincount(groups)
    if len(sizes) == 1:
        return "one cluster" if len(groups) == 1 else f"{len(groups)} slices of one continuum"
    text, slices = f"{len(sizes)} distinct groups", sizes[sizes > 1]
    if len(slices) == 1:
        return f"{text}, one of them a continuum in {slices[0]} slices"
    more = f", {len(slices)} of them continua in {slices.sum()} slices"
    return text + more if len(slices) else text


def describe_gaps(groups: Array) -> str:
    """Which clusters have no gap between them."""
    text, k = f"The clusters are {describe_structure(groups)}.", len(groups)
    if groups.max() + 1 == k:
        return f"{text} A gap separates {'the two' if k == 2 else 'every pair of'} clusters."
    members = [np.flatnonzero(groups == g) + 1 for g in range(groups.max() + 1)]
    lists = [f"{', '.join(map(str, m[:-1]))} and {m[-1]}" for m in members if len(m) > 1]
    which = f"clusters {'; or '.join(lists)}" if groups.any() else "them"
    return (
        f"{text} No clear gap parts {which}, as plot('gaps') shows. Such clusters may be "
        "slices of one continuum, kinds that overlap, or too small to show a gap."
    )


def doubts(solution: Solution, outcome: Outcome) -> list[str]:
    """What a reader must know before trusting the clusters, which are in final order."""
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
    refused = [s for s, objection in outcome.verdicts if objection == codes.BY_SPREAD]
    if refused and solution.model.covariance.shared:
        sd = np.sqrt(refused[0].stand_in.variance)
        if sd.max() > OTHER_KIND * sd.min():
            found.append(
                f"Some curves are over {OTHER_KIND} times noisier than others, and weigh "
                "heavily on this fit. A more flexible basis, a transformation or shared=False "
                "may suit them; or they may hold a code for missing values."
            )
    floored = solution.model.family.without_variance(solution.parameters.components)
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
