"""The families that name an elliptical model."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fdaclust._typing import Array
from fdaclust.core.model import Family, Regression, ResponseValues, Support
from fdaclust.core.structure import Covariance, Layout, Standardisation, Structure
from fdaclust.errors import ModelError, check_choice
from fdaclust.families.elliptical.model import ClosedForm
from fdaclust.families.elliptical.structured import Structured
from fdaclust.families.elliptical.transformation import RisingSplines, Transformation

_CANNOT_TRANSFORM = (
    "family='transformed' needs more than 8 distinct values, and knots within their range. "
    "For a few scores, use family='ordinal'."
)


@dataclass(frozen=True)
class EllipticalFamily(Family):
    """It names the tails and the transformation; the call names the rest."""

    @property
    def given_nu(self) -> float | None:
        """Infinite for normal tails, and None if it is to be estimated."""
        return np.inf

    @property
    def transformation(self) -> Transformation | None:
        return None

    def with_nu(self, nu: float | None) -> Family:
        return self if nu == np.inf else Student(nu)

    def component(
        self, layout: Layout, covariance: Covariance, structure: Structure
    ) -> Regression:
        model = Structured if any(structure) else ClosedForm
        return model(self, layout, covariance, structure)

    def includes(self, other: Family) -> bool:
        if not isinstance(other, Gaussian | Student | Transformed):
            return False
        is_alike = bool(self.transformation) == bool(other.transformation)
        return is_alike and self.given_nu in (None, other.given_nu)


@dataclass(frozen=True)
class Gaussian(EllipticalFamily):
    """Normal random effects and normal noise: `family="gaussian"`.

    Examples
    --------
    >>> fc.regmix("weight ~ Time", fc.datasets.load_chickweight(), k=2, method="em").family
    Gaussian()
    """

    name = "gaussian"


@dataclass(frozen=True)
class Student(EllipticalFamily):
    """Heavy tails, which give far curves little weight: `family="t"`.

    One latent scale multiplies a whole curve's random effects and noise. `sigma` and
    `random_cov` are then scales: variances are ν / (ν - 2) times as large.

    Parameters
    ----------
    nu
        The degrees of freedom. By default they are estimated, between 1 and 100,000.

    Examples
    --------
    >>> sleep = fc.datasets.load_sleepstudy()
    >>> fit = fc.regmix("Reaction ~ Days + (Days | Subject)", sleep, k=1, family="t")
    >>> round(fit.family.nu, 1)
    5.5
    """

    nu: float | None = None

    name = "t"

    def __post_init__(self) -> None:
        object.__setattr__(self, "nu", _checked_nu(self.nu))

    @property
    def given_nu(self) -> float | None:
        return self.nu


@dataclass(frozen=True)
class Transformed(EllipticalFamily):
    """Gaussian curves after a learned monotone spline, as lcmm's: `family="transformed"`.

    Coefficients, variances and offsets are those of the transformed response, which has mean 0
    and variance 1. Means, bands and forecasts are of the response itself. See the
    transformation with `fit.plot("transformation")`.

    Parameters
    ----------
    knots
        The spline's knots, ends included. By default they are quantiles of the response.
    pole, centres, products
        Learned from the data; leave them out.
    tails
        "t" makes the transformed curves those of `Student`.
    nu
        Its degrees of freedom; by default they are estimated.

    Examples
    --------
    >>> skewed = np.exp(np.random.default_rng(0).normal(np.arange(5) / 4, 1, (200, 5)))
    >>> plain, learned = (fc.regmix("y ~ t", skewed, k=1, method="em", family=each)
    ...                   for each in ("gaussian", "transformed"))
    >>> learned.df - plain.df, learned.bic < plain.bic
    (5, True)
    """

    knots: tuple[float, ...] | None = None
    # These are learned: the pole of `RisingSplines`, and the splines' means and covariance.
    pole: float | None = field(default=None, repr=False)
    centres: tuple[float, ...] = field(default=(), repr=False)
    products: tuple[float, ...] = field(default=(), repr=False)
    tails: str = field(default="gaussian", kw_only=True)
    nu: float | None = field(default=None, kw_only=True)

    name = "transformed"

    def __post_init__(self) -> None:
        check_choice("tails", self.tails, ["gaussian", "t"])
        if self.nu is not None and self.tails != "t":
            raise ModelError("nu belongs to heavy tails. Add tails='t', or drop nu=.")
        object.__setattr__(self, "nu", _checked_nu(self.nu))

    @property
    def given_nu(self) -> float | None:
        return self.nu if self.tails == "t" else np.inf

    @property
    def transformation(self) -> Transformation:
        size = len(self.centres)
        covariance = np.reshape(self.products, (size, size))
        splines = RisingSplines(self.knots or (), self.pole)
        return Transformation(splines, np.array(self.centres), covariance)

    @property
    def limits(self) -> tuple[float, float]:  # type: ignore[override]
        if self.knots and self.knots[0] >= 0:
            return 0, np.inf
        return -np.inf, np.inf

    @property
    def support(self) -> Support:
        return Support(self.limits, has_link=True)

    def with_nu(self, nu: float | None) -> Self:
        return self if nu == np.inf else replace(self, tails="t", nu=nu)

    def learned_from(self, response: ResponseValues) -> Self:
        values = response.sample()
        if len(np.unique(values)) <= 8:
            raise ModelError(_CANNOT_TRANSFORM)
        splines = RisingSplines.learn(values, self.knots)
        knots = splines.knots
        if len(knots) < 2 or knots[0] < values.min() or knots[-1] > values.max():
            raise ModelError(_CANNOT_TRANSFORM)
        columns, _ = splines.evaluate(values)
        centres = tuple(columns.mean(axis=1).tolist())
        products = tuple(np.cov(columns).ravel().tolist())
        return replace(self, knots=knots, pole=splines.pole, centres=centres, products=products)

    def standardisation(self, usual: Standardisation, constant: Array) -> Standardisation:
        """None, as H centres and scales the response."""
        return replace(usual, pooled=0 * usual.pooled, scale=1.0)


def _checked_nu(nu: float | None) -> float | None:
    if nu is None:
        return None
    is_number = isinstance(nu, int | float | np.number) and nu is not True
    if not (is_number and 0 < nu < np.inf):
        raise ModelError(
            f"nu must be a positive number, or None to estimate it, not {nu!r}. "
            "For normal tails, use family='gaussian'."
        )
    return float(nu)
