"""The family of shrunk Student-t scores. `learn.py` finds its settings in the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.component import Regression
from fdaclust.core.family import Family
from fdaclust.core.normal import steps
from fdaclust.core.normal.parameters import GaussianParameters
from fdaclust.core.stand_in import VARIANCE_FLOOR
from fdaclust.core.structure import Covariance, Layout, Structure
from fdaclust.families.elliptical.closed_form import ClosedForm
from fdaclust.families.elliptical.family import Gaussian, Student
from fdaclust.families.elliptical.model import Latent
from fdaclust.families.elliptical.parameters import EllipticalParameters
from fdaclust.families.shrunk import shrinkage
from fdaclust.families.shrunk.results import FreeMeans, ShrunkPrediction, ShrunkReporting
from fdaclust.families.shrunk.scores import NU, ScoreBlock, log_remainder, split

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

    def transformed(self, block: ScoreBlock, weights: Array) -> Any:
        return block.least_squares

    def log_density(self, block: Any, parameters: EllipticalParameters) -> tuple[Array, Latent]:
        density, latent = super().log_density(block, parameters)
        density += block.remainder
        return density, latent

    def normal_step(self, moments: Any, previous: EllipticalParameters) -> GaussianParameters:
        return shrinkage.maximise(moments, previous.normal, self.mean_layout, self._weight)

    def start(
        self, block: Any, posterior: Array, near: EllipticalParameters | None
    ) -> EllipticalParameters:
        """Fit one covariance to the partition, then take a step toward their own."""
        axes, floor = self.family.axes, self.family.floor
        rank, k = self.covariance.rank, len(posterior)
        # The noise needs a dimension of its own.
        covariance = Covariance(min(rank, len(axes) - 1), True)
        mean, variance, loadings = steps.start(
            block.least_squares, posterior, near and near.normal, self.mean_layout, covariance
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
        own = shrinkage.penalty(parameters.normal, self.family.axes, self._weight)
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
        whole = ClosedForm(Student(NU), self.layout, Covariance(), self.structure)
        return ShrunkPrediction(
            whole, whole.from_stand_in(self.unprepared_stand_in(parameters))
        )

    def reporting(self, parameters: EllipticalParameters) -> Any:
        return ShrunkReporting(self.family, self.unprepared_stand_in(parameters))
