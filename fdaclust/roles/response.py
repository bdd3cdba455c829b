"""Responses that a Gaussian model would misdescribe."""

import re
from typing import Any

import numpy as np

from fdaclust._typing import Array

_HEAPED = 0.2  # the share of values at an end of their range
_FEW_VALUES = 7
_SMALL_COUNT = 10
_FEWEST_POINTS = 50


def better_family(values: Array) -> tuple[str, str] | None:
    """What is not Gaussian about a response, and the argument that models it."""
    if len(values) < _FEWEST_POINTS:
        return None
    distinct, counts = np.unique(values, return_counts=True)
    low, high = counts[[0, -1]] / len(values)
    are_whole = bool(np.all(distinct % 1 == 0))
    if len(distinct) == 2:
        return "takes only two values", "family='binomial'"
    if are_whole and 2 < len(distinct) <= _FEW_VALUES:
        return (
            f"takes only {len(distinct)} values",
            "family='ordinal' for scores, or family='poisson' for counts",
        )
    if are_whole and distinct[0] == 0 and low > max(_HEAPED, high):
        # Large counts above a baseline of zero are a signal, which least squares serves well.
        is_small = np.median(values[values > 0]) <= _SMALL_COUNT
        return (
            (
                f"looks like counts, {low:.0%} of them zero",
                "family='poisson', 'negbin' or 'zip'",
            )
            if is_small
            else None
        )
    ends = {"lower": (low, distinct[0]), "upper": (high, distinct[-1])}
    heaped = {side: end for side, (share, end) in ends.items() if share > _HEAPED}
    if heaped and len(distinct) > 1:
        limits = ", ".join(f"{side}={end:g}" for side, end in heaped.items())
        where = " and ".join(f"{end:g}" for end in heaped.values())
        return f"is heaped at {where}", f"family=fc.families.Censored({limits})"
    return None


def are_words(values: list[Any]) -> bool:
    """Whether there are some, all text without a digit, and so no misspelt numbers."""
    return bool(values) and all(isinstance(x, str) and not re.search(r"\d", x) for x in values)
