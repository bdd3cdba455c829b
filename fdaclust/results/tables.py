"""The tables of a summary, as DataFrames."""

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.results.inference import normal_quantile, wald_table
from fdaclust.results.state import State


def estimates(state: State) -> Array:
    """The coefficients of the user's terms, (K, terms)."""
    design = state.design
    return design.in_units(state.parameters.components.mean) @ design.to_coefficients.T


def errors(state: State, sandwich: bool) -> Array:
    """Their standard errors."""
    rows = state.design.frame.scale * state.design.to_coefficients
    clusters = range(state.parameters.k)
    return np.array([state.inference.of_mean(k, rows, sandwich).error for k in clusters])


def proportions(state: State) -> Array:
    """π; with membership covariates, its average over the curves."""
    logits = state.parameters.logits
    weights = np.exp(logits[:, 0]) if logits.shape[1] == 1 else np.array(state.record.sizes)
    return weights / weights.sum()


def sigma(state: State) -> Array:
    variance = state.parameters.components.variance * np.ones(state.parameters.k)
    return state.design.frame.scale * np.sqrt(variance)


def random_covariance(state: State) -> tuple[list[str], Array]:
    """The terms in which curves deviate, and G in them, (K, terms, terms)."""
    labels, to_terms = state.design.to_random_effects
    loadings = state.design.frame.scale * to_terms @ state.parameters.components.loadings
    return labels, loadings @ loadings.mT * np.ones((state.parameters.k, 1, 1))


def coefficients(state: State, sandwich: bool) -> dict[str, pd.DataFrame]:
    """The table of each cluster's own coefficients, and that of any common ones."""
    estimate, error = estimates(state), errors(state, sandwich)
    labels, own = state.design.fixed.labels, state.design.layout.n_specific
    index = pd.MultiIndex.from_product(
        [state.clusters, labels[:own]], names=["cluster", "term"]
    )
    found = {"coefficients": wald_table(estimate[:, :own], error[:, :own], index)}
    if own < len(labels):
        index = pd.Index(labels[own:], name="term")
        found["common"] = wald_table(estimate[0, own:], error[0, own:], index)
    return found


def membership(state: State, sandwich: bool) -> pd.DataFrame:
    """The log odds of each cluster against the first, with odds ratios."""
    design, logits, inference = state.design, state.parameters.logits, state.inference
    to_terms = design.membership.to_textbook @ design.membership_scaling
    estimate = (logits[1:] - logits[0]) @ to_terms.T
    error = np.array(
        [
            inference.spread(at, to_terms, sandwich).error
            for at in inference.positions.logits[1:]
        ]
    )
    index = pd.MultiIndex.from_product(
        [state.clusters[1:], design.membership.labels], names=["cluster", "term"]
    )
    table = wald_table(estimate, error, index)
    margin = normal_quantile(0.95) * table["error"]
    with np.errstate(over="ignore"):
        for name, shift in [("odds_ratio", 0), ("lower", -margin), ("upper", margin)]:
            table[name] = np.exp(table["estimate"] + shift)
    return table


def classification(state: State) -> dict[str, pd.DataFrame]:
    """The table of clusters, and the mean posterior of the curves assigned to each."""
    k, labels = state.parameters.k, state.used_labels
    posterior = state.training.posterior().data
    sizes = np.bincount(labels, minlength=k + 1)[1:]
    if not isinstance(posterior, np.ndarray):
        posterior = posterior.compute()
    sums = np.array([np.bincount(labels, each, k + 1)[1:] for each in posterior.T]).T
    prior, index = proportions(state), pd.Index(state.clusters, name="cluster")
    with np.errstate(divide="ignore", invalid="ignore"):
        average = sums / sizes[:, None]
        own = np.diag(average)
        # Nagin's odds of correct classification; above 5 is taken as adequate.
        odds = own / np.maximum(1 - own, 0) / (prior / (1 - prior))
    columns = {
        "size": sizes,
        "proportion": prior,
        "sigma": sigma(state),
        "mean_posterior": own,
        "odds_correct": odds,
    }
    return {
        "clusters": pd.DataFrame(columns, index),
        "posterior": pd.DataFrame(average, index.rename("assigned"), index),
    }


def variance_components(state: State, sandwich: bool) -> pd.DataFrame:
    """Standard deviations with their errors, and the correlations of named effects.

    A learned G is given by its principal modes, as root mean squares over time.
    """
    design, inference = state.design, state.inference
    scale, variance = design.frame.scale, state.parameters.components.variance
    rows = {}
    for group, (axes, loadings) in enumerate(zip(*inference.chart.axes, strict=True)):
        name = "all" if len(variance) < state.parameters.k else str(group + 1)
        if len(design.random):
            labels, to_terms = design.to_random_effects
        else:
            labels = [f"mode {j + 1}" for j in range(loadings.shape[1])]
            m = state.record.n_points / state.record.final.n
            to_terms = axes[:, : len(labels)].T / np.sqrt(m)
        effects = scale * to_terms @ loadings
        sd = np.linalg.norm(effects, axis=1)
        units = effects / (sd[:, None] + 1e-300)
        slope = scale * units[:, :, None] * (to_terms @ axes)[:, None]
        at = inference.positions.loadings[group].ravel()
        error = inference.spread(at, slope.reshape(len(sd), len(at)), sandwich).error
        for j, label in enumerate(labels):
            rows[name, label] = {"sd": sd[j], "error": error[j]}
            for i in range(j if len(design.random) else 0):
                rows[name, label][f"corr {labels[i]}"] = units[j] @ units[i]
        root = np.sqrt(variance[group])
        at, slope = (inference.positions.variance[[group]], np.array([scale / (2 * root)]))
        noise = float(inference.spread(at, slope, sandwich).error)
        rows[name, "Residual"] = {"sd": scale * root, "error": noise}
    index = pd.MultiIndex.from_tuples(rows, names=["cluster", "component"])
    return pd.DataFrame(list(rows.values()), index)
