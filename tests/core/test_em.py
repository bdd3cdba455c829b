from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import fdaclust as fc
from fdaclust.core.mixture import Mixture
from fdaclust.search import problem
from tests import naive
from tests.helpers import R, crossing, ignoring, lines


def quadratic(rows):
    return np.vander(rows["t"], 3, increasing=True)


@pytest.mark.parametrize("ragged", [True, False])
def test_each_step_follows_the_paper_s_equations(ragged):
    frame = lines(ragged=ragged)
    curves = naive.split(frame, quadratic)
    tau = start = np.random.default_rng(0).dirichlet([1, 1, 1], len(curves))
    tau, loglik = naive.e_step(curves, *naive.m_step(curves, tau))
    logliks = [loglik]
    for steps in range(1, 6):
        pi, beta, variance = naive.m_step(curves, tau)
        tau, loglik = naive.e_step(curves, pi, beta, variance)
        logliks.append(loglik)
        with pytest.warns(fc.ConvergenceWarning, match="max_iter"):
            fit = fc.regmix(
                fc.Monomial(2),
                frame,
                method="em",
                start=start,
                control=fc.Control(max_iter=steps),
            )
        order = np.argsort(-pi)
        assert not fit.converged
        np.testing.assert_allclose(fit.proportions, pi[order], rtol=1e-8)
        np.testing.assert_allclose(fit.params, beta[order], rtol=1e-7)
        np.testing.assert_allclose(fit.sigma**2, variance[order], rtol=1e-8)
        np.testing.assert_allclose(fit.posterior, tau[:, order], atol=1e-8)
        np.testing.assert_allclose(fit.history["objective"], logliks, rtol=1e-10)


@pytest.mark.parametrize("ragged", [True, False])
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("covariance", ["independent", 1, "full"])
def test_the_likelihood_is_the_textbook_one_and_never_falls(ragged, shared, covariance):
    frame = lines(80, ragged)
    fit = fc.regmix(
        fc.Monomial(2),
        frame,
        k=2,
        method="em",
        covariance=covariance,
        shared=shared,
        start="random",
        control=fc.Control(n_starts=2),
    )
    values = fit.proportions.values, fit.params.values, fit.sigma.values**2
    tau, loglik = naive.e_step(naive.split(frame, quadratic), *values, fit.random_cov.values)
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    np.testing.assert_allclose(fit.posterior, tau, atol=1e-8)
    assert np.diff(fit.history["objective"]).min() > -1e-8


@pytest.mark.parametrize("ragged", [True, False])
@pytest.mark.parametrize("shared", [True, False])
def test_a_general_optimiser_cannot_improve_a_fit(ragged, shared):
    """With a common term, and a random effect outside the span of the fixed ones."""
    frame = lines(30, ragged, gap=5)
    fit = fc.regmix(
        "y ~ 1 + (0 + t | id)",
        frame,
        k=2,
        method="em",
        common="~ I(t^2)",
        shared=shared,
        control=fc.Control(tol=1e-12),
    )
    curves, groups = naive.split(frame, quadratic), [0, 0] if shared else [0, 1]

    def deviance(x):
        beta = [[x[0], 0, x[2]], [x[1], 0, x[2]]]
        g = (x[5:7][groups] ** 2).reshape(2, 1, 1)
        return -naive.e_step(
            curves, [x[7], 1 - x[7]], beta, x[3:5][groups] ** 2, g, lambda d: d[:, [1]]
        )[1]

    estimate = np.r_[
        fit.params[:, 0],
        fit.params[0, 1],
        fit.sigma,
        np.sqrt(fit.random_cov).values.ravel(),
        fit.proportions[0],
    ]
    assert -deviance(estimate) == pytest.approx(fit.loglik, abs=1e-7)
    bounds = [(None, None)] * 7 + [(0.01, 0.99)]
    assert (
        -minimize(deviance, estimate, bounds=bounds, options={"maxiter": 3}).fun
        < fit.loglik + 1e-5
    )


def test_one_cluster_is_lm():
    fit = fc.regmix("weight ~ bs(Time, df=5)", fc.datasets.load_chickweight(), k=1, method="em")
    assert fit.loglik == pytest.approx(R["lm"]["loglik"], abs=1e-6)
    np.testing.assert_allclose(fit.params[0], R["lm"]["params"])


@pytest.mark.parametrize("k", [2, 3, 4])
def test_flexmix_s_likelihood_is_reached(k):
    frame = fc.datasets.load_chickweight().to_long()
    fit = fc.regmix("weight ~ poly(Time, 2) | Chick", frame, k=k, method="em")
    assert 0 <= fit.loglik - R["flexmix"][k - 2] < 0.05


@pytest.mark.parametrize("method", ["auto", "em"])
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("sleepstudy", "Reaction ~ Days + (Days | Subject)"),
        ("pbcseq", "log(bili) ~ bs(year, df=4) + (year | id)"),
    ],
)
def test_one_cluster_with_random_effects_is_lme4(name, formula, method):
    fit = fc.regmix(formula, getattr(fc.datasets, f"load_{name}")(), k=1, method=method)
    assert fit.loglik == pytest.approx(R[name]["loglik"], abs=1e-4)
    np.testing.assert_allclose(fit.params[0], R[name]["params"], atol=1e-3)
    np.testing.assert_allclose(fit.random_cov[0], R[name]["cov"], rtol=2e-3)
    np.testing.assert_allclose(fit.sigma, R[name]["sigma"], rtol=1e-4)
    np.testing.assert_allclose(fit.fitted[:12], R[name]["fitted"], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("effects", [0, 1, 1000])
@pytest.mark.parametrize("common", [None, "~ x + g"])
def test_variance_components_converge_quickly_at_any_size(effects, common):
    frame = lines(200, gap=0, effects=effects)
    call = {"k": 1, "method": "em", "common": common}
    fit = fc.regmix("y ~ t + (1 + t | id)", frame, **call)
    exact = fc.regmix(
        "y ~ t + (1 + t | id)", frame, **call, control=fc.Control(tol=1e-13, max_iter=5000)
    )
    assert len(fit.history) < 50
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-3)


@pytest.mark.parametrize("criterion", ["bic", "aic", "icl"])
def test_a_range_of_k_is_chosen_by_the_criterion(criterion):
    with ignoring(fc.FitWarning):
        fit = fc.regmix("y ~ t", crossing(), k=range(1, 5), method="em", criterion=criterion)
    table = fit.selection
    assert list(table["k"]) == [1, 2, 3, 4]
    assert table[criterion].idxmin() == table["chosen"].idxmax()
    assert getattr(fit, criterion) == table[criterion].min()


def test_a_cluster_with_too_few_points_never_wins():
    """Three points that a parabola fits exactly would make the likelihood infinite."""
    lone = pd.DataFrame({"id": 99, "t": [1.0, 4, 8], "y": [30.0, -20, 40]})
    frame = pd.concat([crossing(), lone])
    for options in [{"k": 3, "method": "em"}, {"method": "robust"}, {"k": 3}, {}]:
        with ignoring():
            fit = fc.regmix("y ~ poly(t, 2)", frame, **options)
        assert fit.sigma.min() > 0.2
    with pytest.raises(fc.ModelError, match="too few points"):
        fc.regmix("y ~ poly(t, 2)", frame, method="em", start=np.arange(21) // 10)


@pytest.mark.parametrize("noise", [1e-3, 1e-4])
def test_random_effects_stay_precise_with_almost_no_noise(noise):
    rng = np.random.default_rng(0)
    values = rng.normal(np.arange(8) + rng.normal(size=(30, 1)), noise)
    values[rng.random(values.shape) < 0.2] = np.nan
    fit = fc.regmix("y ~ t + (t | id)", values, k=1, method="em")
    assert fit.sigma.item() == pytest.approx(noise, rel=0.15)
    assert fit.loglik == pytest.approx(fit.history["objective"].max())


def test_very_many_curves_are_read_a_few_times_for_the_same_maximum(monkeypatch):
    rng, t, n = np.random.default_rng(0), np.linspace(0, 1, 6), 20_000
    values = rng.normal(np.where(rng.random((n, 1)) < 0.3, 1.2 * t + 0.4, 0))
    control = fc.Control(sample_size=400, n_starts=2)
    call = partial(fc.regmix, "y ~ t", values, k=2, method="em", control=control)
    expect, sizes = Mixture.expect, []
    monkeypatch.setattr(
        Mixture, "expect", lambda *given: sizes.append(len(given[1])) or expect(*given)
    )
    quick, readings = call(), sizes.count(n)
    monkeypatch.setattr(problem, "_LARGEST_SAMPLE", 0)
    plain = call()
    assert quick.converged
    assert quick.loglik == pytest.approx(plain.loglik, abs=0.01)
    assert np.all(np.abs(quick.params - plain.params) < 0.1 * plain.bse)
    assert readings < sizes.count(n) - readings


def test_many_curves_are_fitted_in_blocks_with_the_same_result(monkeypatch):
    frame, start = lines(100), np.arange(100) % 2
    call = {"method": "em", "start": start, "membership": "~ x", "covariance": 1}
    whole = fc.regmix("y ~ t", frame, **call)
    monkeypatch.setattr("fdaclust.design.reduce.BLOCK_SIZE", 7)
    blocked = fc.regmix("y ~ t", frame, **call)
    np.testing.assert_allclose(blocked.params, whole.params, rtol=1e-7)
    np.testing.assert_allclose(blocked.bse, whole.bse, rtol=1e-6)


@pytest.mark.parametrize("noise", [1e-3, 1e-2])
@pytest.mark.parametrize("family", ["gaussian", "t"])
def test_a_curve_level_effect_beside_large_deviations_converges_quickly(noise, family):
    """With so little noise, the maximum is the regression of the curves' own lines on x."""
    rng, ids = np.random.default_rng(0), np.arange(600) // 6
    x, own, t = rng.normal(size=100), rng.normal(size=(100, 2)), rng.uniform(size=600)
    own[:, 0] += 2 * x
    frame = pd.DataFrame({"id": ids, "t": t, "x": x[ids]})
    frame["y"] = rng.normal(own[ids, 0] + own[ids, 1] * t, noise)
    fit = fc.regmix("y ~ x + t + (t | id)", frame, k=1, family=family)
    expected = np.linalg.lstsq(np.column_stack([np.ones(100), x, own[:, 1]]), own[:, 0])[0][1]
    assert fit.converged
    assert len(fit.history) < 60
    assert fit.params.sel(term="x").item() == pytest.approx(
        expected, abs=0.01 if family == "gaussian" else 0.03
    )


def test_em_finds_lcmm_s_three_classes_of_paquid(public_data):
    formula = "normMMSE ~ age65 + I(age65^2) + (age65 + I(age65^2) | ID)"
    frame = pd.read_csv(public_data / "paquid.csv").dropna(subset="normMMSE")
    for seed in range(2):
        fit = fc.regmix(formula, frame, k=3, method="em", common="CEP", shared=True, seed=seed)
        assert fit.loglik > -8891.36


def test_a_gap_in_a_grid_adds_no_parameter():
    values = np.random.default_rng(0).normal(size=(40, 4)).cumsum(axis=1)
    whole = fc.regmix("y ~ poly(t, 3)", values, k=1, covariance="full")
    values[0, 0] = np.nan
    assert fc.regmix("y ~ poly(t, 3)", values, k=1, covariance="full").df == whole.df == 14
