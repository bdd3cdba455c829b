"""Trajectories with an event: against lcmm, naive likelihoods, and simulated risks."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import fdaclust as fc
from fdaclust.cli import main
from fdaclust.plots.events import aalen_johansen

CURVE = "y ~ t | id"
BILI = ["log(bili) ~ year + (year | id)", "Surv(futime / 365.25, status == 2) ~ 1"]


def cohort(n=300, seed=0, late=False):
    """Two classes, whose Weibull hazards of cause 1 differ; cause 2 is exponential."""
    rng = np.random.default_rng(seed)
    ill, x = rng.random(n) < 0.4, rng.normal(size=n)
    first = np.where(ill, 4, 12) * (rng.exponential(size=n) / np.exp(0.5 * x)) ** (1 / 1.5)
    times = np.array([rng.uniform(4, 10, n), first, rng.exponential(15, n)])
    people = pd.DataFrame({"id": range(n), "ill": ill, "x": x, "end": times.min(axis=0)})
    people = people.assign(cause=times.argmin(axis=0), entry=rng.uniform(0, 3, n) * late)
    frame = people.query("entry < end").merge(pd.DataFrame({"visit": range(6)}), how="cross")
    frame = frame.assign(t=frame["entry"] + frame["visit"]).query("t < end")
    frame["y"] = rng.normal(frame["ill"] * (1 + 0.3 * frame["t"]))
    return frame.assign(dead=frame["cause"] == 1).reset_index(drop=True)


def em(formulas, frame, **options):
    options = {"k": 2, "control": fc.Control(n_starts=2)} | options
    return fc.regmix(formulas, frame, method="em", **options)


def naive_hazards(fit, name, k, x):
    """The hazard and its integral, from the summary's tables alone."""
    event, rows = fit.responses[name], fit.summary().tables[f"{name}: baseline"].loc[str(k + 1)]
    ratio, values = np.exp(event.params.sel(term="x").values[k] * x), rows["estimate"]
    if "shape" in values:
        shape, scale = values[["shape", "scale"]]
        return (
            lambda t: ratio * shape / scale * (t / scale) ** (shape - 1),
            lambda t: ratio * (t / scale) ** shape,
        )
    edges = np.r_[
        event.data.to_long().get("entry", pd.Series([0])).min(), event.family.knots, np.inf
    ]
    return (
        lambda t: ratio * values.to_numpy()[np.searchsorted(edges[1:], t)],
        lambda t: ratio * ((np.clip(np.c_[t], edges[:-1], edges[1:]) - edges[:-1]) @ values),
    )


def log_curves(fit, frame):
    """log π_k f_k(y_i), (K, n)."""
    own = fit.responses["y"]
    mean = own.params.values @ np.array([1 + 0 * frame["t"], frame["t"]])
    points = pd.DataFrame(stats.norm.logpdf(frame["y"], mean, own.sigma.values[:, None]).T)
    return (
        points.groupby(frame["id"].values).sum().values.T
        + np.log(fit.proportions.values)[:, None]
    )


@pytest.mark.parametrize("family", ["weibull", fc.families.Piecewise([3, 5])])
@pytest.mark.parametrize("late", [False, True])
def test_competing_risks_equal_a_naive_likelihood_at_its_maximum(family, late):
    frame, entry = cohort(late=late), "entry, " * late
    events = [f"Surv({entry}end, cause == {c}) ~ x" for c in (1, 2)]
    fit = em([CURVE, *events], frame, family=family, common=[None, None, "0"])
    people, joint = frame.groupby("id").first(), log_curves(fit, frame)
    entering = np.log(fit.proportions.values)[:, None] + 0 * joint
    for c, k in np.ndindex(2, 2):
        hazard, total = naive_hazards(fit, f"cause=={c + 1}", k, people["x"].values)
        joint[k] += special.xlogy(people["cause"] == c + 1, hazard(people["end"].values))
        joint[k] -= total(people["end"].values)
        entering[k] -= total(people["entry"].values)
    each = special.logsumexp(joint, axis=0) - special.logsumexp(entering, axis=0)
    assert fit.loglik == pytest.approx(each.sum())
    np.testing.assert_allclose(fit.log_density(frame), each)
    np.testing.assert_allclose(fit.posterior, special.softmax(joint, axis=0).T, atol=1e-9)
    assert np.ptp(fit.responses["cause==1"].params.sel(term="x").values) == 0
    assert np.ptp(fit.responses["cause==2"].params.sel(term="x").values) > 0


@pytest.mark.parametrize("family", ["weibull", fc.families.Piecewise([4])])
def test_with_delayed_entry_the_score_is_zero_and_the_information_is_the_curvature(family):
    frame = cohort(late=True)
    control = fc.Control(n_starts=2, tol=1e-12)
    formulas = [CURVE, "Surv(entry, end, dead) ~ x"]
    state = em(formulas, frame, family=family, membership="x", control=control)._state
    free, at, size = state.inference.free, state.parameters, len(state.inference.observed)

    def loglik(step):
        logits = at.logits + np.r_[np.zeros(2), step[free.size :]].reshape(2, 2)
        moved = at._replace(components=free.moved(step[: free.size]), logits=logits)
        return state.training.model.expect(state.used_blocks, moved).loglik

    for step in 1e-3 * np.random.default_rng(0).normal(size=(4, size)):
        up, middle, down = loglik(step), loglik(0 * step), loglik(-step)
        assert abs(up - down) < 2e-5
        assert 2 * middle - up - down == pytest.approx(
            step @ state.inference.observed @ step, 1e-3
        )


@pytest.mark.parametrize(("k", "loglik", "df"), [(1, -2037.772, 8), (2, -1919.839, 13)])
def test_pbcseq_equals_lcmm(k, loglik, df):
    fit = fc.regmix(BILI, fc.datasets.load_pbcseq(), k=k, shared=True)
    assert (fit.loglik, fit.df) == (pytest.approx(loglik, abs=0.002), df)


def test_paquid_equals_lcmm(public_data):
    frame = pd.read_csv(public_data / "paquid.csv").query("agedem > age_init")
    formulas = [
        "normMMSE ~ age65 + I(age65^2) + CEP + (age65 + I(age65^2) | ID)",
        "Surv(age_init, agedem, dem) ~ CEP + male",
    ]
    one, two = (fc.regmix(formulas, frame, k=k, common="CEP", shared=True) for k in (1, 2))
    assert [one.loglik, two.loglik] == pytest.approx([-9449.079, -9337.187], abs=0.002)
    assert (one.df, two.df, np.bincount(two.labels)[1:].tolist()) == (15, 21, [394, 105])
    np.testing.assert_allclose(one.responses["dem"].params[0], [-0.2484, -0.2007], atol=1e-4)
    with pytest.warns(fc.DataWarning, match="does not seem to count time"):
        two.risk(frame, 80, 5)


@pytest.fixture(scope="module")
def competing():
    return em([CURVE, "Surv(end, cause == 1) ~ x", "Surv(end, cause == 2) ~ x"], cohort())


def naive_incidence(fit, k, x, start, stop):
    (own, first), (_, second) = (naive_hazards(fit, f"cause=={c}", k, x) for c in (1, 2))
    return integrate.quad(lambda t: own(t) * np.exp(-first(t) - second(t)), start, stop)[0]


def test_incidence_and_survival_equal_their_integrals(competing):
    first, second = (competing.responses[f"cause=={c}"] for c in (1, 2))
    found = first.incidence([0, 2, 6], at={"x": 1})
    expected = [[naive_incidence(competing, k, 1, 0, t) for t in (0, 2, 6)] for k in range(2)]
    np.testing.assert_allclose(found["mean"], expected, atol=1e-5)
    assert ((found["lower"] <= found["mean"]) & (found["mean"] <= found["upper"])).all()
    parts = first.survival([2, 6]), first.incidence([2, 6]), second.incidence([2, 6])
    np.testing.assert_allclose(sum(each["mean"] for each in parts), 1)


def test_risk_uses_the_points_so_far_and_nothing_of_the_outcome(competing):
    frame = cohort().query("end > 4")
    person = frame[frame["id"] == frame["id"].iloc[0]]
    x, weights = (
        person["x"].iloc[0],
        np.exp(log_curves(competing, person.query("t <= 2"))[:, 0]),
    )
    totals = [
        [naive_hazards(competing, f"cause=={c}", k, x)[1](2) for c in (1, 2)] for k in (0, 1)
    ]
    within = [naive_incidence(competing, k, x, 2, 5) for k in (0, 1)]
    expected = weights @ within / (weights @ np.exp(-np.sum(totals, axis=1)))
    for new in (person, person[["id", "t", "y", "x"]], frame):
        found = competing.risk(new, t=2, horizon=[1, 3])
        assert found.dims == ("curve", "horizon", "event")
        assert found.values[0, 1, 0] == pytest.approx(expected, abs=1e-5)
    assert np.isfinite(competing.risk(person.query("t > 2"), [1, 3], 1)).all()


def test_a_constant_hazard_has_its_textbook_band():
    people = cohort().groupby("id").first().reset_index()
    family = fc.families.Piecewise(n_knots=0)
    found = (
        fc.regmix("Surv(end, dead) ~ 1", people, k=1, family=family)
        .responses["dead"]
        .survival([3])
    )
    events = people["dead"].sum()
    rates = events / people["end"].sum() * np.exp(np.array([0, 1.96, -1.96]) / events**0.5)
    np.testing.assert_allclose(found.to_array().values.ravel(), np.exp(-3 * rates), 1e-4)


def test_the_steps_are_kaplan_and_meier_s():
    people = cohort().groupby("id").first()
    end, dead = people["end"].values.round(1) + 0.1, people["dead"].values
    times, found = aalen_johansen(1.0 * dead[None], end, 0 * end, np.ones(len(end)), 0)
    expected = stats.ecdf(stats.CensoredData.right_censored(end, ~dead)).cdf.evaluate(times)
    np.testing.assert_allclose(found, expected)


def test_frequencies_are_repeated_subjects_and_events_may_have_their_own_table():
    frame = cohort(150, late=True).assign(w=lambda d: 1 + d["id"] % 2)
    formulas = [CURVE, "Surv(entry, end, dead) ~ x"]
    twice = em(formulas, pd.concat([frame, frame.query("w == 2").eval("id = id + 1000")]))
    people = frame.groupby("id").first().reset_index().drop(columns=["t", "y"])
    fit = em(formulas, [frame[["id", "t", "y"]], people], weights="w")
    assert fit.loglik == pytest.approx(twice.loglik)
    np.testing.assert_allclose(fit.responses["dead"].bse, twice.responses["dead"].bse, 1e-3)


@pytest.mark.parametrize("family", [None, "t", "poisson", "binomial", "ordinal", "transformed"])
def test_it_goes_with_any_family_and_an_open_k(family):
    frame = cohort(200)
    cuts = {"poisson": np.random.default_rng(1).poisson(1 + 5 * frame["ill"])}
    cuts |= {"binomial": frame["y"] > 0.8, "ordinal": np.digitize(frame["y"], [0, 1, 2])}
    frame["y"] = cuts.get(family, frame["y"])
    formulas = ["Surv(end, dead) ~ x", CURVE]
    fit = fc.regmix(formulas, frame, family=family, covariance="independent")
    assert fit.k == 2
    assert fc.adjusted_rand_index(fit.labels, frame.groupby("id")["ill"].first()) > 0.5


def test_summary_plots_and_saving(competing, tmp_path):
    text = str(competing.summary())
    assert all(
        words in text for words in ("Hazard ratio", "Baseline hazard", "events; by cluster")
    )
    competing.save(tmp_path / "fit.nc")
    loaded = fc.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == text
    np.testing.assert_allclose(loaded.risk(None, 1, 2), competing.risk(None, 1, 2))
    titles = [ax.get_title("left") for ax in competing.plot()]
    assert ["Cumulative incidence" in each for each in titles] == [False, True, True]
    assert len(competing.plot("survival", at={"x": 1})) == 2
    assert competing.plot("residuals").get_xlabel() == "t"
    for call in (competing.simulate, competing.responses["cause==1"].mean_curves):
        with pytest.raises(fc.ModelError, match="An event has no mean curve"):
            call()


def test_the_command_line(tmp_path, capsys):
    frame, file, saved = cohort(), str(tmp_path / "a.csv"), str(tmp_path / "a.nc")
    frame.assign(state=np.where(frame["dead"], "dead", "alive")).to_csv(file, index=False)
    formulas = [CURVE, 'Surv(end, state == "dead") ~ x']
    main(["fit", file, *formulas, "-k", "2", "--family", "piecewise", "--save", saved])
    assert "piecewise constant" in capsys.readouterr().out
    main(["predict", saved, file, "--labels", str(tmp_path / "b.csv")])
    fit = fc.load(saved)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "b.csv").iloc[:, 2:], fit.posterior)
    assert fit.risk(frame.drop(columns="end"), 1, 1).notnull().all()


@pytest.mark.parametrize(
    ("event", "change", "message"),
    [
        ("Surv(t, dead) ~ 1", {}, "one value of 't' a subject"),
        ("Surv(end, dead) ~ y", {}, "one value of 'y' a subject"),
        ("Surv(end, entry, dead) ~ 1", {}, "exit is before entry"),
        (
            "Surv(end, dead) ~ 1",
            {"dead": lambda d: d["dead"] + 1},
            "codes are 1, 2.*status == 2",
        ),
        ("Surv(end, dead) ~ 1", {"dead": "no"}, "Say which of 'no' is the event"),
        ("Surv(end, cause == 7) ~ 1", {}, "No subject has the event"),
        ("Surv(end, dead) ~ 1", {"end": pd.Timestamp("2020")}, "holds dates"),
        ("Surv(end) ~ 1", {}, r"Write Surv\(time, event\)"),
        ("Surv(end, dead) ~ x + (1 | id)", {}, "no random effects"),
        ("Surv(end, dead) ~ s(x)", {}, r"Use ns\(\)"),
        ("x ~ Surv(end, dead)", {}, "whole response"),
    ],
)
def test_bad_input_is_named(event, change, message):
    with pytest.raises(fc.FdaclustError, match=message):
        em([CURVE, event], cohort(50).assign(**change))


def test_wrong_uses_are_named(competing):
    frame = cohort(50)
    for call, message in [
        (lambda: fc.regmix("Surv(end, dead) ~ 1", frame), "cannot tell clusters apart"),
        (lambda: fc.regmix(CURVE, frame, family="weibull"), "needs a formula whose response"),
        (lambda: em([CURVE, "Surv(end, dead) ~ 1"], frame, family=[None, "t"]), "not 't'"),
        (lambda: em([CURVE, "x ~ t"], frame).risk(frame, 1, 1), "has no event"),
        (lambda: competing.responses["cause==1"].survival(at={"z": 1}), "no covariate 'z'"),
        (lambda: competing.risk(frame, -1, 1), "times from 0"),
    ]:
        with pytest.raises(fc.FdaclustError, match=message):
            call()


def test_points_after_the_event_and_a_class_without_events_warn():
    frame, formulas = cohort(), [CURVE, "Surv(end, dead) ~ 1"]
    with pytest.warns(fc.DataWarning, match="points after the event"):
        em(formulas, frame.assign(end=frame["end"] * 0.8))
    frame = frame.assign(y=frame["y"] + 9 * frame["ill"], dead=frame["dead"] & frame["ill"])
    with pytest.warns(fc.FitWarning, match="Cluster 1 has no events"):
        fit = em(formulas, frame)
    assert fit.converged
    assert fit.responses["dead"].survival([5])["mean"].values[0, 0] > 0.999
    assert "Baseline" in str(fit.summary())


@pytest.mark.parametrize("column", ["end", "dead"])
def test_a_subject_without_an_outcome_is_named_and_keeps_its_curve(column):
    frame, formulas = cohort(80).astype({"dead": float}), [CURVE, "Surv(end, dead) ~ 1"]
    with pytest.warns(fc.DataWarning, match=f"Left 2 subjects out .* '{column}': 0, 1"):
        fit = em(formulas, frame.assign(**{column: frame[column].mask(frame["id"] < 2)}))
    assert fit.loglik == pytest.approx(em(formulas, [frame, frame.query("id >= 2")]).loglik)
    assert len(fit.labels) == 80


def test_a_file_s_true_and_false_mark_the_event(tmp_path):
    frame, formulas = cohort(80), [CURVE, "Surv(end, dead) ~ 1"]
    frame.to_csv(tmp_path / "a.csv", index=False)
    read = fc.read_curves(tmp_path / "a.csv", "id", "t", "y")
    assert em(formulas, read).loglik == pytest.approx(em(formulas, frame).loglik)


def test_risk_warns_of_curves_in_weeks_beside_an_event_in_days():
    frame = cohort(80).query("end < 6")
    fit = em([CURVE, "Surv(7 * end, dead) ~ 1"], frame)
    with pytest.warns(fc.DataWarning, match="does not seem to count time"):
        fit.risk(frame, 14, 7)
