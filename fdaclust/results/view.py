"""What all public results have in common."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from fdaclust._typing import Array
from fdaclust.results.arrays import frozen
from fdaclust.results.state import State


@dataclass(frozen=True, eq=False, repr=False)
class View:
    """An immutable face of a fit's state."""

    _state: State
    _index: int | None = None  # of a response among several

    def plot(self, kind: str = "clusters", ax: Any = None, **options: Any) -> Any:
        """Draw on Matplotlib axes, new ones by default, and return them.

        "clusters"
            Curves by cluster with means and 95% ranges. `panels=True` gives one panel each.
            That is the default for over 8 clusters, which returns the first panel.
            A discrete response is shown by its observed means over time; `curves=True` adds
            a sample of its curves. Where a cluster has hardly any curves, its line is dotted.
        "means"
            Mean curves with bands. Takes `band` ("confidence" or "prediction"),
            `level`, `simultaneous`, `derivative`, `versus` and `at`. Lists in `at` give a panel
            each, or with `panels=False` a line each.
        "observed"
            Each cluster's observed and fitted means by time.
        "categories"
            The probabilities of an ordinal response's scores, one panel a cluster. Takes `at`.
        "survival"
            An event's survival by cluster, over posterior-weighted Kaplan-Meier curves; with
            competing risks, its cumulative incidence. Takes `level` and `at`. An event also
            shows this for "clusters" and "means".
        "alignment"
            With `align=`, the curves before and after, and their warps, by cluster.
        "history"
            K and the objective by iteration, on two axes.
        "criteria"
            AIC, BIC and ICL against K.
        "gaps"
            Whether the curves thin out between neighbouring clusters, one panel a pair.
        "posterior"
            How sure the labels are, by cluster.
        "residuals", "qq"
            Residuals against time, and against normal quantiles.
        "forecast"
            One partly observed curve, `new`, continued. Takes `t` and `level`.
        "transformation"
            That of `family="transformed"`.
        "iterations"
            The partition at some `iterations`, one panel each.

        "clusters", "means" and "forecast" also take `scale`, as in `mean_curves`.

        Parameters
        ----------
        kind
            One of the kinds above.
        ax
            The Matplotlib axes to draw on; by default, new ones.
        **options
            Those that the kind takes.

        Returns
        -------
        Axes or array of Axes
            Those that were drawn on.

        Examples
        --------
        >>> fit = fc.regmix("y ~ bs(t, df=6)", fc.datasets.make_three_classes())
        >>> len(fit.plot(panels=True))
        3
        """
        from fdaclust.plots import draw

        return draw(self._state, self._index, kind, ax, options)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._state, self._index)

    def _by_cluster(self, values: Array, name: str, **more: Any) -> xr.DataArray:
        coords = {"cluster": self._state.clusters, **more}
        return frozen(xr.DataArray(values, coords, list(coords), name))
