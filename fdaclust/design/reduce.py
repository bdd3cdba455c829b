"""Reduce curves to their sufficient statistics under a design."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.component import Component
from fdaclust.core.grid import GridComponent
from fdaclust.core.membership import Membership
from fdaclust.core.mixture import Mixture
from fdaclust.core.parameters import Covariance
from fdaclust.core.ragged import RaggedComponent
from fdaclust.core.statistics import BLOCK_SIZE, RaggedBlock, Statistics, packed_rows
from fdaclust.curves import FunctionalData
from fdaclust.curves.schema import starts_of
from fdaclust.design.design import Design
from fdaclust.design.grid_values import GridReader, GridSummary, NotFinite
from fdaclust.errors import ModelError
from fdaclust.formula.expression import Expression
from fdaclust.limits import MAX_STATISTICS_BYTES


@dataclass(frozen=True, eq=False)
class Reduced:
    """The statistics of every curve, and the paper's model for them.

    `observed` is False for the rows of a lazy array that hold no value at all.
    """

    statistics: Statistics
    model: Mixture
    observed: Array

    @property
    def on_grid(self) -> bool:
        return isinstance(self.model.component, GridComponent)

    @property
    def longest(self) -> int:
        """The most points of any curve."""
        return max(self.statistics.map(lambda block: int(block.lengths.max())))


def shares_design(curves: FunctionalData, response: str, predictors: list[str]) -> bool:
    """Whether all curves have one design matrix, and a response of their values alone."""
    simple = set(predictors) <= {curves.names.time} and (
        Expression(response).variables == [curves.names.value]
    )
    if curves._is_lazy and not simple:
        raise ModelError(
            "Lazy curves take terms in time alone. Load the array with .compute() to "
            "use covariates in the mean."
        )
    return curves._on_grid and simple


def summarise_grid(curves: FunctionalData, response: str) -> GridSummary:
    """Read curves on a grid once, for their pooled moments."""
    summarise = GridReader(response, curves.names.value).summarise
    try:
        if curves._is_lazy:
            from fdaclust.design.chunked import summarise_chunks

            return GridSummary.combine(summarise_chunks(curves._matrix(), summarise))
        return summarise(curves._matrix(), 0)
    except NotFinite as error:
        raise error.explain(response, curves.ids) from None


def reduce(
    design: Design, curves: FunctionalData, summary: GridSummary | None = None
) -> Reduced:
    """Read the points of `curves` for the last time."""
    profiles, profile = design.profiles(curves)
    predictors = design.fixed.variables() + design.random.variables()
    kind: type[Component] = RaggedComponent
    if shares_design(curves, design.response, predictors):
        summary = summary or summarise_grid(curves, design.response)
        statistics, orthonormal = _reduce_grid(design, curves, profile, summary)
        kind, observed = GridComponent if orthonormal else kind, summary.observed
    else:
        statistics = _reduce_ragged(design, curves, profile)
        observed = np.ones(len(curves), dtype=bool)
    model = Mixture(kind(design.layout, Covariance()), Membership(profiles))
    return Reduced(statistics, model, observed)


def _reduce_grid(
    design: Design, curves: FunctionalData, profile: Array, summary: GridSummary
) -> tuple[Statistics, bool]:
    times = design.axis.encode(curves._stored(curves.names.time))
    matrix = design.coordinates(design.rows_at(times))
    # New curves may lie on another grid than the one that made the frame.
    orthonormal = bool(np.all(summary.counts == len(curves))) and np.allclose(
        matrix.T @ matrix, np.eye(matrix.shape[1]), rtol=0, atol=1e-8
    )
    reduce_rows = partial(
        GridReader(design.response, curves.names.value).reduce,
        design=matrix,
        pooled=design.frame.pooled,
        scale=design.frame.scale,
        orthonormal=orthonormal,
    )
    values = curves._matrix()
    if curves._is_lazy:
        from fdaclust.design.chunked import reduce_chunks

        return reduce_chunks(values, profile, reduce_rows), orthonormal
    if not orthonormal:
        check_memory(len(curves), matrix.shape[1])
    blocks = [reduce_rows(values[rows], profile[rows]) for rows in _blocks(len(curves))]
    return Statistics(blocks), orthonormal


def _reduce_ragged(design: Design, curves: FunctionalData, profile: Array) -> Statistics:
    size = design.layout.dimension + 1
    check_memory(len(curves), size)
    blocks = []
    for chosen in _blocks(len(curves)):
        part = curves if len(curves) <= BLOCK_SIZE else curves.isel(chosen)
        rows = design.observations(part)
        columns = np.empty((size, rows.size))
        columns[:-1] = design.coordinates(rows).T
        residuals = design.response_values(rows) - design.frame.pooled @ columns[:-1]
        columns[-1] = residuals / design.frame.scale
        table = np.ones((size * (size + 1) // 2 + 2, len(part)))
        for j, rows_of_table in enumerate(packed_rows(size)):
            products = columns[j:] * columns[j]
            table[rows_of_table[j:]] = np.add.reduceat(
                products, starts_of(part.lengths), axis=1
            )
        table[-2] = part.lengths
        blocks.append(RaggedBlock(table, profile[chosen]))
    return Statistics(blocks)


def check_memory(n_curves: int, n_columns: int) -> None:
    """Refuse irregular curves whose Gram matrices would not fit in memory."""
    needed = 4 * n_curves * n_columns**2
    if needed > MAX_STATISTICS_BYTES:
        raise ModelError(
            f"{n_curves:,} irregular curves with about {n_columns} columns need "
            f"{needed / 2**30:,.0f} GiB; the limit is {MAX_STATISTICS_BYTES // 2**30}. "
            "Use a smaller basis."
        )


def _blocks(n: int) -> list[slice]:
    return [slice(start, start + BLOCK_SIZE) for start in range(0, n, BLOCK_SIZE)]
