from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate

import fdaclust as fc

knot_sets = st.lists(st.integers(1, 19), max_size=6, unique=True).map(
    lambda k: [x / 20 for x in k]
)
T = np.linspace(0, 1, 101)


@given(st.integers(0, 6), knot_sets)
def test_bsplines_match_scipy_and_sum_to_one(degree, knots):
    ours = fc.BSpline(degree, knots=knots).design_matrix(T)
    padded = np.r_[[0] * (degree + 1), sorted(knots), [1] * (degree + 1)]
    theirs = interpolate.BSpline.design_matrix(T, padded, degree).toarray()
    np.testing.assert_allclose(ours, theirs, atol=1e-13)
    np.testing.assert_allclose(ours.sum(axis=1), 1)


@given(st.integers(0, 3), knot_sets)
def test_truncated_powers_span_the_bsplines(degree, knots):
    powers = fc.TruncatedPower(degree, knots=knots).design_matrix(T)
    splines = fc.BSpline(degree, knots=knots).design_matrix(T)
    assert powers.shape == splines.shape
    np.testing.assert_allclose(
        splines @ np.linalg.lstsq(splines, powers)[0], powers, atol=1e-10
    )


@given(knot_sets)
def test_natural_splines_span_scipy_s(knots):
    breaks = np.r_[0, sorted(knots), 1]
    theirs = interpolate.CubicSpline(breaks, np.eye(len(breaks)), bc_type="natural")(T)
    ours = fc.NaturalSpline(knots=knots).design_matrix(T)
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-10)


def test_fourier_terms_are_orthogonal_over_a_period():
    matrix = fc.Fourier(3, period=12).design_matrix(np.arange(1, 13))
    np.testing.assert_allclose(matrix.T @ matrix, np.diag([12] + [6] * 6), atol=1e-12)


def test_beyond_the_domain_the_end_piece_continues():
    with pytest.warns(fc.ExtrapolationWarning):
        ours = fc.BSpline(2, 1, domain=(0, 1)).design_matrix([-0.5, 1.5])
    theirs = interpolate.BSpline([0, 0, 0, 0.5, 1, 1, 1], np.eye(4), 2)([-0.5, 1.5])
    np.testing.assert_allclose(ours, theirs)


def test_bases_are_frozen_values():
    basis = fc.BSpline(knots=np.array([2, 1]))
    assert {basis} == {fc.BSpline(3, knots=[1.0, 2.0])}
    assert basis.resolve([0, 5]).resolve([1, 2]).domain == (0, 5)
    with pytest.raises(FrozenInstanceError):
        basis.degree = 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fc.Monomial(-1), "at least 0"),
        (lambda: fc.Monomial(2.5), "whole number"),
        (lambda: fc.BSpline(n_knots=2, knots=[1]), "not both"),
        (lambda: fc.BSpline(knots=3), "use n_knots"),
        (lambda: fc.BSpline(domain=(1, 1)), "a < b"),
        (lambda: fc.Fourier(1, period=0), "positive"),
        (lambda: fc.Monomial(1).design_matrix([np.nan]), "finite"),
    ],
)
def test_errors(build, message):
    with pytest.raises(fc.ModelError, match=message):
        build()
