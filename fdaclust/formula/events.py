"""`Surv(time, event)` and `Surv(entry, time, event)` as a formula's response."""

from typing import NamedTuple

from fdaclust.errors import FormulaError
from fdaclust.formula.expression import Expression
from fdaclust.formula.tokens import closing, join, split, tokenize


class Surv(NamedTuple):
    """`times` are the exit and any entry; `status` is the expression that marks an event."""

    text: str
    times: tuple[str, ...]
    status: str


def split_surv(model: object) -> tuple[Surv, str] | None:
    """Any Surv() that is a formula's response, and the formula with its status in its place."""
    tokens = tokenize(model) if isinstance(model, str) else []
    if [each.text for each in tokens[:2]] != ["Surv", "("]:
        return None
    end = closing(tokens, 1) + 1
    text, arguments = join(tokens[:end]), split(tokens[2 : end - 1], ",", depth=1)
    is_named = any(each.text == "=" and each.depth == 1 for each in tokens[:end])
    if len(arguments) not in (2, 3) or not all(arguments) or is_named:
        raise FormulaError(
            f"Cannot read {text}. Write Surv(time, event), or with delayed entry "
            "Surv(entry, time, event), without names."
        )
    *times, status = map(Expression, map(join, arguments))
    if any(each.call or not each.variables for each in (*times, status)):
        raise FormulaError(
            f"In {text}, each argument must be a column, or arithmetic on columns."
        )
    if status.variables[0] == times[-1].variables[0]:
        raise FormulaError(f"In {text}, the event needs a column other than the time's.")
    found = Surv(text, tuple(each.text for each in reversed(times)), status.text)
    return found, f"{status.text} {join(tokens[end:])}"
