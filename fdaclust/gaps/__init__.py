"""Groups that gaps separate. `pair.py` tests two sets of curves, and `groups.py` finds all."""

from fdaclust.gaps.groups import Grouping, crosses_a_gap, groups_of_clusters, groups_of_fit

__all__ = ["Grouping", "crosses_a_gap", "groups_of_clusters", "groups_of_fit"]
