"""A penalised or large basis as one row of the summary, as in mgcv.

The row has the term's effective degrees of freedom, which are its number of columns less the
trace of VΛ, for the coefficients' covariance V and the penalty Λ. It also has a Wald test that
the term is constant over the data.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.formula.matrix import Column, ModelMatrix
from fdaclust.results.prediction import sample_by_cluster
from fdaclust.results.state import ResponseState

_MOST_ROWS = 5000  # of the model matrix, over which a term is tested


class Term(NamedTuple):
    """Some columns of `whole_terms[source]`; in a product, with `levels` beside the first."""

    label: str
    columns: list[int]
    source: int
    is_common: bool
    levels: int = 0


def shown_whole(fixed: ModelMatrix) -> list[Term]:
    """Each basis; its products with other terms; and each such term with its product.

    For `s(t) * sex`, these are 's(t)', 's(t):sex' and 'sex, whole effect'.
    """
    return [term for source in range(len(fixed.whole_terms)) for term in _terms(fixed, source)]


def _terms(fixed: ModelMatrix, source: int) -> list[Term]:
    whole = fixed.whole_terms[source]
    basis = [each.text for each in fixed.factors].index(whole.factor)

    def beside_basis(i: int) -> Column:
        return tuple((factor, level) for factor, level in fixed.columns[i] if factor != basis)

    # The basis's columns, by the factors with which it is multiplied in them.
    by_partners: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for i in whole.columns:
        by_partners[tuple(factor for factor, _ in beside_basis(i))].append(i)

    terms = []
    for partners, columns in by_partners.items():
        if not partners:
            terms.append(Term(whole.label, columns, source, whole.is_common))
            continue
        name = ":".join(fixed.factors[factor].text for factor in partners)
        levels = len({beside_basis(i) for i in columns})
        product = Term(f"{whole.label}:{name}", columns, source, whole.is_common, levels)
        terms.append(product)
        main_effect = [
            i
            for i, column in enumerate(fixed.columns)
            if {factor for factor, _ in column} == set(partners)
        ]
        if main_effect and () in by_partners:
            label = f"{name}, whole effect"
            terms.append(product._replace(label=label, columns=main_effect + columns))
    return terms


def smooth_terms(state: ResponseState, sandwich: bool) -> pd.DataFrame:
    """Each term's effective degrees of freedom, its size, and a test that it is flat."""
    lost_by_source = _lost_df(state)
    matrix = _model_matrix(state)
    rows = {}
    for term in shown_whole(state.design.fixed):
        contrasts = _contrasts(matrix[:, term.columns])
        gradient = contrasts @ state.design.standardisation.rotation[term.columns]
        whole = state.design.fixed.whole_terms[term.source]
        losses = lost_by_source[term.source]
        if term.is_common:
            losses = losses.sum(keepdims=True)
        for k, lost in enumerate(losses):
            if term.columns != whole.columns and lost > 0:  # it bears a share of the loss
                by_column = _lost_by_column(state, k)
                lost *= by_column[term.columns].sum() / by_column[whole.columns].sum()
            rank = int(np.clip(np.ceil(len(contrasts) - lost - 0.05), 1, len(contrasts)))
            chi2, df = _wald_statistic(state, k, gradient, rank, sandwich)
            cluster = "all" if term.is_common else str(k + 1)
            rows[cluster, term.label] = {
                "edf": len(term.columns) - lost,
                "size": len(term.columns),
                "chi2": chi2,
                "p": _p_value(state, k, term, chi2, df),
            }
    index = pd.MultiIndex.from_tuples(rows, names=["cluster", "term"])
    return pd.DataFrame(list(rows.values()), index)


# Degrees of freedom


def _lost_df(state: ResponseState) -> Array:
    """By basis and cluster."""
    fixed = state.design.fixed
    lost = np.zeros((len(fixed.whole_terms), state.k))
    if fixed.penalties:
        lost[: len(state.lost_df)] = state.lost_df
    # Where clusters differ in a few principal components only, those are their columns.
    size = state.component.stand_in(state.parameters).mean.shape[1]
    return lost + max(len(fixed) - size, 0) / len(lost)


def _lost_by_column(state: ResponseState, k: int) -> Array:
    """The diagonal of VΛ in the formula's columns."""
    free = state.inference.free
    size = len(state.design.fixed)
    if free.layout.roughness is None:
        return np.ones(size)
    covariance, _ = state.inference.covariances(free.positions[k, :size], np.eye(size))
    penalty = free.layout.roughness.quadratic(state.k)[0][:size, :size]
    rotation = state.design.standardisation.rotation[:size, :size]
    return np.diag(rotation @ covariance @ penalty @ np.linalg.inv(rotation))


# The test


def _model_matrix(state: ResponseState) -> Array:
    """At a grid of times; or, if there are covariates, at a sample of the observations."""
    design = state.design
    if design.covariates.differing:
        _, curves = sample_by_cluster(state)
        rows = design.observations(curves)
    else:
        rows = design.rows_at(design.times_within(*design.domain, _MOST_ROWS))
    matrix = design.fixed.evaluate(rows)
    if len(matrix) > _MOST_ROWS:
        matrix = matrix[np.random.default_rng(0).choice(len(matrix), _MOST_ROWS, replace=False)]
    return matrix


def _contrasts(columns: Array) -> Array:
    """C, such that |Cβ|² is the sum of squares of `columns @ β` about its mean."""
    _, values, right = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return (values[:, None] * right)[values > 1e-9 * values[0]]


def _wald_statistic(
    state: ResponseState, k: int, gradient: Array, rank: int, sandwich: bool
) -> tuple[float, float]:
    """χ² and its df, in the `rank` directions that the penalty shrinks least (after Wood 2013).

    A robust covariance of many dimensions is too noisy to invert, so it only corrects the scale
    and the degrees of freedom of the model's own statistic (Rao and Scott 1984).
    """
    inference = state.inference
    design = state.design
    estimate = gradient @ design.in_units(state.reporting.in_design().mean[k])
    positions, in_free = inference.free.of_mean(k, design.scale * gradient)
    by_model, robust = inference.covariances(positions, in_free)
    values, vectors = np.linalg.eigh(by_model)
    kept = np.flatnonzero(values > 0)[-rank:]
    whitener = vectors[:, kept] / np.sqrt(values[kept])
    chi2 = float(((estimate @ whitener) ** 2).sum())
    if not inference.is_robust(sandwich):
        return chi2, float(len(kept))
    design_effects = whitener.T @ robust @ whitener
    with np.errstate(divide="ignore", invalid="ignore"):
        df = np.trace(design_effects) ** 2 / (design_effects**2).sum()
        return chi2 * (df / np.trace(design_effects)), df


def _p_value(state: ResponseState, k: int, term: Term, chi2: float, df: float) -> float:
    """From χ²; but from Hotelling's F if the term compares groups of curves.

    The covariance of their random effects was estimated from the same curves.
    """
    from scipy.special import chdtrc, fdtrc

    covariance = state.component.covariance
    if not (term.levels and covariance.rank):
        return float(chdtrc(df, chi2))
    sizes = state.fit.record.sizes
    n = sum(sizes) if term.is_common or covariance.shared else sizes[k]
    residual_df = max(n - term.levels - min(covariance.rank, df / term.levels), 1)
    return float(fdtrc(df, residual_df, chi2 / df * residual_df / n))
