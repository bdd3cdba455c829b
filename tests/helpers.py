"""Data and references that several tests use."""

import json
import re
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import fdaclust as fc

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
R = json.loads((FIXTURES / "from_r.json").read_text())
BASIS = fc.BSpline(3, 4, domain=(0, 1))


def crossing(seed=0):
    """Ten curves y = t and ten y = 9 - t at t = 0..9, as a long table."""
    t = np.tile(np.arange(10.0), 20)
    ids = np.repeat(np.arange(20), 10)
    y = np.where(ids < 10, t, 9 - t) + np.random.default_rng(seed).normal(0, 0.3, 200)
    return pd.DataFrame({"id": ids, "t": t, "y": y})


CROSSING_TRUTH = np.arange(20) // 10


def lines(n=40, ragged=True, seed=0, gap=3.0, effects=1.0):
    """Two clusters of bent lines with random intercepts and slopes, and covariates."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, 9, n) if ragged else np.full(n, 6)
    ids = np.repeat(np.arange(n), lengths)
    t = rng.uniform(size=len(ids)) if ragged else np.tile(np.linspace(0, 1, 6), n)
    x, group = rng.normal(size=n), rng.choice(["a", "b"], n)
    label = (rng.logistic(size=n) < x).astype(int)
    u = effects * rng.normal(size=(n, 2))
    y = gap * label[ids] * (1 + t) + t**2 + u[ids, 0] + u[ids, 1] * t
    y += rng.normal(0, 0.3 + 0.2 * label[ids])
    columns = {"id": ids, "t": t, "y": y, "x": x[ids], "g": group[ids]}
    return pd.DataFrame(columns | {"label": label[ids]})


def splines(sizes, seed=0, spread=2.0, random_lines=False):
    """A matrix of curves around random spline means, and their clusters."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 30)
    truth = np.repeat(np.arange(len(sizes)), sizes)
    means = rng.normal(0, spread, (len(sizes), 8)) @ BASIS.design_matrix(t).T
    values = rng.normal(means[truth], 0.5 if random_lines else 1.0)
    if random_lines:
        values += rng.normal(size=(len(truth), 2)) @ [np.ones(30), t]
    return values, truth


def on_unit_grid(values):
    return fc.FunctionalData.from_wide(values, np.linspace(0, 1, values.shape[1]))


def same_partition(first, second):
    return fc.adjusted_rand_index(first, second) == 1


@contextmanager
def ignoring(category=fc.FdaclustWarning):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def run_python_of(page):
    """Run the code blocks of a Markdown page, and give what they define."""
    namespace = {"__name__": "__main__"}
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(code, namespace)
    return namespace


@cache
def released_recipes():
    """What the released recipes for a basis and a family define."""
    namespace = {"__name__": "__main__"}
    exec((ROOT / "tests" / "release" / "recipes_163f9e4.txt").read_text("utf-8"), namespace)
    return namespace


def heavy_curves(n, m=60, gaps=0.0, seed=0):
    """Two clusters of smooth curves with heavy tails, on a grid; and the clusters."""
    rng, t, truth = np.random.default_rng(seed), np.linspace(0, 1, m), np.arange(n) % 2
    waves = np.cos(np.pi * np.outer(np.arange(12), t)) / (1 + np.arange(12)[:, None]) ** 1.5
    scores = rng.normal(size=(n, 12)) / np.sqrt(rng.gamma(3, 1 / 3, (n, 1)))
    values = 6 * np.outer(truth, np.sin(6 * t)) + scores @ waves
    values += rng.normal(size=(n, m)) * rng.lognormal(-3, 0.5, (n, 1))
    return on_unit_grid(np.where(rng.random((n, m)) < gaps, np.nan, values)), truth


def cohort(n=200, seed=0):
    """One population with skewed levels, seen at 2 to 7 irregular visits."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n), rng.integers(2, 8, n))
    t = rng.uniform(0, 10, len(ids))
    level, slope = rng.lognormal(0, 0.4, n), rng.normal(0, 0.02, n)
    noise = 0.08 * rng.standard_t(4, len(ids)) * rng.lognormal(0, 0.4, n)[ids]
    y = 10 * (level[ids] + (0.05 + slope[ids]) * t + noise)
    return pd.DataFrame({"id": ids, "t": t, "y": y})


def warped_bumps(seed=0, n=90, kept=1.0, spread=0.7):
    """Two bumps of three kinds at varying speeds: curves, kinds, and the times of the shape."""
    rng, kind, t = np.random.default_rng(seed), np.arange(n) % 3, np.linspace(0, 1, 60)
    speed = rng.normal(0, spread, (n, 1)) + 1e-9
    u = np.expm1(speed * t) / np.expm1(speed)
    heights = np.array([(1, 1), (1, 0.6), (0.6, 1)])[kind] * rng.normal(1, 0.06, (n, 2))
    y = sum(
        heights[:, [j]] * np.exp(-(((u - c) / 0.06) ** 2)) for j, c in enumerate([0.35, 0.65])
    )
    y = np.where(rng.random(y.shape) < kept, y + rng.normal(0, 0.03, y.shape), np.nan)
    return fc.FunctionalData.from_wide(y, t), kind, u


def two_dense(n=120, seed=0):
    """Two responses with one large level in common, whose difference alone parts two groups."""
    rng, group, t = np.random.default_rng(seed), np.arange(n) % 2, np.linspace(0, 1, 25)
    level, slope = rng.normal(size=(2, n, 1))
    noise = 0.1 * rng.normal(size=(2, n, 25)) * rng.lognormal(0, 0.5, (n, 1))
    a, b = level + 0.5 * slope * t, level + 1.2 * group[:, None] + 0.5 * slope * t**2
    columns = {"a": (a + noise[0]).ravel(), "b": 50 * (b + noise[1]).ravel()}
    return pd.DataFrame({"id": np.repeat(range(n), 25), "t": np.tile(t, n), **columns}), group
