"""A program written against the release d670712 keeps working."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdaclust as fc
from fdaclust.cli import main
from tests.helpers import CROSSING_TRUTH, crossing, lines, same_partition


def test_a_named_model_keeps_its_meaning():
    control = fc.Control(
        max_iter=500,
        tol=1e-9,
        n_starts=6,
        max_k=9,
        sample_size=500,
        screen_outliers=False,
        progress=False,
    )
    frame = lines(80, gap=5)
    common = {"id": "id", "time": "t", "time_unit": "days", "seed": 1, "control": control}
    calls = [
        {"k": 2, "covariance": "independent", "shared": False, "criterion": "bic"},
        {"k": 2, "covariance": 1, "shared": True, "common": "~ g", "membership": "~ x"},
        {"k": 2, "covariance": "full", "method": "em", "start": "kmeans"},
        {"k": range(2, 3), "method": "em", "criterion": "icl"},
        {"method": "robust", "covariance": "full", "shared": True},
    ]
    fits = [fc.regmix(model="y ~ t", data=frame, **each, **common) for each in calls]
    released = [
        (2, 7, -675.309),
        (2, 10, -420.3),
        (2, 13, -400.686),
        (2, 7, -675.309),
        (2, 9, -414.546),
    ]
    np.testing.assert_allclose([(f.k, f.df, f.loglik) for f in fits], released, atol=2e-3)


def test_every_member_of_a_fit(tmp_path):
    frame = lines(80, gap=5)
    fit = fc.regmix("y ~ t + (t | id)", frame, k=2, shared=True, common="~ x")
    new, at = fit.data.isel([0, 1]), {"x": 1.0}
    over_time, by_term = ("cluster", "time"), ("cluster", "term")
    arrays = [
        (fit.labels, ("curve",)),
        (fit.posterior, ("curve", "cluster")),
        (fit.proportions, ("cluster",)),
        (fit.outliers, ("curve",)),
        (fit.params, by_term),
        (fit.bse, by_term),
        (fit.conf_int(level=0.9, sandwich=True), (*by_term, "bound")),
        (fit.sigma, ("cluster",)),
        (fit.random_cov, (*by_term, "other_term")),
        (fit.mean_curves(t=[0.5], at=at), over_time),
        (fit.mean_bands([0.5], kind="prediction", level=0.9, at=at).upper, over_time),
        (fit.mean_bands(t=[0.5], sandwich=True).lower, over_time),
        (fit.fitted, ("obs",)),
        (fit.residuals, ("obs",)),
        (fit.predict(new=new), ("curve",)),
        (fit.predict_proba(new=new), ("curve", "cluster")),
        (fit.log_density(new=new), ("curve",)),
        (fit.forecast(new=new, t=[0.5], level=0.9)["mean"], ("curve", "time")),
    ]
    assert [each.dims for each, _ in arrays] == [dims for _, dims in arrays]
    assert fit.converged
    assert fit.aic < fit.bic <= fit.icl == fit.bic + 2 * fit.entropy
    assert list(fit.history) == ["k", "objective", "penalty"]
    criteria = {"k", "covariance", "loglik", "df", "n", "entropy", "relative_entropy"}
    criteria |= {"smallest", "aic", "bic", "icl"}
    assert criteria | {"chosen", "note"} <= set(fit.selection)
    assert criteria <= set(fc.compare(fit, fit))
    assert "label" in fit.simulate(seed=2).covariates

    summary = fit.summary(sandwich=True)
    assert isinstance(summary, fc.Summary)
    tables = {"criteria", "clusters", "posterior", "variance", "coefficients", "common"}
    assert tables <= set(summary.tables)
    assert all(
        "2 clusters" in f() for f in (summary.as_text, summary.as_html, summary.as_latex)
    )
    for kind, options in {
        "clusters": {"panels": True},
        "means": {"band": "prediction", "level": 0.9, "at": at},
        "forecast": {"new": fit.data.isel(0), "t": [0.4, 0.5], "level": 0.9},
        "iterations": {"iterations": [0, 1]},
        **{name: {} for name in ("history", "criteria", "posterior", "residuals", "qq")},
    }.items():
        assert np.ravel(fit.plot(kind=kind, ax=None, **options))[0].has_data()
    fit.save(path=tmp_path / "fit.nc")
    assert isinstance(fc.load(path=tmp_path / "fit.nc"), fc.Fit)


def test_curves(tmp_path):
    build, values = fc.FunctionalData, [[1.0, 2], [3, 4]]
    cube = xr.DataArray(values, {"day": [0, 7], "who": ["a", "b"]}, ["who", "day"])
    frame = {"who": list("aabb"), "day": [0, 7] * 2, "kg": [1, 2, 3, 4], "g": list("xxyy")}
    long = build.from_long(frame=frame, id="who", time="day", value="kg")
    for curves in (
        long,
        build(long.dataset),
        build.from_wide(values=values, time=[0, 7], ids=["a", "b"]),
        build.from_ragged(times=[[0, 7]] * 2, values=values, ids=["a", "b"]),
        stacked := build.from_xarray(array=cube, time="day"),
    ):
        assert (len(curves), list(curves.lengths), curves.domain) == (2, [2, 2], (0, 7))
        assert list(curves.isel(positions=[1]).to_long()[curves.names.value]) == [3, 4]
    assert (tuple(long.names), long.covariates) == (("who", "day", "kg"), ["g"])
    assert list(long.sel(ids=["b"]).ids) == ["b"]
    assert stacked.unstack(result=xr.DataArray([5, 6], dims="curve")).dims == ("who",)
    assert long.summary().loc["Max.", "kg"] == 4
    assert long.plot(ax=None, by="g").has_data()
    long.save(path=tmp_path / "curves.nc")
    pd.testing.assert_frame_equal(fc.load(tmp_path / "curves.nc").to_long(), long.to_long())

    (tmp_path / "c.csv").write_text("who;day;kg\na;01/02/2024;1,5\na;02/02/2024;2\n")
    how = {"layout": "long", "header": True, "sep": ";", "decimal": ",", "dayfirst": True}
    how |= {"encoding": "utf-8", "sheet": None, "na_values": [-9]}
    read = fc.read_curves(path=tmp_path / "c.csv", id="who", time="day", value="kg", **how)
    assert (read.domain[0].month, list(read.to_long()["kg"])) == (2, [1.5, 2])


def test_bases():
    t = np.linspace(0, 1, 9)
    for basis, width in [
        (fc.Monomial(degree=2, domain=(0, 1)), 3),
        (fc.BSpline(degree=2, n_knots=1), 4),
        (fc.TruncatedPower(degree=1, knots=[0.5]), 3),
        (fc.NaturalSpline(n_knots=2), 4),
        (fc.Fourier(n_harmonics=2, period=3), 5),
    ]:
        assert isinstance(basis, fc.Basis)
        assert basis.design_matrix(t=t).shape == (9, width)
        np.testing.assert_array_equal(basis.resolve(t=t).evaluate(t=t), basis.design_matrix(t))


def test_comparisons():
    one, two = (fc.regmix("y ~ t", crossing(), k=k, method="em") for k in (1, 2))
    test = fc.bootstrap_lrt(null=one, alternative=two, n_boot=3, seed=1, n_jobs=1)
    assert isinstance(test, fc.BootstrapTest)
    assert (test.p_value, len(test.replicates)) == (0.25, 3)
    assert test.statistic == 2 * (two.loglik - one.loglik)
    assert "K = 1" in test.hypotheses
    table = fc.stability(fit=two, n_boot=2, seed=1, n_jobs=1)
    assert table.loc[1].to_dict() == {"jaccard": 1, "recovered": 1, "dissolved": 0}
    how = {"by": "cv", "folds": 2, "seed": 1, "n_jobs": 1, "k": 2, "method": "em"}
    choice = fc.choose_basis(models=["y ~ 1", "y ~ t"], data=two.data, **how)
    assert isinstance(choice, fc.BasisChoice)
    assert (list(choice.table["chosen"]), choice.fit.df) == ([False, True], 7)
    assert fc.misclassification_rate(CROSSING_TRUTH, two.labels) == 0
    assert fc.rand_index(CROSSING_TRUTH, two.labels) == 1
    assert fc.adjusted_rand_index(CROSSING_TRUTH, two.labels) == 1


def test_data_sets():
    sets = fc.datasets
    loaded = sets.load_chickweight(), sets.load_pbcseq(), sets.load_sleepstudy()
    made = sets.make_three_classes(12, seed=1), sets.make_waveform(9, u="point", seed=1)
    assert list(map(len, loaded + made)) == [50, 312, 18, 12, 9]


def test_fetched_data_sets(public_data):
    sets = fc.datasets
    fetched = sets.fetch_phoneme(), sets.fetch_satellite(), sets.fetch_yeast()
    assert list(map(len, fetched)) == [1000, 472, 384]


@pytest.mark.parametrize("shared", ["--shared", "--no-shared"])
def test_every_flag(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = crossing().assign(x=lambda f: f["id"] % 3, g=lambda f: f["id"] % 2)
    frame["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(frame["t"], "D")
    frame.to_csv("c.csv", sep=";", decimal=",", index=False, date_format="%d/%m/%Y")
    frame.to_excel("c.xlsx", sheet_name="visits", index=False)
    reading = (
        "--id id --time t --layout long --header --sep ; --decimal , --dayfirst "
        "--encoding utf-8 --na-values -9 --labels labels.csv"
    )
    fitting = (
        f"-k 2 --method em --covariance 1 {shared} --common x --membership g "
        "--criterion aic --time-unit weeks --seed 3 --plot p.png --save f.nc"
    )
    for command in (
        f"fit c.csv y~t {reading} {fitting}",
        f"predict f.nc c.csv {reading}",
        "predict f.nc c.xlsx --sheet visits --no-dayfirst --labels labels.csv",
    ):
        assert main(command.split()) == 0
        assert same_partition(pd.read_csv("labels.csv")["cluster"], CROSSING_TRUTH)
        Path("labels.csv").unlink()
    assert fc.load("f.nc").df == (10 if shared == "--shared" else 13)
    np.savetxt("bare.txt", crossing()["y"].to_numpy().reshape(20, 10))
    assert (
        main(["fit", "bare.txt", "y ~ t", "--no-header", "--layout", "wide", "--k", "2"]) == 0
    )
