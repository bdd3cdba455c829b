"""A table of criteria over fits."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fdaclust.curves import access
from fdaclust.curves.schema import starts_of
from fdaclust.design.grid_values import GridReader
from fdaclust.errors import FitWarning, ModelError, warn
from fdaclust.results.partition import Partition
from fdaclust.results.record import criteria_table
from fdaclust.results.response_state import ResponseState
from fdaclust.results.state import State
from fdaclust.roles.ids import as_index


def compare(*fits: Partition | Iterable[Partition] | Mapping[Any, Partition]) -> pd.DataFrame:
    """A table of criteria, one row a fit. Pass fits, a list, or a dict that names them.

    `smallest` is the share of the smallest cluster. For the same table over K, see
    `regmix(..., k=range(1, 6)).selection`. It warns of fits to other data, and of a discrete or
    censored family beside a density, whose criteria cannot be compared.

    Parameters
    ----------
    *fits
        Fits to the same curves.

    Returns
    -------
    pandas.DataFrame
        K, the covariance, the log-likelihood, df, the entropy, AIC, BIC and ICL.

    Examples
    --------
    >>> chicks = fc.datasets.load_chickweight()
    >>> fits = [fc.regmix("weight ~ Time", chicks, k=k, method="em") for k in (1, 2)]
    >>> fc.compare(fits)[["k", "df"]].values
    array([[1, 3],
           [2, 7]])
    """
    given: Any = fits[0] if len(fits) == 1 and not isinstance(fits[0], Partition) else fits
    named = dict(given) if isinstance(given, Mapping) else dict(enumerate(given, 1))
    states = states_of(named.values())
    if not all(same_data(states[0], other) for other in states[1:]):
        warn(
            "These fits differ in their response or in the curves that they count, so "
            "their criteria cannot be compared. Fit the same rows, with "
            "Control(screen_outliers=False) if wild curves differ.",
            FitWarning,
        )
    elif len(set(map(_where_probabilities, states))) > 1:
        warn(
            "Some of these likelihoods have a probability where others have a density, so "
            "their criteria cannot be compared. Compare discrete families with each other, "
            "censored ones with the same limits, and the rest with each other.",
            FitWarning,
        )
    return table_of(states).set_axis(pd.Index(list(named), name="fit"))


def states_of(fits: Iterable[Any]) -> list[State]:
    """The states of at least one fit."""
    fits = list(fits)
    if not fits or not all(isinstance(fit, Partition) for fit in fits):
        raise ModelError("Expected one or more fits, as regmix returns them.")
    first, *others = states = [fit._state for fit in fits]
    if not all(_same_warps(first, each) for each in others):
        raise ModelError(
            "These fits were aligned differently, and a likelihood takes its warps as known, "
            "so they cannot be compared. Give all of them the same align=."
        )
    if len({bool(each.known) for each in states}) > 1:
        raise ModelError(
            "A classifier's likelihood includes its classes. Compare like with like."
        )
    return states


def _same_warps(*states: State) -> bool:
    one, other = (
        np.sort(each.registration._aligned.theta, axis=None)
        if each.registration
        else np.zeros(0)
        for each in states
    )
    return one.shape == other.shape and np.allclose(one, other)


def same_data(first: State, second: State, counted: bool = True) -> bool:
    """Whether two fits saw the same values in the same curves, in whatever order.

    With `counted`, only the curves in the likelihood are compared.
    """
    ones, others = ([_fingerprint(r, counted) for r in _responses(s)] for s in (first, second))
    return len(ones) == len(others) and all(map(_agree, ones, others))


def _agree(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    if len(one) != len(other) or not one.index.isin(other.index).all():
        return False
    tolerance = 1e-9 * one.abs().max().to_numpy()
    return bool(np.all(np.abs(one.to_numpy() - other.loc[one.index].to_numpy()) <= tolerance))


def _where_probabilities(state: State) -> tuple[Any, ...]:
    """For each response, at which values its likelihood is a probability."""
    supports = (each.component.family.support for each in _responses(state))
    return tuple((each.is_discrete, each.masses) for each in supports)


def _responses(state: State) -> list[ResponseState]:
    """In the order of their names."""
    return [each for _, each in sorted(ResponseState.all_of(state).items())]


def _fingerprint(state: ResponseState, counted: bool) -> pd.DataFrame:
    """Each curve's number of points, and the sums of its response and of its square."""
    curves, design = state.data, state.design
    if access.is_lazy(curves):
        y = access.matrix(curves).map_blocks(
            GridReader(design.response, curves.names.value).response_of, dtype=float
        )
        lazy: Any = np.stack([np.nansum(each, axis=1) for each in (~np.isnan(y), y, y * y)])
        sums = lazy.compute()
    else:
        y = design.response_values(design.observations(curves))
        sums = [
            curves.lengths,
            *(np.add.reduceat(each, starts_of(curves.lengths)) for each in (y, y * y)),
        ]
    sums = np.multiply(sums, state.counts)
    return pd.DataFrame(np.transpose(sums), as_index(curves.ids))[
        state.used if counted else state.observed
    ]


def table_of(states: list[State]) -> pd.DataFrame:
    """The criteria of each state's final model."""
    finals = [state.record.final for state in states]
    kinds = [state.describe_covariance(state.record.final) for state in states]
    return criteria_table(finals, kinds)
