"""Integrate a random intercept on one even grid of nodes, for points that take few values.

Yearly counts of any number of people are a few hundred distinct points. With nodes that all
curves share, the family's terms are needed at those alone, and the rest is matrix products.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.families.pointwise import newton
from fdaclust.families.pointwise.blocks import Distinct, PointBlock
from fdaclust.families.pointwise.newton import Terms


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
