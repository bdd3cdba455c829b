"""The observed information, against differences of the log-likelihood."""

import numpy as np
import pytest
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import fdaclust as fc
from fdaclust.core.parameters import Components, Parameters
from tests.helpers import lines

MODELS = {
    "independent": ("y ~ poly(t, 2)", {}),
    "rank 1": ("y ~ poly(t, 2)", {"covariance": 1}),
    "full": ("y ~ t", {"covariance": "full"}),
    "random effects beyond the mean": ("y ~ I(t^2) + (1 + t | id)", {}),
    "common terms in time": ("y ~ t + (1 | id)", {"common": "~ I(t^2)"}),
    "covariates": ("y ~ t + (t | id)", {"common": "~ g", "membership": "~ x + g"}),
}


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("ragged", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_information_and_scores_match_numerical_derivatives(name, ragged, shared):
    formula, options = MODELS[name]
    control = fc.Control(n_starts=4)
    state = fc.regmix(
        formula,
        lines(90, ragged, gap=2),
        k=2,
        method="em",
        shared=shared,
        control=control,
        **options,
    )._state
    chart, (block,) = state.inference.chart, state.reduced.statistics.blocks
    at, (axes, loadings) = chart.positions, chart.axes
    mean, variance, _ = state.parameters.components

    def log_densities(step):
        step, moved = np.append(step, 0), mean.copy()
        moved[:, : at.mean.shape[1]] += step[at.mean]
        components = Components(
            moved, variance + step[at.variance], loadings + axes @ step[at.loadings].mT
        )
        parameters = Parameters(components, state.parameters.logits + step[at.logits])
        return chart.model.log_density(block, parameters)

    observed, meat = chart.information(state.reduced.statistics)
    origin, units = (
        np.zeros(chart.size),
        np.sqrt(np.outer(np.diag(observed), np.diag(observed))),
    )
    hessian = approx_hess3(origin, lambda x: log_densities(x).sum(), epsilon=5e-5)
    scores = approx_fprime(origin, log_densities, epsilon=1e-6, centered=True)
    np.testing.assert_allclose(observed / units, -hessian / units, atol=1e-4)
    np.testing.assert_allclose(meat / units, scores.T @ scores / units, atol=1e-5)
