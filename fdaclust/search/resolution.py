"""How fine the means of smooth terms must be, and how smooth the curves' deviations may be.

Both are judged on the Gaussian stand-in of a sample.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks, masked
from fdaclust.core.em import run_em
from fdaclust.core.mixture import Collapse
from fdaclust.core.stand_in import LeastSquares
from fdaclust.core.structure import Layout
from fdaclust.families.shrunk.learn import robust_population, within_deviations

_COUNTS = (2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 32, 42, 54, 70)
_RANK = 4  # the leading components, by which the smoothness of all is judged
_SIGNIFICANCE = 1e-3


def too_coarse(sample: Block, layout: Layout, groups: Array) -> list[bool]:
    """For each smooth term, whether the means of (K, n) groups use its roughest quarter.

    It is a score test whose variance is that of the curves' own scores, so that correlated
    noise does not mislead it.
    """
    from scipy.special import chdtrc

    groups = groups[groups.any(axis=1)]
    size, found = layout.n_fixed, []
    for term in layout.roughness.terms if layout.roughness else ():
        count = -(-len(term.root) // 4)
        axes = np.linalg.svd(term.root[:, :size])[2].T
        # Means are measured from the pooled fit, which has its own part in those directions.
        origin = -np.linalg.lstsq(term.root[:count], term.offset[:count])[0]
        z = np.concatenate(
            [
                _scores(masked(sample, own > 0).least_squares, origin, axes, count)
                for own in groups
            ]
        )
        found.append(bool(z @ z > 2 * len(z) and chdtrc(len(z), z @ z) < _SIGNIFICANCE))
    return found


def _scores(curves: LeastSquares, origin: Array, axes: Array, count: int) -> Array:
    """Standardised, for the first `count` axes, at the least-squares fit along the others."""
    n, size = len(curves), len(axes)
    gram = axes.T @ curves.gram[:, :size, :size] @ axes
    cross = (curves.cross.T - curves.gram @ origin)[:, :size] @ axes
    tested, rest, mean = slice(count), slice(count, None), gram.mean(axis=0)
    inverse = np.linalg.pinv(mean[rest, rest], hermitian=True)
    fit = inverse @ cross[:, rest].mean(axis=0)
    score = cross - gram[:, :, rest] @ fit
    score = score[:, tested] - score[:, rest] @ inverse @ mean[rest, tested]
    # A few curves tell little of their spread, so that of white noise counts as two more.
    squares = curves.rss((origin + np.pad(axes[:, rest] @ fit, (0, len(origin) - size)))[None])
    of_noise = max(squares.sum(), 0) / curves.lengths.sum() * mean.diagonal()[tested]
    variance = (n * score.var(axis=0) + 2 * of_noise) / (n + 1)
    return score.sum(axis=0) / np.sqrt(n * variance + 1e-300)


def count_smooth_functions(sample: Block, layout: Layout, least: int) -> int:
    """In how many of the smoothest functions curves differ from each other, by BIC.

    The `layout` has all of them, the smoothest first.
    """
    (curves, _, span), found = within_deviations(sample.least_squares, layout), {}
    layout, most = layout.within(span), layout.deviation.shape[1]
    data, n = Blocks([curves]), len(curves)
    for count in [*(each for each in _COUNTS if least <= each < most), most]:
        rank = min(_RANK, count, int(curves.lengths.max()) - 1, n - 2)
        model = robust_population(replace(layout, deviation=layout.deviation[:, :count]), rank)
        with suppress(Collapse):
            start = model.start(curves, np.ones((1, n)))
            fit = run_em(model, data, start, tol=1, max_iter=12)
            found[count] = fit.criterion("bic")
        if found and list(found).index(min(found, key=found.__getitem__)) < len(found) - 3:
            break
    return min(found, key=found.__getitem__, default=most)
