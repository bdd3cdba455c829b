import numpy as np
import pytest

import fdaclust as fc
from tests.helpers import lines

CALL = {"k": 2, "method": "em", "shared": True, "control": fc.Control(n_starts=2)}


@pytest.mark.parametrize("ragged", [True, False])
def test_it_tends_to_the_gaussian_as_nu_grows(ragged):
    frame, formula = lines(80, ragged, gap=5), "y ~ poly(t, 2) + (t | id)"
    normal = fc.regmix(formula, frame, **CALL)
    gaps = []
    for nu in (1e2, 1e4, 1e6):
        fit = fc.regmix(formula, frame, family=fc.families.Student(nu), **CALL)
        gaps.append(abs(fit.loglik - normal.loglik))
    assert gaps[0] > 30 * gaps[1] > 900 * gaps[2]
    assert gaps[2] < 1e-3
    np.testing.assert_allclose(fit.params, normal.params, atol=1e-3)
    np.testing.assert_allclose(fit.bse, normal.bse, rtol=1e-3)
    assert fit.df == normal.df


@pytest.mark.parametrize("m", [5, 2000])
@pytest.mark.parametrize("nu", [2, 10, np.inf])
def test_nu_is_found_quickly_for_short_and_long_curves(nu, m):
    rng = np.random.default_rng(0)
    precision = rng.gamma(nu / 2, 2 / nu, (600, 1)) if nu < np.inf else 1
    values = rng.normal(size=(600, m)) / np.sqrt(precision)
    fit = fc.regmix("y ~ t", values, k=1, method="em", family="t")
    assert 1 / fit.family.nu == pytest.approx(1 / nu, rel=0.25, abs=0.02)
    assert len(fit.history) < 40
    assert "Student t with nu estimated" in str(fit.summary())


def test_outlying_curves_hardly_move_the_estimates():
    frame = lines(100, gap=0)
    outlying = frame.assign(y=frame["y"] + 500 * (frame["id"] < 4))
    clean, fit = (fc.regmix("y ~ t + (t | id)", f, k=1, family="t") for f in (frame, outlying))
    assert np.all(np.abs(fit.params - clean.params) < clean.bse)


@pytest.mark.parametrize("nu", [0, -1, np.inf, np.nan, "4", True])
def test_a_bad_nu_is_refused(nu):
    with pytest.raises(fc.ModelError, match="positive number"):
        fc.families.Student(nu)


def test_a_bad_family_is_refused():
    for family, message in [("gausian", "'gaussian'"), (fc.families.Student, r"Student\(\)")]:
        with pytest.raises(fc.ModelError, match=message):
            fc.regmix("y ~ t", lines(), family=family)
