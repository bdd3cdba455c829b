"""Models for the prior probabilities of the clusters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.linalg import normalise_log


class Known(NamedTuple):
    """The class of each row of curves, from 0, or -1 if it is unknown; and of each cluster."""

    of_curves: Array
    of_clusters: Array


@dataclass(frozen=True, eq=False)
class Membership:
    """A multinomial logit in the distinct rows of covariates `profiles`, (u, c).

    The first covariate is 1. With no other, the proportions are constant. Each row may have
    a weight, (u,), and a `known` class.
    """

    profiles: Array
    weights: Array | None = None
    known: Known | None = None

    @classmethod
    def constant(cls) -> "Membership":
        """The paper's model: one set of proportions for all curves."""
        return cls(np.ones((1, 1)))

    def without_covariates(self) -> "Membership":
        return Membership(np.ones((len(self.profiles), 1)), self.weights)

    def weights_of(self, block: Block) -> Array:
        """Each curve's weight, (n,)."""
        return np.ones(len(block)) if self.weights is None else self.weights[block.profile]

    def weighted(self, block: Block, posterior: Array) -> Array:
        """A (K, n) posterior times each curve's weight."""
        return posterior if self.weights is None else posterior * self.weights_of(block)

    def n_parameters(self, k: int) -> int:
        return (k - 1) * self.profiles.shape[1]

    def covariates(self, block: Block) -> Array:
        """Each curve's covariates, (n, c), or (1, c) if all are alike."""
        return self.profiles[block.profile if self.profiles.shape[1] > 1 else slice(1)]

    def log_prior(self, block: Block, logits: Array) -> Array:
        """log π_k for each curve, (K, n) or (K, 1)."""
        return _log_softmax(logits @ self.covariates(block).T)

    def restrict(self, block: Block, joint: Array) -> None:
        """Rule out, in (K, n) log weights, the clusters of other classes than a curve's own."""
        if self.known:
            own = self.known.of_curves[block.profile]
            joint[(own >= 0) & (own != self.known.of_clusters[:, None])] = -np.inf

    def draw(self, block: Block, logits: Array, rng: np.random.Generator) -> Array:
        """A cluster for each curve from its prior, counting from 0."""
        noise = rng.gumbel(size=(len(logits), len(block)))
        return (self.log_prior(block, logits) + noise).argmax(axis=0)

    def moments(self, block: Block, posterior: Array) -> Array:
        """The weight of each cluster within each profile, (K, u)."""
        count, n_covariates = self.profiles.shape
        if n_covariates == 1:
            return posterior.sum(axis=1, keepdims=True)
        return np.array([np.bincount(block.profile, row, count) for row in posterior])

    def from_proportions(self, weights: Array) -> Array:
        """The logits that give every curve proportions like these."""
        logits = np.zeros((len(weights), self.profiles.shape[1]))
        logits[:, 0] = np.log(weights / weights.sum())
        return logits

    def maximise(self, weights: Array, previous: Array) -> Array:
        """The M-step: exact for constant proportions, else a damped Newton step."""
        k, c = previous.shape
        if c == 1 or k == 1:
            return self.from_proportions(weights.sum(axis=1))
        seen = weights.any(axis=0)
        weights, x = weights[:, seen], self.profiles[seen]
        totals = weights.sum(axis=0)
        prior, _, _ = normalise_log(previous @ x.T)
        gradient = (weights - totals * prior) @ x
        # Adding one vector to every row changes nothing; the ridge picks one solution.
        curvature = logit_information(prior, x, totals) + 1e-8 * totals.sum() * np.eye(k * c)
        step = np.linalg.solve(curvature, gradient.ravel()).reshape(k, c)
        step -= step.mean(axis=0)
        reached = np.vdot(weights, _log_softmax(previous @ x.T))
        for _ in range(20):
            if np.vdot(weights, _log_softmax((previous + step) @ x.T)) >= reached:
                return previous + step
            step /= 2
        return previous


def logit_information(prior: Array, x: Array, counts: Array) -> Array:
    """Σ_i n_i (diag π_i - π_i π_i') ⊗ x_i x_i', for (K, u) priors and (u, c) rows."""
    k, c = len(prior), x.shape[1]
    spread = prior[:, None] * x.T
    flat = spread.reshape(k * c, -1)
    information = (-(flat * counts) @ flat.T).reshape(k, c, k, c)
    information[np.arange(k), :, np.arange(k)] += (spread * counts) @ x
    return information.reshape(k * c, k * c)


def _log_softmax(linear: Array) -> Array:
    shifted = linear - linear.max(axis=0)
    return shifted - np.log(np.exp(shifted).sum(axis=0))
