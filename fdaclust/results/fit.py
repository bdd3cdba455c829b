"""What `regmix` returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fdaclust.curves import FunctionalData
from fdaclust.results import prediction
from fdaclust.results.partition import Partition
from fdaclust.results.response import Response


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
            each.names.value: Response(self._state, r)
            for r, each in enumerate(self._state.curves)
        }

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
        if not name.startswith("_") and hasattr(Response, name):
            first = next(iter(self.responses))
            raise AttributeError(f"Each response has its own: fit.responses[{first!r}].{name}.")
        raise AttributeError(f"A fit of several responses has no attribute {name!r}.")
