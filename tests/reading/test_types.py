"""A statistics file means what its own program means by it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fdaclust as fc
from fdaclust.curves.columns import widened

R = Path(__file__).parents[1] / "fixtures" / "r"
SPSS_START, SAS_START = pd.Timestamp("1582-10-14").as_unit("s"), pd.Timestamp("1960-01-01")


def long(path, **options):
    return fc.read_curves(path, **options).to_long()


def one_curve(times, **columns):
    return pd.DataFrame({"id": 1, "t": times, "y": np.arange(len(times)) + 0.5, **columns})


def write(frame, path, labels=None, formats=None):
    """With the programs' own codes, so that nothing but our reader converts them."""
    options = {"variable_format": formats}
    if path.suffix == ".xpt":
        pyreadstat.write_xport(frame, path, **options)
    else:
        writer = pyreadstat.write_sav if path.suffix == ".sav" else pyreadstat.write_dta
        writer(frame, path, variable_value_labels=labels, **options)
    return path


@pytest.mark.parametrize(
    ("suffix", "format"),
    [("sav", each) for each in ("TIME8", "DTIME11", "MTIME8")]
    + [("xpt", each) for each in ("TIME8.", "HHMM5.", "HOUR4.", "MMSS8.", "E8601TM8.")],
)
def test_durations_do_not_wrap(suffix, format, tmp_path):
    hours = np.arange(0.0, 61, 12)
    path = write(one_curve(3600 * hours), tmp_path / f"a.{suffix}", formats={"t": format})
    assert list(long(path)["t"]) == list(pd.to_timedelta(hours, "h"))


DATES = pd.to_datetime(["1959-01-01", "2001-01-01", "2024-01-01"]).as_unit("s")
SECONDS, DAYS = (DATES - SAS_START).total_seconds(), (DATES - SAS_START).days


@pytest.mark.parametrize(
    ("suffix", "format", "codes"),
    [
        *(
            ("sav", each, (DATES - SPSS_START).total_seconds())
            for each in ("MOYR8", "QYR8", "WKYR10", "JDATE7", "EDATE10", "DATETIME20")
        ),
        *(("xpt", each, DAYS) for each in ("MONYY7.", "YYQ6.", "DDMMYYP10.", "E8601DA10.")),
        *(("xpt", each, SECONDS) for each in ("E8601DN10.", "DTDATE9.", "DATETIME20.")),
        ("dta", "%tdCCYY-NN-DD", DAYS),
        ("dta", "%-td", DAYS),
        ("dta", "%tc", SECONDS * 1000),
        ("dta", "%tC", (SECONDS + np.array([0, 22, 27])) * 1000),
        *(
            ("dta", format, (DATES.year - 1960) * each)
            for format, each in [("%tw", 52), ("%tm", 12), ("%tq", 4), ("%th", 2)]
        ),
    ],
)
def test_every_format_of_dates(suffix, format, codes, tmp_path):
    frame = one_curve(np.asarray(codes, float))
    assert list(long(write(frame, tmp_path / f"a.{suffix}", None, {"t": format}))["t"]) == list(
        DATES
    )


@pytest.mark.parametrize(("suffix", "format"), [("dta", "%ty"), ("sav", "MONTH9")])
def test_years_and_names_of_months_are_numbers(suffix, format, tmp_path):
    frame = one_curve([2005.0, 2015] if suffix == "dta" else [1.0, 12])
    found = long(write(frame, tmp_path / f"a.{suffix}", formats={"t": format}))
    assert list(found["t"]) == list(frame["t"])


@pytest.mark.parametrize("suffix", ["sav", "xpt", "sas7bdat", "dta"])
def test_times_are_those_that_haven_reads(suffix):
    found, seconds = long(R / f"times.{suffix}"), pd.read_csv(R / "times.csv")
    for name, unit in [("day", "D"), ("moment", "s")]:
        assert list(found[name]) == list(pd.to_datetime(seconds[name], unit=unit))
    if suffix != "dta":
        assert list(found["hours"].dt.total_seconds()) == list(seconds["hours"])


def test_four_byte_floats_are_the_decimals_that_were_typed(tmp_path):
    rng = np.random.default_rng(0)
    some = (rng.normal(size=5000) * 10.0 ** rng.integers(-8, 6, 5000)).astype("float32")
    np.testing.assert_array_equal(widened(pd.Series(some)), some.astype(str).astype(float))
    frame = pd.DataFrame({"id": np.repeat(range(30), 6), "t": np.tile(range(1, 7), 30) / 10})
    frame["y"] = (5 * (frame["t"] > 0.3) + rng.normal(0, 0.1, 180)).round(3)
    narrow = frame.astype({"t": "float32", "y": "float32"})
    narrow.to_stata(tmp_path / "a.dta", write_index=False)
    for data in (narrow, fc.read_curves(tmp_path / "a.dta")):
        fit = fc.regmix("y ~ I(t > 0.3)", data, k=1, method="em")
        assert fit.params.values[0, 1] == pytest.approx(5, abs=0.05)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_takes_an_encoding_or_guesses_aloud(version, tmp_path):
    frame, path = one_curve([0, 1], town="QQQQQQ", arm=[1, 2]), tmp_path / "a.dta"
    frame.to_stata(
        path, write_index=False, version=version, value_labels={"arm": {1: "WWW", 2: "ZZ"}}
    )
    content = path.read_bytes()
    for old, new in [(b"QQQQQQ", "Москва"), (b"WWW", "нет"), (b"ZZ", "да")]:
        content = content.replace(old, new.encode("cp1251"))
    path.write_bytes(content)
    found = long(path, encoding="cp1251")
    assert found[["town", "arm"]].to_numpy().tolist() == [["Москва", "нет"], ["Москва", "да"]]
    with pytest.warns(fc.DataWarning, match="pass encoding="):
        long(path)


@pytest.mark.parametrize("suffix", ["sav", "xpt"])
def test_spss_and_sas_take_the_same_names_of_encodings(suffix, tmp_path):
    path = write(one_curve([0, 1], town="QQQQQQ"), tmp_path / f"a.{suffix}")
    path.write_bytes(path.read_bytes().replace(b"QQQQQQ", "Zürich".encode("mac_roman")))
    assert set(long(path, encoding="mac_roman")["town"]) == {"Zürich"}


def test_labels_on_text_codes_and_declared_missing_values(tmp_path):
    frame, path = one_curve([0, 1, 2], sex=list("fmx"), dose=[1, 99, 95]), tmp_path / "a.sav"
    pyreadstat.write_sav(
        frame,
        path,
        variable_value_labels={"sex": {"f": "female", "m": "male"}},
        missing_ranges={"sex": ["x"], "dose": [{"lo": 90, "hi": 99}]},
    )
    found = long(path)
    assert list(found["sex"].dropna()) == ["female", "male"]
    assert list(found["dose"].isna()) == [False, True, True]


def test_every_response_keeps_its_codes(tmp_path):
    scores = np.random.default_rng(0).integers(1, 5, 240)
    frame = pd.DataFrame({"id": np.repeat(range(60), 4), "t": np.tile(range(4), 60)})
    names = {1: "never", 2: "rarely", 3: "often", 4: "always"}
    frame = frame.assign(a=scores, b=scores, c=scores // 3 + 1)
    labels = {"a": names, "b": names, "c": {1: "no", 2: "yes"}}
    curves = fc.read_curves(write(frame, tmp_path / "a.sav", labels), value="a")
    curves.save(tmp_path / "curves.nc")
    for data in (curves, curves.to_long(), fc.load(tmp_path / "curves.nc")):
        families = ["ordinal", "ordinal", "binomial"]
        fit = fc.regmix(["a ~ t", "b ~ t", "c ~ t"], data, k=1, family=families, method="em")
        means = [each.mean_curves([1.5]).item() for each in fit.responses.values()]
        assert means == pytest.approx([scores.mean(), scores.mean(), np.mean(scores > 2)], 0.01)
        assert fit.predict(data).size == 60
    assert (
        "b[rarely]"
        in fc.regmix(
            "a ~ t + b", curves.to_long().assign(a=scores[::-1]), k=1, family="gaussian"
        ).params.term
    )


def test_r_s_classes_are_read_as_r_reads_them():
    with pytest.warns(fc.DataWarning) as caught:
        found = long(R / "classes.rds")
    assert "'notes', 'bytes', 'root'" in str(caught[0].message)
    expected = pd.read_csv(R / "classes.csv").dropna(subset="y").reset_index(drop=True)
    assert list(found["seen"].dt.strftime("%F %T%z")) == list(expected.pop("seen"))
    assert list(found["known"]) == ["a", "b", "a", "<NA>", "b"]
    assert list(found["grade"].cat.categories) == ["lo", "mid", "hi"]
    found["day"] = found["day"].astype(str)
    for name in ("wait", "clock"):
        found[name] = found[name].dt.total_seconds()
    for name, column in expected.items():
        pd.testing.assert_series_equal(found[name].astype(column.dtype), column)


def test_a_frame_is_found_among_functions_and_models():
    pd.testing.assert_frame_equal(long(R / "workspace.rda"), long(R.parent / "visits.rds"))


@pytest.mark.parametrize(
    ("name", "options", "ids", "times"),
    [
        ("matrix", {}, [1, 2, 3], [1, 2, 3, 4]),
        ("row_names", {}, ["ann", "bo", "cy"], [0, 7, 14, 28]),
        ("columns", {"value": "nir"}, ["ann", "bo", "cy"], [0, 7, 14, 28]),
        ("columns", {"value": "cd4"}, ["ann", "bo", "cy"], [1, 2]),
    ],
)
def test_r_s_matrices_are_wide_tables(name, options, ids, times):
    curves = fc.read_curves(R / f"{name}.rds", **options)
    rows = curves.to_long().pivot(index="id", columns="t", values=curves.names.value)
    assert (list(rows.index), list(rows.columns)) == (ids, times)
    np.testing.assert_array_equal(rows, np.arange(1, 13).reshape(4, 3).T[:, : len(times)] / 4)
    assert name != "columns" or "fat" in curves.covariates


def test_a_matrix_with_a_row_for_each_time():
    with pytest.warns(fc.DataWarning, match="layout='transposed'"):
        fc.read_curves(R / "list.rda")
    found = long(R / "list.rda", sheet="growth$hgt", layout="transposed")
    assert found.to_numpy().tolist()[2:4] == [["boy1", 2, 3], ["boy2", 1, 4]]


def test_a_list_column_of_parquet_is_left_out(tmp_path):
    one_curve([0, 1], notes=[[1, 2], [3]], more=[{"a": 1}] * 2).to_parquet(tmp_path / "a.pq")
    with pytest.warns(fc.DataWarning, match="Left out 'notes', 'more'"):
        assert list(long(tmp_path / "a.pq")) == ["id", "t", "y"]


def test_a_plate_s_temperature_is_no_curve(tmp_path):
    path = tmp_path / "plate.csv"
    path.write_text("Time,T° 600,A1,A2,B1\n0,36.9,1,2,3\n10,37.1,4,5,6\n", encoding="utf-8")
    with pytest.warns(fc.DataWarning, match="'T° 600' as a covariate"):
        curves = fc.read_curves(path, layout="transposed")
    assert list(curves.ids) == ["A1", "A2", "B1"]
    assert list(curves.to_long()["T° 600"]) == [36.9, 37.1] * 3
    path.write_text("well,0,10\nTemp. [C],36.9,37.1\nA1,1,4\nA2,2,5\n")
    with pytest.warns(fc.DataWarning, match="a condition of the run"):
        fc.read_curves(path)


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("seed", range(6))
def test_one_table_gives_the_same_curves_in_every_format(seed, tmp_path):
    rng, n = np.random.default_rng(seed), 40
    names, curve = {1: "placebo", 2: "low dose", 5: "high"}, np.sort(rng.integers(0, 9, n))
    day = pd.Timestamp("1955-03-01") + pd.to_timedelta(rng.integers(0, 30_000, n), "D")
    table = pd.DataFrame(
        {
            "id": curve + 95 if seed % 2 else [f"p{each}" for each in curve],
            "t": np.where(rng.random(n) < 0.1, -99, np.arange(n) / 10),
            "y": np.where(rng.random(n) < 0.1, 99.9, rng.normal(size=n).round(4)),
            "dose": rng.choice([0.1, 0.3, 99, np.nan], n),
            "day": day.as_unit("s"),
            "wait": pd.to_timedelta(rng.integers(100, 300_000, n), "s"),
            "arm": rng.choice(list(names), 9)[curve],
        }
    )
    worded = table.assign(arm=table["arm"].map(names))
    worded.to_csv(tmp_path / "a.csv", index=False)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        worded.to_excel(book, index=False)
        for cell in book.sheets["Sheet1"]["F"]:
            cell.number_format = "[h]:mm:ss"
    worded.astype({"y": "float32", "arm": "category"}).to_parquet(tmp_path / "a.parquet")
    seconds, days = table["wait"].dt.total_seconds(), (table["day"] - SAS_START).dt.days
    for suffix, counts, formats in [
        ("sav", (table["day"] - SPSS_START).dt.total_seconds(), ["SDATE10", "DTIME11"]),
        ("xpt", days, ["YYMMDD10.", "TIME9."]),
    ]:
        coded = (worded if suffix == "xpt" else table).assign(day=counts, wait=seconds)
        formats = dict(zip(["day", "wait"], formats, strict=True))
        write(coded, tmp_path / f"a.{suffix}", {"arm": names}, formats)
    # Stata has no type for durations.
    narrow = table.drop(columns="wait").astype(dict.fromkeys(["t", "y", "dose"], "float32"))
    narrow.to_stata(
        tmp_path / "a.dta",
        write_index=False,
        convert_dates={"day": "td"},
        value_labels={"arm": names},
    )
    expected = worded[(table["t"] != -99) & (table["y"] != 99.9)].replace(
        {"dose": {99: np.nan}}
    )
    for path in tmp_path.iterdir():
        found = long(path, id="id", time="t", value="y", na_values=[-99, 99.9, 99])
        assert set(expected) - set(found) <= ({"wait"} if path.suffix == ".dta" else set())
        for name, column in found.items():
            pd.testing.assert_series_equal(
                column.astype(object),
                expected[name].astype(object),
                check_index=False,
                check_exact=True,
                obj=path.name,
            )
