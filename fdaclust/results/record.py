"""What a fit remembers of how it came about, as plain data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdaclust.control import Control
from fdaclust.core.criteria import criterion
from fdaclust.core.em import Solution
from fdaclust.core.structure import Covariance


class Candidate(NamedTuple):
    """One fitted model, with its log-likelihood in the response's units.

    `objection` is a code, for which `wording` has the words.
    """

    k: int
    rank: int
    shared: bool
    n: int
    loglik: float
    df: float
    entropy: float
    smallest: float
    objection: str = ""
    shrunk: bool = False

    @classmethod
    def of(cls, solution: Solution, scale: float, objection: str = "") -> "Candidate":
        """`scale` is the unit of the response that the solution saw."""
        rank, shared, shrunk = solution.model.covariance
        return cls(
            solution.k,
            int(rank),
            bool(shared),
            solution.n,
            float(solution.loglik - solution.expected.points.sum() * np.log(scale)),
            solution.df,
            float(solution.expected.entropy),
            float(solution.curves.min() / solution.n),
            objection,
            shrunk,
        )

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.rank, self.shared, self.shrunk)

    def criterion(self, name: str) -> float:
        return criterion(name, self.loglik, self.df, self.n, self.entropy)

    @property
    def aic(self) -> float:
        return self.criterion("aic")

    @property
    def bic(self) -> float:
        return self.criterion("bic")

    @property
    def icl(self) -> float:
        return self.criterion("icl")

    @property
    def relative_entropy(self) -> float:
        return 1 - self.entropy / (self.n * float(np.log(self.k))) if self.k > 1 else 1.0


@dataclass(frozen=True)
class Record:
    """The call, the final model, the models compared (the chosen one first), and notes.

    `algorithm` and `kept_because` are codes. `explanation` and `notes` are the sentences that
    the user was told; nothing is decided from them. `groups` labels the clusters, alike if no
    gap parts them; it is empty if the search did not test for gaps. `starts` counts those of
    the chosen model, and those of them that led to its clusters.
    """

    call: str
    method: str
    algorithm: str
    criterion: str
    start: str
    control: Control
    final: Candidate
    candidates: tuple[Candidate, ...]
    kept_because: str
    explanation: str
    notes: tuple[str, ...]
    converged: bool
    n_points: int
    sizes: tuple[float, ...]
    objective: tuple[float, ...]
    penalty: tuple[float, ...]
    groups: tuple[int, ...] = ()
    starts: tuple[int, ...] = ()
    has_sandwich_errors: bool = False


class WholeTable(pd.DataFrame):
    """A DataFrame that prints all its columns, of which pandas would hide the middle ones."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return WholeTable

    def __repr__(self) -> str:
        with pd.option_context("display.max_columns", None):
            return super().__repr__()


def criteria_table(candidates: list[Candidate], covariances: list[str]) -> pd.DataFrame:
    """One row a model, with the figures by which models are compared."""
    names = ["k", "loglik", "df", "n", "entropy", "relative_entropy", "smallest"]
    names += ["aic", "bic", "icl"]
    table = WholeTable({name: [getattr(c, name) for c in candidates] for name in names})
    table.insert(1, "covariance", covariances)
    return table
