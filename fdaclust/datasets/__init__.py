"""Curves to learn and test with: bundled, simulated, or downloaded on request.

Every function returns `FunctionalData`. Where the true class is known it is the
covariate `label`, so `curves.dataset["label"]` has one entry a curve.

The `load_` functions read small real data sets that ship with the package, and the `make_`
functions draw the paper's simulations. The `fetch_` functions give the paper's real data.
Their terms of redistribution are unknown, so none is bundled. They are read from the folder
named by the environment variable FDACLUST_DATA, or else downloaded once to the user's cache.
Either way their checksums are verified.
"""

import hashlib
import os
from pathlib import Path

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access
from fdaclust.curves.columns import variable
from fdaclust.errors import DataError, check_choice, check_count

__all__ = [
    "fetch_phoneme",
    "fetch_satellite",
    "fetch_yeast",
    "load_chickweight",
    "load_elecdemand",
    "load_epil",
    "load_ohio",
    "load_pbcseq",
    "load_sleepstudy",
    "make_three_classes",
    "make_waveform",
]

_SOURCE = (
    "https://raw.githubusercontent.com/fchamroukhi/uRMix_m/"
    "0e6a7411e36e376a2165bd1ce677879388ab58a4/Functional_data_examples/"
)
_SHA256 = {
    "phonemes/npfda-phoneme.dat": (
        "882105c09d75dc811f0342c45cf9377f78e85f7f4b79824a07fdf0a0a76c48fe"
    ),
    "norm_cellcycle_384_17.mat": (
        "b0bd640d0aa0ca583600ab21d4ac8086290308aeb159cf601a13fd1272220b57"
    ),
    "satellite/npfda-sat.dat": (
        "035a2204ff560a70dad1404148e5ca56a480b4220f1140d4e83f663a9cd0f84a"
    ),
}


# Bundled data


def load_chickweight() -> FunctionalData:
    """Weights in grams of 50 chicks on four diets (Crowder and Hand 1990).

    Returns
    -------
    FunctionalData
        A curve for each chick.

    Examples
    --------
    >>> fc.datasets.load_chickweight().names
    Names(id='Chick', time='Time', value='weight')
    """
    frame = _read_bundled("chickweight.csv").astype({"Diet": "category"})
    return FunctionalData.from_long(frame, "Chick", "Time", "weight")


def load_elecdemand() -> FunctionalData:
    """Electricity demand in GW of Victoria, Australia, on each day of 2014.

    A curve is a day, named by its date, with 48 half-hourly values. Its covariates are
    `workday` and `max_temperature`, Melbourne's in °C. Data: the Australian Energy Market
    Operator and the Bureau of Meteorology, as prepared by Hyndman and Athanasopoulos.

    Returns
    -------
    FunctionalData
        A curve for each day.

    Examples
    --------
    >>> fc.datasets.load_elecdemand().names
    Names(id='id', time='hour', value='demand')
    """
    frame = _read_bundled("elecdemand.csv").melt(
        ["id", "workday", "max_temperature"], var_name="hour", value_name="demand"
    )
    frame = frame.astype({"hour": float}).sort_values(["id", "hour"], ignore_index=True)
    return FunctionalData.from_long(frame, "id", "hour", "demand")


def load_epil() -> FunctionalData:
    """Seizures of 59 people with epilepsy in four fortnights (Thall and Vail 1990).

    `trt` is progabide or placebo. `base` counts the seizures in the eight weeks before, and
    `lbase` is its centred logarithm.

    Returns
    -------
    FunctionalData
        A curve for each patient.

    Examples
    --------
    >>> fc.datasets.load_epil().names
    Names(id='subject', time='period', value='y')
    """
    return FunctionalData.from_long(_read_bundled("epil.csv"), "subject", "period", "y")


def load_ohio() -> FunctionalData:
    """Whether 537 children wheezed, at four yearly visits (Fitzmaurice and Laird 1993).

    `age` is 0 at nine years, and `smoke` is 1 if the mother smoked.

    Returns
    -------
    FunctionalData
        A curve for each child.

    Examples
    --------
    >>> fc.datasets.load_ohio().names
    Names(id='id', time='age', value='resp')
    """
    return FunctionalData.from_long(_read_bundled("ohio.csv"), "id", "age", "resp")


def load_pbcseq() -> FunctionalData:
    """Serum bilirubin of 312 patients of the Mayo Clinic's trial (Murtaugh et al. 1994).

    Time is `year`, which is `day` / 365.25. `status` is 0 for censored, 1 for
    transplanted and 2 for dead.

    Returns
    -------
    FunctionalData
        A curve for each patient.

    Examples
    --------
    >>> fc.datasets.load_pbcseq().names
    Names(id='id', time='year', value='bili')
    """
    frame = _read_bundled("pbcseq.csv")
    frame["year"] = frame["day"] / 365.25
    return FunctionalData.from_long(frame, "id", "year", "bili")


def load_sleepstudy() -> FunctionalData:
    """Reaction times in ms of 18 people deprived of sleep (Belenky et al. 2003).

    Returns
    -------
    FunctionalData
        A curve for each person.

    Examples
    --------
    >>> fc.datasets.load_sleepstudy().names
    Names(id='Subject', time='Days', value='Reaction')
    """
    return FunctionalData.from_long(
        _read_bundled("sleepstudy.csv"), "Subject", "Days", "Reaction"
    )


def _read_bundled(name: str) -> pd.DataFrame:
    here = Path(__file__).resolve().parent
    # A wheel carries the files beside this module; a checkout, at its top.
    folder = here / "data" if (here / "data").is_dir() else here.parents[1] / "data"
    return pd.read_csv(folder / name)


# The paper's simulations


def make_three_classes(n: int = 100, *, seed: int = 0) -> FunctionalData:
    """Three damped waves in shares of 40, 30 and 30%: 50 points, noise of sd 0.1.

    Parameters
    ----------
    n
        The number of curves.
    seed
        The same seed gives the same result.

    Returns
    -------
    FunctionalData
        With the class as `label`.

    Examples
    --------
    >>> np.bincount(fc.datasets.make_three_classes().dataset["label"])[1:]
    array([40, 30, 30])
    """
    t = np.linspace(0, 1, 50)
    means = np.array(
        [
            0.8 + 0.5 * np.exp(-1.5 * t) * np.sin(1.3 * np.pi * t),
            0.5 + 0.8 * np.exp(-t) * np.sin(0.9 * np.pi * t),
            1.0 + 0.5 * np.exp(-t) * np.sin(1.2 * np.pi * t),
        ]
    )
    check_count("n", n, 1)
    quantiles = (np.arange(n) + 0.5) / n
    classes = np.searchsorted([0.4, 0.7], quantiles)
    noise = np.random.default_rng(seed).normal(0, 0.1, (n, len(t)))
    return _with_labels(means[classes] + noise, t, classes + 1)


def make_waveform(n: int = 500, *, u: str = "curve", seed: int = 0) -> FunctionalData:
    """Waveforms: each class blends two of three triangles by a uniform u, plus noise.

    `u="curve"` is Breiman's benchmark, with one u for each curve; even a classifier
    trained on the labels errs about 14%. `u="point"` draws u anew at every point,
    which is the far easier problem behind the paper's error of 2.5%.

    Parameters
    ----------
    n
        The number of curves.
    u
        "curve" or "point": how often u is drawn.
    seed
        The same seed gives the same result.

    Returns
    -------
    FunctionalData
        With the class as `label`.

    Examples
    --------
    >>> fc.datasets.make_waveform(30, u="point").domain
    (1.0, 21.0)
    """
    check_choice("u", u, ["curve", "point"])
    check_count("n", n, 1)
    rng = np.random.default_rng(seed)
    t = np.arange(1.0, 22)
    peaks = np.array([[11], [15], [7]])
    triangles = np.maximum(6 - np.abs(t - peaks), 0)

    classes = rng.integers(3, size=n)
    # The classes blend the triangles 0 and 1, 1 and 2, and 0 and 2.
    first = triangles[[0, 1, 0]][classes]
    second = triangles[[1, 2, 2]][classes]
    draws_per_curve = len(t) if u == "point" else 1
    blend = rng.uniform(size=(n, draws_per_curve))
    values = blend * first + (1 - blend) * second + rng.normal(size=first.shape)
    return _with_labels(values, t, classes + 1)


def _with_labels(values: Array, times: Array, labels: Array) -> FunctionalData:
    """Curves on one grid, with the covariate `label`."""
    curves = FunctionalData.from_wide(values, times)
    return access.assigned(curves, {"label": variable("curve", labels)})


# The paper's real data


def fetch_phoneme(n_per_class: int = 200) -> FunctionalData:
    """Log-periodograms of five phonemes at 150 frequencies; up to 400 of each.

    The paper uses the first 200 of each. Data: Hastie, Buja and Tibshirani (1995),
    as prepared by Ferraty and Vieu (2003).

    Parameters
    ----------
    n_per_class
        The number of curves of each phoneme.

    Returns
    -------
    FunctionalData
        With the phoneme as `label`.

    Examples
    --------
    >>> len(fc.datasets.fetch_phoneme())  # doctest: +SKIP
    1000
    """
    check_count("n_per_class", n_per_class, 1, 400)
    table = np.loadtxt(_locate("phonemes/npfda-phoneme.dat"))
    classes = table[:, -1].astype(int) - 1
    rows = np.concatenate([np.flatnonzero(classes == c)[:n_per_class] for c in range(5)])
    phonemes = np.array(["sh", "iy", "dcl", "aa", "ao"], dtype=object)
    return _with_labels(table[rows, :-1], np.arange(1.0, 151), phonemes[classes[rows]])


def fetch_yeast() -> FunctionalData:
    """Expression of 384 yeast genes at 17 times, labelled by five phases of the cycle.

    Data: Cho et al. (1998), as standardised by Yeung et al. (2001).

    Returns
    -------
    FunctionalData
        With the phase as `label`.

    Examples
    --------
    >>> len(fc.datasets.fetch_yeast())  # doctest: +SKIP
    384
    """
    from scipy.io import loadmat

    table = loadmat(_locate("norm_cellcycle_384_17.mat"))["Y"]
    return _with_labels(table[:, 1:], np.arange(1.0, 18), table[:, 0].astype(int))


def fetch_satellite() -> FunctionalData:
    """472 radar echoes of the Topex/Poseidon satellite over the Amazon, unlabelled.

    Data: Frappart (2003).

    Returns
    -------
    FunctionalData
        A curve for each echo.

    Examples
    --------
    >>> len(fc.datasets.fetch_satellite())  # doctest: +SKIP
    472
    """
    table = np.loadtxt(_locate("satellite/npfda-sat.dat"))
    return FunctionalData.from_wide(table, np.arange(1.0, 71))


def _locate(path: str) -> Path:
    """A verified copy of the file that has this path in the paper's repository."""
    name = path.rpartition("/")[2]
    url = _SOURCE + path
    folder = os.environ.get("FDACLUST_DATA")
    if not folder:
        return _download(url, name, _SHA256[path])
    local = Path(folder).expanduser() / name
    if not local.is_file():
        raise DataError(
            f"FDACLUST_DATA names {folder}, which has no {name}. Put {url} there, or "
            "unset the variable to download it."
        )
    if hashlib.sha256(local.read_bytes()).hexdigest() != _SHA256[path]:
        raise DataError(f"{local} has the wrong checksum. Replace it with {url}.")
    return local


def _download(url: str, name: str, checksum: str) -> Path:
    import pooch

    try:
        return Path(pooch.retrieve(url, checksum, name, pooch.os_cache("fdaclust")))
    except (OSError, ValueError) as error:
        raise DataError(
            f"Could not download and verify {url} ({error}). Save it in a folder, and "
            "name that folder in the environment variable FDACLUST_DATA."
        ) from error
