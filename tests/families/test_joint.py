"""Several responses with one partition."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit, logsumexp

import fdaclust as fc
from fdaclust.cli import main
from tests.families.derivatives import assert_exact_derivatives
from tests.helpers import ignoring, same_partition

BRIEF_EM = {"method": "em", "shared": True, "control": fc.Control(n_starts=1, tol=1e-4)}
FORMULAS = ["y ~ t + (1 | id)", "z ~ t | id"]
OPTIONS = {"family": ["gaussian", "poisson"], "k": 4, "method": "em", "shared": True}


def crossed(n=160, seed=0, lacking=10):
    """y tells clusters 0 and 1 from 2 and 3, and the count z tells odd from even ones."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n), 14)
    t, level, x = rng.random(len(ids)), *rng.normal(size=(2, n))[:, ids]
    y = rng.normal(6 * (ids % 4 // 2) * (1 + t) + level / 2, 0.5)
    z = rng.poisson(np.exp(2 * (ids % 2) + t / 2))
    for_y = np.arange(len(ids)) % 2 == 0
    y, z = np.where(for_y & (ids >= lacking), y, np.nan), np.where(for_y, np.nan, z)
    return pd.DataFrame({"id": ids, "t": t, "y": y, "z": z, "x": x})


@pytest.fixture(scope="module")
def fit():
    return fc.regmix(FORMULAS, crossed(), membership="x", **OPTIONS)


def test_the_likelihood_is_the_naive_one():
    frame = crossed()
    fit = fc.regmix(FORMULAS, frame, **OPTIONS)
    y, z = fit.responses.values()
    joint = np.log(fit.proportions.values) * np.ones((160, 1))
    for (i, rows), k in ((each, k) for each in frame.groupby("id") for k in range(4)):
        first, second = rows.dropna(subset="y"), rows.dropna(subset="z")
        rate = np.exp(np.polyval(z.params.values[k, ::-1], second["t"]))
        joint[i, k] += stats.poisson.logpmf(second["z"], rate).sum()
        if len(first):
            v = y.random_cov.values[k].item() + y.sigma.values[k] ** 2 * np.eye(7)
            mean = np.polyval(y.params.values[k, ::-1], first["t"])
            joint[i, k] += stats.multivariate_normal.logpdf(first["y"], mean, v)
    np.testing.assert_allclose(fit.log_density(frame), logsumexp(joint, axis=1))
    assert (fit.loglik, fit.df) == pytest.approx((logsumexp(joint, axis=1).sum(), 21))
    assert list(fit.labels["curve"]) == list(range(160))


def test_derivatives_match_differences_and_give_each_response_its_errors(fit):
    assert_exact_derivatives(fit._state, tolerance=1e-3)
    one = fc.regmix(FORMULAS, crossed(), **OPTIONS | {"k": 1})
    alone = fc.regmix("z ~ t", crossed().dropna(subset="z"), k=1, method="em", family="poisson")
    for sandwich in (False, True):
        limits = (each.conf_int(sandwich=sandwich) for each in (one.responses["z"], alone))
        np.testing.assert_allclose(*limits, atol=1e-4)


@pytest.mark.parametrize(("k", "loglik", "df"), [(2, -3263.629, 13), (3, -2943.423, 20)])
def test_flexmix_s_two_responses_of_pbcseq(k, loglik, df):
    formulas = ["log(bili) ~ year", "albumin ~ year"]
    fit = fc.regmix(formulas, fc.datasets.load_pbcseq(), k=k, method="em")
    assert loglik - 0.02 < fit.loglik < loglik + 1
    assert fit.df == df


@pytest.mark.parametrize(
    ("formulas", "options"),
    [
        (["y ~ t", "z ~ t"], {}),
        (["y ~ s(t)", "z ~ s(t)"], {"k": 4}),
        (FORMULAS, {"method": "robust"}),
        (FORMULAS, {"k": 4, "serial": ["ar1", None], "common": [None, "x"]} | BRIEF_EM),
    ],
)
def test_together_they_find_what_neither_does_alone(formulas, options):
    frame = crossed(120, lacking=0).assign(y=lambda d: 1e6 * d["y"])
    fit = fc.regmix(formulas, frame, family=["gaussian", "poisson"], **options)
    assert same_partition(fit.labels, np.arange(120) % 4)
    assert np.isfinite(fit.responses["y"].mean_bands().to_array()).all()
    assert "Response:" in str(fit.summary())


def test_a_forecast_is_helped_by_the_other_response(fit):
    new = crossed(8, seed=1, lacking=4)
    found, posterior = fit.responses["y"].forecast(new, [0.5]), fit.predict_proba(new)
    means = fit.responses["y"].mean_curves([0.5])
    np.testing.assert_allclose(found["mean"][:4], (posterior @ means)[:4])
    assert list(found["curve"]) == list(range(8))
    assert ((found["upper"] - found["lower"]).values.ravel() > 5).tolist() == [True] * 4 + [
        False
    ] * 4
    xr.testing.assert_allclose(fit.predict_proba(new.drop(columns="y"))[:4], posterior[:4])


def test_fitted_values_follow_the_rows_of_the_table(fit):
    frame = crossed()
    for name, response in fit.responses.items():
        np.testing.assert_allclose(response.fitted + response.residuals, frame[name], atol=1e-9)


def test_it_is_saved_pickled_and_plotted(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for again in (fc.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert str(again.summary()) == str(fit.summary())
        xr.testing.assert_allclose(again.posterior, fit.posterior)
    for kind in ("clusters", "means", "residuals", "qq"):
        assert [each.has_data() for each in again.plot(kind)] == [True, True]
    assert again.plot("criteria").has_data()
    assert again.responses["z"].plot("forecast", new=crossed(1, lacking=0)).has_data()


def test_what_is_simulated_is_recovered(fit):
    drawn = fit.simulate(seed=1)
    again = fc.regmix(FORMULAS, drawn, membership="x", **OPTIONS)
    assert 0 < 2 * (again.loglik - fit.log_density(drawn).sum()) < stats.chi2.ppf(0.999, fit.df)


def test_frequencies_equal_repeated_curves():
    frame = crossed(80).assign(w=lambda d: 1 + (d["id"] < 30), z=lambda d: d["z"].clip(upper=1))
    frame["z"] = frame["z"].mask(frame["z"].notna(), 1.0 * (expit(frame["x"]) > frame["t"]))
    repeated = pd.concat([frame, frame.query("w == 2").assign(id=lambda d: d["id"] + 100)])
    options = OPTIONS | {"k": 1, "family": ["t", "binomial"]}
    fits = (
        fc.regmix(FORMULAS, frame, weights="w", **options),
        fc.regmix(FORMULAS, repeated, **options),
    )
    assert fits[0].bic == pytest.approx(fits[1].bic, abs=0.01)
    np.testing.assert_allclose(*(each.responses["y"].bse for each in fits), rtol=1e-3)


def test_the_command_line_fits_and_predicts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    crossed().assign(w=1).to_csv("both.csv", index=False)
    crossed(4).drop(columns="y").to_csv("one.csv", index=False)
    flags = ["--family", "gaussian", "--family", "poisson", "--k", "4", "--weights", "w"]
    outputs = ["--save", "fit.nc", "--plot", "fit.png", "--labels", "labels.csv"]
    assert main(["fit", "both.csv", *FORMULAS, *flags, *outputs]) == 0
    assert len(pd.read_csv("labels.csv")) == 160
    capsys.readouterr()
    assert main(["predict", "fit.nc", "one.csv"]) == 0
    printed = capsys.readouterr()
    assert printed.out.count("\n") == 5
    assert "Classified without y" in printed.err


def test_mistakes_are_told(fit):
    with pytest.raises(AttributeError, match=r"fit.responses\['y'\].params"):
        _ = fit.params
    with pytest.raises(fc.ModelError, match="one for each of the 2"):
        fc.regmix(FORMULAS, crossed(), family=["t"] * 3)
    with pytest.raises(fc.ModelError, match="two formulas"):
        fc.regmix(["y ~ t", "log(y) ~ t"], crossed())
    with pytest.raises(fc.DataError, match="a value of one of"):
        fit.predict(crossed()[["id", "t", "x"]])
    assert len(fc.compare(fit, fit)) == 2


def test_a_covariate_beside_a_large_random_intercept_converges_quickly():
    frame = crossed(lacking=0)
    frame["y"] += 3 * frame["x"] + 20 * np.random.default_rng(1).normal(size=160)[frame["id"]]
    call = {"k": 1, "method": "em", "common": "x"}
    joint = fc.regmix(FORMULAS, frame, family=OPTIONS["family"], **call)
    alone = fc.regmix(FORMULAS[0], frame.dropna(subset="y"), **call)
    np.testing.assert_allclose(joint.responses["y"].params, alone.params, rtol=1e-3)
    assert len(joint.history) < 30


@pytest.mark.parametrize("code", [500, 1e9])
def test_a_curve_that_is_outlying_in_one_response_is_set_aside(code):
    frame, call = crossed(), {"family": OPTIONS["family"]}
    clean = fc.regmix(FORMULAS, frame[frame["id"] != 20], **call)
    frame.loc[(frame["id"] == 20) & (frame["t"] > 0.5), "y"] += code
    with pytest.warns(fc.DataWarning, match="Set aside 1 outlying curve"):
        fit = fc.regmix(FORMULAS, frame, **call)
    assert np.flatnonzero(fit.outliers).tolist() == [20]
    assert (fit.k, fit.loglik) == pytest.approx((4, clean.loglik), abs=0.01)
    assert "149 curves" in str(fit.summary())
    # A call that names its model counts every curve.
    named = fc.regmix(FORMULAS, frame, **OPTIONS | {"k": 1, "covariance": [None, 0]})
    assert named.selection["n"].item() == 160
    assert named.outliers[20]


def test_resampling_tells_true_clusters_from_a_surplus_one():
    frame, few = crossed(120), {"control": fc.Control(n_starts=4)}
    three, four, five = (
        fc.regmix(FORMULAS, frame, **OPTIONS | few | {"k": k}) for k in (3, 4, 5)
    )
    assert fc.stability(four, n_boot=4)["jaccard"].min() > 0.9
    assert fc.stability(five, n_boot=4)["jaccard"].min() < 0.75
    assert fc.bootstrap_lrt(three, four, n_boot=4).p_value == 1 / 5
    surplus = fc.bootstrap_lrt(four, five, n_boot=4)
    assert 0 < np.median(surplus.replicates) < stats.chi2.ppf(0.999, 10)
    reverse = OPTIONS | few | {"family": OPTIONS["family"][::-1]}
    with pytest.raises(fc.ModelError, match="different orders"):
        fc.bootstrap_lrt(three, fc.regmix(FORMULAS[::-1], frame, **reverse))


@pytest.mark.parametrize("are_lazy", [(True, True), (False, True)])
def test_lazy_responses_give_the_same_fit(are_lazy, tmp_path):
    """They have other chunks, orders and times; and some curves lack either."""
    rng, group = np.random.default_rng(0), np.arange(60)[:, None] % 4
    y = rng.normal(4 * (group // 2) + rng.normal(size=(60, 1)) / 2, 0.5, (60, 8))
    z = 1.0 * rng.poisson(np.exp(2 * (group % 2)), (60, 5))
    y[3] = z[7] = np.nan
    arrays = [
        xr.DataArray(v, {"id": np.arange(60)}, ["id", "t"], n) for n, v in [("y", y), ("z", z)]
    ]
    arrays[1] = arrays[1][:4:-1]
    chunked = [
        a.chunk(id=size) if lazy else a
        for a, size, lazy in zip(arrays, (25, 16), are_lazy, strict=True)
    ]
    with ignoring(fc.DataWarning):
        eager, lazy = (
            fc.regmix(
                FORMULAS, [fc.FunctionalData.from_xarray(a, "t") for a in each], **OPTIONS
            )
            for each in (arrays, chunked)
        )
        assert lazy.posterior.chunks
        assert lazy.loglik == pytest.approx(eager.loglik, abs=1e-5)
        lazy.save(tmp_path / "fit.nc")
        for fit in (lazy, fc.load(tmp_path / "fit.nc")):
            ids = eager.labels["curve"]
            assert same_partition(fit.labels.sel(curve=ids), eager.labels)
            for name, own in fit.responses.items():
                np.testing.assert_allclose(
                    *(np.sort(each.bse, axis=0) for each in (own, eager.responses[name])),
                    rtol=1e-3,
                )
        assert [each.has_data() for each in lazy.plot()] == [True, True]
        assert lazy.predict([each.data for each in lazy.responses.values()]).equals(lazy.labels)
