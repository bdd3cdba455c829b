"""A mixture: a membership model and a component, joined by the one E-step."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import CACHED_VALUES, Block, Blocks
from fdaclust.core.linalg import normalise_log
from fdaclust.core.model import Component
from fdaclust.core.structure import Covariance, FamilyParameters, Parameters

# --- Models for the prior probabilities of the clusters.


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
        return self.profiles[block.profile if self.profiles.shape[1] > 1 else slice(1)]

    def log_prior(self, block: Block, logits: Array) -> Array:
        """log π_k for each curve, (K, n) or (K, 1)."""
        return _log_softmax(logits @ self.covariates(block).T)

    def restrict(self, block: Block, joint: Array) -> None:
        """Rule out, in (K, n) log weights, the clusters of other classes than a curve's own."""
        if self.known:
            own = self.known.of_curves[block.profile]
            joint[(own >= 0) & (own != self.known.of_clusters[:, None])] = -np.inf

    def draw(self, block: Block, logits: Array, rng: np.random.Generator) -> Array:
        """A cluster for each curve from its prior, counting from 0."""
        noise = rng.gumbel(size=(len(logits), len(block)))
        return (self.log_prior(block, logits) + noise).argmax(axis=0)

    def moments(self, block: Block, posterior: Array) -> Array:
        """The weight of each cluster within each profile, (K, u)."""
        count, n_covariates = self.profiles.shape
        if n_covariates == 1:
            return posterior.sum(axis=1, keepdims=True)
        return np.array([np.bincount(block.profile, row, count) for row in posterior])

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
        seen = weights.any(axis=0)
        weights, x = weights[:, seen], self.profiles[seen]
        totals = weights.sum(axis=0)
        prior, _, _ = normalise_log(previous @ x.T)
        gradient = (weights - totals * prior) @ x
        # Adding one vector to every row changes nothing; the ridge picks one solution.
        curvature = logit_information(prior, x, totals) + 1e-8 * totals.sum() * np.eye(k * c)
        step = np.linalg.solve(curvature, gradient.ravel()).reshape(k, c)
        step -= step.mean(axis=0)
        reached = np.vdot(weights, _log_softmax(previous @ x.T))
        for _ in range(20):
            if np.vdot(weights, _log_softmax((previous + step) @ x.T)) >= reached:
                return previous + step
            step /= 2
        return previous


def logit_information(prior: Array, x: Array, counts: Array) -> Array:
    """Σ_i n_i (diag π_i - π_i π_i') ⊗ x_i x_i', for (K, u) priors and (u, c) rows."""
    k, c = len(prior), x.shape[1]
    spread = prior[:, None] * x.T
    flat = spread.reshape(k * c, -1)
    information = (-(flat * counts) @ flat.T).reshape(k, c, k, c)
    information[np.arange(k), :, np.arange(k)] += (spread * counts) @ x
    return information.reshape(k * c, k * c)


def _log_softmax(linear: Array) -> Array:
    shifted = linear - linear.max(axis=0)
    return shifted - np.log(np.exp(shifted).sum(axis=0))


# --- A mixture: a component and a membership model, joined by the one E-step.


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
    points: Array  # Σ_i τ_ik m_i, (K,)
    weights: Array  # the membership model's moments
    moments: Any  # the component's
    penalty: float = 0.0
    unseen: Any = 0.0  # as `weights`, of those who had the event before they could enter

    @property
    def objective(self) -> float:
        """What EM raises."""
        return self.loglik - self.penalty

    @property
    def curves(self) -> Array:
        """Σ_i τ_ik, (K,)."""
        return self.weights.sum(axis=1)

    def plus(self, other: "Expectation", times: float) -> "Expectation":
        return _plus(self, other, times)


@dataclass(frozen=True)
class Mixture:
    """The model that a driver fits."""

    component: Component
    membership: Membership

    infers_labels: ClassVar[bool] = True  # by Bayes' rule, from its own parameters

    @property
    def covariance(self) -> Covariance:
        return self.component.covariance

    def with_covariance(self, covariance: Covariance) -> "Mixture":
        return replace(self, component=self.component.with_covariance(covariance))

    def unsliced(self) -> "Mixture":
        """The model whose likelihood can be maximised."""
        return Mixture(self.component, self.membership)

    def n_parameters(self, k: int) -> float:
        return self.component.n_parameters(k) + self.membership.n_parameters(k)

    def lost_df(self, expected: Expectation, parameters: Parameters) -> Array:
        """The degrees of freedom that smoothing takes from each (smooth term, cluster)."""
        lost = self.component.lost_df(expected.moments, parameters.components)
        return np.reshape(lost, (-1, parameters.k))

    def with_smoothing_for(self, expected: Expectation, parameters: Parameters) -> "Mixture":
        """This model with the weights of its roughness estimated around a maximum."""
        found = self.component.with_estimated_smoothing(expected.moments, parameters.components)
        return replace(self, component=found or self.component)

    def fits_exactly(self, points: Array) -> Array:
        """Which clusters, of so many points each, have an unbounded likelihood."""
        pooled, (least, _) = self._against_least(points)
        return pooled < least

    def too_few_points(self, points: Array) -> Array:
        """Which clusters have too few points to be trusted."""
        pooled, (_, least) = self._against_least(points)
        return pooled < least

    def _against_least(self, points: Array) -> tuple[Array, tuple[float, float]]:
        if not self.covariance.shared:
            return points, self.component.least_points(1)
        return np.full_like(points, points.sum()), self.component.least_points(len(points))

    def prepared(self, data: Blocks) -> Blocks:
        """Blocks as they were read, in the form that this model fits."""
        return self.component.prepared(data)

    def labels(self, block: Block, parameters: Parameters) -> Array:
        """The likeliest cluster of each curve of a block as it was read, from 0."""
        return self.posterior(self.component.prepare(block), parameters).argmax(axis=0)

    def posterior(self, block: Block, parameters: Parameters) -> Array:
        """τ, (K, n)."""
        return self._e_step(block, parameters)[0]

    def log_joint(self, block: Block, parameters: Parameters) -> Array:
        """log π_k f_k(y_i), (K, n), whatever is known of the curves' classes."""
        density = self.component.log_density(block, parameters.components)[0]
        return density + self.membership.log_prior(block, parameters.logits)

    def log_density(self, block: Block, parameters: Parameters) -> Array:
        """The log-likelihood of each curve, (n,)."""
        entry = self.component.at_entry(block)
        return self._e_step(block, parameters)[1] - (
            self._e_step(entry, parameters)[1] if entry else 0
        )

    def expect(self, data: Blocks, parameters: Parameters) -> Expectation:
        """The E-step, as a map over blocks and a sum."""
        total = _total(data.map(partial(self._expect_in_pieces, parameters=parameters)))
        penalty = self.component.penalty(parameters.components)
        return total._replace(penalty=total.penalty + penalty)

    def expect_given(
        self, data: Blocks, parameters: Parameters, posterior: Array
    ) -> Expectation:
        """The same sums, under a posterior that the caller sets."""
        step = partial(self._expect_block, parameters=parameters)
        return _total(data.map(step, posterior))

    def maximise(self, expected: Expectation, previous: Parameters) -> Parameters:
        """The M-step."""
        curves, points = expected.curves, expected.points
        _refuse((curves < _EMPTY) | self.fits_exactly(points))
        components = self.component.maximise(expected.moments, previous.components)
        if (floored := self.component.without_variance(components)).any():
            # With points to spare, no variance is a finding; without, an artefact.
            spare = points - self.covariance.rank * curves
            _refuse(floored & self.too_few_points(spare))
        logits = self.membership.maximise(expected.weights + expected.unseen, previous.logits)
        return Parameters(components, logits)

    def mean_step(self, data: Blocks, parameters: Parameters) -> Parameters | None:
        """Generalised least squares for the means alone, where the M-step would crawl."""

        def total(function: Callable[[Block, Array], Any]) -> Any:
            return reduce(_plus, data.map(partial(self._with_posterior, function, parameters)))

        moved = self.component.mean_step(parameters.components, total)
        return None if moved is None else Parameters(moved, parameters.logits)

    def _with_posterior(
        self, function: Callable[[Block, Array], Any], parameters: Parameters, block: Block
    ) -> Any:
        return function(
            block, self.membership.weighted(block, self.posterior(block, parameters))
        )

    def start(
        self, block: Block, posterior: Array, near: FamilyParameters | None = None
    ) -> Parameters:
        """The parameters that fit a given posterior."""
        weights = self.membership.weighted(block, posterior)
        curves = weights.sum(axis=1)
        _refuse((curves < _EMPTY) | self.fits_exactly(weights @ block.lengths))
        return self.rough_start(block, posterior, near)

    def rough_start(
        self, block: Block, posterior: Array, near: FamilyParameters | None = None
    ) -> Parameters:
        """`start`, without the check that every cluster has points enough."""
        posterior = self.membership.weighted(block, posterior)
        components = self.component.start(block, posterior, near)
        logits = self.membership.from_proportions(posterior.sum(axis=1))
        return Parameters(components, logits)

    def _e_step(self, block: Block, parameters: Parameters) -> tuple[Array, Array, float, Any]:
        joint, latent = self.component.log_density(block, parameters.components)
        joint += self.membership.log_prior(block, parameters.logits)
        self.membership.restrict(block, joint)
        return *normalise_log(joint), latent

    def _expect_in_pieces(self, block: Block, parameters: Parameters) -> Expectation:
        size = max(CACHED_VALUES // parameters.k, 64)
        pieces = block.pieces(size) or [block]
        return _total(self._expect_block(each, parameters=parameters) for each in pieces)

    def _expect_block(
        self, block: Block, given: Array | None = None, *, parameters: Parameters
    ) -> Expectation:
        posterior, loglik, entropy, latent = self._e_step(block, parameters)
        if self.membership.weights is not None:
            weights = self.membership.weights_of(block)
            loglik, entropy = weights * loglik, -np.vdot(weights * posterior, np.log(posterior))
        posterior = self.membership.weighted(block, posterior if given is None else given)
        found = Expectation(
            float(loglik.sum()),
            float(entropy),
            posterior @ block.lengths,
            self.membership.moments(block, posterior),
            self.component.moments(block, posterior, latent),
        )
        entry = self.component.at_entry(block)
        return self._given_entry(found, entry, parameters) if entry else found

    def _given_entry(
        self, found: Expectation, entry: Block, parameters: Parameters
    ) -> Expectation:
        """Divide each likelihood by the chance of entering, Σ_k π_k S_k(entry).

        The hazards get its gradient. For the proportions, EM imputes those who never entered;
        it counts from the cluster that survives best, as fewer of them mean longer steps.
        """
        membership = self.membership
        log_survival, latent = self.component.log_density(entry, parameters.components)
        log_prior = membership.log_prior(entry, parameters.logits)
        entering, log_chance, _ = normalise_log(log_prior + log_survival)
        unseen = np.exp(log_prior + log_survival.max(axis=0) - log_chance) - entering
        moments = self.component.moments(entry, -membership.weighted(entry, entering), latent)
        return found._replace(
            loglik=found.loglik - float(membership.weights_of(entry) @ log_chance),
            moments=_plus(found.moments, moments),
            unseen=membership.moments(entry, membership.weighted(entry, np.maximum(unseen, 0))),
        )


def _total(parts: Iterable[Expectation]) -> Expectation:
    return reduce(_plus, parts)


def _plus(first: Any, second: Any, times: float = 1) -> Any:
    """Add arrays, or tuples of them entry by entry; None stands for a sum of nothing."""
    if first is None or second is None:
        return second if first is None else first
    if not isinstance(first, tuple):
        return first + (second if times == 1 else times * second)
    pairs = zip(first, second, strict=True)
    return getattr(first, "_make", tuple)(_plus(a, b, times) for a, b in pairs)


def _refuse(failed: Array) -> None:
    if failed.any():
        raise Collapse(np.flatnonzero(failed))
