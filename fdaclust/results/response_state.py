"""One response of a fit's state."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fdaclust._typing import Array
from fdaclust.core.blocks import Blocks
from fdaclust.core.component import Regression
from fdaclust.core.predictive import Prediction
from fdaclust.core.reporting import Reporting, Units
from fdaclust.curves import FunctionalData
from fdaclust.design.design import Design
from fdaclust.results.inference import Inference
from fdaclust.results.state import State


@dataclass(frozen=True, eq=False)
class ResponseState:
    """Its arrays run over the curves that have this response."""

    fit: State
    index: int = 0

    @classmethod
    def all_of(cls, fit: State) -> dict[str, "ResponseState"]:
        return {name: cls(fit, r) for r, name in enumerate(fit.names)}

    @property
    def data(self) -> FunctionalData:
        return self.fit.responses[self.index].curves

    @property
    def design(self) -> Design:
        return self.fit.responses[self.index].design

    @property
    def k(self) -> int:
        return self.fit.parameters.k

    @property
    def places(self) -> Array:
        """Those of its curves among the subjects."""
        return self.fit.subjects.places[self.index]

    @property
    def blocks(self) -> Blocks:
        """As they were read."""
        return self.fit.training.data.parts[self.index].blocks

    @property
    def observed(self) -> Array:
        return self.fit.training.data.parts[self.index].observed

    @property
    def used(self) -> Array:
        return self.fit.used[self.places] & self.observed

    @property
    def labels(self) -> Array:
        return self.fit.labels[self.places]

    @property
    def used_labels(self) -> Array:
        return self.labels * self.used

    @property
    def counts(self) -> Array:
        return self.fit.counts[self.places]

    @cached_property
    def lengths(self) -> Array:
        return self.blocks.collect(lambda block: block.lengths)

    # The model

    @property
    def component(self) -> Regression:
        return self._models[self.index][0]

    @property
    def parameters(self) -> Any:
        return self._models[self.index][1]

    @cached_property
    def prediction(self) -> Prediction:
        return self.component.prediction(self.parameters)

    @cached_property
    def reporting(self) -> Reporting:
        return self.component.reporting(self.parameters)

    @cached_property
    def inference(self) -> Inference:
        whole = self.fit.inference
        return whole.of_response(*whole.free.of_response(self.index))

    @property
    def first_position(self) -> int:
        """That of its free parameters among the fit's."""
        return self.fit.inference.free.of_response(self.index)[1]

    @property
    def lost_df(self) -> Array:
        """By smooth term and cluster."""
        *before, own = (
            len(each.design.fixed.penalties) for each in self.fit.responses[: self.index + 1]
        )
        return self.fit.lost_df[sum(before) :][:own]

    @property
    def units(self) -> Units:
        design, extras = self.design, self.design.extras
        # The design is orthonormal over the curves as they stand, whatever their weights.
        mean_length = self.lengths[self.observed if self.fit.weights else self.used].mean()
        terms, to_terms = design.to_random_effects
        return Units(
            scale=design.scale,
            time=design.time_span,
            mean_length=mean_length,
            terms=terms,
            to_terms=to_terms,
            are_named=bool(len(design.random)),
            auxiliary_terms=extras.auxiliary.labels,
            to_auxiliary=extras.auxiliary.to_textbook @ extras.scaling,
        )

    @cached_property
    def _models(self) -> Any:
        return self.fit.component.by_response(self.fit.parameters.components)
