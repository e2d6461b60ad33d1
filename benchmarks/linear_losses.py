"""Absolute errors: a long table beside the dual LP alone, and a selection beside HiGHS on the Pyomo model."""

import numpy as np
from common import best_time, factor_problem, print_machine, verdict
from scipy.optimize import linprog

import optcomb as oc


def dual_program(table, regression):
    rows, count = table.forecasts.shape
    if regression:
        cost, matrix = -table.actual, np.column_stack([table.forecasts, np.ones(rows)]).T
        return -linprog(cost, A_eq=matrix, b_eq=np.zeros(count + 1), bounds=(-1, 1), method="highs-ipm").fun / rows
    matrix = np.column_stack([(table.actual[:, None] - table.forecasts).T, np.ones(count)])
    limits = [*[(-1, 1)] * rows, (None, None)]
    return (
        -linprog(np.append(np.zeros(rows), -1), matrix, np.zeros(count), bounds=limits, method="highs-ipm").fun / rows
    )


print_machine()
table = factor_problem(8, 0, 50_000)[1]
for spec in (oc.LAD(), oc.MinLoss(loss="mae")):
    ours, found = best_time(lambda: oc.solve(spec, table), 3)  # noqa: B023
    theirs, least = best_time(lambda: dual_program(table, spec.method == "lad"), 2)  # noqa: B023
    assert found.status == "optimal" and np.isclose(found.objective, least, rtol=1e-6)
    print(f"  {spec.method}: {ours:.2f} s, the dual LP {theirs:.2f} s")
    verdict(f"{spec.method} on 50,000 rows by 8, over the dual LP's time", ours / theirs, 3, at_least=False)

ratios = []
for seed in range(5):
    spec, table = factor_problem(50, seed)
    best = np.abs(table.forecasts - table.actual[:, None]).mean(axis=0).min()
    spec = spec.replace(loss="mae", error_cost={"linear": 20_000 / best})
    ours, found = best_time(lambda: oc.solve(spec, table), 2)  # noqa: B023
    theirs, other = best_time(lambda: oc.solve(spec, table, "highs", time_limit=30), 1)  # noqa: B023
    assert found.status == "optimal" and found.cost.total <= other.cost.total * (1 + 1e-9)
    print(f"  seed {seed}: {ours:.2f} s; HiGHS {theirs:.1f} s, {other.status}")
    ratios.append(theirs / ours)
verdict("cost with mae at 50 forecasts, HiGHS' time over ours, worst seed", min(ratios), 3)
