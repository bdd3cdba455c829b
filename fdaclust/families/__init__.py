"""The distributions that curves may follow within a cluster, for `regmix(family=...)`.

Their constructors and settings are public. Their methods serve the package.
"""

from fdaclust.core.model import Family
from fdaclust.errors import ModelError, check_choice
from fdaclust.families.elliptical.family import Gaussian, Student, Transformed
from fdaclust.families.hazards import Hazard, Piecewise, Weibull
from fdaclust.families.pointwise.counts import NegativeBinomial, Poisson, ZeroInflatedPoisson
from fdaclust.families.pointwise.scores import Binomial, Censored, Ordinal
from fdaclust.families.shrunk.model import ShrunkStudent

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


# By the names that `family=` takes.
FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Gaussian,
        Student,
        Poisson,
        NegativeBinomial,
        ZeroInflatedPoisson,
        Binomial,
        Ordinal,
        Transformed,
    )
}
HAZARDS: dict[str, type[Hazard]] = {each.name: each for each in (Weibull, Piecewise)}


def as_family(given: object) -> Family:
    """A family from its name, or as it is."""
    if isinstance(given, Family):
        if isinstance(given, ShrunkStudent):
            raise ModelError("The default learns this family from the data. Drop family=.")
        return given
    if isinstance(given, type) and issubclass(given, Family):
        raise ModelError(f"family needs an object, not a class. Write {given.__name__}().")
    if given == "censored":
        raise ModelError(
            "Give its limits, as in family=fc.families.Censored(lower=0, upper=30)."
        )
    check_choice("family", given, FAMILIES)
    return FAMILIES[str(given)]()


def is_hazard(given: object) -> bool:
    """Whether it is the family of an event, or the name of one."""
    return isinstance(given, Hazard) or (isinstance(given, str) and given in HAZARDS)


def as_hazard(given: object) -> Family:
    """The family of an event, from its name or as it is; by default Weibull's."""
    if given is None:
        return Weibull()
    if not is_hazard(given):
        raise ModelError(f"The family of Surv() is 'weibull' or 'piecewise', not {given!r}.")
    if isinstance(given, Hazard):
        return given
    return HAZARDS[str(given)]()
