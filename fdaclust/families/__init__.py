"""The distributions that curves may follow within a cluster, for `regmix(family=...)`.

Their constructors and settings are public. Their methods serve the package.
"""

from fdaclust.families.elliptical.family import Gaussian, Student, Transformed
from fdaclust.families.pointwise.binomial import Binomial
from fdaclust.families.pointwise.censored import Censored
from fdaclust.families.pointwise.hazards import Piecewise, Weibull
from fdaclust.families.pointwise.negative_binomial import NegativeBinomial
from fdaclust.families.pointwise.ordinal import Ordinal
from fdaclust.families.pointwise.poisson import Poisson
from fdaclust.families.pointwise.zero_inflated import ZeroInflatedPoisson

__all__ = [
    "Binomial",
    "Censored",
    "Gaussian",
    "NegativeBinomial",
    "Ordinal",
    "Piecewise",
    "Poisson",
    "Student",
    "Transformed",
    "Weibull",
    "ZeroInflatedPoisson",
]
