"""Compare fits, test the number of clusters, and judge how stable they are."""

from fdaclust.comparison.bootstrap import BootstrapTest, bootstrap_lrt
from fdaclust.comparison.resampling import stability
from fdaclust.comparison.tables import BasisChoice, choose_basis, compare

__all__ = [
    "BasisChoice",
    "BootstrapTest",
    "bootstrap_lrt",
    "choose_basis",
    "compare",
    "stability",
]
