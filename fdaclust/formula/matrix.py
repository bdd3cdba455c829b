"""Model matrices: terms multiplied out into columns, with R's treatment contrasts.

Each column is a product of one column from each factor of its term. Raw powers of time are
badly conditioned, so a fit sees W = X U in place of the textbook matrix X, where U centres
them. The coefficients γ of W are reported as β = U γ.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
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

_MOST_READ = 6  # the coefficients of a larger basis are not read one by one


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
        by_order = sorted(terms + common, key=len)
        texts = list(dict.fromkeys(text for term in by_order for text in term))
        factors = tuple(learned[text] for text in texts)
        widths = {factor.text: len(factor.labels()) for factor in factors}
        ranges = _columns_of_factors(by_order, learned, widths)
        sizes = {term: prod(map(len, ranges[term])) for term in ranges}
        if sum(sizes.values()) > MAX_COLUMNS:
            raise ModelError(
                f"The model has {sum(sizes.values()):,} columns; the limit is "
                f"{MAX_COLUMNS}. Use a smaller basis or fewer interactions."
            )
        columns = []
        for term in terms + common:
            positions = [texts.index(text) for text in term]
            # Reversed, so that the first factor varies fastest, as in R.
            for picks in product(*reversed(ranges[term])):
                columns.append(tuple(zip(positions, reversed(picks), strict=True)))
        return cls(factors, tuple(columns), n_common=sum(sizes[term] for term in common))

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
        names = (name for factor in used for name in factor.expression.variables)
        return list(dict.fromkeys(names))

    # Values and derivatives

    def evaluate(self, rows: Rows) -> Array:
        """The well-conditioned matrix: the textbook one times `to_textbook`."""
        blocks = []
        for f, factor in enumerate(self.factors):
            if isinstance(factor, Smooth):
                blocks.append(self._basis(f, factor, rows.numbers(factor.expression), 0))
            else:
                blocks.append(factor.evaluate(rows))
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
        blocks = [self._factor_derivatives(f, around, step) for f in range(len(self.factors))]
        matrices = np.zeros((3, around[1].size, len(self)))
        matrices[0] = 1
        for position, column in enumerate(self.columns):
            for f, j in column:
                u, du, ddu = matrices[..., position]
                v, dv, ddv = blocks[f][..., j]
                product_rule = [u * v, du * v + u * dv, ddu * v + 2 * du * dv + u * ddv]
                matrices[..., position] = product_rule
        return matrices

    def _factor_derivatives(self, f: int, around: list[Rows], step: float) -> Array:
        """The columns of factor `f` and their first two derivatives, (3, rows, columns)."""
        factor = self.factors[f]
        if isinstance(factor, Numeric):
            return np.array(differences([factor.evaluate(rows) for rows in around], step))
        if isinstance(factor, Categorical):
            # A level has no slope, even at a time where it changes.
            return np.array(differences([factor.evaluate(around[1])] * 3, step))

        # The chain rule, for a basis in x(t).
        x, dx, ddx = differences([rows.numbers(factor.expression) for rows in around], step)
        value, first, second = (self._basis(f, factor, x, order) for order in range(3))
        if np.allclose(dx, 1, rtol=0, atol=1e-7):
            # x is time itself, and all else in its differences is rounding.
            dx = np.ones_like(x)
            ddx = np.zeros_like(x)
        dx = dx[:, None]
        ddx = ddx[:, None]
        return np.array([value, first * dx, second * dx * dx + first * ddx])

    def _basis(self, f: int, factor: Smooth, x: Array, order: int) -> Array:
        """The columns of the basis that is factor `f`, centred if the model allows it."""
        if f not in self._expansions:
            return factor.columns_at(x, order)
        conditioned = factor.basis._conditioned(x, order)
        assert conditioned is not None
        matrix, _ = conditioned
        return matrix[:, factor.n_dropped :]

    # Smooth terms

    @cached_property
    def penalties(self) -> list[Penalty]:
        """One for each penalised basis, and another if it also stands among common terms."""
        penalties = []
        for f, factor in self._smooth_factors():
            roughness = factor.basis._roughness()
            if roughness is None:
                continue
            roughness = roughness[:, factor.n_dropped :]
            label = factor.text if factor.expression.call else f"s({factor.label})"
            for is_common, positions in self._positions_of(f).items():
                copies = self._copies(f, positions)
                columns = [i for copy in copies for i in copy]
                root = np.vstack([roughness @ np.eye(len(self))[copy] for copy in copies])
                penalties.append(Penalty(label, columns, root, is_common, factor.text))
        return penalties

    @cached_property
    def whole_terms(self) -> list[Penalty]:
        """The bases whose single coefficients no one reads: penalised ones, then large ones."""
        terms = list(self.penalties)
        for f, factor in self._smooth_factors():
            if len(factor.labels()) <= _MOST_READ or factor.basis._roughness() is not None:
                continue
            name = type(factor.basis).__name__
            label = factor.text if factor.expression.call else f"{name}({factor.label})"
            for is_common, columns in self._positions_of(f).items():
                no_penalty = np.zeros((0, len(self)))
                terms.append(Penalty(label, columns, no_penalty, is_common, factor.text))
        return terms

    def _smooth_factors(self) -> Iterator[tuple[int, Smooth]]:
        for f, factor in enumerate(self.factors):
            if isinstance(factor, Smooth):
                yield f, factor

    def _is_common(self, position: int) -> bool:
        return position >= len(self) - self.n_common

    def _positions_of(self, f: int) -> dict[bool, list[int]]:
        """The columns in which factor `f` has a part, by whether they are common."""
        positions = defaultdict(list)
        for position, column in enumerate(self.columns):
            if f in dict(column):
                positions[self._is_common(position)].append(position)
        return positions

    def _copies(self, f: int, positions: list[int]) -> list[list[int]]:
        """Group a basis's columns: in an interaction, it stands once for each partner."""
        copies = defaultdict(list)
        for position in positions:
            copies[_without(self.columns[position], f)].append(position)
        return list(copies.values())

    # Centred powers

    @cached_property
    def to_textbook(self) -> Array:
        """U, which maps coefficients of `evaluate`'s columns to those of the labelled ones."""
        total = np.eye(len(self))
        for expansion in self._expansions.values():
            total = total @ expansion
        return total

    @cached_property
    def _expansions(self) -> dict[int, Array]:
        """For each factor of raw powers that may be centred, what that does to columns."""
        expansions = {}
        for f, factor in self._smooth_factors():
            conditioned = factor.basis._conditioned(np.empty(0))
            if conditioned is None:
                continue
            _, of_basis = conditioned
            expansion = self._expand(f, factor, of_basis)
            if expansion is not None:
                expansions[f] = expansion
        return expansions

    def _expand(self, f: int, factor: Smooth, of_basis: Array) -> Array | None:
        """Carry a basis's U over to the model's columns.

        Centring brings in lower powers. None if the model lacks one of them, or if a cluster's
        own column would need a common one.
        """
        position_of = {frozenset(column): i for i, column in enumerate(self.columns)}
        expansion = np.eye(len(self))
        for target, column in enumerate(self.columns):
            if f not in dict(column):
                continue
            power = dict(column)[f] + factor.n_dropped
            partners = frozenset(_without(column, f))
            for lower in range(power + 1):
                if lower < factor.n_dropped:  # the constant, which leaves the partners alone
                    source = position_of.get(partners)
                else:
                    source = position_of.get(partners | {(f, lower - factor.n_dropped)})
                if source is None or (self._is_common(source) and not self._is_common(target)):
                    return None
                expansion[source, target] = of_basis[lower, power]
        return expansion


def _without(column: Column, f: int) -> Column:
    """What multiplies factor `f` in a column."""
    return tuple((other, j) for other, j in column if other != f)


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
        earlier = [set(each) for each in ranges]
        of_term = []
        for text in term:
            rest = set(term) - {text}
            if not isinstance(learned[text], Categorical):
                drops_first = False
            elif lacks_constant:
                drops_first = rest in earlier
                lacks_constant = False
            else:
                drops_first = not rest or any(rest <= other for other in earlier)
            first = 1 if drops_first else 0
            of_term.append(range(first, widths[text]))
        ranges[term] = of_term
    return ranges
