"""Inference, prediction and reporting under the shrunk model."""

from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.free_parameters import FreeParameters, numbered
from fdaclust.core.normal.residuals import Residuals
from fdaclust.core.reporting import Estimate, Reporting, Units
from fdaclust.core.stand_in import StandIn
from fdaclust.core.structure import Layout
from fdaclust.families.elliptical.parameters import EllipticalParameters
from fdaclust.families.elliptical.prediction import EllipticalPrediction
from fdaclust.families.elliptical.reporting import ROBUST_CENTRE
from fdaclust.families.elliptical.tails import Tails
from fdaclust.families.shrunk.scores import ScoreBlock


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
    def roots(self) -> StandIn:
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
