"""Dense responses that may be correlated within a cluster: the shrunk model of all together.

Their coefficients are stacked, and the scores are those of the stack. What a basis leaves of
its response has a scale of its own, which is the same in every cluster.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block, Blocks, StandIn
from fdaclust.core.model import Drawn, Regression
from fdaclust.core.normal.clusters import GaussianParameters
from fdaclust.core.normal.statistics import GaussianBlock
from fdaclust.core.structure import Covariance, Layout, Structure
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
    Split,
    log_remainder,
    split_on_basis,
    symmetric_root,
)

# Learns one or several families from a block of curves.
FamiliesFor: TypeAlias = Callable[[GaussianBlock], list[ShrunkStudent]]


class _Response(NamedTuple):
    """One response's model, the map from the stack to its coefficients, and its noise."""

    model: "Marginal"
    from_stack: Array
    noise: float


@dataclass(frozen=True, eq=False)
class Correlated(Shrunk):
    """`joint` reads the responses, whose remainders have the squared scales `noises`."""

    joint: Joint
    noises: tuple[float, ...]

    @classmethod
    def of(cls, family: ShrunkStudent, joint: Joint, noises: Sequence[float]) -> Self:
        return cls(family, joint.layout, family.covariance, Structure(), joint, tuple(noises))

    @classmethod
    def learn(cls, joint: Joint, block: JointBlock, families_for: FamiliesFor) -> list[Self]:
        """One for each of the families that a function finds for the stack."""
        splits, stack = _split_and_stacked(block)
        families = families_for(stack)
        noises = []
        for parts, scale in zip(splits, joint.scales, strict=True):
            guess = families[0].white * scale**2
            noises.append(remainder_scale(parts, guess) if parts else guess)
        return [cls.of(family, joint, noises) for family in families]

    @property
    def settings(self) -> dict[str, object]:
        """What `of` needs beside the responses."""
        return {"family": self.family.settings, "noises": self.noises}

    @property
    def scales(self) -> tuple[float, ...]:
        return self.joint.scales

    # Fitting and searching

    def join(
        self, parts: Sequence[Any], seen: Array, profile: Array, is_complete: bool
    ) -> Block:
        return self.joint.join(parts, seen, profile, is_complete)

    def prepare(self, block: JointBlock) -> ScoreBlock:
        splits, stack = _split_and_stacked(block)
        beyond_bases = np.zeros(len(block))
        for r, parts in enumerate(splits):
            if parts:
                unit = self.joint.units[r]
                jacobian = parts.scores.lengths * np.log(self.scales[r] * unit)
                density = log_remainder(parts, self.noises[r], unit)
                beyond_bases[block.seen[r]] += density - jacobian
        within = super().prepare(stack)
        remainder = within.remainder + beyond_bases
        return ScoreBlock(block.least_squares, within.least_squares, remainder)

    def n_parameters(self, k: int) -> float:
        return super().n_parameters(k) + len(self.noises)

    def with_covariance(self, covariance: Covariance) -> Any:
        """Any but its own gives the `Joint` that it competes with, which is no `Regression`."""
        return self if covariance.shrunk else self.joint.with_covariance(covariance)

    def screened(self, data: Blocks) -> list[Blocks]:
        return self.joint.screened(data)

    def distances(
        self, block: JointBlock, parameters: EllipticalParameters
    ) -> tuple[Array, Array]:
        models, marginals = zip(*self.by_response(parameters), strict=True)
        independent = Joint.of(models, self.scales, self.joint.units)
        return independent.distances(block, JointParameters(marginals))

    # Results

    def by_response(self, parameters: EllipticalParameters) -> list[tuple[Regression, Any]]:
        """The nearest t model of each alone."""
        mean, _, loadings = self.unprepared_stand_in(parameters)
        marginals: list[tuple[Regression, Any]] = []
        for model, from_stack, noise in self._responses:
            its_loadings = from_stack @ loadings
            white = self.family.white * from_stack @ from_stack.T
            values, vectors = np.linalg.eigh(its_loadings @ its_loadings.mT + white)
            roots = vectors * np.sqrt(np.maximum(values - noise, 0))[:, None]
            normals = GaussianParameters(mean @ from_stack.T, np.full(len(mean), noise), roots)
            marginals.append((model, model.from_stand_in(normals)))
        return marginals

    def drawn(
        self, parameters: EllipticalParameters, labels: Array, rng: np.random.Generator
    ) -> list[Drawn]:
        """Each subject's coefficients are drawn here, and stand as a cluster of their own."""
        normals = self.unprepared_stand_in(parameters)
        n = len(labels)
        coefficients = normals.mean[labels]
        factors = rng.normal(size=coefficients.shape)
        factors *= rng.gamma(NU / 2, 2 / NU, (n, 1)) ** -0.5
        for k, root in enumerate(symmetric_root(normals.loadings)):
            coefficients[labels == k] += factors[labels == k] @ root

        responses = []
        for model, from_stack, noise in self._responses:
            # What exceeds a response's own noise is smooth, and unrelated to the others.
            excess = max(self.family.white * from_stack.max() ** 2 - noise, 0)
            loadings = excess**0.5 * np.eye(len(from_stack))
            subjects = StandIn(coefficients @ from_stack.T, np.array([noise]), loadings[None])
            prediction = model.prediction(model.from_stand_in(subjects))
            responses.append(Drawn(prediction, np.arange(n)))
        return responses

    def free_parameters(self, parameters: EllipticalParameters) -> "FreeCorrelated":
        from_stack = [response.from_stack for response in self._responses]
        return FreeCorrelated(self.family, self.mean_layout, parameters, from_stack)

    @cached_property
    def _responses(self) -> list[_Response]:
        layouts = [response.layout for response in self.joint.responses]
        ends = np.cumsum([layout.dimension for layout in layouts])
        selections = np.split(np.eye(ends[-1]), ends[:-1])
        responses = []
        for r, layout in enumerate(layouts):
            model = Marginal(Student(NU), layout, self.covariance, Structure(), self.family)
            responses.append(_Response(model, self.scales[r] * selections[r], self.noises[r]))
        return responses


def _split_and_stacked(block: JointBlock) -> tuple[list[Split | None], GaussianBlock]:
    """Each response split on its basis, if any curve has it; and the stack of their scores."""
    splits = [split_on_basis(part) if part else None for part in block.parts]
    scores = tuple(parts.scores if parts else None for parts in splits)
    return splits, replace(block, parts=scores).least_squares


@dataclass(frozen=True, eq=False)
class Marginal(ClosedForm):
    """One response of a `Correlated` model, for its predictions and its report."""

    whole: ShrunkStudent

    def prediction(self, parameters: EllipticalParameters) -> ShrunkPrediction:
        return ShrunkPrediction(self.fitted(parameters))

    def reporting(self, parameters: EllipticalParameters) -> ShrunkReporting:
        family = replace(self.whole, white=float(parameters.normal.variance[0]))
        description = f"{family.describe()}, jointly with the other responses"
        return ShrunkReporting(family, parameters.normal, description)


class FreeCorrelated(FreeMeans):
    """All responses' means rest on all these parameters, each through its map `from_stack`."""

    def __init__(
        self,
        family: ShrunkStudent,
        layout: Layout,
        at: EllipticalParameters,
        from_stack: list[Array],
    ) -> None:
        super().__init__(family, layout, at)
        self._from_stack = from_stack

    def of_response(self, index: int) -> tuple[FreeMeans, int]:
        of_response = copy(self)
        of_response.to_design = self._from_stack[index] @ self.to_design
        return of_response, 0
