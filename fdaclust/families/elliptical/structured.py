"""The normal part with serial noise or a constrained G: V = f² D ZA A'Z' D' + σ² W.

Z has the axes of the random effects. A is triangular, or diagonal if they are uncorrelated, and
the factor f is 1 unless G is proportional between clusters. Whitened by W, the curves are
normals with white noise.

The M-step is one Newton step in a table with a row for each cluster:

    mean         the fixed coefficients
    auxiliary    log σ²; log f, if G is proportional; and the `logs` of the noise
    spread       the free entries of A'
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, StandIn
from fdaclust.core.normal.clusters import GaussianParameters
from fdaclust.core.normal.statistics import LatentFactors, RaggedBlock
from fdaclust.families.common import (
    ROUGH_ERROR,
    TableParameters,
    mean_information,
    newton_step,
    penalised,
    promised_gain,
)
from fdaclust.families.elliptical.derivatives import Cluster, Derivatives
from fdaclust.families.elliptical.model import Elliptical, Latent, Moments
from fdaclust.families.elliptical.noise import Curves, Noise, WhiteningCache
from fdaclust.families.elliptical.parameters import Coordinates, EllipticalParameters
from fdaclust.families.elliptical.tails import Tails
from fdaclust.families.elliptical.transformation import Step, quadratic_forms

_LARGEST_LOG = 18.0
_LOG_VARIANCE, _LOG_FACTOR = 0, 1  # columns of the auxiliary parameters


class _Parts(NamedTuple):
    """A table taken apart."""

    variance: Array  # σ², (K,)
    factor: Array  # f, (K,)
    noises: list[Noise]
    root: Array  # A', (K, r, q)


class _Whitening(NamedTuple):
    """What an E-step leaves: the whitened curves, and their factors in each cluster."""

    cache: WhiteningCache
    factors: list[LatentFactors]


class NewtonMoments(NamedTuple):
    """By cluster, and weighted by τ."""

    score: Array  # (K, d)
    curvature: Array  # minus the Hessian, (K, d, d)
    square: Array  # Σ τ y'y, (K,)


@dataclass(frozen=True, eq=False)
class Structured(Elliptical):
    """Its normal parameters are `TableParameters`."""

    def covariances(self, identified: int) -> tuple[int, tuple[bool, ...]]:
        """Newton's steps are too slow to try separate ones unasked."""
        return min(self.layout.deviation.shape[1], identified), (True,)

    # The table

    @cached_property
    def axes(self) -> Array:
        """Z, (P, q)."""
        if not self.structure.uncorrelated:
            return self.layout.deviation
        return self.layout.effects / np.linalg.norm(self.layout.effects, axis=0)

    @cached_property
    def is_free(self) -> Array:
        """Of the entries of A', (r, q)."""
        rank, q = self.covariance.rank, self.axes.shape[1]
        if self.structure.uncorrelated and rank:
            return np.eye(q, dtype=bool)
        return np.triu(np.ones((rank, q), dtype=bool))

    @property
    def n_factors(self) -> int:
        """The table's columns for log f."""
        return 1 if self.structure.proportional else 0

    @property
    def _of_noise(self) -> slice:
        """The noise's columns among the auxiliary parameters."""
        return slice(1 + self.n_factors, None)

    @cached_property
    def is_common(self) -> Array:
        """Of the table's columns."""
        rank, shared, _ = self.covariance
        runs = [
            (False, self.layout.n_specific),
            (True, self.layout.n_common),
            (shared, 1),  # log σ²
            (rank == 0, self.n_factors),
            (shared, len(self.noise_kind.first_values)),
            (shared, int(self.is_free.sum())),
        ]
        return np.concatenate([np.full(count, bool(common)) for common, count in runs])

    def n_parameters(self, k: int) -> float:
        """The first cluster's f is not free."""
        n_entries = int(np.where(self.is_common, 1, k).sum())
        return n_entries - self.n_factors + self.n_shape_parameters

    def units(self, table: TableParameters) -> Array:
        """A change that matters, for each entry."""
        covariances = self._stand_in(table).covariances()
        sd = np.sqrt(np.trace(covariances, axis1=1, axis2=2))[:, None]
        mean, auxiliary, spread = (np.ones(each.shape) for each in table)
        return np.hstack([2 * sd * mean, auxiliary, sd * spread])

    def _bounded(self, auxiliary: Array) -> Array:
        least = np.full(auxiliary.shape[1], -_LARGEST_LOG)
        least[_LOG_VARIANCE] = np.log(VARIANCE_FLOOR)
        log_variance, logs = self.noise_kind.toward_limits(
            auxiliary[:, _LOG_VARIANCE],
            auxiliary[:, self._of_noise],
            least[_LOG_VARIANCE],
            _LARGEST_LOG,
        )
        moved = auxiliary.copy()
        moved[:, _LOG_VARIANCE] = log_variance
        moved[:, self._of_noise] = logs
        return np.clip(moved, least, _LARGEST_LOG)

    def parts(self, table: TableParameters) -> _Parts:
        logs = self._bounded(table.auxiliary)
        k = len(logs)
        factor = np.exp(logs[:, _LOG_FACTOR]) if self.structure.proportional else np.ones(k)
        if table.spread.size:
            root = np.zeros((k, *self.is_free.shape))
            root[:, self.is_free] = table.spread
        else:
            # A start may have no random effects yet, whatever the model's rank.
            root = np.zeros((k, 0, self.axes.shape[1]))
        noises = [self.noise_kind(each) for each in logs[:, self._of_noise]]
        return _Parts(np.exp(logs[:, _LOG_VARIANCE]), factor, noises, root)

    def clusters(self, normal: TableParameters) -> tuple[GaussianParameters, list[Noise]]:
        variance, factor, noises, root = self.parts(normal)
        loadings = self.axes @ root.mT * factor[:, None, None]
        return GaussianParameters(normal.full_mean(self.layout), variance, loadings), noises

    def coordinates(self, normal: TableParameters) -> "_InTable":
        return _InTable(self, normal)

    def from_arrays(self, arrays: Mapping[str, Array]) -> EllipticalParameters:
        return self.around_saved(TableParameters.from_arrays(arrays), arrays)

    # To and from the Gaussian stand-in

    def stand_in(self, parameters: EllipticalParameters) -> StandIn:
        return self._stand_in(parameters.normal)

    def _stand_in(self, table: TableParameters) -> StandIn:
        """The noise counts as white, with its variance halfway along a range of time from 0."""
        normals, noises = self.clusters(table)
        mean, variance, loadings = normals
        variance = variance * [noise.variance(np.array(0.5)) for noise in noises]
        if self.covariance.shared and not self.structure.proportional:
            return StandIn(mean, variance[:1], loadings[:1])
        return StandIn(mean, variance, loadings)

    def from_stand_in(
        self, stand_in: StandIn, like: EllipticalParameters | None = None
    ) -> EllipticalParameters:
        if like:
            mean = stand_in.mean[:, : self.layout.n_fixed]
            return self.around(like.normal._replace(mean=mean), like)
        return self.around(self._nearest_table(stand_in))

    def _nearest_table(self, stand_in: StandIn) -> TableParameters:
        """With f = 1, and the noise's first values."""
        mean, variance, loadings = stand_in
        k = len(mean)
        auxiliary = np.zeros((k, 1 + self.n_factors + len(self.noise_kind.first_values)))
        auxiliary[:, _LOG_VARIANCE] = np.log(variance * self.noise_kind.first_share)
        auxiliary[:, self._of_noise] = np.log(self.noise_kind.first_values)
        spread = np.zeros((k, 0))
        if loadings.size:
            spread = self._nearest_root(loadings)[:, self.is_free] * np.ones((k, 1))
        return TableParameters(mean[:, : self.layout.n_fixed], auxiliary, spread)

    def _nearest_root(self, loadings: Array) -> Array:
        """A', (g, r, q)."""
        along_axes = self.axes.T @ loadings
        if not self.structure.uncorrelated:
            return np.linalg.qr(along_axes.mT)[1]
        # Axes that nearly coincide, as for calendar years, share their variance.
        overlap = np.linalg.norm(self.axes.T @ self.axes, axis=0)
        return (np.linalg.norm(along_axes, axis=2) / overlap)[:, None] * self.is_free

    # The steps of EM

    def start(
        self, block: Any, posterior: Array, near: EllipticalParameters | None
    ) -> EllipticalParameters:
        """From a fit without the structure, unless `near` has it already; then two steps."""
        first = near or self.around(None)
        curves = self.transformed(block, first.weights)
        table = first.normal
        if table is None or table.table.shape[1] != len(self.is_common):
            plain = curves.least_squares.start(
                posterior, None, self.mean_layout, self.covariance
            )
            table = self._nearest_table(plain)
        current = first._replace(normal=table.pooled(self.is_common))
        for _ in range(2):
            moments = self._newton_moments(curves, current, posterior, cache={})
            current = current._replace(normal=self.normal_step(moments, current))
        return current

    def curve_density(
        self, curves: Curves, normal: TableParameters, nu: float
    ) -> tuple[Array, Array, _Whitening]:
        normals, noises = self.clusters(normal)
        whitening = _Whitening(cache={}, factors=[])
        distances, log_determinants = [], []
        for k, noise in enumerate(noises):
            white, of_noise = noise.whitened(curves, whitening.cache)
            distance, of_rest, factors = white.distances(normals.take(np.array([k])))
            distances.append(distance)
            log_determinants.append(of_rest + of_noise)
            whitening.factors.append(factors)
        distance = np.vstack(distances)
        density = Tails(nu).log_density(distance, np.vstack(log_determinants), curves.lengths)
        return density, distance, whitening

    def normal_moments(
        self, latent: Latent, posterior: Array, precision: Array | None
    ) -> NewtonMoments:
        """The derivatives allow for the tails, and so need no `precision`."""
        cache = latent.normal.cache
        return self._newton_moments(latent.curves, latent.parameters, posterior, cache)

    def _newton_moments(
        self, curves: Curves, at: EllipticalParameters, posterior: Array, cache: WhiteningCache
    ) -> NewtonMoments:
        coordinates = self.coordinates(at.normal)
        scores, curvatures = [], []
        for k, weights in enumerate(posterior):
            score, curvature = coordinates.derivatives(curves, k, weights, Tails(at.nu), cache)
            scores.append(weights @ score)
            curvatures.append(curvature)
        square = posterior @ curves.least_squares.square
        return NewtonMoments(np.array(scores), np.array(curvatures), square)

    def normal_step(
        self, moments: NewtonMoments, previous: EllipticalParameters
    ) -> TableParameters:
        table = previous.normal
        score, curvature = penalised(moments.score, moments.curvature, table, self.mean_layout)
        table = table.moved(newton_step(score, curvature, self.is_common, self.units(table)))
        return table._replace(auxiliary=self._bounded(table.auxiliary))

    def quadratic_forms(self, splines: Curves, latent: Latent, weights: Array) -> Array:
        normals, noises = self.clusters(latent.parameters.normal)
        cache: WhiteningCache = {}
        forms = []
        for k, noise in enumerate(noises):
            white = noise.whitened(splines, cache).curves
            assert isinstance(white, RaggedBlock)  # splines of y are never on a grid
            cluster = np.array([k])
            factors = latent.normal.factors[k]
            forms.append(
                quadratic_forms(white, normals.take(cluster), factors, weights[cluster])
            )
        return np.vstack(forms)

    def following(self, normal: TableParameters, step: Step) -> TableParameters:
        auxiliary = normal.auxiliary.copy()
        auxiliary[:, _LOG_VARIANCE] += np.log(step.growth)
        spread = normal.spread * np.sqrt(step.growth)[:, None]
        return TableParameters(normal.mean / step.scale + step.shift, auxiliary, spread)

    def promised_gain(
        self, moments: Moments, previous: EllipticalParameters, updated: EllipticalParameters
    ) -> float:
        return promised_gain(moments.normal, previous.normal, updated.normal, self.mean_layout)

    def rounding_error(self, moments: Moments, parameters: EllipticalParameters) -> float:
        variance = self.parts(parameters.normal).variance
        error = 1e-13 * (moments.normal.square / variance).sum()
        return self.with_shape_rounding(error, moments, parameters.nu)

    def without_variance(self, parameters: EllipticalParameters) -> Array:
        return self.stand_in(parameters).variance <= 3 * VARIANCE_FLOOR

    def mean_information(self, moments: Moments, parameters: EllipticalParameters) -> Array:
        size = self.layout.n_fixed
        if moments.splines:
            return moments.splines.forms[:, :size, :size]
        return mean_information(moments.normal.curvature, size)


class _InTable(Coordinates):
    """The table's own entries as coordinates, in which Newton's steps are taken too.

    Derivatives are first found in the *natural* parameters: the fixed coefficients, the
    loadings on the axes fZ, σ², any free log ν, and the logs of the noise. The chain rule then
    takes them to the table.
    """

    def __init__(self, model: Structured, table: TableParameters) -> None:
        self.model = model
        self.table = table
        self.parts = model.parts(table)
        self.normals, _ = model.clusters(table)
        self.n_fixed = model.layout.n_fixed

    def entries(self) -> tuple[Array, Array, Array]:
        is_free = np.ones(self.table.table.shape, dtype=bool)
        if self.model.structure.proportional and self.model.is_free.size:
            # The other clusters' factors are relative to the first one's.
            is_free[0, self.n_fixed + _LOG_FACTOR] = False
        return self.model.is_common, is_free, ROUGH_ERROR * self.model.units(self.table)

    def moved(self, step: Array) -> TableParameters:
        return self.table.moved(step)

    def cluster(self, k: int) -> tuple[Cluster, Array]:
        model, d = self.model, self.n_fixed
        variance, root = self.parts.variance[k], self.parts.root[k]
        axes = model.axes * self.parts.factor[k]
        cluster = Cluster(self.normals.mean[k], variance, axes @ root.T, axes)

        # Each column says how the natural parameters move with one entry of the table.
        at_variance = d + root.size
        natural = np.eye(at_variance + 1 + len(self.parts.noises[k].logs))
        columns = [natural[:, :d], variance * natural[:, at_variance]]
        if model.structure.proportional:
            columns.append(natural[:, d:at_variance] @ root.ravel())
        columns.append(natural[:, at_variance + 1 :])
        columns.append(natural[:, d + np.flatnonzero(model.is_free)])
        return cluster, np.column_stack(columns)

    def derivatives(
        self,
        curves: Curves,
        k: int,
        weights: Array,
        tails: Tails,
        cache: WhiteningCache | None = None,
    ) -> tuple[Array, Array]:
        if cache is None:
            cache = {}
        cluster, jacobian = self.cluster(k)
        n_logs = len(self.parts.noises[k].logs)
        if tails.is_free:
            jacobian = _with_log_nu(jacobian, row=len(jacobian) - n_logs)
        score, curvature = self._natural_derivatives(curves, k, cluster, weights, tails, cache)
        score = score @ jacobian
        curvature = jacobian.T @ curvature @ jacobian
        self._allow_for_logarithms(curvature, weights @ score, n_logs)
        return score, curvature

    def _natural_derivatives(
        self,
        curves: Curves,
        k: int,
        cluster: Cluster,
        weights: Array,
        tails: Tails,
        cache: WhiteningCache,
    ) -> tuple[Array, Array]:
        """Exact for the whitened curves; the noise adds those in its own parameters."""
        normals = self.normals.take(np.array([k]))

        def normal_under(noise: Noise) -> Derivatives:
            return Derivatives(noise.whitened(curves, cache).curves, cluster, self.n_fixed)

        def score_under(noise: Noise) -> Array:
            return tails.score(normal_under(noise))

        def density_under(noise: Noise) -> Array:
            white, of_noise = noise.whitened(curves, cache)
            distance, of_rest, _ = white.distances(normals)
            return tails.log_density(distance, of_rest + of_noise, curves.lengths)[0]

        noise = self.parts.noises[k]
        normal = normal_under(noise)
        exact = (tails.score(normal), tails.curvature(normal, weights))
        return noise.extend_derivatives(exact, density_under, score_under, weights)

    def _allow_for_logarithms(self, curvature: Array, score: Array, n_logs: int) -> None:
        """Add the chain rule's second term, the score times the map's second derivatives.

        σ² and fA are exponential in log σ² and log f, so those equal its first derivatives.
        """
        log_variance = self.n_fixed + _LOG_VARIANCE
        curvature[log_variance, log_variance] -= score[log_variance]
        if self.model.structure.proportional:
            log_factor = self.n_fixed + _LOG_FACTOR
            spread = slice(log_factor + 1 + n_logs, len(self.model.is_common))
            curvature[log_factor, log_factor] -= score[log_factor]
            curvature[log_factor, spread] -= score[spread]
            curvature[spread, log_factor] -= score[spread]


def _with_log_nu(jacobian: Array, row: int) -> Array:
    """Log ν is at this row of the natural parameters, and follows the table's columns."""
    jacobian = np.pad(jacobian, [(0, 0), (0, 1)])
    jacobian = np.insert(jacobian, row, 0, axis=0)
    jacobian[row, -1] = 1
    return jacobian
