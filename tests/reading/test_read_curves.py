import gzip
import sys

import pandas as pd
import pytest

import fdaclust as fc

LONG = "id,t,y\nZoë,1,1.5\nZoë,2,2.25\nb,1,-3\nb,2,1200.5\n"
WIDE = "id,1,2\nZoë,1.5,2.25\nb,-3,1200.5\n"
EXPECTED = [["Zoë", 1, 1.5], ["Zoë", 2, 2.25], ["b", 1, -3], ["b", 2, 1200.5]]


@pytest.fixture
def read(tmp_path):
    def run(content, *names, **options):
        path = tmp_path / "curves.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fc.read_curves(path, *names, **options)

    return run


def rows(curves):
    return curves.to_long().iloc[:, :3].to_numpy().tolist()


def numbered(text, corner):
    header, *body = text.splitlines()
    return "\n".join([corner + header, *(f'"{i + 1}",{line}' for i, line in enumerate(body))])


FORMS = {
    "clean": lambda text: text,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "blanks": lambda text: text.replace(",", "   "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "blanks and decimal commas": lambda text: text.replace(",", " ").replace(".", ","),
    "thousands": lambda text: text.replace("1200.5", '"1,200.5"'),
    "typeset minus": lambda text: text.replace("-", "−"),
    "excel's hint": lambda text: "sep=;\n" + text.replace(",", ";"),
    "title": lambda text: "Weights, 2024\n\n" + text,
    "padded title": lambda text: "Weights,,\n,,\n" + text,
    "comments": lambda text: "# made by a scale\n# in kg, daily\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "spaces": lambda text: text.replace(",", " , "),
    "capitals": lambda text: text.replace("id,t,y", "ID,T,Y").replace("id,1", "Id,1"),
    "trailing commas": lambda text: text.replace("\n", ",\n"),
    "write.csv": lambda text: numbered(text, '"",'),
    "write.table": lambda text: numbered(text, "").replace(",", " "),
}


@pytest.mark.parametrize("names", [(), ("id", "t", "y")])
@pytest.mark.parametrize("text", [LONG, WIDE], ids=["long", "wide"])
@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, form, text, names):
    assert rows(read(FORMS[form](text), *names)) == EXPECTED


def test_a_code_page_is_guessed_aloud(read):
    with pytest.warns(fc.DataWarning, match=r"cp1252.*encoding="):
        assert rows(read(LONG.encode("cp1252"))) == EXPECTED
    assert read(LONG.replace("Zoë", "Зоя").encode("cp1251"), encoding="cp1251").ids[0] == "Зоя"


@pytest.mark.parametrize("mark", ["NA", ".", "", "#N/A", "-99.0"])
def test_missing_values(read, mark):
    assert rows(read(WIDE.replace("-3", mark), na_values=[-99])) == EXPECTED[:2] + EXPECTED[3:]
    with pytest.warns(fc.DataWarning, match=r"1 row.*'b'"):
        assert len(rows(read(LONG.replace("-3", mark), na_values=[-99]))) == 3


@pytest.mark.parametrize(
    ("headers", "times"),
    [
        ("week_1,week_12", [1, 12]),
        ("Day 0.5,day 2", [0.5, 2]),
        ("X1,X3", [1, 3]),
        ("day_-7,day_0", [-7, 0]),
        ("week-1,week-2", [1, 2]),
        ("6h,24h", [6, 24]),
        ("2024-01-31,2024-02-01", pd.date_range("2024-01-31", periods=2)),
        ("31/01/2024,01/02/2024", pd.date_range("2024-01-31", periods=2)),
        ("1/31/2024,2/1/2024", pd.date_range("2024-01-31", periods=2)),
        ("Jan 2024,Feb 2024", pd.date_range("2024-01", periods=2, freq="MS")),
        ("00:30,25:00", pd.to_timedelta([0.5, 25], "h")),
    ],
)
def test_wide_headers(read, headers, times):
    curves = read(f"subject,sex,{headers}\n007,f,1,2\n7,m,3,4\n")
    assert list(curves.domain) == list(times)
    assert list(curves.ids) == ["007", "7"]
    assert list(curves.dataset["sex"].values) == ["f", "m"]


@pytest.mark.parametrize(
    ("text", "argument", "answer", "first"),
    [
        ('id,t,y\na,1,"1,234"\n', "decimal", ",", ["a", 1, 1.234]),
        ('id,t,y\na,1,"1,234"\n', "decimal", ".", ["a", 1, 1234]),
        ("id;t;y\na;0,5;1.234\n", "decimal", ",", ["a", 0.5, 1234]),
        ("id,t,y\na,01/02/2024,1\n", "dayfirst", True, ["a", pd.Timestamp("2024-02-01"), 1]),
        ("id,t,y\na,01/02/2024,1\n", "dayfirst", False, ["a", pd.Timestamp("2024-01-02"), 1]),
        ("id,t,y,x1,x2\na,5,6,7,8\n", "layout", "long", ["a", 5, 6]),
        ("time,P1,P2\n0,5,6\n1,7,8\n", "layout", "transposed", ["P1", 0, 5]),
        ("id,bp1,bp2,hr1,hr2\na,5,6,7,8\n", "value", "hr", ["a", 1, 7]),
        ("0.1,0.7,0.9\n0.2,0.3,0.8\n", "header", True, [0, 0.1, 0.2]),
    ],
)
def test_an_ambiguity_names_the_argument_that_settles_it(read, text, argument, answer, first):
    with pytest.raises(fc.FileFormatError, match=f"{argument}="):
        read(text)
    assert rows(read(text, **{argument: answer}))[0] == first


def test_a_bare_matrix(read):
    assert rows(read("3 1\n4 1.5\n", header=False, layout="wide")) == [
        [0, 0, 3],
        [0, 1, 1],
        [1, 0, 4],
        [1, 1, 1.5],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\n" + LONG.replace("2.25", "lost"), "line 5, column 'y': 'lost'"),
        (WIDE.replace("-3", "<0.1"), "line 3, column '1': '<0.1'"),
        (LONG.replace("2.25", "2,25"), "line 3 has 4 cells"),
        (LONG.replace("2.25", '"2,25"'), "line 3.*not a number"),
        (LONG.replace("2.25", '"2.25'), "line 3.*never closed"),
        (LONG.replace("b,1", ",1"), "line 4.*names no curve"),
        ("id t y\na 1 2\na 3\na 4 5\n", "line 3 has 2 cells"),
        ("id,t,y\na,2024-01-01,1\na,2024-02-30,1\n", "line 3.*not a date"),
        ("a,b,c,d\n1,2,3,4\n", "id= and time= and value="),
        ("id,t,y,y\na,1,2,3\n", "value="),
        ("id,t,y\n", "no data"),
        ("", "empty"),
        ("site,t,y\n" + "north,1,2\n" * 3, "pass id="),
        ((LONG + "Zoë,3,1\n" * 3).encode() + b"\xff,1,1", "stray byte on line 9"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "no table of text"),
    ],
)
def test_nothing_is_misread_in_silence(read, text, message):
    with pytest.raises(fc.FileFormatError, match=message):
        read(text)


@pytest.mark.parametrize("text", [LONG, WIDE])
def test_a_row_of_totals_is_no_curve(read, text):
    with pytest.warns(fc.DataWarning, match="a summary: 'Total'"):
        assert rows(read(text + "Total,6,1201\n")) == EXPECTED


def test_a_stray_word_in_a_covariate_is_reported(read):
    with pytest.warns(fc.DataWarning, match="line 4, column 'age': 'old'"):
        read("id,t,y,age\na,1,2,30\nb,1,2,40\nc,1,2,old\n")


def test_excel_and_parquet(tmp_path, monkeypatch):
    frame = pd.DataFrame(
        {
            "id": ["007", "7"],
            "t": pd.to_datetime(["2024-01-02", "2024-02-01"]),
            "y": [1.234, 5.0],
        }
    )
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1, index=False)
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        frame[:1].to_excel(book, sheet_name="old")
        frame.to_excel(book, sheet_name="new")
    for name, options in [("a.parquet", {}), ("a.xlsx", {}), ("two.xlsx", {"sheet": "new"})]:
        assert rows(fc.read_curves(tmp_path / name, **options)) == frame.to_numpy().tolist()
    with pytest.raises(fc.FileFormatError, match=r"sheet=.*'old', 'new'"):
        fc.read_curves(tmp_path / "two.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(fc.FileFormatError, match=r"fdaclust\[excel\]"):
        fc.read_curves(tmp_path / "a.xlsx")
