"""Posteriors, labels and densities of some curves under a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.mixture import Mixture
from fdaclust.core.parameters import Parameters
from fdaclust.design.model_data import ModelData
from fdaclust.results.arrays import over_curves


@dataclass(frozen=True, eq=False)
class Scored:
    """Curves from some `tables`, under a fit whose response has the unit `scale`."""

    data: ModelData
    tables: Sequence[Any]
    model: Mixture
    parameters: Parameters
    scale: float

    @cached_property
    def blocks(self) -> Blocks:
        """As the model fits them."""
        return self.model.prepared(self.data.blocks)

    def block_of(self, response: int) -> Block:
        """All curves of one response in memory, as they were read."""
        blocks = self.data.parts[response].blocks
        return blocks.gather(np.arange(len(blocks)))

    def posterior(self) -> xr.DataArray:
        k = self.parameters.k
        return self._each(
            _posterior, np.empty((k, 0)), "posterior", cluster=np.arange(1, k + 1)
        )

    def labels(self) -> xr.DataArray:
        return self._each(_labels, np.empty(0, int), "cluster")

    def log_density(self) -> xr.DataArray:
        return self._each(partial(_log_density, self.scale), np.empty(0), "log_density")

    def _each(
        self, function: Callable[..., Array], like: Array, name: str, **more: Any
    ) -> xr.DataArray:
        values = self.blocks.lazily(partial(function, self.model, self.parameters), like)
        return over_curves(self.data.subjects.ids, values.T, name, **more)


def _posterior(model: Mixture, parameters: Parameters, block: Block) -> Array:
    return np.where(block.lengths > 0, model.posterior(block, parameters), np.nan)


def _labels(model: Mixture, parameters: Parameters, block: Block) -> Array:
    return (model.posterior(block, parameters).argmax(axis=0) + 1) * (block.lengths > 0)


def _log_density(scale: float, model: Mixture, parameters: Parameters, block: Block) -> Array:
    return model.log_density(block, parameters) - block.lengths * np.log(scale)
