"""Choose a mixture for known classes by cross-validation, and calibrate its probabilities."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.control import Control
from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.em import Dendrogram, from_labels, run_em
from fdaclust.core.linalg import squared_distances
from fdaclust.core.mixture import Collapse, Known, Mixture
from fdaclust.core.normal.coefficients import Coefficients, expected_coefficients
from fdaclust.core.normal.steps import distances
from fdaclust.core.structure import Parameters
from fdaclust.search.gaps import find_groups
from fdaclust.search.problem import Outcome, Problem, Verdict

# --- Turn the log densities of classes into probabilities that come true.
#
# A model that is only roughly right is too sure of itself. So its evidence is multiplied by a
# *sharpness* of at most 1, which held-out curves choose.


SHARPNESS = np.geomspace(1, 0.01, 25)
_LEAST = 1e-3  # probability, so that one wrong label cannot rule a choice


def probabilities(evidence: Array, sharpness: float, priors: Array) -> Array:
    """From (C, n) log densities and (C,) priors."""
    odds = priors[:, None] * np.exp(sharpness * (evidence - evidence.max(axis=0)))
    return odds / odds.sum(axis=0)


def losses(evidence: Array, known: Array, priors: Array) -> Array:
    """Minus the log probability of each curve's own class, at each `SHARPNESS`, (S, n)."""
    own = known, np.arange(len(known))
    return -np.log([probabilities(evidence, each, priors)[own] + _LEAST for each in SHARPNESS])


# --- Cross-validate the models of known classes.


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


# --- Choose a mixture for known classes by how well it predicts them, and fit it.


_FEWEST_SAMPLED = 30  # curves of a rare class
_FINALISTS = 2  # models that are tried with subclasses
_FURTHER = (1, 2, 4, 8, 16, 32)  # subclasses, over all classes
_WORTH = 0.005  # of the loss: less is no reason for a more complex model
_FAR = 1.5  # times the misfit that one held-out curve in a hundred passes


class Tuning(NamedTuple):
    """What cross-validation found, among so many options.

    A curve whose misfits pass the `limits` fits no class. The curves at `positions` have the
    (C, n) `held_out` probabilities, for which their folds took no part in any choice.
    """

    sharpness: float
    limits: Array
    positions: Array
    held_out: Array
    n_options: int


def sample_of_classes(
    data: Blocks, known: Array, counts: Array, control: Control, rng: np.random.Generator
) -> Array:
    """The positions of some curves of each class in turn, and then of unlabelled ones."""
    order = rng.permutation(data.order[counts[data.order]])
    share, found = control.sample_size / np.sum(known >= 0), []
    for c in range(known.max() + 1):
        own = order[known[order] == c]
        found.append(own[: max(int(share * len(own)), _FEWEST_SAMPLED)])
    return np.concatenate([*found, order[known[order] < 0][: control.sample_size]])


def fit_classes(
    problem: Problem,
    models: list[Mixture],
    positions: Array,
    known: Array,
    priors: Array,
    subclasses: tuple[int, ...] | None,
) -> tuple[Outcome, Tuning]:
    """`known` runs over the data, and the sample is at `positions`; may raise `Collapse`."""
    sample, labelled = problem.sample, positions[known[positions] >= 0]
    n, layout = len(labelled), problem.model.component.layout
    curves = expected_coefficients(sample.least_squares, layout).take(np.arange(n))
    validation = Validation(
        sample, known[labelled], np.arange(n) % N_FOLDS, curves.values, priors
    )
    trials = _Trials(validation, problem)
    simple = subclasses or (1,) * len(priors)
    finalists = trials.ranked([Option(each, simple) for each in models])[:_FINALISTS]
    if not finalists:
        raise Collapse(np.arange(len(priors)))
    best = finalists[0] if subclasses else _with_subclasses(trials, finalists, curves)
    if len(sample) > n:
        best = trials.unless_worse([best._replace(uses_unlabelled=True)], best)

    left_out = (known < 0) & (not best.uses_unlabelled)
    rule = validation.fitted(best, best.model.component.prepare(sample))
    tol = best.model.component.tolerance_factor * problem.control.tol
    control = replace(problem.control, tol=tol)
    problem = replace(problem, data=problem.data.where(~left_out), control=control)
    solution = problem.converge(rule.model, rule.parameters)
    limits = _FAR * np.maximum(np.quantile(validation.misfits(best), 0.99, axis=1), 1)
    sharpness = SHARPNESS[trials.by_sharpness(best).argmin()]
    tuning = Tuning(float(sharpness), limits, labelled, trials.nested(), len(trials.evidence))
    return Outcome(solution, [Verdict(solution)], left_out=left_out), tuning


class _Trials:
    """The held-out evidence of every option that has been tried, and its losses."""

    def __init__(self, validation: Validation, problem: Problem) -> None:
        self.validation, self.tick = validation, problem.tick
        weights = problem.model.membership.weights_of(problem.sample)[: len(validation.known)]
        self.weights = weights / weights.sum()
        self.evidence: dict[Option, Array] = {}
        self.losses: dict[Option, Array] = {}

    def by_sharpness(self, option: Option, weights: Any = None) -> Array:
        return self.losses[option] @ (self.weights if weights is None else weights)

    def loss(self, option: Option) -> float:
        return float(self.by_sharpness(option).min())

    def ranked(self, options: list[Option]) -> list[Option]:
        """Those that can be fitted, the best first. Of equals, the earlier one leads."""
        known, priors = self.validation.known, self.validation.priors
        for each in (each for each in options if each not in self.evidence):
            with suppress(Collapse):
                self.evidence[each] = self.validation.evidence(each)
                self.losses[each] = losses(self.evidence[each], known, priors)
            self.tick()
        fitted = [each for each in options if each in self.evidence]
        return sorted(fitted, key=lambda each: round(self.loss(each), 3))

    def unless_worse(self, options: list[Option], other: Option) -> Option:
        """The best of some options, or else the other."""
        found = self.ranked(options)
        return found[0] if found and self.loss(found[0]) < self.loss(other) + _WORTH else other

    def if_better(self, options: list[Option], other: Option) -> Option:
        """Likewise, if it gains more than the standard error of that gain."""
        found = next(iter(self.ranked(options)), other)
        old, new = (self.losses[o][self.by_sharpness(o).argmin()] for o in (other, found))
        gain = self.weights @ (old - new)
        error = np.linalg.norm(self.weights * (old - new - gain))
        return found if gain > max(error, _WORTH) else other

    def nested(self) -> Array:
        """Each fold's probabilities, by the option and the sharpness that the others choose."""
        folds, priors = self.validation.folds, self.validation.priors
        options, found = list(self.evidence), np.empty((len(priors), len(folds)))
        for fold in np.unique(folds):
            table = np.array(
                [self.by_sharpness(o, self.weights * (folds != fold)) for o in options]
            )
            row, column = np.unravel_index(table.argmin(), table.shape)
            own = self.evidence[options[row]][:, folds == fold]
            found[:, folds == fold] = probabilities(own, SHARPNESS[column], priors)
        return found


def _with_subclasses(trials: _Trials, finalists: list[Option], curves: Coefficients) -> Option:
    """Groups that gaps separate count unless they harm; further splits must help."""
    known, best = trials.validation.known, finalists[0]
    members = [np.flatnonzero(known == c) for c in range(len(best.counts))]

    def options(counts: Any) -> list[Option]:
        return [each._replace(counts=tuple(map(int, counts))) for each in finalists]

    if not best.model.component.layout.has_specific_covariates:
        by_gaps = [find_groups(curves.take(own)).max() + 1 for own in members]
        best = trials.unless_worse(options(by_gaps), best)
    counts, failures = np.array(best.counts), 0
    # What a further subclass would take from each class's sum of squares.
    gains = [
        _gains(curves.values[own])[n - 1 :] for own, n in zip(members, counts, strict=True)
    ]
    owners = np.repeat(range(len(gains)), list(map(len, gains)))[
        np.argsort(-np.concatenate(gains))
    ]
    for further in (each for each in _FURTHER if each <= len(owners)):
        more = counts + np.bincount(owners[:further], minlength=len(counts))
        found = trials.if_better(options(more), best)
        best, failures = found, (failures + 1) * (found is best)
        if failures == 2:
            break
    return best


def _gains(points: Array) -> Array:
    """The heights of Ward's tree from the top, as far as its pieces may be subclasses."""
    from scipy.cluster.hierarchy import linkage

    return linkage(points, "ward")[::-1, 2][: max(len(points) // (2 * SMALLEST) - 1, 0)]
