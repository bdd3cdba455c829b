"""Roughness penalties on the clusters' means, and how their weights are estimated.

A smooth term adds (λ / 2) |R μ_k + e|² for each cluster, or once if it is common. It is
a normal prior, and λ maximises the likelihood with the means integrated out.

Where curves deviate from their mean, moving that mean costs little likelihood, so a penalty
would push it away from its curves. It is therefore left free in those directions.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.linalg import solve_stacked, stacked_inverse

_LEEWAY = 1e8  # λ stays within this factor of the information, where it has had its effect


class SmoothTerm(NamedTuple):
    """R, (rank, P), whose largest singular value is 1; and e, (rank,)."""

    root: Array
    offset: Array
    is_common: bool

    @classmethod
    def of(cls, root: Array, offset: Array, is_common: bool) -> "SmoothTerm":
        """With independent rows, and the largest singular value divided out."""
        left, values, right = np.linalg.svd(root, full_matrices=False)
        kept, unit = values > 1e-10 * values[0], values[0]
        return cls(
            values[kept, None] * right[kept] / unit, offset @ left[:, kept] / unit, is_common
        )

    def blind_to(self, directions: Array) -> "SmoothTerm":
        """With the least penalty that a move along the (P, q) orthonormal directions allows."""
        left, values, _ = np.linalg.svd(self.root @ directions)
        kept = left[:, np.count_nonzero(values > 1e-10) :]
        return self._replace(root=kept.T @ self.root, offset=self.offset @ kept)

    def share(self, k: int) -> float:
        """The part of it that each of k clusters bears."""
        return 1 / k if self.is_common else 1.0


@dataclass(frozen=True, eq=False)
class Roughness:
    """The smooth terms of a model, with their weights λ; and any `ridge` Γ, (P, P).

    That adds μ'Γμ / 2 for each cluster, and tr(L'ΓL) / 2 for each covariance.
    """

    terms: tuple[SmoothTerm, ...]
    weights: Array
    ridge: Array | None = None

    def penalty(self, mean: Array, loadings: Array) -> float:
        """Of (K, P) means and (g, P, r) loadings."""
        total = self.weights @ self._squares(mean)
        if self.ridge is not None:
            total += np.vdot(mean @ self.ridge, mean) + self.of_loadings(loadings).sum()
        return float(total / 2)

    def of_loadings(self, loadings: Array) -> Array:
        """tr(L'ΓL), (g,)."""
        if self.ridge is None:
            return np.zeros(len(loadings))
        return (self.ridge @ loadings * loadings).sum(axis=(1, 2))

    def quadratic(self, k: int) -> tuple[Array, Array]:
        """Λ, (P, P), and b, (P,), such that one of k clusters bears μ'Λμ / 2 + b'μ."""
        pairs = [
            (w * t.share(k) * t.root.T, t)
            for w, t in zip(self.weights, self.terms, strict=True)
        ]
        matrix = np.sum([a @ t.root for a, t in pairs], axis=0)
        linear = np.sum([a @ t.offset for a, t in pairs], axis=0)
        return matrix if self.ridge is None else matrix + self.ridge, linear

    def blind_to(self, directions: Array) -> "Roughness":
        return replace(self, terms=tuple(each.blind_to(directions) for each in self.terms))

    def penalised(self, mean: Array, score: Array) -> tuple[Array, Array]:
        """A (K, d) score at (K, P) means, less the penalty's; and the penalty's Hessian."""
        (matrix, linear), size = self.quadratic(len(mean)), score.shape[1]
        return score - (mean @ matrix + linear)[:, :size], matrix[:size, :size]

    def lost_df(self, information: Array, n_specific: int) -> Array:
        """λ tr(V R'R) by term and cluster, where V is the means' penalised covariance.

        `information` is that of each cluster's first d coefficients, (K, d, d).
        """
        k, size, _ = information.shape
        covariance = stacked_inverse(
            information, n_specific, self.quadratic(k)[0][:size, :size]
        )
        traces = [
            ((t.root[:, :size] @ covariance) * t.root[:, :size]).sum(axis=(1, 2)) * t.share(k)
            for t in self.terms
        ]
        return self.weights[:, None] * traces

    def estimated(self, mean: Array, information: Array, n_specific: int) -> "Roughness":
        """New weights by Fellner and Schall's iteration (Wood and Fasiolo 2017).

        `mean` must be the penalised maximum, around which the likelihood is taken to be
        quadratic. Each step sets λ = (rank - lost df) / |Rμ + e|², summed over clusters.
        """
        k, size, _ = information.shape
        matrix, linear = self.quadratic(k)
        target = (information @ mean[:, :size, None])[..., 0] + (mean @ matrix + linear)[
            :, :size
        ]
        ranks = np.array([len(t.root) * k * t.share(k) for t in self.terms])
        typical = np.trace(information.mean(axis=0)) / size
        # From a λ that has flattened the means, the iteration could not come back.
        current, mean = replace(self, weights=np.minimum(self.weights, typical)), mean.copy()
        for _ in range(50):
            matrix, linear = current.quadratic(k)
            mean[:, :size] = solve_stacked(
                information,
                target - linear[:size],
                n_specific,
                np.ones(k),
                matrix[:size, :size],
            )
            left = np.maximum(
                ranks - current.lost_df(information, n_specific).sum(axis=1), 1e-9
            )
            weights = np.clip(
                left / (self._squares(mean) + 1e-300), typical / _LEEWAY, typical * _LEEWAY
            )
            weights = np.where(ranks > 0, weights, self.weights)
            current, before = replace(self, weights=weights), current.weights
            if np.allclose(weights, before, rtol=0.01, atol=0):
                break
        return current

    def _squares(self, mean: Array) -> Array:
        return np.array(
            [((mean @ t.root.T + t.offset) ** 2).sum() * t.share(len(mean)) for t in self.terms]
        )
