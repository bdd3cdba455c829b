"""The test for a gap between two sets of curves."""

import numpy as np
import pytest

from fdaclust.core.normal.coefficients import Coefficients
from fdaclust.search.gaps import STRICT, Group, places, relative_density


@pytest.mark.parametrize("noise", [0, 0.3])
def test_places_equal_a_discriminant_fitted_without_each_curve(noise):
    rng, size = np.random.default_rng(0), 4
    values = rng.normal(size=(30, size)) * [3, 1, 1, 0.5] + (np.arange(30) >= 12)[:, None]
    designs = rng.normal(size=(30, 3, size)) if noise else np.tile(np.eye(size), (30, 1, 1))
    y = (designs @ values[..., None])[..., 0]
    y = y + noise * rng.normal(size=y.shape)
    curves = Coefficients(values, designs.mT @ designs, (y[:, None] @ designs)[:, 0], noise)
    sides = np.arange(12), np.arange(12, 30)
    scatters = [np.cov(values[each].T, bias=True) for each in sides]
    ridge = STRICT.ridge * np.trace(sum(scatters)) / 2 * np.eye(size)
    naive = []
    for i in range(30):
        rest = [values[each[each != i]] for each in sides]
        within = sum(
            np.cov(r.T, bias=True) * len(r) / len(each)
            for r, each in zip(rest, sides, strict=True)
        )
        d, (origin, end) = designs[i], (each.mean(axis=0) for each in rest)
        variance = d @ (within / 2 + ridge) @ d.T + noise * np.eye(len(d))
        weights = np.linalg.solve(variance, d @ (end - origin))
        naive.append(weights @ (y[i] - d @ origin) / (weights @ d @ (end - origin)))
    found = places(curves, *(Group(values, each) for each in sides))
    np.testing.assert_allclose(found, naive, rtol=1e-6)


@pytest.mark.parametrize("n", [16, 60, 600])
def test_an_even_density_has_no_gap(n):
    samples = np.sort(np.random.default_rng(0).random((300, n)))
    limits = np.array([relative_density(*np.split(each, 2)) for each in samples])
    assert np.mean(limits < STRICT.depth) <= 0.01
    assert np.mean(limits < 1) <= 0.2


def test_the_limit_nears_the_true_ratio():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 1, 20_000), rng.uniform(1, 2, 4000), rng.uniform(2, 3, 20_000)]
    # A tenth of each side is trimmed, which leaves it just its dense part.
    assert relative_density(x[x < 1.5], x[x > 1.5]) == pytest.approx(0.21, abs=0.015)


def test_a_wide_gap_is_seen_among_few_curves():
    rng = np.random.default_rng(0)
    assert relative_density(rng.normal(0, 1, 8), rng.normal(12, 1, 8)) < STRICT.depth
