"""Learn the shrunk model's principal components, floor and noise, before any clustering.

`learn` makes the default's one model, and `variants` the several among which a classifier
chooses. Both find the curves' principal components, and `_Components.family` builds on those.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import VARIANCE_FLOOR, Blocks, StandIn
from fdaclust.core.em import run_em
from fdaclust.core.linalg import squared_distances
from fdaclust.core.mixture import Collapse, Membership, Mixture
from fdaclust.core.normal.clusters import Residuals
from fdaclust.core.normal.statistics import GaussianBlock, GridBlock, RaggedBlock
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
_REFERENCE = 500  # the most curves on which it is measured
_FEWEST_COMPONENTS = 6  # so that a polynomial's coefficients are free in every cluster
_MOST_AXES = 12
_MEDIAN_OF_NORMAL = 0.6745  # of |Z|; the log of a sample's has the error 1.17 / √n
_WIDE = 60  # columns, from which EM on irregular curves is slow

# A classifier's choices. Irregular curves tell less of both components and covariances.
_COMPONENTS_ON_A_GRID = (6, 12, 24, 48)
_COMPONENTS_IF_IRREGULAR = (3, 6, 12)
_PRIORS_ON_A_GRID = (2.0, 0.25)  # in curves for each axis
_PRIORS_IF_IRREGULAR = (6.0, 1.0)
_FLOORS = (1e-2, 1e-4)  # of the variance within classes


class _Components(NamedTuple):
    """The principal components of a block's curves, with the largest variance first."""

    block: GaussianBlock
    centre: Array  # (P,)
    variances: Array  # (q,)
    directions: Array  # (P, q)

    @classmethod
    def of(
        cls, block: GaussianBlock, centre: Array, covariance: Array, span: Array | None = None
    ) -> "_Components":
        """Those of a (P, P) covariance, within any orthonormal span."""
        if span is not None:
            covariance = span.T @ covariance @ span
        variances, directions = (np.flip(each, -1) for each in np.linalg.eigh(covariance))
        if span is not None:
            directions = span @ directions
        return cls(block, centre, variances, directions)

    def family(self, kept: int, white: float, noise_guess: float | None) -> ShrunkStudent:
        """On the first `kept` components; if that is P, on the design's own columns.

        The remainder's scale is estimated from `noise_guess`, or without one, is that of the
        `white` noise. Covariances differ along all scores, and have that scale as their floor.
        """
        size = len(self.centre)
        if kept < size:
            centre, span = self.centre, self.directions[:, :kept]
        else:
            centre, span = np.zeros(size), np.eye(size)
        noise = white
        if noise_guess is not None:
            noise = remainder_scale(split(self.block, centre, span), noise_guess)
        above_white = np.maximum(self.variances[kept:] - white, 0)
        minor = self.directions[:, kept:] * np.sqrt(above_white)
        n = len(self.block)
        return ShrunkStudent(centre, span, np.eye(kept), noise, noise, minor, white, n)


# The default's model


def learn(
    block: GaussianBlock,
    layout: Layout,
    groups: Array | None = None,
    like: Shrunk | None = None,
) -> ShrunkStudent:
    """The family for these curves; may raise `Collapse`.

    An axis must exceed the floor, and stand above the noise by BIC. Where the noise is
    below the floor too, clusters may differ only in the leading components. `groups` labels
    curves that are known to fall into compact groups, which the floor must not blur.
    A model `like` it, in another basis, lends its rank, floor and components.
    """
    size = layout.dimension
    if not layout.has_covariates and layout.ridge is None:
        # A few leading components are smooth as they are, and may use the whole basis.
        whole = layout
        if layout.unpenalised is not None:
            whole = replace(layout, deviation=np.eye(size))
        family = _default_family(block, whole, groups, like, may_reduce=True)
        if family.span.shape[1] < size or layout.deviation.shape[1] == size:
            return family
    return _default_family(block, layout, groups, like, may_reduce=False)


def _default_family(
    block: GaussianBlock,
    layout: Layout,
    groups: Array | None,
    like: Shrunk | None,
    may_reduce: bool,
) -> ShrunkStudent:
    size, q = layout.deviation.shape
    parts = split_on_basis(block)
    pooled = one_cluster(parts.scores, layout)
    components = _Components.of(
        block, pooled.mean[0], pooled.covariances()[0], layout.deviation
    )
    white = remainder_scale(parts, float(pooled.variance[0]))

    if like:
        rank = min(like.covariance.rank, q)
        floor = like.family.floor
        old_size, kept = like.family.span.shape
        if kept == old_size:
            kept = size
    else:
        least = max(FLOOR * _local_spread(parts.scores, pooled, groups), VARIANCE_FLOOR)
        # A curve with fewer points than coefficients tells less about their covariance.
        evidence = len(block) * parts.scores.lengths.mean() / size
        # A smooth covariance leaves the roughest directions to noise.
        n_rough = 0 if layout.has_covariates else size - q
        variances = np.append(components.variances, np.full(n_rough, pooled.variance[0]))
        rank, floor = _rank_by_bic(variances, q, least, white, evidence)
        kept = max(rank, _FEWEST_COMPONENTS) if floor <= least else size

    if may_reduce and kept < size:
        family = components.family(kept, white, noise_guess=white)
        return replace(family, axes=np.eye(kept, rank), floor=floor)
    family = components.family(size, white, noise_guess=None)
    return replace(family, axes=components.directions[:, :rank], floor=floor)


def _local_spread(scores: GaussianBlock, pooled: StandIn, groups: Array | None) -> float:
    """Half the typical squared distance from a curve to the edge of its neighbourhood.

    Unlike the total variance, it does not grow when clusters move apart. Many small groups
    put that edge in another group, so it is at most the variance of a typical curve's group.
    """
    if isinstance(scores, GridBlock):
        fits = scores.own_fits
    else:
        fits = Residuals(scores, *pooled.cluster(0)).deviation
    stride = int(np.ceil(len(fits) / _REFERENCE))
    sample = fits[::stride]
    edge = min(max(int(_NEIGHBOURHOOD * len(sample)), 2), len(sample) - 1)
    spread = np.median(np.partition(squared_distances(sample, sample), edge)[:, edge]) / 2
    if groups is not None:
        within = [fits[groups == g].var(axis=0).sum() for g in range(groups.max() + 1)]
        spread = min(spread, np.median(np.array(within)[groups]))
    return float(spread)


def _rank_by_bic(
    variances: Array, q: int, floor: float, noise: float, n: float
) -> tuple[int, float]:
    """The rank and the noise variance of a probabilistic PCA in q of these directions."""
    size = len(variances)
    candidates = []
    for rank in range(min(q, _MOST_AXES) + 1):
        rest = variances[rank:].mean() if rank < size else min([noise, *variances])
        rest = max(rest, floor)
        fitted = np.maximum(np.where(np.arange(size) < rank, variances, 0), rest)
        df = q * rank - rank * (rank - 1) / 2
        bic = n * (np.log(fitted) + variances / fitted).sum() + df * np.log(max(n, 2))
        candidates.append((bic, rank, float(rest)))
    _, rank, variance = min(candidates)
    return rank, variance


# A classifier's models


def variants(block: GaussianBlock, layout: Layout, known: Array) -> list[ShrunkStudent]:
    """The families among which a classifier chooses, with the simplest first.

    Classes may differ in directions far too slight to make clusters. So these keep more
    components than the default's model, have a lower floor, and shrink less. Curves whose
    `known` class is -1 help to find the components.
    """
    size = layout.dimension
    parts = split_on_basis(block)
    counts: tuple[int, ...]
    if isinstance(block, GridBlock):
        covariance = np.atleast_2d(np.cov(block.cross, bias=True))
        components = _Components.of(block, block.cross.mean(axis=1), covariance)
        spread = _variance_within_classes(block, known)
        counts, priors = _COMPONENTS_ON_A_GRID, _PRIORS_ON_A_GRID
    else:
        pooled = one_cluster(parts.scores, layout)
        components = _Components.of(block, pooled.mean[0], pooled.covariances()[0])
        spread = components.variances.sum()
        counts, priors = _COMPONENTS_IF_IRREGULAR, _PRIORS_IF_IRREGULAR
    white = remainder_scale(parts, max(components.variances[-1], VARIANCE_FLOOR))

    # With all its columns, a penalised basis would need the penalty.
    most = min(size - 1 if layout.roughness else size, len(block) - 1)
    families = []
    for kept in sorted({min(count, most) for count in counts}):
        noise_guess = max(white, components.variances[kept:].sum() / size)
        family = components.family(kept, white, noise_guess)
        # A curve with few points shows the remainder in its scores.
        floors = dict.fromkeys(max(share * spread, family.noise) for share in _FLOORS)
        for prior, floor in product(priors, floors):
            families.append(replace(family, floor=floor, prior=prior))
    return families


def _variance_within_classes(block: GridBlock, known: Array) -> float:
    """Summed over the coefficients."""
    is_known = known >= 0
    classes = (block.cross[:, known == label] for label in np.unique(known[is_known]))
    return sum(each.var(axis=1).sum() * each.shape[1] for each in classes) / np.sum(is_known)


# All curves as one population


def one_cluster(scores: GaussianBlock, layout: Layout) -> StandIn:
    """A rough fit of `robust_population`, with as many axes as could be kept."""
    n, size = len(scores), scores.lengths.mean()
    rank = min(layout.deviation.shape[1], layout.dimension - 1, _MOST_AXES, n - 2)
    # Below this ν, the likelihood is unbounded at the flat through any rank + 1 curves.
    least_nu = ((rank + 1) * size - n * rank) / (n - rank - 1)
    scores, origin, span = within_deviations(scores, layout)
    model = robust_population(layout.within(span), rank, max(NU, 2 * least_nu))
    parameters = model.start(scores, np.ones((1, len(scores))))
    with suppress(Collapse):
        run = run_em(model, Blocks([scores]), parameters, tol=0.5, max_iter=20)
        parameters = run.parameters
    mean, variance, loadings = model.component.stand_in(parameters.components)
    return StandIn(origin + mean @ span.T, variance, span @ loadings)


def robust_population(layout: Layout, rank: int, nu: float = NU) -> Mixture:
    """One t distribution for all curves, without a penalty."""
    unpenalised = replace(layout, roughness=None)
    covariance = Covariance(max(rank, 0), shared=True)
    component = Student(nu).component(unpenalised, covariance, Structure())
    return Mixture(component, Membership.constant())


def within_deviations(block: Any, layout: Layout) -> tuple[Any, Array, Array]:
    """Where covariates make most columns: least squares' residuals, in the random effects'.

    Returns their block, the (P,) coefficients that were taken off, and the (P, q) span.
    """
    size, q = layout.deviation.shape
    is_wide = layout.has_covariates and size >= max(2 * q, _WIDE)
    if isinstance(block, GridBlock) or not is_wide:
        return block, np.zeros(size), np.eye(size)
    total = RaggedBlock(block.table.sum(axis=1, keepdims=True), block.profile[:1])
    fixed = slice(layout.n_fixed)
    mean = np.zeros(size)
    mean[fixed] = np.linalg.lstsq(total.gram[0, fixed, fixed], total.cross[fixed, 0])[0]
    return block.shifted(mean, layout.deviation), mean, layout.deviation


# The remainders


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


def has_plain_noise(block: GaussianBlock, family: ShrunkStudent | None, groups: Array) -> bool:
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
        wider = split(block, family.centre, family.span)
        left_out = (wider.squares - squares).sum() * dimensions.sum()
        beyond = squares.sum() * (wider.dimensions - dimensions).sum()
        if not 0.4 * beyond <= left_out <= 2 * beyond:
            return False

    by_group = []
    for members in (groups > 0) & (dimensions > 0):
        has_noise = squares[members].sum() > VARIANCE_FLOOR * dimensions[members].sum()
        if members.sum() > 2 and has_noise:
            by_group.append(_wilson_hilferty(squares[members], dimensions[members]))
    if not by_group:
        return True
    z = np.concatenate(by_group)
    log_sd = np.log(np.median(np.abs(z)) / _MEDIAN_OF_NORMAL + 1e-300)
    # The allowance is three standard errors, and a tenth for what is not worth a model.
    return bool(abs(log_sd) < 0.1 + 3.5 / np.sqrt(z.size))


def _wilson_hilferty(squares: Array, dimensions: Array) -> Array:
    """Sums of squares as standard normal values, if they are χ² up to one common scale."""
    variance = 2 / 9 / dimensions
    roots = np.cbrt(squares / dimensions) / (1 - variance)
    return (roots / (np.median(roots) + 1e-300) - 1) * (1 - variance) / np.sqrt(variance)
