"""Guesses that change the answer are spoken, and convergence is claimed only at a maximum."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fdaclust as fc


def visits(n=60, m=6, seed=0):
    frame = pd.DataFrame({"id": np.repeat(range(n), m), "t": np.tile(np.arange(m) + 1.0, n)})
    return frame, np.random.default_rng(seed)


def em(formula, data, **options):
    return fc.regmix(formula, data, k=1, method="em", **options)


@pytest.mark.parametrize("family", ["poisson", "negbin", "zip"])
def test_an_exposure_without_its_logarithm_warns_and_still_reaches_the_maximum(family):
    frame, rng = visits()
    frame["days"] = rng.choice([180, 365], len(frame))
    frame["y"] = rng.poisson(frame["days"] / 50)
    with pytest.warns(fc.DataWarning, match=r"offset\(log\(days\)\)"):
        fit = em("y ~ 1 + offset(days)", frame, family=family, time="t")
    eta = frame["days"] + np.log(frame["y"].sum()) - special.logsumexp(frame["days"])
    best = np.sum(frame["y"] * eta - np.exp(eta) - special.gammaln(frame["y"] + 1))
    assert fit.converged
    assert (
        fit.loglik == pytest.approx(best) if family == "poisson" else fit.loglik >= best - 1e-3
    )
    assert em("y ~ 1 + offset(I(days))", frame, family=family, time="t").loglik == fit.loglik


def test_a_level_likelihood_under_a_steep_gradient_is_no_convergence():
    @dataclass(frozen=True)
    class Stuck(fc.families.Poisson):
        name = "stuck"

        def terms(self, y, trials, eta):
            found = super().terms(y, trials, eta)
            return found._replace(value=0 * found.value, first=[0 * eta + 1])

    frame, rng = visits()
    with pytest.warns(fc.ConvergenceWarning):
        fit = em(
            "y ~ t",
            frame.assign(y=rng.poisson(2, len(frame))),
            family=Stuck(),
            control=fc.Control(max_iter=20),
        )
    assert not fit.converged


def test_large_whole_weights_ask_what_they_are():
    frame, rng = visits(200)
    frame["y"], weights = rng.normal(size=len(frame)), rng.integers(2000, 30_000, 200)
    with pytest.warns(fc.DataWarning, match="weight_type='survey'"):
        guessed = em("y ~ t", frame, weights=weights)
    counted = em("y ~ t", frame, weights=weights, weight_type="frequency")
    survey = em("y ~ t", frame, weights=weights, weight_type="survey")
    assert guessed.loglik == counted.loglik
    np.testing.assert_allclose(survey.bse, em("y ~ t", frame, weights=weights / 7.3).bse)
    assert (survey.bse > 100 * counted.bse).all()
    assert fc.regmix("y ~ t", frame, weights=weights, weight_type="survey").k == 1
    with pytest.raises(fc.DataError, match="whole numbers"):
        em("y ~ t", frame, weights=weights / 7.3, weight_type="frequency")


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (np.arange(1, 13), "12"),
        (np.arange(24), "24"),
        (np.arange(48) / 2, "24"),
        (np.arange(1, 366), "365"),
        (np.arange(50) / 50, "1"),
        (np.arange(1, 11), "10"),
        (np.array([1, 2, 3, 5, 6, 9, 10, 11, 12]), "12"),
        (np.arange(25), None),
        (np.arange(1, 14), None),
        (np.linspace(0, 1, 50), None),
        (np.linspace(0, 2 * np.pi, 30), None),
    ],
)
def test_even_times_that_stop_a_step_short_of_a_cycle(times, period, recwarn):
    warnings.simplefilter("always")
    values = np.random.default_rng(0).normal(size=(20, len(times)))
    for model in ("y ~ fourier(t, 2)", fc.Fourier(2)):
        em(model, fc.FunctionalData.from_wide(values, times))
        said = [str(each.message) for each in recwarn]
        assert [f"period={period})" in each for each in said] == [True] * bool(period)
        recwarn.clear()


@pytest.mark.parametrize("unused", [0, 2, 4])
def test_a_level_that_never_occurs_keeps_its_place(unused):
    frame, rng = visits()
    codes = rng.choice([j for j in range(5) if j != unused], len(frame))
    factor = pd.Categorical.from_codes(codes, list("abcde"), ordered=True)
    for y, family in [
        (factor, "ordinal"),
        (codes, fc.families.Ordinal(scores=(0, 1, 2, 3, 4))),
    ]:
        fit = em("y ~ 1", frame.assign(y=y), family=family, time="t")
        assert fit.mean_curves([1]).item() == pytest.approx(codes.mean(), abs=1e-4)


def test_a_response_may_compare_a_factor_with_a_level(tmp_path):
    frame, rng = visits()
    codes = rng.integers(0, 3, len(frame))
    frame["grade"] = pd.Categorical.from_codes(codes, ["low", "mid", "high"], ordered=True)
    frame["health"] = np.array(["poor", "good", "good"])[codes]
    plain = em("y ~ t", frame.assign(y=codes > 0), family="binomial")
    for response in ('I(health == "good")', 'I(grade >= "mid")'):
        fit = em(f"{response} ~ t", frame, family="binomial")
        fit.save(tmp_path / "fit.nc")
        assert fit.loglik == pytest.approx(plain.loglik)
        assert "Levels" not in str(fit.summary())
        np.testing.assert_allclose(
            fc.load(tmp_path / "fit.nc").log_density(frame[:12]),
            plain.log_density(frame.assign(y=codes > 0)[:12]),
        )
    with pytest.raises(fc.DataError, match="no level 'god'"):
        em('I(health == "god") ~ t', frame, family="binomial")
    with pytest.raises(fc.FormulaError, match="needs an ordered factor"):
        em('I(health > "good") ~ t', frame, family="binomial")


def test_a_row_with_no_trials_is_left_out():
    frame, rng = visits()
    frame["n"] = rng.integers(0, 6, len(frame))
    frame["y"] = rng.binomial(frame["n"], 0.3)
    for data in (frame, fc.FunctionalData.from_long(frame, "id", "t", "y")):
        with pytest.warns(fc.DataWarning, match=f"{sum(frame['n'] == 0)} rows with no trials"):
            fit = em("cbind(y, n - y) ~ 1", data, family="binomial", time="t")
        share = frame["y"].sum() / frame["n"].sum()
        assert fit.loglik == pytest.approx(
            stats.binom.logpmf(frame["y"], frame["n"], share).sum()
        )


def test_a_duration_keeps_the_unit_of_the_fit():
    frame, rng = visits()
    seconds = rng.integers(60, 6000, len(frame))
    frame["wait"], frame["y"] = seconds.astype("m8[s]"), rng.normal(np.log(seconds))
    with pytest.warns(fc.DataWarning, match="unit of its storage"):
        fit = em("y ~ t + log(wait)", frame, time="t")
    finer = frame.astype({"wait": "m8[ns]"})
    np.testing.assert_allclose(fit.log_density(finer), fit.log_density(frame))
    assert fit.mean_curves([3]).item() == pytest.approx(np.log(seconds.mean()), abs=0.3)


@pytest.mark.parametrize(
    ("model", "keyword", "advice"),
    [
        ("y ~ t | id", {"offset": "x"}, "'y ~ t + offset(x) | id'"),
        ("y ~ t + (1 | id)", {"exposure": "x"}, "'y ~ t + (1 | id) + offset(log(x))'"),
    ],
)
def test_an_offset_given_as_an_argument_is_shown_in_the_formula(model, keyword, advice):
    with pytest.raises(TypeError) as error:
        fc.regmix(model, visits()[0], **keyword)
    assert advice in str(error.value)


@pytest.mark.filterwarnings("ignore::fdaclust.FdaclustWarning")
@pytest.mark.parametrize("seed", range(6))
def test_the_robust_em_survives_a_huge_value(seed):
    frame, rng = visits(40, 12, seed)
    frame["x"], frame["t"] = rng.normal(size=480), frame["t"] + rng.random(480)
    frame["y"] = rng.normal(3 * np.sin(frame["t"] / 2) * (frame["id"] % 2) + frame["x"])
    frame.loc[5, "y"] = 1e10
    assert np.isfinite(fc.regmix("y ~ s(t)", frame, common="x", method="robust").loglik)
