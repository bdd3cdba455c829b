"""The clusters' mean curves, their derivatives and their bands."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.bases.simple import STEP, differences
from fdaclust.core.blocks import Columns
from fdaclust.core.results import Prediction
from fdaclust.errors import DataError, ModelError, check_choice, check_count
from fdaclust.results.inference import normal_quantile
from fdaclust.results.prediction import Scale, resolve_times, tails
from fdaclust.results.state import ResponseState

At = Mapping[str, Any] | None
Versus = Mapping[str, Any] | int | None


class _Linearised(NamedTuple):
    """A curve, with its gradient in some free parameters; `undo` leads to the scale shown."""

    centre: Array
    positions: Array
    gradient: Array
    undo: Callable[[Array], Array] = np.asarray


def as_settings(at: Any) -> dict[str, Any]:
    """Values by name; also from one row of a table, as R's newdata."""
    if isinstance(at, pd.DataFrame) and len(at) == 1:
        return {str(name): column.iloc[0] for name, column in at.items()}
    if not isinstance(at, Mapping | pd.Series | None):
        raise DataError(
            "at= takes values by name, and a list for several: {'sex': ['f', 'm'], 'age': 50}."
        )
    return {} if at is None else dict(at)


def over_covariates(at: At, function: Callable[[At], Any]) -> Any:
    """Call it for every combination of the values that `at` lists, each list a dimension."""
    at = as_settings(at)
    for name, values in at.items():
        if np.ndim(values):
            if np.ndim(values) > 1 or not len(values):
                raise DataError(f"Give {name!r} a single value, or a flat list of some.")
            parts = [over_covariates({**at, name: each}, function) for each in values]
            dimension = name + "_" * (name in ("cluster", "time", "mean", "lower", "upper"))
            return xr.concat(parts, pd.Index(list(values), name=dimension)).transpose(
                "cluster", ...
            )
    return function(at)


def to_whole_line(mean: Array, limits: tuple[float, float]) -> Array:
    """The logarithm of the distance from one limit, or the logit between two."""
    low, high = limits
    above, below = np.log(np.clip([mean - low, high - mean], 1e-300, 1e300))
    return above * np.isfinite(low) - below * np.isfinite(high)


def from_whole_line(x: Array, limits: tuple[float, float]) -> Array:
    """Undo `to_whole_line`."""
    from scipy.special import expit

    (low, high), x = limits, np.clip(x, -700, 700)
    if np.isfinite(limits).all():
        return low + (high - low) * expit(x)
    return low + np.exp(x) if np.isfinite(low) else high - np.exp(-x)


class Means:
    """At some times and covariates, on one scale."""

    def __init__(
        self,
        state: ResponseState,
        t: Any,
        at: At = None,
        scale: str = "response",
        derivative: int = 0,
    ) -> None:
        self.state, self.scale, design = state, Scale.of(state, scale), state.design
        self.order = check_count("derivative", derivative, 0, 2)
        self._request = t, at, scale
        times, self._labels = resolve_times(state, t)
        self._columns = (
            design.derivatives(times, at)
            if self.order
            else [design.columns(design.rows_at(times, at))]
        )
        self._support = state.component.family.support
        self._has_linear_centre = self.scale.is_link or not self._support.has_link
        self._is_linear = self._has_linear_centre and not self.scale.function

    def of_cluster(self, k: int, parameters: Any = None) -> Array:
        """Over all its curves; with other `parameters`, for their effect on it."""
        state = self.state
        model = state.component.prediction(parameters) if parameters else state.prediction
        if self._is_linear or not self.order:
            return self.scale(self._centre(model, k, self._columns[self.order]))
        step, fields = STEP * state.design.time_span, list(zip(*self._columns, strict=True))
        around = (
            Columns(*(a + h * b + h * h / 2 * c for a, b, c in fields))
            for h in (-step, 0, step)
        )
        return differences([self.scale(self._centre(model, k, each)) for each in around], step)[
            self.order
        ]

    def curves(self, versus: Versus = None) -> xr.DataArray:
        values = np.array([self.of_cluster(k) for k in range(self.state.k)])
        if versus is not None:
            other, clusters = self._other(versus)
            values -= [other.of_cluster(k) for k in clusters]
        coords = {"cluster": self.state.fit.clusters, "time": self._labels}
        label = "difference in " * (versus is not None) + self.label
        return xr.DataArray(
            values, coords, list(coords), label, {"statistic": self.scale.statistic}
        )

    @property
    def label(self) -> str:
        median = "median " * bool(self.scale.function)
        return ["", "slope of ", "curvature of "][self.order] + median + self.scale.label

    def bands(
        self,
        kind: str,
        level: float,
        sandwich: bool,
        simultaneous: bool = False,
        versus: Versus = None,
    ) -> xr.Dataset:
        check_choice("kind", kind, ["confidence", "prediction"])
        if kind == "prediction" and (self.order or self.scale.is_link):
            raise ModelError(
                "A prediction band is of observations, which have no derivative or link scale. "
                "Use kind='confidence'."
            )
        if kind == "prediction" and (simultaneous or versus is not None):
            raise ModelError(
                "Only a confidence band can be simultaneous or of a difference. Drop one."
            )
        z, mean, inference, limits = (
            normal_quantile(level),
            self.curves(versus),
            self.state.inference,
            [],
        )
        for k in range(self.state.k):
            if kind == "prediction":
                error = inference.of_mean(k, self._columns[0].rows, sandwich).error
                limits.append(self.central_range(k, level, error**2))
                continue
            centre, positions, gradient, undo = (
                self._linearised(k) if versus is None else self._difference(k, versus)
            )
            if simultaneous:
                z = inference.simultaneous_quantile(positions, gradient, level, sandwich)
            limits.append(
                undo(
                    centre
                    + np.outer([-z, z], inference.of(positions, gradient, sandwich).error)
                )
            )
        lower, upper = (mean.copy(data=each) for each in np.swapaxes(limits, 0, 1))
        return xr.Dataset({"mean": mean, "lower": lower, "upper": upper}, attrs=mean.attrs)

    def central_range(self, k: int, level: float, variance: Array | None = None) -> Array:
        """The limits of an observation, allowing for this variance of the linear predictor."""
        found = self.state.prediction.predictive(k, self._columns[0])
        found = found if variance is None else found.widened(variance)
        return self.scale(
            self.state.design.scale * np.array([found.quantile(p) for p in tails(level)])
        )

    def _centre(self, model: Prediction, k: int, columns: Columns) -> Array:
        found = model.predictive(k, columns)
        if self._has_linear_centre:
            return self.state.design.scale * found.linear
        return found.quantile(0.5) if self.scale.function else found.mean

    def _other(self, versus: Any) -> tuple["Means", list[int]]:
        """The means that are subtracted, and from each cluster which of theirs."""
        if np.ndim(versus) == 0 and not isinstance(versus, Mapping):
            return self, [
                check_count("The cluster in versus", versus, 1, self.state.k) - 1
            ] * self.state.k
        t, at, scale = self._request
        other = Means(self.state, t, {**(at or {}), **as_settings(versus)}, scale, self.order)
        return other, list(range(self.state.k))

    def _difference(self, k: int, versus: Versus) -> _Linearised:
        other, clusters = self._other(versus)
        first, second = self._as_shown(k), other._as_shown(clusters[k])
        positions, gradient = (
            np.r_[first.positions, second.positions],
            np.hstack([first.gradient, -second.gradient]),
        )
        return _Linearised(first.centre - second.centre, positions, gradient)

    def _linearised(self, k: int) -> _Linearised:
        """On the scale that suits Wald's limits; for a bounded mean, that is the whole line."""
        limits = self._support.limits
        if self._has_linear_centre and not self.order:
            return self._linear(k)._replace(undo=self.scale)
        if (
            self._is_linear
            or self.order
            or self.scale.function
            or not np.isfinite(limits).any()
        ):
            return self._as_shown(k)
        found = self._by_differences(k, partial(to_whole_line, limits=limits))
        return found._replace(undo=partial(from_whole_line, limits=limits))

    def _as_shown(self, k: int) -> _Linearised:
        return self._linear(k) if self._is_linear else self._by_differences(k, np.asarray)

    def _linear(self, k: int) -> _Linearised:
        state, columns = self.state, self._columns[self.order]
        where = state.inference.free.of_mean(k, state.design.scale * columns.rows)
        return _Linearised(self._centre(state.prediction, k, columns), *where)

    def _by_differences(self, k: int, function: Callable[[Array], Array]) -> _Linearised:
        free = self.state.inference.free
        positions = free.positions[k, free.positions[k] >= 0]
        sizes = 0.01 * free.rough_errors(np.array(self.state.fit.record.sizes))[positions]
        # A derivative is a difference already, so its rounding needs a longer step.
        sizes *= 10 if self.order else 1
        steps = np.eye(free.size)[positions] * sizes[:, None]
        up, down = (
            np.array([function(self.of_cluster(k, free.moved(side * step))) for step in steps])
            for side in (1, -1)
        )
        return _Linearised(function(self.of_cluster(k)), positions, (up - down).T / (2 * sizes))
