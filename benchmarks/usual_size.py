"""A planner's usual table: 304 series of tourism, 6 horizons, 24 origins and 6 sources, under the MAE.

The unit of time is a loop of SciPy's linprog over the series, on ready arrays.
"""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import in_turns, print_machine, shared_file, verdict
from scipy.optimize import linprog

import optcomb as oc

SOURCES = ["snaive", "drift", "ses", "theta", "winmean", "pooledreg"]
WEIGHTS, BY_HORIZON = oc.MinLoss(loss="mae"), oc.MinLoss(loss="mae", by_horizon=True)
PURCHASE = oc.Cost(
    purchase="shared",
    validate=True,
    by_horizon=True,
    loss="mae",
    prices={"snaive": 0, "drift": 0, "ses": 900, "theta": 1500, "winmean": 600, "pooledreg": 3000},
    error_cost={"linear": 12},
)
JOBS = {
    "min_loss": (lambda table: oc.solve_many(WEIGHTS, table).to_frame(), 0.15),
    "min_loss by horizon": (lambda table: oc.solve_many(BY_HORIZON, table).to_frame(), 0.3),
    "its backtest over 12 origins": (lambda table: oc.compare([WEIGHTS], table, holdout_origins=12), 1.5),
    "the same by horizon": (lambda table: oc.compare([BY_HORIZON], table, holdout_origins=12), None),
    "a validated shared purchase": (lambda table: oc.solve_many(PURCHASE, table).to_frame(), 5),
}


def portfolio(copies=1):
    """Each copy after the first has its forecasts disturbed by 1%, so that no two series are the same problem."""
    frame = pd.read_csv(shared_file("portfolios/tourism.csv.gz"))
    keys = list(frame.columns[: frame.columns.get_loc("cutoff")])
    frame = frame[frame["cutoff"].rank(method="dense") <= 24]
    ids, frame, rng = frame.groupby(keys).ngroup(), frame.drop(columns=keys), np.random.default_rng(0)
    parts = [frame.assign(unique_id=ids + copy * (ids.max() + 1)) for copy in range(copies)]
    for part in parts[1:]:
        part[SOURCES] *= 1 + 0.01 * rng.normal(size=(len(part), len(SOURCES)))
    return pd.concat(parts, ignore_index=True)


def linprog_loop(every):
    losses = []
    for errors in every:
        rows, count = errors.shape
        equal = np.block([[errors, -np.eye(rows), np.eye(rows)], [np.ones(count), np.zeros(2 * rows)]])
        costs = np.append(np.zeros(count), np.full(2 * rows, 1 / rows))
        losses.append(linprog(costs, A_eq=equal, b_eq=np.append(np.zeros(rows), 1)).fun)
    return np.array(losses)


def main():
    print_machine()
    frame = portfolio()
    errors = [rows[SOURCES].sub(rows["y"], axis=0).to_numpy() for _, rows in frame.groupby("unique_id")]
    table, larger = oc.Table.from_frame(frame), oc.Table.from_frame(portfolio(10))
    ours = oc.solve_many(WEIGHTS, table).to_frame().sort_values("unique_id")
    assert (ours["status"] == "optimal").all() and np.allclose(ours["loss_value"], linprog_loop(errors), rtol=1e-7)
    for name, (job, target) in JOBS.items():
        works = [lambda: linprog_loop(errors), lambda job=job: job(table), lambda job=job: job(larger)]
        unit, seconds, tenfold = in_turns(works, 3)
        print(f"{name}: {seconds:.3f} s for {len(errors)} series, beside {unit:.2f} s for the loop")
        if target:
            verdict("  in units of the loop", seconds / unit, target, at_least=False)
        else:
            print(f"  in units of the loop: {seconds / unit:.2f}")
        verdict("  ten times the series", tenfold / seconds, 12, at_least=False)
        peak = subprocess.run([sys.executable, __file__, name], capture_output=True, text=True, check=True).stdout
        verdict("  their peak memory, GB", float(peak), 1.5, at_least=False)


def peak_memory(name):
    """Of a process of its own, with the reading. It needs Linux."""
    JOBS[name][0](oc.Table.from_frame(portfolio(10)))
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


if __name__ == "__main__":
    if sys.argv[1:]:
        print(peak_memory(sys.argv[1]))
    else:
        main()
