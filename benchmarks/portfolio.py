"""One purchase for many monthly M3 series (18 rows, 12 priced sources): beside SCIP, a bare loop, and as it grows."""

import numpy as np
import pandas as pd
from common import best_time, print_machine, shared_file, verdict
from scipy.optimize import nnls

import optcomb as oc

frame = pd.read_csv(shared_file("m3_forecasts.csv.gz"))
frame = frame[frame.groupby("unique_id")["ds"].transform("size") == 18]
NAMES = list(frame.columns[3::2])
frame = frame[["unique_id", "ds", "y", *NAMES]]


def problem(count):
    """10,000 are the first 1,000 repeated. For every 30, prices are U(100, 900) and the best one's errors 20,000."""
    rows = np.arange(18 * count)
    own = frame.iloc[rows % (len(frame) if count <= 1428 else 18_000)].assign(unique_id=rows // 18)
    errors = (own[NAMES].to_numpy() - own[["y"]].to_numpy()).reshape(count, 18, len(NAMES))
    prices = dict(zip(NAMES, np.random.default_rng(0).uniform(100, 900, len(NAMES)) * count / 30, strict=True))
    rate = 20_000 * count / 30 / (errors**2).mean(axis=1).sum(axis=0).min()
    return oc.Cost(purchase="shared", prices=prices, error_cost={"quadratic": rate}), oc.Table.from_frame(own), errors


def timed(count, solver=None, repeats=3):
    """With the savings and their bootstrap."""
    spec, table, _ = problem(count)
    settings = oc.SolverSettings(name=solver or "auto", time_limit=300)
    seconds, found = best_time(lambda: oc.solve_many(spec, table, settings).portfolio, repeats)
    print(f"  {count:,} series, {found.solver.name}: {seconds:.3f} s, {found.status}, {len(found.bought)} bought")
    assert found.status == "optimal"
    return seconds


def bare_loop(errors):
    target = np.append(np.zeros(18), 1.0)
    return [nnls(np.vstack([matrix / np.abs(matrix).mean(), np.ones(len(NAMES))]), target)[0] for matrix in errors]


print_machine()
ours = timed(30, repeats=7)
verdict("30 series, SCIP's time over ours", timed(30, "scip", 1) / ours, 50)
errors = problem(1428)[2]
verdict("1,428 series, over the bare nnls loop", timed(1428) / best_time(lambda: bare_loop(errors))[0], 250, False)
verdict("10,000 series over 1,000", timed(10_000, repeats=2) / timed(1000), 12, at_least=False)
