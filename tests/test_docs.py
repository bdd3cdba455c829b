"""The README, the manual and the vignettes say what the package does today."""

import doctest
import inspect
import re
import runpy

import pytest

import fdaclust as fc
import fdaclust.sklearn
from tests.helpers import ROOT, ignoring, run_python_of

BUILD = runpy.run_path(str(ROOT / "vignettes" / "build.py"))
PAGES = [
    *ROOT.glob("*.md"),
    *(p for d in ("docs", "vignettes") for p in (ROOT / d).glob("*.md")),
]
OUTPUT = re.compile(r"```text\n(.*?)```\n\n", re.DOTALL)


NUMBER = re.compile(r"(?<![\w.])(-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?)")
# How a search went may differ between versions of the numerical libraries; where it ended may
# not.
ROUTE = re.compile(r"after \d+ iterations?|of 1 to \d+")


def is_same_number(shown, printed):
    """Whole numbers must be equal. Others may differ in the last digit, or by a little."""
    a, b = (float(each.replace(",", "")) for each in (shown, printed))
    if "e" in shown + printed:
        return a / 2 <= b <= 2 * a
    decimals = max(len(each.partition(".")[2]) for each in (shown, printed))
    if decimals == 0:
        return a == b
    return abs(a - b) <= max(1.01 * 10.0**-decimals, min(0.01 * abs(a), 0.5))


def assert_same_output(shown, printed):
    """The same words, and the same numbers within a tolerance."""
    first, second = (
        NUMBER.split(ROUTE.sub("", " ".join(each.split()))) for each in (shown, printed)
    )
    assert first[::2] == second[::2], printed
    pairs = zip(first[1::2], second[1::2], strict=True)
    assert [pair for pair in pairs if not is_same_number(*pair)] == [], printed


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("-1474.93", "999"),
        ("-1474.93", "-1476.00"),
        ("0.0704", "0.0750"),
        ("K = 3", "K = 9"),
        ("1,945", "1,944"),
        ("8.8e-10", "8.8e-05"),
        ("shared", "separate"),
    ],
)
def test_a_wrong_figure_in_a_page_is_noticed(right, wrong):
    page = (
        "K = 3, shared; 1,945 points; logLik -1474.93\nyear 0.0704 8.8e-10; after 5 iterations"
    )
    assert_same_output(page, page.replace("0.0704", "0.0705").replace("after 5", "after 6"))
    with pytest.raises(AssertionError):
        assert_same_output(page.replace(right, wrong), page)


def check_vignette(source, folder):
    built, shown = BUILD["render"](source, folder), source.with_suffix(".md").read_text("utf-8")
    assert OUTPUT.sub("", built) == OUTPUT.sub("", shown), "run python vignettes/build.py"
    assert_same_output(" ".join(OUTPUT.findall(shown)), " ".join(OUTPUT.findall(built)))


@pytest.mark.parametrize(
    "source", [s for s in BUILD["sources"]() if "paper" not in s.name], ids=lambda s: s.stem
)
def test_a_vignette_is_up_to_date(source, tmp_path):
    check_vignette(source, tmp_path)


def test_the_paper_s_vignette_is_up_to_date(public_data, tmp_path):
    check_vignette(ROOT / "vignettes" / "5_the_paper.py", tmp_path)


def test_the_paper_s_vignette_runs_without_the_fetched_data(tmp_path, monkeypatch):
    monkeypatch.setenv("FDACLUST_DATA", str(tmp_path))
    page = BUILD["render"](ROOT / "vignettes" / "5_the_paper.py", tmp_path)
    assert "Skipped the real data: FDACLUST_DATA" in page


def test_the_readme_s_session_runs_as_typed(capsys):
    with pytest.warns(fc.DataWarning, match="6 outlying curves"):
        run_python_of(ROOT / "README.md")
    (shown,) = OUTPUT.findall((ROOT / "README.md").read_text("utf-8"))
    assert_same_output(shown, capsys.readouterr().out)


def test_the_recipes_for_a_new_basis_and_a_new_family_run(tmp_path):
    """The family also stands the contract of tests/families."""
    recipes = run_python_of(ROOT / "docs" / "architecture.md")
    assert recipes["fit"].family.name == "exponential"
    fit = fc.regmix(recipes["Growth"](0.08), fc.datasets.load_chickweight(), k=2, method="em")
    fit.save(tmp_path / "fit.nc")
    assert fc.load(tmp_path / "fit.nc").params.shape == (2, 2)


@pytest.mark.parametrize(
    "page", ["families.md", "extensions.md", "results.md", "events.md", "alignment.md"]
)
def test_the_example_of_a_page_runs(page):
    assert run_python_of(ROOT / "docs" / page)["fit"].k > 1


def test_the_examples_of_known_classes_run():
    assert run_python_of(ROOT / "docs" / "classes.md")["rule"].accuracy > 0.4


def test_the_calls_for_other_tools_give_their_likelihoods():
    page = str(ROOT / "docs" / "from-r.md")
    assert doctest.testfile(page, module_relative=False, globs={"fc": fc}) == (0, 7)


PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in [
        ("", fc),
        ("families.", fc.families),
        ("datasets.", fc.datasets),
        ("sklearn.", fdaclust.sklearn),
    ]
    for name in module.__all__
    if callable(getattr(module, name))
}


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert sorted(re.findall(r"(?m)^   ([\w.]+)$", page)) == sorted(PUBLIC)


def test_every_function_documents_its_parameters_and_what_it_returns():
    owners = [
        fc.Fit,
        fc.JointFit,
        fc.FPCA,
        fc.Classifier,
        fc.Registration,
        fc.Summary,
        fc.FunctionalData,
        fc.Basis,
    ]
    methods = [getattr(c, name) for c in owners for name in dir(c) if not name.startswith("_")]
    for function in filter(inspect.isroutine, filter(callable, [*PUBLIC.values(), *methods])):
        text, signature = inspect.getdoc(function), inspect.signature(function)
        entries = re.findall(r"(?m)^\**([\w, ]+)\n    ", text.partition("Parameters\n")[2])
        missing = set(signature.parameters) - set(", ".join(entries).split(", "))
        assert missing <= {"self", "unknown"}, function
        assert ("Returns\n" in text) == (signature.return_annotation is not None), function


def test_the_readme_s_clusters_hold_over_bases_and_seeds():
    days, terms = (
        fc.datasets.load_elecdemand(),
        ["s(hour)", "bs(hour, df=10)", "ns(hour, df=8)"],
    )
    with ignoring(fc.DataWarning):
        fits = [fc.regmix(f"demand ~ {t}", days, seed=s) for s, t in enumerate(terms, 5)]
    assert [fit.k for fit in fits] == [3] * 3
    assert min(fc.adjusted_rand_index(fits[0].labels, fit.labels) for fit in fits) > 0.95


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [each for each in targets if not (page.parent / each).exists()] == []
