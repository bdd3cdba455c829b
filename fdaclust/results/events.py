"""What a fit says of its events: survival, incidence, risk, and their part of the summary.

All events of a fit compete. In one cluster, with Λ_c the cumulative hazard of cause c and
Λ = Σ_c Λ_c, the cumulative incidence of c for someone at risk at time s is

    F_c(t | s) = ∫_s^t exp(Λ(s) - Λ(u)) dΛ_c(u),

and survival is 1 - Σ_c F_c. A subject's risk is Σ_k w_k F_ck(s + horizon | s), where
w_k ∝ π_k f_k(its points up to s) exp(-Λ_k(s)).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns
from fdaclust.core.linalg import normalise_log
from fdaclust.core.structure import FamilyParameters
from fdaclust.curves import FunctionalData, access
from fdaclust.design.arrange import event_times, share_a_clock, tables_of, times_beside
from fdaclust.errors import (
    DataError,
    DataWarning,
    ExtrapolationWarning,
    ModelError,
    counted,
    suggestion,
    warn,
)
from fdaclust.formula.expression import Expression
from fdaclust.results.arrays import frozen, labelled, over_curves
from fdaclust.results.inference import normal_quantile
from fdaclust.results.prediction import Settings, Times
from fdaclust.results.state import NewData, ResponseState, Scored, State
from fdaclust.roles.ids import long_table

_CELLS = 200  # of time, in each of which competing hazards are taken as proportional
_STEP = 1e-5  # of a parameter, for a gradient

_ByCause: TypeAlias = Sequence[FamilyParameters]


def events_of(fit: State) -> dict[str, ResponseState]:
    """A fit's events by name, for a request that needs some."""
    events = ResponseState.events_of(fit)
    if not events:
        raise ModelError("This fit has no event. Add a formula such as 'Surv(time, died) ~ 1'.")
    return events


# Survival and cumulative incidence


class Causes(NamedTuple):
    """All events of a fit, which compete; and the columns of n subjects in each."""

    events: Sequence[ResponseState]
    columns: Sequence[Columns]

    @classmethod
    def at(cls, fit: State, at: Settings | None) -> "Causes":
        """One subject, with covariates from `at` or at their reference."""
        at = at or {}
        events = list(events_of(fit).values())
        covariates = {name for event in events for name in event.design.variables_of_mean}
        for name in at:
            if name not in covariates:
                hint = suggestion(name, covariates) if covariates else "Omit at=."
                raise DataError(f"The hazard has no covariate {name!r}. {hint}")
        columns = []
        for event in events:
            design = event.design
            settings = {name: at[name] for name in at if name in design.variables_of_mean}
            columns.append(design.columns(design.rows_at(np.zeros(1), settings)))
        return cls(events, columns)

    def position_of(self, event: ResponseState) -> int:
        """Which cause it is."""
        return [each.index for each in self.events].index(event.index)

    def hazards(self, times: Array, parameters: _ByCause = ()) -> Array:
        """Λ_c, (cause, K, n, T); by default at the estimate."""
        parameters = parameters or [each.parameters for each in self.events]
        hazards = []
        for event, of_event, columns in zip(self.events, parameters, self.columns, strict=True):
            hazards.append(event.component.cumulative_hazard(of_event, columns, times))
        return np.array(hazards)

    def incidence(self, start: float, times: Array, parameters: _ByCause = ()) -> Array:
        """F_c(times | start), (cause, K, n, T). With one cause, any cells of time are exact."""
        ends = np.maximum(times, start)
        cells = np.linspace(0, 1, _CELLS if len(self.events) > 1 else 1)
        # Cells are finer at the start, where a hazard may be infinite.
        grid = np.union1d(start + (times.max() - start) * cells**2, ends)
        in_cell = np.diff(self.hazards(np.r_[start, grid], parameters))
        total = in_cell.sum(axis=0)
        reaches_cell = np.exp(total - total.cumsum(axis=-1))
        leaves_in_cell = reaches_cell * -np.expm1(-total)
        incidence = (leaves_in_cell * in_cell / (total + 1e-300)).cumsum(axis=-1)
        return incidence[..., np.searchsorted(grid, ends)]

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
        the scale log(-log(1 - F)).
        """
        z = normal_quantile(level)
        _, exits, _ = event_times(self.events[0].design, self.events[0].data)
        grid = np.union1d(times, np.linspace(start, exits.max(), 20))

        def log_log_incidence(parameters: _ByCause) -> Array:
            by_cause = self.incidence(start, grid, parameters)
            incidence = by_cause.sum(axis=0) if cause is None else by_cause[cause]
            if shares is None:
                mean = incidence[:, 0]
            else:
                mean = np.einsum("kn,knt->kt", shares, incidence)
            return np.log(-np.log1p(-np.clip(mean, 1e-300, 1 - 1e-16)))

        centre, error = self._delta_method(log_log_incidence, sandwich)
        # An incidence only rises, so a later upper limit holds for earlier times too.
        upper = np.fmin.accumulate((centre + z * error)[:, ::-1], axis=1)[:, ::-1]
        lower = np.where(np.isnan(error) & ~np.isnan(upper), -np.inf, centre - z * error)
        limits = np.minimum([centre, lower, upper], 50)
        return -np.expm1(-np.exp(limits[..., np.searchsorted(grid, times)]))

    def _delta_method(
        self, function: Callable[[_ByCause], Array], sandwich: bool
    ) -> tuple[Array, Array]:
        """A (K, T) function at the estimate, and its standard errors."""
        estimate = [each.parameters for each in self.events]
        value = function(estimate)
        derivatives = []
        positions = []
        for cause, event in enumerate(self.events):
            free = event.inference.free
            for column in free.positions.T:
                # A cluster depends on its own entry of the column alone, so all move at once.
                moved = list(estimate)
                moved[cause] = free.moved(_STEP * np.isin(np.arange(free.size), column))
                derivatives.append((function(moved) - value) / _STEP)
                positions.append(column + event.first_position)
        inference = self.events[0].fit.inference
        by_cluster = zip(np.transpose(positions), np.stack(derivatives, axis=-1), strict=True)
        errors = [inference.of(at, gradient, sandwich).error for at, gradient in by_cluster]
        return value, np.array(errors)


def survival(
    event: ResponseState, t: Times | None, level: float, sandwich: bool, at: Settings | None
) -> xr.Dataset:
    """The probability of having had no event, with its limits."""
    causes = Causes.at(event.fit, at)
    times = _checked_times(event, t)
    mean, upper, lower = 1 - causes.bands(None, times, level, sandwich)
    return _by_cluster_and_time(event, times, mean=mean, lower=lower, upper=upper)


def incidence(
    event: ResponseState, t: Times | None, level: float, sandwich: bool, at: Settings | None
) -> xr.Dataset:
    """The probability of having had this event first, with its limits."""
    causes = Causes.at(event.fit, at)
    times = _checked_times(event, t)
    mean, lower, upper = causes.bands(causes.position_of(event), times, level, sandwich)
    return _by_cluster_and_time(event, times, mean=mean, lower=lower, upper=upper)


def subjects_of(
    events: Sequence[ResponseState], curves: Sequence[FunctionalData], places: Sequence[Array]
) -> tuple[Causes, Array]:
    """Those who have the covariates of every event, and their places among all subjects."""
    common = places[events[0].index]
    for event in events:
        common = np.intersect1d(common, places[event.index])
    columns = []
    for event in events:
        of_all = event.design.columns(event.design.observations(curves[event.index]))
        columns.append(of_all.take(pd.Index(places[event.index]).get_indexer(common)))
    return Causes(events, columns), common


def _by_cluster_and_time(event: ResponseState, times: Array, **arrays: Array) -> xr.Dataset:
    clusters = event.fit.clusters
    return xr.Dataset(
        {name: labelled(x, None, cluster=clusters, time=times) for name, x in arrays.items()}
    )


def _checked_times(event: ResponseState, t: Times | None, name: str = "t") -> Array:
    """As numbers, with a warning for any beyond the last exit. None spans the follow-up."""
    _, exits, entries = event_times(event.design, event.data)
    if t is None:
        return np.linspace(entries.min(), exits.max(), _CELLS)
    times = np.asarray(t).ravel()
    if times.dtype.kind in "mO":  # durations
        times = event.design.axis.encode(t)
    are_numbers = times.size > 0 and times.dtype.kind in "iuf"
    if not (are_numbers and np.all((times >= 0) & (times < np.inf))):
        raise DataError(f"{name} must be times from 0, in the unit of {event.design.event}.")
    if times.max() > exits.max() * (1 + 1e-9):
        warn(
            f"Some times lie beyond the last exit, at {exits.max():g}. The hazard is continued "
            "there, without support from data.",
            ExtrapolationWarning,
        )
    return times.astype(float)


# The risk of a subject who has had no event so far


def risk(fit: State, new: NewData | None, t: Times, horizon: Times) -> xr.DataArray:
    """See `JointFit.risk`."""
    events = events_of(fit)
    first = next(iter(events.values()))
    starts = _checked_times(first, t)
    horizons = _checked_times(first, horizon, "horizon")
    latest = starts.max() + horizons.max()
    if latest > 0:
        _checked_times(first, latest)  # for its warning

    sources = fit.curves if new is None else tables_of(new, len(fit.curves))
    tables = [None if each is None else long_table(each, fit.id) for each in sources]
    curves = ResponseState.curves_of(fit).values()
    on_the_clock = [each for each in curves if _shares_the_clock(first, each)]
    by_start = []
    for start in starts:
        scored = fit.score(_known_at(fit, tables, on_the_clock, start), in_memory=True)
        by_start.append(_risk_from(fit, scored, start, horizons))

    risks = xr.concat(by_start, pd.Index(starts, name="time")).assign_coords(event=list(events))
    risks = risks.transpose("curve", "time", "horizon", "event")
    if np.asarray(t).ndim == 0:
        risks = risks.isel(time=0, drop=True)
    if len(events) == 1:
        risks = risks.isel(event=0, drop=True)
    return frozen(risks)


def _risk_from(fit: State, scored: Scored, start: float, horizons: Array) -> xr.DataArray:
    """Σ_k w_k F_ck(start + horizon | start), over curve, horizon and event."""
    subjects = scored.data.subjects
    n = len(subjects.ids)
    everyone = scored.blocks.gather(np.arange(n))
    log_prior = scored.model.membership.log_prior(everyone, fit.parameters.logits)
    log_weights = log_prior + np.zeros(n)  # (K, n), even if all share one prior
    for response in ResponseState.curves_of(fit).values():
        if scored.data.curves[response.index]:
            points = scored.block_of(response.index)
            log_density, _ = response.component.log_density(points, response.parameters)
            log_weights[:, subjects.places[response.index]] += log_density

    events = list(events_of(fit).values())
    causes, places = subjects_of(events, scored.data.curves, subjects.places)
    log_survival = -causes.hazards(np.array([start])).sum(axis=0)[..., 0]
    weights, *_ = normalise_log(log_weights[:, places] + log_survival)

    risks = np.full((n, len(horizons), len(events)), np.nan)
    risks[places] = np.einsum(
        "kn,cknt->ntc", weights, causes.incidence(start, start + horizons)
    )
    return over_curves(subjects.ids, risks, "risk", horizon=horizons, event=range(len(events)))


def _shares_the_clock(event: ResponseState, response: ResponseState) -> bool:
    """Whether a curve's times can be compared with the event's; it warns if not."""
    if access.is_lazy(response.data):
        return True
    if share_a_clock(times_beside(event.design, event.data, response.design, response.data)):
        return True
    names = response.data.names
    warn(
        f"{names.time!r} does not seem to count time as {event.design.event} "
        f"does, so every point of {names.value!r} was used. Pass only the "
        "points up to t; or fit with time= naming a column on the event's scale.",
        DataWarning,
    )
    return False


def _known_at(
    fit: State,
    tables: Sequence[pd.DataFrame | None],
    on_the_clock: Sequence[ResponseState],
    start: float,
) -> list[pd.DataFrame | None]:
    """Each response's table, without the points after `start` or the events' outcomes."""
    known = list(tables)
    all_rows = pd.concat([each for each in tables if each is not None], ignore_index=True)
    for event in events_of(fit).values():
        known[event.index] = _with_any_outcome(event, all_rows)
    for response in on_the_clock:
        table = tables[response.index]
        time = response.data.names.time
        if table is not None and time in table:
            is_later = response.design.axis.encode(table[time]) > start + 1e-9 * abs(start)
            known[response.index] = table[~is_later]
    return known


def _with_any_outcome(event: ResponseState, table: pd.DataFrame) -> pd.DataFrame:
    """The subjects' covariates, with a time and a status that only let them be read."""
    design = event.design
    texts = (design.response, *design.extras.bounds)
    outcome = {name for text in texts for name in Expression(text).variables}
    covariates = {*design.variables_of_mean, *event.fit.membership.matrix.variables()}
    values = {name: access.column(event.data, name)[0] for name in outcome - covariates}
    if design.response_levels:
        values[design.names.value] = design.response_levels[0]
    return table.assign(**values)


# What a summary says of an event


def incidence_table(event: ResponseState) -> tuple[str, pd.DataFrame]:
    """A title, and the probability of the event by each of five times within the follow-up."""
    _, exits, entries = event_times(event.design, event.data)
    start = entries.min()
    times = np.linspace(start, np.quantile(exits, 0.95), 6)[1:]
    decimals = 1 - int(np.floor(np.log10(times[0] - start)))  # two digits of the step
    times = times.round(decimals)
    causes = Causes.at(event.fit, None)
    table = pd.DataFrame(
        causes.incidence(start, times)[causes.position_of(event), :, 0],
        index=pd.Index(event.fit.clusters, name="cluster"),
        columns=pd.Index(times, name="time"),
    )
    return f"Probability of {event.design.response_label} by time", table


def describe_counts(event: ResponseState) -> str:
    """As in '312 subjects, 140 events; by cluster 101.3, 38.7'."""
    status, _, _ = event_times(event.design, event.data)
    status = status * event.used
    text = f"{counted(int(event.used.sum()), 'subject')}, {counted(int(status.sum()), 'event')}"
    if event.k > 1:
        by_cluster = status @ event.fit.training.posterior().values[event.places]
        text += f"; by cluster {', '.join(f'{count:.1f}' for count in by_cluster)}"
    return text


def count_exits(fit: State) -> int:
    """The likelihood counts each exit as a point, but a reader would not."""
    events = ResponseState.events_of(fit).values()
    return round(sum(float(event.counts @ event.used) for event in events))


def baseline_terms(response: ResponseState) -> list[str]:
    """The terms that belong to a baseline hazard, and so have no hazard ratio."""
    return ["(Intercept)"] if response.design.event else []


def notes_on_hazard(response: ResponseState) -> list[str]:
    """Footnotes on how to read a hazard's estimates; a curve has none."""
    design = response.design
    if not design.event:
        return []
    notes = []
    has_delayed_entry = len(design.extras.bounds) > 1
    if has_delayed_entry and response.k > 1:
        notes.append(
            "With delayed entry, the log odds and constant proportions are those before "
            "anyone had the event."
        )
    if design.variables_of_mean:
        notes.append("A baseline hazard is that of covariates at 0, or at their first level.")
    return notes
