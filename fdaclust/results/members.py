"""The curves of each cluster: a sample of them, and the times that they cover."""

import numpy as np

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.schema import starts_of
from fdaclust.limits import MOST_DRAWN
from fdaclust.results.response_state import ResponseState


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


def time_ranges(
    state: ResponseState, curves: FunctionalData, labels: Array
) -> list[tuple[float, float] | None]:
    """The times that each cluster's members cover; its mean is unknown elsewhere."""
    if access.is_lazy(curves):
        positions, curves = sample_by_cluster(state)
        labels = labels[positions]
    times = state.design.axis.encode(access.stored(curves, curves.names.time))
    starts = np.zeros(len(curves), int) if access.on_grid(curves) else starts_of(curves.lengths)
    first, last = times[starts], times[starts + curves.lengths - 1]
    members = (labels == cluster for cluster in state.fit.clusters)
    return [(first[m].min(), last[m].max()) if m.any() else None for m in members]
