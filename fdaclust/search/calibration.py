"""Turn the log densities of classes into probabilities that come true.

A model that is only roughly right is too sure of itself. So its evidence is multiplied by a
*sharpness* of at most 1, which held-out curves choose.
"""

import numpy as np

from fdaclust._typing import Array

SHARPNESS = np.geomspace(1, 0.01, 25)
_LEAST = 1e-3  # probability, so that one wrong label cannot rule a choice


def probabilities(evidence: Array, sharpness: float, priors: Array) -> Array:
    """From (C, n) log densities and (C,) priors."""
    odds = priors[:, None] * np.exp(sharpness * (evidence - evidence.max(axis=0)))
    return odds / odds.sum(axis=0)


def losses(evidence: Array, known: Array, priors: Array) -> Array:
    """Minus the log probability of each curve's own class, at each `SHARPNESS`, (S, n)."""
    own = known, np.arange(len(known))
    return -np.log([probabilities(evidence, each, priors)[own] + _LEAST for each in SHARPNESS])
