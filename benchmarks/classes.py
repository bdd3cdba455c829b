"""The classifier beside scikit-learn's, on the labelled sets.

python benchmarks/classes.py [whole] [thinned] [few_labels] [partial] [--each]

FDACLUST_DATA is as in labelled.py. Every other curve of each class is fitted, and the rest
judged.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from labelled import FOLDER, load
from report import print_table
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier

import fdaclust as fc

NAMES = sorted(path.stem for path in FOLDER.glob("ucr*/*.npz"))
PEERS = {
    "nearest neighbour": lambda: KNeighborsClassifier(1),
    "shrunk LDA": lambda: LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
    "random forest": lambda: RandomForestClassifier(300, random_state=0),
}


def every(step, classes, least=1):
    """Marks every so-manieth curve of each class, and at least its first few."""
    place = pd.Series(classes).groupby(classes).cumcount().to_numpy()
    size = pd.Series(classes).groupby(classes).transform("size").to_numpy()
    return np.where(size > step * (least - 1), place % step == 0, place < least)


def thin(values):
    rng = np.random.default_rng(0)
    place = rng.random(values.shape).argsort(axis=1)
    return np.where(place < rng.integers(6, 21, (len(values), 1)), values, np.nan)


def curves_of(values):
    return fc.FunctionalData.from_wide(values)


def judged(rule, values, truth):
    found = rule.predict_proba(curves_of(values))
    is_right = rule.classes[found.values.argmax(axis=1)] == truth
    is_sure = found.values.max(axis=1) > 0.9
    shares = {"over 0.9": is_sure.mean(), "over 0.9 and right": (is_sure & is_right).mean()}
    return {"fdaclust": is_right.mean(), **shares, "flagged": found["outlier"].values.mean()}


def beside_peers(values, truth):
    fitted, start = every(2, truth), time.perf_counter()
    rule = fc.classify(curves_of(values[fitted]), classes=truth[fitted])
    middle = time.perf_counter()
    fc.regmix(curves_of(values[fitted]))
    row = {
        "seconds": middle - start,
        "time / regmix": (middle - start) / (time.perf_counter() - middle),
    }
    row |= judged(rule, values[~fitted], truth[~fitted]) | {"its own estimate": rule.accuracy}
    filled = pd.DataFrame(values).interpolate(axis=1, limit_direction="both").to_numpy()
    for name, make in PEERS.items():
        peer = make().fit(filled[fitted], truth[fitted])
        row[name] = peer.score(filled[~fitted], truth[~fitted])
    return row


def whole(values, truth):
    return beside_peers(values, truth)


def thinned(values, truth):
    return beside_peers(thin(values), truth)


def few_labels(values, truth):
    """A tenth of the fitted curves keep their class, and at least two of each."""
    fitted = every(2, truth)
    own, classes = values[fitted], truth[fitted]
    kept = every(10, classes, least=2)
    alone = fc.classify(curves_of(own[kept]), classes=classes[kept])
    rule = fc.classify(curves_of(own), classes=np.where(kept, classes, np.nan))
    without = judged(alone, values[~fitted], truth[~fitted])["fdaclust"]
    return judged(rule, values[~fitted], truth[~fitted]) | {"without the unlabelled": without}


def partial(values, truth):
    """Fitted to whole curves, and judged on first halves, or on 6 to 20 points."""
    fitted = every(2, truth)
    rule, new = fc.classify(curves_of(values[fitted]), classes=truth[fitted]), values[~fitted]
    half = np.where(np.arange(new.shape[1]) < new.shape[1] / 2, new, np.nan)
    row = judged(rule, half, truth[~fitted])
    return row | {
        f"thinned: {n}": x for n, x in judged(rule, thin(new), truth[~fitted]).items()
    }


def run(study, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return study(*load(name))


def table(study):
    frame = pd.DataFrame(Parallel(2)(delayed(run)(study, name) for name in NAMES), NAMES)
    summaries = pd.DataFrame({"mean": frame.mean(), "median": frame.median()}).T
    for name, row in pd.concat(
        [frame[: None if "--each" in sys.argv else 0], summaries]
    ).iterrows():
        yield {"set": name} | {column: f"{x:.3f}" for column, x in row.items()}


if __name__ == "__main__":
    studies = {each.__name__: each for each in (whole, thinned, few_labels, partial)}
    for chosen in [each for each in sys.argv[1:] if each != "--each"] or studies:
        print_table(chosen, table(studies[chosen]))
