"""nerls on the 1,428 monthly M3 series (first 12 rows, 24 forecasts), beside a bare loop and the peers."""

import warnings

import numpy as np
import pandas as pd
from common import best_time, in_turns, print_machine, shared_file, verdict
from scipy.optimize import nnls

import optcomb as oc


def bare_loop(errors):
    target = np.append(np.zeros(12), 1.0)
    weights = []
    for matrix in errors:
        shares = nnls(np.vstack([matrix / np.abs(matrix).mean(), np.ones(24)]), target)[0]
        weights.append(shares / shares.sum())
    return np.array(weights)


def short_of_optimum(errors, weights):
    """By the Frank-Wolfe bound of the best weights known, so the judge is none of the contestants."""
    reference = bare_loop(errors)
    residuals = np.einsum("ntm,nm->nt", errors, reference)
    floor = 2 * np.einsum("ntm,nt->nm", errors, residuals).min(axis=1) - (residuals**2).sum(axis=1)
    sse = (np.einsum("ntm,nm->nt", errors, weights) ** 2).sum(axis=1)
    return int((~(sse - floor <= 1e-6 * (sse + 1e-3 * (errors**2).sum(axis=1).min(axis=1)))).sum())


def forecast_combo(forecasts, actual):
    from forecast_combo.combinations import constrained_least_squares

    def one(matrix, values):
        try:
            return constrained_least_squares(matrix, values)
        except (ValueError, RuntimeError):
            return np.full(24, np.nan)

    with warnings.catch_warnings(action="ignore"):
        return np.array([one(*pair) for pair in zip(forecasts, actual, strict=True)])


def with_cvxpy(errors):
    import cvxpy

    data, weights = cvxpy.Parameter((12, 24)), cvxpy.Variable(24, nonneg=True)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(data @ weights)), [cvxpy.sum(weights) == 1])
    found = []
    for matrix in errors:
        data.value = matrix / np.abs(matrix).mean()
        problem.solve(solver="CLARABEL")
        found.append(weights.value)
    return np.array(found)


def main():
    print_machine()
    frame = pd.read_csv(shared_file("m3_forecasts.csv.gz"))
    frame = frame[(frame.groupby("unique_id")["ds"].transform("size") == 18) & (frame["ds"] <= 12)]
    forecasts, actual = frame.iloc[:, 3:].to_numpy().reshape(-1, 12, 24), frame["y"].to_numpy().reshape(-1, 12)
    errors, table = np.ascontiguousarray(forecasts - actual[..., None]), oc.Table.from_frame(frame)
    each = [table.series(name) for name in table.series_ids]
    contestants = {
        "bare nnls loop": (lambda: bare_loop(errors), 15),
        "optcomb": (lambda: oc.solve_many(oc.NERLS(), table).weights, 15),
        "optcomb, from a DataFrame": (lambda: oc.solve_many(oc.NERLS(), frame).weights, 15),
        "optcomb, highs, one model": (lambda: oc.solve_many(oc.NERLS(), table, "highs").weights, 2),
        "optcomb, highs, each anew": (lambda: [oc.solve(oc.NERLS(), one, "highs").weights for one in each], 2),
        "forecast-combo": (lambda: forecast_combo(forecasts, actual), 2),
        "cvxpy, Clarabel": (lambda: with_cvxpy(errors), 2),
    }
    times = {}
    for name, (work, repeats) in contestants.items():
        try:
            times[name], weights = best_time(work, repeats)
        except ImportError:
            print(f"  {name}: not installed (pip install '.[bench]')")
            continue
        weights = pd.DataFrame(weights).reindex(columns=range(24) if isinstance(weights, np.ndarray) else table.names)
        print(f"  {name}: {times[name]:.3f} s, {short_of_optimum(errors, weights.to_numpy())} short of the optimum")
    ours, bare = in_turns([contestants[name][0] for name in ("optcomb", "bare nnls loop")], 50)
    verdict("Time over the bare loop's", ours / bare, 0.5, at_least=False)
    if "forecast-combo" in times:
        verdict("forecast-combo's time over ours", times["forecast-combo"] / times["optcomb"], 15)
    verdict("HiGHS, anew over reused", times["optcomb, highs, each anew"] / times["optcomb, highs, one model"], 2)


if __name__ == "__main__":
    main()
