"""Integrate random effects out of each curve's density."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Points
from fdaclust.families.pointwise import newton
from fdaclust.families.pointwise.newton import Distinct, PointBlock, Quadrature, Terms

# --- Integrate random effects out of each curve's density, with nodes around its own mode.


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


# --- Integrate a random intercept on one even grid of nodes, for points that take few values.
#
# Yearly counts of any number of people are a few hundred distinct points. With nodes that all
# curves share, the family's terms are needed at those alone, and the rest is matrix products.


class _Rule(NamedTuple):
    spacing: float  # in posterior standard deviations,
    quantile: float  # of the curve whose precision is at this quantile
    reach: float  # in prior standard deviations, at first
    edge: float  # the log share of a curve's density that may lie at the outer nodes
    rival: int  # what nodes around each curve's mode cost, in terms for each point


_ROUGH, _EXACT = _Rule(2.0, 0.9, 4.0, -3.0, 12), _Rule(1.2, 1.0, 6.5, -14.0, 50)
_SLIGHT = 1e-4  # of a curve's weight, below which it adds nothing to a variance


class Even(NamedTuple):
    """One cluster: its (Q,) nodes, each curve's (Q, n) posterior, and the (Q, M) terms."""

    log_density: Array
    nodes: Array
    weights: Array
    terms: Terms


def integrate(
    terms_at: Callable[[int, Array], Terms],
    shift_to_data: Array,
    spreads: Array,
    block: PointBlock,
    is_rough: bool,
) -> list[Even] | None:
    """For each cluster; or None if nodes around each curve's own mode would cost less.

    `terms_at` takes a cluster and a shift of η. The (K, M) `shift_to_data` moves η to where
    each point is about likeliest, and so shows how sharp a posterior can be.
    """
    (spacing, quantile, reach, edge, cost), points = (
        _ROUGH if is_rough else _EXACT,
        block.distinct,
    )
    if (budget := cost * len(block.response) / len(points.response)) < 2 * cost:
        return None
    steps = []
    for k, (shift, spread) in enumerate(zip(shift_to_data, spreads, strict=True)):
        information = points.counts @ np.abs(terms_at(k, shift).second[0]).ravel()
        steps.append(
            spacing
            / np.sqrt(3 + spread**2 * np.sort(information)[int(quantile * (len(block) - 1))])
        )
    while 2 * reach / np.mean(steps) < budget:
        grids = [step * np.arange(-(n := int(reach / step) + 1), n + 1) for step in steps]
        found = [
            _on_grid(terms_at(k, spreads[k] * nodes[:, None]), nodes, points)
            for k, nodes in enumerate(grids)
        ]
        densities = np.array([each.log_density for each in found])
        at_ends = np.log([each.weights[0] + each.weights[-1] for each in found]) + densities
        if np.all(at_ends < densities.max(axis=0) + edge):
            return found
        reach *= 1.4
    return None


def _on_grid(terms: Terms, nodes: Array, points: Distinct) -> Even:
    joint = np.ascontiguousarray(terms.value @ points.counts_by_point) - nodes[:, None] ** 2 / 2
    peak = joint.max(axis=0)
    weights = np.exp(np.maximum(joint - peak, -100))
    total = weights.sum(axis=0)
    width = (nodes[1] - nodes[0]) / np.sqrt(2 * np.pi)
    return Even(peak + np.log(total * width), nodes, weights / total, terms)


def derivatives(
    found: Even, designs: Sequence[Array], block: PointBlock, weights: Array
) -> tuple[Array, Array]:
    """The weighted score, with the spread's last, and nearly minus the Hessian.

    That is its mean given u, less the score's variance. A curve's score is taken to vary with u
    in one direction, in step with G, its score in a shift of η. For Poisson counts it does.
    """
    (_, u, posterior, terms), points = found, block.distinct
    share = np.ascontiguousarray((posterior * weights) @ points.counts)

    def total(values: Array, power: int = 0) -> Array:
        return np.einsum(
            "qm,qm->m",
            share * u[:, None] ** power if power else share,
            np.broadcast_to(values, share.shape),
        )

    averaged = Terms(terms.value, list(map(total, terms.first)), list(map(total, terms.second)))
    score, curvature = (
        each[0] for each in newton.weighted_sums(averaged, designs, np.ones((1, 1)))
    )
    mixed = -sum(x @ total(h, 1) for x, h in zip(designs, terms.second, strict=False))
    curvature = np.block([[curvature, np.c_[mixed]], [mixed, -total(terms.second[0], 2).sum()]])

    curves = np.flatnonzero(weights > _SLIGHT * weights.max())
    direction, variance = _variation(found, designs, block, curves)
    variance *= weights[curves]
    curvature[:-1, :-1] -= (direction.T * variance[0, 0]) @ direction
    curvature[-1, :-1] = curvature[:-1, -1] = mixed - variance[0, 1] @ direction
    curvature[-1, -1] -= variance[1, 1].sum()
    return np.append(score, total(terms.first[0], 1).sum()), curvature


def _variation(
    found: Even, designs: Sequence[Array], block: PointBlock, curves: Array
) -> tuple[Array, Array]:
    """Some curves' scores for a unit of G, (n, p); and the covariance of G and uG."""
    from scipy.sparse import csr_array

    (_, u, posterior, terms), points = found, block.distinct
    posterior, lengths, rows = (
        posterior[:, curves],
        block.lengths[curves],
        np.arange(len(curves)),
    )
    level = np.ascontiguousarray(terms.first[0] @ points.counts[curves].T)
    both = np.array([level, u[:, None] * level])
    both -= np.einsum("aqn,qn->an", both, posterior)[:, None]

    # The direction is the score's change between two nodes about a standard deviation out.
    mean = u @ posterior
    sd = np.sqrt(np.maximum(u**2 @ posterior - mean**2, 0))
    low = np.clip(np.searchsorted(u, mean - sd) - 1, 0, len(u) - 2)
    high = np.clip(np.searchsorted(u, mean + sd), low + 1, len(u) - 1)
    ends, size = np.append(0, lengths.cumsum()), len(points.response)
    place = points.place[
        np.repeat(block.starts[curves] - ends[:-1], lengths) + np.arange(ends[-1])
    ]
    above, below = (np.repeat(each * size, lengths) + place for each in (high, low))
    changes = sum(
        csr_array((g.take(above) - g.take(below), place, ends), (len(curves), size)) @ x.T
        for g, x in zip(terms.first, designs, strict=True)
    )
    rise = level[high, rows] - level[low, rows]
    direction = changes * (rise / (rise**2 + 1e-12))[:, None]
    return direction, np.einsum("aqn,bqn->abn", both * posterior, both)
