"""A mixture: a component model and a membership model, joined by the one E-step."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.component import Component, Moments
from fdaclust.core.linalg import normalise_log
from fdaclust.core.membership import Membership
from fdaclust.core.parameters import Components, Covariance, Parameters
from fdaclust.core.statistics import CACHED_VALUES, Block, Statistics

_EMPTY = 1e-3  # curves


class Collapse(ArithmeticError):
    """Some clusters emptied, or hold too few points for a bounded likelihood."""

    def __init__(self, clusters: Array) -> None:
        super().__init__(clusters)
        self.clusters = clusters


class Expectation(NamedTuple):
    """The result of an E-step, summed over curves."""

    loglik: float
    entropy: float
    points: Array
    weights: Array  # the membership model's moments
    moments: Moments

    @property
    def curves(self) -> Array:
        """Σ_i τ_ik, (K,)."""
        return self.weights.sum(axis=1)


@dataclass(frozen=True)
class Mixture:
    """The model that a driver fits."""

    component: Component
    membership: Membership

    @property
    def covariance(self) -> Covariance:
        return self.component.covariance

    def with_covariance(self, covariance: Covariance) -> "Mixture":
        return replace(self, component=replace(self.component, covariance=covariance))

    def n_parameters(self, k: int) -> int:
        return self.component.n_parameters(k) + self.membership.n_parameters(k)

    def posterior(self, block: Block, parameters: Parameters) -> Array:
        """τ, (K, n)."""
        return self._e_step(block, parameters)[0]

    def log_density(self, block: Block, parameters: Parameters) -> Array:
        """The log-likelihood of each curve, (n,)."""
        return self._e_step(block, parameters)[1]

    def expect(self, data: Statistics, parameters: Parameters) -> Expectation:
        """The E-step, as a map over blocks and a sum."""
        return _total(data.map(partial(self._expect_in_pieces, parameters=parameters)))

    def expect_given(
        self, data: Statistics, parameters: Parameters, posterior: Array
    ) -> Expectation:
        """The same sums, under a posterior that the caller sets."""
        step = partial(self._expect_block, parameters=parameters)
        return _total(data.map(step, posterior))

    def maximise(self, expected: Expectation, previous: Parameters) -> Parameters:
        """The M-step."""
        curves, points = expected.curves, expected.points
        _refuse((curves < _EMPTY) | self.component.exact_fit(points))
        components = self.component.maximise(expected.moments, previous.components)
        if self.component.without_variance(components).any():
            _refuse(self.component.collapsed(components, curves, points))
        logits = self.membership.maximise(expected.weights, previous.logits)
        return Parameters(components, logits)

    def start(
        self, block: Block, posterior: Array, near: Components | None = None
    ) -> Parameters:
        """The parameters that fit a given posterior."""
        curves = posterior.sum(axis=1)
        _refuse((curves < _EMPTY) | self.component.exact_fit(posterior @ block.lengths))
        return self.rough_start(block, posterior, near)

    def rough_start(
        self, block: Block, posterior: Array, near: Components | None = None
    ) -> Parameters:
        """`start`, without the check that every cluster has points enough."""
        components = self.component.start(block, posterior, near)
        logits = self.membership.from_proportions(posterior.sum(axis=1))
        return Parameters(components, logits)

    def _e_step(self, block: Block, parameters: Parameters) -> tuple[Array, Array, float, Any]:
        joint, latent = self.component.log_density(block, parameters.components)
        joint += self.membership.log_prior(block, parameters.logits)
        return *normalise_log(joint), latent

    def _expect_in_pieces(self, block: Block, parameters: Parameters) -> Expectation:
        size = max(CACHED_VALUES // parameters.k, 64)
        pieces = block.pieces(size) if len(block) > size else [block]
        return _total(self._expect_block(each, parameters=parameters) for each in pieces)

    def _expect_block(
        self, block: Block, given: Array | None = None, *, parameters: Parameters
    ) -> Expectation:
        posterior, loglik, entropy, latent = self._e_step(block, parameters)
        posterior = posterior if given is None else given
        return Expectation(
            float(loglik.sum()),
            entropy,
            posterior @ block.lengths,
            self.membership.moments(block, posterior),
            self.component.moments(block, posterior, latent),
        )


def _total(parts: Iterable[Expectation]) -> Expectation:
    def plus(a: Expectation, b: Expectation) -> Expectation:
        moments = tuple(map(add, a.moments, b.moments))
        return Expectation(
            a.loglik + b.loglik,
            a.entropy + b.entropy,
            a.points + b.points,
            a.weights + b.weights,
            moments,
        )

    return reduce(plus, parts)


def _refuse(failed: Array) -> None:
    if failed.any():
        raise Collapse(np.flatnonzero(failed))
