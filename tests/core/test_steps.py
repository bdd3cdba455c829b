"""How EM treats an M-step that is not exact, and a penalty."""

from dataclasses import dataclass

import numpy as np
import pytest

import fdaclust as fc
from fdaclust.families.elliptical.model import ClosedForm
from tests.helpers import CROSSING_TRUTH, crossing

CALL = {"method": "em", "start": np.where(np.arange(20) % 4, CROSSING_TRUTH, 0)}


class StretchedSteps(ClosedForm):
    def maximise(self, moments, previous):
        start = previous.flatten(previous)
        step = super().maximise(moments, previous).flatten(previous) - start
        return previous.unflatten(start + self.family.factor * step)


@dataclass(frozen=True)
class Stretched(fc.families.Gaussian):
    """Its steps are `factor` times the right ones."""

    factor: float

    def component(self, *arguments):
        return StretchedSteps(self, *arguments)


class PenalisedSteps(ClosedForm):
    def penalty(self, parameters):
        return (1 / parameters.normal.variance).sum()

    def normal_step(self, moments, previous):
        plain = super().normal_step(moments, previous)
        return plain._replace(variance=plain.variance + 2 / moments.points)


class InverseGammaPrior(fc.families.Gaussian):
    """A penalty of 1 / σ² on each cluster, which adds 2 to its sum of squares."""

    def component(self, *arguments):
        return PenalisedSteps(self, *arguments)


def test_a_step_that_falls_is_shortened():
    fit = fc.regmix("y ~ t", crossing(), family=Stretched(2.7), **CALL)
    assert fit.converged
    assert np.diff(fit.history["objective"]).min() > -1e-9
    assert fit.loglik == pytest.approx(fc.regmix("y ~ t", crossing(), **CALL).loglik)


def test_a_fall_is_not_convergence():
    with pytest.warns(fc.ConvergenceWarning, match="no step raised"):
        fit = fc.regmix("y ~ t", crossing(), family=Stretched(-1), **CALL)
    assert not fit.converged


def test_the_objective_is_penalised_and_loglik_is_not():
    plain = fc.regmix("y ~ t", crossing(), **CALL)
    fit = fc.regmix("y ~ t", crossing(), family=InverseGammaPrior(), **CALL)
    unit = fit._state.scale**2
    assert fit.converged
    np.testing.assert_allclose(fit.sigma**2, plain.sigma**2 + 2 * unit / 100)
    assert fit.loglik == pytest.approx(fit.log_density(fit.data).sum())
    penalty = (unit / fit.sigma**2).sum()
    assert fit.history["objective"].iloc[-1] == pytest.approx(fit.loglik - penalty)
