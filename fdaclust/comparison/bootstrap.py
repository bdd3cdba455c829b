"""The bootstrap likelihood-ratio test, and the check that its models are nested."""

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
from fdaclust.results.state import ResponseState, State

# --- The bootstrap likelihood-ratio test.


_NEAR = 0.5  # of the observed ratio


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
    if not same_data(small, large):
        raise ModelError(
            "The two fits must count the same curves and response. Fit both to the same "
            "rows, with Control(screen_outliers=False) if outlying curves differ."
        )
    if any(map(access.is_lazy, small.curves + large.curves)):
        raise ModelError("The bootstrap needs curves in memory. Fit a sample of them.")
    if not _are_in_one_order(small, large):
        raise ModelError(
            "The two fits have rows or responses in different orders. Fit both to one table."
        )
    check_nested(small, large)
    small, large = at_maximum(small), at_maximum(large)
    statistic = 2 * (large.record.final.loglik - small.record.final.loglik)
    if statistic < -2e-3:
        warn(
            "The larger model fits worse than the null, so it is at a poor local maximum. "
            "Fit it again with another seed or more starts.",
            FitWarning,
        )
    task = _Replicate((small, large), statistic, thorough)
    replicates = np.array(replicate(task, n_boot, seed, n_jobs, small))
    p_value = (1 + np.count_nonzero(replicates >= statistic)) / (1 + len(replicates))
    hypotheses = (
        f"K = {null.k} (df {null.df:.4g}) against K = {alternative.k} (df {alternative.df:.4g})"
    )
    return BootstrapTest(statistic, float(p_value), replicates, hypotheses)


def _are_in_one_order(first: State, second: State) -> bool:
    for pair in zip(first.responses, second.responses, strict=True):
        one, other = (d.response_values(d.observations(curves)) for curves, d, _ in pair)
        if not (
            np.array_equal(pair[0].curves.ids, pair[1].curves.ids) and np.allclose(one, other)
        ):
            return False
    return np.array_equal(first.subjects.ids, second.subjects.ids)


class _Replicate:
    """The likelihood ratio of one draw from the null."""

    def __init__(self, states: tuple[State, State], observed: float, thorough: bool) -> None:
        null, self.refits = states[0], [Refit.of(each) for each in states]
        subjects = np.arange(len(null.counts))
        if null.weights and null.weights.are_frequencies:
            if null.record.n_points > MAX_SIMULATED_POINTS:
                raise ModelError(
                    f"These frequencies stand for {null.record.n_points:,} points, too many to "
                    "draw. Compare the fits by fc.compare, or test on a sample."
                )
            subjects = subjects.repeat(null.counts.astype(int))
            self.refits = [each.with_weights(None) for each in self.refits]
        self.used = np.flatnonzero((null.used & (null.counts > 0))[subjects])
        self.observed, self.null = observed, null.parameters
        self.scales = [s.scale for s in states]
        self.is_quick = not thorough and self.refits[0].has_quick_way(len(self.used))
        self.block = null.training.data.blocks.gather(np.arange(len(null.counts))).take(
            subjects
        )
        self.profiles = [each.training.data.prior.profile[subjects] for each in states]
        self.designs = [
            [_FixedDesign.of(each, subjects) for each in ResponseState.all_of(state).values()]
            for state in states
        ]
        small, large = (each.model for each in self.refits)
        self.differ_in_k_alone = small.n_parameters(2) == large.n_parameters(2) and all(
            map(_FixedDesign.is_like, *self.designs)
        )

    def __call__(self, rng: np.random.Generator) -> float:
        model, seen = self.refits[0].model, np.array([each.seen for each in self.designs[0]])
        labels = model.membership.draw(self.block, self.null.logits, rng)
        truths = model.component.drawn(self.null.components, labels, rng)
        values = [d.draw(own, rng) for d, own in zip(self.designs[0], truths, strict=True)]
        blocks = [
            refit.model.component.join(
                list(map(_FixedDesign.block, own, values)), seen, profile, bool(seen.all())
            ).take(self.used)
            for refit, own, profile in zip(
                self.refits, self.designs, self.profiles, strict=True
            )
        ]
        logliks = np.full(2, -np.inf)
        if self.is_quick:
            with suppress(Collapse):
                logliks = self._logliks(self._quick_fits(blocks, rng))
                # A wider search can only matter if it lifts the ratio past the observed one.
                if not _NEAR * self.observed <= 2 * np.diff(logliks)[0] < self.observed:
                    return float(2 * np.diff(logliks)[0])
        fits = [refit(block, rng) for refit, block in zip(self.refits, blocks, strict=True)]
        return float(2 * np.diff(np.maximum(logliks, self._logliks(fits)))[0])

    def _quick_fits(self, blocks: list[Block], rng: np.random.Generator) -> list[Solution]:
        """The null from the truth, and the alternative from the null's clusters."""
        small, large = (each.model for each in self.refits)
        blocks = [small.component.prepare(blocks[0]), large.component.prepare(blocks[1])]
        null = climb(small, blocks[0], self.null)
        as_many = null
        if not self.differ_in_k_alone:
            start = large.start(blocks[1], small.posterior(blocks[0], null.parameters))
            as_many = climb(large, blocks[1], start)
        return [null, grown(large, blocks[1], as_many, self.refits[1].k, rng)]

    def _logliks(self, fits: list[Solution]) -> Array:
        return np.array([each.loglik for each in map(Candidate.of, fits, self.scales)])


class _FixedDesign(NamedTuple):
    """A response's points, for new values there. `seen` marks the subjects that have it."""

    model: Regression
    points: Points
    seen: Array
    on_grid: bool
    scale: float

    @classmethod
    def of(cls, state: ResponseState, subjects: Array) -> Self:
        data, positions = state.fit.training.data, np.full(len(state.fit.counts), -1)
        positions[state.places] = np.arange(len(state.places))
        points = state.design.points(state.data, data.prior.profile[state.places])
        seen = positions[subjects] >= 0
        on_grid = data.parts[state.index].on_grid
        return cls(
            state.component,
            points.take(positions[subjects[seen]]),
            seen,
            on_grid,
            state.design.scale,
        )

    def is_like(self, other: Self) -> bool:
        """Whether a fit of one is a fit of the other. A shrunk model is learned anew."""
        one, another = (
            (m.family, m.covariance, m.structure) for m in (self.model, other.model)
        )
        is_same = np.array_equal(self.points.design, other.points.design)
        return is_same and self.model.unlearned() is self.model and one == another

    def draw(self, truth: Drawn, rng: np.random.Generator) -> Array:
        return self.scale * truth.prediction.simulate(self.points, truth.labels[self.seen], rng)

    def block(self, y: Array) -> Block:
        points = replace(self.points, response=y / self.scale)
        if not self.on_grid:
            return self.model.block_of_points(points)
        values = points.response.reshape(len(points), -1)
        return self.model.block_of_grid(
            points.columns.take(slice(values.shape[1])), values, points.profile, True
        )


# --- Refuse a null that is no special case of the alternative, and say what to change.


def check_nested(null: State, alternative: State) -> None:
    """Of fits to the same curves in memory, with their responses in one order."""
    small, large = null.record.final, alternative.record.final
    if small.k > large.k or (small.k == large.k and small.df >= large.df):
        raise ModelError(
            "The null must have fewer clusters, or as many with fewer parameters. Pass the "
            "smaller fit first."
        )
    for r in range(len(null.responses)):
        pair = ResponseState(null, r), ResponseState(alternative, r)
        _check_distributions(*pair)
        _check_terms(*pair)


def _check_distributions(null: ResponseState, alternative: ResponseState) -> None:
    small, large = null.component, alternative.component
    if not large.includes_covariance_of(small, null.k):
        kinds = [
            describe_covariance(each.component, each.design, each.k)
            for each in (null, alternative)
        ]
        rank = "" if len(null.design.random) else f"covariance={small.covariance.rank}, "
        raise ModelError(
            f"The null's covariance, {kinds[0]}, is no special case of the alternative's, "
            f"{kinds[1]}. Fit both with one family and {rank}shared={small.covariance.shared}."
        )
    if not large.family.includes(small.family):
        raise ModelError(
            f"The null's family, {small.family!r}, is no special case of the alternative's, "
            f"{large.family!r}. Fit both with one family."
        )


def _check_terms(null: ResponseState, alternative: ResponseState) -> None:
    some = null.data.isel(slice(None, None, 1 + len(null.data) // 2000))
    own, wider = _matrices(null, some), _matrices(alternative, alternative.data.sel(some.ids))
    if null.k == 1:
        del own["terms that differ by cluster"], own["terms of membership"]
    # An offset is a term whose coefficient is 1.
    own["terms"] = np.column_stack([own["terms"], own.pop("offset") - wider["offset"]])
    for kind, matrix in own.items():
        left = matrix - wider[kind] @ np.linalg.lstsq(wider[kind], matrix)[0]
        if np.any(np.linalg.norm(left, axis=0) > 1e-6 * np.linalg.norm(matrix, axis=0)):
            raise ModelError(
                f"The null has {kind} that the alternative lacks"
                + ", or another offset"
                * (
                    kind == "terms"
                    and bool(null.design.extras.offsets + alternative.design.extras.offsets)
                )
                + ". Add them to it, or compare the two by fc.compare."
            )


def _matrices(state: ResponseState, curves: FunctionalData) -> dict[str, Array]:
    """The model's matrices at some curves."""
    design, membership = state.design, state.fit.membership
    rows = observation_rows(curves, state.fit.variables(design), design.axis)
    rows = in_order(rows, {**design.covariates.orders, **membership.orders})
    fixed = design.fixed.evaluate(rows)
    deviations = design.columns(rows).rows @ design.layout.deviation
    return {
        "terms": fixed,
        "terms that differ by cluster": fixed[:, : design.layout.n_specific],
        "terms of membership": membership.matrix.evaluate(rows),
        "random effects": deviations[:, : None if state.component.covariance.rank else 0],
        "terms for extra zeros": design.extras.auxiliary.evaluate(rows),
        "offset": design.extras.offset_at(rows),
    }
