"""The maps h from a curve's own time to the template's, in a few parameters θ."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from fdaclust._typing import Array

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
