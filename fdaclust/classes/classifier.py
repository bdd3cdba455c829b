"""`classify`, which learns known classes of curves, and the `Classifier` that it returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fdaclust._typing import Array
from fdaclust.classes.fit import Priors, Subclasses, fit_known, prior_shares
from fdaclust.classes.report import HeldOut, known_classes, summarise
from fdaclust.classes.tuning import Rule, Tuning, probabilities
from fdaclust.control import Control
from fdaclust.core.blocks import Block
from fdaclust.core.model import Family
from fdaclust.errors import DataWarning, counted, listing, warn
from fdaclust.fitting.call import Call
from fdaclust.fitting.fit import Fit, JointFit, as_fit
from fdaclust.fitting.registration import Registration
from fdaclust.results.arrays import over_curves
from fdaclust.results.render import Report
from fdaclust.search.methods import one_blas_thread
from fdaclust.storage import save
from fdaclust.storage.curves import Description

if TYPE_CHECKING:
    from fdaclust.plots.style import AnyAxes

_PIECE = 256  # curves at a time, as each irregular one has a matrix for each cluster


def classify(
    model: Any = None,
    data: Any = None,
    *,
    classes: str | pd.Series | ArrayLike,
    subclasses: Subclasses | None = None,
    priors: Priors | None = None,
    family: str | Family | Sequence[str | Family | None] | None = None,
    covariance: str | int | Sequence[str | int | None] | None = None,
    shared: bool | str | Sequence[bool | str | None] | None = None,
    serial: str | Sequence[str | None] | None = None,
    common: str | Sequence[str | None] | None = None,
    membership: str | None = None,
    weights: str | pd.Series | ArrayLike | None = None,
    weight_type: str | None = None,
    align: str | Registration | None = None,
    id: str | Sequence[str] | None = None,
    time: str | Sequence[str | None] | None = None,
    time_unit: str = "days",
    seed: int = 0,
    control: Control | None = None,
) -> "Classifier":
    """Learn to tell known classes of curves, by mixture discriminant analysis.

    Each class is one or several clusters of a mixture. What the call leaves open is chosen by
    how well it predicts held-out curves.

    Parameters
    ----------
    model
        A formula, a list of formulas or a basis, as in `regmix`. It may be left out.
    data
        Curves in any form that `regmix` takes.
    classes
        A column's name, a Series by id, or a value for each curve. NaN means unknown: such
        curves take part, unless that harms the predictions.
    subclasses
        The most clusters of each class: one number, or a dict by class. By default it is found.
    priors
        The classes' probabilities among new curves: "equal", or a dict by class. By default,
        their shares among the curves that have one.
    family, covariance, shared, serial, common, membership
        As in `regmix`.
    weights, weight_type, align, id, time, time_unit, seed, control
        Likewise.

    Returns
    -------
    Classifier
        To `predict` with. Its `mixture` is the fit.

    Examples
    --------
    >>> days = fc.datasets.load_elecdemand()
    >>> rule = fc.classify(days, classes="workday")
    >>> bool(rule.accuracy > 0.95), rule.predict(days.isel([0, 6])).values.tolist()
    (True, ['no', 'yes'])
    """
    call = Call.of(classify, {}, **locals())
    state, names, tuning = fit_known(call, classes, subclasses)
    shares = None if priors is None else prior_shares(priors, names)
    return Classifier(as_fit(state), names, tuning, shares)


@dataclass(frozen=True, eq=False, repr=False)
class Classifier:
    """A rule that assigns curves to `classes`.

    `mixture` is a fit whose clusters are the subclasses, class by class.

    Examples
    --------
    >>> rule = fc.classify(fc.datasets.make_three_classes(), classes="label")
    >>> rule.subclasses.to_dict()
    {1: 1, 2: 1, 3: 1}
    """

    mixture: Fit | JointFit
    classes: pd.Index
    _tuning: Tuning
    _priors: Array | None

    @property
    def subclasses(self) -> pd.Series:
        """The number of clusters in each class."""
        class_of_cluster = known_classes(self.mixture._state).of_clusters
        return pd.Series(np.bincount(class_of_cluster), self.classes, name="subclasses")

    @property
    def priors(self) -> pd.Series:
        """The classes' probabilities before a curve is seen."""
        shares = self._training_shares if self._priors is None else self._priors
        return pd.Series(shares, self.classes, name="prior", copy=True)

    @property
    def accuracy(self) -> float:
        """The share of held-out curves that were right, in a nested cross-validation."""
        return self._held_out.accuracy

    def predict(self, new: Any = None, priors: Priors | None = None) -> xr.DataArray:
        """The likeliest class of each curve, however few its points.

        Parameters
        ----------
        new
            Curves in any form that `regmix` takes; by default, the fitted ones. Any class
            that they have is not used.
        priors
            Other priors than the rule's own, as in `classify`.

        Returns
        -------
        xarray.DataArray
            Over `curve`. Its coordinate `outlier` flags the curves that fit no class.
        """
        posterior = self.predict_proba(new, priors)
        names = self.classes.to_numpy()[posterior.values.argmax(axis=1)]
        is_empty = np.isnan(posterior.values[:, 0])
        if is_empty.any():
            names = np.where(is_empty, None, names)
        return xr.DataArray(names, posterior["curve"].coords, "curve", "class")

    def predict_proba(self, new: Any = None, priors: Priors | None = None) -> xr.DataArray:
        """The calibrated probability of each class for each curve.

        Parameters
        ----------
        new, priors
            As in `predict`.

        Returns
        -------
        xarray.DataArray
            Over `curve` and `class`, with the coordinate `outlier`.
        """
        if priors is None:
            shares = self.priors.to_numpy()
        else:
            shares = prior_shares(priors, self.classes)
        state = self.mixture._state
        scored = state.score(new)
        data = scored.data
        rule = Rule(scored.model, state.parameters, known_classes(state).of_clusters)
        judge = partial(_evidence_and_misfit, rule, self._training_shares, self._tuning.limits)
        with one_blas_thread():
            *evidence, misfit = data.blocks.collect(judge)

        posterior = probabilities(np.array(evidence), self._tuning.sharpness, shares)
        posterior = np.where(data.observed, posterior, np.nan)
        is_outlier = data.observed & (misfit > 1)
        ids = data.subjects.ids
        if is_outlier.any():
            warn(
                f"No class fits {counted(int(is_outlier.sum()), 'curve')}, whose probabilities "
                f"mean little: {listing(ids[is_outlier])}. See ['outlier'].",
                DataWarning,
            )
        labelled = over_curves(ids, posterior.T, "probability", **{"class": self.classes})
        return labelled.assign_coords(outlier=("curve", is_outlier))

    def summary(self) -> Report:
        """The classes, the model, and how well it predicted held-out curves.

        Returns
        -------
        Report
            Its `tables` are "classes", "confusion" and "calibration".
        """
        return summarise(self.mixture._state, self._held_out, self.priors, self._tuning)

    def plot(self, kind: str = "classes", ax: "AnyAxes | None" = None) -> Any:
        """Draw on Matplotlib axes, new ones by default, and return them.

        "classes"
            A panel for each class, with its curves and its subclasses' means.
        "confusion"
            Held-out curves by their class and the predicted one.
        "calibration"
            How often held-out predictions were right, against their probability.

        Parameters
        ----------
        kind
            One of the kinds above.
        ax
            The Matplotlib axes to draw on; by default, new ones.

        Returns
        -------
        Axes or array of Axes
            Those that were drawn on.
        """
        from fdaclust.classes.plots import plot_classifier

        return plot_classifier(self.mixture._state, self._held_out, kind, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule, with its curves, to a netCDF file that `fc.load` opens.

        Parameters
        ----------
        path
            The name of the file, which is replaced.
        """
        description = {
            "classes": self.classes.tolist(),
            "priors": self._priors,
            **self._tuning._asdict(),
        }
        save(self.mixture._state, path, classifier=description)

    def __repr__(self) -> str:
        sizes = self._held_out.sizes
        return "\n".join(
            [
                f"Classifier: {len(sizes)} classes, from {counted(int(sizes.sum()), 'curve')}",
                f"  call        {self.mixture._state.record.call}",
                f"  classes     {listing(self.classes)}",
                f"  subclasses  {listing(self.subclasses, 20)}",
                f"  accuracy    {self.accuracy:.3f}, cross-validated",
            ]
        )

    @classmethod
    def _restored(cls, mixture: Fit | JointFit, saved: Description) -> Self:
        """Undo `save`."""
        tuning = Tuning(
            sharpness=saved["sharpness"],
            limits=np.array(saved["limits"]),
            positions=np.array(saved["positions"]),
            held_out=np.array(saved["held_out"]),
            n_options=saved["n_options"],
        )
        priors = np.array(saved["priors"]) if saved["priors"] else None
        return cls(mixture, pd.Index(saved["classes"], name="class"), tuning, priors)

    @cached_property
    def _training_shares(self) -> Array:
        """Each class's share of the weight of the curves that have a class."""
        state = self.mixture._state
        totals = np.bincount(known_classes(state).of_curves + 1, state.counts)[1:]
        return totals / totals.sum()

    @cached_property
    def _held_out(self) -> HeldOut:
        """The predictions of the cross-validation, moved to these priors by Bayes's rule."""
        state = self.mixture._state
        known = known_classes(state).of_curves
        positions = self._tuning.positions
        prior_ratios = self.priors.to_numpy() / self._training_shares
        odds = self._tuning.held_out * prior_ratios[:, None]
        return HeldOut(
            names=self.classes,
            sizes=np.bincount(known + 1)[1:],
            known=known[positions],
            probabilities=odds / odds.sum(axis=0),
            weights=state.counts[positions],
        )


def _evidence_and_misfit(rule: Rule, shares: Array, limits: Array, block: Block) -> Array:
    """The evidence for each class, and in a last row the misfit as a share of its limit."""
    columns = []
    for piece in block.pieces(_PIECE):
        prepared = rule.model.component.prepare(piece)
        misfit = (rule.misfits(piece, prepared) / limits[:, None]).max(axis=0)
        columns.append(np.vstack([rule.evidence(prepared, shares), misfit]))
    return np.hstack(columns)
