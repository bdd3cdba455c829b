import io
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import fdaclust as fc
from fdaclust.cli import main
from tests.helpers import CROSSING_TRUTH, crossing, same_partition


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = crossing().assign(g=lambda f: f["id"] % 2, id=lambda f: "=1+" + f["id"].astype(str))
    frame.rename(columns=str.upper).to_csv("long.csv", index=False)
    wide = frame.pivot_table("y", ["id", "g"], "t", sort=False).add_prefix("week_")
    wide.to_csv("wide.csv", sep=";", decimal=",")


def test_fit_then_predict(capsys):
    outputs = ["--labels", "l.csv", "--plot", "p.png", "--save", "f.nc"]
    assert main(["fit", "long.csv", "y ~ g + t | id", "--k", "1:4", *outputs]) == 0
    assert capsys.readouterr().out == f"{fc.load('f.nc').summary()}\n"
    labels = pd.read_csv("l.csv")
    assert list(labels) == ["id", "cluster", "posterior_1", "posterior_2", "outlier"]
    assert labels["id"][1] == "'=1+1"
    assert same_partition(labels["cluster"], CROSSING_TRUTH)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")

    assert main(["predict", "f.nc", "wide.csv"]) == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(capsys.readouterr().out)), labels.iloc[:, :-1]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "none.csv", "y ~ t"], "none.csv: No such file"),
        (["fit", "long.csv", "y ~ bs(t"], "never closed"),
        (["fit", "long.csv", "yy ~ t"], "Did you mean 'Y'"),
        (["fit", "long.csv", "y ~ t", "--labels", "./long.csv"], "would overwrite"),
        (["fit", "long.csv", "y ~ t", "--labels", "a", "--save", "a"], "would overwrite"),
        (["fit", "long.csv", "y ~ t", "--labels", "a", "--save", "no/f"], "folder"),
        (["fit", "long.csv", "y ~ t", "--labels", "a", "--save", "."], "not a plain file"),
        (["fit", "long.csv", "y ~ t", "--plot", "p.doc"], ".png"),
        (["predict", "long.csv", "wide.csv"], "not saved by fdaclust"),
    ],
)
def test_an_error_is_one_line_and_changes_no_file(arguments, message, capsys):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("fdaclust: error: ")
    assert message in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_link_to_the_input_is_not_overwritten():
    Path("link.csv").hardlink_to("long.csv")
    assert main(["fit", "long.csv", "y ~ t", "--labels", "link.csv"]) == 1


def test_ambiguities_name_flags(capsys):
    Path("dates.csv").write_text("id,t,y\na,01/02/2024,1\n")
    assert main(["fit", "dates.csv", "y ~ t"]) == 1
    assert "--dayfirst or --no-dayfirst" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flag", "status", "text"),
    [("--help", 0, "examples:"), ("--version", 0, fc.__version__), ("fit", 2, "required")],
)
def test_as_a_program(flag, status, text):
    result = subprocess.run(
        [sys.executable, "-m", "fdaclust", flag], capture_output=True, text=True
    )
    assert result.returncode == status
    assert text in result.stdout + result.stderr


def test_no_formula_is_needed_and_one_may_follow_the_flags(capsys):
    assert main(["fit", "wide.csv", "--labels", "l.csv"]) == 0
    assert "regmix(PSpline())" in capsys.readouterr().out
    assert same_partition(pd.read_csv("l.csv")["cluster"], CROSSING_TRUTH)
    assert main(["fit", "long.csv", "--k", "2", "y ~ t"]) == 0
    assert "regmix('y ~ t', k=2" in capsys.readouterr().out


@pytest.mark.parametrize("formula", [["grade ~ t | id"], ["--value", "grade"]])
def test_a_response_that_is_text_takes_its_levels(formula, capsys):
    levels, frame = ["none", "mild", "severe"], crossing()
    frame = frame.assign(grade=pd.qcut(frame.pop("y"), 3, levels))
    frame.to_csv("grades.csv", index=False)
    command = [
        "fit",
        "grades.csv",
        *formula,
        "--family",
        "ordinal",
        "-k",
        "1",
        "--method",
        "em",
    ]
    assert main([*command, "--levels", "none, mild,severe", "--save", "f.nc"]) == 0
    assert "0 = none, 1 = mild, 2 = severe" in capsys.readouterr().out
    assert fc.load("f.nc").data.lengths.sum() == len(frame)
    assert main(["predict", "f.nc", "grades.csv"]) == 0
    assert main([*command, "--levels", "none,mild"]) == 1
    assert "'severe' is none of the levels" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("file", "levels"), [("d.parquet", "no,yes"), ("d.dta", "no,yes"), ("d.dta", "1,2")]
)
def test_levels_name_a_factor_s_labels_or_its_codes(file, levels, capsys):
    frame = crossing().assign(id=lambda d: d["id"] * 1.0)
    frame["ill"] = 1 + (frame.pop("y") > frame["t"] / 4)
    frame.to_stata("d.dta", value_labels={"ill": {1: "no", 2: "yes"}}, write_index=False)
    frame.assign(ill=pd.Categorical.from_codes(frame["ill"] - 1, ["no", "yes"])).to_parquet(
        "d.parquet"
    )
    command = ["fit", file, "ill ~ t", "--family", "binomial", "-k", "1", "--method", "em"]
    assert main([*command, "--levels", levels, "--save", "f.nc"]) == 0
    fit = fc.load("f.nc")
    assert fit.fitted.mean() == pytest.approx(frame["ill"].mean() - 1, abs=1e-4)
    assert fit.data.ids.dtype.kind == "i"
    assert main(["predict", "f.nc", file]) == 0


def test_words_without_levels_point_to_the_flag(capsys):
    crossing().assign(y=lambda d: d["y"].gt(1).map({True: "ill", False: "well"})).to_csv(
        "d.csv"
    )
    assert main(["fit", "d.csv", "y ~ t", "--family", "binomial"]) == 1
    assert "--levels" in capsys.readouterr().err
