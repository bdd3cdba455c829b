"""Standard errors of linear functions of the parameters, given the chosen K.

With H the observed information, and S the sum over curves of their scores' outer products,
the estimate has the covariance H⁻¹ by the model, and the robust covariance H⁻¹ S H⁻¹.
Both are kept through a root R of H⁻¹ = R R'. A function with gradient g has the loads l = g R,
and so the variance l l' by the model, and the robust variance l (R' S R) l'.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.blocks import Blocks
from fdaclust.core.information import Information
from fdaclust.core.results import FreeParameters
from fdaclust.errors import ModelError

_DRAWS = 20_000  # for a simultaneous band
_DRAWS_AT_ONCE = 1000
_FLAT = 1e-9  # information, in units of that of one point's noise for every curve
_STAR_LEVELS = [0.001, 0.01, 0.05, 0.1]
_STARS = ["***", "**", "*", ".", ""]


class SamplingVariance(NamedTuple):
    """Variances, and which of them stem from directions that the data do not identify."""

    variance: Array
    unidentified: Array

    @property
    def error(self) -> Array:
        """Standard errors, NaN where a quantity is not identified."""
        return np.where(self.unidentified, np.nan, np.sqrt(self.variance))


@dataclass(frozen=True, eq=False)
class Inference:
    """The covariance of a fit's estimate. A method's `sandwich` asks for the robust one."""

    information: Information
    free: FreeParameters
    observed: Array  # H
    root: Array  # R, whose rows start with the parameters `free`
    is_flat: Array  # marks the columns of R that the data do not identify
    score_covariance: Array  # R' S R
    is_always_robust: bool

    @classmethod
    def of_fit(
        cls, information: Information, data: Blocks, sizes: Array, is_working_model: bool
    ) -> Self:
        """The likelihood of a mere working model is no guide to its errors."""
        observed, squared_scores = information.matrices(data)
        units = information.rough_errors(sizes)
        values, vectors = np.linalg.eigh(units[:, None] * observed * units)
        # Flat directions get a huge variance, so anything that leans on them shows it.
        root = units[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-13))
        is_flat = values < _FLAT
        if is_working_model:
            squared_scores = _corrected(squared_scores, observed, information.free, sizes)
        identified = root * ~is_flat
        return cls(
            information=information,
            free=information.free,
            observed=observed,
            root=root,
            is_flat=is_flat,
            score_covariance=identified.T @ squared_scores @ identified,
            is_always_robust=is_working_model or information.is_survey,
        )

    def of(self, positions: Array, gradient: Array, sandwich: bool = False) -> SamplingVariance:
        """Of `gradient @ parameters[positions]`, where a position of -1 is constant."""
        loads = self._loads(positions, gradient)
        variance = (loads**2).sum(axis=-1)
        unidentified = (loads[..., self.is_flat] ** 2).sum(axis=-1) > variance / 2
        if self.is_robust(sandwich):
            variance = np.maximum(((loads @ self.score_covariance) * loads).sum(axis=-1), 0)
        return SamplingVariance(variance, unidentified)

    def of_mean(self, k: int, rows: Array, sandwich: bool = False) -> SamplingVariance:
        """Of `rows @ μ_k`, for rows of D."""
        positions, gradient = self.free.of_mean(k, rows)
        return self.of(positions, gradient, sandwich)

    def of_response(self, free: FreeParameters, start: int) -> Self:
        """For one response, whose free parameters stand in these from `start` on."""
        return replace(self, free=free, root=self.root[start : start + free.size])

    def is_robust(self, sandwich: bool) -> bool:
        """Whether errors are robust, given the user's wish."""
        return sandwich or self.is_always_robust

    def covariances(self, positions: Array, gradient: Array) -> tuple[Array, Array]:
        """The whole matrices whose diagonals `of` gives: the model's, and the robust one."""
        loads = self._loads(positions, gradient)
        return loads @ loads.T, loads @ self.score_covariance @ loads.T

    def simultaneous_quantile(
        self, positions: Array, gradient: Array, level: float, sandwich: bool
    ) -> float:
        """The z within which all errors of some (T, d) functions lie together; simulated."""
        error = self.of(positions, gradient, sandwich).error
        varies = error > 0
        loads = self._loads(positions, gradient[varies] / error[varies, None])
        if self.is_robust(sandwich):
            values, vectors = np.linalg.eigh(self.score_covariance)
            loads = loads @ vectors * np.sqrt(np.maximum(values, 0))
        left, singular_values, _ = np.linalg.svd(loads, full_matrices=False)
        correlation_root = (left * singular_values)[:, singular_values > 1e-6]

        rng = np.random.default_rng(0)
        largest = []
        for _ in range(_DRAWS // _DRAWS_AT_ONCE):
            normals = rng.normal(size=(correlation_root.shape[1], _DRAWS_AT_ONCE))
            largest.append(np.abs(correlation_root @ normals).max(axis=0, initial=0))
        return max(float(np.quantile(np.concatenate(largest), level)), normal_quantile(level))

    def _loads(self, positions: Array, gradient: Array) -> Array:
        is_free = positions >= 0
        return gradient[..., is_free] @ self.root[positions[is_free]]


def _corrected(
    squared_scores: Array, observed: Array, free: FreeParameters, sizes: Array
) -> Array:
    """S with the bias of smoothing, and the spread that the scores of few curves do not show.

    Scores about their own estimate are too small. Those of a lone curve are 0, so there the
    model's information stands in.
    """
    # How many curves bear on each parameter. The spare last entry takes the positions of -1.
    n_curves = np.zeros(len(observed) + 1)
    np.add.at(n_curves, free.positions, sizes[:, None])
    n_curves = np.where(n_curves > 0, n_curves, sizes.sum())[:-1]

    inflation = np.sqrt(1 + 2 / n_curves)
    model_share = np.sqrt(2 / (1 + n_curves**2))
    corrected = np.outer(inflation, inflation) * squared_scores
    corrected += np.outer(model_share, model_share) * observed
    corrected[: free.size, : free.size] += free.roughness_information()
    return corrected


# Wald's intervals and tests


def check_level(level: float) -> None:
    if not isinstance(level, int | float) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def normal_quantile(level: float) -> float:
    """The z that leaves `level` between -z and z."""
    from scipy.special import ndtri

    check_level(level)
    return float(ndtri((1 + level) / 2))


def wald_table(estimate: Array, error: Array, index: pd.Index) -> pd.DataFrame:
    """Estimate, error, z, p and R's stars."""
    from scipy.special import ndtr

    estimate = estimate.ravel()
    error = error.ravel()
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / error
    p = 2 * ndtr(-np.abs(z))
    stars = np.array(_STARS)[np.searchsorted(_STAR_LEVELS, p)]
    columns = {"estimate": estimate, "error": error, "z": z, "p": p, "stars": stars}
    return pd.DataFrame(columns, index=index)
