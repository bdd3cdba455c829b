"""The parametric bootstrap likelihood-ratio test, and the check that its models are nested.

The statistic is LR = 2 (loglik of the alternative - loglik of the null). Between mixtures it
is not chi-squared, so B data sets are drawn from the fitted null, at the curves' own times and
covariates, and both models are fitted to each:

    p = (1 + the number of draws whose LR is at least the observed one) / (1 + B)
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.comparison.refit import Refit, at_maximum, climb, grown, replicate
from fdaclust.comparison.tables import same_data, states_of
from fdaclust.control import MAX_SIMULATED_POINTS
from fdaclust.core.blocks import Block, Points
from fdaclust.core.em import Solution
from fdaclust.core.mixture import Collapse
from fdaclust.core.model import Drawn, Regression
from fdaclust.curves import FunctionalData, access
from fdaclust.design.covariates import in_order, observation_rows
from fdaclust.errors import FitWarning, ModelError, warn
from fdaclust.fitting.partition import Partition
from fdaclust.results.record import Candidate, describe_covariance
from fdaclust.results.state import ResponseData, ResponseState, State

_NEAR = 0.5  # of the observed ratio, from which a draw gets the whole search
_NEGLIGIBLE = 2e-3  # by which a ratio may fall below 0, as EM stops short of the maximum
_CURVES_CHECKED = 2000  # at most, on which the terms of two models are compared


@dataclass(frozen=True, eq=False)
class BootstrapTest:
    """The likelihood-ratio `statistic`, its `p_value`, and the simulated `replicates`."""

    statistic: float
    p_value: float
    replicates: Array
    hypotheses: str

    def __repr__(self) -> str:
        return (
            f"Parametric bootstrap likelihood-ratio test of {self.hypotheses}\n"
            f"LR = {self.statistic:.2f}, p = {self.p_value:.3g} "
            f"({len(self.replicates):,} replicates)"
        )


def bootstrap_lrt(
    null: Partition,
    alternative: Partition,
    *,
    n_boot: int = 199,
    seed: int = 0,
    n_jobs: int = 1,
    thorough: bool = False,
) -> BootstrapTest:
    """Test a smaller model against a larger one, by refitting both to draws from it.

    A curve with a frequency is drawn so many times, and one with a survey weight once. Slices
    are no maximum of the likelihood, so their model is first fitted by maximum likelihood.

    Parameters
    ----------
    null
        The smaller fit.
    alternative
        A fit to the same curves, of which the null is a special case.
    n_boot
        The number of draws. The p-value is at least 1 / (n_boot + 1).
    seed
        The same seed gives the same result.
    n_jobs
        How many processes share the work, or -1 for all cores. The result is the same.
    thorough
        Search every draw as widely as the data. By default that is done only where a quick
        search comes near the observed ratio, so other `replicates` may be a little low.

    Returns
    -------
    BootstrapTest
        The statistic, its p-value and the replicates.

    Examples
    --------
    >>> curves = fc.datasets.make_three_classes(30)
    >>> one, two = (fc.regmix("y ~ poly(t, 3)", curves, k=k, method="em") for k in (1, 2))
    >>> fc.bootstrap_lrt(one, two, n_boot=9).p_value
    0.1
    """
    small, large = states_of([null, alternative])
    _check_same_curves(small, large)
    _check_nested(small, large)
    small = at_maximum(small)
    large = at_maximum(large)
    statistic = 2 * (large.record.final.loglik - small.record.final.loglik)
    if statistic < -_NEGLIGIBLE:
        warn(
            "The larger model fits worse than the null, so it is at a poor local maximum. "
            "Fit it again with another seed or more starts.",
            FitWarning,
        )
    task = _Replicate(small, large, statistic, thorough)
    replicates = np.array(replicate(task, n_boot, seed, n_jobs, small))
    p_value = (1 + np.count_nonzero(replicates >= statistic)) / (1 + len(replicates))
    hypotheses = (
        f"K = {null.k} (df {null.df:.4g}) against K = {alternative.k} (df {alternative.df:.4g})"
    )
    return BootstrapTest(statistic, float(p_value), replicates, hypotheses)


# One draw from the null


class _Replicate:
    """The likelihood ratio of one draw from the null. It may be sent to another process."""

    def __init__(
        self, null: State, alternative: State, observed: float, thorough: bool
    ) -> None:
        subjects = _subjects_to_draw(null)
        self.null = _Hypothesis.of(null, subjects)
        self.alternative = _Hypothesis.of(alternative, subjects)
        if _has_frequencies(null):
            self.null = self.null.unweighted()
            self.alternative = self.alternative.unweighted()
        self.truth = null.parameters
        self.observed = observed
        everyone = null.training.data.blocks.gather(np.arange(len(null.counts)))
        self.block = everyone.take(subjects)
        is_counted = null.used & (null.counts > 0)
        self.used = np.flatnonzero(is_counted[subjects])
        self.is_quick = not thorough and self.null.refit.has_quick_way(len(self.used))
        self.differ_in_k_alone = self.null.is_like(self.alternative)

    def __call__(self, rng: np.random.Generator) -> float:
        blocks = self._draw(rng)
        quick = np.full(2, -np.inf)
        if self.is_quick:
            with suppress(Collapse):
                quick = self._logliks(*self._quick_fits(*blocks, rng))
                ratio = _ratio(quick)
                # A wider search can only matter if it lifts the ratio past the observed one.
                if not _NEAR * self.observed <= ratio < self.observed:
                    return ratio
        null_fit = self.null.refit(blocks[0], rng)
        alternative_fit = self.alternative.refit(blocks[1], rng)
        searched = self._logliks(null_fit, alternative_fit)
        return _ratio(np.maximum(quick, searched))

    def _draw(self, rng: np.random.Generator) -> tuple[Block, Block]:
        """New values of the responses, as the null and as the alternative read them."""
        model = self.null.refit.model
        labels = model.membership.draw(self.block, self.truth.logits, rng)
        truths = model.component.drawn(self.truth.components, labels, rng)
        values = [
            design.draw(truth, rng)
            for design, truth in zip(self.null.designs, truths, strict=True)
        ]
        seen = np.array([design.seen for design in self.null.designs])
        return (
            self.null.block(values, seen).take(self.used),
            self.alternative.block(values, seen).take(self.used),
        )

    def _quick_fits(
        self, null_block: Block, alternative_block: Block, rng: np.random.Generator
    ) -> tuple[Solution, Solution]:
        """The null from the truth, and the alternative from the null's clusters."""
        small = self.null.refit.model
        large = self.alternative.refit.model
        null_block = small.component.prepare(null_block)
        alternative_block = large.component.prepare(alternative_block)
        null_fit = climb(small, null_block, self.truth)
        if self.differ_in_k_alone:
            at_null_k = null_fit
        else:
            posterior = small.posterior(null_block, null_fit.parameters)
            start = large.start(alternative_block, posterior)
            at_null_k = climb(large, alternative_block, start)
        k = self.alternative.refit.k
        return null_fit, grown(large, alternative_block, at_null_k, k, rng)

    def _logliks(self, null_fit: Solution, alternative_fit: Solution) -> Array:
        """In the response's own unit, as the two may have standardised it differently."""
        null = Candidate.of(null_fit, self.null.scale)
        alternative = Candidate.of(alternative_fit, self.alternative.scale)
        return np.array([null.loglik, alternative.loglik])


def _ratio(logliks: Array) -> float:
    null, alternative = logliks
    return float(2 * (alternative - null))


def _has_frequencies(state: State) -> bool:
    return state.weights is not None and state.weights.are_frequencies


def _subjects_to_draw(null: State) -> Array:
    """Their positions, each as often as its frequency."""
    subjects = np.arange(len(null.counts))
    if not _has_frequencies(null):
        return subjects
    if null.record.n_points > MAX_SIMULATED_POINTS:
        raise ModelError(
            f"These frequencies stand for {null.record.n_points:,} points, too many to "
            "draw. Compare the fits by fc.compare, or test on a sample."
        )
    return subjects.repeat(null.counts.astype(int))


class _Hypothesis(NamedTuple):
    """One of the two models: how it reads new values of some subjects, and how it fits them."""

    refit: Refit
    designs: list["_FixedDesign"]
    profile: Array
    scale: float

    @classmethod
    def of(cls, state: State, subjects: Array) -> Self:
        refit = Refit.of(state)
        responses = ResponseState.all_of(state).values()
        designs = [_FixedDesign.of(response, subjects) for response in responses]
        return cls(refit, designs, state.training.data.prior.profile[subjects], state.scale)

    def unweighted(self) -> Self:
        return self._replace(refit=self.refit.with_weights(None))

    def is_like(self, other: Self) -> bool:
        """Whether they are one model, apart from K."""
        if self.refit.model.n_parameters(2) != other.refit.model.n_parameters(2):
            return False
        return all(map(_FixedDesign.is_like, self.designs, other.designs))

    def block(self, values: list[Array], seen: Array) -> Block:
        """From each response's values, at the subjects that (R, n) `seen` marks."""
        parts = [design.block(y) for design, y in zip(self.designs, values, strict=True)]
        return self.refit.model.component.join(parts, seen, self.profile, bool(seen.all()))


class _FixedDesign(NamedTuple):
    """A response's points, for new values there. `seen` marks the subjects that have it."""

    model: Regression
    points: Points
    seen: Array
    on_grid: bool
    scale: float

    @classmethod
    def of(cls, response: ResponseState, subjects: Array) -> Self:
        data = response.fit.training.data
        curve_of_subject = np.full(len(response.fit.counts), -1)
        curve_of_subject[response.places] = np.arange(len(response.places))
        curves = curve_of_subject[subjects]
        seen = curves >= 0
        points = response.design.points(response.data, data.prior.profile[response.places])
        return cls(
            model=response.component,
            points=points.take(curves[seen]),
            seen=seen,
            on_grid=data.parts[response.index].on_grid,
            scale=response.design.scale,
        )

    def is_like(self, other: Self) -> bool:
        """Whether a fit of one is a fit of the other. A shrunk model is learned anew."""
        return (
            np.array_equal(self.points.design, other.points.design)
            and self.model.unlearned() is self.model
            and self.model.family == other.model.family
            and self.model.covariance == other.model.covariance
            and self.model.structure == other.model.structure
        )

    def draw(self, truth: Drawn, rng: np.random.Generator) -> Array:
        return self.scale * truth.prediction.simulate(self.points, truth.labels[self.seen], rng)

    def block(self, y: Array) -> Block:
        points = replace(self.points, response=y / self.scale)
        if not self.on_grid:
            return self.model.block_of_points(points)
        values = points.response.reshape(len(points), -1)
        of_first_curve = points.columns.take(slice(values.shape[1]))
        return self.model.block_of_grid(of_first_curve, values, points.profile, True)


# The fits must be to the same curves


def _check_same_curves(null: State, alternative: State) -> None:
    if not same_data(null, alternative):
        raise ModelError(
            "The two fits must count the same curves and response. Fit both to the same "
            "rows, with Control(screen_outliers=False) if outlying curves differ."
        )
    if any(map(access.is_lazy, null.curves + alternative.curves)):
        raise ModelError("The bootstrap needs curves in memory. Fit a sample of them.")
    have_same_rows = all(map(_have_same_rows, null.responses, alternative.responses))
    if not (have_same_rows and np.array_equal(null.subjects.ids, alternative.subjects.ids)):
        raise ModelError(
            "The two fits have rows or responses in different orders. Fit both to one table."
        )


def _have_same_rows(first: ResponseData, second: ResponseData) -> bool:
    if not np.array_equal(first.curves.ids, second.curves.ids):
        return False
    return np.allclose(_values_of(first), _values_of(second))


def _values_of(response: ResponseData) -> Array:
    return response.design.response_values(response.design.observations(response.curves))


# The null must be a special case of the alternative


def _check_nested(null: State, alternative: State) -> None:
    """Of fits to the same curves in memory, with their responses in one order."""
    small = null.record.final
    large = alternative.record.final
    if small.k > large.k or (small.k == large.k and small.df >= large.df):
        raise ModelError(
            "The null must have fewer clusters, or as many with fewer parameters. Pass the "
            "smaller fit first."
        )
    for index in range(len(null.responses)):
        under_null = ResponseState(null, index)
        under_alternative = ResponseState(alternative, index)
        _check_distributions(under_null, under_alternative)
        _check_terms(under_null, under_alternative)


def _check_distributions(null: ResponseState, alternative: ResponseState) -> None:
    small = null.component
    large = alternative.component
    if not large.includes_covariance_of(small, null.k):
        narrow = describe_covariance(small, null.design, null.k)
        wide = describe_covariance(large, alternative.design, alternative.k)
        arguments = f"shared={small.covariance.shared}"
        if not len(null.design.random):
            arguments = f"covariance={small.covariance.rank}, {arguments}"
        raise ModelError(
            f"The null's covariance, {narrow}, is no special case of the alternative's, "
            f"{wide}. Fit both with one family and {arguments}."
        )
    if not large.family.includes(small.family):
        raise ModelError(
            f"The null's family, {small.family!r}, is no special case of the alternative's, "
            f"{large.family!r}. Fit both with one family."
        )


def _check_terms(null: ResponseState, alternative: ResponseState) -> None:
    """Each model matrix of the null must lie in the span of the alternative's."""
    step = 1 + len(null.data) // _CURVES_CHECKED
    curves = null.data.isel(slice(None, None, step))
    narrow = _model_matrices(null, curves)
    wide = _model_matrices(alternative, alternative.data.sel(curves.ids))
    if null.k == 1:
        del narrow["terms that differ by cluster"]
        del narrow["terms of membership"]
    # An offset is a term whose coefficient is 1.
    narrow["terms"] = np.column_stack([narrow["terms"], narrow["offset"] - wide["offset"]])
    del narrow["offset"]

    has_offsets = bool(null.design.extras.offsets or alternative.design.extras.offsets)
    for kind, matrix in narrow.items():
        if _leaves_span(matrix, wide[kind]):
            problem = f"The null has {kind} that the alternative lacks"
            if kind == "terms" and has_offsets:
                problem += ", or another offset"
            raise ModelError(f"{problem}. Add them to it, or compare the two by fc.compare.")


def _leaves_span(matrix: Array, basis: Array) -> bool:
    """Whether some column of the matrix is no combination of those of the basis."""
    residuals = matrix - basis @ np.linalg.lstsq(basis, matrix)[0]
    tolerance = 1e-6 * np.linalg.norm(matrix, axis=0)
    return bool(np.any(np.linalg.norm(residuals, axis=0) > tolerance))


def _model_matrices(response: ResponseState, curves: FunctionalData) -> dict[str, Array]:
    """At some curves, by the names that messages give them."""
    design = response.design
    membership = response.fit.membership
    rows = observation_rows(curves, response.fit.variables(design), design.axis)
    rows = in_order(rows, {**design.covariates.orders, **membership.orders})
    fixed = design.fixed.evaluate(rows)
    random = design.columns(rows).rows @ design.layout.deviation
    if response.component.covariance.rank == 0:
        random = random[:, :0]
    return {
        "terms": fixed,
        "terms that differ by cluster": fixed[:, : design.layout.n_specific],
        "terms of membership": membership.matrix.evaluate(rows),
        "random effects": random,
        "terms for extra zeros": design.extras.auxiliary.evaluate(rows),
        "offset": design.extras.offset_at(rows),
    }
