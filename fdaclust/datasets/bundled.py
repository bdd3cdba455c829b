"""Three classic longitudinal data sets that ship with the package."""

from pathlib import Path

import pandas as pd

from fdaclust.curves import FunctionalData


def load_chickweight() -> FunctionalData:
    """Weights in grams of 50 chicks on four diets (Crowder and Hand 1990).

    >>> fc.datasets.load_chickweight().names
    Names(id='Chick', time='Time', value='weight')
    """
    frame = _read("chickweight.csv").astype({"Diet": "category"})
    return FunctionalData.from_long(frame, "Chick", "Time", "weight")


def load_pbcseq() -> FunctionalData:
    """Serum bilirubin of 312 patients of the Mayo Clinic's trial (Murtaugh et al. 1994).

    Time is `year`, which is `day` / 365.25. `status` is 0 for censored, 1 for
    transplanted and 2 for dead.

    >>> fc.datasets.load_pbcseq().names
    Names(id='id', time='year', value='bili')
    """
    frame = _read("pbcseq.csv")
    frame["year"] = frame["day"] / 365.25
    return FunctionalData.from_long(frame, "id", "year", "bili")


def load_sleepstudy() -> FunctionalData:
    """Reaction times in ms of 18 people deprived of sleep (Belenky et al. 2003).

    >>> fc.datasets.load_sleepstudy().names
    Names(id='Subject', time='Days', value='Reaction')
    """
    return FunctionalData.from_long(_read("sleepstudy.csv"), "Subject", "Days", "Reaction")


def _read(name: str) -> pd.DataFrame:
    here = Path(__file__).resolve().parent
    # A wheel carries the files beside this module; a checkout, at its top.
    folder = here / "data" if (here / "data").is_dir() else here.parents[1] / "data"
    return pd.read_csv(folder / name)
