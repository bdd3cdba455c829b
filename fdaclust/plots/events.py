"""Survival or cumulative incidence by cluster, over its estimate without a model.

That is Aalen and Johansen's, with each subject weighted by its posterior. At an exit time t,
let r(t) be the weight at risk, d_c(t) that of the events of cause c, and d(t) that of all:

    S(t)   = the product over u <= t of 1 - d(u) / r(u)
    F_c(t) = the sum over u <= t of S(just before u) d_c(u) / r(u)

With one cause, 1 - F is Kaplan and Meier's estimate of survival.
"""

import numpy as np
from matplotlib.axes import Axes

from fdaclust._typing import Array
from fdaclust.design.arrange import event_times
from fdaclust.errors import ModelError
from fdaclust.plots import style
from fdaclust.results.events import Causes, events_of, subjects_of
from fdaclust.results.means import as_settings
from fdaclust.results.prediction import Settings
from fdaclust.results.state import ResponseState

_POINTS = 100  # along a fitted line
_MOST_AVERAGED = 500  # subjects
_FEWEST_AT_RISK = 3


def plot_survival(
    state: ResponseState,
    ax: Axes | None,
    level: float = 0.95,
    at: Settings | None = None,
) -> Axes:
    """With competing risks, this event's cumulative incidence."""
    fit = state.fit
    by_name = events_of(fit)
    name = fit.names[state.index]
    if name not in by_name:
        raise ModelError("Draw this for the event: fit.plot('survival').")
    ax = style.one_axes(ax)
    events = list(by_name.values())
    cause = list(by_name).index(name)
    everyone, places = subjects_of(events, fit.curves, fit.subjects.places)
    weights = fit.training.posterior().values[places].T * (fit.counts * fit.used)[places]
    status, exit, entry = np.stack([_follow_up(event, places) for event in events], axis=1)

    times = np.linspace(entry[cause].min(), exit[cause].max(), _POINTS)
    if at is None:
        # Each cluster's line is the mean over the covariates of its members.
        some = slice(None, None, 1 + len(places) // _MOST_AVERAGED)
        causes = Causes(events, [columns.take(some) for columns in everyone.columns])
        shares = weights[:, some] / weights[:, some].sum(axis=1, keepdims=True)
    else:
        causes = Causes.at(fit, as_settings(at))
        shares = None
    fitted = causes.bands(cause, times, level, False, times[0], shares)

    shows_survival = len(events) == 1
    for index in range(state.k):
        steps, observed = aalen_johansen(
            status, exit[cause], entry[cause], weights[index], cause
        )
        band = fitted[:, index]
        if shows_survival:
            band = 1 - band
            observed = 1 - observed
        mean, lower, upper = band
        is_seen = times <= steps[-1]
        colour = style.colour(index)
        ax.fill_between(times, lower, upper, where=is_seen, color=colour, alpha=0.15, lw=0)
        ax.step(steps, observed, where="post", color=colour, lw=1)
        ax.plot(times[is_seen], mean[is_seen], **style.line_style(index))

    if shows_survival:
        title = f"Survival with {100 * level:g}% bands, and Kaplan-Meier steps"
        y = f"probability of no event: {name}"
        ax.set_ylim(0, 1.02)
    else:
        title = f"Cumulative incidence with {100 * level:g}% bands, and Aalen-Johansen steps"
        y = f"probability of event: {name}"
        ax.set_ylim(0, min(ax.get_ylim()[1], 1.02))
    style.label(ax, state.design.extras.bounds[0], y, title + _covariates_note(events, at))
    n_events = weights @ status[cause]
    names = [f"{label} ({count:,.0f})" for label, count in enumerate(n_events, 1)]
    looks = [style.line_style(index) for index in range(state.k)]
    style.legend(ax, looks, names, "Cluster (events)")
    return ax


def aalen_johansen(
    status: Array, exit: Array, entry: Array, weights: Array, cause: int
) -> tuple[Array, Array]:
    """Times, and the incidence of one cause there, for as long as a few are at risk.

    `status` is (causes, n), and the other arrays are (n,).
    """
    times, time_of_exit = np.unique(exit, return_inverse=True)
    first_time_at_risk = np.searchsorted(times, entry, side="right")
    entering = np.bincount(first_time_at_risk, weights, len(times) + 1)
    leaving = np.bincount(time_of_exit, weights)
    at_risk = entering.cumsum()[:-1] - leaving.cumsum() + leaving
    has_enough = at_risk >= min(_FEWEST_AT_RISK * weights.max(), at_risk.max())

    events = np.array([np.bincount(time_of_exit, weights * of_cause) for of_cause in status])
    hazards = events[:, has_enough] / at_risk[has_enough]
    survival_before = np.cumprod(np.r_[1, 1 - hazards.sum(axis=0)])[:-1]
    incidence = np.cumsum(survival_before * hazards[cause])
    return np.r_[entry.min(), times[has_enough]], np.r_[0, incidence]


def _follow_up(event: ResponseState, places: Array) -> Array:
    """The status, exit and entry of the subjects at `places`, (3, n)."""
    order = np.argsort(event.places)
    rows = order[np.searchsorted(event.places[order], places)]
    return np.array(event_times(event.design, event.data))[:, rows]


def _covariates_note(events: list[ResponseState], at: Settings | None) -> str:
    """A further line for the title, if the fitted lines depend on covariates."""
    if at:
        settings = [f"{name} = {value}" for name, value in as_settings(at).items()]
        return "\nat " + ", ".join(settings)
    if any(event.design.variables_of_mean for event in events):
        return "\naveraged over each cluster's covariates"
    return ""
