"""1,000 series by each method that release 0.1.0 fitted one by one, beside that release. It needs the git history."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import best_time, print_machine, verdict

import optcomb as oc

RELEASE = "87f66fe"


def products(count, rows, forecasts=8):
    rng, steps = np.random.default_rng(0), np.tile(np.arange(rows), count)
    actual = 100 + 10 * np.sin(steps * np.pi / 6) + rng.normal(size=(count, rows)).cumsum(axis=1).ravel()
    errors = rng.normal(size=(len(steps), 1)) * rng.normal(0.5, 0.7, forecasts)
    errors += rng.normal(size=errors.shape) * rng.uniform(0.3, 1.5, forecasts)
    frame = pd.DataFrame(actual[:, None] + errors).add_prefix("f")
    return oc.Table.from_frame(frame.assign(unique_id=np.repeat(np.arange(count), rows), ds=steps, y=actual))


def seconds(count, repeats):
    """For each series, with the table of results."""
    prices = {f"f{column}": 100 + 10 * column for column in range(8)}
    auto = oc.Auto(pooling=0) if "pooling" in oc.Auto.model_fields else oc.Auto()  # That release does not pool.
    specs = [auto, oc.Cost(prices=prices, error_cost={"linear": 6000}), oc.LAD(), oc.MinLoss(loss="mae")]
    jobs = [*((spec, products(count, 36)) for spec in specs), (oc.HoltWinters(period=12), products(count, 120, 0))]
    return {
        spec.method: best_time(lambda: oc.solve_many(spec, table).to_frame(), repeats)[0] / count  # noqa: B023
        for spec, table in jobs
    }


if sys.argv[1:]:
    print(json.dumps(seconds(200, 1)))  # Its time for each series does not depend on their number.
else:
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", RELEASE, "optcomb"], cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
        before = json.loads(
            subprocess.check_output([sys.executable, __file__, "release"], env=os.environ | {"PYTHONPATH": folder})
        )
    for method, now in seconds(1000, 3).items():
        verdict(f"{method}, {1000 * before[method]:.1f} ms a series over {1000 * now:.3f}", before[method] / now, 10)
    table = products(1000, 36)
    pooled = best_time(lambda: oc.solve_many("auto", table).to_frame(), 3)[0] / 1000
    print(f"auto with its default pooling: {1000 * pooled:.3f} ms a series, {before['auto'] / pooled:.1f} times faster")
