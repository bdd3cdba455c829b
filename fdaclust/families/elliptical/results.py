"""An elliptical model's parameters, and their errors, predictions and report."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns, Points, StandIn
from fdaclust.core.normal.statistics import Residuals
from fdaclust.core.results import (
    Estimate,
    LocationScale,
    Prediction,
    Predictive,
    Reporting,
    Units,
    normal_nodes,
)
from fdaclust.families.elliptical.parameters import EllipticalParameters
from fdaclust.families.elliptical.transformation import Transformation

if TYPE_CHECKING:
    from fdaclust.families.elliptical.model import Elliptical


# --- Predictions of an elliptical model.


class EllipticalPrediction(Prediction):
    def __init__(self, model: "Elliptical", at: EllipticalParameters) -> None:
        self.model, self.at = model, at
        self.normals, self.noises = model.clusters(at.normal)

    def predictive(self, k: int, columns: Columns, seen: Any = None) -> Predictive:
        """With heavy tails, a curve's m points add m degrees of freedom, and tell its scale."""
        mean, variance, loadings = self.normals.cluster(k)
        rows, known, df = columns.rows, columns.offset, self.at.nu
        in_cluster = self.noises[k]
        noise = in_cluster.variance(columns.time)
        if seen is None:
            centre = rows @ mean
            square = variance * noise + ((rows @ loadings) ** 2).sum(axis=-1)
        else:
            curves = self.model.transformed(seen, self.at.weights)
            curves, rows, known, noise = in_cluster.given(curves, columns)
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
        (_, nu, weights), model = self.at, self.model
        curves = self.noises[k].whitened(model.transformed(block, weights)).curves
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
            self.noises[k].complete_draws(y, sd, points, labels, k, rng)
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


# --- An elliptical model as a summary shows it.


ROBUST_CENTRE = (
    "A cluster's curve is a robust centre, in which far curves count little. Where curves are "
    "skewed it differs from their mean, which family='gaussian' gives."
)


class EllipticalReporting(Reporting):
    def __init__(self, model: "Elliptical", at: EllipticalParameters) -> None:
        self.model, self.at = model, at
        if at.nu < np.inf and not model.transformation:
            self.statistic, self.footnotes = "centre", (ROBUST_CENTRE,)

    def family(self) -> Any:
        return self.model.family.with_nu(self.at.nu)

    def describe(self) -> str:
        model, (_, uncorrelated, proportional) = self.model, self.model.structure
        is_heavy, how = self.at.nu < np.inf, "given" if model.given_nu else "estimated"
        text = f"Student t with nu {how}" if is_heavy else "Gaussian"
        if model.transformation:
            text += "," * is_heavy + " after a learned transformation"
            text += ", on whose scale the estimates are"
        parts = [model.noise_kind.words, "uncorrelated random effects" * uncorrelated]
        if parts := list(
            filter(None, [*parts, "G proportional between clusters" * proportional])
        ):
            text += f", with {' and '.join(parts)}"
        text += "; Sigma and Std.Dev. are scales" * is_heavy
        return "" if text == "Gaussian" else text

    def in_design(self) -> StandIn:
        return self.model.clusters(self.at.normal)[0]

    def transformation(self) -> tuple[Array, Array, Array] | None:
        found = self.model.transformation
        return (*found.table(self.at.weights), np.array(found.splines.knots)) if found else None

    def estimates(self, units: Units) -> list[Estimate]:
        free, rows = self.model._free(self.at), []
        k, groups = len(free.positions), len(self.model.stand_in(self.at).variance)
        for group in range(groups):
            cluster, at = None if groups < k else group, free.positions[group, : free.n_normal]
            for table, label, value, gradient, related in self._of_cluster(group, units):
                rows.append(Estimate(table, cluster, label, value, at, gradient, related))
        if (nu := self.at.nu) < np.inf:
            at = free.positions[0, free.n_normal :][: free.tails.is_free]
            rows.append(Estimate("family", None, "nu", nu, at, np.full(len(at), nu)))
        return rows

    def _of_cluster(self, k: int, units: Units) -> Iterator[tuple[Any, ...]]:
        """The random effects with their correlations, any process, and the noise.

        A learned G has no named effects. It is given by its principal modes, each as a root
        mean square over time.
        """
        (_, variance, loadings, axes), jacobian = self.model.coordinates(
            self.at.normal
        ).cluster(k)
        first, labels, to_terms = self.model.layout.n_fixed, units.terms, units.to_terms
        last = first + loadings.shape[1] * axes.shape[1]
        if not units.are_named:
            labels = [f"mode {j + 1}" for j in range(loadings.shape[1])]
            to_terms = np.linalg.svd(loadings)[0].T[: len(labels)] / np.sqrt(units.mean_length)
        effects = units.scale * to_terms @ loadings
        sd = np.linalg.norm(effects, axis=1)
        unit = effects / (sd[:, None] + 1e-300)
        are_correlated = units.are_named and not self.model.structure.uncorrelated
        for j, label in enumerate(labels):
            gradient = units.scale * np.outer(unit[j], to_terms[j] @ axes).ravel()
            related = {labels[i]: unit[j] @ unit[i] for i in range(j * are_correlated)}
            yield "variance", label, sd[j], gradient @ jacobian[first:last], related
        noise, of_log_noise = units.scale * np.sqrt(variance), jacobian[last] / variance / 2
        in_cluster = self.model.clusters(self.at.normal)[1][k]
        for row in in_cluster.rows(noise, of_log_noise, jacobian[last + 1 :], units.time):
            yield *row, {}
