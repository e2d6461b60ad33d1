"""Timing, seeded problems and the report that the benchmarks share."""

import os
import platform
import time
from pathlib import Path

import numpy as np

import optcomb as oc


def best_time(work, repeats=5):
    """The least of several runs, after the first has warmed imports and caches. Returns seconds and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(works, rounds):
    """The least seconds of each. They take turns, so that a slow spell of the machine meets them all."""
    return np.min([[best_time(work, 1)[0] for work in works] for _ in range(rounds)], axis=0)


def shared_file(name):
    folder = os.environ.get("OPTCOMB_DATA")
    if not folder or not Path(folder, name).is_file():
        raise SystemExit(f"Set OPTCOMB_DATA to a folder that holds {name}.")
    return Path(folder, name)


def factor_problem(forecasts, seed, rows=120, worth=20_000):
    """Errors are three common factors plus own noise. Buying only the best forecast costs `worth` in errors."""
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(rows, 3)) @ rng.normal(0.5, 0.7, (3, forecasts))
    errors += rng.normal(size=(rows, forecasts)) * rng.uniform(0.3, 1.5, forecasts)
    actual = 100 + 10 * rng.normal(size=rows)
    table = oc.Table.from_arrays(actual, actual[:, None] + errors)
    prices = dict(zip(table.names, rng.uniform(100, 900, forecasts), strict=True))
    return oc.Cost(prices=prices, error_cost={"quadratic": worth / (errors**2).mean(axis=0).min()}), table


def print_machine():
    print(f"optcomb {oc.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")


def verdict(label, value, target, at_least=True):
    met = value >= target if at_least else value <= target
    print(f"{label}: {value:.3f} (target {'≥' if at_least else '≤'} {target:g}: {'met' if met else 'NOT MET'})")


def priced(errors, seed, worth, **options):
    """Prices are U(100, 900), and the best single forecast's errors cost `worth`."""
    table = oc.Table.from_arrays(np.zeros(len(errors)), errors)
    prices = dict(zip(table.names, np.random.default_rng(seed).uniform(100, 900, errors.shape[1]), strict=True))
    return oc.Cost(prices=prices, error_cost={"quadratic": worth / (errors**2).mean(axis=0).min()}, **options), table


def orlib_problem(name, worth, seed=0):
    """Errors whose mean squares and products are one of OR-Library's covariance matrices."""
    numbers = np.array(shared_file(f"orlib/{name}.txt").read_text().split(), dtype=float)
    count = int(numbers[0])
    deviations, (rows, columns, values) = numbers[2 : 2 * count + 1 : 2], numbers[2 * count + 1 :].reshape(-1, 3).T
    correlations, rows, columns = np.eye(count), rows.astype(int) - 1, columns.astype(int) - 1
    correlations[rows, columns] = correlations[columns, rows] = values
    return priced(np.sqrt(count) * np.linalg.cholesky(correlations * np.outer(deviations, deviations)).T, seed, worth)
