"""The standardised design and response on which the core works, and the way back."""

from dataclasses import dataclass

import numpy as np

from fdaclust._typing import Array
from fdaclust.errors import DataError

_DEPENDENT = 1e-9  # a unit column this near the span of the others adds nothing
_CHUNK = 16_384  # rows


class Dependent(ArithmeticError):
    """A column of the design is a combination of the others."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


@dataclass(frozen=True, eq=False)
class Standardisation:
    """D = [fixed, random] @ rotation, and the core's response is y / scale.

    D's columns are orthonormal in the average curve. The core's means are measured from the fit
    to all curves, whose coefficients are `pooled`. `deviation` holds the columns in which
    curves deviate from their cluster, in D's coordinates.
    """

    rotation: Array
    pooled: Array
    scale: float
    deviation: Array
    mean_length: float = 1.0

    @classmethod
    def learn(
        cls,
        matrix: Array,
        n_fixed: int,
        deviating: list[int],
        y: Array,
        counts: Array,
        within: float,
        n_curves: int,
        must_vary: bool = True,
    ) -> "Standardisation":
        """Rows occur `counts` times, with mean response `y` and sum of squares `within`."""
        triangle = triangular_factor(matrix, y, counts / n_curves)
        columns, response = triangle[:, :-1], triangle[:, -1]
        rotation = np.zeros((matrix.shape[1], n_fixed))
        rotation[:n_fixed] = inverse_of_independent(columns[:n_fixed, :n_fixed])
        if matrix.shape[1] > n_fixed:
            # Random effects may reach outside the span of the fixed ones.
            norms = np.linalg.norm(columns[:, n_fixed:], axis=0) + 1e-300
            _, values, right = np.linalg.svd(columns[n_fixed:, n_fixed:] / norms)
            beyond = (right.T / norms[:, None] / np.maximum(values, _DEPENDENT))[
                :, values > 100 * _DEPENDENT
            ]
            inside = rotation[:n_fixed] @ columns[:n_fixed, n_fixed:] @ beyond
            rotation = np.hstack([rotation, np.vstack([-inside, beyond])])
        pooled = np.zeros(rotation.shape[1])
        pooled[:n_fixed] = response[:n_fixed]

        total = counts.sum()
        residual = (n_curves * response[n_fixed:] @ response[n_fixed:] + within) / total
        overall = (counts @ (y - counts @ y / total) ** 2 + within) / total
        if must_vary and not (1e-13 * np.abs(y).max()) ** 2 < overall < np.inf:
            raise DataError(
                "The response is constant (or beyond the range of floats), so there is "
                "nothing to cluster. Check that it is the right column."
            )
        # When one curve fits all data exactly, the residual is rounding error.
        scale = float(np.sqrt(max(residual, 1e-10 * overall)))
        deviation = (columns @ rotation).T @ columns[:, deviating]
        return cls(rotation, pooled, scale, deviation, total / n_curves)


def triangular_factor(matrix: Array, y: Array, weights: Array) -> Array:
    """The square R of a weighted QR of [matrix, y], taken a chunk of rows at a time."""
    triangle = np.zeros((matrix.shape[1] + 1,) * 2)
    for start in range(0, len(y), _CHUNK):
        rows = slice(start, start + _CHUNK)
        chunk = np.column_stack([matrix[rows], y[rows]]) * np.sqrt(weights[rows, None])
        triangle = np.asarray(np.linalg.qr(np.vstack([chunk, triangle]), mode="r"))
    return triangle * np.where(np.diag(triangle) < 0, -1, 1)[:, None]


def inverse_of_independent(triangle: Array) -> Array:
    """Invert an upper triangle, or raise `Dependent` for its first redundant column."""
    norms = np.linalg.norm(triangle, axis=0) + 1e-300
    unit = triangle / norms
    if np.linalg.svd(unit, compute_uv=False)[-1] < _DEPENDENT:
        lengths = np.abs(np.diag(unit))
        raise Dependent(int(np.argmax(lengths <= max(lengths.min(), _DEPENDENT))))
    return np.linalg.inv(unit) / norms[:, None]
