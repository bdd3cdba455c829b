"""The models that the default compares. No other file of the search names a family."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.component import Component
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.normal.completion import DENSE, Completion, completed
from fdaclust.core.structure import Covariance, Structure
from fdaclust.families.joint.blocks import JointBlock
from fdaclust.families.joint.correlated import Correlated
from fdaclust.families.joint.model import Joint
from fdaclust.families.shrunk.family import Shrunk, ShrunkStudent
from fdaclust.families.shrunk.learn import has_plain_noise, learn
from fdaclust.families.shrunk.variants import variants
from fdaclust.gaps import Grouping
from fdaclust.search import settings
from fdaclust.search.choice import SEPARATE, SHARED, SHRUNK
from fdaclust.search.problem import Problem


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model whose rank may be any of `ranks`, and the sample as that model sees it.

    One that the call rules out is fitted only to lend its partitions. The shrunk model
    `has_noise_alone` if whole curves stray from their groups by just their white noise.
    """

    kind: str
    model: Mixture
    ranks: range
    block: Block
    is_allowed: bool = True
    has_noise_alone: bool = False

    @property
    def is_plain(self) -> bool:
        return self.kind == SHARED and self.ranks == range(1)


def candidates(problem: Problem, grouping: Grouping) -> list[Candidate]:
    """Independent errors come first: they fit fast, and show what a covariance would hide."""
    scope, sample, model = problem.scope, problem.sample, problem.model
    plain = Covariance(0, True)
    found = [
        Candidate(SHARED, model.with_covariance(plain), range(1), sample, scope.allows(plain))
    ]
    for shared in scope.sharing:
        if ranks := range(max(scope.ranks.start, shared), scope.ranks.stop):
            own = model.with_covariance(Covariance(ranks[0], shared))
            found.append(Candidate(SHARED if shared else SEPARATE, own, ranks, sample))
    if scope.may_shrink and len(sample) >= 6:
        with suppress(Collapse):
            groups = grouping.labels if grouping.are_compact else None
            component = _shrunk(model.component, sample, groups, None)
            family, rank = component.family, component.covariance.rank
            rough = grouping.tree.cut(min(2 * settings.SEVERAL, 1 + len(sample) // 20))
            if not (scope.sharing and _has_plain_noise(sample, family, rough)):
                found = []
            shrunk, ranks = replace(model, component=component), range(rank, rank + 1)
            excess = np.median(grouping.squares) / (len(family.span) * family.white)
            is_noise = len(sample.least_squares.gram) == 1 and 1 / 2 < excess < 2
            found.append(
                Candidate(
                    SHRUNK, shrunk, ranks, component.prepare(sample), True, bool(is_noise)
                )
            )
    return found


def with_shrinkage(model: Mixture, block: Block, like: Mixture | None = None) -> Mixture:
    """The shrunk model of these curves, or one `like` another in a new basis."""
    own = model.with_covariance(model.covariance._replace(shrunk=False)).component
    return replace(model, component=_shrunk(own, block, None, like and like.component))


def for_prediction(plain: list[Component], block: Block, known: Array) -> list[Component]:
    """What the default classifier compares. Sparse curves may need a plain model's penalty."""
    model, layout = plain[0], plain[0].layout
    if layout.has_covariates:
        return plain
    shrunk = _of_families(model, block, partial(variants, layout=layout, known=known))
    return [*plain[: 1 if block.lengths.mean() >= DENSE else None], *shrunk]


def _shrunk(model: Component, block: Block, groups: Array | None, like: Any) -> Shrunk:
    return _of_families(model, block, lambda b: [learn(b, model.layout, groups, like).family])[
        0
    ]


def _of_families(
    model: Component, block: Block, families: Callable[[Any], list[Any]]
) -> list[Any]:
    if isinstance(model, Joint):
        return Correlated.learn(model, block, families)
    return [
        Shrunk(each, model.layout, each.covariance, Structure()) for each in families(block)
    ]


def _has_plain_noise(block: Block, family: ShrunkStudent, groups: Array) -> bool:
    if not isinstance(block, JointBlock):
        return has_plain_noise(block, family, groups)
    pairs = zip(block.parts, block.seen, strict=True)
    return all(has_plain_noise(part, None, groups[:, seen]) for part, seen in pairs if part)


def on_a_grid(problem: Problem) -> Completion | None:
    """The sample with its gaps filled in, if that is little and its blocks are faster so."""
    if (scope := problem.scope).names_one_model:
        return None
    most = settings.MUCH_DRAWN if scope.may_shrink else settings.LITTLE_DRAWN
    return completed(problem.sample, problem.model.component.layout, most, problem.rng)
