"""Long work shows that it is alive, and stops cleanly."""

import threading
import time

import pytest
from threadpoolctl import threadpool_info

import fdaclust as fc
from fdaclust.core.mixture import Mixture
from fdaclust.fitting import progress


def test_the_clock_runs_during_one_long_step(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_REFRESH", 0.12)
    with progress.progress_bar("Reading", True, unit=None):
        time.sleep(0.5)
    assert capsys.readouterr().err.count("Reading [00:") > 1


def test_an_interrupted_fit_leaves_nothing_behind(monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    curves = fc.datasets.make_three_classes()
    whole, threads = fc.regmix(curves), threadpool_info()
    with monkeypatch.context() as patch:
        patch.setattr(Mixture, "maximise", interrupt)
        with pytest.raises(KeyboardInterrupt):
            fc.regmix(curves, control=fc.Control(progress=True))
    assert "[00:0" in capsys.readouterr().err
    assert "fdaclust progress" not in [each.name for each in threading.enumerate()]
    assert threadpool_info() == threads
    assert fc.regmix(curves).loglik == whole.loglik
