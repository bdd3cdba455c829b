"""The summary of a fit, after R's: which of its tables are printed, and in what words.

From the top, it has the overview, facts on the data and the method, the classification, each
response's estimates, the membership model, and footnotes. `tables` computes the numbers.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves.columns import format_time
from fdaclust.design.design import Design
from fdaclust.errors import counted
from fdaclust.results import events, tables
from fdaclust.results.overview import overview
from fdaclust.results.record import Candidate, criteria_table, explain_covariance, format_df
from fdaclust.results.render import (
    Paragraph,
    Report,
    Section,
    Table,
    aligned,
    coefficient_table,
    fixed_column,
    fixed_point,
    p_value,
    text_table,
)
from fdaclust.results.smooth_terms import shown_whole
from fdaclust.results.state import ResponseState, State
from fdaclust.roles.by_curve import Weights

_Frames: TypeAlias = Mapping[str, pd.DataFrame]

_MOST_IN_FULL = 8  # clusters; of more, the text has one table where it would have several
_SINGULAR = 1e-3  # a standard deviation, relative to the noise
_METHODS = {
    "em": "EM",
    "robust": "robust EM",
    "auto": "a search, then EM",
    "robust_then_search": "robust EM, then a search",
}
_FAMILY_TITLES = {"family": "Parameters of the family", "baseline": "Baseline hazard"}
_BETWEEN = "Between curves"
_PRODUCTS = (
    "A smooth term alone is the curve of the first level, tested against a constant. A product "
    "tests that the curves are parallel, and a whole effect that they are the same."
)
_STARS = "Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"


class Summary(Report):
    """A fit's summary: text when printed, HTML in a notebook, and LaTeX on request.

    `tables` holds the unrounded DataFrames: "curves", "criteria", "clusters", "posterior",
    "thresholds", "variance", "coefficients", and where the model has them "replication",
    "proportions", "common", "membership", "smooth", "family", "baseline" and "counts". With
    several responses, those of one are named as in "y: coefficients".

    Examples
    --------
    >>> sleep = fc.datasets.load_sleepstudy()
    >>> fit = fc.regmix("Reaction ~ Days + (Days | Subject)", sleep, k=1)
    >>> fit.summary().tables["coefficients"][["estimate", "error"]].round(2)
                         estimate  error
    cluster term
    1       (Intercept)    251.41   6.63
            Days            10.47   1.50
    """

    def __init__(self, state: State, sandwich: bool) -> None:
        # A sole response is described along with the fit; listed ones get a heading each.
        sole = ResponseState.sole_of(state)
        opening = overview(state)
        frames = {**opening.tables, **_frames_of_partition(state, sandwich)}
        sections = [*opening._sections, *_heading(state, sole)]
        if state.parameters.k > 1:
            sections += _classification(frames)

        notes = []
        is_sigma_shown = sole is not None and state.parameters.k > 1  # in the table of clusters
        for name, response in ResponseState.all_of(state).items():
            of_response = tables.of_response(response, sandwich)
            frames |= {response.table_name(kind): each for kind, each in of_response.items()}
            if sole is None:
                sections.append(_response_heading(name, response))
            sections += _family_parameters(of_response, is_sigma_shown)
            sections += _terms(response, of_response)
            notes += _notes_on_response(response, of_response)

        if "membership" in frames:
            sections += _membership(frames["membership"])
            notes += _notes_on_membership(frames["membership"])
        sections.append(_footnotes(state, sections, notes, sandwich))
        super().__init__(frames, sections)


def _frames_of_partition(state: State, sandwich: bool) -> _Frames:
    final = state.record.final
    frames = {"criteria": criteria_table([final], [state.describe_covariance(final)])}
    frames |= tables.classification(state)
    if final.k > 1:
        frames["proportions"] = tables.proportions_with_errors(state, sandwich)
        if state.membership.has_covariates:
            frames["membership"] = tables.membership(state, sandwich)
    return frames


# The data, the model and the method


def _heading(state: State, sole: ResponseState | None) -> list[Section]:
    record = state.record
    data = _counts(record.final.n, record.n_points - events.count_exits(state))
    if sole:
        data += f"; {_time_range(sole.design)}"
    facts = [Paragraph(data, "Data")]
    if state.weights:
        facts.append(Paragraph(_describe_weights(state.weights), "Weights"))
    if state.registration:
        facts.append(Paragraph(state.registration._describe(), "Aligned"))
    if sole:
        facts += _model_facts(sole, sole.reporting.describe())

    ending = "converged after" if record.converged else "did NOT converge in"
    steps = counted(len(record.objective) - 1, "iteration")
    facts.append(Paragraph(f"{_METHODS[record.algorithm]}; {ending} {steps}", "Method"))
    if record.starts:
        tried, agreeing = record.starts
        text = f"{tried} tried, the best to the end; {agreeing} reached these clusters"
        facts.append(Paragraph(text, "Starts"))
    return [[Paragraph(record.explanation)], facts, [_criteria(record.final)]]


def _response_heading(name: str, state: ResponseState) -> Section:
    if name in ResponseState.events_of(state.fit):
        data = events.describe_counts(state)
    else:
        lengths = state.lengths[state.used]
        data = f"{_counts(len(lengths), int(lengths.sum()))}; {_time_range(state.design)}"
    return [
        Paragraph(state.design.response_label, "Response"),
        Paragraph(data, "Data"),
        *_model_facts(state, state.reporting.describe() or "Gaussian"),
    ]


def _counts(n_curves: int, n_points: int) -> str:
    return f"{counted(n_curves, 'curve')}, {counted(n_points, 'point')}"


def _time_range(design: Design) -> str:
    first, last = map(format_time, design.axis.decode(np.array(design.domain)))
    return f"{design.names.time} from {first} to {last}"


def _describe_weights(weights: Weights) -> str:
    n = len(weights.values)
    if weights.are_frequencies:
        return (
            f"frequencies of {n:,} distinct curves; if they are survey weights, "
            "pass weight_type='survey'"
        )
    return f"survey weights of {n:,} curves; the counts above are effective"


def _model_facts(state: ResponseState, family: str) -> list[Paragraph]:
    design = state.design
    facts = {
        "Time unit": design.axis.describe(),
        "Family": family,
        "Levels": ", ".join(f"{j} = {level}" for j, level in enumerate(design.modelled_levels)),
        "Covariance": explain_covariance(state.component, design, state.k),
    }
    return [Paragraph(text, label) for label, text in facts.items() if text]


def _criteria(final: Candidate) -> Table:
    columns = {
        "logLik": [f"{final.loglik:.2f}"],
        "AIC": [f"{final.aic:.2f}"],
        "BIC": [f"{final.bic:.2f}"],
        "ICL": [f"{final.icl:.2f}"],
        "df": [format_df(final.df)],
    }
    if final.k > 1:
        columns["Relative entropy"] = [f"{final.relative_entropy:.3f}"]
    return text_table("Criteria", [""], columns)


# The partition


def _classification(frames: _Frames) -> list[Section]:
    """The table of clusters; and, unless they are many, two on how sure the labels are."""
    clusters = frames["clusters"]
    posterior = frames["posterior"]
    columns = {
        "Proportion": fixed_column(clusters["proportion"], 3),
        "Std. Error": fixed_column(frames["proportions"]["error"], 3),
    }
    if clusters["sigma"].notna().any():
        columns["Sigma"] = aligned(clusters["sigma"])
    columns["Mean posterior"] = fixed_column(clusters["mean_posterior"], 3)
    above = {f"{p:g}": fixed_column(shares, 3) for p, shares in frames["thresholds"].items()}

    if len(clusters) > _MOST_IN_FULL:
        del columns["Std. Error"]
        columns["Over 0.9"] = above["0.9"]
        columns["Likeliest other"] = _likeliest_other(posterior)
        return [[text_table("Clusters", clusters.index, columns)]]

    odds = clusters["odds_correct"]
    columns["Odds correct"] = ["> 1000" if x > 1000 else fixed_point(x, 1) for x in odds]
    by_cluster = {str(k): fixed_column(posterior[k], 3) for k in posterior}
    return [
        [text_table("Clusters", clusters.index, columns)],
        [text_table("Mean posterior by assigned cluster (rows)", posterior.index, by_cluster)],
        [
            text_table(
                "Share of a cluster's curves with a posterior above", clusters.index, above
            )
        ],
    ]


def _likeliest_other(posterior: pd.DataFrame) -> list[str]:
    """For each cluster, the other with the highest mean posterior, unless that prints as 0."""
    others = posterior.mask(np.eye(len(posterior), dtype=bool)).fillna(0)
    return [
        f"{row.idxmax()} ({row.max():.3f})" if row.max() >= 5e-4 else ""
        for _, row in others.iterrows()
    ]


def _membership(log_odds: pd.DataFrame) -> list[Section]:
    sections: list[Section] = []
    for k, table in log_odds.groupby("cluster"):
        title = f"Log odds of cluster {k} against cluster 1"
        sections.append([coefficient_table(title, table.droplevel("cluster"))])
    return sections


# A response's parameters, other than coefficients


def _family_parameters(frames: _Frames, is_sigma_shown: bool) -> list[Section]:
    sections: list[Section] = []
    if "variance" in frames:
        variance = _without_principal_components(frames["variance"])
        is_sigma_alone = set(variance.index.unique("component")) == {"Residual"}
        if not (is_sigma_alone and is_sigma_shown):
            sections.append([_variance_table(variance)])
    for kind, title in _FAMILY_TITLES.items():
        if kind in frames:
            sections.append([_parameter_table(title, frames[kind])])
    if "counts" in frames:
        sections.append([_checks_of_counts(frames["counts"])])
    return sections


def _without_principal_components(variance: pd.DataFrame) -> pd.DataFrame:
    """Effects that no one named get one row, for how far a curve strays from its cluster's."""
    clusters = variance.index.get_level_values("cluster")
    names = variance.index.get_level_values("component")
    names = names.str.replace(r"^(mode \d+|Deviation)$", _BETWEEN, regex=True)
    if _BETWEEN not in names:
        return variance
    squares = variance[["sd", "error"]] ** 2
    sums = squares.groupby([clusters, names], sort=False).sum(min_count=1)
    sums.loc[pd.IndexSlice[:, _BETWEEN], "error"] = np.nan
    return np.sqrt(sums).query(f"sd > 0 or component != {_BETWEEN!r}")


def _variance_table(variance: pd.DataFrame) -> Table:
    columns = {"Std.Dev.": aligned(variance["sd"], variance["error"])}
    if variance["error"].notna().any():
        is_between = variance.index.get_level_values("component") == _BETWEEN
        columns["Std. Error"] = _error_column(variance, is_blank=is_between)
    for name in variance.columns.drop(["sd", "error"]):
        header = name.replace("corr", "Corr.", 1)
        columns[header] = ["" if np.isnan(x) else f"{x:.2f}" for x in variance[name]]
    return text_table("Variance components", _row_names(variance), columns)


def _parameter_table(title: str, table: pd.DataFrame) -> Table:
    columns = {
        "Estimate": aligned(table["estimate"], table["error"]),
        "Std. Error": _error_column(table, is_blank=_is_given(table)),
    }
    return text_table(title, _row_names(table), columns)


def _checks_of_counts(checks: pd.DataFrame) -> Table:
    columns = {
        "Share of zeros": fixed_column(checks["zeros"], 2),
        "Expected": fixed_column(checks["expected_zeros"], 2),
        "Dispersion": fixed_column(checks["dispersion"], 2),
    }
    return text_table("Checks by cluster (a dispersion near 1 is right)", checks.index, columns)


def _error_column(table: pd.DataFrame, is_blank: Array) -> list[str]:
    return np.where(is_blank, "", aligned(table["error"], table["error"])).tolist()


def _is_given(table: pd.DataFrame) -> Array:
    """Which rows were not estimated."""
    return table.index.isin(table.attrs["given"])


def _row_names(table: pd.DataFrame) -> list[str]:
    is_by_cluster = len(table.index.unique("cluster")) > 1
    return [f"{k}: {name}" if is_by_cluster and k != "all" else name for k, name in table.index]


# A response's smooth terms and coefficients


def _terms(state: ResponseState, frames: _Frames) -> list[Section]:
    sections: list[Section] = []
    if "smooth" in frames:
        sections.append(_smooth_terms(state, frames["smooth"]))

    hidden = _hidden_terms(state, frames["coefficients"])
    specific = frames["coefficients"].drop(hidden, level="term", errors="ignore")
    if state.k > _MOST_IN_FULL and len(specific):
        specific = specific.set_axis([f"{k}: {term}" for k, term in specific.index])
        sections.append([coefficient_table("Coefficients by cluster", specific)])
    else:
        for k, table in specific.groupby("cluster"):
            title = f"Coefficients of cluster {k}" if state.k > 1 else "Coefficients"
            sections.append([coefficient_table(title, table.droplevel("cluster"))])

    if "common" in frames:
        common = frames["common"].drop(hidden, errors="ignore")
        if len(common):
            sections.append([coefficient_table("Coefficients common to all clusters", common)])
    return sections


def _smooth_terms(state: ResponseState, table: pd.DataFrame) -> Section:
    names = [term if state.k == 1 else f"{k}: {term}" for k, term in table.index]
    columns = {
        "Effective df": fixed_column(table["edf"], 1),
        "Functions": list(map(str, table["size"])),
        "Chi.sq": fixed_column(table["chi2"], 1),
        "p-value": list(map(p_value, table["p"])),
    }
    fixed = state.design.fixed
    has_products = len(shown_whole(fixed)) > len(fixed.whole_terms)
    if has_products:
        return [text_table("Smooth terms", names, columns), Paragraph(_PRODUCTS)]
    return [text_table("Smooth terms, each tested against a constant", names, columns)]


def _hidden_terms(state: ResponseState, coefficients: pd.DataFrame) -> list[str]:
    """No one reads a large basis's coefficients; `tables` and `params` keep them."""
    fixed = state.design.fixed
    hidden = [fixed.labels[i] for term in shown_whole(fixed) for i in term.columns]
    remaining = set(coefficients.index.unique("term")) - set(hidden)
    if hidden and remaining == {"(Intercept)"}:
        hidden.append("(Intercept)")  # alone, it is only the curve's value at one end
    return hidden + events.baseline_terms(state)


# Footnotes


def _footnotes(
    state: State, sections: list[Section], on_estimates: list[str], sandwich: bool
) -> Section:
    """Stars and standard errors are explained only if some table above shows them."""
    shown = [part for section in sections for part in section if isinstance(part, Table)]
    headers = {header for table in shown for header in table.headers}
    notes = []
    if "z value" in headers:
        notes.append(_STARS)
    if headers & {"Std. Error", "p-value"}:
        notes.append(_explain_errors(state, sandwich))
    if state.registration:
        notes.append(
            "Times are the aligned ones. The errors and criteria take the warps as known."
        )
    notes += dict.fromkeys(on_estimates)  # once, though several responses may have one
    notes += [f"Note: {note}" for note in state.record.notes]
    return [Paragraph(note) for note in notes]


def _explain_errors(state: State, sandwich: bool) -> str:
    if state.inference.is_robust(sandwich):
        source = "are robust, with each curve as one unit"
    else:
        source = "come from the observed information"
    given = "K and the cuts between slices" if state.slices else "K"
    return f"Standard errors {source}. They take {given} as known."


def _notes_on_response(state: ResponseState, frames: _Frames) -> list[str]:
    notes = []
    if _has_unidentified(frames):
        notes.append("NA: the data do not identify this parameter.")
        notes += state.reporting.why_unidentified
    notes += events.notes_on_hazard(state)
    if "variance" in frames and _is_singular(frames["variance"]["sd"]):
        notes.append("A variance component is zero (a singular fit); a simpler one would do.")
    notes += state.reporting.footnotes
    return notes


def _notes_on_membership(log_odds: pd.DataFrame) -> list[str]:
    if log_odds["error"].notna().all():
        return []
    return [
        "NA: the data do not identify these odds. A covariate may separate the clusters "
        "perfectly, which makes its odds infinite. Cross-tabulate it with the labels, "
        "and merge rare levels."
    ]


def _has_unidentified(frames: _Frames) -> bool:
    """Whether some parameter was estimated, and yet has no standard error."""
    errors = []
    for kind, table in frames.items():
        if kind in ("coefficients", "common"):
            errors.append(table["error"])
        elif kind in ("variance", "family", "baseline"):
            errors.append(table["error"][~_is_given(table)])
    return any(each.isna().any() for each in errors)


def _is_singular(sd: pd.Series) -> bool:
    """Whether a standard deviation is all but 0, beside that of any noise, which comes last."""
    has_noise = "Residual" in sd.index.unique("component")
    unit = sd.groupby("cluster").transform("last") if has_noise else 1
    return bool((sd < _SINGULAR * unit).any())
