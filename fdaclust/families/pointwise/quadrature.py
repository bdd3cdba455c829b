"""Integrate the random effects u out of each curve's density, in one of two ways.

*Adaptive* nodes lie around each curve's own mode of u. They serve any data, and need the
family's terms at every point and node.

*Even* nodes are one grid that all curves share, for a random intercept. Yearly counts of any
number of people are a few hundred distinct points. The family's terms are then needed at those
alone, and the rest is matrix products.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Points
from fdaclust.families.pointwise.newton import (
    Distinct,
    PointBlock,
    Quadrature,
    Terms,
    TermsOfShift,
    sum_over_nodes,
    weighted_sums,
)

_N_NODES = 25  # for a random intercept
_FALL = 16.0  # of the log integrand, from its mode to the outer nodes
_EVEN = 1.5  # standard deviations from the mode, within which nodes are about evenly spaced
_REACH = 9.0  # standard deviations from the mode, with a random slope
_NODES_AN_AXIS = {1: 34, 2: 17}  # with a random slope, by the number of effects
_FEW_NODES_AN_AXIS = {1: 5, 2: 3}  # where models are only compared
_SLIGHT = 1e-4  # of a curve's weight, below which it adds nothing to a variance


# Adaptive nodes


def over_intercept(terms_at: TermsOfShift, spread: float, points: Points) -> Quadrature:
    """∫ Π_j f(y_ij | η_ij + s u) φ(u) du, with nodes centred on each curve's mode of u.

    It is the trapezoidal rule in v, where u = mode + c sinh v. Gauss and Hermite's nodes would
    miss the long tail of a curve of zeros, whose level is bounded on one side only.
    """
    mode, sd, top = _mode_of_intercept(terms_at, spread, points)
    c = _EVEN * sd
    below, above = np.arcsinh(_reach(terms_at, spread, points, mode, sd, top) / c)
    v = np.linspace(-below, above, _N_NODES)
    nodes = mode + c * np.sinh(v)
    du_dv = c * np.cosh(v)

    terms = terms_at(np.repeat(spread * nodes, points.lengths, axis=1))
    joint = points.sum_by_curve(terms.value) + np.log(du_dv) - nodes**2 / 2
    return Quadrature.of(joint, np.log(v[1] - v[0]), nodes[None], terms)


def _mode_of_intercept(
    terms_at: TermsOfShift, spread: float, points: Points
) -> tuple[Array, Array, Array]:
    """By Newton's method: each curve's mode of u, its sd there, and the log integrand."""
    mode = np.zeros(len(points))
    for _ in range(30):
        u = mode
        terms = terms_at(np.repeat(spread * u, points.lengths))
        precision = 1 - spread**2 * np.minimum(points.sum_by_curve(terms.second[0]), 0)
        step = (spread * points.sum_by_curve(terms.first[0]) - u) / precision
        mode = u + np.clip(step, -1, 1)
        if np.abs(step).max(initial=0) < 1e-3:
            break
    return mode, precision**-0.5, points.sum_by_curve(terms.value) - u**2 / 2


def _reach(
    terms_at: TermsOfShift, spread: float, points: Points, mode: Array, sd: Array, top: Array
) -> Array:
    """How far below and above its mode the log integrand has fallen by `_FALL`, (2, n).

    Where it has not at the distance at which a normal's would, it goes on along its tangent,
    bent by the prior's curvature of 1.
    """
    side = np.array([[-1], [1]])
    distance = np.sqrt(2 * _FALL) * sd
    u = mode + side * distance
    terms = terms_at(np.repeat(spread * u, points.lengths, axis=1))
    yet_to_fall = np.maximum(_FALL + points.sum_by_curve(terms.value) - u**2 / 2 - top, 0)
    slope = side * (spread * points.sum_by_curve(terms.first[0]) - u)
    further = slope + np.hypot(slope, np.sqrt(2 * yet_to_fall))
    return distance + np.where(yet_to_fall > 0, further, 0)


def over_effects(
    terms_at: TermsOfShift, loads: Array, points: Points, is_rough: bool
) -> Quadrature:
    """∫ Π_j f(y_ij | η_ij + l_j'u) φ(u) du, for (q, N) loads.

    The nodes of each curve are centred on its mode of u, and scaled by the curvature there.
    """
    q = len(loads)
    tol = 0.2 if is_rough else 1e-3
    mode, variance, shift_at_mode = _mode_of_effects(terms_at, loads, points, tol)
    root = np.sqrt(variance) if q == 1 else np.linalg.cholesky(variance)
    standard, log_weights = _standard_nodes(q, is_rough)
    nodes = mode[:, None] + standard @ root.transpose(1, 2, 0)

    standard_loads = np.einsum("aj,jab->bj", loads, np.repeat(root, points.lengths, axis=0))
    terms = terms_at(standard @ standard_loads + shift_at_mode)
    joint = points.sum_by_curve(terms.value) + log_weights[:, None] - (nodes**2).sum(axis=0) / 2
    log_determinant = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return Quadrature.of(joint, log_determinant, nodes, terms)


def _mode_of_effects(
    terms_at: TermsOfShift, loads: Array, points: Points, tol: float
) -> tuple[Array, Array, Array]:
    """By Newton's method: the modes of u, (q, n); its variance, (n, q, q); and l'u, (N,)."""
    q, n_points = loads.shape
    products = loads[:, None] * loads
    mode = np.zeros((q, len(points)))
    shift = np.zeros(n_points)
    for _ in range(30):
        terms = terms_at(shift)
        precision = np.eye(q) - points.sum_by_curve(products * np.minimum(terms.second[0], 0)).T
        variance = 1 / precision if q == 1 else np.linalg.inv(precision)
        gradient = points.sum_by_curve(loads * terms.first[0]) - mode
        step = (variance.T * gradient).sum(axis=1)
        mode += step / np.maximum(np.abs(step).max(axis=0), 1)
        shift = (loads * np.repeat(mode, points.lengths, axis=1)).sum(axis=0)
        if np.abs(step).max(initial=0) < tol:
            break
    return mode, variance, shift


@cache
def _standard_nodes(q: int, is_rough: bool) -> tuple[Array, Array]:
    """Nodes (Q, q) and log weights: Gauss and Hermite's, or as in `over_intercept`."""
    if is_rough:
        z, weights = np.polynomial.hermite_e.hermegauss(_FEW_NODES_AN_AXIS[q])
        weights *= np.exp(z**2 / 2)
    else:
        v = np.linspace(-1, 1, _NODES_AN_AXIS[q]) * np.arcsinh(_REACH / _EVEN)
        z = _EVEN * np.sinh(v)
        weights = _EVEN * np.cosh(v) * (v[1] - v[0])
    nodes = _all_combinations(z, q)
    weights_by_axis = _all_combinations(weights, q)
    is_within_reach = np.linalg.norm(nodes, axis=1) < 1.05 * _REACH
    return nodes[is_within_reach], np.log(weights_by_axis[is_within_reach]).sum(axis=1)


def _all_combinations(values: Array, q: int) -> Array:
    """The grid with these values on each of q axes, a point in each row."""
    return np.reshape(np.meshgrid(*[values] * q), (q, -1)).T


# Even nodes


class _Rule(NamedTuple):
    """How fine and how wide an even grid must be."""

    spacing: float  # in posterior standard deviations,
    quantile: float  # of the curve whose precision is at this quantile
    reach: float  # in prior standard deviations, at first
    edge: float  # the log share of a curve's density that may lie at the outer nodes
    adaptive_cost: int  # of adaptive nodes, in evaluations of the terms for each point


_ROUGH = _Rule(spacing=2.0, quantile=0.9, reach=4.0, edge=-3.0, adaptive_cost=12)
_EXACT = _Rule(spacing=1.2, quantile=1.0, reach=6.5, edge=-14.0, adaptive_cost=50)


class EvenQuadrature(NamedTuple):
    """One cluster: its (Q,) nodes, each curve's (Q, n) posterior, and the (Q, M) terms."""

    log_density: Array
    nodes: Array
    weights: Array
    terms: Terms


def on_even_nodes(
    terms_at: Callable[[int, Array], Terms],
    shift_to_data: Array,
    spreads: Array,
    block: PointBlock,
    is_rough: bool,
) -> list[EvenQuadrature] | None:
    """The integral in each cluster; or None if adaptive nodes would cost less.

    `terms_at` takes a cluster and a shift of η. The (K, M) `shift_to_data` moves η to where
    each point is about likeliest, and so shows how sharp a posterior can be.
    """
    rule = _ROUGH if is_rough else _EXACT
    points = block.distinct
    if len(block.response) < 2 * len(points.response):  # too few points are alike
        return None
    most_nodes = rule.adaptive_cost * len(block.response) / len(points.response)

    spacings = []
    for k, (shift, spread) in enumerate(zip(shift_to_data, spreads, strict=True)):
        information = points.counts @ np.abs(terms_at(k, shift).second[0]).ravel()
        of_sharp_curve = np.sort(information)[int(rule.quantile * (len(block) - 1))]
        spacings.append(rule.spacing / np.sqrt(3 + spread**2 * of_sharp_curve))

    # Widen the grids until no curve has a share of its density at their ends.
    reach = rule.reach
    while 2 * reach / np.mean(spacings) < most_nodes:
        integrals = []
        for k, spacing in enumerate(spacings):
            n_each_side = int(reach / spacing) + 1
            nodes = spacing * np.arange(-n_each_side, n_each_side + 1)
            integrals.append(_on_grid(terms_at(k, spreads[k] * nodes[:, None]), nodes, points))
        log_densities = np.array([integral.log_density for integral in integrals])
        at_ends = np.log([integral.weights[0] + integral.weights[-1] for integral in integrals])
        if np.all(at_ends + log_densities < log_densities.max(axis=0) + rule.edge):
            return integrals
        reach *= 1.4
    return None


def _on_grid(terms: Terms, nodes: Array, points: Distinct) -> EvenQuadrature:
    joint = np.ascontiguousarray(terms.value @ points.counts_by_point) - nodes[:, None] ** 2 / 2
    peak = joint.max(axis=0)
    weights = np.exp(np.maximum(joint - peak, -100))
    total = weights.sum(axis=0)
    width = (nodes[1] - nodes[0]) / np.sqrt(2 * np.pi)
    return EvenQuadrature(peak + np.log(total * width), nodes, weights / total, terms)


def derivatives_on_even_nodes(
    integral: EvenQuadrature, designs: Sequence[Array], block: PointBlock, weights: Array
) -> tuple[Array, Array]:
    """The weighted score, with the spread's last, and nearly minus the Hessian.

    That is its mean given u, less the score's variance. A curve's score is taken to vary with u
    in one direction, in step with G, its score in a shift of η. For Poisson counts it does.
    """
    score, curvature = _means_given_u(integral, designs, block.distinct, weights)

    curves = np.flatnonzero(weights > _SLIGHT * weights.max())
    direction, variance = _variation_with_u(integral, designs, block, curves)
    variance *= weights[curves]
    curvature[:-1, :-1] -= (direction.T * variance[0, 0]) @ direction
    with_spread = variance[0, 1] @ direction
    curvature[-1, :-1] -= with_spread
    curvature[:-1, -1] -= with_spread
    curvature[-1, -1] -= variance[1, 1].sum()
    return score, curvature


def _means_given_u(
    integral: EvenQuadrature, designs: Sequence[Array], points: Distinct, weights: Array
) -> tuple[Array, Array]:
    """The score and minus the Hessian given u, summed over nodes and weighted curves."""
    terms = integral.terms
    u = integral.nodes[:, None]
    # The weight of each distinct point at each node, (Q, M).
    shares = np.ascontiguousarray((integral.weights * weights) @ points.counts)

    # In the coefficients and γ.
    first = [sum_over_nodes(shares, g) for g in terms.first]
    second = [sum_over_nodes(shares, h) for h in terms.second]
    score, curvature = weighted_sums(
        Terms(terms.value, first, second), designs, np.ones((1, 1))
    )

    # The spread acts through η, so each derivative in it brings a factor u.
    shares_u = shares * u
    eta_row = terms.second[: len(designs)]
    spread_score = sum_over_nodes(shares_u, terms.first[0]).sum()
    mixed = -sum(x @ sum_over_nodes(shares_u, h) for x, h in zip(designs, eta_row, strict=True))
    spread_curvature = -sum_over_nodes(shares * u**2, terms.second[0]).sum()
    bordered = np.block([[curvature[0], np.c_[mixed]], [mixed, spread_curvature]])
    return np.append(score[0], spread_score), bordered


def _variation_with_u(
    integral: EvenQuadrature, designs: Sequence[Array], block: PointBlock, curves: Array
) -> tuple[Array, Array]:
    """Some curves' scores for a unit of G, (n, p); and the covariance of G and uG."""
    u = integral.nodes
    posterior = integral.weights[:, curves]
    shift_score = integral.terms.first[0] @ block.distinct.counts[curves].T  # G, (Q, n)
    shift_score = np.ascontiguousarray(shift_score)
    centred = np.array([shift_score, u[:, None] * shift_score])
    centred -= np.einsum("aqn,qn->an", centred, posterior)[:, None]
    covariance = np.einsum("aqn,bqn->abn", centred * posterior, centred)

    # The direction is the score's change between two nodes about a standard deviation out.
    mean = u @ posterior
    sd = np.sqrt(np.maximum(u**2 @ posterior - mean**2, 0))
    low = np.clip(np.searchsorted(u, mean - sd) - 1, 0, len(u) - 2)
    high = np.clip(np.searchsorted(u, mean + sd), low + 1, len(u) - 1)
    change = _change_of_scores(integral.terms, designs, block, curves, low, high)
    columns = np.arange(len(curves))
    rise = shift_score[high, columns] - shift_score[low, columns]
    return change * (rise / (rise**2 + 1e-12))[:, None], covariance


def _change_of_scores(
    terms: Terms,
    designs: Sequence[Array],
    block: PointBlock,
    curves: Array,
    low: Array,
    high: Array,
) -> Array:
    """Each of these curves' score at its node `high` less that at its node `low`, (n, p)."""
    from scipy.sparse import csr_array

    n_distinct = len(block.distinct.response)
    lengths = block.lengths[curves]
    edges = np.append(0, lengths.cumsum())
    their_points = np.repeat(block.starts[curves] - edges[:-1], lengths) + np.arange(edges[-1])
    place = block.distinct.place[their_points]
    # Flat indices into the (Q, M) terms.
    at_high = np.repeat(high * n_distinct, lengths) + place
    at_low = np.repeat(low * n_distinct, lengths) + place

    change = np.zeros((len(curves), len(designs[0])))
    for first, design in zip(terms.first, designs, strict=True):
        by_point = first.take(at_high) - first.take(at_low)
        change += csr_array((by_point, place, edges), (len(curves), n_distinct)) @ design.T
    return change
