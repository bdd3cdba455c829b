from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, kstest

import fdaclust as fc
from fdaclust.comparison import resampling
from fdaclust.comparison.refit import Refit
from tests.helpers import BASIS, crossing, lines, on_unit_grid, splines

QUICK = fc.Control(n_starts=2)


def em(formula, data, k, **options):
    return fc.regmix(formula, data, k=k, method="em", control=QUICK, **options)


def test_compare_lists_criteria_and_warns_of_other_data():
    one, two = (em("y ~ t", crossing(), k) for k in (1, 2))
    table = fc.compare({"one": one, "two": two})
    assert list(table.loc["two", ["loglik", "df", "aic", "bic", "icl", "entropy"]]) == [
        two.loglik,
        two.df,
        two.aic,
        two.bic,
        two.icl,
        two.entropy,
    ]
    assert list(table["smallest"]) == pytest.approx([1, 0.5])
    with pytest.warns(fc.FitWarning, match="cannot be compared"):
        fc.compare(one, em("y ~ t", crossing()[5:], 1))


def test_in_a_regular_problem_the_bootstrap_gives_chi_squared():
    frame = lines(100, gap=0).assign(y=lambda f: np.exp(f["y"]))
    small, large = (em(f"log(y) ~ poly(t, {d})", frame, 1) for d in (1, 3))
    test = fc.bootstrap_lrt(small, large, n_boot=200)
    assert kstest(test.replicates, chi2(2).cdf).pvalue > 0.01
    assert test.statistic == 2 * (large.loglik - small.loglik)


def test_real_clusters_are_significant_with_any_number_of_jobs(capsys):
    one, two = (em("y ~ t", crossing(), k) for k in (1, 2))
    serial, parallel = (fc.bootstrap_lrt(one, two, n_boot=19, n_jobs=j) for j in (1, 2))
    assert serial.p_value == 0.05
    np.testing.assert_array_equal(serial.replicates, parallel.replicates)
    assert capsys.readouterr().err == ""
    with pytest.raises(fc.ModelError, match="smaller fit first"):
        fc.bootstrap_lrt(two, one)


def test_stability_tells_a_real_cluster_from_an_arbitrary_cut(capsys):
    values, _ = splines([40, 120], spread=3)
    control = fc.Control(n_starts=4, progress=True)
    fit = fc.regmix(BASIS, on_unit_grid(values), k=3, method="em", control=control)
    table = fc.stability(fit, n_boot=12)
    assert "Bootstrap" in capsys.readouterr().err
    real = fit.labels.values[0]
    assert table.loc[real, "jaccard"] > 0.8
    assert table["jaccard"].min() < 0.5
    pd.testing.assert_frame_equal(fc.stability(fit, n_boot=12, n_jobs=2), table)


def test_quick_stability_is_near_that_of_whole_searches():
    """Refits from the fit's own answer alone would give about 0.9."""
    fit = fc.regmix("weight ~ poly(Time, 2)", fc.datasets.load_chickweight(), k=4, method="em")
    hasty, thorough = (
        fc.stability(fit, n_boot=20, thorough=t)["jaccard"] for t in (False, True)
    )
    assert hasty.mean() == pytest.approx(thorough.mean(), abs=0.05)


def test_draws_near_the_observed_ratio_are_searched_thoroughly():
    one, two = (em("y ~ t", lines(60, gap=0), k) for k in (1, 2))
    hasty, thorough = (fc.bootstrap_lrt(one, two, n_boot=30, thorough=t) for t in (False, True))
    assert hasty.p_value == pytest.approx(thorough.p_value, abs=0.07)
    assert hasty.replicates.mean() == pytest.approx(thorough.replicates.mean(), rel=0.25)


def test_only_a_doubtful_test_needs_whole_searches(monkeypatch):
    searches, search = [], Refit.__call__
    monkeypatch.setattr(Refit, "__call__", lambda *given: searches.append(1) or search(*given))
    for frame, is_doubtful in [(crossing(), False), (lines(60, gap=0, effects=0), True)]:
        fc.bootstrap_lrt(*(em("y ~ t", frame, k) for k in (1, 2)), n_boot=20)
        assert bool(searches) == is_doubtful


def test_a_resample_starts_from_the_maximum_that_suits_it(monkeypatch):
    """Any two of three like groups may be joined, and EM alone would never change the pair."""
    monkeypatch.setattr(resampling, "challenged", lambda fit, *_: fit)
    values = np.random.default_rng(0).normal(5 * np.eye(3).repeat(40, axis=0))
    fit = fc.regmix("y ~ factor(t)", values, k=2, method="em", shared=True)
    assert fc.stability(fit, n_boot=30)["jaccard"].max() < 0.95


def test_the_shares_of_recovered_and_dissolved_clusters(monkeypatch):
    overlaps = [[0.9, 0.5], [0.75, 0.2], [0.8, 0.6], [0.3, 0.7]]
    monkeypatch.setattr(resampling, "replicate", lambda *_: overlaps)
    table = fc.stability(em("y ~ t", crossing(), 2))
    np.testing.assert_allclose(table, [[0.6875, 0.5, 0.25], [0.5, 0, 0.5]])


@pytest.mark.parametrize("by", ["bic", "cv"])
def test_the_true_number_of_knots_is_chosen(by):
    curves = on_unit_grid(splines([40, 40], spread=4)[0])
    models = [fc.BSpline(3, count) for count in (0, 2, 4, 19)]
    choice = fc.choose_basis(models, curves, by=by, k=2, method="em", control=QUICK)
    assert choice.table["chosen"].idxmax() == "BSpline(degree=3, n_knots=4)"
    assert choice.table["bic"].iloc[2] == pytest.approx(choice.fit.bic)


def test_cross_validation_scores_held_out_curves():
    frame = lines(12)
    choice = fc.choose_basis(["y ~ t"], frame, by="cv", folds=12, k=1, method="em", n_jobs=2)
    with pytest.warns(fc.ExtrapolationWarning):
        scores = [
            em("y ~ t", frame[frame["id"] != i], 1).log_density(frame[frame["id"] == i]).item()
            for i in range(12)
        ]
    assert choice.table["cv"].item() == pytest.approx(-2 * sum(scores))


def test_likelihoods_are_compared_only_on_the_same_observations():
    frame = lines(40, ragged=False)
    fit = partial(fc.regmix, "y ~ t", method="em")
    first = fit(frame[frame["id"] != 0], k=1)
    for other in (
        frame[frame["id"] != 1],
        frame[frame["id"] != 0].assign(y=lambda f: f["y"] + 1),
    ):
        with pytest.warns(fc.FitWarning, match="cannot be compared"):
            fc.compare(first, fit(other, k=2))
        with pytest.raises(fc.ModelError, match="same curves and response"):
            fc.bootstrap_lrt(first, fit(other, k=2))
    shuffled = frame[frame["id"] != 0].sample(frac=1, random_state=0).rename(columns={"y": "z"})
    assert len(fc.compare(first, fc.regmix("z ~ t", shuffled, k=2))) == 2
    gaps = frame.assign(
        u=frame["x"].where(frame["id"] != 0), v=frame["x"].where(frame["id"] != 1)
    )
    with pytest.raises(fc.ModelError, match="complete rows"):
        fc.choose_basis(["y ~ t + u", "y ~ t + v"], gaps, k=1, method="em")


@pytest.mark.parametrize(
    ("null", "alternative", "message"),
    [
        ({"k": 2, "covariance": 2}, {"k": 3}, "covariance=2, shared=False"),
        ({"k": 2}, {"k": 3, "shared": True}, "no special case"),
        ({"k": 1, "family": "t"}, {"k": 2}, "one family"),
        ({"k": 3, "shared": True}, {"k": 2, "covariance": 2}, "smaller fit first"),
        ({"k": 1, "common": "x"}, {"k": 2}, "terms that the alternative lacks"),
    ],
)
def test_nesting_is_judged_by_k_and_the_model(null, alternative, message):
    fits = (fc.regmix("y ~ t", lines(), method="em", **each) for each in (null, alternative))
    with pytest.raises(fc.ModelError, match=message):
        fc.bootstrap_lrt(*fits)


@pytest.mark.parametrize(
    ("null", "alternative", "lacking"),
    [
        (("y ~ t", {"membership": "x"}), ("y ~ t", {}), "terms of membership"),
        (("y ~ t", {}), ("y ~ 1", {"common": "t"}), "terms that differ by cluster"),
        (("y ~ t + (1 | id)", {}), ("y ~ t + (0 + t | id)", {}), "random effects"),
        (("y ~ t", {"covariance": 1}), ("y ~ t + (1 | id)", {}), "random effects"),
        (
            ("n ~ t", {"family": fc.families.ZeroInflatedPoisson(zero="~ t")}),
            ("n ~ t", {"family": "zip"}),
            "extra zeros",
        ),
        (
            ("n ~ t", {"family": fc.families.Censored(0)}),
            ("n ~ t", {"family": fc.families.Censored(0, 99)}),
            "family, .* is no special case",
        ),
        (("y ~ t", {}), ("y ~ t", {"family": fc.families.Student(4)}), "no special case"),
        (
            ("n ~ t", {"family": "poisson"}),
            ("n ~ t + offset(x / 4)", {"family": "poisson"}),
            "another offset",
        ),
    ],
)
def test_every_part_of_the_null_must_be_nested(null, alternative, lacking):
    frame = lines(80).assign(n=lambda d: np.round(np.abs(d["y"])))
    fits = [em(f, frame, k, **more) for k, (f, more) in enumerate([null, alternative], 2)]
    with pytest.raises(fc.ModelError, match=lacking):
        fc.bootstrap_lrt(*fits, n_boot=1)
