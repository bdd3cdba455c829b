"""What a formula gives beside the design: offsets, trials, bounds, and a family's own terms."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.design.estimability import standardiser
from fdaclust.design.specification import Specification
from fdaclust.errors import ModelError
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Factor, Numeric, Rows, learn_factors
from fdaclust.formula.matrix import ModelMatrix

TRIALS = "(trials)"  # a column that stands for the sum of successes and failures


@dataclass(frozen=True, eq=False)
class Extras:
    """`trials` is a response such as cbind(a, b), or empty.

    Where its columns are not known, as for a mean curve, there are `usual_trials`. `auxiliary`
    is the family's own formula, which `scaling` standardises.
    """

    offsets: tuple[str, ...]
    trials: str
    usual_trials: float
    auxiliary: ModelMatrix
    scaling: Array
    bounds: tuple[str, ...] = ()

    @classmethod
    def learn(cls, spec: Specification, rows: Rows, counts: Array, n: int) -> Self:
        response, usual = Expression(spec.formula.response), 1.0
        if has_trials := response.outer_function == "cbind":
            usual = float(np.quantile(response.trials(rows.columns), 0.5, method="lower"))
        matrix = ModelMatrix.of(spec.auxiliary, learn_factors(spec.auxiliary, rows, counts, n))
        if matrix.penalties:
            raise ModelError(
                "s() cannot stand in a family's own formula. Use ns() or poly() there."
            )
        scaling = (
            standardiser(matrix, rows, "The family's formula") if len(matrix) else np.eye(0)
        )
        return cls(
            spec.offsets, response.text * has_trials, usual, matrix, scaling, spec.bounds
        )

    @property
    def factors(self) -> tuple[Factor, ...]:
        return *map(Numeric, self.offsets + self.bounds), *self.auxiliary.factors

    def offset_at(self, rows: Rows) -> Array:
        return sum(
            (rows.numbers(Expression(text)) for text in self.offsets), np.zeros(rows.size)
        )

    def bounds_at(self, rows: Rows) -> Array:
        values = [rows.numbers(Expression(text)) for text in self.bounds]
        return np.reshape(values, (len(values), rows.size))

    def trials_at(self, rows: Rows) -> Array:
        if TRIALS in rows.columns:
            return np.asarray(rows.columns[TRIALS], dtype=float)
        if self.trials and set(Expression(self.trials).variables) <= set(rows.columns):
            return Expression(self.trials).trials(rows.columns)
        return np.full(rows.size, self.usual_trials)
