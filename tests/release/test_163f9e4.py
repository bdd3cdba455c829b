"""A program written against the release 163f9e4 keeps working."""

import numpy as np
import pandas as pd
import pytest

import fdaclust as fc
from fdaclust.cli import main
from tests.families.outcomes import two_clusters
from tests.helpers import lines, released_recipes

FAMILIES = fc.families


def figures(fit):
    return [fit.k, round(fit.df, 1), round(fit.loglik, 2)]


@pytest.mark.parametrize(
    ("outcome", "family", "released"),
    [
        ("poisson", FAMILIES.Poisson(), [2, 7, -1292.05]),
        ("negbin", FAMILIES.NegativeBinomial(), [2, 8, -1528.62]),
        ("zip", FAMILIES.ZeroInflatedPoisson(zero="~ t"), [2, 11, -1178.1]),
        ("binomial", FAMILIES.Binomial(), [2, 7, -399.84]),
        ("censored", FAMILIES.Censored(lower=-1, upper=2), [2, 8, -855.77]),
        ("ordinal", FAMILIES.Ordinal(), [2, 9, -688.45]),
        ("transformed", FAMILIES.Transformed(), [2, 13, -847.09]),
        ("transformed", FAMILIES.Student(nu=5), [2, 8, -1070.83]),
    ],
)
def test_a_named_family_keeps_its_meaning(outcome, family, released):
    frame = two_clusters(outcome, 60, spread=0.5)
    fit = fc.regmix("y ~ t + (1 | id)", frame, k=2, family=family, shared=True, common="x")
    assert figures(fit) == pytest.approx(released, abs=0.011)


@pytest.mark.parametrize(
    ("formula", "options", "released"),
    [
        ("y ~ t + (t || id)", {"shared": True}, [2, 8, -284.59]),
        ("y ~ t + (1 | id)", {"shared": "proportional"}, [2, 8, -297.39]),
        ("y ~ t + (1 | id)", {"shared": True, "serial": "brownian"}, [2, 8, -286.62]),
        ("y ~ t", {"method": "em", "weights": 1 + np.arange(60) % 3}, [2, 7, -960.72]),
        ("y ~ t", {"method": "em", "weights": 1 + np.arange(60) / 7}, [2, 7, -393.41]),
        (
            ["y ~ t", "z ~ t"],
            {"method": "em", "family": ["gaussian", "poisson"]},
            [2, 11, -923.9],
        ),
    ],
)
def test_a_named_structure_keeps_its_meaning(formula, options, released):
    frame = lines(60, gap=5)
    frame["z"] = np.random.default_rng(0).poisson(1 + 3 * frame["label"])
    fit = fc.regmix(formula, frame, k=2, **options)
    assert figures(fit) == pytest.approx(released, abs=0.011)


def test_the_recipes_give_what_they_gave():
    recipes, chicks = released_recipes(), fc.datasets.load_chickweight()
    assert recipes["fit"].family.name == "exponential"
    basis = fc.regmix(recipes["Growth"](0.08), chicks, k=2, method="em")
    family = fc.regmix("weight ~ Time", chicks, k=1, method="em", family=recipes["fit"].family)
    assert figures(basis) + figures(family) == pytest.approx(
        [2, 7, -2730.70, 1, 2, -3274.54], abs=0.011
    )


def test_the_members_that_a_fit_gained():
    frame = lines(80, gap=5).assign(y=lambda f: np.exp(f["y"] / 5))
    fit = fc.regmix("log(y) ~ t + (1 | id)", frame, k=2, shared=True, membership="x")
    assert fit.family == FAMILIES.Gaussian()
    assert list(fit.responses) == ["y"]
    assert fit.mean_curves([0.5], scale="data", derivative=1).dims == ("cluster", "time")
    assert fit.membership_proba(at={"x": [0, 1]}).dims == ("cluster", "x")
    assert set(fit.describe(variables=["g"], data=frame).tables) >= {"means", "tests"}
    assert list(fit.relabel(order=[2, 1]).labels) == list(3 - fit.labels)
    assert "thresholds" in fit.summary().tables
    assert np.ravel(fit.plot("observed"))[0].has_data()
    assert list(fc.stability(fit, n_boot=2, thorough=True).index) == [1, 2]


def test_several_responses():
    frame = lines(60, gap=5).assign(z=lambda f: f["label"] + np.sin(f.index))
    fit = fc.regmix(["y ~ t", "z ~ t"], frame, k=2, method="em")
    assert isinstance(fit, fc.JointFit)
    assert fit.responses["z"].params.dims == ("cluster", "term")
    assert list(fit.predict(frame)) == list(fit.labels)
    assert [each.names.value for each in fit.simulate(seed=1)] == ["y", "z"]
    assert "z: coefficients" in fit.summary().tables


def test_smoothing_and_components():
    sleep = fc.datasets.load_sleepstudy()
    pca = fc.fpca(sleep, 2, model=fc.PSpline(5))
    assert isinstance(pca, fc.FPCA)
    assert pca.scores.shape == (18, 2)
    assert np.ravel(pca.plot("scores"))[0].has_data()
    assert set(fc.smooth(sleep, [1, 2], derivative=1)) == {"mean", "lower", "upper"}


@pytest.mark.parametrize(
    ("outcome", "flags", "family"),
    [
        ("zip", "--family zip --zero t", "zip"),
        ("censored", "--lower -1 --upper 2", "censored"),
        ("ordinal", "--family ordinal --levels 0,1,2,3", "ordinal"),
        ("transformed", "--serial ar1 --weights w", "gaussian"),
    ],
)
def test_the_flags_that_the_command_gained(outcome, flags, family, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_clusters(outcome, 30).assign(w=lambda f: 1 + f["id"] % 2).to_csv("c.csv", index=False)
    command = f"fit c.csv y~t -k 2 --method em --labels out.csv --save f.nc {flags}"
    assert main(command.split()) == 0
    assert fc.load("f.nc").family.name == family
    assert len(pd.read_csv("out.csv")) == 30
