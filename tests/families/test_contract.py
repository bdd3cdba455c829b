"""What every family must do, and every combination of the elliptical model's parts.

test_beyond_gaussian.py has the naive likelihoods of the pointwise families.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp

import fdaclust as fc
from fdaclust.families import FAMILIES
from tests.families import elliptical
from tests.families.derivatives import assert_exact_derivatives
from tests.families.outcomes import OUTCOMES, two_clusters
from tests.helpers import ignoring, lines, same_partition


class Case(NamedTuple):
    """A family, and log f(y) from a fit, the mean, and the covariance or scale matrix."""

    family: object
    log_density: object


def student(fit, y, mean, v):
    return stats.multivariate_t.logpdf(y, mean, v, fit.family.nu)


CASES = {
    "gaussian": Case("gaussian", lambda _, *given: stats.multivariate_normal.logpdf(*given)),
    "t": Case("t", student),
    "t, nu given": Case(fc.families.Student(5), student),
}
MODELS = {
    "independent": ("y ~ poly(t, 2)", {}),
    "common and membership": ("y ~ t", {"common": "~ g", "membership": "~ x"}),
    "rank 1": ("y ~ poly(t, 2)", {"covariance": 1}),
    "full": ("y ~ t", {"covariance": "full"}),
    "random effects beyond the mean": ("y ~ t + (1 + I(t^2) | id)", {}),
    "common terms in time": ("y ~ t + (1 | id)", {"common": "~ I(t^2)"}),
    "covariates": ("y ~ t + (t | id)", {"common": "~ g", "membership": "~ x + g"}),
}
every_family = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
every_layout = pytest.mark.parametrize("ragged", [True, False], ids=["ragged", "grid"])
every_sharing = pytest.mark.parametrize("shared", [True, False], ids=["shared", "own"])
FEW_STARTS = fc.Control(n_starts=3)


def heavy_lines(n, ragged, gap=3.0):
    """`lines`, with each curve's scatter about its cluster's mean scaled at random."""
    frame = lines(n, ragged, gap=gap)
    mean = gap * frame["label"] * (1 + frame["t"]) + frame["t"] ** 2
    precision = np.random.default_rng(1).gamma(3, 1 / 3, n)[frame["id"]]
    return frame.assign(y=mean + (frame["y"] - mean) / np.sqrt(precision))


def fit_by_em(case, formula, data, **options):
    options = {"k": 2, "method": "em", "control": FEW_STARTS} | options
    return fc.regmix(formula, data, family=case.family, **options)


def test_every_family_has_a_case():
    assert set(FAMILIES) <= {*CASES, *OUTCOMES}


@every_family
@every_layout
@every_sharing
def test_the_likelihood_is_the_naive_one_and_never_falls(case, ragged, shared):
    frame = heavy_lines(60, ragged)
    for covariance in [0, 1, "full"]:
        fit = fit_by_em(case, fc.Monomial(2), frame, covariance=covariance, shared=shared)
        joint = np.log(fit.proportions.values) * np.ones((60, 1))
        beta, g, sigma = fit.params.values, fit.random_cov.values, fit.sigma.values
        for i, rows in frame.groupby("id"):
            x = np.vander(rows["t"], 3, increasing=True)
            for k in range(2):
                v = x @ g[k] @ x.T + sigma[k] ** 2 * np.eye(len(x))
                joint[i, k] += case.log_density(fit, rows["y"].to_numpy(), x @ beta[k], v)
        total = logsumexp(joint, axis=1)
        assert fit.converged
        assert fit.loglik == pytest.approx(total.sum(), abs=1e-7)
        np.testing.assert_allclose(fit.posterior, np.exp(joint - total[:, None]), atol=1e-8)
        assert np.diff(fit.history["objective"]).min() > -1e-8


@every_layout
@every_sharing
@pytest.mark.parametrize(
    ("name", "model"),
    [
        (name, model)
        for name in CASES
        for model in MODELS
        if name != "t, nu given" or model == "full"
    ],
)
def test_derivatives_match_differences_and_vanish_at_the_estimate(name, model, ragged, shared):
    formula, options = MODELS[model]
    frame = heavy_lines(90, ragged, gap=4)
    state = fit_by_em(CASES[name], formula, frame, shared=shared, **options)._state
    assert_exact_derivatives(state)


@every_family
@every_layout
def test_what_is_simulated_is_recovered_and_forecast(case, ragged):
    formula = "y ~ t + (t | id)"
    truth = fit_by_em(case, formula, heavy_lines(1500, ragged, gap=5))
    drawn = truth.simulate(seed=1)
    again = fit_by_em(case, formula, drawn)
    first, second = (each.params.values[:, 0].argsort() for each in (truth, again))
    z = (again.params.values[second] - truth.params.values[first]) / again.bse.values[second]
    assert np.abs(z).max() < 3.5
    np.testing.assert_allclose(again.sigma[second], truth.sigma[first], rtol=0.1)
    for setting, value in truth.family.settings.items():
        assert again.family.settings[setting] == pytest.approx(value, rel=0.25)
    if not ragged:
        frame = drawn.to_long()
        ahead, last = (
            truth.forecast(frame.query("t < 1"), [1], level=0.8),
            frame.query("t == 1"),
        )
        inside = last["y"].between(ahead["lower"].values[:, 0], ahead["upper"].values[:, 0])
        assert inside.mean() == pytest.approx(0.8, abs=0.03)


@every_family
def test_a_saved_fit_is_the_same(case, tmp_path):
    fit = fit_by_em(case, "y ~ t", heavy_lines(50, True), common="~ x")
    fit.save(tmp_path / "fit.nc")
    again = fc.load(tmp_path / "fit.nc")
    assert again.family.settings == fit.family.settings
    assert str(again.summary()) == str(fit.summary())
    xr.testing.assert_allclose(
        again.mean_bands(kind="prediction"), fit.mean_bands(kind="prediction")
    )
    assert all(np.ravel(again.plot(kind))[0].has_data() for kind in ("clusters", "qq"))


@every_family
@pytest.mark.parametrize("method", ["auto", "robust"])
def test_every_method_finds_plain_clusters(case, method):
    frame = lines(60, ragged=False, gap=4, effects=0)
    fit = fc.regmix("y ~ poly(t, 2)", frame, family=case.family, method=method)
    assert same_partition(fit.labels, frame.groupby("id")["label"].first())


@every_family
@pytest.mark.parametrize("gaps", [False, True])
def test_lazy_curves_give_the_same_fit(case, gaps):
    values = heavy_lines(60, False)["y"].to_numpy().reshape(60, 6).copy()
    values[::7, 2] += np.nan if gaps else 0
    values[4] += np.nan if gaps else 0
    array = xr.DataArray(values, dims=["id", "t"], name="y")
    with ignoring(fc.DataWarning):
        eager, lazy = (
            fit_by_em(
                case,
                "y ~ t",
                fc.FunctionalData.from_xarray(each, "t"),
                covariance=1,
            )
            for each in (array, array.chunk(id=25))
        )
    assert lazy.loglik == pytest.approx(eager.loglik, abs=1e-6)
    np.testing.assert_allclose(lazy.bse, eager.bse, rtol=1e-3)


# The parts of the elliptical model, in all combinations

# Every two parts meet in one of these.
PAIRWISE = [
    name
    for name, case in elliptical.CASES.items()
    if case.family != "gaussian"
    and (
        list(elliptical.FAMILIES).index(case.family)
        + list(elliptical.KERNELS).index(case.serial)
    )
    % 3
    == list(elliptical.COVARIANCES).index(case.covariance)
]


@pytest.mark.parametrize("name", elliptical.CASES)
def test_a_combination_has_the_naive_likelihood(name):
    case = elliptical.CASES[name]
    fit = case.fit(frame := case.draw(36))
    joint, total = elliptical.naive_joint(case, fit, frame)
    assert fit.converged
    assert fit.loglik == pytest.approx(total.sum(), abs=1e-4 if "transformed" in name else 1e-7)
    np.testing.assert_allclose(fit.posterior, np.exp(joint - total[:, None]), atol=1e-7)
    assert np.diff(fit.history["objective"]).min() > -1e-8


@pytest.mark.parametrize("name", PAIRWISE)
def test_a_combination_is_at_its_maximum_and_is_saved(name, tmp_path):
    case = elliptical.CASES[name]
    fit = case.fit(case.draw(60), start=None, k=1)
    assert_exact_derivatives(fit._state, tolerance=5e-3)
    fit.save(tmp_path / "fit.nc")
    assert str(fc.load(tmp_path / "fit.nc").summary()) == str(fit.summary())


@pytest.mark.parametrize("name", PAIRWISE)
def test_a_combination_forecasts_by_the_conditional_distribution(name):
    case = elliptical.CASES[name]
    fit = case.fit(frame := case.draw(200))
    seen, ahead = frame.query("id == 1"), pd.DataFrame({"t": [0.05, 1.33, 2.99], "x": 0.1})
    k, tables = fit.labels.values[1] - 1, fit.summary().tables
    mean, v = elliptical.mean_and_scale(case, fit, k, pd.concat([ahead, seen]), tables)
    residual = elliptical.transformed(fit, seen["y"].to_numpy())[0] - mean[3:]
    gain, nu = np.linalg.solve(v[3:, 3:], v[3:, :3]).T, fit.family.nu or 1e9
    factor = (nu + residual @ np.linalg.solve(v[3:, 3:], residual)) / (nu + len(seen))
    scale = np.sqrt(factor * np.diag(v[:3, :3] - gain @ v[3:, :3]))
    found = fit.forecast(seen, ahead["t"], at={"x": 0.1}).isel(curve=0)
    for side, share in [("lower", 0.025), ("upper", 0.975)]:
        z = (
            elliptical.transformed(fit, found[side].values)[0] - mean[:3] - gain @ residual
        ) / scale
        np.testing.assert_allclose(z, stats.t.ppf(share, nu + len(seen)), rtol=0.01)
    # What it draws is as likely under it as the data are.
    drawn = fit.log_density(fit.simulate(seed=1)) - fit.log_density(fit.data)
    assert abs(drawn.mean()) < 3.5 * drawn.std() / np.sqrt(200)


# All families

EVERY = {**elliptical.FAMILIES, **{name: each.family for name, each in OUTCOMES.items()}}


def on_a_grid(name, n=30):
    frame = two_clusters(name if name in OUTCOMES else "transformed", n, grid=True)
    start = frame.groupby("id")["label"].first()
    return frame, {"family": EVERY[name], "method": "em", "start": start, "shared": True}


@pytest.mark.parametrize("name", EVERY)
def test_an_offset_is_a_term_whose_coefficient_is_one(name):
    frame, call = on_a_grid(name)
    array = xr.DataArray(
        1.0 * frame["y"].to_numpy().reshape(30, 12),
        {"t": frame["t"][:12].to_numpy()},
        ["id", "t"],
        "y",
    )
    plain = fc.regmix("y ~ t", frame, **call)
    for formula, data in [
        ("y ~ t + offset(2 * t)", fc.FunctionalData.from_xarray(array.chunk(id=20), "t")),
        ("y ~ t + offset(2 * t + 0 * x)", frame),
    ]:
        fit = fc.regmix(formula, data, **call | {"start": call["start"].to_numpy()}, time="t")
        assert fit.loglik == pytest.approx(plain.loglik, abs=1e-4)
        np.testing.assert_allclose(fit.params + np.array([0, 2]), plain.params, atol=2e-3)
        np.testing.assert_allclose(fit.fitted, plain.fitted, rtol=2e-3, atol=2e-3)
        slopes = (each.mean_curves([0.5], derivative=1) for each in (fit, plain))
        np.testing.assert_allclose(*slopes, rtol=0.01, atol=2e-3)


@pytest.mark.parametrize("name", EVERY)
def test_plain_clusters_with_weights_are_stable_and_significant(name):
    frame, call = on_a_grid(name)
    call |= {"weights": np.arange(30) % 2 + 1, "control": fc.Control(n_starts=1)}
    one, two = (
        fc.regmix("y ~ t", frame, **call | {"start": None, "k": 1}),
        fc.regmix("y ~ t", frame, **call),
    )
    assert fc.stability(two, n_boot=1)["dissolved"].max() == 0
    test = fc.bootstrap_lrt(one, two, n_boot=1)
    assert -0.1 < test.replicates.item() < min(25, test.statistic)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ t", {"serial": "ar1"}, "serial= is offered for"),
        ("y ~ t + (1 | id)", {"shared": "proportional"}, "proportional' is offered for"),
    ],
)
def test_a_pointwise_family_refuses_what_it_lacks(formula, options, message):
    with pytest.raises(fc.ModelError, match=message):
        fc.regmix(formula, two_clusters("poisson", 10), family="poisson", **options)
