"""Time and peak memory on large Parquet inputs. Each case runs in a process of its own (Linux)."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import best_time, print_machine, verdict

import optcomb as oc


def write(path, series, rows, forecasts):
    rng = np.random.default_rng(0)
    count = series * rows
    actual, common = 100 + 10 * rng.normal(size=count), rng.normal(size=count)
    columns = {"unique_id": np.repeat(np.arange(series), rows)} if series > 1 else {}
    columns |= {"ds": np.tile(np.arange(1, rows + 1), series), "y": actual}
    columns |= {f"f{j}": actual + common + (1 + j / 5) * rng.normal(size=count) for j in range(forecasts)}
    pd.DataFrame(columns).to_parquet(path)
    return count * len(columns) * 8 / 1e6


def many(path, jobs=1):
    results = oc.solve_many(oc.NERLS(), path, jobs=jobs)
    assert set(results.status) == {"optimal"}


def one(path):
    assert oc.solve(oc.NERLS(), oc.read_table(path)).status == "optimal"


def read_and_factor(path):
    frame = pd.read_parquet(path)
    np.linalg.qr(frame.iloc[:, 2:].to_numpy() - frame[["y"]].to_numpy(), mode="r")


CASES = {"many": many, "two jobs": lambda path: many(path, 2), "one": one, "qr": read_and_factor}


def measured(case, path):
    return json.loads(subprocess.run([sys.executable, __file__, case, path], stdout=subprocess.PIPE, check=True).stdout)


def measure_here(case, path):
    CASES[case](path)
    status = Path("/proc/self/status").read_text()
    peak = int(status.split("VmHWM:")[1].split()[0]) / 1e3
    print(json.dumps([best_time(lambda: CASES[case](path), 3)[0], peak]))


def main():
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "table.parquet"))
        write(path, 10_000, 36, 10)
        small, _ = measured("many", path)
        data = write(path, 100_000, 36, 10)
        (large, peak), (parallel, _) = measured("many", path), measured("two jobs", path)
        print(f"  10,000 series {small:.2f} s; 100,000 {large:.2f} s, {parallel:.2f} s with 2 jobs")
        print(f"  data {data:.0f} MB, peak {peak:.0f} MB")
        verdict("Time of 100,000 over 10,000", large / small, 12, at_least=False)
        verdict("Peak memory over (4 × data + 400 MB)", peak / (4 * data + 400), 1, at_least=False)
        write(path, 1, 1_000_000, 50)
        (ours, peak), (floor, _) = measured("one", path), measured("qr", path)
        print(f"  1,000,000 × 50: {ours:.2f} s (peak {peak:.0f} MB); reading and QR {floor:.2f} s")
        verdict("Time over reading and QR", ours / floor, 1.25, at_least=False)


if __name__ == "__main__":
    measure_here(*sys.argv[1:]) if len(sys.argv) > 1 else main()
