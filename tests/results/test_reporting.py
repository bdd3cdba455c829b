"""Derivatives, scales, covariate values, relabelling and the description of clusters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats
from scipy.interpolate import BSpline

import fdaclust as fc
from tests.families.outcomes import two_clusters
from tests.families.test_joint import FORMULAS, OPTIONS, crossed
from tests.helpers import lines, on_unit_grid, splines

T = np.array([0.13, 0.42, 0.87])


def em(formula, frame, **options):
    return fc.regmix(formula, frame, **{"k": 2, "method": "em"} | options)


def by_differences(function, order, step=1e-3):
    below, at, above = (np.asarray(function(T + side * step)) for side in (-1, 0, 1))
    return (above - below) / (2 * step) if order == 1 else (above - 2 * at + below) / step**2


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "basis",
    [
        fc.Monomial(4),
        fc.BSpline(1, 3),
        fc.TruncatedPower(3, 2),
        fc.TruncatedPower(1, 2),
        fc.NaturalSpline(2),
        fc.Fourier(2, period=1.5),
        fc.PSpline(7),
        fc.PSpline(6, period=2),
    ],
    ids=repr,
)
def test_every_basis_has_its_derivatives(basis, order):
    basis = basis.resolve(np.linspace(0, 1, 30))
    expected = by_differences(basis.design_matrix, order, 1e-4)
    np.testing.assert_allclose(basis.design_matrix(T, order), expected, atol=1e-3)


def test_b_splines_have_scipy_s_derivatives():
    theirs = BSpline(np.r_[0, 0, 0, np.linspace(0, 1, 4), 1, 1, 1], np.eye(6), 3)
    for order in (1, 2):
        ours = fc.BSpline(3, 2, domain=(0, 1)).design_matrix(T, order)
        np.testing.assert_allclose(ours, theirs(T, order), atol=1e-12)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("formula", "family", "scale"),
    [
        ("y ~ poly(t, 3) * x", "gaussian", "response"),
        ("y ~ poly(t, 2, raw=TRUE) + log(t + 1):t + I(t > 0.6)", "gaussian", "response"),
        ("log(y + 1) ~ ns(sqrt(t + 1), df=3)", "gaussian", "data"),
        ("y ~ s(t) + offset(t^2)", "poisson", "response"),
        ("y ~ bs(t, df=4) + (1 | id)", "poisson", "link"),
    ],
)
def test_means_have_their_derivatives(formula, family, scale, order):
    fit = em(formula, two_clusters("poisson"), family=family)
    found = fit.mean_bands(T, scale=scale, derivative=order)
    expected = by_differences(lambda t: fit.mean_curves(t, scale=scale), order)
    np.testing.assert_allclose(found["mean"], expected, rtol=1e-3, atol=1e-3)
    assert ((found["lower"] < found["mean"]) & (found["mean"] < found["upper"])).all()


def test_the_band_of_a_line_s_slope_is_its_coefficient_s_interval():
    fit = em("y ~ t", lines(60))
    found = fit.mean_bands([0.5], derivative=1)[["lower", "upper"]].to_array().squeeze().T
    np.testing.assert_allclose(found, fit.conf_int().sel(term="t"))


def test_the_link_scale_and_its_bands_are_a_glm_s():
    frame = two_clusters("poisson")
    fit = em("y ~ t", frame, k=1, family="poisson")
    glm = sm.GLM(frame["y"], sm.add_constant(frame["t"]), sm.families.Poisson()).fit()
    theirs = glm.get_prediction(sm.add_constant(T)).conf_int().T
    for scale, undo in [("link", np.exp), ("response", np.asarray)]:
        ours = fit.mean_bands(T, scale=scale)[["lower", "upper"]].to_array().squeeze()
        np.testing.assert_allclose(undo(ours), theirs, rtol=1e-5)


def test_the_data_s_scale_gives_medians_and_says_so():
    frame = lines(60, gap=6).assign(y=lambda d: np.exp(d["y"] / 4) - 0.1)
    fit, new = em("log(y + 0.1) ~ t + (1 | id)", frame), frame.query("id == 3")
    for call in (
        lambda **o: fit.mean_bands(T, kind="prediction", **o),
        lambda **o: fit.forecast(new, T, **o),
    ):
        xr.testing.assert_allclose(call(scale="data"), np.exp(call()) - 0.1, rtol=1e-4)
        assert call(scale="data").attrs["statistic"] == "median"
    assert "medians" in fit.plot(scale="data").get_title(loc="left")
    assert fit.plot("forecast", new=new, scale="data").get_ylabel() == "y"
    with pytest.raises(fc.ModelError, match="can undo"):
        em("I(1 / (y + 1)) ~ t", frame).mean_curves(scale="data")


def test_lists_of_covariates_add_dimensions_and_panels():
    fit, at = em("y ~ t + x + g", lines(80), membership="x"), {"g": ["a", "b"], "x": [0, 1, 2]}
    found = fit.mean_bands(T, at=at)
    assert found["mean"].dims == ("cluster", "g", "x", "time")
    xr.testing.assert_allclose(
        found.sel(g="b", x=1, drop=True), fit.mean_bands(T, at={"g": "b", "x": 1})
    )
    assert len(fit.plot("means", at=at)) == 6
    assert len(fit.plot("observed").lines) == 2
    prior, (a, b) = (
        fit.membership_proba({"x": [0, 2]}),
        fit.summary().tables["membership"]["estimate"],
    )
    np.testing.assert_allclose(np.log(prior[1] / prior[0]), [a, a + 2 * b])
    with pytest.raises(fc.DataError, match="no covariate 'g'"):
        fit.membership_proba({"g": "a"})


def test_relabelling_moves_everything_and_is_saved(tmp_path):
    fit = em("y ~ t + (1 | id)", lines(80), membership="x", shared="proportional")
    fit.relabel([2, 1]).save(tmp_path / "fit.nc")
    swapped = fc.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(swapped.labels, 3 - fit.labels)
    for name in ("params", "bse", "proportions", "random_cov"):
        np.testing.assert_allclose(getattr(swapped, name), getattr(fit, name)[::-1], rtol=1e-3)
    first, second = (each.summary().tables["membership"]["estimate"] for each in (fit, swapped))
    np.testing.assert_allclose(first, -second)
    with pytest.raises(fc.ModelError, match="each cluster from 1 to 2 once"):
        fit.relabel([0, 1])


def test_a_joint_fit_is_relabelled_and_described():
    frame = crossed()
    fit = fc.regmix(FORMULAS, frame, **OPTIONS)
    turned = fit.relabel([4, 3, 2, 1])
    np.testing.assert_allclose(
        turned.responses["z"].bse, fit.responses["z"].bse[::-1], rtol=1e-6
    )
    assert turned.describe("x", frame).tables["tests"]["df"].item() == 3


def test_with_sure_labels_the_description_is_the_plain_table():
    frame = lines(90, gap=30)
    frame.loc[frame["id"] < 5, "x"] = np.nan
    fit = em("y ~ t", frame)
    people = frame.groupby("id")[["x", "g"]].first().assign(cluster=fit.labels.to_series())
    found, by_cluster = (
        fit.describe(["x", "g"], people),
        people.dropna().groupby("cluster")["x"],
    )
    means, tests = found.tables["means"], found.tables["tests"]
    np.testing.assert_allclose(
        means.loc["x"].iloc[:, :2],
        pd.concat(
            [by_cluster.mean(), by_cluster.sem() * (1 - 1 / by_cluster.size()) ** 0.5], axis=1
        ),
    )
    shares = pd.crosstab(people["g"], people["cluster"], normalize="columns")
    np.testing.assert_allclose(means.loc["g", "estimate"], shares.to_numpy().ravel())
    welch = stats.ttest_ind(*(each for _, each in by_cluster), equal_var=False).statistic
    assert tests.loc["x", "chi2"] == pytest.approx(welch**2, rel=0.04)
    assert tests[["n", "df"]].to_numpy().tolist() == [[85, 1], [90, 1]]
    assert "g: a, %" in str(found)
    with pytest.raises(fc.DataError, match="changes within curve"):
        fit.describe("t", frame)
    with pytest.raises(fc.DataError, match="Pass a table"):
        fit.describe("x")


def test_uncertain_labels_are_corrected_for():
    rng = np.random.default_rng(0)
    label = rng.integers(2, size=8000)
    fit = em("y ~ t", rng.normal(label[:, None], 1, (8000, 5)), shared=True)
    people = pd.DataFrame({"id": fit.data.ids, "z": rng.normal(label, 0.5)})
    corrected = fit.describe("z", people).tables["means"]["estimate"].diff().abs().max()
    naive = people["z"].groupby(fit.labels.values).mean().diff().abs().max()
    assert corrected == pytest.approx(1, abs=0.06)
    assert naive < 0.8


def test_a_large_basis_is_one_row_with_the_wald_test_of_least_squares():
    values = splines([20], spread=0.2)[0]
    fit = em("y ~ bs(t, n_knots=17)", on_unit_grid(values), k=1)
    frame, summary = fit.data.to_long(), fit.summary()
    ols = sm.OLS(frame["y"], fc.BSpline(3, 17).design_matrix(frame["t"])).fit()
    assert summary.tables["smooth"]["chi2"].item() == pytest.approx(
        600 * ols.ess / ols.ssr, rel=1e-4
    )
    assert len(str(summary).splitlines()) < 35
    assert len(summary.tables["coefficients"]) == 21


def test_thresholds_count_the_posteriors():
    fit = em("y ~ t", lines(100, gap=1))
    sure = (fit.posterior.max("cluster") > 0.9).to_series().groupby(fit.labels.values).mean()
    np.testing.assert_allclose(fit.summary().tables["thresholds"][0.9], sure)


def test_describe_is_unbiased_for_a_relative_of_a_membership_covariate():
    rng, curve = np.random.default_rng(0), np.repeat(np.arange(6000), 3)
    x = rng.normal(size=6000)
    label, other = rng.logistic(size=6000) < 1.5 * x, rng.normal(x, 0.5)
    columns = {"id": curve, "t": np.tile([0, 1, 2], 6000), "y": rng.normal(1.2 * label[curve])}
    frame = pd.DataFrame(columns).assign(x=x[curve], other=other[curve])
    fit = em("y ~ t", frame, membership="x", shared=True, start=label)
    found = fit.describe("other", frame).tables["means"]["estimate"]
    right = other[~label].mean(), other[label].mean()
    np.testing.assert_allclose(np.sort(found), right, atol=0.06)


def test_a_constant_has_no_test_and_a_label_a_sure_one():
    frame = lines(60, gap=30).assign(one=1.0)
    tests = em("y ~ t", frame).describe(["one", "label"], frame).tables["tests"]
    assert np.isnan(tests.loc["one", "p"])
    assert tests.loc["label", "chi2"] == np.inf


def test_the_data_s_scale_tells_a_shift_within_a_logarithm_from_one_after_it():
    frame = lines().assign(y=lambda d: np.exp(d["y"] / 5) + 2)
    fit = em("log(y - 1) ~ t", frame)
    np.testing.assert_allclose(fit.mean_curves(T, scale="data"), np.exp(fit.mean_curves(T)) + 1)
    with pytest.raises(fc.ModelError, match="can undo a logarithm"):
        em("I(log(y) + 1) ~ t", frame).mean_curves(T, scale="data")


def test_a_flat_smooth_term_is_seldom_rejected_with_survey_weights():
    rng, curve, rejected = np.random.default_rng(0), np.repeat(np.arange(100), 6), 0
    for _ in range(30):
        columns = {"id": curve, "t": rng.random(600), "y": rng.normal(size=600)}
        frame = pd.DataFrame(columns).assign(w=rng.lognormal(size=100)[curve])
        fit = em("y ~ bs(t, df=10)", frame, k=1, weights="w")
        rejected += fit.summary().tables["smooth"]["p"].item() < 0.05
    assert rejected <= 10  # about 3 are expected, and 17 if the sandwich is inverted


def test_a_covariate_may_be_called_as_a_band_s_part_is():
    fit = fc.regmix("y ~ t + lower", lines().rename(columns={"g": "lower"}), k=1, method="em")
    assert fit.mean_bands([0.5], at={"lower": ["a", "b"]})["lower"].sizes["lower_"] == 2
