"""The standard EM (the paper's Algorithm 1), with optional extrapolation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.mixture import Collapse, Expectation, Mixture
from fdaclust.core.parameters import Parameters
from fdaclust.core.statistics import Statistics

_ROUNDING = 1e-12  # relative


class Step(NamedTuple):
    """One row of a fit's history; the objective is loglik - λ n H(π)."""

    parameters: Parameters
    objective: float
    penalty: float = 0.0


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a run of EM ended, and how it got there."""

    model: Mixture
    parameters: Parameters
    expected: Expectation
    converged: bool
    steps: tuple[Step, ...]

    @property
    def k(self) -> int:
        return self.parameters.k

    @property
    def loglik(self) -> float:
        return self.expected.loglik

    @cached_property
    def df(self) -> int:
        return self.model.n_parameters(self.k)

    @cached_property
    def curves(self) -> Array:
        return self.expected.curves

    @cached_property
    def n(self) -> int:
        return round(self.curves.sum())

    @cached_property
    def thin(self) -> Array:
        """Which clusters have too few points to be trusted; a lone one has no rival."""
        return self.model.component.thin(self.expected.points) & (self.k > 1)

    def criterion(self, name: str) -> float:
        """AIC, BIC or ICL; lower is better."""
        per_parameter = 2 if name == "aic" else np.log(self.n)
        entropy = self.expected.entropy if name == "icl" else 0
        return float(-2 * self.loglik + per_parameter * self.df + 2 * entropy)


def run_em(
    model: Mixture,
    data: Statistics,
    parameters: Parameters,
    *,
    tol: float,
    max_iter: int,
    plain: int = 1,
    expected: Expectation | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Solution:
    """Iterate until the log-likelihood gains less than `tol`; may raise `Collapse`.

    After `plain` iterations, every second one is extrapolated. That step is kept only
    if it is better, so the likelihood still never falls.
    """
    expected = expected or model.expect(data, parameters)
    steps = [Step(parameters, expected.loglik)]
    extrapolator, converged = _Squarem(model, data), False
    while len(steps) <= max_iter and not converged:
        updated = model.maximise(expected, parameters)
        ahead = len(steps) - plain
        leap = None
        if ahead > 0 and ahead % 2 == 0:
            leap = extrapolator.leap(steps[-2], steps[-1], updated)
        updated, reached = leap or (updated, model.expect(data, updated))
        if not np.isfinite(reached.loglik):
            raise Collapse(np.array([expected.curves.argmin()]))
        if reached.loglik < expected.loglik - _ROUNDING * abs(expected.loglik):
            # EM cannot descend, so rounding has taken over: this is as far as it gets.
            return Solution(model, parameters, expected, True, tuple(steps))
        parameters, expected = updated, reached
        steps.append(Step(parameters, expected.loglik))
        # A slow plain step gains little however far the maximum is, so judge a pair.
        recent = steps[-3 if ahead > 1 else -2].objective
        converged = expected.loglik - recent < tol * (1 if ahead > 1 else 1e-3)
        tick()
    return Solution(model, parameters, expected, converged, tuple(steps))


def resume(solution: Solution, data: Statistics, **options: Any) -> Solution:
    """Carry on from a solution on the same data, keeping its history."""
    model, parameters, known = solution.model, solution.parameters, solution.expected
    later = run_em(model, data, parameters, expected=known, **options)
    return replace(later, steps=solution.steps + later.steps[1:])


class _Squarem:
    """Varadhan and Roland's (2008) squared extrapolation, with its adaptive bound."""

    def __init__(self, model: Mixture, data: Statistics) -> None:
        self.model, self.data, self.longest = model, data, 4.0

    def leap(
        self, first: Step, second: Step, third: Parameters
    ) -> tuple[Parameters, Expectation] | None:
        """Extrapolate three successive iterates, then take one EM step to settle."""
        iterates = first.parameters, second.parameters, third
        x0, x1, x2 = (each.flatten(like=third) for each in iterates)
        change, bend = x1 - x0, x2 - 2 * x1 + x0
        length = min(np.sqrt(change @ change / (bend @ bend + 1e-300)), self.longest)
        if length < 1.5:
            return None
        guess = third.unflatten(x0 + 2 * length * change + length**2 * bend)
        try:
            with np.errstate(all="ignore"):
                settled = self.model.maximise(self.model.expect(self.data, guess), guess)
                expected = self.model.expect(self.data, settled)
            improved = second.objective <= expected.loglik < np.inf
        except (Collapse, np.linalg.LinAlgError):
            improved = False
        if not improved:
            self.longest = max(2.0, length / 4)
            return None
        if length == self.longest:
            self.longest *= 4
        return settled, expected
