"""Find the model of alignment: from one template, from several, and with no warps at all."""

from dataclasses import replace

import numpy as np

from fdaclust._typing import Array
from fdaclust.registration.bins import Bins
from fdaclust.registration.model import Templates
from fdaclust.registration.steps import Estimate
from fdaclust.registration.warps import Warping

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
