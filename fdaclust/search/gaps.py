"""Find the groups that gaps separate: places where the curves thin out.

Ward's tree cuts the curves' coefficients into clearly too many pieces. Pieces are then joined,
cheapest first, unless a gap parts them, until a gap parts every pair that is left.

A gap parts a pair if the curves, placed on the discriminant line between the two centres, are
significantly sparser somewhere between them than on either side; and if the two do not meet
round a bend.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from math import ceil
from typing import NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, LeastSquares
from fdaclust.core.em import Dendrogram, cross_table, from_labels
from fdaclust.core.linalg import squared_distances
from fdaclust.core.mixture import Mixture
from fdaclust.core.normal.coefficients import Coefficients, expected_coefficients, lacking
from fdaclust.core.normal.statistics import apply
from fdaclust.core.structure import Layout, Parameters, smallest_cluster

LEVEL = 0.05  # of significance
CONTACT = 0.3  # two sets touch if their border is this share as crowded as a cut through one
NEIGHBOURS = 30  # of a typical curve, within what counts as near
PIECES = 100  # the most that the tree is cut into
PIECE_SIZE = 10  # curves, on average
RESOLUTION = 0.01  # of the variance within pieces; a finer gap would not show in a plot
INCOMPLETE = 0.1  # curves are so if they lack this share of the average information
BROAD = 1 / 3  # of the squared distance to the next group; compact groups have less variance
_MOST_COMPARED = 3000  # curves whose distances to each other are held in memory


class Strictness(NamedTuple):
    """A gap has under the share `depth` of the sparser side's density.

    The share `ridge` of the variance is added in every direction, so slight ones count little.
    """

    depth: float
    ridge: float


STRICT = Strictness(0.7, 0.05)
LENIENT = Strictness(1.0, 0.01)  # for curves whose missing points fill gaps and blur directions


class Group:
    """Some of the curves: their positions, and their rows of the (n, P) `values`."""

    def __init__(self, values: Array, members: Array) -> None:
        self.members = members
        self.values = values[members]
        self.centre = self.values.mean(axis=0)
        self.deviations = self.values - self.centre
        self.covariance = self.deviations.T @ self.deviations / len(members)

    def __len__(self) -> int:
        return len(self.members)


# Groups


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each curve's group, from 0, and its expected coefficients, (n, P)."""

    labels: Array
    values: Array

    @classmethod
    def of(cls, block: Block, layout: Layout, n: int) -> Self:
        """Of the first n curves. Any others count in the tests, but get no label."""
        curves = expected_coefficients(block.least_squares, layout)
        labels = np.unique(find_groups(curves)[:n], return_inverse=True)[1]
        return cls(labels, curves.values[:n])

    def refined(self, block: LeastSquares, layout: Layout) -> "Grouping":
        """Where curves lack much, search each group again by what its own curves tell."""
        if self.count == 1 or lacking(np.linalg.eigvalsh(block.gram)).mean() <= INCOMPLETE:
            return self
        labels = self.labels.copy()
        for group in range(self.count):
            members = np.flatnonzero(labels == group)
            of_group = block.take(members)
            curves = expected_coefficients(of_group, layout)
            within = Grouping(find_groups(curves, LENIENT), curves.values)
            subgroups = within.refined(of_group, layout).labels
            # The first subgroup keeps the group's label, and the others get new ones.
            labels[members] = np.where(subgroups, subgroups + labels.max(), group)
        return Grouping(labels, self.values)

    @cached_property
    def centres(self) -> Array:
        members = from_labels(self.labels, self.count)
        return members @ self.values / members.sum(axis=1, keepdims=True)

    @property
    def squares(self) -> Array:
        """Each curve's squared distance from its group's centre."""
        return np.sum((self.values - self.centres[self.labels]) ** 2, axis=1)

    @cached_property
    def are_compact(self) -> bool:
        """Whether there are several groups, far narrower than the way to their neighbours."""
        if self.count == 1:
            return False
        nearest = np.sort(squared_distances(self.centres, self.centres))[:, 1]
        return bool(self.squares.sum() < BROAD * nearest[self.labels].sum())

    @cached_property
    def tree(self) -> Dendrogram:
        return Dendrogram(self.values)

    @property
    def count(self) -> int:
        return int(self.labels.max()) + 1

    def coarsened(self, count: int) -> "Grouping":
        """With the cheapest pairs of groups joined, until at most `count` are left."""
        groups = [
            Group(self.values, np.flatnonzero(self.labels == g)) for g in range(self.count)
        ]
        labels = _join(self.values, groups, lambda *_: False, count)
        return Grouping(labels, self.values)


def find_groups(curves: Coefficients, strictness: Strictness = STRICT) -> Array:
    """Each curve's group, from 0."""
    kept, place_among_kept = _without_copies(curves.values)
    if len(kept) < 2 * _fewest(len(kept)):
        return np.zeros(len(place_among_kept), dtype=int)
    curves = curves.take(kept)
    n_pieces = int(np.clip(len(kept) // PIECE_SIZE, 4, PIECES))
    partition = Dendrogram(curves.values, _MOST_COMPARED).cut(n_pieces)
    pieces, is_gap = _pieces_and_test(curves, partition, strictness)
    return _join(curves.values, list(pieces.values()), is_gap)[place_among_kept]


def _pieces_and_test(
    curves: Coefficients, partition: Array, strictness: Strictness
) -> tuple[dict[int, Group], Callable[[Group, Group], bool]]:
    """The pieces of a (K, n) partition that have curves, and the test for a gap among them."""
    n = len(curves.values)
    pieces = {
        k: Group(curves.values, np.flatnonzero(members))
        for k, members in enumerate(partition)
        if members.any()
    }
    floor = RESOLUTION * sum(np.sum(piece.deviations**2) for piece in pieces.values()) / n
    return pieces, partial(are_apart, curves, strictness, floor, _fewest(n))


def _join(
    values: Array,
    groups: list[Group],
    is_gap: Callable[[Group, Group], bool],
    least: int = 1,
) -> Array:
    """Join the cheapest pair that is not apart, again and again; then label the curves."""
    centres = np.array([group.centre for group in groups])
    sizes = np.array([len(group) for group in groups])
    left = dict(enumerate(groups))

    def costs(i: int) -> Array:
        """Ward's: what joining group i to each other would add to the sum of squares."""
        squares = np.sum((centres - centres[i]) ** 2, axis=1) / (1 / sizes + 1 / sizes[i])
        return np.where([j in left and j != i for j in range(len(groups))], squares, np.inf)

    # The cost of joining each pair; it is infinite for a pair that has been tested.
    untested = np.array([costs(i) for i in left])
    while len(left) > least and untested.min() < np.inf:
        a, b = divmod(int(untested.argmin()), len(groups))
        untested[a, b] = untested[b, a] = np.inf
        if not is_gap(left[a], left[b]):
            absorbed = left.pop(b)
            left[a] = Group(values, np.r_[left[a].members, absorbed.members])
            centres[a] = left[a].centre
            sizes[a] = len(left[a])
            untested[a] = untested[:, a] = costs(a)
            untested[b] = untested[:, b] = np.inf
    labels = np.empty(len(values), dtype=int)
    for number, group in enumerate(left.values()):
        labels[group.members] = number
    return labels


def _fewest(n: int) -> int:
    """The least size of a group among n curves. Two would have no spread to judge by."""
    return max(smallest_cluster(n), 3)


def _without_copies(values: Array) -> tuple[Array, Array]:
    """The positions of the curves to test, and the place of every curve among those.

    Scores and counts repeat by their nature, and the steps between them are no gaps. So
    copies count only far from other curves, as the flat lines of dead sensors lie.
    """
    from scipy.spatial import KDTree

    _, first, place, counts = np.unique(
        values.round(9), return_index=True, return_inverse=True, return_counts=True, axis=0
    )
    order = first.argsort()  # the curves' own, which no rotation of the basis changes
    first = first[order]
    counts = counts[order]
    place = order.argsort()[place.ravel()]
    if counts.max() > 2 and len(first) > 1:
        nearest = KDTree(values[first]).query(values[first], 2)[0][:, 1]
        is_far = nearest > 2 * np.median(nearest)
        n_copies = np.where(is_far, np.minimum(counts, NEIGHBOURS) - 1, 0)
        first = np.r_[first, first.repeat(n_copies)]
    return first, place


# The test of one pair


def are_apart(
    curves: Coefficients,
    strictness: Strictness,
    floor: float,
    fewest: int,
    first: Group,
    second: Group,
) -> bool:
    """Whether the curves thin out between two groups, and do not join them round a bend.

    One shape at many delays is a bent continuum, which any straight line sees as two heaps.
    """
    if min(len(first), len(second)) < fewest:
        return False
    on_line = places(curves, first, second, floor, strictness.ridge)
    lower, upper = np.split(on_line, [len(first)])
    blur = np.sqrt(floor / (np.sum((first.centre - second.centre) ** 2) + 1e-300))
    thins_out = relative_density(lower, upper, blur) < strictness.depth
    return thins_out and not _are_in_contact(first.values, second.values)


def places(
    curves: Coefficients,
    first: Group,
    second: Group,
    floor: float = 0,
    ridge: float = STRICT.ridge,
) -> Array:
    """Where each curve lies on the discriminant line from one centre, 0, to the other, 1.

    A line that was fitted to a curve would push it toward its own side, and open a gap in
    any cloud. So each curve is left out of the centres and the covariance that place it.
    """
    sizes = [len(first), len(second)]
    side = np.repeat([0.0, 1.0], sizes)[:, None]
    share = np.repeat(1 / (np.array(sizes) - 1), sizes)[:, None]  # a curve's, in its group
    deviations = np.vstack([first.deviations, second.deviations])
    covariance = (first.covariance + second.covariance) / 2
    covariance += (ridge * covariance.trace() + floor + 1e-12) * np.eye(len(covariance))

    # Each curve's line joins the two centres without it.
    origin = first.centre - (1 - side) * share * deviations
    line = second.centre - side * share * deviations - origin

    # The discriminant, for the points that each curve has
    _, gram, cross, noise = curves.take(np.r_[first.members, second.members])
    inverse = np.linalg.inv(covariance @ gram + noise * np.eye(len(covariance)))
    weights = apply(inverse, line)
    seen_line = apply(gram, line)

    # Sherman and Morrison's formula takes the curve out of the covariance.
    pull = apply(inverse, deviations)
    leverage = np.minimum(share[:, 0] / 2 * np.vecdot(pull, apply(gram, deviations)), 0.999)
    weights += (share[:, 0] / 2 * np.vecdot(pull, seen_line) / (1 - leverage))[:, None] * pull

    along = np.vecdot(weights, cross - apply(gram, origin))
    return along / (np.vecdot(weights, seen_line) + 1e-300)


def relative_density(first: Array, second: Array, blur: float = 0) -> float:
    """A rough upper confidence limit for the least density between two samples' medians.

    It is relative to the density in the central 80% of the sparser sample. Spacings are
    about exponential, so the ratio of two mean spacings has an F distribution. Windows of
    1, 2, 4... spacings are tried, each at a level that allows for how many fit side by side.
    """
    from scipy.special import fdtri

    both = np.sort(np.r_[first, second])
    between = both[(np.median(first) <= both) & (both <= np.median(second))]
    if len(between) < 2:
        return np.inf
    counts = 2 ** np.arange(int(np.log2(len(between) - 1)) + 1)
    widest = np.array([(between[count:] - between[:-count]).max() for count in counts])
    level = LEVEL * counts / len(between)
    limits = []
    for sample in (first, second):
        tenth = len(sample) // 10
        core = np.sort(sample)[tenth : len(sample) - tenth]
        spacing = np.hypot(np.ptp(core), 2 * blur) / (len(core) - 1)
        limits.append(spacing * fdtri(2 * counts, 2 * len(core) - 2, 1 - level))
    return float((np.max(limits, axis=0) * counts / (widest + 1e-300)).min())


def _are_in_contact(first: Array, second: Array) -> bool:
    """Whether the border of two clouds is about as crowded as a cut through the denser."""
    first = first[:: ceil(len(first) / _MOST_COMPARED)]
    second = second[:: ceil(len(second) / _MOST_COMPARED)]
    rank = min(NEIGHBOURS, len(first) // 2, len(second) // 2)
    radii = []  # squared, within which a typical curve has so many neighbours
    for cloud in (first, second):
        squares = squared_distances(cloud[:: 1 + len(cloud) // 100], cloud)
        radii.append(np.median(np.partition(squares, rank)[:, rank]))

    def crowd(one: Array, other: Array) -> int:
        """How many curves are near the other side, on the side that has fewer."""
        are_near = squared_distances(one, other) < min(radii)
        return min(are_near.any(axis=0).sum(), are_near.any(axis=1).sum())

    at_border = crowd(first, second)
    if not at_border:
        return False
    denser = first if radii[0] < radii[1] else second
    along = np.linalg.svd(denser - denser.mean(axis=0), full_matrices=False)[0][:, 0]
    at_cut = crowd(*np.array_split(denser[along.argsort()], 2))
    return at_border > CONTACT * at_cut


# The groups of fitted clusters


def groups_of_clusters(clusters: Array, groups: Array, k: int) -> Array:
    """The group of each of k clusters, from both labels of every curve.

    A cluster that holds much of two groups ties them together.
    """
    from scipy.sparse.csgraph import connected_components

    count = groups.max() + 1
    table = cross_table(clusters, groups, max(k, count))[:k, :count]
    # "Much" is half of the largest cell in its row or in its column.
    holds = (table > 0) & (2 * table >= np.minimum.outer(table.max(axis=1), table.max(axis=0)))
    return connected_components(holds @ holds.T)[1]


def crosses_a_gap(clusters: Array, groups: Array) -> bool:
    """Whether the clusters tie some groups together; both are labels of the same curves."""
    count = len(np.unique(groups))
    if count == 1:
        return False
    clusters = np.unique(clusters, return_inverse=True)[1]
    return bool(groups_of_clusters(clusters, groups, clusters.max() + 1).max() + 1 < count)


def groups_of_fit(model: Mixture, parameters: Parameters, block: Block) -> Array:
    """Each cluster's group: two share one if a chain of clusters without gaps joins them."""
    from scipy.sparse.csgraph import connected_components

    curves, labels = as_fitted(model, parameters, block)
    kept, _ = _without_copies(curves.values)
    curves = curves.take(kept)
    labels = labels[kept]

    # A cluster too small to be tested would touch all others, so it joins the nearest.
    members = from_labels(labels, parameters.k)
    sizes = members.sum(axis=1)
    large = np.flatnonzero(sizes >= min(_fewest(len(kept)), sizes.max()))
    centres = members @ curves.values / np.maximum(sizes, 1)[:, None]
    home = squared_distances(centres, centres[large]).argmin(axis=1)

    clusters, is_gap = _pieces_and_test(curves, from_labels(home[labels], len(large)), STRICT)
    touch = np.zeros((len(large), len(large)), dtype=bool)
    for a, b in combinations(clusters, 2):
        touch[a, b] = not is_gap(clusters[a], clusters[b])
    _, groups = connected_components(touch)
    return groups[home]


def as_fitted(
    model: Mixture, parameters: Parameters, block: Block
) -> tuple[Coefficients, Array]:
    """Unprepared curves as a fit expects them, in its metric; and their labels."""
    normals = model.component.unprepared_stand_in(parameters.components)
    posterior = model.posterior(model.component.prepare(block), parameters)
    curves = expected_coefficients(block.least_squares, (normals, posterior))
    metric = model.component.gap_metric(normals, posterior.sum(axis=1))
    if metric is not None:
        curves = curves.whitened(metric)
    return curves, posterior.argmax(axis=0)
