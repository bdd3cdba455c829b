"""From a table and a formula to the blocks of one response."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.em import Solution, from_labels
from fdaclust.core.model import Component, Family, Regression
from fdaclust.core.normal.completion import DENSE
from fdaclust.core.structure import Covariance, Structure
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
    table: Any
    levels: tuple[Any, ...]
    curves: FunctionalData
    kept_rows: Array | None

    @classmethod
    def of(cls, spec: Specification, options: Options, table: Any, is_joint: bool) -> Self:
        structure, value = options.structure(spec.formula), spec.names.value
        response = Expression(spec.formula.response)
        if not response.texts:
            table = with_codes(table, value, partial(_takes_codes, options.family))
        if spec.event:
            table = one_row_each(table, spec.names, spec.variables)
            table = with_known_outcomes(table, spec.names, spec.event)
        table, present = with_response(table, spec.names) if is_joint else (table, None)
        if table is None:
            raise DataError(f"{value!r} has no value at all. Drop its formula.")
        levels = levels_of(table, value, response, options.family, bool(spec.event))
        if levels and response.texts:
            # This refuses < between levels that have no order.
            response.values({value: pd.Categorical(table[value].dropna())})
        table = coded(table, value, levels)
        curves, kept = arrange(table, spec.names, response, spec.variables)
        if present is not None:
            within, kept = kept, present.copy()
            kept[present] = True if within is None else within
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
        found = cls._read(given, time_unit, prior, {})
        if given.spec.event:
            return found
        warn_of_merged_curves(given.curves, given.table)
        warn_of_split_curves(given.curves)
        if not (given.options.names_family or any(given.structure)):
            _warn_of_a_better_family(found.design, given.curves)
        if not found.design.fixed.penalties:
            return found
        return found._with_smooth_deviations(found.scope.ranks)

    @classmethod
    def _read(
        cls, given: Arranged, time_unit: str, prior: Prior, finer: dict[str, float]
    ) -> "Prepared":
        spec, options, structure, _, levels, curves, _ = given
        design, family, summary = learn_design(
            spec, curves, time_unit, options.family, levels, prior.weights, finer
        )
        component = family.component(design.layout, Covariance(), structure)
        return cls(
            given,
            design,
            component,
            prior,
            reduce(design, curves, component, prior.profile, summary),
        )

    def refined_for(
        self, groups: Array | int, time_unit: str, rank: int | None = None
    ) -> "Prepared":
        """With smooth terms of an open size grown until the groups' means leave some unused.

        This is the only way to a larger basis; if none is needed, it returns this response.
        `groups` labels the curves from 0, with -1 for those that do not count. After a search,
        `rank` is that of the chosen covariance. Before one, growth stops early on irregular
        curves, whose search would be slow.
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
        return self if current is self else current._with_smooth_deviations(ranks)

    def _read_again(self, time_unit: str, finer: dict[str, float]) -> "Prepared | None":
        """In a larger basis; None if that outgrows the limits or the data."""
        with suppress(ModelError), warnings.catch_warnings():
            warnings.simplefilter("ignore", FdaclustWarning)  # they were given before
            return self._read(self.given, time_unit, self.prior, finer)
        return None

    def _with_smooth_deviations(self, ranks: range) -> "Prepared":
        """Where curves may deviate, with as few functions of a penalised basis as they need."""
        design, count = self.design, self.design.layout.deviation.shape[1]
        if count < 2 or not ranks[-1]:
            return self
        if len(design.random):
            design = replace(design, n_smooth=count)
        elif any(each.root[:, design.deviating].any() for each in design.fixed.penalties):
            blocks = self.reduced.blocks.where(self.reduced.observed)
            sample = blocks.sample(MOST_EVIDENCE, np.random.default_rng(0))
            count = count_smooth_functions(
                sample, replace(design, n_smooth=count).layout, ranks[0]
            )
            is_sparse = not self.reduced.on_grid and bool(sample.lengths.mean() < DENSE)
            design = replace(design, n_smooth=count, is_sparse=is_sparse)
        else:
            return self
        family, structure = self.component.family, self.given.structure
        return replace(
            self,
            design=design,
            component=family.component(design.layout, Covariance(), structure),
        )

    @property
    def scope(self) -> Scope:
        """What the call leaves open, as far as the curves can identify it."""
        options, curves, design = self.given.options, self.given.curves, self.design
        has_random, most = bool(len(design.random)), len(design.deviating)
        is_open = options.covariance is None and not has_random
        # On a grid, or when the rank is searched for, the noise needs a point of its own.
        if self.reduced.on_grid or is_open:
            most = max(self.reduced.blocks.map(lambda block: int(block.lengths.max()))) - 1
        elif has_random or options.covariance not in (0, "independent"):
            most = min(most, _rank_that_times_allow(design, curves))
        return options.scope(
            self.component, has_random, min(most, len(curves) - 1) if is_open else most
        )

    @property
    def size(self) -> float:
        """The root mean square of the response as starts and splits see it."""
        sums = self.reduced.blocks.map(
            lambda b: (b.least_squares.square.sum(), b.lengths.sum())
        )
        return float(np.sqrt(np.divide(*np.sum(sums, axis=0)))) or 1.0

    def unswamped(self, model: Regression, parameters: Any, sizes: Array) -> "Prepared":
        """Standardised by fitted clusters, if outlying values such as 1e9 have set the scale."""
        if model.stand_in(parameters).variance.max() >= _SWAMPED:
            return self
        mean, variance, _ = model.unprepared_stand_in(parameters)
        family = self.component.family
        pooled = self.design.in_units(sizes @ mean / sizes.sum())
        old = self.design.standardisation
        usual = replace(old, pooled=pooled, scale=old.scale * float(np.sqrt(variance.max())))
        design = replace(
            self.design, standardisation=family.standardisation(usual, old.deviation.sum(1))
        )
        component = family.component(design.layout, Covariance(), self.given.structure)
        reduced = reduce(design, self.given.curves, component, self.prior.profile)
        return replace(self, design=design, component=component, reduced=reduced)


def _takes_codes(family: Family, codes: Array) -> bool:
    """A binomial takes two labels, coded 1 and 2, as a factor."""
    if len(codes) != 2:
        return True
    return not family.learned_from(TrainingValues(codes)).invalid(codes, np.ones(2))[0].any()


def _rank_that_times_allow(design: Design, curves: FunctionalData) -> int:
    """Curves with gaps in a grid of m times identify no more than those without: m - 1."""
    time, rank = design.names.time, len(design.deviating)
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
    if found := better_family(values[:: 1 + len(values) // 50_000]):
        warn(
            f"{design.response_label} {found[0]}, which a Gaussian model describes badly. Use "
            f"{found[1]}; or family='gaussian' to go on without this warning.",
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
    """An earlier fit's model in these responses' bases, less what it learned from the curves."""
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
    """The unit of their component's likelihood. A product allows for its parts' units itself."""
    return 1.0 if subjects.is_joint else responses[0].design.scale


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
