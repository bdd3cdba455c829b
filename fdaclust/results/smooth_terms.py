"""A penalised or large basis as one row of the summary, as in mgcv."""

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.results.members import sample_by_cluster
from fdaclust.results.response_state import ResponseState

_MOST_ROWS = 5000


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
    for term, lost in zip(fixed.whole_terms, losses, strict=True):
        own = matrix[:, term.columns]
        _, values, right = np.linalg.svd(own - own.mean(axis=0), full_matrices=False)
        contrasts = (values[:, None] * right)[values > 1e-9 * values[0]]
        gradient = contrasts @ design.standardisation.rotation[term.columns]
        for j, each in enumerate([lost.sum()] if term.is_common else lost):
            edf = len(term.columns) - each
            rank = int(np.clip(np.ceil(len(contrasts) - each - 0.05), 1, len(contrasts)))
            rows["all" if term.is_common else str(j + 1), term.label] = {
                "edf": edf,
                "size": len(term.columns),
                **_wald(state, j, gradient, rank, sandwich),
            }
    index = pd.MultiIndex.from_tuples(rows, names=["cluster", "term"])
    return pd.DataFrame(list(rows.values()), index)


def _wald(
    state: ResponseState, k: int, gradient: Array, rank: int, sandwich: bool
) -> dict[str, float]:
    """In the `rank` directions that the penalty shrinks least (after Wood 2013).

    A sandwich of many dimensions is too noisy to invert, so it only corrects the scale and the
    degrees of freedom of the model's own statistic (Rao and Scott 1984).
    """
    from scipy.special import chdtrc

    inference, design = state.inference, state.design
    estimate = gradient @ design.in_units(state.reporting.in_design().mean[k])
    by_model, robust = inference.covariances(
        *inference.free.of_mean(k, design.scale * gradient)
    )
    values, vectors = np.linalg.eigh(by_model)
    kept = np.flatnonzero(values > 0)[-rank:]
    whitener = vectors[:, kept] / np.sqrt(values[kept])
    chi2, df = float(((estimate @ whitener) ** 2).sum()), float(len(kept))
    if sandwich or inference.information.is_survey:
        effects = whitener.T @ robust @ whitener
        with np.errstate(divide="ignore", invalid="ignore"):
            df = np.trace(effects) ** 2 / (effects**2).sum()
            chi2 *= df / np.trace(effects)
    return {"chi2": chi2, "p": float(chdtrc(df, chi2))}
