"""Smoothing and principal components."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdaclust as fc


def modes(t):
    return np.sqrt(2) * np.array([np.sin(np.pi * t), np.cos(np.pi * t)])


def two_components(n=400, grid=False):
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(n), 101 if grid else rng.integers(3, 9, n))
    t = np.tile(np.linspace(0, 1, 101), n) if grid else rng.random(len(ids))
    scores = rng.normal(0, [2, 1], (n, 2))
    y = rng.normal(3 * t**2 + (scores[ids] * modes(t).T).sum(axis=1), 0.4)
    return pd.DataFrame({"id": ids, "t": t, "y": y}), scores


def test_on_a_grid_it_is_the_svd_of_the_smoothed_curves():
    frame, _ = two_components(100, grid=True)
    basis, t = fc.BSpline(3, 4), np.linspace(0, 1, 101)
    pca, design = fc.fpca(frame, model=basis), basis.design_matrix(t)
    coefficients = np.linalg.lstsq(design, frame["y"].to_numpy().reshape(100, -1).T)[0].T
    times = pca.mean["time"].values
    smoothed = coefficients @ basis.design_matrix(times).T
    root = np.sqrt(np.gradient(times) * np.r_[0.5, np.ones(198), 0.5])
    left, values, right = np.linalg.svd((smoothed - smoothed.mean(axis=0)) * root)
    assert pca.n_components == 2
    np.testing.assert_allclose(pca.mean, smoothed.mean(axis=0), atol=1e-8)
    np.testing.assert_allclose(pca.variances, values[:2] ** 2 / 100, rtol=0.005)
    np.testing.assert_allclose(np.abs(pca.components), np.abs(right[:2] / root), atol=0.005)
    np.testing.assert_allclose(np.abs(pca.scores), np.abs(left[:, :2] * values[:2]), atol=0.02)
    np.testing.assert_allclose(
        pca.components.values * root**2 @ pca.components.values.T, np.eye(2), atol=1e-3
    )


def test_sparse_curves_give_their_components_and_scores():
    frame, scores = two_components()
    pca = fc.fpca(frame)
    assert pca.n_components == 2
    assert abs(np.corrcoef(pca.scores[:, 0], scores[:, 0])[0, 1]) > 0.95
    np.testing.assert_allclose(pca.predict(frame.query("id < 3")), pca.scores[:3], atol=1e-9)
    assert fc.fpca(frame, 3).scores.shape == (400, 3)
    assert "Cumulative" in str(pca.summary())
    fit = fc.regmix("y ~ t", frame, k=2, method="em")
    drawn = [*pca.plot(), pca.plot("scree"), pca.plot("scores", by=fit)]
    assert [each.has_data() for each in drawn] == [True] * 4
    with pytest.raises(fc.ModelError, match="do not allow 30 components"):
        fc.fpca(frame, 30)


@pytest.mark.parametrize("derivative", [0, 1])
def test_the_bands_of_smooth_cover_the_curves(derivative):
    (frame, scores), t = two_components(), np.linspace(0.2, 0.8, 7)
    truth = 3 * t**2 + scores @ modes(t)
    if derivative:
        truth = 6 * t + np.pi * scores @ modes(t + 0.5)
    found = fc.smooth(frame, t, derivative)
    covered = (found["lower"].values < truth) & (truth < found["upper"].values)
    assert covered.mean() > (0.85 if derivative else 0.92)
    assert np.corrcoef(found["mean"].values.ravel(), truth.ravel())[0, 1] > 0.9


def test_a_single_curve_is_smoothed_by_the_penalty():
    truth = np.sin(np.linspace(0, 6, 50))
    found = fc.smooth(np.random.default_rng(0).normal(truth, 0.1)[None], range(50))
    assert (found["mean"] - truth).std() < 0.07
    assert (found["upper"] - found["lower"]).max() < 0.4


def test_smoothing_the_mean_does_not_leak_into_the_components():
    """A few curves, whose mean bends sharply in the way that they differ."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 200)
    shapes = np.sqrt([[1], [2]]) * np.cos(np.outer([0, 6 * np.pi], t))
    values = rng.normal([0, 1.5], [3, 1], (12, 2)) @ shapes + rng.normal(0, 0.3, (12, 200))
    pca = fc.fpca(fc.FunctionalData.from_wide(values, t), 2)
    np.testing.assert_allclose(pca.scores.mean("curve"), 0, atol=1e-3)
    singular = np.linalg.svd(values - values.mean(axis=0), compute_uv=False)
    np.testing.assert_allclose(pca.variances, singular[:2] ** 2 / 12 / 200, rtol=0.03)


def test_a_few_long_curves_get_smooth_slopes_with_honest_bands():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 1000)
    scores, angle = rng.normal(0, [2, 1], (20, 2)), 2 * np.pi * t
    values = rng.normal(scores @ [np.sin(angle), np.cos(angle)])
    slopes = (2 * np.pi * scores @ [np.cos(angle), -np.sin(angle)])[:, 50:-50:20]
    found = fc.smooth(fc.FunctionalData.from_wide(values, t), t[50:-50:20], derivative=1)
    assert np.std(found["mean"].values - slopes) < 0.2 * slopes.std()
    assert np.mean((found["lower"].values < slopes) & (slopes < found["upper"].values)) > 0.9


def test_lazy_curves_with_an_empty_cell_are_smoothed():
    values = np.random.default_rng(0).normal(np.arange(40)[:, None], 1, (40, 12))
    values[2] = np.nan
    array = xr.DataArray(values, dims=["c", "t"])
    with pytest.warns(fc.DataWarning, match="1 curve"):
        found = [
            fc.smooth(fc.FunctionalData.from_xarray(a, "t"), [1])
            for a in (array, array.chunk(c=20))
        ]
    xr.testing.assert_allclose(*found, atol=5e-3)
