"""Seeded portfolios under every rule, against an enumeration that shares no code with the package.

python -m campaign.portfolios COUNT [FIRST_SEED], from the folder tests.
"""

import sys
from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from joblib import Parallel, delayed
from support import least_loss

import optcomb as oc
from optcomb.kernels.compiling import use_jit

NAMES = ("own", "a", "b", "c")


def frame_of(seed, series=3, horizons=1, rows=14, unit=1.0, ragged=False):
    """Each series has a source of its own that suits it best."""
    rng, frames = np.random.default_rng(seed), []
    for number in range(series):
        count, level = rows + 5 * number * ragged, unit * rng.uniform(1, 3)
        y = level * rng.normal(30, 3, count + horizons + 1)
        for ahead in range(1, horizons + 1):
            times, skills = np.arange(count) + ahead, rng.uniform(0.5, 2, len(NAMES)) * [1.6, 1, 1, 1]
            errors = level * (rng.normal(size=(count, len(NAMES))) * skills + 0.4 * rng.normal(size=(count, 1)))
            frame = pd.DataFrame(y[times, None] + errors, columns=NAMES)
            frame = frame.assign(
                unique_id=f"p{number}", ds=times, y=y[times], **({"horizon": ahead} if horizons > 1 else {})
            )
            frames.append(frame.assign(b=np.nan) if ragged and number == 1 else frame)
    return pd.concat(frames, ignore_index=True)


def draw(seed):
    rng = np.random.default_rng(seed)
    unit, money, horizons = 10.0 ** rng.integers(-4, 7), 10.0 ** rng.integers(-2, 6), int(rng.choice([1, 1, 2]))
    frame = frame_of(seed, int(rng.integers(2, 4)), horizons, int(rng.integers(3, 16)), unit, rng.random() < 0.5)
    loss = str(rng.choice(["rmse", "rmse", "mse", "mae", "mape", "asymmetric", "theil"]))
    size = {"mse": 4 * unit**2, "mape": 3.0, "theil": 0.04}.get(loss, 2 * unit)
    rules = {
        "input_budget": money * rng.uniform(0, 12),
        "budget": money * rng.uniform(15, 90),
        "max_forecasts": int(rng.integers(1, 4)),
        "min_weight": rng.uniform(0.1, 0.5),
        "beat_best": True,
        "must_use": ["a"],
        "never_use": ["c"],
        "bounds": {"own": (rng.choice([0, 0.1]), rng.uniform(0.3, 0.9))},
        "bundles": {"v": {"price": money * 3, "forecasts": ["b", "c"]}},
        "combination_cost": money * 2,
        "series_value": {f"p{number}": rng.uniform(0, 3) for number in range(frame["unique_id"].nunique())},
        "series_prices": {"a": money * rng.uniform(0, 2), "b": money * rng.uniform(0, 2)},
        "price_periods": 3,
    }
    options = {name: rule for name, rule in rules.items() if rng.random() < 0.25}
    options |= {"over": 2.0, "under": 0.5} if loss == "asymmetric" else {}
    rates = {"linear": 15 * money / size, "quadratic": 10 * money / size**2}
    rates = rates if seed % 3 == 0 else dict([list(rates.items())[seed % 3 - 1]])
    prices = dict(zip(NAMES, money * rng.uniform(0.5, 6, 4) * [0, 1, 1, rng.random() < 0.7], strict=True))
    spec = oc.Cost(purchase="shared", prices=prices, loss=loss, error_cost=rates, by_horizon=horizons > 1, **options)
    return spec, frame


class Enumeration:
    def __init__(self, spec, frame):
        self.spec, self.series = spec, dict(list(frame.groupby("unique_id")))
        self.error = cache(self._error)

    def covering(self, name):
        return [source for source in NAMES if self.series[name][source].notna().any()]

    def _error(self, name, sources, alone=False):
        spec, rows, sizes = self.spec, self.series[name], []
        limits = [(spec.bounds or {}).get(source, (0, 1)) for source in sources]
        limits = [(0, 1)] if alone else [(max(low, spec.min_weight), high) for low, high in limits]
        if not sources or any(low > high for low, high in limits):
            return np.inf
        kind = "mse" if spec.loss in ("rmse", "theil") else spec.loss
        for _, cell in rows.groupby("horizon") if spec.by_horizon else [(0, rows)]:
            y = cell["y"].to_numpy()
            unit = abs(y).mean()  # SciPy's solvers like numbers near 1.
            least = least_loss(
                kind, (cell[list(sources)].to_numpy() - y[:, None]) / unit, y / unit, limits, spec.over, spec.under
            )
            sizes.append(least * unit ** {"mse": 2, "mape": 0}.get(kind, 1) * len(cell) / len(rows))
        loss = {"rmse": np.sqrt(sum(sizes)), "theil": np.sqrt(sum(sizes) / (rows["y"] ** 2).mean())}.get(
            spec.loss, sum(sizes)
        )
        rates, factor = spec.error_cost, (spec.series_value or {}).get(name, 1) * (spec.price_periods or 1)
        return np.inf if loss == np.inf else factor * (rates.linear * loss + rates.quadratic * loss**2)

    def bar(self):
        whole = [source for source in NAMES if all(source in self.covering(name) for name in self.series)]
        return min(sum(self.error(name, (source,), True) for name in self.series) for source in whole)

    def options(self):
        """(purchase, input cost, error cost) of every way to meet the rules other than the limits on costs."""
        spec, fees = self.spec, self.spec.series_prices or {}
        bounded_below = {source for source, (low, _) in (spec.bounds or {}).items() if low > 0}
        in_use = bounded_below | (set(spec.must_use) if spec.min_weight else set())
        for bought in subsets([source for source in NAMES if source not in spec.never_use]):
            if len(bought) > (spec.max_forecasts or 9) or not bounded_below | set(spec.must_use) <= set(bought):
                continue
            price = spec.combination_cost + sum(spec.prices[source] for source in bought)
            price += sum(bundle.price for bundle in spec.bundles.values() if set(bundle.forecasts) & set(bought))
            each = []
            for name in self.series:
                offered = [source for source in self.covering(name) if source in bought]
                choices = [subset for subset in subsets(offered) if in_use & set(offered) <= set(subset)]
                choices = choices if fees or spec.min_weight else [tuple(offered)]
                each.append(
                    [(sum(fees.get(source, 0) for source in subset), self.error(name, subset)) for subset in choices]
                )
            for picks in product(*each):
                paid, lost = np.sum(picks, axis=0)
                if lost < np.inf:
                    yield bought, price + paid, lost

    def best(self):
        spec, bar = self.spec, self.bar() * (1 + 1e-9) if self.spec.beat_best else np.inf
        budget, input_budget = (np.inf if limit is None else limit for limit in (spec.budget, spec.input_budget))
        totals = [paid + lost for _, paid, lost in self.options() if paid <= input_budget and lost <= bar]
        return min((total for total in totals if total <= budget), default=np.inf)


def subsets(names):
    return [subset for size in range(len(names) + 1) for subset in combinations(names, size)]


def faults(seed, routes=("plain", "kernels")):
    spec, frame = draw(seed)
    table, best = oc.Table.from_frame(frame), Enumeration(spec, frame).best()
    for route in routes:
        with use_jit(route == "kernels"):
            if route == "edited":
                model = spec.build(table)
                model.note = pyo.Param(initialize=1)
                whole = oc.solve(model, time_limit=20).portfolio
            else:
                whole = oc.solve_many(spec, table, route if route == "scip" else None).portfolio
        if whole.status != ("optimal" if best < np.inf else "infeasible"):
            yield seed, route, whole.status, whole.message, best
        elif whole.solved and not np.isclose(whole.cost.total, best, rtol=2e-6, atol=0):
            yield seed, route, whole.cost.total, best


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int([*sys.argv, 0][2])
    every = ("plain", "kernels", "scip", "edited")
    runs = Parallel(-1)(
        delayed(lambda seed: list(faults(seed, every[: 2 if seed % 4 else 4])))(seed)
        for seed in range(first, first + count)
    )
    all_faults = [fault for run in runs for fault in run]
    print(*all_faults, f"{count} portfolios, {len(all_faults)} faults", sep="\n")
    sys.exit(bool(all_faults))
