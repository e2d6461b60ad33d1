"""Choosing among many forecasts, of which many are worth buying: optcomb beside Gurobi on one thread."""

import gurobipy
import numpy as np
from common import best_time, factor_problem, orlib_problem, print_machine, verdict

import optcomb as oc


def gurobi(spec, table):
    """The plain mixed-integer quadratic program, stopped at 10 s. Building it is not timed."""
    errors, count = table.forecasts - table.actual[:, None], len(table.names)
    settings = {"OutputFlag": 0, "Threads": 1, "TimeLimit": 10, "MIPGap": 1e-7}
    with gurobipy.Env(params=settings) as environment, gurobipy.Model(env=environment) as model:
        weight, use = model.addMVar(count, ub=1), model.addMVar(count, vtype="B")
        model.addConstr(weight.sum() == 1)
        model.addConstr(weight <= use)
        squares = spec.error_cost.quadratic * errors.T @ errors / len(errors)
        model.setObjective(weight @ squares @ weight + np.array(list(spec.prices.values())) @ use)
        model.optimize()
        return model.Runtime, model.ObjVal, model.ObjBound


def side_by_side():
    problems = {name: orlib_problem(name, 200_000) for name in ("port2", "port3", "port4")}
    ratios = []
    for name, problem in (problems | {"250 × 100": factor_problem(100, 0, 250, 200_000)}).items():
        ours, found = best_time(lambda: oc.solve(*problem), 3)  # noqa: B023
        theirs, reached, bound = gurobi(*problem)
        assert found.status == "optimal" and bound * (1 - 1e-6) <= found.cost.total <= reached * (1 + 1e-6)
        print(
            f"  {name}: {ours:.3f} s, {len(found.bought)} bought; Gurobi {theirs:.2f} s, gap {1 - bound / reached:.1%}"
        )
        ratios.append(theirs / ours)
    verdict("Gurobi's time over ours, geometric mean", np.exp(np.log(ratios).mean()), 25)


def two_hundred():
    runs = [best_time(lambda: oc.solve(*factor_problem(200, seed, 400)), 1) for seed in range(5)]  # noqa: B023
    print("  " + ", ".join(f"{seconds:.1f} s" for seconds, _ in runs))
    verdict("200 forecasts on 400 rows, seeds proved", sum(found.status == "optimal" for _, found in runs), 4)


print_machine()
side_by_side()
two_hundred()
