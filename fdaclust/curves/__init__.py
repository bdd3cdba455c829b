"""The container of curves."""

from fdaclust.curves.container import FunctionalData

__all__ = ["FunctionalData"]
