"""The shrunk model: Student-t scores, with covariances drawn toward a common one.

Along r axes, cluster k has the covariance Σ_k = σ² I + Ω_k, whose floor σ² is fixed. It is
fitted as if the cluster had w more curves whose scatter is a common Σ_0. With Σ_0 at its best,
the harmonic mean of the Σ_k, that costs

    penalty = (w / 2) Σ_k (log |Σ_k| - log |Σ_0|),

which is 0 if the covariances are equal, and positive otherwise. `learn.py` finds the family's
settings in the data.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, Blocks, Composite, StandIn
from fdaclust.core.linalg import identity
from fdaclust.core.model import Family, Regression
from fdaclust.core.normal.clusters import GaussianParameters, Residuals
from fdaclust.core.normal.moments import GaussianMoments, GridMoments, RaggedMoments
from fdaclust.core.normal.statistics import GaussianBlock, GridBlock
from fdaclust.core.normal.tables import LENGTH, ONE, SQUARE, packed_rows
from fdaclust.core.results import Estimate, FreeParameters, Reporting, Units, numbered
from fdaclust.core.structure import Covariance, Layout, Structure
from fdaclust.families.elliptical.family import Gaussian
from fdaclust.families.elliptical.model import ClosedForm, Latent
from fdaclust.families.elliptical.noise import WHITE
from fdaclust.families.elliptical.parameters import EllipticalParameters
from fdaclust.families.elliptical.results import ROBUST_CENTRE, EllipticalPrediction, Fitted
from fdaclust.families.elliptical.tails import Tails, log_kernel

NU = 4.0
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
        size, kept = self.span.shape
        where = f" on {kept} principal components" if kept < size else ""
        return f"Student t with nu = {NU:g}{where}"

    def component(
        self, layout: Layout, covariance: Covariance, structure: Structure
    ) -> Regression:
        """With any covariance but its own, it is the Gaussian model that it competes with."""
        if not covariance.shrunk:
            return Gaussian().component(layout, covariance, structure)
        return Shrunk(self, layout, covariance, structure)


@dataclass(frozen=True, eq=False)
class ScoreBlock(Composite):
    """Curves' statistics, those of their scores, and the log density of each remainder."""

    whole: GaussianBlock
    least_squares: GaussianBlock
    remainder: Array


@dataclass(frozen=True, eq=False)
class Shrunk(ClosedForm):
    """The t model of the scores, with an M-step of its own."""

    family: ShrunkStudent

    standard_errors = "robust"
    tolerance_factor = 1e4  # no prediction shows its last digits

    @cached_property
    def mean_layout(self) -> Layout:  # type: ignore[override]
        size, kept = self.family.span.shape
        if kept < size:
            # Keeping few components smooths the means more than a penalty would.
            return Layout(kept, 0, self.family.axes)
        return replace(super().mean_layout, deviation=self.family.axes)

    @property
    def _searched_span(self) -> Array:
        """The span in which its axes were sought."""
        size, kept = self.family.span.shape
        return np.eye(size) if kept < size else self.layout.deviation

    @property
    def _prior_curves(self) -> float:
        """w. It keeps its share in large samples, where covariances would chase misfit."""
        per_axis = self.family.prior or max(PRIOR_SHARE * self.family.n, 2)
        return self.covariance.rank * per_axis

    # From curves to scores

    def prepare(self, block: Any) -> ScoreBlock:
        parts = split(block, self.family.centre, self.family.span)
        return ScoreBlock(block, parts.scores, log_remainder(parts, self.family.noise))

    def prepared(self, data: Blocks) -> Blocks:
        return data.transformed(self.prepare)

    def transformed(self, block: ScoreBlock, weights: Array) -> GaussianBlock:
        return block.least_squares

    # Fitting

    def log_density(
        self, block: ScoreBlock, parameters: EllipticalParameters
    ) -> tuple[Array, Latent]:
        density, latent = super().log_density(block, parameters)
        density += block.remainder
        return density, latent

    def penalty(self, parameters: EllipticalParameters) -> float:
        """That of the covariances, plus any roughness of the means."""
        # Both determinants are in units of σ², which cancel.
        _, of_clusters = parameters.normal.inner_root
        _, of_inverse = np.linalg.slogdet(_mean_precision(parameters.normal, self.family.axes))
        excess = of_clusters.sum() + len(of_clusters) * of_inverse
        return float(self._prior_curves / 2 * excess) + super().penalty(parameters)

    def normal_step(
        self, moments: GaussianMoments, previous: EllipticalParameters
    ) -> GaussianParameters:
        """The M-step with Σ_0 and σ² held."""
        normals, layout = previous.normal, self.mean_layout
        common = normals.variance[0] * np.linalg.inv(_mean_precision(normals, layout.deviation))
        if isinstance(moments, GridMoments):
            return _step_on_grid(moments, normals, layout, common, self._prior_curves)
        return _step_if_ragged(moments, normals, layout, common, self._prior_curves)

    def start(
        self, block: ScoreBlock, posterior: Array, near: EllipticalParameters | None
    ) -> EllipticalParameters:
        """Fit one covariance to the partition, then take a step toward their own."""
        axes, floor = self.family.axes, self.family.floor
        rank = self.covariance.rank
        k = len(posterior)
        # The noise needs a dimension of its own.
        covariance = Covariance(min(rank, len(axes) - 1), shared=True)
        mean, variance, loadings = block.least_squares.start(
            posterior, near.normal if near else None, self.mean_layout, covariance
        )
        along_axes = axes.T @ loadings[0] @ loadings[0].T @ axes
        # EM on irregular curves can never leave a loading of zero.
        above_floor = max(variance[0] - floor, floor / 20)
        root = np.linalg.cholesky(along_axes + above_floor * np.eye(rank))
        normals = GaussianParameters(mean, np.full(k, floor), np.tile(axes @ root, (k, 1, 1)))
        first = self.from_stand_in(normals)
        _, latent = self.log_density(block, first)
        return self.maximise(self.moments(block, posterior, latent), first)

    def without_variance(self, parameters: EllipticalParameters) -> Array:
        return np.array([self.family.white <= VARIANCE_FLOOR])

    # Searching

    def n_parameters(self, k: int) -> float:
        """A cluster's covariance counts in the share that its own curves have in it.

        The principal directions, the floor and the noise count too.
        """
        rank = self.covariance.rank
        n = self.family.n
        kept = self.family.span.shape[1]
        left_out = self.layout.dimension - kept
        means = self.mean_layout.n_coefficients(k) + left_out
        covariances = rank * (rank + 1) / 2 * (1 + (k - 1) * n / (n + k * self._prior_curves))
        directions = rank * (min(self._searched_span.shape[1], kept) - rank) + kept * left_out
        return means + covariances + directions + 2

    def least_points(self, k: int) -> tuple[float, float]:
        """The floor bounds the likelihood."""
        return 0, 2 * self.mean_layout.n_specific

    def with_covariance(self, covariance: Covariance) -> Regression:
        return self.family.component(self.layout, covariance, self.structure)

    def unlearned(self) -> Regression:
        return self.with_covariance(self.covariance._replace(shrunk=False))

    def gap_metric(self, normals: StandIn, sizes: Array) -> None:
        """None: curves that need this model mislead in directions of little variance."""

    def unprepared_stand_in(self, parameters: EllipticalParameters) -> GaussianParameters:
        """The part of the floor that is not white noise counts as random effects."""
        family, searched = self.family, self._searched_span
        mean, _, loadings = parameters.normal
        loadings = family.span @ loadings
        above_white = np.sqrt(max(family.floor - family.white, 0))
        smooth = searched @ searched.T @ family.span * above_white
        g = loadings @ loadings.mT + smooth @ smooth.T + family.minor @ family.minor.T
        values, vectors = np.linalg.eigh(g)
        kept = (values > 1e-9 * family.white).any(axis=0)
        return GaussianParameters(
            family.centre + mean @ family.span.T,
            np.full(len(mean), family.white),
            vectors[..., kept] * np.sqrt(np.maximum(values[:, None, kept], 0)),
        )

    # Results

    def explain_covariance(self, k: int, effects: str) -> str:
        return "by cluster, drawn toward a common one" if k > 1 else ""

    def free_parameters(self, parameters: EllipticalParameters) -> "FreeMeans":
        return FreeMeans(self.family, self.mean_layout, parameters)

    def prediction(self, parameters: EllipticalParameters) -> "ShrunkPrediction":
        """By the nearest t model of whole curves."""
        normals = self.unprepared_stand_in(parameters)
        return ShrunkPrediction(Fitted(normals, [WHITE] * len(normals.mean), NU))

    def reporting(self, parameters: EllipticalParameters) -> "ShrunkReporting":
        normals = self.unprepared_stand_in(parameters)
        return ShrunkReporting(self.family, normals, self.family.describe())


# Scores and remainders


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
    size, kept = span.shape
    scores: GaussianBlock
    if isinstance(block, GridBlock):
        table = np.ones((kept + 3, len(block)))
        table[:SQUARE] = span.T @ block.cross - (centre @ span)[:, None]
        table[SQUARE] = np.einsum("an,an->n", table[:SQUARE], table[:SQUARE])
        table[LENGTH] = kept
        scores = GridBlock(table, block.profile)
    elif kept == size and not centre.any():
        scores = block.projected
    else:
        scores = block.shifted(centre, span).projected
    dimensions = block.lengths - scores.lengths
    squares = np.maximum(block.rss(centre[None])[0] - scores.square, 0)
    return Split(scores, squares * (dimensions > 0), dimensions)


def split_on_basis(block: GaussianBlock) -> Split:
    """With all the columns of the design as the span."""
    size = len(block.cross)
    return split(block, np.zeros(size), np.eye(size))


def log_remainder(parts: Split, noise: float, unit: float = 1.0) -> Array:
    """The log density of t remainders whose squared scale, in this unit, is `noise`."""
    _, squares, dimensions = parts
    kernel = log_kernel(squares / noise, dimensions, NU)
    return kernel - dimensions / 2 * np.log(2 * np.pi * noise * unit**2)


# The M-step. `layout.deviation` has the axes, `common` is Σ_0 along them, and `weight` is w.


def _mean_precision(normals: GaussianParameters, axes: Array) -> Array:
    """σ² Σ_0⁻¹, the mean of σ² Σ_k⁻¹, (r, r)."""
    explained = axes.T @ normals.explained
    return identity(axes.shape[1]) - (explained @ explained.mT).sum(axis=0) / len(explained)


def _step_on_grid(
    moments: GridMoments,
    previous: GaussianParameters,
    layout: Layout,
    common: Array,
    weight: float,
) -> GaussianParameters:
    """Each Σ_k pools its scatter with the prior's, and is raised to the floor."""
    axes = layout.deviation
    mean = moments.means(previous, layout)
    if axes.size == 0:
        return previous._replace(mean=mean)
    total = axes.T @ moments.scatter(mean, shared=False) @ axes + weight * common
    values, vectors = np.linalg.eigh(total / (moments.curves + weight)[:, None, None])
    spread = np.sqrt(np.maximum(values - previous.variance[:, None], 0))
    return GaussianParameters(mean, previous.variance, axes @ vectors * spread[:, None])


def _step_if_ragged(
    moments: RaggedMoments,
    previous: GaussianParameters,
    layout: Layout,
    common: Array,
    weight: float,
) -> GaussianParameters:
    """The usual step, with the prior as further curves."""
    axes = layout.deviation
    if weight:
        moments = _with_prior_curves(moments, previous, axes @ common @ axes.T, weight)
    updated = moments.maximise(previous, layout, Covariance(axes.shape[1], shared=False))
    return updated._replace(variance=previous.variance)


def _with_prior_curves(
    moments: RaggedMoments, previous: GaussianParameters, scatter: Array, weight: float
) -> RaggedMoments:
    """Add to each cluster `weight` curves with D = I, its present mean, and this scatter.

    For them E[u | y] = B (y - μ), with B = (σ² I + L'L)⁻¹ L'.
    """
    mean, variance, loadings = previous
    _, size, rank = loadings.shape
    root, _ = previous.inner_root
    inverse = root @ root.mT
    b = inverse @ loadings.mT
    rows = packed_rows(size + 1)
    diagonal_of_gram = rows.diagonal()[:-1]
    cross = rows[-1, :-1]

    sums = moments.sums.copy()
    sums[:, diagonal_of_gram] += weight
    sums[:, ONE] += weight
    sums[:, cross] += weight * mean
    by_factor = moments.by_factor.copy()
    by_factor[..., cross] += weight * b @ scatter
    pairs = weight * (b @ scatter @ b.mT + variance[0] * inverse)
    return RaggedMoments(
        curves=moments.curves + weight,
        points=moments.points,
        sums=sums,
        by_factor=by_factor,
        factor_pairs=moments.factor_pairs + pairs,
        gram_by_pair=moments.gram_by_pair + pairs[..., None, None] * identity(rank),
    )


# Standard errors, prediction and the summary


class FreeMeans(FreeParameters):
    """The means of the scores, and then the common mean in the directions left out."""

    def __init__(self, family: ShrunkStudent, layout: Layout, at: EllipticalParameters) -> None:
        self.family = family
        self.at = at
        span = family.span
        self._left_out = np.linalg.svd(span)[0][:, span.shape[1] :]
        self.to_design = np.hstack([span[:, : layout.n_fixed], self._left_out])
        is_common = np.arange(self.to_design.shape[1]) >= layout.n_specific
        units = np.sqrt(at.normal.variance)[:, None] * np.ones(len(is_common))
        super().__init__(layout, numbered(is_common, units > 0), units)

    def of_mean(self, k: int, rows: Array) -> tuple[Array, Array]:
        return self.positions[k], rows @ self.to_design

    def moved(self, step: Array) -> EllipticalParameters:
        size = self.layout.n_fixed
        mean = self.at.normal.mean.copy()
        mean[:, :size] += step[self.positions[:, :size]]
        return self.at._replace(normal=self.at.normal._replace(mean=mean))

    def derivatives(self, block: ScoreBlock, k: int, weights: Array) -> tuple[Array, Array]:
        size, total = self.layout.n_fixed, self.to_design.shape[1]
        curvature = np.zeros((total, total))
        kept, curvature[:size, :size] = self._in_scores(block.least_squares, k, weights)
        left_out, curvature[size:, size:] = self._in_left_out(block.whole, weights)
        return np.hstack([kept, left_out]), curvature

    def _in_scores(self, scores: GaussianBlock, k: int, weights: Array) -> tuple[Array, Array]:
        """As in the t family."""
        size = self.layout.n_fixed
        residuals = Residuals(scores, *self.at.normal.cluster(k))
        g = residuals.score[:, :size]
        distance = residuals.distance
        precision = Tails(self.at.nu).precision(distance, scores.lengths)
        weighted = weights * precision
        curvature = _weighted_sum(residuals.information, weighted)[:size, :size]
        curvature -= (g.T * (2 * weighted / (self.at.nu + distance))) @ g
        return precision[:, None] * g, curvature

    def _in_left_out(self, curves: GaussianBlock, weights: Array) -> tuple[Array, Array]:
        """As of a least-squares fit to curves whose variance is the floor, which bounds it."""
        directions, floor = self._left_out, self.family.floor
        residuals = (curves.cross.T - curves.gram @ self.family.centre) @ directions
        # As in the t family, a curve that is far out in these directions counts less.
        distance = (residuals * residuals).sum(axis=1) / floor
        precision = Tails(self.at.nu).precision(distance, np.array(directions.shape[1]))
        precision = precision.clip(max=1)
        gram = _weighted_sum(curves.gram, weights * precision)
        return precision[:, None] * residuals / floor, directions.T @ gram @ directions / floor


def _weighted_sum(matrices: Array, weights: Array) -> Array:
    """Σ_i w_i A_i, where a single A stands for all curves."""
    if len(matrices) == 1:
        weights = weights.sum(keepdims=True)
    return np.tensordot(weights, matrices, 1)


class ShrunkPrediction(EllipticalPrediction):
    """Its draws do not depend on how rounding has turned the loadings."""

    def normals_to_draw(self) -> StandIn:
        return self.normals._replace(loadings=symmetric_root(self.normals.loadings))


def symmetric_root(loadings: Array) -> Array:
    """Of G = LL'. Equal variances leave L's directions to rounding, but this root is unique."""
    left, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
    return left * sizes[:, None] @ left.mT


class ShrunkReporting(Reporting):
    """The nearest t model of whole curves, whose scales have no standard errors."""

    statistic = "centre"
    footnotes = (
        ROBUST_CENTRE,
        "The clusters' covariances are drawn toward a common one, so df counts them in part, "
        "and standard errors take them as known. Sigma and Std.Dev. are scales of the t.",
    )

    def __init__(self, family: ShrunkStudent, normals: StandIn, description: str) -> None:
        self._family = family
        self._normals = normals
        self._description = description

    def family(self) -> ShrunkStudent:
        return self._family

    def describe(self) -> str:
        return self._description

    def in_design(self) -> StandIn:
        return self._normals

    def estimates(self, units: Units) -> list[Estimate]:
        """Each cluster's random effects as a root mean square over time, and the noise."""

        def row(cluster: int | None, label: str, sd: float) -> Estimate:
            no_error = np.zeros(0, dtype=int)
            return Estimate("variance", cluster, label, units.scale * sd, no_error, no_error)

        sds = np.sqrt((self._normals.loadings**2).sum(axis=(1, 2)) / units.mean_length)
        of_clusters = [row(k, "Deviation", sd) for k, sd in enumerate(sds)]
        return [*of_clusters, row(None, "Residual", np.sqrt(self._family.white))]
