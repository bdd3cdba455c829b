"""What `regmix` returns: `Fit`, `JointFit`, and the results that concern one response.

A `Fit` is a `Partition` of the curves and a `Response` in one. A `JointFit` is a `Partition`
that holds several responses, each a `Response` or an `Event`. These classes name and document
the results, which the package `results` computes.
"""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from fdaclust._typing import Array
from fdaclust.core.model import Family
from fdaclust.curves import FunctionalData
from fdaclust.errors import counted
from fdaclust.fitting.partition import Partition, View
from fdaclust.results import events, prediction, tables
from fdaclust.results.forecast import Request, forecast
from fdaclust.results.inference import normal_quantile
from fdaclust.results.means import Means, Versus, as_settings, over_covariates
from fdaclust.results.prediction import Settings, Times
from fdaclust.results.state import NewData, ResponseState, State

# One response


class Response(View):
    """One response of a fit, as in `fit.responses["y"]`; see `Fit` for its members."""

    @property
    def data(self) -> FunctionalData:
        """The curves that were fitted; with `align=`, at their new times."""
        return self._response.data

    @property
    def family(self) -> Family:
        """The family, with any estimated setting filled in, such as `fit.family.nu`."""
        return self._response.reporting.family()

    @property
    def params(self) -> xr.DataArray:
        """The coefficients by cluster and term; common ones repeat in every cluster."""
        return self._by_term(tables.estimates(self._response), "estimate")

    @property
    def bse(self) -> xr.DataArray:
        """Their standard errors, given K; NaN where the data do not identify one."""
        return self._by_term(tables.errors(self._response, sandwich=False), "error")

    def conf_int(self, level: float = 0.95, *, sandwich: bool = False) -> xr.DataArray:
        """Wald intervals for `params`, given K, with a last dimension `bound`.

        Parameters
        ----------
        level
            The coverage of the intervals.
        sandwich
            Whether to use errors that stay valid if the model is wrong.

        Returns
        -------
        xarray.DataArray
            Over `cluster`, `term` and `bound`.

        Examples
        --------
        >>> fit = fc.regmix("y ~ t", fc.datasets.make_three_classes(), k=3)
        >>> fit.conf_int().dims
        ('cluster', 'term', 'bound')
        """
        error = self._by_term(tables.errors(self._response, sandwich), "error")
        sign = xr.DataArray([-1, 1], {"bound": ["lower", "upper"]})
        return (self.params + normal_quantile(level) * error * sign).rename("limit")

    @property
    def sigma(self) -> xr.DataArray:
        """The standard deviation of the noise in each cluster; NaN if the family has none."""
        return self._by_cluster(tables.sigma(self._response), "sigma")

    @property
    def random_cov(self) -> xr.DataArray:
        """The covariance G of curves' coefficients about their cluster's."""
        terms, values = tables.random_covariance(self._response)
        return self._by_cluster(values, "covariance", term=terms, other_term=terms)

    @property
    def random_effects(self) -> xr.DataArray:
        """Each curve's, expected given its points, over `curve` and `term`.

        Like lcmm's, they are averaged over the clusters by the posterior.
        """
        return prediction.random_effects(self._response)

    def category_proba(
        self, t: Times | None = None, *, at: Settings | None = None
    ) -> xr.DataArray:
        """The probability of each score of an ordinal response, in each cluster at each time.

        It is that of a new curve, averaged over the random effects.

        Parameters
        ----------
        t
            The times; by default, a fine grid over the data's range.
        at
            Values of covariates by name, as in `{"sex": "f"}`. A list adds a dimension.

        Returns
        -------
        xarray.DataArray
            Over `cluster`, `time` and `category`.

        Examples
        --------
        >>> patients = fc.datasets.load_pbcseq()
        >>> fit = fc.regmix("stage ~ year", patients, k=2, family="ordinal", covariance=0)
        >>> fit.category_proba([0, 5]).shape
        (2, 2, 4)
        """
        prediction.warn_beyond_members(self._response, t)
        return over_covariates(at, partial(prediction.category_proba, self._response, t))

    def mean_curves(
        self,
        t: Times | None = None,
        *,
        at: Settings | None = None,
        scale: str = "response",
        derivative: int = 0,
        versus: Versus = None,
    ) -> xr.DataArray:
        """Each cluster's mean at the times `t`, by default across the data's range.

        Covariates stand at their mean or first level, unless `at` sets them. One that is
        tied to time, such as a ready-made square or an age, moves with it. A list of values
        adds a dimension. With heavy tails the curve is a robust centre and not a mean, as
        `attrs["statistic"]` says.

        Parameters
        ----------
        t
            The times; by default, a fine grid over the data's range.
        at
            Values of covariates by name, as in `{"sex": "f"}`. A list adds a dimension.
        scale
            "response" is the formula's; "link" is the linear predictor's; "data" undoes a
            logarithm or a square root, which gives medians.
        derivative
            1 for the slope in time, or 2 for the curvature.
        versus
            Subtract the mean at other covariates, as in `at={"sex": "f"}, versus={"sex": "m"}`;
            or that of a cluster, as in `versus=1`.

        Returns
        -------
        xarray.DataArray
            Over `cluster` and `time`, and any covariate with a list of values.

        Examples
        --------
        >>> sleep = fc.datasets.load_sleepstudy()
        >>> fit = fc.regmix("Reaction ~ Days", sleep, k=1, method="em")
        >>> fit.mean_curves([0, 9]).values.round(1)
        array([[251.4, 345.6]])
        """
        prediction.warn_beyond_members(self._response, t)

        def curves_at(settings: Settings) -> xr.DataArray:
            return Means(self._response, t, settings, scale, derivative).curves(versus)

        return over_covariates(at, curves_at)

    def mean_bands(
        self,
        t: Times | None = None,
        *,
        kind: str = "confidence",
        level: float = 0.95,
        at: Settings | None = None,
        sandwich: bool = False,
        scale: str = "response",
        derivative: int = 0,
        versus: Versus = None,
        simultaneous: bool = False,
    ) -> xr.Dataset:
        """`mean`, `lower` and `upper` at each time, given K; NaN limits if unidentified.

        Parameters
        ----------
        t
            The times; by default, a fine grid over the data's range.
        kind
            "confidence" covers the cluster's mean; "prediction", an observation of a new curve
            of that cluster.
        level
            The coverage of the intervals.
        at
            Values of covariates by name, as in `{"sex": "f"}`. A list adds a dimension.
        sandwich
            Whether to use errors that stay valid if the model is wrong.
        scale
            As in `mean_curves`.
        derivative
            As in `mean_curves`.
        versus
            As in `mean_curves`; the band is then of the difference.
        simultaneous
            Whether a confidence band covers a cluster's curve at all these times together.

        Returns
        -------
        xarray.Dataset
            `mean`, `lower` and `upper`, with the dimensions of `mean_curves`.

        Examples
        --------
        >>> sleep = fc.datasets.load_sleepstudy()
        >>> fit = fc.regmix("Reaction ~ Days + (Days | Subject)", sleep, k=1)
        >>> fit.mean_bands([0])["upper"].values.round(1)
        array([[264.4]])
        """
        prediction.warn_beyond_members(self._response, t)

        def bands_at(settings: Settings) -> xr.Dataset:
            means = Means(self._response, t, settings, scale, derivative)
            return means.bands(kind, level, sandwich, simultaneous, versus)

        return over_covariates(at, bands_at)

    @property
    def fitted(self) -> xr.DataArray:
        """Each row's value under its curve's cluster and random effects, in input order."""
        return self._by_row(self._pointwise.fitted, "fitted")

    @property
    def residuals(self) -> xr.DataArray:
        """The response less `fitted`; NaN for a row that was left out."""
        return self._by_row(self._pointwise.observed - self._pointwise.fitted, "residual")

    @property
    def quantile_residuals(self) -> xr.DataArray:
        """Residuals that are standard normal in any family, if the model holds.

        They are randomised, the same at every call: a curve's random effects are drawn given
        its points, and a discrete or censored value is drawn within its range.
        """
        return self._by_row(self._pointwise.normal_scores, "quantile_residual")

    def forecast(
        self,
        new: NewData,
        t: Times,
        *,
        level: float = 0.95,
        scale: str = "response",
        at: Settings | None = None,
    ) -> xr.Dataset:
        """`mean`, `lower` and `upper` of partly observed curves at the times `t`.

        It weighs the clusters by their posteriors and uses each curve's random
        effects. Covariates stay at their last observed values, unless they move with time.
        With `scale="data"` a logarithm is undone, and `mean` holds the median.

        Parameters
        ----------
        new
            Curves in any form that `regmix` takes, with the variables of the model.
        t
            The times to forecast.
        level
            The coverage of the intervals.
        scale
            "data" undoes a logarithm, and `mean` then holds the median.
        at
            Values of covariates for all curves, such as a future exposure: `{"days": 30}`.
            After `cbind()`, "trials" replaces each curve's last number of trials.

        Returns
        -------
        xarray.Dataset
            `mean`, `lower` and `upper`, over `curve` and `time`.

        Examples
        --------
        >>> sleep = fc.datasets.load_sleepstudy()
        >>> fit = fc.regmix("Reaction ~ Days + (Days | Subject)", sleep, k=1)
        >>> early = sleep.to_long().query("Subject == 308 and Days < 5")
        >>> fit.forecast(early, [9])["mean"].values.round()
        array([[401.]])
        """
        request = Request(t, level, scale, as_settings(at))
        scored = self._state.score(new, in_memory=True)
        return forecast(self._response, scored, request)

    @cached_property
    def _response(self) -> ResponseState:
        return ResponseState(self._state, self._index or 0)

    @cached_property
    def _pointwise(self) -> prediction.Pointwise:
        positions, curves = prediction.in_memory(self._response)
        return prediction.pointwise(self._response, positions, curves)

    def _by_row(self, values: Array, name: str) -> xr.DataArray:
        return prediction.in_input_order(self._response, self._pointwise.curves, values, name)

    def _by_term(self, values: Array, name: str) -> xr.DataArray:
        return self._by_cluster(values, name, term=self._response.design.fixed.labels)

    def __repr__(self) -> str:
        design = self._response.design
        family = self._response.reporting.describe() or "Gaussian"
        count = counted(len(self.data), "curve")
        return f"Response: {design.response_label} of {count}; {family}"


class Event(Response):
    """A response `Surv()`. Its `params` are log hazard ratios; the summary has baselines."""

    def survival(
        self,
        t: Times | None = None,
        *,
        at: Settings | None = None,
        level: float = 0.95,
        sandwich: bool = False,
    ) -> xr.Dataset:
        """The probability of no event up to each time; with competing risks, of none of them.

        Parameters
        ----------
        t
            The times; by default, a fine grid over the follow-up.
        at
            Values of covariates by name; the others stand at their mean or first level. A list
            adds a dimension.
        level
            The coverage of the intervals.
        sandwich
            Whether to use errors that stay valid if the model is wrong.

        Returns
        -------
        xarray.Dataset
            `mean`, `lower` and `upper`, over `cluster` and `time`.
        """
        return over_covariates(at, partial(events.survival, self._response, t, level, sandwich))

    def incidence(
        self,
        t: Times | None = None,
        *,
        at: Settings | None = None,
        level: float = 0.95,
        sandwich: bool = False,
    ) -> xr.Dataset:
        """The probability that this event comes by each time, and before any that competes.

        Parameters
        ----------
        t
            The times; by default, a fine grid over the follow-up.
        at
            Values of covariates by name; the others stand at their mean or first level. A list
            adds a dimension.
        level
            The coverage of the intervals.
        sandwich
            Whether to use errors that stay valid if the model is wrong.

        Returns
        -------
        xarray.Dataset
            `mean`, `lower` and `upper`, over `cluster` and `time`.
        """
        return over_covariates(
            at, partial(events.incidence, self._response, t, level, sandwich)
        )

    def _by_term(self, values: Array, name: str) -> xr.DataArray:
        return (
            super()._by_term(values, name).drop_sel(term=events.baseline_terms(self._response))
        )


# The whole fit


class Fit(Partition, Response):
    """A fitted mixture of regressions. It is immutable.

    Arrays are DataArrays over `curve`, `cluster`, `term` and `time`; tables are
    DataFrames. Clusters are numbered from 1, largest first. Values are on the scale
    of the formula's response, such as log(bili).

    Examples
    --------
    >>> fit = fc.regmix("y ~ bs(t, df=6)", fc.datasets.make_three_classes())
    >>> fit.k, fit.proportions.values.round(2)
    (3, array([0.4, 0.3, 0.3]))
    """

    @property
    def responses(self) -> Mapping[str, Response]:
        """The one response, by the name of its column; see `JointFit`."""
        return {self.data.names.value: self}

    def simulate(self, *, seed: int = 0) -> FunctionalData:
        """Curves drawn from the fit at the data's times; `label` is the cluster drawn.

        A response such as log(y) is undone, so that the same formula fits them. With any other
        arithmetic, the simulated column has the response's text as its name.

        Parameters
        ----------
        seed
            The same seed gives the same result.

        Returns
        -------
        FunctionalData
            As many curves as were fitted, with new values.

        Examples
        --------
        >>> fit = fc.regmix("y ~ bs(t, df=6)", fc.datasets.make_three_classes())
        >>> len(fit.simulate(seed=1))
        100
        """
        return prediction.simulate(self._state, np.random.default_rng(seed))[0]


class JointFit(Partition):
    """One partition for several responses, as from a list of formulas.

    It has the members of `Fit` that concern the clusters, such as `labels`, `bic`, `predict`,
    `summary`, `plot` and `save`. Those that concern a response are under `responses`.

    Examples
    --------
    >>> formulas = ["log(bili) ~ year | id", "albumin ~ year | id"]
    >>> fit = fc.regmix(formulas, fc.datasets.load_pbcseq(), k=2, method="em")
    >>> fit.responses["albumin"].mean_curves([0]).values.round(1).ravel()
    array([3.4, 3.7])
    """

    @property
    def responses(self) -> Mapping[str, Response]:
        """Each response's `params`, `mean_curves`, `forecast` and so on, by its column."""
        event_names = ResponseState.events_of(self._state).keys()
        responses = {}
        for index, name in enumerate(self._state.names):
            kind = Event if name in event_names else Response
            responses[name] = kind(self._state, index)
        return responses

    def risk(self, new: NewData | None, t: Times, horizon: Times) -> xr.DataArray:
        """The probability of the event within a horizon, for someone still at risk at `t`.

        It weighs the clusters by each subject's points up to `t`, and by having had no event
        until then. Any later points, and any time and status of the event, are not used.

        Parameters
        ----------
        new
            Curves with their covariates, as `regmix` takes them; None is the fitted ones.
        t
            The time, on the event's scale. A list adds the dimension `time`.
        horizon
            One or several spans of time after `t`.

        Returns
        -------
        xarray.DataArray
            Over `curve` and `horizon`; with competing risks, also over `event`.

        Examples
        --------
        >>> formulas = ["log(bili) ~ year | id", "Surv(futime / 365.25, status == 2) ~ 1"]
        >>> patients = fc.datasets.load_pbcseq()
        >>> fit = fc.regmix(formulas, patients, k=2)
        >>> fit.risk(patients.sel([2, 4]), t=3, horizon=[1, 5]).dims
        ('curve', 'horizon')
        """
        return events.risk(self._state, new, t, horizon)

    def simulate(self, *, seed: int = 0) -> list[FunctionalData]:
        """For each response, curves drawn from the fit; `label` is the cluster drawn.

        Parameters
        ----------
        seed
            The same seed gives the same result.

        Returns
        -------
        list of FunctionalData
            In the order of the formulas, so that the same call fits them.
        """
        return prediction.simulate(self._state, np.random.default_rng(seed))

    def __getattr__(self, name: str) -> Any:
        """Point to `responses` for a member of one of them."""
        if not name.startswith("_") and hasattr(Event, name):
            having = (key for key, each in self.responses.items() if hasattr(type(each), name))
            first = next(having, "event")
            raise AttributeError(f"Each response has its own: fit.responses[{first!r}].{name}.")
        raise AttributeError(f"A fit of several responses has no attribute {name!r}.")


def as_fit(state: State) -> Fit | JointFit:
    """A call that listed its responses gets a `JointFit`, even for one."""
    return JointFit(state) if state.subjects.is_joint else Fit(state)
