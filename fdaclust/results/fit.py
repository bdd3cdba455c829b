"""What `regmix` returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from fdaclust.curves import FunctionalData
from fdaclust.results import events, prediction
from fdaclust.results.partition import Partition
from fdaclust.results.response import Event, Response
from fdaclust.results.response_state import ResponseState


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
        return {
            name: (Event if each.design.event else Response)(self._state, each.index)
            for name, each in ResponseState.all_of(self._state).items()
        }

    def risk(self, new: Any, t: Any, horizon: Any) -> xr.DataArray:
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
        if not name.startswith("_") and hasattr(Event, name):
            having = (n for n, each in self.responses.items() if hasattr(type(each), name))
            first = next(having, "event")
            raise AttributeError(f"Each response has its own: fit.responses[{first!r}].{name}.")
        raise AttributeError(f"A fit of several responses has no attribute {name!r}.")
