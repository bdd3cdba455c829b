"""Small numerical steps that the families share."""

from collections.abc import Callable
from functools import cache

import numpy as np

from fdaclust._typing import Array

_RIDGE = 1e-12


@cache
def identity(size: int) -> Array:
    """A read-only identity matrix; making one anew costs as much as a small product."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def solve_stacked(
    normal: Array, target: Array, n_local: int, weights: Array, penalty: Array | None = None
) -> Array:
    """Minimise Σ_k w_k (x_k' N_k x_k - 2 b_k' x_k), where all x_k share their tail.

    `normal` is (K, d, d) and `target` (K, d); the first `n_local` entries of x_k are
    its own. A cluster whose curves all end early leaves directions undetermined: a
    tiny ridge sets them to 0, the pooled fit. Any `penalty` is added to `normal`.
    """
    size = normal.shape[-1]
    normal = _regularised(normal, penalty)
    if n_local == size:
        return np.linalg.solve(normal, target[..., None])[..., 0]
    corner = np.tensordot(weights, normal[:, n_local:, n_local:], 1)
    return _eliminated(normal[:, :n_local], corner, target, weights)


def solve_bordered(rows: Array, corner: Array, target: Array, penalty: Array) -> Array:
    """`solve_stacked` with equal weights, for a long tail, of which one block then serves.

    `rows` has the first rows of each N_k, and `corner` the sum of their blocks for the tail.
    """
    (k, n_local, _), rows = rows.shape, rows.copy()
    own, tail = slice(n_local), slice(n_local, None)
    rows[..., own] = _regularised(rows[..., own], penalty[own, own])
    if not corner.size:
        return np.linalg.solve(rows, target[..., None])[..., 0]
    rows[..., tail] += penalty[own, tail]
    corner = _regularised(corner[None], k * penalty[tail, tail])[0]
    return _eliminated(rows, corner, target, np.ones(k))


def _eliminated(rows: Array, corner: Array, target: Array, weights: Array) -> Array:
    """The tail from its Schur complement, and then each cluster's own entries."""
    k, n_local, _ = rows.shape
    border = np.concatenate([rows[..., n_local:], target[:, :n_local, None]], axis=2)
    local = np.linalg.solve(rows[..., :n_local], border)
    weighted = (weights[:, None, None] * border[..., :-1]).reshape(k * n_local, len(corner))
    taken = weighted.T @ local.reshape(k * n_local, len(corner) + 1)
    solution = np.empty(target.shape)
    solution[:, n_local:] = tail = np.linalg.solve(
        corner - taken[:, :-1], weights @ target[:, n_local:] - taken[:, -1]
    )
    solution[:, :n_local] = local[..., -1] - local[..., :-1] @ tail
    return solution


def stacked_inverse(normal: Array, n_local: int, penalty: Array) -> Array:
    """Each x_k's block, (K, d, d), in the inverse of `solve_stacked`'s whole system."""
    normal, own, tail = _regularised(normal, penalty), slice(n_local), slice(n_local, None)
    inverse = np.zeros(normal.shape)
    inverse[:, own, own] = np.linalg.inv(normal[:, own, own])
    follow = np.eye(normal.shape[1])[:, tail] - inverse @ normal[..., tail]
    return inverse + follow @ np.linalg.inv((normal[:, tail] @ follow).sum(axis=0)) @ follow.mT


def _regularised(normal: Array, penalty: Array | None) -> Array:
    normal, size = normal.copy(), normal.shape[-1]
    diagonal = normal.reshape(len(normal), -1)[:, :: size + 1]
    diagonal += _RIDGE / size * diagonal.sum(axis=1, keepdims=True) + 1e-100
    if penalty is None:
        return normal
    # A penalty that dwarfs the data would round away the directions that it leaves free.
    diagonal += np.finfo(float).eps * np.trace(penalty, axis1=-2, axis2=-1)[..., None]
    return normal + penalty


def sweep(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    """Overwrite (g, r, r, n) matrices A with A⁻¹, and (K, r, n) vectors b with A⁻¹b.

    Returns b'A⁻¹b, (K, n), and log |A|, (g, n). Gauss-Jordan steps over the long last
    axis beat LAPACK's call for each small matrix. b is eliminated alongside, because
    multiplying it by the inverse would lose all precision when there is little noise.
    """
    groups, rank, _, n = matrices.shape
    form, pivots = np.zeros(vectors.shape[::2]), np.empty((rank, groups, n))
    update = np.empty(matrices.shape)
    for j, pivot in enumerate(pivots):
        np.maximum(matrices[:, j, j], 1e-30, out=pivot)
        column = matrices[:, :, j].copy()
        solved = vectors[:, j] / pivot
        form += solved * vectors[:, j]
        vectors -= column * solved[:, None]
        vectors[:, j] = solved
        matrices[:, :, j] = 0
        matrices[:, j, j] = 1
        row = matrices[:, j] / pivot[:, None]
        matrices -= np.multiply(column[:, :, None], row[:, None], out=update)
        matrices[:, j] = row
    # Logarithms are slow, and a product of a few pivots cannot overflow.
    products = (pivots[j : j + 8].prod(axis=0) for j in range(0, rank, 8))
    return form, sum((np.log(each) for each in products), np.zeros((groups, n)))


def inverse_root(matrices: Array) -> Array:
    """W with W' A W = I where A is informative, and 0 in the other directions."""
    values, vectors = np.linalg.eigh(matrices)
    informative = values > 1e-8 * values[..., -1:]
    scale = informative / np.sqrt(np.where(informative, values, 1))
    return vectors * scale[..., None, :]


def normalise_log(joint: Array) -> tuple[Array, Array, float]:
    """Turn (K, n) log weights into probabilities, overwriting them.

    Also returns the log of each column's sum, and the probabilities' total entropy.
    """
    peak = joint.max(axis=0)
    joint -= peak
    np.maximum(joint, -100, out=joint)  # subnormal numbers would slow every product
    probabilities = np.exp(joint)
    total = probabilities.sum(axis=0)
    probabilities *= 1 / total
    log_total = np.log(total)
    entropy = log_total.sum() - np.vdot(probabilities, joint)
    return probabilities, peak + log_total, max(float(entropy), 0.0)


def square_along(values: Array, along: Array) -> tuple[Array, Array]:
    """c'A⁺c and the rank of A, (n,), from its ascending eigenvalues and c along their vectors.

    With A = Z'Z and c = Z'y, that is the square of y's projection on Z, and its dimension.
    """
    counts = values > 1e-10 * values[:, -1:]
    return (counts * along**2 / np.where(counts, values, 1)).sum(axis=1), counts.sum(axis=1)


def squared_distances(first: Array, second: Array) -> Array:
    """Between the rows of (n, d) and (m, d) points, (n, m)."""
    centre = first.mean(axis=0)  # far from the origin, the products would cancel
    first, second = first - centre, second - centre
    return np.vecdot(first, first)[:, None] + np.vecdot(second, second) - 2 * first @ second.T


def by_length(function: Callable[[Array], Array], m: Array) -> Array:
    """A costly function of the curves' lengths, which take few values; (n,) or (1,)."""
    low, high = (int(m.min()), int(m.max())) if len(m) else (0, 0)
    if high - low >= len(m):
        return function(m)
    if high == low:
        return function(m[:1])
    return function(np.arange(low, high + 1.0))[m.astype(int) - low]
