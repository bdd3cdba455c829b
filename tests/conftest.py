import os
from pathlib import Path

import pytest

import fdaclust as fc
from tests.helpers import lines


@pytest.fixture
def public_data():
    """The folder of the public data sets that are not bundled."""
    if not (folder := os.environ.get("FDACLUST_DATA")):
        pytest.skip("the public data sets are absent; name their folder in FDACLUST_DATA")
    return Path(folder)


@pytest.fixture(scope="session")
def rich_fit():
    """A fit with random effects, common terms and membership covariates."""
    return fc.regmix(
        "y ~ poly(t, 2) + (1 + t | id)", lines(150, gap=4), k=2, common="~ g", membership="~ x"
    )
