"""A monotone transformation H of the response, learned with the mixture.

H(y) = Σ_j w_j I_j(y), for rising splines I_j and weights w_j > 0. The log density of a curve
is that of H(y) plus Σ log H'(y), so it compares with that of any other model of y. H has the
mean 0 and the variance 1 over the training data.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.bases.splines import de_boor
from fdaclust.core.blocks import Composite, Ragged, StandIn
from fdaclust.core.linalg import solve_stacked
from fdaclust.core.normal.clusters import by_group
from fdaclust.core.normal.statistics import LatentFactors, RaggedBlock
from fdaclust.core.normal.tables import packed_rows
from fdaclust.core.structure import Layout
from fdaclust.families.elliptical.noise import Curves

LEAST_WEIGHT = 1e-6  # of the largest
_LEAST_FORM = 0.01  # points
_LEAST_SHARE = 0.1  # of a weight after one step

# The splines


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
        skew = low + high - 2 * middle
        pole = None
        if abs(skew) > 0.1 * (high - low):
            pole = float((low * high - middle**2) / skew)
            # It keeps clear of the data, where the slope would be infinite.
            margin = np.abs(np.unique(values)[[1, -2]] - [least, most]) + 0.001 * (high - low)
            pole = min(pole, least - margin[0]) if skew > 0 else max(pole, most + margin[1])
        n_knots = 5 if pole is None else 4
        places = np.quantile(values, np.linspace(0, 1, n_knots)) if knots is None else knots
        return cls(tuple(np.unique(places).tolist()), pole)

    def _straightened(self, y: Array) -> tuple[Array, Array]:
        """x(y) and its slope. Beyond the knots, toward the pole, it goes on straight too."""
        if self.pole is None:
            return y, np.ones(y.shape)
        side = np.sign(self.knots[0] - self.pole)
        inside = np.maximum(y, self.knots[0]) if side > 0 else np.minimum(y, self.knots[-1])
        distance = np.abs(inside - self.pole)
        return side * np.log(distance) + (y - inside) / distance, 1 / distance

    def evaluate(self, y: Array) -> tuple[Array, Array]:
        """I_j(y) and I_j'(y), each (J, N)."""
        x, slope_of_x = self._straightened(y)
        knots, _ = self._straightened(np.array(self.knots))
        inside = np.clip(x, knots[0], knots[-1])
        values = _sums_from_the_right(de_boor(inside, knots, 3, 0))
        slopes = _sums_from_the_right(de_boor(inside, knots, 3, 1))
        values = values + slopes * (x - inside)
        slopes = np.maximum(slopes, 0) * slope_of_x
        if self.pole is None:
            return values, slopes
        span = self.knots[-1] - self.knots[0]
        values = np.vstack([values, (y - self.knots[0]) / span])
        slopes = np.vstack([slopes, np.full(len(y), 1 / span)])
        return values, slopes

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
        short = beyond[beyond < np.ptp(knots)]
        near_ends = np.r_[knots[0] + short, knots[-1] - short]
        y = np.unique(np.r_[knots[0] - beyond, within, near_ends, knots[-1] + beyond])
        return y, self.evaluate(y)[0]


def _sums_from_the_right(b_splines: Array) -> Array:
    """From (N, J + 1) B-splines, the (J, N) I-splines: I_j = Σ_{l ≥ j} B_l, for j ≥ 1."""
    return b_splines.T[:0:-1].cumsum(axis=0)[::-1]


# What EM keeps of them


@dataclass(frozen=True, eq=False)
class Slopes(Ragged):
    """I'(y), (J, N)."""

    values: Array


@dataclass(frozen=True, eq=False)
class SplineBlock(Composite):
    """The splines' slopes; a block of the columns [D, I(y), offset]; and those of a first H."""

    slopes: Slopes
    splines: Curves
    least_squares: RaggedBlock


class SplineMoments(NamedTuple):
    """The weighted sums over curves that a step of H needs."""

    forms: Array  # Σ τ w X'V⁻¹X, for X = [D, I(y), offset]
    jacobian_score: Array  # Σ I' / H', (J,)
    jacobian_curvature: Array  # Σ I' I'ᵀ / H'², (J, J)
    points: Array  # Σ τ m

    @classmethod
    def of(cls, forms: Array, slopes: Slopes, slope: Array, counts: Array) -> "SplineMoments":
        """From H'(y), and the (n,) weights of the curves."""
        ratios = slopes.values / slope
        weighted = ratios * np.repeat(counts, slopes.lengths)
        return cls(forms, weighted.sum(axis=1), weighted @ ratios.T, counts @ slopes.lengths)


class Step(NamedTuple):
    """New weights, with which means become μ / scale + shift, and V becomes growth × V."""

    weights: Array
    scale: float
    shift: Array
    growth: Array


# The transformation


@dataclass(frozen=True, eq=False)
class Transformation:
    """The splines, with their means and covariance over the training data."""

    splines: RisingSplines
    centres: Array
    covariance: Array

    def sd(self, weights: Array) -> float:
        """The standard deviation of H(y)."""
        return float(np.sqrt(weights @ self.covariance @ weights))

    @cached_property
    def first_weights(self) -> Array:
        """Those of a straight line in the splines' own variable."""
        weights = self.splines.straight_weights()
        return weights / self.sd(weights)

    def evaluate(self, y: Array) -> tuple[Array, Array]:
        """The centred splines and their slopes, each (J, N)."""
        values, slopes = self.splines.evaluate(y)
        return values - self.centres[:, None], slopes

    def step(
        self, moments: SplineMoments, weights: Array, layout: Layout, shared: bool
    ) -> Step:
        """A Newton step in the shape of H.

        The means are profiled out: by generalised least squares they are B w, which leaves the
        objective -w'Aw / 2 + Σ log w'I'(y). Each covariance grows with its share of w'Aw, and H
        is then scaled to variance 1.
        """
        size, n_splines = layout.n_fixed, len(weights)
        # An offset is in units of H's standard deviation, whose gradient in w is Cw.
        to_splines = np.eye(layout.dimension + n_splines + 1, layout.dimension + n_splines)
        to_splines[-1, -n_splines:] = -self.covariance @ weights
        whole = to_splines.T @ moments.forms @ to_splines
        penalty = None
        if layout.roughness:
            penalty = layout.roughness.quadratic(len(whole))[0][:size, :size]
        b, forms = _profiled(whole, n_splines, layout, penalty)
        forms = by_group(forms, shared)

        score = moments.jacobian_score
        if penalty is not None:
            # The penalty μ'Λμ / 2 is in units of H's variance, w'Cw, which w moves too.
            means = b @ weights
            pull = means @ penalty
            score = score + np.vdot(pull, means) * self.covariance @ weights
            score = score - np.tensordot(pull, b, 2)
        moved = _stepped(weights, forms, score, moments.jacobian_curvature)

        # w'Aw is about the number of points, but mere rounding if a cluster's values tie.
        before = np.maximum(forms @ weights @ weights, _LEAST_FORM)
        after = np.maximum(forms @ moved @ moved, _LEAST_FORM)
        scale = self.sd(moved)
        shift = b @ (moved - weights) / scale
        return Step(moved / scale, scale, shift, growth=after / before / scale**2)


@dataclass(frozen=True, eq=False)
class FittedTransformation:
    """H at its estimated weights, and its inverse. No y is below `floor`."""

    transformation: Transformation
    weights: Array
    floor: float

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """Values of y that reach well beyond the data, and H there."""
        y, columns = self.transformation.splines.table
        return y, self.weights @ (columns - self.transformation.centres[:, None])

    def forward(self, y: Array) -> Array:
        return np.interp(y, *self.table)

    def rough_inverse(self, transformed: Array) -> Array:
        table_y, table_h = self.table
        return np.maximum(np.interp(transformed, table_h, table_y), self.floor)

    def inverse(self, transformed: Array) -> Array:
        """Newton's steps smooth away the table's corners, which derivatives would show."""
        table_y, table_h = self.table
        target = np.ravel(transformed)
        y = np.interp(target, table_h, table_y)
        above = np.clip(np.searchsorted(table_y, y), 1, len(table_y) - 1)
        for _ in range(2):
            value, slope = (self.weights @ each for each in self.transformation.evaluate(y))
            y = np.clip(y + (target - value) / slope, table_y[above - 1], table_y[above])
        return np.maximum(y.reshape(np.shape(transformed)), self.floor)


def transformed_curves(block: Any, size: int, weights: Array) -> Curves:
    """The curves of H(y) from a `SplineBlock`; without weights, any block as it is."""
    return collapsed(block.splines, size, weights) if weights.size else block


def collapsed(splines: Curves, size: int, weights: Array) -> Curves:
    """The block of [D, H(y) - offset], from that of [D, I(y), offset]; D has `size` columns."""
    matrix = np.eye(size + 1, size + len(weights) + 1)
    matrix[-1, size:] = *weights, -1
    return splines.combined(matrix)


def quadratic_forms(
    wide: RaggedBlock, normals: StandIn, latent: LatentFactors, weights: Array
) -> Array:
    """Σ weights × X'V⁻¹X, (K, c, c), from the statistics of columns X that start with D."""
    _, variance, loadings = normals
    groups, size, _ = loadings.shape
    rows = packed_rows(len(wide.cross) + 1)
    forms = (weights @ wide.table.T).take(rows, axis=1)
    if loadings.size:
        for group in range(groups):
            along = np.tensordot(loadings[group].T, wide.table[rows[:size]], 1)  # L'D'X
            solved = np.einsum("abn,bcn->acn", latent.factor_covariance[group], along)
            clusters = range(len(weights)) if groups == 1 else [group]
            for k in clusters:
                explained = np.tensordot(along * weights[k], solved, ([0, 2], [0, 2]))
                forms[k] -= explained / variance[group]
    return forms / variance[:, None, None]


def _profiled(
    whole: Array, n_splines: int, layout: Layout, penalty: Array | None
) -> tuple[Array, Array]:
    """B, (K, d, J), and A, (K, J, J), from the quadratic forms of the columns [D, I(y)]."""
    k, size = len(whole), layout.n_fixed
    normal = whole[:, :size, :size]
    cross = whole[:, :size, -n_splines:]
    columns = [
        solve_stacked(normal, cross[..., j], layout.n_specific, np.ones(k), penalty)
        for j in range(n_splines)
    ]
    b = np.stack(columns, axis=-1)
    contrast = np.zeros((k, whole.shape[1], n_splines))
    contrast[:, :size] = -b
    contrast[:, -n_splines:] = np.eye(n_splines)
    return b, contrast.mT @ whole @ contrast


def _stepped(weights: Array, forms: Array, score: Array, curvature: Array) -> Array:
    """After a Newton step in w, given A for each covariance, (g, J, J).

    `score` and `curvature` are those of the objective's other terms.
    The curvature allows for each covariance to follow. Otherwise, where clusters do not
    overlap, H and their variances would hold each other back. Weights are often best at 0, so
    the step is the best that keeps each above a share of its value.
    """
    from scipy.optimize import lsq_linear

    pulls = forms @ weights
    pull = pulls.sum(axis=0)
    sizes = np.maximum(pulls @ weights, 1e-300)
    curvature = forms.sum(axis=0) + curvature - 2 * (pulls.T / sizes) @ pulls
    # Scaling all weights alike changes nothing, so that direction is pinned.
    values, vectors = np.linalg.eigh(curvature + np.outer(pull, pull) / sizes.sum())
    roots = np.sqrt(np.maximum(np.abs(values), 1e-12 * np.abs(values).max()))
    least = np.maximum(_LEAST_SHARE * weights, LEAST_WEIGHT * weights.max())
    # As least squares in the weights' excess over their least values, which is not negative.
    root = roots[:, None] * vectors.T
    target = root @ (weights - least) + (score - pull) @ vectors / roots
    excess = lsq_linear(root, target, (0, np.inf), "bvls").x
    return least + np.maximum(excess, 0)
