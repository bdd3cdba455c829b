"""What `by=` means: a fit's clusters, a covariate, or a Series by id."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from fdaclust._typing import Array
from fdaclust.curves import FunctionalData
from fdaclust.errors import DataError, ModelError
from fdaclust.plots import style
from fdaclust.results.partition import Partition
from fdaclust.roles.ids import as_index, value_by_curve


def groups_of(ids: Array, curves: Sequence[FunctionalData], by: Any) -> pd.Categorical:
    """Of the curves with these ids; a number of many values is cut at its quartiles."""
    if isinstance(by, Partition):
        return pd.Categorical(by.labels.to_series().reindex(as_index(ids)), range(1, by.k + 1))
    if isinstance(by, str):
        if all(by not in each.covariates for each in curves):
            raise DataError(
                f"The curves did not keep {by!r}. Pass FunctionalData, or a Series by id."
            )
        by = value_by_curve(curves, curves[0].names.id, by, "Use its baseline.")
    if not isinstance(by, pd.Series):
        raise ModelError("by= takes a fit, the name of a covariate, or a Series by id.")
    values = by.reindex(as_index(ids))
    if values.dtype.kind in "iuf" and values.nunique() > 7:
        values = pd.qcut(values, 4, duplicates="drop")
    if not 0 < values.nunique() <= style.MOST_GROUPS:
        raise DataError(f"by= gives {values.nunique()} groups. Check its ids, or merge some.")
    return pd.Categorical(values)


def name_of(by: Any) -> str:
    return "Cluster" if isinstance(by, Partition) else str(getattr(by, "name", by) or "")
