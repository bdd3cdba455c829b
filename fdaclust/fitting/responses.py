"""From a table and a formula to the blocks of one response."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.component import Regression
from fdaclust.core.structure import Covariance, Structure
from fdaclust.curves import FunctionalData, access
from fdaclust.design.arrange import arrange, with_response
from fdaclust.design.design import Design
from fdaclust.design.learn import learn_design
from fdaclust.design.reduce import Reduced, reduce
from fdaclust.design.response import coded, levels_of
from fdaclust.design.specification import Specification
from fdaclust.errors import DataError, FitWarning, warn
from fdaclust.fitting.options import Options
from fdaclust.formula.expression import Expression
from fdaclust.roles.ids import warn_of_merged_curves, warn_of_split_curves
from fdaclust.roles.response import better_family
from fdaclust.search.problem import Scope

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
        table, present = with_response(table, spec.names) if is_joint else (table, None)
        if table is None:
            raise DataError(f"{value!r} has no value at all. Drop its formula.")
        levels = levels_of(table, value, options.family)
        table = coded(table, value, levels)
        curves, kept = arrange(table, spec.names, spec.variables)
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
    profile: Array
    reduced: Reduced

    @classmethod
    def of(cls, given: Arranged, time_unit: str, profile: Array) -> Self:
        spec, options, structure, table, levels, curves, _ = given
        design, family, summary = learn_design(spec, curves, time_unit, options.family, levels)
        component = family.component(design.layout, Covariance(), structure)
        reduced = reduce(design, curves, component, profile, summary)
        warn_of_merged_curves(curves, table)
        warn_of_split_curves(curves)
        if not (options.names_family or any(structure)):
            _warn_of_a_better_family(design, curves)
        return cls(given, design, component, profile, reduced)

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
        """Standardised by fitted clusters, if wild values such as 1e9 have set the scale."""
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
        reduced = reduce(design, self.given.curves, component, self.profile)
        return replace(self, design=design, component=component, reduced=reduced)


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
