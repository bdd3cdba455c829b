"""The summary of a fit, after R's."""

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves.columns import format_time
from fdaclust.design.arrange import event_times
from fdaclust.errors import counted
from fdaclust.results import tables
from fdaclust.results.overview import overview
from fdaclust.results.record import criteria_table, explain_covariance, format_df
from fdaclust.results.render import (
    Paragraph,
    Report,
    Section,
    Table,
    aligned,
    coefficient_table,
    fixed_point,
    p_value,
    text_table,
)
from fdaclust.results.state import ResponseState, State
from fdaclust.results.tables import shown_whole

_METHODS = {
    "em": "EM",
    "robust": "robust EM",
    "auto": "a search, then EM",
    "robust_then_search": "robust EM, then a search",
}
_MOST_IN_FULL = 8  # clusters; of more, the text has one table where it would have several
_BETWEEN = "Between curves"
_SINGULAR = 1e-3  # a standard deviation, relative to the noise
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
        final = state.record.final
        covariance = state.describe_covariance(final)
        opening = overview(state)
        found = {
            **opening.tables,
            "criteria": criteria_table([final], [covariance]),
            **tables.classification(state),
        }
        if final.k > 1:
            found["proportions"] = tables.proportions_with_errors(state, sandwich)
        if state.membership.has_covariates and final.k > 1:
            found["membership"] = tables.membership(state, sandwich)
        sections = [*opening._sections, *_heading(state), *_classification(state, found)]
        notes = []
        for name, each in ResponseState.all_of(state).items():
            name = name if state.subjects.is_joint else ""
            own = tables.of_response(each, sandwich)
            found |= {f"{name}: {key}" if name else key: table for key, table in own.items()}
            sections += [_response_heading(each)] if name else []
            sections += _components(each, own) + _estimates(each, own)
            notes += _notes_on_response(each, own)
        sections += _membership(found)
        headers = {h for s in sections for p in s if isinstance(p, Table) for h in p.headers}
        sections.append(_footnotes(state, found, notes, sandwich, headers))
        super().__init__(found, sections)


def _heading(state: State) -> list[Section]:
    record, final = state.record, state.record.final
    only = None if state.subjects.is_joint else ResponseState(state)
    events = [each for each in ResponseState.all_of(state).values() if each.design.event]
    exits = round(sum(float(each.counts @ each.used) for each in events))
    data = _extent(final.n, record.n_points - exits, only)
    ending = "converged after" if record.converged else "did NOT converge in"
    steps = counted(len(record.objective) - 1, "iteration")
    facts = [Paragraph(data, "Data")]
    if state.weights:
        n = len(state.counts)
        meaning = (
            f"frequencies of {n:,} distinct curves; if they are survey weights, "
            "pass weight_type='survey'"
            if state.weights.are_frequencies
            else f"survey weights of {n:,} curves; the counts above are effective"
        )
        facts.append(Paragraph(meaning, "Weights"))
    if state.registration:
        facts.append(Paragraph(state.registration._describe(), "Aligned"))
    facts += _model_facts(only, only.reporting.describe()) if only else []
    facts += [
        Paragraph(f"{_METHODS[record.algorithm]}; {ending} {steps}", "Method"),
    ]
    if record.starts:
        tried, agreeing = record.starts
        facts.append(
            Paragraph(
                f"{tried} tried, the best to the end; {agreeing} reached these clusters",
                "Starts",
            )
        )
    figures = [f"{x:.2f}" for x in (final.loglik, final.aic, final.bic, final.icl)]
    headers = ["", "logLik", "AIC", "BIC", "ICL", "df", "Relative entropy"]
    row = ["", *figures, format_df(final.df), f"{final.relative_entropy:.3f}"]
    kept = slice(None if final.k > 1 else -1)
    return [
        [Paragraph(record.explanation)],
        facts,
        [Table("Criteria", headers[kept], [row[kept]])],
    ]


def _extent(n: int, n_points: int, response: ResponseState | None) -> str:
    counts = f"{counted(n, 'curve')}, {counted(n_points, 'point')}"
    if response is None:
        return counts
    design = response.design
    first, last = map(format_time, design.axis.decode(np.array(design.domain)))
    return f"{counts}; {design.names.time} from {first} to {last}"


def _model_facts(state: ResponseState, family: str) -> list[Paragraph]:
    design = state.design
    facts = {
        "Time unit": design.axis.describe(),
        "Family": family,
        "Levels": ", ".join(f"{j} = {level}" for j, level in enumerate(design.modelled_levels)),
        "Covariance": explain_covariance(state.component, design, state.k),
    }
    return [Paragraph(text, label) for label, text in facts.items() if text]


def _response_heading(state: ResponseState) -> Section:
    lengths = state.lengths[state.used]
    data = (
        _events(state)
        if state.design.event
        else _extent(len(lengths), int(lengths.sum()), state)
    )
    return [
        Paragraph(state.design.response_label, "Response"),
        Paragraph(data, "Data"),
        *_model_facts(state, state.reporting.describe() or "Gaussian"),
    ]


def _events(state: ResponseState) -> str:
    status = event_times(state.design, state.data)[0] * state.used
    text = f"{counted(int(state.used.sum()), 'subject')}, {counted(int(status.sum()), 'event')}"
    counts = status @ state.fit.training.posterior().values[state.places]
    return text + f"; by cluster {', '.join(f'{x:.1f}' for x in counts)}" * (state.k > 1)


def _classification(state: State, found: dict[str, pd.DataFrame]) -> list[Section]:
    sections: list[Section] = []
    if state.parameters.k > 1:
        clusters, posterior = found["clusters"], found["posterior"]
        odds = ["> 1000" if x > 1000 else fixed_point(x, 1) for x in clusters["odds_correct"]]
        columns = {
            "Proportion": [fixed_point(x, 3) for x in clusters["proportion"]],
            "Std. Error": [fixed_point(x, 3) for x in found["proportions"]["error"]],
            "Sigma": aligned(clusters["sigma"]),
            "Mean posterior": [fixed_point(x, 3) for x in clusters["mean_posterior"]],
            "Odds correct": odds,
        }
        if clusters["sigma"].isna().all():
            del columns["Sigma"]
        above = {
            f"{p:g}": [fixed_point(x, 3) for x in v] for p, v in found["thresholds"].items()
        }
        shares = {str(k): [fixed_point(x, 3) for x in posterior[k]] for k in posterior}
        tables_of_labels = [
            [text_table("Mean posterior by assigned cluster (rows)", posterior.index, shares)],
            [
                text_table(
                    "Share of a cluster's curves with a posterior above", clusters.index, above
                )
            ],
        ]
        if state.parameters.k > _MOST_IN_FULL:
            others = posterior.mask(np.eye(len(posterior), dtype=bool)).fillna(0)
            columns["Over 0.9"], tables_of_labels = above["0.9"], []
            columns["Likeliest other"] = [
                f"{row.idxmax()} ({row.max():.3f})" if row.max() >= 5e-4 else ""
                for _, row in others.iterrows()
            ]
            del columns["Odds correct"], columns["Std. Error"]
        sections += [[text_table("Clusters", clusters.index, columns)], *tables_of_labels]
    return sections


def _components(state: ResponseState, found: dict[str, pd.DataFrame]) -> list[Section]:
    """The family's parameters, other than coefficients."""
    sections: list[Section] = []
    if "variance" in found:
        variance = _without_principal_components(found["variance"])
        # A σ alone is in the table of clusters, if there is one with a column for it.
        has_sigma_column = state.k > 1 and not state.fit.subjects.is_joint
        is_sigma_alone = set(variance.index.unique("component")) == {"Residual"}
        if not (has_sigma_column and is_sigma_alone):
            sections.append([_variance_table(variance)])
    titles = {"family": "Parameters of the family", "baseline": "Baseline hazard"}
    for key in titles.keys() & found.keys():
        table = found[key]
        columns = {
            "Estimate": aligned(table["estimate"], table["error"]),
            "Std. Error": np.where(
                _is_given(table), "", aligned(table["error"], table["error"])
            ).tolist(),
        }
        sections.append([text_table(titles[key], _row_names(table), columns)])
    if "counts" in found:
        headers = {
            "zeros": "Share of zeros",
            "expected_zeros": "Expected",
            "dispersion": "Dispersion",
        }
        columns = {
            h: [fixed_point(x, 2) for x in found["counts"][name]] for name, h in headers.items()
        }
        sections.append(
            [
                text_table(
                    "Checks by cluster (a dispersion near 1 is right)",
                    found["counts"].index,
                    columns,
                )
            ]
        )
    return sections


def _without_principal_components(variance: pd.DataFrame) -> pd.DataFrame:
    """Effects that no one named get one row, for how far a curve strays from its cluster's."""
    clusters = variance.index.get_level_values("cluster")
    names = variance.index.get_level_values("component")
    names = names.str.replace(r"^(mode \d+|Deviation)$", _BETWEEN, regex=True)
    if _BETWEEN not in names:
        return variance
    table = (
        (variance[["sd", "error"]] ** 2).groupby([clusters, names], sort=False).sum(min_count=1)
    )
    table.loc[(slice(None), _BETWEEN), "error"] = np.nan
    return np.sqrt(table).query(f"sd > 0 or component != {_BETWEEN!r}")


def _variance_table(variance: pd.DataFrame) -> Table:
    columns = {"Std.Dev.": aligned(variance["sd"], variance["error"])}
    if variance["error"].notna().any():
        is_between = variance.index.get_level_values("component") == _BETWEEN
        errors = aligned(variance["error"], variance["error"])
        columns["Std. Error"] = np.where(is_between, "", errors).tolist()
    for name in variance.columns[2:]:
        header = name.replace("corr", "Corr.", 1)
        columns[header] = ["" if np.isnan(x) else f"{x:.2f}" for x in variance[name]]
    return text_table("Variance components", _row_names(variance), columns)


def _row_names(table: pd.DataFrame) -> list[str]:
    is_by_cluster = len(table.index.unique("cluster")) > 1
    return [f"{k}: {name}" if is_by_cluster and k != "all" else name for k, name in table.index]


def _estimates(state: ResponseState, found: dict[str, pd.DataFrame]) -> list[Section]:
    sections: list[Section] = []
    fixed = state.design.fixed
    if "smooth" in found:
        table = found["smooth"]
        names = [term if state.k == 1 else f"{k}: {term}" for k, term in table.index]
        columns = {
            "Effective df": [fixed_point(x, 1) for x in table["edf"]],
            "Functions": list(map(str, table["size"])),
            "Chi.sq": [fixed_point(x, 1) for x in table["chi2"]],
            "p-value": list(map(p_value, table["p"])),
        }
        has_products = len(shown_whole(fixed)) > len(fixed.whole_terms)
        title = "Smooth terms" + ", each tested against a constant" * (not has_products)
        sections.append(
            [text_table(title, names, columns), *[Paragraph(_PRODUCTS)] * has_products]
        )
    # No one reads a large basis's coefficients; `tables` and `params` keep them.
    # Nor does an intercept alone say anything: it is the curve's value at one end.
    hidden = [fixed.labels[i] for each in shown_whole(fixed) for i in each.columns]
    own_terms = set(found["coefficients"].index.unique("term")) - set(hidden)
    hidden += ["(Intercept)"] * bool(
        state.design.event or (hidden and own_terms == {"(Intercept)"})
    )
    own = found["coefficients"].drop(hidden, level="term", errors="ignore")
    if state.k > _MOST_IN_FULL and len(own):
        own = own.set_axis([f"{k}: {term}" for k, term in own.index])
        sections.append([coefficient_table("Coefficients by cluster", own)])
    else:
        for k, table in own.groupby("cluster"):
            title = f"Coefficients of cluster {k}" if state.k > 1 else "Coefficients"
            sections.append([coefficient_table(title, table.droplevel("cluster"))])
    if "common" in found and len(shown := found["common"].drop(hidden, errors="ignore")):
        sections.append([coefficient_table("Coefficients common to all clusters", shown)])
    return sections


def _membership(found: dict[str, pd.DataFrame]) -> list[Section]:
    sections: list[Section] = []
    if "membership" in found:
        for k, table in found["membership"].groupby("cluster"):
            title = f"Log odds of cluster {k} against cluster 1"
            sections.append([coefficient_table(title, table.droplevel("cluster"))])
    return sections


def _footnotes(
    state: State,
    found: dict[str, pd.DataFrame],
    more: list[str],
    sandwich: bool,
    headers: set[str],
) -> Section:
    sandwich = sandwich or state.inference.is_sandwich
    source = "come from the observed information"
    if sandwich:
        source = "are robust, with each curve as one unit"
    given = "K and the cuts between slices" if state.slices else "K"
    notes = [_STARS] * ("z value" in headers)
    if headers & {"Std. Error", "p-value"}:
        notes.append(f"Standard errors {source}. They take {given} as known.")
    if state.registration:
        notes.append(
            "Times are the aligned ones. The errors and criteria take the warps as known."
        )
    notes += dict.fromkeys(more)
    if "membership" in found and found["membership"]["error"].isna().any():
        notes.append(
            "NA: the data do not identify these odds. A covariate may separate the clusters "
            "perfectly, which makes its odds infinite. Cross-tabulate it with the labels, "
            "and merge rare levels."
        )
    return [Paragraph(text) for text in (*notes, *(f"Note: {n}" for n in state.record.notes))]


def _notes_on_response(state: ResponseState, found: dict[str, pd.DataFrame]) -> list[str]:
    notes, errors = [], [each["error"] for each in found.values() if "z" in each]
    errors += [
        t["error"][~_is_given(t)]
        for n, t in found.items()
        if n in ("variance", "family", "baseline")
    ]
    if any(each.isna().any() for each in errors):
        notes += [
            "NA: the data do not identify this parameter.",
            *state.reporting.why_unidentified,
        ]
    if state.design.event and len(state.design.extras.bounds) > 1 and state.k > 1:
        notes.append(
            "With delayed entry, the log odds and constant proportions are those before "
            "anyone had the event."
        )
    if state.design.event and state.design.variables_of_mean:
        notes.append("A baseline hazard is that of covariates at 0, or at their first level.")
    sd = found["variance"]["sd"] if "variance" in found else None
    if sd is not None:
        has_noise = "Residual" in sd.index.unique("component")
        if (
            sd < _SINGULAR * (sd.groupby("cluster").transform("last") if has_noise else 1)
        ).any():
            notes.append(
                "A variance component is zero (a singular fit); a simpler one would do."
            )
    notes += state.reporting.footnotes
    return notes


def _is_given(table: pd.DataFrame) -> Array:
    return table.index.isin(table.attrs["given"])
