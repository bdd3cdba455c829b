"""Integrate random effects out of each curve's density, with nodes around its own mode."""

from collections.abc import Callable
from functools import cache

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.points import Points
from fdaclust.families.pointwise.newton import Quadrature, Terms

N_NODES = 25
_FALL = 16.0  # of the log integrand, from its mode to the outer nodes
_EVEN = 1.5  # standard deviations from the mode, within which nodes are about evenly spaced
_NODES_AN_AXIS, _REACH = 17, 9.0  # of two effects; the reach is in standard deviations
_FEW_NODES = {1: 5, 2: 3}  # along each axis, where models are only compared


def over_intercept(
    terms_at: Callable[[Array], Terms], spread: float, points: Points
) -> Quadrature:
    """∫ Π_j f(y_ij | η_ij + s u) φ(u) du, with nodes centred on each curve's mode of u.

    It is the trapezoidal rule in v, where u = mode + c sinh v. Gauss and Hermite's nodes would
    miss the long tail of a curve of zeros, whose level is bounded on one side only.
    `terms_at` takes the shift s u of every point.
    """
    mode, lengths = np.zeros(len(points)), points.lengths
    for _ in range(30):
        terms = terms_at(np.repeat(spread * mode, lengths))
        precision = 1 - spread**2 * np.minimum(points.sum_by_curve(terms.second[0]), 0)
        step = (spread * points.sum_by_curve(terms.first[0]) - mode) / precision
        last, mode = mode, mode + np.clip(step, -1, 1)
        if np.abs(step).max(initial=0) < 1e-3:
            break
    sd, top = precision**-0.5, points.sum_by_curve(terms.value) - last**2 / 2
    ends = np.arcsinh(_reach(terms_at, spread, points, mode, sd, top) / (_EVEN * sd))
    even = np.linspace(-ends[0], ends[1], N_NODES)
    nodes, widths = mode + _EVEN * sd * np.sinh(even), _EVEN * sd * np.cosh(even)
    terms = terms_at(np.repeat(spread * nodes, lengths, axis=1))
    joint = points.sum_by_curve(terms.value) + np.log(widths) - nodes**2 / 2
    return Quadrature.of(joint, np.log(even[1] - even[0]), nodes[None], terms)


def _reach(
    terms_at: Callable[[Array], Terms],
    spread: float,
    points: Points,
    mode: Array,
    sd: Array,
    top: Array,
) -> Array:
    """How far below and above its mode the log integrand has fallen by `_FALL`, (2, n).

    Where it has not at the distance at which a normal's would, it goes on along its tangent,
    bent by the prior's curvature of 1.
    """
    side, distance = np.array([[-1], [1]]), np.sqrt(2 * _FALL) * sd
    u = mode + side * distance
    terms = terms_at(np.repeat(spread * u, points.lengths, axis=1))
    left = np.maximum(_FALL + points.sum_by_curve(terms.value) - u**2 / 2 - top, 0)
    slope = side * (spread * points.sum_by_curve(terms.first[0]) - u)
    return distance + np.where(left > 0, slope + np.hypot(slope, np.sqrt(2 * left)), 0)


def over_effects(
    terms_at: Callable[[Array], Terms], loads: Array, points: Points, is_rough: bool
) -> Quadrature:
    """∫ Π_j f(y_ij | η_ij + l_j'u) φ(u) du, for (q, N) loads.

    The nodes of each curve are centred on its mode of u, and scaled by the curvature there.
    """
    q, lengths = len(loads), points.lengths
    mode, products = np.zeros((q, len(points))), loads[:, None] * loads
    shift = np.zeros(loads.shape[1])
    for _ in range(30):
        terms = terms_at(shift)
        precision = np.eye(q) - points.sum_by_curve(products * np.minimum(terms.second[0], 0)).T
        variance = 1 / precision if q == 1 else np.linalg.inv(precision)
        step = (variance.T * (points.sum_by_curve(loads * terms.first[0]) - mode)).sum(axis=1)
        mode += step / np.maximum(np.abs(step).max(axis=0), 1)
        shift = (loads * np.repeat(mode, lengths, axis=1)).sum(axis=0)
        if np.abs(step).max(initial=0) < (0.2 if is_rough else 1e-3):
            break
    root = np.sqrt(variance) if q == 1 else np.linalg.cholesky(variance)
    standard, log_weights = _grid(q, is_rough)
    nodes = mode[:, None] + standard @ root.transpose(1, 2, 0)
    along = np.einsum("aj,jab->bj", loads, np.repeat(root, lengths, axis=0))
    terms = terms_at(standard @ along + shift)
    joint = points.sum_by_curve(terms.value) + log_weights[:, None] - (nodes**2).sum(axis=0) / 2
    volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return Quadrature.of(joint, volume, nodes, terms)


@cache
def _grid(q: int, is_rough: bool) -> tuple[Array, Array]:
    """Nodes (Q, q) and log weights: Gauss and Hermite's, or as in `over_intercept`."""
    if is_rough:
        z, weights = np.polynomial.hermite_e.hermegauss(_FEW_NODES[q])
        weights *= np.exp(z**2 / 2)
    else:
        v = np.linspace(-1, 1, _NODES_AN_AXIS * (3 - q)) * np.arcsinh(_REACH / _EVEN)
        z, weights = _EVEN * np.sinh(v), _EVEN * np.cosh(v) * (v[1] - v[0])
    nodes, each_axis = (
        np.reshape(np.meshgrid(*[each] * q), (q, -1)).T for each in (z, weights)
    )
    within = np.linalg.norm(nodes, axis=1) < 1.05 * _REACH
    return nodes[within], np.log(each_axis[within]).sum(axis=1)
