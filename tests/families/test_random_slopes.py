"""Random slopes beyond the Gaussian, and what a fit tells of its curves and categories."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fdaclust as fc

GRID = np.stack(np.meshgrid(*[np.linspace(-6, 6, 81)] * 2), axis=-1).reshape(-1, 2)
PRIOR = special.softmax(-(GRID**2).sum(axis=1) / 2)


def lines(family, n=60, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.repeat(range(n), 6), "t": rng.uniform(0, 4, 6 * n)})
    own = rng.normal(0, [0.8, 0.35], (n, 2))[frame["id"]]
    eta = 0.5 + own[:, 0] + own[:, 1] * frame["t"]
    frame["y"] = {
        "poisson": rng.poisson(np.exp(eta)),
        "negbin": rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, 6 * n)),
        "binomial": 1 * (rng.random(6 * n) < special.expit(2 * eta)),
        "ordinal": np.digitize(rng.normal(eta), [0, 1]),
        "censored": np.maximum(rng.normal(eta), 0),
    }[family]
    return frame


def naive(fit, family, rows):
    """The effects at a fine grid, and the prior times the likelihood of one curve there."""
    effects = GRID @ np.linalg.cholesky(fit.random_cov.values[0]).T
    eta, y = (fit.params.values[0] + effects) @ [1 + 0 * rows["t"], rows["t"]], rows["y"].values
    extra = fit.summary().tables["family"]["estimate"].item() if family in EXTRA else 0
    cuts = np.array([-np.inf, 0, extra, np.inf])
    density = {
        "poisson": lambda: stats.poisson.pmf(y, np.exp(eta)),
        "negbin": lambda: stats.nbinom.pmf(y, extra, extra / (extra + np.exp(eta))),
        "binomial": lambda: special.expit((2 * y - 1) * eta),
        "ordinal": lambda: special.ndtr(cuts[y + 1] - eta) - special.ndtr(cuts[y] - eta),
        "censored": lambda: np.where(
            y > 0, stats.norm.pdf(y, eta, extra), special.ndtr(-eta / extra)
        ),
    }[family]()
    return effects, PRIOR * density.prod(axis=1)


EXTRA = ("negbin", "ordinal", "censored")


@pytest.mark.parametrize("bar", ["|", "||"])
@pytest.mark.parametrize("family", ["poisson", "binomial", *EXTRA])
def test_slopes_equal_a_naive_integral_and_its_curvature(family, bar):
    frame, given = (
        lines(family),
        fc.families.Censored(lower=0) if family == "censored" else family,
    )
    fit = fc.regmix(f"y ~ t + (t {bar} id)", frame, k=1, family=given)
    for id in range(3):
        effects, joint = naive(fit, family, frame[frame["id"] == id])
        assert fit.log_density(frame)[id].item() == pytest.approx(np.log(joint.sum()), abs=1e-3)
        np.testing.assert_allclose(
            fit.random_effects[id], joint @ effects / joint.sum(), atol=2e-3
        )
    assert (fit.random_cov.values[0, 0, 1] == pytest.approx(0, abs=1e-9)) == (bar == "||")
    state = fit._state
    step = 1e-2 * np.random.default_rng(0).normal(size=state.inference.free.size)
    up, down = (
        state.training.model.expect(
            state.used_blocks,
            state.parameters._replace(components=state.inference.free.moved(x)),
        ).loglik
        for x in (step, -step)
    )
    assert abs(up - down) < 2e-3
    assert 2 * fit.loglik - up - down == pytest.approx(
        step @ state.inference.observed @ step, 0.02
    )


def test_slopes_equal_glmmadaptive():
    epil, pbc = (
        fc.datasets.load_epil(),
        fc.datasets.load_pbcseq().to_long().dropna(subset="hepato"),
    )
    fits = [
        fc.regmix("y ~ period + lbase + (period | subject)", epil, k=1, family="poisson"),
        fc.regmix("hepato ~ year + (year | id)", pbc, k=1, family="binomial"),
    ]
    assert [each.loglik for each in fits] == pytest.approx([-659.440, -986.926], abs=0.01)
    assert [each.df for each in fits] == [6, 5]


def test_slopes_forecast_simulate_and_save(tmp_path):
    frame = lines("poisson", 200)
    fit = fc.regmix("y ~ t + (t | id)", frame, k=1, family="poisson")
    effects, joint = naive(fit, "poisson", frame[:6])
    expected = joint @ np.exp((fit.params.values[0] + effects) @ [1, 3]) / joint.sum()
    assert fit.forecast(frame[:6], [3])["mean"].item() == pytest.approx(expected, 0.01)
    marginal = PRIOR @ np.exp((fit.params.values[0] + effects) @ [1, 3])
    assert fit.mean_curves([3]).item() == pytest.approx(marginal, 1e-3)
    assert stats.kstest(fit.quantile_residuals, "norm").pvalue > 0.01
    again = fc.regmix("y ~ t + (t | id)", fit.simulate(), k=1, family="poisson")
    np.testing.assert_allclose(np.diag(again.random_cov[0]), np.diag(fit.random_cov[0]), 0.4)
    fit.save(tmp_path / "fit.nc")
    assert str(fc.load(tmp_path / "fit.nc").summary()) == str(fit.summary())


def test_a_slope_alone_is_the_same_in_any_unit_and_three_effects_are_refused():
    frame = lines("poisson")
    days, years = (
        fc.regmix("y ~ t + (0 + t | id)", frame.assign(t=frame["t"] * x), k=1, family="poisson")
        for x in (365, 1)
    )
    assert days.loglik == pytest.approx(years.loglik)
    with pytest.raises(fc.ModelError, match="two random effects at most"):
        fc.regmix("y ~ t + (poly(t, 2) | id)", frame, k=1, family="poisson")


def test_random_effects_equal_lmer_s_and_mix_over_clusters():
    sleep = fc.datasets.load_sleepstudy()
    fit = fc.regmix("Reaction ~ Days + (Days | Subject)", sleep, k=1)
    np.testing.assert_allclose(fit.random_effects.sel(curve=308), [2.8158, 9.0755], atol=1e-3)
    two = fc.regmix("Reaction ~ Days + (1 | Subject)", sleep, k=2, shared=True)
    y = sleep.to_long()["Reaction"].values.reshape(18, 10).mean(axis=1)
    share = 1 / (1 + two.sigma.values**2 / 10 / two.random_cov.values.ravel())
    within = share * (y[:, None] - two.mean_curves([4.5]).values.ravel())
    np.testing.assert_allclose(
        two.random_effects[:, 0], (two.posterior * within).sum("cluster")
    )
    with pytest.raises(fc.ModelError, match="no random effects"):
        _ = fc.regmix("Reaction ~ Days", sleep, k=1, method="em").random_effects


def test_categories_have_the_probit_s_probabilities():
    frame = lines("ordinal")
    frame["y"] = pd.Categorical.from_codes(frame["y"], ["low", "mid", "high"], ordered=True)
    fit = fc.regmix("y ~ t + (t | id)", frame, k=1, family="ordinal")
    found, x = fit.category_proba([2]), np.array([1, 2])
    cuts = np.array([-np.inf, 0, fit.summary().tables["family"]["estimate"].item(), np.inf])
    below = stats.norm.cdf(
        cuts, fit.params.values[0] @ x, np.sqrt(1 + x @ fit.random_cov.values[0] @ x)
    )
    np.testing.assert_allclose(found.values.ravel(), np.diff(below), atol=1e-5)
    assert list(found["category"]) == ["low", "mid", "high"]
    legend = fit.plot("categories")[0].get_legend()
    assert [each.get_text() for each in legend.get_texts()] == ["high", "mid", "low"]


def test_limits_from_a_column(tmp_path):
    frame, rng = lines("censored"), np.random.default_rng(1)
    frame["lod"] = rng.choice([0.5, 1.0, 2.0], len(frame))
    frame["y"] = np.maximum(np.exp(rng.normal(0.2 * frame["t"])), frame["lod"])
    family = fc.families.Censored(lower="log(lod)")
    fit = fc.regmix("log(y) ~ t", frame, k=1, family=family, method="em")
    point = stats.norm(
        fit.params.values[0] @ [1 + 0 * frame["t"], frame["t"]], fit.sigma.item()
    )
    y = np.log(frame["y"])
    expected = np.where(frame["y"] > frame["lod"], point.logpdf(y), point.logcdf(y)).sum()
    assert fit.loglik == pytest.approx(expected)
    assert stats.kstest(fit.quantile_residuals, "norm").pvalue > 0.01
    assert (fit.simulate().to_long().eval("y / lod") > 1 - 1e-9).all()
    assert fit.forecast(frame[:6], [1], at={"lod": 2})["lower"].item() == pytest.approx(
        np.log(2)
    )
    fit.save(tmp_path / "fit.nc")
    assert "censored below at log(lod)" in str(fc.load(tmp_path / "fit.nc").summary())
    with pytest.raises(fc.DataError, match="within their row's limits"):
        fc.regmix(
            "y ~ t",
            frame.assign(lod=frame["lod"] + 0.1),
            k=1,
            family=fc.families.Censored(lower="lod"),
        )
