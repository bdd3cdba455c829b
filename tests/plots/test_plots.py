import matplotlib.pyplot as plt
import numpy as np
import pytest

import fdaclust as fc
from tests.helpers import BASIS, crossing, on_unit_grid, splines

KINDS = [
    "clusters",
    "means",
    "history",
    "criteria",
    "posterior",
    "residuals",
    "qq",
    "iterations",
    "forecast",
]


@pytest.fixture(scope="module")
def fit():
    """Its names would be invalid as Matplotlib's mathematics."""
    frame = crossing().assign(id=lambda f: "$a_$" + f["id"].astype(str))
    return fc.regmix("`$y^$` ~ `$t_$`", frame.rename(columns={"t": "$t_$", "y": "$y^$"}))


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_draws_on_new_axes_and_on_given_ones(fit, kind):
    options = {"new": fit.data.isel(0)} if kind == "forecast" else {}
    made = np.ravel(fit.plot(kind, **options))
    made[0].figure.canvas.draw()
    assert all(ax.has_data() for ax in made)
    _, given = plt.subplots(len(made))
    assert list(np.ravel(fit.plot(kind, given, **options))) == list(np.ravel(given))


def test_the_band_is_the_mean_plus_and_minus_two_sigma(fit):
    for index, ax in enumerate(fit.plot(panels=True)):
        t, mean = ax.lines[0].get_data()
        np.testing.assert_allclose(mean, fit.mean_curves(t)[index])
        assert len(ax.collections[0].get_segments()) == 10
        top = ax.collections[1].get_paths()[0].vertices[:, 1].max()
        assert top == pytest.approx(mean.max() + 2 * fit.sigma.values[index])
    assert (fit.plot().get_xlabel(), fit.plot().get_ylabel()) == ("$t_$", "$y^$")


def test_many_curves_are_thinned_and_many_clusters_stay_distinct():
    values, truth = splines([600] * 14 + [12], spread=5)
    ax = fc.regmix(BASIS, on_unit_grid(values), method="em", start=truth).plot(panels=False)
    drawn = [len(each.get_segments()) for each in ax.collections]
    assert min(drawn) >= 10
    assert sum(drawn) < 600
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 15


def test_curves_of_one_point_are_visible():
    curves = fc.FunctionalData.from_ragged([[0, 1], [0.5]], [[1, 2], [3]])
    assert [0.5, 3] in curves.plot().collections[1].get_offsets().tolist()


def test_unknown_kinds_and_options_are_named(fit):
    with pytest.raises(fc.ModelError, match="Did you mean 'means'"):
        fit.plot("mean")
    with pytest.raises(fc.ModelError, match="Did you mean 'panels'"):
        fit.plot(panel=True)
