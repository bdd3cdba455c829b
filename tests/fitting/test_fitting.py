"""The front door: its options, its limits and its manners."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import fdaclust as fc
from fdaclust.core.mixture import Mixture
from tests.helpers import crossing, lines


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "EM"}, "Did you mean 'em'"),
        ({"method": "em"}, "needs k"),
        ({"method": "robust", "k": 2}, "finds k itself"),
        ({"k": 0}, "at least 1"),
        ({"k": 2.5}, "whole number"),
        ({"k": 21}, "more than the 20 curves"),
        ({"k": []}, "empty"),
        ({"covariance": 5}, "at most 2"),
        ({"start": "kmeans"}, "Only method='em'"),
        ({"method": "em", "start": [1, 2]}, "covers 2 curves"),
        ({"common": "y ~ t"}, "no response"),
        ({"control": {"tol": 1}}, "fc.Control"),
        ({"id": "who"}, "no column 'who'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fc.FdaclustError, match=message):
        fc.regmix("y ~ t", crossing(), **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ bs(t, df=10**9)", {}),
        ("y ~ bs(t, n_knots=9**9**9)", {}),
        ("y ~ poly(t, 10^9)", {}),
        ("y ~ fourier(t, 1e9)", {}),
        ("y ~ (t + x + g)**999", {}),
        ("y ~ " + "*".join(f"I(t + {i})" for i in range(40)), {}),
        ("y ~ bs(t, n_knots=400):bs(x, n_knots=400)", {}),
        ("y ~ " + "(" * 1000 + "t" + ")" * 1000, {}),
        ("y ~ I(" + "-" * 4000 + "t)", {}),
        ("y ~ " + "t + " * 1000 + "t", {}),
        ("y ~ " + "t + " * 10**6, {}),
        ("y ~ t", {"k": 10**9}),
        ("y ~ t", {"k": range(1, 10**12)}),
    ],
    ids=lambda value: str(value)[:30],
)
def test_limits_are_refused_before_any_large_allocation(formula, options):
    frame = lines()
    fc.regmix("y ~ t", frame, k=1)  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(fc.FdaclustError, match=r"limit|whole number"):
            fc.regmix(formula, frame, **options)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_newcomer_s_slips_are_recognised():
    with pytest.raises(fc.ModelError, match="model comes first"):
        fc.regmix(crossing(), "y ~ t")
    with pytest.warns(fc.DataWarning, match="only 2 curves"):
        fit = fc.regmix("y ~ t", crossing().assign(id=lambda f: f["id"] % 2))
    with pytest.raises(fc.DataError, match="mean_curves"):
        fit.predict({"t": [1, 2]})


def test_the_same_call_gives_the_same_result():
    first, second = (fc.regmix("y ~ t", lines()) for _ in range(2))
    xr.testing.assert_identical(first.posterior, second.posterior)


def test_one_long_curve_costs_only_its_own_points():
    rng = np.random.default_rng(0)
    times = [rng.uniform(size=m) for m in [100_000] + [5] * 1000]
    curves = fc.FunctionalData.from_ragged(
        times, [rng.normal(9 * (i % 2) + t) for i, t in enumerate(times)]
    )
    tracemalloc.start()
    fit = fc.regmix("y ~ bs(t, df=5)", curves)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.k == 2
    assert peak < 100e6  # padding alone would take 800 MB


def test_ctrl_c_ends_a_fit_and_clears_its_progress(monkeypatch, capsys):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Mixture, "maximise", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fc.regmix("y ~ t", crossing(), control=fc.Control(progress=True))
    shown = capsys.readouterr().err
    assert "regmix" in shown
    assert shown.endswith(" \r")


def test_importing_loads_nothing_heavy():
    script = "import sys, fdaclust; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "fdaclust" in loaded
    assert not {
        "matplotlib",
        "statsmodels",
        "scipy.special",
        "dask",
        "h5py",
    } & set(loaded)


@pytest.mark.parametrize(
    ("keywords", "call"),
    [
        (
            {"ng": 2, "random": "~ t", "classmb": "~ x", "subject": "who"},
            "regmix('y ~ t + (t | who)', data, k=2, membership='~ x')",
        ),
        ({"k": 3, "covarience": 1}, "regmix('y ~ t', data, k=3, covariance=1)"),
        ({"nrep": 5, "tol": 0.1}, "control=fc.Control(n_starts=5, tol=0.1))"),
        ({"xyz": 1}, "nothing like xyz="),
    ],
)
def test_an_unknown_keyword_shows_the_call_to_write(keywords, call):
    with pytest.raises(TypeError, match="unexpected keyword") as caught:
        fc.regmix("y ~ t", crossing(), **keywords)
    assert call in str(caught.value)
