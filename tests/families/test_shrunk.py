"""The default's family for real curves, which no call can name."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.linalg import null_space, orth
from scipy.optimize import minimize
from scipy.special import logsumexp
from statsmodels.tools.numdiff import approx_hess3

import fdaclust as fc
from fdaclust.core.structure import Parameters
from tests.helpers import heavy_curves, ignoring, same_partition

BASIS = fc.BSpline(3, 10)


@pytest.fixture(scope="module", params=[0, 0.3], ids=["grid", "gaps"])
def fit(request):
    curves, truth = heavy_curves(80, gaps=request.param)
    with ignoring(fc.DataWarning):
        found = fc.regmix(BASIS, curves, control=fc.Control(tol=1e-11))
    assert (found.family.name, found.converged) == ("shrunk_t", True)
    assert same_partition(found.labels, truth)
    return found


def test_the_likelihood_is_that_of_t_scores_and_a_t_remainder(fit):
    state = fit._state
    family, design, normals = (
        fit.family,
        fit._response.design,
        state.parameters.components.normal,
    )
    assert family.span.shape[1] < len(family.span)
    total = 0
    for _, rows in fit.data.to_long().groupby("id"):
        d = design.columns(design.rows_at(rows["t"].to_numpy())).rows
        scale = design.standardisation.scale
        y = (rows["y"].to_numpy() - d @ design.in_units(family.centre)) / scale
        z = d @ family.span
        inside, outside, joint = orth(z), null_space(z.T), np.log(fit.proportions.values)
        for k in range(fit.k):
            mean, variance, loadings = normals.cluster(k)
            root = inside.T @ z @ loadings
            shape = root @ root.T + variance * np.eye(len(root))
            joint[k] += stats.multivariate_t.logpdf(y @ inside, inside.T @ z @ mean, shape, 4)
        rest = y @ outside
        total += stats.multivariate_t.logpdf(
            rest, 0 * rest, family.noise * np.eye(len(rest)), 4
        )
        total += logsumexp(joint) - len(y) * np.log(scale)
    assert fit.loglik == pytest.approx(total, abs=1e-6)
    assert fit.log_density(fit.data).sum() == pytest.approx(total, abs=1e-6)


def test_the_penalised_objective_never_falls_and_ends_at_a_maximum(fit):
    state = fit._state
    model, data, (own, logits) = (
        state.training.model,
        state.training.blocks,
        state.parameters,
    )
    normals, axes, size = own.normal, fit.family.axes, own.normal.mean.size

    def loss(x):
        loadings = normals.loadings + axes @ x[size:].reshape(fit.k, len(axes.T), -1)
        moved = normals._replace(
            mean=normals.mean + x[:size].reshape(fit.k, -1), loadings=loadings
        )
        return -model.expect(data, Parameters(own._replace(normal=moved), logits)).objective

    origin = np.zeros(size + fit.k * len(axes.T) ** 2)
    assert loss(origin) - minimize(loss, origin, options={"maxiter": 5}).fun < 1e-4
    assert np.diff(fit.history["objective"]).min() > -1e-7
    assert fit.history["objective"].iloc[-1] < fit.loglik


def test_the_information_of_the_means_matches_differences(fit):
    information, (block,) = fit._state.inference.information, fit._state.training.blocks.blocks
    means = information.free.positions[:, : fit.family.span.shape[1]].ravel()

    def loglik(x):
        moved = information.free.moved(x @ np.eye(information.free.size)[means])
        return information.model.log_density(
            block, Parameters(moved, fit._state.parameters.logits)
        ).sum()

    observed = fit._state.inference.observed[np.ix_(means, means)]
    numerical = -approx_hess3(np.zeros(len(means)), loglik, 1e-3)
    np.testing.assert_allclose(observed, numerical, atol=1e-4 * observed.max())
    assert (fit.bse > 0).all()


def test_the_whole_analysis_works(fit, tmp_path):
    text = " ".join(str(fit.summary()).split())
    assert "Student t with nu = 4 on 6 principal components" in text
    assert "drawn toward a common one" in text
    fit.save(tmp_path / "fit.nc")
    assert str(fc.load(tmp_path / "fit.nc").summary()) == str(fit.summary())
    assert fit.residuals.std() < 0.15
    assert same_partition(fit.predict(drawn := fit.simulate()), drawn.dataset["label"])
    assert fc.stability(fit, n_boot=3)["jaccard"].min() > 0.95
    with pytest.raises(fc.ModelError, match="Drop family="):
        fc.regmix(BASIS, fit.data, family=fit.family)


def test_lazy_curves_give_the_same_fit(fit):
    wide = fit.data.to_long().pivot_table("y", "id", "t")
    array = xr.DataArray(wide, name="y").chunk(id=30)
    with ignoring(fc.DataWarning):
        lazy = fc.regmix(BASIS, fc.FunctionalData.from_xarray(array, "t"))
    assert lazy.loglik == pytest.approx(fit.loglik, abs=1e-2)
    np.testing.assert_allclose(lazy.bse, fit.bse, rtol=1e-2)


def test_bands_and_forecasts_cover():
    curves, _ = heavy_curves(600)
    with ignoring(fc.DataWarning):
        fit, frame = fc.regmix(BASIS, curves), heavy_curves(400, seed=1)[0].to_long()
    ahead = fit.forecast(frame.query("t < 0.5"), [1.0])
    last = frame.query("t == 1")["y"].to_numpy()[:, None]
    assert 0.9 < ((ahead["lower"] < last) & (last < ahead["upper"])).mean() < 0.995
