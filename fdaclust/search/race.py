"""The race of starts: run each briefly, and the best on to their ends."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks
from fdaclust.core.criteria import smallest_cluster
from fdaclust.core.em import Solution, resume, run_em
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.parameters import FamilyParameters

# Codes for why a model was passed over. They are saved, so they never change.
TOO_FEW_POINTS = "too_few_points"
TOO_FEW_CURVES = "too_few_curves"
MERGES_GROUPS = "merges_groups"
BY_SPREAD = "groups_by_spread"
LIGHT_TAILS = "tails_too_light"
TOO_LITTLE = "gains_too_little"
UNSTEADY = "does_not_replicate"


class Start(NamedTuple):
    """A (K, n) posterior, and perhaps components that are already near."""

    posterior: Array
    near: FamilyParameters | None = None


class Effort(NamedTuple):
    """Each start gets `trial` iterations, and `finalists` of them up to `iterations` more.

    The first `plain` are not extrapolated. The defaults suffice to compare models. If
    those were of a quicker model, up to `exact` more are of the model itself.
    """

    trial: int = 3
    iterations: int = 21
    finalists: int = 1
    tolerance: float = 0.5
    plain: int = 1
    exact: int = 0


def objection(solution: Solution) -> str:
    """The code for a cluster with too few points or curves to be believed, if any."""
    if solution.too_few_points.any():
        return TOO_FEW_POINTS
    return TOO_FEW_CURVES if solution.smallest < smallest_cluster(solution.n) - 0.5 else ""


def standing(fit: Solution, doubt: Callable[[Solution], str] = objection) -> tuple[bool, float]:
    """Lower is better: first no objection, then the objective."""
    return bool(doubt(fit)), -fit.expected.objective


def race(
    model: Mixture,
    block: Block,
    starts: Iterable[Start],
    effort: Effort,
    tick: Callable[[], object] = lambda: None,
    doubt: Callable[[Solution], str] = objection,
    log: list[Solution] | None = None,
) -> list[Solution]:
    """The finalists, best first; none if every start collapses. `log` gets where each ended."""
    data, trials, order = Blocks([block]), [], partial(standing, doubt=doubt)
    run = partial(run_em, tol=effort.tolerance, max_iter=effort.trial, plain=effort.plain)
    quicker = model.component.quicker()
    racing = replace(model, component=quicker) if quicker else model
    for start in starts:
        with suppress(Collapse):
            trials.append(run(racing, data, racing.start(block, *start), tick=tick))
    finished: list[Solution] = []
    trials.sort(key=order)
    for place, fit in enumerate(trials):
        if sum(not doubt(each) for each in finished) == effort.finalists:
            break
        if finished and doubt(fit):
            break
        with suppress(Collapse):
            if not fit.converged:
                fit = resume(
                    fit, data, tol=effort.tolerance, max_iter=effort.iterations, tick=tick
                )
            if quicker:
                fit = run(
                    model, data, fit.parameters, max_iter=effort.exact, plain=1, tick=tick
                )
            finished.append(fit)
            trials[place] = fit
    if log is not None:
        log += trials
    return sorted(finished, key=order)
