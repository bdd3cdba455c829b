"""The one Gaussian cluster on which smoothing and principal components rest."""

from typing import Any

from fdaclust.errors import ModelError
from fdaclust.fitting import regmix
from fdaclust.results.fit import Fit


def one_population(curves: Any, model: Any, rank: int | None = None, **roles: Any) -> Fit:
    """With the rank that BIC chooses, unless `rank` or the formula's random effects give it."""
    if isinstance(curves, str) or isinstance(model, list | tuple):
        raise ModelError("The curves come first. Give one formula or basis as model=.")
    return regmix(model, curves, k=1, family="gaussian", covariance=rank, **roles)
