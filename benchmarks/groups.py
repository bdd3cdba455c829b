"""Does the default count real groups? Samples of real classes that lie far apart.

python benchmarks/groups.py [drawn] [uneven] [given] [single] [--first-seed N] [--kept SHARE]

FDACLUST_DATA names a folder with ucr/NAME.npz and ucr_more/NAME.npz, labelled sets of the UCR
archive, from which "drawn" and "uneven" take their classes; and with groups/*.npz, the fixed
samples of "given". Each file holds a (curve, time) matrix `y` and the classes `z`.
"""

import argparse
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import fit
from joblib import Parallel, delayed
from report import print_table
from scenarios import read_labelled

import fdaclust as fc

FOLDER = Path(os.environ.get("FDACLUST_DATA", "."))
KS = (1, 2, 3, 5, 8, 12, 16, 20)
POINTS, WIDEST = 64, 0.3  # the second bounds a class's mean squared spread


@cache
def tight_classes():
    """The classes of little spread, with each curve at 64 points and standardised."""
    found = []
    for path in sorted(FOLDER.glob("ucr*/*.npz")):
        values, classes = read_labelled(path)
        old, new = np.linspace(0, 1, values.shape[1]), np.linspace(0, 1, POINTS)
        values = np.array([np.interp(new, old, curve) for curve in values])
        values -= values.mean(axis=1, keepdims=True)
        values /= values.std(axis=1, keepdims=True)
        found += [values[classes == each] for each in np.unique(classes)]
    return [each for each in found if spread(each) < WIDEST]


def spread(curves):
    return curves.var(axis=0).mean()


def are_apart(first, second):
    distance = np.mean((first.mean(axis=0) - second.mean(axis=0)) ** 2)
    return distance > 2 * max(spread(first), spread(second))


def draw(k, seed, fewest=15, most=150):
    """k classes, perhaps reversed or negated, whose means lie over two spreads apart.

    With `most` over 150, sizes are even in their logarithms. A class that is too small is then
    filled up by `enlarged`.
    """
    rng, pool = np.random.default_rng([k, seed, most]), tight_classes()
    pool, groups = [each for each in pool if len(each) >= fewest], []
    while len(groups) < k:
        curves = pool[rng.integers(len(pool))][:, :: rng.choice([-1, 1])] * rng.choice([-1, 1])
        if most > 150:
            curves = enlarged(curves, round(fewest * (most / fewest) ** rng.random()), rng)
        else:
            curves = rng.permutation(curves)[: rng.integers(fewest, most + 1)]
        if all(are_apart(curves, other) for other in groups):
            groups.append(curves)
    return np.vstack(groups), np.repeat(np.arange(k), list(map(len, groups)))


def enlarged(curves, size, rng):
    """`size` curves. Any beyond the class's own are drawn from its normal approximation."""
    more = max(size - len(curves), 0)
    centre = curves.mean(axis=0)
    mixed = rng.normal(size=(more, len(curves))) @ (curves - centre) / np.sqrt(len(curves))
    return np.vstack([rng.permutation(curves)[:size], centre + mixed])


def hdbscan(values):
    """With a least size of 10; noise goes to the cluster of its nearest curve."""
    from scipy.spatial.distance import cdist
    from sklearn.cluster import HDBSCAN

    labels = HDBSCAN(min_cluster_size=10, copy=True).fit_predict(values)
    if (known := labels >= 0).any():
        return labels[known][cdist(values, values[known]).argmin(axis=1)]
    return labels


def ward(values):
    """Ward's tree, cut where the silhouette is largest."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import cdist
    from sklearn.metrics import silhouette_score

    tree, distances = linkage(values, "ward"), cdist(values, values)
    cuts = [fcluster(tree, k, "maxclust") for k in range(2, min(31, len(values)))]
    return max(cuts, key=lambda cut: silhouette_score(distances, cut, metric="precomputed"))


def scores(values, truth, kept):
    """The peers need whole curves, so they get thinned ones interpolated."""
    seen = np.where(np.random.default_rng(0).random(values.shape) < kept, values, np.nan)
    whole = pd.DataFrame(seen).interpolate(axis=1, limit_direction="both").to_numpy()
    result, k = fit(None, seen), len(np.unique(truth))
    found = {"default": result.labels.values, "HDBSCAN": hdbscan(whole), "Ward": ward(whole)}
    rows = [
        (k, tool, len(np.unique(labels)), fc.adjusted_rand_index(truth, labels))
        for tool, labels in found.items()
    ]
    return rows, k == 1 and not result.separated.any()


def table(samples, options):
    results = Parallel(options.jobs)(delayed(scores)(*each, options.kept) for each in samples)
    rows = [row for each, _ in results for row in each]
    frame = pd.DataFrame(rows, columns=["truth", "tool", "k", "ari"])
    for tool, own in frame.groupby("tool", sort=False):
        several, single = own[own["truth"] > 1], own[own["truth"] == 1]
        right = (several["k"] - several["truth"]).abs() <= 0.15 * several["truth"]
        whole = sum(one for _, one in results) if tool == "default" else sum(single["k"] == 1)
        yield {
            "tool": tool,
            "K within 15%": f"{right.sum()}/{len(several)}",
            "mean ARI": f"{several['ari'].mean():.3f}",
            "one class, no gap": f"{whole}/{len(single)}",
            **{
                f"K of {k}": f"{each.min()} to {each.max()}"
                for k, each in own.groupby("truth")["k"]
                if k in (2, 8, 20)
            },
        }


def drawn(options, *sizes):
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    return table([draw(k, seed, *sizes) for k in KS for seed in seeds], options)


def uneven(options):
    return drawn(options, 8, 1000)


def given(options):
    return table(map(read_labelled, sorted(FOLDER.glob("groups/*.npz"))), options)


def is_called_distinct(kind, n, kept, seed):
    """Of one population: levels of some distribution, or one bump at even delays."""
    rng, t = np.random.default_rng([n, seed]), np.linspace(0, 1, 30)
    if kind == "delays":
        means = 4 * np.exp(-(((t - rng.uniform(0.2, 0.8, (n, 1))) / 0.08) ** 2))
    else:
        means = 4 * getattr(rng, kind)(size=(n, 1))
    values = rng.normal(means, rng.choice([0.1, 0.3, 1]), (n, len(t)))
    values[rng.random(values.shape) > kept] = np.nan
    return bool(fit(None, values).separated.any())


def single(options):
    for kind in ("uniform", "exponential", "lognormal", "delays"):
        row = {"one population of": kind}
        for n in (30, 100, 600):
            tasks = (delayed(is_called_distinct)(kind, n, options.kept, s) for s in range(40))
            row[f"{n} curves"] = f"{sum(Parallel(options.jobs)(tasks))}/40"
        yield row


if __name__ == "__main__":
    studies = {each.__name__: each for each in (drawn, uneven, given, single)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--kept", type=float, default=1, help="the share of points to keep")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    for chosen in arguments.studies:
        print_table(chosen, studies[chosen](arguments))
