"""The default counts the groups that gaps separate, and says what it found."""

import re

import numpy as np
import pandas as pd
import pytest

import fdaclust as fc
from tests.helpers import BASIS, crossing, ignoring, on_unit_grid, same_partition

T = np.linspace(0, 1, 48)
WAVES = np.cos(np.pi * np.outer(np.arange(10), T))


def skewed_groups(sizes, seed=0, kept=1.0):
    """Groups far apart, within which curves are skewed and rough, so that no model fits."""
    rng, truth = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    scores = 0.3 * rng.gamma(2, 0.5, (len(truth), 10)) / np.arange(1, 11)
    values = (rng.normal(size=(len(sizes), 10))[truth] + scores) @ WAVES
    values += rng.normal(size=values.shape) * rng.lognormal(-3, 0.5, (len(truth), 1))
    return np.where(rng.random(values.shape) < kept, values, np.nan), truth


def quietly(*arguments, **options):
    with ignoring(fc.DataWarning):  # a few skewed curves are outlying
        return fc.regmix(*arguments, **options)


@pytest.fixture(scope="module")
def twenty():
    return quietly(skewed_groups([25] * 20)[0])


@pytest.mark.parametrize(
    ("sizes", "kept"),
    [
        ([150, 40], 1),
        ([1000, 8, 60, 12], 1),
        ([15] * 40, 1),
        ([40] * 12, 0.5),
        ([3000, 2000, 300], 1),
    ],
)
def test_groups_are_counted(sizes, kept):
    values, truth = skewed_groups(sizes, kept=kept)
    fit = quietly(values)
    assert fit.k == len(sizes)
    assert fc.adjusted_rand_index(truth, fit.labels) > 0.99
    assert f"{len(sizes)} distinct groups, with a gap" in repr(fit)
    np.testing.assert_array_equal(fit.separated, ~np.eye(fit.k, dtype=bool))


@pytest.mark.parametrize("kept", [1, 0.25])
@pytest.mark.parametrize("n", [40, 400])
@pytest.mark.parametrize("kind", ["uniform", "exponential", "lognormal"])
def test_one_population_is_never_distinct_groups(kind, n, kept):
    rng = np.random.default_rng(0)
    values = rng.normal(4 * getattr(rng, kind)(size=(n, 1)), 0.3, (n, 30))
    curves = np.where(rng.random(values.shape) < kept, values, np.nan)
    fit = quietly(fc.BSpline(3, 4), curves)
    assert not fit.separated.any()
    assert "distinct" not in repr(fit)
    assert quietly(fc.BSpline(3, 4), curves, criterion="gaps").k == 1


def test_one_shape_at_many_delays_is_a_continuum():
    rng = np.random.default_rng(0)
    values = np.exp(-(((T - rng.uniform(0.2, 0.8, (400, 1))) / 0.08) ** 2))
    assert quietly(rng.normal(values, 0.05), criterion="gaps").k == 1


def test_groups_and_overlapping_clusters_together():
    rng, levels = np.random.default_rng(0), np.repeat([0, 2.5, 30], 200)
    fit = fc.regmix("y ~ t", rng.normal(levels[:, None], 4, (600, 16)))
    assert re.search(r"2 distinct groups; clusters \d and \d overlap in one", repr(fit))
    far = fit.labels.values[-1]
    assert fit.separated.dims == ("cluster", "other")
    assert fit.separated.sel(cluster=far).sum() == fit.separated.sum() / 2 == 2
    order = [far, *(k for k in (1, 2, 3) if k != far)]
    assert fit.relabel(order).separated.sel(cluster=1).sum() == 2
    assert fc.regmix("y ~ t", fit.data, criterion="gaps").k == 2


@pytest.mark.parametrize("k", [3, 6, 9])
def test_a_given_k_neither_mixes_nor_needlessly_merges_groups(k):
    values, truth = skewed_groups([200, 100, 20, 20, 15, 15])
    table = pd.crosstab(truth, quietly(values, k=k).labels.values)
    assert (table > 0).sum().sum() == max(k, 6)


def test_a_limit_that_merges_groups_is_a_warning():
    with pytest.warns(fc.FitWarning, match="Gaps separate 6 groups"):
        fit = quietly(skewed_groups([30] * 6)[0], control=fc.Control(max_k=4))
    assert fit.k == 4


def test_flat_lines_are_a_group_but_the_steps_between_scores_are_no_gaps():
    values, truth = skewed_groups([60, 60, 50])
    values[truth == 2] = 0
    with ignoring():
        assert same_partition(fc.regmix(values).labels, truth)
    coins = np.random.default_rng(0).binomial(1, 0.5, (1000, 4))
    assert fc.regmix("y ~ t", coins, family="binomial", criterion="gaps").k == 1


def test_a_common_covariate_makes_no_groups():
    values, truth = skewed_groups([60] * 3)
    frame = on_unit_grid(values).to_long().assign(arm=lambda f: f["id"] % 2)
    frame["y"] += 10 * frame["arm"]
    assert same_partition(quietly("y ~ s(t) | id", frame, common="arm").labels, truth)
    with pytest.raises(fc.ModelError, match="common="):
        fc.regmix("y ~ t + arm | id", frame, criterion="gaps")
    with pytest.raises(fc.ModelError, match="Drop method="):
        fc.regmix("y ~ t | id", frame, criterion="gaps", method="em", k=2)


@pytest.mark.parametrize("family", ["t", "poisson", "joint"])
def test_other_families_merge_nothing_that_is_plainly_apart(family):
    values, truth = skewed_groups([20] * 12)
    frame = on_unit_grid(values[:, ::3]).to_long()
    frame["n"] = np.random.default_rng(0).poisson(np.exp(4 + frame["y"] / 6))
    model = {"t": "y", "poisson": "n", "joint": "y"}[family] + " ~ bs(t, df=7) | id"
    options = {"family": family}
    if family == "joint":
        model, options = [model, "log(n + 1) ~ t | id"], {}
    with ignoring():
        fit = fc.regmix(model, frame, control=fc.Control(max_k=14), **options)
    assert pd.crosstab(truth, fit.labels.values).idxmax(axis=1).is_unique
    assert "12 distinct groups" in repr(fit)


def test_any_method_s_clusters_are_tested():
    assert "2 distinct groups" in repr(fc.regmix("y ~ t", crossing(), k=2, method="em"))
    assert "1 cluster of" in repr(fc.regmix("y ~ t", crossing(), k=1))


def test_a_tiny_cluster_does_not_join_two_groups():
    values, truth = skewed_groups([40, 40, 2])
    fit = quietly("y ~ poly(t, 3)", values, method="em", start=truth, shared=True)
    assert fit.separated.sel(cluster=1, other=2)


def test_the_groups_are_saved_and_stable(twenty, tmp_path):
    twenty.save(tmp_path / "fit.nc")
    assert fc.load(tmp_path / "fit.nc")._state.record.groups == twenty._state.record.groups
    assert fc.stability(twenty, n_boot=2)["jaccard"].min() > 0.9


def test_twenty_clusters_can_be_read(twenty):
    lines = str(twenty.summary()).splitlines()
    assert len(lines) < 125
    assert max(map(len, lines + repr(twenty).splitlines())) <= 80
    assert twenty.summary().tables["posterior"].shape == (20, 20)
    assert len(twenty.plot().figure.axes) == 20
    assert len(twenty.plot(panels=False).figure.axes) == 1


def test_the_picture_of_the_gaps(twenty):
    assert [ax.get_title("left") for ax in twenty.plot("gaps")] == ["A gap"] * 19
    levels = np.random.default_rng(0).uniform(0, 5, (300, 1))
    (ax,) = fc.regmix(BASIS, on_unit_grid(levels + skewed_groups([300])[0]), k=2).plot("gaps")
    assert ax.get_title("left") == "No clear gap"
    assert sum(bar.get_height() for bar in ax.patches) == 300
    with pytest.raises(fc.ModelError, match="two clusters"):
        fc.regmix("y ~ t", crossing(), k=1).plot("gaps")
