import runpy

import numpy as np
import pandas as pd
import pytest

import fdaclust as fc
from tests.helpers import (
    BASIS,
    ROOT,
    cohort,
    crossing,
    ignoring,
    lines,
    on_unit_grid,
    same_partition,
    splines,
)


def ari(fit):
    return fc.adjusted_rand_index(fit.data.dataset["label"], fit.labels)


@pytest.mark.parametrize("dropout", [False, True])
@pytest.mark.parametrize(
    ("sizes", "options", "covariance"),
    [
        ([100] * 10, {}, "independent, shared"),
        ([900, 70, 30], {"spread": 1.5}, "independent, shared"),
        ([300], {"random_lines": True}, "rank 2"),
        ([100] * 3, {"random_lines": True}, "rank 2, shared"),
        ([10] * 3, {}, "independent, shared"),
    ],
)
def test_the_default_finds_k_and_the_covariance(sizes, options, covariance, dropout):
    values, truth = splines(sizes, **options)
    if dropout:
        values[np.arange(30) >= np.random.default_rng(0).integers(15, 31, (len(truth), 1))] = (
            np.nan
        )
    fit = fc.regmix(BASIS, on_unit_grid(values))
    assert fit.k == len(sizes)
    assert fit.selection.query("chosen")["covariance"].item() == covariance
    assert fc.adjusted_rand_index(truth, fit.labels) > 0.8
    assert not fit.outliers.any()


def test_breiman_s_waveforms_need_a_covariance_each():
    fit = fc.regmix(fc.BSpline(3, 3), fc.datasets.make_waveform(500))
    assert fit.k == 3
    assert fc.misclassification_rate(fit.data.dataset["label"], fit.labels) < 0.2


def test_real_curves(public_data):
    phonemes = fc.datasets.fetch_phoneme()
    fit = fc.regmix(fc.BSpline(3, 7), phonemes)
    assert fit.k in (4, 5, 6)
    assert ari(fit) >= 0.76
    given = fc.regmix(fc.BSpline(3, 7), phonemes, k=5)
    assert fc.misclassification_rate(phonemes.dataset["label"], given.labels) <= 0.105
    fit = fc.regmix(fc.BSpline(3, 7), fc.datasets.fetch_yeast())
    assert 4 <= fit.k <= 6
    assert ari(fit) >= 0.47
    assert 3 <= fc.regmix(fc.BSpline(1, 8), fc.datasets.fetch_satellite()).k <= 7


@pytest.mark.parametrize("n", [500, 5000])
def test_k_does_not_climb_with_n(public_data, n):
    table = np.loadtxt(public_data / "waveform.data", delimiter=",")[:n]
    fit = fc.regmix(fc.BSpline(3, 3), table[:, :-1])
    assert fit.k == 3
    assert fc.misclassification_rate(table[:, -1], fit.labels) <= 0.17


def test_pbcseq_reaches_flexmix_s_mixture_of_mixed_models():
    patients = fc.datasets.load_pbcseq()
    fit = fc.regmix("log(bili) ~ year + (year | id)", patients, k=3, shared=False)
    assert not fit.outliers.any()
    assert fit.loglik >= -1303.615  # FLXMRlmm in flexmix 2.3-18, after 200 iterations


def test_curves_that_differ_in_noise_alone_are_one_cluster_unless_bic_is_asked():
    rng = np.random.default_rng(0)
    curves = on_unit_grid(rng.normal(size=(300, 30)) * rng.lognormal(0, 0.3, (300, 1)))
    assert fc.regmix(BASIS, curves).k == 1
    assert fc.regmix(BASIS, curves, criterion="bic").k > 1


@pytest.mark.parametrize("criterion", ["bic", "aic", "icl"])
def test_a_plain_criterion_keeps_its_minimum(criterion):
    fit = fc.regmix("y ~ t", lines(100, gap=5), criterion=criterion)
    table = fit.selection[~fit.selection["note"].str.contains("points")]
    assert getattr(fit, criterion) == pytest.approx(table[criterion].min())


def test_the_summary_explains_the_choice():
    text = " ".join(str(fc.regmix("y ~ t", crossing()).summary()).split())
    assert "K = 2 is the number of groups that gaps separate" in text
    assert "2 distinct groups, with a gap between them" in text
    text = " ".join(str(fc.regmix("y ~ s(t)", cohort(60, seed=1)).summary()).split())
    assert "slices, which explain" in text
    text = " ".join(str(fc.regmix("y ~ t", crossing(), criterion="bic").summary()).split())
    assert "The runner-up, K = 3, has its BIC higher by" in text


@pytest.mark.parametrize(
    "options",
    [{"control": fc.Control(max_k=4)}, {"k": range(2, 5)}, {"k": [3, 4], "method": "em"}],
)
def test_hitting_the_largest_k_is_a_warning(options):
    with pytest.warns(fc.FitWarning, match="K = 4, the largest tried"):
        fit = fc.regmix(BASIS, on_unit_grid(splines([40] * 8, spread=4)[0]), **options)
    assert fit.k == 4


@pytest.mark.parametrize("kind", ["noise", "spike", "shift", "missing code"])
@pytest.mark.parametrize("covariance", [None, "independent"])
def test_outlying_curves_are_flagged_and_a_small_cluster_is_kept(kind, covariance):
    values, truth = splines([300, 185, 15], spread=3)
    rng, outlying = np.random.default_rng(1), np.arange(500) % 50 == 0
    values[outlying] += {
        "noise": rng.normal(0, 10, (10, 30)),
        "spike": 40 * np.eye(30)[::3],
        "shift": rng.uniform(15, 60, (10, 1)) * rng.choice([-1, 1], (10, 1)),
        "missing code": 1e9 * np.eye(30)[::3],
    }[kind]
    with pytest.warns(fc.DataWarning, match="(little weight to|Set aside) 10 outlying curves"):
        fit = fc.regmix(BASIS, on_unit_grid(values), covariance=covariance)
    np.testing.assert_array_equal(fit.outliers, outlying)
    assert same_partition(truth[~outlying], fit.labels[~outlying])
    assert fit.sigma.values == pytest.approx(1, abs=0.05)
    # Heavy tails let every curve count; a Gaussian model that the call names cannot.
    counted = ~outlying if covariance else slice(None)
    assert fit.loglik == pytest.approx(fit.log_density(fit.data)[counted].sum())
    assert fit.family.name == ("gaussian" if covariance else "t")


@pytest.mark.parametrize("quiet", [0, 0.2])
def test_small_noisy_clusters_beside_a_quiet_majority_are_not_outlying(quiet):
    rng, t = np.random.default_rng(0), np.arange(10.0)
    truth = np.repeat([0, 1, 2], [950, 50, 20])
    values = rng.normal(
        np.array([0 * t, t, 9 - t])[truth], np.where(truth, 0.8, quiet)[:, None]
    )
    with ignoring(fc.FitWarning):
        fit = fc.regmix("y ~ t", values)
    assert same_partition(truth, fit.labels)
    assert not fit.outliers.any()


def test_an_eighth_of_outlying_curves_do_not_hide_the_clusters():
    values, truth = splines([30, 30])
    values[np.arange(8), np.arange(8)] = -999
    with pytest.warns(fc.DataWarning, match="8 outlying curves"):
        fit = fc.regmix(BASIS, on_unit_grid(values))
    assert same_partition(truth[8:], fit.labels[8:])


def test_an_outlying_curve_may_alone_hold_a_level():
    frame = crossing().assign(g=lambda f: np.where(f["id"] == 0, "rare", "usual"))
    frame.loc[3, "y"] = 1e9
    with pytest.warns(fc.DataWarning, match="1 outlying curve"):
        fit = fc.regmix("y ~ t", frame, membership="~ g")
    assert fit.sigma.values == pytest.approx([0.3, 0.3], abs=0.05)


@pytest.mark.parametrize(
    ("rare", "spread", "given"),
    [([30] * 3, 5, True), ([40] * 11, 8, False), ([12], 3, False), ([12], 3, True)],
)
def test_several_rare_clusters(rare, spread, given):
    values, truth = splines([10_000, 10_000, *rare], spread=spread)
    fit = fc.regmix(BASIS, on_unit_grid(values), k=2 + len(rare) if given else None)
    assert fit.k == 2 + len(rare)
    assert fc.misclassification_rate(truth, fit.labels) < 2e-4
    chosen = fit.selection.query("chosen").iloc[0]
    assert (chosen["k"], chosen["loglik"]) == (fit.k, fit.loglik)


def test_other_methods_flag_outlying_curves_and_keep_them():
    values, _ = splines([50, 50])
    values[7] *= 20
    for options in [{"k": 1}, {"k": 1, "method": "em"}]:
        fit = fc.regmix(BASIS, on_unit_grid(values), **options)
        assert list(np.flatnonzero(fit.outliers)) == [7]
        assert fit.selection["n"].max() == 100


@pytest.mark.parametrize("spread", [3, 30])
def test_a_cluster_too_rare_for_the_sample_is_found(spread):
    values, truth = splines([30_000, 20_000, 25], spread=spread)
    fit = fc.regmix(BASIS, on_unit_grid(values))
    assert fit.k == 3
    assert fc.misclassification_rate(truth, fit.labels) < 1e-4
    assert not fit.outliers.any()


def test_a_fully_named_model_counts_every_curve():
    values, _ = splines([50, 50])
    values[7] *= 8
    fit = fc.regmix(BASIS, on_unit_grid(values), k=2, covariance=1, shared=False)
    assert (fit.family.name, fit.selection["n"].max()) == ("gaussian", 100)
    assert list(np.flatnonzero(fit.outliers)) == [7]


@pytest.mark.parametrize(
    "formula",
    ["log(bili) ~ year + (year | id)", "log(bili) ~ ns(year, df=3)", "albumin ~ s(year)"],
)
def test_a_given_k_gives_the_partition_of_the_search_that_found_it(formula):
    patients = fc.datasets.load_pbcseq()
    with ignoring(fc.DataWarning):
        found = fc.regmix(formula, patients)
        given = fc.regmix(formula, patients, k=found.k)
    assert given.loglik == found.loglik
    assert same_partition(given.labels, found.labels)


def test_lcmm_s_two_classes_of_paquid(public_data):
    formula = "normMMSE ~ age65 + I(age65^2) + (age65 + I(age65^2) | ID)"
    frame = pd.read_csv(public_data / "paquid.csv").dropna(subset="normMMSE")
    fit = fc.regmix(formula, frame, k=2, common="~ CEP", shared=True)
    assert (fit.df, fit.loglik) == (15, pytest.approx(-8899.228, abs=0.02))
    assert np.bincount(fit.labels)[1:].tolist() == [438, 62]


def test_the_weather_has_the_same_clusters_with_any_basis_or_is_told_why_not(public_data):
    frame = pd.read_csv(public_data / "canadian_weather.csv")
    terms = ["fourier(day, 3, 365)", "fourier(day, 7, 365)", "fourier(day, 15, 365)"]
    first, *others = (fc.regmix(f"temp ~ {each} | station", frame) for each in terms)
    assert first.k > 1
    assert fc.adjusted_rand_index(first.labels, others[0].labels) > 0.7
    # Halves of 35 stations are few, and in a large basis they often part in another way.
    is_same = fc.adjusted_rand_index(first.labels, others[1].labels) > 0.7
    assert is_same or "does not replicate" in others[1].selection.query("k == 2")["note"].values


def test_what_the_basis_misses_in_all_curves_does_not_drown_their_differences():
    rng, t, truth = np.random.default_rng(0), np.linspace(0, 1, 300), np.arange(60) % 2
    values = rng.normal(size=300) + 0.02 * np.outer(truth, t) + rng.normal(0, 0.01, (60, 300))
    assert same_partition(fc.regmix(BASIS, on_unit_grid(values)).labels, truth)


def test_slight_differences_in_noise_do_not_decide_the_labels():
    rng, t, truth = np.random.default_rng(0), np.linspace(0, 1, 400), np.arange(120) % 2
    noise = rng.normal(size=(120, 400)) * rng.uniform(0.7, 1.4, (120, 1))
    fit = fc.regmix(BASIS, on_unit_grid(np.outer(truth, t) + noise), k=2)
    assert same_partition(fit.labels, truth)


def test_many_clusters_are_counted_under_heavy_noise():
    values, truth = splines([50] * 12, spread=5)
    noise = np.random.default_rng(1).standard_t(3, values.shape)
    with ignoring(fc.DataWarning):
        fit = fc.regmix(BASIS, on_unit_grid(values + noise))
    assert fit.k in (11, 12, 13)
    assert fit.family.name == "shrunk_t"
    assert fc.adjusted_rand_index(truth, fit.labels) > 0.9


def test_a_few_odd_curves_that_pass_the_screen_do_not_turn_clusters_into_slices():
    scenarios = runpy.run_path(str(ROOT / "benchmarks" / "scenarios.py"))
    indices = []
    for seed in range(4):
        case = scenarios["SIMULATIONS"]["3 clusters, random lines"].draw("sparse", seed)
        with ignoring(fc.DataWarning):
            fit = fc.regmix(case.model, scenarios["contaminate"](case, "shape", seed)[0])
        assert "slices" not in fit.selection["note"].str.cat()
        indices.append(fc.adjusted_rand_index(case.truth, fit.labels))
    assert np.mean(indices) > 0.5
