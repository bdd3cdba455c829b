"""The scales on which means and forecasts can be given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fdaclust._typing import Array
from fdaclust.errors import ModelError, check_choice
from fdaclust.formula.expression import Expression
from fdaclust.results.response_state import ResponseState

INVERSES: dict[str, Callable[[Array], Array]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda y: 10**y,
    "log1p": np.expm1,
}


@dataclass(frozen=True)
class Scale:
    """`function` and `shift` are those of a response such as log(y + 1), if it is to be undone.

    That keeps quantiles but not means, so the centre is then a median.
    """

    label: str
    statistic: str
    is_link: bool = False
    function: str = ""
    shift: float = 0.0

    @classmethod
    def of(cls, state: ResponseState, name: str) -> "Scale":
        check_choice("scale", name, ["response", "link", "data"])
        design, value = state.design, state.design.names.value
        if name == "link" and state.component.family.support.has_link:
            return cls(f"linear predictor of {design.response_label}", "mean", is_link=True)
        response = Expression(design.response)
        if name != "data" or response.is_name or response.outer_function == "cbind":
            return cls(design.response_label, state.reporting.statistic)
        function, shift = response.function_of(value)
        if function not in (*INVERSES, "sqrt"):
            raise ModelError(
                "scale='data' can undo a logarithm or a square root, but not "
                f"{design.response}. Use scale='response', and transform the result."
            )
        return cls(value, "median", False, function, shift)

    def __call__(self, values: Array) -> Array:
        """From the scale of the formula's response."""
        if self.function == "sqrt":
            return np.maximum(values, 0) ** 2 - self.shift
        return INVERSES[self.function](values) - self.shift if self.function else values
