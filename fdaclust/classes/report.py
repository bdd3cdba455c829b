"""How well a classifier predicted held-out curves, and its summary."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.classes.tuning import N_FOLDS, Tuning
from fdaclust.core.em import cross_table
from fdaclust.core.mixture import Known
from fdaclust.errors import counted
from fdaclust.results.render import Paragraph, Report, Section, fixed_point, text_table
from fdaclust.results.state import ResponseState, State

_EDGES = (0, 0.5, 0.7, 0.9, 0.99, 1)  # of the bins of probability


class HeldOut(NamedTuple):
    """The predictions for n curves, each from a rule that was learned without it.

    The C classes have their `names`, and their `sizes` among all curves. The n curves have
    their `known` classes, (C, n) `probabilities` and `weights`.
    """

    names: pd.Index
    sizes: Array
    known: Array
    probabilities: Array
    weights: Array

    @property
    def predicted(self) -> Array:
        return self.probabilities.argmax(axis=0)

    @property
    def is_right(self) -> Array:
        return self.predicted == self.known

    @property
    def accuracy(self) -> float:
        return float(np.average(self.is_right, weights=self.weights))

    @property
    def confusion(self) -> pd.DataFrame:
        """The curves of each class, by the one that was predicted."""
        table = cross_table(self.known, self.predicted, len(self.names))
        return pd.DataFrame(table, self.names, self.names.rename("predicted"))

    @property
    def calibration(self) -> pd.DataFrame:
        """By the probability of the predicted class: its mean, and the share that was right."""
        stated = self.probabilities.max(axis=0)
        names = [f"{low:g} to {high:g}" for low, high in pairwise(_EDGES)]
        frame = pd.DataFrame({"stated": stated, "right": self.is_right})
        groups = frame.groupby(pd.cut(stated, _EDGES, labels=names), observed=True)
        return groups.mean().assign(curves=groups.size()).rename_axis("probability")


def known_classes(state: State) -> Known:
    """Those of a classifier's mixture, which always has them."""
    assert state.known
    return state.known


def summarise(state: State, held: HeldOut, priors: pd.Series, tuning: Tuning) -> Report:
    confusion = held.confusion
    calibration = held.calibration
    n_right = np.diag(confusion)
    classes = pd.DataFrame(
        {
            "curves": held.sizes,
            "prior": priors,
            "subclasses": np.bincount(known_classes(state).of_clusters),
            "sensitivity": n_right / confusion.sum(axis=1),
            "precision": n_right / confusion.sum(axis=0),
        },
        held.names,
    )

    names = [str(name) for name in held.names]
    by_class = {name.capitalize(): _formatted(column) for name, column in classes.items()}
    by_prediction = {str(name): _formatted(column) for name, column in confusion.items()}
    by_probability = {
        "Curves": _formatted(calibration["curves"]),
        "Mean probability": _formatted(calibration["stated"]),
        "Share right": _formatted(calibration["right"]),
    }
    notes = [Paragraph(f"Note: {note}") for note in state.record.notes]
    sections: list[Section] = [
        [Paragraph(f"Mixture discriminant analysis of {len(names)} classes")],
        _facts(state, held, tuning),
        [text_table("Classes", names, by_class)],
        [text_table("Held-out curves by class (rows) and prediction", names, by_prediction)],
        [Paragraph(_describe_accuracy(held), "Accuracy")],
        [text_table("By the probability of the prediction", calibration.index, by_probability)],
        [Paragraph(_describe_validation(held, tuning)), *notes],
    ]
    tables = {"classes": classes, "confusion": confusion, "calibration": calibration}
    return Report(tables, sections)


def _formatted(column: pd.Series) -> list[str]:
    """Counts in full, and shares to three decimals."""
    if column.dtype.kind == "i":
        return [f"{count:,}" for count in column]
    return [fixed_point(share, 3) for share in column]


def _facts(state: State, held: HeldOut, tuning: Tuning) -> list[Paragraph]:
    responses = ResponseState.all_of(state).values()
    families = [response.reporting.describe() or "Gaussian" for response in responses]
    facts = {
        "Call": state.record.call,
        "Data": _describe_data(state, held),
        "Aligned": state.registration._describe() if state.registration else "",
        "Family": "; ".join(dict.fromkeys(families)),
        "Covariance": state.describe_covariance(state.record.final),
        "Calibration": f"log densities are multiplied by {tuning.sharpness:.2f}",
    }
    return [Paragraph(text, label) for label, text in facts.items() if text]


def _describe_data(state: State, held: HeldOut) -> str:
    n_labelled = int(held.sizes.sum())
    n_counted = int(np.sum(state.training.data.observed & (state.counts > 0)))
    text = f"{counted(n_labelled, 'curve')} with a class"
    if n_counted != n_labelled:
        text += f", and {n_counted - n_labelled:,} without"
        if state.set_aside is not None and state.set_aside.any():
            text += ", which the estimates leave out as they harmed the predictions"
    return text


def _describe_accuracy(held: HeldOut) -> str:
    """With Wilson's interval, at Kish's effective number of weighted curves."""
    from statsmodels.stats.proportion import proportion_confint

    n_effective = held.weights.sum() ** 2 / (held.weights @ held.weights)
    lower, upper = proportion_confint(held.accuracy * n_effective, n_effective, method="wilson")
    largest = np.bincount(held.known, held.weights).max() / held.weights.sum()
    return (
        f"{held.accuracy:.3f} (95% interval {lower:.3f} to {upper:.3f}); always naming the "
        f"largest class would give {largest:.3f}"
    )


def _describe_validation(held: HeldOut, tuning: Tuning) -> str:
    n_curves = len(held.known)
    return (
        f"These figures are from {min(N_FOLDS, n_curves)}-fold cross-validation of "
        f"{counted(n_curves, 'curve')}. For each fold, the other folds chose among "
        f"{counted(tuning.n_options, 'model')} and set the calibration. The basis, the "
        "components and any warps were learned from all curves."
    )
