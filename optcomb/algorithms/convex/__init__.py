"""Weights for a squared or a linear loss."""
