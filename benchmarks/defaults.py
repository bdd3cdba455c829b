"""The plainest call of every family and feature on real data, beside the Gaussian default.

python benchmarks/defaults.py [families] [features]

FDACLUST_DATA names a folder with toronto.csv, paquid.csv, canadian_weather.csv, and ucr/ and
groups/ as in groups.py. Each call counts with its least time of two, on an idle machine.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from labelled import FOLDER, load
from report import print_table
from scenarios import read_labelled
from speed import in_turn, timed

import fdaclust as fc


def read(name):
    return pd.read_csv(FOLDER / f"{name}.csv")


def responses():
    """Each data set and formula, with the families that suit it."""
    toronto, paquid = read("toronto"), read("paquid")
    yield "Toronto", "count ~ s(age) | id", toronto, ["poisson", "negbin", "zip"]
    offended = toronto.assign(any=np.sign(toronto["count"]))
    yield "Toronto", "any ~ s(age) | id", offended, ["binomial"]
    yield "paquid", "HIER ~ s(age) | ID", paquid, ["ordinal"]
    yield "paquid", "MMSE ~ s(age) | ID", paquid, [fc.families.Censored(upper=30)]
    yield "paquid", "CESD ~ s(age) | ID", paquid, ["t", "transformed"]


def compared(reference, calls):
    """The cells of each call: its seconds, their multiple of the reference's, and any K."""
    easy = in_turn([reference], 3)[0]
    for call in calls:
        (result, first), second = timed(call, 1), in_turn([call], 1)[0]
        yield {
            "K": getattr(result, "k", ""),
            "seconds": f"{min(first, second):.2g}",
            "times the reference": f"{min(first, second) / easy:.2g}",
        }


def families():
    """The reference is the same call without a family."""
    for name, formula, data, own in responses():
        plain = partial(fc.regmix, formula, data)
        rows = compared(plain, [partial(plain, family=each) for each in own])
        for family, row in zip(own, rows, strict=True):
            yield {"data": name, "formula": formula.split(" |")[0], "family": family} | row


def pairs():
    """Each reference and its name, with the calls that are compared to it."""
    pbc, line = fc.datasets.load_pbcseq().to_long(), "log(bili) ~ year + (year | id)"
    death, liver = "Surv(futime / 365.25, status == 2) ~ 1", "hepato ~ year + (year | id)"
    on_pbc = partial(fc.regmix, data=pbc)
    calls = {
        "with death as an event": partial(on_pbc, [line, death]),
        "with albumin": partial(on_pbc, [line, "albumin ~ year + (year | id)"]),
        "with `serial='ar1'`": partial(on_pbc, line, serial="ar1"),
        "binomial slopes for hepato": partial(on_pbc, liver, family="binomial"),
    }
    yield "pbcseq, random lines", partial(on_pbc, line), calls

    on_weather = partial(fc.regmix, data=read("canadian_weather"))
    both = [f"{y} ~ s(day, period=365) | station" for y in ("temp", "precip")]
    calls = {"with precipitation": partial(on_weather, both)}
    yield "temperature", partial(on_weather, both[0]), calls
    harmonic, smooth = (
        partial(on_weather, f"temp ~ {term} * region | station", k=1)
        for term in ("fourier(day, 7, period=365)", "s(day, period=365)")
    )
    yield "temperature, `fourier() * region`", harmonic, {"`s() * region`": smooth}

    values, classes = load("CBF")
    curves = fc.FunctionalData.from_wide(values)
    known = curves.to_long().assign(kind=np.repeat(classes, values.shape[1]))
    plain = partial(fc.regmix, "y ~ s(t)", curves)
    calls = {f"`align='{kind}'`": partial(plain, align=kind) for kind in ("shift", "elastic")}
    calls["`classify`"] = partial(fc.classify, "y ~ s(t)", known, classes="kind")
    calls |= {f"`{f.__name__}`": partial(f, curves) for f in (fc.register, fc.fpca, fc.depth)}
    yield "CBF", plain, calls

    values = read_labelled(FOLDER / "groups" / "k16_2.npz")[0]
    thinned = np.where(np.random.default_rng(0).random(values.shape) < 0.3, values, np.nan)
    calls = {"30% of the points": partial(fc.regmix, thinned)}
    yield f"{len(values)} curves in 16 groups", partial(fc.regmix, values), calls


def features():
    for reference, easy, calls in pairs():
        for name, row in zip(calls, compared(easy, calls.values()), strict=True):
            yield {"reference": reference, "call": name} | row


if __name__ == "__main__":
    warnings.simplefilter("ignore", fc.FdaclustWarning)
    studies = {each.__name__: each for each in (families, features)}
    for chosen in sys.argv[1:] or studies:
        print_table(chosen, studies[chosen]())
