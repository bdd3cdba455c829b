"""The parameters of a mixture: those of its family, and those of membership."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, Self

import numpy as np

from fdaclust._typing import Array


class FamilyParameters(Protocol):
    """All that code outside a family may do with that family's parameters."""

    def take(self, clusters: Array) -> Self:
        """Those of these clusters, in this order; one may be repeated."""

    def flatten(self, like: Self) -> Array:
        """An unconstrained vector. Where the form is not unique, the one nearest `like`."""

    def unflatten(self, vector: Array) -> Self:
        """Valid parameters of this shape, from any vector of `flatten`'s length."""

    def arrays(self) -> Mapping[str, Array]:
        """Named arrays, from which `Component.from_arrays` makes them again."""


class Parameters(NamedTuple):
    """The family's parameters, and the (K, c) coefficients of the log odds of membership."""

    components: FamilyParameters
    logits: Array

    @property
    def k(self) -> int:
        return len(self.logits)

    def take(self, clusters: Array) -> "Parameters":
        """Those of these clusters, in this order."""
        return Parameters(self.components.take(clusters), self.logits[clusters])

    def flatten(self, like: "Parameters") -> Array:
        """An unconstrained vector, along which EM's steps are lengthened or shortened."""
        return np.concatenate([self.components.flatten(like.components), self.logits.ravel()])

    def unflatten(self, vector: Array) -> "Parameters":
        """Parameters of this shape from a vector like `flatten`'s."""
        components, logits = vector[: -self.logits.size], vector[-self.logits.size :]
        return Parameters(
            self.components.unflatten(components), logits.reshape(self.logits.shape)
        )
