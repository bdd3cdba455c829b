"""Standard errors of linear functions of the parameters, given the chosen K."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.blocks import Blocks
from fdaclust.core.free_parameters import FreeParameters
from fdaclust.core.information import Information
from fdaclust.errors import ModelError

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

    @classmethod
    def of_fit(cls, information: Information, data: Blocks, sizes: Array) -> Self:
        observed, squared_scores = information.matrices(data)
        units = information.rough_errors(sizes)
        values, vectors = np.linalg.eigh(units[:, None] * observed * units)
        # Flat directions get a huge variance, so anything that leans on them shows it.
        root = units[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-13))
        is_open = values < _FLAT
        filling = (root * ~is_open).T @ squared_scores @ (root * ~is_open)
        return cls(information, information.free, observed, root, is_open, filling)

    def of(self, positions: Array, gradient: Array, sandwich: bool = False) -> SamplingVariance:
        """Of `gradient @ parameters[positions]`, where a position of -1 is constant."""
        free = positions >= 0
        loads = gradient[..., free] @ self.root[positions[free]]
        variance = (loads**2).sum(axis=-1)
        unidentified = (loads[..., self.is_open] ** 2).sum(axis=-1) > variance / 2
        if sandwich or self.information.is_survey:
            variance = np.maximum(((loads @ self.filling) * loads).sum(axis=-1), 0)
        return SamplingVariance(variance, unidentified)

    def covariances(self, positions: Array, gradient: Array) -> tuple[Array, Array]:
        """The whole matrices whose diagonals `of` gives: the model's, and the sandwich."""
        loads = gradient[..., positions >= 0] @ self.root[positions[positions >= 0]]
        return loads @ loads.T, loads @ self.filling @ loads.T

    def of_mean(self, k: int, rows: Array, sandwich: bool = False) -> SamplingVariance:
        """Of `rows @ μ_k`, for rows of D."""
        return self.of(*self.free.of_mean(k, rows), sandwich)

    def of_response(self, free: FreeParameters, start: int) -> Self:
        """For one response, whose free parameters stand in these from `start` on."""
        return replace(self, free=free, root=self.root[start : start + free.size])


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
