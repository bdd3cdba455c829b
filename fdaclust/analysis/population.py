"""The one Gaussian cluster on which smoothing and principal components rest."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.normal.residuals import Residuals
from fdaclust.core.stand_in import StandIn
from fdaclust.errors import ModelError
from fdaclust.fitting import regmix
from fdaclust.results.fit import Fit
from fdaclust.results.state import State

_STEPS = 20


def one_population(curves: Any, model: Any, rank: int | None = None, **roles: Any) -> Fit:
    """With the rank that BIC chooses, unless `rank` or the formula's random effects give it."""
    if isinstance(curves, str) or isinstance(model, list | tuple):
        raise ModelError("The curves come first. Give one formula or basis as model=.")
    fit: Fit = regmix(model, curves, k=1, family="gaussian", covariance=rank, **roles)
    state = fit._state
    layout = state.component.layout
    is_biased = layout.roughness and state.record.final.rank and layout.deviation_is_specific
    return Fit(_centred(state)) if is_biased else fit


def _centred(state: State) -> State:
    """Move the mean along the components until the curves' scores average zero.

    A penalty smooths the mean cheaply where the deviations can make up for it, which would
    inflate their variances. Each step is EM's for the mean and the covariance of u.
    """
    blocks, parameters = state.used_blocks, state.parameters
    for _ in range(_STEPS):
        own = state.component.stand_in(parameters.components)
        total, square = (
            sum(each) for each in zip(*blocks.map(partial(_sums, own)), strict=True)
        )
        centre = total / len(blocks)
        root = np.linalg.cholesky(square / len(blocks) - np.outer(centre, centre))
        moved = StandIn(own.mean + own.loadings @ centre, own.variance, own.loadings @ root)
        parameters = parameters._replace(components=state.component.from_stand_in(moved))
        if np.abs(centre).max() < 1e-4:
            break
    model, record = state.training.model, state.record
    gain = (
        model.expect(blocks, parameters).loglik - model.expect(blocks, state.parameters).loglik
    )
    final = record.final._replace(loglik=record.final.loglik + gain)
    return replace(
        state, path=(*state.path[:-1], parameters), record=replace(record, final=final)
    )


def _sums(normal: StandIn, block: Block) -> tuple[Array, Array]:
    """Σ E[u | y], (r,), and Σ E[uu' | y], (r, r)."""
    residuals = Residuals(block.least_squares, *normal.cluster(0))
    u = residuals.factors
    return u.sum(axis=0), u.T @ u + len(u) * residuals.factor_covariance.mean(axis=0)
