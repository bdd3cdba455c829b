"""A penalised or large basis as one row of the summary, as in mgcv."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.formula.matrix import ModelMatrix
from fdaclust.results.members import sample_by_cluster
from fdaclust.results.response_state import ResponseState

_MOST_ROWS = 5000


class Term(NamedTuple):
    """Some columns of `whole_terms[source]`; in a product, with `levels` beside the first."""

    label: str
    columns: list[int]
    source: int
    is_common: bool
    levels: int = 0


def shown_whole(fixed: ModelMatrix) -> list[Term]:
    """Each basis; its products with other terms; and each such term with its product."""
    found = []
    for source, whole in enumerate(fixed.whole_terms):
        own = [each.text for each in fixed.factors].index(whole.factor)
        by_partners: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for i in whole.columns:
            by_partners[tuple(f for f, _ in fixed.columns[i] if f != own)].append(i)
        for partners, columns in by_partners.items():
            name = ":".join(fixed.factors[f].text for f in partners)
            levels = len(
                {tuple(p for p in fixed.columns[i] if p[0] != own) for i in columns}
            ) * bool(name)
            found.append(
                Term(
                    whole.label + f":{name}" * bool(name),
                    columns,
                    source,
                    whole.is_common,
                    levels,
                )
            )
            alone = [
                i
                for i, column in enumerate(fixed.columns)
                if {f for f, _ in column} == set(partners)
            ]
            if name and alone and () in by_partners:
                found.append(
                    found[-1]._replace(label=f"{name}, whole effect", columns=alone + columns)
                )
    return found


def smooth_terms(state: ResponseState, sandwich: bool) -> pd.DataFrame:
    """Each term's effective degrees of freedom, its size, and a test that it is flat."""
    design, fixed = state.design, state.design.fixed
    losses = np.zeros((len(fixed.whole_terms), state.k))
    if fixed.penalties:
        losses[: len(state.lost_df)] = state.lost_df
    # Where clusters differ in a few principal components only, those are their columns.
    size = state.component.stand_in(state.parameters).mean.shape[1]
    losses += max(len(fixed) - size, 0) / len(losses)
    if design.covariates.differing:
        matrix = fixed.evaluate(design.observations(sample_by_cluster(state)[1]))
    else:
        matrix = fixed.evaluate(design.rows_at(design.times_within(*design.domain, _MOST_ROWS)))
    if len(matrix) > _MOST_ROWS:
        matrix = matrix[np.random.default_rng(0).choice(len(matrix), _MOST_ROWS, replace=False)]
    rows = {}
    for term in shown_whole(fixed):
        own, lost, whole = (
            matrix[:, term.columns],
            losses[term.source],
            fixed.whole_terms[term.source],
        )
        _, values, right = np.linalg.svd(own - own.mean(axis=0), full_matrices=False)
        contrasts = (values[:, None] * right)[values > 1e-9 * values[0]]
        gradient = contrasts @ design.standardisation.rotation[term.columns]
        for j, each in enumerate([lost.sum()] if term.is_common else lost):
            if term.columns != whole.columns and each > 0:
                by_column = _lost_by_column(state, j)
                each *= by_column[term.columns].sum() / by_column[whole.columns].sum()
            rank = int(np.clip(np.ceil(len(contrasts) - each - 0.05), 1, len(contrasts)))
            rows["all" if term.is_common else str(j + 1), term.label] = {
                "edf": len(term.columns) - each,
                "size": len(term.columns),
                **_wald(state, j, term, gradient, rank, sandwich),
            }
    index = pd.MultiIndex.from_tuples(rows, names=["cluster", "term"])
    return pd.DataFrame(list(rows.values()), index)


def _lost_by_column(state: ResponseState, k: int) -> Array:
    """The diagonal of VΛ in the formula's columns, for the coefficients' covariance V."""
    free, size = state.inference.free, len(state.design.fixed)
    if free.layout.roughness is None:
        return np.ones(size)
    covariance = state.inference.covariances(free.positions[k, :size], np.eye(size))[0]
    penalty, rotation = (
        free.layout.roughness.quadratic(state.k)[0],
        state.design.standardisation.rotation,
    )
    rotation = rotation[:size, :size]
    return np.diag(rotation @ covariance @ penalty[:size, :size] @ np.linalg.inv(rotation))


def _wald(
    state: ResponseState, k: int, term: Term, gradient: Array, rank: int, sandwich: bool
) -> dict[str, float]:
    """In the `rank` directions that the penalty shrinks least (after Wood 2013).

    A sandwich of many dimensions is too noisy to invert, so it only corrects the scale and the
    degrees of freedom of the model's own statistic (Rao and Scott 1984). Groups of curves
    are compared by Hotelling's F, as their covariance was estimated from the same curves.
    """
    from scipy.special import chdtrc, fdtrc

    inference, design = state.inference, state.design
    estimate = gradient @ design.in_units(state.reporting.in_design().mean[k])
    by_model, robust = inference.covariances(
        *inference.free.of_mean(k, design.scale * gradient)
    )
    values, vectors = np.linalg.eigh(by_model)
    kept = np.flatnonzero(values > 0)[-rank:]
    whitener = vectors[:, kept] / np.sqrt(values[kept])
    chi2, df = float(((estimate @ whitener) ** 2).sum()), float(len(kept))
    if sandwich or inference.is_sandwich:
        effects = whitener.T @ robust @ whitener
        with np.errstate(divide="ignore", invalid="ignore"):
            df = np.trace(effects) ** 2 / (effects**2).sum()
            chi2 *= df / np.trace(effects)
    if not (term.levels and state.component.covariance.rank):
        return {"chi2": chi2, "p": float(chdtrc(df, chi2))}
    sizes, shared = state.fit.record.sizes, term.is_common or state.component.covariance.shared
    n = sum(sizes) if shared else sizes[k]
    left = max(n - term.levels - min(state.component.covariance.rank, df / term.levels), 1)
    return {"chi2": chi2, "p": float(fdtrc(df, left, chi2 / df * left / n))}
