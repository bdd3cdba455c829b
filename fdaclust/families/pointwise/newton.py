"""What pointwise families keep of the curves, and the derivatives of their density."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import CACHED_VALUES, Columns, Points
from fdaclust.core.normal.statistics import RaggedBlock

# --- What pointwise families keep of the curves.


class Distinct(NamedTuple):
    """M distinct points; each point's `place` among them; and each curve's counts, (n, M)."""

    columns: Columns
    response: Array
    working: Array
    place: Array
    counts: Any
    counts_by_point: Any


@dataclass(frozen=True, eq=False)
class PointBlock(Points):
    """With a rough value of each point on the link scale, less its offset."""

    working: Array

    @cached_property
    def least_squares(self) -> RaggedBlock:
        return RaggedBlock.of_points(self, np.vstack([self.design, self.working]))

    def pieces(self, size: int) -> list[Self]:
        """They are kept, as each finds its distinct points only once."""
        # Long curves make shorter runs, so that their points stay in the CPU's cache.
        if len(self) <= size and (len(self) == 1 or len(self.response) <= CACHED_VALUES):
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
        # A generic combination of the columns tells rows apart, and sorts far faster.
        key = np.cos(np.arange(1, len(table) + 1) ** 2) @ table
        _, first, place = np.unique(key, return_index=True, return_inverse=True)
        if not np.allclose(table[:, first][:, place], table, rtol=1e-12, atol=1e-12):
            first = place = np.arange(len(key))
        counts = csr_array(
            (np.ones(len(key)), place, np.append(0, self.lengths.cumsum())),
            (len(self), len(first)),
        )
        if len(self) * len(first) < 16 * len(key):
            counts = counts.toarray()
        return Distinct(
            self.columns.take(first),
            self.response[first],
            self.working[first],
            place,
            counts,
            counts.T,
        )


# --- The derivatives of a cluster's log density, with any random effects integrated out.


class Terms(NamedTuple):
    """A point's log density, and its derivatives in its J linear predictors.

    `second` has the upper triangle, row by row.
    """

    value: Array
    first: Sequence[Array]
    second: Sequence[Array]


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
    curvature = np.zeros((len(weights), len(designs[0]), len(designs[0])))
    pairs = combinations_with_replacement(range(len(designs)), 2)
    spans = list(map(_span_in_use, designs))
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
    found: Quadrature,
    designs: Sequence[Array],
    spreads: Sequence[tuple[Array, int]],
    points: Points,
    weights: Array,
) -> tuple[Array, Array]:
    """Each curve's score, (n, p + s) with the s spreads last, and minus the weighted Hessian.

    A spread (z, b) multiplies z u_b in η. The Hessian is by Louis's identity over the nodes:
    its mean given u, plus the score's variance.
    """
    terms, size = found.terms, len(designs[0])
    scores = np.empty((size + len(spreads), *found.weights.shape))
    for j in range(size):
        used = [g * x[j] for g, x in zip(terms.first, designs, strict=True) if x[j].any()]
        scores[j] = points.sum_by_curve(sum(used[1:], used[0])) if used else 0
    for j, (z, b) in enumerate(spreads, size):
        scores[j] = found.nodes[b] * points.sum_by_curve(terms.first[0] * z)
    mean = (scores * found.weights).sum(axis=1)
    centred = ((scores - mean[:, None]) * np.sqrt(found.weights * weights)).reshape(
        len(scores), -1
    )

    def averaged(share: Array, second: Array) -> Array:
        return np.einsum("qn,qn->n", share, np.broadcast_to(second, share.shape))

    share, u = (
        np.repeat(each, points.lengths, axis=-1)
        for each in (found.weights * weights, found.nodes)
    )
    flat = Terms(
        terms.value, [np.zeros(1)] * len(designs), [averaged(share, h) for h in terms.second]
    )
    curvature = -centred @ centred.T
    curvature[:size, :size] += weighted_sums(flat, designs, np.ones((1, share.shape[1])))[1][0]
    with_u = share * u
    once = [[averaged(each, h) for h in terms.second[: len(designs)]] for each in with_u]
    twice = np.einsum("aqn,bqn->abn", with_u * terms.second[0], u)
    for j, (z, b) in enumerate(spreads, size):
        mixed = sum(x @ (z * h) for x, h in zip(designs, once[b], strict=True))
        curvature[:size, j] -= mixed
        curvature[j, :size] -= mixed
        curvature[j, size:] -= [np.sum(z * other * twice[b, c]) for other, c in spreads]
    return mean.T, curvature
