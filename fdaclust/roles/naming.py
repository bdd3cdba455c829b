"""Find a model's id, time and value among the data's columns."""

import pandas as pd

from fdaclust.curves import FunctionalData, columns
from fdaclust.curves.schema import Names
from fdaclust.errors import DataError, FormulaError, listing
from fdaclust.formula.algebra import Terms
from fdaclust.roles.ids import id_parts, with_id
from fdaclust.roles.names import ID_NAMES, TIME_NAMES, VALUE_NAMES, usual_position
from fdaclust.roles.time import Candidates, find_time


def columns_of(data: FunctionalData | pd.DataFrame) -> list[str]:
    return (
        [*data.names, *data.covariates]
        if isinstance(data, FunctionalData)
        else list(data.columns)
    )


def id_and_time(
    data: FunctionalData | pd.DataFrame, id: str, time: str | None, terms: Terms
) -> tuple[str, str]:
    """Check the id; and find the time among the variables of `terms`, unless it is given."""
    known = columns_of(data)
    if id == "id" and id not in known:
        raise FormulaError(
            "Say which column names the curves: end the formula with '| name', or "
            f"pass id=. The columns are {listing(known)}."
        )
    for part in id_parts(id, known):
        columns.require_column(part, known)
    if id not in known:
        data = with_id(data if isinstance(data, pd.DataFrame) else data.to_long(), id)
    time = time or find_time(Candidates.of(terms), data, id)
    columns.require_column(time, known)
    return id, time


def usual_names(known: list[str], id: str | None, time: str | None) -> Names:
    """Where no formula names them: by their usual names, and the value as the one left."""

    def named(default: str, usual: frozenset[str]) -> str | None:
        position = known.index(default) if default in known else usual_position(known, usual)
        return None if position is None else known[position]

    id, time = id or named("id", ID_NAMES) or "id", time or named("t", TIME_NAMES)
    spare = [name for name in known if name not in (*id_parts(id, known), time)]
    value = named("y", VALUE_NAMES) or (spare[0] if len(spare) == 1 else None)
    if value is None or time is None:
        raise DataError(
            f"Say which of the columns {listing(known)} are the value and the time. Write a "
            "formula such as 'value ~ s(time) | id', or build the curves with "
            "FunctionalData.from_long or from_wide."
        )
    return Names(id, time, value)
