"""Splits, merges and changes of rank, which lead from one fit to the start of another.

They are proposed from the residuals of a mixture of normals, which every family supplies as
its stand-in. EM then fits the family itself.
"""

from functools import cached_property
from typing import NamedTuple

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

_SAME_CLUSTER = 0.9  # the share of curves that two clusters have in common


class _Cut(NamedTuple):
    """A way to cut one cluster in two; `upper` marks the members that would leave."""

    cluster: int
    upper: Array
    gain: float
    is_best_of_cluster: bool


class Neighbourhood:
    """A solution, with what its curves' residuals suggest changing."""

    def __init__(self, solution: Solution, block: Block) -> None:
        self.solution = solution
        self.block = block
        self.components = solution.parameters.components
        self.stand_in = solution.stand_in

    @cached_property
    def posterior(self) -> Array:
        return self.solution.model.posterior(self.block, self.solution.parameters)

    @cached_property
    def labels(self) -> Array:
        return self.posterior.argmax(axis=0)

    @cached_property
    def diagnostics(self) -> "Diagnostics":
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
        return [self._split(cut.cluster, cut.upper) for cut in self._cuts[:count]]

    def tails(self) -> list[Start]:
        """Cuts of the largest cluster's outer tenths, where separate variances have peaks."""
        k = int(np.bincount(self.labels).argmax())
        along = self.diagnostics.telling_projections(k)[-2:]
        return [self._split(k, x >= np.quantile(x, 0.9)) for x in (*along, *-along)]

    def _split(self, k: int, leaving: Array) -> Start:
        """With a new cluster for the members of cluster k that are `leaving`."""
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
        model = self.solution.model
        k = self.solution.k
        rank = model.covariance.rank
        shared = model.covariance.shared
        gains = self.diagnostics.rank_gains(model.component.layout.deviation, shared)
        net_gains = {}
        for other in gains.keys() & ranks:
            n_parameters = model.with_covariance(Covariance(other, shared)).n_parameters(k)
            # The estimates are rough, so give them the benefit of a factor of two.
            hope = 2 * gains[other] if other > rank else gains[other] / 2
            net_gains[other] = hope - cost * (n_parameters - model.n_parameters(k))
        best = max(net_gains, key=net_gains.__getitem__)
        in_order = dict.fromkeys([best, rank - 1, rank + 1])
        return [other for other in in_order if net_gains.get(other, 0) > 0]

    @cached_property
    def _cuts(self) -> list[_Cut]:
        cuts = []
        for k in np.flatnonzero(np.bincount(self.labels) > 1).tolist():
            of_cluster = [_best_cut(x) for x in self.diagnostics.telling_projections(k)]
            of_cluster.sort(key=lambda gain_and_upper: -gain_and_upper[0])
            for place, (gain, upper) in enumerate(of_cluster):
                cuts.append(_Cut(k, upper, gain, is_best_of_cluster=place == 0))
        return sorted(cuts, key=lambda cut: (not cut.is_best_of_cluster, -cut.gain))


def _best_cut(x: Array) -> tuple[float, Array]:
    """The two-means split of centred values, and what it gains beyond a standard normal's."""
    n = len(x)
    ordered = np.sort(x)
    below = np.arange(1, n)
    between = ordered.cumsum()[:-1] ** 2 * n / (below * (n - below))
    return between.max() - 2 / np.pi * n, x > ordered[between.argmax()]


class Diagnostics:
    """What the residuals of curves with a (K, n) posterior say about a mixture of normals."""

    def __init__(self, curves: LeastSquares, normals: StandIn, posterior: Array) -> None:
        self.curves = curves
        self.normals = normals
        self.posterior = posterior

    @cached_property
    def scores(self) -> list[tuple[Array, Array]]:
        """For each cluster, its members' scores in the mean, and their total information."""
        labels = self.posterior.argmax(axis=0)
        by_cluster = []
        for k in range(len(self.posterior)):
            members = self.curves.take(np.flatnonzero(labels == k))
            residuals = Residuals(members, *self.normals.cluster(k))
            by_cluster.append((residuals.score, residuals.total_information))
        return by_cluster

    def telling_projections(self, k: int) -> Array:
        """Cluster k's members along a few directions, each standard normal under the model.

        A hidden cluster shows as excess variance, unless random effects have absorbed that.
        So they are the four of most excess, and the four leading ones of the random effects.
        """
        score, total = self.scores[k]
        _, _, loadings = self.normals.cluster(k)
        information = total / len(score)
        root = inverse_root(information)
        white = (score - score.mean(axis=0)) @ root
        effects = loadings @ np.linalg.eigh(loadings.T @ loadings)[1][:, -4:]
        excess = np.linalg.eigh(white.T @ white)[1][:, -4:]
        directions = np.hstack([excess, root.T @ information @ effects])
        return (white @ (directions / (np.linalg.norm(directions, axis=0) + 1e-100))).T

    def tail_score(self, n_trimmed: int = 0) -> float:
        """The score test for heavy tails, which is standard normal if the fit is Gaussian.

        It sums (δ - m)² - 4δ + 2m, of variance 8m(m + 2), over curves of m points whose
        squared Mahalanobis distances are δ; but for the `n_trimmed` largest terms.
        """
        distance = distances(self.curves, self.normals)[0]
        m = self.curves.lengths
        terms = ((distance - m) ** 2 - 4 * distance + 2 * m) / (m + 2)
        by_curve = np.sort((self.posterior * terms).sum(axis=0))
        total = by_curve[: len(by_curve) - n_trimmed].sum()
        return float(total / np.sqrt(np.sum(8 * m / (m + 2))))

    def rank_gains(self, span: Array, shared: bool) -> dict[int, float]:
        """A rough change in log-likelihood for each other rank of G within `span`.

        A direction whose variance is λ times the model's is worth (λ - 1 - log λ) / 2 a curve.
        """
        sizes = np.array([len(score) for score, _ in self.scores], dtype=float)
        observed = np.array([span.T @ (score.T @ score) @ span for score, _ in self.scores])
        expected = np.array([total for _, total in self.scores])
        if shared:
            sizes = sizes.sum(axis=0, keepdims=True)
            observed = observed.sum(axis=0, keepdims=True)
            expected = expected.sum(axis=0, keepdims=True)

        # Further directions, the best first
        root = inverse_root(span.T @ expected @ span)
        excess = np.maximum(np.linalg.eigvalsh(root.mT @ observed @ root)[:, ::-1], 1)
        gains = sizes @ (excess - 1 - np.log(excess)) / 2

        # The present directions, the weakest first
        loadings = self.normals.loadings
        explained = np.linalg.eigvalsh(loadings.mT @ expected @ loadings)
        excess = 1 / (1 - np.clip(explained / np.maximum(sizes, 1)[:, None], 0, 1 - 1e-9))
        losses = sizes @ (excess - 1 - np.log(excess)) / 2

        rank = len(losses)
        higher = {rank + j: gain for j, gain in enumerate(gains.cumsum(), 1)}
        lower = {rank - j: -loss for j, loss in enumerate(losses.cumsum(), 1)}
        return higher | lower


# Fresh starts, and starts that are alike


def fresh_starts(block: Block, k: int, count: int, rng: np.random.Generator) -> list[Start]:
    return [Start(kmeans_start(block, k, rng)) for _ in range(count)]


def distinct(starts: list[Start]) -> list[Start]:
    """Drop each start whose partition is nearly that of a later one. The order is reversed."""
    kept = []
    partitions: list[Array] = []
    for start in reversed(starts):
        labels = start.posterior.argmax(axis=0)
        if not any(_alike(labels, other, len(start.posterior)) for other in partitions):
            kept.append(start)
            partitions.append(labels)
    return kept


def count_starts(best: Solution, trials: list[Solution], block: Block) -> tuple[int, ...]:
    """How many of the trials are of this model, and how many of those have its clusters."""
    of_model = [
        trial
        for trial in trials
        if trial.k == best.k and trial.model.covariance == best.model.covariance
    ]
    if best.k == 1 or not of_model:
        return ()
    labels = Neighbourhood(best, block).labels
    agree = [_alike(labels, Neighbourhood(trial, block).labels, best.k) for trial in of_model]
    return len(of_model), sum(agree)


def _alike(first: Array, second: Array, k: int) -> bool:
    """Whether two labellings have nearly the same clusters, under any names."""
    table = cross_table(first, second, k)
    larger = np.maximum(table.sum(axis=1), table.sum(axis=0)[table.argmax(axis=1)])
    return bool(np.all(table.max(axis=1) >= _SAME_CLUSTER * larger))
