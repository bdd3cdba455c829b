"""Cross-validate the models of known classes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.em import run_em
from fdaclust.core.linalg import squared_distances
from fdaclust.core.membership import Known
from fdaclust.core.mixture import Mixture
from fdaclust.core.normal.steps import distances
from fdaclust.core.parameters import Parameters
from fdaclust.core.starts import Dendrogram, from_labels

N_FOLDS = 5
SMALLEST = 3  # curves of a subclass
_ITERATIONS, _WITH_UNLABELLED = 2, 6


class Option(NamedTuple):
    """A model, its number of subclasses in each class, and whether unlabelled curves count."""

    model: Mixture
    counts: tuple[int, ...]
    uses_unlabelled: bool = False


class Rule(NamedTuple):
    """A fitted mixture whose clusters belong to the classes `owners`, in their order."""

    model: Mixture
    parameters: Parameters
    owners: Array

    def evidence(self, prepared: Block, priors: Array) -> Array:
        """The log density of each class, (C, n), if its share in the fit was its prior.

        With membership covariates, it includes what they tell.
        """
        joint = self.model.log_joint(prepared, self.parameters)
        firsts = np.searchsorted(self.owners, np.arange(len(priors)))
        return np.logaddexp.reduceat(joint, firsts) - np.log(priors)[:, None]

    def misfits(self, block: Block, prepared: Block) -> Array:
        """Each curve's squared distance from the nearest cluster, (2, n).

        The first is plain, in the pooled variance; the second is Mahalanobis's. Both are shares
        of what one normal curve in a hundred would pass.
        """
        from scipy.special import chdtri

        component, own = self.model.component, self.parameters.components
        plain = block.least_squares.rss(component.unprepared_stand_in(own).mean)
        scores = prepared.least_squares
        pairs = (plain, block), (distances(scores, component.stand_in(own))[0], scores)
        return np.array([d.min(0) / chdtri(np.maximum(b.lengths, 1), 0.01) for d, b in pairs])


@dataclass(frozen=True, eq=False)
class Validation:
    """A sample, whose first curves have the classes `known` and lie in these `folds`.

    `values` has their coefficients, from which subclasses start.
    """

    sample: Block
    known: Array
    folds: Array
    values: Array
    priors: Array

    def fitted(self, option: Option, prepared: Block, fold: int = -1) -> Rule:
        """Roughly, without the curves of one fold; may raise `Collapse`."""
        training = np.flatnonzero(self.folds != fold)
        parts = [self.subclasses(c, n, fold) for c, n in enumerate(option.counts)]
        sizes, labels = [each.max() + 1 for each in parts], np.empty(len(training), dtype=int)
        for c, part in enumerate(parts):
            labels[self.known[training] == c] = part + sum(sizes[:c])
        given: Any = option.model.membership.known
        known = Known(given.of_curves, np.repeat(range(len(sizes)), sizes))
        model = replace(option.model, membership=replace(option.model.membership, known=known))
        rough = replace(model, component=model.component.quicker() or model.component)
        block, iterations = prepared.take(training), _ITERATIONS
        start = rough.rough_start(block, from_labels(labels, sum(sizes)))
        if option.uses_unlabelled:
            block = prepared.take(np.r_[training, len(self.known) : len(prepared)])
            iterations = _WITH_UNLABELLED
        found = run_em(rough, Blocks([block]), start, tol=0.5, max_iter=iterations)
        return Rule(model, found.parameters, known.of_clusters)

    def evidence(self, option: Option) -> Array:
        """For each curve that has a class, from a fit without its fold, (C, n)."""
        prepared = option.model.component.prepare(self.sample)
        found = np.empty((len(self.priors), len(self.known)))
        for fold, held in enumerate(self._held):
            rule = self.fitted(option, prepared, fold)
            found[:, held] = rule.evidence(prepared.take(held), self.priors)
        return found

    def misfits(self, option: Option) -> Array:
        """Likewise, (2, n)."""
        prepared, found = (
            option.model.component.prepare(self.sample),
            np.empty((2, len(self.known))),
        )
        for fold, held in enumerate(self._held):
            rule = self.fitted(option, prepared, fold)
            found[:, held] = rule.misfits(self.sample.take(held), prepared.take(held))
        return found

    def subclasses(self, c: int, count: int, fold: int = -1) -> Array:
        """The labels of a class's curves outside a fold: Ward's, with tiny pieces given up."""
        if (key := (c, count, fold)) not in self._partitions:
            points = self.values[(self.known == c) & (self.folds != fold)]
            labels = np.zeros(len(points), dtype=int)
            if (count := min(count, len(points) // SMALLEST)) > 1:
                tree = Dendrogram(points)
                for k in range(count, min(3 * count, len(points)) + 1):
                    pieces = tree.cut(k)
                    if len(pieces := pieces[pieces.sum(axis=1) >= SMALLEST]) >= count:
                        break
                if len(pieces):
                    centres = pieces @ points / pieces.sum(axis=1, keepdims=True)
                    nearest = squared_distances(points, centres).argmin(axis=1)
                    labels = np.where(pieces.any(axis=0), pieces.argmax(axis=0), nearest)
            self._partitions[key] = labels
        return self._partitions[key]

    @cached_property
    def _partitions(self) -> dict[tuple[int, int, int], Array]:
        return {}

    @cached_property
    def _held(self) -> list[Array]:
        return [np.flatnonzero(self.folds == fold) for fold in range(self.folds.max() + 1)]
