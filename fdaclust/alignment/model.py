"""The model by which curves are aligned, and each curve's likeliest warp under it.

    y_i(t) = μ(h_i(t)) + Σ_c z_ic φ_c(h_i(t)) + noise,    z_i ~ N(0, I),    θ_i ~ N(0, Σ).

The warp h_i maps a curve's own time to the template's, and has a few parameters θ_i. The
components φ give each curve a template of its own, so that no warp need shrink a peak that is
merely lower (Kneip and Ramsay 2008). Σ is the penalty on the warps.

In shapes, there are n curves, R responses, r scores z, and q parameters θ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array

KINDS = ("shift", "affine", "elastic")
GRID = 720  # cells of time, in which μ and φ are linear
N_BINS = 150  # in which a curve's points are averaged

_CELLS = 96  # in which an elastic warp is linear
_FUNCTIONS = 8  # of its log slope
_FARTHEST = 0.3  # shift that is sought, unless time is periodic
_CHUNK = 200  # curves that are aligned at once


# Warps


@dataclass(frozen=True)
class Warping:
    """h(t) is t + θ₀; or that, stretched by exp θ₁ about the middle; or elastic.

    The log slope of an elastic h is a sum of smooth functions, and h keeps both ends in place.
    In periodic time it is shifted too.
    """

    kind: str
    is_periodic: bool

    def __call__(self, theta: Array, t: Array) -> Array:
        """h for (n, q) parameters, at (n or 1, m) times."""
        shift = theta[:, :1] if self.has_shift else np.zeros((len(theta), 1))
        if self.kind != "elastic":
            stretch = np.exp(theta[:, 1:].sum(axis=1, keepdims=True))  # 1 for a mere shift
            return shift + 0.5 + stretch * (t - 0.5)
        within = t % 1 if self.is_periodic else np.clip(t, 0, 1)
        warped = _integrated(self._rises(theta)[..., None], within)[..., 0]
        return shift + t - within + warped

    def jacobian(self, theta: Array, t: Array) -> Array:
        """The derivatives of h in θ, (n, m, q), at (n, m) times from 0 to 1."""
        columns: list[Array] = []
        if self.has_shift:
            columns.append(np.ones((*t.shape, 1)))
        if self.kind == "affine":
            columns.append((np.exp(theta[:, 1:]) * (t - 0.5))[..., None])
        elif self.kind == "elastic":
            rises = self._rises(theta)
            centred = self._functions - (rises @ self._functions)[:, None]
            columns.append(_integrated(rises[..., None] * centred, np.clip(t, 0, 1)))
        return np.concatenate(columns, axis=-1)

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
        sd = []
        if self.has_shift:
            sd.append(1.0 if self.is_periodic else _FARTHEST / 2)
        if self.kind == "affine":
            sd.append(0.2)
        elif self.kind == "elastic":
            sd.extend(0.3 / j for j in range(1, _FUNCTIONS + 1))
        return np.array(sd)

    @cached_property
    def candidates(self) -> Array:
        """A grid over the first parameters, (C, q), on which each curve's start is sought."""
        if self.is_periodic:
            shifts = np.arange(-50, 50) / 100
        else:
            shifts = np.linspace(-1, 1, 61) * _FARTHEST
        if self.kind == "affine":
            axes = [shifts[::2], np.linspace(-0.4, 0.4, 7)]
        elif self.has_shift:
            axes = [shifts]
        else:
            axes = [np.linspace(-0.8, 0.8, 25), np.linspace(-0.45, 0.45, 7)]
        grid = np.array(list(product(*axes)))
        return np.pad(grid, [(0, 0), (0, len(self.first_spread) - len(axes))])

    def _rises(self, theta: Array) -> Array:
        """The rise of h in each cell. Their ratios are bounded, so that h can be undone."""
        coefficients = theta[:, 1:] if self.has_shift else theta
        rises = np.exp(np.clip(coefficients @ self._functions.T, -6, 6))
        return rises / rises.sum(axis=1, keepdims=True)

    @cached_property
    def _functions(self) -> Array:
        """Waves or Legendre's polynomials, each with a mean square of 1, (cells, J)."""
        t = (np.arange(_CELLS) + 0.5) / _CELLS
        j = np.arange(1, _FUNCTIONS + 1)
        if self.is_periodic:
            frequency = (j + 1) // 2
            phase = j % 2 * np.pi / 2  # cosines and sines in turn
            return np.sqrt(2) * np.sin(2 * np.pi * np.outer(t, frequency) + phase)
        polynomials = np.polynomial.legendre.legvander(2 * t - 1, _FUNCTIONS)[:, 1:]
        return polynomials * np.sqrt(2 * j + 1)


def _integrated(rises: Array, t: Array) -> Array:
    """The sums of (n, cells, c) rises up to (n or 1, m) times, (n, m, c)."""
    curve = np.arange(len(rises))[:, None]
    cell = np.minimum((t * _CELLS).astype(int), _CELLS - 1)
    rest_of_cell = cell + 1 - t * _CELLS
    return rises.cumsum(axis=1)[curve, cell] - rises[curve, cell] * rest_of_cell[..., None]


# Curves of any lengths, as arrays of one shape


class Series(NamedTuple):
    """The points of one response: each one's curve, from 0, its time and its value."""

    curve: Array
    t: Array
    y: Array


class Bins(NamedTuple):
    """Each curve's averages in short bins of time, (n, M).

    Its filled bins are padded by bins with no `count` of points. The M columns run through one
    response after another, as `response` says.
    """

    t: Array
    y: Array
    count: Array  # type: ignore[assignment]
    response: Array

    @classmethod
    def of(cls, responses: Sequence[Series], n: int) -> "Bins":
        tables = [_binned(points, n) for points in responses]
        t, y, count = (np.hstack(parts) for parts in zip(*tables, strict=True))
        widths = [table.shape[2] for table in tables]
        return cls(t, y, count, np.repeat(range(len(tables)), widths))

    @property
    def n(self) -> int:
        return len(self.t)

    @property
    def n_responses(self) -> int:
        return int(self.response[-1]) + 1

    def take(self, curves: Array | slice) -> "Bins":
        return Bins(self.t[curves], self.y[curves], self.count[curves], self.response)

    def by_response(self, values: Array) -> Array:
        """The sums of (n, M) values within each response, (R,)."""
        return np.bincount(self.response, values.sum(axis=0))

    def on_one_grid(self, values: Array) -> Array:
        """The sums of (n, M) values in every bin, filled or not, (n, R × N_BINS)."""
        size = self.n_responses * N_BINS
        place = size * np.arange(self.n)[:, None] + N_BINS * self.response + _bin_of(self.t)
        return np.bincount(place.ravel(), values.ravel(), self.n * size).reshape(self.n, size)


def _bin_of(t: Array) -> Array:
    return np.clip(t * N_BINS, 0, N_BINS - 1).astype(int)


def _binned(points: Series, n: int) -> Array:
    """The mean time, mean value and count in each curve's bins, the filled first, (3, n, M)."""
    place = N_BINS * points.curve + _bin_of(points.t)
    count = np.bincount(place, minlength=n * N_BINS)
    t = np.bincount(place, points.t, n * N_BINS) / np.maximum(count, 1)
    y = np.bincount(place, points.y, n * N_BINS) / np.maximum(count, 1)
    table = np.reshape([t, y, count], (3, n, N_BINS))

    is_empty = table[2] == 0
    most_filled = N_BINS - is_empty.sum(axis=1).min()
    order = np.argsort(is_empty, axis=1, kind="stable")[:, : max(most_filled, 1)]
    return np.take_along_axis(table, order[None], axis=2)


# The model


class Match(NamedTuple):
    """Each curve's best warp among some candidates, with its scores and its cost there."""

    scores: Array
    theta: Array
    costs: Array


@dataclass(frozen=True, eq=False)
class Templates:
    """The parameters of the model."""

    warping: Warping
    functions: Array  # μ and then each φ, for each response, (R, GRID + 1, 1 + r)
    noise: Array  # its variance, (R,)
    worth: Array  # of a point; less than one, as the noise is correlated, (R,)
    spread: Array  # Σ, which is empty if no curve is warped

    @property
    def rank(self) -> int:
        return self.functions.shape[2] - 1

    @cached_property
    def precision(self) -> Array:
        """The precision of the prior on (z, θ)."""
        precision = np.eye(self.rank + len(self.spread))
        precision[self.rank :, self.rank :] = np.linalg.inv(self.spread)
        return precision

    def warped(self, theta: Array, t: Array) -> Array:
        """The template's times h(t), (n, m), for the curves' own (n or 1, m)."""
        if self.spread.size:
            return self.warping(theta, t)
        return t + np.zeros((len(theta), 1))

    def place(self, u: Array) -> Array:
        """The template's times as positions on its grid."""
        low, high = self.warping.reach
        share = u % 1 if self.warping.is_periodic else np.clip((u - low) / (high - low), 0, 1)
        return share * (GRID - 1e-9)

    def at(self, u: Array, response: Array | int) -> tuple[Array, Array]:
        """The functions and their slopes at (n, M) times of the template, (n, M, 1 + r)."""
        low, high = self.warping.reach
        place = self.place(u)
        cell = place.astype(int)
        table = self.functions.reshape(-1, self.rank + 1)
        row = cell + response * (GRID + 1)
        start = table[row]
        rise = table[row + 1] - start
        return start + rise * (place - cell)[..., None], rise * (GRID / (high - low))

    def residuals(self, bins: Bins, scores: Array, theta: Array) -> Array:
        values, _ = self.at(self.warped(theta, bins.t), bins.response)
        return bins.y - _combined(values, scores)

    def weights(self, bins: Bins) -> Array:
        """The precision of each bin's mean."""
        return bins.count * (self.worth / self.noise)[bins.response]

    def costs(self, bins: Bins, effects: Array) -> Array:
        """Twice the negative log posterior of the effects (z, θ), but for a constant, (n,)."""
        residuals = self.residuals(bins, *self._split(effects))
        misfit = (self.weights(bins) * residuals**2).sum(axis=1)
        penalty = (effects @ self.precision * effects).sum(axis=1)
        return misfit + penalty

    def aligned(self, bins: Bins, candidates: Array) -> tuple[Array, Array]:
        """The scores and θ of any curves, a few at a time, from the best of some candidates."""
        effects = []
        for start in range(0, bins.n, _CHUNK):
            chunk = bins.take(slice(start, start + _CHUNK))
            if self.spread.size:
                scores, theta, _ = self.best_among(chunk, candidates)
            else:
                scores = np.zeros((chunk.n, self.rank))
                theta = np.zeros((chunk.n, 0))
            scores, theta, _ = self.improved(chunk, scores, theta, steps=6)
            effects.append(np.hstack([scores, theta]))
        return self._split(np.vstack(effects))

    def best_among(self, bins: Bins, candidates: Array) -> Match:
        """Try every curve with each of (C, q) candidates for θ.

        With the points moved to the middles of their bins, all pairs are matrix products.
        """
        n_responses = len(self.functions)
        r = self.rank
        weights = self.weights(bins)
        middles = np.tile((np.arange(N_BINS) + 0.5) / N_BINS, n_responses)
        response = np.repeat(range(n_responses), N_BINS)
        values, _ = self.at(self.warping(candidates, middles[None]), response)
        values = values.swapaxes(0, 1)  # (bins, C, 1 + r)

        # For each curve and candidate, the weighted products of (μ, φ) with itself and with y.
        products = (values[..., None] * values[..., None, :]).reshape(len(values), -1)
        gram = (bins.on_one_grid(weights) @ products).reshape(bins.n, -1, r + 1, r + 1)
        cross = bins.on_one_grid(weights * bins.y) @ values.reshape(len(values), -1)
        cross = cross.reshape(bins.n, -1, r + 1)

        # The scores are a ridge regression of y - μ on φ.
        projection = cross[..., 1:] - gram[..., 1:, 0]
        scores = np.linalg.solve(gram[..., 1:, 1:] + np.eye(r), projection[..., None])[..., 0]
        costs = gram[..., 0, 0] - 2 * cross[..., 0] - (projection * scores).sum(axis=-1)
        costs += (candidates @ self.precision[r:, r:] * candidates).sum(axis=1)

        curve = np.arange(bins.n)
        best = costs.argmin(axis=1)
        squares = (weights * bins.y**2).sum(axis=1)  # the same for all candidates
        return Match(scores[curve, best], candidates[best], costs[curve, best] + squares)

    def improved(
        self, bins: Bins, scores: Array, theta: Array, steps: int = 1
    ) -> tuple[Array, Array, Array]:
        """The scores and θ after Gauss-Newton steps, and their covariance in each curve."""
        effects = np.hstack([scores, theta])
        weights = self.weights(bins)
        for _ in range(steps):
            jacobian, residuals = self._linearised(bins, effects)
            weighted = (jacobian * weights[..., None]).mT
            shrinkage = effects @ self.precision
            covariance = np.linalg.inv(weighted @ jacobian + self.precision)
            gradient = weighted @ residuals[..., None] - shrinkage[..., None]
            step = (covariance @ gradient)[..., 0]
            costs = (weights * residuals**2).sum(axis=1) + (shrinkage * effects).sum(axis=1)
            self._take_step(bins, effects, step, costs)
        scores, theta = self._split(effects)
        return scores, theta, covariance

    def _linearised(self, bins: Bins, effects: Array) -> tuple[Array, Array]:
        """The derivatives of the fitted values in (z, θ), (n, M, r + q), and the residuals."""
        scores, theta = self._split(effects)
        values, slopes = self.at(self.warped(theta, bins.t), bins.response)
        jacobian = values[..., 1:]
        if self.spread.size:
            in_theta = self.warping.jacobian(theta, bins.t)
            in_theta *= _combined(slopes, scores)[..., None]
            jacobian = np.concatenate([jacobian, in_theta], axis=-1)
        return jacobian, bins.y - _combined(values, scores)

    def _take_step(self, bins: Bins, effects: Array, step: Array, costs: Array) -> None:
        """Move `effects` in place; a curve whose cost would rise tries a shorter step."""
        waiting = np.arange(bins.n)
        for length in (1, 0.3, 0.1):
            trial = effects[waiting] + length * step[waiting]
            is_better = self.costs(bins.take(waiting), trial) <= costs[waiting] + 1e-3
            effects[waiting[is_better]] = trial[is_better]
            waiting = waiting[~is_better]
            if not len(waiting):
                break

    def _split(self, effects: Array) -> tuple[Array, Array]:
        """The scores z, and θ."""
        return effects[:, : self.rank], effects[:, self.rank :]


def _combined(values: Array, scores: Array) -> Array:
    """μ + Σ_c z_c φ_c, from the (n, M, 1 + r) values of those functions."""
    return values[..., 0] + (values[..., 1:] @ scores[..., None])[..., 0]
