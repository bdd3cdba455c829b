"""The families by the names that `family=` takes."""

from fdaclust.core.family import Family
from fdaclust.errors import ModelError, check_choice
from fdaclust.families import (
    Binomial,
    Gaussian,
    NegativeBinomial,
    Ordinal,
    Poisson,
    Student,
    Transformed,
    ZeroInflatedPoisson,
)
from fdaclust.families.shrunk.family import ShrunkStudent

FAMILIES: dict[str, type[Family]] = {
    each.name: each
    for each in (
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
