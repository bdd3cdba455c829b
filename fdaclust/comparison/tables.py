"""Tables of criteria over fits, and the choice of a basis by BIC or by cross-validation.

Likelihoods can be compared only if they are of the same values, so that is checked too.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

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

_Warnings: TypeAlias = list[tuple[str, Any]]  # each one's text and category


# A table of criteria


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
    given: Iterable[Any] = fits
    if len(fits) == 1 and not isinstance(fits[0], Partition):
        given = fits[0]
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
    return _criteria(states).set_axis(pd.Index(list(named), name="fit"))


def _criteria(states: list[State]) -> pd.DataFrame:
    """Those of each state's final model."""
    finals = [state.record.final for state in states]
    covariances = [state.describe_covariance(state.record.final) for state in states]
    return criteria_table(finals, covariances)


# The choice of a basis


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
    tasks = [
        partial(_fit_with_warnings, model, data, seed=seed, control=quiet, **options)
        for model in models
    ]
    results = run(tasks, "Fitting", n_jobs, control)
    states = states_of(fit for fit, _ in results)
    if not all(same_data(states[0], other, counted=False) for other in states[1:]):
        raise ModelError("The models must share their response and their complete rows.")

    used_by_all = np.logical_and.reduce([state.used for state in states])
    used = used_by_all & (states[0].counts > 0)
    table = _bic_table(states, used)
    if by == "cv":
        table["cv"] = _cross_validate(states, used, folds, seed, n_jobs, control)
    best = int(table[by].to_numpy().argmin())
    table["chosen"] = table.index == best

    best_fit, its_warnings = results[best]
    for text, category in its_warnings:
        warn(text, category)
    return BasisChoice(table.set_axis(pd.Index(map(str, models), name="model")), best_fit)


def _fit_with_warnings(model: str | Basis, data: Any, **options: Any) -> tuple[Fit, _Warnings]:
    """A fit, and its warnings, which another process could not show."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FdaclustWarning)
        fit = regmix(model, data, **options)
    return fit, [(str(warning.message), warning.category) for warning in caught]


def _bic_table(states: list[State], used: Array) -> pd.DataFrame:
    """The log-likelihood and BIC of each fit, over the curves that `used` marks."""
    counts = states[0].counts[used]
    n = round(counts.sum())
    table = _criteria(states)[["k", "covariance", "df"]]
    table["loglik"] = [
        at_maximum(state).training.log_density().values[used] @ counts for state in states
    ]
    table["bic"] = [criterion("bic", row.loglik, row.df, n, 0) for row in table.itertuples()]
    return table


def _cross_validate(
    states: list[State], used: Array, folds: int, seed: int, n_jobs: int, control: Control
) -> Array:
    """Minus twice the held-out log-likelihood; infinite if a fold cannot be fitted."""
    n = int(used.sum())
    folds = check_count("folds", folds, 2, n)
    fold_of_curve = np.random.default_rng(seed).permutation(n) % folds
    tasks: list[Callable[[], float | None]] = []
    for state in states:
        block = as_read(state, used)
        refit = Refit.of(state)
        for fold in range(folds):
            score = partial(_held_out_loglik, refit, block, state.scale, fold_of_curve == fold)
            tasks.append(partial(attempt, score, [seed, fold]))
    results = run(tasks, "Cross-validating", n_jobs, control)
    logliks = [-np.inf if loglik is None else loglik for loglik in results]
    deviances = -2 * np.reshape(logliks, (len(states), folds)).sum(axis=1)
    if np.isinf(deviances).all():
        raise ModelError("No model could be fitted on every fold. Use more folds, or BIC.")
    return deviances


def _held_out_loglik(
    refit: Refit, block: Block, scale: float, is_held_out: Array, rng: np.random.Generator
) -> float:
    solution = refit(masked(block, ~is_held_out), rng)
    model = solution.model
    test = model.component.prepare(masked(block, is_held_out))
    densities = model.log_density(test, solution.parameters) - test.lengths * np.log(scale)
    return float(densities @ model.membership.weights_of(test))


# Which fits can be compared


def states_of(fits: Iterable[Partition]) -> list[State]:
    """The states of at least one fit, if their likelihoods are of one kind."""
    fits = list(fits)
    if not fits or not all(isinstance(fit, Partition) for fit in fits):
        raise ModelError("Expected one or more fits, as regmix returns them.")
    states = [fit._state for fit in fits]
    if not all(_same_warps(states[0], other) for other in states[1:]):
        raise ModelError(
            "These fits were aligned differently, and a likelihood takes its warps as known, "
            "so they cannot be compared. Give all of them the same align=."
        )
    is_classifier = [state.known is not None for state in states]
    if any(is_classifier) and not all(is_classifier):
        raise ModelError(
            "A classifier's likelihood includes its classes. Compare like with like."
        )
    return states


def _same_warps(first: State, second: State) -> bool:
    one = _warp_parameters(first)
    other = _warp_parameters(second)
    return one.shape == other.shape and np.allclose(one, other)


def _warp_parameters(state: State) -> Array:
    """Sorted, so that the order of the curves does not matter."""
    if not state.registration:
        return np.zeros(0)
    return np.sort(state.registration._aligned.theta, axis=None)


def same_data(first: State, second: State, counted: bool = True) -> bool:
    """Whether two fits saw the same values in the same curves, in whatever order.

    With `counted`, only the curves in the likelihood are compared.
    """
    ones = [_fingerprint(response, counted) for response in _responses_by_name(first)]
    others = [_fingerprint(response, counted) for response in _responses_by_name(second)]
    return len(ones) == len(others) and all(map(_agree, ones, others))


def _fingerprint(response: ResponseState, counted: bool) -> pd.DataFrame:
    """Each curve's number of points, and the sums of its response and of its square."""
    curves = response.data
    design = response.design
    if access.is_lazy(curves):
        reader = GridReader(design.response, curves.names.value)
        y = access.matrix(curves).map_blocks(reader.response_of, dtype=float)
        lazy: Any = np.stack([np.nansum(each, axis=1) for each in (~np.isnan(y), y, y * y)])
        sums = lazy.compute()
    else:
        y = design.response_values(design.observations(curves))
        starts = starts_of(curves.lengths)
        sums = [curves.lengths, np.add.reduceat(y, starts), np.add.reduceat(y * y, starts)]
    weighted = np.multiply(sums, response.counts)
    table = pd.DataFrame(weighted.T, as_index(curves.ids))
    return table[response.used if counted else response.observed]


def _agree(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    if len(one) != len(other) or not one.index.isin(other.index).all():
        return False
    differences = np.abs(one.to_numpy() - other.loc[one.index].to_numpy())
    tolerance = 1e-9 * one.abs().max().to_numpy()
    return bool(np.all(differences <= tolerance))


def _where_probabilities(state: State) -> Hashable:
    """For each response, at which values its likelihood is a probability."""
    supports = [response.component.family.support for response in _responses_by_name(state)]
    return tuple((support.is_discrete, support.masses) for support in supports)


def _responses_by_name(state: State) -> list[ResponseState]:
    responses = ResponseState.all_of(state)
    return [responses[name] for name in sorted(responses)]
