"""Standard errors of linear functions of the parameters, given the chosen K."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.blocks import Blocks
from fdaclust.core.information import Information
from fdaclust.core.results import FreeParameters
from fdaclust.errors import ModelError

_DRAWS = 20_000
_FLAT = 1e-9  # information, in units of that of one point's noise for every curve


class SamplingVariance(NamedTuple):
    """Variances, and which of them stem from directions that the data leave open."""

    variance: Array
    unidentified: Array

    @property
    def error(self) -> Array:
        """Standard errors, NaN where a quantity is not identified."""
        return np.where(self.unidentified, np.nan, np.sqrt(self.variance))


@dataclass(frozen=True, eq=False)
class Inference:
    """The inverse of the `observed` information, as root × root'; and its sandwich.

    `is_open` marks the root's columns that the data leave open. Its rows start with `free`.
    """

    information: Information
    free: FreeParameters
    observed: Array
    root: Array
    is_open: Array
    filling: Array
    is_sandwich: bool  # whether all errors are sandwich errors

    @classmethod
    def of_fit(
        cls, information: Information, data: Blocks, sizes: Array, is_rough: bool
    ) -> Self:
        """The likelihood of a model that `is_rough` is no guide to its errors."""
        observed, squared_scores = information.matrices(data)
        units = information.rough_errors(sizes)
        values, vectors = np.linalg.eigh(units[:, None] * observed * units)
        # Flat directions get a huge variance, so anything that leans on them shows it.
        root = units[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-13))
        is_open = values < _FLAT
        if is_rough:
            squared_scores = _corrected(squared_scores, observed, information.free, sizes)
        filling = (root * ~is_open).T @ squared_scores @ (root * ~is_open)
        is_sandwich = is_rough or information.is_survey
        return cls(information, information.free, observed, root, is_open, filling, is_sandwich)

    def of(self, positions: Array, gradient: Array, sandwich: bool = False) -> SamplingVariance:
        """Of `gradient @ parameters[positions]`, where a position of -1 is constant."""
        loads = self._loads(positions, gradient)
        variance = (loads**2).sum(axis=-1)
        unidentified = (loads[..., self.is_open] ** 2).sum(axis=-1) > variance / 2
        if sandwich or self.is_sandwich:
            variance = np.maximum(((loads @ self.filling) * loads).sum(axis=-1), 0)
        return SamplingVariance(variance, unidentified)

    def covariances(self, positions: Array, gradient: Array) -> tuple[Array, Array]:
        """The whole matrices whose diagonals `of` gives: the model's, and the sandwich."""
        loads = self._loads(positions, gradient)
        return loads @ loads.T, loads @ self.filling @ loads.T

    def simultaneous_quantile(
        self, positions: Array, gradient: Array, level: float, sandwich: bool
    ) -> float:
        """The z within which all errors of some (T, d) functions lie together; simulated."""
        error = self.of(positions, gradient, sandwich).error
        loads = self._loads(positions, gradient[error > 0] / error[error > 0, None])
        if sandwich or self.is_sandwich:
            values, vectors = np.linalg.eigh(self.filling)
            loads = loads @ vectors * np.sqrt(np.maximum(values, 0))
        left, values, _ = np.linalg.svd(loads, full_matrices=False)
        root, rng = (left * values)[:, values > 1e-6], np.random.default_rng(0)
        draws = (root @ rng.normal(size=(root.shape[1], 1000)) for _ in range(_DRAWS // 1000))
        largest = np.concatenate([np.abs(each).max(axis=0, initial=0) for each in draws])
        return max(float(np.quantile(largest, level)), normal_quantile(level))

    def _loads(self, positions: Array, gradient: Array) -> Array:
        return gradient[..., positions >= 0] @ self.root[positions[positions >= 0]]

    def of_mean(self, k: int, rows: Array, sandwich: bool = False) -> SamplingVariance:
        """Of `rows @ μ_k`, for rows of D."""
        return self.of(*self.free.of_mean(k, rows), sandwich)

    def of_response(self, free: FreeParameters, start: int) -> Self:
        """For one response, whose free parameters stand in these from `start` on."""
        return replace(self, free=free, root=self.root[start : start + free.size])


def _corrected(
    squared_scores: Array, observed: Array, free: FreeParameters, sizes: Array
) -> Array:
    """With the bias of smoothing, and the spread that the scores of a few curves do not show.

    Scores about their own estimate are too small. Those of a lone curve are 0, so there the
    model's information stands in.
    """
    curves = np.zeros(len(observed) + 1)
    np.add.at(curves, free.positions, sizes[:, None])
    curves = np.where(curves > 0, curves, sizes.sum())[:-1]
    inflation, share = np.sqrt(1 + 2 / curves), np.sqrt(2 / (1 + curves**2))
    found = np.outer(inflation, inflation) * squared_scores + np.outer(share, share) * observed
    found[: free.size, : free.size] += free.roughness_information()
    return found


def normal_quantile(level: float) -> float:
    """The z that leaves `level` between -z and z."""
    from scipy.special import ndtri

    if not isinstance(level, int | float) or not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(ndtri((1 + level) / 2))


def wald_table(estimate: Array, error: Array, index: pd.Index) -> pd.DataFrame:
    """Estimate, error, z, p and R's stars."""
    from scipy.special import ndtr

    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate.ravel() / error.ravel()
    p = 2 * ndtr(-np.abs(z))
    stars = np.array(["***", "**", "*", ".", ""])[np.searchsorted([0.001, 0.01, 0.05, 0.1], p)]
    columns = {"estimate": estimate.ravel(), "error": error.ravel(), "z": z, "p": p}
    return pd.DataFrame(columns | {"stars": stars}, index=index)
