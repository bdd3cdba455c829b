"""The shrunk model: Student-t scores, with covariances drawn toward a common one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, Blocks, Composite, StandIn
from fdaclust.core.linalg import identity
from fdaclust.core.model import Family, Regression
from fdaclust.core.normal.moments import GaussianMoments, RaggedMoments
from fdaclust.core.normal.statistics import (
    LENGTH,
    ONE,
    SQUARE,
    GaussianBlock,
    GaussianParameters,
    GridBlock,
    Residuals,
    packed_rows,
)
from fdaclust.core.results import Estimate, FreeParameters, Reporting, Units, numbered
from fdaclust.core.structure import Covariance, Layout, Structure
from fdaclust.families.elliptical.family import Gaussian
from fdaclust.families.elliptical.model import ClosedForm, Latent
from fdaclust.families.elliptical.noise import WHITE
from fdaclust.families.elliptical.parameters import EllipticalParameters
from fdaclust.families.elliptical.results import (
    ROBUST_CENTRE,
    EllipticalPrediction,
    Fitted,
)
from fdaclust.families.elliptical.tails import Tails, log_kernel

# --- Split curves into their projection on a few functions, and the remainder.


NU = 4.0


class Split(NamedTuple):
    """The statistics of the projections; and each remainder's sum of squares and dimension."""

    scores: GaussianBlock
    squares: Array
    dimensions: Array


def split(block: GaussianBlock, centre: Array, span: Array) -> Split:
    """Project y_i - D_i centre on the columns of D_i span, for an orthonormal (P, a) span.

    A curve with fewer than a points has as many scores as points, and no remainder. A span
    of all P columns is the identity.
    """
    size = span.shape[1]
    if isinstance(block, GridBlock):
        table = np.ones((size + 3, len(block)))
        table[:SQUARE] = span.T @ block.cross - (centre @ span)[:, None]
        table[SQUARE], table[LENGTH] = np.einsum("an,an->n", *[table[:SQUARE]] * 2), size
        scores: GaussianBlock = GridBlock(table, block.profile)
    elif size == len(span) and not centre.any():
        scores = block.projected
    else:
        scores = block.shifted(centre, span).projected
    dimensions = block.lengths - scores.lengths
    squares = np.maximum(block.rss(centre[None])[0] - scores.square, 0)
    return Split(scores, squares * (dimensions > 0), dimensions)


def split_on_basis(block: Any) -> Split:
    """With all the columns of the design as the span."""
    size = len(block.cross)
    return split(block, np.zeros(size), np.eye(size))


def log_remainder(parts: Split, noise: float, unit: float = 1.0) -> Array:
    """The log density of t remainders whose squared scale, in this unit, is `noise`."""
    _, squares, dimensions = parts
    kernel = log_kernel(squares / noise, dimensions, NU)
    return kernel - dimensions / 2 * np.log(2 * np.pi * noise * unit**2)


@dataclass(frozen=True, eq=False)
class ScoreBlock(Composite):
    """Curves' statistics, those of their scores, and the log density of each remainder."""

    whole: GaussianBlock
    least_squares: GaussianBlock
    remainder: Array


# --- Covariances that are shrunk toward each other, with a fixed noise variance as their floor.
#
# Along r axes, cluster k has the covariance Σ_k = σ² I + Ω_k. It is fitted as if the cluster
# had w more curves whose scatter is a common Σ_0. With Σ_0 at its best, the harmonic mean
# of the Σ_k, that costs
#
#     penalty = (w / 2) Σ_k (log |Σ_k| - log |Σ_0|),
#
# which is 0 if the covariances are equal, and positive otherwise.


def penalty(parameters: GaussianParameters, axes: Array, weight: float) -> float:
    """The penalty above, for (a, r) axes and w = `weight`."""
    own, common = parameters.inner_root[1], np.linalg.slogdet(_mean_precision(parameters, axes))
    return float(weight / 2 * (own.sum() + len(own) * common[1]))


def maximise(
    moments: GaussianMoments, previous: GaussianParameters, layout: Layout, weight: float
) -> GaussianParameters:
    """The M-step with Σ_0 held; `layout.deviation` has the axes."""
    axes, variance = layout.deviation, previous.variance
    target = variance[0] * np.linalg.inv(_mean_precision(previous, axes))
    if isinstance(moments, RaggedMoments):
        if weight:
            moments = _with_prior_curves(moments, previous, axes @ target @ axes.T, weight)
        found = moments.maximise(previous, layout, Covariance(axes.shape[1], False))
        return found._replace(variance=variance)
    mean = moments.means(previous, layout)
    if axes.size == 0:
        return previous._replace(mean=mean)
    total = axes.T @ moments.scatter(mean, shared=False) @ axes + weight * target
    values, vectors = np.linalg.eigh(total / (moments.curves + weight)[:, None, None])
    spread = np.sqrt(np.maximum(values - variance[:, None], 0))
    return GaussianParameters(mean, variance, axes @ vectors * spread[:, None])


def _mean_precision(parameters: GaussianParameters, axes: Array) -> Array:
    """σ² Σ_0⁻¹, the mean of σ² Σ_k⁻¹, (r, r)."""
    explained = axes.T @ parameters.explained
    return identity(axes.shape[1]) - (explained @ explained.mT).sum(axis=0) / len(explained)


def _with_prior_curves(
    moments: RaggedMoments, previous: GaussianParameters, scatter: Array, weight: float
) -> RaggedMoments:
    """Add to each cluster `weight` curves with D = I, its present mean, and this scatter.

    For them E[u | y] = B (y - μ), with B = (σ² I + L'L)⁻¹ L'.
    """
    mean, variance, loadings = previous
    size = loadings.shape[1]
    inverse = previous.inner_root[0] @ previous.inner_root[0].mT
    gain, rows = inverse @ loadings.mT, packed_rows(size + 1)
    diagonal, cross = np.append(rows.diagonal()[:-1], ONE), rows[-1, :-1]
    sums, by_factor = moments.sums.copy(), moments.by_factor.copy()
    sums[:, diagonal] += weight
    sums[:, cross] += weight * mean
    by_factor[..., cross] += weight * gain @ scatter
    pairs = weight * (gain @ scatter @ gain.mT + variance[0] * inverse)
    gram = moments.gram_by_pair + pairs[..., None, None] * identity(loadings.shape[2])
    return RaggedMoments(
        moments.curves + weight,
        moments.points,
        sums,
        by_factor,
        moments.factor_pairs + pairs,
        gram,
    )


# --- Inference, prediction and reporting under the shrunk model.


class FreeMeans(FreeParameters):
    """The means of the scores, and then the common mean in the directions left out."""

    def __init__(self, family: Any, layout: Layout, at: EllipticalParameters) -> None:
        self.family, self.at, span = family, at, family.span
        self._left_out = np.linalg.svd(span)[0][:, span.shape[1] :]
        self.to_design = np.hstack([span[:, : layout.n_fixed], self._left_out])
        is_common = np.arange(self.to_design.shape[1]) >= layout.n_specific
        units = np.sqrt(at.normal.variance)[:, None] * np.ones(len(is_common))
        super().__init__(layout, numbered(is_common, units > 0), units)

    def of_mean(self, k: int, rows: Array) -> tuple[Array, Array]:
        return self.positions[k], rows @ self.to_design

    def moved(self, step: Array) -> EllipticalParameters:
        mean, size = self.at.normal.mean.copy(), self.layout.n_fixed
        mean[:, :size] += step[self.positions[:, :size]]
        return self.at._replace(normal=self.at.normal._replace(mean=mean))

    def derivatives(self, block: ScoreBlock, k: int, weights: Array) -> tuple[Array, Array]:
        """Those of the scores are as in the t family.

        In the directions left out, the common mean is taken as a least-squares fit to
        curves whose variance there is the floor, which bounds it.
        """
        scores, size, tails = block.least_squares, self.layout.n_fixed, Tails(self.at.nu)
        residuals = Residuals(scores, *self.at.normal.cluster(k))
        g, distance = residuals.score[:, :size], residuals.distance
        precision = tails.precision(distance, scores.lengths)
        weighted = weights * precision
        curvature = np.zeros((self.to_design.shape[1],) * 2)
        curvature[:size, :size] = _weighted_sum(residuals.information, weighted)[:size, :size]
        curvature[:size, :size] -= (g.T * (2 * weighted / (tails.nu + distance))) @ g

        others, whole, floor = self._left_out, block.whole, self.family.floor
        left = (whole.cross.T - whole.gram @ self.family.centre) @ others
        # As in the t family, a curve that is far out in these directions counts less.
        kept = tails.precision((left * left).sum(axis=1) / floor, np.array(len(others.T))).clip(
            max=1
        )
        curvature[size:, size:] = (
            others.T @ _weighted_sum(whole.gram, weights * kept) @ others / floor
        )
        return np.hstack([precision[:, None] * g, kept[:, None] * left / floor]), curvature


class ShrunkPrediction(EllipticalPrediction):
    def normals_to_draw(self) -> StandIn:
        return self.normals._replace(loadings=self.root_of(self.normals.loadings))

    @staticmethod
    def root_of(loadings: Array) -> Array:
        """Equal variances leave the loadings' directions to rounding; their root is unique."""
        left, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
        return left * sizes[:, None] @ left.mT


class ShrunkReporting(Reporting):
    statistic = "centre"
    footnotes = (
        ROBUST_CENTRE,
        "The clusters' covariances are drawn toward a common one, so df counts them in part, "
        "and standard errors take them as known. Sigma and Std.Dev. are scales of the t.",
    )

    def __init__(self, family: Any, normals: StandIn) -> None:
        self._family, self._normals = family, normals

    def family(self) -> Any:
        return self._family

    def describe(self) -> str:
        return self._family.describe()

    def in_design(self) -> StandIn:
        return self._normals

    def estimates(self, units: Units) -> list[Estimate]:
        """Each cluster's deviations as a root mean square over time, and the noise."""
        sizes = np.sqrt((self._normals.loadings**2).sum(axis=(1, 2)) / units.mean_length)
        rows: list[Any] = [(k, "Deviation", x) for k, x in enumerate(sizes)]
        no_error = np.zeros(0, dtype=int)
        return [
            Estimate("variance", k, label, units.scale * size, no_error, no_error)
            for k, label, size in [*rows, (None, "Residual", np.sqrt(self._family.white))]
        ]


def _weighted_sum(matrices: Array, weights: Array) -> Array:
    """Σ_i w_i A_i, where a single A stands for all curves."""
    return np.tensordot(
        weights.sum(keepdims=True) if len(matrices) == 1 else weights, matrices, 1
    )


# --- The family of shrunk Student-t scores. `learn.py` finds its settings in the data.


# For each axis of a covariance, its prior is worth this share of the curves, or two of them.
PRIOR_SHARE = 1 / 250


@dataclass(frozen=True, eq=False, repr=False)
class ShrunkStudent(Family):
    """Student-t scores with shrunk covariances.

    In the design's P columns, cluster means are `centre` plus a combination of the a
    columns of `span`. Covariances differ along the (a, r) `axes`, and are nowhere below
    `floor`. `noise` is the squared scale of the remainder, and `n` counts the curves. A
    classifier sets the `prior` of a covariance, in curves for each axis.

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
    prior: float | None = None

    name = "shrunk_t"
    nu: ClassVar[float] = NU
    given_nu: ClassVar[float] = NU
    transformation: ClassVar[None] = None

    def __post_init__(self) -> None:
        for name in ("centre", "span", "axes", "minor"):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype=float))

    def __repr__(self) -> str:
        return f"<{self.describe()}>"

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.axes.shape[1], shrunk=True)

    def describe(self) -> str:
        size = self.span.shape[1]
        where = f" on {size} principal components" if size < len(self.span) else ""
        return f"Student t with nu = {NU:g}{where}"

    def component(
        self, layout: Layout, covariance: Covariance, structure: Structure
    ) -> Regression:
        """With any covariance but its own, it is the Gaussian model that it competes with."""
        if not covariance.shrunk:
            return Gaussian().component(layout, covariance, structure)
        return Shrunk(self, layout, covariance, structure)


@dataclass(frozen=True, eq=False)
class Shrunk(ClosedForm):
    """The t model of the scores, with an M-step of its own."""

    standard_errors = "robust"
    tolerance_factor = 1e4  # no prediction shows its last digits

    @cached_property
    def mean_layout(self) -> Layout:  # type: ignore[override]
        span, axes = self.family.span, self.family.axes
        if span.shape[1] < len(span):
            # Keeping few components smooths the means more than a penalty would.
            return Layout(span.shape[1], 0, axes)
        return replace(super().mean_layout, deviation=axes)

    @property
    def _deviation(self) -> Array:
        """The span in which its axes were sought."""
        size, kept = self.family.span.shape
        return np.eye(size) if kept < size else self.layout.deviation

    @property
    def _weight(self) -> float:
        """The prior keeps its share in large samples, where covariances would chase misfit."""
        return self.covariance.rank * (self.family.prior or max(PRIOR_SHARE * self.family.n, 2))

    def with_covariance(self, covariance: Covariance) -> Regression:
        return self.family.component(self.layout, covariance, self.structure)

    def prepare(self, block: Any) -> ScoreBlock:
        parts = split(block, self.family.centre, self.family.span)
        return ScoreBlock(block, parts.scores, log_remainder(parts, self.family.noise))

    def prepared(self, data: Blocks) -> Blocks:
        return data.transformed(self.prepare)

    def unlearned(self) -> Regression:
        return self.with_covariance(self.covariance._replace(shrunk=False))

    def gap_metric(self, normals: StandIn, sizes: Array) -> None:
        """Directions of little variance have been found not to be trusted."""

    def explain_covariance(self, k: int, effects: str) -> str:
        return "by cluster, drawn toward a common one" if k > 1 else ""

    def transformed(self, block: ScoreBlock, weights: Array) -> Any:
        return block.least_squares

    def log_density(self, block: Any, parameters: EllipticalParameters) -> tuple[Array, Latent]:
        density, latent = super().log_density(block, parameters)
        density += block.remainder
        return density, latent

    def normal_step(self, moments: Any, previous: EllipticalParameters) -> GaussianParameters:
        return maximise(moments, previous.normal, self.mean_layout, self._weight)

    def start(
        self, block: Any, posterior: Array, near: EllipticalParameters | None
    ) -> EllipticalParameters:
        """Fit one covariance to the partition, then take a step toward their own."""
        axes, floor = self.family.axes, self.family.floor
        rank, k = self.covariance.rank, len(posterior)
        # The noise needs a dimension of its own.
        covariance = Covariance(min(rank, len(axes) - 1), True)
        mean, variance, loadings = block.least_squares.start(
            posterior, near and near.normal, self.mean_layout, covariance
        )
        # EM on irregular curves can never leave a loading of zero.
        spread = axes.T @ loadings[0] @ loadings[0].T @ axes
        root = np.linalg.cholesky(spread + max(variance[0] - floor, floor / 20) * np.eye(rank))
        normals = GaussianParameters(mean, np.full(k, floor), np.tile(axes @ root, (k, 1, 1)))
        first = self.from_stand_in(normals)
        return self.maximise(
            self.moments(block, posterior, self.log_density(block, first)[1]), first
        )

    def penalty(self, parameters: EllipticalParameters) -> float:
        own = penalty(parameters.normal, self.family.axes, self._weight)
        return own + super().penalty(parameters)

    def n_parameters(self, k: int) -> float:
        """A cluster's covariance counts in the share that its own curves have in it.

        The principal directions, the floor and the noise count too.
        """
        rank, n, size = self.covariance.rank, self.family.n, self.family.span.shape[1]
        covariances = rank * (rank + 1) / 2 * (1 + (k - 1) * n / (n + k * self._weight))
        left_out = self.layout.dimension - size
        directions = rank * (min(self._deviation.shape[1], size) - rank) + size * left_out
        return self.mean_layout.n_coefficients(k) + left_out + covariances + directions + 2

    def least_points(self, k: int) -> tuple[float, float]:
        """The floor bounds the likelihood."""
        return 0, 2 * self.mean_layout.n_specific

    def without_variance(self, parameters: EllipticalParameters) -> Array:
        return np.array([self.family.white <= VARIANCE_FLOOR])

    def unprepared_stand_in(self, parameters: EllipticalParameters) -> GaussianParameters:
        """The part of the floor that is not white noise counts as deviation."""
        (mean, _, loadings), family = parameters.normal, self.family
        deviation = self._deviation
        span, white, minor = family.span, family.white, family.minor
        smooth = deviation @ deviation.T @ span * np.sqrt(max(family.floor - white, 0))
        loadings = span @ loadings
        values, vectors = np.linalg.eigh(
            loadings @ loadings.mT + smooth @ smooth.T + minor @ minor.T
        )
        kept = (values > 1e-9 * white).any(axis=0)
        loadings = vectors[..., kept] * np.sqrt(np.maximum(values[:, None, kept], 0))
        return GaussianParameters(
            family.centre + mean @ span.T, np.full(len(mean), white), loadings
        )

    def free_parameters(self, parameters: EllipticalParameters) -> FreeMeans:
        return FreeMeans(self.family, self.mean_layout, parameters)

    def prediction(self, parameters: EllipticalParameters) -> ShrunkPrediction:
        """By the nearest t model of whole curves."""
        normals = self.unprepared_stand_in(parameters)
        return ShrunkPrediction(Fitted(normals, [WHITE] * len(normals.mean), NU))

    def reporting(self, parameters: EllipticalParameters) -> Any:
        return ShrunkReporting(self.family, self.unprepared_stand_in(parameters))
