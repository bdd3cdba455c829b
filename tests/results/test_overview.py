"""What print(fit) shows."""

import numpy as np
import pandas as pd
import pytest

import fdaclust as fc
from fdaclust.results.record import describe_kind
from tests.helpers import cohort, crossing, ignoring, lines


def words(text):
    return " ".join(str(text).split())


def replication(fit):
    return fit.summary().tables["replication"].to_numpy().item()


def test_the_curves_are_in_the_data_s_units_and_the_summary_starts_alike():
    frame = crossing().eval("y = exp(y / 4)")
    fit = fc.regmix("log(y) ~ t", frame)
    lines = str(fit).splitlines()
    header, *rows = (each.split() for each in lines[lines.index("Median y by t:") + 1 :][:3])
    assert header == ["Size", "Share", "0", "2", "4", "7", "9"]
    assert [row[:3] for row in rows] == [["1", "10", "50%"], ["2", "10", "50%"]]
    expected = fit.mean_curves([0, 2, 4, 7, 9], scale="data")
    np.testing.assert_allclose(np.array([row[3:] for row in rows], float), expected, atol=0.006)
    assert "2 distinct groups" in lines[3]
    assert "Replication: good, 1.00" in lines[4]
    assert str(fit.summary()).startswith("\n".join(lines[:-1]))


def test_chance_clusters_get_a_caution():
    noise = np.random.default_rng(0).normal(size=(80, 10))
    with ignoring():
        fit = fc.regmix(fc.Monomial(3), noise, k=3, method="em", shared=True)
    assert replication(fit) < 0.7
    assert "Caution:" in str(fit)
    assert "Caution:" not in str(fc.regmix("y ~ t", crossing()))


def test_other_families_report_their_replication():
    frame = lines(60, gap=4, effects=0.1)
    frame["y"] = np.random.default_rng(0).poisson(2 + 20 * frame["label"])
    assert replication(fc.regmix("y ~ t", frame, k=2, family="poisson")) > 0.9


def test_one_cluster_has_no_kind_and_nothing_to_replicate():
    text = str(fc.regmix("y ~ t", crossing(), k=1))
    assert "1 cluster of 20 curves" in text
    assert "Kind" not in text
    assert "Replication" not in text


def test_a_cluster_has_no_value_where_its_curves_have_ended():
    frame = crossing().query("id < 10 or t < 4")
    curves = fc.regmix("y ~ t", frame, k=2).summary().tables["curves"]
    assert curves[9].isna().sum() == 1
    assert curves[0].notna().all()


def test_every_curve_is_accounted_for():
    frame = cohort(80)
    frame.loc[frame["id"] == 7, "y"] *= 50
    with ignoring():
        fit = fc.regmix("y ~ t", frame, covariance=1)
    text = words(fit.summary())
    assert "of 80 curves" in text
    assert "1 curve far from all others, labelled, but left out of the fit: 7" in text
    assert "The choice was made without 1 isolated curve." in text


@pytest.mark.parametrize(
    ("times", "formula", "header"),
    [
        (lambda t: t / 7, "y ~ t", "0 0.29 0.57 1 1.28"),
        (lambda t: 2.0**t / 4, "y ~ log(t)", "0.25 1 4 32 128"),
        (lambda t: t / 7, "y ~ factor(t)", "0 0.285714 0.571429 1 1.28571"),
        (
            lambda t: pd.Timestamp("2024") + pd.to_timedelta(t, "D"),
            "y ~ t",
            "2024-01-01 2024-01-03",
        ),
    ],
)
def test_times_are_spread_like_the_data_and_easy_to_read(times, formula, header):
    frame = crossing().assign(t=lambda rows: times(rows["t"]))
    assert f"Share {header}" in words(fc.regmix(formula, frame, k=1, time="t"))


def test_an_event_shows_its_probability():
    frame = lines(40, gap=5).eval("end = 20 + id % 7").eval("died = id % 3 > 0")
    fit = fc.regmix(["y ~ t", "Surv(end, died) ~ 1"], frame, k=2)
    name, event = list(fit.responses.items())[1]
    shown = fit.summary().tables[f"{name}: curves"]
    np.testing.assert_allclose(shown, 1 - event.survival(shown.columns)["mean"], atol=1e-9)


@pytest.mark.parametrize(
    ("groups", "are_slices", "start"),
    [
        ([0, 1, 2], False, "3 distinct groups, with a gap between every two"),
        ([0, 0, 0], False, "3 overlapping clusters"),
        ([0] * 8, False, "8 clusters, of too few curves to tell"),
        ([0, 0, 0], True, "3 slices of one population"),
        ([0, 1, 0], True, "2 distinct groups; clusters 1 and 3 are slices of one"),
        ([0, 1, 0, 1], False, "2 distinct groups; clusters 1 and 3 overlap in one; 2 and 4"),
    ],
)
def test_the_kind_of_clusters(groups, are_slices, start):
    assert describe_kind(np.array(groups), are_slices, 100).startswith(start)
