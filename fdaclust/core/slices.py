"""Slices of a population, and the mixture that describes them.

A curve belongs to the slice whose centre is nearest to its deviation from the population's
mean. That deviation is known only as well as the curve's points tell it, so a curve has a
probability for each slice. The mixture is fitted to these probabilities and cannot move them.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, LeastSquares, StandIn
from fdaclust.core.em import from_labels
from fdaclust.core.linalg import normalise_log, squared_distances
from fdaclust.core.mixture import Expectation, Mixture
from fdaclust.core.normal.statistics import Residuals
from fdaclust.core.normal.steps import distances
from fdaclust.core.structure import Parameters

_NU = 4.0  # with heavy tails, a far curve does not go to the widest group for that alone
_TINY = 1e-100


class Slices(NamedTuple):
    """K slices of G populations, which gaps separate.

    Each population has its mean and covariance in `normals`, its share of the curves, and the
    radius to which longer deviations are cut back. Each slice has its (P,) centre, as a
    deviation, and the number of its population in `groups`.
    """

    normals: StandIn
    shares: Array
    radii: Array
    centres: Array
    groups: Array

    def take(self, clusters: Array) -> Self:
        return self._replace(centres=self.centres[clusters], groups=self.groups[clusters])

    def by_group(self, posterior: Array) -> Array:
        """The (G, n) sums of the slices' (K, n) probabilities."""
        return from_labels(self.groups, len(self.shares)) @ posterior

    def probabilities(self, curves: LeastSquares) -> Array:
        """Of each slice for each curve, (K, n)."""
        probabilities = self._probabilities_of_groups(curves)[self.groups]
        for group, radius in enumerate(self.radii):
            in_group = self.groups == group
            if in_group.sum() > 1:
                residuals = Residuals(curves, *self.normals.cluster(group))
                centres = self.centres[in_group]
                probabilities[in_group] *= _probabilities_of_nearest(residuals, centres, radius)
        return np.maximum(probabilities, _TINY)

    def _probabilities_of_groups(self, curves: LeastSquares) -> Array:
        """Of each population for each curve, (G, n), by Bayes' rule with t densities."""
        if len(self.shares) == 1:
            return np.ones((1, len(curves)))
        squares, log_determinant, _ = distances(curves, self.normals)
        twice_log_density = -log_determinant - (_NU + curves.lengths) * np.log1p(squares / _NU)
        posterior, _, _ = normalise_log(np.log(self.shares)[:, None] + twice_log_density / 2)
        return posterior


def winsorising_factors(deviations: Array, radius: float) -> Array:
    """What cuts (n, P) deviations back to at most this length, (n, 1)."""
    lengths = np.linalg.norm(deviations, axis=1, keepdims=True)
    return np.minimum(radius / (lengths + _TINY), 1)


def _probabilities_of_nearest(residuals: Residuals, centres: Array, radius: float) -> Array:
    """That each of (k, P) centres is the nearest to a curve's true deviation, (k, n).

    Given the points, the margin by which one centre is nearer than another is normal. Each
    centre is judged by its closest rival, so the likeliest is the nearest to the expectation.
    """
    from scipy.special import ndtr

    deviations = residuals.deviation
    factors = winsorising_factors(deviations, radius)
    squares = squared_distances(centres, factors * deviations).T
    margins = squares[:, None, :] - squares[:, :, None]

    # The standard error of each margin, from what the points leave unknown of the deviation.
    along_factors = centres @ residuals.loadings
    covariance = along_factors @ residuals.factor_covariance @ along_factors.T
    variance = covariance.diagonal(axis1=1, axis2=2)
    of_difference = variance[:, None, :] + variance[:, :, None] - 2 * covariance
    errors = 2 * factors[..., None] * np.sqrt(np.maximum(of_difference, 0))

    z = margins / (errors + _TINY)
    z[:, np.eye(len(centres), dtype=bool)] = np.inf  # no centre is its own rival
    chances = ndtr(z.min(axis=2)).T
    return chances / chances.sum(axis=0)


@dataclass(frozen=True)
class SlicedMixture(Mixture):
    """A mixture whose posterior τ is set by `slices`, and not by its own Bayes rule p.

    EM then raises Σ τ log(π f), which up to a constant is the log-likelihood less the
    divergence Σ τ log(τ / p). So that divergence is its penalty.
    """

    slices: Slices

    infers_labels = False

    def posterior(self, block: Block, parameters: Parameters) -> Array:
        return self.slices.probabilities(block.least_squares)

    def _expect_block(
        self, block: Block, given: Array | None = None, *, parameters: Parameters
    ) -> Expectation:
        posterior = self.posterior(block, parameters) if given is None else given
        weighted = self.membership.weighted(block, posterior)
        log_joint, latent = self.component.log_density(block, parameters.components)
        log_joint += self.membership.log_prior(block, parameters.logits)
        complete_loglik = np.vdot(weighted, log_joint)
        _, loglik_by_curve, _ = normalise_log(log_joint)
        loglik = self.membership.weights_of(block) @ loglik_by_curve
        entropy = np.vdot(weighted, -np.log(posterior + _TINY))
        return Expectation(
            loglik=float(loglik),
            entropy=float(entropy),
            points=weighted @ block.lengths,
            weights=self.membership.moments(block, weighted),
            moments=self.component.moments(block, weighted, latent),
            penalty=float(loglik - complete_loglik - entropy),
        )
