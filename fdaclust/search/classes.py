"""Choose a mixture for known classes by how well it predicts them, and fit it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.control import Control
from fdaclust.core.blocks import Blocks
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.normal.coefficients import Coefficients, expected_coefficients
from fdaclust.gaps.groups import find_groups
from fdaclust.search.calibration import SHARPNESS, losses, probabilities
from fdaclust.search.problem import Outcome, Problem, Verdict
from fdaclust.search.validation import N_FOLDS, SMALLEST, Option, Validation

_FEWEST_SAMPLED = 30  # curves of a rare class
_FINALISTS = 2  # models that are tried with subclasses
_FURTHER = (1, 2, 4, 8, 16, 32)  # subclasses, over all classes
_WORTH = 0.005  # of the loss: less is no reason for a more complex model
_COARSER = 1e4  # the tolerance of a shrunk model, whose last digits no prediction shows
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
    control = problem.control
    if best.model.covariance.shrunk:
        control = replace(control, tol=_COARSER * control.tol)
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
