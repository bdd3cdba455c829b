"""Find the principal components, the floor and the noise, before any clustering."""

from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, Blocks, StandIn
from fdaclust.core.em import run_em
from fdaclust.core.linalg import squared_distances
from fdaclust.core.mixture import Collapse, Membership, Mixture
from fdaclust.core.normal.statistics import (
    GaussianBlock,
    GridBlock,
    RaggedBlock,
    Residuals,
)
from fdaclust.core.structure import Covariance, Layout, Structure
from fdaclust.families.elliptical.family import Student
from fdaclust.families.shrunk.model import (
    NU,
    Shrunk,
    ShrunkStudent,
    Split,
    split,
    split_on_basis,
)

FLOOR = 0.02  # of the local spread: a direction with less variance would not show in a plot
_NEIGHBOURHOOD = 0.1  # the share of all curves within which that spread is measured
_FEWEST_COMPONENTS = 6  # so that a polynomial's coefficients are free in every cluster
_MOST_AXES = 12
_MEDIAN_OF_NORMAL = 0.6745  # of |Z|; the log of a sample's has the error 1.17 / √n
_WIDE = 60  # columns, from which EM on irregular curves is slow
_REFERENCE = 500  # curves


def learn(block: Any, layout: Layout, groups: Array | None = None, like: Any = None) -> Shrunk:
    """The model for these curves; may raise `Collapse`.

    An axis must exceed the floor, and stand above the noise by BIC. Where the noise is
    below the floor too, clusters may differ only in the leading components. `groups` labels
    curves that are known to fall into compact groups, which the floor must not blur.
    A model `like` it, in another basis, lends its rank, floor and components.
    """
    size, family = layout.dimension, None
    if not layout.has_covariates and layout.ridge is None:
        # A few leading components are smooth as they are, and may use the whole basis.
        whole = (
            layout if layout.unpenalised is None else replace(layout, deviation=np.eye(size))
        )
        family = _family(block, whole, groups, like, may_reduce=True)
    if not family or (family.span.shape[1] == size > layout.deviation.shape[1]):
        family = _family(block, layout, groups, like, may_reduce=False)
    return Shrunk(family, layout, family.covariance, Structure())


def _family(
    block: Any, layout: Layout, groups: Array | None, like: Any, may_reduce: bool
) -> ShrunkStudent:
    size, n = layout.dimension, len(block)
    whole = split_on_basis(block)
    pooled = one_cluster(whole.scores, layout)
    along = layout.deviation.T @ pooled.covariances()[0] @ layout.deviation
    values, vectors = (np.flip(each, -1) for each in np.linalg.eigh(along))
    components = layout.deviation @ vectors
    floor = max(FLOOR * _local_spread(whole.scores, pooled, groups), VARIANCE_FLOOR)
    noise = white = remainder_scale(whole, float(pooled.variance[0]))
    # A curve with fewer points than coefficients tells less about their covariance.
    evidence, q = n * whole.scores.lengths.mean() / size, len(values)
    # A smooth covariance leaves the roughest directions to noise.
    beyond = np.full(0 if layout.has_covariates else size - q, pooled.variance[0])
    rank, variance = _rank(np.append(values, beyond), q, floor, noise, evidence)
    kept = max(rank, _FEWEST_COMPONENTS) if variance <= floor else size
    if like:
        rank, variance, (old_size, kept) = (
            min(like.covariance.rank, q),
            like.family.floor,
            like.family.span.shape,
        )
        kept = size if kept == old_size else kept
    if kept >= size or not may_reduce:
        centre, span, axes = np.zeros(size), np.eye(size), components[:, :rank]
    else:
        centre, span, axes = pooled.mean[0], components[:, :kept], np.eye(kept, rank)
        noise = remainder_scale(split(block, centre, span), noise)
    left_out = slice(span.shape[1], None)
    minor = components[:, left_out] * np.sqrt(np.maximum(values[left_out] - white, 0))
    return ShrunkStudent(centre, span, axes, variance, noise, minor, white, n)


def has_plain_noise(block: Any, family: ShrunkStudent | None, groups: Array) -> bool:
    """Whether what the basis leaves could be Gaussian noise, of one variance in each group.

    `groups` is a (K, n) partition. Within a group, the remainders' mean squares, made normal
    by Wilson and Hilferty's cube root, must then have a variance near 1. It is far larger
    if the noise is correlated or differs by curve, and far smaller if all curves share a
    feature that the basis misses. It is taken from the median, as a few curves will be in
    the wrong group.
    """
    _, squares, dimensions = split_on_basis(block)
    if family and family.span.shape[1] < len(family.span):
        # Noise is as strong in the components that were left out as beyond the basis.
        _, more_squares, more = split(block, family.centre, family.span)
        left_out = (more_squares - squares).sum() * dimensions.sum()
        beyond = squares.sum() * (more - dimensions).sum()
        if not 0.4 * beyond <= left_out <= 2 * beyond:
            return False
    found = [np.empty(0)]
    for members in (groups > 0) & (dimensions > 0):
        if (
            members.sum() > 2
            and squares[members].sum() > VARIANCE_FLOOR * dimensions[members].sum()
        ):
            variance = 2 / 9 / dimensions[members]
            roots = np.cbrt(squares[members] / dimensions[members]) / (1 - variance)
            found.append(
                (roots / (np.median(roots) + 1e-300) - 1) * (1 - variance) / np.sqrt(variance)
            )
    z = np.concatenate(found)
    if z.size == 0:
        return True
    # The allowance is three standard errors, and a tenth for what is not worth a model.
    return bool(
        abs(np.log(np.median(np.abs(z)) / _MEDIAN_OF_NORMAL + 1e-300))
        < 0.1 + 3.5 / np.sqrt(z.size)
    )


def robust_population(layout: Layout, rank: int, nu: float = NU) -> Mixture:
    """One t distribution for all curves, without a penalty."""
    layout, covariance = replace(layout, roughness=None), Covariance(max(rank, 0), True)
    return Mixture(
        Student(nu).component(layout, covariance, Structure()), Membership.constant()
    )


def within_deviations(block: Any, layout: Layout) -> tuple[Any, Array, Array]:
    """Where covariates make most columns: the residuals of least squares, in the others alone.

    Returns their block, the (P,) coefficients that were taken off, and the (P, q) span.
    """
    size, span = layout.dimension, layout.deviation
    if (
        isinstance(block, GridBlock)
        or not layout.has_covariates
        or size < max(2 * len(span.T), _WIDE)
    ):
        return block, np.zeros(size), np.eye(size)
    total, fixed = (
        RaggedBlock(block.table.sum(axis=1, keepdims=True), block.profile[:1]),
        slice(layout.n_fixed),
    )
    mean = np.zeros(size)
    mean[fixed] = np.linalg.lstsq(total.gram[0, fixed, fixed], total.cross[fixed, 0])[0]
    return block.shifted(mean, span), mean, span


def one_cluster(scores: GaussianBlock, layout: Layout) -> StandIn:
    """A rough fit of it, with as many axes as could be kept."""
    n, size = len(scores), scores.lengths.mean()
    rank = min(layout.deviation.shape[1], layout.dimension - 1, _MOST_AXES, n - 2)
    # Below this ν, the likelihood is unbounded at the flat through any rank + 1 curves.
    least = ((rank + 1) * size - n * rank) / (n - rank - 1)
    scores, origin, span = within_deviations(scores, layout)
    model = robust_population(layout.within(span), rank, max(NU, 2 * least))
    start = model.start(scores, np.ones((1, len(scores))))
    with suppress(Collapse):
        start = run_em(model, Blocks([scores]), start, tol=0.5, max_iter=20).parameters
    mean, variance, loadings = model.component.stand_in(start.components)
    return StandIn(origin + mean @ span.T, variance, span @ loadings)


def _local_spread(scores: GaussianBlock, pooled: StandIn, groups: Array | None) -> float:
    """Half the typical squared distance from a curve to the edge of its neighbourhood.

    Unlike the total variance, it does not grow when clusters move apart. Many small groups
    put that edge in another group, so it is at most the variance of a typical curve's own.
    """
    on_grid = isinstance(scores, GridBlock)
    fits = scores.own_fits if on_grid else Residuals(scores, *pooled.cluster(0)).deviation
    some = fits[:: -(-len(fits) // _REFERENCE)]
    edge = min(max(int(_NEIGHBOURHOOD * len(some)), 2), len(some) - 1)
    spread = np.median(np.partition(squared_distances(some, some), edge)[:, edge]) / 2
    if groups is not None:
        own = np.array([fits[groups == g].var(axis=0).sum() for g in range(groups.max() + 1)])
        spread = min(spread, np.median(own[groups]))
    return float(spread)


def remainder_scale(parts: Split, guess: float) -> float:
    """The squared scale of t remainders, by EM. `guess` has the weight of one point."""
    _, squares, dimensions = parts
    seen = dimensions > 0
    scale = np.median(squares[seen] / dimensions[seen]) if seen.any() else guess
    for _ in range(20):
        scale = max(scale, VARIANCE_FLOOR)
        precision = (NU + dimensions) / (NU + squares / scale)
        # The guess fills in for missing remainders; it must not swamp small ones.
        prior = min(guess, 10 * scale)
        scale = (precision @ squares + prior) / (dimensions.sum() + 1) / precision.mean()
    return max(float(scale), VARIANCE_FLOOR)


def _rank(values: Array, q: int, floor: float, noise: float, n: float) -> tuple[int, float]:
    """The rank and the variance of a probabilistic PCA within q of these directions, by BIC."""
    size, found = len(values), []
    for rank in range(min(q, _MOST_AXES) + 1):
        variance = max(values[rank:].mean() if rank < size else min([noise, *values]), floor)
        fitted = np.maximum(np.where(np.arange(size) < rank, values, 0), variance)
        df = q * rank - rank * (rank - 1) / 2
        bic = n * (np.log(fitted) + values / fitted).sum() + df * np.log(max(n, 2))
        found.append((bic, rank, float(variance)))
    _, rank, variance = min(found)
    return rank, variance


# --- Shrunk models among which a classifier chooses.
#
# Classes may differ in directions far too slight to make clusters. So these keep more components
# than the default's model, have a lower floor, and shrink less.


# The components, and the priors in curves for each axis. Irregular curves tell less of both.
_ON_A_GRID, _IRREGULAR = ((6, 12, 24, 48), (2.0, 0.25)), ((3, 6, 12), (6.0, 1.0))
_FLOORS = (1e-2, 1e-4)  # of the variance within classes


def variants(block: Any, layout: Layout, known: Array) -> list[ShrunkStudent]:
    """The simplest first. Curves whose `known` class is -1 help to find the components."""
    size, whole = layout.dimension, split_on_basis(block)
    if on_grid := isinstance(block, GridBlock):
        centre = block.cross.mean(axis=1)
        covariance = np.atleast_2d(np.cov(block.cross, bias=True))
    else:
        pooled = one_cluster(whole.scores, layout)
        centre, covariance = pooled.mean[0], pooled.covariances()[0]
    values, components = (np.flip(each, -1) for each in np.linalg.eigh(covariance))
    white = remainder_scale(whole, max(values[-1], VARIANCE_FLOOR))
    spread = values.sum()
    if on_grid:
        members = (block.cross[:, known == c] for c in np.unique(known[known >= 0]))
        spread = sum(each.var(axis=1).sum() * each.shape[1] for each in members) / np.sum(
            known >= 0
        )
    # With all its columns, a penalised basis would need the penalty.
    most, found = min(size - bool(layout.roughness), len(block) - 1), []
    sizes, priors = _ON_A_GRID if on_grid else _IRREGULAR
    for kept in sorted({min(each, most) for each in sizes}):
        origin, span = (
            (centre, components[:, :kept]) if kept < size else (0 * centre, np.eye(size))
        )
        noise = remainder_scale(
            split(block, origin, span), max(white, values[kept:].sum() / size)
        )
        minor = components[:, kept:] * np.sqrt(np.maximum(values[kept:] - white, 0))
        # A curve with few points shows the remainder in its scores.
        floors = dict.fromkeys(max(share * spread, noise) for share in _FLOORS)
        found += [
            ShrunkStudent(
                origin, span, np.eye(kept), floor, noise, minor, white, len(block), prior
            )
            for prior, floor in product(priors, floors)
        ]
    return found
