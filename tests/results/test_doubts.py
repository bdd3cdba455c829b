import numpy as np
import pytest

import fdaclust as fc
from tests.helpers import BASIS, crossing, heavy_curves, ignoring, on_unit_grid


def summary_of_levels(levels, gaps=0.0):
    rng = np.random.default_rng(1)
    values = rng.normal(levels[:, None], 1, (len(levels), 30))
    values[rng.random(values.shape) < gaps] = np.nan
    with ignoring(fc.DataWarning):
        return " ".join(str(fc.regmix(BASIS, on_unit_grid(values), k=2).summary()).split())


@pytest.mark.parametrize("gaps", [0, 0.5])
@pytest.mark.parametrize("kind", ["skewed", "uniform", "normal"])
def test_parts_of_one_population_are_not_called_distinct(kind, gaps):
    rng = np.random.default_rng(0)
    levels = {
        "skewed": rng.gamma(3, 1, 500),
        "uniform": rng.uniform(0, 5, 500),
        "normal": rng.normal(0, 2, 500),
    }
    text = summary_of_levels(levels[kind], gaps)
    assert "Kind: 2 slices of one population" in text or "Kind: 2 overlapping" in text


@pytest.mark.parametrize("gaps", [0, 0.5])
@pytest.mark.parametrize("share", [0.5, 0.1])
def test_a_real_gap_is_seen(share, gaps):
    levels = np.random.default_rng(0).normal(6.0 * (np.arange(500) < 500 * share))
    assert "2 distinct groups, with a gap between them" in summary_of_levels(levels, gaps)


def test_few_curves_with_many_parameters_come_with_a_caution():
    with ignoring(fc.DataWarning):
        text = " ".join(str(fc.regmix(heavy_curves(20)[0], k=2).summary()).split())
    assert "more parameters than curves" in text


def test_a_mean_beyond_its_cluster_s_times_is_a_warning():
    frame = crossing().query("id < 10 or t <= 2")
    fit = fc.regmix("y ~ poly(t, 2)", frame, k=2)
    assert fit.mean_curves([1]).shape == (2, 1)
    for method in (fit.mean_curves, fit.mean_bands):
        with pytest.warns(fc.ExtrapolationWarning, match=r"cluster \d only from 0 to 2"):
            method([5])


@pytest.mark.parametrize(
    ("change", "family"),
    [
        (lambda y: np.maximum(np.round(4 * y - 24), 0), "'zip'"),
        (lambda y: np.digitize(y, [2, 4, 6]), "'ordinal'"),
        (lambda y: 1 * (y > 4), "'binomial'"),
        (lambda y: np.minimum(5 * y, 30), r"Censored\(upper=30\)"),
    ],
)
def test_a_response_that_is_plainly_not_gaussian_names_its_family(change, family):
    frame = crossing().assign(y=lambda f: change(f["y"]))
    with pytest.warns(fc.FitWarning, match=family):
        fc.regmix("y ~ t", frame, k=1, method="em")
    assert fc.regmix("y ~ t", frame, k=1, method="em", family="gaussian").k == 1


def test_the_summary_s_counts_agree_with_the_attributes():
    frame = crossing()
    frame.loc[frame["id"] == 3, "y"] *= 50
    with pytest.warns(fc.DataWarning, match="Set aside 1"):
        fit = fc.regmix("y ~ t + (1 | id)", frame)
    summary = fit.summary()
    assert list(summary.tables["clusters"]["size"]) == list(np.bincount(fit.labels)[1:])
    assert f"after {len(fit.history) - 1} iteration" in str(summary)
    assert "1 curve far from all others, labelled, but left out" in str(summary)


def test_no_gap_is_claimed_beside_a_cluster_without_curves():
    values = np.random.default_rng(0).normal(size=(40, 6))
    with ignoring():
        fit = fc.regmix("y ~ t", values, method="em", start=np.tile([0.8, 0.2], (40, 1)))
    assert set(fit.labels.values) == {1}
    assert "A gap separates" not in str(fit.summary())
