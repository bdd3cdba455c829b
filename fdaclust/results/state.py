"""The plain state of a fit, and what all its methods derive from that."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.family import Family
from fdaclust.core.information import Information
from fdaclust.core.parameters import Parameters
from fdaclust.core.stand_in import StandIn
from fdaclust.curves import FunctionalData
from fdaclust.design.arrange import conform
from fdaclust.design.design import Design
from fdaclust.design.reduce import Reduced, reduce
from fdaclust.gaps import groups_of_fit
from fdaclust.results.inference import Inference
from fdaclust.results.record import Record
from fdaclust.results.scoring import Scored
from fdaclust.roles.weights import Weights

_RENUMBERED = "These notes number the clusters as they were before relabelling."


@dataclass(frozen=True, eq=False)
class State:
    """All that is saved of a fit.

    `wild` flags the curves that a screen found, and `set_aside` those of them that the
    likelihood leaves out; both are None if none ran. `kept_rows` is None unless rows of the
    input were dropped. `path` holds the parameters at each row of the history.
    """

    data: FunctionalData
    design: Design
    family: Family
    parameters: Parameters
    record: Record
    path: tuple[Parameters, ...]
    set_aside: Array | None
    kept_rows: Array | None
    wild: Array | None
    weights: Weights | None

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def with_blocks(self, reduced: Reduced) -> "State":
        """Keep the blocks that fitting made, to spare reading the data again."""
        reduced = replace(reduced, blocks=reduced.blocks.lasting())
        if self.family.is_learned:
            reduced = replace(reduced, blocks=reduced.blocks.transformed(self.family.prepare))
        self.__dict__["reduced"] = replace(
            reduced, model=replace(reduced.model, family=self.family)
        )
        return self

    @cached_property
    def reduced(self) -> Reduced:
        return reduce(self.design, self.data, self.family, weights=self.weights)

    @cached_property
    def training(self) -> Scored:
        return self._scored(self.data, self.reduced)

    @cached_property
    def used(self) -> Array:
        """Which curves the likelihood counts."""
        observed = self.reduced.observed
        return observed if self.set_aside is None else observed & ~self.set_aside

    @property
    def information(self) -> Information:
        is_survey = self.weights is not None and not self.weights.are_frequencies
        return Information(self.training.model, self.parameters, is_survey)

    @cached_property
    def inference(self) -> Inference:
        data = self.reduced.blocks.where(self.used)
        return Inference(self.information, data, np.array(self.record.sizes))

    @cached_property
    def labels(self) -> Array:
        """The cluster of each training curve, from 1, in memory."""
        return self.training.labels().values

    @property
    def used_labels(self) -> Array:
        """`labels`, with 0 for the curves that the likelihood leaves out."""
        return self.labels * self.used

    @property
    def sample(self) -> Block:
        """Some of the curves that count, not prepared for a learned family."""
        used = self.used if self.weights is None else self.used & (self.weights.values > 0)
        size, rng = self.record.control.sample_size, np.random.default_rng(0)
        return self.family.unprepared(self.reduced.blocks.where(used).sample(size, rng))

    @cached_property
    def groups(self) -> Array:
        """Each cluster's group, from 0: a gap parts clusters of different groups."""
        found: Any = self.record.groups or (0,)
        if len(found) < self.parameters.k:
            found = groups_of_fit(self.training.model, self.parameters, self.sample)
        return pd.factorize(np.array(found))[0]

    @property
    def in_design(self) -> StandIn:
        return self.family.in_design(self.parameters.components)

    @property
    def clusters(self) -> Array:
        return np.arange(1, self.parameters.k + 1)

    def relabelled(self, order: Array) -> "State":
        """With the clusters in this order, counting from 0."""
        record, parameters = self.record, self.parameters.take(order)
        notes = [*record.notes, _RENUMBERED] if record.notes else []
        record = replace(
            record,
            call=f"{record.call}.relabel({(order + 1).tolist()})",
            sizes=tuple(record.sizes[k] for k in order),
            groups=tuple(record.groups[k] for k in order if record.groups),
            notes=tuple(dict.fromkeys(notes)),
        )
        other = replace(
            self, parameters=parameters, record=record, path=(*self.path[:-1], parameters)
        )
        if "reduced" in self.__dict__:
            other.__dict__["reduced"] = self.reduced  # lazy data may not be there to read again
        return other

    def score(self, new: Any) -> Scored:
        """New curves under this fit; None means the training curves."""
        if new is None or new is self.data:
            return self.training
        curves = conform(new, self.data, self.design)
        self.design.encode_times(list(curves.domain))
        return self._scored(curves, reduce(self.design, curves, self.family))

    def among_training(self, curves: FunctionalData) -> Scored:
        """Some of the training curves."""
        return self._scored(curves, reduce(self.design, curves, self.family))

    def _scored(self, curves: FunctionalData, reduced: Reduced) -> Scored:
        model = reduced.model.with_covariance(self.record.final.covariance)
        return Scored(
            curves, reduced.blocks, model, self.parameters, self.design.standardisation
        )
