"""Holt-Winters exponential smoothing on a series with gaps."""
