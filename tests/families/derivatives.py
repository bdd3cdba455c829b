"""A check of a fit's information against finite differences."""

import numpy as np
from statsmodels.tools.numdiff import approx_fprime

from fdaclust.core.structure import Parameters


def assert_exact_derivatives(state, tolerance=1e-4):
    information, (block,) = state.inference.information, state.training.blocks.blocks

    def log_densities(step):
        components = information.free.moved(step[: information.free.size])
        logits = state.parameters.logits + np.append(step, 0)[information.logits]
        return information.model.log_density(block, Parameters(components, logits))

    observed, squared_scores = information.matrices(state.training.blocks)
    origin, root = np.zeros(information.size), np.sqrt(np.diag(observed))
    units = np.outer(root, root)
    # An error in any one entry shows in full along a direction of signs, and these are few.
    centre, step = log_densities(origin).sum(), 1e-3
    for signs in np.random.default_rng(0).choice([-1.0, 1.0], (6, information.size)):
        ends = sum(log_densities(each * signs / root).sum() for each in (step, -step))
        curvature = signs @ (observed / units) @ signs
        np.testing.assert_allclose(curvature, (2 * centre - ends) / step**2, atol=2 * tolerance)
    scores = approx_fprime(origin, lambda x: log_densities(x / root), 1e-4, centered=True)
    np.testing.assert_allclose(squared_scores / units, scores.T @ scores, atol=tolerance / 10)
    assert np.abs(scores.sum(axis=0)).max() < 0.01
    # A transformation's weights count in df even where they rest at 0, and have no derivative.
    weights = getattr(state.parameters.components, "weights", np.ones(0))
    assert (
        information.size + np.sum(weights < 1e-3 * weights.max(initial=0))
        == state.record.final.df
    )
