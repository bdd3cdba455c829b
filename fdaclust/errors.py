"""The package's errors and warnings, and helpers that word them."""

import difflib
import os
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any


class FdaclustError(ValueError):
    """Base of every error that a change to the call or the data can mend."""


class DataError(FdaclustError):
    """The curves cannot be used as they are."""


class FormulaError(FdaclustError):
    """The formula cannot be understood."""


class ModelError(FdaclustError):
    """The model or an option is invalid, or the data cannot support it."""


class FileFormatError(FdaclustError):
    """A file is damaged, ambiguous or of another kind."""


class FdaclustWarning(UserWarning):
    """Base of the package's warnings."""


class DataWarning(FdaclustWarning):
    """Some of the data were left out or treated specially."""


class FitWarning(FdaclustWarning):
    """The fit needs care: a cluster is doubtful, or the search hit its limit."""


class ConvergenceWarning(FitWarning):
    """EM stopped before it converged."""


class ExtrapolationWarning(FdaclustWarning):
    """A curve was evaluated beyond the times that it was fitted on."""


def warn(message: str, category: type[FdaclustWarning]) -> None:
    """Warn, pointing at the user's line and not at the package's."""
    import inspect

    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


# The wording of messages


def in_words(items: Collection[object]) -> str:
    """For example '1, 2 and 3'."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def listing(items: Collection[object], most: int = 8) -> str:
    """Join the first few items, with text in quotes, and count the rest."""
    # str() keeps NumPy's text from showing as np.str_('a').
    shown = ", ".join(
        repr(str(item)) if isinstance(item, str) else str(item) for item in islice(items, most)
    )
    if len(items) > most:
        return f"{shown} and {len(items) - most:,} more"
    return shown


def counted(count: int, noun: str) -> str:
    """Write '1 curve' or '2 curves'."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Name the nearest of the known names, or else list them."""
    folded = {str(each).casefold(): str(each) for each in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {listing(folded.values(), most=20)}."


# Checks of options


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse an option that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{name}={value!r} is unknown. {suggestion(value, choices)}")


def check_count(name: str, value: Any, low: int, high: float = float("inf")) -> int:
    """Return a whole number within its limits, or refuse it."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise ModelError(f"{name} must be a whole number, not {value!r}.")
    if value < low:
        raise ModelError(f"{name} must be at least {low}, not {value}.")
    if value > high:
        raise ModelError(f"{name} is above the limit of {high:,}. Use a smaller value.")
    return int(value)
