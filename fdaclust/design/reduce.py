"""Reduce the curves of each response to the blocks that its model needs, and join them."""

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

# --- Reduce the curves of one response to the blocks that its model needs.


class Reduced(NamedTuple):
    """`observed` is False for the rows of a lazy array that hold no value at all.

    `on_grid` says that all curves have one orthonormal design.
    """

    blocks: Blocks
    observed: Array
    on_grid: bool


def shares_design(curves: FunctionalData, response: str, predictors: list[str]) -> bool:
    """Whether all curves have one design matrix, and a response of their values alone."""
    simple = set(predictors) <= {curves.names.time} and (
        Expression(response).variables == [curves.names.value]
        and Expression(response).outer_function != "cbind"
        and not Expression(response).texts
    )
    if access.is_lazy(curves) and not simple:
        raise ModelError(
            "Lazy curves take terms in time alone. Load the array with .compute() to "
            "use covariates in the mean."
        )
    return access.on_grid(curves) and simple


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
    for chosen in _blocks(len(curves)):
        part = curves if len(curves) <= BLOCK_SIZE else curves.isel(chosen)
        points = design.points(part, profile[chosen])
        check_response(component.family, design, points, part.ids)
        blocks.append(component.block_of_points(points))
    return Reduced(Blocks(blocks), np.ones(len(curves), dtype=bool), on_grid=False)


def _reduce_grid(
    design: Design,
    curves: FunctionalData,
    component: Regression,
    profile: Array,
    summary: GridSummary,
) -> Reduced:
    times = design.axis.encode(access.stored(curves, curves.names.time))
    columns, size = design.columns(design.rows_at(times)), design.layout.dimension
    # New curves may lie on another grid than the one that was standardised.
    is_orthonormal = bool(np.all(summary.counts == len(curves))) and np.allclose(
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

        return Reduced(
            reduce_chunks(values, profile, reduce_rows), summary.observed, is_orthonormal
        )
    if not is_orthonormal:
        check_memory(len(curves), size)
    blocks = [reduce_rows(values[rows], profile[rows]) for rows in _blocks(len(curves))]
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


def _blocks(n: int) -> list[slice]:
    return [slice(start, start + BLOCK_SIZE) for start in range(0, n, BLOCK_SIZE)]


# --- The curves of all responses, as one set of blocks.


class ModelData(NamedTuple):
    """`curves` and `parts` have an entry a response, which is None if new data lack it.

    `blocks`, `observed` and the profiles of `prior` run over the subjects.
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
        curves: Sequence[Any],
        parts: Sequence[Any],
        prior: Prior,
        component: Component,
    ) -> Self:
        if not subjects.is_joint:
            return cls(subjects, curves, parts, prior, parts[0].blocks, parts[0].observed)
        # Where each subject stands in each response; -1 if it has no point there.
        positions = np.full((len(parts), len(subjects.ids)), -1)
        for row, part, places in zip(positions, parts, subjects.places, strict=True):
            if part:
                row[places[part.observed]] = np.flatnonzero(part.observed)
        # Lazy blocks must be joined where they are.
        lazy = (p.blocks for c, p in zip(curves, parts, strict=True) if c and access.is_lazy(c))
        home, n = next(lazy, Blocks([])), len(subjects.ids)
        ends = (
            np.cumsum(home.sizes)[:-1] if len(home) == n else range(BLOCK_SIZE, n, BLOCK_SIZE)
        )
        runs = np.split(np.arange(n), ends)
        join = partial(component.join, is_complete=bool(positions.min() >= 0))
        calls = [_joining(join, parts, positions[:, run], prior.profile[run]) for run in runs]
        blocks = home.derived(calls, list(map(len, runs)))
        return cls(subjects, curves, parts, prior, blocks, positions.max(axis=0) >= 0)

    def lasting(self, component: Component) -> Self:
        """The same in a form that outlives any cluster of workers."""
        parts = [each._replace(blocks=each.blocks.lasting()) for each in self.parts]
        if all(a.blocks is b.blocks for a, b in zip(parts, self.parts, strict=True)):
            return self
        return self.of(self.subjects, self.curves, parts, self.prior, component)


def _joining(
    combine: Callable[..., Block],
    parts: Sequence[Reduced | None],
    positions: Array,
    profile: Array,
) -> tuple[Any, ...]:
    """The call that makes one block, from the curves at (R, n) positions in the responses."""
    picks, handles, orders = [], [], []
    for response, (part, own) in enumerate(zip(parts, positions, strict=True)):
        blocks, own = part.blocks if part else Blocks([]), own[own >= 0]
        starts = np.cumsum([0, *blocks.sizes])
        source = np.searchsorted(starts, own, side="right") - 1
        picks += [(response, own[source == b] - starts[b]) for b in np.unique(source)]
        handles += [blocks.handles[b] for b in np.unique(source)]
        orders.append(np.argsort(source, kind="stable").argsort())

    def join(*sources: Block) -> Block:
        taken: list[list[Block]] = [[] for _ in orders]
        for (response, at), block in zip(picks, sources, strict=True):
            taken[response].append(block.take(at))
        pairs = zip(taken, orders, strict=True)
        joined = [concatenate(own).take(order) if own else None for own, order in pairs]
        return combine(joined, positions >= 0, profile)

    return join, *handles
