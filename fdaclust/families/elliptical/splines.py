"""The rising splines of which the transformation is made."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fdaclust._typing import Array
from fdaclust.bases.splines import de_boor


@dataclass(frozen=True)
class RisingSplines:
    """Ramsay's (1988) cubic I-splines on `knots`, which go on straight beyond the ends.

    They are splines in the logarithm of the distance from `pole`, if there is one. That
    takes out most of any skewness, which a few knots could not follow along a long tail. The
    last function is then y itself, since a mixture of Gaussian clusters may only look skewed.
    """

    knots: tuple[float, ...]
    pole: float | None

    @classmethod
    def learn(cls, values: Array, knots: tuple[float, ...] | None) -> "RisingSplines":
        """The pole that makes the 5% and 95% points symmetric; and six functions in all."""
        least, low, middle, high, most = np.quantile(values, [0, 0.05, 0.5, 0.95, 1])
        skew, pole = low + high - 2 * middle, None
        if abs(skew) > 0.1 * (high - low):
            # It keeps clear of the data, where the slope would be infinite.
            pole = float((low * high - middle**2) / skew)
            margin = np.abs(np.unique(values)[[1, -2]] - [least, most]) + 0.001 * (high - low)
            pole = min(pole, least - margin[0]) if skew > 0 else max(pole, most + margin[1])
        shares = np.linspace(0, 1, 5 if pole is None else 4)
        found = np.unique(np.quantile(values, shares) if knots is None else knots)
        return cls(tuple(found.tolist()), pole)

    @cached_property
    def _side(self) -> float:
        return 0 if self.pole is None else np.sign(self.knots[0] - self.pole)

    def _straightened(self, y: Array) -> tuple[Array, Array]:
        """x(y) and its slope. Beyond the knots, toward the pole, it goes on straight too."""
        if self.pole is None:
            return y, np.ones(y.shape)
        inside = (
            np.maximum(y, self.knots[0]) if self._side > 0 else np.minimum(y, self.knots[-1])
        )
        distance = np.abs(inside - self.pole)
        return self._side * np.log(distance) + (y - inside) / distance, 1 / distance

    def evaluate(self, y: Array) -> tuple[Array, Array]:
        """I_j(y) and I_j'(y), each (J, N)."""
        (x, slope), knots = self._straightened(y), self._straightened(np.array(self.knots))[0]
        inside = np.clip(x, knots[0], knots[-1])
        values, slopes = (
            de_boor(inside, knots, 3, d).T[:0:-1].cumsum(axis=0)[::-1] for d in (0, 1)
        )
        values, slopes = values + slopes * (x - inside), np.maximum(slopes, 0) * slope
        if self.pole is None:
            return values, slopes
        first, span = self.knots[0], self.knots[-1] - self.knots[0]
        return np.vstack([values, (y - first) / span]), np.vstack(
            [slopes, np.full(len(y), 1 / span)]
        )

    def straight_weights(self) -> Array:
        """The weights that give the splines' own variable back, by Greville's averages."""
        padded = np.pad(self._straightened(np.array(self.knots))[0], 2, mode="edge")
        weights = (padded[3:] - padded[:-3]) / 3
        # A weight moves by factors, so that of y cannot start at 0.
        return weights if self.pole is None else np.append(weights, weights.mean() / 4)

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """Values of y, dense between the knots and reaching well beyond; and I_j there."""
        knots = np.array(self.knots)
        within = np.interp(
            np.linspace(0, 1, 60 * len(knots)), np.linspace(0, 1, len(knots)), knots
        )
        beyond = np.ptp(knots) * np.geomspace(1e-4, 100, 80)
        near_ends = np.r_[
            knots[0] + beyond[beyond < np.ptp(knots)],
            knots[-1] - beyond[beyond < np.ptp(knots)],
        ]
        y = np.unique(np.r_[knots[0] - beyond, within, near_ends, knots[-1] + beyond])
        return y, self.evaluate(y)[0]
