"""trend = "auto" and seasonal = "auto" against statsforecast's AutoETS on the M3 series: accuracy, intervals and time.

Name the groups to run, such as MONTHLY; the default is all four. It needs `pip install statsforecast`.
"""

import sys
import time

import numpy as np
import pandas as pd
from common import print_machine, shared_file, verdict
from statsforecast import __version__ as their_version
from statsforecast.models import AutoETS

import optcomb as oc
from optcomb.kernels.compiling import use_jit

PERIODS = {"MONTHLY": 12, "QUARTERLY": 4, "YEARLY": None, "OTHER": None}


def by_series(name):
    frame = pd.read_csv(shared_file(name), usecols=["unique_id", "y"])
    return {key: rows["y"].to_numpy(float) for key, rows in frame.groupby("unique_id")}


def ours(table, period, horizon):
    spec = oc.HoltWinters(period=period, trend="auto", seasonal="auto", horizon=horizon)
    return np.array([(point.value, point.lower, point.upper) for point in oc.solve(spec, table).forecast], float).T


def theirs(table, period, horizon):
    found = AutoETS(season_length=period or 1).forecast(table.actual, horizon, level=[95])
    return np.array([found["mean"], found["lo-95"], found["hi-95"]])


def scores(method, table, period, actual):
    began = time.process_time()
    forecast, lower, upper = method(table, period, len(actual))
    seconds, errors, lag = time.process_time() - began, np.abs(forecast - actual), period or 1
    return {
        "sMAPE": np.mean(200 * errors / (np.abs(forecast) + np.abs(actual))),
        "MASE": errors.mean() / np.abs(table.actual[lag:] - table.actual[:-lag]).mean(),
        "within 95%": 100 * np.mean((lower <= actual) & (actual <= upper)),
        "ms a series": 1000 * seconds,
    }


def show(title, rows):
    means = pd.DataFrame({name: pd.DataFrame([row[name] for row in rows]).mean() for name in METHODS}).T
    print(f"\n{title}, {len(rows):,} series\n{means.round(3).to_string()}")
    verdict("AutoETS' sMAPE less ours", means["sMAPE"]["AutoETS"] - means["sMAPE"]["optcomb"], 0)
    return means["ms a series"]["AutoETS"] / means["ms a series"]["optcomb"]


METHODS = {"optcomb": ours, "AutoETS": theirs}
print_machine()
print(f"statsforecast {their_version}; processor time of a fit with its intervals, the two in turn on each series")
info, history, actuals = (
    pd.read_csv(shared_file("m3_info.csv")),
    *map(by_series, ("m3_history.csv.gz", "m3_forecasts.csv.gz")),
)
for group in sys.argv[1:] or PERIODS:
    cases = [
        (oc.Table.from_arrays(history[key]), PERIODS[group], actuals[key])
        for key in info["unique_id"][info["period"] == group]
    ]
    with use_jit():  # As in solve_many.
        for method in METHODS.values():
            scores(method, *cases[0])  # Loading is not timed.
        rows = [{name: scores(method, *case) for name, method in METHODS.items()} for case in cases]
    if group == "MONTHLY":
        verdict("AutoETS' time over ours", show("Every seventh monthly series", rows[::7]), 5)
        verdict("AutoETS' time over ours", show("Monthly", rows), 5)
    else:
        print(f"AutoETS' time over ours: {show(group.capitalize(), rows):.2f}")
