"""Cluster curves with mixtures of polynomial and spline regressions."""

from fdaclust._version import __version__
from fdaclust.bases import Basis, BSpline, Fourier, Monomial, NaturalSpline, TruncatedPower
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
from fdaclust import datasets
from fdaclust.metrics import adjusted_rand_index, misclassification_rate, rand_index
