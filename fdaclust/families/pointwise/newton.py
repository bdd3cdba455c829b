"""What Newton's method needs: the points, and the derivatives of a cluster's log density.

A family gives the derivatives of each point in its linear predictors, as `Terms`. The chain
rule takes them to the parameters, through each predictor's *design*: its gradient in them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import CACHED_VALUES, Columns, Points
from fdaclust.core.normal.statistics import RaggedBlock

# The points


class Distinct(NamedTuple):
    """The M distinct points of a block, and the `place` of each of its N points among them.

    `counts`, (n, M), says how often each curve has each, and `counts_by_point` is its
    transpose. They are SciPy's sparse arrays, or NumPy's if they are small.
    """

    columns: Columns
    response: Array
    working: Array
    place: Array
    counts: Any
    counts_by_point: Any


@dataclass(frozen=True, eq=False)
class PointBlock(Points):
    """Points, with a rough value of each on the link scale, less its offset."""

    working: Array

    @cached_property
    def least_squares(self) -> RaggedBlock:
        return RaggedBlock.of_points(self, np.vstack([self.design, self.working]))

    def pieces(self, size: int) -> list[Self]:
        """By halving. The halves are kept, so that each finds its distinct points only once."""
        # Long curves make shorter runs, so that their points stay in the CPU's cache.
        fits_in_cache = len(self) == 1 or len(self.response) <= CACHED_VALUES
        if len(self) <= size and fits_in_cache:
            return [self]
        return [piece for half in self._halves for piece in half.pieces(size)]

    @cached_property
    def _halves(self) -> list[Self]:
        middle = (len(self) + 1) // 2
        return [self.run(0, middle), self.run(middle, len(self))]

    @cached_property
    def distinct(self) -> Distinct:
        """Yearly counts of any number of people take only a few hundred distinct values."""
        from scipy.sparse import csr_array

        table = np.vstack(
            [self.design, self.offset, self.trials, self.auxiliary, self.bounds, self.response]
        )
        first, place = _distinct_columns(table)
        n_points = len(self.response)
        curve_edges = np.append(0, self.lengths.cumsum())
        counts = csr_array((np.ones(n_points), place, curve_edges), (len(self), len(first)))
        if len(self) * len(first) < 16 * n_points:
            counts = counts.toarray()
        return Distinct(
            self.columns.take(first),
            self.response[first],
            self.working[first],
            place,
            counts,
            counts.T,
        )


def _distinct_columns(table: Array) -> tuple[Array, Array]:
    """Where each distinct column first occurs, and each column's place among those."""
    # A generic combination of the rows tells columns apart, and sorts far faster than they do.
    key = np.cos(np.arange(1, len(table) + 1) ** 2) @ table
    _, first, place = np.unique(key, return_index=True, return_inverse=True)
    if np.allclose(table[:, first][:, place], table, rtol=1e-12, atol=1e-12):
        return first, place
    # Unlike columns had one key, so treat all as distinct.
    return np.arange(len(key)), np.arange(len(key))


# The derivatives


class Terms(NamedTuple):
    """A point's log density, and its derivatives in its J linear predictors.

    `second` has the upper triangle, row by row.
    """

    value: Array
    first: Sequence[Array]
    second: Sequence[Array]


# The terms of some points, as a function of what the random effects add to their η.
TermsOfShift: TypeAlias = Callable[[Array], Terms]


class Quadrature(NamedTuple):
    """For n curves in one cluster: the log density (n,), u's nodes (q, Q, n) and their weights.

    The weights are u's posterior, (Q, n). `terms` are those of the points at the nodes, (Q, N).
    """

    log_density: Array
    nodes: Array
    weights: Array
    terms: Terms

    @classmethod
    def of(cls, joint: Array, volume: Array, nodes: Array, terms: Terms) -> "Quadrature":
        """From the logarithms of the sum's terms, (Q, n), and of a factor of all, (n,)."""
        peak = joint.max(axis=0)
        posterior = np.exp(joint - peak)
        total = posterior.sum(axis=0)
        log_density = peak + np.log(total) + volume - len(nodes) * np.log(2 * np.pi) / 2
        return cls(log_density, nodes, posterior / total, terms)


def weighted_sums(
    terms: Terms, designs: Sequence[Array], weights: Array
) -> tuple[Array, Array]:
    """The score (K, p) and minus the Hessian (K, p, p), under (K, N) weights on the points.

    `designs` has each predictor's gradient in the p parameters, (p, N).
    """
    score = sum((weights * first) @ x.T for first, x in zip(terms.first, designs, strict=True))
    size = len(designs[0])
    curvature = np.zeros((len(weights), size, size))
    pairs = combinations_with_replacement(range(len(designs)), 2)
    spans = [_span_in_use(design) for design in designs]
    for (a, b), second in zip(pairs, terms.second, strict=True):
        part = ((weights * second)[:, None] * designs[a][spans[a]]) @ designs[b][spans[b]].T
        curvature[:, spans[a], spans[b]] -= part
        if a != b:
            curvature[:, spans[b], spans[a]] -= part.mT
    return np.asarray(score), curvature


def _span_in_use(design: Array) -> slice:
    """A predictor rests on a run of the parameters, and its other rows are zeros."""
    used = np.flatnonzero(design.any(axis=1))
    return slice(used[0], used[-1] + 1) if len(used) else slice(0)


def integrated_derivatives(
    integral: Quadrature,
    designs: Sequence[Array],
    spreads: Sequence[tuple[Array, int]],
    points: Points,
    weights: Array,
) -> tuple[Array, Array]:
    """Each curve's score, (n, p + s) with the s spreads last, and minus the weighted Hessian.

    A spread (z, b) multiplies z u_b in η. By Louis's identity, the score is its mean over the
    nodes; and the Hessian is its mean over the nodes, plus the score's variance.
    """
    scores_given_u = _scores_given_u(integral, designs, spreads, points)
    scores = (scores_given_u * integral.weights).sum(axis=1)

    node_weights = integral.weights * weights
    centred = (scores_given_u - scores[:, None]) * np.sqrt(node_weights)
    centred = centred.reshape(len(scores), -1)
    minus_variance = -centred @ centred.T
    mean_curvature = _mean_curvature(integral, designs, spreads, points, node_weights)
    return scores.T, minus_variance + mean_curvature


def _scores_given_u(
    integral: Quadrature,
    designs: Sequence[Array],
    spreads: Sequence[tuple[Array, int]],
    points: Points,
) -> Array:
    """Each curve's score at each of its nodes, (p + s, Q, n)."""
    first = integral.terms.first
    size = len(designs[0])
    scores = np.empty((size + len(spreads), *integral.weights.shape))
    for j in range(size):
        by_predictor = [g * x[j] for g, x in zip(first, designs, strict=True) if x[j].any()]
        if by_predictor:
            scores[j] = points.sum_by_curve(reduce(np.add, by_predictor))
        else:
            scores[j] = 0
    for j, (z, b) in enumerate(spreads, start=size):
        scores[j] = integral.nodes[b] * points.sum_by_curve(first[0] * z)
    return scores


def _mean_curvature(
    integral: Quadrature,
    designs: Sequence[Array],
    spreads: Sequence[tuple[Array, int]],
    points: Points,
    node_weights: Array,
) -> Array:
    """Minus the Hessian given u, summed over nodes and curves with (Q, n) weights."""
    terms = integral.terms
    size = len(designs[0])
    weights = np.repeat(node_weights, points.lengths, axis=-1)
    u = np.repeat(integral.nodes, points.lengths, axis=-1)
    curvature = np.zeros((size + len(spreads), size + len(spreads)))

    # In the coefficients and γ.
    no_score = [np.zeros(1)] * len(designs)
    averaged = Terms(terms.value, no_score, [sum_over_nodes(weights, h) for h in terms.second])
    _, without_spreads = weighted_sums(averaged, designs, np.ones((1, weights.shape[1])))
    curvature[:size, :size] = without_spreads[0]

    # A spread acts through η, so each derivative in it brings a factor z u_b.
    weighted_u = weights * u
    eta_row = terms.second[: len(designs)]
    times_u = [[sum_over_nodes(of_effect, h) for h in eta_row] for of_effect in weighted_u]
    times_u_u = np.einsum("aqn,bqn->abn", weighted_u * terms.second[0], u)
    for j, (z, b) in enumerate(spreads, start=size):
        mixed = sum(x @ (z * h) for x, h in zip(designs, times_u[b], strict=True))
        curvature[:size, j] = -mixed
        curvature[j, :size] = -mixed
        curvature[j, size:] = [-np.sum(z * other * times_u_u[b, c]) for other, c in spreads]
    return curvature


def sum_over_nodes(weights: Array, values: Array) -> Array:
    """Σ_q w_qj v_qj for each point j, with (Q, N) weights."""
    return np.einsum("qn,qn->n", weights, np.broadcast_to(values, weights.shape))
