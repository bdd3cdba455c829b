"""Survival and cumulative incidence by cluster, and the risk of one who is still at risk."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns
from fdaclust.core.linalg import normalise_log
from fdaclust.curves import access
from fdaclust.design.arrange import event_times, share_a_clock, tables_of, times_beside
from fdaclust.errors import (
    DataError,
    DataWarning,
    ExtrapolationWarning,
    ModelError,
    suggestion,
    warn,
)
from fdaclust.formula.expression import Expression
from fdaclust.results.arrays import frozen, over_curves
from fdaclust.results.inference import normal_quantile
from fdaclust.results.state import ResponseState, State
from fdaclust.roles.ids import long_table

_CELLS = 200  # of time, in each of which competing hazards are taken as proportional
_STEP = 1e-5  # of a parameter, for a gradient


def events_of(fit: State) -> dict[str, ResponseState]:
    found = {name: r for name, r in ResponseState.all_of(fit).items() if r.design.event}
    if not found:
        raise ModelError("This fit has no event. Add a formula such as 'Surv(time, died) ~ 1'.")
    return found


def checked_times(event: ResponseState, t: Any, name: str = "t") -> Array:
    """As numbers, with a warning for any beyond the last exit. None spans the follow-up."""
    _, exit, entry = event_times(event.design, event.data)
    if t is None:
        return np.linspace(entry.min(), exit.max(), _CELLS)
    times = np.ravel(t)
    times = event.design.axis.encode(t) if times.dtype.kind in "mO" else times
    if not (
        times.size and times.dtype.kind in "iuf" and np.all((times >= 0) & (times < np.inf))
    ):
        raise DataError(f"{name} must be times from 0, in the unit of {event.design.event}.")
    if times.max() > exit.max() * (1 + 1e-9):
        warn(
            f"Some times lie beyond the last exit, at {exit.max():g}. The hazard is continued "
            "there, without support from data.",
            ExtrapolationWarning,
        )
    return times.astype(float)


class Causes(NamedTuple):
    """All events of a fit, which compete; and the columns of n subjects in each."""

    events: Sequence[ResponseState]
    columns: Sequence[Columns]

    @classmethod
    def at(cls, fit: State, at: Mapping[str, Any] | None) -> "Causes":
        """One subject, with covariates from `at` or at their reference."""
        events, at = list(events_of(fit).values()), at or {}
        known = [each.design.variables_of_mean for each in events]
        for name in set(at).difference(*known):
            hint = suggestion(name, set().union(*known)) if any(known) else "Omit at=."
            raise DataError(f"The hazard has no covariate {name!r}. {hint}")
        rows = (
            each.design.rows_at(np.zeros(1), {n: v for n, v in at.items() if n in own})
            for each, own in zip(events, known, strict=True)
        )
        return cls(events, [e.design.columns(r) for e, r in zip(events, rows, strict=True)])

    def hazards(self, times: Array, parameters: Sequence[Any] = ()) -> Array:
        """Cumulative, (cause, K, n, T)."""
        parameters = parameters or [each.parameters for each in self.events]
        each = zip(self.events, parameters, self.columns, strict=True)
        return np.array([e.component.cumulative_hazard(p, c, times) for e, p, c in each])

    def incidence(self, start: float, times: Array, parameters: Sequence[Any] = ()) -> Array:
        """The probability of each as the first event from `start` on, (cause, K, n, T)."""
        cells = np.linspace(0, 1, _CELLS if len(self.events) > 1 else 1)
        # Cells are finer at the start, where a hazard may be infinite.
        grid = np.union1d(start + (times.max() - start) * cells**2, np.maximum(times, start))
        steps = np.diff(self.hazards(np.r_[start, grid], parameters))
        total = steps.sum(axis=0)
        leaving = np.exp(total - total.cumsum(axis=-1)) * -np.expm1(-total)
        found = (leaving * steps / (total + 1e-300)).cumsum(axis=-1)
        return found[..., np.searchsorted(grid, np.maximum(times, start))]

    def bands(
        self,
        cause: int | None,
        times: Array,
        level: float,
        sandwich: bool,
        start: float = 0,
        shares: Array | None = None,
    ) -> Array:
        """The incidence of one cause or of any, and its limits, (3, K, T).

        It is averaged over the subjects by their (K, n) shares. The delta method works on
        the scale log(-log(1 - p)).
        """
        z, fit = normal_quantile(level), self.events[0].fit
        last = event_times(self.events[0].design, self.events[0].data)[1].max()
        wanted, times = times, np.union1d(times, np.linspace(start, last, 20))

        def linear(parameters: Sequence[Any]) -> Array:
            found = self.incidence(start, times, parameters)
            own = found.sum(axis=0) if cause is None else found[cause]
            mean = own[:, 0] if shares is None else np.einsum("kn,knt->kt", shares, own)
            return np.log(-np.log1p(-np.clip(mean, 1e-300, 1 - 1e-16)))

        at = [each.parameters for each in self.events]
        centre, gradients, positions = linear(at), [], []
        for r, each in enumerate(self.events):
            free = each.inference.free
            for column in free.positions.T:
                # A cluster depends on its own entry of the column alone, so all move at once.
                moved = free.moved(_STEP * np.isin(np.arange(free.size), column))
                gradients.append((linear([*at[:r], moved, *at[r + 1 :]]) - centre) / _STEP)
                positions.append(column + each.first_position)
        pairs = zip(np.transpose(positions), np.stack(gradients, axis=-1), strict=True)
        error = np.array([fit.inference.of(*each, sandwich).error for each in pairs])
        # An incidence only rises, so a later upper limit holds for earlier times too.
        upper = np.fmin.accumulate((centre + z * error)[:, ::-1], axis=1)[:, ::-1]
        lower = np.where(np.isnan(error) & ~np.isnan(upper), -np.inf, centre - z * error)
        limits = np.minimum([centre, lower, upper], 50)
        return -np.expm1(-np.exp(limits[..., np.searchsorted(times, wanted)]))


def probabilities(
    state: ResponseState,
    is_survival: bool,
    t: Any,
    level: float,
    sandwich: bool,
    at: Mapping[str, Any] | None,
) -> xr.Dataset:
    """Of having had no event; or of having had this one first."""
    causes, times = Causes.at(state.fit, at), checked_times(state, t)
    cause = None if is_survival else [each.index for each in causes.events].index(state.index)
    found = causes.bands(cause, times, level, sandwich)
    coords = {"cluster": state.fit.clusters, "time": times}
    return xr.Dataset(
        {
            name: frozen(xr.DataArray(each, coords, list(coords)))
            for name, each in zip(
                ["mean", "lower", "upper"],
                1 - found[[0, 2, 1]] if is_survival else found,
                strict=True,
            )
        }
    )


def risk(fit: State, new: Any, t: Any, horizon: Any) -> xr.DataArray:
    """See `JointFit.risk`."""
    events = events_of(fit)
    first = next(iter(events.values()))
    starts, ahead = checked_times(first, t), checked_times(first, horizon, "horizon")
    if starts.max() + ahead.max() > 0:
        checked_times(first, starts.max() + ahead.max())
    tables = fit.curves if new is None else tables_of(new, len(fit.curves))
    tables = [None if each is None else long_table(each, fit.id) for each in tables]
    follows = [_follows_the_event(first, each) for each in ResponseState.all_of(fit).values()]
    parts = [_risk_at(fit, tables, follows, start, ahead) for start in starts]
    found = xr.concat(parts, pd.Index(starts, name="time")).assign_coords(event=list(events))
    found = found.transpose("curve", "time", "horizon", "event")
    found = found if np.ndim(t) else found.isel(time=0, drop=True)
    return frozen(found if len(events) > 1 else found.isel(event=0, drop=True))


def _follows_the_event(event: ResponseState, other: ResponseState) -> bool:
    """Whether a curve's times can be compared with the event's."""
    if other.design.event or access.is_lazy(other.data):
        return not other.design.event
    if not (
        found := share_a_clock(times_beside(event.design, event.data, other.design, other.data))
    ):
        warn(
            f"{other.data.names.time!r} does not seem to count time as {event.design.event} "
            f"does, so every point of {other.data.names.value!r} was used. Pass only the "
            "points up to t; or fit with time= naming a column on the event's scale.",
            DataWarning,
        )
    return found


def _risk_at(
    fit: State, tables: Sequence[Any], follows: Sequence[bool], start: float, ahead: Array
) -> xr.DataArray:
    responses = list(ResponseState.all_of(fit).values())
    every = pd.concat([each for each in tables if each is not None], ignore_index=True)
    known = []
    for each, table, is_cut in zip(responses, tables, follows, strict=True):
        time = each.data.names.time
        if each.design.event:
            table = _with_any_outcome(each, every)
        elif is_cut and table is not None and time in table:
            table = table[~(each.design.axis.encode(table[time]) > start + 1e-9 * abs(start))]
        known.append(table)
    scored = fit.score(known, in_memory=True)
    subjects, events = scored.data.subjects, [each for each in responses if each.design.event]
    whole = scored.blocks.gather(np.arange(len(subjects.ids)))
    log_weights = (
        scored.model.membership.log_prior(whole, fit.parameters.logits) + 0 * whole.lengths
    )
    for each in responses:
        if not each.design.event and scored.data.curves[each.index]:
            density = each.component.log_density(scored.block_of(each.index), each.parameters)[
                0
            ]
            log_weights[:, subjects.places[each.index]] += density
    causes, places = subjects_of(events, scored.data.curves, subjects.places)
    log_weights = log_weights[:, places] - causes.hazards(np.array([start])).sum(axis=0)[..., 0]
    found = np.full((len(subjects.ids), len(ahead), len(events)), np.nan)
    found[places] = np.einsum(
        "kn,cknt->ntc", normalise_log(log_weights)[0], causes.incidence(start, start + ahead)
    )
    return over_curves(subjects.ids, found, "risk", horizon=ahead, event=np.arange(len(events)))


def _with_any_outcome(event: ResponseState, table: pd.DataFrame) -> pd.DataFrame:
    """The subjects' covariates, with a time and a status that only let them be read."""
    design, needed = event.design, event.fit.membership.matrix.variables()
    outcome = [
        v for x in (design.response, *design.extras.bounds) for v in Expression(x).variables
    ]
    values = {
        name: access.column(event.data, name)[0]
        for name in set(outcome).difference(design.variables_of_mean, needed)
    }
    if levels := design.response_levels:
        values[design.names.value] = levels[0]
    return table.assign(**values)


def subjects_of(
    events: Sequence[ResponseState], curves: Sequence[Any], places: Sequence[Array]
) -> tuple[Causes, Array]:
    """Those who have the covariates of every event, and their places among all subjects."""
    common = places[events[0].index]
    for each in events:
        common = np.intersect1d(common, places[each.index])
    columns = [
        each.design.columns(each.design.observations(curves[each.index])).take(
            pd.Index(places[each.index]).get_indexer(common)
        )
        for each in events
    ]
    return Causes(events, columns), common
