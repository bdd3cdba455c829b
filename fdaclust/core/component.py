"""What a driver may ask of a component model, and what Gaussian ones share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.parameters import VARIANCE_FLOOR, Components, Covariance, Layout

# Weighted sums over curves. Those of several blocks add up, entry by entry.
Moments: TypeAlias = tuple[Array, ...]


@dataclass(frozen=True)
class Component(ABC):
    """The distribution of a curve within each cluster."""

    layout: Layout
    covariance: Covariance

    @abstractmethod
    def log_density(self, block: Any, components: Components) -> tuple[Array, Any]:
        """log f_k(y_i), (K, n), and whatever `moments` can reuse."""

    @abstractmethod
    def moments(self, block: Any, posterior: Array, latent: Any) -> Moments:
        """The sums that `maximise` needs."""

    @abstractmethod
    def maximise(self, moments: Moments, previous: Components) -> Components:
        """The M-step."""

    @abstractmethod
    def start(self, block: Any, posterior: Array, near: Components | None) -> Components:
        """Fit a given posterior; `near` has as many clusters, but any covariance."""

    @abstractmethod
    def squared_errors(self, moments: Moments, mean: Array) -> Array:
        """Σ_i τ_ik |y_i - D_i μ_k|², (K,)."""

    def maximise_about(self, mean: Array, moments: Moments, previous: Components) -> Components:
        """The M-step with the means held; deviations tie them to L, and so free them."""
        if self.covariance.rank:
            return self.maximise(moments, previous)
        rss = self._by_group(self.squared_errors(moments, mean))
        variance = np.maximum(rss / self._by_group(moments[0][:, -2]), VARIANCE_FLOOR)
        return Components(mean, variance, np.zeros((len(rss), mean.shape[1], 0)))

    def n_parameters(self, k: int) -> int:
        """The free parameters of k components."""
        rank, shared = self.covariance
        n_loadings = self.layout.deviation.shape[1] * rank - rank * (rank - 1) // 2
        n_means = k * self.layout.n_specific + self.layout.n_common
        return n_means + (1 if shared else k) * (n_loadings + 1)

    def exact_fit(self, points: Array) -> Array:
        """Which clusters have so few points that their likelihood is unbounded."""
        points, needed = self._pooled(points), self.layout.n_specific
        return points < needed * (len(points) if self.covariance.shared else 1) + 0.5

    def thin(self, points: Array) -> Array:
        """Which clusters have under two points for each parameter of their own.

        Near an exact fit the likelihood has high, meaningless peaks.
        """
        k = len(points) if self.covariance.shared else 1
        return self._pooled(points) < 2 * (self.n_parameters(k) - self.layout.n_common)

    def collapsed(self, components: Components, curves: Array, points: Array) -> Array:
        """Which clusters have no variance only because they have too few points."""
        spare = points - self.covariance.rank * curves
        return self.without_variance(components) & self.thin(spare)

    def without_variance(self, components: Components) -> Array:
        """Which clusters have their variance at the floor."""
        floored = components.variance <= VARIANCE_FLOOR * (1 + 1e-6)
        return np.broadcast_to(floored, len(components.mean))

    def _pooled(self, values: Array) -> Array:
        return np.full_like(values, values.sum()) if self.covariance.shared else values

    def _by_group(self, values: Array) -> Array:
        """Sum (K, ...) values over the clusters that share a covariance."""
        return values.sum(axis=0, keepdims=True) if self.covariance.shared else values

    def _neutral(self, k: int) -> Components:
        """The pooled fit, k times."""
        size = self.layout.dimension
        return Components(np.zeros((k, size)), np.ones(1), np.zeros((1, size, 0)))
