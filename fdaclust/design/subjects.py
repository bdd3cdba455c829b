"""Match the curves of any number of responses by id."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData, access, columns
from fdaclust.design.rows import curve_rows
from fdaclust.errors import DataError, DataWarning, counted, listing, warn
from fdaclust.formula.factors import Rows
from fdaclust.roles.ids import as_index, long_table


class Subjects(NamedTuple):
    """The `ids` that get a label, and the `places` among them of each response's curves.

    `is_joint` says that the call listed its responses, even if only one.
    """

    ids: Array
    places: tuple[Array, ...]
    is_joint: bool

    @classmethod
    def of(cls, curves: Sequence[Any], tables: Sequence[Any], is_joint: bool) -> Self:
        """In the order of the tables. A response's curves and table may be None."""
        if not is_joint:
            return cls(curves[0].ids, (np.arange(len(curves[0])),), False)
        given = list(filter(None, curves))
        listed = [_ids_in(each, given[0].names.id) for each in tables if each is not None]
        listed, found = (
            as_index(np.concatenate(each)).unique() for each in (listed, [c.ids for c in given])
        )
        if len(lost := listed.difference(found, sort=False)):
            warn(
                f"Left out {counted(len(lost), 'curve')} with none of the responses: "
                f"{listing(lost)}.",
                DataWarning,
            )
        found = found[np.argsort(listed.get_indexer(found), kind="stable")]
        places = (found.get_indexer(as_index(each.ids if each else [])) for each in curves)
        return cls(found.to_numpy(), tuple(places), True)

    def rows(self, curves: Sequence[FunctionalData | None], variables: list[str]) -> Rows:
        """Variables that have one value a subject, from whichever responses it has."""
        found = [
            (curve_rows(c, variables), at)
            for c, at in zip(curves, self.places, strict=True)
            if c
        ]
        if not self.is_joint:
            return found[0][0]
        frame = pd.concat(pd.DataFrame(rows.columns, at) for rows, at in found)
        for name in variables:
            if (varies := frame[name].groupby(level=0).nunique().to_numpy() > 1).any():
                raise DataError(
                    f"Membership needs one value of {name!r} a curve, but the responses "
                    f"disagree in curve {listing(self.ids[varies])}. Use its baseline or mean."
                )
        frame = frame[~frame.index.duplicated()].sort_index()
        values = {name: columns.restore(*columns.plain(frame[name])) for name in variables}
        return Rows(values, len(self.ids), lambda at: f"in curve {listing(self.ids[at])}")


def _ids_in(table: Any, id: str) -> Array:
    if isinstance(table, FunctionalData) and (table.names.id == id or access.is_lazy(table)):
        return table.ids
    return columns.plain(long_table(table, id)[id].dropna().drop_duplicates())[0]
