"""What a call to `regmix` means for its events, and what must be said of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.curves import access
from fdaclust.design.events import event_times, times_beside, warn_of_points_after
from fdaclust.errors import ModelError, listing
from fdaclust.families.names import as_hazard, is_hazard
from fdaclust.fitting.responses import Prepared

_NO_EVENTS = 0.5  # the expected number in a cluster


def with_events(
    arguments: list[dict[str, Any]], are_events: list[bool], given: dict[str, Any]
) -> list[dict[str, Any]]:
    """Each response's arguments, where one value that was `given` for all suits curves alone.

    But one hazard is for the events alone.
    """
    listed, found = [name for name in given if isinstance(given[name], list | tuple)], []
    for own, is_event in zip(arguments, are_events, strict=True):
        if is_event:
            found.append(
                _of_event({n: own[n] for n in own if n in listed or is_hazard(own[n])})
            )
        elif not is_hazard(own["family"]):
            found.append(own)
        elif "family" in listed or not any(are_events):
            raise ModelError("A hazard needs a formula whose response is Surv(time, event).")
        else:
            found.append(own | {"family": None})
    return found


def _of_event(given: dict[str, Any]) -> dict[str, Any]:
    for name in ("covariance", "serial", "shared"):
        if given.get(name) is not None:
            raise ModelError(
                f"An event takes no {name}=, so its entry in that list must be None. For one "
                "shape in all clusters, use family=fc.families.Weibull(proportional=True)."
            )
    family, common = as_hazard(given.get("family")), given.get("common")
    settled = {"covariance": "independent", "shared": True, "serial": None, "time": None}
    return settled | {"family": family, "common": common}


def check_times(responses: Sequence[Prepared]) -> None:
    for event in (each for each in responses if each.design.event):
        for other in responses:
            if not (other.design.event or access.is_lazy(curves := other.given.curves)):
                points = times_beside(event.design, event.given.curves, other.design, curves)
                warn_of_points_after(event.design, curves.names.value, points)


def clusters_without_events(response: Prepared, weights: Array) -> list[str]:
    """A sentence on any such, from its subjects' (K, n) weights in the clusters."""
    counts = weights @ event_times(response.design, response.given.curves)[0]
    if not (numbers := (np.flatnonzero(counts < _NO_EVENTS) + 1).tolist()):
        return []
    return [
        f"Cluster {listing(numbers)} has no events of {response.design.event}, so its hazard "
        "is estimated as 0, and has no shape or errors. The other estimates hold."
    ]
