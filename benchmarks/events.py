"""Events and random slopes: R's values, and simulations of coverage, calibration and dropout.

python benchmarks/events.py [references] [coverage] [calibration] [dropout]

FDACLUST_DATA names a folder with paquid.csv. SAMPLES sets the size of the simulations.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from report import print_table

import fdaclust as fc

SAMPLES = int(os.environ.get("SAMPLES", "300"))
CURVE, EFFECTS, SHARE = "y ~ t + (1 | id)", {"x": 0.5, "z": -0.4}, 0.4


def references():
    """Against lcmm 2.2.1 and GLMMadaptive 0.9-1, whose seconds were measured in another run."""
    paquid = pd.read_csv(Path(os.environ["FDACLUST_DATA"]) / "paquid.csv")
    paquid, pbc = paquid.query("agedem > age_init"), fc.datasets.load_pbcseq().to_long()
    dementia = [
        "normMMSE ~ age65 + I(age65^2) + CEP + (age65 + I(age65^2) | ID)",
        "Surv(age_init, agedem, dem) ~ CEP + male",
    ]
    death = ["log(bili) ~ year + (year | id)", "Surv(futime / 365.25, status == 2) ~ 1"]
    seizures, liver = "y ~ period + lbase + (period | subject)", "hepato ~ year + (year | id)"
    for name, model, data, options, loglik, seconds in [
        ("paquid, 1 class", dementia, paquid, {}, -9449.079, 4.6),
        ("paquid, 2 classes", dementia, paquid, {"k": 2, "common": "CEP"}, -9337.187, 12.5),
        ("pbcseq, 1 class", death, pbc, {}, -2037.772, 0.5),
        ("pbcseq, 2 classes", death, pbc, {"k": 2}, -1919.839, 1.8),
        (
            "epil, slopes",
            seizures,
            fc.datasets.load_epil(),
            {"family": "poisson"},
            -659.44,
            5.3,
        ),
        (
            "hepato, slopes",
            liver,
            pbc.dropna(subset="hepato"),
            {"family": "binomial"},
            -986.926,
            17,
        ),
    ]:
        times = []
        for _ in range(3):
            start = time.perf_counter()
            fit = fc.regmix(model, data, **{"k": 1, "shared": True} | options)
            times.append(time.perf_counter() - start)
        yield {
            "model": name,
            "logLik": f"{fit.loglik:.3f}",
            "R's": f"{loglik:.3f}",
            "seconds": f"{min(times):.2f}",
            "times as fast": f"{seconds / min(times):.1f}",
        }


def cohort(seed, n=400, late=False, competing=False, gap=1.0):
    """The frailer class starts higher, rises, and has its events three times as soon."""
    rng = np.random.default_rng(seed)
    ill, x, z = rng.random(n) < SHARE, rng.normal(size=n), rng.integers(0, 2, n)
    ratio = np.exp(EFFECTS["x"] * x + EFFECTS["z"] * z)
    first = np.where(ill, 4, 12) * (rng.exponential(size=n) / ratio) ** (1 / 1.5)
    other = rng.exponential(15, n) if competing else np.full(n, np.inf)
    times = np.array([rng.uniform(6, 10, n), first, other])
    people = pd.DataFrame(
        {"id": range(n), "ill": ill, "x": x, "z": z, "level": rng.normal(0, 0.6, n)}
    )
    people = people.assign(
        end=times.min(0), cause=times.argmin(0), entry=late * rng.uniform(0, 3, n)
    )
    frame = people.query("entry < end").merge(pd.DataFrame({"visit": range(8)}), how="cross")
    frame = frame.assign(t=frame["entry"] + frame["visit"]).query("t < end")
    return frame.assign(
        y=rng.normal(frame["level"] + gap * frame["ill"] * (1 + 0.4 * frame["t"]), 0.7)
    )


def over_samples(function, count=SAMPLES):
    def quietly(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fc.FdaclustWarning)
            return function(seed)

    return Parallel(n_jobs=-1)(delayed(quietly)(seed) for seed in range(count))


def coverage():
    for name, options, family in [
        ("Weibull", {}, None),
        ("piecewise", {}, "piecewise"),
        ("delayed entry", {"late": True}, None),
        ("competing risks", {"competing": True}, None),
    ]:

        def covers(seed, options=options, family=family):
            entry, causes = (
                "entry, " * ("late" in options),
                [1, 2][: 1 + ("competing" in options)],
            )
            events = [f"Surv({entry}end, cause == {c}) ~ x + z" for c in causes]
            fit = fc.regmix(
                [CURVE, *events], cohort(seed, **options), k=2, shared=True, family=family
            )
            event, truth = list(fit.responses.values())[1], np.array(list(EFFECTS.values()))
            lower, upper = event.conf_int().values[0].T
            frail = fit.responses["y"].mean_curves([1]).values.argmax()
            band = event.survival([3], at={"x": 0, "z": 0}).isel(cluster=frail, time=0)
            alive = np.exp(-((3 / 4) ** 1.5) - 3 / 15 * ("competing" in options))
            return [
                *((lower < truth) & (truth < upper)),
                bool(band["lower"] < alive < band["upper"]),
            ]

        shares = [f"{each:.1%}" for each in np.mean(over_samples(covers), axis=0)]
        yield {"model": name} | dict(
            zip(["ratio of x", "of z", "survival"], shares, strict=True)
        )


def calibration():
    """Of new subjects at risk at time 2, whom no censoring reaches within 3 more."""

    def predicted(seed):
        fit = fc.regmix([CURVE, "Surv(end, cause) ~ x + z"], cohort(seed), k=2, shared=True)
        new = cohort(seed + 10**6, 2000).query("end > 2")
        people = new.groupby("id").first()
        risk = fit.risk(new, 2, 3).to_pandas().squeeze()
        return pd.DataFrame(
            {"risk": risk, "event": (people["end"] <= 5) & (people["cause"] == 1)}
        )

    found = pd.concat(over_samples(predicted, 20))
    means = found.groupby(pd.qcut(found["risk"], 10, labels=range(1, 11)), observed=True).mean()
    for name, column in [("predicted", "risk"), ("observed", "event")]:
        yield {"decile": name} | {str(j): f"{x:.3f}" for j, x in means[column].items()}


def dropout():
    """The event is now the dropout, and the classes overlap."""

    def shares(seed):
        frame = cohort(seed, gap=0.6)
        fits = [
            fc.regmix(formulas, frame, k=2, shared=True)
            for formulas in ([CURVE, "Surv(end, cause) ~ x + z"], CURVE)
        ]
        frail = [f.responses["y"].mean_curves([2]).values.argmax() for f in fits]
        return [f.proportions.values[k] for f, k in zip(fits, frail, strict=True)]

    errors = np.array(over_samples(shares, SAMPLES // 3)) - SHARE
    for name, own in zip(["with the dropout", "without"], errors.T, strict=True):
        yield {
            "fit": name,
            "bias": f"{own.mean():.3f}",
            "RMS error": f"{np.sqrt(np.mean(own**2)):.3f}",
        }


if __name__ == "__main__":
    for study in (references, coverage, calibration, dropout):
        if study.__name__ in (sys.argv[1:] or [study.__name__]):
            print_table(study.__name__, study())
