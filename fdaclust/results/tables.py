"""The tables of a summary, as DataFrames."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.linalg import normalise_log
from fdaclust.core.mixture import logit_information
from fdaclust.core.results import Members
from fdaclust.formula.matrix import ModelMatrix
from fdaclust.results.inference import normal_quantile, wald_table
from fdaclust.results.prediction import pointwise, sample_by_cluster
from fdaclust.results.state import ResponseState, State


def estimates(state: ResponseState) -> Array:
    """The coefficients of the user's terms, (K, terms)."""
    design = state.design
    return design.in_units(state.reporting.in_design().mean) @ design.to_coefficients.T


def errors(state: ResponseState, sandwich: bool) -> Array:
    """Their standard errors."""
    rows = state.design.scale * state.design.to_coefficients
    clusters = range(state.k)
    return np.array([state.inference.of_mean(k, rows, sandwich).error for k in clusters])


def proportions(state: State) -> Array:
    """π; with membership covariates, its average over the curves."""
    logits = state.parameters.logits
    weights = np.exp(logits[:, 0]) if logits.shape[1] == 1 else np.array(state.record.sizes)
    return weights / weights.sum()


def proportions_with_errors(state: State, sandwich: bool) -> pd.DataFrame:
    """By the delta method, with 95% limits on the logit scale."""
    from scipy.special import expit, logit

    (membership, profile), inference = state.training.data.prior, state.inference
    x, counts = (
        membership.profiles,
        np.bincount(profile, state.counts * state.used, len(membership.profiles)),
    )
    prior, shares = normalise_log(state.parameters.logits @ x.T)[0], counts / counts.sum()
    k, c = state.parameters.logits.shape
    gradient = logit_information(prior, x, shares).reshape(k, c, -1)[:, 0]
    variance = inference.of(inference.information.logits.ravel(), gradient, sandwich).error ** 2
    # With covariates, another sample would have other ones.
    variance += ((prior - (prior @ shares)[:, None]) ** 2 @ shares) / counts.sum()
    estimate, error = proportions(state), np.sqrt(variance)
    margin = normal_quantile(0.95) * error / (estimate * (1 - estimate))
    lower, upper = (expit(logit(estimate) + side * margin) for side in (-1, 1))
    columns = {"estimate": estimate, "error": error, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.Index(state.clusters, name="cluster"))


def prior_at(state: State, at: Mapping[str, Any]) -> Array:
    """π at some membership covariates; the others stand at their reference."""
    rows = state.subjects.rows(state.curves, state.membership.matrix.variables())
    return normalise_log(
        state.parameters.logits @ state.membership.row_at(at, rows, state.counts)[:, None]
    )[0][:, 0]


def sigma(state: ResponseState) -> Array:
    return state.design.scale * np.sqrt(state.reporting.in_design().variance) * np.ones(state.k)


def random_covariance(state: ResponseState) -> tuple[list[str], Array]:
    """The terms in which curves deviate, and G in them, (K, terms, terms)."""
    labels, root = state.reporting.random_effects(state.units)
    return labels, root @ root.mT * np.ones((state.k, 1, 1))


def of_response(state: ResponseState, sandwich: bool) -> dict[str, pd.DataFrame]:
    """All tables that concern one response."""
    found = family_estimates(state, sandwich) | coefficients(state, sandwich)
    if state.design.fixed.whole_terms:
        found["smooth"] = smooth_terms(state, sandwich)
    if checks := state.reporting.checks(_members(state)):
        found["counts"] = (
            pd.DataFrame.from_dict(checks, "index")
            .rename(lambda k: k + 1)
            .rename_axis("cluster")
        )
    return found


def coefficients(state: ResponseState, sandwich: bool) -> dict[str, pd.DataFrame]:
    """The table of each cluster's own coefficients, and that of any common ones."""
    estimate, error = estimates(state), errors(state, sandwich)
    labels, own = state.design.fixed.labels, state.design.layout.n_specific
    index = pd.MultiIndex.from_product(
        [state.fit.clusters, labels[:own]], names=["cluster", "term"]
    )
    found = {"coefficients": wald_table(estimate[:, :own], error[:, :own], index)}
    if own < len(labels):
        index = pd.Index(labels[own:], name="term")
        found["common"] = wald_table(estimate[0, own:], error[0, own:], index)
    ratio = state.reporting.ratio_name.lower().replace(" ", "_")
    for table in found.values() if ratio else []:
        # No variable changes one column of a basis alone, so its ratio would mean nothing.
        of_basis = table.index.get_level_values("term").isin(
            [*state.design.fixed.basis_labels(), *["(Intercept)"] * bool(state.design.event)]
        )
        _add_ratios(table, ratio).loc[of_basis, [ratio, "lower", "upper"]] = np.nan
    return found


def membership(state: State, sandwich: bool) -> pd.DataFrame:
    """The log odds of each cluster against the first, with odds ratios."""
    design, logits, inference = state.membership, state.parameters.logits, state.inference
    to_terms = design.matrix.to_textbook @ design.scaling
    estimate = (logits[1:] - logits[0]) @ to_terms.T
    error = np.array(
        [inference.of(at, to_terms, sandwich).error for at in inference.information.logits[1:]]
    )
    index = pd.MultiIndex.from_product(
        [state.clusters[1:], design.matrix.labels], names=["cluster", "term"]
    )
    return _add_ratios(wald_table(estimate, error, index), "odds_ratio")


def _add_ratios(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The exponentials of the estimates, with 95% limits."""
    margin = normal_quantile(0.95) * table["error"]
    with np.errstate(over="ignore"):
        for column, shift in [(name, 0), ("lower", -margin), ("upper", margin)]:
            table[column] = np.exp(table["estimate"] + shift)
    return table


def _members(state: ResponseState) -> Iterator[Members]:
    """From a sample of the curves."""
    positions, curves = sample_by_cluster(state)
    columns = state.design.columns(state.design.observations(curves))
    _, observed, _, scores = pointwise(state, positions, curves)
    labels, weights = (
        np.repeat(x[positions], curves.lengths) for x in (state.labels, state.counts)
    )
    for k in np.unique(labels[weights > 0]).tolist():
        at = labels == k
        yield Members(k - 1, columns.take(at), observed[at], scores[at], weights[at])


def classification(state: State) -> dict[str, pd.DataFrame]:
    """The table of clusters, and the mean posterior of the curves assigned to each."""
    k, labels = state.parameters.k, state.used_labels
    posterior = state.training.posterior().data
    weights = state.counts
    sizes = np.bincount(labels, weights, k + 1)[1:]
    if not isinstance(posterior, np.ndarray):
        posterior = posterior.compute()
    sums = np.array([np.bincount(labels, each * weights, k + 1)[1:] for each in posterior.T]).T
    prior, index = proportions(state), pd.Index(state.clusters, name="cluster")
    with np.errstate(divide="ignore", invalid="ignore"):
        average = sums / sizes[:, None]
        own = np.diag(average)
        surest = np.nan_to_num(posterior).max(axis=1)
        above = {
            p: np.bincount(labels, weights * (surest > p), k + 1)[1:] / sizes
            for p in (0.7, 0.8, 0.9)
        }
        # Nagin's odds of correct classification; above 5 is taken as adequate.
        odds = own / np.maximum(1 - own, 0) / (prior / (1 - prior))
    columns = {
        "size": np.bincount(state.labels, minlength=k + 1)[1:],
        "proportion": prior,
        "sigma": np.nan if state.subjects.is_joint else sigma(ResponseState(state)),
        "mean_posterior": own,
        "odds_correct": odds,
    }
    return {
        "clusters": pd.DataFrame(columns, index),
        "thresholds": pd.DataFrame(above, index),
        "posterior": pd.DataFrame(average, index.rename("assigned"), index),
    }


def family_estimates(state: ResponseState, sandwich: bool) -> dict[str, pd.DataFrame]:
    """The tables of the family's other parameters, with errors by the delta method.

    "variance" has standard deviations and correlations; "family" has any others. A table's
    `attrs["given"]` lists the rows that were not estimated, and so have no error.
    """
    inference, given = state.inference, []
    found: dict[str, dict[tuple[str, str], dict[str, float]]] = defaultdict(dict)
    for each in state.reporting.estimates(state.units):
        error = inference.of(each.positions, each.gradient, sandwich).error
        row = {
            "sd" if each.table == "variance" else "estimate": each.value,
            "error": float(error) if len(each.positions) else np.nan,
        }
        row |= {f"corr {other}": value for other, value in each.correlations.items()}
        cluster = "all" if each.cluster is None else str(each.cluster + 1)
        found[each.table][cluster, each.label] = row
        given += [] if len(each.positions) else [(cluster, each.label)]
    names = ["cluster", "component"]
    tables = {
        name: pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=names))
        for name, rows in found.items()
    }
    for table in tables.values():
        table.attrs["given"] = given
    return tables


# --- A penalised or large basis as one row of the summary, as in mgcv.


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
