"""The noise within a curve, whose covariance is σ² W.

`Noise` is white, with W = I, and has every method that the rest of the model asks of any noise.
Serial noise adds a process in time: W = I + λR. The process is Markov,

    x_j = a_j x_{j-1} + an innovation of variance d_j.

If B takes x to its innovations, B W B' = BB' + λ diag(d) is tridiagonal, even where times tie,
and |B| = 1. So curves are whitened in time that is linear in their points.

To add a process, subclass `SerialNoise`, and list it in `_KINDS` here and in `SERIAL` of
`core/structure.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Columns, Points, Ragged
from fdaclust.core.normal.statistics import GaussianBlock, RaggedBlock
from fdaclust.core.structure import Structure
from fdaclust.errors import DataError
from fdaclust.families.elliptical.derivatives import with_differences

# A block of whichever type the kind of noise makes; no other code looks into it.
Curves: TypeAlias = Any


class Whitened(NamedTuple):
    """The statistics of curves times W^(-1/2), and each curve's log |W|."""

    curves: GaussianBlock
    log_determinant: Array | float


# Curves as each noise has whitened them so far.
WhiteningCache: TypeAlias = dict[bytes, Whitened]


class Conditional(NamedTuple):
    """New points given their curves' residuals: y = offset + rows × coefficients + noise.

    That noise has `variance` times σ². `curves` are the old points, whitened.
    """

    curves: GaussianBlock
    rows: Array
    offset: Array
    variance: Array


class NoiseRow(NamedTuple):
    """A row of one of the summary's tables, with its gradient in the free parameters."""

    table: str
    label: str
    value: float
    gradient: Array


@dataclass(frozen=True, eq=False)
class Noise:
    """White noise. An instance is one cluster's, with the `logs` of W's parameters."""

    logs: Array

    words: ClassVar[tuple[str, ...]] = ()  # in a summary, after "with"
    first_values: ClassVar[tuple[float, ...]] = ()  # of W's parameters
    first_share: ClassVar[float] = 1.0  # of the residual variance, at which σ² starts

    # Fitting

    @classmethod
    def block(cls, points: Points, stacked: Array) -> Curves:
        """What fitting needs of the columns [D y]' at these points."""
        return RaggedBlock.of_points(points, stacked)

    @classmethod
    def toward_limits(
        cls, log_variance: Array, logs: Array, least: float, most: float
    ) -> tuple[Array, Array]:
        """Much the same noise in K clusters, with log σ² ≥ `least` and its logs ≤ `most`.

        What is still beyond the limits will be clipped.
        """
        return log_variance, logs

    def whitened(self, curves: Curves, cache: WhiteningCache | None = None) -> Whitened:
        """Clusters may share their noise, so a `cache` for these curves saves work."""
        return Whitened(curves, 0)

    def extend_derivatives(
        self,
        derivatives: tuple[Array, Array],
        density_under: Callable[["Noise"], Array],
        score_under: Callable[["Noise"], Array],
        weights: Array,
    ) -> tuple[Array, Array]:
        """Scores and a curvature in the other parameters, with those in `logs` appended."""
        if not len(self.logs):
            return derivatives
        return with_differences(
            derivatives,
            lambda shift: density_under(type(self)(self.logs + shift)),
            lambda shift: score_under(type(self)(self.logs + shift)),
            len(self.logs),
            weights,
        )

    # Results

    def variance(self, times: Array) -> Array:
        """The diagonal of W at these times, or one value for all."""
        return np.ones(())

    def given(self, curves: Curves, columns: Columns) -> Conditional:
        """The points of `columns`, (n or 1, T), given those of the n curves."""
        return Conditional(curves, columns.rows, columns.offset, self.variance(columns.time))

    def complete_draws(
        self,
        y: Array,
        sd: Array,
        points: Points,
        labels: Array,
        k: int,
        rng: np.random.Generator,
    ) -> None:
        """To y, drawn with white noise of this `sd`, add what else cluster k's noise has."""

    def rows(
        self, sigma: float, of_log_sigma: Array, of_logs: Array, time_unit: float
    ) -> list[NoiseRow]:
        """Its rows in a summary, from σ and the gradients of log σ and of `logs`."""
        return [NoiseRow("variance", "Residual", sigma, sigma * of_log_sigma)]


WHITE = Noise(np.zeros(0))


# Serial noise


@dataclass(frozen=True, eq=False)
class SerialBlock(Ragged):
    """Points in the order of their `time`, with the (P + 1, N) columns [D y]'."""

    time: Array
    stacked: Array

    @cached_property
    def least_squares(self) -> RaggedBlock:
        return RaggedBlock.of_points(self, self.stacked)

    def combined(self, matrix: Array) -> Self:
        """With other columns, each a row of `matrix` times these."""
        return replace(self, stacked=matrix @ self.stacked)

    @cached_property
    def is_first(self) -> Array:
        """Whether each point is the first of its curve."""
        is_first = np.zeros(len(self.time), dtype=bool)
        is_first[self.starts[self.lengths > 0]] = True
        return is_first

    @cached_property
    def elapsed(self) -> Array:
        """The time since the point before, or since 0 for a curve's first."""
        return np.where(self.is_first, self.time, np.diff(self.time, prepend=0))


class SerialNoise(Noise, ABC):
    """White noise plus a Markov process. Its first parameter is λ."""

    first_share = 0.5

    @cached_property
    def parameters(self) -> Array:
        return np.exp(self.logs)

    @abstractmethod
    def covariance(self, t: Array, u: Array) -> Array:
        """λR between these times."""

    @abstractmethod
    def steps(self, curves: SerialBlock) -> tuple[Array, Array]:
        """a and λd at each point."""

    # Fitting

    @classmethod
    def block(cls, points: Points, stacked: Array) -> SerialBlock:
        return SerialBlock(points.lengths, points.profile, points.time, stacked)

    @classmethod
    def toward_limits(
        cls, log_variance: Array, logs: Array, least: float, most: float
    ) -> tuple[Array, Array]:
        """Where the white noise fades out, the process keeps its variance, λσ²."""
        excess = np.maximum(np.maximum(logs[:, 0] - most, least - log_variance), 0)
        logs = logs.copy()
        logs[:, 0] -= excess
        return log_variance + excess, logs

    def whitened(self, curves: SerialBlock, cache: WhiteningCache | None = None) -> Whitened:
        if cache is None:
            cache = {}
        key = self.logs.tobytes()
        if key not in cache:
            white, log_determinant = self._whiten(curves, curves.stacked)
            cache[key] = Whitened(RaggedBlock.of_points(curves, white), log_determinant)
        return cache[key]

    def _whiten(self, curves: SerialBlock, columns: Array) -> tuple[Array, Array]:
        """(c, N) columns times W^(-1/2), and each curve's log |W|."""
        from scipy.linalg.lapack import dpttrf

        # A last point that belongs to no curve spares LAPACK a matrix of one entry.
        a, added = (np.append(each, 0) for each in self.steps(curves))
        diagonal, below, _ = dpttrf(1 + a * a + added, -a[1:])
        innovations = columns.copy()
        innovations[:, 1:] -= a[1:-1] * columns[:, :-1]
        white = _solve_forward(below, innovations) / np.sqrt(diagonal[:-1])
        return white, curves.sum_by_curve(np.log(diagonal[:-1]))

    # Results

    def variance(self, times: Array) -> Array:
        return 1 + self.covariance(times, times)

    def given(self, curves: SerialBlock, columns: Columns) -> Conditional:
        """By kriging: the residuals of a curve's points predict its process at other times."""
        times = np.broadcast_to(columns.time, (len(curves), columns.time.shape[1]))
        between = self.covariance(np.repeat(times, curves.lengths, axis=0).T, curves.time)
        white, _ = self._whiten(curves, np.vstack([curves.stacked, between]))
        stacked, between = np.split(white, [len(curves.stacked)])
        # The process as predicted from each of the columns [D y], (n, T, P + 1).
        kriged = np.stack([curves.sum_by_curve(between * each).T for each in stacked], axis=-1)
        explained = curves.sum_by_curve(between**2).T
        return Conditional(
            curves=RaggedBlock.of_points(curves, stacked),
            rows=columns.rows - kriged[..., :-1],
            offset=columns.offset + kriged[..., -1],
            variance=np.maximum(self.variance(columns.time) - explained, 1),
        )

    def complete_draws(
        self,
        y: Array,
        sd: Array,
        points: Points,
        labels: Array,
        k: int,
        rng: np.random.Generator,
    ) -> None:
        curves = SerialBlock(points.lengths, points.profile, points.time, y[None])
        a, added = self.steps(curves.take(np.flatnonzero(labels == k)))
        innovations = rng.normal(0, np.sqrt(added))
        process = _solve_forward(-np.append(a[1:], 0), innovations[None])[0]
        in_cluster = np.repeat(labels == k, points.lengths)
        y[in_cluster] += sd[in_cluster] * process


class Autoregressive(SerialNoise):
    """λR = λ exp(-rate |t - u|), with the parameters λ and rate."""

    words = ("AR(1) noise in continuous time",)
    first_values = (1, 5)  # a rate is over the range of time

    def covariance(self, t: Array, u: Array) -> Array:
        ratio, rate = self.parameters
        return ratio * np.exp(-rate * np.abs(t - u))

    def steps(self, curves: SerialBlock) -> tuple[Array, Array]:
        ratio, rate = self.parameters
        decay = np.where(curves.is_first, np.inf, rate * curves.elapsed)
        return np.exp(-decay), -ratio * np.expm1(-2 * decay)

    def rows(
        self, sigma: float, of_log_sigma: Array, of_logs: Array, time_unit: float
    ) -> list[NoiseRow]:
        ratio, rate = self.parameters
        sd = sigma * np.sqrt(ratio)
        reach = time_unit / rate
        return [
            NoiseRow("variance", "AR(1)", sd, sd * (of_log_sigma + of_logs[0] / 2)),
            NoiseRow("family", "AR(1) range", reach, -reach * of_logs[1]),
            *super().rows(sigma, of_log_sigma, of_logs, time_unit),
        ]


class Brownian(SerialNoise):
    """λR = λ min(t, u), with the parameter λ."""

    words = ("Brownian motion",)
    first_values = (1,)

    @classmethod
    def block(cls, points: Points, stacked: Array) -> SerialBlock:
        if points.time.min(initial=0) < 0:
            raise DataError(
                "Brownian motion starts at time 0, but some times are negative. Shift them, or "
                "use serial='ar1'."
            )
        return super().block(points, stacked)

    def covariance(self, t: Array, u: Array) -> Array:
        (ratio,) = self.parameters
        return ratio * np.maximum(np.minimum(t, u), 0)

    def steps(self, curves: SerialBlock) -> tuple[Array, Array]:
        (ratio,) = self.parameters
        return np.where(curves.is_first, 0.0, 1.0), ratio * curves.elapsed

    def rows(
        self, sigma: float, of_log_sigma: Array, of_logs: Array, time_unit: float
    ) -> list[NoiseRow]:
        (ratio,) = self.parameters
        sd = sigma * np.sqrt(ratio / time_unit)
        gradient = sd * (of_log_sigma + of_logs[0] / 2)
        return [
            NoiseRow("variance", "Brownian, at time 1", sd, gradient),
            *super().rows(sigma, of_log_sigma, of_logs, time_unit),
        ]


_KINDS: dict[str | None, type[Noise]] = {
    None: Noise,
    "ar1": Autoregressive,
    "brownian": Brownian,
}


def kind_of_noise(structure: Structure) -> type[Noise]:
    """The kind that a call asked for."""
    return _KINDS[structure.serial]


def _solve_forward(below: Array, rows: Array) -> Array:
    """Solve x_j + below_{j-1} x_{j-1} = each of the (c, N) rows."""
    from scipy.linalg.lapack import dtbtrs

    if not rows.size:
        return rows
    bands = np.array([np.ones(len(below)), below])
    return dtbtrs(bands, rows.T, uplo="L", diag="U")[0].T
