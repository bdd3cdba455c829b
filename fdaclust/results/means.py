"""The clusters' mean curves, their derivatives and their bands.

A confidence band is Wald's, m(t) ± z se(t), with se by the delta method. It is made on a scale
where that suits, and then mapped to the scale shown. A prediction band has two quantiles of an
observation of a new curve.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.bases.simple import STEP, differences
from fdaclust.core.blocks import Columns
from fdaclust.core.results import Prediction
from fdaclust.core.structure import FamilyParameters
from fdaclust.errors import DataError, ModelError, check_choice, check_count
from fdaclust.results.inference import normal_quantile
from fdaclust.results.prediction import Scale, Settings, Times, resolve_times, tails
from fdaclust.results.state import ResponseState

# What is subtracted from a mean: that at other covariates, or that of a cluster.
Versus: TypeAlias = Settings | int | None
_Result = TypeVar("_Result", xr.DataArray, xr.Dataset)

_DERIVATIVES = ["", "slope of ", "curvature of "]
_NAMES_IN_RESULTS = ("cluster", "time", "mean", "lower", "upper")


class _Linearised(NamedTuple):
    """A curve, with its gradient in some free parameters; `undo` leads to the scale shown."""

    centre: Array
    positions: Array
    gradient: Array
    undo: Callable[[Array], Array] = np.asarray


class Means:
    """The clusters' means, or a derivative of them, at some times and covariates."""

    def __init__(
        self,
        state: ResponseState,
        t: Times | None,
        at: Settings | None = None,
        scale: str = "response",
        derivative: int = 0,
    ) -> None:
        design = state.design
        self.state = state
        self.scale = Scale.of(state, scale)
        self.derivative = check_count("derivative", derivative, 0, 2)
        self._request = (t, at, scale)
        times, self._time_labels = resolve_times(state, t)
        # The design's columns; for a derivative, also their first two derivatives in time.
        if self.derivative:
            self._columns = design.derivatives(times, at)
        else:
            self._columns = [design.columns(design.rows_at(times, at))]
        self._support = state.component.family.support
        # Whether the curve is linear in the coefficients: before `scale` acts, and after.
        self._has_linear_centre = self.scale.is_link or not self._support.has_link
        self._is_linear = self._has_linear_centre and not self.scale.function

    @property
    def label(self) -> str:
        """As in 'slope of median y'."""
        median = "median " if self.scale.function else ""
        return _DERIVATIVES[self.derivative] + median + self.scale.label

    # Curves

    def curves(self, versus: Versus = None) -> xr.DataArray:
        """Over cluster and time."""
        values = np.array([self.of_cluster(k) for k in range(self.state.k)])
        label = self.label
        if versus is not None:
            other, clusters = self._subtracted(versus)
            values -= [other.of_cluster(k) for k in clusters]
            label = f"difference in {label}"
        coords = {"cluster": self.state.fit.clusters, "time": self._time_labels}
        attrs = {"statistic": self.scale.statistic}
        return xr.DataArray(values, coords, list(coords), label, attrs)

    def of_cluster(self, k: int, parameters: FamilyParameters | None = None) -> Array:
        """Over all its curves; with other `parameters`, for their effect on it."""
        state = self.state
        model = state.component.prediction(parameters) if parameters else state.prediction
        if self._is_linear or not self.derivative:
            return self.scale(self._centre(model, k, self._columns[self.derivative]))
        step = STEP * state.design.time_span
        around = [self.scale(self._centre(model, k, self._later(h))) for h in (-step, 0, step)]
        return differences(around, step)[self.derivative]

    def _centre(self, model: Prediction, k: int, columns: Columns) -> Array:
        predictive = model.predictive(k, columns)
        if self._has_linear_centre:
            return self.state.design.scale * predictive.linear
        return predictive.quantile(0.5) if self.scale.function else predictive.mean

    def _later(self, h: float) -> Columns:
        """The columns at the times t + h, by Taylor's series."""
        series = zip(*self._columns, strict=True)
        return Columns(*(x + h * slope + h * h / 2 * bend for x, slope, bend in series))

    def _subtracted(self, versus: Versus) -> tuple["Means", list[int]]:
        """The means that are subtracted, and from each cluster which of theirs."""
        n_clusters = self.state.k
        if not isinstance(versus, Mapping) and np.asarray(versus).ndim == 0:
            reference = check_count("The cluster in versus", versus, 1, n_clusters) - 1
            return self, [reference] * n_clusters
        t, at, scale = self._request
        other_settings = {**(at or {}), **as_settings(versus)}
        other = Means(self.state, t, other_settings, scale, self.derivative)
        return other, list(range(n_clusters))

    # Bands

    def bands(
        self,
        kind: str,
        level: float,
        sandwich: bool,
        simultaneous: bool = False,
        versus: Versus = None,
    ) -> xr.Dataset:
        """`mean`, `lower` and `upper`, over cluster and time."""
        check_choice("kind", kind, ["confidence", "prediction"])
        if kind == "prediction" and (self.derivative or self.scale.is_link):
            raise ModelError(
                "A prediction band is of observations, which have no derivative or link scale. "
                "Use kind='confidence'."
            )
        if kind == "prediction" and (simultaneous or versus is not None):
            raise ModelError(
                "Only a confidence band can be simultaneous or of a difference. Drop one."
            )
        z = normal_quantile(level)
        mean = self.curves(versus)
        inference = self.state.inference
        limits = []
        for k in range(self.state.k):
            if kind == "prediction":
                error = inference.of_mean(k, self._columns[0].rows, sandwich).error
                limits.append(self.central_range(k, level, error**2))
                continue
            curve = self._for_wald(k) if versus is None else self._difference(k, versus)
            centre, positions, gradient, undo = curve
            if simultaneous:
                z = inference.simultaneous_quantile(positions, gradient, level, sandwich)
            error = inference.of(positions, gradient, sandwich).error
            limits.append(undo(centre + np.outer([-z, z], error)))
        lower, upper = (mean.copy(data=each) for each in np.swapaxes(limits, 0, 1))
        return xr.Dataset({"mean": mean, "lower": lower, "upper": upper}, attrs=mean.attrs)

    def central_range(self, k: int, level: float, variance: Array | None = None) -> Array:
        """The limits of an observation, allowing for this variance of the linear predictor."""
        predictive = self.state.prediction.predictive(k, self._columns[0])
        if variance is not None:
            predictive = predictive.widened(variance)
        quantiles = np.array([predictive.quantile(share) for share in tails(level)])
        return self.scale(self.state.design.scale * quantiles)

    # Gradients, for the delta method

    def _for_wald(self, k: int) -> _Linearised:
        """On the scale that suits Wald's limits; for a bounded mean, that is the whole line."""
        if self._has_linear_centre and not self.derivative:
            return self._linear(k)._replace(undo=self.scale)
        limits = self._support.limits
        is_bounded = np.isfinite(limits).any()
        if self.derivative or self.scale.function or not is_bounded:
            return self._as_shown(k)
        unbounded = self._by_differences(k, partial(to_whole_line, limits=limits))
        return unbounded._replace(undo=partial(from_whole_line, limits=limits))

    def _difference(self, k: int, versus: Versus) -> _Linearised:
        other, clusters = self._subtracted(versus)
        first = self._as_shown(k)
        second = other._as_shown(clusters[k])
        return _Linearised(
            centre=first.centre - second.centre,
            positions=np.r_[first.positions, second.positions],
            gradient=np.hstack([first.gradient, -second.gradient]),
        )

    def _as_shown(self, k: int) -> _Linearised:
        return self._linear(k) if self._is_linear else self._by_differences(k, np.asarray)

    def _linear(self, k: int) -> _Linearised:
        """The linear centre, whose gradient is the design's rows."""
        state = self.state
        columns = self._columns[self.derivative]
        positions, gradient = state.inference.free.of_mean(k, state.design.scale * columns.rows)
        return _Linearised(self._centre(state.prediction, k, columns), positions, gradient)

    def _by_differences(self, k: int, function: Callable[[Array], Array]) -> _Linearised:
        """A function of the curve shown, with its gradient by central differences."""
        free = self.state.inference.free
        positions = free.positions[k, free.positions[k] >= 0]
        lengths = 0.01 * free.rough_errors(np.array(self.state.fit.record.sizes))[positions]
        if self.derivative:
            lengths *= 10  # it is a difference already, so its rounding needs a longer step
        steps = np.eye(free.size)[positions] * lengths[:, None]
        up = np.array([function(self.of_cluster(k, free.moved(step))) for step in steps])
        down = np.array([function(self.of_cluster(k, free.moved(-step))) for step in steps])
        gradient = (up - down).T / (2 * lengths)
        return _Linearised(function(self.of_cluster(k)), positions, gradient)


def to_whole_line(mean: Array, limits: tuple[float, float]) -> Array:
    """The logarithm of the distance from one limit, or the logit between two."""
    low, high = limits
    log_above, log_below = np.log(np.clip([mean - low, high - mean], 1e-300, 1e300))
    if np.isfinite(limits).all():
        return log_above - log_below
    return log_above if np.isfinite(low) else -log_below


def from_whole_line(x: Array, limits: tuple[float, float]) -> Array:
    """Undo `to_whole_line`."""
    from scipy.special import expit

    low, high = limits
    x = np.clip(x, -700, 700)  # so that exp stays finite
    if np.isfinite(limits).all():
        return low + (high - low) * expit(x)
    return low + np.exp(x) if np.isfinite(low) else high - np.exp(-x)


# The covariates of `at=`


def as_settings(at: object) -> dict[str, Any]:
    """Values by name; also from one row of a table, as R's newdata."""
    if at is None:
        return {}
    if isinstance(at, pd.DataFrame) and len(at) == 1:
        return {str(name): column.iloc[0] for name, column in at.items()}
    if not isinstance(at, Mapping | pd.Series):
        raise DataError(
            "at= takes values by name, and a list for several: {'sex': ['f', 'm'], 'age': 50}."
        )
    return dict(at)


def over_covariates(at: Settings | None, function: Callable[[Settings], _Result]) -> _Result:
    """Call it for every combination of the values that `at` lists, each list a dimension."""
    at = as_settings(at)
    listed = [name for name, values in at.items() if np.ndim(values)]
    if not listed:
        return function(at)
    name = listed[0]
    values = at[name]
    if np.ndim(values) > 1 or not len(values):
        raise DataError(f"Give {name!r} a single value, or a flat list of some.")
    results = [over_covariates({**at, name: value}, function) for value in values]
    dimension = f"{name}_" if name in _NAMES_IN_RESULTS else name
    return xr.concat(results, pd.Index(list(values), name=dimension)).transpose("cluster", ...)
