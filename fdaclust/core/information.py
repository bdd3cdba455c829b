"""The observed information of a mixture, by Louis's (1982) identity.

For each curve it is the expected complete-data information, less the variance of the
complete-data score over the clusters. That variance is what membership costs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.membership import logit_information
from fdaclust.core.mixture import Mixture
from fdaclust.core.parameters import Parameters
from fdaclust.core.residuals import Residuals, apply
from fdaclust.core.statistics import Block, Statistics

_NEGLIGIBLE = 1e-12  # a posterior probability
_ROWS = 2_048  # curves at a time, as each has a score of `df` numbers


class Positions(NamedTuple):
    """Where each parameter stands in the vector of free ones; -1 if it is fixed."""

    mean: Array  # (K, n_fixed)
    loadings: Array  # (g, r, q)
    variance: Array  # (g,)
    logits: Array  # (K, c); the first cluster is the reference


@dataclass(frozen=True)
class Chart:
    """Free coordinates around an estimate.

    L is defined only up to rotation. Here it is diagonal in the axes of G, and moves
    only on and below that diagonal.
    """

    model: Mixture
    parameters: Parameters

    @cached_property
    def axes(self) -> tuple[Array, Array]:
        """Orthonormal axes of deviation, (g, P, q), and L along them, (g, P, r)."""
        span = self.model.component.layout.deviation
        loadings = self.parameters.components.loadings
        left, values, _ = np.linalg.svd(span.T @ loadings)
        axes = span @ left
        return axes, axes[..., : values.shape[1]] * values[:, None]

    @cached_property
    def positions(self) -> Positions:
        layout, k = self.model.component.layout, self.parameters.k
        groups, _, rank = self.parameters.components.loadings.shape
        q = layout.deviation.shape[1]
        masks = [
            np.ones((k, layout.n_specific), dtype=bool),
            np.ones((1, layout.n_common), dtype=bool),
            np.triu(np.ones((groups, rank, q), dtype=bool)),
            np.ones(groups, dtype=bool),
            np.indices(self.parameters.logits.shape)[0] > 0,
        ]
        numbered, start = [], 0
        for mask in masks:
            numbered.append(np.where(mask, start + mask.cumsum().reshape(mask.shape) - 1, -1))
            start += mask.sum()
        own, common, *others = numbered
        return Positions(np.hstack([own, common.repeat(k, axis=0)]), *others)

    @property
    def size(self) -> int:
        return self.model.n_parameters(self.parameters.k)

    def information(self, data: Statistics) -> tuple[Array, Array]:
        """The observed information, and the sum of the curves' squared scores."""
        observed, meat = np.sum(data.map(self._of_block), axis=0)
        return (observed + observed.T) / 2, meat

    def _of_block(self, block: Block) -> Array:
        zero = np.zeros((2, self.size, self.size))
        return sum(map(self._of_curves, block.pieces(_ROWS)), zero)

    def _of_curves(self, block: Block) -> Array:
        model, parameters, at = self.model, self.parameters, self.positions
        posterior = model.posterior(block, parameters)
        x = model.membership.covariates(block) * np.ones((len(block), 1))
        # Fixed parameters have position -1, so they land in a spare last slot.
        observed = np.zeros((self.size + 1, self.size + 1))
        scores = np.zeros((len(block), self.size + 1))
        for k in range(parameters.k):
            members = np.flatnonzero(posterior[k] > _NEGLIGIBLE)
            if members.size == 0:
                continue
            mean, variance, _ = parameters.components.cluster(k)
            group, weights = k % len(at.variance), posterior[k, members]
            residuals = Residuals(block.take(members), mean, variance, self.axes[1][group])
            score, curvature = _derivatives(
                residuals, weights, self.axes[0][group], at.mean.shape[1]
            )
            own = np.r_[at.mean[k], at.loadings[group].ravel(), at.variance[group]]
            observed[np.ix_(own, own)] += curvature
            every, score = np.r_[own, at.logits[k]], np.hstack([score, x[members]])
            observed[np.ix_(every, every)] -= (score.T * weights) @ score
            scores[np.ix_(members, every)] += weights[:, None] * score
        observed += scores.T @ scores

        prior = np.exp(model.membership.log_prior(block, parameters.logits))
        prior, logits = prior * np.ones(len(block)), at.logits.ravel()
        observed[np.ix_(logits, logits)] += logit_information(prior, x, np.ones(len(x)))
        scores[:, logits] -= (prior.T[:, :, None] * x[:, None]).reshape(len(x), -1)
        return np.array([observed, scores.T @ scores])[:, :-1, :-1]


def _derivatives(
    residuals: Residuals, weights: Array, axes: Array, n_fixed: int
) -> tuple[Array, Array]:
    """Each curve's score in (μ, L, σ²) within a cluster, and minus the weighted Hessian.

    With g = D'V⁻¹r and H = D'V⁻¹D, the score in G is (gg' - H) / 2. The loading of
    factor j on axis a moves G by z_a l_j' + l_j z_a'.
    """
    g, h, s = residuals.score, residuals.information, residuals.variance
    z, loadings, n = axes, residuals.loadings, len(g)
    rank, q, m = loadings.shape[1], z.shape[1], residuals.block.lengths

    def paired(first: Array, second: Array) -> Array:
        """Σ_i w_i first_i ⊗ second_i, where `first` may be the same for all curves."""
        second = np.broadcast_to(second, (n, *second.shape[1:]))
        if len(first) == 1:
            return np.multiply.outer(first[0], np.tensordot(weights, second, 1))
        return np.tensordot((weights * first.T).T, second, (0, 0))

    def total(values: Array) -> Array:
        return paired(values, np.ones(1))

    # The same quantities with V⁻² in place of V⁻¹, for the derivatives in σ².
    absorbed = residuals.gram @ residuals.shrinkage
    g2, h2 = (g - apply(absorbed, g)) / s, (h - absorbed @ h) / s
    deviation = residuals.deviation
    rss = residuals.block.rss(residuals.mean[None])[0]
    left = rss - (
        (2 * residuals.projection - apply(residuals.gram, deviation)) * deviation
    ).sum(1)
    left /= s**2  # r'V⁻²r
    trace = np.trace(absorbed, axis1=1, axis2=2)
    trace2 = (m - 2 * trace + (absorbed * absorbed.mT).sum(axis=(1, 2))) / s**2

    gz, gl = g @ z, g @ loadings
    hz, hl = h @ z, h @ loadings
    hzz, hlz, hll = z.T @ hz, loadings.T @ hz, loadings.T @ hl
    glz = gl[:, :, None] * gz[:, None]
    score = np.column_stack(
        [g[:, :n_fixed], (glz - hlz).reshape(n, -1), (left - (m - trace) / s) / 2]
    )

    by_mean = paired(hz, gl).transpose(0, 2, 1) + paired(hl, gz)
    by_mean = by_mean[:n_fixed].reshape(n_fixed, -1)
    by_loadings = np.zeros((rank, q, rank, q))
    if rank:
        gzz = gz[:, :, None] * gz[:, None]
        crossed = paired(hlz, glz - hlz / 2)
        by_loadings = (
            np.einsum("jbka->jakb", crossed)
            + np.einsum("kajb->jakb", crossed)
            + np.einsum("jkab->jakb", paired(hll, gzz - hzz / 2))
            + np.einsum("abjk->jakb", paired(hzz, gl[:, :, None] * gl[:, None] - hll / 2))
            - np.einsum("jk,ab->jakb", np.eye(rank), total(gzz) - total(hzz))
        )
    by_variance = paired(g2 @ loadings, gz) + paired(gl, g2 @ z) - total(loadings.T @ h2 @ z)
    last = np.r_[
        total(g2)[:n_fixed],
        by_variance.ravel(),
        total((left - (g * apply(residuals.shrinkage, g)).sum(axis=1)) / s - trace2 / 2),
    ]
    inner = np.block(
        [
            [total(h)[:n_fixed, :n_fixed], by_mean],
            [by_mean.T, by_loadings.reshape(rank * q, rank * q)],
        ]
    )
    return score, np.block([[inner, last[:-1, None]], [last[None]]])
