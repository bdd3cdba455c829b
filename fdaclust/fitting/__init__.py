"""`regmix`: the front door."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

from fdaclust.control import Control
from fdaclust.core.family import Family
from fdaclust.fitting.call import Call
from fdaclust.fitting.pipeline import fit_responses
from fdaclust.results.fit import Fit, JointFit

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
    state = fit_responses(Call.of(regmix, arguments.pop("unknown"), **arguments))
    return JointFit(state) if state.subjects.is_joint else Fit(state)
