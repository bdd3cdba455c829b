"""How far apart the clusters of a solution are, and in what."""

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.em import Solution


def contrasts(solution: Solution) -> tuple[Array, Array]:
    """How each pair of clusters differs, for a typical curve, (K, K) twice.

    The first is the Mahalanobis distance d between the means. Bhattacharyya's distance
    is d² / 8 plus the second, which comes from the covariances.
    """
    mean, variance, _ = solution.stand_in
    k, size = mean.shape
    variance = variance * np.ones(k)
    covariance = solution.stand_in.covariances()
    pooled = (covariance[:, None] + covariance) / 2
    difference = (mean[:, None] - mean)[..., None]
    squares = (difference.mT @ np.linalg.solve(pooled, difference)).reshape(k, k)
    beyond = solution.expected.points.sum() / solution.n - size
    volume = np.linalg.slogdet(pooled)[1] + beyond * np.log(
        np.add.outer(variance, variance) / 2
    )
    spread = (volume - np.add.outer(np.diag(volume), np.diag(volume)) / 2) / 2
    return np.sqrt(np.maximum(squares, 0)), spread
