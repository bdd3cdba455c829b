"""Reduce the curves of each response to the blocks that its model needs, and join them.

Curves on one grid share a design matrix, so only their values are read, perhaps on Dask. Any
others are read point by point. With several responses, the blocks are then joined by subject.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.control import MAX_STATISTICS_BYTES
from fdaclust.core.blocks import BLOCK_SIZE, Block, Blocks, concatenate
from fdaclust.core.model import Component, Family, Regression
from fdaclust.curves import FunctionalData, access
from fdaclust.design.covariates import Prior, Subjects
from fdaclust.design.design import Design
from fdaclust.design.response import GridReader, GridSummary, Unusable, check_response
from fdaclust.errors import ModelError
from fdaclust.formula.expression import Expression

# One response


class Reduced(NamedTuple):
    """The blocks of one response."""

    blocks: Blocks
    observed: Array  # False for the rows of a lazy array that hold no value at all
    on_grid: bool  # whether all curves have one orthonormal design


def reduce(
    design: Design,
    curves: FunctionalData,
    component: Regression,
    profile: Array,
    summary: GridSummary | None = None,
) -> Reduced:
    """Read the points of `curves` for the last time; `profile` is as in a `Block`."""
    if shares_design(curves, design.response, design.predictors):
        summary = summary or summarise_grid(curves, design.response, component.family)
        return _reduce_grid(design, curves, component, profile, summary)
    check_memory(len(curves), design.layout.dimension + 1)
    blocks = []
    for chosen in _block_slices(len(curves)):
        part = curves if len(curves) <= BLOCK_SIZE else curves.isel(chosen)
        points = design.points(part, profile[chosen])
        check_response(component.family, design, points, part.ids)
        blocks.append(component.block_of_points(points))
    return Reduced(Blocks(blocks), np.ones(len(curves), dtype=bool), on_grid=False)


def shares_design(curves: FunctionalData, response: str, predictors: list[str]) -> bool:
    """Whether all curves have one design matrix, and a response of their values alone."""
    expression = Expression(response)
    is_simple = (
        set(predictors) <= {curves.names.time}
        and expression.variables == [curves.names.value]
        and expression.outer_function != "cbind"
        and not expression.texts
    )
    if access.is_lazy(curves) and not is_simple:
        raise ModelError(
            "Lazy curves take terms in time alone. Load the array with .compute() to "
            "use covariates in the mean."
        )
    return access.on_grid(curves) and is_simple


def summarise_grid(curves: FunctionalData, response: str, family: Family) -> GridSummary:
    """Read curves on a grid once, for their pooled moments."""
    summarise = partial(GridReader(response, curves.names.value).summarise, family)
    try:
        if access.is_lazy(curves):
            from fdaclust.design.chunked import summarise_chunks

            return GridSummary.combine(summarise_chunks(access.matrix(curves), summarise))
        return summarise(access.matrix(curves), 0)
    except Unusable as error:
        raise error.explain(response, curves.ids) from None


def _reduce_grid(
    design: Design,
    curves: FunctionalData,
    component: Regression,
    profile: Array,
    summary: GridSummary,
) -> Reduced:
    times = design.axis.encode(access.stored(curves, curves.names.time))
    columns = design.columns(design.rows_at(times))
    size = design.layout.dimension
    is_complete = bool(np.all(summary.counts == len(curves)))
    # New curves may lie on another grid than the one that was standardised.
    is_orthonormal = is_complete and np.allclose(
        columns.design @ columns.rows, np.eye(size), rtol=0, atol=1e-8
    )
    reduce_rows = partial(
        GridReader(design.response, curves.names.value).reduce,
        component=component,
        columns=columns,
        scale=design.scale,
        is_orthonormal=is_orthonormal,
    )
    values = access.matrix(curves)
    if access.is_lazy(curves):
        from fdaclust.design.chunked import reduce_chunks

        on_workers = reduce_chunks(values, profile, reduce_rows)
        return Reduced(on_workers, summary.observed, is_orthonormal)
    if not is_orthonormal:
        check_memory(len(curves), size)
    blocks = [reduce_rows(values[rows], profile[rows]) for rows in _block_slices(len(curves))]
    return Reduced(Blocks(blocks), summary.observed, is_orthonormal)


def check_memory(n_curves: int, n_columns: int) -> None:
    """Refuse irregular curves whose Gram matrices would not fit in memory."""
    needed = 4 * n_curves * n_columns**2
    if needed > MAX_STATISTICS_BYTES:
        raise ModelError(
            f"{n_curves:,} irregular curves with about {n_columns} columns need "
            f"{needed / 2**30:,.0f} GiB; the limit is {MAX_STATISTICS_BYTES // 2**30}. "
            "Use a smaller basis."
        )


def _block_slices(n: int) -> list[slice]:
    return [slice(start, start + BLOCK_SIZE) for start in range(0, n, BLOCK_SIZE)]


# All responses


class ModelData(NamedTuple):
    """The curves of all responses, as one set of blocks.

    `curves` has each response's `FunctionalData`, and `parts` its `Reduced`; both have None for
    one that new data lack. `blocks`, `observed` and the profiles of `prior` run over subjects.
    """

    subjects: Subjects
    curves: Sequence[Any]
    parts: Sequence[Any]
    prior: Prior
    blocks: Blocks
    observed: Array

    @classmethod
    def of(
        cls,
        subjects: Subjects,
        curves: Sequence[FunctionalData | None],
        parts: Sequence[Any],
        prior: Prior,
        component: Component,
    ) -> Self:
        positions = subjects.positions([part.observed if part else None for part in parts])
        if positions is None:
            return cls(subjects, curves, parts, prior, parts[0].blocks, parts[0].observed)

        # Lazy blocks must be joined where they are, and if possible in their own sizes.
        home = _lazy_blocks(curves, parts)
        n = len(subjects.ids)
        if len(home) == n:
            runs = np.split(np.arange(n), np.cumsum(home.sizes)[:-1])
        else:
            runs = np.split(np.arange(n), range(BLOCK_SIZE, n, BLOCK_SIZE))
        join = partial(component.join, is_complete=bool(positions.min() >= 0))
        calls = [_joining(join, parts, positions[:, run], prior.profile[run]) for run in runs]
        blocks = home.derived(calls, [len(run) for run in runs])
        observed = positions.max(axis=0) >= 0
        return cls(subjects, curves, parts, prior, blocks, observed)

    def lasting(self, component: Component) -> Self:
        """The same in a form that outlives any cluster of workers."""
        parts = [part._replace(blocks=part.blocks.lasting()) for part in self.parts]
        if all(new.blocks is old.blocks for new, old in zip(parts, self.parts, strict=True)):
            return self
        return self.of(self.subjects, self.curves, parts, self.prior, component)


def _lazy_blocks(
    curves: Sequence[FunctionalData | None], parts: Sequence[Reduced | None]
) -> Blocks:
    """The blocks of the first response that is lazy; without one, no blocks, in memory."""
    for response, part in zip(curves, parts, strict=True):
        if response and part and access.is_lazy(response):
            return part.blocks
    return Blocks([])


def _joining(
    combine: Callable[..., Block],
    parts: Sequence[Reduced | None],
    positions: Array,
    profile: Array,
) -> tuple[Any, ...]:
    """The call that makes one block, from the curves at (R, n) positions in the responses.

    It is a function, followed by the handles of the blocks that the function reads.
    """
    handles = []
    picks = []  # for each of the handles, its response and the curves to take from it
    orders = []  # for each response, what puts the taken curves in the subjects' order
    for response, (part, wanted) in enumerate(zip(parts, positions, strict=True)):
        blocks = part.blocks if part else Blocks([])
        wanted = wanted[wanted >= 0]
        starts = np.cumsum([0, *blocks.sizes])
        sources = np.searchsorted(starts, wanted, side="right") - 1
        for source in np.unique(sources):
            handles.append(blocks.handles[source])
            picks.append((response, wanted[sources == source] - starts[source]))
        orders.append(np.argsort(sources, kind="stable").argsort())

    def join(*blocks: Block) -> Block:
        taken: list[list[Block]] = [[] for _ in orders]
        for (response, curves), block in zip(picks, blocks, strict=True):
            taken[response].append(block.take(curves))
        joined = [
            concatenate(pieces).take(order) if pieces else None
            for pieces, order in zip(taken, orders, strict=True)
        ]
        return combine(joined, positions >= 0, profile)

    return join, *handles
