"""What `print(fit)` shows: the clusters' curves, their kind, and how well they replicate."""

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import access
from fdaclust.curves.columns import format_time
from fdaclust.design.design import Design
from fdaclust.errors import ModelError, counted, listing
from fdaclust.results.events import incidence_table
from fdaclust.results.means import Means
from fdaclust.results.prediction import NEARBY, spans
from fdaclust.results.record import describe_kind
from fdaclust.results.render import Paragraph, Report, Section, aligned, text_table
from fdaclust.results.state import ResponseState, State
from fdaclust.search.choice import LEAST_REPLICATION

_GOOD_REPLICATION = 0.85
_CAUTION = (
    "Another sample would give other clusters, so do not read these as kinds of curve. Fewer "
    "clusters or a simpler model may replicate."
)


def overview(state: State) -> Report:
    """The summary starts with it too. Its tables are "curves" and "replication"."""
    tables = {}
    sections: list[Section] = [[Paragraph(_title(state))], _facts(state)]
    events = ResponseState.events_of(state)
    for name, response in ResponseState.all_of(state).items():
        title, curves = incidence_table(response) if name in events else _mean_table(response)
        tables[response.table_name("curves")] = curves
        if response.design.covariates.reference:
            title += ", with covariates at their mean or first level"
        columns = _as_text(curves)
        if response.index == 0:
            columns = _sizes(state) | columns
        sections.append([text_table(title, curves.index, columns)])
    if any(each.isna().any(axis=None) for each in tables.values()):
        sections.append([Paragraph("A dot marks a time that few of a cluster's curves reach.")])
    if state.replication is not None:
        tables["replication"] = pd.DataFrame({"adjusted_rand_index": [state.replication]})
    return Report(tables, sections)


# The opening lines


def _title(state: State) -> str:
    clusters = counted(state.parameters.k, "cluster")
    curves = counted(int(np.count_nonzero(state.labels)), "curve")
    return f"Mixture of regressions: {clusters} of {curves}"


def _facts(state: State) -> Section:
    facts = [Paragraph(state.record.call, "Call")]
    if state.known:
        facts.append(Paragraph("known classes, or their subclasses", "Kind"))
    elif state.parameters.k > 1:
        kind = describe_kind(state.groups, state.slices is not None, state.record.final.n)
        facts.append(Paragraph(kind, "Kind"))
    if state.replication is not None:
        index = round(state.replication, 2)
        facts.append(Paragraph(_describe_replication(index), "Replication"))
        if index < LEAST_REPLICATION:
            facts.append(Paragraph(_CAUTION, "Caution"))
    if state.outlying is not None and state.outlying.any():
        ids = state.subjects.ids[state.outlying]
        is_left_out = state.set_aside is not None and state.set_aside.any()
        fate = "labelled, but left out of the fit" if is_left_out else "given little weight"
        text = f"{counted(len(ids), 'curve')} far from all others, {fate}: {listing(ids, 3)}"
        facts.append(Paragraph(text, "Outlying"))
    n_empty = int(np.sum(state.labels == 0))
    if n_empty:
        facts.append(Paragraph(f"{counted(n_empty, 'more curve')} without a value", "Empty"))
    return facts


def _describe_replication(index: float) -> str:
    if index >= _GOOD_REPLICATION:
        verdict = "good"
    elif index >= LEAST_REPLICATION:
        verdict = "fair"
    else:
        verdict = "poor"
    return f"{verdict}, {index:z.2f} (adjusted Rand index with refits to half the curves)"


# The table of curves


def _sizes(state: State) -> dict[str, list[str]]:
    slots = state.parameters.k + 1  # the label 0 is that of a curve without points
    sizes = np.bincount(state.labels, minlength=slots)[1:]
    weights = np.bincount(state.labels, state.counts, slots)[1:]
    shares = [f"{x:.0%}" if x >= 0.01 else f"{x:.1%}" for x in weights / weights.sum()]
    return {
        "Size": [f"{size:,}" for size in sizes],
        "Weight" if state.weights else "Share": shares,
    }


def _mean_table(state: ResponseState) -> tuple[str, pd.DataFrame]:
    """A title, and each cluster's curve in the data's units; NaN where few members are seen."""
    design = state.design
    times = _telling_times(state)
    try:
        means = Means(state, times, scale="data")
    except ModelError:  # the formula's function of the response has no inverse
        means = Means(state, times)
    table = means.curves().to_pandas()
    reach = NEARBY * design.time_span
    if not access.is_lazy(state.data):  # which would have to be read again
        for row, span in enumerate(spans(state, state.data, state.labels * state.observed)):
            if span:
                table.iloc[row, ~span.is_well_seen(times, reach)] = np.nan
    statistic = "typical" if means.scale.statistic == "centre" else means.scale.statistic
    return f"{statistic.capitalize()} {means.scale.label} by {design.names.time}", table


def _telling_times(state: ResponseState) -> Array:
    """Where curves begin and end, and the quartiles of all times between."""
    curves = state.data
    times = state.design.axis.encode(access.stored(curves, curves.names.time))
    is_grid = access.is_lazy(curves) or access.on_grid(curves)
    lengths = np.array([len(times)]) if is_grid else curves.lengths
    ends = np.cumsum(lengths)
    chosen = np.r_[
        np.quantile(times[ends - lengths], 0.05, method="lower"),
        np.quantile(times, [0.25, 0.5, 0.75], method="nearest"),
        np.quantile(times[ends - 1], 0.95, method="higher"),
    ]
    return _rounded(np.unique(chosen), state.design)


def _rounded(times: Array, design: Design) -> Array:
    """To two digits of their smallest step. Dates and a factor's levels stay as they are."""
    if len(times) == 1 or design.axis.kind != "numbers" or design.time_levels is not None:
        return times
    decimals = 1 - int(np.floor(np.log10(np.diff(times).min())))
    low, high = design.domain
    step = 10.0**-decimals
    rounded = times.round(decimals)
    rounded[rounded < low] += step
    rounded[rounded > high] -= step
    return rounded.round(decimals).clip(low, high) + 0.0  # which turns -0 into 0


def _as_text(curves: pd.DataFrame) -> dict[str, list[str]]:
    """With three digits of the usual value, and at least two of the table's range."""
    values = pd.Series(curves.to_numpy().ravel())
    scales = pd.Series([10 * (values.max() - values.min()), values.abs().median()])
    cells = np.where(values.isna(), ".", aligned(values, scales)).reshape(curves.shape)
    return {format_time(time): cells[:, j].tolist() for j, time in enumerate(curves.columns)}
