"""What every family beyond the Gaussian must do."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

import fdaclust as fc
from fdaclust.families.pointwise import quadrature
from tests.families.derivatives import assert_exact_derivatives
from tests.families.outcomes import OUTCOMES, two_clusters

every_family = pytest.mark.parametrize("name", OUTCOMES)
every_pointwise = pytest.mark.parametrize("name", [n for n in OUTCOMES if n != "transformed"])
either_level = pytest.mark.parametrize("spread", [0, 0.5], ids=["fixed", "random"])


def fit_by_em(name, data, spread=0, **options):
    options = {"k": 2, "method": "em", "control": fc.Control(n_starts=2)} | options
    formula = "y ~ t + (1 | id)" if spread else "y ~ t"
    if spread:
        # Quadrature is slow, so start from the clusters of a fit without it.
        options["start"] = fit_by_em(name, data, **options).labels.values
    return fc.regmix(formula, data, family=OUTCOMES[name].family, **options)


@every_pointwise
@either_level
def test_the_likelihood_is_the_naive_one_and_never_falls(name, spread):
    frame = two_clusters(name, 60, spread)
    assert_naive_likelihood(fit_by_em(name, frame, spread, common="x"), name, frame)


@pytest.mark.parametrize("name", ["poisson", "negbin", "zip", "binomial", "ordinal"])
def test_nodes_that_all_curves_share_reach_the_same_maximum(name, monkeypatch):
    frame, used = two_clusters(name, 200, 0.5, grid=True), []
    derivatives = quadrature.derivatives_on_even_nodes
    monkeypatch.setattr(
        quadrature,
        "derivatives_on_even_nodes",
        lambda *given: used.append(1) or derivatives(*given),
    )
    fit = fit_by_em(name, frame, 0.5)
    assert used
    assert_naive_likelihood(fit, name, frame)
    monkeypatch.setattr(quadrature, "on_even_nodes", lambda *_: None)
    np.testing.assert_allclose(fit.params, fit_by_em(name, frame, 0.5).params, atol=0.005)


def assert_naive_likelihood(fit, name, frame):
    u = np.linspace(-6, 6, 241)[:, None]
    joint = np.log(fit.proportions.values) * np.ones((len(fit.labels), 1))
    for k in range(2):
        beta, sd = fit.params.isel(cluster=k), np.sqrt(fit.random_cov.values[k].sum())
        eta = frame.assign(**{"(Intercept)": 1})[beta["term"].values] @ beta.values
        gamma = fit._state.parameters.components.auxiliary[k]
        shown = np.exp(gamma) if name in ("negbin", "censored") else gamma
        points = OUTCOMES[name].density(frame["y"].to_numpy(), eta.to_numpy() + sd * u, *shown)
        for i, rows in frame.groupby("id").indices.items():
            joint[i, k] += np.log(points[:, rows].prod(axis=1) @ stats.norm.pdf(u[:, 0]) / 20)
    assert fit.converged
    assert fit.loglik == pytest.approx(logsumexp(joint, axis=1).sum(), abs=1e-4)
    assert np.diff(fit.history["objective"]).min() > -1e-3


def test_the_transformed_likelihood_has_its_jacobian():
    frame = two_clusters("transformed", 60, 0.5)
    fit = fit_by_em("transformed", frame, 0.5)
    y, h, _ = fit._response.reporting.transformation()
    frame["h"], slope = (CubicSpline(y, h)(frame["y"], order) for order in (0, 1))
    joint = np.log(fit.proportions.values) * np.ones((60, 1))
    for i, rows in frame.groupby("id"):
        for k, (a, b) in enumerate(fit.params.values):
            v = fit.random_cov.values[k].sum() + fit.sigma.values[k] ** 2 * np.eye(len(rows))
            joint[i, k] += stats.multivariate_normal.logpdf(rows["h"], a + b * rows["t"], v)
    assert np.diff(h).min() > 0
    naive = logsumexp(joint, axis=1).sum() + np.log(slope).sum()
    assert fit.loglik == pytest.approx(naive, abs=0.05)


@every_family
@either_level
@pytest.mark.parametrize("shared", [True, False], ids=["shared", "own"])
def test_derivatives_match_differences_and_vanish_at_the_estimate(name, spread, shared):
    frame = two_clusters(name, 150, 1.4 * spread)
    fit = fit_by_em(name, frame, spread, shared=shared, common="x", membership="x")
    assert_exact_derivatives(fit._state, tolerance=5e-3)


@every_family
@either_level
def test_what_is_simulated_is_recovered_with_normal_residuals(name, spread):
    truth = fit_by_em(name, two_clusters(name, 400, spread, grid=True), spread)
    again = fit_by_em(name, truth.simulate(seed=1), spread)
    first, second = (each.params.values[:, 0].argsort() for each in (truth, again))
    z = (again.params.values[second] - truth.params.values[first]) / again.bse.values[second]
    assert np.abs(z).max() < 3.5
    residuals = np.asarray(again.quantile_residuals)
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.06)


@every_family
def test_bands_and_forecasts_keep_to_the_range_and_cover(name):
    frame = two_clusters(name, 500, 0.5, grid=True)
    fit = fit_by_em(name, frame, 0.5)
    ahead, last = fit.forecast(frame.query("t < 1"), [1], level=0.8), frame.query("t == 1")
    inside = last["y"].between(ahead["lower"].values[:, 0], ahead["upper"].values[:, 0])
    assert 0.76 < inside.mean() <= (0.84 if last["y"].is_unique else 1)
    low, high = fit.family.limits
    for each in (ahead, fit.mean_bands(), fit.mean_bands(kind="prediction")):
        assert low <= each["lower"].min() <= each["upper"].max() <= high


@every_family
@pytest.mark.parametrize("method", ["auto", "robust"])
def test_every_method_finds_plain_clusters(name, method):
    frame = two_clusters(name, grid=True)
    fit = fc.regmix("y ~ t", frame, family=OUTCOMES[name].family, method=method)
    assert fc.adjusted_rand_index(fit.labels, frame.groupby("id")["label"].first()) > 0.7
    assert fit.k == 2


@every_family
def test_a_penalised_spline_follows_the_line(name):
    frame = two_clusters(name, 200, grid=True)
    smooth = fc.regmix("y ~ s(t)", frame, k=2, family=OUTCOMES[name].family)
    np.testing.assert_allclose(
        smooth.mean_curves(), fit_by_em(name, frame).mean_curves(), rtol=0.2, atol=0.1
    )


@every_family
def test_a_saved_fit_is_the_same_and_plots(name, tmp_path):
    fit = fit_by_em(name, two_clusters(name, 60, 0.5), 0.5, common="x")
    fit.save(tmp_path / "fit.nc")
    again = fc.load(tmp_path / "fit.nc")
    assert str(again.summary()) == str(fit.summary())
    xr.testing.assert_allclose(again.mean_bands(), fit.mean_bands())
    for kind in ("clusters", "qq", "residuals"):
        assert np.ravel(again.plot(kind))[0].has_data()


@every_family
def test_lazy_curves_give_the_same_fit(name):
    values = two_clusters(name, 60, grid=True)["y"].to_numpy(float).reshape(60, 12).copy()
    array = xr.DataArray(values, dims=["id", "t"], name="y")
    eager, lazy = (
        fit_by_em(name, fc.FunctionalData.from_xarray(each, "t"))
        for each in (array, array.chunk(id=25))
    )
    assert lazy.loglik == pytest.approx(eager.loglik, abs=1e-4)
    np.testing.assert_allclose(lazy.bse, eager.bse, rtol=1e-2)


@pytest.mark.parametrize("name", ["poisson", "ordinal", "transformed"])
def test_the_bootstrap_rejects_one_cluster(name):
    frame = two_clusters(name, 40, grid=True)
    one, two = (fit_by_em(name, frame, k=k) for k in (1, 2))
    assert fc.bootstrap_lrt(one, two, n_boot=4, seed=0).p_value == pytest.approx(1 / 5)
