import numpy as np
import pandas as pd
import pytest

import fdaclust as fc
from tests import naive
from tests.helpers import BASIS, ignoring, lines, on_unit_grid, same_partition, splines


def robust(model, curves, **options):
    return fc.regmix(model, curves, method="robust", **options)


def error(fit):
    return fc.misclassification_rate(fit.data.dataset["label"], fit.labels)


def test_iterations_follow_the_paper_s_equations():
    frame = lines(30, ragged=False)
    curves = naive.split(frame, lambda rows: np.vander(rows["t"], 2))
    history = robust("y ~ t", frame).history
    np.testing.assert_allclose(history[:5], list(naive.robust_steps(curves, 5)), rtol=1e-8)
    assert history["penalty"].iloc[-1] == 0


def test_phonemes(public_data):
    curves = fc.datasets.fetch_phoneme()
    bases = fc.BSpline(3, 7), fc.TruncatedPower(3, 7), fc.Monomial(7)
    fits = [robust(basis, curves) for basis in bases]
    assert [list(fit.history["k"].iloc[[0, 1, -1]]) for fit in fits] == [
        [1000, 44, 5],
        [1000, 44, 5],
        [1000, 51, 5],
    ]
    assert same_partition(fits[0].labels, fits[1].labels)
    assert error(fits[0]) <= 0.142
    assert error(fits[2]) <= 0.143


def test_satellite_and_yeast(public_data):
    history = robust(fc.BSpline(1, 8), fc.datasets.fetch_satellite()).history
    assert list(history["k"].iloc[[1, -1]]) == [95, 5]
    yeast = fc.datasets.fetch_yeast()
    assert fc.rand_index(yeast.dataset["label"], robust(fc.BSpline(3, 7), yeast).labels) >= 0.79


def test_the_three_class_simulation():
    for seed in range(20):
        fit = robust(fc.BSpline(3, 4), fc.datasets.make_three_classes(seed=seed))
        assert (fit.k, error(fit)) == (3, 0)


def test_waveforms_with_u_drawn_at_each_point():
    samples = (fc.datasets.make_waveform(u="point", seed=seed) for seed in range(20))
    fits = [robust(fc.BSpline(3, 3), curves) for curves in samples]
    assert {fit.k for fit in fits} == {3}
    assert np.mean([error(fit) for fit in fits]) <= 0.0253


def test_many_curves_start_from_a_subset():
    fit = robust(fc.BSpline(3, 3), fc.datasets.make_waveform(10_000, u="point"))
    assert list(fit.history["k"].iloc[[0, -1]]) == [300, 3]


@pytest.mark.parametrize("shared", [True, False])
def test_with_random_effects(shared):
    values, truth = splines([60, 60, 60], random_lines=True)
    fit = robust(BASIS, on_unit_grid(values), covariance=2, shared=shared)
    assert same_partition(fit.labels, truth)
    frame = lines(150, gap=6)
    fit = robust("y ~ t + (t | id)", frame, shared=shared, membership="~ x")
    assert fc.adjusted_rand_index(frame.groupby("id")["label"].first(), fit.labels) > 0.9


@pytest.mark.parametrize("options", [{"method": "robust"}, {"method": "em", "k": 3}, {}])
def test_sparse_real_curves(public_data, options):
    bone = pd.read_csv(public_data / "bone.csv")
    for formula, data in [
        ("spnbmd ~ bs(age, df=4) | idnum", bone),
        ("log(bili) ~ bs(year, df=4)", fc.datasets.load_pbcseq()),
    ]:
        with ignoring(fc.DataWarning):
            fit = fc.regmix(formula, data, **options)
        assert fit.converged
        assert fit.k > 1
        assert fit.sigma.min() > fit.sigma.max() / 20
