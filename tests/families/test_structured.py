"""Serial noise, uncorrelated random effects, and a G that is proportional."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp

import fdaclust as fc
from tests.families.derivatives import assert_exact_derivatives
from tests.families.elliptical import KERNELS
from tests.helpers import ignoring, lines

MODELS = {
    "ar1": ("y ~ t", {"serial": "ar1"}),
    "ar1, shared": ("y ~ t + (1 | id)", {"serial": "ar1", "shared": True}),
    "brownian": ("y ~ t + (1 | id)", {"serial": "brownian", "shared": True}),
    "uncorrelated": ("y ~ t + (t || id)", {}),
    "proportional": ("y ~ t + (t | id)", {"shared": "proportional"}),
    "all at once": ("y ~ t + (t || id)", {"shared": "proportional", "serial": "ar1"}),
}
every_model = pytest.mark.parametrize("name", MODELS)


def wandering(n=120, seed=0, grid=False):
    """Two clusters of random lines, with AR(1) and white noise; some times tie."""
    rng, parts = np.random.default_rng(seed), []
    for i in range(n):
        t = np.linspace(0, 3, 12) if grid else np.sort(rng.uniform(0, 3, 6 + i % 9).round(1))
        v = KERNELS["ar1"](t[:, None], t, 0.4) + 0.3 * np.eye(len(t)) + 1 + np.outer(t, t) / 2
        y = rng.multivariate_normal((i % 3 == 0) * (9 + 2 * t), v)
        parts.append(pd.DataFrame({"id": i, "t": t, "y": y, "label": i % 3 == 0}))
    return pd.concat(parts, ignore_index=True)


def fit_by_em(name, data, **options):
    formula, own = MODELS[name]
    options = {"k": 2, "method": "em", "control": fc.Control(n_starts=1)} | own | options
    return fc.regmix(formula, data, **options)


def moments_of(fit, name, k, t):
    """A cluster's mean and covariance at times t, from what the fit shows its user."""
    tables, serial = fit.summary().tables, MODELS[name][1].get("serial")
    group = "all" if "all" in tables["variance"].index else str(k + 1)
    x, g = np.vander(t, 2, increasing=True), fit.random_cov.values[k]
    v = x[:, : len(g)] @ g @ x.T[: len(g)] + fit.sigma.values[k] ** 2 * np.eye(len(t))
    if serial:
        scale = tables["family"].loc[group, "estimate"].item() if serial == "ar1" else None
        sd = tables["variance"].loc[group, "sd"].iloc[-2]
        v += sd**2 * KERNELS[serial](t[:, None], t, scale)
    return x @ fit.params.values[k], v


@every_model
def test_the_likelihood_and_forecast_are_the_naive_ones(name):
    frame = wandering(45)
    fit, joint = fit_by_em(name, frame), np.zeros((45, 2))
    for k in range(2):
        mean, v = moments_of(fit, name, k, frame["t"].to_numpy())
        for i, at in frame.groupby("id").indices.items():
            joint[i, k] = stats.multivariate_normal.logpdf(
                frame["y"][at], mean[at], v[at][:, at]
            )
    assert fit.converged
    naive = logsumexp(joint + np.log(fit.proportions.values), axis=1).sum()
    assert fit.loglik == pytest.approx(naive, abs=1e-6)
    seen, ahead = frame.query("id == 1"), [0.05, 1.33, 2.99]
    mean, v = moments_of(fit, name, 0, np.r_[ahead, seen["t"]])
    gain = np.linalg.solve(v[3:, 3:], v[3:, :3]).T
    found = fit.forecast(seen, ahead).isel(curve=0)
    np.testing.assert_allclose(
        found["mean"], mean[:3] + gain @ (seen["y"] - mean[3:]), atol=1e-3
    )
    sd = np.sqrt(np.diag(v[:3, :3] - gain @ v[3:, :3]))
    np.testing.assert_allclose(found["upper"] - found["mean"], 1.96 * sd, rtol=0.02)


@every_model
def test_derivatives_match_differences_and_vanish_at_the_estimate(name):
    assert_exact_derivatives(fit_by_em(name, wandering())._state, tolerance=2e-3)


@every_model
def test_a_saved_fit_is_the_same_and_its_simulations_are_recovered(name, tmp_path):
    fit = fit_by_em(name, wandering(300, grid=True))
    fit.save(tmp_path / "fit.nc")
    truth = fc.load(tmp_path / "fit.nc")
    assert str(truth.summary()) == str(fit.summary())
    drawn = truth.simulate()
    gain = fit_by_em(name, drawn).loglik - truth.log_density(drawn).sum()
    assert 0 < 2 * gain < stats.chi2.ppf(0.999, truth.df)
    assert all(np.ravel(truth.plot(kind))[0].has_data() for kind in ("clusters", "qq"))


@pytest.mark.parametrize(
    ("name", "method", "k"),
    [
        ("ar1", "auto", 2),
        (
            "ar1",
            "robust",
            4,
        ),  # it lacks the random slopes, and this method has no test for gaps
        ("all at once", "auto", 2),
        ("all at once", "robust", 2),
    ],
)
def test_every_method_finds_plain_clusters(name, method, k):
    frame = wandering(60)
    fit = fit_by_em(name, frame, k=None, method=method)
    assert frame.groupby("id")["label"].first().groupby(fit.labels.values).nunique().max() == 1
    assert fit.k == k


def test_serial_noise_takes_smooth_terms_weights_and_lazy_curves():
    values = wandering(60, grid=True)["y"].to_numpy().reshape(60, 12).copy()
    values[::7, 2] = np.nan
    array, options = xr.DataArray(values, dims=["id", "t"], name="y"), {"serial": "ar1"}
    options |= {"k": 2, "covariance": 1, "shared": True, "weights": np.arange(60) % 2 + 0.5}
    options |= {"method": "em", "control": fc.Control(n_starts=1)}
    eager, lazy = (
        fc.regmix("y ~ s(t)", fc.FunctionalData.from_xarray(each, "t"), **options)
        for each in (array, array.chunk(id=25))
    )
    np.testing.assert_allclose(
        lazy.mean_bands().to_array(), eager.mean_bands().to_array(), atol=0.01
    )


def test_the_bootstrap_finds_serial_noise():
    frame, options = wandering(40), {"k": 1, "method": "em"}
    plain, serial = (
        fc.regmix("y ~ t + (t | id)", frame, serial=s, **options) for s in (None, "ar1")
    )
    assert fc.bootstrap_lrt(plain, serial, n_boot=4).p_value == pytest.approx(1 / 5)


@pytest.mark.parametrize(
    ("data", "formula", "serial", "loglik", "df"),
    [
        ("sleepstudy", "Reaction ~ Days + (Days || Subject)", None, -876.002, 5),
        ("pbcseq", "log(bili) ~ year + (1 | id)", "ar1", -1499.115, 6),
        ("pbcseq", "log(bili) ~ year + (1 | id)", "brownian", -1460.162, 5),
    ],
)
def test_the_likelihoods_of_lmer_lme_and_lcmm(data, formula, serial, loglik, df):
    fit = fc.regmix(formula, getattr(fc.datasets, f"load_{data}")(), k=1, serial=serial)
    assert (fit.loglik, fit.df) == pytest.approx((loglik, df), abs=0.02)


def test_lcmm_s_proportional_classes_of_paquid(public_data):
    formula = "normMMSE ~ age65 + I(age65^2) + (age65 + I(age65^2) | ID)"
    frame = pd.read_csv(public_data / "paquid.csv")
    with ignoring(fc.DataWarning):
        fit = fc.regmix(formula, frame, k=2, common="CEP", shared="proportional")
    assert fit.loglik > -8892.833 - 0.02
    assert fit.df == 16
    ratio = fit.random_cov.values[1] / fit.random_cov.values[0]
    np.testing.assert_allclose(ratio, ratio[0, 0])


def test_brownian_motion_has_no_negative_times():
    with pytest.raises(fc.DataError, match="starts at time 0"):
        fc.regmix("y ~ t", lines().assign(t=lambda d: d["t"] - 1), serial="brownian")


def test_serial_noise_goes_with_outlying_curves_and_a_sampled_search():
    frame = wandering(60)
    frame.loc[frame["id"] == 1, "y"] *= 100
    control = fc.Control(sample_size=40, max_k=2)
    with pytest.warns(fc.DataWarning, match="outlying"):
        fit = fc.regmix("y ~ t + (1 | id)", frame, serial="ar1", control=control)
    assert np.flatnonzero(fit.outliers).tolist() == [1]


def test_a_process_without_any_independent_noise_converges():
    rng = np.random.default_rng(0)
    t = np.sort(rng.random((40, 25)), axis=1)
    y = rng.normal(0, np.sqrt(np.diff(t, prepend=0))).cumsum(axis=1)
    frame = pd.DataFrame({"id": np.repeat(np.arange(40), 25), "t": t.ravel(), "y": y.ravel()})
    fit = fc.regmix("y ~ t", frame, k=1, method="em", serial="brownian")
    assert fit.converged
    assert (
        fit.loglik
        >= stats.norm.logpdf(np.diff(y, prepend=0), 0, np.diff(t, prepend=0) ** 0.5).sum()
    )


def test_uncorrelated_effects_converge_far_from_the_origin_of_time():
    frame = wandering().assign(t=lambda d: d["t"] + 2000)
    call = {"k": 2, "shared": True}
    fit = fc.regmix("y ~ t + (t || id)", frame, **call)
    assert fit.converged
    assert fit.loglik > fc.regmix("y ~ t + (1 | id)", frame, **call).loglik - 0.01
