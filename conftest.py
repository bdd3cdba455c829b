"""Set-up shared by the tests and the docstring examples."""

import gc
import os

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


def pytest_configure():
    # Parallel workers inherit these. They fill the cores already, and glibc would hand
    # NumPy's temporaries back to the system after every step.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("MALLOC_TOP_PAD_", str(2**27))
    os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))


def pytest_collection_finish():
    # The collector would otherwise walk all imported modules again and again.
    gc.freeze()


@pytest.fixture(autouse=True)
def _session(doctest_namespace):
    doctest_namespace.update(fc=fc, np=np, pd=pd, xr=xr)
    yield
    plt.close("all")
