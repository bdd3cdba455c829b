"""Shrunk models among which a classifier chooses.

Classes may differ in directions far too slight to make clusters. So these keep more components
than the default's model, have a lower floor, and shrink less.
"""

from itertools import product
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.normal.statistics import GridBlock
from fdaclust.core.stand_in import VARIANCE_FLOOR
from fdaclust.core.structure import Layout
from fdaclust.families.shrunk.family import ShrunkStudent
from fdaclust.families.shrunk.learn import one_cluster, remainder_scale
from fdaclust.families.shrunk.scores import split, split_on_basis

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
