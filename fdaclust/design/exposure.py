"""An exposure that went into offset() without its logarithm."""

import re

import numpy as np

from fdaclust.core.family import Support
from fdaclust.errors import DataWarning, warn
from fdaclust.formula.expression import Expression
from fdaclust.formula.factors import Rows
from fdaclust.roles.names import likeness_to_time

_LARGEST_LOG = 25  # that of a hundred billion


def warn_of_plain_exposures(offsets: tuple[str, ...], rows: Rows, support: Support) -> None:
    """For counts. Logarithms are neither large nor all whole, and are not named like times."""
    if not support.is_discrete or support.limits[1] < np.inf:
        return
    for text in offsets:
        inner, values = text[text.index("(") + 1 : -1], rows.numbers(Expression(text))
        if values.min() <= 0 or re.search(r"(?i)log|(?<![a-z])ln|^I\(", inner):
            continue
        is_named = likeness_to_time(inner) or re.search(r"(?i)expos|pop|years", inner)
        is_doubtful = Expression(inner).is_name and (is_named or np.all(values % 1 == 0))
        if is_doubtful or values.max() > _LARGEST_LOG:
            warn(
                f"{text} is added to the logarithm of the rate, but {inner} looks like an "
                f"exposure, from {values.min():g} to {values.max():g}. Write "
                f"offset(log({inner})); or offset(I({inner})) if it is a logarithm already.",
                DataWarning,
            )
