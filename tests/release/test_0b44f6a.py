"""A program written against the release 0b44f6a keeps working.

Its recipes are those of 163f9e4, word for word.
"""

import numpy as np
import pandas as pd
import pytest

import fdaclust as fc
from fdaclust.cli import main
from fdaclust.sklearn import CurveClassifier, CurveClustering, CurveScores
from tests.helpers import lines, splines, two_dense, warped_bumps

BILIRUBIN = "log(bili) ~ year + (year | id)"
DEATH = "Surv(futime / 365.25, status == 2) ~ age"


def assert_near(values, released, tolerance=2e-3):
    np.testing.assert_allclose(np.ravel(values), released, atol=tolerance)


@pytest.mark.parametrize(
    ("hazard", "loglik", "survival", "risk"),
    [
        (fc.families.Weibull(), -951.451, [0.953, 0.218], 0.233),
        (fc.families.Piecewise(knots=(3, 6)), -946.467, [0.968, 0.228], 0.268),
    ],
)
def test_a_named_hazard_keeps_its_meaning(hazard, loglik, survival, risk):
    patients = fc.datasets.load_pbcseq().isel(slice(120))
    fit = fc.regmix([BILIRUBIN, DEATH], patients, k=2, shared=True, family=[None, hazard])
    event = list(fit.responses.values())[1]
    assert_near(fit.loglik, loglik, 0.011)
    assert_near(event.survival([5])["mean"], survival)
    assert_near(event.incidence([5])["mean"], 1 - np.array(survival))
    assert_near(fit.risk(patients.sel([2]), t=3, horizon=5), risk)


def test_random_slopes_of_counts_keep_their_meaning():
    seizures = fc.datasets.load_epil()
    fit = fc.regmix("y ~ period + (period | subject)", seizures, k=1, family="poisson")
    assert_near(fit.loglik, -686.665, 0.011)
    assert_near(fit.random_effects[0], [-0.292, -0.031])


def test_a_named_weight_type_keeps_its_meaning():
    weights = 1 + np.arange(60) % 3
    fit = fc.regmix(
        "y ~ t", lines(60, gap=5), k=2, method="em", weights=weights, weight_type="survey"
    )
    assert_near(fit.loglik, -411.739, 0.011)
    assert fit.separated.dims == ("cluster", "other")
    assert fit.registration is None


def test_a_named_classifier_keeps_its_meaning():
    frame = lines(60, gap=2)
    named = {"subclasses": 1, "covariance": "independent", "shared": True}
    rule = fc.classify("y ~ t", frame, classes="label", priors="equal", **named)
    assert isinstance(rule, fc.Classifier)
    assert_near(rule.mixture.loglik, -490.91, 0.011)
    assert_near(rule.priors, [0.5, 0.5])
    assert list(rule.subclasses) == [1, 1]
    assert list(rule.predict(frame)[:6]) == [1, 1, 1, 0, 1, 1]
    assert rule.predict_proba(frame).shape == (60, 2)
    assert 0.5 < rule.accuracy <= 1
    assert "confusion" in rule.summary().tables
    assert np.ravel(rule.plot())[0].has_data()


def test_registration_recovers_the_warps():
    curves, _, true_times = warped_bumps(n=21)
    aligned = fc.register(curves, "elastic")
    assert isinstance(aligned, fc.Registration)
    warps = aligned.warps(np.linspace(0, 1, 60))
    assert np.corrcoef(warps[:, 30], true_times[:, 30])[0, 1] ** 2 > 0.98
    assert len(aligned.apply(curves)) == len(aligned.curves) == 21
    assert "time" in aligned.template.dims
    assert isinstance(aligned.shares, pd.Series)
    fit = fc.regmix(fc.BSpline(3, 6), curves, k=2, method="em", align=aligned)
    assert fit.registration.warps([0.5]).shape == (21, 1)


def test_depth_and_the_boxplot_keep_their_meaning():
    chicks = fc.datasets.load_chickweight()
    box = fc.boxplot(chicks, factor=1.5)
    assert_near(fc.depth(chicks)[:3], [0.478, 0.532, 0.414])
    assert_near(box.depth[:3], fc.depth(chicks)[:3])
    assert not box.outliers.any()
    assert set(box.bands) == {"least", "lower", "median", "upper", "greatest"}
    assert box.figure.axes[0].has_data()


def test_joint_components_keep_their_meaning():
    pca = fc.fpca(two_dense(20)[0], 2, model=["a ~ poly(t, 2)", "b ~ poly(t, 2)"])
    assert_near(pca.explained, [0.927, 0.063])
    assert pca.scores.shape == (20, 2)


def test_the_estimators():
    values, classes = splines([20, 15])
    named = {"model": fc.BSpline(3, 4), "covariance": "independent", "shared": True}
    clustering = CurveClustering(2, **named).fit(values)
    assert_near(clustering.score(values), -42.51)
    assert list(clustering.labels_) == list(clustering.predict(values)) == list(classes)
    assert clustering.predict_proba(values).shape == (35, 2)
    classifier = CurveClassifier(subclasses=1, **named).fit(values, classes)
    assert list(classifier.classes_) == [0, 1]
    assert classifier.score(values, classes) == 1
    assert CurveScores(1).fit_transform(values).shape == (35, 1)


def test_the_command_that_classifies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines(40, gap=8).to_csv("c.csv", index=False)
    flags = "--classes label --subclasses 1 --priors equal --save rule.nc --labels out.csv"
    assert main(f"classify c.csv y~t {flags}".split()) == 0
    assert main(["predict", "rule.nc", "c.csv", "--labels", "new.csv"]) == 0
    assert isinstance(fc.load("rule.nc"), fc.Classifier)
    assert len(pd.read_csv("out.csv")) == len(pd.read_csv("new.csv")) == 40
