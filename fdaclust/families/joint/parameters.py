"""The parameters of several responses, one after another."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.free_parameters import FreeParameters
from fdaclust.core.structure import Layout
from fdaclust.families.joint.blocks import JointBlock


@dataclass(frozen=True, eq=False)
class JointParameters:
    parts: tuple[Any, ...]

    @property
    def k(self) -> int:
        return len(self.parts[0].arrays()["mean"])

    def take(self, clusters: Array) -> Self:
        return type(self)(tuple(each.take(clusters) for each in self.parts))

    def flatten(self, like: Self) -> Array:
        return np.concatenate(
            [a.flatten(b) for a, b in zip(self.parts, like.parts, strict=True)]
        )

    def unflatten(self, vector: Array) -> Self:
        ends = np.cumsum([len(each.flatten(each)) for each in self.parts])
        pairs = zip(self.parts, np.split(vector, ends[:-1]), strict=True)
        return type(self)(tuple(part.unflatten(piece) for part, piece in pairs))

    def arrays(self) -> dict[str, Array]:
        return {
            f"{r}_{name}": values
            for r, part in enumerate(self.parts)
            for name, values in part.arrays().items()
        }


class FreeJoint(FreeParameters):
    """Each response's free parameters, numbered on from those before it."""

    def __init__(self, layout: Layout, parts: list[FreeParameters]) -> None:
        self.parts, self._starts = parts, np.cumsum([0, *(each.size for each in parts)])
        pairs = zip((each.positions for each in parts), self._starts, strict=False)
        positions = np.hstack([np.where(at < 0, at, at + start) for at, start in pairs])
        super().__init__(layout, positions, np.hstack([each.units for each in parts]))

    def of_response(self, index: int) -> tuple[FreeParameters, int]:
        return self.parts[index], int(self._starts[index])

    def moved(self, step: Array) -> JointParameters:
        pairs = zip(self.parts, np.split(step, self._starts[1:-1]), strict=True)
        return JointParameters(tuple(part.moved(piece) for part, piece in pairs))

    def derivatives(self, block: JointBlock, k: int, weights: Array) -> tuple[Array, Array]:
        size, start = self.positions.shape[1], 0
        score, curvature = np.zeros((len(block), size)), np.zeros((size, size))
        for free, part, seen in zip(self.parts, block.parts, block.seen, strict=True):
            own = slice(start, start := start + free.positions.shape[1])
            if part:
                score[seen, own], curvature[own, own] = free.derivatives(part, k, weights[seen])
        return score, curvature

    def roughness_information(self) -> Array:
        from scipy.linalg import block_diag

        return block_diag(*(each.roughness_information() for each in self.parts))
