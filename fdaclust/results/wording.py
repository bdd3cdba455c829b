"""The words for a fit's covariance, its kind of clusters, and the notes on other models."""

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.component import Component
from fdaclust.design.design import Design
from fdaclust.errors import counted, in_words
from fdaclust.search import race as codes

_ENOUGH_FOR_A_GAP = 15  # curves in the average cluster
_NOTES = {
    "": "",
    codes.TOO_LITTLE: "gains too little",
    codes.UNSTEADY: "does not replicate",
    codes.BY_SPREAD: "separate covariances group by spread",
    codes.LIGHT_TAILS: "tails too light for these curves",
    codes.TOO_FEW_CURVES: "too few curves in a cluster",
    codes.TOO_FEW_POINTS: "too few points in a cluster",
    codes.MERGES_GROUPS: "merges distinct groups",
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


def selection_note(code: str) -> str:
    """The words for a code of the table of models."""
    return _NOTES[code]


def format_df(df: float) -> str:
    """A count as it is, and effective degrees of freedom with one decimal."""
    return f"{df:.1f}".removesuffix(".0")


def describe_covariance(component: Component, design: Design, k: int) -> str:
    """For example 'rank 2, shared'."""
    rank, _, shrunk = component.covariance
    if shrunk:
        return f"rank {rank}, shrunk, heavy tails"
    learned = "full" if rank == len(design.deviating) else f"rank {rank}"
    return component.describe_covariance(k, "random effects" if len(design.random) else learned)


def explain_covariance(component: Component, design: Design, k: int) -> str:
    """`describe_covariance` for a reader, where that is a label for a table."""
    rank, _, shrunk = component.covariance
    if shrunk:
        return "by cluster, drawn toward a common one" if k > 1 else ""
    components = counted(rank, "principal component")
    return component.describe_covariance(
        k, "random effects" if len(design.random) else components
    )


def describe_kind(groups: Array, are_slices: bool, n_curves: int) -> str:
    """For example '12 distinct groups', from each cluster's group."""
    k, n_groups = len(groups), groups.max() + 1
    if n_groups == k:
        return f"{k} distinct groups, with a gap between {'them' if k == 2 else 'every two'}"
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
