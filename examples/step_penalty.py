"""A cost of error that no algebraic model holds: a contract's penalty for each month missed by more than 20."""

from pathlib import Path

import numpy as np

import optcomb as oc


def months_missed(errors):
    return float((np.abs(errors) > 20).sum())


table = oc.read_table(Path(__file__).parent.parent / "models/demand.csv")
spec = oc.Cost(loss=months_missed, default_price=150, error_cost=lambda months: 100 * months + 500 * (months > 8))
print(oc.solve(spec, table, solver="deap", seed=1, time_limit=20))
