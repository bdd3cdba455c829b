"""The plain state of a fit, and what all its methods derive from that."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from fdaclust._typing import Array
from fdaclust.core.information import Chart
from fdaclust.core.mixture import Mixture
from fdaclust.core.parameters import Parameters
from fdaclust.core.statistics import Block, Statistics
from fdaclust.curves import FunctionalData
from fdaclust.curves.columns import wrap
from fdaclust.design.design import Design
from fdaclust.design.reduce import Reduced, reduce
from fdaclust.design.specification import conform
from fdaclust.results.inference import Inference
from fdaclust.results.record import Record


@dataclass(frozen=True, eq=False)
class Scored:
    """Some curves, reduced under a fit's design, with that fit's parameters."""

    curves: FunctionalData
    statistics: Statistics
    model: Mixture
    parameters: Parameters

    def posterior(self) -> xr.DataArray:
        k = self.parameters.k
        values = self._each(_posterior, np.empty((k, 0))).T
        return over_curves(self.curves, values, "posterior", cluster=np.arange(1, k + 1))

    def labels(self) -> xr.DataArray:
        return over_curves(self.curves, self._each(_labels, np.empty(0, int)), "cluster")

    def log_density(self, scale: float) -> xr.DataArray:
        values = self._each(partial(_log_density, scale=scale), np.empty(0))
        return over_curves(self.curves, values, "log_density")

    def _each(self, function: Callable[..., Array], like: Array) -> Any:
        return self.statistics.lazily(partial(function, self.model, self.parameters), like)


def _posterior(model: Mixture, parameters: Parameters, block: Block) -> Array:
    return np.where(block.lengths > 0, model.posterior(block, parameters), np.nan)


def _labels(model: Mixture, parameters: Parameters, block: Block) -> Array:
    return (model.posterior(block, parameters).argmax(axis=0) + 1) * (block.lengths > 0)


def _log_density(model: Mixture, parameters: Parameters, block: Block, scale: float) -> Array:
    return model.log_density(block, parameters) - block.lengths * np.log(scale)


def over_curves(curves: FunctionalData, values: Any, name: str, **more: Any) -> xr.DataArray:
    """Label an array whose first axis runs over these curves."""
    ids = wrap("curve", curves.ids, {})
    return frozen(xr.DataArray(values, {"curve": ids, **more}, ["curve", *more], name))


def frozen(array: xr.DataArray) -> xr.DataArray:
    """Make an array read-only, so that a cached result cannot be changed."""
    if isinstance(array.data, np.ndarray):
        array.data.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False)
class State:
    """All that is saved of a fit.

    `set_aside` flags the wild curves that the likelihood leaves out, and is None if
    no screen ran. `kept_rows` is None unless rows of the input were dropped. `path`
    holds the parameters at each row of the history.
    """

    data: FunctionalData
    design: Design
    parameters: Parameters
    record: Record
    path: tuple[Parameters, ...]
    set_aside: Array | None
    kept_rows: Array | None

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def with_statistics(self, reduced: Reduced) -> "State":
        """Keep the statistics that fitting made, to spare reading the data again."""
        self.__dict__["reduced"] = reduced
        return self

    @cached_property
    def reduced(self) -> Reduced:
        return reduce(self.design, self.data)

    @cached_property
    def training(self) -> Scored:
        return self._scored(self.data, self.reduced)

    @cached_property
    def used(self) -> Array:
        """Which curves the likelihood counts."""
        observed = self.reduced.observed
        return observed if self.set_aside is None else observed & ~self.set_aside

    @cached_property
    def inference(self) -> Inference:
        chart = Chart(self.training.model, self.parameters)
        data = self.reduced.statistics.where(self.used)
        return Inference(chart, data, np.array(self.record.sizes))

    @cached_property
    def labels(self) -> Array:
        """The cluster of each training curve, from 1, in memory."""
        return self.training.labels().values

    @property
    def used_labels(self) -> Array:
        """`labels`, with 0 for the curves that the likelihood leaves out."""
        return self.labels * self.used

    @property
    def clusters(self) -> Array:
        return np.arange(1, self.parameters.k + 1)

    def score(self, new: Any) -> Scored:
        """New curves under this fit; None means the training curves."""
        if new is None:
            return self.training
        curves = conform(new, self.data, self.design.variables)
        self.design.encode_times(list(curves.domain))
        return self._scored(curves, reduce(self.design, curves))

    def _scored(self, curves: FunctionalData, reduced: Reduced) -> Scored:
        model = reduced.model.with_covariance(self.record.final.covariance)
        return Scored(curves, reduced.statistics, model, self.parameters)
