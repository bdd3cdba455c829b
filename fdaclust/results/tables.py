"""A fit's estimates in the user's terms, as arrays and as the DataFrames of a summary.

Nothing here is rounded or worded; `summary` does that.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.core.linalg import normalise_log
from fdaclust.core.mixture import logit_information
from fdaclust.core.results import Members
from fdaclust.results.events import baseline_terms
from fdaclust.results.inference import normal_quantile, wald_table
from fdaclust.results.prediction import Settings, pointwise, sample_by_cluster
from fdaclust.results.smooth_terms import smooth_terms
from fdaclust.results.state import ResponseState, State

_THRESHOLDS = (0.7, 0.8, 0.9)  # of the posterior


# The partition


def classification(state: State) -> dict[str, pd.DataFrame]:
    """The table of clusters, and how sure the labels of the curves assigned to each are."""
    k = state.parameters.k
    labels = state.used_labels
    weights = state.counts

    def sum_by_label(values: Array) -> Array:
        return np.bincount(labels, values, k + 1)[1:]

    posterior = state.training.posterior().values
    largest = np.nan_to_num(posterior).max(axis=1)
    prior = proportions(state)
    sizes = sum_by_label(weights)
    sums = np.array([sum_by_label(column * weights) for column in posterior.T]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_posterior = sums / sizes[:, None]  # by assigned cluster, then by cluster
        correct = np.diag(mean_posterior)
        above = {p: sum_by_label(weights * (largest > p)) / sizes for p in _THRESHOLDS}
        # Nagin's odds of correct classification; above 5 is taken as adequate.
        odds = correct / np.maximum(1 - correct, 0) / (prior / (1 - prior))

    sole = ResponseState.sole_of(state)
    columns = {
        "size": np.bincount(state.labels, minlength=k + 1)[1:],
        "proportion": prior,
        "sigma": sigma(sole) if sole else np.nan,
        "mean_posterior": correct,
        "odds_correct": odds,
    }
    index = pd.Index(state.clusters, name="cluster")
    return {
        "clusters": pd.DataFrame(columns, index),
        "thresholds": pd.DataFrame(above, index),
        "posterior": pd.DataFrame(mean_posterior, index.rename("assigned"), index),
    }


def proportions(state: State) -> Array:
    """π; with membership covariates, its average over the curves."""
    logits = state.parameters.logits
    is_constant = logits.shape[1] == 1
    weights = np.exp(logits[:, 0]) if is_constant else np.array(state.record.sizes)
    return weights / weights.sum()


def proportions_with_errors(state: State, sandwich: bool) -> pd.DataFrame:
    """By the delta method, with 95% limits on the logit scale."""
    from scipy.special import expit, logit

    estimate = proportions(state)
    error = np.sqrt(_variance_of_proportions(state, sandwich))
    margin = normal_quantile(0.95) * error / (estimate * (1 - estimate))
    columns = {
        "estimate": estimate,
        "error": error,
        "lower": expit(logit(estimate) - margin),
        "upper": expit(logit(estimate) + margin),
    }
    return pd.DataFrame(columns, pd.Index(state.clusters, name="cluster"))


def _variance_of_proportions(state: State, sandwich: bool) -> Array:
    logits = state.parameters.logits
    inference = state.inference
    # A profile is a row of the membership covariates, which some of the curves share.
    model, profile_of_curve = state.training.data.prior
    profiles = model.profiles
    counts = np.bincount(profile_of_curve, state.counts * state.used, len(profiles))
    shares = counts / counts.sum()
    prior, *_ = normalise_log(logits @ profiles.T)

    # The intercepts' rows of the information are the gradient of the average prior.
    gradient = logit_information(prior, profiles, shares).reshape(*logits.shape, -1)[:, 0]
    positions = inference.information.logits.ravel()
    from_logits = inference.of(positions, gradient, sandwich).error ** 2
    # With covariates, another sample would have other ones.
    from_covariates = ((prior - (prior @ shares)[:, None]) ** 2 @ shares) / counts.sum()
    return from_logits + from_covariates


def prior_at(state: State, at: Settings) -> Array:
    """π at some membership covariates; the others stand at their reference."""
    rows = state.subjects.rows(state.curves, state.membership.matrix.variables())
    profile = state.membership.row_at(at, rows, state.counts)
    prior, *_ = normalise_log(state.parameters.logits @ profile[:, None])
    return prior[:, 0]


def membership(state: State, sandwich: bool) -> pd.DataFrame:
    """The log odds of each cluster against the first, with odds ratios."""
    design = state.membership
    logits = state.parameters.logits
    inference = state.inference
    to_terms = design.matrix.to_textbook @ design.scaling
    estimate = (logits[1:] - logits[0]) @ to_terms.T
    positions = inference.information.logits[1:]
    error = np.array([inference.of(each, to_terms, sandwich).error for each in positions])
    index = pd.MultiIndex.from_product(
        [state.clusters[1:], design.matrix.labels], names=["cluster", "term"]
    )
    table = wald_table(estimate, error, index)
    _add_ratios(table, "odds_ratio")
    return table


# One response: arrays


def estimates(state: ResponseState) -> Array:
    """The coefficients of the user's terms, (K, terms)."""
    design = state.design
    return design.in_units(state.reporting.in_design().mean) @ design.to_coefficients.T


def errors(state: ResponseState, sandwich: bool) -> Array:
    """Their standard errors."""
    rows = state.design.scale * state.design.to_coefficients
    return np.array([state.inference.of_mean(k, rows, sandwich).error for k in range(state.k)])


def sigma(state: ResponseState) -> Array:
    """The standard deviation of the noise, (K,), even if the clusters share it."""
    return state.design.scale * np.sqrt(state.reporting.in_design().variance) * np.ones(state.k)


def random_covariance(state: ResponseState) -> tuple[list[str], Array]:
    """The terms of the random effects, and their covariance G, (K, terms, terms)."""
    terms, root = state.reporting.random_effects(state.units)
    return terms, root @ root.mT * np.ones((state.k, 1, 1))


# One response: tables


def of_response(state: ResponseState, sandwich: bool) -> dict[str, pd.DataFrame]:
    """All tables that concern one response."""
    tables = _family_estimates(state, sandwich) | _coefficients(state, sandwich)
    if state.design.fixed.whole_terms:
        tables["smooth"] = smooth_terms(state, sandwich)
    checks = state.reporting.checks(_members(state))
    if checks:
        by_cluster = {k + 1: figures for k, figures in checks.items()}
        tables["counts"] = pd.DataFrame.from_dict(by_cluster, "index").rename_axis("cluster")
    return tables


def _coefficients(state: ResponseState, sandwich: bool) -> dict[str, pd.DataFrame]:
    """The table of each cluster's own coefficients, and that of any common ones."""
    estimate = estimates(state)
    error = errors(state, sandwich)
    terms = state.design.fixed.labels
    n_specific = state.design.layout.n_specific

    index = pd.MultiIndex.from_product(
        [state.fit.clusters, terms[:n_specific]], names=["cluster", "term"]
    )
    tables = {
        "coefficients": wald_table(estimate[:, :n_specific], error[:, :n_specific], index)
    }
    if n_specific < len(terms):
        index = pd.Index(terms[n_specific:], name="term")
        tables["common"] = wald_table(estimate[0, n_specific:], error[0, n_specific:], index)

    ratio = state.reporting.ratio_name.lower().replace(" ", "_")
    if ratio:
        # No variable changes one column of a basis alone, so its ratio would mean nothing.
        without_ratio = [*state.design.fixed.basis_labels(), *baseline_terms(state)]
        for table in tables.values():
            _add_ratios(table, ratio)
            is_meaningless = table.index.get_level_values("term").isin(without_ratio)
            table.loc[is_meaningless, [ratio, "lower", "upper"]] = np.nan
    return tables


def _add_ratios(table: pd.DataFrame, name: str) -> None:
    """Add columns for the exponentials of the estimates, with 95% limits."""
    margin = normal_quantile(0.95) * table["error"]
    with np.errstate(over="ignore"):
        table[name] = np.exp(table["estimate"])
        table["lower"] = np.exp(table["estimate"] - margin)
        table["upper"] = np.exp(table["estimate"] + margin)


def _family_estimates(state: ResponseState, sandwich: bool) -> dict[str, pd.DataFrame]:
    """The tables of the family's other parameters, with errors by the delta method.

    "variance" has standard deviations and correlations; "family" has any others. A table's
    `attrs["given"]` lists the rows that were not estimated, and so have no error.
    """
    rows_by_table: dict[str, dict[tuple[str, str], dict[str, float]]] = defaultdict(dict)
    given = []
    for estimate in state.reporting.estimates(state.units):
        cluster = "all" if estimate.cluster is None else str(estimate.cluster + 1)
        if len(estimate.positions):
            variance = state.inference.of(estimate.positions, estimate.gradient, sandwich)
            error = float(variance.error)
        else:
            error = np.nan
            given.append((cluster, estimate.label))
        value_name = "sd" if estimate.table == "variance" else "estimate"
        row = {value_name: estimate.value, "error": error}
        row |= {f"corr {other}": value for other, value in estimate.correlations.items()}
        rows_by_table[estimate.table][cluster, estimate.label] = row

    tables = {}
    for name, rows in rows_by_table.items():
        index = pd.MultiIndex.from_tuples(rows, names=["cluster", "component"])
        tables[name] = pd.DataFrame(list(rows.values()), index)
        tables[name].attrs["given"] = given
    return tables


def _members(state: ResponseState) -> Iterator[Members]:
    """Each cluster's points in a sample of the curves, computed only if a family asks."""
    positions, curves = sample_by_cluster(state)
    columns = state.design.columns(state.design.observations(curves))
    points = pointwise(state, positions, curves)
    labels = np.repeat(state.labels[positions], curves.lengths)
    weights = np.repeat(state.counts[positions], curves.lengths)
    for label in np.unique(labels[weights > 0]).tolist():
        at = labels == label
        yield Members(
            label - 1,
            columns.take(at),
            points.observed[at],
            points.normal_scores[at],
            weights[at],
        )
