"""Numerical steps that the families share, and the roughness penalties that they solve with.

The M-step for the means is one linear system for all clusters, as they may have coefficients
in common. Each cluster's unknowns are its *local* ones, and then the *common* ones.

A smooth term adds (λ / 2) |R μ_k + e|² to that problem for each cluster, or once if it is
common. It is a normal prior, and λ maximises the likelihood with the means integrated out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array

_RIDGE = 1e-12  # of the mean of a diagonal
_LEEWAY = 1e8  # λ stays within this factor of the information, where it has had its effect


# The linear system of all clusters


def solve_stacked(
    normal: Array, target: Array, n_local: int, weights: Array, penalty: Array | None = None
) -> Array:
    """Minimise Σ_k w_k (x_k' N_k x_k - 2 b_k' x_k), where all x_k have the same last entries.

    `normal` is (K, d, d) and `target` (K, d); the first `n_local` entries of x_k are
    local. A cluster whose curves all end early leaves directions undetermined: a
    tiny ridge sets them to 0, the pooled fit. Any `penalty` is added to `normal`.
    """
    size = normal.shape[-1]
    normal = _regularised(normal, penalty)
    if n_local == size:
        return np.linalg.solve(normal, target[..., None])[..., 0]
    corner = np.tensordot(weights, normal[:, n_local:, n_local:], 1)
    return _solve_by_elimination(normal[:, :n_local], corner, target, weights)


def solve_bordered(rows: Array, corner: Array, target: Array, penalty: Array) -> Array:
    """`solve_stacked` with equal weights, and without a common block for each cluster.

    That saves memory where the common entries are many. `rows` has the local rows of each N_k,
    and `corner` the sum of their common blocks.
    """
    k, n_local, _ = rows.shape
    local = slice(n_local)
    common = slice(n_local, None)
    rows = rows.copy()
    rows[..., local] = _regularised(rows[..., local], penalty[local, local])
    if not corner.size:
        return np.linalg.solve(rows, target[..., None])[..., 0]
    rows[..., common] += penalty[local, common]
    corner = _regularised(corner[None], k * penalty[common, common])[0]
    return _solve_by_elimination(rows, corner, target, np.ones(k))


def _solve_by_elimination(rows: Array, corner: Array, target: Array, weights: Array) -> Array:
    """The common entries from their Schur complement, and then each cluster's local ones."""
    k, n_local, _ = rows.shape
    n_common = len(corner)
    # The target rides along as the last column.
    border = np.concatenate([rows[..., n_local:], target[:, :n_local, None]], axis=2)
    solved = np.linalg.solve(rows[..., :n_local], border)
    weighted = (weights[:, None, None] * border[..., :-1]).reshape(k * n_local, n_common)
    explained = weighted.T @ solved.reshape(k * n_local, n_common + 1)

    complement = corner - explained[:, :-1]
    common = np.linalg.solve(complement, weights @ target[:, n_local:] - explained[:, -1])
    solution = np.empty(target.shape)
    solution[:, n_local:] = common
    solution[:, :n_local] = solved[..., -1] - solved[..., :-1] @ common
    return solution


def stacked_inverse(normal: Array, n_local: int, penalty: Array) -> Array:
    """Each x_k's block, (K, d, d), in the inverse of `solve_stacked`'s whole system."""
    normal = _regularised(normal, penalty)
    local = slice(n_local)
    common = slice(n_local, None)
    local_inverse = np.zeros(normal.shape)
    local_inverse[:, local, local] = np.linalg.inv(normal[:, local, local])
    # How each x_k follows a change in the common entries.
    follow = np.eye(normal.shape[1])[:, common] - local_inverse @ normal[..., common]
    complement = (normal[:, common] @ follow).sum(axis=0)
    return local_inverse + follow @ np.linalg.inv(complement) @ follow.mT


def _regularised(normal: Array, penalty: Array | None) -> Array:
    """(K, d, d) matrices plus a tiny ridge and any penalty."""
    size = normal.shape[-1]
    normal = normal.copy()
    diagonal = normal.reshape(len(normal), -1)[:, :: size + 1]  # a view
    diagonal += _RIDGE / size * diagonal.sum(axis=1, keepdims=True) + 1e-100
    if penalty is None:
        return normal
    # A penalty that dwarfs the data would round away the directions that it leaves free.
    diagonal += np.finfo(float).eps * np.trace(penalty, axis1=-2, axis2=-1)[..., None]
    return normal + penalty


# Small steps


@cache
def identity(size: int) -> Array:
    """A read-only identity matrix; making one anew costs as much as a small product."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def sweep(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    """Overwrite (g, r, r, n) matrices A with A⁻¹, and (K, r, n) vectors b with A⁻¹b.

    Returns b'A⁻¹b, (K, n), and log |A|, (g, n). Gauss-Jordan steps over the long last
    axis beat LAPACK's call for each small matrix. b is eliminated alongside, because
    multiplying it by the inverse would lose all precision when there is little noise.
    """
    groups, rank, _, n = matrices.shape
    form = np.zeros(vectors.shape[::2])
    pivots = np.empty((rank, groups, n))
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
        np.multiply(column[:, :, None], row[:, None], out=update)
        matrices -= update
        matrices[:, j] = row
    # Logarithms are slow, and a product of a few pivots cannot overflow.
    log_determinant = np.zeros((groups, n))
    for j in range(0, rank, 8):
        log_determinant += np.log(pivots[j : j + 8].prod(axis=0))
    return form, log_determinant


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
    is_positive = values > 1e-10 * values[:, -1:]
    squares = is_positive * along**2 / np.where(is_positive, values, 1)
    return squares.sum(axis=1), is_positive.sum(axis=1)


def squared_distances(first: Array, second: Array) -> Array:
    """Between the rows of (n, d) and (m, d) points, (n, m)."""
    centre = first.mean(axis=0)  # far from the origin, the products would cancel
    first = first - centre
    second = second - centre
    return np.vecdot(first, first)[:, None] + np.vecdot(second, second) - 2 * first @ second.T


def by_length(function: Callable[[Array], Array], m: Array) -> Array:
    """A costly function of the curves' lengths, which take few values; (n,) or (1,)."""
    if len(m) == 0:
        return function(m)
    low = int(m.min())
    high = int(m.max())
    if high - low >= len(m):
        return function(m)
    if high == low:
        return function(m[:1])
    return function(np.arange(low, high + 1.0))[m.astype(int) - low]


# Roughness penalties


class SmoothTerm(NamedTuple):
    """R, (rank, P), whose largest singular value is 1; and e, (rank,)."""

    root: Array
    offset: Array
    is_common: bool

    @classmethod
    def of(cls, root: Array, offset: Array, is_common: bool) -> "SmoothTerm":
        """With independent rows, and the largest singular value divided out."""
        left, values, right = np.linalg.svd(root, full_matrices=False)
        largest = values[0]
        kept = values > 1e-10 * largest
        root = values[kept, None] * right[kept] / largest
        offset = offset @ left[:, kept] / largest
        return cls(root, offset, is_common)

    def blind_to(self, directions: Array) -> "SmoothTerm":
        """With the least penalty that a move along the (P, q) orthonormal directions allows."""
        left, values, _ = np.linalg.svd(self.root @ directions)
        kept = left[:, np.count_nonzero(values > 1e-10) :]
        return self._replace(root=kept.T @ self.root, offset=self.offset @ kept)

    def share(self, k: int) -> float:
        """The part of it that each of k clusters bears."""
        return 1 / k if self.is_common else 1.0


@dataclass(frozen=True, eq=False)
class Roughness:
    """The smooth terms of a model, with their weights λ; and any `ridge` Γ, (P, P).

    That adds μ'Γμ / 2 for each cluster, and tr(L'ΓL) / 2 for each covariance.
    """

    terms: tuple[SmoothTerm, ...]
    weights: Array
    ridge: Array | None = None

    def penalty(self, mean: Array, loadings: Array) -> float:
        """Of (K, P) means and (g, P, r) loadings."""
        total = self.weights @ self._squares(mean)
        if self.ridge is not None:
            total += np.vdot(mean @ self.ridge, mean) + self.of_loadings(loadings).sum()
        return float(total / 2)

    def of_loadings(self, loadings: Array) -> Array:
        """tr(L'ΓL), (g,)."""
        if self.ridge is None:
            return np.zeros(len(loadings))
        return (self.ridge @ loadings * loadings).sum(axis=(1, 2))

    def quadratic(self, k: int) -> tuple[Array, Array]:
        """Λ, (P, P), and b, (P,), such that one of k clusters bears μ'Λμ / 2 + b'μ."""
        matrices = []
        vectors = []
        for weight, term in zip(self.weights, self.terms, strict=True):
            weighted = weight * term.share(k) * term.root.T
            matrices.append(weighted @ term.root)
            vectors.append(weighted @ term.offset)
        matrix = np.sum(matrices, axis=0)
        if self.ridge is not None:
            matrix = matrix + self.ridge
        return matrix, np.sum(vectors, axis=0)

    def blind_to(self, directions: Array) -> "Roughness":
        """Leave the means free in the directions in which curves deviate from them.

        Moving a mean there costs little likelihood, so a penalty would push it away from its
        curves.
        """
        return replace(self, terms=tuple(term.blind_to(directions) for term in self.terms))

    def penalised(self, mean: Array, score: Array) -> tuple[Array, Array]:
        """A (K, d) score at (K, P) means, less the penalty's; and the penalty's Hessian."""
        size = score.shape[1]
        matrix, linear = self.quadratic(len(mean))
        gradient = mean @ matrix + linear
        return score - gradient[:, :size], matrix[:size, :size]

    def lost_df(self, information: Array, n_specific: int) -> Array:
        """λ tr(V R'R) by term and cluster, where V is the means' penalised covariance.

        `information` is that of each cluster's first d coefficients, (K, d, d).
        """
        k, size, _ = information.shape
        matrix, _ = self.quadratic(k)
        covariance = stacked_inverse(information, n_specific, matrix[:size, :size])
        traces = []
        for term in self.terms:
            root = term.root[:, :size]
            traces.append(((root @ covariance) * root).sum(axis=(1, 2)) * term.share(k))
        return self.weights[:, None] * traces

    def estimated(self, mean: Array, information: Array, n_specific: int) -> "Roughness":
        """New weights by Fellner and Schall's iteration (Wood and Fasiolo 2017).

        `mean` must be the penalised maximum, around which the likelihood is taken to be
        quadratic. Each step sets λ = (rank - lost df) / |Rμ + e|², summed over clusters.
        """
        k, size, _ = information.shape
        # The right side of the unpenalised normal equations. At the penalised maximum, the
        # likelihood's gradient equals the penalty's.
        matrix, linear = self.quadratic(k)
        gradient = mean @ matrix + linear
        target = (information @ mean[:, :size, None])[..., 0] + gradient[:, :size]
        ranks = np.array([len(term.root) * k * term.share(k) for term in self.terms])
        typical = np.trace(information.mean(axis=0)) / size

        # From a λ that has flattened the means, the iteration could not come back.
        current = replace(self, weights=np.minimum(self.weights, typical))
        mean = mean.copy()
        for _ in range(50):
            matrix, linear = current.quadratic(k)
            mean[:, :size] = solve_stacked(
                information,
                target - linear[:size],
                n_specific,
                np.ones(k),
                matrix[:size, :size],
            )
            lost_df = current.lost_df(information, n_specific).sum(axis=1)
            weights = np.maximum(ranks - lost_df, 1e-9) / (self._squares(mean) + 1e-300)
            weights = np.clip(weights, typical / _LEEWAY, typical * _LEEWAY)
            weights = np.where(ranks > 0, weights, self.weights)
            has_settled = np.allclose(weights, current.weights, rtol=0.01, atol=0)
            current = replace(self, weights=weights)
            if has_settled:
                break
        return current

    def _squares(self, mean: Array) -> Array:
        """|Rμ + e|² of each term, summed over the clusters."""
        squares = []
        for term in self.terms:
            roughness = mean @ term.root.T + term.offset
            squares.append((roughness**2).sum() * term.share(len(mean)))
        return np.array(squares)
