"""Student-t curves: Gaussian ones whose covariance is V_i / w_i, w_i ~ Gamma(ν/2, ν/2).

One latent precision w_i scales a whole curve, its deviation and its noise alike. With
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
LOWEST_NU, HIGHEST_NU = 1.0, 1e5
FIRST_NU = 8.0


class Tails(NamedTuple):
    """ν, which is infinite for normal tails; and whether derivatives end with one in log ν."""

    nu: float
    is_free: bool = False

    def precision(self, distance: Array, m: Array) -> Array:
        """E[w | y]."""
        return (self.nu + m) / (self.nu + distance) if self.nu < np.inf else np.ones(len(m))

    def log_density(self, distance: Array, log_determinant: Array, m: Array) -> Array:
        """From δ and log |2πV|."""
        kernel = log_kernel(distance, m, self.nu) if self.nu < np.inf else -distance / 2
        return kernel - log_determinant / 2

    def score(self, parts: Derivatives) -> Array:
        """By the chain rule through δ: in -δ / 2, log f has the slope E[w | y]."""
        if self.nu == np.inf:
            return parts.distance_score + parts.determinant_score
        distance, m = parts.residuals.distance, parts.residuals.block.lengths
        score = self.precision(distance, m)[:, None] * parts.distance_score
        by_nu = [self.nu * in_nu(distance, m, self.nu)[0]] if self.is_free else []
        return np.column_stack([score + parts.determinant_score, *by_nu])

    def curvature(self, parts: Derivatives, weights: Array) -> Array:
        """Minus the weighted Hessian. In -δ / 2, log f bends by 2 E[w | y] / (ν + δ)."""
        if (nu := self.nu) == np.inf:
            return parts.curvature(weights, weights)
        distance, m = parts.residuals.distance, parts.residuals.block.lengths
        along, weighted = parts.distance_score, weights * self.precision(distance, m)
        curvature = parts.curvature(weighted, weights)
        curvature -= (along.T * (2 * weighted / (nu + distance))) @ along
        if not self.is_free:
            return curvature
        first, second = in_nu(distance, m, nu)
        mixed = -nu * (weights * (distance - m) / (nu + distance) ** 2) @ along
        corner = -weights @ (nu * first + nu**2 * second)
        return np.block([[curvature, mixed[:, None]], [mixed, corner]])


def log_kernel(distance: Array, m: Array, nu: float) -> Array:
    """log f + log |2πV| / 2, for (..., n) distances of curves with (n,) lengths."""
    from scipy.special import gammaln

    kernel = np.log(1 + distance / nu)  # twice as fast as log1p, and precise enough
    kernel *= -(nu + m) / 2
    kernel += by_length(
        lambda x: gammaln((nu + x) / 2) - x / 2 * np.log(nu / 2) - gammaln(nu / 2), m
    )
    return kernel


def in_nu(distance: Array, m: Array, nu: float) -> tuple[Array, Array]:
    """The first and the second derivative of log f in ν, shaped like `distance`."""
    from scipy.special import digamma, zeta

    excess = (distance - m) / (nu + distance)
    first = by_length(lambda x: digamma((nu + x) / 2) - digamma(nu / 2), m)
    second = by_length(lambda x: zeta(2, (nu + x) / 2) - zeta(2, nu / 2), m)
    return (
        (first - np.log1p(distance / nu) + excess) / 2,
        second / 4 + (distance / nu - excess) / (nu + distance) / 2,
    )


def newton_nu(nu: float, first: float, second: float) -> float:
    """A Newton step in log ν from the derivatives in ν, by a factor of at most e."""
    slope = nu * first
    return moved_nu(nu, slope / max(-(slope + nu**2 * second), abs(slope), 1e-300))


def moved_nu(nu: float, log_change: float) -> float:
    """An estimate of ν after a step, within its limits."""
    return float(np.clip(nu * np.exp(min(log_change, 50)), LOWEST_NU, HIGHEST_NU))
