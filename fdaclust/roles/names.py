"""What columns are usually called."""

import re
import unicodedata
from collections.abc import Collection, Sequence

ID_NAMES = frozenset(
    {"id", "ids", "idnum", "subject", "subject id", "subj", "patient", "patient id"}
    | {"participant", "individual", "curve", "series", "sample", "unit", "name"}
)
_UNITS = "second", "minute", "hour", "day", "week", "month", "year"
TIME_NAMES = frozenset(
    {"t", "time", "times", "date", "datetime", "timestamp", "age", "visit", "wave"}
    | {unit + s for unit in _UNITS for s in ("", "s")}
)
VALUE_NAMES = frozenset({"y", "value", "values", "response", "outcome"})


def fold(name: str) -> str:
    """A name without its letter case or its way of parting words."""
    return re.sub(r"[\s_.]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def bare(name: str) -> str:
    """A folded name without a unit in brackets, as in 'Time (min)'."""
    return fold(re.sub(r"[(\[].*[)\]]\s*$", "", name))


def usual_position(names: Sequence[str], usual: Collection[str]) -> int | None:
    """The only column with a usual name for some role; the plainest names go first."""
    matches = [i for i, each in enumerate(names) if bare(each) in usual]
    plainest = [i for i in matches if bare(names[i]) in ("id", "t", "time", "y")]
    matches = plainest or matches
    return matches[0] if len(matches) == 1 else None


def likeness_to_time(name: str) -> int:
    """3 for 't' or 'time', 2 for another usual name, 1 if it holds one, such as 'age65'."""
    if bare(name) in TIME_NAMES:
        return 3 if bare(name) in ("t", "time") else 2
    return int(not TIME_NAMES.isdisjoint(re.findall(r"[a-z]+", fold(name))))


def conditions_among(names: Sequence[object]) -> list[str]:
    """What a plate reader records beside its wells, such as 'Temp. [°C]' or 'Cycle Nr.'."""
    pattern = re.compile(r"\btemp(erature?)?\b|[°º]|\b(cycle|humidity|c?o2)\b", re.IGNORECASE)
    found = [n for n in names if isinstance(n, str) and pattern.search(n.replace("_", " "))]
    return found if len(found) <= 4 and 2 * len(found) < len(names) else []
