"""`classify`: learn known classes of curves."""

from collections.abc import Sequence
from typing import Any

from fdaclust.analysis.classifier import Classifier
from fdaclust.control import Control
from fdaclust.fitting.call import Call
from fdaclust.fitting.classes import fit_known
from fdaclust.results.fit import Fit, JointFit
from fdaclust.roles.classes import prior_shares


def classify(
    model: Any = None,
    data: Any = None,
    *,
    classes: Any,
    subclasses: Any = None,
    priors: Any = None,
    family: Any = None,
    covariance: Any = None,
    shared: Any = None,
    serial: Any = None,
    common: Any = None,
    membership: str | None = None,
    weights: Any = None,
    weight_type: str | None = None,
    align: Any = None,
    id: str | Sequence[str] | None = None,
    time: Any = None,
    time_unit: str = "days",
    seed: int = 0,
    control: Control | None = None,
) -> Classifier:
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
    state, found, tuning = fit_known(call, classes, subclasses)
    mixture = JointFit(state) if call.is_joint else Fit(state)
    shares = None if priors is None else prior_shares(priors, found.names)
    return Classifier(mixture, found.names, tuning, shares)
