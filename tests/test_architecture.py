"""Data flow one way, and only families/ knows the families."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import fdaclust as fc
from fdaclust.core.model import Fitting

PACKAGE = Path(fc.__file__).parent
# A package may import from those before it.
ORDER = [
    *("_typing", "_version", "errors", "control", "bases", "formula", "curves", "roles"),
    *("metrics", "reading", "datasets", "core", "families", "design", "alignment", "search"),
    *("results", "plots", "storage", "fitting", "classes", "comparison", "analysis"),
    *("loading", "cli", "sklearn"),
]
# The container's `plot` and `save` reach forward as they are called.
FORWARD = {("curves/container.py", "plots"), ("curves/container.py", "storage")}
# Those that make a model from a name, from curves or from a saved file.
MAY_NAME_FAMILIES = {
    "classes/fit.py",
    "cli/arguments.py",
    "comparison/resampling.py",
    "fitting/call.py",
    "fitting/options.py",
    "fitting/regmix.py",
    "fitting/responses.py",
    "search/methods.py",
    "search/table.py",
    "storage/fits.py",
}
# The files that own a flag, apart from families/ and the saved format. No other may read it.
OWNERS = {
    r"(?<!families)\.shrunk\b|\bshrunk=|, shrunk = ": {
        "core/structure.py",  # defines it
        "search/problem.py",  # turns a covariance into the scope of a search
        "results/record.py",  # labels the models that were compared
    },
    r"\bis_joint\b": {
        "design/covariates.py",  # `Subjects` matches the ids of several responses
        "fitting/call.py",
        "fitting/responses.py",  # makes one component of their models
        "fitting/fit.py",  # picks `Fit` or `JointFit`
        "results/state.py",
    },
    r"(design|spec|self|each)\.event\b": {
        "design/specify.py",
        "design/learn.py",
        "design/design.py",
        "design/arrange.py",
        "fitting/call.py",
        "fitting/responses.py",
        "results/state.py",  # sorts the responses into events and curves
        "results/events.py",
    },
}
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or path.stem in ORDER
}
OUTSIDE_FAMILIES = {
    name: text for name, text in SOURCES.items() if not name.startswith("families/")
}


def imported(text):
    """The packages of fdaclust that a module imports, anywhere in it."""
    return (path.split("/")[0] for path in imported_paths(text))


def imported_paths(text):
    """As in "core/em/run_em"."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fdaclust"):
            for alias in node.names:
                yield "/".join([*node.module.split(".")[1:], alias.name])


def test_imports_go_one_way():
    forward = {
        (name, other)
        for name, text in SOURCES.items()
        for other in imported(text)
        if ORDER.index(other) > ORDER.index(re.split(r"[/.]", name)[0])
    }
    assert forward == FORWARD


def test_no_files_import_each_other_in_a_circle():
    """Also inside functions, and for annotations."""
    modules = {name.removesuffix(".py").removesuffix("/__init__"): name for name in SOURCES}
    graph = {name: set() for name in SOURCES}
    for name, text in SOURCES.items():
        for path in imported_paths(text):
            other = modules.get(path) or modules.get(path.rpartition("/")[0])
            if other and (name, re.split(r"[/.]", other)[0]) not in FORWARD:
                graph[name].add(other)
    TopologicalSorter(graph).prepare()  # raises an error that lists any circle
    assert graph["fitting/regmix.py"] > {"search/methods.py"}


@pytest.mark.parametrize("flag", OWNERS)
def test_only_its_owners_read_a_flag(flag):
    readers = {name for name, text in OUTSIDE_FAMILIES.items() if re.search(flag, text)}
    assert {name for name in readers if not name.startswith("storage/")} <= OWNERS[flag]


def test_the_core_sees_plain_arrays_only():
    for name, text in SOURCES.items():
        if name.startswith("core/"):
            assert set(imported(text)) <= {"_typing", "errors", "core"}, name
            assert not re.search(r"import (pandas|xarray)", text), name


def test_few_files_name_a_family():
    naming = {name for name, text in OUTSIDE_FAMILIES.items() if "families" in imported(text)}
    assert naming <= MAY_NAME_FAMILIES


@pytest.mark.parametrize(
    "question",
    [
        r"family\.name (==|!=|in|not in)",
        r"(isinstance|type)\([\w.]*(family|component)\b",
        r"isinstance\([^()]*, \(?(Joint|JointBlock|Correlated|Shrunk\w*|Pointwise)\b",
        r"getattr\((\w+\.)*(family|component),",
        r"(family|component)\.(is|has|can|takes|needs)_",
        r"components\.(?!take|flatten|unflatten|arrays|py)\w",
    ],
)
def test_nothing_asks_which_family_it_has_or_looks_into_its_parameters(question):
    assert [name for name, text in OUTSIDE_FAMILIES.items() if re.search(question, text)] == []


def test_the_protocol_for_fitting_is_small_and_nothing_is_a_stub():
    assert len([name for name in vars(Fitting) if not name.startswith("_")]) <= 9
    assert [name for name, text in SOURCES.items() if "NotImplementedError" in text] == []
