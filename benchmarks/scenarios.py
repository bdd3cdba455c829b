"""The data on which accuracy and speed are measured."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import fdaclust as fc

BASIS = fc.BSpline(degree=3, n_knots=4, domain=(0, 1))
GRID = np.linspace(0, 1, 30)
SAMPLINGS = ("grid", "dropout", "sparse")


@dataclass(frozen=True)
class Case:
    """Curves, their model, and what is known: the classes, and the best labels possible."""

    model: object
    curves: fc.FunctionalData
    truth: np.ndarray | None = None
    oracle: np.ndarray | None = None


@dataclass(frozen=True)
class Simulation:
    """Spline coefficients from N(0, s²), with unit noise or with random lines.

    Random lines have an intercept and a slope of sd 1, and noise of sd 0.5.
    """

    k: int
    n: int
    s: float = 2.0
    shares: tuple[float, ...] = ()
    random_lines: bool = False

    def draw(self, sampling, seed):
        """`sampling`: 30 times, the first 5 to 30 of them, or 2 to 12 random ones."""
        rng = np.random.default_rng(seed)
        coefficients = rng.normal(0, self.s, (self.k, 8))
        shares = np.array(self.shares or [1 / self.k] * self.k)
        truth = np.searchsorted(shares.cumsum(), (np.arange(self.n) + 0.5) / self.n)
        low, high = {"grid": (30, 30), "dropout": (5, 30), "sparse": (2, 12)}[sampling]
        lengths = rng.integers(low, high + 1, self.n)
        curve = np.repeat(np.arange(self.n), lengths)
        starts = lengths.cumsum() - lengths
        t = GRID[np.arange(len(curve)) - starts[curve]]
        t = rng.uniform(size=len(t)) if sampling == "sparse" else t
        means = BASIS.design_matrix(t) @ coefficients.T
        noise = 0.5 if self.random_lines else 1.0
        y = rng.normal(means[np.arange(len(t)), truth[curve]], noise)
        lines = np.column_stack([np.ones(len(t)), t]) * self.random_lines
        y += (lines * rng.normal(size=(self.n, 2))[curve]).sum(axis=1)

        # Bayes' rule with the true parameters, by Woodbury's identity.
        residuals = y[:, None] - means
        gram = np.add.reduceat(lines[:, :, None] * lines[:, None], starts)
        cross = np.add.reduceat(lines[:, :, None] * residuals[:, None], starts)
        explained = cross * np.linalg.solve(gram + noise**2 * np.eye(2), cross)
        distance = np.add.reduceat(residuals**2, starts) - explained.sum(axis=1)
        oracle = (np.log(shares) - distance / (2 * noise**2)).argmax(axis=1)
        curves = fc.FunctionalData.from_long({"id": curve, "t": t, "y": y})
        return Case(BASIS, curves, truth, oracle)


SIMULATIONS = {
    "10 clusters": Simulation(10, 1000),
    "20 clusters": Simulation(20, 2000),
    "90/7/3%": Simulation(3, 1000, 1.5, (0.9, 0.07, 0.03)),
    "1 cluster, random lines": Simulation(1, 300, random_lines=True),
    "3 clusters, random lines": Simulation(3, 300, random_lines=True),
    "30 curves": Simulation(3, 30),
}

CONTAMINATIONS = {
    "noise": lambda rng, t, y: rng.normal(0, 10, len(t)),
    "spike": lambda rng, t, y: y + 30 * (np.arange(len(t)) == rng.integers(len(t))),
    "shift": lambda rng, t, y: y + rng.choice([-1, 1]) * rng.uniform(10, 30),
    "shape": lambda rng, t, y: y + BASIS.design_matrix(t) @ rng.normal(0, 10, 8),
}


def contaminate(case, kind, seed):
    """The curves with 2% of them made wild, and which those are."""
    rng, frame = np.random.default_rng([seed, 1]), case.curves.to_long()
    wild = rng.permutation(len(case.curves)) < len(case.curves) // 50
    for curve in np.flatnonzero(wild):
        rows = frame["id"] == curve
        t, y = frame.loc[rows, ["t", "y"]].to_numpy().T
        frame.loc[rows, "y"] = CONTAMINATIONS[kind](rng, t, y)
    return fc.FunctionalData.from_long(frame), wild


def misspecified(kind, k, seed):
    """600 curves in k clusters, whose deviations no Gaussian model of ours describes."""
    rng, n, m = np.random.default_rng(seed), 600, len(GRID)
    truth = np.arange(n) % k
    means = (rng.normal(0, 2, (k, 8)) @ BASIS.design_matrix(GRID).T)[truth]
    noise = rng.normal(size=(n, m))
    smoother = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(m), range(m))))
    deviations = {
        "t(3) noise": lambda: rng.standard_t(3, (n, m)) / 2,
        "noise level varies by curve": lambda: noise * rng.lognormal(0, 0.4, (n, 1)),
        "noise level varies by cluster": lambda: noise * np.linspace(0.5, 2, k)[truth, None],
        "autocorrelated noise": lambda: noise @ smoother.T,
        "uniform levels": lambda: noise + rng.uniform(-1.5, 1.5, (n, 1)),
        "skewed levels": lambda: noise + rng.gamma(4, 0.5, (n, 1)),
    }
    curves = fc.FunctionalData.from_wide(means + deviations[kind](), GRID)
    return Case(BASIS, curves, truth)


MISFITS = (
    "t(3) noise",
    "noise level varies by curve",
    "noise level varies by cluster",
    "autocorrelated noise",
    "uniform levels",
    "skewed levels",
)


def read_labelled(path):
    """A (curve, time) matrix and its classes."""
    with np.load(path) as stored:
        return stored["y"].astype(float), stored["z"]


def labelled(model, curves):
    return Case(model, curves, curves.dataset["label"].values)


def breiman(knots, seed):
    return labelled(fc.BSpline(3, knots), fc.datasets.make_waveform(500, seed=seed))


def other_phonemes():
    """The last 200 of each class, which the paper does not use."""
    curves = fc.datasets.fetch_phoneme(400)
    labels = pd.Series(curves.dataset["label"].values)
    return curves.isel(labels.groupby(labels).cumcount().to_numpy() >= 200)


def real_cases():
    """Real data by name. Those that are not bundled are read from FDACLUST_DATA."""
    pbcseq, formula = fc.datasets.load_pbcseq(), "log(bili) ~ ns(year, df=3)"
    cases = {
        "pbcseq, first 156": Case(formula, pbcseq.isel(slice(156))),
        "pbcseq": Case(formula, pbcseq),
    }
    folder = Path(os.environ.get("FDACLUST_DATA", "."))
    try:
        waves = np.loadtxt(folder / "waveform.data", delimiter=",")
        bone = pd.read_csv(folder / "bone.csv")
        phonemes = fc.datasets.fetch_phoneme
        cases |= {
            "phonemes, 1,000": labelled(fc.BSpline(3, 7), phonemes()),
            "phonemes, the other 1,000": labelled(fc.BSpline(3, 7), other_phonemes()),
            "phonemes, 2,000": labelled(fc.BSpline(3, 7), phonemes(400)),
            "yeast": labelled(fc.BSpline(3, 7), fc.datasets.fetch_yeast()),
            "satellite": Case(fc.BSpline(1, 8), fc.datasets.fetch_satellite()),
        }
    except (OSError, fc.DataError) as error:
        print(f"Skipped the data that are not bundled: {error}")
        return cases
    for n in (500, 5000):
        curves = fc.FunctionalData.from_wide(waves[:n, :-1])
        cases[f"waveform.data, {n:,}"] = Case(fc.BSpline(3, 3), curves, waves[:n, -1])
    bone = fc.FunctionalData.from_long(bone, "idnum", "age", "spnbmd")
    cases["bone, first 130"] = Case("spnbmd ~ bs(age, df=4)", bone.isel(slice(130)))
    cases["bone"] = Case("spnbmd ~ bs(age, df=4)", bone)
    return cases
