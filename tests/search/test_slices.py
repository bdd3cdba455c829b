"""One population is cut into slices, which make an ordinary fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.cluster import KMeans

import fdaclust as fc
from fdaclust.search.slices import k_means
from tests.helpers import cohort, ignoring, same_partition

pytestmark = pytest.mark.filterwarnings("ignore:Gave little weight")

FORMULA = "y ~ s(t) | id"
ari = fc.adjusted_rand_index


@pytest.fixture(scope="module")
def sliced():
    return fc.regmix(FORMULA, cohort())


def are_slices(fit):
    return "slices" in fit.selection["note"].str.cat()


def test_a_skewed_population_is_sliced_by_its_level(sliced):
    assert are_slices(sliced)
    assert not sliced.separated.any()
    frame = cohort()
    levels = (frame["y"] - 0.5 * frame["t"]).groupby(frame["id"]).mean()
    by_slice = levels.groupby(sliced.labels.to_series())
    assert by_slice.size().min() > 30
    assert (levels - by_slice.transform("mean")).var() < 0.4 * levels.var()


def test_slices_come_back_without_a_tenth_of_the_subjects(sliced):
    again = fc.regmix(FORMULA, cohort().query("id % 10 > 0")).labels.to_series()
    assert again.nunique() == sliced.k
    assert ari(sliced.labels.to_series()[again.index], again) > 0.85


def test_a_given_k_has_the_slices_of_the_open_search(sliced):
    assert same_partition(fc.regmix(FORMULA, cohort(), k=sliced.k).labels, sliced.labels)


@pytest.mark.parametrize("k", [2, 5, 9])
def test_a_small_panel_gets_any_k(k):
    with ignoring():
        fit = fc.regmix(FORMULA, cohort(30), k=k)
    assert len(np.unique(fit.labels)) == k


def test_predict_relabel_and_save_keep_the_slices(sliced, tmp_path):
    xr.testing.assert_equal(sliced.predict(cohort()), sliced.labels)
    order = np.roll(np.arange(sliced.k), 1)
    sliced.relabel(order + 1).save(tmp_path / "fit.nc")
    again = fc.load(tmp_path / "fit.nc").predict_proba(cohort())
    np.testing.assert_allclose(again, sliced.posterior[:, order], atol=1e-12)


def test_the_likelihood_is_that_of_the_mixture(sliced):
    assert sliced.log_density(cohort()).sum() == pytest.approx(sliced.loglik)


def test_a_curve_of_few_points_is_less_sure_of_its_slice(sliced):
    first_visits = cohort().groupby("id").head(1)
    sureness = [
        each.max("cluster").mean() for each in map(sliced.predict_proba, [first_visits, None])
    ]
    assert sureness[0] < sureness[1] - 0.03


def test_bands_allow_for_the_correlation_within_curves(sliced):
    """Against a bootstrap of subjects, with each slice's members kept."""
    frame, rng = cohort(), np.random.default_rng(0)
    band = sliced.mean_bands([5]).sel(cluster=1)
    error = (band["upper"] - band["lower"]).item() / (2 * 1.96)
    members = frame[frame["id"].map(sliced.labels.to_series()) == 1]
    subjects = [each[["t", "y"]].to_numpy() for _, each in members.groupby("id")]
    draws = rng.integers(len(subjects), size=(300, len(subjects)))
    samples = (np.vstack([subjects[i] for i in draw]) for draw in draws)
    means = [np.polyval(np.polyfit(*each.T, 1), 5) for each in samples]
    assert 0.75 < error / np.std(means) < 1.5


def test_forecasts_follow_the_subject_as_those_of_one_population_do(sliced):
    new = cohort(150, seed=1).query("0.1 < t < 9.9")
    last = new.groupby("id").tail(1)
    past = new.drop(last.index)
    last = last[last["id"].isin(past["id"])]
    y = last["y"].to_numpy()
    where = {"curve": xr.DataArray(last["id"].values), "time": xr.DataArray(last["t"].values)}

    def error_and_coverage(fit):
        ahead = fit.forecast(past, np.unique(last["t"]), level=0.9).sel(where)
        is_covered = (ahead["lower"] < y) & (y < ahead["upper"])
        return np.abs(ahead["mean"] - y).mean().item(), is_covered.mean().item()

    error, coverage = error_and_coverage(sliced)
    assert error < 0.45 * np.abs(y - y.mean()).mean()
    whole = error_and_coverage(fc.regmix(FORMULA, cohort(), k=1))
    assert (error, coverage) == pytest.approx(whole, rel=0.1)


def test_stability_cuts_the_slices_anew(sliced):
    assert fc.stability(sliced, n_boot=10)["jaccard"].between(0.8, 0.999).all()


def test_the_likelihood_ratio_is_of_maxima_and_not_of_slices():
    one, two = (fc.regmix("y ~ t | id", cohort(60), k=k) for k in (1, 2))
    assert are_slices(two)
    test = fc.bootstrap_lrt(one, two, n_boot=3)
    assert test.statistic > max(2 * (two.loglik - one.loglik), 0)


def test_a_sample_s_slices_serve_all_curves(sliced):
    frame = cohort(1500).query("0.1 < t < 9.9")
    fit = fc.regmix(FORMULA, frame, control=fc.Control(sample_size=400))
    assert are_slices(fit)
    assert "a sample of 400 curves" in " ".join(str(fit.summary()).split())
    assert ari(fit.labels, sliced.predict(frame)) > 0.6


def test_two_responses_are_sliced_together():
    frame = fc.datasets.load_pbcseq()
    with ignoring(fc.DataWarning):
        fit = fc.regmix(["log(bili) ~ year | id", "albumin ~ year | id"], frame, k=4)
    assert are_slices(fit)
    xr.testing.assert_equal(fit.predict(frame), fit.labels)


def test_frequencies_slice_as_copies_do():
    frame = cohort(80)
    counts = 1 + 2 * (frame.groupby("id")["y"].mean() > 13)
    copies = [frame[frame["id"].map(counts) > j].eval(f"id = id + {100 * j}") for j in range(3)]
    weighted = fc.regmix("y ~ t | id", frame, k=3, weights=counts)
    copied = fc.regmix("y ~ t | id", pd.concat(copies), k=3)
    assert ari(weighted.labels, copied.predict(frame)) > 0.8


def test_k_means_reaches_the_sum_of_squares_of_scikit_learn():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(200, 3)) * [3, 1, 1], rng.uniform(size=200)
    other = KMeans(4, n_init=30, random_state=0).fit(points, sample_weight=weights)
    centres, within = k_means(points, weights, 4)
    assert within == pytest.approx(other.inertia_, rel=0.01)
    squares = ((points[:, None] - centres) ** 2).sum(axis=2)
    assert within == pytest.approx(weights @ squares.min(axis=1))
