"""Lazy curves, on two worker processes of this machine."""

import os
import signal
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import fdaclust as fc
from fdaclust.core.mixture import Mixture
from fdaclust.design.chunked import ChunkedBlocks
from tests.helpers import BASIS, ignoring, on_unit_grid, splines

VALUES, TRUTH = splines([500, 400, 300], spread=1.0, random_lines=True)
START = np.where(np.arange(1200) % 4, TRUTH, 0)


@contextmanager
def two_workers():
    with (
        LocalCluster(
            host="127.0.0.1",
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="module")
def client():
    with two_workers() as connected:
        yield connected


@pytest.fixture
def on_own_cluster():
    """A killed worker is not always replaced, so no other test may depend on these."""
    with two_workers() as own, dask.config.set(scheduler="distributed"), own.as_current():
        yield own


@pytest.fixture
def on_cluster(client):
    with dask.config.set(scheduler="distributed"), client.as_current():
        yield client


def lazy(values):
    data = values if isinstance(values, da.Array) else da.from_array(values, (250, -1))
    array = xr.DataArray(data, {"t": np.linspace(0, 1, 30)}, ["id", "t"])
    return fc.FunctionalData.from_xarray(array, time="t")


def assert_same_fit(first, second):
    assert first.loglik == pytest.approx(second.loglik, abs=1e-8, rel=1e-12)
    for name in ("params", "sigma", "proportions", "posterior", "bse"):
        np.testing.assert_allclose(
            getattr(first, name), getattr(second, name), rtol=0, atol=1e-8
        )


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("covariance", ["independent", 2])
def test_the_fit_equals_the_one_in_memory(on_cluster, covariance, gaps):
    values = np.where(
        np.random.default_rng(0).random(VALUES.shape) < 0.2 * gaps, np.nan, VALUES
    )
    call = {"method": "em", "start": START, "covariance": covariance}
    fit = fc.regmix(BASIS, lazy(values), **call)
    assert isinstance(fit.labels.data, da.Array)
    assert_same_fit(fit, fc.regmix(BASIS, on_unit_grid(values), **call))


GAPS = np.where(np.random.default_rng(0).random(VALUES.shape) < 0.1, np.nan, VALUES)
FROM_START = {"method": "em", "start": START, "control": fc.Control(tol=1e-3)}
KINDS_OF_BLOCK = {
    "irregular": (GAPS, FROM_START | {"covariance": 2}),
    "scores": (VALUES * np.random.default_rng(0).lognormal(0, 0.2, (1200, 1)), {"k": 3}),
    "points": (np.round(np.abs(VALUES)), FROM_START | {"family": "poisson"}),
    "transformed": (np.exp(VALUES / 4), FROM_START | {"family": "transformed"}),
    "serial": (
        VALUES[::4],
        FROM_START
        | {"start": START[::4], "serial": "brownian", "control": fc.Control(tol=0.1)},
    ),
}


@pytest.mark.parametrize("kind", ["points", "transformed", "serial"])
def test_every_kind_of_block_goes_to_the_workers(on_cluster, kind):
    values, call = KINDS_OF_BLOCK[kind]
    fit, expected = (fc.regmix(BASIS, f(values), **call) for f in (lazy, on_unit_grid))
    assert fit.loglik == pytest.approx(expected.loglik, rel=1e-9)
    np.testing.assert_array_equal(fit.labels, expected.labels)


@pytest.mark.parametrize("kind", ["irregular", "scores"])
def test_a_worker_may_be_killed_midway(on_own_cluster, monkeypatch, kind):
    values, call = KINDS_OF_BLOCK[kind]
    expected, expect, calls = fc.regmix(BASIS, on_unit_grid(values), **call), Mixture.expect, []

    def kill_at_the_second_step(model, data, parameters):
        calls.append(isinstance(data, ChunkedBlocks))
        if calls[-1] and sum(calls) == 2:
            held, pids = on_own_cluster.has_what(), on_own_cluster.run(os.getpid)
            os.kill(pids[max(held, key=lambda worker: len(held[worker]))], signal.SIGKILL)
        return expect(model, data, parameters)

    monkeypatch.setattr(Mixture, "expect", kill_at_the_second_step)
    fit = fc.regmix(BASIS, lazy(values), **call)
    assert sum(calls) > 2
    assert (fit.family.name == "shrunk_t") == (kind == "scores")
    assert fit.loglik == pytest.approx(expected.loglik, rel=1e-9)
    np.testing.assert_allclose(fit.params, expected.params, atol=1e-5)
    np.testing.assert_array_equal(fit.labels, expected.labels)


def test_raw_data_are_read_twice_and_only_by_the_fit():
    reads = []

    def read(chunk):
        reads.append(len(chunk))
        return chunk

    curves = lazy(da.from_array(VALUES, (250, -1)).map_blocks(read, meta=VALUES[:0]))
    assert "5 lazy chunks" in repr(curves)
    assert not reads
    fit = fc.regmix(BASIS, curves)
    fit.labels.compute(), fit.summary()
    assert sum(reads) == 2 * len(VALUES)
    assert_same_fit(fit, fc.regmix(BASIS, on_unit_grid(VALUES)))


def test_labels_go_back_on_a_raster_with_empty_pixels(tmp_path):
    values = VALUES.copy()
    values[:3] = np.nan
    cube = xr.DataArray(values.T.reshape(30, 40, 30), dims=["time", "y", "x"])
    pixels = fc.FunctionalData.from_xarray(cube.chunk(time=7, y=15, x=20))
    with pytest.warns(fc.DataWarning, match="3 curves with no observation"):
        fit = fc.regmix(fc.BSpline(3, 4), pixels, k=3)
    image = pixels.unstack(fit.labels)
    assert isinstance(image.data, da.Array)
    assert image.dims == ("y", "x")
    assert list(image.values.ravel()[:3]) == [0, 0, 0]
    assert fc.adjusted_rand_index(TRUTH[3:], image.values.ravel()[3:]) > 0.7
    assert pixels.unstack(fit.posterior).shape == (40, 30, 3)
    assert len(fit.plot().lines) == 3

    fit.save(tmp_path / "fit.nc")
    loaded = fc.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    xr.testing.assert_equal(loaded.data.unstack(loaded.labels), image)


def test_an_infinite_value_names_its_curve(on_cluster):
    values = VALUES.copy()
    values[777, 3] = np.inf
    with pytest.raises(fc.DataError, match="curve 777"):
        fc.regmix(BASIS, lazy(values))


@pytest.mark.parametrize("persisted", [False, True])
def test_a_fit_outlives_its_workers(persisted, tmp_path):
    values, call = VALUES.copy(), {"k": 3, "covariance": 2}
    values[5] *= 40
    with ignoring(fc.DataWarning):
        expected = fc.regmix(BASIS, on_unit_grid(values), **call)
        with Client(
            processes=False,
            n_workers=1,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ):
            array = da.from_array(values, (250, -1)) + 0
            fit = fc.regmix(BASIS, lazy(array.persist() if persisted else array), **call)
            labels, relabelled = fit.labels, fit.relabel([3, 2, 1])
            fit.save(tmp_path / "inside.nc")
    assert fit.data.names.value == "y"
    for each in (labels, fit.labels, fc.load(tmp_path / "inside.nc").labels):
        np.testing.assert_array_equal(each, expected.labels)
    np.testing.assert_array_equal(relabelled.labels, 4 - expected.labels)
    assert str(fit.summary()) == str(expected.summary())
    if persisted:
        with pytest.raises(fc.DataError, match="before the client closes"):
            fit.save(tmp_path / "outside.nc")
    else:
        fit.save(tmp_path / "outside.nc")
        np.testing.assert_array_equal(fc.load(tmp_path / "outside.nc").labels, labels)


def test_a_loaded_fit_never_reads_a_file_that_replaced_its_own(client, tmp_path):
    call, path = {"method": "em", "start": START}, tmp_path / "fit.nc"
    first = fc.regmix(BASIS, lazy(VALUES), **call)
    first.save(path)
    here, there = fc.load(path), fc.load(path)
    fc.regmix(BASIS, lazy(VALUES[::-1]), **call).save(path)
    np.testing.assert_array_equal(here.labels, first.labels)
    with (
        dask.config.set(scheduler="distributed"),
        client.as_current(),
        pytest.raises(fc.FileFormatError, match="has changed since"),
    ):
        there.labels.compute()
