"""Survival or cumulative incidence by cluster, over its estimate without a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fdaclust._typing import Array
from fdaclust.design.arrange import event_times
from fdaclust.errors import ModelError
from fdaclust.plots import style
from fdaclust.results.events import Causes, events_of, subjects_of
from fdaclust.results.means import as_settings
from fdaclust.results.state import ResponseState

_POINTS = 100
_MOST_AVERAGED = 500  # subjects
_FEWEST_AT_RISK = 3


def plot_survival(
    state: ResponseState, ax: Any, level: float = 0.95, at: Mapping[str, Any] | None = None
) -> Axes:
    """With competing risks, this event's cumulative incidence."""
    fit, events = state.fit, list(events_of(state.fit).values())
    if not state.design.event:
        raise ModelError("Draw this for the event: fit.plot('survival').")
    ax, cause = style.one_axes(ax), [each.index for each in events].index(state.index)
    everyone, places = subjects_of(events, fit.curves, fit.subjects.places)
    weights = fit.training.posterior().values[places].T * (fit.counts * fit.used)[places]
    status, exit, entry = np.stack(
        [np.array(event_times(e.design, e.data))[:, _rows_of(e, places)] for e in events],
        axis=1,
    )
    times = np.linspace(entry[cause].min(), exit[cause].max(), _POINTS)
    if at is None:
        some = slice(None, None, 1 + len(places) // _MOST_AVERAGED)
        causes = Causes(events, [each.take(some) for each in everyone.columns])
        shares = weights[:, some] / weights[:, some].sum(axis=1, keepdims=True)
    else:
        causes, shares = Causes.at(fit, as_settings(at)), None
    fitted, is_alone = (
        causes.bands(cause, times, level, False, times[0], shares),
        len(events) == 1,
    )
    for k, own in enumerate(weights):
        seen, observed = aalen_johansen(status, exit[cause], entry[cause], own, cause)
        is_seen = times <= seen[-1]
        mean, lower, upper = 1 - fitted[:, k] if is_alone else fitted[:, k]
        ax.fill_between(
            times, lower, upper, where=is_seen, color=style.colour(k), alpha=0.15, lw=0
        )
        ax.step(
            seen,
            1 - observed if is_alone else observed,
            where="post",
            color=style.colour(k),
            lw=1,
        )
        ax.plot(times[is_seen], mean[is_seen], **style.line_style(k))
    what, steps = (
        ("Survival", "Kaplan-Meier") if is_alone else ("Cumulative incidence", "Aalen-Johansen")
    )
    title = f"{what} with {100 * level:g}% bands, and {steps} steps"
    if at:
        title += "\nat " + ", ".join(
            f"{name} = {value}" for name, value in as_settings(at).items()
        )
    elif any(each.design.variables_of_mean for each in events):
        title += "\naveraged over each cluster's covariates"
    name = list(events_of(fit))[cause]
    y = f"probability of {'no ' * is_alone}event: {name}"
    style.label(ax, state.design.extras.bounds[0], y, title)
    ax.set_ylim(0, 1.02 if is_alone else min(ax.get_ylim()[1], 1.02))
    counts = weights @ status[cause]
    names = [f"{k + 1} ({count:,.0f})" for k, count in enumerate(counts)]
    style.legend(ax, list(map(style.line_style, range(state.k))), names, "Cluster (events)")
    return ax


def _rows_of(event: ResponseState, places: Array) -> Array:
    order = np.argsort(event.places)
    return order[np.searchsorted(event.places[order], places)]


def aalen_johansen(
    status: Array, exit: Array, entry: Array, weights: Array, cause: int
) -> tuple[Array, Array]:
    """Times, and the weighted incidence of one of (causes, n), while a few are at risk.

    With one cause it is 1 less Kaplan and Meier's estimate.
    """
    times, place = np.unique(exit, return_inverse=True)
    entered = np.bincount(np.searchsorted(times, entry, side="right"), weights, len(times) + 1)
    leaving = np.bincount(place, weights)
    at_risk = entered.cumsum()[:-1] - leaving.cumsum() + leaving
    is_known = at_risk >= min(_FEWEST_AT_RISK * weights.max(), at_risk.max())
    hazards = np.array([np.bincount(place, weights * each) for each in status])[:, is_known]
    hazards = hazards / at_risk[is_known]
    before = np.cumprod(np.r_[1, 1 - hazards.sum(axis=0)])[:-1]
    return np.r_[entry.min(), times[is_known]], np.r_[0, np.cumsum(before * hazards[cause])]
