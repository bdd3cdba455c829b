"""The curves of all responses, as one set of blocks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import BLOCK_SIZE, Block, Blocks, concatenate
from fdaclust.core.component import Component
from fdaclust.curves import access
from fdaclust.design.membership import Prior
from fdaclust.design.reduce import Reduced
from fdaclust.design.subjects import Subjects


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
