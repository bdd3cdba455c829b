"""What a fit remembers of how it came about, and the words for that.

A `Record` is plain data, and is saved. Its explanation is put into words once, when the search
ends, and follows the order of the rule in `search/choice.py`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.control import Control
from fdaclust.core.model import Component
from fdaclust.core.slices import SlicedMixture
from fdaclust.design.design import Design
from fdaclust.errors import counted, in_words
from fdaclust.search.choice import LEAST_EXPLAINED, LEAST_REPLICATION
from fdaclust.search.problem import (
    BY_SPREAD,
    LIGHT_TAILS,
    MERGES_GROUPS,
    RULES,
    TOO_FEW_CURVES,
    TOO_FEW_POINTS,
    TOO_LITTLE,
    UNSTEADY,
    Candidate,
    Outcome,
)

_ENOUGH_FOR_A_GAP = 15  # curves in the average cluster
# The words for the codes in the table of models
_NOTES = {
    "": "",
    TOO_LITTLE: "gains too little",
    UNSTEADY: "does not replicate",
    BY_SPREAD: "separate covariances group by spread",
    LIGHT_TAILS: "tails too light for these curves",
    TOO_FEW_CURVES: "too few curves in a cluster",
    TOO_FEW_POINTS: "too few points in a cluster",
    MERGES_GROUPS: "merges distinct groups",
    "refitted": "refitted on all curves used",
    "larger_basis": "refitted in a larger basis",
    "distinct_groups": "kept: a cluster for each distinct group",
    "replicates": "kept: largest K that stands out and replicates",
    "slices": "kept: slices, not the likelihood's clusters",
    "stands_out": "kept: largest K that stands out",
    "lowest_bic_without_note": "kept: lowest BIC without a note",
    "best_kind": "kept: the kind with the lowest BIC at any K",
    **{f"lowest_{name}": f"kept: lowest {name.upper()}" for name in ("aic", "bic", "icl")},
}


@dataclass(frozen=True)
class Record:
    """The call, the final model, the models compared, and what the user was told.

    Nothing is decided from the sentences in `explanation` and `notes`.
    """

    call: str
    method: str
    algorithm: str  # a code
    criterion: str
    start: str
    control: Control
    final: Candidate
    candidates: tuple[Candidate, ...]  # the chosen one first
    kept_because: str  # a code
    explanation: str
    notes: tuple[str, ...]  # the warnings
    converged: bool
    n_points: int
    sizes: tuple[float, ...]  # the expected number of curves in each cluster
    objective: tuple[float, ...]  # at each iteration of EM
    penalty: tuple[float, ...]  # the robust EM's weight of the entropy, at each iteration
    groups: tuple[int, ...] = ()  # of the clusters; empty if the search did not test for gaps
    starts: tuple[int, ...] = ()  # how many the chosen model had, and how many led to this fit
    has_sandwich_errors: bool = False  # whether its standard errors are robust ones


# The table of models


class WholeTable(pd.DataFrame):
    """A DataFrame that prints all its columns, of which pandas would hide the middle ones."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return WholeTable

    def __repr__(self) -> str:
        with pd.option_context("display.max_columns", None):
            return super().__repr__()


def criteria_table(candidates: list[Candidate], covariances: list[str]) -> pd.DataFrame:
    """One row a model, with the figures by which models are compared."""
    names = ["k", "loglik", "df", "n", "entropy", "relative_entropy", "smallest"]
    names += ["aic", "bic", "icl"]
    table = WholeTable({name: [getattr(row, name) for row in candidates] for name in names})
    table.insert(1, "covariance", covariances)
    return table


def selection_note(code: str) -> str:
    """The words for a code of the table of models."""
    return _NOTES[code]


def format_df(df: float) -> str:
    """A count as it is, and effective degrees of freedom with one decimal."""
    return f"{df:.1f}".removesuffix(".0")


# The words for the covariance, and for the kind of clusters


def describe_covariance(component: Component, design: Design, k: int) -> str:
    """For example 'rank 2, shared'."""
    rank = component.covariance.rank
    if component.covariance.shrunk:
        return f"rank {rank}, shrunk, heavy tails"
    if len(design.random):
        effects = "random effects"
    elif rank == len(design.deviating):
        effects = "full"
    else:
        effects = f"rank {rank}"
    return component.describe_covariance(k, effects)


def explain_covariance(component: Component, design: Design, k: int) -> str:
    """`describe_covariance` for a reader, where that is a label for a table."""
    if len(design.random):
        effects = "random effects"
    else:
        effects = counted(component.covariance.rank, "principal component")
    return component.explain_covariance(k, effects)


def describe_kind(groups: Array, are_slices: bool, n_curves: int) -> str:
    """For example '12 distinct groups', from each cluster's group."""
    k = len(groups)
    n_groups = groups.max() + 1
    if n_groups == k:
        pairs = "them" if k == 2 else "every two"
        return f"{k} distinct groups, with a gap between {pairs}"
    if n_groups == 1 and are_slices:
        return f"{k} slices of one population: a summary like age bands, not natural kinds"
    if n_groups == 1 and n_curves < _ENOUGH_FOR_A_GAP * k:
        return f"{k} clusters, of too few curves to tell whether a gap parts them"
    if n_groups == 1:
        return f"{k} overlapping clusters, with no clear gap between them"
    members = [np.flatnonzero(groups == group) + 1 for group in range(n_groups)]
    first, *others = (in_words(each) for each in members if len(each) > 1)
    verb = "are slices of" if are_slices else "overlap in"
    rest = "".join(f"; {each} {verb} another" for each in others)
    return f"{n_groups} distinct groups; clusters {first} {verb} one{rest}"


# Why the search chose its K and its covariance, and what it passed over


def kept_because(
    criterion: str, ks: tuple[int, ...], candidates: tuple[Candidate, ...], outcome: Outcome
) -> str:
    """The code for why the first candidate was chosen."""
    if _has_slices(outcome):
        return "slices"
    if criterion not in RULES:
        return f"lowest_{criterion}"
    if len(ks) == 1:
        return "best_kind" if len(candidates) > 1 else "lowest_bic"
    if _is_count_of_groups(criterion, outcome):
        return "distinct_groups"
    if outcome.choice and outcome.choice.must_replicate:
        return "replicates"
    return "stands_out"


def explain_choice(
    method: str,
    criterion: str,
    ks: tuple[int, ...],
    candidates: tuple[Candidate, ...],
    outcome: Outcome,
) -> str:
    """Some sentences, in the order of the rule."""
    k = outcome.solution.k
    if method == "robust":
        start = outcome.solution.steps[0].parameters.k
        return f"The robust EM pruned {counted(start, 'starting cluster')} to K = {k}."
    if len(ks) == 1:
        sentences = _with_k_given(outcome)
    elif criterion in RULES:
        sentences = _by_the_rule(criterion, candidates, outcome)
    else:
        sentences = _by_a_criterion(criterion, candidates)
    sentences += _about_the_covariance(criterion, candidates, outcome)
    sentences += _about_the_curves_searched(outcome)
    if k > 1 and candidates[0].df > outcome.solution.n and not _has_slices(outcome):
        sentences.append("With more parameters than curves, the posteriors are too confident.")
    return " ".join(filter(None, sentences))


def _has_slices(outcome: Outcome) -> bool:
    return isinstance(outcome.solution.model, SlicedMixture)


def _is_count_of_groups(criterion: str, outcome: Outcome) -> bool:
    is_by_gaps = criterion == "gaps" or outcome.n_groups > 1
    return is_by_gaps and outcome.n_groups == outcome.solution.k


def _with_k_given(outcome: Outcome) -> list[str]:
    sentences = [f"K = {outcome.solution.k} was given."]
    if _has_slices(outcome):
        sentences.append(_why_not_the_likelihood(outcome))
        sentences.append(
            f"So the curves were cut into slices, which explain {outcome.explained[0]:.0%} "
            "of the variance between them."
        )
    return sentences


def _by_the_rule(
    criterion: str, candidates: tuple[Candidate, ...], outcome: Outcome
) -> list[str]:
    k = outcome.solution.k
    choice = outcome.choice
    groups = counted(outcome.n_groups, "group")
    tried = [each.k for each in candidates]
    unsteady = _about_unsteady_clusters(outcome, beyond=k)
    if outcome.is_overdispersed and len(set(tried)) == 1:
        return [f"K = {k} was chosen with family='negbin'."]
    if _is_count_of_groups(criterion, outcome):
        return [f"K = {k} is the number of groups that gaps separate.", unsteady]
    if criterion == "gaps" or outcome.n_groups > k:
        return [f"K = {k} is the nearest allowed to the {groups} that gaps separate."]

    if _has_slices(outcome):
        explained, with_one_more = outcome.explained
        return [
            _why_not_the_likelihood(outcome),
            f"So the curves were cut into K = {k} slices, which explain {explained:.0%} of the "
            f"variance between them. One more would add {with_one_more - explained:.0%}, "
            f"where {LEAST_EXPLAINED:.0%} is asked.",
        ]
    if choice and choice.k != k:
        return [f"K = {k} is the nearest allowed to the rule's own choice.", unsteady]
    if choice and choice.is_left_to_slices:
        return [
            _why_not_the_likelihood(outcome),
            f"Two slices would explain less than {LEAST_EXPLAINED:.0%} of the variance between "
            "the curves, so K = 1.",
        ]
    chosen = f"K = {k} was chosen, of {min(tried)} to {max(tried)}"
    if choice and choice.must_replicate:
        reason = (
            "the most clusters that raise the likelihood enough and come back in quick refits"
        )
        return [f"{chosen}, as {reason}.", unsteady]
    return [unsteady or f"{chosen}; more clusters raise the likelihood too little."]


def _why_not_the_likelihood(outcome: Outcome) -> str:
    unsteady = _about_unsteady_clusters(outcome, beyond=0)
    return unsteady or "No plain model fits, and clusters raise the likelihood too little."


def _about_unsteady_clusters(outcome: Outcome, beyond: int) -> str:
    """A sentence on each K above `beyond` that failed to replicate; empty if none did."""
    failed = {
        k: index
        for k, index in outcome.replications
        if k > beyond and index < LEAST_REPLICATION
    }
    if not failed:
        return ""
    ks = in_words(failed)
    indices = in_words([f"{index:z.2f}" for index in failed.values()])
    return (
        f"The likelihood's clusters for K = {ks} were passed over, as they do not "
        f"replicate ({indices}, where {LEAST_REPLICATION:g} is asked)."
    )


def _by_a_criterion(criterion: str, candidates: tuple[Candidate, ...]) -> list[str]:
    chosen = candidates[0]
    name = criterion.upper()
    tried = [each.k for each in candidates]
    sentences = [f"K = {chosen.k} was chosen by {name}, of {min(tried)} to {max(tried)}."]
    others = [each for each in candidates if each.k != chosen.k and not each.objection]
    if others:
        runner_up = min(others, key=lambda each: each.criterion(criterion))
        margin = runner_up.criterion(criterion) - chosen.criterion(criterion)
        side = "higher" if margin >= 0 else "lower"
        sentences.append(
            f"The runner-up, K = {runner_up.k}, has its {name} {side} by {abs(margin):,.1f}."
        )
    return sentences


def _about_the_covariance(
    criterion: str, candidates: tuple[Candidate, ...], outcome: Outcome
) -> list[str]:
    chosen = candidates[0]
    name = "bic" if criterion in RULES else criterion
    better = [each for each in candidates if each.criterion(name) < chosen.criterion(name)]
    objections = {each.objection for each in better}
    sentences = []
    if LIGHT_TAILS in objections:
        sentences.append("Gaussian models were passed over, as these curves have heavy tails.")
    elif len({each.covariance for each in candidates}) > 1:
        sentences.append(f"The covariance was chosen by {name.upper()}.")
    elif chosen.shrunk:
        sentences.append(
            "Gaussian models were passed over, as the noise is not white with one variance."
        )
    if chosen.rank and not all(each.rank for each in candidates):
        sentences.append(outcome.solution.model.component.explain_deviations())
    if BY_SPREAD in objections and not _has_slices(outcome):
        sentences.append(
            "Separate covariances fit better, but group the curves by spread; "
            "shared=False insists on them."
        )
    return sentences


def _about_the_curves_searched(outcome: Outcome) -> list[str]:
    sentences = []
    if outcome.n_sampled:
        sentences.append(f"Models were compared on a sample of {outcome.n_sampled:,} curves.")
    if outcome.n_screened:
        isolated = counted(outcome.n_screened, "isolated curve")
        sentences.append(f"The choice was made without {isolated}.")
    if outcome.is_completed:
        sentences.append(
            "Models were compared with the curves' missing values filled in by random draws; "
            "the final fit uses the observed points alone."
        )
    return sentences
