"""The time of an event, under proportional hazards."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement, pairwise
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns, Points
from fdaclust.core.model import Regression, ResponseValues, Support
from fdaclust.core.results import Estimate, Units
from fdaclust.core.structure import Covariance, Layout, Structure
from fdaclust.errors import ModelError, check_count, listing
from fdaclust.families.common import TableParameters
from fdaclust.families.pointwise.base import LinearPredictorFamily
from fdaclust.families.pointwise.counts import beyond_largest, rate
from fdaclust.families.pointwise.model import Pointwise
from fdaclust.families.pointwise.newton import PointBlock, Terms
from fdaclust.families.pointwise.results import PointwiseReporting

# --- The model of an event: one point a subject, whose `bounds` are its exit and any entry.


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


# --- The time of an event, under proportional hazards: h(t) = exp(η) h₀(t), with h₀ by cluster.
#
# Each baseline is measured from its fit to all subjects together, so that η and γ start at 0.


# Of a log shape, from the pooled one. A lone event would take it to infinity; and with delayed
# entry, a shape near 0 could hide any number of events before anyone is seen.
_LOG_SHAPE = -1.5, 3.0
_EVENTS_AN_INTERVAL = 15
_MOST_KNOTS = 30


@dataclass(frozen=True, kw_only=True)
class Hazard(LinearPredictorFamily):
    """Its response is 1 for an event and 0 for censoring."""

    proportional: bool = False
    _pooled: tuple[float, ...] = field(default=(), repr=False)

    ratio_name = "Hazard ratio"

    @abstractmethod
    def terms(self, y: Array, time: Array, eta: Array, *others: Array) -> Terms:
        """y log h(t) - H(t), and its derivatives in η and in each entry of γ."""

    @abstractmethod
    def baseline(self, eta: float, gamma: Array) -> list[tuple[str, float, Array]]:
        """As the summary shows it: labels, values, and their gradients in (η, γ)."""

    @abstractmethod
    def _fitted_to(self, y: Array, exit: Array, entry: Array) -> Self:
        """With the baseline of all subjects together."""

    @property
    def shares_auxiliary(self) -> bool:  # type: ignore[override]
        return self.proportional

    @property
    def support(self) -> Support:
        return Support((0, 1), masses=("no event",))

    def learned_from(self, response: ResponseValues) -> Self:
        exit, entry, *_ = (*response.bounds, 0 * response.bounds[0])
        return self._fitted_to(response.sample(), exit, entry)

    def working_response(self, y: Array, trials: Array) -> Array:
        """Starts and gaps come from the curves: 0 against 1 would always look like a gap."""
        return np.zeros(y.shape)

    def auxiliary_designs(self, y: Array, columns: Columns) -> list[Array]:
        return [np.outer(row, np.ones(len(y))) for row in np.eye(len(self.first_auxiliary(1)))]

    def stepped(
        self, previous: TableParameters, score: Array, curvature: Array, newton_step: Any
    ) -> TableParameters:
        """An entry of γ that presses on its bound stays there, and the others allow for it."""
        gamma, first = previous.auxiliary, previous.mean.shape[1]
        push = score[:, first:].sum(axis=0) if self.proportional else score[:, first:]
        is_free = np.ones(score.shape)
        is_free[:, first:] = (self.bounded(gamma + np.sign(push)) != gamma) | (push == 0)
        curvature = curvature * is_free[:, None] * is_free[:, :, None]
        return previous.moved(newton_step(score * is_free, curvature) * is_free)

    def component(
        self, layout: Layout, covariance: Covariance, structure: Structure
    ) -> Regression:
        layout = replace(layout, has_covariates=False, has_specific_covariates=False)
        return EventModel(self, layout, covariance, structure)

    def _described(self, baseline: str) -> str:
        how = "proportional between clusters" if self.proportional else "by cluster"
        return f"proportional hazards; {baseline}, {how}"


@dataclass(frozen=True, kw_only=True)
class Weibull(Hazard):
    """The default hazard of `Surv()`: its integral is (t / scale)^shape. `family="weibull"`.

    Parameters
    ----------
    proportional
        Whether all clusters have one shape, so that their hazards are proportional.

    Examples
    --------
    >>> formulas = ["log(bili) ~ year + (year | id)", "Surv(futime / 365.25, status == 2) ~ 1"]
    >>> family = [None, fc.families.Weibull(proportional=True)]
    >>> fc.regmix(formulas, fc.datasets.load_pbcseq(), k=2, family=family).df
    12
    """

    name = "weibull"

    def _fitted_to(self, y: Array, exit: Array, entry: Array) -> Self:
        from scipy.optimize import minimize_scalar

        last, events = exit.max(), y.sum()
        logs = np.log(exit[y > 0] / last).sum()

        def exposure(shape: float) -> float:
            return float(np.sum((exit / last) ** shape - (entry / last) ** shape))

        def deviance(x: float) -> float:
            return float(events * (np.log(exposure(np.exp(x))) - x) - np.exp(x) * logs)

        shape = np.exp(minimize_scalar(deviance, bounds=(-3, 5), options={"xatol": 1e-3}).x)
        scale = last * (exposure(shape) / events) ** (1 / shape)
        return replace(self, _pooled=(float(shape), float(scale)))

    def first_auxiliary(self, variance: float) -> Array:
        return np.zeros(1)

    def bounded(self, gamma: Array) -> Array:
        return np.clip(gamma, *_LOG_SHAPE)

    def terms(self, y: Array, time: Array, eta: Array, *others: Array) -> Terms:
        (shape, scale), has_begun = self._pooled, time > 0
        log_time = np.log(np.where(has_begun, time, scale) / scale)
        x = shape * np.exp(others[0]) * log_time
        total = rate(eta + x) * has_begun
        log_hazard = eta + x + others[0] + np.log(shape / scale) - log_time
        return Terms(
            y * log_hazard - total * (1 + beyond_largest(eta + x)),
            [y - total, y * (x + 1) - total * x],
            [-total, -total * x, x * (y - total * (1 + x))],
        )

    def baseline(self, eta: float, gamma: Array) -> list[tuple[str, float, Array]]:
        shape = self._pooled[0] * np.exp(gamma[0])
        scale = self._pooled[1] * np.exp(min(-eta / shape, 500))
        return [
            ("shape", shape, np.array([0, shape])),
            ("scale", scale, scale / shape * np.array([-1, eta])),
        ]

    def describe(self) -> str:
        return self._described("a Weibull baseline")


@dataclass(frozen=True)
class Piecewise(Hazard):
    """A hazard of `Surv()` that is constant between knots: `family="piecewise"`.

    Parameters
    ----------
    knots
        The times at which it changes.
    n_knots
        Or how many, at quantiles of the events' times. By default there are four, or fewer if
        an interval would have under 15 events. With none, the hazard is constant.
    proportional
        Whether all clusters' hazards change alike.

    Examples
    --------
    >>> formulas = ["log(bili) ~ year + (year | id)", "Surv(futime / 365.25, status == 2) ~ 1"]
    >>> family = [None, fc.families.Piecewise([2, 5])]
    >>> fc.regmix(formulas, fc.datasets.load_pbcseq(), k=2, family=family).df
    15
    """

    knots: Any = None
    n_knots: int | None = None

    name = "piecewise"

    def __post_init__(self) -> None:
        if self.n_knots is not None:
            check_count("n_knots", self.n_knots, 0, _MOST_KNOTS)
        if self.knots is not None:
            knots = np.ravel(self.knots)
            is_valid = knots.dtype.kind in "iuf" and np.all(np.diff(knots, prepend=0) > 0)
            if not is_valid or len(knots) > _MOST_KNOTS or self.n_knots is not None:
                raise ModelError(
                    f"knots must be up to {_MOST_KNOTS} positive times that rise. Give those, "
                    "or n_knots alone."
                )
            object.__setattr__(self, "knots", tuple(knots.astype(float).tolist()))

    def _fitted_to(self, y: Array, exit: Array, entry: Array) -> Self:
        """`_pooled` has the first entry, where the hazard starts, and then the log hazards."""
        times, knots = exit[y > 0], self.knots
        if knots is None:
            count = self.n_knots
            count = (
                min(max(len(times) // _EVENTS_AN_INTERVAL - 1, 0), 4)
                if count is None
                else count
            )
            knots = np.unique(
                np.quantile(times, np.arange(1, count + 1) / (count + 1), method="lower")
            )
            knots = knots[knots < times.max()]
        found = replace(self, knots=knots, n_knots=None, _pooled=(float(entry.min()),))
        events = np.bincount(np.searchsorted(knots, times), minlength=len(knots) + 1)
        if not events.all():
            empty = [found._intervals[j] for j in np.flatnonzero(events == 0)]
            raise ModelError(
                f"There is no event in the interval {listing(empty)}. Drop a knot."
            )
        exposure = (found._exposures(exit) - found._exposures(entry)).sum(axis=1)
        return replace(found, _pooled=(*found._pooled, *np.log(events / exposure).tolist()))

    @property
    def _intervals(self) -> list[str]:
        ends = pairwise((self._pooled[0], *self.knots, np.inf))
        return [f"{a:.4g} to {b:.4g}" if b < np.inf else f"after {a:.4g}" for a, b in ends]

    def _exposures(self, time: Array) -> Array:
        """The time spent in each interval, (J, ...)."""
        ends = pairwise((self._pooled[0], *self.knots, np.inf))
        return np.array([np.clip(time, low, high) - low for low, high in ends])

    def first_auxiliary(self, variance: float) -> Array:
        return np.zeros(len(self.knots))

    def bounded(self, gamma: Array) -> Array:
        return np.clip(gamma, -30, 30)

    def terms(self, y: Array, time: Array, eta: Array, *others: Array) -> Terms:
        """Those of a Poisson count in each interval."""
        place, exposures = np.searchsorted(self.knots, time), self._exposures(time)
        value, slopes, totals = np.zeros(()), [], []
        for j, (pooled, own) in enumerate(
            zip(self._pooled[1:], (np.zeros(()), *others), strict=True)
        ):
            log_hazard, event = eta + pooled + own, y * (place == j)
            totals.append(rate(log_hazard) * exposures[j])
            slopes.append(event - totals[j])
            value = value + event * log_hazard - totals[j] * (1 + beyond_largest(log_hazard))
        second: list[Any] = [
            -sum(totals) if b == 0 else -totals[b] if a in (0, b) else np.zeros(1)
            for a, b in combinations_with_replacement(range(len(totals)), 2)
        ]
        return Terms(value, [sum(slopes[1:], slopes[0]), *slopes[1:]], second)

    def baseline(self, eta: float, gamma: Array) -> list[tuple[str, float, Array]]:
        hazards = np.exp(eta + np.add(self._pooled[1:], np.r_[0, gamma]))
        gradients = np.eye(len(hazards))
        gradients[:, 0] = 1
        labels = (f"hazard {each}" for each in self._intervals)
        return list(zip(labels, hazards, hazards[:, None] * gradients, strict=True))

    def describe(self) -> str:
        return self._described(f"a {'piecewise ' * bool(self.knots)}constant baseline")
