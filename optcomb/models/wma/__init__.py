"""The ordered weighted moving average (Szandula)."""

from optcomb.models.wma.model import WMA

__all__ = ["WMA"]
