"""The one Gaussian cluster on which smoothing and principal components rest."""

from typing import Any

from fdaclust.control import Control
from fdaclust.errors import ModelError
from fdaclust.fitting import regmix
from fdaclust.formula.events import split_surv
from fdaclust.results.fit import Fit


def one_population(curves: Any, model: Any, **roles: Any) -> Fit:
    """Of one response."""
    if isinstance(model, list | tuple):
        raise ModelError("Give one formula or basis as model=.")
    return populations(curves, model, **roles)


def populations(curves: Any, model: Any, rank: int | None = None, **roles: Any) -> Any:
    """With the ranks that BIC chooses, unless `rank` or random effects give them."""
    if isinstance(curves, str):
        raise ModelError("The curves come first. Give the formula as model=.")
    if isinstance(model, list | tuple) and any(map(split_surv, model)):
        raise ModelError("An event has no principal components. Drop its formula.")
    # Several responses' ranks would otherwise be those within any clusters.
    control = Control(max_k=1) if isinstance(model, list | tuple) else None
    return regmix(
        model, curves, k=1, family="gaussian", covariance=rank, control=control, **roles
    )
