"""Alignment on simulated warps, beside fdasrsf, and on the labelled sets.

python benchmarks/alignment.py [simulated] [fdasrsf] [labelled] [growth]

FDACLUST_DATA is as in labelled.py. The second study needs `pip install fdasrsf`.
"""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
from accuracy import fit
from joblib import Parallel, delayed
from labelled import FOLDER, ari, load
from report import print_table

import fdaclust as fc

TIMES = np.linspace(0, 1, 60)
MIDDLE = (TIMES >= 0.3) & (TIMES <= 0.7)
KINDS = (None, "shift", "affine", "elastic")


def bumps(u, cluster):
    heights = np.array([(1, 1), (1, 0.6), (0.6, 1)])[cluster].T[..., None]
    return heights * np.exp(-(((u - np.reshape([0.35, 0.65], (2, 1, 1))) / 0.06) ** 2))


def waves(u, cluster):
    second = np.array([0.0, 0.5, -0.5])[cluster, None]
    return np.array([np.sin(4 * np.pi * u), second * np.exp(-(((u - 0.5) / 0.1) ** 2))])


def exponential(rng, n):
    a = rng.normal(0, 0.7, (n, 1))
    return np.expm1(a * TIMES) / np.expm1(a)


def sinuous(rng, n):
    return TIMES + sum(
        rng.uniform(-0.45, 0.45, (n, 1)) * np.sin(j * np.pi * TIMES) / (j * np.pi)
        for j in (1, 2)
    )


def unwarped(_, n):
    return np.tile(TIMES, (n, 1))


def sample(seed, shape=bumps, warp=exponential, kept=1.0, n=90):
    """Three clusters: the curves, their clusters, and the times at which they read a shape."""
    rng, cluster = np.random.default_rng(seed), np.arange(n) % 3
    u = warp(rng, n)
    y = (shape(u, cluster) * rng.normal(1, 0.06, (2, n, 1))).sum(axis=0)
    y = np.where(rng.random(y.shape) < kept, y + rng.normal(0, 0.03, y.shape), np.nan)
    return fc.FunctionalData.from_wide(y, TIMES), cluster, u


def warp_error(found, u):
    """The root mean square in the middle of the range, but for a warp that all curves share."""
    error = (found - u)[:, MIDDLE]
    return np.sqrt(np.mean((error - error.mean(axis=0)) ** 2))


def trial(seed, *design):
    curves, cluster, u = sample(seed, *design)
    aligned, plain = fit("y ~ s(t)", curves, align="elastic"), fit("y ~ s(t)", curves)
    error = warp_error(aligned.registration.warps(TIMES).values, u)
    return aligned.k == 3, ari(cluster, aligned.labels), ari(cluster, plain.labels), error


def simulated():
    for design in [
        (bumps, exponential, 1.0),
        (bumps, exponential, 0.5),
        (bumps, sinuous, 1.0),
        (waves, exponential, 1.0),
        (waves, sinuous, 0.5),
        (bumps, unwarped, 1.0),
    ]:
        found = np.array(Parallel(2)(delayed(trial)(seed, *design) for seed in range(10)))
        yield {
            "shape, warp": f"{design[0].__name__}, {design[1].__name__}",
            "points kept": f"{design[2]:.0%}",
            "K = 3": f"{found[:, 0].sum():.0f}/10",
            "ARI": f"{found[:, 1].mean():.2f}",
            "unaligned": f"{found[:, 2].mean():.2f}",
            "error of the warps": f"{found[:, 3].mean():.4f}",
        }


def fdasrsf():
    import fdasrsf

    def theirs(curves):
        found = fdasrsf.fdawarp(
            curves.to_long()["y"].to_numpy().reshape(-1, len(TIMES)).T, TIMES
        )
        found.srsf_align(parallel=False, verbose=False)
        return np.array([np.interp(TIMES, each, TIMES) for each in found.gam.T])

    def ours(curves):
        return fc.register(curves).warps(TIMES).values

    curves, _, u = sample(0)
    ours(curves)
    for name, align in [("fdaclust", ours), ("fdasrsf", theirs)]:
        start = time.perf_counter()
        error = warp_error(align(curves), u)
        seconds = time.perf_counter() - start
        yield {"tool": name, "error": f"{error:.4f}", "seconds": f"{seconds:.2f}"}


def scores(name):
    values, truth = load(name)
    k = len(np.unique(truth))
    return {
        str(kind): ari(truth, fit("y ~ s(t)", values, k=k, align=kind).labels) for kind in KINDS
    }


def labelled():
    names = sorted(path.stem for path in FOLDER.glob("ucr*/*.npz"))
    rows = Parallel(2, return_as="generator")(map(delayed(scores), names))
    found = []
    for name, row in zip(names, rows, strict=True):
        found.append(row)
        yield {"set": name} | {kind: f"{x:.2f}" for kind, x in row.items()}
    yield {"set": "mean"} | {kind: f"{x:.3f}" for kind, x in pd.DataFrame(found).mean().items()}


def growth():
    """Ten times the curves."""
    calls = {
        "register": lambda curves: fc.register(curves).curves,
        "depth": fc.depth,
        "fpca of two responses": lambda curves: (
            fc.fpca(
                curves.to_long().assign(z=lambda d: d["y"] ** 2), model=["y ~ s(t)", "z ~ s(t)"]
            ).scores
        ),
    }
    for name, call in calls.items():
        costs = []
        for n in (900, 900, 9000):
            curves, start = sample(0, n=n)[0], time.perf_counter()
            call(curves)
            seconds = time.perf_counter() - start
            tracemalloc.start()
            call(curves)
            costs.append((seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
        time_ratio, memory = np.divide(costs[2], costs[1])
        yield {
            "9,000 against 900": name,
            "time": f"{time_ratio:.1f}",
            "memory": f"{memory:.1f}",
        }


if __name__ == "__main__":
    studies = {each.__name__: each for each in (simulated, fdasrsf, labelled, growth)}
    for chosen in sys.argv[1:] or studies:
        print_table(chosen, studies[chosen]())
