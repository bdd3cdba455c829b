"""The Fourier basis."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.bases.base import Basis, checked_period
from fdaclust.errors import DataWarning, check_count, warn
from fdaclust.limits import MAX_COLUMNS

# Quarters, days, months, hours, weeks, minutes, degrees and radians in their cycles.
_CYCLES = np.array([1, 4, 7, 12, 24, 52, 60, 168, 360, 365, 366, 1440, 86_400, 2 * np.pi])


@dataclass(frozen=True, repr=False)
class Fourier(Basis):
    """A constant, then sin(2πjt / period) and cos(2πjt / period) for each harmonic j.

    The period defaults to the length of the domain, which makes the curve end
    where it began. For months 1 to 12, give `period=12`.

    Parameters
    ----------
    n_harmonics
        The number of pairs of a sine and a cosine.
    period
        The length of a cycle.
    domain
        The first and the last time; by default, those of the data.

    Examples
    --------
    >>> fc.Fourier(1, period=4).design_matrix([0, 1]).round(2)
    array([[1., 0., 1.],
           [1., 1., 0.]])
    """

    n_harmonics: int
    period: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        count = check_count("n_harmonics", self.n_harmonics, 1, (MAX_COLUMNS - 1) // 2)
        object.__setattr__(self, "n_harmonics", count)
        object.__setattr__(self, "period", checked_period(self.period))

    def _learn(self, t: Array, mean_length: float) -> Self:
        if self.period is None and self.domain is None and (cycle := _longer_cycle(t)):
            first, last = np.min(t), np.max(t)
            warn(
                f"The Fourier basis takes its period from the times, so {first:g} and {last:g} "
                f"are the same point of the cycle. If it is one step longer, give "
                f"period={cycle:g}, as in fourier(t, {self.n_harmonics}, period={cycle:g}); "
                f"if not, period={last - first:g}.",
                DataWarning,
            )
        return self.resolve(t)

    def evaluate(self, t: Array) -> Array:
        return self._derivative(t, 0)

    def _derivative(self, t: Array, order: int) -> Array:
        period = self.period or self._ends[1] - self._ends[0]
        frequencies = 2 * np.pi / period * np.arange(1, self.n_harmonics + 1)
        angles, gain = np.outer(t % period, frequencies) + order * np.pi / 2, frequencies**order
        matrix = np.full((len(t), 2 * self.n_harmonics + 1), float(order == 0))
        matrix[:, 1::2], matrix[:, 2::2] = gain * np.sin(angles), gain * np.cos(angles)
        return matrix

    def _labels(self, variable: str) -> list[str]:
        harmonics = range(1, self.n_harmonics + 1)
        waves = [f"{wave}{j}({variable})" for j in harmonics for wave in ("sin", "cos")]
        return ["(Intercept)", *waves]


def _longer_cycle(t: Array) -> float | None:
    """The span of even times with one more step, if that is the likelier period."""
    times = np.unique(t)
    steps = np.diff(times)
    if len(steps) < 2:
        return None
    multiples = steps / np.median(steps)
    if np.abs(multiples - np.maximum(multiples.round(), 1)).max() > 0.11:  # months are uneven
        return None
    span = times[-1] - times[0]
    step = span / multiples.round().sum()
    is_usual, is_longer_usual = (np.abs(_CYCLES - x) < step / 10 for x in (span, span + step))
    if is_usual.any() or is_longer_usual.any():
        return None if is_usual.any() else float(_CYCLES[is_longer_usual][0])
    digits = [len(f"{x:.6e}".partition("e")[0].rstrip("0")) for x in (span, span + step)]
    return float(span + step) if digits[1] < digits[0] + np.isclose(times[0], step) else None
