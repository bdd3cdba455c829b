"""Data flow one way, and only families/ knows the families."""

import ast
import re
from pathlib import Path

import pytest

import fdaclust as fc
from fdaclust.core.model import Fitting

PACKAGE = Path(fc.__file__).parent
# A package may import from those before it.
ORDER = [
    *(
        "_typing",
        "_version",
        "errors",
        "limits",
        "control",
        "bases",
        "formula",
        "curves",
        "roles",
    ),
    *(
        "metrics",
        "reading",
        "datasets",
        "core",
        "families",
        "design",
        "registration",
        "gaps",
        "search",
        "results",
    ),
    *("plots", "storage", "fitting", "comparison", "analysis", "cli", "sklearn"),
]
# The public `plot`, `save` and `load` reach forward as they are called; so does an annotation.
FORWARD = {
    ("curves/container.py", "plots"),
    ("curves/container.py", "storage"),
    ("results/view.py", "plots"),
    ("results/registration.py", "plots"),
    ("results/registration.py", "storage"),
    ("results/partition.py", "storage"),
    ("storage/__init__.py", "analysis"),
    ("plots/components.py", "analysis"),
}
# Those that make a model from a name, a search or a saved file.
MAY_NAME_FAMILIES = {
    "cli/arguments.py",
    "fitting/events.py",
    "fitting/options.py",
    "fitting/pipeline.py",
    "search/candidates.py",
    "search/resolution.py",
    "storage/fits.py",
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
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fdaclust"):
            for alias in node.names:
                yield f"{node.module}.{alias.name}".split(".")[1]


def test_imports_go_one_way():
    forward = {
        (name, other)
        for name, text in SOURCES.items()
        for other in imported(text)
        if ORDER.index(other) > ORDER.index(re.split(r"[/.]", name)[0])
    }
    assert forward == FORWARD


def test_the_core_sees_plain_arrays_only():
    for name, text in SOURCES.items():
        if name.startswith("core/"):
            assert set(imported(text)) <= {"_typing", "errors", "core"}, name
            assert not re.search(r"import (pandas|xarray)", text), name


def test_few_files_name_a_family():
    naming = {name for name, text in OUTSIDE_FAMILIES.items() if "families" in imported(text)}
    assert naming == MAY_NAME_FAMILIES


@pytest.mark.parametrize(
    "question",
    [
        r"family\.name (==|!=|in|not in)",
        r"(isinstance|type)\([\w.]*(family|component)\b",
        r"(family|component)\.(is|has|can|takes|needs)_",
        r"components\.(?!take|flatten|unflatten|arrays|py)\w",
    ],
)
def test_nothing_asks_which_family_it_has_or_looks_into_its_parameters(question):
    assert [name for name, text in OUTSIDE_FAMILIES.items() if re.search(question, text)] == []


def test_the_protocol_for_fitting_is_small_and_nothing_is_a_stub():
    assert len([name for name in vars(Fitting) if not name.startswith("_")]) <= 9
    assert [name for name, text in SOURCES.items() if "NotImplementedError" in text] == []
