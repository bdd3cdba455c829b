"""`regmix`: the front door."""

from collections.abc import Iterable, Sequence
from functools import partial
from inspect import signature
from typing import Any, TypeAlias, TypeVar

from fdaclust.bases import Basis, PSpline
from fdaclust.control import Control
from fdaclust.core.family import Family
from fdaclust.design.arrange import as_input, tables_of
from fdaclust.design.specification import Specification, specify
from fdaclust.errors import ModelError, check_choice, listing
from fdaclust.fitting.aligning import aligned
from fdaclust.fitting.events import with_events
from fdaclust.fitting.keywords import unknown_keywords
from fdaclust.fitting.options import Options
from fdaclust.fitting.pipeline import fit_responses
from fdaclust.fitting.responses import Arranged
from fdaclust.formula.events import split_surv
from fdaclust.results.fit import Fit, JointFit
from fdaclust.roles.weights import WEIGHT_TYPES

T = TypeVar("T")
_OrEach: TypeAlias = T | Sequence[T]  # one value, or one for each response


def regmix(
    model: Any = None,
    data: Any = None,
    *,
    k: int | Iterable[int] | None = None,
    method: str = "auto",
    family: _OrEach[str | Family | None] = None,
    covariance: _OrEach[str | int | None] = None,
    shared: _OrEach[bool | str | None] = None,
    serial: _OrEach[str | None] = None,
    common: _OrEach[str | None] = None,
    membership: str | None = None,
    weights: Any = None,
    weight_type: str | None = None,
    align: Any = None,
    criterion: str = "auto",
    start: Any = None,
    id: str | Sequence[str] | None = None,
    time: _OrEach[str | None] = None,
    time_unit: str = "days",
    seed: int = 0,
    control: Control | None = None,
    **unknown: Any,
) -> Any:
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
        the effective number of curves, and all errors are sandwich errors. By default whole
        numbers are frequencies, with a warning if they are large.
    align
        "shift", "affine" or "elastic" first aligns the curves in time, as `register` does;
        or the result of `register`, for its template. New curves are then aligned too.
    criterion
        By default, `method="auto"` counts the groups that gaps separate, and adds clusters
        where a plain model fits or the curves are a continuum. "gaps" counts the groups
        alone. "bic", "aic" or "icl" takes that criterion's minimum; other methods use "bic".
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
    named: dict[str, Any] = {
        "family": family,
        "covariance": covariance,
        "shared": shared,
        "serial": serial,
    }
    roles: dict[str, Any] = {"common": common, "membership": membership, "id": id, "time": time}
    shown = {"k": k} | named | roles | {"seed": seed or None}
    shown |= {n: v for n, v in [("method", method), ("criterion", criterion)] if v != "auto"}
    shown |= {"time_unit": time_unit} if time_unit != "days" else {}
    shown = {name: value for name, value in shown.items() if value is not None}
    if weights is not None:
        shown["weights"] = weights if isinstance(weights, str) else ...
    if align is not None:
        shown["align"] = align if isinstance(align, str) else ...
    if weight_type is not None:
        check_choice("weight_type", weight_type, WEIGHT_TYPES)
        shown["weight_type"] = weight_type
        if weights is None:
            raise ModelError("weight_type= describes weights=. Give both, or neither.")
    if unknown:
        raise unknown_keywords(model, shown, unknown, list(signature(regmix).parameters)[:-1])
    if _is_model(data) and not _is_model(model):
        raise ModelError("The model comes first, as in regmix('y ~ bs(t, df=5)', data).")
    if data is None and not _is_model(model):
        model, data = None, model
    if data is None:
        raise ModelError("Pass the curves, as in regmix('y ~ s(t)', data) or regmix(data).")
    model = PSpline() if model is None else model
    check = partial(
        Options.check,
        k=k,
        method=method,
        criterion=criterion,
        start=start,
        seed=seed,
        control=control,
    )
    model = [model] if split_surv(model) else model
    is_joint = _is_model(model) and isinstance(model, list | tuple)
    own: dict[str, Any] = named | {"common": common, "time": time}
    models, arguments = (
        (model, _for_each_response(len(model), own)) if is_joint else ([model], [own])
    )
    are_events = [bool(split_surv(each)) for each in models]
    arguments = with_events(arguments, are_events, own)
    options = [check(**{name: each[name] for name in named}) for each in arguments]
    tables = list(map(as_input, tables_of(data, len(models)) if is_joint else [data]))
    if all(are_events) and options[0].ks != (1,):
        raise ModelError(
            "An event alone cannot tell clusters apart. List it beside a formula for curves, "
            "as in ['y ~ t | id', 'Surv(time, died) ~ sex'], or pass k=1."
        )
    specs: list[Any] = [None] * len(models)
    for r in sorted(range(len(models)), key=are_events.__getitem__):
        roles |= {"common": arguments[r]["common"], "time": arguments[r]["time"]}
        if are_events[r] and any(specs) and "|" not in models[r]:
            roles["id"] = next(filter(None, specs)).names.id
        specs[r] = specify(models[r], tables[r], options[r].family, **roles)
    _check_names(specs)
    given = [Arranged.of(*each, is_joint) for each in zip(specs, options, tables, strict=True)]
    given, registration = (given, None) if align is None else aligned(given, align, time_unit)
    state = fit_responses(
        _call(model, shown),
        given,
        tables,
        is_joint,
        time_unit,
        weights,
        weight_type,
        registration,
    )
    return JointFit(state) if is_joint else Fit(state)


def _for_each_response(count: int, arguments: dict[str, Any]) -> list[dict[str, Any]]:
    """Arguments that hold for all responses, or are lists with an entry for each."""
    lists = {n: v if isinstance(v, list | tuple) else [v] * count for n, v in arguments.items()}
    for name, values in lists.items():
        if len(values) != count:
            raise ModelError(
                f"{name}= needs one value, or one for each of the {count} formulas."
            )
    return [{name: values[r] for name, values in lists.items()} for r in range(count)]


def _check_names(specs: Sequence[Specification]) -> None:
    if len(ids := {each.names.id for each in specs}) > 1:
        raise ModelError(f"The formulas group by {listing(sorted(ids))}. End each with one id.")
    values = [each.formula.response if each.event else each.names.value for each in specs]
    if repeated := {name for name in values if values.count(name) > 1}:
        raise ModelError(
            f"{listing(sorted(repeated))} is the response of two formulas. Keep one."
        )


def _call(model: Any, shown: dict[str, Any]) -> str:
    named = (
        f"{name}={'...' if value is ... else repr(value)}" for name, value in shown.items()
    )
    return f"regmix({', '.join([repr(model), *named])})"


def _is_model(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and all(isinstance(each, str) for each in given)
    return isinstance(given, str | Basis)
