"""Methods as a user would write them."""

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import optcomb as oc


class Worst(oc.Method):
    """minimise the largest absolute error."""

    method: str = "worst"
    cap: float = 1.0

    def constraints(self, model, data):
        model.worst = pyo.Var()
        model.within = pyo.ConstraintList()
        for error in data.combined_errors:
            model.within.add(error <= model.worst)
            model.within.add(-error <= model.worst)
        model.cap = pyo.Constraint(model.forecasts, rule=lambda m, f: m.weight[f] <= self.cap)

    def objective(self, model, data):
        return model.worst


def least_worst(errors, cap=1.0, intercept=False):
    """The optimum and the weights of `Worst`, by a textbook LP."""
    rows, count = errors.shape
    scale, ones = abs(errors).max(), np.ones((rows, 1))
    found = linprog(
        np.eye(count + 2)[-1],
        np.block([[errors / scale, ones, -ones], [-errors / scale, -ones, -ones]]),
        np.zeros(2 * rows),
        [[1] * count + [0, 0]],
        [1],
        [(0, cap)] * count + [(None, None) if intercept else (0, 0), (0, None)],
    )
    return found.fun * scale, found.x[:count]


class Cap:
    """What `bounds = {"f1": (lower, 0.1)}` says, as a constraint."""

    def constraints(self, model, data):
        if "f1" in model.forecasts:
            model.cap = pyo.Constraint(expr=model.weight["f1"] <= 0.1)


class CappedNERLS(Cap, oc.NERLS):
    method: str = "capped_nerls"


class CappedERLS(Cap, oc.ERLS):
    method: str = "capped_erls"


class CappedMinLoss(Cap, oc.MinLoss):
    method: str = "capped_min_loss"


class CappedCost(Cap, oc.Cost):
    method: str = "capped_cost"
