"""Tables of criteria over fits, and the choice of a basis by them."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.bases import Basis
from fdaclust.comparison.refit import Refit, as_read, at_maximum, attempt, run
from fdaclust.control import Control
from fdaclust.core.blocks import Block, masked
from fdaclust.core.structure import criterion
from fdaclust.curves import access
from fdaclust.curves.build import starts_of
from fdaclust.design.response import GridReader
from fdaclust.errors import (
    FdaclustWarning,
    FitWarning,
    ModelError,
    check_choice,
    check_count,
    warn,
)
from fdaclust.fitting.fit import Fit
from fdaclust.fitting.partition import Partition
from fdaclust.fitting.regmix import regmix
from fdaclust.results.record import criteria_table
from fdaclust.results.state import ResponseState, State
from fdaclust.roles.ids import as_index

# --- A table of criteria over fits.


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
            "Control(screen_outliers=False) if outlying curves differ.",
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


# --- Choose a degree or a number of knots, by BIC or by cross-validation over curves.


_Raised = list[tuple[str, Any]]


@dataclass(frozen=True, eq=False)
class BasisChoice:
    """The `table` of the models compared, and the `fit` of the best."""

    table: pd.DataFrame
    fit: Fit = field(repr=False)

    def __repr__(self) -> str:
        return self.table.round(2).to_string()


def choose_basis(
    models: Iterable[str | Basis],
    data: Any,
    *,
    by: str = "bic",
    folds: int = 5,
    seed: int = 0,
    n_jobs: int = 1,
    **options: Any,
) -> BasisChoice:
    """Choose among formulas or bases, such as several degrees or numbers of knots.

    `by="cv"` ranks by `cv`, minus twice the log-likelihood of held-out curves, at each
    model's own K and covariance. Other options go to `regmix`. A curve that is outlying
    under any model counts under none.

    Parameters
    ----------
    models
        The formulas or bases; for several responses, lists of formulas.
    data
        Curves in any form that `regmix` takes.
    by
        "bic", or "cv" for cross-validation.
    folds
        The number of parts into which "cv" deals the curves.
    seed
        The same seed gives the same result.
    n_jobs
        How many processes share the work, or -1 for all cores. The result is the same.
    **options
        Passed on to `regmix`.

    Returns
    -------
    BasisChoice
        The table of the models, and the best fit.

    Examples
    --------
    >>> models = [fc.Monomial(degree) for degree in (1, 3, 9)]
    >>> choice = fc.choose_basis(models, fc.datasets.make_three_classes(), k=3, method="em")
    >>> choice.table["bic"].idxmin()
    'Monomial(degree=3)'
    """
    check_choice("by", by, ["bic", "cv"])
    models = [models] if isinstance(models, str | Basis) else list(models)
    control = options.pop("control", None) or Control()
    quiet = replace(control, progress=False)
    tasks: list[Callable[[], tuple[Fit, _Raised]]] = [
        partial(_fit_noting, m, data, seed=seed, control=quiet, **options) for m in models
    ]
    results = run(tasks, "Fitting", n_jobs, control)
    fits = [fit for fit, _ in results]
    states = states_of(fits)
    if not all(same_data(states[0], other, counted=False) for other in states[1:]):
        raise ModelError("The models must share their response and their complete rows.")
    used = np.logical_and.reduce([state.used for state in states]) & (states[0].counts > 0)
    table = table_of(states)[["k", "covariance", "df"]]
    counts = states[0].counts[used]
    table["loglik"] = [
        at_maximum(s).training.log_density().values[used] @ counts for s in states
    ]
    table["bic"] = [
        criterion("bic", row.loglik, row.df, round(counts.sum()), 0)
        for row in table.itertuples()
    ]
    if by == "cv":
        table["cv"] = _cross_validate(states, used, folds, seed, n_jobs, control)
    best = int(table[by].to_numpy().argmin())
    table["chosen"] = table.index == best
    for text, category in results[best][1]:
        warn(text, category)
    return BasisChoice(table.set_axis(pd.Index(map(str, models), name="model")), fits[best])


def _fit_noting(model: str | Basis, data: Any, **options: Any) -> tuple[Fit, _Raised]:
    """A fit, and its warnings, which another process could not show."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FdaclustWarning)
        fit = regmix(model, data, **options)
    return fit, [(str(each.message), each.category) for each in caught]


def _cross_validate(
    states: list[State], used: Array, folds: int, seed: int, n_jobs: int, control: Control
) -> Array:
    """Minus twice the held-out log-likelihood; infinite if a fold cannot be fitted."""
    positions = np.flatnonzero(used)
    folds = check_count("folds", folds, 2, len(positions))
    fold_of = np.random.default_rng(seed).permutation(len(positions)) % folds
    tasks: list[Callable[[], float | None]] = []
    for state in states:
        block = as_read(state, used)
        score = partial(_held_out, Refit.of(state), block, state.scale)
        tasks += [
            partial(attempt, partial(score, fold_of == f), [seed, f]) for f in range(folds)
        ]
    scores = [
        -np.inf if s is None else s for s in run(tasks, "Cross-validating", n_jobs, control)
    ]
    totals = -2 * np.reshape(scores, (len(states), folds)).sum(axis=1)
    if np.isinf(totals).all():
        raise ModelError("No model could be fitted on every fold. Use more folds, or BIC.")
    return totals


def _held_out(
    refit: Refit,
    block: Block,
    scale: float,
    held: Array,
    rng: np.random.Generator,
) -> float:
    solution = refit(masked(block, ~held), rng)
    model, parameters = solution.model, solution.parameters
    test = model.component.prepare(masked(block, held))
    densities = model.log_density(test, parameters) - test.lengths * np.log(scale)
    return float(densities @ model.membership.weights_of(test))
