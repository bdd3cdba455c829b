"""Whether a gap parts two sets of curves."""

from typing import NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.linalg import squared_distances
from fdaclust.core.normal.coefficients import Coefficients
from fdaclust.core.normal.residuals import apply

LEVEL = 0.05  # of significance
CONTACT = 0.3  # two sets touch if their border is this share as crowded as a cut through one
NEIGHBOURS = 30  # of a typical curve, within what counts as near


class Strictness(NamedTuple):
    """A gap has under the share `depth` of the sparser side's density.

    The share `ridge` of the variance is added in every direction, so slight ones count little.
    """

    depth: float
    ridge: float


STRICT = Strictness(0.7, 0.05)
LENIENT = Strictness(1.0, 0.01)  # for curves whose missing points fill gaps and blur directions


class Group:
    """Some of the curves."""

    def __init__(self, values: Array, members: Array) -> None:
        self.members, self.values = members, values[members]
        self.centre = self.values.mean(axis=0)
        self.deviations = self.values - self.centre
        self.covariance = self.deviations.T @ self.deviations / len(members)

    def __len__(self) -> int:
        return len(self.members)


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
    members, sizes = np.r_[first.members, second.members], [len(first), len(second)]
    side, share = np.repeat([[0, 1], 1 / (np.array(sizes) - 1)], sizes, axis=1)[..., None]
    covariance = (first.covariance + second.covariance) / 2
    covariance += (ridge * covariance.trace() + floor + 1e-12) * np.eye(len(covariance))
    own = np.vstack([first.deviations, second.deviations])
    origin = first.centre - (1 - side) * share * own
    line = second.centre - side * share * own - origin
    _, gram, cross, noise = curves.take(members)
    inverse = np.linalg.inv(covariance @ gram + noise * np.eye(len(covariance)))
    weights, pull = apply(inverse, line), apply(inverse, own)
    seen_own, seen_line = apply(gram, own), apply(gram, line)
    # Sherman and Morrison's formula takes the curve out of the covariance.
    leverage = np.minimum(share[:, 0] / 2 * np.vecdot(pull, seen_own), 0.999)
    weights += (share[:, 0] / 2 * np.vecdot(pull, seen_line) / (1 - leverage))[:, None] * pull
    return np.vecdot(weights, cross - apply(gram, origin)) / (
        np.vecdot(weights, seen_line) + 1e-300
    )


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
    level, limits = LEVEL * counts / len(between), []
    for sample in (first, second):
        core = np.sort(sample)[len(sample) // 10 : len(sample) - len(sample) // 10]
        spacing = np.hypot(np.ptp(core), 2 * blur) / (len(core) - 1)
        limits.append(spacing * fdtri(2 * counts, 2 * len(core) - 2, 1 - level))
    return float((np.max(limits, axis=0) * counts / (widest + 1e-300)).min())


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
    lower, upper = np.split(
        places(curves, first, second, floor, strictness.ridge), [len(first)]
    )
    blur = np.sqrt(floor / (np.sum((first.centre - second.centre) ** 2) + 1e-300))
    if not relative_density(lower, upper, blur) < strictness.depth:
        return False
    return not _are_in_contact(first.values, second.values)


def _are_in_contact(first: Array, second: Array) -> bool:
    """Whether the border of two clouds is about as crowded as a cut through the denser."""
    first, second = (each[:: -(-len(each) // 3000)] for each in (first, second))  # for memory
    rank, radii = min(NEIGHBOURS, len(first) // 2, len(second) // 2), []
    for cloud in (first, second):
        some = squared_distances(cloud[:: 1 + len(cloud) // 100], cloud)
        radii.append(np.median(np.partition(some, rank)[:, rank]))

    def crowd(one: Array, other: Array) -> int:
        are_near = squared_distances(one, other) < min(radii)
        return min(are_near.any(axis=0).sum(), are_near.any(axis=1).sum())

    if not (border := crowd(first, second)):
        return False
    denser = first if radii[0] < radii[1] else second
    along = np.linalg.svd(denser - denser.mean(axis=0), full_matrices=False)[0][:, 0]
    return border > CONTACT * crowd(*np.array_split(denser[along.argsort()], 2))
