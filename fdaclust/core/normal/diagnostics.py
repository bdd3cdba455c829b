"""What the residuals of a mixture of normals say about it. Any family's stand-in is one."""

from functools import cached_property

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.linalg import inverse_root
from fdaclust.core.normal.residuals import Residuals
from fdaclust.core.normal.steps import distances
from fdaclust.core.stand_in import LeastSquares, StandIn


class Diagnostics:
    """Of curves with a (K, n) posterior."""

    def __init__(self, curves: LeastSquares, normals: StandIn, posterior: Array) -> None:
        self.curves, self.normals, self.posterior = curves, normals, posterior

    @cached_property
    def scores(self) -> list[tuple[Array, Array]]:
        """For each cluster, its members' scores in the mean, and their total information."""
        labels, found = self.posterior.argmax(axis=0), []
        for k in range(len(self.posterior)):
            members = self.curves.take(np.flatnonzero(labels == k))
            residuals = Residuals(members, *self.normals.cluster(k))
            found.append((residuals.score, residuals.total_information))
        return found

    def telling_projections(self, k: int) -> Array:
        """Cluster k's members along a few directions, each standard normal under the model.

        A hidden cluster shows as excess variance, unless the deviations have absorbed that.
        """
        (score, total), loadings = self.scores[k], self.normals.cluster(k)[2]
        information = total / len(score)
        root = inverse_root(information)
        white = (score - score.mean(axis=0)) @ root
        deviations = loadings @ np.linalg.eigh(loadings.T @ loadings)[1][:, -4:]
        excess = np.linalg.eigh(white.T @ white)[1][:, -4:]
        directions = np.hstack([excess, root.T @ information @ deviations])
        return (white @ (directions / (np.linalg.norm(directions, axis=0) + 1e-100))).T

    def tail_score(self) -> float:
        """The score test for heavy tails, which is standard normal if the fit is Gaussian.

        It sums (δ - m)² - 4δ + 2m, of variance 8m(m + 2), over Mahalanobis distances δ.
        """
        distance, m = distances(self.curves, self.normals)[0], self.curves.lengths
        terms = ((distance - m) ** 2 - 4 * distance + 2 * m) / (m + 2)
        return float(np.vdot(self.posterior, terms) / np.sqrt(np.sum(8 * m / (m + 2))))

    def rank_gains(self, span: Array, shared: bool) -> dict[int, float]:
        """A rough change in log-likelihood for each other rank of G within `span`."""
        sizes = np.array([len(score) for score, _ in self.scores], dtype=float)
        observed = np.array([span.T @ (s.T @ s) @ span for s, _ in self.scores])
        expected = np.array([total for _, total in self.scores])
        if shared:
            sizes, observed, expected = (
                each.sum(axis=0, keepdims=True) for each in (sizes, observed, expected)
            )
        # A direction whose variance is λ times the model's is worth (λ - 1 - log λ) / 2.
        root = inverse_root(span.T @ expected @ span)
        excess = np.maximum(np.linalg.eigvalsh(root.mT @ observed @ root)[:, ::-1], 1)
        gains = sizes @ (excess - 1 - np.log(excess)) / 2
        loadings = self.normals.loadings
        explained = np.linalg.eigvalsh(loadings.mT @ expected @ loadings)
        excess = 1 / (1 - np.clip(explained / np.maximum(sizes, 1)[:, None], 0, 1 - 1e-9))
        losses = sizes @ (excess - 1 - np.log(excess)) / 2
        rank = len(losses)
        return {rank + j + 1: gain for j, gain in enumerate(gains.cumsum())} | {
            rank - j - 1: -loss for j, loss in enumerate(losses.cumsum())
        }
