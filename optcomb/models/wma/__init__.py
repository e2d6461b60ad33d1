"""The ordered weighted moving average (Szandula)."""
