"""Frequencies repeat curves; survey weights get sandwich errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr

import fdaclust as fc
from tests.families.outcomes import OUTCOMES, two_clusters
from tests.helpers import ignoring, lines, on_unit_grid, splines


def with_frequencies(frame):
    frame = frame.assign(w=np.random.default_rng(0).integers(0, 4, len(frame))[frame["id"]])
    copies = [
        frame[frame["w"] > j].assign(id=lambda d, j=j: d["id"] + 1000 * j) for j in range(3)
    ]
    return frame, pd.concat(copies)


def assert_same_fit(weighted, repeated):
    for name in ("loglik", "df", "bic", "icl"):
        assert getattr(weighted, name) == pytest.approx(getattr(repeated, name), abs=0.02)
    for name in ("params", "bse", "proportions"):
        np.testing.assert_allclose(
            getattr(weighted, name), getattr(repeated, name), rtol=0.01, atol=0.002
        )
    limits = (each.conf_int(sandwich=True) for each in (weighted, repeated))
    np.testing.assert_allclose(*limits, rtol=0.01, atol=0.005)


@pytest.mark.parametrize("ragged", [True, False])
@pytest.mark.parametrize("family", ["gaussian", "t"])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "em", "k": 2, "membership": "x", "common": "g"},
        {"k": 2, "shared": True},
        {"method": "em", "k": [1, 2], "criterion": "icl"},
    ],
)
def test_frequencies_equal_repeated_curves(ragged, family, options):
    frame, repeated = with_frequencies(lines(120, ragged, gap=5))
    model, options = "y ~ t + (1 | id)", options | {"family": family}
    with ignoring(fc.FitWarning):
        assert_same_fit(
            fc.regmix(model, frame, weights="w", **options),
            fc.regmix(model, repeated, **options),
        )


@pytest.mark.parametrize("name", OUTCOMES)
def test_they_do_in_every_family(name):
    frame, repeated = with_frequencies(two_clusters(name, spread=0.6))
    options = {"k": 2, "method": "em", "family": OUTCOMES[name].family, "shared": True}
    options["control"] = fc.Control(n_starts=2)
    weighted = fc.regmix("y ~ t + (1 | id)", frame, weights="w", **options)
    plain = fc.regmix("y ~ t + (1 | id)", repeated, **options)
    if name == "transformed":  # its knots and its scale come from the rows as they stand
        np.testing.assert_allclose(
            weighted.mean_curves([0.5]), plain.mean_curves([0.5]), rtol=0.01
        )
        assert weighted.loglik == pytest.approx(plain.loglik, abs=3)
    else:
        assert_same_fit(weighted, plain)


@pytest.mark.parametrize("method", ["auto", "robust"])
@pytest.mark.parametrize("lazy", [False, True])
def test_open_searches_take_weights(method, lazy):
    values, truth = splines([40, 40], spread=3)
    array = xr.DataArray(values, dims=["id", "t"]).chunk(id=30)
    curves = fc.FunctionalData.from_xarray(array, "t") if lazy else on_unit_grid(values)
    fit = fc.regmix(fc.BSpline(3, 4), curves, method=method, weights=0.5 + truth)
    np.testing.assert_allclose(fit.proportions, [0.75, 0.25], atol=1e-6)


def test_survey_weights_give_the_clustered_errors_of_weighted_least_squares(tmp_path):
    frame = lines(200).assign(w=lambda d: np.exp(d["x"]) * 1234.5)
    fc.regmix("y ~ t", frame, k=1, method="em", weights="w").save(tmp_path / "fit.nc")
    fit = fc.load(tmp_path / "fit.nc")
    wls = sm.WLS(frame["y"], sm.add_constant(frame["t"]), frame["w"]).fit(
        cov_type="cluster", cov_kwds={"groups": frame["id"], "use_correction": False}
    )
    np.testing.assert_allclose([fit.params[0], fit.bse[0]], [wls.params, wls.bse], rtol=1e-5)
    w = frame.groupby("id")["w"].first()
    assert fit.bic == pytest.approx(-2 * fit.loglik + 3 * np.log(round(w.sum() ** 2 / (w @ w))))
    assert "Standard errors are robust" in str(fit.summary())
    assert fit.predict(frame.drop(columns="w")).size == 200


def test_a_series_is_matched_by_id():
    frame = with_frequencies(lines(40))[0]
    by_id = frame.groupby("id")["w"].first()[::-1]
    first, second = (fc.regmix("y ~ t", frame, k=1, weights=w) for w in ("w", by_id))
    assert first.loglik == second.loglik
    with pytest.raises(fc.DataError, match="pass its name"):
        fc.regmix("y ~ t", frame, k=1, weights=frame["w"])


@pytest.mark.parametrize(
    ("values", "flaw"), [(-1, "negative in"), (np.nan, "missing in"), (np.arange(6), "within")]
)
def test_a_bad_weight_is_refused_by_its_curve(values, flaw):
    frame = lines(20, ragged=False).assign(w=1.0)
    frame.loc[frame["id"] == 7, "w"] = values
    with pytest.raises(fc.DataError, match=f"{flaw} curve 7"):
        fc.regmix("y ~ t", frame, weights="w")


def test_curves_of_weight_0_do_not_steer_the_search():
    frame = lines(90).assign(w=lambda d: 1 * (d["id"] >= 30))
    frame["y"] += 50 * (1 - frame["w"])
    every, rest = (
        fc.regmix("y ~ t + (1 | id)", each, weights="w")
        for each in (frame, frame.query("w > 0"))
    )
    assert len(every.labels) == len(every.outliers) == 90
    assert every.selection["k"].tolist() == rest.selection["k"].tolist()
    assert every.loglik == pytest.approx(rest.loglik, abs=1e-3)


def test_the_weights_of_empty_cells_count_for_nothing():
    values = splines([30, 30], spread=3)[0]
    values[:20] = np.nan
    weights = np.r_[np.full(10, 50.0), np.full(10, np.nan), np.linspace(0.5, 2, 40)]
    array = xr.DataArray(values, dims=["id", "t"], coords={"w": ("id", weights)})
    with ignoring():
        loaded, lazy = (
            fc.regmix("y ~ t", fc.FunctionalData.from_xarray(a, "t"), k=1, weights="w").bic
            for a in (array.rename("y"), array.rename("y").chunk(id=20))
        )
    assert lazy == pytest.approx(loaded)


def test_the_bootstrap_with_frequencies_is_that_of_the_repeated_curves():
    frame, counts = lines(40, gap=2), 1 + 2 * (np.arange(40) % 2)
    copies = pd.concat(
        frame[frame["id"] == i].assign(id=j) for j, i in enumerate(np.arange(40).repeat(counts))
    )
    found = []
    for data, weights in [(frame, counts), (copies, None)]:
        call = {"method": "em", "shared": True, "weights": weights}
        test = fc.bootstrap_lrt(
            *(fc.regmix("y ~ t", data, k=k, **call) for k in (1, 2)), n_boot=5
        )
        found.append([test.statistic, *test.replicates])
    np.testing.assert_allclose(*found, atol=0.1)


def test_a_curve_with_a_frequency_is_resampled_as_so_many():
    call = {"k": 2, "method": "em", "shared": True, "weight_type": "frequency"}
    few, many = (
        fc.stability(
            fc.regmix("y ~ t + (1 | id)", lines(40, gap=2), weights=np.full(40, count), **call),
            n_boot=10,
        )
        for count in (1, 10**6)
    )
    assert few["jaccard"].min() < 0.95
    assert many["jaccard"].min() == 1


def test_equal_survey_weights_change_no_resampling():
    frame, models, found = lines(40, gap=2), ["y ~ t", "y ~ poly(t, 2)"], []
    for weights in (None, np.full(40, 0.3)):
        call = {"method": "em", "weights": weights, "control": fc.Control(n_starts=2)}
        one, two = (fc.regmix("y ~ t", frame, k=k, **call) for k in (1, 2))
        choice = fc.choose_basis(models, frame, by="cv", folds=2, k=2, **call)
        test = fc.bootstrap_lrt(one, two, n_boot=3)
        found.append(
            [*fc.stability(two, n_boot=3)["jaccard"], *test.replicates, *choice.table["cv"]]
        )
    np.testing.assert_allclose(*found, rtol=1e-3)
