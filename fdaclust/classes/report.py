"""How well a classifier predicted held-out curves, and its summary."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.classes.tuning import N_FOLDS, Tuning
from fdaclust.core.em import cross_table
from fdaclust.errors import counted
from fdaclust.results.render import Paragraph, Report, Section, fixed_point, text_table
from fdaclust.results.state import ResponseState, State

_EDGES = 0, 0.5, 0.7, 0.9, 0.99, 1


class HeldOut(NamedTuple):
    """The classes and their sizes; and some curves' classes, (C, n) probabilities, weights."""

    names: pd.Index
    sizes: Array
    known: Array
    probabilities: Array
    weights: Array

    @property
    def is_right(self) -> Array:
        return self.probabilities.argmax(axis=0) == self.known

    @property
    def accuracy(self) -> float:
        return float(np.average(self.is_right, weights=self.weights))

    @property
    def confusion(self) -> pd.DataFrame:
        """The curves of each class, by the one that was predicted."""
        table = cross_table(self.known, self.probabilities.argmax(axis=0), len(self.names))
        return pd.DataFrame(table, self.names, self.names.rename("predicted"))

    @property
    def calibration(self) -> pd.DataFrame:
        """By the probability of the predicted class: its mean, and the share that was right."""
        stated = self.probabilities.max(axis=0)
        names = [f"{a:g} to {b:g}" for a, b in pairwise(_EDGES)]
        frame = pd.DataFrame({"stated": stated, "right": self.is_right})
        groups = frame.groupby(pd.cut(stated, _EDGES, labels=names), observed=True)
        return groups.mean().assign(curves=groups.size()).rename_axis("probability")


def summarise(state: State, held: HeldOut, priors: pd.Series, tuning: Tuning) -> Report:
    from statsmodels.stats.proportion import proportion_confint

    confusion, calibration, known = held.confusion, held.calibration, state.known
    assert known
    right = np.diag(confusion)
    classes = pd.DataFrame(
        {
            "curves": held.sizes,
            "prior": priors,
            "subclasses": np.bincount(known.of_clusters),
            "sensitivity": right / confusion.sum(axis=1),
            "precision": right / confusion.sum(axis=0),
        },
        held.names,
    )
    columns = {
        name.capitalize(): [
            f"{x:,}" if values.dtype.kind == "i" else fixed_point(x, 3) for x in values
        ]
        for name, values in classes.items()
    }
    n = held.weights.sum() ** 2 / (held.weights @ held.weights)
    lower, upper = proportion_confint(held.accuracy * n, n, method="wilson")
    largest = np.bincount(held.known, held.weights).max() / held.weights.sum()
    verdict = (
        f"{held.accuracy:.3f} (95% interval {lower:.3f} to {upper:.3f}); always naming the "
        f"largest class would give {largest:.3f}"
    )
    names = list(map(str, held.names))
    counts = {
        name: [f"{x:,}" for x in own]
        for name, own in zip(names, confusion.values.T, strict=True)
    }
    by_probability = {
        "Curves": [f"{x:,}" for x in calibration["curves"]],
        "Mean probability": [fixed_point(x, 3) for x in calibration["stated"]],
        "Share right": [fixed_point(x, 3) for x in calibration["right"]],
    }
    method = (
        f"These figures are from {min(N_FOLDS, len(held.known))}-fold cross-validation of "
        f"{counted(len(held.known), 'curve')}. For each fold, the other folds chose among "
        f"{counted(int(tuning.n_options), 'model')} and set the calibration. The basis, the "
        "components and any warps were learned from all curves."
    )
    sections: list[Section] = [
        [Paragraph(f"Mixture discriminant analysis of {len(names)} classes")],
        _facts(state, held, tuning),
        [text_table("Classes", names, columns)],
        [text_table("Held-out curves by class (rows) and prediction", names, counts)],
        [Paragraph(verdict, "Accuracy")],
        [text_table("By the probability of the prediction", calibration.index, by_probability)],
        [Paragraph(method), *(Paragraph(f"Note: {each}") for each in state.record.notes)],
    ]
    return Report(
        {"classes": classes, "confusion": confusion, "calibration": calibration}, sections
    )


def _facts(state: State, held: HeldOut, tuning: Tuning) -> list[Paragraph]:
    data = f"{counted(int(held.sizes.sum()), 'curve')} with a class"
    if others := int(
        np.sum(state.training.data.observed & (state.counts > 0)) - held.sizes.sum()
    ):
        are_left_out = state.set_aside is not None and state.set_aside.any()
        data += f", and {others:,} without"
        data += ", which the estimates leave out as they harmed the predictions" * bool(
            are_left_out
        )
    families = (
        each.reporting.describe() or "Gaussian" for each in ResponseState.all_of(state).values()
    )
    facts = {
        "Call": state.record.call,
        "Data": data,
        "Aligned": state.registration and state.registration._describe(),
        "Family": "; ".join(dict.fromkeys(families)),
        "Covariance": state.describe_covariance(state.record.final),
        "Calibration": f"log densities are multiplied by {tuning.sharpness:.2f}",
    }
    return [Paragraph(text, label) for label, text in facts.items() if text]
