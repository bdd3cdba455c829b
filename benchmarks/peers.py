"""Other tools, behind one interface: `tool(case, ks, seed)` gives a `Run`."""

import importlib.util
import os
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Run:
    labels: np.ndarray
    seconds: float
    loglik: float = np.nan
    megabytes: float = np.nan

    @property
    def k(self):
        return len(np.unique(self.labels))


@cache
def available(name):
    """Whether a peer is installed; says so once if it is not."""
    if name in ("mclust", "flexmix"):
        command = ["Rscript", "-e", f"library({name})"]
        found = shutil.which("Rscript") and not (
            subprocess.run(command, capture_output=True).returncode
        )
    else:
        found = importlib.util.find_spec({"scikit-learn": "sklearn"}.get(name, name))
    if not found:
        print(f"Skipped {name}: it is not installed.")
    return bool(found)


def long_table(case):
    frame = case.curves.to_long()[list(case.curves.names)]
    frame.columns = ["id", "t", "y"]
    return frame.sort_values(["id", "t"])


def on_grid(case):
    """Times and a matrix. Tools that need a grid get irregular curves interpolated."""
    frame = long_table(case)
    times = np.unique(frame["t"])
    times = times if len(times) <= 200 else np.linspace(times[0], times[-1], 30)
    rows = [np.interp(times, each["t"], each["y"]) for _, each in frame.groupby("id")]
    return times, np.array(rows)


def coefficients(case):
    times, values = on_grid(case)
    return np.linalg.lstsq(case.model.design_matrix(times), values.T)[0].T


def scikit_learn(case, ks, seed):
    """Gaussian mixtures of the coefficients: BIC over K and four covariance types."""
    from sklearn.mixture import GaussianMixture

    x, start = coefficients(case), time.perf_counter()
    fits = [
        GaussianMixture(k, covariance_type=kind, random_state=seed).fit(x)
        for k in ks
        for kind in ("full", "tied", "diag", "spherical")
    ]
    best = min(fits, key=lambda fit: fit.bic(x))
    return Run(best.predict(x), time.perf_counter() - start)


def fdars(case, ks, seed):
    from fdars.clustering import gmm_cluster

    times, values = on_grid(case)
    size, start = case.model.design_matrix(times).shape[1], time.perf_counter()
    result = gmm_cluster(values, times, list(ks), nbasis=size, seed=seed)
    return Run(np.asarray(result["cluster"]), time.perf_counter() - start)


def mclust(case, ks, seed):
    return run_r("mclust", pd.DataFrame(coefficients(case)), ks, seed)


def flexmix(case, ks, seed):
    """The paper's model on the raw points: one start for each K, chosen by BIC."""
    frame = long_table(case).reset_index(drop=True)
    design = pd.DataFrame(case.model.design_matrix(frame["t"])).add_prefix("x")
    return run_r("flexmix", frame.join(design), ks, seed)


def run_r(tool, frame, ks, seed):
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "in.csv"), Path(folder, "out.csv")
        frame.to_csv(given, index=False)
        limit = float(os.environ.get("PEER_SECONDS", 600))
        script = Path(__file__).with_suffix(".R")
        command = ["Rscript", script, tool, given, result, min(ks), max(ks), seed]
        subprocess.run(list(map(str, command)), check=True, capture_output=True, timeout=limit)
        table = pd.read_csv(result)
    first = table.iloc[0]
    return Run(
        table["labels"].to_numpy(), first["seconds"], first["loglik"], first["megabytes"]
    )


PEERS = {"scikit-learn": scikit_learn, "fdars": fdars, "mclust": mclust, "flexmix": flexmix}
