"""What a fit remembers of how it came about, as plain data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdaclust.control import Control
from fdaclust.core.em import Solution
from fdaclust.core.parameters import Covariance


class Candidate(NamedTuple):
    """One fitted model, with its log-likelihood in the response's units."""

    k: int
    rank: int
    shared: bool
    n: int
    loglik: float
    df: int
    entropy: float
    smallest: float
    objection: str = ""

    @classmethod
    def of(cls, solution: Solution, scale: float, objection: str = "") -> "Candidate":
        rank, shared = solution.model.covariance
        return cls(
            solution.k,
            int(rank),
            bool(shared),
            solution.n,
            float(solution.loglik - solution.expected.points.sum() * np.log(scale)),
            int(solution.df),
            float(solution.expected.entropy),
            float(solution.curves.min() / solution.n),
            objection,
        )

    @property
    def covariance(self) -> Covariance:
        return Covariance(self.rank, self.shared)

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.df

    @property
    def bic(self) -> float:
        return -2 * self.loglik + self.df * float(np.log(self.n))

    @property
    def icl(self) -> float:
        return self.bic + 2 * self.entropy

    @property
    def relative_entropy(self) -> float:
        return 1 - self.entropy / (self.n * float(np.log(self.k))) if self.k > 1 else 1.0


@dataclass(frozen=True)
class Record:
    """The call, the final model, the models compared (the chosen one first), and notes."""

    call: str
    method: str
    criterion: str
    start: str
    control: Control
    final: Candidate
    candidates: tuple[Candidate, ...]
    explanation: str
    notes: tuple[str, ...]
    converged: bool
    n_points: int
    sizes: tuple[float, ...]
    objective: tuple[float, ...]
    penalty: tuple[float, ...]


def criteria_table(candidates: list[Candidate], covariances: list[str]) -> pd.DataFrame:
    """One row a model, with the figures by which models are compared."""
    # pandas hides the middle of a wide table, so the criteria go last.
    names = ["k", "loglik", "df", "n", "entropy", "relative_entropy", "smallest"]
    names += ["aic", "bic", "icl"]
    table = pd.DataFrame({name: [getattr(c, name) for c in candidates] for name in names})
    table.insert(1, "covariance", covariances)
    return table
