"""Dense responses that may be correlated within a cluster: the shrunk model of all together.

Their coefficients are stacked, and the scores are those of the stack. What a basis leaves of
its response has a scale of its own, which is the same in every cluster.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks, StandIn
from fdaclust.core.model import Drawn
from fdaclust.core.normal.statistics import GaussianParameters
from fdaclust.core.structure import Covariance, Structure
from fdaclust.families.elliptical.family import Student
from fdaclust.families.elliptical.model import ClosedForm
from fdaclust.families.elliptical.parameters import EllipticalParameters
from fdaclust.families.joint.model import Joint, JointBlock, JointParameters
from fdaclust.families.shrunk.learn import remainder_scale
from fdaclust.families.shrunk.model import (
    NU,
    FreeMeans,
    ScoreBlock,
    Shrunk,
    ShrunkPrediction,
    ShrunkReporting,
    ShrunkStudent,
    log_remainder,
    split_on_basis,
)


@dataclass(frozen=True, eq=False)
class Correlated(Shrunk):
    """`joint` reads the responses, whose remainders have the squared scales `noises`."""

    joint: Joint
    noises: tuple[float, ...]

    @classmethod
    def of(cls, family: ShrunkStudent, joint: Joint, noises: Sequence[float]) -> Self:
        return cls(family, joint.layout, family.covariance, Structure(), joint, tuple(noises))

    @classmethod
    def learn(
        cls, joint: Joint, block: Any, families: Callable[[Any], list[Any]]
    ) -> list[Self]:
        """One for each of the `families` that a function finds for the stack."""
        parts = [part and split_on_basis(part) for part in block.parts]
        stacked = replace(block, parts=tuple(each and each.scores for each in parts))
        found, pairs = families(stacked.least_squares), zip(parts, joint.scales, strict=True)
        guesses = [(each, found[0].white * scale**2) for each, scale in pairs]
        noises = [remainder_scale(each, guess) if each else guess for each, guess in guesses]
        return [cls.of(family, joint, noises) for family in found]

    @property
    def settings(self) -> dict[str, Any]:
        """What `of` needs beside the responses."""
        return {"family": self.family.settings, "noises": self.noises}

    @property
    def scales(self) -> tuple[float, ...]:
        return self.joint.scales

    def with_covariance(self, covariance: Covariance) -> Any:
        return self if covariance.shrunk else self.joint.with_covariance(covariance)

    def join(self, *parts: Any, **options: Any) -> Block:
        return self.joint.join(*parts, **options)

    def prepare(self, block: JointBlock) -> ScoreBlock:
        parts, remainder = [p and split_on_basis(p) for p in block.parts], np.zeros(len(block))
        for part, seen, noise, scale, unit in zip(
            parts, block.seen, self.noises, self.scales, self.joint.units, strict=True
        ):
            if part:
                jacobian = part.scores.lengths * np.log(scale * unit)
                remainder[seen] += log_remainder(part, noise, unit) - jacobian
        stacked = replace(block, parts=tuple(each and each.scores for each in parts))
        within = super().prepare(stacked.least_squares)
        return ScoreBlock(
            block.least_squares, within.least_squares, within.remainder + remainder
        )

    def n_parameters(self, k: int) -> float:
        return super().n_parameters(k) + len(self.noises)

    def screened(self, data: Blocks) -> list[Blocks]:
        return self.joint.screened(data)

    def distances(self, block: Any, parameters: Any) -> tuple[Array, Array]:
        models, own = zip(*self.by_response(parameters), strict=True)
        apart = Joint.of(models, self.scales, self.joint.units)
        return apart.distances(block, JointParameters(own))

    def by_response(self, parameters: Any) -> list[Any]:
        """The nearest t model of each alone."""
        mean, _, loadings = self.unprepared_stand_in(parameters)
        found = []
        for model, rows, noise in self._responses:
            own = rows @ loadings
            values, vectors = np.linalg.eigh(own @ own.mT + self.family.white * rows @ rows.T)
            roots = vectors * np.sqrt(np.maximum(values - noise, 0))[:, None]
            normals = GaussianParameters(mean @ rows.T, np.full(len(mean), noise), roots)
            found.append((model, model.from_stand_in(normals)))
        return found

    def drawn(self, parameters: Any, labels: Array, rng: np.random.Generator) -> list[Drawn]:
        """Each subject's coefficients are drawn here, and stand as a cluster of their own."""
        normals = self.unprepared_stand_in(parameters)
        roots, own = ShrunkPrediction.root_of(normals.loadings), normals.mean[labels]
        factors = rng.normal(size=own.shape) * rng.gamma(NU / 2, 2 / NU, (len(own), 1)) ** -0.5
        for k, root in enumerate(roots):
            own[labels == k] += factors[labels == k] @ root
        found = []
        for model, rows, noise in self._responses:
            # What exceeds a response's own noise is smooth, and unrelated to the others.
            rest = max(self.family.white * rows.max() ** 2 - noise, 0) ** 0.5 * np.eye(
                len(rows)
            )
            each = StandIn(own @ rows.T, np.array([noise]), rest[None])
            found.append(
                Drawn(model.prediction(model.from_stand_in(each)), np.arange(len(own)))
            )
        return found

    def free_parameters(self, parameters: EllipticalParameters) -> "FreeCorrelated":
        free = FreeCorrelated(self.family, self.mean_layout, parameters)
        free.rows = [rows for _, rows, _ in self._responses]
        return free

    @cached_property
    def _responses(self) -> list[tuple["Marginal", Array, float]]:
        """Each one's model, the map from the stack to its coefficients, and its noise."""
        layouts = [each.layout for each in self.joint.responses]
        ends = np.cumsum([each.dimension for each in layouts])
        rows = np.split(np.eye(ends[-1]), ends[:-1])
        return [
            (
                Marginal(Student(NU), layout, self.covariance, Structure(), self.family),
                scale * own,
                noise,
            )
            for layout, own, scale, noise in zip(
                layouts, rows, self.scales, self.noises, strict=True
            )
        ]


@dataclass(frozen=True, eq=False)
class Marginal(ClosedForm):
    """One response of a `Correlated` model, for its predictions and its report."""

    whole: ShrunkStudent

    def prediction(self, parameters: EllipticalParameters) -> ShrunkPrediction:
        return ShrunkPrediction(self.fitted(parameters))

    def reporting(self, parameters: EllipticalParameters) -> Any:
        family = replace(self.whole, white=float(parameters.normal.variance[0]))
        return _MarginalReporting(family, parameters.normal)


class _MarginalReporting(ShrunkReporting):
    def describe(self) -> str:
        return f"{super().describe()}, jointly with the other responses"


class FreeCorrelated(FreeMeans):
    """All responses' means rest on all these parameters."""

    rows: list[Array]

    def of_response(self, index: int) -> tuple[FreeMeans, int]:
        own = copy(self)
        own.to_design = self.rows[index] @ self.to_design
        return own, 0
