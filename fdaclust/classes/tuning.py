"""Choose a mixture for known classes by cross-validation, and calibrate its probabilities.

Each class c is a mixture of some clusters, its subclasses. Its log density at a curve y is the
*evidence* for it. A model that is only roughly right is too sure of itself, so the evidence is
multiplied by a *sharpness* s of at most 1:

    P(c | y) is proportional to prior_c exp(s evidence_c(y))

A curve's *loss* is minus the log probability of its own class. The mean loss of held-out curves
chooses s, the covariance, the subclasses, and whether curves without a class take part.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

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

N_FOLDS = 5
_NO_FOLD = -1  # to hold out no curve
_FEWEST_SAMPLED = 30  # curves of a rare class
_ITERATIONS = 2  # of EM in each fold
_ITERATIONS_WITH_UNLABELLED = 6

_SHARPNESS = np.geomspace(1, 0.01, 25)  # the values that are tried
_LEAST_PROBABILITY = 1e-3  # so that one wrong label cannot rule a choice
_LEAST_GAIN = 0.005  # in the loss: less is no reason for a more complex model

_FINALISTS = 2  # models that are tried with subclasses
_FURTHER_SUBCLASSES = (1, 2, 4, 8, 16, 32)  # over all classes
_SMALLEST_SUBCLASS = 3  # curves
_FAR = 1.5  # times the misfit that one held-out curve in a hundred passes


class Option(NamedTuple):
    """A model, its number of subclasses in each class, and whether unlabelled curves count."""

    model: Mixture
    counts: tuple[int, ...]
    uses_unlabelled: bool = False


class Tuning(NamedTuple):
    """What cross-validation found, among so many options. The fields are saved by name.

    A curve whose misfits pass the `limits` fits no class. The curves at `positions` have the
    (C, n) `held_out` probabilities, for which their folds took no part in any choice.
    """

    sharpness: float
    limits: Array
    positions: Array
    held_out: Array
    n_options: int


# The choice of a model


def sample_of_classes(
    data: Blocks, known: Array, is_counted: Array, control: Control, rng: np.random.Generator
) -> Array:
    """The positions of some curves of each class in turn, and then of unlabelled ones."""
    shuffled = rng.permutation(data.order[is_counted[data.order]])
    share = control.sample_size / np.sum(known >= 0)
    sampled = []
    for c in range(known.max() + 1):
        members = shuffled[known[shuffled] == c]
        size = max(int(share * len(members)), _FEWEST_SAMPLED)
        sampled.append(members[:size])
    unlabelled = shuffled[known[shuffled] < 0]
    return np.concatenate([*sampled, unlabelled[: control.sample_size]])


def fit_classes(
    problem: Problem,
    models: list[Mixture],
    positions: Array,
    known: Array,
    priors: Array,
    subclasses: tuple[int, ...] | None,
) -> tuple[Outcome, Tuning]:
    """Choose an option on the sample, and fit it to all curves; may raise `Collapse`.

    `known` runs over the data, and the sample is at `positions`.
    """
    sample = problem.sample
    labelled = positions[known[positions] >= 0]
    n = len(labelled)
    layout = problem.model.component.layout
    curves = expected_coefficients(sample.least_squares, layout).take(np.arange(n))
    folds = np.arange(n) % N_FOLDS
    validation = Validation(sample, known[labelled], folds, curves.values, priors)
    trials = _Trials(validation, problem)

    counts = subclasses or (1,) * len(priors)
    finalists = trials.ranked([Option(model, counts) for model in models])[:_FINALISTS]
    if not finalists:
        raise Collapse(np.arange(len(priors)))
    best = finalists[0] if subclasses else _with_subclasses(trials, finalists, curves)
    if len(sample) > n:
        best = trials.unless_worse([best._replace(uses_unlabelled=True)], best)

    left_out = np.zeros(len(known), dtype=bool) if best.uses_unlabelled else known < 0
    start = validation.fitted(best, best.model.component.prepare(sample))
    tol = best.model.component.tolerance_factor * problem.control.tol
    control = replace(problem.control, tol=tol)
    problem = replace(problem, data=problem.data.where(~left_out), control=control)
    solution = problem.converge(start.model, start.parameters)

    large_misfits = np.quantile(validation.misfits(best), 0.99, axis=1)
    tuning = Tuning(
        sharpness=float(_SHARPNESS[trials.mean_losses(best).argmin()]),
        limits=_FAR * np.maximum(large_misfits, 1),
        positions=labelled,
        held_out=trials.nested_probabilities(),
        n_options=len(trials.evidence),
    )
    return Outcome(solution, [Verdict(solution)], left_out=left_out), tuning


def _with_subclasses(
    trials: "_Trials", finalists: list[Option], curves: Coefficients
) -> Option:
    """Groups that gaps separate count unless they harm; further splits must help."""
    best = finalists[0]
    n_classes = len(best.counts)
    members = [np.flatnonzero(trials.validation.known == c) for c in range(n_classes)]

    def options(counts: Iterable[int]) -> list[Option]:
        return [finalist._replace(counts=tuple(map(int, counts))) for finalist in finalists]

    if not best.model.component.layout.has_specific_covariates:
        n_groups = [find_groups(curves.take(rows)).max() + 1 for rows in members]
        best = trials.unless_worse(options(n_groups), best)

    counts = np.array(best.counts)
    to_split = _classes_to_split([curves.values[rows] for rows in members], counts)
    failures_in_a_row = 0
    for n_further in _FURTHER_SUBCLASSES:
        if n_further > len(to_split) or failures_in_a_row == 2:
            break
        further = np.bincount(to_split[:n_further], minlength=n_classes)
        winner = trials.if_better(options(counts + further), best)
        if winner is best:
            failures_in_a_row += 1
        else:
            failures_in_a_row = 0
        best = winner
    return best


def _classes_to_split(points_by_class: list[Array], counts: Array) -> Array:
    """The class of each further subclass, by how much it takes from the sum of squares.

    Those gains are the heights of each class's Ward tree, below the cuts that give `counts`.
    """
    from scipy.cluster.hierarchy import linkage

    gains = []
    for points, count in zip(points_by_class, counts, strict=True):
        heights_from_top = linkage(points, "ward")[::-1, 2]
        most_cuts = max(len(points) // (2 * _SMALLEST_SUBCLASS) - 1, 0)
        gains.append(heights_from_top[count - 1 : most_cuts])
    classes = np.repeat(range(len(gains)), [len(each) for each in gains])
    return classes[np.argsort(-np.concatenate(gains))]


class _Trials:
    """The held-out evidence of every option that has been tried, and its losses."""

    def __init__(self, validation: "Validation", problem: Problem) -> None:
        self.validation = validation
        self.tick = problem.tick
        weights = problem.model.membership.weights_of(problem.sample)[: len(validation.known)]
        self.weights = weights / weights.sum()
        self.evidence: dict[Option, Array] = {}  # (C, n)
        self.losses: dict[Option, Array] = {}  # at each sharpness, (S, n)

    def mean_losses(self, option: Option) -> Array:
        """At each sharpness."""
        return self.losses[option] @ self.weights

    def mean_loss(self, option: Option) -> float:
        """At its best sharpness."""
        return float(self.mean_losses(option).min())

    def ranked(self, options: list[Option]) -> list[Option]:
        """Those that can be fitted, the best first. Of equals, the earlier one leads."""
        validation = self.validation
        for option in options:
            if option in self.evidence:
                continue
            with suppress(Collapse):
                evidence = validation.evidence(option)
                self.evidence[option] = evidence
                self.losses[option] = _losses(evidence, validation.known, validation.priors)
            self.tick()
        fitted = [option for option in options if option in self.evidence]
        return sorted(fitted, key=lambda option: round(self.mean_loss(option), 3))

    def unless_worse(self, options: list[Option], current: Option) -> Option:
        """The best of some options, unless it is clearly worse than the current one."""
        ranked = self.ranked(options)
        if ranked and self.mean_loss(ranked[0]) < self.mean_loss(current) + _LEAST_GAIN:
            return ranked[0]
        return current

    def if_better(self, options: list[Option], current: Option) -> Option:
        """The best of some options, if it gains more than the standard error of that gain."""
        ranked = self.ranked(options)
        if not ranked:
            return current
        gains = self._losses_at_best(current) - self._losses_at_best(ranked[0])
        mean_gain = self.weights @ gains
        standard_error = np.linalg.norm(self.weights * (gains - mean_gain))
        return ranked[0] if mean_gain > max(standard_error, _LEAST_GAIN) else current

    def nested_probabilities(self) -> Array:
        """Each fold's, by the option and the sharpness that the other folds choose, (C, n)."""
        folds = self.validation.folds
        priors = self.validation.priors
        options = list(self.evidence)
        held_out = np.empty((len(priors), len(folds)))
        for fold in np.unique(folds):
            in_fold = folds == fold
            weights = self.weights * ~in_fold
            table = np.array([self.losses[option] @ weights for option in options])
            row, column = np.unravel_index(table.argmin(), table.shape)
            evidence = self.evidence[options[row]][:, in_fold]
            held_out[:, in_fold] = probabilities(evidence, _SHARPNESS[column], priors)
        return held_out

    def _losses_at_best(self, option: Option) -> Array:
        """Each curve's, at the option's best sharpness."""
        return self.losses[option][self.mean_losses(option).argmin()]


# From a mixture to the probabilities of classes


class Rule(NamedTuple):
    """A fitted mixture, whose clusters are in the order of their classes."""

    model: Mixture
    parameters: Parameters
    class_of_cluster: Array

    def evidence(self, prepared: Block, priors: Array) -> Array:
        """The log density of each class, (C, n), if its share in the fit was its prior.

        With membership covariates, it includes what they tell.
        """
        log_joint = self.model.log_joint(prepared, self.parameters)
        first_clusters = np.searchsorted(self.class_of_cluster, np.arange(len(priors)))
        return np.logaddexp.reduceat(log_joint, first_clusters) - np.log(priors)[:, None]

    def misfits(self, block: Block, prepared: Block) -> Array:
        """Each curve's squared distance from the nearest cluster, (2, n).

        The first is plain, in the pooled variance; the second is Mahalanobis's. Both are shares
        of what one normal curve in a hundred would pass.
        """
        component = self.model.component
        clusters = self.parameters.components
        plain = block.least_squares.rss(component.unprepared_stand_in(clusters).mean)
        scores = prepared.least_squares
        mahalanobis = distances(scores, component.stand_in(clusters))[0]
        return np.array(
            [
                plain.min(axis=0) / _rare_distance(block.lengths),
                mahalanobis.min(axis=0) / _rare_distance(scores.lengths),
            ]
        )


def _rare_distance(lengths: Array) -> Array:
    """The 99% quantile of chi-squared, with a degree of freedom for each point."""
    from scipy.special import chdtri

    return chdtri(np.maximum(lengths, 1), 0.01)


def probabilities(evidence: Array, sharpness: float, priors: Array) -> Array:
    """From (C, n) log densities and (C,) priors."""
    odds = priors[:, None] * np.exp(sharpness * (evidence - evidence.max(axis=0)))
    return odds / odds.sum(axis=0)


def _losses(evidence: Array, known: Array, priors: Array) -> Array:
    """Minus the log probability of each curve's own class, at each sharpness, (S, n)."""
    curves = np.arange(len(known))
    of_true_class = [
        probabilities(evidence, sharpness, priors)[known, curves] for sharpness in _SHARPNESS
    ]
    return -np.log(np.array(of_true_class) + _LEAST_PROBABILITY)


# Cross-validation


@dataclass(frozen=True, eq=False)
class Validation:
    """A sample, whose first curves have the classes `known` and lie in these `folds`.

    Subclasses start from those curves' `coefficients`.
    """

    sample: Block
    known: Array
    folds: Array
    coefficients: Array
    priors: Array
    _subclass_cache: dict[tuple[int, int, int], Array] = field(default_factory=dict)

    def evidence(self, option: Option) -> Array:
        """For each curve that has a class, from a fit without its fold, (C, n)."""
        prepared = option.model.component.prepare(self.sample)
        evidence = np.empty((len(self.priors), len(self.known)))
        for fold, held in enumerate(self._curves_by_fold):
            rule = self.fitted(option, prepared, fold)
            evidence[:, held] = rule.evidence(prepared.take(held), self.priors)
        return evidence

    def misfits(self, option: Option) -> Array:
        """For each curve that has a class, from a fit without its fold, (2, n)."""
        prepared = option.model.component.prepare(self.sample)
        misfits = np.empty((2, len(self.known)))
        for fold, held in enumerate(self._curves_by_fold):
            rule = self.fitted(option, prepared, fold)
            misfits[:, held] = rule.misfits(self.sample.take(held), prepared.take(held))
        return misfits

    def fitted(self, option: Option, prepared: Block, fold: int = _NO_FOLD) -> Rule:
        """Roughly, without the curves of one fold; may raise `Collapse`."""
        training = np.flatnonzero(self.folds != fold)
        labels, class_of_cluster = self._first_clusters(option.counts, fold)
        membership = option.model.membership
        assert membership.known
        known = Known(membership.known.of_curves, class_of_cluster)
        model = replace(option.model, membership=replace(membership, known=known))
        rough = replace(model, component=model.component.quicker() or model.component)

        block = prepared.take(training)
        start = rough.rough_start(block, from_labels(labels, len(class_of_cluster)))
        iterations = _ITERATIONS
        if option.uses_unlabelled:
            unlabelled = np.arange(len(self.known), len(prepared))
            block = prepared.take(np.concatenate([training, unlabelled]))
            iterations = _ITERATIONS_WITH_UNLABELLED
        solution = run_em(rough, Blocks([block]), start, tol=0.5, max_iter=iterations)
        return Rule(model, solution.parameters, class_of_cluster)

    def _first_clusters(self, counts: tuple[int, ...], fold: int) -> tuple[Array, Array]:
        """The cluster in which each curve outside a fold starts, and each cluster's class."""
        known = self.known[self.folds != fold]
        labels = np.empty(len(known), dtype=int)
        class_of_cluster: list[int] = []
        for c, count in enumerate(counts):
            subclasses = self._subclasses(c, count, fold)
            labels[known == c] = len(class_of_cluster) + subclasses
            class_of_cluster.extend(c for _ in range(subclasses.max() + 1))
        return labels, np.array(class_of_cluster)

    def _subclasses(self, c: int, count: int, fold: int) -> Array:
        """The labels of a class's curves outside a fold, which all models share."""
        key = (c, count, fold)
        if key not in self._subclass_cache:
            points = self.coefficients[(self.known == c) & (self.folds != fold)]
            self._subclass_cache[key] = _ward_labels(points, count)
        return self._subclass_cache[key]

    @cached_property
    def _curves_by_fold(self) -> list[Array]:
        return [np.flatnonzero(self.folds == fold) for fold in range(self.folds.max() + 1)]


def _ward_labels(points: Array, count: int) -> Array:
    """About `count` groups from Ward's tree. Tiny pieces go to the nearest of the others."""
    one_group = np.zeros(len(points), dtype=int)
    count = min(count, len(points) // _SMALLEST_SUBCLASS)
    if count <= 1:
        return one_group
    tree = Dendrogram(points)
    for k in range(count, min(3 * count, len(points)) + 1):
        pieces = tree.cut(k)  # (k, n) indicators
        groups = pieces[pieces.sum(axis=1) >= _SMALLEST_SUBCLASS]
        if len(groups) >= count:
            break
    if not len(groups):
        return one_group
    centres = groups @ points / groups.sum(axis=1, keepdims=True)
    nearest = squared_distances(points, centres).argmin(axis=1)
    return np.where(groups.any(axis=0), groups.argmax(axis=0), nearest)
