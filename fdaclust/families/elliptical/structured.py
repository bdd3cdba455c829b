"""The normal part with serial noise or a constrained G: V = f² D ZA A'Z' D' + σ² W.

Whitened by W, the curves are normals with independent noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, StandIn
from fdaclust.core.normal.statistics import GaussianParameters
from fdaclust.families.common import (
    ROUGH_ERROR,
    TableParameters,
    mean_information,
    newton_step,
    penalised,
    promised_gain,
)
from fdaclust.families.elliptical.derivatives import Cluster, Derivatives
from fdaclust.families.elliptical.model import Elliptical, Latent
from fdaclust.families.elliptical.noise import Noise
from fdaclust.families.elliptical.results import EllipticalParameters
from fdaclust.families.elliptical.tails import Tails
from fdaclust.families.elliptical.transformation import Step, quadratic_forms

_LARGEST_LOG = 18.0


@dataclass(frozen=True, eq=False)
class Structured(Elliptical):
    """Its normal parameters are a table.

    The auxiliary ones are log σ², log f if G is proportional, and the logarithms of the
    process's fields. `spread` has the free entries of A'.
    """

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
        is_diagonal = self.structure.uncorrelated and rank
        return (np.eye(q) if is_diagonal else np.triu(np.ones((rank, q)))) > 0

    @cached_property
    def is_common(self) -> Array:
        layout, (rank, shared, _) = self.layout, self.covariance
        _, _, proportional = self.structure
        sizes = [1, proportional, len(list(self.noise_kind.first_values)) + self.is_free.sum()]
        sharing = [False, True, shared, not rank, shared]
        return np.repeat(sharing, [layout.n_specific, layout.n_common, *sizes])

    def n_normal(self, k: int) -> int:
        return int(np.where(self.is_common, 1, k).sum()) - self.structure.proportional

    def _units(self, table: TableParameters) -> Array:
        """A change that matters, for each entry."""
        spread = np.sqrt(np.trace(self._stand_in(table).covariances(), axis1=1, axis2=2))
        mean, auxiliary, entries = (np.ones(each.shape) for each in table)
        return np.hstack([2 * spread[:, None] * mean, auxiliary, spread[:, None] * entries])

    def _bounded(self, gamma: Array) -> Array:
        least = np.r_[np.log(VARIANCE_FLOOR), np.full(gamma.shape[1] - 1, -_LARGEST_LOG)]
        gamma, first = gamma.copy(), 1 + self.structure.proportional
        gamma[:, 0], gamma[:, first:] = self.noise_kind.toward_limits(
            gamma[:, 0], gamma[:, first:], least[0], _LARGEST_LOG
        )
        return np.clip(gamma, least, _LARGEST_LOG)

    def _parts(self, table: TableParameters) -> tuple[Array, Array, Array, Array]:
        """σ², (K,); f, (K,); the logarithms of the process; and A', (K, r, q)."""
        logs, first = self._bounded(table.auxiliary), 1 + self.structure.proportional
        is_free = self.is_free[: None if table.spread.size else 0]
        entries = np.zeros((len(logs), *is_free.shape))
        entries[:, is_free] = table.spread
        return (
            np.exp(logs[:, 0]),
            np.exp(logs[:, 1:first].sum(axis=1)),
            logs[:, first:],
            entries,
        )

    def normals(self, normal: TableParameters) -> GaussianParameters:
        variance, factors, _, entries = self._parts(normal)
        loadings = self.axes @ entries.mT * factors[:, None, None]
        return GaussianParameters(normal.full_mean(self.layout), variance, loadings)

    def noise(self, normal: TableParameters, k: int) -> Noise:
        return self.noise_kind(self._parts(normal)[2][k])

    def stand_in(self, parameters: EllipticalParameters) -> StandIn:
        return self._stand_in(parameters.normal)

    def _stand_in(self, table: TableParameters) -> StandIn:
        """The process counts as further noise, as in the middle of a range of time from 0."""
        (mean, variance, loadings), middle = self.normals(table), np.array(0.5)
        variance = variance * [self.noise(table, k).variance(middle) for k in range(len(mean))]
        groups = slice(
            1 if self.covariance.shared and not self.structure.proportional else None
        )
        return StandIn(mean, variance[groups], loadings[groups])

    def nearest_normal(self, stand_in: StandIn, like: Any) -> TableParameters:
        mean, variance, loadings = stand_in
        _, uncorrelated, proportional = self.structure
        k, mean = len(mean), mean[:, : self.layout.n_fixed]
        if like:
            return like._replace(mean=mean)
        noise = np.log(variance * self.noise_kind.first_share) * np.ones(k)
        others = np.tile(
            np.log([1] * proportional + list(self.noise_kind.first_values)), (k, 1)
        )
        spread = np.zeros((k, 0))
        if loadings.size:
            along = self.axes.T @ loadings
            if uncorrelated:
                # Axes that nearly coincide, as for calendar years, share their variance.
                overlap = np.linalg.norm(self.axes.T @ self.axes, axis=0)
                entries = (np.linalg.norm(along, axis=2) / overlap)[:, None] * self.is_free
            else:
                entries = np.linalg.qr(along.mT)[1]
            spread = entries[:, self.is_free] * np.ones((k, 1))
        return TableParameters(mean, np.column_stack([noise, others]), spread)

    def normal_from(self, arrays: Mapping[str, Array]) -> TableParameters:
        return TableParameters.from_arrays(arrays)

    # Fitting

    def normal_distances(
        self, curves: Any, normal: TableParameters
    ) -> tuple[Array, Array, Any]:
        normals, known, found = self.normals(normal), dict[bytes, Any](), []
        for k, logs in enumerate(self._parts(normal)[2]):
            white, of_process = self.noise_kind(logs).whitened(curves, known)
            distance, of_rest, latent = white.distances(normals.take(np.array([k])))
            found.append((distance, of_rest + of_process, latent))
        distances, log_determinants, latents = zip(*found, strict=True)
        return np.vstack(distances), np.vstack(log_determinants), (known, latents)

    def normal_density(self, curves: Any, normal: TableParameters) -> tuple[Array, Any]:
        distance, log_determinant, latent = self.normal_distances(curves, normal)
        return -(distance + log_determinant) / 2, latent

    def normal_moments(self, latent: Latent, posterior: Array, precision: Array | None) -> Any:
        return self._moments(latent.curves, latent.parameters, posterior, latent.normal[0])

    def _moments(
        self, curves: Any, at: EllipticalParameters, posterior: Array, known: dict[bytes, Any]
    ) -> tuple[Array, Array, Array]:
        """Each cluster's score and minus its Hessian; and Σ τ y'y."""
        scores, curvatures = [], []
        for k, weights in enumerate(posterior):
            given = curves, at.normal, k, weights, Tails(at.nu), known
            score, curvature = self.normal_derivatives(*given)
            scores.append(weights @ score)
            curvatures.append(curvature)
        return np.array(scores), np.array(curvatures), posterior @ curves.least_squares.square

    def normal_step(self, moments: Any, previous: EllipticalParameters) -> TableParameters:
        table = previous.normal
        score, curvature = penalised(moments[0], moments[1], table, self.mean_layout)
        table = table.moved(newton_step(score, curvature, self.is_common, self._units(table)))
        return table._replace(auxiliary=self._bounded(table.auxiliary))

    def normal_start(self, curves: Any, posterior: Array, near: EllipticalParameters) -> Any:
        """From a fit without the structure, unless `near` has it already; then two steps."""
        table = near.normal
        if table is None or table.table.shape[1] != len(self.is_common):
            plain = curves.least_squares.start(
                posterior, None, self.mean_layout, self.covariance
            )
            table = self.nearest_normal(plain, None)
        table = table.pooled(self.is_common)
        for _ in range(2):
            at = near._replace(normal=table)
            table = self.normal_step(self._moments(curves, at, posterior, {}), at)
        return table

    def normal_information(self, moments: Any, normal: TableParameters) -> Array:
        return mean_information(moments[1], self.layout.n_fixed)

    def promised_gain(self, moments: Any, previous: Any, updated: Any) -> float:
        return promised_gain(moments.normal, previous.normal, updated.normal, self.mean_layout)

    def normal_rounding(self, moments: Any, normal: TableParameters) -> float:
        return 1e-13 * (moments[2] / self._parts(normal)[0]).sum()

    def without_variance(self, parameters: EllipticalParameters) -> Array:
        return self.stand_in(parameters).variance <= 3 * VARIANCE_FLOOR

    def quadratic_forms(self, splines: Any, latent: Latent, weights: Array) -> Array:
        table, known, found = latent.parameters.normal, dict[bytes, Any](), []
        normals = self.normals(table)
        for k, logs in enumerate(self._parts(table)[2]):
            white, own = self.noise_kind(logs).whitened(splines, known)[0], np.array([k])
            found.append(
                quadratic_forms(white, normals.take(own), latent.normal[1][k], weights[own])
            )
        return np.vstack(found)

    def following(self, normal: TableParameters, step: Step) -> TableParameters:
        auxiliary = normal.auxiliary.copy()
        auxiliary[:, 0] += np.log(step.growth)
        spread = normal.spread * np.sqrt(step.growth)[:, None]
        return TableParameters(normal.mean / step.scale + step.shift, auxiliary, spread)

    # Inference

    def coordinates(self, normal: TableParameters) -> tuple[Array, Array, Array]:
        is_free = np.ones(normal.table.shape, dtype=bool)
        if self.structure.proportional and self.is_free.size:
            is_free[0, self.layout.n_fixed + 1] = (
                False  # other factors are relative to the first
            )
        return self.is_common, is_free, ROUGH_ERROR * self._units(normal)

    def normal_moved(self, normal: TableParameters, step: Array) -> TableParameters:
        return normal.moved(step)

    def cluster(self, normal: TableParameters, k: int) -> tuple[Cluster, Array]:
        variance, factor, logs, entries = (each[k] for each in self._parts(normal))
        d, last = self.layout.n_fixed, self.layout.n_fixed + entries.size
        unit = np.eye(last + 1 + len(logs))
        of_factor = [unit[:, d:last] @ entries.ravel()] * self.structure.proportional
        of_entries = unit[:, d + np.flatnonzero(self.is_free)]
        columns = (
            unit[:, :d],
            variance * unit[:, last],
            *of_factor,
            unit[:, last + 1 :],
            of_entries,
        )
        axes, mean = self.axes * factor, normal.full_mean(self.layout)[k]
        return Cluster(mean, variance, axes @ entries.T, axes), np.column_stack(columns)

    def normal_derivatives(
        self,
        curves: Any,
        normal: TableParameters,
        k: int,
        weights: Array,
        tails: Tails,
        known: dict[bytes, Any] | None = None,
    ) -> tuple[Array, Array]:
        """Exact, but by differences in the process."""
        (cluster, jacobian), logs = self.cluster(normal, k), self._parts(normal)[2][k]
        d, normals = self.layout.n_fixed, self.normals(normal).take(np.array([k]))
        known = {} if known is None else known

        def parts_at(noise: Noise) -> Derivatives:
            return Derivatives(noise.whitened(curves, known)[0], cluster, d)

        def density_at(noise: Noise) -> Array:
            white, of_process = noise.whitened(curves, known)
            distance, of_rest, _ = white.distances(normals)
            return tails.log_density(distance, of_rest + of_process, curves.lengths)[0]

        parts = parts_at(self.noise_kind(logs))
        found = tails.score(parts), tails.curvature(parts, weights)
        if tails.is_free:
            jacobian = np.insert(
                np.pad(jacobian, [(0, 0), (0, 1)]), len(found[1]) - 1, 0, axis=0
            )
            jacobian[len(found[1]) - 1, -1] = 1
        found = self.noise_kind(logs).extend_derivatives(
            found, density_at, lambda noise: tails.score(parts_at(noise)), weights
        )
        score, curvature = found[0] @ jacobian, jacobian.T @ found[1] @ jacobian
        # The logarithms of σ² and f bend the map, which adds the score to the Hessian.
        total, entries = weights @ score, slice(d + 2 + len(logs), len(self.is_common))
        curvature[d, d] -= total[d]
        if self.structure.proportional:
            curvature[d + 1, d + 1] -= total[d + 1]
            curvature[d + 1, entries] -= total[entries]
            curvature[entries, d + 1] -= total[entries]
        return score, curvature
