"""A check of a fit's information against finite differences."""

import numpy as np
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from fdaclust.core.parameters import Parameters


def assert_exact_derivatives(state, tolerance=1e-4):
    information, (block,) = state.inference.information, state.training.blocks.blocks

    def log_densities(step):
        components = information.free.moved(step[: information.free.size])
        logits = state.parameters.logits + np.append(step, 0)[information.logits]
        return information.model.log_density(block, Parameters(components, logits))

    observed, squared_scores = information.matrices(state.training.blocks)
    origin, root = np.zeros(information.size), np.sqrt(np.diag(observed))
    units = np.outer(root, root)
    hessian = approx_hess3(origin, lambda x: log_densities(x / root).sum(), epsilon=1e-3)
    scores = approx_fprime(origin, lambda x: log_densities(x / root), 1e-4, centered=True)
    np.testing.assert_allclose(observed / units, -hessian, atol=tolerance)
    np.testing.assert_allclose(squared_scores / units, scores.T @ scores, atol=tolerance / 10)
    assert np.abs(scores.sum(axis=0)).max() < 0.01
    # A transformation's weights count in df even where they rest at 0, and have no derivative.
    weights = getattr(state.parameters.components, "weights", np.ones(0))
    assert (
        information.size + np.sum(weights < 1e-3 * weights.max(initial=0))
        == state.record.final.df
    )
