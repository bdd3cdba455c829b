"""The models that the default compares. No other file of the search names a family."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fdaclust.core.blocks import Block
from fdaclust.core.em import Solution
from fdaclust.core.mixture import Collapse, Mixture
from fdaclust.core.parameters import Parameters
from fdaclust.core.structure import Covariance
from fdaclust.families import Gaussian, Student
from fdaclust.families.gaussian.completion import Completion, completed
from fdaclust.families.shrunk.learn import has_plain_noise, learn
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
            family = learn(
                sample, model.family.layout, grouping.labels if grouping.are_compact else None
            )
            ranks = range(family.covariance.rank, family.covariance.rank + 1)
            rough = grouping.tree.cut(min(2 * settings.FIRST_SURPLUS, 1 + len(sample) // 20))
            if not (scope.sharing and has_plain_noise(sample, family, rough)):
                found = []
            shrunk, block = replace(model, family=family), family.prepare(sample)
            excess = np.median(grouping.squares) / (len(family.span) * family.white)
            is_noise = len(sample.least_squares.gram) == 1 and 1 / 2 < excess < 2
            found.append(Candidate(SHRUNK, shrunk, ranks, block, True, bool(is_noise)))
    return found


def on_a_grid(problem: Problem) -> Completion | None:
    """The sample with its gaps filled in, if that is little and its family is faster so."""
    family, scope = problem.model.family, problem.scope
    if not isinstance(family, Gaussian | Student) or scope.names_one_model:
        return None
    most = settings.MUCH_DRAWN if scope.may_shrink else settings.LITTLE_DRAWN
    return completed(problem.sample, family.layout, most, problem.rng)


def with_heavy_tails(fit: Solution) -> tuple[Mixture, Parameters]:
    """The t model nearest to a Gaussian fit."""
    family = Student().bound(fit.model.family.layout, fit.model.covariance)
    start = Parameters(family.from_stand_in(fit.stand_in), fit.parameters.logits)
    return replace(fit.model, family=family), start
