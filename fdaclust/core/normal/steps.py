"""Two methods of the normal blocks, for code that knows its curves only as `LeastSquares`."""

from typing import Any

from fdaclust._typing import Array
from fdaclust.core.blocks import StandIn
from fdaclust.core.normal.clusters import GaussianParameters
from fdaclust.core.normal.statistics import LatentFactors
from fdaclust.core.structure import Covariance, Layout


def distances(block: Any, normals: StandIn) -> tuple[Array, Array, LatentFactors]:
    """δ = r'V⁻¹r, (K, n); log |2πV|, (g, n); and the latent moments."""
    return block.distances(normals)


def start(
    block: Any,
    posterior: Array,
    near: GaussianParameters | None,
    layout: Layout,
    covariance: Covariance,
) -> GaussianParameters:
    """Fit a given posterior; `near` has as many clusters, but any covariance."""
    return block.start(posterior, near, layout, covariance)
