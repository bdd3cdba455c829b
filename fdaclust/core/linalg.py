"""Numerical steps that the families share, and roughness penalties with their weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array

# --- Small numerical steps that the families share.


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


# --- Roughness penalties on the clusters' means, and how their weights are estimated.
#
# A smooth term adds (λ / 2) |R μ_k + e|² for each cluster, or once if it is common. It is
# a normal prior, and λ maximises the likelihood with the means integrated out.
#
# Where curves deviate from their mean, moving that mean costs little likelihood, so a penalty
# would push it away from its curves. It is therefore left free in those directions.


_LEEWAY = 1e8  # λ stays within this factor of the information, where it has had its effect


class SmoothTerm(NamedTuple):
    """R, (rank, P), whose largest singular value is 1; and e, (rank,)."""

    root: Array
    offset: Array
    is_common: bool

    @classmethod
    def of(cls, root: Array, offset: Array, is_common: bool) -> "SmoothTerm":
        """With independent rows, and the largest singular value divided out."""
        left, values, right = np.linalg.svd(root, full_matrices=False)
        kept, unit = values > 1e-10 * values[0], values[0]
        return cls(
            values[kept, None] * right[kept] / unit, offset @ left[:, kept] / unit, is_common
        )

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
        pairs = [
            (w * t.share(k) * t.root.T, t)
            for w, t in zip(self.weights, self.terms, strict=True)
        ]
        matrix = np.sum([a @ t.root for a, t in pairs], axis=0)
        linear = np.sum([a @ t.offset for a, t in pairs], axis=0)
        return matrix if self.ridge is None else matrix + self.ridge, linear

    def blind_to(self, directions: Array) -> "Roughness":
        return replace(self, terms=tuple(each.blind_to(directions) for each in self.terms))

    def penalised(self, mean: Array, score: Array) -> tuple[Array, Array]:
        """A (K, d) score at (K, P) means, less the penalty's; and the penalty's Hessian."""
        (matrix, linear), size = self.quadratic(len(mean)), score.shape[1]
        return score - (mean @ matrix + linear)[:, :size], matrix[:size, :size]

    def lost_df(self, information: Array, n_specific: int) -> Array:
        """λ tr(V R'R) by term and cluster, where V is the means' penalised covariance.

        `information` is that of each cluster's first d coefficients, (K, d, d).
        """
        k, size, _ = information.shape
        covariance = stacked_inverse(
            information, n_specific, self.quadratic(k)[0][:size, :size]
        )
        traces = [
            ((t.root[:, :size] @ covariance) * t.root[:, :size]).sum(axis=(1, 2)) * t.share(k)
            for t in self.terms
        ]
        return self.weights[:, None] * traces

    def estimated(self, mean: Array, information: Array, n_specific: int) -> "Roughness":
        """New weights by Fellner and Schall's iteration (Wood and Fasiolo 2017).

        `mean` must be the penalised maximum, around which the likelihood is taken to be
        quadratic. Each step sets λ = (rank - lost df) / |Rμ + e|², summed over clusters.
        """
        k, size, _ = information.shape
        matrix, linear = self.quadratic(k)
        target = (information @ mean[:, :size, None])[..., 0] + (mean @ matrix + linear)[
            :, :size
        ]
        ranks = np.array([len(t.root) * k * t.share(k) for t in self.terms])
        typical = np.trace(information.mean(axis=0)) / size
        # From a λ that has flattened the means, the iteration could not come back.
        current, mean = replace(self, weights=np.minimum(self.weights, typical)), mean.copy()
        for _ in range(50):
            matrix, linear = current.quadratic(k)
            mean[:, :size] = solve_stacked(
                information,
                target - linear[:size],
                n_specific,
                np.ones(k),
                matrix[:size, :size],
            )
            left = np.maximum(
                ranks - current.lost_df(information, n_specific).sum(axis=1), 1e-9
            )
            weights = np.clip(
                left / (self._squares(mean) + 1e-300), typical / _LEEWAY, typical * _LEEWAY
            )
            weights = np.where(ranks > 0, weights, self.weights)
            current, before = replace(self, weights=weights), current.weights
            if np.allclose(weights, before, rtol=0.01, atol=0):
                break
        return current

    def _squares(self, mean: Array) -> Array:
        return np.array(
            [((mean @ t.root.T + t.offset) ** 2).sum() * t.share(len(mean)) for t in self.terms]
        )
