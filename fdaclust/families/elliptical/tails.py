"""Student-t curves: normal ones whose covariance is V_i / w_i, with w_i ~ Gamma(ν/2, ν/2).

One latent precision w_i scales a whole curve, its random effects and its noise alike. With
δ = r'V⁻¹r, the m points of a curve have

    log f = log Γ((ν + m) / 2) - log Γ(ν / 2) - (m / 2) log(ν / 2)
            - log |2πV| / 2 - (ν + m) log(1 + δ / ν) / 2,

and E[w | y] = (ν + m) / (ν + δ) is the curve's weight in the M-step. All clusters have one ν.
"""

from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.linalg import by_length
from fdaclust.families.elliptical.derivatives import Derivatives

# An estimated ν stays between Cauchy's tails and ones that no data tell from normal.
LOWEST_NU = 1.0
HIGHEST_NU = 1e5
FIRST_NU = 8.0


class Tails(NamedTuple):
    """ν, which is infinite for normal tails; and whether derivatives end with one in log ν."""

    nu: float
    is_free: bool = False

    def precision(self, distance: Array, m: Array) -> Array:
        """E[w | y]."""
        if self.nu == np.inf:
            return np.ones(len(m))
        return (self.nu + m) / (self.nu + distance)

    def log_density(self, distance: Array, log_determinant: Array, m: Array) -> Array:
        """From δ and log |2πV|."""
        if self.nu == np.inf:
            return -(distance + log_determinant) / 2
        return log_kernel(distance, m, self.nu) - log_determinant / 2

    def score(self, normal: Derivatives) -> Array:
        """By the chain rule through δ: in -δ / 2, log f has the slope E[w | y]."""
        if self.nu == np.inf:
            return normal.distance_score + normal.determinant_score
        distance, m = normal.residuals.distance, normal.residuals.block.lengths
        precision = self.precision(distance, m)
        score = precision[:, None] * normal.distance_score + normal.determinant_score
        if not self.is_free:
            return score
        first, _ = derivatives_in_nu(distance, m, self.nu)
        return np.column_stack([score, self.nu * first])

    def curvature(self, normal: Derivatives, weights: Array) -> Array:
        """Minus the weighted Hessian. In -δ / 2, log f bends by 2 E[w | y] / (ν + δ)."""
        nu = self.nu
        if nu == np.inf:
            return normal.curvature(weights, weights)
        distance, m = normal.residuals.distance, normal.residuals.block.lengths
        gradient = normal.distance_score
        weighted = weights * self.precision(distance, m)
        curvature = normal.curvature(weighted, weights)
        curvature -= (gradient.T * (2 * weighted / (nu + distance))) @ gradient
        if not self.is_free:
            return curvature
        first, second = derivatives_in_nu(distance, m, nu)
        mixed = -nu * (weights * (distance - m) / (nu + distance) ** 2) @ gradient
        corner = -weights @ (nu * first + nu**2 * second)
        return np.block([[curvature, mixed[:, None]], [mixed, corner]])


def log_kernel(distance: Array, m: Array, nu: float) -> Array:
    """log f + log |2πV| / 2, for (..., n) distances of curves with (n,) lengths."""
    from scipy.special import gammaln

    def log_constant(length: Array) -> Array:
        return gammaln((nu + length) / 2) - length / 2 * np.log(nu / 2) - gammaln(nu / 2)

    kernel = np.log(1 + distance / nu)  # twice as fast as log1p, and precise enough
    kernel *= -(nu + m) / 2
    kernel += by_length(log_constant, m)
    return kernel


def derivatives_in_nu(distance: Array, m: Array, nu: float) -> tuple[Array, Array]:
    """The first and the second derivative of log f in ν, shaped like `distance`."""
    from scipy.special import digamma, zeta

    excess = (distance - m) / (nu + distance)
    digammas = by_length(lambda x: digamma((nu + x) / 2) - digamma(nu / 2), m)
    trigammas = by_length(lambda x: zeta(2, (nu + x) / 2) - zeta(2, nu / 2), m)
    first = (digammas - np.log1p(distance / nu) + excess) / 2
    second = trigammas / 4 + (distance / nu - excess) / (nu + distance) / 2
    return first, second


def newton_nu(nu: float, first: float, second: float) -> float:
    """A Newton step in log ν from the derivatives in ν, by a factor of at most e."""
    slope = nu * first
    curvature = -(slope + nu**2 * second)
    return moved_nu(nu, slope / max(curvature, abs(slope), 1e-300))


def moved_nu(nu: float, log_change: float) -> float:
    """An estimate of ν after a step, within its limits."""
    return float(np.clip(nu * np.exp(min(log_change, 50)), LOWEST_NU, HIGHEST_NU))
