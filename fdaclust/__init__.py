"""Cluster curves with mixtures of polynomial and spline regressions.

>>> fit = fc.regmix("y ~ bs(t, df=6)", fc.datasets.make_three_classes())
>>> fit.k
3
"""

from fdaclust import datasets, families
from fdaclust._version import __version__
from fdaclust.analysis.components import FPCA, fpca
from fdaclust.analysis.depths import boxplot, depth
from fdaclust.analysis.smoothing import smooth
from fdaclust.bases import (
    Basis,
    BSpline,
    Fourier,
    Monomial,
    NaturalSpline,
    PSpline,
    TruncatedPower,
)
from fdaclust.classes.classifier import Classifier, classify
from fdaclust.comparison import (
    BasisChoice,
    BootstrapTest,
    bootstrap_lrt,
    choose_basis,
    compare,
    stability,
)
from fdaclust.control import Control
from fdaclust.curves import FunctionalData
from fdaclust.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    FdaclustError,
    FdaclustWarning,
    FileFormatError,
    FitWarning,
    FormulaError,
    ModelError,
)
from fdaclust.fitting.fit import Fit, JointFit
from fdaclust.fitting.registration import Registration, register
from fdaclust.fitting.regmix import regmix
from fdaclust.loading import load
from fdaclust.metrics import adjusted_rand_index, misclassification_rate, rand_index
from fdaclust.reading import read_curves
from fdaclust.results.summary import Summary

__all__ = [
    "FPCA",
    "BSpline",
    "Basis",
    "BasisChoice",
    "BootstrapTest",
    "Classifier",
    "Control",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "FdaclustError",
    "FdaclustWarning",
    "FileFormatError",
    "Fit",
    "FitWarning",
    "FormulaError",
    "Fourier",
    "FunctionalData",
    "JointFit",
    "ModelError",
    "Monomial",
    "NaturalSpline",
    "PSpline",
    "Registration",
    "Summary",
    "TruncatedPower",
    "__version__",
    "adjusted_rand_index",
    "bootstrap_lrt",
    "boxplot",
    "choose_basis",
    "classify",
    "compare",
    "datasets",
    "depth",
    "families",
    "fpca",
    "load",
    "misclassification_rate",
    "rand_index",
    "read_curves",
    "register",
    "regmix",
    "smooth",
    "stability",
]
