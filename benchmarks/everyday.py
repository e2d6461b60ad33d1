"""The command's start, the subset study and a backtest, each beside the plain way to do the same."""

import subprocess
import sys
from functools import partial
from itertools import combinations
from pathlib import Path

from common import best_time, factor_problem, in_turns, print_machine, verdict

import optcomb as oc

METHODS = ["bates_granger", "hellwig", "variance_covariance", "erls", "nerls"]


def started(*commands):
    works = [partial(subprocess.run, [sys.executable, *one], capture_output=True, check=True) for one in commands]
    return in_turns(works, 10)


print_machine()
ours, bare = started(["-m", "optcomb", "--help"], ["-c", "pass"])
print(f"  --help takes {ours / bare:.1f}× a bare Python's start")
verdict("Seconds for --help", ours, 0.4, at_least=False)
model = Path(__file__).parents[1] / "models" / "gdp_cost.toml"
ours, bare = started(["-m", "optcomb", "solve", model], ["-c", "import pyomo.environ, pandas, pyscipopt"])
verdict(f"Solving gdp_cost.toml ({ours:.2f} s) over importing its libraries", ours / bare, 2.2, at_least=False)

table = factor_problem(12, 0)[1]
ours, _ = best_time(lambda: oc.subsets(METHODS, table, holdout=30), 3)
sample = [table.select(names) for size in range(2, 13) for names in combinations(table.names, size)][::40]
loop, _ = best_time(lambda: [oc.solve(name, one, "activeset", holdout=30) for one in sample for name in METHODS], 1)
print(f"  4,083 subsets by five methods: {ours:.2f} s, {loop * 4083 / len(sample) / ours:.0f}× faster than a loop")

table = factor_problem(10, 0, rows=3000)[1]
ours, _ = best_time(lambda: oc.compare(["nerls"], table, holdout=2000), 3)
origins = range(1000, 3000, 10)
loop, _ = best_time(lambda: [oc.solve("nerls", table.take(slice(end)), "activeset") for end in origins], 1)
print(f"  a backtest of nerls at 2,000 origins: {ours:.2f} s, {10 * loop / ours:.0f}× faster than a loop")
