"""Forms of the response, bad input, and data at the edge of a family."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import fdaclust as fc
from fdaclust.cli import main
from tests.families.outcomes import OUTCOMES, two_clusters
from tests.helpers import ignoring


def one(formula, frame, family):
    return fc.regmix(formula, frame, k=1, family=family, method="em")


def words(fit):
    return " ".join(str(fit.summary()).split())


def test_an_offset_gives_the_rates_of_a_glm():
    frame = two_clusters("poisson").assign(exposure=lambda d: 1 + d["t"] * d["id"] % 3)
    fit = one("y ~ t + offset(log(exposure)) | id", frame, "poisson")
    y, t, exposure = frame[["y", "t", "exposure"]].to_numpy().T
    glm = sm.GLM(y, sm.add_constant(t), sm.families.Poisson(), exposure=exposure).fit()
    np.testing.assert_allclose([fit.params[0], fit.bse[0]], [glm.params, glm.bse], rtol=1e-4)
    np.testing.assert_allclose(fit.fitted, glm.fittedvalues, rtol=1e-4)
    assert "Rate ratio" in words(fit)


def test_successes_and_failures_give_a_glm():
    frame = two_clusters("poisson").assign(no=lambda d: 1 + d["id"] % 4)
    fit = one("cbind(y, no) ~ t | id", frame, "binomial")
    glm = sm.GLM(frame[["y", "no"]], sm.add_constant(frame["t"]), sm.families.Binomial()).fit()
    assert fit.loglik == pytest.approx(glm.llf)
    np.testing.assert_allclose([fit.params[0], fit.bse[0]], [glm.params, glm.bse], rtol=1e-4)
    assert "Odds ratio" in words(fit)


@pytest.mark.parametrize(
    ("name", "recode"),
    [
        ("binomial", lambda y: y == 1),
        ("binomial", lambda y: np.where(y, "yes", "no")),
        ("binomial", lambda y: pd.Categorical.from_codes(y, ["well", "ill"])),
        ("ordinal", lambda y: pd.Categorical.from_codes(y, list("dcba"), ordered=True)),
    ],
)
def test_booleans_and_factors_stand_for_their_codes(name, recode):
    frame = two_clusters(name)
    coded = one("y ~ t | id", frame.assign(y=recode(frame["y"])), name)
    np.testing.assert_allclose(coded.params, one("y ~ t | id", frame, name).params)


@pytest.mark.parametrize(
    ("name", "value", "remedy"),
    [
        ("poisson", -1, "whole numbers from 0"),
        ("negbin", 0.5, "offset"),
        ("binomial", 2, "cbind"),
        ("censored", 2.5, "from -1 to 2"),
    ],
)
def test_an_impossible_value_is_refused_by_its_curve(name, value, remedy):
    frame = two_clusters(name).astype({"y": float}).assign(id=lambda d: "P" + d["id"].map(str))
    good = one("y ~ t | id", frame, OUTCOMES[name].family)
    frame.loc[frame.index[frame["id"] == "P7"][2], "y"] = value
    with pytest.raises(fc.DataError, match=f"(?s)P7.*{remedy}"):
        one("y ~ t | id", frame, OUTCOMES[name].family)
    with pytest.raises(fc.DataError, match="P7"):
        good.predict(frame)


def test_negative_failures_are_successes_above_the_trials():
    frame = two_clusters("poisson").assign(no=lambda d: 5 - d["y"])
    with pytest.raises(fc.DataError, match="exceed the trials"):
        one("cbind(y, no) ~ t | id", frame, "binomial")


@pytest.mark.parametrize("name", ["poisson", "negbin", "zip", "binomial"])
@pytest.mark.parametrize("method", ["auto", "em"])
def test_a_cluster_of_zeros_converges_and_is_told(name, method):
    frame = two_clusters(name, grid=True)
    frame["y"] *= frame["label"]
    fit = fc.regmix("y ~ t", frame, k=2, family=name, method=method)
    assert fit.converged
    assert fit.mean_curves().values[0].max() < 1e-4
    assert "do not identify" in words(fit)


def test_complete_separation_converges_and_is_told():
    fit = one(
        "y ~ t | id", two_clusters("binomial").assign(y=lambda d: d["t"] > 0.5), "binomial"
    )
    assert fit.converged
    assert fit.loglik > -0.1
    assert "do not identify" in words(fit)


def test_overdispersion_is_no_cluster():
    counts = np.random.default_rng(0).negative_binomial(1, 0.2, (300, 8))
    with ignoring():
        fit = fc.regmix("y ~ t", counts, family="poisson")
    assert fit.k == 1
    assert "family='negbin'" in words(fit)


@pytest.mark.parametrize("name", ["poisson", "binomial", "ordinal"])
def test_a_spread_of_levels_is_no_cluster(name):
    rng = np.random.default_rng(0)
    eta = rng.normal(size=(300, 1)) + np.linspace(0, 1, 10)
    fit = fc.regmix("y ~ t", OUTCOMES[name].draw(rng, eta), family=name)
    assert fit.k == 1
    assert "(1 | id)" in words(fit)


def test_the_command_line_takes_a_family_and_its_limits(tmp_path, capsys):
    two_clusters("censored").to_csv(tmp_path / "scores.csv", index=False)
    flags = ["--family", "censored", "--lower", "-1", "--upper", "2", "--k", "2"]
    main(["fit", str(tmp_path / "scores.csv"), "y ~ t | id", *flags])
    assert "censored below at -1 and above at 2" in capsys.readouterr().out


def test_a_transformation_converges_where_clusters_do_not_overlap():
    frame = two_clusters("censored", 60)
    frame["y"] = np.random.default_rng(0).normal(6 * frame["label"] * (1 + frame["t"]), 0.7)
    fit = fc.regmix("y ~ t", frame, k=2, method="em", family="transformed")
    assert fit.converged
    assert len(fit.history) < 200


@pytest.mark.parametrize("seed", range(4))
def test_poisson_counts_are_not_called_overdispersed_on_a_sample(seed):
    frame, control = two_clusters("poisson", 400, grid=True), fc.Control(sample_size=100)
    fit = fc.regmix("y ~ t", frame, k=2, family="poisson", control=control, seed=seed)
    assert "negbin" not in words(fit)


@pytest.mark.parametrize("cuts", [[0, 1, 1.1, 2], [1.15, 1.25], [0, 1, 1.003, 2]])
def test_thresholds_stay_in_order_around_a_rare_score(cuts):
    latent = np.random.default_rng(0).normal(1 + np.arange(5) / 10, 1, (200, 5))
    scores = np.digitize(latent, cuts)
    reference = OrderedModel(scores.ravel(), np.tile(np.arange(5.0), 200)[:, None])
    best = reference.fit(method="bfgs", disp=False, maxiter=500).llf
    assert one("y ~ t", scores, "ordinal").loglik == pytest.approx(best, abs=1e-3)
    assert one("y ~ t + (1 | id)", scores, "ordinal").loglik > best - 1e-3


def test_a_score_may_be_missing_from_the_search_s_sample():
    rng, truth = np.random.default_rng(0), np.arange(2000) % 2
    scores = 1.0 * np.digitize(rng.normal(2 * truth[:, None], 1, (2000, 6)), [0, 1, 2])
    scores[0, 0] = 1.5
    control = fc.Control(sample_size=200, n_starts=2)
    fit = fc.regmix("y ~ 1", scores, k=2, method="em", family="ordinal", control=control)
    assert fit.converged
    np.testing.assert_allclose(np.sort(fit.params.values.ravel()), [0, 2], atol=0.06)


def test_a_density_is_not_ranked_against_a_probability():
    frame = two_clusters("poisson")
    families = ["gaussian", "t", "poisson", "negbin", fc.families.Censored(lower=0)]
    gaussian, t, poisson, negbin, censored = (one("y ~ t", frame, each) for each in families)
    assert len(fc.compare(gaussian, t)) == len(fc.compare(poisson, negbin)) == 2
    for pair in [(gaussian, poisson), (gaussian, censored), (poisson, censored)]:
        with pytest.warns(fc.FitWarning, match="probability where others have a density"):
            fc.compare(*pair)


def test_a_transformation_and_a_smooth_term_converge_together():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 10)
    y = np.exp(4 / (1 + np.exp(5 - 12 * t)) + rng.normal(0, 0.3, (40, 10)))
    fit = one("y ~ s(t)", y, "transformed")
    assert fit.converged
    assert fit.quantile_residuals.std() == pytest.approx(1, abs=0.05)


def test_a_transformed_cluster_of_tied_values_breaks_no_search():
    rng = np.random.default_rng(0)
    y = np.round(np.exp(rng.normal(rng.normal(-3, 2, (200, 1)), 0.2, (200, 3)) / 3) * 8)
    with ignoring():
        fit = fc.regmix("y ~ t", y, family="transformed", covariance=0)
    assert np.isfinite(fit.loglik)
