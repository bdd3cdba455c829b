"""Known classes: the likelihood, the choices, the predictions and the refusals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import fdaclust as fc
from fdaclust.cli import main
from tests.families.outcomes import OUTCOMES, two_clusters
from tests.helpers import heavy_curves, ignoring, two_dense

T = np.linspace(0, 1, 20)
PLAIN = {"covariance": "independent", "shared": True, "subclasses": 1}


def patients(n=120, gap=1.0, seed=0, known=1.0):
    """The sick rise; a share of all have their diagnosis."""
    rng = np.random.default_rng(seed)
    truth = np.where(np.arange(n) % 3, "well", "sick")
    y = gap * (truth == "sick")[:, None] * T + rng.normal(size=(n, len(T)))
    diagnosis = np.where(np.arange(n) < known * n, truth, None)
    columns = {"t": np.tile(T, n), "y": y.ravel(), "diagnosis": diagnosis.repeat(len(T))}
    return pd.DataFrame({"id": np.repeat(range(n), len(T)), **columns}), truth, y


@pytest.fixture(scope="module")
def rule():
    return fc.classify(patients(300)[0], classes="diagnosis")


@pytest.mark.parametrize("known", [1, 0.2])
def test_the_fit_maximises_the_naive_likelihood_of_curves_and_classes(known):
    frame, truth, y = patients(gap=2, known=known)
    fit = fc.classify("y ~ t", frame, classes="diagnosis", **PLAIN).mixture
    allowed = (np.arange(120) >= known * 120) | (truth == np.array([["sick"], ["well"]]))

    def loglik(x):
        means = x[:4].reshape(2, 2) @ [T**0, T]
        density = stats.norm.logpdf(y, means[:, None], x[4]).sum(axis=-1)
        return special.logsumexp(density, 0, allowed * [[x[5]], [1 - x[5]]]).sum()

    best = np.r_[fit.params.values.ravel(), fit.sigma[0], fit.proportions[0]]
    assert fit.loglik == pytest.approx(loglik(best))
    steps = 1e-3 * np.eye(6)
    assert max(loglik(best + step) for step in [*steps, *-steps]) < fit.loglik
    second = [
        [
            loglik(best + a + b)
            - loglik(best + a - b)
            - loglik(best - a + b)
            + loglik(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(second) / 4e-6)))
    np.testing.assert_allclose(fit.bse.values.ravel(), errors[:4], rtol=1e-3)


def test_probabilities_come_true_and_the_estimate_of_accuracy_holds(rule):
    new, truth, y = patients(3000, seed=1)
    with ignoring(fc.DataWarning):
        found = rule.predict_proba(new)
    sick = found.sel({"class": "sick"}).values
    for own in (sick < 0.1, (sick > 0.3) & (sick < 0.7), sick > 0.9):
        assert np.mean(truth[own] == "sick") == pytest.approx(sick[own].mean(), abs=0.07)
    accuracy, best = (
        np.mean(x == (truth == "sick")) for x in (sick > 0.5, y @ T - T @ T / 2 > np.log(2))
    )
    assert accuracy > best - 0.02
    assert rule.accuracy == pytest.approx(accuracy, abs=0.05)
    assert found["outlier"].mean() < 0.01


def test_tuning_does_not_flatter_classes_that_are_noise():
    found = []
    for seed in range(8):
        _, _, y = patients(40, gap=0, seed=seed)
        found.append(fc.classify(y, classes=np.arange(40) % 2).accuracy)
    assert np.mean(found) < 0.56


def test_priors_move_the_odds_by_bayes_s_rule(rule):
    new = patients(5, seed=2)[0]
    usual, rare = (rule.predict_proba(new, p).values for p in (None, {"sick": 1, "well": 99}))
    np.testing.assert_allclose(rare[:, 0] / rare[:, 1], usual[:, 0] / usual[:, 1] * 2 / 99)
    equal = fc.classify("y ~ t", patients()[0], classes="diagnosis", priors="equal", **PLAIN)
    assert equal.priors.tolist() == [0.5, 0.5]


def test_known_classes_do_not_enter_a_prediction(rule):
    again = rule.predict_proba(rule.mixture.data.to_long().assign(diagnosis="sick"))
    np.testing.assert_allclose(rule.predict_proba(), again)
    np.testing.assert_allclose(rule.predict_proba(rule.mixture.data), again)
    assert (rule.predict().values != patients(300)[1]).any()


def test_a_curve_of_no_class_is_flagged_and_a_short_one_is_less_sure(rule):
    new = patients(3, gap=2, seed=3)[0]
    with pytest.warns(fc.DataWarning, match="No class fits 1 curve.*: 1"):
        found = rule.predict(new.assign(y=new["y"] - 6 * (new["id"] == 1)))
    assert found["outlier"].values.tolist() == [False, True, False]
    assert rule.predict_proba(new[:2])[0, 0] < 0.7 < rule.predict_proba(new[:20])[0, 0]


def test_subclasses_are_found_in_the_class_that_has_them():
    rng, level = np.random.default_rng(0), np.repeat([-8, 0, 8, 4], 30)
    y, classes = level[:, None] * T + rng.normal(size=(120, 20)), np.where(level == 4, "b", "a")
    assert fc.classify(y, classes=classes).subclasses.to_dict() == {"a": 3, "b": 1}
    assert fc.classify(y, classes=classes, subclasses={"b": 2}).subclasses.tolist() == [1, 2]


def test_unlabelled_curves_sharpen_the_means():
    frame = patients(600, gap=2, known=0.02)[0]
    helped, alone = (
        fc.classify("y ~ t", each, classes="diagnosis", **PLAIN)
        for each in (frame, frame.dropna())
    )
    assert helped.mixture.bse.max() < alone.mixture.bse.min()
    assert "12 curves with a class, and 588 without" in str(helped.summary())


@pytest.mark.parametrize("name", [each for each in OUTCOMES if "recipe" not in each])
def test_every_family_learns_its_classes(name):
    frame = two_clusters(name, 60)
    with ignoring():
        found = fc.classify(
            "y ~ t", frame, classes="label", family=OUTCOMES[name].family, subclasses=1
        )
    assert found.accuracy > 0.8


def test_several_responses_weights_covariates_and_lazy_curves():
    frame, group = two_dense(60)
    both = fc.classify(["a ~ poly(t, 3)", "b ~ poly(t, 3)"], frame, classes=group == 1)
    assert both.accuracy > 0.9
    assert both.classes.tolist() == [False, True]
    assert len(both.plot()) == 4
    frame = patients(60)[0].eval("age = id % 7").eval("count = 1 + id % 2")
    options = {"classes": "diagnosis", "membership": "age", **PLAIN}
    twice = pd.concat([frame, frame.query("count == 2").eval("id = id + 100")])
    weighted = fc.classify("y ~ t", frame, weights="count", **options)
    assert weighted.mixture.loglik == pytest.approx(
        fc.classify("y ~ t", twice, **options).mixture.loglik
    )
    curves, truth = heavy_curves(60)
    values = curves.to_long()["y"].to_numpy().reshape(60, -1)
    lazy = fc.FunctionalData.from_xarray(
        xr.DataArray(values, dims=["id", "t"]).chunk(id=25), "t"
    )
    with ignoring(fc.DataWarning):
        found = [fc.classify(each, classes=truth).predict_proba() for each in (values, lazy)]
    np.testing.assert_allclose(*found, atol=1e-6)


def test_summary_plots_and_saving(rule, tmp_path):
    rule.save(tmp_path / "rule.nc")
    again, tables = fc.load(tmp_path / "rule.nc"), rule.summary().tables
    assert str(again.summary()) == str(rule.summary())
    assert str(again.mixture.summary()) == str(rule.mixture.summary())
    assert again.predict_proba().equals(rule.predict_proba())
    assert tables["confusion"].sum(axis=1).to_dict() == {"sick": 100, "well": 200}
    assert np.trace(tables["confusion"]) / 300 == pytest.approx(rule.accuracy)
    assert [ax.get_title("left") for ax in again.plot()] == [
        "sick (100 curves)",
        "well (200 curves)",
    ]
    assert [text.get_text() for text in again.plot("confusion").texts] == list(
        map(str, tables["confusion"].values.ravel())
    )
    np.testing.assert_allclose(
        again.plot("calibration").lines[1].get_ydata(), tables["calibration"]["right"]
    )
    with pytest.raises(fc.ModelError, match="known classes"):
        fc.stability(rule.mixture)


def test_the_command_line(tmp_path, capsys):
    frame, truth, _ = patients(60, gap=4, known=0.5)
    frame.replace({"sick": "=sick"}).to_csv(old := tmp_path / "old.csv", index=False)
    frame.drop(columns="diagnosis").to_csv(new := tmp_path / "new.csv", index=False)
    saved, labels = tmp_path / "rule.nc", tmp_path / "labels.csv"
    flags = ["--classes", "diagnosis", "--priors", "=sick=1,well=3", "--save", saved]
    assert not main(list(map(str, ["classify", old, *flags, "--plot", tmp_path / "a.png"])))
    assert "30 curves with a class, and 30 without" in capsys.readouterr().out
    assert not main(list(map(str, ["predict", saved, new, "--labels", labels])))
    table = pd.read_csv(labels)
    assert list(table) == ["id", "class", "probability_=sick", "probability_well", "outlier"]
    assert table["class"].str.lstrip("'=").tolist() == truth.tolist()
    assert table["class"][0] == "'=sick"
    assert fc.load(saved).priors.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d["diagnosis"].mask(d.index == 3, "well"), {}, "changes within curve 0"),
        (
            lambda d: d["diagnosis"].mask(d["id"] == 3, "odd"),
            {},
            "Only one curve has the class 'odd'",
        ),
        (lambda d: d["diagnosis"].mask(d["id"] < 4, "Sick"), {}, "'Sick', 'sick' differ only"),
        (lambda d: d["diagnosis"].where(d["id"] % 3 == 0), {}, "one class only, 'sick'"),
        (lambda d: np.nan, {}, "No curve has a class"),
        (lambda d: d["id"] / 7, {}, "a measurement or an id"),
        (lambda d: d["diagnosis"], {"priors": {"sik": 1}}, "Did you mean 'sick'"),
        (lambda d: d["diagnosis"], {"priors": [1, 0]}, "positive number"),
        (lambda d: d["diagnosis"], {"subclasses": 0}, "at least 1"),
        (lambda d: d["diagnosis"], {"classes": "diagnosys"}, "'diagnosis'"),
    ],
)
def test_bad_input_is_named(change, options, message):
    frame = patients(12)[0].assign(diagnosis=change)
    with pytest.raises(fc.FdaclustError, match=message):
        fc.classify("y ~ t", frame, **{"classes": "diagnosis"} | options)
