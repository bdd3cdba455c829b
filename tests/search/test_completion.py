"""Dense curves with gaps are compared on a common grid, and then fitted as they are."""

import numpy as np
import pytest

import fdaclust as fc
from fdaclust.core.normal.completion import completed
from tests.helpers import BASIS, on_unit_grid, splines


def dropping_out(values, share):
    rng, (n, m) = np.random.default_rng(1), values.shape
    ends = np.where(rng.random(n) < share, rng.integers(m // 2, m, n), m)
    return np.where(np.arange(m) < ends[:, None], values, np.nan)


def test_the_fit_is_the_exact_maximum_and_says_how_it_was_chosen():
    values, truth = splines([100, 80, 60], random_lines=True)
    curves = on_unit_grid(dropping_out(values, 0.3))
    fit = fc.regmix(BASIS, curves)
    exact = fc.regmix(BASIS, curves, method="em", start=truth, covariance=2, shared=True)
    assert (fit.k, fit.df) == (3, exact.df)
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-3)
    assert "missing values filled in" in " ".join(str(fit.summary()).split())
    assert fit.selection.query("chosen")["loglik"].item() == fit.loglik
    assert fit.selection["note"].str.startswith("kept").sum() == 1


@pytest.mark.parametrize("seed", range(3))
def test_the_gaps_make_no_clusters(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(300, 40)) + rng.normal(size=(300, 1)) * np.linspace(0, 2, 40)
    assert fc.regmix(fc.BSpline(3, 4), dropping_out(values, 0.4), seed=seed).k == 1


def test_what_is_drawn_has_the_variance_of_the_noise():
    values = np.random.default_rng(0).normal(size=(2000, 30))
    fit = fc.regmix(BASIS, on_unit_grid(dropping_out(values, 0.3)), k=1, method="em")
    (block,), layout = fit._response.blocks.blocks, fit._state.component.layout
    whole, found = block.lengths == 30, completed(block, layout, 1, np.random.default_rng(0))[0]
    # A whole curve keeps its own fit, and a short one varies in every direction.
    own = np.linalg.solve(block.gram[whole], block.cross.T[whole, :, None])[..., 0]
    np.testing.assert_allclose(found.cross.T[whole], own, atol=1e-6)
    variances = np.linalg.eigvalsh(np.cov(found.cross[:, ~whole]))
    assert 0.7 < variances.min() < variances.max() < 1.3


def test_gaussian_curves_that_lack_much_are_searched_as_they_are():
    values = dropping_out(splines([60, 60])[0], 1.0)
    assert "filled in" not in str(fc.regmix(BASIS, on_unit_grid(values)).summary())
