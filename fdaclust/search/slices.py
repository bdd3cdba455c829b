"""Cut populations that have no clusters into slices, where their curves differ most.

1. Each group has one cluster, and each curve its expected deviation from that cluster's mean.
2. The deviations are winsorised, so that a few giants do not get a slice of their own.
3. k-means cuts them. A slice is added while it explains enough of their variance.
"""

from functools import cached_property

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.em import Solution
from fdaclust.core.linalg import squared_distances
from fdaclust.core.mixture import Collapse
from fdaclust.core.normal.statistics import Residuals
from fdaclust.core.slices import SlicedMixture, Slices, winsorising_factors
from fdaclust.search.choice import LEAST_EXPLAINED, WINSORISED_AT
from fdaclust.search.problem import Effort, Start, race

_STARTS = 12  # of k-means
_ITERATIONS = 100


class Slicer:
    """Cuts the clusters of a fit, which has one for each group. The block is prepared."""

    def __init__(self, fit: Solution, block: Block) -> None:
        self.fit = fit
        self.block = block
        labels = fit.model.posterior(block, fit.parameters).argmax(axis=0)
        self.populations = [
            _Population(fit, group, block.take(np.flatnonzero(labels == group)))
            for group in range(fit.k)
        ]

    def count(self) -> int:
        """The number of slices: one is added while it explains enough of the variance."""
        k = self.fit.k
        while self.explained(k + 1) - self.explained(k) >= LEAST_EXPLAINED:
            k += 1
        return k

    def explained(self, k: int) -> float:
        """The share of the winsorised variance that lies between k slices."""
        pairs = zip(self.populations, self._allotted(k), strict=True)
        within = sum(population.within(count) for population, count in pairs)
        return 1 - within / self._total_squares if self._total_squares else 0.0

    def can_cut(self, k: int) -> bool:
        """Whether the curves differ enough to fill k slices."""
        return self.explained(k) > self.explained(k - 1) + 1e-9

    def cut(self, k: int) -> SlicedMixture:
        """The model whose posterior is that of k slices."""
        counts = self._allotted(k)
        pairs = zip(self.populations, counts, strict=True)
        centres = [population.centres(count) for population, count in pairs]
        slices = Slices(
            normals=self.fit.stand_in,
            shares=self.fit.curves / self.fit.curves.sum(),
            radii=np.array([each.radius for each in self.populations]),
            centres=np.vstack(centres),
            groups=np.repeat(np.arange(len(centres)), counts),
        )
        return SlicedMixture(self.fit.model.component, self.fit.model.membership, slices)

    def fitted(self, k: int) -> Solution:
        """The mixture that describes k slices; may raise `Collapse`."""
        model = self.cut(k)
        posterior = model.slices.probabilities(self.block.least_squares)
        near = self.fit.parameters.components.take(model.slices.groups)
        fits = race(model, self.block, [Start(posterior, near)], Effort())
        if not fits:
            raise Collapse(np.arange(k))
        return fits[0]

    def _allotted(self, k: int) -> list[int]:
        """Each population's number of slices. Every further one goes where it explains most."""
        counts = [1] * len(self.populations)
        while sum(counts) < k:
            pairs = zip(self.populations, counts, strict=True)
            gains = [each.within(count) - each.within(count + 1) for each, count in pairs]
            counts[int(np.argmax(gains))] += 1
        return counts

    @cached_property
    def _total_squares(self) -> float:
        """The sum of squares between the populations and within them."""
        means = self.fit.stand_in.mean
        sizes = self.fit.curves
        centre = np.average(means, axis=0, weights=sizes)
        between = sizes @ np.sum((means - centre) ** 2, axis=1)
        return float(between + sum(each.within(1) for each in self.populations))


def sliced_anew(model: SlicedMixture, block: Block) -> Slices:
    """As many slices of the same populations, from other curves; may raise `Collapse`."""
    posterior = model.slices.probabilities(block.least_squares)
    populations = model.slices.by_group(posterior)
    fits = race(model.unsliced(), block, [Start(populations)], Effort())
    if not fits:
        raise Collapse(np.arange(len(populations)))
    return Slicer(fits[0], block).cut(len(posterior)).slices


class _Population:
    """One group's winsorised deviations, and their best centres for any number of slices."""

    def __init__(self, fit: Solution, group: int, members: Block) -> None:
        self.weights = fit.model.membership.weights_of(members)
        deviations = Residuals(members.least_squares, *fit.stand_in.cluster(group)).deviation
        self.radius = 0.0
        if len(members):
            lengths = np.linalg.norm(deviations, axis=1)
            median = np.quantile(lengths, 0.5, weights=self.weights, method="inverted_cdf")
            self.radius = WINSORISED_AT * float(median)
        self.points = deviations * winsorising_factors(deviations, self.radius)
        self._cuts: dict[int, tuple[Array, float]] = {}

    def centres(self, count: int) -> Array:
        return self._cut(count)[0]

    def within(self, count: int) -> float:
        """The sum of squares about the nearest centres."""
        return self._cut(count)[1]

    def _cut(self, count: int) -> tuple[Array, float]:
        if count > len(self.points):
            return np.zeros((count, self.points.shape[1])), 0.0
        if count not in self._cuts:
            self._cuts[count] = k_means(self.points, self.weights, count)
        return self._cuts[count]


def k_means(points: Array, weights: Array, k: int) -> tuple[Array, float]:
    """The best (k, P) centres of weighted (n, P) points, and the sum of squares about them.

    Lloyd's iterations run from all starts at once. The starts are the same in every call, so
    a number of slices gives one partition, however it was arrived at.
    """
    rng = np.random.default_rng(0)
    centres = np.array([_seeds(points, weights, k, rng) for _ in range(_STARTS)])
    previous = np.empty(0)
    for _ in range(_ITERATIONS):
        squares = squared_distances(points, centres.reshape(_STARTS * k, -1))
        squares = squares.T.reshape(_STARTS, k, -1)
        labels = squares.argmin(axis=1)
        if np.array_equal(labels, previous):
            break
        previous = labels
        members = (labels[:, None] == np.arange(k)[:, None]) * weights
        sizes = members.sum(axis=2, keepdims=True)
        centres = np.divide(members @ points, sizes, out=centres, where=sizes > 0)
    within = np.maximum(squares.min(axis=1), 0) @ weights
    return centres[within.argmin()], float(within.min())


def _seeds(points: Array, weights: Array, k: int, rng: np.random.Generator) -> Array:
    """Those of k-means++: each is drawn by its squared distance from the ones before."""
    chances = weights
    nearest = np.full(len(points), np.inf)
    seeds = []
    for _ in range(k):
        seeds.append(points[rng.choice(len(points), p=chances / chances.sum())])
        nearest = np.minimum(nearest, np.sum((points - seeds[-1]) ** 2, axis=1))
        chances = weights * nearest + 1e-300
    return np.array(seeds)
