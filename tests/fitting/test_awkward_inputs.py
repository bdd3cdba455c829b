"""Kinds of input that trip curve-clustering tools."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import fdaclust as fc
from tests.helpers import CROSSING_TRUTH, crossing, ignoring, lines, same_partition

METHODS = {"auto": {}, "em": {"method": "em", "k": 2}, "robust": {"method": "robust"}}
every_method = pytest.mark.parametrize("options", METHODS.values(), ids=METHODS)
SPLINE = "y ~ bs(t, df=5)"


@pytest.fixture(scope="module")
def fit():
    return fc.regmix(SPLINE, crossing())


def test_knots_are_never_learned_again(fit):
    xr.testing.assert_allclose(fit.mean_curves([2, 3, 4]), fit.mean_curves(range(10))[:, 2:5])


def test_the_end_of_the_domain_and_beyond(fit):
    np.testing.assert_allclose(fit.mean_curves([9]), fit.mean_curves([9 + 1e-12]))
    with pytest.warns(fc.ExtrapolationWarning, match="0 to 9"):
        beyond = fit.mean_curves([11])
    inside = np.linspace(8, 9, 4)
    np.testing.assert_allclose(
        beyond[:, 0], np.polyval(np.polyfit(inside, fit.mean_curves(inside).values.T, 3), 11)
    )


def test_one_curve_with_a_factor(rich_fit):
    frame = lines(150, gap=4)
    alone = frame[frame["id"] == 5]
    xr.testing.assert_allclose(rich_fit.predict_proba(alone), rich_fit.posterior.sel(curve=[5]))
    with pytest.raises(fc.DataError, match="level 'z'"):
        rich_fit.predict(alone.assign(g="z"))


@pytest.mark.parametrize("method", ["auto", "em"])
def test_too_many_clusters_are_real_or_reported(method, recwarn):
    fit = fc.regmix(SPLINE, crossing(), k=5, method=method)
    assert fit.k == 5
    assert len(set(fit.labels.values)) == 5 or any("luster" in str(w.message) for w in recwarn)
    assert "Coefficients of cluster 5" in str(fit.summary())
    assert len(fit.plot(panels=True)) == 5


def test_duplicate_clusters_are_named():
    start = np.where(CROSSING_TRUTH[:, None], [0, 0, 1], [0.5, 0.5, 0])
    with pytest.warns(fc.FitWarning, match="2 and 3 are duplicates"):
        fit = fc.regmix(SPLINE, crossing(), method="em", start=start)
    assert "Note: Clusters 2 and 3" in str(fit.summary())
    assert fit.plot().has_data()


@every_method
@pytest.mark.parametrize(
    "model", [SPLINE, fc.Monomial(5), "y ~ tp(t, n_knots=2)", "y ~ t"], ids=str
)
def test_units_and_origins_change_no_partition(model, options):
    frame = crossing()
    for change in [
        {"t": frame["t"] + 2000},
        {"t": frame["t"] + 1.7e9},
        {"t": pd.Timestamp("2024-01-01") + pd.to_timedelta(frame["t"], "D")},
        {"y": frame["y"] * 1e-9},
        {"y": frame["y"] * 1e9 + 1e15},
    ]:
        assert same_partition(
            fc.regmix(model, frame.assign(**change), **options).labels, CROSSING_TRUTH
        )


@every_method
@settings(max_examples=5)
@given(st.integers(0, 999), st.booleans(), st.floats(-8, 8), st.floats(-8, 8))
def test_a_fit_is_invariant_to_order_units_and_basis(options, seed, ragged, log_t, log_y):
    frame = lines(50, ragged, seed, gap=1.5)
    other = frame.sample(frac=1, random_state=seed)
    other = other.assign(t=(other["t"] + 3) * 10**log_t, y=(other["y"] - 7) * 10**log_y)
    with ignoring():
        first = fc.regmix(fc.BSpline(2, 1), frame, **options)
        second = fc.regmix(fc.TruncatedPower(2, 1), other, **options)
    assert same_partition(first.labels, second.labels.sortby("curve"))
    shift = first._state.record.n_points * log_y * np.log(10)
    assert second.loglik + shift == pytest.approx(first.loglik, abs=1e-2)


@pytest.mark.parametrize(
    "ids",
    [
        [f"P{i}" for i in np.random.default_rng(0).permutation(20)],
        ["0" * i + "7" for i in range(20)],
        pd.Categorical(range(20, 0, -1), categories=range(25)),
        [*range(10), *map(str, range(10))],
    ],
)
def test_labels_stay_with_their_ids(ids):
    ids = pd.Series(ids)
    fit = fc.regmix(SPLINE, crossing().assign(id=ids.repeat(10).array))
    assert list(fit.labels["curve"].values) == list(ids)
    assert same_partition(fit.labels, CROSSING_TRUTH)


def test_missing_curves_and_times_are_reported_and_shift_no_label():
    frame = crossing()
    frame.loc[frame["id"] == 3, "y"] = frame.loc[[55, 171], "t"] = np.nan
    with pytest.warns(fc.DataWarning) as caught:
        fit = fc.regmix(SPLINE, frame)
    assert [str(each.message) for each in caught] == [
        "Left out 1 curve with no observation: 3.",
        "Left out 2 rows with a missing 't', in curve 5, 17.",
    ]
    assert same_partition(fit.labels, CROSSING_TRUTH[fit.labels["curve"]])


@every_method
@pytest.mark.parametrize("tails", [True, False])
def test_a_wide_matrix_fits_like_its_long_form(options, tails):
    values = crossing()["y"].to_numpy().reshape(20, 10).copy()
    values[::3, 7:] += np.nan if tails else 0
    long = crossing().assign(y=values.ravel()).dropna()
    xr.testing.assert_allclose(
        fc.regmix(SPLINE, values, **options).params, fc.regmix(SPLINE, long, **options).params
    )


@every_method
def test_single_points_and_repeated_times(options):
    extra = pd.DataFrame({"id": [20, 21, 21], "t": [0.0, 1, 1], "y": [0.1, 8.1, 7.8]})
    fit = fc.regmix(SPLINE, pd.concat([crossing(), extra]), **options)
    assert same_partition(fit.labels, [*CROSSING_TRUTH, 0, 1])
    assert "203 points" in str(fit.summary())


@pytest.mark.parametrize("rows", [slice(None), slice(1, None)], ids=["grid", "ragged"])
@pytest.mark.parametrize(
    ("formula", "value"), [("y ~ t", np.inf), ("log(y) ~ t", 0), ("log(y) ~ t", -1)]
)
def test_a_response_that_is_not_finite_names_its_curve(formula, value, rows):
    frame = crossing().assign(y=lambda f: f["y"] + 5)
    frame.loc[137, "y"] = value
    with pytest.raises(fc.DataError, match=r"in curve 13\."):
        fc.regmix(formula, frame[rows])


def test_a_basis_that_the_times_cannot_support_suggests_one_that_works():
    gap = lines(100).assign(t=lambda f: f["t"] + 9 * (f.index % 2))
    for basis, frame, cause in [
        (fc.BSpline(3, 8), crossing().query("t < 5"), "only 5 distinct values"),
        (fc.BSpline(3, 8), gap, "too few values of t under them"),
    ]:
        with pytest.raises(fc.ModelError, match=cause) as caught:
            fc.regmix(basis, frame)
        call = str(caught.value).rpartition(". ")[2].partition(", whose")[0]
        assert fc.regmix(f"y ~ {call}", frame, k=1, method="em").converged
    with pytest.raises(fc.ModelError, match=r"I\(2\*t\) is a combination"):
        fc.regmix("y ~ t + I(2 * t)", crossing())


def test_tied_knots_are_resolved_and_outside_ones_refused():
    frame = lines(100).assign(t=lambda f: f["t"] * (f.index % 10 >= 7))
    with pytest.warns(fc.DataWarning, match="tie the knots"):
        assert fc.regmix("y ~ bs(t, df=8)", frame, k=1, method="em").params.size == 9
    with pytest.raises(fc.ModelError, match=r"inside the domain, 0 to 9.*12"):
        fc.regmix("y ~ bs(t, knots=c(3, 12))", crossing())


@pytest.mark.parametrize("options", [{}, {"method": "em", "k": 3}])
def test_constant_curves_give_a_finite_fit_with_a_notice(options):
    flat = crossing()[:30].assign(id=lambda f: f["id"] + 20, y=4.0)
    with pytest.warns(fc.FitWarning, match="Cluster 3 fits its curves exactly"):
        fit = fc.regmix(SPLINE, pd.concat([crossing(), flat]), **options)
    assert np.isfinite(fit.loglik)
    assert fit.sigma.min() > 0
    assert "Note: Cluster 3" in str(fit.summary())
    # The robust EM's penalty hands so small a group to a larger cluster.
    assert fc.regmix(SPLINE, fit.data, method="robust").sigma.min() > 0.2


@pytest.mark.parametrize("options", [{}, {"method": "robust"}, {"method": "em", "k": 1}])
def test_identical_curves_and_a_single_curve(options):
    one = crossing()[:10]
    for frame in (one, crossing().assign(y=np.tile(one["y"], 20))):
        fit = fc.regmix(SPLINE, frame, **options)
        assert fit.k == 1
        assert fit.sigma.item() > 0.01
        assert fit.plot().has_data()
        assert "1 cluster" in str(fit.summary())
    with pytest.warns(fc.FitWarning, match="exactly"):
        assert fc.regmix(SPLINE, crossing().assign(y=lambda f: f["t"]), **options).k == 1
    with pytest.raises(fc.DataError, match="constant"):
        fc.regmix(SPLINE, crossing().assign(y=0.1), **options)
    with pytest.raises(fc.ModelError, match="too few points"):
        fc.regmix("y ~ t", one[:2], **options)


@pytest.mark.parametrize(
    ("options", "df"),
    [({"method": "robust"}, 14), ({"method": "em", "k": 3}, 14), ({"method": "em", "k": 1}, 4)],
)
def test_criteria_follow_their_formulas(options, df):
    fit = fc.regmix("y ~ poly(t, 2)", fc.datasets.make_three_classes(), **options)
    assert fit.df == df
    assert fit.entropy == pytest.approx(
        -(fit.posterior * np.log(fit.posterior)).values.sum(), abs=1e-9
    )
    assert fit.aic == pytest.approx(-2 * fit.loglik + 2 * df)
    assert fit.bic == pytest.approx(-2 * fit.loglik + df * np.log(100))
    assert fit.icl == pytest.approx(fit.bic + 2 * fit.entropy)


def test_misspelt_and_spaced_names():
    frame = crossing().rename(columns={"y": "body weight"})
    with pytest.raises(fc.FormulaError, match="Did you mean 'body weight'"):
        fc.regmix("bodyweight ~ t", frame)
    assert fc.regmix("`body weight` ~ t", frame).plot().get_ylabel() == "body weight"
