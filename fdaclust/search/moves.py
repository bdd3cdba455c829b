"""Splits and merges that lead from one fit to the start of another, and their diagnostics."""

from functools import cached_property

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, LeastSquares, StandIn
from fdaclust.core.em import Solution, contrasts, cross_table, kmeans_start
from fdaclust.core.linalg import inverse_root
from fdaclust.core.normal.statistics import Residuals
from fdaclust.core.normal.steps import distances
from fdaclust.core.structure import Covariance
from fdaclust.search.choice import BIMODAL, OTHER_KIND
from fdaclust.search.problem import Start

# --- What the residuals of a mixture of normals say about it. Any family's stand-in is one.


class Diagnostics:
    """Of curves with a (K, n) posterior."""

    def __init__(self, curves: LeastSquares, normals: StandIn, posterior: Array) -> None:
        self.curves, self.normals, self.posterior = curves, normals, posterior

    @cached_property
    def scores(self) -> list[tuple[Array, Array]]:
        """For each cluster, its members' scores in the mean, and their total information."""
        labels, found = self.posterior.argmax(axis=0), []
        for k in range(len(self.posterior)):
            members = self.curves.take(np.flatnonzero(labels == k))
            residuals = Residuals(members, *self.normals.cluster(k))
            found.append((residuals.score, residuals.total_information))
        return found

    def telling_projections(self, k: int) -> Array:
        """Cluster k's members along a few directions, each standard normal under the model.

        A hidden cluster shows as excess variance, unless the deviations have absorbed that.
        """
        (score, total), loadings = self.scores[k], self.normals.cluster(k)[2]
        information = total / len(score)
        root = inverse_root(information)
        white = (score - score.mean(axis=0)) @ root
        deviations = loadings @ np.linalg.eigh(loadings.T @ loadings)[1][:, -4:]
        excess = np.linalg.eigh(white.T @ white)[1][:, -4:]
        directions = np.hstack([excess, root.T @ information @ deviations])
        return (white @ (directions / (np.linalg.norm(directions, axis=0) + 1e-100))).T

    def tail_score(self) -> float:
        """The score test for heavy tails, which is standard normal if the fit is Gaussian.

        It sums (δ - m)² - 4δ + 2m, of variance 8m(m + 2), over Mahalanobis distances δ.
        """
        distance, m = distances(self.curves, self.normals)[0], self.curves.lengths
        terms = ((distance - m) ** 2 - 4 * distance + 2 * m) / (m + 2)
        return float(np.vdot(self.posterior, terms) / np.sqrt(np.sum(8 * m / (m + 2))))

    def rank_gains(self, span: Array, shared: bool) -> dict[int, float]:
        """A rough change in log-likelihood for each other rank of G within `span`."""
        sizes = np.array([len(score) for score, _ in self.scores], dtype=float)
        observed = np.array([span.T @ (s.T @ s) @ span for s, _ in self.scores])
        expected = np.array([total for _, total in self.scores])
        if shared:
            sizes, observed, expected = (
                each.sum(axis=0, keepdims=True) for each in (sizes, observed, expected)
            )
        # A direction whose variance is λ times the model's is worth (λ - 1 - log λ) / 2.
        root = inverse_root(span.T @ expected @ span)
        excess = np.maximum(np.linalg.eigvalsh(root.mT @ observed @ root)[:, ::-1], 1)
        gains = sizes @ (excess - 1 - np.log(excess)) / 2
        loadings = self.normals.loadings
        explained = np.linalg.eigvalsh(loadings.mT @ expected @ loadings)
        excess = 1 / (1 - np.clip(explained / np.maximum(sizes, 1)[:, None], 0, 1 - 1e-9))
        losses = sizes @ (excess - 1 - np.log(excess)) / 2
        rank = len(losses)
        return {rank + j + 1: gain for j, gain in enumerate(gains.cumsum())} | {
            rank - j - 1: -loss for j, loss in enumerate(losses.cumsum())
        }


# --- Ways to get from one solution to the start of a neighbouring one.


_SAME_CLUSTER = 0.9  # the share of curves that two clusters have in common


def fresh_starts(block: Block, k: int, count: int, rng: np.random.Generator) -> list[Start]:
    return [Start(kmeans_start(block, k, rng)) for _ in range(count)]


def distinct(starts: list[Start]) -> list[Start]:
    """Drop each start whose partition is nearly that of a later one."""
    kept: list[tuple[Start, Array]] = []
    for start in reversed(starts):
        labels, k = start.posterior.argmax(axis=0), len(start.posterior)
        if not any(_alike(labels, other, k) for _, other in kept):
            kept.append((start, labels))
    return [start for start, _ in kept]


def count_starts(best: Solution, trials: list[Solution], block: Block) -> tuple[int, ...]:
    """How many of the trials are of this model, and how many of those have its clusters."""
    own = [t for t in trials if (t.k, t.model.covariance) == (best.k, best.model.covariance)]
    if best.k == 1 or not own:
        return ()
    first, *others = (
        t.model.posterior(block, t.parameters).argmax(axis=0) for t in (best, *own)
    )
    return len(own), sum(_alike(first, each, best.k) for each in others)


def _alike(first: Array, second: Array, k: int) -> bool:
    table = cross_table(first, second, k)
    larger = np.maximum(table.sum(axis=1), table.sum(axis=0)[table.argmax(axis=1)])
    return bool(np.all(table.max(axis=1) >= _SAME_CLUSTER * larger))


class Neighbourhood:
    """A solution, with what its curves' residuals suggest changing."""

    def __init__(self, solution: Solution, block: Block) -> None:
        self.solution, self.block = solution, block
        self.components, self.stand_in = solution.parameters.components, solution.stand_in

    @cached_property
    def posterior(self) -> Array:
        return self.solution.model.posterior(self.block, self.solution.parameters)

    @cached_property
    def labels(self) -> Array:
        return self.posterior.argmax(axis=0)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(self.block.least_squares, self.stand_in, self.posterior)

    def groups_by_spread(self) -> bool:
        """Whether two clusters make one mode, and their covariances tell them apart best."""
        distance, spread = contrasts(self.solution)
        sd = np.sqrt(self.stand_in.variance) * np.ones(self.solution.k)
        alike = np.maximum.outer(sd, sd) < OTHER_KIND * np.minimum.outer(sd, sd)
        one_mode = (distance < BIMODAL) & (spread > distance**2 / 8) & alike
        return bool(np.triu(one_mode, 1).any())

    def splits(self, count: int) -> list[Start]:
        """The most promising cuts of a cluster in two; each one's best before any's second."""
        return [self._split(k, upper) for *_, k, upper in self._cuts[:count]]

    def tails(self) -> list[Start]:
        """Cuts of the largest cluster's outer tenths, where separate variances have peaks."""
        k = int(np.bincount(self.labels).argmax())
        along = self.diagnostics.telling_projections(k)[-2:]
        return [self._split(k, x >= np.quantile(x, 0.9)) for x in (*along, *-along)]

    def _split(self, k: int, leaving: Array) -> Start:
        share = np.full(len(self.block), leaving.mean())
        share[self.labels == k] = leaving
        posterior = np.vstack([self.posterior, self.posterior[k] * share])
        posterior[k] *= 1 - share
        return Start(posterior, self.components.take(np.r_[: self.solution.k, k]))

    def merges(self, count: int) -> list[Start]:
        """Unions of the pairs of clusters that are cheapest to join (Ward's cost)."""
        curves = self.solution.curves
        first, second = np.triu_indices(len(curves), 1)
        distance = contrasts(self.solution)[0][first, second]
        cost = distance**2 / (1 / curves[first] + 1 / curves[second])
        starts = []
        for pair in np.argsort(cost)[:count]:
            small, large = sorted([first[pair], second[pair]], key=curves.__getitem__)
            posterior = self.posterior.copy()
            posterior[large] += posterior[small]
            keep = np.delete(np.arange(len(curves)), small)
            starts.append(Start(posterior[keep], self.components.take(keep)))
        return starts

    def promising_ranks(self, ranks: range, cost: float) -> list[int]:
        """Those likely to gain over `cost` a parameter: the best, and the next ones."""
        model, k, hopes = self.solution.model, self.solution.k, {}
        rank, shared, _ = model.covariance
        gains = self.diagnostics.rank_gains(model.component.layout.deviation, shared)
        for other in gains.keys() & ranks:
            count = model.with_covariance(Covariance(other, shared)).n_parameters(k)
            # The estimates are rough, so give them the benefit of a factor of two.
            hope = 2 * gains[other] if other > rank else gains[other] / 2
            hopes[other] = hope - cost * (count - model.n_parameters(k))
        tried = dict.fromkeys([max(hopes, key=hopes.__getitem__), rank - 1, rank + 1])
        return [each for each in tried if hopes.get(each, 0) > 0]

    @cached_property
    def _cuts(self) -> list[tuple[bool, float, int, Array]]:
        found = []
        for k in np.flatnonzero(np.bincount(self.labels) > 1).tolist():
            cuts = sorted(
                map(_best_cut, self.diagnostics.telling_projections(k)), key=lambda c: -c[0]
            )
            found += [(place > 0, -gain, k, upper) for place, (gain, upper) in enumerate(cuts)]
        return sorted(found, key=lambda each: each[:2])


def _best_cut(x: Array) -> tuple[float, Array]:
    """The two-means split of centred values, and what it gains beyond a standard normal's."""
    ordered, n, below = np.sort(x), len(x), np.arange(1, len(x))
    between = ordered.cumsum()[:-1] ** 2 * n / (below * (n - below))
    return between.max() - 2 / np.pi * n, x > ordered[between.argmax()]
