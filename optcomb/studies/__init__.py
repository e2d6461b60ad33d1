"""Whole jobs: one fit, frontiers, sweeps, backtests, subsets, gaps and many series."""
