"""The words for a fit's covariance, its gaps, and the codes of its table of models."""

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.component import Component
from fdaclust.design.design import Design
from fdaclust.search import race as codes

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
