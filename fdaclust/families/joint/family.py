"""The product of several responses' densities."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.family import Family
from fdaclust.core.stand_in import StandIn
from fdaclust.core.structure import Covariance, Layout
from fdaclust.families.joint.blocks import JointBlock
from fdaclust.families.joint.parameters import FreeJoint, JointParameters

_TRACE = 1e-9  # of a curve's weight in every cluster, as one may hold none with a response


def _weights(block: JointBlock, posterior: Array) -> Array:
    """Of each curve in each response and cluster, (R, K, n)."""
    return block.seen[:, None] * (posterior + _TRACE)


@dataclass(frozen=True)
class Joint(Family):
    """`responses` are bound to their own covariances, which hold at the covariance `whole`.

    At any other they have independent errors. `scales` are those of the blocks, and `units`
    those of the responses' standardisations.
    """

    responses: tuple[Family, ...]
    scales: tuple[float, ...]
    units: tuple[float, ...]

    name = "joint"
    is_linear = has_noise = False

    @classmethod
    def of(
        cls, responses: Sequence[Family], scales: Sequence[float], units: Sequence[float]
    ) -> Self:
        family = cls(tuple(responses), tuple(scales), tuple(units))
        size = sum(each.mean_layout.dimension for each in responses)
        has_covariates = any(each.layout.has_covariates for each in responses)
        layout = Layout(size, 0, np.eye(size), has_specific_covariates=has_covariates)
        return family.bound(layout, family.whole)

    @property
    def whole(self) -> Covariance:
        ranks, shared = zip(*(each.covariance for each in self.responses), strict=True)
        return Covariance(sum(ranks), all(shared))

    @cached_property
    def parts(self) -> tuple[Family, ...]:
        if self.covariance == self.whole:
            return self.responses
        plain = Covariance(0, self.covariance.shared)
        return tuple(each.bound(each.layout, plain) for each in self.responses)

    def by_response(self, parameters: JointParameters) -> tuple[Any, ...]:
        return parameters.parts

    def _each(self, *given: Any) -> Iterator[tuple[Any, ...]]:
        """Each response's family, with its share of every argument."""
        return zip(self.parts, *(getattr(each, "parts", each) for each in given), strict=True)

    # Estimation

    def log_densities(
        self, block: JointBlock, parameters: JointParameters
    ) -> tuple[Array, Any]:
        """Of each response in its own units, (R, K, n)."""
        found = [f.log_density(*given) for f, *given in self._each(block, parameters)]
        jacobians = np.log(self.units)[:, None] * [each.lengths for each in block.parts]
        densities = np.array([density for density, _ in found]) - jacobians[:, None]
        return np.where(block.seen[:, None], densities, 0), [latent for _, latent in found]

    def log_density(self, block: JointBlock, parameters: JointParameters) -> tuple[Array, Any]:
        densities, latent = self.log_densities(block, parameters)
        return densities.sum(axis=0), latent

    def moments(self, block: JointBlock, posterior: Array, latent: Any) -> tuple[Any, ...]:
        each = self._each(block, _weights(block, posterior), latent)
        return tuple(family.moments(*given) for family, *given in each)

    def maximise(self, moments: Any, previous: JointParameters) -> JointParameters:
        each = self._each(moments, previous)
        return JointParameters(tuple(family.maximise(*given) for family, *given in each))

    @property
    def needs_mean_step(self) -> bool:
        return any(each.needs_mean_step for each in self.parts)

    def mean_sums(self, block: Any, parameters: Any, posterior: Array) -> tuple[Any, ...]:
        each = self._each(block, parameters, _weights(block, posterior))
        return tuple(f.mean_sums(*given) if f.needs_mean_step else () for f, *given in each)

    def with_scored_means(self, sums: tuple[Any, ...], parameters: Any) -> JointParameters:
        if not any(sums):
            return parameters
        each = self._each(sums, parameters)
        return JointParameters(tuple(f.with_scored_means(*given) for f, *given in each))

    def start(self, block: JointBlock, posterior: Array, near: Any) -> JointParameters:
        weights = _weights(block, posterior)
        each = self._each(block, weights, near or [None] * len(self.parts))
        return JointParameters(tuple(family.start(*given) for family, *given in each))

    def penalty(self, parameters: JointParameters) -> float:
        return sum(f.penalty(own) + f.roughness(own) for f, own in self._each(parameters))

    def lost_df(self, moments: Any, parameters: JointParameters) -> list[Array]:
        each = self._each(moments, parameters)
        return [lost for family, *given in each for lost in family.lost_df(*given)]

    def rounding_error(self, moments: Any, parameters: JointParameters) -> float:
        return sum(f.rounding_error(*given) for f, *given in self._each(moments, parameters))

    def n_parameters(self, k: int) -> float:
        return sum(each.n_parameters(k) for each in self.parts)

    def stand_in(self, parameters: JointParameters) -> StandIn:
        """It has one noise variance, so a response with more has the rest as deviations."""
        from scipy.linalg import block_diag

        normals = [family.stand_in(own) for family, own in self._each(parameters)]
        mean = np.hstack([n.mean / s for n, s in zip(normals, self.scales, strict=True)])
        variances, loadings = [], []
        for k in range(max(len(each.variance) for each in normals)):
            own: list[Any] = [
                (*n.cluster(k)[1:], s) for n, s in zip(normals, self.scales, strict=True)
            ]
            variances.append(least := min(v / s**2 for v, _, s in own))
            blocks = (
                np.hstack([axes / s, np.sqrt(v / s**2 - least) * np.eye(len(axes))])
                for v, axes, s in own
            )
            loadings.append(block_diag(*blocks))
        return StandIn(mean, np.array(variances), np.array(loadings))

    def from_stand_in(self, stand_in: StandIn, like: Any = None) -> JointParameters:
        if like:
            return like
        ends, parts = np.cumsum([each.mean_layout.dimension for each in self.parts]), []
        for family, mean, s in self._each(
            np.split(stand_in.mean, ends[:-1], axis=1), self.scales
        ):
            is_own = np.arange(mean.shape[1]) < family.layout.n_specific
            normals = StandIn(
                s * mean * is_own, s**2 * stand_in.variance, np.zeros((*mean.shape, 0))
            )
            parts.append(family.from_stand_in(normals))
        return JointParameters(tuple(parts))

    def overdispersed(self) -> Family | None:
        wider = [(each.overdispersed(), each) for each in self.responses]
        if not any(other for other, _ in wider):
            return None
        responses = [(a or b).bound(b.layout, b.covariance) for a, b in wider]
        return self.of(responses, self.scales, self.units)

    def without_variance(self, parameters: JointParameters) -> Array:
        return np.any([f.without_variance(own) for f, own in self._each(parameters)], axis=0)

    # Inference

    def free_parameters(self, parameters: JointParameters) -> FreeJoint:
        return FreeJoint(tuple(f.free_parameters(own) for f, own in self._each(parameters)))

    def derivatives(
        self, block: JointBlock, free: FreeJoint, k: int, weights: Array
    ) -> tuple[Array, Array]:
        from scipy.linalg import block_diag

        scores, curvatures = [], []
        for family, part, own, seen in self._each(block, free, block.seen):
            score, curvature = family.derivatives(part, own, k, weights * seen)
            scores.append(score * seen[:, None])
            curvatures.append(curvature)
        return np.hstack(scores), block_diag(*curvatures)

    def roughness_information(self, free: FreeJoint) -> Array:
        from scipy.linalg import block_diag

        return block_diag(*(f.roughness_information(own) for f, own in self._each(free)))

    def from_arrays(self, arrays: Mapping[str, Array]) -> JointParameters:
        return JointParameters(
            tuple(
                family.from_arrays({n.removeprefix(f"{r}_"): v for n, v in arrays.items()})
                for r, family in enumerate(self.parts)
            )
        )

    def _one_response_only(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("Only the family of one response reads or predicts points.")

    block_of_points = predictive = own_coefficients = simulate = estimates = _one_response_only
