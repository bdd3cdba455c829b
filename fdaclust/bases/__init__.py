"""Bases of functions of time."""

from fdaclust.bases.simple import Basis, Fourier, Monomial
from fdaclust.bases.splines import BSpline, NaturalSpline, PSpline, TruncatedPower

__all__ = [
    "BSpline",
    "Basis",
    "Fourier",
    "Monomial",
    "NaturalSpline",
    "PSpline",
    "TruncatedPower",
]
