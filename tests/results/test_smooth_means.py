"""Smooth means lie among their curves, and what is reported of them is right."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fdaclust as fc

T = np.linspace(0, 1, 30)


def long(values, t=T, **covariates):
    n, m = values.shape
    columns = {name: np.repeat(each, m) for name, each in covariates.items()}
    return pd.DataFrame(
        {"id": np.arange(n).repeat(m), "t": np.tile(t, n), "y": values.ravel(), **columns}
    )


def arms(bend, n=60, seed=0):
    """Arm b lies 1 above arm a, and is bent by `bend`."""
    rng, is_b = np.random.default_rng(seed), np.arange(n) % 2
    y = np.sin(5 * T) + is_b[:, None] * (1 + bend * np.cos(6 * T))
    y += rng.normal(0, 0.5, (n, 1)) + rng.normal(0, 0.2, y.shape)
    return long(y, arm=np.array(["a", "b"])[is_b])


@pytest.fixture(scope="module")
def bent():
    return fc.regmix("y ~ s(t) * arm + (1 | id)", arms(0.5), k=1)


@pytest.mark.parametrize("family", [None, "gaussian", "t"])
def test_a_mean_stays_among_curves_that_vary_in_its_own_shape(family):
    rng, shape = np.random.default_rng(0), np.cos(4 * np.pi * T)
    sizes = rng.normal(0, 4, (12, 1))
    y = (10 + np.r_[sizes, -sizes]) * shape + rng.normal(0, 0.3, (24, 30))
    fit = fc.regmix("y ~ s(t)", long(y), k=1, family=family)
    assert np.abs(fit.mean_curves(T).values[0] - y.mean(axis=0)).max() < 0.5


@pytest.mark.filterwarnings("ignore:.* outlying curve")
def test_bands_stay_near_the_data_where_few_curves_are_seen():
    patients = fc.datasets.load_pbcseq()
    fit = fc.regmix("albumin ~ s(year)", patients, k=2, family="gaussian", shared=False)
    bands, span = fit.mean_bands(kind="prediction"), np.ptp(patients.to_long()["albumin"])
    assert (bands["upper"] - bands["lower"]).max() < 1.5 * span
    assert np.ptp(fit.plot().get_ylim()) < 1.5 * span
    plt.close("all")


def test_a_basis_grows_for_a_peak_but_not_for_a_line_or_against_a_given_size():
    t = np.linspace(0, 1, 60)
    noise = np.random.default_rng(0).normal(0, 0.3, (40, 60))
    peak = 10 * np.exp(-(((t - 0.4) / 0.04) ** 2))
    grown, line, given = (
        fc.regmix(formula, long(mean + noise, t), k=1)
        for formula, mean in [("y ~ s(t)", peak), ("y ~ s(t)", t), ("y ~ s(t, 18)", peak)]
    )
    assert grown.params.sizes["term"] > line.params.sizes["term"] == given.params.sizes["term"]
    assert np.abs(grown.mean_curves(t).values - peak).max() < 0.3
    assert np.abs(given.mean_curves(t).values - peak).max() > 0.6


@pytest.mark.parametrize("degree", [2, 3, 5])
def test_the_penalty_is_the_integral_of_a_squared_derivative(degree):
    basis, t = fc.PSpline(10, degree=degree).resolve(T), np.linspace(0, 1, 20_001)
    coefficients = np.linalg.lstsq(basis.design_matrix(T), T**degree)[0]
    derivative = np.polynomial.Polynomial.basis(degree).deriv(degree - 1)(t)
    assert np.sum((basis._roughness() @ coefficients) ** 2) == pytest.approx(
        np.trapezoid(derivative**2, t), rel=1e-5
    )
    assert ("degree" in repr(basis)) == (degree != 3)


def test_second_derivatives_of_precise_curves_are_right_by_default():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 100)
    bump, heights = np.exp(-(((t - 0.5) / 0.08) ** 2) / 2), rng.normal(1, 0.2, (30, 1))
    curves = fc.FunctionalData.from_wide(heights * bump + rng.normal(0, 0.002, (30, 100)), t)
    truth = heights * bump * ((t - 0.5) ** 2 / 0.08**4 - 1 / 0.08**2)
    assert np.std(fc.smooth(curves, t, 2)["mean"].values - truth) < 0.03 * truth.std()


def test_an_interaction_is_tested_apart_from_the_whole_effect(bent):
    level = fc.regmix("y ~ s(t) * arm + (1 | id)", arms(0), k=1)
    p, p_bent = (fit.summary().tables["smooth"].loc["1", "p"] for fit in (level, bent))
    assert p["s(t):arm"] > 0.01
    assert max(p["arm, whole effect"], p_bent["s(t):arm"]) < 1e-6


def test_a_difference_of_levels_has_a_band_that_can_hold_at_all_times(bent):
    asked = {"t": T, "at": {"arm": "b"}, "versus": {"arm": "a"}}
    each, whole = bent.mean_bands(**asked), bent.mean_bands(**asked, simultaneous=True)
    a, b = (bent.mean_curves(T, at={"arm": arm}).values for arm in "ab")
    np.testing.assert_allclose(each["mean"], b - a)
    error = (each["upper"] - each["mean"]).values / stats.norm.ppf(0.975)
    assert error == pytest.approx(0.5 * np.sqrt(2 / 30), rel=0.25)
    z = (whole["upper"] - whole["mean"]).values / error
    assert 2 < z.min() <= z.max() < stats.norm.ppf(1 - 0.025 / len(T))


def test_a_simultaneous_band_of_a_line_over_all_times_is_scheffes():
    y = np.random.default_rng(0).normal(size=(20, 30))
    fit, t = fc.regmix("y ~ t", long(y), k=1, covariance=0), np.tan(np.linspace(-1.5, 1.5, 99))
    with pytest.warns(fc.ExtrapolationWarning):
        each, whole = fit.mean_bands(t), fit.mean_bands(t, simultaneous=True)
    ratio = ((whole["upper"] - whole["mean"]) / (each["upper"] - each["mean"])).values
    assert ratio == pytest.approx(np.sqrt(stats.chi2.ppf(0.95, 2)) / 1.96, rel=0.02)


def test_levels_can_be_overlaid(bent):
    ax = bent.plot("means", at={"arm": ["a", "b"]}, panels=False)
    assert [text.get_text() for text in ax.get_legend().texts] == ["arm = a", "arm = b"]
    plt.close("all")


@pytest.mark.filterwarnings("ignore:.* outlying curve")
def test_far_clusters_have_the_errors_of_their_own_curves():
    rng, t, is_high = np.random.default_rng(0), np.arange(6.0), np.arange(200)[:, None] < 80
    scatter = rng.normal(0, 2, (200, 1)) + rng.normal(0, 0.1, (200, 6))
    y = np.where(is_high, 25 - t, t) + scatter / np.sqrt(rng.chisquare(4, (200, 1)) / 4)
    fit = fc.regmix("y ~ t", long(y, t), k=2)
    slopes = np.polyfit(t, y.T, 1)[0]
    naive = [stats.sem(slopes[80:]), stats.sem(slopes[:80])]
    assert fit.bse.sel(term="t").values == pytest.approx(naive, rel=0.4)
    summary = fit.summary()
    assert summary.tables["proportions"]["error"].values == pytest.approx(
        np.sqrt(0.4 * 0.6 / 200), rel=0.05
    )
    assert "Starts:" in str(summary)
    assert "centre" in str(summary)


def test_shares_stay_within_0_and_1():
    rng, is_high = np.random.default_rng(1), np.arange(300) < 100
    y = 1.2 * is_high[:, None] + rng.normal(size=(300, 4))
    fit = fc.regmix("y ~ t", long(y, T[:4]), k=2, covariance=0)
    # Going with the labels and not the clusters, it is what the correction overshoots.
    frame = pd.DataFrame({"id": np.arange(300), "number": fit.labels.values - 1})
    frame["factor"] = frame["number"].map({0: "no", 1: "yes"})
    means = fit.describe(["number", "factor"], frame).tables["means"]
    found = means[["lower", "estimate", "upper"]]
    assert ((found >= 0) & (found <= 1)).all(axis=None)
    np.testing.assert_allclose(found.loc["number", ""], found.loc["factor", "yes"], atol=1e-6)


def test_a_covariate_is_held_at_its_weighted_mean():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=20), np.arange(20) % 4
    frame = long(x[:, None] + rng.normal(size=(20, 30)), x=x, w=w)
    fit = fc.regmix("y ~ t + x", frame, k=1, covariance=0, weights="w")
    np.testing.assert_allclose(
        fit.mean_curves(T), fit.mean_curves(T, at={"x": np.average(x, weights=w)})
    )
