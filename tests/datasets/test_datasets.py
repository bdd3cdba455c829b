import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

import fdaclust as fc
from fdaclust.datasets import _SHA256


@pytest.mark.parametrize(
    ("name", "n", "points"),
    [("chickweight", 50, 578), ("pbcseq", 312, 1945), ("sleepstudy", 18, 180)],
)
def test_bundled(name, n, points):
    curves = getattr(fc.datasets, f"load_{name}")()
    assert (len(curves), curves.lengths.sum()) == (n, points)


@pytest.mark.parametrize(("u", "correlation"), [("curve", -4 / 7), ("point", 0)])
def test_waveforms_share_u_within_a_curve_or_do_not(u, correlation):
    """In class 1, y(11) = 2 + 4u + noise and y(15) = 6 - 4u + noise."""
    frame = fc.datasets.make_waveform(9000, u=u).to_long().query("label == 1")
    wide = frame.pivot(index="id", columns="t", values="y")
    assert wide[11].mean() == pytest.approx(4, abs=0.1)
    assert wide[11].corr(wide[15]) == pytest.approx(correlation, abs=0.06)


def test_fetched_shapes(public_data):
    for name, n, m in [("phoneme", 1000, 150), ("yeast", 384, 17), ("satellite", 472, 70)]:
        curves = getattr(fc.datasets, f"fetch_{name}")()
        assert (len(curves), set(curves.lengths)) == (n, {m})


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A made-up satellite file on a loopback server, and an empty cache."""
    file = tmp_path / "site" / "satellite" / "npfda-sat.dat"
    file.parent.mkdir(parents=True)
    np.savetxt(file, np.ones((3, 70)))
    server = HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setattr(fc.datasets, "_SOURCE", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setitem(
        _SHA256,
        "satellite/npfda-sat.dat",
        hashlib.sha256(file.read_bytes()).hexdigest(),
    )
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("FDACLUST_DATA", raising=False)
    yield file
    server.shutdown()
    server.server_close()


def test_a_download_is_cached(served):
    assert len(fc.datasets.fetch_satellite()) == 3
    served.unlink()
    assert len(fc.datasets.fetch_satellite()) == 3


def test_a_wrong_or_missing_download_is_refused(served, tmp_path):
    served.write_text("1 2 3")
    for fetch in (fc.datasets.fetch_satellite, fc.datasets.fetch_yeast):
        with pytest.raises(fc.DataError, match="FDACLUST_DATA"):
            fetch()
    assert not list((tmp_path / "cache").iterdir())


def test_a_local_folder_is_verified(served, monkeypatch):
    monkeypatch.setenv("FDACLUST_DATA", str(served.parent))
    served.write_text("1 2 3")
    with pytest.raises(fc.DataError, match="wrong checksum"):
        fc.datasets.fetch_satellite()
    with pytest.raises(fc.DataError, match="has no norm_cellcycle"):
        fc.datasets.fetch_yeast()
