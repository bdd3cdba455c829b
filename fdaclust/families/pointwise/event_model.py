"""The model of an event: one point a subject, whose `bounds` are its exit and any entry."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.points import Columns, Points
from fdaclust.core.reporting import Estimate, Units
from fdaclust.errors import ModelError
from fdaclust.families.newton import TableParameters
from fdaclust.families.pointwise.blocks import PointBlock
from fdaclust.families.pointwise.model import Pointwise
from fdaclust.families.pointwise.newton import Terms
from fdaclust.families.pointwise.reporting import PointwiseReporting

_FIRST_STEPS = 3


class EventBlock(PointBlock):
    @cached_property
    def at_entry(self) -> "EventBlock":
        """The subjects as they were when they entered: without the event."""
        return replace(self, response=0 * self.response, bounds=self.bounds[1:])


@dataclass(frozen=True, eq=False)
class EventModel(Pointwise):
    """Its density is from time 0. The mixture allows for entry, which selects clusters."""

    def block_of_points(self, points: Points) -> EventBlock:
        y = points.response
        return EventBlock(points.lengths, points.profile, *points.columns, y, 0 * y)

    def at_entry(self, block: EventBlock) -> EventBlock | None:
        return block.at_entry if len(block.bounds) > 1 else None

    def terms_of(self, columns: Columns, y: Array) -> Callable[..., Terms]:
        return partial(self.family.terms, y, columns.bounds[0])

    def start(self, block: Any, posterior: Array, near: Any) -> TableParameters:
        k, sizes = len(posterior), (self.layout.n_fixed, len(self._first_auxiliary(1)), 0)
        parameters = near or TableParameters(*(np.zeros((k, size)) for size in sizes))
        parts = [(block, posterior), (self.at_entry(block), -posterior)]
        for _ in range(_FIRST_STEPS):
            moments = [
                self.moments(each, weights, self.log_density(each, parameters)[1])
                for each, weights in parts
                if each
            ]
            parameters = self.maximise(list(map(sum, zip(*moments, strict=True))), parameters)
        return parameters

    def covariances(self, identified: int) -> tuple[int, tuple[bool, ...]]:
        return 0, (True,)

    def describe_covariance(self, k: int, effects: str) -> str:
        return ""

    def cumulative_hazard(
        self, parameters: TableParameters, columns: Columns, times: Array
    ) -> Array:
        no_event = np.zeros(len(columns.offset))
        predictors = self.linear(columns, no_event, parameters)[0]
        return -self.family.terms(0, times, *(each[..., None] for each in predictors)).value

    def prediction(self, parameters: TableParameters) -> Any:
        raise ModelError(
            "An event has no mean curve or residuals, and is not simulated. Use its "
            "survival(t) and plot(), or the fit's risk()."
        )

    def reporting(self, parameters: TableParameters) -> PointwiseReporting:
        return _EventReporting(self, parameters)


class _EventReporting(PointwiseReporting):
    why_unidentified = (
        "That is usual where a cluster has no events, in all or in one interval: its hazard "
        "there is 0, and its survival still holds.",
    )

    def estimates(self, units: Units) -> list[Estimate]:
        """The baselines, at which every covariate is 0."""
        positions, rows = self.model.free_parameters(self.at).positions, []
        intercept = units.to_terms[0]
        for k, (mean, gamma, _) in enumerate(zip(*self.at, strict=True)):
            for label, value, slope in self.model.family.baseline(intercept @ mean, gamma):
                gradient = np.r_[slope[0] * intercept, slope[1:]]
                rows.append(Estimate("baseline", k, label, value, positions[k], gradient))
        return rows
