"""The time of an event, under proportional hazards.

In cluster k a subject has the hazard h_k(t) = exp(η) h₀_k(t), with the integral H_k(t), where
η is the linear predictor of the event's formula. It leaves at the time t, with y = 1 for an
event and y = 0 for censoring. So

    log f_k = y log h_k(t) - H_k(t).                                       `Hazard.terms`

An event is thus a response of one point, which `EventModel` fits like any pointwise family
without random effects. The point's `bounds` are its times of exit and of any entry. `Joint`
multiplies f_k by the densities of the subject's curves, so curves and event are linked through
the cluster alone.

A subject who enters late, at t₀, is seen only for having had no event by then. The likelihood
is therefore divided by Σ_k π_k exp(-H_k(t₀)). That sum runs over clusters, so the mixture does
the division; exp(-H_k(t₀)) is f_k for a subject censored at t₀, which `at_entry` supplies.

Each baseline h₀ is measured from its fit to all subjects together, so that η and the baseline's
own parameters γ start at 0.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import combinations_with_replacement, pairwise
from typing import NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.core.blocks import AnyBlock, Columns, Points
from fdaclust.core.model import Regression, ResponseValues, Support
from fdaclust.core.results import Estimate, Units
from fdaclust.core.structure import Covariance, Layout, Structure
from fdaclust.errors import ModelError, check_count, listing
from fdaclust.families.common import TableParameters
from fdaclust.families.pointwise.base import beyond_largest, rate
from fdaclust.families.pointwise.model import NewtonSums, Pointwise
from fdaclust.families.pointwise.newton import PointBlock, Terms
from fdaclust.families.pointwise.predictor import Labelled, LinearPredictorFamily, NewtonStep
from fdaclust.families.pointwise.results import PointwiseReporting

_FIRST_STEPS = 3  # of Newton's method, in a start
# The range of a log shape, from the pooled one. A lone event would take it to infinity; and
# with delayed entry, a shape near 0 could hide any number of events before anyone is seen.
_LOG_SHAPE = -1.5, 3.0
_EVENTS_AN_INTERVAL = 15  # at least, with the default knots
_MOST_DEFAULT_KNOTS = 4
_MOST_KNOTS = 30


# The hazards


@dataclass(frozen=True, kw_only=True)
class Hazard(LinearPredictorFamily):
    """The family of an event. `_pooled` holds the baseline of all subjects together."""

    proportional: bool = False
    _pooled: tuple[float, ...] = field(default=(), repr=False)

    ratio_name = "Hazard ratio"

    @abstractmethod
    def terms(self, y: Array, time: Array, eta: Array, *others: Array) -> Terms:
        """y log h(t) - H(t), and its derivatives in η and in each entry of γ."""

    @abstractmethod
    def baseline(self, eta: float, gamma: Array) -> list[Labelled]:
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
        bounds = response.bounds
        exit = bounds[0]
        entry = bounds[1] if len(bounds) > 1 else np.zeros_like(exit)
        return self._fitted_to(response.sample(), exit, entry)

    def working_response(self, y: Array, trials: Array) -> Array:
        """Starts and gaps come from the curves: 0 against 1 would always look like a gap."""
        return np.zeros(y.shape)

    def auxiliary_designs(self, y: Array, columns: Columns) -> list[Array]:
        """Each entry of γ is a linear predictor of its own."""
        size = len(self.first_auxiliary(1))
        return [np.outer(row, np.ones(len(y))) for row in np.eye(size)]

    def stepped(
        self, previous: TableParameters, score: Array, curvature: Array, newton_step: NewtonStep
    ) -> TableParameters:
        """An entry of γ that presses on its bound stays there, and the others allow for it."""
        gamma = previous.auxiliary
        of_gamma = slice(previous.mean.shape[1], None)
        push = score[:, of_gamma]
        if self.proportional:
            push = push.sum(axis=0)
        has_room = self.bounded(gamma + np.sign(push)) != gamma
        is_free = np.ones(score.shape)
        is_free[:, of_gamma] = has_room | (push == 0)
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
        """`_pooled` has the shape and the scale. Given the shape, the scale is explicit."""
        from scipy.optimize import minimize_scalar

        last = exit.max()  # as the unit of time, it keeps the powers from overflowing
        n_events = y.sum()
        sum_of_logs = np.log(exit[y > 0] / last).sum()

        def exposure(shape: float) -> float:
            return float(np.sum((exit / last) ** shape - (entry / last) ** shape))

        def minus_profile_loglik(log_shape: float) -> float:
            shape = np.exp(log_shape)
            return float(n_events * (np.log(exposure(shape)) - log_shape) - shape * sum_of_logs)

        best = minimize_scalar(minus_profile_loglik, bounds=(-3, 5), options={"xatol": 1e-3})
        shape = np.exp(best.x)
        scale = last * (exposure(shape) / n_events) ** (1 / shape)
        return replace(self, _pooled=(float(shape), float(scale)))

    def first_auxiliary(self, variance: float) -> Array:
        return np.zeros(1)

    def bounded(self, gamma: Array) -> Array:
        return np.clip(gamma, *_LOG_SHAPE)

    def terms(self, y: Array, time: Array, eta: Array, *others: Array) -> Terms:
        """H(t) = exp(η + x), with x = exp(γ) shape log(t / scale) at the pooled values."""
        shape, scale = self._pooled
        gamma = others[0]
        has_begun = time > 0
        log_time = np.log(np.where(has_begun, time, scale) / scale)
        x = shape * np.exp(gamma) * log_time
        cumulative = rate(eta + x) * has_begun
        log_hazard = eta + x + gamma + np.log(shape / scale) - log_time

        value = y * log_hazard - cumulative * (1 + beyond_largest(eta + x))
        first = [y - cumulative, y * (x + 1) - cumulative * x]
        second = [-cumulative, -cumulative * x, x * (y - cumulative * (1 + x))]
        return Terms(value, first, second)

    def baseline(self, eta: float, gamma: Array) -> list[Labelled]:
        pooled_shape, pooled_scale = self._pooled
        shape = pooled_shape * np.exp(gamma[0])
        scale = pooled_scale * np.exp(min(-eta / shape, 500))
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

    knots: ArrayLike | None = None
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
        event_times = exit[y > 0]
        knots = self._knots_for(event_times)
        start = float(entry.min())
        placed = replace(self, knots=knots, n_knots=None, _pooled=(start,))

        events = np.bincount(np.searchsorted(knots, event_times), minlength=len(knots) + 1)
        if not events.all():
            empty = [placed._interval_names[j] for j in np.flatnonzero(events == 0)]
            raise ModelError(
                f"There is no event in the interval {listing(empty)}. Drop a knot."
            )
        exposure = (placed._exposures(exit) - placed._exposures(entry)).sum(axis=1)
        log_hazards = np.log(events / exposure).tolist()
        return replace(placed, _pooled=(start, *log_hazards))

    def _knots_for(self, event_times: Array) -> Array:
        """Those that were given, or else quantiles of the events' times."""
        if self.knots is not None:
            return self._knots
        count = self.n_knots
        if count is None:
            n_intervals = len(event_times) // _EVENTS_AN_INTERVAL
            count = min(max(n_intervals - 1, 0), _MOST_DEFAULT_KNOTS)
        shares = np.arange(1, count + 1) / (count + 1)
        knots = np.unique(np.quantile(event_times, shares, method="lower"))
        return knots[knots < event_times.max()]

    @cached_property
    def _knots(self) -> Array:
        return np.array(self.knots)

    @property
    def _intervals(self) -> list[tuple[float, float]]:
        start = self._pooled[0]
        return list(pairwise([start, *self._knots.tolist(), np.inf]))

    @property
    def _interval_names(self) -> list[str]:
        return [
            f"{low:.4g} to {high:.4g}" if high < np.inf else f"after {low:.4g}"
            for low, high in self._intervals
        ]

    def _exposures(self, time: Array) -> Array:
        """The time spent in each interval, (J, ...)."""
        return np.array([np.clip(time, low, high) - low for low, high in self._intervals])

    def first_auxiliary(self, variance: float) -> Array:
        return np.zeros(len(self._knots))

    def bounded(self, gamma: Array) -> Array:
        return np.clip(gamma, -30, 30)

    def terms(self, y: Array, time: Array, eta: Array, *others: Array) -> Terms:
        """Those of a Poisson count in each interval j, at the log hazard η + pooled_j + γ_j.

        The first interval has no γ, so the predictors are η and then one for each other.
        """
        last_interval = np.searchsorted(self._knots, time)
        exposures = self._exposures(time)
        gammas = (np.zeros(()), *others)

        value = np.zeros(())
        expected = []
        residuals = []
        for j, (pooled, gamma) in enumerate(zip(self._pooled[1:], gammas, strict=True)):
            log_hazard = eta + pooled + gamma
            event = y * (last_interval == j)
            cumulative = rate(log_hazard) * exposures[j]
            value = value + event * log_hazard - cumulative * (1 + beyond_largest(log_hazard))
            expected.append(cumulative)
            residuals.append(event - cumulative)

        # η acts on every interval, and each γ on its own alone.
        first = [reduce(np.add, residuals), *residuals[1:]]
        second = []
        for a, b in combinations_with_replacement(range(len(gammas)), 2):
            if b == 0:
                second.append(-reduce(np.add, expected))
            elif a in (0, b):
                second.append(-expected[b])
            else:
                second.append(np.zeros(1))
        return Terms(value, first, second)

    def baseline(self, eta: float, gamma: Array) -> list[Labelled]:
        hazards = np.exp(eta + np.add(self._pooled[1:], np.r_[0, gamma]))
        gradients = np.eye(len(hazards))
        gradients[:, 0] = 1
        labels = [f"hazard {name}" for name in self._interval_names]
        return list(zip(labels, hazards, hazards[:, None] * gradients, strict=True))

    def describe(self) -> str:
        if self.knots:
            return self._described("a piecewise constant baseline")
        return self._described("a constant baseline")


# The model within a cluster


class EventBlock(PointBlock):
    """One point a subject: its response is y, and its `bounds` are the exit and any entry."""

    @property
    def has_delayed_entry(self) -> bool:
        return len(self.bounds) > 1

    @cached_property
    def at_entry(self) -> "EventBlock":
        """The same subjects, as if censored when they entered."""
        return replace(self, response=np.zeros_like(self.response), bounds=self.bounds[1:])


@dataclass(frozen=True, eq=False)
class EventModel(Pointwise):
    """Its density is from time 0. The mixture allows for entry, which selects clusters."""

    family: Hazard

    def block_of_points(self, points: Points) -> EventBlock:
        y = points.response
        working = np.zeros_like(y)
        return EventBlock(points.lengths, points.profile, *points.columns, y, working)

    def terms_of(self, columns: Columns, y: Array) -> Callable[..., Terms]:
        exit = columns.bounds[0]
        return partial(self.family.terms, y, exit)

    def at_entry(self, block: EventBlock) -> EventBlock | None:
        return block.at_entry if block.has_delayed_entry else None

    def start(
        self, block: PointBlock, posterior: Array, near: TableParameters | None
    ) -> TableParameters:
        """Newton steps from `near`, or else from the baseline of all subjects together."""
        parameters = near
        if parameters is None:
            k = len(posterior)
            parameters = TableParameters(
                mean=np.zeros((k, self.layout.n_fixed)),
                auxiliary=np.zeros((k, self.n_auxiliary)),
                spread=np.zeros((k, 0)),
            )
        for _ in range(_FIRST_STEPS):
            sums = self._given_clusters(block, posterior, parameters)
            parameters = self.maximise(sums, parameters)
        return parameters

    def _given_clusters(
        self, block: AnyBlock, posterior: Array, parameters: TableParameters
    ) -> NewtonSums:
        """Were the clusters known, entry would just take the hazard before it off each."""
        _, derivatives = self.log_density(block, parameters)
        sums = self.moments(block, posterior, derivatives)
        at_entry = self.at_entry(block)
        if at_entry is None:
            return sums
        _, derivatives = self.log_density(at_entry, parameters)
        score, curvature = derivatives(-posterior)
        return sums._replace(score=sums.score + score, curvature=sums.curvature + curvature)

    def covariances(self, identified: int) -> tuple[int, tuple[bool, ...]]:
        return 0, (True,)

    def describe_covariance(self, k: int, effects: str) -> str:
        return ""

    def cumulative_hazard(
        self, parameters: TableParameters, columns: Columns, times: Array
    ) -> Array:
        """H_k(t) is -log f_k for a subject who is censored at t."""
        no_event = np.zeros(len(columns.offset))
        predictors, _ = self.predictors(columns, no_event, parameters)
        over_time = (predictor[..., None] for predictor in predictors)
        return -self.family.terms(np.zeros(()), times, *over_time).value

    def prediction(self, parameters: TableParameters) -> NoReturn:
        raise ModelError(
            "An event has no mean curve or residuals, and is not simulated. Use its "
            "survival(t) and plot(), or the fit's risk()."
        )

    def reporting(self, parameters: TableParameters) -> PointwiseReporting:
        return _EventReporting(self, parameters)


class _EventReporting(PointwiseReporting):
    model: EventModel

    why_unidentified = (
        "That is usual where a cluster has no events, in all or in one interval: its hazard "
        "there is 0, and its survival still holds.",
    )

    def estimates(self, units: Units) -> list[Estimate]:
        """The baselines, at which every covariate is 0."""
        positions = self.model.free_parameters(self.at).positions
        to_intercept = units.to_terms[0]
        estimates = []
        for k, (mean, gamma) in enumerate(zip(self.at.mean, self.at.auxiliary, strict=True)):
            for label, value, slopes in self.model.family.baseline(to_intercept @ mean, gamma):
                gradient = np.r_[slopes[0] * to_intercept, slopes[1:]]
                estimates.append(Estimate("baseline", k, label, value, positions[k], gradient))
        return estimates
