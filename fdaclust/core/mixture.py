"""A mixture, and the E-step and M-step that every method of fitting shares.

Curve i has the likelihood Σ_k π_ik f_k(y_i). `Membership` gives the prior probabilities π, and
a `Component` the densities f. The E-step finds τ_ik ∝ π_ik f_k(y_i) block by block, and keeps
only the sums over curves that the M-step needs: an `Expectation`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import ClassVar, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import CACHED_VALUES, Block, Blocks
from fdaclust.core.linalg import normalise_log
from fdaclust.core.model import Component, Latent, Moments
from fdaclust.core.structure import Covariance, FamilyParameters, Parameters

_EMPTY = 1e-3  # curves; a cluster with fewer has collapsed


# The prior probabilities of the clusters


class Known(NamedTuple):
    """The class of each row of curves, from 0, or -1 if it is unknown; and of each cluster."""

    of_curves: Array
    of_clusters: Array


@dataclass(frozen=True, eq=False)
class Membership:
    """A multinomial logit in the distinct rows of covariates `profiles`, (u, c).

    The first covariate is 1. With no other, the proportions are constant. Each row may have
    a weight, (u,), and a `known` class.
    """

    profiles: Array
    weights: Array | None = None
    known: Known | None = None

    @classmethod
    def constant(cls) -> "Membership":
        """The paper's model: one set of proportions for all curves."""
        return cls(np.ones((1, 1)))

    def without_covariates(self) -> "Membership":
        return Membership(np.ones((len(self.profiles), 1)), self.weights)

    def weights_of(self, block: Block) -> Array:
        """Each curve's weight, (n,)."""
        return np.ones(len(block)) if self.weights is None else self.weights[block.profile]

    def weighted(self, block: Block, posterior: Array) -> Array:
        """A (K, n) posterior times each curve's weight."""
        return posterior if self.weights is None else posterior * self.weights_of(block)

    def n_parameters(self, k: int) -> int:
        return (k - 1) * self.profiles.shape[1]

    def covariates(self, block: Block) -> Array:
        """Each curve's covariates, (n, c), or (1, c) if all are alike."""
        if self.profiles.shape[1] == 1:
            return self.profiles[:1]
        return self.profiles[block.profile]

    def log_prior(self, block: Block, logits: Array) -> Array:
        """log π_k for each curve, (K, n) or (K, 1)."""
        return _log_softmax(logits @ self.covariates(block).T)

    def restrict(self, block: Block, joint: Array) -> None:
        """Rule out, in (K, n) log weights, the clusters of other classes than a curve's own."""
        if self.known:
            classes = self.known.of_curves[block.profile]
            is_other_class = classes != self.known.of_clusters[:, None]
            joint[(classes >= 0) & is_other_class] = -np.inf

    def draw(self, block: Block, logits: Array, rng: np.random.Generator) -> Array:
        """A cluster for each curve from its prior, counting from 0."""
        noise = rng.gumbel(size=(len(logits), len(block)))
        return (self.log_prior(block, logits) + noise).argmax(axis=0)

    def moments(self, block: Block, posterior: Array) -> Array:
        """The weight of each cluster within each profile, (K, u)."""
        n_profiles, n_covariates = self.profiles.shape
        if n_covariates == 1:
            return posterior.sum(axis=1, keepdims=True)
        return np.array([np.bincount(block.profile, row, n_profiles) for row in posterior])

    def from_proportions(self, weights: Array) -> Array:
        """The logits that give every curve proportions like these."""
        logits = np.zeros((len(weights), self.profiles.shape[1]))
        logits[:, 0] = np.log(weights / weights.sum())
        return logits

    def maximise(self, weights: Array, previous: Array) -> Array:
        """The M-step: exact for constant proportions, else a damped Newton step."""
        k, c = previous.shape
        if c == 1 or k == 1:
            return self.from_proportions(weights.sum(axis=1))
        has_curves = weights.any(axis=0)
        weights = weights[:, has_curves]
        x = self.profiles[has_curves]
        totals = weights.sum(axis=0)
        prior, _, _ = normalise_log(previous @ x.T)
        gradient = (weights - totals * prior) @ x
        # Adding one vector to every row changes nothing; the ridge picks one solution.
        curvature = logit_information(prior, x, totals) + 1e-8 * totals.sum() * np.eye(k * c)
        step = np.linalg.solve(curvature, gradient.ravel()).reshape(k, c)
        step -= step.mean(axis=0)

        def loglik(logits: Array) -> float:
            return float(np.vdot(weights, _log_softmax(logits @ x.T)))

        to_beat = loglik(previous)
        for _ in range(20):
            if loglik(previous + step) >= to_beat:
                return previous + step
            step /= 2
        return previous


def logit_information(prior: Array, x: Array, counts: Array) -> Array:
    """Σ_i n_i (diag π_i - π_i π_i') ⊗ x_i x_i', for (K, u) priors and (u, c) rows."""
    k = len(prior)
    c = x.shape[1]
    prior_times_x = prior[:, None] * x.T
    flat = prior_times_x.reshape(k * c, -1)
    information = (-(flat * counts) @ flat.T).reshape(k, c, k, c)
    information[np.arange(k), :, np.arange(k)] += (prior_times_x * counts) @ x
    return information.reshape(k * c, k * c)


def _log_softmax(linear: Array) -> Array:
    shifted = linear - linear.max(axis=0)
    return shifted - np.log(np.exp(shifted).sum(axis=0))


# The mixture


class Collapse(ArithmeticError):
    """Some clusters emptied, or hold too few points for a bounded likelihood."""

    def __init__(self, clusters: Array) -> None:
        super().__init__(clusters)
        self.clusters = clusters


class Expectation(NamedTuple):
    """The result of an E-step, summed over curves."""

    loglik: float
    entropy: float
    points: Array  # Σ_i τ_ik m_i, (K,)
    weights: Array  # the membership model's moments
    moments: Moments  # the component's
    penalty: float = 0.0
    unseen: Array | float = 0.0  # as `weights`, of those whose event came before their entry

    @property
    def objective(self) -> float:
        """What EM raises."""
        return self.loglik - self.penalty

    @property
    def curves(self) -> Array:
        """Σ_i τ_ik, (K,)."""
        return self.weights.sum(axis=1)

    def plus(self, other: "Expectation", times: float) -> "Expectation":
        """These sums plus a multiple of the other's."""
        return _plus(self, other, times)


@dataclass(frozen=True)
class Mixture:
    """The model that EM fits."""

    component: Component
    membership: Membership

    infers_labels: ClassVar[bool] = True  # by Bayes' rule, from its own parameters

    # The E-step

    def expect(self, data: Blocks, parameters: Parameters) -> Expectation:
        """The E-step, as a map over blocks and a sum."""
        by_block = data.map(partial(self._expect_in_pieces, parameters=parameters))
        total = reduce(_plus, by_block)
        penalty = self.component.penalty(parameters.components)
        return total._replace(penalty=total.penalty + penalty)

    def expect_given(
        self, data: Blocks, parameters: Parameters, posterior: Array
    ) -> Expectation:
        """The same sums, under a posterior that the caller sets."""
        by_block = data.map(partial(self._expect_block, parameters=parameters), posterior)
        return reduce(_plus, by_block)

    def _bayes_rule(
        self, block: Block, parameters: Parameters
    ) -> tuple[Array, Array, float, Latent]:
        """τ, each curve's log-likelihood, the entropy of τ, and what `moments` can reuse."""
        log_joint, latent = self.component.log_density(block, parameters.components)
        log_joint += self.membership.log_prior(block, parameters.logits)
        self.membership.restrict(block, log_joint)
        posterior, loglik, entropy = normalise_log(log_joint)
        return posterior, loglik, entropy, latent

    def _expect_in_pieces(self, block: Block, parameters: Parameters) -> Expectation:
        """In pieces whose (K, n) arrays stay in the CPU's cache."""
        size = max(CACHED_VALUES // parameters.k, 64)
        pieces = block.pieces(size) or [block]
        by_piece = (self._expect_block(piece, parameters=parameters) for piece in pieces)
        return reduce(_plus, by_piece)

    def _expect_block(
        self, block: Block, given: Array | None = None, *, parameters: Parameters
    ) -> Expectation:
        """The sums over one block, under its posterior or the one that is `given`."""
        posterior, loglik, entropy, latent = self._bayes_rule(block, parameters)
        if self.membership.weights is not None:
            weights = self.membership.weights_of(block)
            loglik = weights * loglik
            entropy = -np.vdot(weights * posterior, np.log(posterior))
        if given is not None:
            posterior = given
        posterior = self.membership.weighted(block, posterior)
        expected = Expectation(
            loglik=float(loglik.sum()),
            entropy=float(entropy),
            points=posterior @ block.lengths,
            weights=self.membership.moments(block, posterior),
            moments=self.component.moments(block, posterior, latent),
        )
        at_entry = self.component.at_entry(block)
        if at_entry:
            return self._given_entry(expected, at_entry, parameters)
        return expected

    def _given_entry(
        self, expected: Expectation, at_entry: Block, parameters: Parameters
    ) -> Expectation:
        """With delayed entry, divide each likelihood by its chance, Σ_k π_k S_k(entry).

        The hazards get its gradient. For the proportions, EM imputes those who never entered;
        it counts from the cluster that survives best, as fewer of them mean longer steps.
        """
        membership = self.membership
        log_survival, latent = self.component.log_density(at_entry, parameters.components)
        log_prior = membership.log_prior(at_entry, parameters.logits)
        entering, log_chance, _ = normalise_log(log_prior + log_survival)
        negative_weights = -membership.weighted(at_entry, entering)
        moments = self.component.moments(at_entry, negative_weights, latent)

        unseen = np.exp(log_prior + log_survival.max(axis=0) - log_chance) - entering
        unseen = membership.weighted(at_entry, np.maximum(unseen, 0))
        return expected._replace(
            loglik=expected.loglik - float(membership.weights_of(at_entry) @ log_chance),
            moments=_plus(expected.moments, moments),
            unseen=membership.moments(at_entry, unseen),
        )

    # The M-step

    def maximise(self, expected: Expectation, previous: Parameters) -> Parameters:
        """The M-step; it raises `Collapse` if a cluster has too little to fit."""
        curves = expected.curves
        _check_for_collapse((curves < _EMPTY) | self.fits_exactly(expected.points))
        components = self.component.maximise(expected.moments, previous.components)
        is_floored = self.component.without_variance(components)
        if is_floored.any():
            # With points to spare, no variance is a finding; without, an artefact.
            spare_points = expected.points - self.covariance.rank * curves
            _check_for_collapse(is_floored & self.too_few_points(spare_points))
        logits = self.membership.maximise(expected.weights + expected.unseen, previous.logits)
        return Parameters(components, logits)

    def mean_step(self, data: Blocks, parameters: Parameters) -> Parameters | None:
        """Generalised least squares for the means alone, where the M-step would crawl."""

        def total(function: Callable[[Block, Array], Moments]) -> Moments:
            return reduce(_plus, data.map(partial(self._with_posterior, function, parameters)))

        components = self.component.mean_step(parameters.components, total)
        if components is None:
            return None
        return Parameters(components, parameters.logits)

    def _with_posterior(
        self, function: Callable[[Block, Array], Moments], parameters: Parameters, block: Block
    ) -> Moments:
        posterior = self.posterior(block, parameters)
        return function(block, self.membership.weighted(block, posterior))

    def start(
        self, block: Block, posterior: Array, near: FamilyParameters | None = None
    ) -> Parameters:
        """The parameters that fit a given posterior."""
        weights = self.membership.weighted(block, posterior)
        curves = weights.sum(axis=1)
        _check_for_collapse((curves < _EMPTY) | self.fits_exactly(weights @ block.lengths))
        return self.rough_start(block, posterior, near)

    def rough_start(
        self, block: Block, posterior: Array, near: FamilyParameters | None = None
    ) -> Parameters:
        """`start`, without the check that every cluster has points enough."""
        posterior = self.membership.weighted(block, posterior)
        components = self.component.start(block, posterior, near)
        logits = self.membership.from_proportions(posterior.sum(axis=1))
        return Parameters(components, logits)

    # Curve by curve

    def posterior(self, block: Block, parameters: Parameters) -> Array:
        """τ, (K, n)."""
        posterior, _, _, _ = self._bayes_rule(block, parameters)
        return posterior

    def labels(self, block: Block, parameters: Parameters) -> Array:
        """The likeliest cluster of each curve of a block as it was read, from 0."""
        return self.posterior(self.component.prepare(block), parameters).argmax(axis=0)

    def log_joint(self, block: Block, parameters: Parameters) -> Array:
        """log π_k f_k(y_i), (K, n), whatever is known of the curves' classes."""
        log_density, _ = self.component.log_density(block, parameters.components)
        return log_density + self.membership.log_prior(block, parameters.logits)

    def log_density(self, block: Block, parameters: Parameters) -> Array:
        """The log-likelihood of each curve, (n,)."""
        _, loglik, _, _ = self._bayes_rule(block, parameters)
        at_entry = self.component.at_entry(block)
        if at_entry:
            _, log_chance_of_entry, _, _ = self._bayes_rule(at_entry, parameters)
            return loglik - log_chance_of_entry
        return loglik

    # Its size, and the points that it needs

    def n_parameters(self, k: int) -> float:
        return self.component.n_parameters(k) + self.membership.n_parameters(k)

    def lost_df(self, expected: Expectation, parameters: Parameters) -> Array:
        """The degrees of freedom that smoothing takes from each (smooth term, cluster)."""
        lost = self.component.lost_df(expected.moments, parameters.components)
        return np.reshape(lost, (-1, parameters.k))

    def fits_exactly(self, points: Array) -> Array:
        """Which clusters, of so many points each, have an unbounded likelihood."""
        available, n_sharing = self._points_for_covariance(points)
        needed, _ = self.component.least_points(n_sharing)
        return available < needed

    def too_few_points(self, points: Array) -> Array:
        """Which clusters have too few points to be trusted."""
        available, n_sharing = self._points_for_covariance(points)
        _, needed = self.component.least_points(n_sharing)
        return available < needed

    def _points_for_covariance(self, points: Array) -> tuple[Array, int]:
        """The points behind each cluster's covariance, and how many clusters share it."""
        if self.covariance.shared:
            return np.full_like(points, points.sum()), len(points)
        return points, 1

    # Its variants

    @property
    def covariance(self) -> Covariance:
        return self.component.covariance

    def with_covariance(self, covariance: Covariance) -> "Mixture":
        return replace(self, component=self.component.with_covariance(covariance))

    def with_smoothing_for(self, expected: Expectation, parameters: Parameters) -> "Mixture":
        """This model with the weights of its roughness estimated around a maximum."""
        smoothed = self.component.with_estimated_smoothing(
            expected.moments, parameters.components
        )
        return replace(self, component=smoothed or self.component)

    def unsliced(self) -> "Mixture":
        """The model whose likelihood can be maximised."""
        return Mixture(self.component, self.membership)

    def prepared(self, data: Blocks) -> Blocks:
        """Blocks as they were read, in the form that this model fits."""
        return self.component.prepared(data)


def _plus(first: Moments, second: Moments, times: float = 1) -> Moments:
    """first + times × second, for arrays or nested tuples of them; None is a sum of nothing."""
    if first is None:
        return second
    if second is None:
        return first
    if isinstance(first, tuple):
        entries = (_plus(a, b, times) for a, b in zip(first, second, strict=True))
        make = getattr(first, "_make", tuple)  # a named tuple keeps its type
        return make(entries)
    if times == 1:
        return first + second
    return first + times * second


def _check_for_collapse(has_collapsed: Array) -> None:
    if has_collapsed.any():
        raise Collapse(np.flatnonzero(has_collapsed))
