"""The closed-form steps, for curves on a grid or with designs of their own."""

from typing import Any, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import StandIn
from fdaclust.core.normal import grid, ragged
from fdaclust.core.normal.statistics import GaussianParameters, GridBlock
from fdaclust.core.structure import Covariance, Layout

GaussianMoments: TypeAlias = grid.GridMoments | ragged.RaggedMoments


def log_density(block: Any, normals: StandIn) -> tuple[Array, Any]:
    """(K, n), and the latent moments."""
    way: Any = grid if isinstance(block, GridBlock) else ragged
    return way.log_density(block, GaussianParameters.of(normals))


def distances(block: Any, normals: StandIn) -> tuple[Array, Array, Any]:
    """δ = r'V⁻¹r, (K, n); log |2πV|, (g, n); and the latent moments."""
    density, latent = log_density(block, normals)
    log_determinant = np.log(2 * np.pi * normals.variance)[:, None] * block.lengths
    log_determinant += latent.log_determinant
    return np.maximum(-2 * density - log_determinant, 0), log_determinant, latent


def moments(
    block: Any,
    posterior: Array,
    latent: Any,
    layout: Layout,
    covariance: Covariance,
    precision: Array | None,
) -> GaussianMoments:
    """The sums under a (K, n) posterior."""
    if isinstance(block, GridBlock):
        return grid.moments(block, posterior, covariance, precision)
    return ragged.moments(
        block, posterior, latent, layout.deviation, covariance.shared, precision
    )


def maximise(
    sums: GaussianMoments, previous: GaussianParameters, layout: Layout, covariance: Covariance
) -> GaussianParameters:
    way: Any = grid if isinstance(sums, grid.GridMoments) else ragged
    return way.maximise(sums, previous, layout, covariance)


def start(
    block: Any,
    posterior: Array,
    near: GaussianParameters | None,
    layout: Layout,
    covariance: Covariance,
) -> GaussianParameters:
    """Fit a given posterior; `near` has as many clusters, but any covariance."""
    if not isinstance(block, GridBlock):
        return ragged.start(block, posterior, near, layout, covariance)
    near = near or GaussianParameters.pooled(len(posterior), layout.dimension)
    return maximise(
        moments(block, posterior, None, layout, covariance, None), near, layout, covariance
    )
