"""Clusters by variables outside the model, corrected for uncertain labels.

The method is Bolck, Croon and Hagenaars's (2004), in Vermunt's (2010) form with sandwich
errors. With D_ts the chance that a curve of cluster t is labelled s, a curve labelled s has the
weight (D⁻¹)_st in cluster t. Shares that this would take beyond 0 or 1 are those of maximum
likelihood, which are otherwise the same.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData
from fdaclust.design.arrange import as_input
from fdaclust.errors import DataError, ModelError
from fdaclust.results.inference import normal_quantile
from fdaclust.results.render import Paragraph, Report, aligned, fixed_point, p_value, text_table
from fdaclust.results.state import State
from fdaclust.roles.ids import as_index, value_by_curve

_MOST_LEVELS = 30
_MOST_ITERATIONS = 20_000


def describe(state: State, variables: str | Sequence[str], data: Any) -> Report:
    names = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables))
    if not names:
        raise DataError(
            "Name at least one variable, as in fit.describe(['age', 'sex'], frame)."
        )
    source = None if data is None else as_input(data)
    labelled, confusion, counts = _labelling(state)
    shares = labelled @ np.linalg.inv(confusion)
    power = 1 + state.inference.information.is_survey
    means, tests = {}, {}
    for name in names:
        column = _by_curve(source, name, state)
        seen = column.notna().to_numpy() & (counts > 0)
        levels, z = _as_numbers(column[seen], name)
        mean, covariance = _weighted_means(z, shares[seen], counts[seen], power)
        # What is a billionth of the variable's spread is rounding.
        noise = 1e-9 * np.ptp(z, axis=0).max() + 1e-14 * np.abs(z).max()
        errors = np.sqrt(np.maximum(np.diag(covariance), 0)).reshape(mean.shape)
        mean, errors = (np.where(np.abs(each) < noise, 0, each) for each in (mean, errors))
        tests[name] = [int(seen.sum()), *_test_of_equality(mean, covariance, noise)]
        limits = mean + np.multiply.outer([-1, 1], normal_quantile(0.95) * errors)
        if np.isin(z, (0, 1)).all():
            # A number that is 0 or 1 is a share too, of which the other level is left unsaid.
            table = (np.c_[z, 1 - z.sum(axis=1)].T * counts[seen]) @ labelled[seen]
            if ((mean < 0) | (mean > 1)).any():
                mean = _likeliest_shares(table, confusion)[:-1]
            limits = _wilson(mean, errors, table.sum(axis=0))
        for level, *rows in zip(levels, mean, errors, *limits, strict=True):
            for cluster, *found in zip(state.clusters.tolist(), *rows, strict=True):
                means[name, level, cluster] = found
    # Levels in the order of appearance spare users pandas' warning of an unsorted index.
    codes, keys = zip(
        *(pd.factorize(pd.Index(each)) for each in zip(*means, strict=True)), strict=True
    )
    index = pd.MultiIndex(keys, codes, names=["variable", "level", "cluster"])
    found_tables = {
        "means": pd.DataFrame(
            list(means.values()), index, ["estimate", "error", "lower", "upper"]
        ),
        "tests": pd.DataFrame.from_dict(tests, "index", columns=["n", "chi2", "df", "p"]),
    }
    return Report(found_tables, _sections(found_tables, state.clusters.tolist()))


def _labelling(state: State) -> tuple[Array, Array, Array]:
    """Each curve's label as indicators, (n, K); D; and how much each curve counts, (n,)."""
    scored, labels = state.training, state.used_labels
    posterior = np.nan_to_num(scored.posterior().values)
    counts = state.used * state.counts
    if state.membership.has_covariates:
        # Errors in labels that used the covariates would go with anything related to those.
        prior = partial(scored.model.membership.log_prior, logits=state.parameters.logits)
        likelihood = posterior * np.exp(np.minimum(-scored.blocks.collect(prior).T, 700))
        labels = (1 + (likelihood * (counts @ posterior)).argmax(axis=1)) * state.used
    labelled = labels[:, None] == state.clusters
    confusion = (posterior.T * counts) @ labelled
    confusion /= confusion.sum(axis=1, keepdims=True)
    if np.linalg.cond(confusion) > 1e6:
        raise ModelError(
            "Some cluster is the likeliest for no curve, or cannot be told from another, so it "
            "cannot be described. Use a smaller k."
        )
    return labelled, confusion, counts


def _by_curve(
    source: FunctionalData | pd.DataFrame | None, name: str, state: State
) -> pd.Series:
    if source is None and not any(name in each.covariates for each in state.curves):
        raise DataError(f"The fit did not keep {name!r}. Pass a table that has it, as data=.")
    remedy = "Describe one value a curve, such as its baseline or its mean."
    found = value_by_curve(state.curves if source is None else [source], state.id, name, remedy)
    if (found := found.reindex(as_index(state.subjects.ids))).isna().all():
        raise DataError(f"No fitted curve has a value of {name!r}. Check that the ids match.")
    return found


def _as_numbers(column: pd.Series, name: str) -> tuple[list[str], Array]:
    """A number as it is, and anything else as an indicator for each level; (n, levels)."""
    column = column.infer_objects()
    if column.dtype.kind == "m":
        raise DataError(
            f"{name!r} holds durations. Give it a unit, as in column / pd.Timedelta(days=1)."
        )
    if column.dtype.kind in "iuf":
        if not np.isfinite(values := column.to_numpy(float)).all():
            raise DataError(
                f"{name!r} has infinite values. Correct them, or make them missing."
            )
        return [""], values[:, None]
    factor = pd.Categorical(column).remove_unused_categories()
    if len(factor.categories) > _MOST_LEVELS:
        raise DataError(
            f"{name!r} has {len(factor.categories):,} levels. Convert it to numbers, or merge "
            f"them into at most {_MOST_LEVELS}."
        )
    return list(map(str, factor.categories)), np.eye(len(factor.categories))[factor.codes]


def _weighted_means(z: Array, shares: Array, counts: Array, power: int) -> tuple[Array, Array]:
    """The means, (levels, K), and their covariance; NaN where a cluster has no such curves."""
    totals = counts @ shares
    shares = shares / np.where(totals > 1e-3, totals, np.nan)
    mean = (z.T * counts) @ shares
    influence = ((z[..., None] - mean) * shares[:, None]).reshape(len(z), -1)
    return mean, (influence.T * counts**power) @ influence


def _likeliest_shares(table: Array, confusion: Array) -> Array:
    """Of each level in each cluster, by EM from the (levels, K) counts by label."""
    joint = np.ones(table.shape)
    for _ in range(_MOST_ITERATIONS):
        before, joint = (
            joint,
            joint * ((table / np.maximum(joint @ confusion, 1e-300)) @ confusion.T),
        )
        if np.abs(joint - before).max() < 1e-10 * table.sum():
            break
    return joint / np.where(joint.any(axis=0), joint.sum(axis=0), np.nan)


def _wilson(shares: Array, errors: Array, sizes: Array) -> Array:
    """95% limits, for as many curves as would give these errors if labels were sure."""
    z, inner = normal_quantile(0.95), (shares * sizes + 1) / (sizes + 2)
    n = np.minimum(sizes, inner * (1 - inner) / (errors**2 + 1e-300)) + 1e-9
    half = z * np.sqrt(np.maximum(shares * (1 - shares), 0) / n + (z / n / 2) ** 2)
    return np.clip(
        (shares + z**2 / n / 2 + np.multiply.outer([-1, 1], half)) / (1 + z**2 / n), 0, 1
    )


def _test_of_equality(mean: Array, covariance: Array, noise: float) -> tuple[float, int, float]:
    """Wald's. Shares add up to one, so the differences' rank is the degrees of freedom."""
    from scipy.special import chdtrc

    contrasts = np.kron(np.eye(len(mean)), np.diff(np.eye(mean.shape[1]), axis=0))
    if not contrasts.size or np.isnan(mean).any():
        return np.nan, 0, np.nan
    values, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    kept = values > max(1e-10 * values[-1], noise**2)
    difference = contrasts @ mean.ravel() @ vectors
    chi2 = float((difference[kept] ** 2 / values[kept]).sum())
    if np.abs(difference[~kept]).max(initial=0) > max(1e-4 * np.ptp(mean), 10 * noise):
        chi2 = np.inf  # clusters differ, and do not vary within
    elif not kept.any():
        return np.nan, 0, np.nan  # a constant
    df = max(int(kept.sum()), 1)
    return chi2, df, float(chdtrc(df, chi2))


def _sections(found: dict[str, pd.DataFrame], clusters: list[int]) -> list[Any]:
    names, rows, tests = [], [], found["tests"]
    for (name, level), table in found["means"].groupby(["variable", "level"], sort=False):
        names.append(f"{name}: {level}, %" if level else name)
        if level:
            parts = (
                [fixed_point(100 * x, 1) for x in table[n]]
                for n in ("estimate", "lower", "upper")
            )
            rows.append([f"{a} ({b}-{c})" for a, b, c in zip(*parts, strict=True)])
        else:
            parts = (aligned(table[n], 10 * table["error"]) for n in ("estimate", "error"))
            rows.append([f"{a} ({b})" for a, b in zip(*parts, strict=True)])
    cells = {f"Cluster {k}": [row[j] for row in rows] for j, k in enumerate(clusters)}
    if len(clusters) == 1:
        cells["Curves"] = [f"{tests['n'][name]:,}" for name, _, _ in found["means"].index]
    results = {
        "Curves": [f"{n:,}" for n in tests["n"]],
        "Chi.sq": ["Inf" if np.isinf(x) else fixed_point(x, 2) for x in tests["chi2"]],
        "df": list(map(str, tests["df"])),
        "p-value": list(map(p_value, tests["p"])),
    }
    note = (
        "All are corrected for uncertain labels by the BCH method. The errors and "
        "intervals take the fitted model as known."
    )
    return [
        [text_table("Means with standard errors, and shares with 95% intervals", names, cells)],
        [text_table("Wald tests that all clusters are alike", tests.index, results)]
        * (len(clusters) > 1),
        [Paragraph(note)],
    ]
