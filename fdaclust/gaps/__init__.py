"""Groups that gaps separate. `pair.py` tests two sets of curves, and `groups.py` finds all."""

from fdaclust.gaps.groups import Grouping, groups_of_fit

__all__ = ["Grouping", "groups_of_fit"]
