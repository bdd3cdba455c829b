"""From a table and a formula to the blocks of a response, and the model of those blocks.

A response is first `Arranged` as curves, and then `Prepared`: it learns its design, and its
curves are reduced to blocks. The last section makes one component of one response or several.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.em import Solution, from_labels
from fdaclust.core.model import Component, Family, Regression
from fdaclust.core.normal.completion import DENSE
from fdaclust.core.structure import Covariance, FamilyParameters, Structure
from fdaclust.curves import FunctionalData, access
from fdaclust.design.arrange import arrange, one_row_each, with_known_outcomes, with_response
from fdaclust.design.covariates import Prior, Subjects
from fdaclust.design.design import Design
from fdaclust.design.learn import learn_design
from fdaclust.design.reduce import Reduced, reduce
from fdaclust.design.response import TrainingValues, better_family, coded, levels_of, with_codes
from fdaclust.design.specify import Specification
from fdaclust.errors import DataError, FdaclustWarning, FitWarning, ModelError, warn
from fdaclust.families.joint.model import Joint
from fdaclust.fitting.options import Options
from fdaclust.formula.expression import Expression
from fdaclust.roles.ids import warn_of_merged_curves, warn_of_split_curves
from fdaclust.search.choice import MOST_EVIDENCE
from fdaclust.search.methods import count_smooth_functions, too_coarse
from fdaclust.search.problem import Scope

_GROWTH = 3.0  # in the points that a basis is made for; its size goes with their root
_ENOUGH_TO_SEARCH = 30  # columns, beyond which a search on irregular curves is slow
_SWAMPED = 1e-6  # the share of the pooled variance below which rounding would show


class Arranged(NamedTuple):
    """One response as curves. `table` has its rows; `kept_rows` marks the input's."""

    spec: Specification
    options: Options
    structure: Structure
    table: FunctionalData | pd.DataFrame
    levels: tuple[Hashable, ...]
    curves: FunctionalData
    kept_rows: Array | None

    @classmethod
    def of(
        cls,
        spec: Specification,
        options: Options,
        table: FunctionalData | pd.DataFrame,
        is_joint: bool,
    ) -> Self:
        structure = options.structure(spec.formula)
        value = spec.names.value
        response = Expression(spec.formula.response)

        # The rows that belong to this response
        if not response.texts:
            table = with_codes(table, value, partial(_takes_codes, options.family))
        if spec.event:
            table = one_row_each(table, spec.names, spec.variables)
            table = with_known_outcomes(table, spec.names, spec.event)
        present = None
        if is_joint:
            with_values, present = with_response(table, spec.names)
            if with_values is None:
                raise DataError(f"{value!r} has no value at all. Drop its formula.")
            table = with_values

        # A factor's levels become numbers.
        levels = levels_of(table, value, response, options.family, bool(spec.event))
        if levels and response.texts and isinstance(table, pd.DataFrame):
            # This refuses < between levels that have no order.
            response.values({value: pd.Categorical(table[value].dropna())})
        table = coded(table, value, levels)

        curves, kept = arrange(table, spec.names, response, spec.variables)
        if present is not None:
            kept_of_all = present.copy()
            if kept is not None:
                kept_of_all[present] = kept
            kept = kept_of_all
        return cls(spec, options, structure, table, levels, curves, kept)


@dataclass(frozen=True, eq=False)
class Prepared:
    """One response, ready to be fitted; its `component` has independent errors."""

    given: Arranged
    design: Design
    component: Regression
    prior: Prior
    reduced: Reduced

    @classmethod
    def of(cls, given: Arranged, time_unit: str, prior: Prior) -> "Prepared":
        prepared = cls._read(given, time_unit, prior, {})
        if given.spec.event:
            return prepared
        warn_of_merged_curves(given.curves, given.table)
        warn_of_split_curves(given.curves)
        if not (given.options.names_family or any(given.structure)):
            _warn_of_a_better_family(prepared.design, given.curves)
        if not prepared.design.fixed.penalties:
            return prepared
        return prepared._with_smooth_effects(prepared.scope.ranks)

    @classmethod
    def _read(
        cls, given: Arranged, time_unit: str, prior: Prior, finer: dict[str, float]
    ) -> "Prepared":
        """The smooth terms in `finer` get the basis that so many times the points would get."""
        design, family, summary = learn_design(
            given.spec,
            given.curves,
            time_unit,
            given.options.family,
            given.levels,
            prior.weights,
            finer,
        )
        component = family.component(design.layout, Covariance(), given.structure)
        reduced = reduce(design, given.curves, component, prior.profile, summary)
        return cls(given, design, component, prior, reduced)

    def refined_for(
        self, groups: Array | int, time_unit: str, rank: int | None = None
    ) -> "Prepared":
        """With smooth terms of an open size grown until the groups' means leave some unused.

        This is the only way to a larger basis; if none is needed, it returns this response.
        `groups` labels the curves from 0, with -1 for those that do not count. After a
        search, `rank` is that of the chosen covariance. Before one, growth stops early on
        irregular curves, whose search would be slow.
        """
        labels = np.where(self.reduced.observed, groups, -1)
        if not self.design.fixed.penalties or labels.max() < 0:
            return self
        ranks = self.scope.ranks if rank is None else range(rank, rank + 1)
        is_limited = rank is None and not self.reduced.on_grid
        enough = _ENOUGH_TO_SEARCH if is_limited else np.inf

        labelled = np.flatnonzero(labels >= 0)
        positions = labelled[:: 1 + (len(labelled) - 1) // MOST_EVIDENCE]
        members = from_labels(labels[positions], labels.max() + 1)
        current = self
        finer: dict[str, float] = {}
        while len(current.design.fixed) < enough:
            sample = current.reduced.blocks.gather(positions)
            are_coarse = too_coarse(sample, current.design.layout, members)
            coarse = [term.factor for term in compress(self.design.fixed.penalties, are_coarse)]
            if not coarse:
                break
            finer |= {term: _GROWTH * finer.get(term, 1) for term in coarse}
            larger = self._read_again(time_unit, finer)
            if larger is None or len(larger.design.fixed) == len(current.design.fixed):
                break
            current = larger
        return self if current is self else current._with_smooth_effects(ranks)

    def _read_again(self, time_unit: str, finer: dict[str, float]) -> "Prepared | None":
        """In a larger basis; None if that outgrows the limits or the data."""
        with suppress(ModelError), warnings.catch_warnings():
            warnings.simplefilter("ignore", FdaclustWarning)  # they were given before
            return self._read(self.given, time_unit, self.prior, finer)
        return None

    def _with_smooth_effects(self, ranks: range) -> "Prepared":
        """With any random effects in as few functions of a penalised basis as they need."""
        design = self.design
        count = design.layout.deviation.shape[1]
        if count < 2 or ranks[-1] == 0:
            return self
        if len(design.random):
            design = replace(design, n_smooth=count)
        elif any(term.root[:, design.deviating].any() for term in design.fixed.penalties):
            blocks = self.reduced.blocks.where(self.reduced.observed)
            sample = blocks.sample(MOST_EVIDENCE, np.random.default_rng(0))
            with_all = replace(design, n_smooth=count).layout
            needed = count_smooth_functions(sample, with_all, ranks[0])
            is_sparse = not self.reduced.on_grid and bool(sample.lengths.mean() < DENSE)
            design = replace(design, n_smooth=needed, is_sparse=is_sparse)
        else:
            return self
        return replace(self, design=design, component=self._component_for(design))

    def _component_for(self, design: Design) -> Regression:
        family = self.component.family
        return family.component(design.layout, Covariance(), self.given.structure)

    @property
    def scope(self) -> Scope:
        """What the call leaves open, as far as the curves can identify it."""
        options = self.given.options
        curves = self.given.curves
        has_random = len(self.design.random) > 0
        is_open = options.covariance is None and not has_random
        highest_rank = len(self.design.deviating)
        if self.reduced.on_grid or is_open:
            # On a grid, or when the rank is searched for, the noise needs a point of its own.
            longest = max(self.reduced.blocks.map(lambda block: int(block.lengths.max())))
            highest_rank = longest - 1
        elif has_random or options.covariance not in (0, "independent"):
            highest_rank = min(highest_rank, _rank_that_times_allow(self.design, curves))
        if is_open:
            highest_rank = min(highest_rank, len(curves) - 1)
        return options.scope(self.component, has_random, highest_rank)

    @property
    def size(self) -> float:
        """The root mean square of the response as starts and splits see it; never 0."""
        by_block = self.reduced.blocks.map(
            lambda block: (block.least_squares.square.sum(), block.lengths.sum())
        )
        squares, n_points = np.sum(by_block, axis=0)
        return float(np.sqrt(squares / n_points)) or 1.0

    def unswamped(
        self, model: Regression, parameters: FamilyParameters, sizes: Array
    ) -> "Prepared":
        """Standardised by fitted clusters, if outlying values such as 1e9 set the scale."""
        if model.stand_in(parameters).variance.max() >= _SWAMPED:
            return self
        mean, variance, _ = model.unprepared_stand_in(parameters)
        pooled = self.design.in_units(sizes @ mean / sizes.sum())
        old = self.design.standardisation
        usual = replace(old, pooled=pooled, scale=old.scale * float(np.sqrt(variance.max())))
        standardisation = self.component.family.standardisation(usual, old.deviation.sum(1))
        design = replace(self.design, standardisation=standardisation)
        component = self._component_for(design)
        reduced = reduce(design, self.given.curves, component, self.prior.profile)
        return replace(self, design=design, component=component, reduced=reduced)


def _takes_codes(family: Family, codes: Array) -> bool:
    """A binomial takes two labels, coded 1 and 2, as a factor."""
    if len(codes) != 2:
        return True
    invalid, _ = family.learned_from(TrainingValues(codes)).invalid(codes, np.ones(2))
    return not invalid.any()


def _rank_that_times_allow(design: Design, curves: FunctionalData) -> int:
    """Curves that miss some of m common times identify no more than whole ones: m - 1."""
    time = design.names.time
    rank = len(design.deviating)
    times = pd.Series(access.stored(curves, time))
    if set(design.random.variables()) - {time} or times[:10_000].nunique() > rank:
        return rank
    if not access.is_lazy(curves):
        pairs = pd.DataFrame({name: access.column(curves, name) for name in design.names[:2]})
        if pairs.duplicated().any():
            return rank  # replicates show the noise by themselves
    return times.nunique() - 1


def _warn_of_a_better_family(design: Design, curves: FunctionalData) -> None:
    if access.is_lazy(curves) or not Expression(design.response).is_name:
        return
    values = access.variable(curves, design.names.value).values
    advice = better_family(values[:: 1 + len(values) // 50_000])
    if advice:
        finding, remedy = advice
        warn(
            f"{design.response_label} {finding}, which a Gaussian model describes badly. Use "
            f"{remedy}; or family='gaussian' to go on without this warning.",
            FitWarning,
        )


# One component from one response or several


def model_to_search(
    responses: list[Prepared],
    subjects: Subjects,
    choose_alone: Callable[[Prepared, Scope], Regression],
) -> tuple[Component, Scope]:
    """The model at which the search starts, and what it may vary.

    Listed responses have their covariances chosen beforehand, each by `choose_alone`.
    """
    scopes = [response.scope for response in responses]
    if not subjects.is_joint:
        return responses[0].component.with_covariance(scopes[0].first), scopes[0]
    parts = [choose_alone(*pair) for pair in zip(responses, scopes, strict=True)]
    joint = product_of(parts, responses)
    scope = Scope.only(scopes[0].ks, joint.covariance)._replace(
        may_shrink=may_correlate(responses),
        has_open_responses=any(each.is_open for each in scopes),
        may_slice=all(each.may_slice for each in scopes),
    )
    return joint, scope


def model_like(
    earlier: Solution,
    responses: list[Prepared],
    subjects: Subjects,
    choose_alone: Callable[[Prepared, Scope], Regression],
) -> Component:
    """An earlier fit's model in these responses' bases, less what it learned from curves."""
    old = earlier.model.component
    if not subjects.is_joint:
        ((model, _),) = old.by_response(earlier.parameters.components)
        covariance = model.unlearned().covariance
        return model.family.component(responses[0].design.layout, covariance, model.structure)
    if old.unlearned() is old:
        return model_to_search(responses, subjects, choose_alone)[0]
    # It will learn a covariance of all responses together, so they need none of their own.
    return product_of([response.component for response in responses], responses)


def scale_of(responses: list[Prepared], subjects: Subjects) -> float:
    """The unit in which their component sees y. A product allows for the units itself."""
    return 1.0 if subjects.is_joint else responses[0].design.scale


def component_of(
    parts: Sequence[Regression], responses: list[Prepared], subjects: Subjects
) -> Component:
    """The product of the responses' models, if the call listed them; else the one model."""
    return product_of(parts, responses) if subjects.is_joint else parts[0]


def product_of(parts: Sequence[Regression], responses: list[Prepared]) -> Joint:
    """The model in which the responses are independent, given the cluster."""
    scales = np.array([response.size for response in responses])
    if may_correlate(responses):
        # In their joint components, a response must not count more for having more points.
        lengths = np.array([response.design.layout.mean_length for response in responses])
        scales *= np.sqrt(lengths / lengths.min())
    return Joint.of(parts, scales.tolist(), [response.design.scale for response in responses])


def may_correlate(responses: list[Prepared]) -> bool:
    """Whether there are several, all dense, in time alone and left to the default."""
    layouts = (response.design.layout for response in responses)
    are_dense = all(each.mean_length >= DENSE and not each.has_covariates for each in layouts)
    return len(responses) > 1 and are_dense and all(each.scope.may_shrink for each in responses)
