"""Partial pooling: weights that lean on those of the whole series, and of the whole portfolio."""
