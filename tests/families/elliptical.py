"""Every combination of the elliptical model's parts: how to draw it, and its naive density."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

import fdaclust as fc

KERNELS = {
    None: lambda t, u, _: 0 * t * u,
    "ar1": lambda t, u, scale: np.exp(-np.abs(t - u) / scale),
    "brownian": lambda t, u, _: np.minimum(t, u),
}
FAMILIES = {
    "gaussian": fc.families.Gaussian(),
    "t": fc.families.Student(),
    "transformed": fc.families.Transformed(),
    "transformed t": fc.families.Transformed(tails="t"),
}
COVARIANCES = {
    "own G": ("(t | id)", False),
    "diagonal G": ("(t || id)", True),
    "proportional G": ("(t | id)", "proportional"),
}


class Case(NamedTuple):
    """Each has an offset that no term of the mean can take up."""

    family: str
    serial: str | None
    covariance: str

    @property
    def is_heavy(self):
        return self.family.split()[-1] == "t"

    def draw(self, n, seed=0):
        """Two clusters of random lines, with some tied times."""
        rng, parts = np.random.default_rng(seed), []
        for i in range(n):
            t = np.sort(rng.uniform(0, 3, 8 + i % 7).round(1))
            v = (
                KERNELS[self.serial](t[:, None], t, 0.4)
                + 0.3 * np.eye(len(t))
                + 1
                + np.outer(t, t) / 2
            )
            spread, x = (
                rng.gamma(3, 1 / 3) ** -0.5 if self.is_heavy else 1,
                rng.normal(size=len(t)),
            )
            y = (i % 3 == 0) * (7 + t) + x + spread * rng.multivariate_normal(0 * t, v)
            parts.append(pd.DataFrame({"id": i, "t": t, "x": x, "y": y, "label": i % 3 == 0}))
        frame = pd.concat(parts, ignore_index=True)
        if "transformed" not in self.family:
            return frame
        return frame.assign(y=np.exp(frame["y"] / 8), x=frame["x"] / frame["y"].std())

    def fit(self, frame, **options):
        effects, shared = COVARIANCES[self.covariance]
        call = {"family": FAMILIES[self.family], "serial": self.serial, "shared": shared}
        call |= {"method": "em", "start": frame.groupby("id")["label"].first(), "time": "t"}
        return fc.regmix(f"y ~ t + offset(x) + {effects}", frame, **call | options)


CASES = {
    ", ".join(filter(None, parts)): Case(*parts)
    for parts in product(FAMILIES, KERNELS, COVARIANCES)
}


def mean_and_scale(case, fit, k, rows, tables):
    """A cluster's mean and scale matrix at some rows, from what the fit shows its user."""
    t, group = rows["t"].to_numpy(), "all" if "all" in tables["variance"].index else str(k + 1)
    x = np.vander(t, 2, increasing=True)
    v = x @ fit.random_cov.values[k] @ x.T + fit.sigma.values[k] ** 2 * np.eye(len(t))
    if case.serial:
        reach = (
            case.serial == "ar1" and tables["family"].loc[(group, "AR(1) range"), "estimate"]
        )
        v += tables["variance"].loc[group, "sd"].iloc[-2] ** 2 * KERNELS[case.serial](
            t[:, None], t, reach
        )
    return rows["x"].to_numpy() + x @ fit.params.values[k], v


def transformed(fit, y):
    """H(y) and its slope, by differences; or y itself."""
    if not isinstance(fit.family, fc.families.Transformed):
        return y, np.ones(len(y))
    weights, splines = fit._state.parameters.components.weights, fit.family.transformation
    below, at, above = (weights @ splines.evaluate(y * (1 + h))[0] for h in (-1e-6, 0, 1e-6))
    return at, (above - below) / (2e-6 * y)


def naive_joint(case, fit, frame):
    """log π_k f_k(y_i), (n, K), by SciPy's densities; and each curve's log-likelihood."""
    (h, slope), tables = transformed(fit, frame["y"].to_numpy()), fit.summary().tables
    joint = np.log(fit.proportions.values) * np.ones((frame["id"].nunique(), 1))
    for k in range(fit.k):
        mean, v = mean_and_scale(case, fit, k, frame, tables)
        for i, at in frame.groupby("id").indices.items():
            given = h[at], mean[at], v[np.ix_(at, at)]
            joint[i, k] += np.log(slope[at]).sum() + (
                stats.multivariate_t.logpdf(*given, fit.family.nu)
                if case.is_heavy
                else stats.multivariate_normal.logpdf(*given)
            )
    return joint, logsumexp(joint, axis=1)
