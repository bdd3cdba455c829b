"""Set-up shared by the tests and the docstring examples."""

import gc

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import settings

import fdaclust as fc

mpl.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=50, database=None
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # The collector would otherwise walk all imported modules again and again.
    gc.freeze()


@pytest.fixture(autouse=True)
def _session(doctest_namespace):
    doctest_namespace.update(fc=fc, np=np, pd=pd, xr=xr)
    yield
    plt.close("all")
