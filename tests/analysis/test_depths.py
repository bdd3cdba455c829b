"""Depth and the boxplot against their definitions."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import fdaclust as fc


def naive_depth(y):
    pairs = list(combinations(y, 2))
    return [
        np.mean([(np.minimum(a, b) <= x) & (x <= np.maximum(a, b)) for a, b in pairs])
        for x in y
    ]


def walks(n=30, m=12, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 1)) + 0.2 * rng.normal(size=(n, m)).cumsum(axis=1)


@pytest.mark.parametrize("decimals", [0, 9])
def test_depth_equals_its_definition_also_with_ties(decimals):
    y = walks(14).round(decimals)
    np.testing.assert_allclose(fc.depth(y), naive_depth(y))


def test_gaps_are_bridged_and_short_curves_meet_those_that_reach_them():
    y = walks(10)
    y[2, 4] = (y[2, 3] + y[2, 5]) / 2
    gappy = y.copy()
    gappy[2, 4] = np.nan
    np.testing.assert_allclose(fc.depth(gappy), naive_depth(y))
    gappy[7, 5:] = np.nan
    assert fc.depth(gappy)[7] == pytest.approx(naive_depth(y[:, :5])[7])


def test_depth_of_irregular_curves_follows_their_levels():
    rng = np.random.default_rng(0)
    level = rng.normal(size=80)
    frame = pd.DataFrame(
        {"id": np.repeat(range(80), 6), "t": rng.random(480), "y": level.repeat(6)}
    )
    assert np.corrcoef(fc.depth(frame), naive_depth(level[:, None]))[0, 1] > 0.97


def test_the_boxplot_follows_sun_and_genton():
    y = walks()
    y[4, 6:] += 9
    box, order = fc.boxplot(y), np.argsort(naive_depth(y))[::-1]
    lower, upper = y[order[:15]].min(axis=0), y[order[:15]].max(axis=0)
    is_out = ((y > upper + 1.5 * (upper - lower)) | (y < lower - 1.5 * (upper - lower))).any(
        axis=1
    )
    assert is_out[4]
    np.testing.assert_array_equal(box.outliers, is_out)
    expected = {
        "lower": lower,
        "upper": upper,
        "median": y[order[0]],
        "greatest": y[~is_out].max(0),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(box.bands[name], values)
    assert len(box.axes.collections[1].get_segments()) == is_out.sum()


def test_groups_are_judged_apart_and_curves_without_one_are_told():
    y = walks(40) + 50 * (np.arange(40) >= 20)[:, None]
    y[0] += 50
    curves = fc.FunctionalData.from_wide(y)
    by = pd.Series(["$low$"] * 20 + ["high"] * 19 + [None], curves.ids, name="site")
    with pytest.warns(fc.DataWarning, match="1 curve without a group"):
        box = fc.boxplot(curves, by)
    assert box.outliers[0]
    np.testing.assert_allclose(box.depth[:20], naive_depth(y[:20]))
    assert box.axes[0].get_title("left").startswith("site $low$\n20 curves")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: fc.depth(y[:1]), "two or more"),
        (lambda y: fc.boxplot(y, factor=-1), "at least 0"),
        (lambda y: fc.boxplot(y, by="site"), "'site'"),
        (lambda y: fc.boxplot(y, by=[1, 2]), "Series by id"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(fc.FdaclustError, match=message):
        call(walks())
