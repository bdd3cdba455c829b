"""Ways to get from one solution to the start of a neighbouring one."""

from functools import cached_property

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.contrast import contrasts
from fdaclust.core.em import Solution
from fdaclust.core.normal.diagnostics import Diagnostics
from fdaclust.core.starts import cross_table, kmeans_start
from fdaclust.core.structure import Covariance
from fdaclust.search import settings
from fdaclust.search.race import Start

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
        alike = np.maximum.outer(sd, sd) < settings.OTHER_KIND * np.minimum.outer(sd, sd)
        one_mode = (distance < settings.BIMODAL) & (spread > distance**2 / 8) & alike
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
