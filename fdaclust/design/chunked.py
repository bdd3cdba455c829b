"""Blocks that stay on Dask's workers. This module is imported only when data are lazy."""

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed, delayed

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks, masked
from fdaclust.errors import DataError

if TYPE_CHECKING:
    from distributed import Future

T = TypeVar("T")


class ChunkedBlocks(Blocks):
    """Persisted blocks, with the recipes that make them again if their workers are gone."""

    def __init__(
        self, recipes: Sequence[Delayed], sizes: Sequence[int], source: da.Array | None = None
    ) -> None:
        """`source` is the array that the recipes read; keeping it keeps it on its workers."""
        self.recipes = list(recipes)
        self.sizes = list(sizes)
        self.source = source
        self._persisted = dask.persist(*recipes)

    @property
    def blocks(self) -> Sequence[Any]:  # type: ignore[override]
        if not is_alive(self._persisted[0]):
            self._persisted = dask.persist(*self.recipes)
        return self._persisted

    @property
    def handles(self) -> Sequence[Any]:
        """What later work is built on; living workers know the recipes by their keys."""
        return self.recipes if futures_of(self._persisted[0]) else self._persisted

    def where(self, keep: Array) -> Blocks:
        if keep.all():
            return self
        recipes = []
        sizes = []
        for block, (mask,) in zip(self.handles, self._split(keep), strict=True):
            if mask.any():
                recipes.append(block if mask.all() else _task(masked, block, mask))
                sizes.append(int(mask.sum()))
        return ChunkedBlocks(recipes, sizes)

    def derived(self, calls: Sequence[tuple[Any, ...]], sizes: Sequence[int]) -> Blocks:
        return ChunkedBlocks([_task(*call) for call in calls], sizes)

    def lasting(self) -> Blocks:
        """Input that was itself persisted on workers has no recipe, so fetch its blocks."""
        if self.source is None or not futures_of(self.source):
            return self
        fetched = dask.compute(*self.blocks)
        return ChunkedBlocks([delayed(block, traverse=False) for block in fetched], self.sizes)

    def lazily(self, function: Callable[[Block], Array], like: Array) -> Any:
        leading_shape = like.shape[:-1]
        pieces = [
            da.from_delayed(_task(function, block), (*leading_shape, size), like.dtype)
            for block, size in zip(self.handles, self.sizes, strict=True)
        ]
        return da.concatenate(pieces, axis=-1)

    def _run(
        self, function: Callable[..., T], arguments: Sequence[tuple[Array, ...]]
    ) -> list[T]:
        pairs = zip(self.blocks, arguments, strict=True)
        tasks = [_task(function, block, *arrays) for block, arrays in pairs]
        return list(dask.compute(*tasks))


# The two passes over a lazy array


def summarise_chunks(values: da.Array, summarise: Callable[[Array, int], T]) -> list[T]:
    """Call `summarise(chunk, first_row)` on each chunk of rows."""
    tasks = [_task(summarise, chunk, rows.start) for chunk, rows in _chunks(values)]
    return list(dask.compute(*tasks))


def reduce_chunks(
    values: da.Array, profile: Array, reduce: Callable[[Array, Array], Block]
) -> ChunkedBlocks:
    """Reduce each chunk of rows, and keep the result where it was made."""
    chunks = _chunks(values)
    tasks = [_task(reduce, chunk, profile[rows]) for chunk, rows in chunks]
    sizes = [rows.stop - rows.start for _, rows in chunks]
    return ChunkedBlocks(tasks, sizes, values)


def _chunks(values: da.Array) -> list[tuple[Delayed, slice]]:
    """Each chunk that is not empty, with the rows that it holds."""
    sizes = values.chunks[0]
    ends = np.cumsum(sizes).tolist()
    pieces = zip(values.to_delayed().ravel(), sizes, ends, strict=True)
    return [(chunk, slice(end - size, end)) for chunk, size, end in pieces if size]


def _task(function: Callable[..., object], *arguments: object) -> Delayed:
    # Not pure: hashing the arguments would cost more than most of these tasks.
    return delayed(function, pure=False, traverse=False)(*arguments)


# Results that live on workers


def futures_of(collection: Delayed | da.Array) -> list["Future"]:
    """The results on a cluster's workers that a Dask collection rests on."""
    distributed = sys.modules.get("distributed")
    return distributed.futures_of(collection) if distributed else []


def is_alive(collection: Delayed | da.Array) -> bool:
    """Whether all the results that a collection rests on can still be had."""
    return all(
        future.client and future.client.status == "running" and not future.cancelled()
        for future in futures_of(collection)
    )


def streamed(values: Any) -> Any:
    """An array that this process can compute alone, fetching any chunks from their workers."""
    futures = futures_of(values)
    if not futures:
        return values
    if not is_alive(values):
        raise DataError(
            "These curves were persisted on workers that are gone. The fit's results remain; "
            "to save it, do so before the client closes, or fit curves that are not persisted."
        )

    def fetch(block_id: tuple[int, ...]) -> Array:
        return futures[0].client.compute(values.blocks[block_id]).result()

    return da.map_blocks(
        fetch, chunks=values.chunks, meta=np.empty((0, 0)), name=f"fetch-{values.name}"
    )
