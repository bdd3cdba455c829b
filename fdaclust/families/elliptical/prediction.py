"""Predictions of an elliptical model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.normal.residuals import Residuals
from fdaclust.core.normal.statistics import RaggedBlock
from fdaclust.core.points import Columns, Points
from fdaclust.core.predictive import LocationScale, Prediction, Predictive, normal_nodes
from fdaclust.core.reporting import Units
from fdaclust.core.stand_in import StandIn
from fdaclust.families.elliptical.parameters import EllipticalParameters
from fdaclust.families.elliptical.serial import SerialBlock
from fdaclust.families.elliptical.transformation import Transformation

if TYPE_CHECKING:
    from fdaclust.families.elliptical.model import Elliptical


class EllipticalPrediction(Prediction):
    def __init__(self, model: "Elliptical", at: EllipticalParameters) -> None:
        self.model, self.at, self.normals = model, at, model.normals(at.normal)

    def predictive(self, k: int, columns: Columns, seen: Any = None) -> Predictive:
        """With heavy tails, a curve's m points add m degrees of freedom, and tell its scale."""
        mean, variance, loadings = self.normals.cluster(k)
        rows, known, df = columns.rows, columns.offset, self.at.nu
        process = self.model.process(self.at.normal, k)
        noise = 1 + process.covariance(columns.time, columns.time) if process else np.ones(())
        if seen is None:
            centre = rows @ mean
            square = variance * noise + ((rows @ loadings) ** 2).sum(axis=-1)
        else:
            curves = self.model.transformed(seen, self.at.weights)
            if process:
                curves, kriged, explained = _kriged(curves, process, columns.time)
                rows, known = rows - kriged[..., :-1], known + kriged[..., -1]
                noise = np.maximum(noise - explained, 1)
            residuals = Residuals(curves, mean, variance, loadings)
            centre = (rows @ (mean + residuals.deviation)[..., None])[..., 0]
            shrunk = rows @ residuals.shrinkage
            square = variance * (noise + (shrunk * rows).sum(axis=-1))
            # The curve's own points make up for part of any error in the cluster's mean.
            rows = rows - shrunk @ residuals.gram
            if df < np.inf:
                told = df + np.maximum(residuals.distance[:, None], 0)
                df = df + curves.lengths[:, None]
                square = square * told / df
        found = LocationScale(known + centre, np.sqrt(square), rows, _student(df))
        return Untransformed(found, self._inverse) if self.model.transformation else found

    def own_coefficients(
        self, block: Any, k: int, rng: np.random.Generator | None = None
    ) -> Array:
        (normal, nu, weights), model = self.at, self.model
        curves = model.whitened(model.transformed(block, weights), normal, k)
        found = Residuals(curves, *self.normals.cluster(k))
        if rng is None:
            return found.coefficients()
        precision = np.ones(len(curves))
        if nu < np.inf:
            precision = rng.chisquare(nu + curves.lengths) / (
                nu + np.maximum(found.distance, 0)
            )
        return found.mean + found.drawn_deviation(np.sqrt(found.variance / precision), rng)

    def random_effects(self, block: Any, k: int, units: Units) -> Array:
        deviation = self.own_coefficients(block, k) - self.normals.mean[k]
        return units.scale * deviation @ units.to_terms.T

    def given_own(self, k: int, columns: Columns, own: Array) -> Predictive:
        known = columns.offset + np.einsum("pn,np->n", columns.design, own)
        return self.predictive(k, columns._replace(design=0 * columns.design, offset=known))

    def simulate(self, points: Points, labels: Array, rng: np.random.Generator) -> Array:
        (mean, variance, loadings), nu, n = self.roots(), self.at.nu, len(labels)
        groups = labels % len(variance)
        spread = rng.gamma(nu / 2, 2 / nu, n) ** -0.5 if nu < np.inf else np.ones(n)
        factors, own = rng.normal(size=(n, loadings.shape[2])) * spread[:, None], mean[labels]
        for group, each in enumerate(loadings):
            own[groups == group] += factors[groups == group] @ each.T
        sd = np.repeat(np.sqrt(variance)[groups] * spread, points.lengths)
        centre = np.einsum("pn,np->n", points.design, own.repeat(points.lengths, axis=0))
        y = rng.normal(points.offset + centre, sd)
        for k in np.unique(labels):
            if process := self.model.process(self.at.normal, k):
                series = SerialBlock(points.lengths, points.profile, points.time, y[None])
                at = np.repeat(labels == k, points.lengths)
                y[at] += sd[at] * series.take(np.flatnonzero(labels == k)).draw(process, rng)
        return self._inverse.roughly(y) if self.model.transformation else y

    def roots(self) -> StandIn:
        """The normals from which curves are drawn."""
        return self.normals

    @cached_property
    def _inverse(self) -> "_Inverse":
        transformation: Any = self.model.transformation
        floor, weights = self.model.family.limits[0], self.at.weights
        return _Inverse(transformation, weights, floor, *transformation.table(weights))


def _student(df: Any) -> Any:
    if np.all(df == np.inf):
        return None
    from scipy.stats import t

    return t(df)


def _kriged(
    curves: SerialBlock, process: Any, times: Array
) -> tuple[RaggedBlock, Array, Array]:
    """The whitened curves, and what their points tell of the process at (n or 1, T) times.

    That is its best prediction from each of the columns [D y], (n, T, P + 1), and the variance
    that they explain, (n, T).
    """
    times, size = np.broadcast_to(times, (len(curves), times.shape[1])), len(curves.stacked)
    between = process.covariance(np.repeat(times, curves.lengths, axis=0).T, curves.time)
    own, ahead = np.split(
        curves.whitened(process, np.vstack([curves.stacked, between]))[0], [size]
    )
    products = np.stack([curves.sum_by_curve(ahead * each).T for each in own], axis=-1)
    return RaggedBlock.of_points(curves, own), products, curves.sum_by_curve(ahead**2).T


@dataclass(frozen=True)
class _Inverse:
    """H⁻¹, from a table of H at the values `y`; no y is below `floor`."""

    transformation: Transformation
    weights: Array
    floor: float
    y: Array
    transformed: Array

    def forward(self, y: Array) -> Array:
        return np.interp(y, self.y, self.transformed)

    def roughly(self, transformed: Array) -> Array:
        return np.maximum(np.interp(transformed, self.transformed, self.y), self.floor)

    def __call__(self, transformed: Array) -> Array:
        """Newton's steps smooth away the table's corners, which derivatives would show."""
        target = np.ravel(transformed)
        y = np.interp(target, self.transformed, self.y)
        above = np.clip(np.searchsorted(self.y, y), 1, len(self.y) - 1)
        for _ in range(2):
            value, slope = (self.weights @ each for each in self.transformation.evaluate(y))
            y = np.clip(y + (target - value) / slope, self.y[above - 1], self.y[above])
        return np.maximum(y.reshape(np.shape(transformed)), self.floor)


@dataclass(frozen=True)
class Untransformed:
    """The distribution of y, from that of H(y)."""

    transformed: LocationScale
    inverse: _Inverse

    @cached_property
    def mean(self) -> Array:
        pairs = zip(*normal_nodes(), strict=True)
        return np.asarray(
            sum(w * self.inverse(self.transformed.at_normal_score(z)) for z, w in pairs)
        )

    @property
    def linear(self) -> Array:
        return self.transformed.mean

    @property
    def sensitivity(self) -> Array:
        return self.transformed.sensitivity

    def cdf(self, y: Array) -> Array:
        return self.transformed.cdf(self.inverse.forward(y)) * (y >= self.inverse.floor)

    def quantile(self, share: float) -> Array:
        return self.inverse(self.transformed.quantile(share))

    def nearest_value(self, y: Array) -> Array:
        return np.maximum(y, self.inverse.floor)

    def normal_scores(self, y: Array, rng: np.random.Generator) -> Array:
        return self.transformed.normal_scores(self.inverse.forward(y), rng)

    def widened(self, variance: Array) -> Self:
        return replace(self, transformed=self.transformed.widened(variance))
