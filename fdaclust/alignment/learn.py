"""Learn the model of alignment by EM, with Laplace's approximation in the E-step.

`model.py` states the model and its symbols. Up to three fits compete by BIC: one without warps,
one whose warps start from a single template, and one whose warps start from several.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.alignment.model import GRID, N_BINS, Bins, Match, Templates, Warping
from fdaclust.bases import PSpline

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_EXEMPLARS = 24  # curves that are tried as templates
_ROUNDS = 3  # of the search on a grid of warps
_RANKS = (2, 4, 7, 12)
_ITERATIONS = 5  # at each rank

_OTHER_SHAPES = 0.1  # of the variance; if one template misses more, several are tried
_MOST_TEMPLATES = 8
_FEWEST_CURVES = 4  # for each template
_PLAIN_GAIN = 0.8  # a further template must leave less than this share of the misfit

_HEIGHT = 0.3  # the sd of a curve's height beside its template's, before there are components
_LEAST_NOISE = 1e-5  # variance
_MOST_SPLINES = 100  # over the range of the data


class _Rated(NamedTuple):
    bic: float
    fit: "Estimate"


def learn(bins: Bins, warping: Warping) -> tuple[Templates, Array]:
    """The model that BIC prefers, and these curves' θ."""
    plain = Estimate.unwarped(bins, warping)
    exemplars = _exemplars(plain)
    costs = np.array([_matched(bins, each, plain.templates.noise).costs for each in exemplars])

    # One template, which starts from the mean or from one of the two best exemplars.
    starts = [plain, *(exemplars[j] for j in costs.sum(axis=1).argsort()[:2])]
    fits = [fit for start in starts for _, fit in _grouped(bins, [start])]
    single = _refined(min(fits, key=lambda fit: np.log(fit.templates.noise).sum()))

    without_warps = _with_components(plain.without_warps())
    with_warps = _with_components(single)
    rivals = [without_warps, with_warps]

    missed_variance = np.mean(single.templates.noise - with_warps.fit.templates.noise)
    medoids = _medoids(costs) if missed_variance > _OTHER_SHAPES else []
    if len(medoids) > 1:
        # Shapes with nothing in common cannot be timed against each other, so each is centred.
        theta = np.zeros_like(single.theta)
        for members, fit in _grouped(bins, [exemplars[j] for j in medoids]):
            theta[members] = _refined(fit).theta
        several = replace(plain, theta=theta).with_template()
        rivals.append(_with_components(several, least_rank=len(medoids) + 1))

    best = min(rivals, key=lambda rival: rival.bic).fit
    return best.templates, best.theta


def _exemplars(plain: "Estimate") -> list["Estimate"]:
    """Fits that have one curve, as it stands, for the template.

    A curve's peaks are sharp, unlike a mean's. They are drawn from the fuller curves.
    """
    n_filled = (plain.bins.count > 0).sum(axis=1)
    fuller = np.argsort(-n_filled, kind="stable")[: plain.bins.n // 2 + _EXEMPLARS]
    exemplars = []
    for curve in np.random.default_rng(0).permutation(fuller)[:_EXEMPLARS]:
        alone = replace(
            plain,
            bins=plain.bins.take(np.array([curve])),
            scores=np.zeros_like(plain.scores[:1]),
            theta=np.zeros_like(plain.theta[:1]),
            smoothing=np.ones_like(plain.smoothing),
        )
        exemplars.append(plain.changed(functions=alone.with_template().templates.functions))
    return exemplars


def _matched(bins: Bins, fit: "Estimate", noise: Array) -> Match:
    """All curves against a template, on the grid of warps. One `noise` makes costs compare.

    Misfit is correlated until the curves are aligned, so here every point counts in full.
    """
    templates = replace(fit.templates, noise=noise, worth=np.ones(len(noise)))
    return templates.best_among(bins, templates.warping.candidates)


def _medoids(costs: Array) -> list[int]:
    """The few exemplars that serve all curves best, from their (exemplar, curve) costs."""
    medoids: list[int] = []
    total = np.inf
    while len(medoids) < _MOST_TEMPLATES:
        # Choose the new one, and then each in turn, as the best beside the others.
        trial = [*medoids, 0]
        for j in [len(medoids), *range(len(trial))]:
            with_others = costs[trial[:j] + trial[j + 1 :]].min(axis=0, initial=np.inf)
            trial[j] = int(np.minimum(costs, with_others).sum(axis=1).argmin())
        trial_total = costs[trial].min(axis=0).sum()
        sizes = np.bincount(costs[trial].argmin(axis=0), minlength=len(trial))
        if medoids and (trial_total > _PLAIN_GAIN * total or sizes.min() < _FEWEST_CURVES):
            break
        medoids = trial
        total = trial_total
    return medoids


def _grouped(bins: Bins, fits: list["Estimate"]) -> list[tuple[Array, "Estimate"]]:
    """As in k-means, with warps from a grid: each template's curves, and its fit to them."""
    for _ in range(_ROUNDS):
        matches = [_matched(bins, fit, fits[0].templates.noise) for fit in fits]
        labels = np.argmin([match.costs for match in matches], axis=0)
        groups = []
        for j in np.unique(labels):
            members = np.flatnonzero(labels == j)
            fit = replace(fits[j], bins=bins.take(members))
            fit = fit.with_warps(matches[j].scores[members], matches[j].theta[members])
            groups.append((members, fit.with_template()))
        fits = [fit for _, fit in groups]
    return groups


def _refined(fit: "Estimate") -> "Estimate":
    """With warps that are no longer tied to the grid."""
    for _ in range(_ITERATIONS):
        fit, _covariance = fit.expected()
        fit = fit.with_template()
    return fit


def _with_components(fit: "Estimate", least_rank: int = 0) -> _Rated:
    """With as many components as BIC wants. They come after the warps, which they can mimic."""
    further_levels = fit.bins.n_responses - 1
    best = _Rated(np.inf, fit)
    for rank in _RANKS:
        if rank < least_rank:
            continue
        fit = fit.with_rank(min(rank + further_levels, fit.bins.n // 3))
        for _ in range(_ITERATIONS):
            fit = fit.stepped()
        bic = fit.bic()
        if bic >= best.bic:
            break
        best = _Rated(bic, fit)
    return best


# The steps of EM


@dataclass(frozen=True, eq=False)
class Estimate:
    """Templates, and the `scores` and `theta` of some curves under them."""

    bins: Bins
    splines: "Splines"
    templates: Templates
    scores: Array
    theta: Array
    smoothing: Array  # the weight of each function's roughness, (R, 1 + r)
    df: float = 0.0  # what that leaves to all functions together

    @classmethod
    def unwarped(cls, bins: Bins, warping: Warping) -> Self:
        """With the plain mean as the template."""
        n_responses = bins.n_responses
        rank = 1 + n_responses  # a height, and a level in each response
        spread = np.diag(warping.first_spread**2)
        blank = Templates(
            warping,
            functions=np.zeros((n_responses, GRID + 1, 1 + rank)),
            noise=np.full(n_responses, 0.25),
            worth=np.ones(n_responses),
            spread=spread,
        )
        start = cls(
            bins,
            Splines.of(bins, warping),
            blank,
            scores=np.zeros((bins.n, rank)),
            theta=np.zeros((bins.n, len(spread))),
            smoothing=np.ones((n_responses, 1)),
        )
        return start.with_template()

    def changed(self, **fields: Array) -> Self:
        """With other fields in its templates."""
        return replace(self, templates=replace(self.templates, **fields))  # type: ignore[arg-type]

    def without_warps(self) -> Self:
        return replace(self, theta=self.theta[:, :0]).changed(spread=np.eye(0))

    def with_warps(self, scores: Array, theta: Array) -> Self:
        """With these scores, and these θ about their mean."""
        centred = theta - theta.mean(axis=0)
        if self.templates.warping.is_periodic and theta.size:
            # Shifts lie on a circle, so their mean is a direction.
            turns = np.exp(2j * np.pi * theta[:, 0])
            centred[:, 0] = np.angle(turns * turns.mean().conj()) / (2 * np.pi)
        return replace(self, scores=scores, theta=centred)

    def expected(self) -> tuple[Self, Array]:
        """After the E-step and the M-step of Σ; and each curve's covariance of (z, θ)."""
        r = self.templates.rank
        scores, theta, covariance = self.templates.improved(self.bins, self.scores, self.theta)
        fit = self.with_warps(scores, theta)
        spread = fit.theta.T @ fit.theta / len(theta) + covariance[:, r:, r:].mean(axis=0)
        # With few curves, the covariances between the parameters are partly chance.
        shrinkage = len(spread) / (len(spread) + 10 * len(theta))
        spread = (1 - shrinkage) * spread + np.diag(shrinkage * spread.diagonal() + 1e-10)
        return fit.changed(spread=spread), covariance

    def with_template(self) -> Self:
        """With one template, from which a curve differs by its height and its levels alone."""
        n_responses = self.bins.n_responses
        height = 1 + _HEIGHT * self.scores[:, :1]
        levels = self.scores[:, 1:][:, self.bins.response]
        fit = self._regressed(self.bins.y - levels, height, height**2)

        mean = fit.templates.functions
        shape = (n_responses, GRID + 1, n_responses)
        constants = np.broadcast_to(np.eye(n_responses)[:, None], shape)
        functions = np.concatenate([mean, _HEIGHT * mean, constants], axis=-1)
        return fit.changed(functions=functions)._with_noise(1 + n_responses)

    def stepped(self) -> Self:
        """After one iteration, in which the components are free too."""
        r = self.templates.rank
        fit, covariance = self.expected()

        # The first two moments of x = (1, z), which multiplies (μ, φ).
        mean = np.c_[np.ones(self.bins.n), fit.scores]
        square = mean[:, None] * mean[..., None]
        square[:, 1:, 1:] += covariance[:, :r, :r]
        n_effects = covariance.shape[1]
        df_of_curve = n_effects - np.vdot(covariance.mean(axis=0), self.templates.precision)
        fit = fit._regressed(self.bins.y, mean, square)._with_noise(float(df_of_curve))

        # EM alone is slow to give the scores the mean 0 and the variance 1.
        root = np.linalg.cholesky(square.mean(axis=0))
        fit = replace(fit, scores=np.linalg.solve(root, mean.T).T[:, 1:])
        return fit.changed(functions=fit.templates.functions @ root)

    def with_rank(self, rank: int) -> Self:
        """With further components, which start from the residuals' principal components."""
        if rank <= self.templates.rank:
            return self
        further = self._residual_scores(rank - self.templates.rank)
        mean = np.c_[np.ones(self.bins.n), self.scores, further]
        square = mean[:, None] * mean[..., None] + 1e-3 * np.eye(mean.shape[1])
        fit = replace(self, scores=mean[:, 1:])
        return fit._regressed(self.bins.y, mean, square)._with_noise(rank)

    def bic(self) -> float:
        """By Laplace's approximation, with every point counting in full."""
        bins = self.bins
        templates = replace(self.templates, worth=np.ones(bins.n_responses))
        scores, theta, covariance = templates.improved(bins, self.scores, self.theta)
        deviance = templates.costs(bins, np.c_[scores, theta]).sum()
        deviance -= np.linalg.slogdet(covariance @ templates.precision)[1].sum()
        deviance += bins.by_response(bins.count > 0) @ np.log(templates.noise)
        return float(deviance + (self.df + len(templates.spread)) * np.log(bins.n))

    def _residual_scores(self, count: int) -> Array:
        """Standardised principal component scores of the aligned and smoothed residuals."""
        bins = self.bins
        templates = self.templates
        aligned = bins._replace(t=templates.place(templates.warped(self.theta, bins.t)) / GRID)
        residuals = templates.residuals(bins, self.scores, self.theta)
        sums = aligned.on_one_grid(residuals * bins.count)
        splines = self.splines.values[np.linspace(0, GRID, N_BINS).astype(int)]
        smoothed = (sums.reshape(bins.n, -1, N_BINS) @ splines).reshape(bins.n, -1)
        left, _, _ = np.linalg.svd(smoothed, full_matrices=False)
        return left[:, :count] * np.sqrt(bins.n)

    def _regressed(self, y: Array, mean: Array, square: Array) -> Self:
        """With the functions f in y = x'f(h(t)), from (n, M) values and the moments of x."""
        from scipy.sparse import csr_array

        bins = self.bins
        templates = self.templates
        cells = templates.place(templates.warped(self.theta, bins.t)).round().astype(int)
        curves = np.indices(cells.shape)[0]
        weights = templates.weights(bins)
        weighted_y = weights * y
        n_functions = mean.shape[1]
        shape = (GRID + 1, bins.n)

        fits = []
        for response, smoothing in enumerate(self.smoothing):
            chosen = bins.response == response
            at = (cells[:, chosen].ravel(), curves[:, chosen].ravel())
            total_weights = csr_array((weights[:, chosen].ravel(), at), shape)
            total_y = csr_array((weighted_y[:, chosen].ravel(), at), shape)
            squares = total_weights @ square.reshape(bins.n, -1)
            smoothing = np.r_[smoothing, np.ones(n_functions)][:n_functions]  # 1 for new ones
            fits.append(self.splines.fit(squares, total_y @ mean, smoothing))
        functions, smoothings, df = map(np.array, zip(*fits, strict=True))
        return replace(self, smoothing=smoothings, df=df.sum()).changed(functions=functions)

    def _with_noise(self, df_of_curve: float) -> Self:
        """With the noise of the residuals, of which each curve's (z, θ) has used so many."""
        bins = self.bins
        residuals = self.templates.residuals(bins, self.scores, self.theta)
        residuals = residuals * np.sqrt(bins.count)
        squares = bins.by_response(residuals**2) + 1e-12
        n_filled = bins.by_response(bins.count > 0)
        share_left = max(1 - df_of_curve * bins.n / n_filled.sum(), 0.1)
        noise = squares / np.maximum(n_filled * share_left, 1)

        # A point of an AR(1) process with the correlation ρ is worth (1 - ρ) / (1 + ρ).
        lagged = bins.by_response(residuals * np.roll(residuals, 1, axis=1)) / squares
        correlation = np.clip(lagged, 0, 0.95)
        worth = (1 - correlation) / (1 + correlation)
        return self.changed(noise=np.maximum(noise, _LEAST_NOISE), worth=worth)


# Penalised regression on splines


@dataclass(frozen=True, eq=False)
class Splines:
    """The splines of which templates are made."""

    values: Array  # on the grid, (GRID + 1, P)
    is_periodic: bool

    @classmethod
    def of(cls, bins: Bins, warping: Warping) -> Self:
        """The points of all curves together set their number."""
        is_filled = bins.on_one_grid(bins.count).any(axis=0).reshape(-1, N_BINS)
        n_times = is_filled.sum(axis=1).max()
        n_points = (bins.count > 0).sum()
        size = min(0.6 * np.sqrt(n_points), 0.8 * n_times, _MOST_SPLINES)
        low, high = warping.reach
        knots = tuple(np.linspace(low, high, int(max(size, 6) * (high - low))))
        if warping.is_periodic:
            basis = PSpline(knots=knots[:-1], period=1)
        else:
            basis = PSpline(knots=knots)
        return cls(basis.design_matrix(np.linspace(low, high, GRID + 1)), warping.is_periodic)

    def fit(
        self, squares: Array, products: Array, smoothing: Array
    ) -> tuple[Array, Array, float]:
        """The c functions f in y = x'f(t), from Σ x x' and Σ x y in each cell of the grid.

        Also their next weights of roughness, by Fellner and Schall's update, and their df.
        """
        from scipy.sparse import bsr_array
        from scipy.sparse.linalg import spsolve

        rows, columns, overlaps = self._overlaps
        roughness = self._roughness
        c = len(smoothing)
        size = len(roughness)

        # The normal equations have a (c, c) block for each pair of splines that overlap.
        blocks = (overlaps @ squares.reshape(GRID + 1, -1)).reshape(-1, c, c)
        blocks += roughness[rows, columns, None, None] * np.diag(smoothing)
        row_starts = np.searchsorted(rows, range(size + 1))
        normal = bsr_array((blocks, columns, row_starts)).tocsc()
        solution = spsolve(normal, (self.values.T @ products).ravel(), "NATURAL")
        coefficients = solution.reshape(size, c).T

        # Each function's df, as if it were fitted alone.
        alone = np.zeros((c, size, size))
        alone[:, rows, columns] = blocks.diagonal(axis1=1, axis2=2).T
        df = size - smoothing * (np.linalg.inv(alone) * roughness).sum(axis=(1, 2))
        penalties = (coefficients @ roughness * coefficients).sum(axis=1)
        next_smoothing = np.clip(df / (penalties + 1e-12), 1e-2, 1e8)
        return self.values @ coefficients.T, next_smoothing, float(df.sum())

    @cached_property
    def _roughness(self) -> Array:
        """Of second differences, and a little of first ones, so that the ends level off."""
        identity = np.eye(self.values.shape[1])
        first = self._differences(identity)
        second = self._differences(first)
        return second.T @ second + 0.1 * first.T @ first + 1e-6 * identity

    def _differences(self, rows: Array) -> Array:
        around = rows - np.roll(rows, 1, axis=0)
        return around if self.is_periodic else around[1:]

    @cached_property
    def _overlaps(self) -> tuple[Array, Array, "csr_array"]:
        """The pairs of splines that overlap, and their products, (pairs, GRID + 1)."""
        from scipy.sparse import csr_array

        rows, columns = np.nonzero(self.values.T @ self.values + np.abs(self._roughness))
        return rows, columns, csr_array(self.values.T[rows] * self.values.T[columns])
