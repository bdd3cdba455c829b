"""The family of shrunk Student-t scores. `learn.py` finds its settings in the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.family import Estimate, Family, Units
from fdaclust.core.free_parameters import number
from fdaclust.core.points import Points
from fdaclust.core.predictive import LocationScale
from fdaclust.core.stand_in import VARIANCE_FLOOR, StandIn
from fdaclust.core.structure import Covariance, Layout
from fdaclust.families.gaussian.family import Gaussian
from fdaclust.families.gaussian.parameters import GaussianParameters
from fdaclust.families.gaussian.residuals import Residuals
from fdaclust.families.shrunk import shrinkage
from fdaclust.families.shrunk.scores import ScoreBlock, split
from fdaclust.families.student import Student, StudentParameters, log_kernel

NU = 4.0
# For each axis of a covariance, its prior is worth this share of the curves, or two of them.
PRIOR_SHARE = 1 / 250


@dataclass(frozen=True, eq=False, repr=False)
class ShrunkStudent(Family):
    """Student-t scores with shrunk covariances. Its parameters are those of the scores.

    In the design's P columns, cluster means are `centre` plus a combination of the a
    columns of `span`. Covariances differ along the (a, r) `axes`, and are nowhere below
    `floor`. `noise` is the squared scale of the remainder, and `n` counts the curves.

    For predictions the remainder is taken apart again, into the components that were left
    out, with the (P, P - a) loadings `minor`, and white noise of the squared scale `white`.
    """

    centre: Array
    span: Array
    axes: Array
    floor: float
    noise: float
    minor: Array
    white: float
    n: int

    name = "shrunk_t"
    has_heavy_tails = can_smooth = is_learned = True
    nu: ClassVar[float] = NU

    def __post_init__(self) -> None:
        for name in ("centre", "span", "axes", "minor"):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype=float))

    def __repr__(self) -> str:
        return f"<{self.describe()}>"

    @cached_property
    def _scores(self) -> Student:
        """The family of the scores, but for the shrinkage."""
        layout, size = replace(self.layout, deviation=self.axes), self.span.shape[1]
        if size < len(self.span):
            # Keeping few components smooths the means more than a penalty would.
            layout = Layout(size, 0, self.axes)
        return Student(NU).bound(layout, Covariance(self.axes.shape[1], False))

    @property
    def mean_layout(self) -> Layout:
        return self._scores.layout

    @property
    def _weight(self) -> float:
        """The prior keeps its share in large samples, where covariances would chase misfit."""
        return self.axes.shape[1] * max(PRIOR_SHARE * self.n, 2)

    @cached_property
    def _left_out(self) -> Array:
        """The directions in which clusters do not differ, (P, P - a)."""
        return np.linalg.svd(self.span)[0][:, self.span.shape[1] :]

    def block_of_points(self, points: Points) -> Block:
        return self.prepare(Gaussian().block_of_points(points))

    def block_of_grid(
        self, design: Array, values: Array, profile: Array, is_orthonormal: bool
    ) -> Block:
        return self.prepare(Gaussian().block_of_grid(design, values, profile, is_orthonormal))

    def prepare(self, block: Any) -> ScoreBlock:
        scores, squares, dimensions = split(block, self.centre, self.span)
        remainder = log_kernel(squares / self.noise, dimensions, NU)
        return ScoreBlock(
            block, scores, remainder - dimensions / 2 * np.log(2 * np.pi * self.noise)
        )

    def unprepared(self, block: Any) -> Block:
        return block.whole

    def log_density(
        self, block: ScoreBlock, parameters: GaussianParameters
    ) -> tuple[Array, Any]:
        with_nu = StudentParameters(parameters, NU)
        density, latent = self._scores.log_density(block.least_squares, with_nu)
        density += block.remainder
        return density, latent

    def moments(self, block: ScoreBlock, posterior: Array, latent: Any) -> tuple[Any, ...]:
        return self._scores.moments(block.least_squares, posterior, latent).gaussian

    def maximise(self, moments: Any, previous: GaussianParameters) -> GaussianParameters:
        return shrinkage.maximise(moments, previous, self.mean_layout, self._weight)

    def start(
        self, block: ScoreBlock, posterior: Array, near: GaussianParameters | None
    ) -> GaussianParameters:
        """Fit one covariance to the partition, then take a step toward their own."""
        rank, k = self.axes.shape[1], len(posterior)
        # The noise needs a dimension of its own.
        covariance = Covariance(min(rank, len(self.axes) - 1), True)
        shared = Gaussian().bound(self.mean_layout, covariance)
        mean, variance, loadings = shared.start(block.least_squares, posterior, near)
        # EM on irregular curves can never leave a loading of zero.
        spread = self.axes.T @ loadings[0] @ loadings[0].T @ self.axes
        root = np.linalg.cholesky(
            spread + max(variance[0] - self.floor, self.floor / 20) * np.eye(rank)
        )
        first = GaussianParameters(
            mean, np.full(k, self.floor), np.tile(self.axes @ root, (k, 1, 1))
        )
        latent = self.log_density(block, first)[1]
        return self.maximise(self.moments(block, posterior, latent), first)

    def penalty(self, parameters: GaussianParameters) -> float:
        return shrinkage.penalty(parameters, self.axes, self._weight)

    def mean_information(self, moments: Any, parameters: GaussianParameters) -> Array:
        return (
            Gaussian()
            .bound(self.mean_layout, self.covariance)
            .mean_information(moments, parameters)
        )

    def mean_scoring(
        self, block: ScoreBlock, parameters: GaussianParameters, k: int, weights: Array
    ) -> tuple[Array, Array] | None:
        return self._scores.mean_scoring(
            block.least_squares, StudentParameters(parameters, NU), k, weights
        )

    def rounding_error(self, moments: Any, parameters: GaussianParameters) -> float:
        return (
            Gaussian().bound(self.layout, self.covariance).rounding_error(moments, parameters)
        )

    def n_parameters(self, k: int) -> float:
        """A cluster's covariance counts in the share that its own curves have in it.

        The principal directions, the floor and the noise count too.
        """
        rank, own_share = self.axes.shape[1], self.n / (self.n + k * self._weight)
        covariances = rank * (rank + 1) / 2 * (1 + (k - 1) * own_share)
        size, left_out = self.span.shape[1], self._left_out.shape[1]
        directions = rank * (min(self.layout.deviation.shape[1], size) - rank) + size * left_out
        return self.mean_layout.n_coefficients(k) + left_out + covariances + directions + 2

    def stand_in(self, parameters: GaussianParameters) -> StandIn:
        return parameters

    def from_stand_in(self, stand_in: StandIn, like: Any = None) -> GaussianParameters:
        return GaussianParameters(*stand_in)

    def in_design(self, parameters: GaussianParameters) -> GaussianParameters:
        """The part of the floor that is not white noise counts as deviation."""
        mean, _, loadings = parameters
        deviation, loadings = self.layout.deviation, self.span @ loadings
        smooth = deviation @ deviation.T @ self.span * np.sqrt(max(self.floor - self.white, 0))
        values, vectors = np.linalg.eigh(
            loadings @ loadings.mT + smooth @ smooth.T + self.minor @ self.minor.T
        )
        kept = (values > 1e-9 * self.white).any(axis=0)
        loadings = vectors[..., kept] * np.sqrt(np.maximum(values[:, None, kept], 0))
        return GaussianParameters(
            self.centre + mean @ self.span.T, np.full(len(mean), self.white), loadings
        )

    unprepared_stand_in = in_design

    def fits_exactly(self, points: Array) -> Array:
        return np.zeros(len(points), dtype=bool)

    def too_few_points(self, points: Array) -> Array:
        return points < 2 * self.mean_layout.n_specific

    def without_variance(self, parameters: GaussianParameters) -> Array:
        return np.full(len(parameters.mean), self.white <= VARIANCE_FLOOR)

    def free_parameters(self, parameters: GaussianParameters) -> "_FreeMeans":
        to_design = np.hstack([self.span[:, : self.mean_layout.n_fixed], self._left_out])
        return _FreeMeans(self.mean_layout, parameters, to_design)

    def derivatives(
        self, block: ScoreBlock, free: "_FreeMeans", k: int, weights: Array
    ) -> tuple[Array, Array]:
        """In the means alone. Those of the scores are as in the t family.

        In the directions left out, the common mean is taken as a least-squares fit to
        curves whose variance there is the floor, which bounds it.
        """
        scores, size = block.least_squares, free.layout.n_fixed
        residuals = Residuals(scores, *free.parameters.cluster(k))
        g, distance = residuals.score[:, :size], residuals.distance
        precision = (NU + scores.lengths) / (NU + distance)
        weighted = weights * precision
        curvature = np.zeros((free.to_design.shape[1],) * 2)
        curvature[:size, :size] = _weighted_sum(residuals.information, weighted)[:size, :size]
        curvature[:size, :size] -= (g.T * (2 * weighted / (NU + distance))) @ g

        others, whole = self._left_out, block.whole
        left = (whole.cross.T - whole.gram @ self.centre) @ others
        # As in the t family, a curve that is far out in these directions counts less.
        kept = np.minimum(
            1, (NU + len(others.T)) / (NU + (left * left).sum(axis=1) / self.floor)
        )
        gram = _weighted_sum(whole.gram, weights * kept)
        curvature[size:, size:] = others.T @ gram @ others / self.floor
        return np.hstack([precision[:, None] * g, kept[:, None] * left / self.floor]), curvature

    def _as_student(self, parameters: GaussianParameters) -> tuple[Student, StudentParameters]:
        """The nearest model of whole curves, which serves all predictions."""
        family = Student(NU).bound(self.layout, self.covariance)
        return family, StudentParameters(self.in_design(parameters), NU)

    def predictive(
        self, parameters: GaussianParameters, k: int, rows: Array, seen: Any = None
    ) -> LocationScale:
        family, nearest = self._as_student(parameters)
        return family.predictive(nearest, k, rows, None if seen is None else seen.whole)

    def own_coefficients(
        self,
        block: ScoreBlock,
        parameters: GaussianParameters,
        k: int,
        rng: np.random.Generator | None = None,
    ) -> Array:
        family, nearest = self._as_student(parameters)
        return family.own_coefficients(block.whole, nearest, k, rng)

    def simulate(
        self,
        parameters: GaussianParameters,
        labels: Array,
        block: Block,
        evaluate: Callable[[Array], Array],
        rng: np.random.Generator,
    ) -> Array:
        family, nearest = self._as_student(parameters)
        # Equal variances leave the loadings' directions to rounding; their root is unique.
        left, sizes, _ = np.linalg.svd(nearest.gaussian.loadings, full_matrices=False)
        root = nearest.gaussian._replace(loadings=left * sizes[:, None] @ left.mT)
        return family.simulate(nearest._replace(gaussian=root), labels, block, evaluate, rng)

    def estimates(self, free: "_FreeMeans", units: Units) -> list[Estimate]:
        """Each cluster's deviations as a root mean square over time, and the noise."""
        loadings, no_error = self.in_design(free.parameters).loadings, np.zeros(0, dtype=int)
        sizes = np.sqrt((loadings**2).sum(axis=(1, 2)) / units.mean_length)
        rows: list[tuple[int | None, str, float]] = [
            (k, "Deviation", x) for k, x in enumerate(sizes)
        ]
        return [
            Estimate("variance", k, label, units.scale * size, no_error, no_error)
            for k, label, size in [*rows, (None, "Residual", np.sqrt(self.white))]
        ]

    def describe(self) -> str:
        size = self.span.shape[1]
        where = f" on {size} principal components" if size < len(self.span) else ""
        return f"Student t with nu = {NU:g}{where}"

    def footnotes(self) -> list[str]:
        return [
            "Covariances are shrunk toward each other and kept above a floor, so df counts "
            "them in part; errors take them as known. Sigma and Std.Dev. are scales of the t."
        ]

    def from_arrays(self, arrays: Mapping[str, Array]) -> GaussianParameters:
        return Gaussian().from_arrays(arrays)


@dataclass(frozen=True)
class _FreeMeans:
    """The means of the scores, and then the common mean in the directions left out."""

    layout: Layout
    parameters: GaussianParameters
    to_design: Array

    @cached_property
    def coefficients(self) -> Array:
        k, n_own = len(self.parameters.mean), self.layout.n_specific
        own, common = number(
            np.ones((k, n_own), dtype=bool),
            np.ones((1, self.to_design.shape[1] - n_own), dtype=bool),
        )
        return np.hstack([own, common.repeat(k, axis=0)])

    @property
    def size(self) -> int:
        return int(self.coefficients.max()) + 1

    def gradient(self, rows: Array) -> Array:
        return rows @ self.to_design

    def of_cluster(self, k: int) -> Array:
        return self.coefficients[k]

    def moved(self, step: Array) -> GaussianParameters:
        mean, size = self.parameters.mean.copy(), self.layout.n_fixed
        mean[:, :size] += step[self.coefficients[:, :size]]
        return self.parameters._replace(mean=mean)

    def rough_errors(self, sizes: Array) -> Array:
        errors = np.empty(self.size)
        errors[self.coefficients] = np.sqrt(self.parameters.variance / sizes)[:, None]
        return errors


def _weighted_sum(matrices: Array, weights: Array) -> Array:
    """Σ_i w_i A_i, where a single A stands for all curves."""
    return np.tensordot(
        weights.sum(keepdims=True) if len(matrices) == 1 else weights, matrices, 1
    )
