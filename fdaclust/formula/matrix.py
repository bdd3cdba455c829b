"""Model matrices: terms multiplied out into columns, with R's treatment contrasts."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np

from fdaclust._typing import Array
from fdaclust.bases.simple import differences
from fdaclust.control import MAX_COLUMNS
from fdaclust.errors import ModelError
from fdaclust.formula.factors import Categorical, Factor, Numeric, Rows, Smooth
from fdaclust.formula.parse import Term, Terms

# A column multiplies one column from each of some factors: (factor, column) pairs.
Column: TypeAlias = tuple[tuple[int, int], ...]

_MOST_READ = 6  # coefficients of one basis


class Penalty(NamedTuple):
    """|root @ coefficients|² is the roughness of the smooth term in these columns."""

    label: str
    columns: list[int]
    root: Array
    is_common: bool
    factor: str  # its text


@dataclass(frozen=True)
class ModelMatrix:
    """The recipe of a model matrix. Its last `n_common` columns serve all clusters."""

    factors: tuple[Factor, ...] = ()
    columns: tuple[Column, ...] = ()
    n_common: int = 0

    @classmethod
    def of(
        cls, terms: Terms, learned: Mapping[str, Factor], common: Terms = ()
    ) -> "ModelMatrix":
        """Lay out the columns of `terms`, followed by those of `common`."""
        every = sorted(terms + common, key=len)
        texts = list(dict.fromkeys(text for term in every for text in term))
        factors = tuple(learned[text] for text in texts)
        widths = {each.text: len(each.labels()) for each in factors}
        ranges = _columns_of_factors(every, learned, widths)
        sizes = {term: prod(map(len, each)) for term, each in ranges.items()}
        if sum(sizes.values()) > MAX_COLUMNS:
            raise ModelError(
                f"The model has {sum(sizes.values()):,} columns; the limit is "
                f"{MAX_COLUMNS}. Use a smaller basis or fewer interactions."
            )
        columns = tuple(
            tuple(zip(map(texts.index, term), reversed(picks), strict=True))
            for term in terms + common
            for picks in product(*reversed(ranges[term]))
        )
        return cls(factors, columns, sum(sizes[term] for term in common))

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def labels(self) -> list[str]:
        """The name of each column."""
        names = [factor.labels() for factor in self.factors]
        return [
            ":".join(names[f][j] for f, j in column) or "(Intercept)" for column in self.columns
        ]

    def basis_labels(self) -> list[str]:
        """The names of the columns in which a basis has a part."""
        return [
            label
            for label, column in zip(self.labels, self.columns, strict=True)
            if any(isinstance(self.factors[f], Smooth) for f, _ in column)
        ]

    def variables(self, column: Column | None = None) -> list[str]:
        """The data's columns that one column uses, or that any does."""
        used = self.factors if column is None else [self.factors[f] for f, _ in column]
        return list(dict.fromkeys(v for f in used for v in f.expression.variables))

    @cached_property
    def penalties(self) -> list[Penalty]:
        """One for each penalised basis, and another if it also stands among common terms."""
        found, n_specific = [], len(self) - self.n_common
        for f, factor in enumerate(self.factors):
            if not isinstance(factor, Smooth) or (root := factor.basis._roughness()) is None:
                continue
            root = root[:, not factor.constant :]
            for is_common in (False, True):
                # In an interaction, the basis stands once for each column of its partners.
                copies: dict[Column, list[int]] = defaultdict(list)
                for i, column in enumerate(self.columns):
                    if f in dict(column) and (i >= n_specific) == is_common:
                        copies[tuple(pair for pair in column if pair[0] != f)].append(i)
                if copies:
                    label = factor.text if factor.expression.call else f"s({factor.label})"
                    rows = [root @ np.eye(len(self))[each] for each in copies.values()]
                    columns = [i for each in copies.values() for i in each]
                    found.append(
                        Penalty(label, columns, np.vstack(rows), is_common, factor.text)
                    )
        return found

    def evaluate(self, rows: Rows) -> Array:
        """The well-conditioned matrix: the textbook one times `to_textbook`."""
        blocks = [
            self._basis(f, each, rows.numbers(each.expression), 0)
            if isinstance(each, Smooth)
            else each.evaluate(rows)
            for f, each in enumerate(self.factors)
        ]
        matrix = np.ones((rows.size, len(self)), order="F")
        for position, column in enumerate(self.columns):
            for f, j in column:
                matrix[:, position] *= blocks[f][:, j]
        return matrix

    def derivatives(self, around: list[Rows], step: float) -> Array:
        """`evaluate` and its first two derivatives in time, (3, rows, columns).

        The rows `around` lie a step below, at and above the times. A basis is differentiated
        exactly, and arithmetic such as log(t) by differences.
        """
        blocks = []
        for f, factor in enumerate(self.factors):
            if isinstance(factor, Smooth):
                x, *slopes = differences([r.numbers(factor.expression) for r in around], step)
                value, first, second = (self._basis(f, factor, x, order) for order in range(3))
                # A plain column has a whole slope and no curvature, but for rounding.
                is_plain = np.allclose(slopes[0], 1, rtol=0, atol=1e-7)
                a, b = (1, 0) if is_plain else (each[:, None] for each in slopes)
                blocks.append(np.array([value, first * a, second * a * a + first * b]))
            else:
                moving = around if isinstance(factor, Numeric) else [around[1]] * 3
                blocks.append(np.array(differences([factor.evaluate(r) for r in moving], step)))
        found = np.zeros((3, around[1].size, len(self)))
        found[0] = 1
        for position, column in enumerate(self.columns):
            for f, j in column:
                (u, du, ddu), (v, dv, ddv) = found[..., position], blocks[f][..., j]
                found[..., position] = u * v, du * v + u * dv, ddu * v + 2 * du * dv + u * ddv
        return found

    def _basis(self, position: int, factor: Smooth, x: Array, order: int) -> Array:
        if position not in self._expansions:
            return factor._columns(x, order)
        conditioned = factor.basis._conditioned(x, order)
        assert conditioned is not None
        return conditioned[0][:, not factor.constant :]

    @cached_property
    def whole_terms(self) -> list[Penalty]:
        """The bases whose single coefficients no one reads: penalised ones, then large ones."""
        found, n_specific = list(self.penalties), len(self) - self.n_common
        for f, factor in enumerate(self.factors):
            is_large = isinstance(factor, Smooth) and len(factor.labels()) > _MOST_READ
            if isinstance(factor, Smooth) and is_large and factor.basis._roughness() is None:
                name = f"{type(factor.basis).__name__}({factor.label})"
                used = [i for i, column in enumerate(self.columns) if f in dict(column)]
                for is_common in (False, True):
                    if columns := [i for i in used if (i >= n_specific) == is_common]:
                        label = factor.text if factor.expression.call else name
                        found.append(
                            Penalty(
                                label, columns, np.zeros((0, len(self))), is_common, factor.text
                            )
                        )
        return found

    @cached_property
    def to_textbook(self) -> Array:
        """Maps coefficients of `evaluate`'s columns to those of the labelled ones."""
        total = np.eye(len(self))
        for expansion in self._expansions.values():
            total = total @ expansion
        return total

    @cached_property
    def _expansions(self) -> dict[int, Array]:
        """For each factor of raw powers that may be centred, what that does to columns."""
        found = {}
        for position, factor in enumerate(self.factors):
            if isinstance(factor, Smooth):
                conditioned = factor.basis._conditioned(np.empty(0))
                if conditioned is not None:
                    expansion = self._expand(position, factor, conditioned[1])
                    if expansion is not None:
                        found[position] = expansion
        return found

    def _expand(self, f: int, factor: Smooth, powers: Array) -> Array | None:
        """Centring brings in lower powers; None if the model lacks one of them."""
        index = {frozenset(column): i for i, column in enumerate(self.columns)}
        n_specific, skipped = len(self) - self.n_common, int(not factor.constant)
        expansion = np.eye(len(self))
        for target, column in enumerate(self.columns):
            if f not in dict(column):
                continue
            power = dict(column)[f] + skipped
            rest = frozenset(pair for pair in column if pair[0] != f)
            for lower in range(power + 1):
                source = index.get(rest | {(f, lower - skipped)} if lower >= skipped else rest)
                if source is None or target < n_specific <= source:
                    return None
                expansion[source, target] = powers[lower, power]
        return expansion


def _columns_of_factors(
    terms: list[Term], learned: Mapping[str, Factor], widths: dict[str, int]
) -> dict[Term, list[range]]:
    """For each term, the columns that each of its factors brings, by R's rule.

    A categorical one drops its first level if the rest of the term lies within an earlier
    term. Without an intercept, the first one met keeps it, unless that rest is itself a term.
    """
    ranges: dict[Term, list[range]] = {}
    lacks_constant = () not in terms
    for term in terms:
        earlier, found = [set(each) for each in ranges], []
        for text in term:
            margin, drops = set(term) - {text}, False
            if isinstance(learned[text], Categorical):
                drops = not margin or any(margin <= each for each in earlier)
                if lacks_constant:
                    drops, lacks_constant = margin in earlier, False
            found.append(range(drops, widths[text]))
        ranges[term] = found
    return ranges
