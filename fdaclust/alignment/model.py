"""Warps of time, and the model by which each curve gets its likeliest one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array

# --- The maps h from a curve's own time to the template's, in a few parameters θ.


KINDS = ("shift", "affine", "elastic")
_CELLS = 96  # in which an elastic warp is linear
_FUNCTIONS = 8  # of its log slope
_FARTHEST = 0.3  # shift that is sought, unless time is periodic


@dataclass(frozen=True)
class Warping:
    """h(t) is t + θ₀; or that, stretched by exp θ₁ about the middle; or elastic.

    The log slope of an elastic h is a sum of smooth functions, and h keeps both ends in place.
    In periodic time it is shifted too.
    """

    kind: str
    is_periodic: bool

    @property
    def has_shift(self) -> bool:
        return self.kind != "elastic" or self.is_periodic

    @property
    def reach(self) -> tuple[float, float]:
        """The times that the template must cover."""
        return (-0.4, 1.4) if self.has_shift and not self.is_periodic else (0.0, 1.0)

    @cached_property
    def first_spread(self) -> Array:
        """A generous sd of each parameter, from which the data's own is learned."""
        shift = [1.0 if self.is_periodic else _FARTHEST / 2] * self.has_shift
        others = {"shift": [], "affine": [0.2], "elastic": 0.3 / np.arange(1, _FUNCTIONS + 1)}
        return np.r_[shift, others[self.kind]]

    @cached_property
    def candidates(self) -> Array:
        """A grid over the first parameters, (C, q), on which each curve's start is sought."""
        shifts = (
            np.arange(-50, 50) / 100 if self.is_periodic else np.linspace(-1, 1, 61) * _FARTHEST
        )
        if self.kind == "affine":
            axes = [shifts[::2], np.linspace(-0.4, 0.4, 7)]
        else:
            axes = (
                [shifts]
                if self.has_shift
                else [np.linspace(-0.8, 0.8, 25), np.linspace(-0.45, 0.45, 7)]
            )
        grid = np.array(list(product(*axes)))
        return np.pad(grid, [(0, 0), (0, len(self.first_spread) - len(axes))])

    def __call__(self, theta: Array, t: Array) -> Array:
        """For (n, q) parameters, at (n or 1, m) times."""
        shift = theta[:, :1] * self.has_shift
        if self.kind != "elastic":
            return shift + 0.5 + np.exp(theta[:, 1:].sum(axis=1, keepdims=True)) * (t - 0.5)
        within = t % 1 if self.is_periodic else np.clip(t, 0, 1)
        return shift + t - within + _integrated(self._slopes(theta)[..., None], within)[..., 0]

    def jacobian(self, theta: Array, t: Array) -> Array:
        """In θ, (n, m, q), at (n, m) times from 0 to 1."""
        columns = [np.ones((*t.shape, int(self.has_shift)))]
        if self.kind == "affine":
            columns.append((np.exp(theta[:, 1:]) * (t - 0.5))[..., None])
        elif self.kind == "elastic":
            slopes, functions = self._slopes(theta), self._functions
            centred = functions - (slopes @ functions)[:, None]
            columns.append(_integrated(slopes[..., None] * centred, np.clip(t, 0, 1)))
        return np.concatenate(columns, axis=-1)

    def _slopes(self, theta: Array) -> Array:
        """The rise of h in each cell. Their ratios are bounded, so that h can be undone."""
        rises = np.exp(np.clip(theta[:, self.has_shift :] @ self._functions.T, -6, 6))
        return rises / rises.sum(axis=1, keepdims=True)

    @cached_property
    def _functions(self) -> Array:
        """Waves or Legendre's polynomials, each with a mean square of 1, (cells, J)."""
        t, j = (np.arange(_CELLS) + 0.5) / _CELLS, np.arange(1, _FUNCTIONS + 1)
        if self.is_periodic:
            return np.sqrt(2) * np.sin(
                2 * np.pi * np.outer(t, (j + 1) // 2) + j % 2 * np.pi / 2
            )
        return np.polynomial.legendre.legvander(2 * t - 1, _FUNCTIONS)[:, 1:] * np.sqrt(
            2 * j + 1
        )


def _integrated(rises: Array, t: Array) -> Array:
    """The sums of (n, cells, c) rises up to (n or 1, m) times, (n, m, c)."""
    cell = np.minimum((t * _CELLS).astype(int), _CELLS - 1)
    at = np.arange(len(rises))[:, None], cell
    return rises.cumsum(axis=1)[at] - rises[at] * (cell + 1 - t * _CELLS)[..., None]


# --- Curves of any lengths as arrays of one shape: their averages in short bins of time.


N_BINS = 150


class Series(NamedTuple):
    """The points of one response: each one's curve, from 0, its time and its value."""

    curve: Array
    t: Array
    y: Array


class Bins(NamedTuple):
    """Each curve's filled bins, (n, M), padded by bins with no `count` of points.

    The M columns run through one response after another, as `response` says.
    """

    t: Array
    y: Array
    count: Array  # type: ignore[assignment]
    response: Array

    @classmethod
    def of(cls, responses: Sequence[Series], n: int) -> "Bins":
        parts = [_binned(each, n) for each in responses]
        t, y, count = (np.hstack(each) for each in zip(*parts, strict=True))
        return cls(
            t, y, count, np.repeat(range(len(parts)), [each[0].shape[1] for each in parts])
        )

    @property
    def n(self) -> int:
        return len(self.t)

    def take(self, curves: Array | slice) -> "Bins":
        return Bins(self.t[curves], self.y[curves], self.count[curves], self.response)

    def by_response(self, values: Array) -> Array:
        """The sums of (n, M) values."""
        return np.bincount(self.response, values.sum(axis=0))

    def on_one_grid(self, values: Array) -> Array:
        """Their sums in every bin of every response, filled or not, (n, R × N_BINS)."""
        size = (self.response[-1] + 1) * N_BINS
        place = size * np.arange(self.n)[:, None] + N_BINS * self.response + _bin_of(self.t)
        return np.bincount(place.ravel(), values.ravel(), self.n * size).reshape(self.n, size)


def _bin_of(t: Array) -> Array:
    return np.clip(t * N_BINS, 0, N_BINS - 1).astype(int)


def _binned(points: Series, n: int) -> Array:
    place = N_BINS * points.curve + _bin_of(points.t)
    count, t, y = (np.bincount(place, each, n * N_BINS) for each in (None, points.t, points.y))
    table = np.reshape(
        [t / np.maximum(count, 1), y / np.maximum(count, 1), count], (3, n, N_BINS)
    )
    is_empty = table[2] == 0
    order = np.argsort(is_empty, axis=1, kind="stable")[
        :, : max(N_BINS - is_empty.sum(1).min(), 1)
    ]
    return np.take_along_axis(table, order[None], axis=2)


# --- The model by which curves are aligned, and each curve's likeliest warp under it.
#
#     y_i(t) = μ(h_i(t)) + Σ_c z_ic φ_c(h_i(t)) + noise,    z_i ~ N(0, I),    θ_i ~ N(0, Σ).
#
# The components φ give each curve a template of its own, so that no warp need shrink a peak that
# is merely lower (Kneip and Ramsay 2008). Σ is the penalty on the warps.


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
