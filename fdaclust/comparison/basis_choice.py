"""Choose a degree or a number of knots, by BIC or by cross-validation over curves."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.bases import Basis
from fdaclust.comparison.refit import Refit, as_read, at_maximum, attempt, run
from fdaclust.comparison.table import same_data, states_of, table_of
from fdaclust.control import Control
from fdaclust.core.blocks import Block, masked
from fdaclust.core.criteria import criterion
from fdaclust.errors import FdaclustWarning, ModelError, check_choice, check_count, warn
from fdaclust.fitting import regmix
from fdaclust.results.fit import Fit
from fdaclust.results.state import State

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
    model's own K and covariance. Other options go to `regmix`. A curve that is wild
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
