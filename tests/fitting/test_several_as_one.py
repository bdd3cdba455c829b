"""Several responses as one curve: joint components, and clusters with correlated responses."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fdaclust as fc
from tests.helpers import ignoring, two_dense

MODEL = ["a ~ poly(t, 4)", "b ~ poly(t, 4)"]
T = np.linspace(0, 1, 201)


def smooth_pairs(n=60, seed=0):
    rng = np.random.default_rng(seed)
    z, powers = rng.normal(size=(n, 4)) * [3, 2, 1, 0.5], T ** np.arange(3)[:, None]
    a, b = (unit * z @ rng.normal(size=(4, 3)) @ powers for unit in (1, 1e3))
    noise = 1e-4 * rng.normal(size=(2, a.size))
    columns = {"a": a.ravel() + noise[0], "b": b.ravel() + 1e3 * noise[1]}
    return (
        pd.DataFrame({"id": np.repeat(range(n), len(T)), "t": np.tile(T, n), **columns}),
        a,
        b,
    )


def test_components_equal_those_of_the_stacked_scaled_curves():
    frame, a, b = smooth_pairs()
    pca = fc.fpca(frame, 4, model=MODEL)
    widths = integrate.trapezoid(np.eye(len(T)), T)
    scaled = [(y - y.mean(0)) * np.sqrt(widths / (widths @ y.var(0))) for y in (a, b)]
    left, values, _ = np.linalg.svd(np.hstack(scaled), full_matrices=False)
    np.testing.assert_allclose(pca.variances, values[:4] ** 2 / len(a), rtol=2e-3)
    np.testing.assert_allclose(abs(pca.scores), abs(left * values)[:, :4], atol=2e-3)
    again = pca.reconstruct(T)
    np.testing.assert_allclose(again.sel(response="a"), a, atol=1e-3)
    np.testing.assert_allclose(again.sel(response="b"), b, atol=1)
    assert pca.components.dims == ("component", "response", "time")


def test_sparse_responses_inform_each_other_and_are_saved(tmp_path):
    frame, _ = two_dense(300)
    rng = np.random.default_rng(0)
    sparse = frame.assign(**{c: frame[c].where(rng.random(len(frame)) < 0.15) for c in "ab"})
    with ignoring(fc.DataWarning):
        whole, pca = (fc.fpca(each, 2, model=MODEL) for each in (frame, sparse))
        of_a = pca.predict(sparse.drop(columns="b"))
    np.testing.assert_allclose(pca.explained, whole.explained, atol=0.02)
    assert np.corrcoef(of_a[:, 0], whole.scores.sel(curve=of_a["curve"])[:, 0])[0, 1] > 0.9
    pca.save(tmp_path / "pca.nc")
    again = fc.load(tmp_path / "pca.nc")
    assert str(again) == str(pca)
    np.testing.assert_allclose(again.reconstruct(), pca.reconstruct())
    assert len(again.plot()) == 4


def test_one_response_is_reconstructed_from_any_form_of_scores():
    pca = fc.fpca(fc.datasets.load_chickweight(), 2)
    np.testing.assert_allclose(pca.reconstruct(scores=[0, 0])[0], pca.mean)
    second = pca.reconstruct(scores=pca.scores.isel(curve=3, component=1))
    np.testing.assert_allclose(second[0], pca.mean + pca.scores[3, 1] * pca.components[1])
    with pytest.raises(fc.ModelError, match="up to 2 columns"):
        pca.reconstruct(scores=[1, 2, 3])


@pytest.fixture(scope="module")
def correlated():
    frame, group = two_dense()
    with ignoring():
        return fc.regmix(MODEL, frame), frame, group


def test_groups_that_only_the_difference_shows_are_found_in_any_unit(correlated):
    fit, frame, group = correlated
    assert fc.adjusted_rand_index(group, fit.labels) > 0.95
    assert "jointly with the other responses" in " ".join(str(fit.summary()).split())
    with ignoring():
        other = fc.regmix(MODEL, frame.assign(b=frame["b"] / 1e6))
    assert other.loglik == pytest.approx(fit.loglik + len(frame) * np.log(1e6), abs=0.01)


def test_the_likelihood_is_the_naive_one(correlated):
    fit, frame, _ = correlated
    model, family = fit._state.component, fit._state.component.family
    normals, total, stack = model.stand_in(fit._state.parameters.components), 0, []

    def log_t(squares, size, variance):
        points = np.sqrt(squares)[:, None] * np.eye(size)[0]
        return stats.multivariate_t(np.zeros(size), variance, df=4).logpdf(points)

    for (_, design, _), scale, noise in zip(
        fit._state.responses, model.scales, model.noises, strict=True
    ):
        columns = design.columns(design.rows_at(frame["t"].unique()))
        y = frame[design.response].to_numpy().reshape(-1, 25) / design.scale - columns.offset
        stack.append(y @ columns.rows / scale)
        squares = ((y - y @ columns.rows @ columns.rows.T) ** 2).sum(axis=1)
        total += log_t(squares, 20, noise) - 25 * np.log(design.scale) - 5 * np.log(scale)
    centred = np.hstack(stack) - family.centre
    scores = centred @ family.span
    if left_out := 10 - scores.shape[1]:
        total += log_t((centred**2).sum(1) - (scores**2).sum(1), left_out, family.noise)
    parts = zip(fit.proportions.values, normals.mean, normals.covariances(), strict=True)
    total += np.log(sum(p * stats.multivariate_t(m, v, df=4).pdf(scores) for p, m, v in parts))
    np.testing.assert_allclose(fit.log_density(frame), total, rtol=1e-7)


def test_simulated_responses_are_correlated_and_means_have_errors(correlated):
    fit, frame, _ = correlated
    a, b = fit.simulate()
    levels = pd.concat(
        [x.to_long().groupby("id")[["label", n]].mean() for x, n in [(a, "a"), (b, "b")]],
        axis=1,
    )
    assert levels[levels.iloc[:, 0] == 1].iloc[:, [1, 3]].corr("spearman").iloc[0, 1] > 0.8
    for name, unit in [("a", 1), ("b", 50)]:
        band = fit.responses[name].mean_bands([0.0])
        error = (band["upper"] - band["mean"]) / 1.96
        np.testing.assert_allclose(error, unit / np.sqrt(60), rtol=0.35)
    assert fc.stability(fit, n_boot=4)["jaccard"].min() > 0.9
    assert fit.predict(frame[["id", "t", "a"]]).shape == (120,)
