"""Attach known classes to a matrix of curves."""

import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData
from fdaclust.curves.columns import variable


def labelled(values: Array, times: Array, labels: Array) -> FunctionalData:
    """Curves on one grid, with the covariate `label`."""
    dataset: xr.Dataset = FunctionalData.from_wide(values, times).dataset
    return FunctionalData(dataset.assign(label=variable("curve", labels)))
