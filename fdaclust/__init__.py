"""Cluster curves with mixtures of polynomial and spline regressions.

>>> fit = fc.regmix("y ~ bs(t, df=6)", fc.datasets.make_three_classes())
>>> fit.k
3
"""

from fdaclust import datasets, families
from fdaclust._version import __version__
from fdaclust.analysis.classifier import Classifier
from fdaclust.analysis.classifying import classify
from fdaclust.analysis.components import FPCA, fpca
from fdaclust.analysis.depths import boxplot, depth
from fdaclust.analysis.registering import register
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
from fdaclust.fitting import regmix
from fdaclust.metrics import adjusted_rand_index, misclassification_rate, rand_index
from fdaclust.reading import read_curves
from fdaclust.results.fit import Fit, JointFit
from fdaclust.results.registration import Registration
from fdaclust.results.summary import Summary
from fdaclust.storage import load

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
