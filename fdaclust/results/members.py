"""The curves of each cluster: a sample of them, and the times that they cover."""

from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.schema import starts_of
from fdaclust.limits import MOST_DRAWN
from fdaclust.results.response_state import ResponseState

_ENOUGH = 5  # curves


def sample_by_cluster(state: ResponseState) -> tuple[Array, FunctionalData]:
    """The positions of the curves to draw, and those curves. Small clusters get some."""
    labels, rng = state.used_labels, np.random.default_rng(0)
    observed = state.observed
    share = min(1.0, MOST_DRAWN / observed.sum())
    chosen = []
    for cluster in range(state.k + 1):
        members = np.flatnonzero((labels == cluster) & observed)
        count = min(max(round(share * len(members)), 10), len(members))
        chosen.append(rng.choice(members, count, replace=False))
    positions = np.sort(np.concatenate(chosen))
    return positions, access.loaded(state.data.isel(positions))


class Span(NamedTuple):
    """The first and the last time of each of a cluster's curves."""

    first: Array
    last: Array

    @property
    def ends(self) -> tuple[float, float]:
        """Its mean is unknown beyond them."""
        return self.first.min(), self.last.max()

    def is_well_seen(self, times: Array, reach: float) -> Array:
        """Whether more than a few of the curves come within `reach` of each time."""
        started = np.searchsorted(np.sort(self.first), times + reach, side="right")
        ended = np.searchsorted(np.sort(self.last), times - reach)
        return started - ended >= min(_ENOUGH, len(self.first) / 2)


def spans(state: ResponseState, curves: FunctionalData, labels: Array) -> list[Span | None]:
    """Of each cluster that has members."""
    if access.is_lazy(curves):
        positions, curves = sample_by_cluster(state)
        labels = labels[positions]
    times = state.design.axis.encode(access.stored(curves, curves.names.time))
    starts = np.zeros(len(curves), int) if access.on_grid(curves) else starts_of(curves.lengths)
    first, last = times[starts], times[starts + curves.lengths - 1]
    members = (labels == cluster for cluster in state.fit.clusters)
    return [Span(first[m], last[m]) if m.any() else None for m in members]
