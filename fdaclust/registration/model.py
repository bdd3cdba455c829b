"""The model by which curves are aligned, and each curve's likeliest warp under it.

    y_i(t) = μ(h_i(t)) + Σ_c z_ic φ_c(h_i(t)) + noise,    z_i ~ N(0, I),    θ_i ~ N(0, Σ).

The components φ give each curve a template of its own, so that no warp need shrink a peak that
is merely lower (Kneip and Ramsay 2008). Σ is the penalty on the warps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdaclust._typing import Array
from fdaclust.registration.bins import N_BINS, Bins
from fdaclust.registration.warps import Warping

GRID = 720  # cells of time, in which the functions are linear
_CHUNK = 200  # curves


@dataclass(frozen=True, eq=False)
class Templates:
    """`functions`, (R, GRID + 1, 1 + r), has μ and then the components of each response.

    `noise` is its variance, (R,). As it is correlated, a point is `worth` less than one, (R,).
    `spread` is Σ, which is empty if no curve is warped.
    """

    warping: Warping
    functions: Array
    noise: Array
    worth: Array
    spread: Array

    @property
    def rank(self) -> int:
        return self.functions.shape[2] - 1

    def warped(self, theta: Array, t: Array) -> Array:
        return self.warping(theta, t) if self.spread.size else t + np.zeros((len(theta), 1))

    def place(self, u: Array) -> Array:
        """The template's times as positions on its grid."""
        low, high = self.warping.reach
        share = u % 1 if self.warping.is_periodic else np.clip((u - low) / (high - low), 0, 1)
        return share * (GRID - 1e-9)

    def at(self, u: Array, response: Array | int) -> tuple[Array, Array]:
        """The functions and their slopes at (n, M) times of the template, (n, M, 1 + r)."""
        place, (low, high) = self.place(u), self.warping.reach
        cell, table = place.astype(int), self.functions.reshape(-1, self.rank + 1)
        start = table[cell + response * (GRID + 1)]
        rise = table[cell + response * (GRID + 1) + 1] - start
        return start + rise * (place - cell)[..., None], rise * (GRID / (high - low))

    def residuals(self, bins: Bins, scores: Array, theta: Array) -> Array:
        values = self.at(self.warped(theta, bins.t), bins.response)[0]
        return bins.y - _combined(values, scores)

    def weights(self, bins: Bins) -> Array:
        return bins.count * (self.worth / self.noise)[bins.response]

    @cached_property
    def precision(self) -> Array:
        """Of the prior on (z, θ)."""
        found = np.eye(self.rank + len(self.spread))
        found[self.rank :, self.rank :] = np.linalg.inv(self.spread)
        return found

    def costs(self, bins: Bins, both: Array) -> Array:
        """Twice the negative log posterior of (z, θ), but for a constant, (n,)."""
        residuals = self.residuals(bins, both[:, : self.rank], both[:, self.rank :])
        return (self.weights(bins) * residuals**2).sum(1) + (both @ self.precision * both).sum(
            1
        )

    def improved(
        self, bins: Bins, scores: Array, theta: Array, steps: int = 1
    ) -> tuple[Array, Array, Array]:
        """Both after steps of Gauss and Newton, and their joint covariance in each curve."""
        both, weights, r = np.hstack([scores, theta]), self.weights(bins), self.rank
        for _ in range(steps):
            values, slopes = self.at(self.warped(both[:, r:], bins.t), bins.response)
            design, residuals = values[..., 1:], bins.y - _combined(values, both[:, :r])
            if self.spread.size:
                moves = self.warping.jacobian(both[:, r:], bins.t)
                moves *= _combined(slopes, both[:, :r])[..., None]
                design = np.concatenate([design, moves], axis=-1)
            weighted, pull = (design * weights[..., None]).mT, both @ self.precision
            covariance = np.linalg.inv(weighted @ design + self.precision)
            step = (covariance @ (weighted @ residuals[..., None] - pull[..., None]))[..., 0]
            cost, left = (
                (weights * residuals**2).sum(1) + (pull * both).sum(1),
                np.arange(bins.n),
            )
            for length in (1, 0.3, 0.1):
                trial = both[left] + length * step[left]
                is_better = self.costs(bins.take(left), trial) <= cost[left] + 1e-3
                both[left[is_better]], left = trial[is_better], left[~is_better]
                if not len(left):
                    break
        return both[:, :r], both[:, r:], covariance

    def best_among(self, bins: Bins, candidates: Array) -> tuple[Array, Array, Array]:
        """Each curve's best θ of (C, q) candidates, with its scores and its cost.

        With the points moved to the middles of their bins, all pairs are matrix products.
        """
        count, weights, r = len(self.functions), self.weights(bins), self.rank
        u = self.warping(candidates, np.tile((np.arange(N_BINS) + 0.5) / N_BINS, count)[None])
        values = self.at(u, np.repeat(range(count), N_BINS))[0].swapaxes(0, 1)
        products = (values[..., None] * values[..., None, :]).reshape(len(values), -1)
        gram = (bins.on_one_grid(weights) @ products).reshape(bins.n, -1, r + 1, r + 1)
        cross = bins.on_one_grid(weights * bins.y) @ values.reshape(len(values), -1)
        cross = cross.reshape(bins.n, -1, r + 1)
        pull = cross[..., 1:] - gram[..., 1:, 0]
        scores = np.linalg.solve(gram[..., 1:, 1:] + np.eye(r), pull[..., None])[..., 0]
        costs = gram[..., 0, 0] - 2 * cross[..., 0] - (pull * scores).sum(axis=-1)
        costs += (candidates @ self.precision[r:, r:] * candidates).sum(axis=1)
        best = np.arange(bins.n), costs.argmin(axis=1)
        return (
            scores[best],
            candidates[best[1]],
            costs[best] + (weights * bins.y**2).sum(axis=1),
        )

    def aligned(self, bins: Bins, candidates: Array) -> tuple[Array, Array]:
        """The scores and θ of any curves, a few at a time, from the best of some candidates."""
        found = []
        for start in range(0, bins.n, _CHUNK):
            some = bins.take(slice(start, start + _CHUNK))
            first = np.zeros((some.n, self.rank)), np.zeros((some.n, 0))
            first = self.best_among(some, candidates)[:2] if self.spread.size else first
            found.append(np.hstack(self.improved(some, *first, steps=6)[:2]))
        both = np.vstack(found)
        return both[:, : self.rank], both[:, self.rank :]


def _combined(values: Array, scores: Array) -> Array:
    return values[..., 0] + (values[..., 1:] @ scores[..., None])[..., 0]
