"""`Partition`: the members of a fit that concern the clusters and the model as a whole.

Those that concern one response are in `fit`. Both are a `View` of a fit's plain state.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from fdaclust._typing import Array
from fdaclust.curves import access
from fdaclust.design.arrange import Data
from fdaclust.errors import ModelError
from fdaclust.fitting.registration import Registration
from fdaclust.results import tables
from fdaclust.results.arrays import Coordinate, labelled, over_curves
from fdaclust.results.describe import describe
from fdaclust.results.means import over_covariates
from fdaclust.results.overview import overview
from fdaclust.results.prediction import Settings
from fdaclust.results.record import Candidate, Record, criteria_table, format_df, selection_note
from fdaclust.results.render import Report
from fdaclust.results.state import NewData, State
from fdaclust.results.summary import Summary
from fdaclust.search.outliers import outlying_in_any
from fdaclust.storage import save

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class View:
    """An immutable face of a fit's state."""

    _state: State
    _index: int | None = None  # of a response among several

    def plot(
        self,
        kind: str = "clusters",
        ax: "Axes | Sequence[Axes] | Array | None" = None,
        **options: Any,
    ) -> Any:  # one Axes or an array of them, by the kind, its options and K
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

    def __reduce__(self) -> tuple[type[Self], tuple[State, int | None]]:
        return type(self), (self._state, self._index)

    def _by_cluster(self, values: Array, name: str, **more: Coordinate) -> xr.DataArray:
        return labelled(values, name, cluster=self._state.clusters, **more)


class Partition(View):
    """What a fit has, however many its responses."""

    # The clusters

    @property
    def k(self) -> int:
        """The number of clusters."""
        return self._state.parameters.k

    @property
    def labels(self) -> xr.DataArray:
        """The likeliest cluster of each curve; lazy if the data are.

        Curves keep their order of first appearance. `.to_series()` indexes them by id,
        so that pandas joins them by id and not by position.
        """
        if any(map(access.is_lazy, self._state.curves)):
            return self._state.training.labels()
        return over_curves(self._state.subjects.ids, self._state.labels, "cluster")

    @property
    def posterior(self) -> xr.DataArray:
        """The probability of each cluster for each curve; lazy if the data are."""
        return self._posterior.copy(deep=False)

    @property
    def proportions(self) -> xr.DataArray:
        """The prior probability of each cluster, averaged over any covariates."""
        return self._by_cluster(tables.proportions(self._state), "proportion")

    @property
    def separated(self) -> xr.DataArray:
        """Whether a gap parts two clusters, over `cluster` and `other`.

        It does not if the curves run on from one to the other, perhaps by way of a third.
        """
        groups = self._state.groups
        are_apart = groups[:, None] != groups
        return self._by_cluster(are_apart, "separated", other=self._state.clusters)

    @cached_property
    def registration(self) -> Registration | None:
        """How the curves were aligned, if the call had `align=`."""
        alignment = self._state.registration
        return Registration._of(alignment) if alignment else None

    @property
    def outliers(self) -> xr.DataArray:
        """Whether each curve is outlying, that is, far from all other curves in some response.

        The default method chooses its model without them. They then get little weight;
        or, if the call names a Gaussian covariance or several responses, none. They are
        always labelled.
        """
        return over_curves(self._state.subjects.ids, self._outlying, "outlier")

    # The likelihood, and how the model was chosen

    @property
    def loglik(self) -> float:
        """The log-likelihood."""
        return self._state.record.final.loglik

    @property
    def df(self) -> float:
        """The number of free parameters; one that is shrunk or smoothed counts in part."""
        return self._state.record.final.df

    @property
    def aic(self) -> float:
        """-2 loglik + 2 df."""
        return self._state.record.final.aic

    @property
    def bic(self) -> float:
        """-2 loglik + df log(n), where n counts the curves in the likelihood."""
        return self._state.record.final.bic

    @property
    def icl(self) -> float:
        """bic + 2 entropy."""
        return self._state.record.final.icl

    @property
    def entropy(self) -> float:
        """-Σ τ log τ over curves and clusters; 0 when every label is certain."""
        return self._state.record.final.entropy

    @property
    def converged(self) -> bool:
        """Whether EM met its tolerance."""
        return self._state.record.converged

    @property
    def history(self) -> pd.DataFrame:
        """`k`, `objective` and `penalty` (the paper's λ) by iteration, from the start."""
        record = self._state.record
        columns = {
            "k": [each.k for each in self._state.path],
            "objective": record.objective,
            "penalty": record.penalty,
        }
        return pd.DataFrame(columns).rename_axis("iteration")

    @property
    def selection(self) -> pd.DataFrame:
        """Every model compared, by K. `chosen` marks this one, and `note` says why."""
        state = self._state
        record = state.record
        chosen, *others = record.candidates
        candidates = [chosen._replace(objection=record.kept_because), *others]
        # Neither a refit nor slices stand for the search's own fit of that model. So their
        # rows, which come first, are no repeats of it.
        n_apart = 1 if state.slices else 0
        refit = _refit(record)
        if refit:
            candidates.insert(0, refit)
            n_apart += 1

        covariances = [state.describe_covariance(each) for each in candidates]
        notes = [selection_note(each.objection) for each in candidates]
        table = criteria_table(candidates, covariances)
        table = table.assign(chosen=table.index == 0, note=notes)
        table = table.sort_values(["k", "chosen", "bic"], ascending=[True, False, True])
        compared = table.assign(apart=np.where(table.index < n_apart, table.index, -1))
        is_repeat = compared.duplicated(["k", "covariance", "n", "apart"])
        return table[~is_repeat].reset_index(drop=True)

    # New curves

    def predict(self, new: NewData) -> xr.DataArray:
        """The likeliest cluster of each new curve, however few its points.

        Parameters
        ----------
        new
            Curves in any form that `regmix` takes, with the variables of the model.

        Returns
        -------
        xarray.DataArray
            Labels from 1, over `curve`.

        Examples
        --------
        >>> fit = fc.regmix("y ~ bs(t, df=6)", fc.datasets.make_three_classes())
        >>> fit.predict({"id": ["a"], "t": [0.5], "y": [1.3]}).curve.values
        array(['a'], dtype=object)
        """
        return self._state.score(new).labels()

    def predict_proba(self, new: NewData) -> xr.DataArray:
        """The probability of each cluster for each new curve.

        Parameters
        ----------
        new
            Curves in any form that `regmix` takes, with the variables of the model.

        Returns
        -------
        xarray.DataArray
            Over `curve` and `cluster`.

        Examples
        --------
        >>> fit = fc.regmix("y ~ bs(t, df=6)", fc.datasets.make_three_classes())
        >>> fit.predict_proba(fit.data.isel(0)).values.round(2)
        array([[1., 0., 0.]])
        """
        return self._state.score(new).posterior()

    def log_density(self, new: NewData) -> xr.DataArray:
        """The log-likelihood of each new curve under the mixture.

        Parameters
        ----------
        new
            Curves in any form that `regmix` takes, with the variables of the model.

        Returns
        -------
        xarray.DataArray
            Over `curve`.

        Examples
        --------
        >>> fit = fc.regmix("y ~ bs(t, df=6)", fc.datasets.make_three_classes())
        >>> bool(np.isclose(fit.log_density(fit.data).sum(), fit.loglik))
        True
        """
        return self._state.score(new).log_density()

    def membership_proba(self, at: Settings | None = None) -> xr.DataArray:
        """The prior probability of each cluster at given membership covariates.

        Others stand at their mean or first level. A list of values adds a dimension.

        Parameters
        ----------
        at
            Values of covariates by name, as in `{"sex": "f"}`. A list adds a dimension.

        Returns
        -------
        xarray.DataArray
            Over `cluster`, and any covariate with a list of values.

        Examples
        --------
        >>> patients = fc.datasets.load_pbcseq()
        >>> fit = fc.regmix("log(bili) ~ year", patients, k=2, method="em", membership="age")
        >>> fit.membership_proba(at={"age": [40, 60]}).dims
        ('cluster', 'age')
        """

        def prior_at(settings: Settings) -> xr.DataArray:
            return self._by_cluster(tables.prior_at(self._state, settings), "probability")

        return over_covariates(at, prior_at)

    # Reporting and saving

    def describe(self, variables: str | Sequence[str], data: Data | None = None) -> Report:
        """The clusters by variables outside the model, corrected for uncertain labels.

        Parameters
        ----------
        variables
            Their names. Numbers get means, and other variables shares.
        data
            A table with the id and one value of each variable a curve; by default, the fitted
            curves' covariates.

        Returns
        -------
        Report
            It prints like the summary. Its `tables` are "means" and "tests".

        Examples
        --------
        >>> fit = fc.regmix("log(bili) ~ year", fc.datasets.load_pbcseq(), k=2, method="em")
        >>> fit.describe(["age", "sex"]).tables["tests"]["df"].tolist()
        [1, 1]
        """
        return describe(self._state, variables, data)

    def relabel(self, order: Sequence[int]) -> Self:
        """A new fit whose clusters 1, 2... are the old ones in `order`.

        The first becomes the reference of the membership model.

        Parameters
        ----------
        order
            The present numbers in their new order, such as `[2, 1, 3]`.

        Returns
        -------
        Fit or JointFit
            The same model, with its clusters renumbered.

        Examples
        --------
        >>> fit = fc.regmix("y ~ bs(t, df=6)", fc.datasets.make_three_classes())
        >>> fit.relabel([2, 1, 3]).proportions.values.round(1)
        array([0.3, 0.4, 0.3])
        """
        given = np.asarray(order)
        is_list_of_integers = given.ndim == 1 and given.dtype.kind in "iu"
        if not is_list_of_integers or sorted(given) != list(self._state.clusters):
            raise ModelError(
                f"order must list each cluster from 1 to {self.k} once, not {order}."
            )
        return type(self)(self._state.relabelled(given - 1))

    def summary(self, *, sandwich: bool = False) -> Summary:
        """The R-style summary. `sandwich` gives errors that are robust to the model.

        Parameters
        ----------
        sandwich
            Whether to use errors that stay valid if the model is wrong.

        Returns
        -------
        Summary
            To print, to show in a notebook, or to take tables from.

        Examples
        --------
        >>> fit = fc.regmix("y ~ bs(t, df=6)", fc.datasets.make_three_classes())
        >>> print(fit.summary())
        Mixture of regressions: 3 clusters of 100 curves
        ...
        """
        return Summary(self._state, sandwich)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its curves, to a netCDF file that `fc.load` reads.

        Parameters
        ----------
        path
            The name of the file.
        """
        save(self._state, path)

    def __repr__(self) -> str:
        criteria = f"logLik {self.loglik:.2f} (df {format_df(self.df)}), BIC {self.bic:.2f}"
        return f"{overview(self._state)}\n\n{criteria}"

    @cached_property
    def _posterior(self) -> xr.DataArray:
        return self._state.training.posterior()

    @cached_property
    def _outlying(self) -> Array:
        """Those that the search found; or, if it did not look, those that it would find."""
        state = self._state
        if state.outlying is not None:
            return state.outlying
        outlying = np.zeros(len(state.used), dtype=bool)
        used = state.training.data.blocks.where(state.used)
        responses = state.component.screened(used) or [used]
        outlying[state.used] = outlying_in_any(responses, np.random.default_rng(0))
        return outlying


def _refit(record: Record) -> Candidate | None:
    """The final model with a code for its note, unless it is the search's own fit."""
    final = record.final
    if final.objection:
        return final
    # The search may have seen other curves, or the same ones with missing values filled in.
    searched = record.candidates[0]
    if final.n != searched.n or abs(final.loglik - searched.loglik) > 1:
        return final._replace(objection="refitted")
    return None
