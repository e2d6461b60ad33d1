"""The default search against one statsmodels fit, its time as the series grows, and the largest options."""

import tracemalloc
import warnings

import numpy as np
from common import best_time, in_turns, print_machine, shared_file, verdict
from statsmodels.tsa.holtwinters import ExponentialSmoothing

import optcomb as oc
from optcomb.tables.series import series_of

print_machine()
table = oc.read_table(shared_file("airpassengers.csv"))
spec = oc.HoltWinters(period=12, seasonal="multiplicative")
works = [
    *[lambda: oc.solve(spec, table)] * 5,
    *[lambda: oc.solve(spec.replace(start="detrended"), table)] * 5,
    *[lambda: spec._estimator()._better_start(series_of(table))] * 5,
    lambda: ExponentialSmoothing(table.actual, trend="add", seasonal="mul", seasonal_periods=12).fit(),
]
with warnings.catch_warnings(action="ignore"):
    times = in_turns(works, 30)
(ours, one, search), theirs = times[:-1].reshape(3, -1).min(axis=1), times[-1]
print(f"  the search with its result and intervals {1000 * ours:.1f} ms; one statsmodels fit {1000 * theirs:.1f} ms")
verdict("statsmodels' time over the default search's", theirs / ours, 20)
print(f"  without the result and intervals {1000 * search:.1f} ms, {theirs / search:.0f} times faster than statsmodels")
print(f"  from one start only {1000 * one:.1f} ms, {theirs / one:.0f} times faster than statsmodels")

per_value = []
for length in (1_000, 4_000, 16_000, 64_000):
    steps = np.arange(length)
    noise = np.random.default_rng(0).normal(size=length)
    series = oc.Table.from_arrays(100 + 10 * np.sin(2 * np.pi * steps / 12) + noise)
    seconds, _ = best_time(lambda: oc.solve(spec, series), 3)  # noqa: B023
    per_value.append(seconds / length)
    print(f"  {length:,} values: {seconds:.3f} s, {1e6 * per_value[-1]:.0f} µs each")
verdict("Time per value at 64,000 over that at 1,000", per_value[-1] / per_value[0], 1.5, at_least=False)

tracemalloc.start()
oc.solve(spec.replace(horizon=10_000, seasonal="additive"), table)
print(f"  A horizon of 10,000 takes {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB at its peak")
tracemalloc.stop()
walk = oc.Table.from_arrays(100 + 0.2 * noise[:2000].cumsum() + noise[-2000:])
seconds, _ = best_time(lambda: oc.solve(oc.WMA(max_lags=500), walk), 2)
print(f"  wma chooses among 500 windows on 2,000 values in {seconds:.1f} s")
