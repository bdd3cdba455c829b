"""Learn the model of alignment by EM, from one template, from several, or without warps."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.alignment.model import GRID, N_BINS, Bins, Templates, Warping
from fdaclust.bases import PSpline

# --- The splines of which templates are made, and a penalised regression on them.


_MOST = 100  # over the range of the data


@dataclass(frozen=True, eq=False)
class Splines:
    """Their `values` on the grid, (GRID + 1, P)."""

    values: Array
    is_periodic: bool

    @classmethod
    def of(cls, bins: Bins, warping: Warping) -> Self:
        """The points of all curves together set their number."""
        times = bins.on_one_grid(bins.count).any(axis=0).reshape(-1, N_BINS).sum(axis=1).max()
        size = min(0.6 * np.sqrt((bins.count > 0).sum()), 0.8 * times, _MOST)
        low, high = warping.reach
        knots = tuple(np.linspace(low, high, int(max(size, 6) * (high - low))))
        basis = (
            PSpline(knots=knots[:-1], period=1) if warping.is_periodic else PSpline(knots=knots)
        )
        return cls(basis.design_matrix(np.linspace(low, high, GRID + 1)), warping.is_periodic)

    @cached_property
    def _roughness(self) -> Array:
        """Of second differences, and a little of first ones, so that the ends level off."""

        def differences(rows: Array) -> Array:
            return (rows - np.roll(rows, 1, axis=0))[0 if self.is_periodic else 1 :]

        first = differences(plain := np.eye(self.values.shape[1]))
        second = differences(first)
        return second.T @ second + 0.1 * first.T @ first + 1e-6 * plain

    @cached_property
    def _overlaps(self) -> tuple[Array, Array, Any]:
        """The pairs of splines that overlap, and their products, (pairs, GRID + 1)."""
        from scipy.sparse import csr_array

        a, b = np.nonzero(self.values.T @ self.values + np.abs(self._roughness))
        return a, b, csr_array(self.values.T[a] * self.values.T[b])

    def fit(
        self, squares: Array, products: Array, smoothing: Array
    ) -> tuple[Array, Array, float]:
        """The c functions f in y = x'f(t), from Σ x x' and Σ x y in each cell of the grid.

        Also their next weights of roughness, by Fellner and Schall's update, and their df.
        """
        from scipy.sparse import bsr_array
        from scipy.sparse.linalg import spsolve

        (a, b, overlaps), rough = self._overlaps, self._roughness
        c, size = len(smoothing), len(rough)
        blocks = (overlaps @ squares.reshape(GRID + 1, -1)).reshape(-1, c, c)
        blocks += rough[a, b, None, None] * np.diag(smoothing)
        normal = bsr_array((blocks, b, np.searchsorted(a, range(size + 1)))).tocsc()
        found = (
            spsolve(normal, (self.values.T @ products).ravel(), "NATURAL").reshape(size, c).T
        )
        alone = np.zeros((c, size, size))
        alone[:, a, b] = blocks.diagonal(axis1=1, axis2=2).T
        inverses = np.linalg.inv(alone)
        df = size - smoothing * (inverses * rough).sum(axis=(1, 2))
        smoothing = np.clip(df / ((found @ rough * found).sum(axis=1) + 1e-12), 1e-2, 1e8)
        return self.values @ found.T, smoothing, float(df.sum())


# --- The steps of EM for the model of alignment, with Laplace's approximation in the E-step.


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


# --- Find the model of alignment: from one template, from several, and with no warps at all.


_EXEMPLARS = 24  # curves that are tried as templates
_ROUNDS = 3  # of the search on a grid of warps
_RANKS = (2, 4, 7, 12)
_ITERATIONS = 5  # at each rank
_MOST_TEMPLATES, _FEWEST_CURVES = 8, 4
_PLAIN_GAIN = 0.8  # a further template must leave less than this share of the misfit
_OTHER_SHAPES = (
    0.1  # the share of the variance that one template must miss, for more to be tried
)


def learn(bins: Bins, warping: Warping) -> tuple[Templates, Array]:
    """The model that BIC prefers, and these curves' θ."""
    plain = Estimate.unwarped(bins, warping)
    still = replace(plain, theta=plain.theta[:, :0]).changed(spread=np.eye(0))
    fullest = np.argsort(-(bins.count > 0).sum(axis=1), kind="stable")[
        : bins.n // 2 + _EXEMPLARS
    ]
    chosen = np.random.default_rng(0).permutation(fullest)[:_EXEMPLARS]
    exemplars = [_like(plain, curve) for curve in chosen]
    costs = np.array([_searched(plain, plain, each)[2] for each in exemplars])
    starts = [plain, *(exemplars[j] for j in costs.sum(axis=1).argsort()[:2])]
    one = min(
        (_grouped(plain, [each])[0][1] for each in starts),
        key=lambda each: np.log(each.templates.noise).sum(),
    )
    fits = [_with_components(still), _with_components(one := _refined(one))]
    misfit = np.mean(one.templates.noise - fits[1][1].templates.noise)
    if misfit > _OTHER_SHAPES and len(medoids := _medoids(costs)) > 1:
        # Shapes with nothing in common cannot be timed against each other, so each is centred.
        theta = 0 * one.theta
        for members, own in _grouped(plain, [exemplars[j] for j in medoids]):
            theta[members] = _refined(own).theta
        fits.append(
            _with_components(replace(plain, theta=theta).with_template(), len(medoids) + 1)
        )
    best = min(fits, key=lambda each: each[0])[1]
    return best.templates, best.theta


def _like(fit: Estimate, curve: int) -> Estimate:
    """With one curve, as it stands, for the template. Its peaks are sharp, unlike a mean's."""
    alone = fit.of_curves(np.array([curve]))
    alone = replace(
        alone, scores=0 * alone.scores, theta=0 * alone.theta, smoothing=1 + 0 * fit.smoothing
    )
    return fit.changed(functions=alone.with_template().templates.functions)


def _searched(plain: Estimate, judge: Estimate, fit: Estimate) -> tuple[Array, Array, Array]:
    """All curves against a template, on the grid of warps. One noise makes costs compare.

    Misfit is correlated until the curves are aligned, so here every point counts in full.
    """
    noise = judge.templates.noise
    templates = replace(fit.templates, noise=noise, worth=np.ones(len(noise)))
    return templates.best_among(plain.bins, templates.warping.candidates)


def _medoids(costs: Array) -> list[int]:
    """The few exemplars that serve all curves best, from their (exemplar, curve) costs."""
    found, total = list[int](), np.inf
    while len(found) < _MOST_TEMPLATES:
        more = [*found, 0]
        for j in [len(found), *range(len(more))]:
            others = costs[more[:j] + more[j + 1 :]].min(axis=0, initial=np.inf)
            more[j] = int(np.minimum(costs, others).sum(axis=1).argmin())
        served = np.bincount(costs[more].argmin(axis=0), minlength=len(more))
        if found and (
            costs[more].min(axis=0).sum() > _PLAIN_GAIN * total or served.min() < _FEWEST_CURVES
        ):
            break
        found, total = more, costs[more].min(axis=0).sum()
    return found


def _grouped(plain: Estimate, fits: list[Estimate]) -> list[tuple[Array, Estimate]]:
    """As in k-means, with warps from a grid: each template's curves, and its fit to them."""
    bins = plain.bins
    for _ in range(_ROUNDS):
        best = [_searched(plain, fits[0], each) for each in fits]
        labels, groups = np.argmin([each[2] for each in best], axis=0), []
        for j in np.unique(labels):
            members, (scores, theta, _) = np.flatnonzero(labels == j), best[j]
            own = replace(fits[j], bins=bins.take(members))
            groups.append(
                (members, own.with_warps(scores[members], theta[members]).with_template())
            )
        fits = [each for _, each in groups]
    return groups


def _refined(fit: Estimate) -> Estimate:
    """With warps that are no longer tied to the grid."""
    for _ in range(_ITERATIONS):
        fit = fit.expected()[0].with_template()
    return fit


def _with_components(fit: Estimate, least: int = 0) -> tuple[float, Estimate]:
    """As many as BIC wants, and that BIC. They come after the warps, which they could mimic."""
    best, levels = (np.inf, fit), len(fit.templates.noise) - 1
    for rank in [each for each in _RANKS if each >= least]:
        fit = fit.with_rank(min(rank + levels, fit.bins.n // 3))
        for _ in range(_ITERATIONS):
            fit = fit.stepped()
        if (bic := fit.bic()) >= best[0]:
            break
        best = bic, fit
    return best
