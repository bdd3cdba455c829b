"""The smoothest functions of a basis, in which curves deviate from their cluster."""

from collections import defaultdict

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.standardisation import Standardisation
from fdaclust.formula.matrix import Column, ModelMatrix


def smoothest(
    fixed: ModelMatrix, deviating: list[int], standardisation: Standardisation, count: int
) -> tuple[Array, Array]:
    """The `count` smoothest combinations of the `deviating` columns, in D's coordinates.

    They are Demmler and Reinsch's (1975): orthonormal, in the order of their roughness. The
    second result also spans their products with covariates, as in `s(t) * group`.
    """
    _, triangle = np.linalg.qr(standardisation.deviation)
    roots = [each.root[:, deviating] @ np.linalg.inv(triangle) for each in fixed.penalties]
    roughness = np.vstack([root / np.linalg.norm(root, 2) for root in roots if root.any()])
    coefficients = np.linalg.solve(triangle, np.linalg.svd(roughness)[2][::-1][:count].T)

    in_time = {fixed.columns[i]: row for i, row in zip(deviating, coefficients, strict=True)}
    of_time = {factor for column in in_time for factor, _ in column}
    products: dict[Column, Array] = defaultdict(lambda: np.zeros((len(fixed), count)))
    for i, column in enumerate(fixed.columns):
        partners = tuple(pair for pair in column if pair[0] not in of_time)
        if (own := tuple(pair for pair in column if pair[0] in of_time)) in in_time:
            products[partners][i] = in_time[own]
    every = np.linalg.solve(standardisation.rotation, np.hstack(list(products.values())))
    left, values, _ = np.linalg.svd(every / (np.linalg.norm(every, axis=0) + 1e-300), False)
    return standardisation.deviation @ coefficients, left[:, values > 1e-8]
