"""The observed information of a mixture, by Louis's (1982) identity.

Let s_ik and H_ik be the gradient and the Hessian of log(π_ik f_k(y_i)). A curve's
log-likelihood is the log of the sum of those terms over k, so its score is
s_i = Σ_k τ_ik s_ik. Differentiating again, with ∂τ_ik = τ_ik (s_ik - s_i), gives

    information = Σ_i [ -Σ_k τ_ik H_ik  -  (Σ_k τ_ik s_ik s_ik' - s_i s_i') ].

The first term is the information if the labels were known. The second, the variance of
the score over clusters, is what not knowing them costs. Slices have a τ that the parameters
cannot move, and so lack it.

The component supplies the derivatives of log f_k. In the logits of cluster h, log π_ik has
the gradient (1[h = k] - π_ih) x_i, whose second part is the same for every k and so
drops out of that variance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.mixture import Mixture, logit_information
from fdaclust.core.results import FreeParameters
from fdaclust.core.structure import Parameters

_NEGLIGIBLE = 1e-12  # a posterior probability
_ROWS = 2_048  # curves at a time, as each has a score of `df` numbers


@dataclass(frozen=True)
class Information:
    """Derivatives at an estimate, in the component's free parameters and then the logits."""

    model: Mixture
    parameters: Parameters
    is_survey: bool = False  # whether a weight scales a curve's score, or repeats the curve

    @cached_property
    def free(self) -> FreeParameters:
        return self.model.component.free_parameters(self.parameters.components)

    @cached_property
    def logits(self) -> Array:
        """Their positions, (K, c); -1 for the first cluster, which is the reference."""
        k, c = self.parameters.logits.shape
        return np.r_[np.full(c, -1), self.free.size : self.size].reshape(k, c)

    @property
    def size(self) -> int:
        return self.free.size + self.model.membership.n_parameters(self.parameters.k)

    def rough_errors(self, sizes: Array) -> Array:
        """The order of each standard error, with so many curves in each cluster."""
        logits = np.repeat(1 / np.sqrt(sizes[1:]), self.logits.shape[1])
        return np.concatenate([self.free.rough_errors(sizes), logits])

    def matrices(self, data: Blocks) -> tuple[Array, Array]:
        """The observed information, and Σ_i s_i s_i'; each is (size, size).

        The former includes any roughness, so that errors allow for the bias of smoothing.
        """
        observed, squared_scores = np.sum(data.map(self._of_block), axis=0)
        of_component = slice(self.free.size)
        observed[of_component, of_component] += self.free.roughness_information()
        return (observed + observed.T) / 2, squared_scores

    def _of_block(self, block: Block) -> Array:
        """Both matrices, (2, size, size)."""
        total = np.zeros((2, self.size, self.size))
        for piece in block.pieces(_ROWS):
            total += self._of_curves(piece)
        return total

    def _of_curves(self, block: Block) -> Array:
        observed, scores = self._derivatives(block)
        at_entry = self.model.component.at_entry(block)
        if at_entry:
            # The chance of entering divides the likelihood, and is a mixture too.
            observed_at_entry, scores_at_entry = self._derivatives(at_entry)
            observed = observed - observed_at_entry
            scores = scores - scores_at_entry
        weights = self.model.membership.weights_of(block)
        if self.is_survey:
            weights = weights**2
        squared_scores = (scores.T * weights) @ scores
        return np.array([observed, squared_scores])[:, :-1, :-1]

    def _derivatives(self, block: Block) -> tuple[Array, Array]:
        """The observed information of these curves, and each one's score s_i.

        Both have a spare last slot, in which fixed parameters land, as their position is -1.
        """
        model = self.model
        posterior = model.posterior(block, self.parameters)
        counts = model.membership.weights_of(block)
        x = model.membership.covariates(block) * np.ones((len(block), 1))
        observed = np.zeros((self.size + 1, self.size + 1))
        scores = np.zeros((len(block), self.size + 1))

        for k in range(self.parameters.k):
            members = np.flatnonzero(posterior[k] > _NEGLIGIBLE)
            if members.size == 0:
                continue
            weights = (posterior[k] * counts)[members]
            score, curvature = self.free.derivatives(block.take(members), k, weights)
            of_density = self.free.positions[k]
            observed[np.ix_(of_density, of_density)] += curvature  # -τ_ik H_ik

            with_logits = np.r_[of_density, self.logits[k]]
            score = np.hstack([score, x[members]])
            if model.infers_labels:  # -τ_ik s_ik s_ik'
                observed[np.ix_(with_logits, with_logits)] -= (score.T * weights) @ score
            scores[np.ix_(members, with_logits)] += posterior[k, members, None] * score
        if model.infers_labels:  # +s_i s_i'
            observed += (scores.T * counts) @ scores

        # The part of log π_ik that is the same for every k.
        log_prior = model.membership.log_prior(block, self.parameters.logits)
        prior = np.exp(log_prior) * np.ones(len(block))
        logits = self.logits.ravel()
        observed[np.ix_(logits, logits)] += logit_information(prior, x, counts)
        scores[:, logits] -= (prior.T[:, :, None] * x[:, None]).reshape(len(x), -1)
        return observed, scores
