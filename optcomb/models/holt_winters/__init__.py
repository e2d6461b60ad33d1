"""Holt-Winters exponential smoothing on a series with gaps."""

from optcomb.models.holt_winters.model import HoltWinters

__all__ = ["HoltWinters"]
