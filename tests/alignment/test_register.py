"""Alignment recovers known warps, leaves unwarped curves alone, and serves a fit."""

import numpy as np
import pandas as pd
import pytest

import fdaclust as fc
from fdaclust.alignment.model import Warping
from fdaclust.cli import main
from tests.helpers import ignoring, warped_bumps

T = np.linspace(0, 1, 60)
MIDDLE = (T > 0.3) & (T < 0.7)


def error_of(found, truth):
    error = (np.asarray(found) - truth)[:, MIDDLE]
    return np.std(error - error.mean(axis=0))


def one_shape(u, seed=0):
    rng = np.random.default_rng(seed)
    shape = np.exp(2 * np.cos(2 * np.pi * (u - 0.4))) + 3 * np.sin(4 * np.pi * u)
    return shape * rng.normal(1, 0.05, (len(u), 1)) + rng.normal(0, 0.1, u.shape)


@pytest.fixture(scope="module")
def aligned_fit():
    curves, kind, _ = warped_bumps()
    with ignoring():
        return fc.regmix(curves, align="elastic"), curves, kind


@pytest.mark.parametrize("kept", [1, 0.5])
def test_elastic_warps_are_recovered_rise_and_average_to_the_identity(kept):
    curves, _, u = warped_bumps(kept=kept)
    found = fc.register(curves)
    warps = found.warps(T).values
    assert error_of(warps, u) < 0.005
    assert np.all(np.diff(warps) > 0)
    np.testing.assert_allclose(warps.mean(axis=0), T, atol=1e-3)
    assert found.shares["phase"] > 0.8
    before, after = curves.to_long(), found.curves.to_long()
    pd.testing.assert_frame_equal(before.drop(columns="t"), after.drop(columns="t"))
    np.testing.assert_allclose(
        found.apply(curves.isel([3])).to_long()["t"], found.curves.isel([3]).to_long()["t"]
    )


def test_curves_without_warps_are_not_moved():
    found = fc.register(warped_bumps(spread=0)[0])
    np.testing.assert_allclose(found.warps(T), np.tile(T, (90, 1)), atol=2e-3)


@pytest.mark.parametrize(("kind", "stretch"), [("shift", 0), ("affine", 0.1)])
def test_shifts_and_stretches_are_recovered(kind, stretch):
    a, b = np.random.default_rng(1).normal(size=(2, 40, 1))
    u = 0.5 + 0.05 * a + np.exp(stretch * b) * (T - 0.5)
    found = fc.register(fc.FunctionalData.from_wide(one_shape(u), T), kind)
    assert error_of(found.warps(T), u) < 0.003


def test_periodic_time_wraps_around():
    t, delays = np.arange(48) / 2, np.random.default_rng(2).uniform(-9, 9, (30, 1))
    curves = fc.FunctionalData.from_wide(one_shape((t + delays) / 24), t)
    found = fc.register(curves, "shift", period=24)
    turns = np.exp(2j * np.pi * (found.warps([0]).values - delays) / 24)
    assert abs(turns.mean()) > 0.999
    assert found.curves.to_long()["t"].between(0, 24).all()


def test_several_responses_share_one_warp_and_dates_stay_dates(tmp_path):
    curves, _, u = warped_bumps(n=30)
    frame, start = curves.to_long(), pd.Timestamp("2024-01-01")
    frame = frame.assign(
        z=1e4 * np.sin(6 * u.ravel()), t=start + pd.to_timedelta(59 * frame["t"], "D")
    )
    found = fc.register(frame, id="id", time="t", value=["y", "z"])
    first, second = (each.to_long()["t"] for each in found.curves)
    assert first.equals(second)
    days = (first - start) / pd.Timedelta(days=59)
    assert error_of(days.to_numpy().reshape(30, 60), u) < 0.005
    found.save(tmp_path / "warps.nc")
    again = fc.load(tmp_path / "warps.nc")
    assert again.template.equals(found.template)
    assert again.apply(frame)[1].to_long()["t"].equals(second)
    assert len(again.plot()) == 6
    alone, lacking = found.apply(frame.drop(columns="z"))
    assert lacking is None
    assert (alone.to_long()["t"] - first).abs().median() < pd.Timedelta(days=0.5)


@pytest.mark.parametrize(
    "warping", [Warping("affine", False), Warping("elastic", False), Warping("elastic", True)]
)
def test_the_jacobian_equals_differences(warping):
    size = len(warping.first_spread)
    theta, t = np.random.default_rng(0).normal(0, 0.2, (1, size)), T[None, :-1]
    moved = (warping(theta + 1e-6 * np.eye(size), t) - warping(theta, t)) / 1e-6
    np.testing.assert_allclose(warping.jacobian(theta, t)[0], moved.T, atol=1e-5)


def test_a_fit_finds_the_shapes_and_aligns_new_curves(aligned_fit):
    fit, _, kind = aligned_fit
    assert fit.k == 3
    assert fc.adjusted_rand_index(kind, fit.labels) > 0.95
    new, truth, _ = warped_bumps(seed=5, n=30)
    labels = np.r_[fit.labels, fit.predict(new.to_long()["y"].to_numpy().reshape(-1, 60))]
    assert fc.adjusted_rand_index(np.r_[kind, truth], labels) > 0.9
    assert "take the warps as known" in " ".join(str(fit.summary()).split())
    assert [ax.get_title("left") for ax in fit.plot("alignment")] == [
        "Before",
        "After",
        "Warps",
    ]


def test_likelihoods_of_other_warps_are_not_compared(aligned_fit):
    fit, curves, _ = aligned_fit
    same, plain = (
        fc.regmix("y ~ bs(t, df=9)", curves, k=1, align=a) for a in (fit.registration, None)
    )
    assert len(fc.compare([fit, same])) == 2
    with pytest.raises(fc.ModelError, match="aligned differently"):
        fc.compare([same, plain])


def test_the_command_line_aligns(tmp_path, capsys):
    warped_bumps(n=21)[0].to_long().to_csv(tmp_path / "bumps.csv", index=False)
    main(["fit", str(tmp_path / "bumps.csv"), "y ~ bs(t, df=9)", "-k", "1", "--align", "shift"])
    assert "Aligned:     shifts of typically" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: fc.register(c, "elastik"), "'elastic'"),
        (lambda c: fc.register(c, "affine", period=1), "close the cycle"),
        (lambda c: fc.register(c, period=-1), "positive number"),
        (lambda c: fc.register(c.isel([0])), "two curves that vary"),
        (lambda c: fc.regmix(c, align=True), "align"),
        (lambda c: fc.regmix(c, k=1).plot("alignment"), "not aligned"),
        (lambda c: fc.regmix("y ~ factor(t)", c, align="shift"), "between the levels"),
        (
            lambda c: fc.regmix("y ~ t + u | id", c.to_long().eval("u = t**2"), align="shift"),
            "'u' is a function of 't'",
        ),
        (
            lambda c: fc.regmix(
                "y ~ u | id", c.to_long().eval("u = 9 * t"), align=fc.register(c, "shift")
            ),
            "of y against t",
        ),
        (lambda c: fc.depth(c.to_long(), value=["y", "t"]), "one column"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(fc.FdaclustError, match=message):
        call(warped_bumps(n=9)[0])


def test_a_new_matrix_has_the_training_times():
    curves = warped_bumps(n=30)[0]
    fit = fc.regmix("y ~ bs(t, df=9)", curves, k=3, method="em")
    np.testing.assert_allclose(
        fit.predict_proba(curves.to_long()["y"].to_numpy().reshape(-1, 60)), fit.posterior
    )
