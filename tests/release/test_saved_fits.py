"""What a release saved opens whole."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

import fdaclust as fc
from fdaclust.storage import FORMAT_VERSION
from tests.fixtures.saved_fits import (
    numbers_of,
    numbers_of_other,
    without_wording_of_covariance,
    words_of,
)
from tests.helpers import FIXTURES, ignoring, released_recipes

SAVED = sorted(FIXTURES.glob("format_*/*.nc"))


def test_every_format_has_its_fixtures():
    assert {path.parent.name for path in SAVED} == {
        f"format_{version + 1}" for version in range(FORMAT_VERSION)
    }


@pytest.mark.parametrize(
    ("version", "digest"),
    [(1, "7d9538bcba79fa44"), (2, "f9f657523a61876f"), (3, "def543a23495ab2e")],
)
def test_a_release_s_files_are_never_remade(version, digest):
    files = sorted((FIXTURES / f"format_{version}").rglob("*.*"))
    assert hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:16] == digest


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_fit_gives_its_values_also_when_saved_again(path, tmp_path):
    released_recipes()  # defines the classes that one file names
    expected, fit = json.loads(path.with_suffix(".json").read_text()), fc.load(path)
    fit.save(tmp_path / "again.nc")
    for each in (fit, fc.load(tmp_path / "again.nc")):
        with ignoring(fc.DataWarning):  # one lazy curve has no value
            numbers = numbers_of(each)
        for name, values in expected["numbers"].items():
            np.testing.assert_allclose(numbers[name], values, 1e-5, 1e-8, err_msg=name)
        words, pinned = map(without_wording_of_covariance, [words_of(each), expected["words"]])
        assert words == pinned
    two_panels = (
        {"kind": "iterations", "iterations": [0, -1]} if isinstance(fit, fc.Fit) else {}
    )
    assert len(fit.plot(**two_panels)) == 2


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("format_*/others/*.nc")), ids=lambda p: p.stem
)
def test_another_saved_result_gives_its_values(path):
    found = numbers_of_other(path.stem, fc.load(path))
    np.testing.assert_allclose(
        found, json.loads(path.with_suffix(".json").read_text()), 1e-5, 1e-8
    )
