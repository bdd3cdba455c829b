import pickle
import subprocess
import sys
from dataclasses import dataclass

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fdaclust as fc
from fdaclust.storage import FORMAT_VERSION
from fdaclust.storage.curves import replacing
from tests.helpers import crossing, lines


@pytest.fixture
def saved(rich_fit, tmp_path):
    rich_fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def edit(path, old, new):
    with h5py.File(path, "r+") as file:
        assert old in file.attrs["fdaclust"]
        file.attrs["fdaclust"] = file.attrs["fdaclust"].replace(old, new)


def pixels(fit, kind):
    canvas = np.ravel(fit.plot(kind))[0].figure.canvas
    canvas.draw()
    return bytes(canvas.buffer_rgba())


def test_a_loaded_or_unpickled_fit_is_the_same(rich_fit, saved):
    new = lines(5, seed=3).query("0.05 < t < 0.95")
    for again in (fc.load(saved), pickle.loads(pickle.dumps(rich_fit))):
        assert str(again.summary()) == str(rich_fit.summary())
        xr.testing.assert_allclose(
            again.forecast(new, [0.5]), rich_fit.forecast(new, [0.5]), rtol=1e-12
        )
        pd.testing.assert_frame_equal(again.selection, rich_fit.selection)
        pd.testing.assert_frame_equal(again.history, rich_fit.history)
        assert all(
            pixels(again, kind) == pixels(rich_fit, kind) for kind in ("clusters", "iterations")
        )


def test_in_a_new_process(rich_fit, saved):
    script = "import sys, fdaclust; print(fdaclust.load(sys.argv[1]).summary())"
    result = subprocess.run(
        [sys.executable, "-c", script, saved], capture_output=True, text=True, check=True
    )
    assert result.stdout == f"{rich_fit.summary()}\n"


def test_curves_keep_every_kind_of_column(tmp_path):
    frame = pd.DataFrame(
        {
            "id": ["007", "7", "007", "é\n"],
            "t": pd.to_datetime(
                ["2024-01-02", "2024-01-01", "2024-01-01", "1866-10-14"], utc=True
            ),
            "y": [1.0, 2, 3, 4],
            "a/b c": pd.Categorical(["lo", "hi", None, "lo"], ["lo", "hi"]),
            "fit_path": [True, False, True, True],
            "text": ["", None, "x\0", "nan"],
            "mixed": [1, "1", 2.5, (1, "a")],
            "when": pd.to_timedelta([1, None, 2, 3], "h"),
            "big": 2**62 + np.arange(4),
        }
    )
    curves = fc.FunctionalData.from_long(frame)
    curves.save(tmp_path / "curves.nc")
    pd.testing.assert_frame_equal(fc.load(tmp_path / "curves.nc").to_long(), curves.to_long())


def test_xarray_reads_the_file_by_itself(rich_fit, saved):
    with xr.open_dataset(saved, engine="h5netcdf") as stored:
        np.testing.assert_array_equal(stored["fit_params"], rich_fit.params)


def test_damaged_foreign_and_newer_files(saved, tmp_path):
    whole, other = saved.read_bytes(), tmp_path / "other.nc"
    for size in (0, 5, 500, len(whole) // 2, len(whole) - 1):
        other.write_bytes(whole[:size])
        with pytest.raises(fc.FileFormatError, match="truncated"):
            fc.load(other)
    position = whole.index(fc.load(saved).data.dataset["y"].values[:4].tobytes())
    other.write_bytes(whole[:position] + b"\1\2\3" + whole[position + 3 :])
    with pytest.raises(fc.FileFormatError, match="damaged"):
        fc.load(other)
    for write in (
        lambda p: p.write_bytes(pickle.dumps(1)),
        lambda p: xr.Dataset({"a": 1}).to_netcdf(p, engine="h5netcdf"),
    ):
        write(tmp_path / "foreign.nc")
        with pytest.raises(fc.FileFormatError, match="not saved by fdaclust"):
            fc.load(tmp_path / "foreign.nc")
    with h5py.File(saved, "r+") as file:
        file.attrs["fdaclust_format"] = FORMAT_VERSION + 1
    with pytest.raises(fc.FileFormatError, match="Upgrade"):
        fc.load(saved)


def test_loading_runs_no_code(saved, tmp_path):
    edit(
        saved,
        '"text": "poly(t, 2)"',
        f'''"text": "I(open('{tmp_path.as_posix()}/ran', 'w'))"''',
    )
    with pytest.raises(fc.FileFormatError, match="no function 'open'"):
        fc.load(saved)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file(rich_fit, saved, monkeypatch):
    def fail(self, path, **options):
        path.write_bytes(b"half")
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        rich_fit.save(saved)
    assert [each.read_bytes() for each in saved.parent.iterdir()] == [before]


def test_a_user_s_basis_is_saved_by_name(tmp_path):
    @dataclass(frozen=True)
    class Step(fc.Basis):
        at: float

        def evaluate(self, t):
            return np.column_stack([np.ones_like(t), t > self.at])

    fit = fc.regmix(Step(4.5), crossing(), k=2)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_equal(fc.load(tmp_path / "fit.nc").mean_curves(), fit.mean_curves())
    edit(tmp_path / "fit.nc", '"Step"', '"Stair"')
    with pytest.raises(fc.FileFormatError, match="Define or import"):
        fc.load(tmp_path / "fit.nc")


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such modes")
def test_a_private_file_is_never_more_open_while_it_is_replaced(saved):
    saved.chmod(0o600)
    with replacing(saved) as temporary:
        temporary.write_text("new")
        assert temporary.stat().st_mode & 0o777 == 0o600
    assert saved.stat().st_mode & 0o777 == 0o600
