"""Starting partitions. Every start is a (K, n) posterior matrix."""

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.stand_in import own_rss, weak_ridge


def from_labels(labels: Array, k: int) -> Array:
    """A hard partition as a posterior."""
    return (labels == np.arange(k)[:, None]).astype(float)


def cross_table(first: Array, second: Array, k: int, weights: Array | None = None) -> Array:
    """The counts of each pair of labels from 0 to k - 1, (k, k)."""
    return np.bincount(first * k + second, weights, minlength=k * k).reshape(k, k)


def random_start(block: Block, k: int, rng: np.random.Generator) -> Array:
    """Deal the curves into k groups of equal size."""
    return from_labels(rng.permutation(len(block)) % k, k)


def kmeans_start(block: Block, k: int, rng: np.random.Generator) -> Array:
    """Greedy k-means++ seeding, then a few of Lloyd's iterations.

    Distances are taken at each curve's own times, which no library's k-means does.
    """
    curves = block.least_squares
    fits, n = curves.own_fits, len(curves)
    size = fits.shape[1]
    own = own_rss(curves)
    centres = [fits[rng.integers(n)]]
    nearest = curves.rss(np.array(centres))[0]
    for _ in range(k - 1):
        weights = np.maximum(nearest - own, 0) + 1e-12
        trials = fits[rng.choice(n, 2 + int(np.log(k)), p=weights / weights.sum())]
        closer = np.minimum(curves.rss(trials), nearest)
        best = closer.sum(axis=1).argmin()
        centres.append(trials[best])
        nearest = closer[best]

    means, gram = np.array(centres), curves.gram.reshape(-1, size**2)
    damping = weak_ridge(curves) * np.eye(size)
    posterior = from_labels(curves.rss(means).argmin(axis=0), k)
    for _ in range(3):
        weights = posterior if len(gram) == n else posterior.sum(axis=1, keepdims=True)
        normal = (weights @ gram).reshape(k, *damping.shape) + damping
        means = np.linalg.solve(normal, (posterior @ curves.cross.T)[..., None])[..., 0]
        posterior = from_labels(curves.rss(means).argmin(axis=0), k)
    return posterior


class Dendrogram:
    """Ward's tree of (n, d) points. Of many points it holds some, and the rest follow."""

    def __init__(self, points: Array, most: int = 1000) -> None:
        from scipy.cluster.hierarchy import linkage

        self._points, self._some = points, points[:: -(-len(points) // most)]
        self._merges = linkage(self._some, "ward")

    def cut(self, k: int) -> Array:
        """The partition into k groups, as a posterior."""
        from scipy.cluster.hierarchy import fcluster

        groups = from_labels(fcluster(self._merges, k, "maxclust") - 1, k)
        if len(self._some) == len(self._points):
            return groups
        centres = groups @ self._some / np.maximum(groups.sum(axis=1, keepdims=True), 1)
        distances = (centres * centres).sum(axis=1) - 2 * self._points @ centres.T
        return from_labels(distances.argmin(axis=1), k)
