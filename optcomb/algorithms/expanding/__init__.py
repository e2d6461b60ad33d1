"""Weights at every origin of a long backtest, without going through all the earlier rows at each."""
