import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline, CubicSpline
from scipy.optimize import minimize_scalar

import fdaclust as fc
from tests.helpers import ignoring, lines, on_unit_grid, same_partition

ONE = {"k": 1, "method": "em"}


def wavy(n, m, cycles=2.0, noise=0.5):
    t, rng = np.linspace(0, 1, m), np.random.default_rng(0)
    mean = np.sin(2 * np.pi * cycles * t) + t
    return rng.normal(mean, noise, (n, m)), t, mean


@pytest.mark.parametrize("period", [None, 7.5])
def test_the_penalty_is_the_integral_of_the_squared_second_derivative(period):
    rng = np.random.default_rng(0)
    basis = fc.PSpline(9, period).resolve(rng.uniform(0, 7, 50))
    beta, knots = rng.normal(size=9), np.array(basis.knots)
    if period:
        knots = np.append(knots, knots[0] + period)
        values = basis.evaluate(knots[:-1]) @ beta
        curve = CubicSpline(knots, np.append(values, values[0]), bc_type="periodic")
    else:
        curve = BSpline(np.pad(knots, 3, "edge"), beta, 3)
    t = np.linspace(knots[0], knots[-1], 20_001)
    np.testing.assert_allclose(basis.evaluate(t) @ beta, curve(t), atol=1e-10)
    integral = np.trapezoid(curve(t, 2) ** 2, t)
    assert np.sum((basis._roughness() @ beta) ** 2) == pytest.approx(integral, rel=1e-5)


@pytest.mark.parametrize("missing", [0, 0.4])
def test_one_cluster_is_the_penalised_fit_whose_weight_maximises_the_marginal_likelihood(
    missing,
):
    values, _, _ = wavy(6, 40)
    values[np.random.default_rng(1).random(values.shape) < missing] = np.nan
    fit = fc.regmix(fc.PSpline(14), on_unit_grid(values), **ONE)
    frame, basis = fit.data.to_long(), fit._response.design.fixed.factors[0].basis
    x, y, root = (
        basis.evaluate(frame["t"].to_numpy()),
        frame["y"].to_numpy(),
        basis._roughness(),
    )
    information, score = x.T @ x / fit.sigma.item() ** 2, x.T @ y / fit.sigma.item() ** 2

    def system(log_weight):
        return information + np.exp(log_weight) * root.T @ root

    def deviance(log_weight):
        a = system(log_weight)
        return np.linalg.slogdet(a)[1] - score @ np.linalg.solve(a, score) - 12 * log_weight

    best = system(minimize_scalar(deviance, bounds=(-20, 5)).x)
    np.testing.assert_allclose(fit.params[0], np.linalg.solve(best, score), atol=2e-3)
    edf = np.trace(np.linalg.solve(best, information))
    assert fit.df == pytest.approx(edf + 1, abs=0.03)
    assert fit.summary().tables["smooth"]["edf"].item() == pytest.approx(edf, abs=0.03)
    np.testing.assert_allclose(fit.bse[0], np.sqrt(np.diag(np.linalg.inv(best))), rtol=0.02)
    assert fit.bic == pytest.approx(-2 * fit.loglik + fit.df * np.log(6))


def test_smoothness_follows_the_data():
    straight, bent = (fc.regmix("y ~ s(t)", wavy(30, 50, c)[0], **ONE).df for c in (0, 3))
    assert straight < 4.5
    assert bent > 13


@pytest.mark.parametrize("m", [2, 3, 5, 3000])
def test_any_number_of_points_needs_no_basis(m):
    values, t, mean = wavy(60, m, noise=0.2)
    truth = np.arange(60) % 2
    signs = 1 - 2 * truth[:, None]
    fit = fc.regmix(on_unit_grid(signs * (values + 1)))
    assert same_partition(fit.labels, truth)
    assert np.abs(np.abs(fit.mean_curves(t)) - np.abs(mean + 1)).max() < 0.15


@pytest.mark.parametrize("family", ["gaussian", "t"])
@pytest.mark.parametrize("ragged", [True, False])
def test_with_random_effects_and_common_terms_the_objective_is_at_its_maximum(ragged, family):
    fit = fc.regmix(
        "y ~ s(t) + (t | id)",
        lines(80, ragged, gap=5),
        k=2,
        shared=False,
        family=family,
        common="~ s(x)" if ragged else None,
    )
    state = fit._state
    gradient = np.zeros(state.inference.information.free.size)
    for j, step in enumerate(1e-5 * np.eye(len(gradient))):
        free, model = state.inference.information.free, state.training.model
        up, down = (
            model.expect(
                state.training.blocks, state.parameters._replace(components=free.moved(s))
            ).objective
            for s in (step, -step)
        )
        gradient[j] = (up - down) / 2e-5
    assert fit.converged
    assert (
        np.abs(gradient / np.sqrt(np.diag(state.inference.observed)[: len(gradient)])).max()
        < 0.01
    )


def test_periodic_time_comes_round():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(900) // 15, "t": rng.uniform(0, 72, 900)})
    frame["y"] = rng.normal((-1) ** frame["id"] * np.cos(2 * np.pi * frame["t"] / 24), 0.3)
    fit = fc.regmix("y ~ s(t, period=24)", frame)
    assert fit.k == 2
    np.testing.assert_allclose(np.abs(fit.mean_curves([12, 24, 48])), 1, atol=0.1)
    np.testing.assert_allclose(fit.mean_curves([5]), fit.mean_curves([29]))


def test_the_summary_shows_a_smooth_term_as_a_whole():
    with ignoring():
        text = str(fc.regmix("y ~ s(t)", lines(80, gap=5), k=2, common="~ g").summary())
    assert "Effective df" in text
    assert "g[b]" in text
    assert "s(t)1" not in text


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ t + (s(t) | id)", {}, "among random effects"),
        ("y ~ t", {"membership": "s(x)"}, "membership="),
        ("y ~ s(t, k=9)", {}, "it has 9 and 6"),
        ("y ~ s(t, period=0)", {}, "positive"),
        ("y ~ s(t, knots=c(1, 0))", {}, "must rise"),
    ],
)
def test_what_is_refused(formula, options, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.regmix(formula, lines(ragged=False), **options)
