"""Clusters by variables outside the model, corrected for uncertain labels.

The method is Bolck, Croon and Hagenaars's (2004), BCH, in Vermunt's (2010) form with robust
standard errors. With D_ts the chance that a curve of cluster t is labelled s, a curve labelled
s has the weight (D⁻¹)_st in cluster t. Shares that this would take beyond 0 or 1 are those of
maximum likelihood, which are otherwise the same.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData
from fdaclust.design.arrange import Data, as_input
from fdaclust.errors import DataError, ModelError
from fdaclust.results.inference import normal_quantile
from fdaclust.results.render import (
    Paragraph,
    Report,
    Section,
    Table,
    aligned,
    fixed_column,
    fixed_point,
    p_value,
    text_table,
)
from fdaclust.results.state import State
from fdaclust.roles.ids import as_index, value_by_curve

_MOST_LEVELS = 30
_MOST_ITERATIONS = 20_000
_NOTE = (
    "All are corrected for uncertain labels by the BCH method. The errors and "
    "intervals take the fitted model as known."
)


class _Labelling(NamedTuple):
    """The labels of n curves, and how they err."""

    indicators: Array  # of each curve's label, (n, K)
    confusion: Array  # D
    weights: Array  # of each curve in each cluster: its label's row of D⁻¹, (n, K)
    counts: Array  # how much each curve counts, (n,)
    is_survey: bool  # whether those are survey weights, and not frequencies

    def take(self, chosen: Array) -> "_Labelling":
        return self._replace(
            indicators=self.indicators[chosen],
            weights=self.weights[chosen],
            counts=self.counts[chosen],
        )


class _Test(NamedTuple):
    """That all clusters are alike; by default, there is nothing to test."""

    chi2: float = np.nan
    df: int = 0
    p: float = np.nan


def describe(state: State, variables: str | Sequence[str], data: Data | None) -> Report:
    """See `Fit.describe`."""
    names = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables))
    if not names:
        raise DataError(
            "Name at least one variable, as in fit.describe(['age', 'sex'], frame)."
        )
    source = None if data is None else as_input(data)
    labelling = _labelling(state)
    clusters = state.clusters.tolist()

    rows = {}
    tests = {}
    for name in names:
        column = _by_curve(source, name, state)
        seen = column.notna().to_numpy() & (labelling.counts > 0)
        levels, values = _as_numbers(column[seen], name)
        figures, test = _compare_clusters(values, labelling.take(seen))
        tests[name] = [int(seen.sum()), *test]
        for level, by_cluster in zip(levels, figures, strict=True):
            for cluster, row in zip(clusters, by_cluster, strict=True):
                rows[name, level, cluster] = row

    tables = {
        "means": _frame_of_means(rows),
        "tests": pd.DataFrame.from_dict(tests, "index", columns=["n", "chi2", "df", "p"]),
    }
    sections: list[Section] = [[_table_of_means(tables["means"], tables["tests"], clusters)]]
    if len(clusters) > 1:
        sections.append([_table_of_tests(tables["tests"])])
    sections.append([Paragraph(_NOTE)])
    return Report(tables, sections)


# The estimates


def _labelling(state: State) -> _Labelling:
    scored = state.training
    posterior = np.nan_to_num(scored.posterior().values)
    counts = state.used * state.counts
    labels = state.used_labels
    if state.membership.has_covariates:
        # Errors in labels that used the covariates would go with anything related to those.
        # So each curve's own prior gives way to the clusters' sizes.
        log_prior = partial(scored.model.membership.log_prior, logits=state.parameters.logits)
        likelihood = posterior * np.exp(np.minimum(-scored.blocks.collect(log_prior).T, 700))
        sizes = counts @ posterior
        labels = (1 + (likelihood * sizes).argmax(axis=1)) * state.used

    indicators = labels[:, None] == state.clusters
    confusion = (posterior.T * counts) @ indicators
    confusion /= confusion.sum(axis=1, keepdims=True)
    if np.linalg.cond(confusion) > 1e6:
        raise ModelError(
            "Some cluster is the likeliest for no curve, or cannot be told from another, so it "
            "cannot be described. Use a smaller k."
        )
    weights = indicators @ np.linalg.inv(confusion)
    is_survey = state.inference.information.is_survey
    return _Labelling(indicators, confusion, weights, counts, is_survey)


def _compare_clusters(values: Array, labelling: _Labelling) -> tuple[Array, _Test]:
    """From one variable's (n, levels) values: its mean, error and limits, (levels, K, 4)."""
    mean, covariance = _weighted_means(values, labelling)
    errors = np.sqrt(np.maximum(np.diag(covariance), 0)).reshape(mean.shape)
    # What is a billionth of the variable's spread is rounding.
    rounding = 1e-9 * np.ptp(values, axis=0).max() + 1e-14 * np.abs(values).max()
    mean = np.where(np.abs(mean) < rounding, 0, mean)
    errors = np.where(errors < rounding, 0, errors)
    test = _test_of_equality(mean, covariance, rounding)

    if np.isin(values, (0, 1)).all():
        # A number that is 0 or 1 is a share too, of which the other level is left unsaid.
        all_levels = np.c_[values, 1 - values.sum(axis=1)]
        by_label = (all_levels.T * labelling.counts) @ labelling.indicators
        if ((mean < 0) | (mean > 1)).any():
            mean = _likeliest_shares(by_label, labelling.confusion)[:-1]
        lower, upper = _wilson_limits(mean, errors, by_label.sum(axis=0))
    else:
        margin = normal_quantile(0.95) * errors
        lower = mean - margin
        upper = mean + margin
    return np.stack([mean, errors, lower, upper], axis=-1), test


def _weighted_means(values: Array, labelling: _Labelling) -> tuple[Array, Array]:
    """The means, (levels, K), and their covariance; NaN where a cluster has no such curves."""
    counts = labelling.counts
    totals = counts @ labelling.weights
    shares = labelling.weights / np.where(totals > 1e-3, totals, np.nan)
    mean = (values.T * counts) @ shares
    influence = ((values[..., None] - mean) * shares[:, None]).reshape(len(values), -1)
    # A frequency stands for that many curves, whereas a survey weight scales a single one.
    multiplicity = counts**2 if labelling.is_survey else counts
    return mean, (influence.T * multiplicity) @ influence


def _likeliest_shares(by_label: Array, confusion: Array) -> Array:
    """Of each level in each cluster, by EM from the (levels, K) counts by label."""
    by_cluster = np.ones(by_label.shape)
    for _ in range(_MOST_ITERATIONS):
        previous = by_cluster
        expected = np.maximum(previous @ confusion, 1e-300)
        by_cluster = previous * ((by_label / expected) @ confusion.T)
        if np.abs(by_cluster - previous).max() < 1e-10 * by_label.sum():
            break
    return by_cluster / np.where(by_cluster.any(axis=0), by_cluster.sum(axis=0), np.nan)


def _wilson_limits(shares: Array, errors: Array, sizes: Array) -> Array:
    """95% limits, for as many curves as would give these errors if labels were sure."""
    z = normal_quantile(0.95)
    inner = (shares * sizes + 1) / (sizes + 2)  # kept away from 0 and 1
    n = np.minimum(sizes, inner * (1 - inner) / (errors**2 + 1e-300)) + 1e-9
    centre = shares + z**2 / n / 2
    margin = z * np.sqrt(np.maximum(shares * (1 - shares), 0) / n + (z / n / 2) ** 2)
    return np.clip(np.array([centre - margin, centre + margin]) / (1 + z**2 / n), 0, 1)


def _test_of_equality(mean: Array, covariance: Array, rounding: float) -> _Test:
    """Wald's. Shares add up to one, so the differences' rank is the degrees of freedom."""
    from scipy.special import chdtrc

    n_levels, k = mean.shape
    if k == 1 or np.isnan(mean).any():
        return _Test()
    contrasts = np.kron(np.eye(n_levels), np.diff(np.eye(k), axis=0))
    variances, directions = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    varies = variances > max(1e-10 * variances[-1], rounding**2)
    difference = contrasts @ mean.ravel() @ directions
    if np.abs(difference[~varies]).max(initial=0) > max(1e-4 * np.ptp(mean), 10 * rounding):
        chi2 = np.inf  # clusters differ, and do not vary within
    elif varies.any():
        chi2 = float((difference[varies] ** 2 / variances[varies]).sum())
    else:
        return _Test()  # a constant
    df = max(int(varies.sum()), 1)
    return _Test(chi2, df, float(chdtrc(df, chi2)))


# Reading a variable


def _by_curve(
    source: FunctionalData | pd.DataFrame | None, name: str, state: State
) -> pd.Series:
    """Its value for each fitted subject."""
    if source is None and not any(name in each.covariates for each in state.curves):
        raise DataError(f"The fit did not keep {name!r}. Pass a table that has it, as data=.")
    tables = state.curves if source is None else [source]
    remedy = "Describe one value a curve, such as its baseline or its mean."
    column = value_by_curve(tables, state.id, name, remedy).reindex(
        as_index(state.subjects.ids)
    )
    if column.isna().all():
        raise DataError(f"No fitted curve has a value of {name!r}. Check that the ids match.")
    return column


def _as_numbers(column: pd.Series, name: str) -> tuple[list[str], Array]:
    """A number as it is, and anything else as an indicator for each level; (n, levels)."""
    column = column.infer_objects()
    if column.dtype.kind == "m":
        raise DataError(
            f"{name!r} holds durations. Give it a unit, as in column / pd.Timedelta(days=1)."
        )
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float)
        if not np.isfinite(values).all():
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


# The tables


def _frame_of_means(rows: Mapping[tuple[str, str, int], Array]) -> pd.DataFrame:
    # Levels in the order of appearance spare users pandas' warning of an unsorted index.
    factorised = [pd.factorize(pd.Index(keys)) for keys in zip(*rows, strict=True)]
    codes, levels = zip(*factorised, strict=True)
    index = pd.MultiIndex(levels, codes, names=["variable", "level", "cluster"])
    return pd.DataFrame(list(rows.values()), index, ["estimate", "error", "lower", "upper"])


def _table_of_means(means: pd.DataFrame, tests: pd.DataFrame, clusters: list[int]) -> Table:
    names = []
    rows = []
    for (name, level), table in means.groupby(["variable", "level"], sort=False):
        if level:
            names.append(f"{name}: {level}, %")
            rows.append(_shares_with_limits(table))
        else:
            names.append(name)
            rows.append(_means_with_errors(table))
    columns = {f"Cluster {k}": [row[j] for row in rows] for j, k in enumerate(clusters)}
    if len(clusters) == 1:  # no table of tests will count them
        columns["Curves"] = [f"{tests['n'][name]:,}" for name, _, _ in means.index]
    return text_table(
        "Means with standard errors, and shares with 95% intervals", names, columns
    )


def _shares_with_limits(table: pd.DataFrame) -> list[str]:
    percent = [fixed_column(100 * table[name], 1) for name in ("estimate", "lower", "upper")]
    return [f"{share} ({lower}-{upper})" for share, lower, upper in zip(*percent, strict=True)]


def _means_with_errors(table: pd.DataFrame) -> list[str]:
    """With two digits of the smallest error."""
    means = aligned(table["estimate"], 10 * table["error"])
    errors = aligned(table["error"], 10 * table["error"])
    return [f"{mean} ({error})" for mean, error in zip(means, errors, strict=True)]


def _table_of_tests(tests: pd.DataFrame) -> Table:
    columns = {
        "Curves": [f"{n:,}" for n in tests["n"]],
        "Chi.sq": ["Inf" if np.isinf(x) else fixed_point(x, 2) for x in tests["chi2"]],
        "df": list(map(str, tests["df"])),
        "p-value": list(map(p_value, tests["p"])),
    }
    return text_table("Wald tests that all clusters are alike", tests.index, columns)
