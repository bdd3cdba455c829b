"""The default beside k-means, Ward, scikit-learn and mclust, on real labelled curves.

python benchmarks/labelled.py [ucr] [wider] [subsamples] [steadiness] [thinned] [weather]

FDACLUST_DATA names a folder with canadian_weather.csv, ucr/NAME.npz and ucr_more/NAME.npz.
Each holds a (curve, time) matrix `y` and the classes `z` of one set of the UCR archive.
"""

import argparse
import os
import subprocess
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import fit
from joblib import Parallel, delayed
from peers import PEERS, available
from report import print_table
from scenarios import Case, read_labelled

import fdaclust as fc

FOLDER = Path(os.environ.get("FDACLUST_DATA", "."))
NAMES = sorted(path.stem for path in FOLDER.glob("ucr/*.npz"))
# The model was chosen on every second set, and checked on the others.
GROUPS = {"developed on": NAMES[::2], "checked on": NAMES[1::2], "all": NAMES}
BASIS = fc.BSpline(3, 12)
ari = fc.adjusted_rand_index


def load(name):
    return read_labelled(next(FOLDER.glob(f"ucr*/{name}.npz")))


def k_means(values, k):
    from sklearn.cluster import KMeans

    return KMeans(k, n_init=10, random_state=0).fit_predict(values)


def by_silhouette(values):
    from sklearn.metrics import silhouette_score

    found = [k_means(values, k) for k in range(2, 10)]
    return max(found, key=lambda labels: silhouette_score(values, labels))


def ward(values, k):
    from scipy.cluster.hierarchy import fcluster, linkage

    return fcluster(linkage(values, "ward"), k, "maxclust")


def peer(name, values, truth, ks):
    try:
        return ari(
            truth, PEERS[name](Case(BASIS, fc.FunctionalData.from_wide(values)), ks, 0).labels
        )
    except (subprocess.SubprocessError, ValueError):
        return np.nan


def scores(values, truth, peers):
    k, free = len(np.unique(truth)), fit(BASIS, values)
    row = {
        "classes": k,
        "K": free.k,
        "default": ari(truth, free.labels),
        "no basis": ari(truth, fit("y ~ s(t)", values).labels),
        "k-means": ari(truth, by_silhouette(values)),
        **{name: peer(name, values, truth, range(1, 10)) for name in peers},
        "K given: default": ari(truth, fit(BASIS, values, k=k).labels),
        "K given: no basis": ari(truth, fit("y ~ s(t)", values, k=k).labels),
        "K given: k-means": ari(truth, k_means(values, k)),
        "K given: Ward": ari(truth, ward(values, k)),
    }
    return row | {f"K given: {name}": peer(name, values, truth, [k]) for name in peers}


def table(names, rows, each_set=True):
    """A row for each set, and the means of the groups."""
    frame = pd.DataFrame(rows, index=names)
    counts = frame.select_dtypes(int).columns
    for name in NAMES if each_set else []:
        yield {"set": name} | {
            c: f"{x:.{0 if c in counts else 2}f}" for c, x in frame.loc[name].items()
        }
    for group, members in GROUPS.items():
        means = frame.loc[members].mean().items()
        yield {"set": f"**mean, {group}**"} | {
            c: "" if c in counts else f"{x:.3f}" for c, x in means
        }


def ucr(parallel):
    peers = list(filter(available, ["scikit-learn", "mclust"]))
    return table(NAMES, parallel(delayed(scores)(*load(name), peers) for name in NAMES))


def wider(parallel):
    """All sets, with those that were picked by name alone."""
    names = sorted(path.stem for path in FOLDER.glob("ucr*/*.npz"))
    frame = pd.DataFrame(parallel(delayed(scores)(*load(name), []) for name in names))
    means = frame.drop(columns=["classes", "K"]).mean()
    yield {"sets": len(names)} | {name: f"{x:.3f}" for name, x in means.items()}


def subsample(name, seed):
    """Half or more of the classes, in unequal shares, and at most about 300 curves."""
    (values, truth), rng = load(name), np.random.default_rng([seed, *name.encode()])
    classes, codes = np.unique(truth, return_inverse=True)
    count = rng.integers(max(2, (len(classes) + 1) // 2), len(classes) + 1)
    share = rng.uniform(0.5, 1, len(classes)) * (rng.permutation(len(classes)) < count)
    kept = rng.random(len(truth)) < share[codes] * min(1, 400 / len(truth))
    return values[kept], truth[kept]


def subsamples(parallel):
    trials = [(name, seed) for name in NAMES for seed in range(4)]
    rows = parallel(delayed(scores)(*subsample(*each), []) for each in trials)
    return table([name for name, _ in trials], rows, each_set=False)


def agreement(name):
    values = load(name)[0]
    few, many, again = (
        fit(fc.BSpline(3, knots), values, seed=seed)
        for knots, seed in [(8, 0), (20, 0), (20, 1)]
    )
    return {
        "8 against 20 knots": ari(few.labels, many.labels),
        "two seeds": ari(many.labels, again.labels),
    }


def steadiness(parallel):
    return table(NAMES, parallel(map(delayed(agreement), NAMES)), each_set=False)


def thinned_scores(name):
    (values, truth), rng = load(name), np.random.default_rng(0)
    place = rng.random(values.shape).argsort(axis=1)
    values[place >= rng.integers(6, 21, (len(values), 1))] = np.nan
    basis, k = fc.BSpline(3, 6), len(np.unique(truth))
    calls = {
        "default": {},
        "K given: default": {"k": k},
        "K given: EM": {"k": k, "method": "em"},
    }
    return {tool: ari(truth, fit(basis, values, **call).labels) for tool, call in calls.items()}


def thinned(parallel):
    return table(NAMES, parallel(map(delayed(thinned_scores), NAMES)), each_set=False)


def weather(parallel):
    frame = pd.read_csv(FOLDER / "canadian_weather.csv")
    formulas = [f"temp ~ fourier(day, {h}, 365) | station" for h in (3, 5, 7, 9, 12, 15)]
    formulas.append("temp ~ s(day, period=365) | station")
    fits = parallel(delayed(fit)(f, frame, seed=seed) for f in formulas for seed in range(3))
    pairs = [ari(a.labels, b.labels) for a, b in combinations(fits, 2)]
    yield {
        "fits": len(fits),
        "K": ", ".join(map(str, sorted({each.k for each in fits}))),
        "mean ARI between two": f"{np.mean(pairs):.2f}",
        "lowest": f"{min(pairs):.2f}",
    }


if __name__ == "__main__":
    studies = {
        each.__name__: each for each in (ucr, wider, subsamples, steadiness, thinned, weather)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    for chosen in arguments.studies:
        print_table(chosen, studies[chosen](Parallel(arguments.jobs)))
