"""`regmix`, and the stages of a fit to any number of responses.

1. The call is checked, and its data are arranged as curves (`call.py`).
2. The curves' ids are matched into subjects, with their weights and membership covariates.
3. Each response learns its design, and is reduced to blocks (`responses.py`).
4. The call's method searches for the mixture (`search/`).
5. The curves are read again if outlying values set their scale, or a basis proves too coarse.
6. The outcome becomes a fit's state (`assemble.py`).
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, TypedDict, TypeVar, Unpack, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.bases import Basis
from fdaclust.control import Control
from fdaclust.core.blocks import Blocks
from fdaclust.core.em import Solution
from fdaclust.core.mixture import Collapse, Membership, Mixture
from fdaclust.core.model import Component, Family, Regression
from fdaclust.core.structure import FamilyParameters
from fdaclust.curves import FunctionalData, access
from fdaclust.design.arrange import Data
from fdaclust.design.covariates import MembershipDesign, Prior, Subjects
from fdaclust.design.reduce import ModelData
from fdaclust.errors import DataWarning, ModelError, counted, listing, warn
from fdaclust.fitting.assemble import Fitted, assemble
from fdaclust.fitting.call import Call, check_times
from fdaclust.fitting.fit import Fit, JointFit, as_fit
from fdaclust.fitting.options import Options
from fdaclust.fitting.progress import progress_bar
from fdaclust.fitting.registration import Registration
from fdaclust.fitting.responses import (
    Arranged,
    Prepared,
    model_like,
    model_to_search,
)
from fdaclust.formula.factors import Rows
from fdaclust.formula.parse import variables_of
from fdaclust.results.state import State
from fdaclust.roles.by_curve import Weights, curve_weights
from fdaclust.search.methods import refit, solve
from fdaclust.search.problem import Outcome, Problem, Scope, Tick

_RESCALINGS = 2  # at most; each gains five digits

T = TypeVar("T")
_OrEach: TypeAlias = T | Sequence[T]  # one value, or one for each response


_Formulas: TypeAlias = list[str] | tuple[str, ...]


class _Keywords(TypedDict, total=False):
    """Those of `regmix`, for its overloads."""

    k: int | Iterable[int] | None
    method: str
    family: _OrEach[str | Family | None]
    covariance: _OrEach[str | int | None]
    shared: _OrEach[bool | str | None]
    serial: _OrEach[str | None]
    common: _OrEach[str | None]
    membership: str | None
    weights: str | pd.Series | ArrayLike | None
    weight_type: str | None
    align: str | Registration | None
    criterion: str
    start: str | pd.Series | pd.DataFrame | ArrayLike | None
    id: str | Sequence[str] | None
    time: _OrEach[str | None]
    time_unit: str
    seed: int
    control: Control | None


@overload
def regmix(
    model: _Formulas, data: _OrEach[Data], **keywords: Unpack[_Keywords]
) -> JointFit: ...


@overload
def regmix(
    model: str | Basis | Data | None = None,
    data: Data | None = None,
    **keywords: Unpack[_Keywords],
) -> Fit: ...


def regmix(
    model: str | Basis | _Formulas | Data | None = None,
    data: _OrEach[Data] | None = None,
    *,
    k: int | Iterable[int] | None = None,
    method: str = "auto",
    family: _OrEach[str | Family | None] = None,
    covariance: _OrEach[str | int | None] = None,
    shared: _OrEach[bool | str | None] = None,
    serial: _OrEach[str | None] = None,
    common: _OrEach[str | None] = None,
    membership: str | None = None,
    weights: str | pd.Series | ArrayLike | None = None,
    weight_type: str | None = None,
    align: str | Registration | None = None,
    criterion: str = "auto",
    start: str | pd.Series | pd.DataFrame | ArrayLike | None = None,
    id: str | Sequence[str] | None = None,
    time: _OrEach[str | None] = None,
    time_unit: str = "days",
    seed: int = 0,
    control: Control | None = None,
    **unknown: object,
) -> Fit | JointFit:
    """Cluster curves with a mixture of regressions.

    Parameters
    ----------
    model
        A formula, `response ~ terms [+ (terms | id)] [| id]`, or a basis. Without one,
        as in `regmix(curves)`, each cluster has a smooth mean: `PSpline()`. The result is a
        `Fit`. A list of formulas gives a `JointFit`, one partition for several responses;
        `data`, `family`, `covariance`, `shared`, `serial`, `common` and `time` may then be
        lists too. A response `Surv(time, event)` or `Surv(entry, time, event)` is an event,
        with a hazard in each cluster; several compete.
    data
        `FunctionalData`, a long pandas or Polars table, or a matrix with a row a curve.
    k
        The number of clusters, or several to choose from. By default it is found.
    method
        "auto" searches over K and the covariance. "em" is the standard EM, and needs
        `k`. "robust" is Chamroukhi's robust EM, which finds K.
    family
        The distribution of curves within a cluster: "gaussian", "t", "poisson",
        "negbin", "zip", "binomial", "ordinal", "transformed", or an object of `fc.families`. By
        default it is Gaussian; but if the call names no covariance either, "auto" may choose
        heavy tails and shrunk covariances. For an event it is "weibull" or "piecewise".
    covariance
        How a curve deviates from its cluster, if the formula names no random effects:
        "independent" (not at all), a rank such as 2, or "full". By default "auto"
        chooses, and the other methods take "independent".
    shared
        Whether all clusters have one covariance and one noise variance. By default
        "auto" chooses, and the other methods give each cluster its own. "proportional"
        shares all but a factor on each cluster's random effects.
    serial
        Noise that is correlated in continuous time, "ar1" or "brownian", beside the
        independent noise and any random effects.
    common
        Terms whose coefficients are the same in every cluster, as in "~ sex + age".
        The intercept is among them only if a 1 is written. All terms of an event are common,
        unless a list names those that are; "0" names none.
    membership
        Covariates of a multinomial logit for the proportions, as in "~ sex + age".
    weights
        One for each curve: a column's name, a Series by id, or an array in the curves' order.
    weight_type
        "frequency" is as if each curve came so many times. "survey" weights are scaled to
        the effective number of curves, and all standard errors are robust ones. By default
        whole numbers are frequencies, with a warning if they are large.
    align
        "shift", "affine" or "elastic" first aligns the curves in time, as `register` does;
        or the result of `register`, for its template. New curves are then aligned too.
    criterion
        By default, `method="auto"` never crosses a gap, keeps the likelihood's clusters where
        a plain model fits or they replicate, and else cuts slices. "gaps" counts the groups
        that gaps separate. "bic", "aic" or "icl" takes that criterion's minimum; other methods
        use "bic".
    start
        For "em": "kmeans", "random", "mixed" (the default, half of each), one label
        a curve, or a (curve, cluster) matrix of probabilities.
    id, time
        The columns that name curves and hold time, where the formula leaves it open.
        Ids that restart at each site need both columns: `id=["site", "id"]`.
    time_unit
        What dates and durations count in: "seconds", "minutes", "hours", "days",
        "weeks" or "years".
    seed
        The same call with the same seed gives the same result.
    control
        Tuning; see `Control`.

    Returns
    -------
    Fit or JointFit
        The fitted mixture; a `JointFit` for a list of formulas.

    Examples
    --------
    >>> chicks = fc.datasets.load_chickweight()
    >>> fit = fc.regmix("weight ~ poly(Time, 2)", chicks, k=2, method="em")
    >>> round(fit.loglik, 1), fit.df
    (-2699.2, 9)
    """
    arguments = dict(locals())
    del arguments["unknown"]
    call = Call.of(regmix, unknown, **arguments)
    return as_fit(fit_responses(call))


def fit_responses(call: Call) -> State:
    """Take a checked call through the stages."""
    cohort = Cohort.of(call)
    subjects = cohort.subjects
    prior = cohort.membership.prior(cohort.rows, cohort.weights)
    options = call.given[0].options.for_curves(subjects.ids)

    with progress_bar("Reading the curves", options.control.progress, unit=None):
        responses = [
            Prepared.of(response, call.time_unit, prior.take(places))
            for response, places in zip(call.given, subjects.places, strict=True)
        ]
        if call.registration:
            # Aligned features are sharp, and a basis that blurs them would hide the clusters.
            responses = [response.refined_for(0, call.time_unit) for response in responses]
    check_times(responses)

    with progress_bar("regmix", options.control.progress) as bar:
        fitter = _Fitter(options, subjects, prior, bar.update)
        searched = fitter.search(responses)
        for _ in range(_RESCALINGS):
            rescaled = _rescaled(searched)
            if rescaled == searched.responses:
                break
            searched = fitter.search(rescaled)

        final = searched
        finer = _refined(searched, call.time_unit)
        if finer != searched.responses:
            final, searched = fitter.in_larger_basis(finer, searched)

    state = assemble(call.text, options, final, searched, cohort.membership, cohort.weights)
    return replace(state, registration=call.registration)


# Subjects


class Cohort(NamedTuple):
    """A call's subjects, with their weights and the `rows` of their membership covariates."""

    subjects: Subjects
    weights: Weights | None
    membership: MembershipDesign
    rows: Rows

    @classmethod
    def of(cls, call: Call) -> "Cohort":
        curves = [response.curves for response in call.given]
        subjects = call.subjects()
        _warn_of_unlinked(call.given, subjects)
        weights = None
        if call.weights is not None:
            empty = empty_cells(curves, subjects)
            weights = curve_weights(
                call.weights,
                call.weight_type,
                call.tables,
                curves[0].names.id,
                subjects.ids,
                empty,
            )
        terms = call.given[0].spec.membership
        rows = subjects.rows(curves, variables_of(terms))
        return cls(subjects, weights, MembershipDesign.learn(terms, rows), rows)


def empty_cells(curves: Sequence[FunctionalData], subjects: Subjects) -> Array:
    """Which subjects are cells of lazy arrays without a value."""
    is_empty = np.ones(len(subjects.ids), dtype=bool)
    for response, places in zip(curves, subjects.places, strict=True):
        if access.is_lazy(response):
            is_empty[places] &= np.isnan(access.matrix(response)).all(axis=1).compute()
        else:
            is_empty[places] = False
    return is_empty


def _warn_of_unlinked(given: Sequence[Arranged], subjects: Subjects) -> None:
    """Only curves that have two responses tie their clusters to each other."""
    if len(given) == 1:
        return
    n_responses = np.bincount(np.concatenate(subjects.places))
    for response, places in zip(given, subjects.places, strict=True):
        if n_responses[places].max() == 1:
            curves = response.curves
            warn(
                f"No curve has both {curves.names.value!r} and another response, so its "
                "clusters cannot be matched with theirs. Check that the tables write ids "
                f"alike; its first is {listing(curves.ids[:1])}.",
                DataWarning,
            )
            return


# The search


class _Fitter(NamedTuple):
    """Fits the call's model to its responses, on whatever scale and basis they are read."""

    options: Options
    subjects: Subjects
    prior: Prior
    tick: Tick

    def search(self, responses: list[Prepared]) -> Fitted:
        component, scope = model_to_search(responses, self.subjects, self._chosen_alone)
        data = self._joined(responses, component)
        model = Mixture(component, self.prior.membership)
        outcome = _run_method(self.options, scope, model, data.blocks, data.observed, self.tick)
        return Fitted(responses, data, outcome)

    def in_larger_basis(self, finer: list[Prepared], searched: Fitted) -> tuple[Fitted, Fitted]:
        """The final fit, and the one in which models were compared.

        The default keeps its choice, as its search is costly. The paper's two methods promise
        their own algorithm's result in the final basis, so they run again.
        """
        if self.options.method == "auto":
            return self._refit(finer, searched), searched
        again = self.search(finer)
        return again, again

    def _refit(self, responses: list[Prepared], earlier: Fitted) -> Fitted:
        """Keep the number of clusters and the covariance, and start from the clusters found."""
        old = earlier.outcome.solution
        component = model_like(old, responses, self.subjects, self._chosen_alone)
        data = self._joined(responses, component)
        problem = Problem.of(
            Mixture(component, self.prior.membership),
            data.blocks.where(earlier.used),
            Scope.only((old.k,), component.covariance),
            "auto",
            self.options.control,
            np.random.default_rng(self.options.seed),
            self.tick,
        )
        try:
            outcome = refit(problem, earlier.outcome, earlier.posterior[:, earlier.used])
        except Collapse:
            return earlier
        return Fitted(responses, data, outcome)

    def _joined(self, responses: list[Prepared], component: Component) -> ModelData:
        curves = [response.given.curves for response in responses]
        parts = [response.reduced for response in responses]
        return ModelData.of(self.subjects, curves, parts, self.prior, component)

    def _chosen_alone(self, response: Prepared, scope: Scope) -> Regression:
        """A response's model, with any open rank and smoothness chosen from it alone."""
        component = response.component.with_covariance(scope.first)
        if len(scope.ranks) == 1 and not component.layout.roughness:
            return component
        given = response.given.options
        screens = given.control.screen_outliers and given.method == "auto" and scope.is_open
        control = replace(given.control, screen_outliers=screens)
        options = replace(
            given, method="auto", criterion="auto", start="mixed", control=control
        )
        ks = (1,) if control.max_k == 1 else ()
        outcome = _run_method(
            options,
            Scope(ks, scope.ranks, scope.sharing[:1]),
            Mixture(component, Membership.constant()),
            response.reduced.blocks,
            response.reduced.observed,
            self.tick,
        )
        ((chosen, _),) = _by_response(outcome.solution)
        return chosen


def _run_method(
    options: Options, scope: Scope, model: Mixture, blocks: Blocks, observed: Array, tick: Tick
) -> Outcome:
    """Run the call's method. Its flags of outlying curves cover all of `blocks`."""
    counts = observed
    if model.membership.weights is not None:
        # Curves of weight 0 would still steer the starts and the splits.
        counts = counts & (blocks.collect(model.membership.weights_of) > 0)
    data = blocks.where(counts)
    if scope.ks and scope.ks[0] > len(data):
        raise ModelError(
            f"k={scope.ks[0]} is more than the {counted(len(data), 'curve')}. Lower it."
        )
    if options.criterion == "gaps" and model.component.layout.has_specific_covariates:
        raise ModelError(
            "criterion='gaps' cannot tell a gap between clusters from one that a covariate "
            "makes within them. Drop it; or for one response, move covariates to common=."
        )

    start = options.start
    if not isinstance(start, str):
        if start.shape[1] != len(observed):
            raise ModelError(
                f"start covers {start.shape[1]:,} curves, but there are "
                f"{len(observed):,}. Give one label or row for each curve."
            )
        start = start[:, counts]

    problem = Problem.of(
        model,
        data,
        scope._replace(ks=tuple(k for k in scope.ks if k <= len(data))),
        options.criterion,
        options.control,
        np.random.default_rng(options.seed),
        tick,
    )
    try:
        outcome = solve(problem, options.method, start)
    except Collapse:
        remedy = "a smaller k, shared=True, or " if options.ks not in ((), (1,)) else ""
        raise ModelError(
            "No fit was found: at every start a cluster emptied, or had too few points "
            f"for its {model.component.layout.n_specific} coefficients and its variance. "
            f"Use {remedy}a smaller basis."
        ) from None
    return outcome._replace(
        outlying=_over_all(outcome.outlying, counts),
        left_out=_over_all(outcome.left_out, counts),
    )


def _over_all(flags: Array | None, counts: Array) -> Array | None:
    """Flags of the curves that count, extended to all."""
    if flags is None:
        return None
    of_all = np.zeros(len(counts), dtype=bool)
    of_all[counts] = flags
    return of_all


# Reading the curves again


def _rescaled(fitted: Fitted) -> list[Prepared]:
    """The responses on the scale of their clusters, where outlying values had set another."""
    if fitted.outcome.outlying is None or not fitted.outcome.outlying.any():
        return fitted.responses
    fit = fitted.outcome.verdicts[0].solution  # before the outlying curves came back
    return [
        response.unswamped(model, parameters, fit.curves)
        for response, (model, parameters) in zip(
            fitted.responses, _by_response(fit), strict=True
        )
    ]


def _refined(fitted: Fitted, time_unit: str) -> list[Prepared]:
    """The responses in bases as large as the clusters need. Outlying curves have no say."""
    if not any(response.design.fixed.penalties for response in fitted.responses):
        return fitted.responses
    counts = fitted.used
    if fitted.outcome.outlying is not None:
        counts = counts & ~fitted.outcome.outlying
    labels = np.where(counts, fitted.posterior.argmax(axis=0), -1)
    models = _by_response(fitted.outcome.solution)
    return [
        response.refined_for(labels[places], time_unit, model.covariance.rank)
        for response, (model, _), places in zip(
            fitted.responses, models, fitted.data.subjects.places, strict=True
        )
    ]


def _by_response(fit: Solution) -> Sequence[tuple[Regression, FamilyParameters]]:
    return fit.model.component.by_response(fit.parameters.components)
