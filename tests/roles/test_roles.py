"""The roles of columns come from the data, and what must not matter does not."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import fdaclust as fc
from fdaclust.cli import main
from tests.helpers import same_partition

TWO, ONE = {"k": 2, "method": "em", "control": fc.Control(n_starts=2)}, {"k": 1, "method": "em"}


def cohort(seed=0, n=60, regular=True):
    """People seen six times, half with slope 0 and half with slope 3."""
    rng, ids = np.random.default_rng(seed), np.arange(6 * n) // 6
    t = np.tile(np.arange(6.0), n) if regular else np.sort(rng.uniform(0, 5, (n, 6))).ravel()
    frame = pd.DataFrame({"id": ids, "t": t, "age0": rng.uniform(30, 70, n).round()[ids]})
    frame["y"] = rng.normal(3 * t * (ids >= n / 2))
    return frame.assign(dose=rng.integers(3, size=6 * n), bmi=rng.normal(25, 3, 6 * n))


@settings(max_examples=15)
@given(
    st.permutations(["t", "age0", "dose", "bmi"]),
    st.randoms(),
    st.booleans(),
    st.sampled_from(["t", "x"]),
)
def test_the_order_of_terms_and_of_columns_does_not_matter(terms, random, regular, name):
    frame = cohort(regular=regular or name == "x")
    expected = fc.regmix("y ~ t + age0 + dose + bmi", frame, **TWO)
    frame = frame[random.sample(list(frame), frame.shape[1])].rename(columns={"t": name})
    fit = fc.regmix("y ~ " + " + ".join(name if t == "t" else t for t in terms), frame, **TWO)
    assert fit.data.names.time == name
    np.testing.assert_allclose(fit.mean_curves([1, 4]), expected.mean_curves([1, 4]), atol=1e-6)


@settings(max_examples=15)
@given(
    st.sampled_from(["int8", "Int64", "float32", "Float64", "object", "int64[pyarrow]"]),
    st.sampled_from(["str", "category", "float64"]),
    st.sampled_from([1, 12]),
)
def test_storage_types_and_units_do_not_matter(numbers, ids, unit):
    frame = cohort()
    expected = fc.regmix("y ~ age0 + t", frame, **TWO)
    frame = frame.assign(t=frame["t"] * unit).astype({"t": int, "age0": int})
    fit = fc.regmix(
        "y ~ age0 + t", frame.astype({"t": numbers, "age0": numbers, "id": ids}), **TWO
    )
    assert fit.loglik == pytest.approx(expected.loglik)
    np.testing.assert_allclose(
        fit.mean_curves([2 * unit]), expected.mean_curves([2]), atol=1e-6
    )


@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from([0, 2]))
def test_layout_and_laziness_do_not_matter(tmp_path_factory, seed, n_missing):
    frame = cohort(seed)[["id", "t", "y"]].iloc[n_missing:]
    wide, folder = frame.pivot_table("y", "id", "t"), tmp_path_factory.mktemp("files")
    frame.to_csv(folder / "long.csv", index=False)
    wide.to_csv(folder / "wide.csv")
    wide.T.to_csv(folder / "transposed.csv")
    expected = fc.regmix("y ~ poly(t, 2)", frame)
    for curves in (
        fc.FunctionalData.from_wide(wide),
        fc.FunctionalData.from_xarray(xr.DataArray(wide).chunk(id=25), "t"),
        *(
            fc.read_curves(folder / f"{each}.csv", layout=each)
            for each in ("long", "wide", "transposed")
        ),
    ):
        fit = fc.regmix("y ~ poly(t, 2)", curves)
        assert fit.loglik == pytest.approx(expected.loglik, abs=1e-4)
        assert same_partition(fit.labels, expected.labels)


def test_a_baseline_age_is_never_time_nor_on_the_command_line(tmp_path):
    frame = cohort(n=200).rename(columns={"age0": "age", "t": "x"})
    frame.to_csv(tmp_path / "c.csv", index=False)
    assert (
        main(["fit", str(tmp_path / "c.csv"), "y ~ age + x", "--save", str(tmp_path / "f.nc")])
        == 0
    )
    for fit in (fc.regmix("y ~ bs(age) + x | id", frame), fc.load(tmp_path / "f.nc")):
        assert (fit.k, fit.data.names.time) == (2, "x")


def test_what_the_data_leave_open_keeps_its_meaning_with_a_warning():
    frame = cohort().assign(age=lambda f: f["age0"] + f["t"], year=lambda f: f["t"])
    with pytest.warns(fc.DataWarning, match="time='age' or time='year'"):
        assert fc.regmix("y ~ age + year", frame, **ONE).data.names.time == "age"
    for formula, time in [
        ("y ~ year + age", "year"),
        ("y ~ bs(age) + year", "age"),
        ("y ~ age + t", "t"),
    ]:
        assert fc.regmix(formula, frame, **ONE).data.names.time == time


@pytest.mark.parametrize("regular", [True, False])
@pytest.mark.parametrize(
    ("function", "term"),
    [
        (np.square, "I(t^2)"),
        (np.log1p, "log1p(t)"),
        (lambda t: np.where(t >= 3, "late", "early"), "I(t >= 3)"),
    ],
)
def test_a_function_of_time_moves_with_it(function, term, regular, tmp_path):
    frame = cohort(regular=regular).assign(made=lambda f: function(f["t"]))
    fc.regmix("y ~ made + t", frame, **TWO).save(tmp_path / "fit.nc")
    fit, expected = fc.load(tmp_path / "fit.nc"), fc.regmix(f"y ~ t + {term}", frame, **TWO)
    times, early = [0.5, 2, 3.5, 4.9], frame.query("id == 40")[:2]
    xr.testing.assert_allclose(fit.mean_curves(times), expected.mean_curves(times), atol=0.05)
    xr.testing.assert_allclose(
        fit.forecast(early, times), expected.forecast(early, times), atol=0.05
    )


@pytest.mark.parametrize("shuffled", [False, True])
def test_ids_that_restart_at_each_site(shuffled):
    frame = cohort().assign(
        site=lambda f: np.where(f["id"] < 30, "n", "s"), id=lambda f: f["id"] % 30
    )
    frame = frame.sample(frac=1, random_state=0) if shuffled else frame
    with pytest.warns(fc.DataWarning, match=r"\| site:id"):
        fc.regmix("y ~ t | id", frame, **ONE)
    for formula, options in [
        ("y ~ t | site:id", {}),
        ("y ~ t + (1 | site:id)", {}),
        ("y ~ t", {"id": ["site", "id"]}),
    ]:
        fit = fc.regmix(formula, frame, **options)
        assert (fit.k, len(fit.data)) == (2, 60)
        assert (
            fit.predict(frame.query("id == 3"))
            .to_series()
            .equals(fit.labels.to_series()[lambda s: s.index.str.endswith(":3")])
        )


def test_replicates_are_no_cause_for_a_warning():
    frame = cohort().loc[lambda f: f.index.repeat(2)].assign(replicate=[1, 2] * 360)
    frame["y"] += np.random.default_rng(1).normal(size=720)
    assert fc.regmix("y ~ bmi + t", frame, **TWO).data.names.time == "t"


@pytest.mark.parametrize("role", ["membership", "common"])
@pytest.mark.parametrize("as_curves", [False, True])
def test_a_value_given_at_the_first_visit_serves_the_whole_curve(role, as_curves):
    frame = cohort()
    sparse = frame.assign(age0=frame["age0"].where(frame["t"] == 0))
    data = fc.FunctionalData.from_long(sparse) if as_curves else sparse
    fit, expected = (
        fc.regmix("y ~ t", each, **TWO, **{role: "~ age0"}) for each in (data, frame)
    )
    assert fit.loglik == expected.loglik


def test_time_as_a_factor_works_at_the_observed_times():
    frame = cohort()
    fit = fc.regmix("y ~ factor(t) + (1 | id)", frame, k=2)
    means = frame.assign(cluster=fit.labels.values[frame["id"]]).pivot_table(
        "y", "cluster", "t"
    )
    np.testing.assert_allclose(fit.mean_curves(), means, atol=1e-6)
    for kind, options in [("clusters", {}), ("means", {}), ("forecast", {"new": frame[:2]})]:
        assert list(fit.plot(kind, **options).lines[0].get_xdata()) == [0, 1, 2, 3, 4, 5]


def test_public_data_raise_no_needless_warning(public_data):
    paquid = pd.read_csv(public_data / "paquid.csv").dropna()
    for formula, data, time in [
        ("normMMSE ~ CEP + CESD + age65 + age_init | ID", paquid, "age65"),
        (
            "log(bili) ~ age + albumin + year",
            fc.datasets.load_pbcseq().to_long().dropna(subset="albumin"),
            "year",
        ),
        (
            "temp ~ precip + fourier(day, 2, 365) | station",
            pd.read_csv(public_data / "canadian_weather.csv"),
            "day",
        ),
        ("spnbmd ~ gender * age | idnum", pd.read_csv(public_data / "bone.csv"), "age"),
    ]:
        assert fc.regmix(formula, data, **ONE).data.names.time == time


def test_a_table_with_usual_names_needs_no_model():
    frame = cohort()[["id", "t", "y"]]
    renamed = frame.set_axis(["Subject", "week", "score"], axis=1)
    assert fc.regmix(renamed, **ONE).loglik == fc.regmix(frame, **ONE).loglik
    with pytest.raises(fc.DataError, match="Say which of the columns"):
        fc.regmix(renamed.assign(other=frame["y"]), **ONE)


def test_arithmetic_on_other_dates_is_not_silent():
    frame = cohort().assign(start=lambda d: pd.to_datetime(d["id"], unit="D"))
    frame["date"] = frame["start"] + pd.to_timedelta(frame["t"], unit="D")
    with pytest.raises(
        fc.FormulaError, match="mixes time with the dates or durations of 'start'"
    ):
        fc.regmix("y ~ I(date - start)", frame, **ONE)
    with pytest.warns(fc.DataWarning, match="unit of its storage"):
        fc.regmix("y ~ I((date - start) / 1e9)", frame, time="t", **ONE)
    assert fc.regmix("y ~ t + I(start > '1970-01-20')", frame, **ONE).df == 4


def test_an_offset_is_not_subtracted_in_silence():
    with pytest.raises(fc.FormulaError, match="cannot be subtracted"):
        fc.regmix("y ~ t - offset(t)", cohort(), family="poisson")


def test_a_bare_sum_of_responses_is_fitted_with_a_warning():
    with pytest.warns(fc.DataWarning, match=r"I\(y\+bmi\).*a list"):
        bare = fc.regmix("y + bmi ~ t", cohort(), **ONE)
    assert bare.loglik == fc.regmix("I(y + bmi) ~ t", cohort(), **ONE).loglik
    assert fc.regmix("y + 1 ~ t", cohort(), **ONE).k == 1


def test_ids_that_restart_are_noticed_at_irregular_times():
    frame = cohort(regular=False)
    sites = frame.assign(site=frame["id"] // 30, id=frame["id"] % 30)
    with pytest.warns(fc.DataWarning, match=r"start again in 't'.*\| site:id"):
        fc.regmix("y ~ t", sites, **ONE)
    phases = frame.assign(
        phase=np.array(["pre", "during", "late"])[(frame["t"] // 2).astype(int)]
    )
    assert len(fc.regmix("y ~ t", phases.sort_values(["phase", "id"]), **ONE).data) == 60


def test_words_and_arrays_get_the_call_to_write():
    with pytest.raises(fc.DataError, match=r"'ill', 'well'.*family='binomial'"):
        fc.regmix("y ~ t", cohort().assign(y=["ill", "well"] * 180))
    with pytest.raises(fc.DataError, match="from_xarray"):
        fc.regmix(xr.DataArray(np.eye(9)))


def test_a_table_with_a_column_called_chunks_is_no_array():
    assert len(fc.regmix("y ~ t", cohort().assign(chunks=1), **ONE).data) == 60
