"""What a fitted elliptical model predicts, and how a summary shows it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns, Points, StandIn
from fdaclust.core.model import Family
from fdaclust.core.normal.clusters import Residuals
from fdaclust.core.results import (
    Estimate,
    LocationScale,
    Prediction,
    Predictive,
    Reporting,
    Symmetric,
    Units,
    normal_nodes,
)
from fdaclust.core.structure import Structure
from fdaclust.families.elliptical.noise import Curves, Noise
from fdaclust.families.elliptical.parameters import FreeElliptical
from fdaclust.families.elliptical.transformation import FittedTransformation, collapsed

ROBUST_CENTRE = (
    "A cluster's curve is a robust centre, in which far curves count little. Where curves are "
    "skewed it differs from their mean, which family='gaussian' gives."
)


class Fitted(NamedTuple):
    """An elliptical model at its estimate."""

    normals: StandIn  # of whitened curves
    noises: Sequence[Noise]  # one for each cluster
    nu: float
    transformation: FittedTransformation | None = None


# Prediction


class EllipticalPrediction(Prediction):
    """Normal or Student-t distributions of H(y), and through H, those of y."""

    def __init__(self, fitted: Fitted) -> None:
        self.normals, self.noises, self.nu, self.transformation = fitted

    def predictive(self, k: int, columns: Columns, seen: Any | None = None) -> Predictive:
        if seen is None:
            transformed = self._of_new_curve(k, columns)
        else:
            transformed = self._given_points(k, columns, self._transformed(seen))
        if self.transformation:
            return Untransformed(transformed, self.transformation)
        return transformed

    def _of_new_curve(self, k: int, columns: Columns) -> LocationScale:
        mean, variance, loadings = self.normals.cluster(k)
        rows = columns.rows
        of_noise = variance * self.noises[k].variance(columns.time)
        of_effects = ((rows @ loadings) ** 2).sum(axis=-1)
        scale = np.sqrt(of_noise + of_effects)
        return LocationScale(columns.offset + rows @ mean, scale, rows, _student(self.nu))

    def _given_points(self, k: int, columns: Columns, curves: Curves) -> LocationScale:
        mean, variance, loadings = self.normals.cluster(k)
        white, rows, offset, of_noise = self.noises[k].given(curves, columns)
        residuals = Residuals(white, mean, variance, loadings)
        centre = offset + (rows @ residuals.coefficients()[..., None])[..., 0]
        shrunk = rows @ residuals.shrinkage
        square = variance * (of_noise + (shrunk * rows).sum(axis=-1))
        # The curve's own points make up for part of any error in the cluster's mean.
        sensitivity = rows - shrunk @ residuals.gram
        if self.nu == np.inf:
            return LocationScale(centre, np.sqrt(square), sensitivity)
        # A curve's m points add m degrees of freedom, and tell its scale.
        df = self.nu + white.lengths[:, None]
        square = square * (self.nu + np.maximum(residuals.distance[:, None], 0)) / df
        return LocationScale(centre, np.sqrt(square), sensitivity, _student(df))

    def own_coefficients(
        self, block: Any, k: int, rng: np.random.Generator | None = None
    ) -> Array:
        curves = self.noises[k].whitened(self._transformed(block)).curves
        residuals = Residuals(curves, *self.normals.cluster(k))
        if rng is None:
            return residuals.coefficients()
        precision = np.ones(len(curves))
        if self.nu < np.inf:
            distance = np.maximum(residuals.distance, 0)
            precision = rng.chisquare(self.nu + curves.lengths) / (self.nu + distance)
        sd = np.sqrt(residuals.variance / precision)
        return residuals.mean + residuals.drawn_deviation(sd, rng)

    def random_effects(self, block: Any, k: int, units: Units) -> Array:
        effects = self.own_coefficients(block, k) - self.normals.mean[k]
        return units.scale * effects @ units.to_terms.T

    def given_own(self, k: int, columns: Columns, own: Array) -> Predictive:
        offset = columns.offset + np.einsum("pn,np->n", columns.design, own)
        return self.predictive(k, columns._replace(design=0 * columns.design, offset=offset))

    def simulate(self, points: Points, labels: Array, rng: np.random.Generator) -> Array:
        mean, variance, loadings = self.normals_to_draw()
        n = len(labels)
        groups = labels % len(variance)
        scales = np.ones(n)  # 1 / √w
        if self.nu < np.inf:
            scales = rng.gamma(self.nu / 2, 2 / self.nu, n) ** -0.5

        factors = rng.normal(size=(n, loadings.shape[2])) * scales[:, None]
        coefficients = mean[labels]
        for group, root in enumerate(loadings):
            coefficients[groups == group] += factors[groups == group] @ root.T
        by_point = coefficients.repeat(points.lengths, axis=0)
        centre = points.offset + np.einsum("pn,np->n", points.design, by_point)

        sd = np.repeat(np.sqrt(variance)[groups] * scales, points.lengths)
        y = rng.normal(centre, sd)
        for k in np.unique(labels):
            self.noises[k].complete_draws(y, sd, points, labels, k, rng)
        return self.transformation.rough_inverse(y) if self.transformation else y

    def normals_to_draw(self) -> StandIn:
        """The clusters, with the root of G by which curves are drawn."""
        return self.normals

    def _transformed(self, block: Any) -> Curves:
        if not self.transformation:
            return block
        return collapsed(block.splines, self.normals.mean.shape[1], self.transformation.weights)


def _student(df: float | Array) -> Symmetric | None:
    """The standard t distribution; None stands for the normal."""
    if np.all(df == np.inf):
        return None
    from scipy.stats import t

    return t(df)


@dataclass(frozen=True)
class Untransformed:
    """The distribution of y, from that of H(y)."""

    transformed: LocationScale
    h: FittedTransformation

    @cached_property
    def mean(self) -> Array:
        nodes = zip(*normal_nodes(), strict=True)
        terms = (w * self.h.inverse(self.transformed.at_normal_score(z)) for z, w in nodes)
        return np.asarray(sum(terms))

    @property
    def linear(self) -> Array:
        return self.transformed.mean

    @property
    def sensitivity(self) -> Array:
        return self.transformed.sensitivity

    def cdf(self, y: Array) -> Array:
        return self.transformed.cdf(self.h.forward(y)) * (y >= self.h.floor)

    def quantile(self, share: float) -> Array:
        return self.h.inverse(self.transformed.quantile(share))

    def nearest_value(self, y: Array) -> Array:
        return np.maximum(y, self.h.floor)

    def normal_scores(self, y: Array, rng: np.random.Generator) -> Array:
        return self.transformed.normal_scores(self.h.forward(y), rng)

    def widened(self, variance: Array) -> Self:
        return replace(self, transformed=self.transformed.widened(variance))


# The summary


class _Row(NamedTuple):
    """An `Estimate` that is yet to learn its cluster and its positions."""

    table: str
    label: str
    value: float
    gradient: Array
    correlations: Mapping[str, float] = {}


class EllipticalReporting(Reporting):
    """`family` has ν filled in. There are `n_covariances`: 1 if clusters share all, else K."""

    def __init__(
        self,
        fitted: Fitted,
        family: Family,
        structure: Structure,
        is_nu_given: bool,
        n_covariances: int,
        free_parameters: Callable[[], FreeElliptical],
    ) -> None:
        self._fitted = fitted
        self._family = family
        self._structure = structure
        self._is_nu_given = is_nu_given
        self._n_covariances = n_covariances
        self._free_parameters = free_parameters
        if fitted.nu < np.inf and not fitted.transformation:
            self.statistic = "centre"
            self.footnotes = (ROBUST_CENTRE,)

    def family(self) -> Family:
        return self._family

    def describe(self) -> str:
        is_heavy = self._fitted.nu < np.inf
        text = "Gaussian"
        if is_heavy:
            text = f"Student t with nu {'given' if self._is_nu_given else 'estimated'}"
        if self._fitted.transformation:
            if is_heavy:
                text += ","
            text += " after a learned transformation, on whose scale the estimates are"

        features = list(self._fitted.noises[0].words)
        if self._structure.uncorrelated:
            features.append("uncorrelated random effects")
        if self._structure.proportional:
            features.append("G proportional between clusters")
        if features:
            text += f", with {' and '.join(features)}"
        if is_heavy:
            text += "; Sigma and Std.Dev. are scales"
        return "" if text == "Gaussian" else text

    def in_design(self) -> StandIn:
        return self._fitted.normals

    def transformation(self) -> tuple[Array, Array, Array] | None:
        h = self._fitted.transformation
        if not h:
            return None
        return *h.table, np.array(h.transformation.splines.knots)

    def estimates(self, units: Units) -> list[Estimate]:
        free = self._free_parameters()
        is_shared = self._n_covariances < len(free.positions)
        estimates = []
        for k in range(self._n_covariances):
            cluster = None if is_shared else k
            at = free.positions[k, : free.n_normal]
            for table, label, value, gradient, correlations in self._rows(free, k, units):
                estimates.append(
                    Estimate(table, cluster, label, value, at, gradient, correlations)
                )
        nu = self._fitted.nu
        if nu < np.inf:
            at = free.positions[0, free.n_normal : free.n_normal + free.n_nu]
            estimates.append(Estimate("family", None, "nu", nu, at, np.full(len(at), nu)))
        return estimates

    def _rows(self, free: FreeElliptical, k: int, units: Units) -> Iterator[_Row]:
        """Cluster k's random effects, and then its noise."""
        cluster, jacobian = free.coordinates.cluster(k)
        _, variance, loadings, axes = cluster
        at_loadings = free.layout.n_fixed
        at_variance = at_loadings + loadings.shape[1] * axes.shape[1]
        for row in self._random_effects(loadings, axes, units):
            yield row._replace(gradient=row.gradient @ jacobian[at_loadings:at_variance])

        sigma = units.scale * np.sqrt(variance)
        of_log_sigma = jacobian[at_variance] / variance / 2
        of_logs = jacobian[at_variance + 1 :]
        for noise_row in self._fitted.noises[k].rows(sigma, of_log_sigma, of_logs, units.time):
            yield _Row(*noise_row)

    def _random_effects(self, loadings: Array, axes: Array, units: Units) -> Iterator[_Row]:
        """Standard deviations and correlations, with gradients in the loadings on the axes.

        A learned G has no named effects. It is given by its principal components, each as a
        root mean square over time.
        """
        labels, to_terms = units.terms, units.to_terms
        if not units.are_named:
            labels = [f"mode {j + 1}" for j in range(loadings.shape[1])]
            to_terms = np.linalg.svd(loadings)[0].T[: len(labels)] / np.sqrt(units.mean_length)
        effects = units.scale * to_terms @ loadings
        sd = np.linalg.norm(effects, axis=1)
        directions = effects / (sd[:, None] + 1e-300)
        for j, label in enumerate(labels):
            gradient = units.scale * np.outer(directions[j], to_terms[j] @ axes).ravel()
            correlations = {}
            if units.are_named and not self._structure.uncorrelated:
                correlations = {labels[i]: directions[j] @ directions[i] for i in range(j)}
            yield _Row("variance", label, sd[j], gradient, correlations)
