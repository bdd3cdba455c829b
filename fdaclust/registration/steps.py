"""The steps of EM for the model of alignment, with Laplace's approximation in the E-step."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.registration.bins import N_BINS, Bins
from fdaclust.registration.model import GRID, Templates
from fdaclust.registration.splines import Splines
from fdaclust.registration.warps import Warping

_HEIGHT = 0.3  # the sd of a curve's height beside its template's, before there are components
_FINEST = 1e-5  # variance of the noise


@dataclass(frozen=True, eq=False)
class Estimate:
    """Templates, and the `scores` and `theta` of some curves under them.

    `smoothing` weighs each function's roughness, (R, 1 + r), and leaves `df` in all.
    """

    bins: Bins
    splines: Splines
    templates: Templates
    scores: Array
    theta: Array
    smoothing: Array
    df: float = 0.0

    @classmethod
    def unwarped(cls, bins: Bins, warping: Warping) -> Self:
        """With the plain mean as the template."""
        ones, spread = np.ones(count := bins.response[-1] + 1), np.diag(warping.first_spread**2)
        blank = Templates(
            warping, np.zeros((count, GRID + 1, 2 + count)), ones / 4, ones, spread
        )
        scores, theta = np.zeros((bins.n, 1 + count)), np.zeros((bins.n, len(spread)))
        return cls(
            bins, Splines.of(bins, warping), blank, scores, theta, ones[:, None]
        ).with_template()

    def of_curves(self, curves: Array) -> Self:
        return replace(
            self,
            bins=self.bins.take(curves),
            scores=self.scores[curves],
            theta=self.theta[curves],
        )

    def changed(self, **fields: Array) -> Self:
        """With other fields in its templates."""
        return replace(self, templates=replace(self.templates, **fields))  # type: ignore[arg-type]

    def with_warps(self, scores: Array, theta: Array) -> Self:
        """These, about their mean."""
        centred = theta - theta.mean(axis=0)
        if self.templates.warping.is_periodic and theta.size:
            turns = np.exp(2j * np.pi * theta[:, 0])
            centred[:, 0] = np.angle(turns * turns.mean().conj()) / (2 * np.pi)
        return replace(self, scores=scores, theta=centred)

    def expected(self) -> tuple[Self, Array]:
        """After the E-step and the M-step of Σ; and each curve's covariance of (z, θ)."""
        scores, theta, covariance = self.templates.improved(self.bins, self.scores, self.theta)
        found, r = self.with_warps(scores, theta), self.templates.rank
        spread = found.theta.T @ found.theta / len(theta) + covariance[:, r:, r:].mean(axis=0)
        # With few curves, the covariances between the parameters are partly chance.
        share = len(spread) / (len(spread) + 10 * len(theta))
        spread = (1 - share) * spread + np.diag(share * spread.diagonal() + 1e-10)
        return found.changed(spread=spread), covariance

    def with_template(self) -> Self:
        """With one template, from which a curve differs by its height and its levels alone."""
        count, response = len(self.templates.noise), self.bins.response
        levels, height = self.scores[:, 1:][:, response], 1 + _HEIGHT * self.scores[:, :1]
        found = self._regressed(self.bins.y - levels, height, height**2)
        mean = found.templates.functions
        level = np.broadcast_to(np.eye(count)[:, None], (count, GRID + 1, count))
        functions = np.concatenate([mean, _HEIGHT * mean, level], axis=-1)
        return found.changed(functions=functions)._with_noise(1 + count)

    def stepped(self) -> Self:
        """After one iteration, in which the components are free too."""
        found, covariance = self.expected()
        r, mean = self.templates.rank, np.c_[np.ones(self.bins.n), found.scores]
        square = mean[:, None] * mean[..., None]
        square[:, 1:, 1:] += covariance[:, :r, :r]
        used = len(covariance[0]) - np.vdot(covariance.mean(axis=0), self.templates.precision)
        found = found._regressed(self.bins.y, mean, square)._with_noise(float(used))
        # EM alone is slow to give the scores the mean 0 and the variance 1.
        root = np.linalg.cholesky(square.mean(axis=0))
        found = replace(found, scores=np.linalg.solve(root, mean.T).T[:, 1:])
        return found.changed(functions=found.templates.functions @ root)

    def with_rank(self, rank: int) -> Self:
        """With further components, from the residuals' principal ones."""
        bins, templates = self.bins, self.templates
        if rank <= templates.rank:
            return self
        moved = bins._replace(t=templates.place(templates.warped(self.theta, bins.t)) / GRID)
        sums = moved.on_one_grid(
            templates.residuals(bins, self.scores, self.theta) * bins.count
        )
        smooth = self.splines.values[np.linspace(0, GRID, N_BINS).astype(int)]
        sums = (sums.reshape(bins.n, -1, N_BINS) @ smooth).reshape(bins.n, -1)
        more = np.linalg.svd(sums, full_matrices=False)[0][:, : rank - templates.rank]
        mean = np.c_[np.ones(bins.n), self.scores, more * np.sqrt(bins.n)]
        square = mean[:, None] * mean[..., None] + 1e-3 * np.eye(mean.shape[1])
        found = replace(self, scores=mean[:, 1:])._regressed(bins.y, mean, square)
        return found._with_noise(rank)

    def bic(self) -> float:
        bins, templates = self.bins, replace(self.templates, worth=1 + 0 * self.templates.worth)
        scores, theta, covariance = templates.improved(bins, self.scores, self.theta)
        deviance = templates.costs(bins, np.c_[scores, theta]).sum()
        deviance -= np.linalg.slogdet(covariance @ templates.precision)[1].sum()
        deviance += bins.by_response(bins.count > 0) @ np.log(templates.noise)
        return float(deviance + (self.df + len(templates.spread)) * np.log(bins.n))

    def _regressed(self, y: Array, mean: Array, square: Array) -> Self:
        """With functions fitted to (n, M) values, whose multipliers have these moments."""
        from scipy.sparse import csr_array

        bins, templates, found = self.bins, self.templates, []
        cells = templates.place(templates.warped(self.theta, bins.t)).round().astype(int)
        curves, weights = np.indices(cells.shape)[0], templates.weights(bins)
        for r, smoothing in enumerate(self.smoothing):
            own, shape = bins.response == r, (GRID + 1, bins.n)
            at = cells[:, own].ravel(), curves[:, own].ravel()
            counts, sums = (
                csr_array((x[:, own].ravel(), at), shape) for x in (weights, weights * y)
            )
            smoothing = np.r_[smoothing, np.ones(mean.shape[1])][: mean.shape[1]]
            found.append(
                self.splines.fit(counts @ square.reshape(bins.n, -1), sums @ mean, smoothing)
            )
        functions, smoothings, df = map(np.array, zip(*found, strict=True))
        return replace(self, smoothing=smoothings, df=df.sum()).changed(functions=functions)

    def _with_noise(self, used: float) -> Self:
        """From the residuals, of which each curve's own parameters have `used` so many."""
        bins = self.bins
        residuals = self.templates.residuals(bins, self.scores, self.theta) * np.sqrt(
            bins.count
        )
        squares, filled = (
            bins.by_response(residuals**2) + 1e-12,
            bins.by_response(bins.count > 0),
        )
        noise = squares / np.maximum(filled * max(1 - used * bins.n / filled.sum(), 0.1), 1)
        lagged = bins.by_response(residuals * np.roll(residuals, 1, axis=1)) / squares
        correlation = np.clip(lagged, 0, 0.95)
        return self.changed(
            noise=np.maximum(noise, _FINEST), worth=(1 - correlation) / (1 + correlation)
        )
