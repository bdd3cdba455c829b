"""`regmix`: the front door."""

from collections.abc import Iterable, Sequence
from functools import partial
from inspect import signature
from typing import Any, TypeAlias, TypeVar

from fdaclust.bases import Basis, PSpline
from fdaclust.control import Control
from fdaclust.core.family import Family
from fdaclust.design.arrange import as_input
from fdaclust.design.joint import tables_of
from fdaclust.design.specification import specify
from fdaclust.errors import ModelError
from fdaclust.joint_stages import fit_jointly, for_each_response
from fdaclust.keywords import unknown_keywords
from fdaclust.options import Options
from fdaclust.stages import fit_one, prepare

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
        lists too.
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
        heavy tails and shrunk covariances.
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
        The intercept is among them only if a 1 is written.
    membership
        Covariates of a multinomial logit for the proportions, as in "~ sex + age".
    weights
        One for each curve: a column's name, a Series by id, or an array in the curves' order.
        Whole numbers are frequencies, as if each curve came so many times. Any others are
        survey weights: they are scaled to the effective number of curves, and all errors
        are sandwich errors.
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
    if not (_is_model(model) and isinstance(model, list | tuple)):
        options, table = check(**named), as_input(data)
        spec = specify(model, table, **roles, family=options.family)
        return fit_one(_call(model, shown), prepare(spec, table, options, time_unit, weights))
    tables = tables_of(data, len(model))
    every = [check(**each) for each in for_each_response(len(model), named)]
    own_roles = for_each_response(len(model), {"common": common, "time": time})
    specs = [
        specify(formula, as_input(table), **roles | own, family=each.family)
        for formula, table, own, each in zip(model, tables, own_roles, every, strict=True)
    ]
    return fit_jointly(_call(model, shown), specs, tables, every, time_unit, weights)


def _call(model: Any, shown: dict[str, Any]) -> str:
    named = (
        f"{name}={'...' if value is ... else repr(value)}" for name, value in shown.items()
    )
    return f"regmix({', '.join([repr(model), *named])})"


def _is_model(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return bool(given) and all(isinstance(each, str) for each in given)
    return isinstance(given, str | Basis)
